"""The membrane, the abstract models and the catalogue of presets."""

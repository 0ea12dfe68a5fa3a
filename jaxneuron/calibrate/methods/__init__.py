"""The ways in which one model is fitted."""

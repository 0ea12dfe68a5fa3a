"""Calibration at the level of a small network."""

"""Calibration: methods, objectives, the search and `fit`."""

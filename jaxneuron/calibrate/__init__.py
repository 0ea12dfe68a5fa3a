"""Calibration: data, protocols, losses, the search, scores and netlets."""

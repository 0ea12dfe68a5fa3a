"""Fitting a GIF with its spikes forced to the cell's, which makes it smooth in its parameters."""

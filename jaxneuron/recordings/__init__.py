"""Sweeps of input and response: reading, writing, finding spikes, and holding some out."""

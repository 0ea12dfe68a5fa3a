"""Inputs to a neuron. They add with `+`, and array parameters make a batch."""

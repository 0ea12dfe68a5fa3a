"""Running a neuron: Diffrax solvers, resets, and batches over devices."""

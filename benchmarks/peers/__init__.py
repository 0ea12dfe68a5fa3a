"""Scripts that run in the peers' own environments."""

PACKAGES = ("brainpy", "jaxley", "brian2", "neuron", "nest-simulator")

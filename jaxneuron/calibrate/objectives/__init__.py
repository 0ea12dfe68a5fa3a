"""What a fit minimises. The search knows these only through `AbstractObjective`."""

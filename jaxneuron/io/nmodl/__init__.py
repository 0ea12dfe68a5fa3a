"""NEURON's `.mod` files as currents.

`syntax` has NEURON's own parser turn the text into a tree. `declarations` reads the names from it,
and `blocks` runs its statements on formulas in place of numbers. `reader` makes the current.
"""

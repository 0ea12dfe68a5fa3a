"""NEURON's `.mod` files as currents.

`source` gives the text without comments and with the files that it includes, and `syntax` has
NEURON's own parser turn that into a tree. `declarations` reads the names from the tree, and
`blocks` runs its statements on formulas in place of numbers. `dynamics` runs the blocks in NEURON's
order, and `reader` makes the current.
"""

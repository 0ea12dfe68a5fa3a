"""Carrying a NEURON network over to cheap cells, and checking the copy against it.

A process of its own holds the original. There `cells`, `links` and `hoc_tables` read it into a
`description`, and `runs` has what is done with it. Each such job runs in a fork of that process
(`original`), so that every job meets the very same network and may take it apart.

`reduce` orders the work. It runs the original at a few drives, and replays that input to some
cells of each type (`replay`). It fits a dendritic map to each type (`fitting`) and wires these up
(`building`). Then it compares other runs of both networks (`measures`, `verdict`).
"""

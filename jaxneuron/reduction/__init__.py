"""Carrying a NEURON network over to cheap cells, and checking the copy against it.

A process of its own holds the original. There `cells`, `links` and `hoc_tables` read it into a
`description`. Each job on that `model` runs in a fork of the process (`original`), so that every
job meets the very same network and may take it apart.

`reduce` orders the work. `gathering` measures synapses and played input (`probes`), has the
original run at a few drives (`runs`), and replays that input to cells of each type (`replay`). Each
type gets a dendritic map (`fitting`), and these are wired up (`building`) and tuned (`tuning`).
`check` then compares other runs of both networks (`measures`, `verdict`).
"""

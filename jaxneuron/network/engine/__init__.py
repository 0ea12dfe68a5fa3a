"""The engine that runs a network.

**Before a run**, `assembly` rearranges the user's network (a `request`), so that the compiled
program does not grow with the number of populations:

- Populations of one kind of cell become a *group*, which is stepped as one array (`groups`).
  Small ones are first made alike, by giving each the parts that it lacks (`merging`).
  `layout` says where each population lies in its group, and which *shard* of it a device holds.
- All projections from one group to another become a *bundle* (`bundles`). Its synapses are sorted
  by source into rows of equal width (`tables`), so a spike reads only its own rows. A device holds
  the synapses onto its own cells.
- A *link* carries spikes through a bundle. There is a kind for fixed weights (`links`), for weights
  that learn (`learning`), and for synapses that follow the voltage (`graded`).

**The run** (`loop`) is a sequence of *epochs*. An epoch is no longer than the shortest delay, so no
spike that is fired within one is felt before the next. In each epoch:

1. Every group takes its steps (`step`, `cells`), with the stepper that `simulate` uses. In each
   step it reads one slot of each *ring*, a circular buffer of the input that is due in the steps
   ahead (`rings`). Poisson trains and given spikes come from `sources`.
2. The epoch's spikes are packed into buffers, which are all that devices exchange
   (`spike_buffers`).
3. Each link adds the weights of those spikes to its target's ring, at the slots of their delays.
   Learning rules are applied, and `recording` keeps what was asked for.

Step 3 visits only the cells that fired, so no gradient reaches a silent one. Under a surrogate
gradient, `dense` therefore delivers from every source in every step.

**After a run**, `resuming` turns the state into an `End`, which is ordered by the user's own names
and not by groups or devices. It also does the reverse. So a run can be saved, and go on with other
projections or on other devices.
"""

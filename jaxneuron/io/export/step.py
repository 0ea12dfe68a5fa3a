"""The time step that an exported model needs."""

import numpy as np

from ...channels.base import AbstractGatedChannel
from ...neurons.base import AbstractNeuron
from ...neurons.compartments import Compartment
from ...neurons.membrane import Membrane

# In ms. Other simulators fire on their grid, and at this step that keeps our spikes under noise.
# A reset on the grid delays all that follows it, so it needs a finer one.
_LONGEST, _WITH_RESET = 0.005, 0.002
# An explicit method is stable for steps under twice the fastest time constant, and at the height
# of a spike under half of a cell's channels are open.
_STABLE = 4.0


def _shortest_time(cell: Membrane, coupling: float = 0.0) -> float:
    """The membrane's time constant in ms, were all its channels open."""
    parts = [getattr(part, "channel", part) for part in cell.channels.values()]
    own = [part for part in parts if isinstance(part, AbstractGatedChannel | Compartment)]
    total = coupling + sum(float(part.g) for part in own)
    inner = [_shortest_time(p.membrane, float(p.g)) for p in parts if isinstance(p, Compartment)]
    return min([float(cell.capacitance * cell.time_scale) / max(total, 1e-9), *inner])


def needed_step(model: AbstractNeuron) -> float:
    """For equations in continuous time: 1, 2 or 5 times a power of ten."""
    if not isinstance(model, Membrane):
        return _WITH_RESET if model.resets else _LONGEST
    step = min(_LONGEST, _STABLE * _shortest_time(model))
    decade = 10.0 ** np.floor(np.log10(step))
    return float(f"{max(x for x in (1, 2, 5) if x * decade <= step * 1.0001) * decade:.1g}")

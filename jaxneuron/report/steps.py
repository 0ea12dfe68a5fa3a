"""A reference and a model under subthreshold steps."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..core.types import Document
from .shapes import StepLike
from .style import MODEL, REFERENCE, label, legend, panels
from .traces import evenly_chosen

# In ms: so much is shown before a step and after it.
_BEFORE, _AFTER = 20.0, 200.0
_STEPS_SHOWN = 5


def subthreshold(pairs: Sequence[tuple[StepLike, StepLike]], curve: Document) -> Figure:
    """Draw the responses to a few steps, and the steady voltage against the current."""
    figure, (traces, steady) = panels(1, 2, size=(8, 3.0), width_ratios=[2, 1])
    sides = (("reference", REFERENCE, "o"), ("model", MODEL, "x"))
    for side, (name, colour, marker) in enumerate(sides):
        for step in (pairs[k][side] for k in evenly_chosen(len(pairs), _STEPS_SHOWN)):
            since, voltage = step.sweep.time - step.start, step.sweep.voltage
            shown = (since > -_BEFORE) & (since < step.stop - step.start + _AFTER)
            assert voltage is not None
            traces.plot(since[shown], voltage[shown], lw=0.8, color=colour)
        voltages = np.array(curve[name], float)
        steady.plot(curve["current_pA"], voltages, marker, ms=4, color=colour, label=name)
    # A model that fires where the cell does not must not flatten the rest.
    known = np.concatenate(
        [np.quantile(np.asarray(s.sweep.voltage), [0.002, 0.998]) for s, _ in pairs]
    )
    traces.set_ylim(known.min() - 5, min(known.max(), -30.0) + 5)
    label(traces, "time from the step (ms)", "voltage (mV)", "Below threshold")
    label(steady, "step (pA)", "steady voltage (mV)", "I-V curve")
    legend(steady)
    return figure

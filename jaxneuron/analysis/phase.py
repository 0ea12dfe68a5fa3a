"""The phase response curve of a cell that fires regularly."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..core.checks import positive
from ..core.errors import InputError
from ..neurons.base import AbstractNeuron, single
from ..solve.simulate import simulate
from ..stimuli.formulas import Step
from .figure import AbstractDrawable

if TYPE_CHECKING:
    from ..report.style import Panel

# In ms: long enough for adaptation to settle.
_SETTLING = 2000.0
# The last intervals must agree to this fraction, which allows for a map's whole iterations.
_REGULAR = 0.05
# The default pulse brings this fraction of the charge that the steady current does in a cycle.
_USUAL_CHARGE = 0.01


@dataclasses.dataclass(frozen=True)
class PhaseResponse(AbstractDrawable):
    """How much a brief pulse moves the next spike, by when in the cycle it comes.

    Attributes:
        phase: The middle of each pulse, from 0 at one spike to 1 at the next.
        advance: How much earlier the next spike came, in cycles. A delay is negative.
        period: The undisturbed interval in ms.
        amplitude: Of the pulses, in pA.
    """

    phase: Float[np.ndarray, " phases"]
    advance: Float[np.ndarray, " phases"]
    period: float
    amplitude: float

    def panels(self) -> list[Panel]:
        from ..report.analyses import phase_response

        return [phase_response(self.phase, self.advance)]


def phase_response(
    model: AbstractNeuron,
    current: float,
    amplitude: float | None = None,
    width: float = 0.5,
    phases: int = 50,
) -> PhaseResponse:
    """Measure the phase response curve, with one pulse in each of many copies of a cycle.

    A curve that only advances is of type I. One with a lobe of delay, as Hodgkin and Huxley's cell
    has, is of type II. A map's spikes move by whole iterations, so it needs a strong pulse.

    Args:
        model: The cell.
        current: A steady current in pA, under which it fires regularly.
        amplitude: Of the pulse, in pA. By default it adds a hundredth to a cycle's charge.
        width: Of the pulse, in ms.
        phases: How many to try, evenly spread over the cycle.

    Raises:
        InputError: The cell does not fire regularly under this current.

    Examples:
        >>> curve = jn.analysis.phase_response(jn.LIF(), current=300.0)
        >>> round(curve.period, 1), bool(curve.advance.min() > 0)
        (22.0, True)
    """
    model, width, steady = single(model).without_noise(), positive("width", width), Step(current)
    settled = simulate(model, steady, _SETTLING, sample_every=_SETTLING)
    spikes = settled.spike_times()
    intervals = np.diff(spikes[-4:])
    if len(intervals) < 3 or np.ptp(intervals) > _REGULAR * intervals.mean():
        raise InputError(f"The cell does not fire regularly under {current:g} pA.")
    period = float(intervals.mean())
    if amplitude is None and current == 0:
        raise InputError("With no steady current, give the amplitude of the pulse.")
    amplitude = _USUAL_CHARGE * abs(current) * period / width if amplitude is None else amplitude
    phase = (np.arange(math.ceil(positive("phases", phases))) + 0.5) / math.ceil(phases)

    # The cycle that is disturbed is the second to come, so that no pulse begins before the run.
    # A last copy has no pulse.
    begins = spikes[-1] + period * (2 + np.append(phase, 0.0)) - width / 2
    pulses = Step(np.append(np.full(len(phase), amplitude), 0.0), begins, begins + width)
    span = math.ceil(5 * period)
    run = simulate(model, steady + pulses, span, sample_every=span, start=settled.end)
    *disturbed, undisturbed = np.asarray(run.spikes, float)[:, 2]
    return PhaseResponse(phase, (undisturbed - np.array(disturbed)) / period, period, amplitude)

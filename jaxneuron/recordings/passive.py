"""A cell's passive response, which shows whether a current explains a voltage."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..core.types import Samples, SpikeTimes
from .signals import is_clear, relaxed
from .stimulus import smoothed

# Membrane time constants to try, in ms.
_TAUS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0)
# In ms: a spike with its approach and its after-potential.
_BEFORE_SPIKE, _AFTER_SPIKE = 5.0, 25.0
# The samples between spikes say nothing if they are fewer than this, or span less than this share
# of the current's range, as when all of a brief pulse lies beside its spike.
_FEWEST, _SEEN_FRACTION = 20, 0.05


class Coarse(NamedTuple):
    """A sweep in means over about a millisecond."""

    dt: float
    current: Samples
    voltage: Samples
    is_passive: Bool[np.ndarray, " samples"]
    """Clear of any spike."""

    @classmethod
    def of(cls, current: Samples, voltage: Samples, dt: float, spikes: SpikeTimes) -> "Coarse":
        means = smoothed(current, dt, 1.0)
        step = dt * (len(current) // len(means))
        time = (np.arange(len(means)) + 0.5) * step
        clear = is_clear(time, spikes, _BEFORE_SPIKE, _AFTER_SPIKE)
        return cls(step, means, smoothed(voltage, dt, 1.0), clear)


class Passive(NamedTuple):
    resistance: float
    """In MOhm; negative if the voltage moves against the current."""
    explained: float
    """The fraction of the voltage's variance."""
    tau: float


def passive_fit(sweeps: Sequence[Coarse]) -> Passive:
    """Return the leaky integrator that fits best between spikes, each sweep having its own rest."""
    usable = [
        sweep
        for sweep in sweeps
        if sweep.is_passive.sum() >= _FEWEST
        and np.ptp(sweep.current[sweep.is_passive]) >= _SEEN_FRACTION * np.ptp(sweep.current)
    ]
    best = Passive(0.0, 0.0, 0.0)
    for tau in _TAUS if usable else ():
        products = np.zeros((2, 2))
        for sweep in usable:
            response = relaxed(sweep.current, tau, sweep.dt)
            pair = np.stack([response[sweep.is_passive], sweep.voltage[sweep.is_passive]])
            pair -= pair.mean(axis=1, keepdims=True)
            products += pair @ pair.T
        (of_current, shared), (_, of_voltage) = products
        if (
            min(of_current, of_voltage) > 1e-9
            and shared**2 / (of_current * of_voltage) > best.explained
        ):
            best = Passive(1000 * shared / of_current, shared**2 / (of_current * of_voltage), tau)
    return best

"""What a run's step and precision cannot resolve, found before the run starts."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..core.clock import MOST_STEPS
from ..core.component import Parameter, is_traced, slots
from ..core.errors import InputError
from ..neurons.base import AbstractNeuron
from ..stepping.choose import fitted_step, period_of
from ..stimuli.formulas import PulseTrain
from ..stimuli.sampled import OUNoise
from .given import state_shapes

# In ms. At 0.3 ms Wang and Buzsaki's cell fires a quarter too often, and at 0.5 ms not at all.
# A cell with a reset does not have to follow its spike, and so bears a longer step.
_LONGEST_FOR_A_SPIKE, _LONGEST_WITH_A_RESET = 0.2, 1.0
# In ms. A stimulus may be moved this far by rounding, or by half a step if that is more.
_MOST_ROUNDING = 0.1


class LongStepWarning(UserWarning):
    """A fixed step is too long for the cell's spikes."""


def warn_of_long_step(model: AbstractNeuron, dt: float) -> None:
    """Warn if `dt` ms is too long for the cell, unless a fit has found that it is not."""
    usual = _LONGEST_WITH_A_RESET if model.resets else _LONGEST_FOR_A_SPIKE
    slowed = 1.0 if is_traced(model.time_scale) else float(np.min(model.time_scale))
    longest = max(usual * max(slowed, 1.0), fitted_step(model) or 0.0)
    if period_of(model) is not None or dt <= longest:
        return
    shapes = state_shapes(model)
    is_passive = not any(shapes[name] for name in model.channels) and model.owns_channels
    if not is_passive:
        warnings.warn(
            f"dt = {dt:g} ms is a long step for this {type(model).__name__}: spikes may be gained "
            f"or lost. Use {longest:g} ms or less, or check the result against a run that does.",
            LongStepWarning,
            stacklevel=3,
        )


def _counted_interval(part: object) -> Parameter | None:
    """Return the mean ms between a map's iterations, a noise's samples or the edges of pulses."""
    if isinstance(part, AbstractNeuron):
        return period_of(part)
    if isinstance(part, PulseTrain):
        return part.period / 2
    return part.dt if isinstance(part, OUNoise) else None


def check_times(parts: PyTree, begin: float, end: float, dt: float) -> None:
    """Refuse a run with more steps than a clock counts, or with times that rounding moves.

    Args:
        parts: The models and stimuli of the run.
        begin: When it begins, in ms.
        end: When it ends.
        dt: Its step.
    """
    counting = jax.tree.leaves(
        parts, lambda x: isinstance(x, AbstractNeuron | OUNoise | PulseTrain)
    )
    intervals = [dt, *map(_counted_interval, counting)]
    shortest = min(np.min(own) for own in intervals if own is not None and not is_traced(own))
    if end / shortest > MOST_STEPS:
        raise InputError(
            f"A run has at most {MOST_STEPS:.1e} steps, and as many iterations, pulse edges or "
            f"samples of noise. These come every {shortest:g} ms, so shorten the duration."
        )
    precision = jnp.result_type(float)
    for name, times, _ in slots(parts):
        if name.rpartition(".")[2] in ("start", "stop", "times") and not is_traced(times):
            times = np.asarray(times)
            within = times[(times >= begin) & (times <= end)]
            if (moved := np.abs(within - within.astype(precision)).max(initial=0.0)) > max(
                dt / 2, _MOST_ROUNDING
            ):
                raise InputError(
                    f"In {precision}, a stimulus's time as late as {within.max():.0f} ms is "
                    f"rounded by up to {moved:.2g} ms. To keep it, turn on jax_enable_x64."
                )

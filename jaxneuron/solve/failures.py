"""How a run can fail or outgrow its step and precision, and what the user is told."""

import enum
import warnings
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..core.clock import MOST_STEPS
from ..core.component import Parameter, is_traced, slots
from ..core.errors import InputError, SimulationError
from ..core.numerics import Tree
from ..core.types import Flag
from ..neurons.base import AbstractNeuron
from ..stepping.choose import fitted_step, period_of
from ..stimuli.formulas import PulseTrain
from ..stimuli.sampled import OUNoise
from .given import state_shapes


class Status(enum.IntEnum):
    """How a cell's run ended."""

    OK = 0
    TOO_MANY_SPIKES = 1
    TOO_MANY_STEPS = 2
    DIVERGED = 3
    INVALID_INPUT = 4
    STEP_TOO_LONG = 5


def failure_messages(dt: float | None) -> dict[Status, str]:
    step = "the step" if dt is None else f"the step, dt = {dt:g} ms"
    return {
        Status.TOO_MANY_SPIKES: "The cell fired more spikes than can be recorded, which usually "
        "means a runaway: check the reset, the refractory time and the size of the input. If the "
        "rate is intended, raise max_spikes"
        + ("." if dt is None else f", and keep {step}, well below the interval between spikes."),
        Status.TOO_MANY_STEPS: "The solver could not get on: the run is diverging or very stiff. "
        "Check the parameters and the size of the input; else pass dt for the stable fixed-step "
        "scheme, use an implicit solver such as diffrax.Kvaerno5(), or raise max_steps.",
        Status.DIVERGED: "The run diverged to NaN or infinity. Check the parameters and the size "
        "of the input, or use a smaller dt.",
        Status.INVALID_INPUT: "A parameter or stimulus holds NaN, or a value of the wrong sign "
        "such as a negative capacitance.",
        Status.STEP_TOO_LONG: f"A cell fired or iterated too fast for {step}, so spikes were "
        "lost. Use a smaller dt, or check the input for a runaway.",
    }


def raise_failures(result: Tree, status: Int[Array, "..."], messages: Mapping[Status, str]) -> Tree:
    """Return `result`, unless `status` holds a failure."""
    if is_traced(status):
        texts = [messages.get(code, "") for code in Status]
        return eqx.branched_error_if(result, jnp.max(status) > 0, jnp.max(status), texts)
    codes = np.asarray(status)
    if codes.any():
        where = ""
        if codes.ndim:
            first = tuple(map(int, np.argwhere(codes == codes.max())[0]))
            where = f" ({np.count_nonzero(codes)} of {codes.size} failed, this one at {first}.)"
        raise SimulationError(messages[Status(int(codes.max()))] + where)
    return result


def is_invalid(tree: PyTree) -> Flag:
    """Return the checks made on construction, again for values that were traced then."""
    invalid = jnp.asarray(False)
    for _, value, metadata in slots(tree):
        sign = metadata.get("sign")
        fine = value > 0 if sign == "positive" else value >= 0 if sign else ~jnp.isnan(value)
        invalid |= ~jnp.all(fine)
    return invalid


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
    precision, borne = jnp.result_type(float), max(dt / 2, _MOST_ROUNDING)
    if end * jnp.finfo(precision).eps <= borne:
        return
    for name, times, _ in slots(parts):
        if name.rpartition(".")[2] in ("start", "stop", "times") and not is_traced(times):
            times = np.asarray(times)
            within = times[(times >= begin) & (times <= end)]
            if (moved := np.abs(within - within.astype(precision)).max(initial=0.0)) > borne:
                raise InputError(
                    f"In {precision}, a stimulus's time as late as {within.max():.0f} ms is "
                    f"rounded by up to {moved:.2g} ms. To keep it, turn on jax_enable_x64."
                )

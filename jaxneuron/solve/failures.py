"""How a run can fail, and what the user is told."""

import enum
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..core.component import is_traced, slots
from ..core.errors import SimulationError
from ..core.numerics import Tree
from ..core.types import Flag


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
    """`result`, unless `status` holds a failure."""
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
    """The checks made on construction, again for values that were traced then."""
    invalid = jnp.asarray(False)
    for _, value, metadata in slots(tree):
        sign = metadata.get("sign")
        fine = value > 0 if sign == "positive" else value >= 0 if sign else ~jnp.isnan(value)
        invalid |= ~jnp.all(fine)
    return invalid

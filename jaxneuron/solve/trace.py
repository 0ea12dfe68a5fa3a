"""What a simulation returns."""

import enum
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.display import draw


class Status(enum.IntEnum):
    """How a cell's run ended."""

    OK = 0
    TOO_MANY_SPIKES = 1
    TOO_MANY_STEPS = 2
    DIVERGED = 3
    INVALID_INPUT = 4


FAILURES = {
    Status.TOO_MANY_SPIKES: "The cell fired more spikes than can be recorded, which usually means "
    "a runaway: check the reset, the refractory time and the size of the input. If the rate is "
    "intended, raise max_spikes.",
    Status.TOO_MANY_STEPS: "The solver could not get on: the run is diverging or very stiff. "
    "Check the parameters and the size of the input; else pass dt for the stable fixed-step "
    "scheme, use an implicit solver such as diffrax.Kvaerno5(), or raise max_steps.",
    Status.DIVERGED: "The run diverged to NaN or infinity. Check the parameters and the size of "
    "the input, or use a smaller dt.",
    Status.INVALID_INPUT: "A parameter or stimulus holds NaN, or a value of the wrong sign such "
    "as a negative capacitance.",
}


class Trace(eqx.Module):
    """The result of `simulate`. Batch axes come first.

    Attributes:
        time: Sample times in ms.
        voltage: The membrane potential in mV.
        spikes: Spike times in ms, padded with infinity to a fixed length.
        status: 0 for each cell that ran to the end; see `throw` in `simulate`.
        states: With `record_states`, every variable at the sample times.
    """

    time: Float[Array, " samples"]
    voltage: Float[Array, "*batch samples"]
    spikes: Float[Array, "*batch max_spikes"]
    status: Int[Array, "*batch"]
    states: Any = None

    @property
    def spike_count(self) -> Int[Array, "*batch"]:
        return jnp.sum(jnp.isfinite(self.spikes), axis=-1)

    def spike_times(self) -> Any:
        """The spike times without padding: an array, or for a batch nested lists of arrays."""

        def trimmed(spikes: np.ndarray) -> Any:
            return spikes[np.isfinite(spikes)] if spikes.ndim == 1 else list(map(trimmed, spikes))

        return trimmed(np.asarray(self.spikes))

    def plot(self) -> Any:
        """Draw the voltage and the spikes."""
        return draw("trace", self)

    def _repr_html_(self) -> str:
        return draw("trace_table", self)

"""What a simulation returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from ..core.component import Scalar, is_traced
from ..core.currents import State
from ..core.errors import InputError
from ..stepping.cell import Cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class End(eqx.Module):
    """Where a run stopped. Pass it as `start` to go on."""

    cell: Cell
    time: float = eqx.field(static=True)
    is_on_sample: bool = eqx.field(static=True)
    """If not, the cell has gone on past `time`, to the next sample."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.shape(self.cell.state["v"])


class Trace(eqx.Module):
    """The result of `simulate`. Batch axes come first.

    Attributes:
        time: Sample times in ms.
        voltage: The membrane potential in mV.
        spikes: Spike times in ms, padded with infinity to a fixed length.
        status: 0 for each cell that ran to the end; see `throw` in `simulate`.
        states: With `record_states`, every variable at the sample times.
        recorded: With `record`, each named quantity at the sample times.
        end: The whole state at the end. Pass it to `simulate` as `start` to go on.
    """

    time: Float[Array, " samples"]
    voltage: Float[Array, "*batch samples"]
    spikes: Float[Array, "*batch max_spikes"]
    status: Int[Array, "*batch"]
    states: State | None = None
    recorded: dict[str, Float[Array, "*batch samples"]] | None = None
    end: End | None = None
    _surrogate_count: Scalar | None = None

    @property
    def spike_count(self) -> Shaped[Array, "*batch"]:
        """The number of each cell's spikes. Under a surrogate it is a float with a gradient."""
        count = jnp.sum(jnp.isfinite(self.spikes), axis=-1)
        return count if self._surrogate_count is None else count + self._surrogate_count

    def spike_times(self) -> Any:
        """Return the spike times without padding: an array, or for a batch nested lists of
        arrays."""

        def trimmed(spikes: np.ndarray) -> np.ndarray | list:
            return spikes[np.isfinite(spikes)] if spikes.ndim == 1 else list(map(trimmed, spikes))

        return trimmed(concrete(self.spikes, "spike_times()", "trace.spikes"))

    def plot(self) -> Figure:
        """Draw the voltage and the spikes."""
        from ..report.traces import trace_figure

        return trace_figure(self)

    def _repr_html_(self) -> str:
        from ..report.pages import table

        span = float(self.time[-1] - self.time[0])
        rows = {
            "cells": " x ".join(map(str, self.status.shape)) or "1",
            "samples": f"{len(self.time)} over {span:g} ms",
            "voltage": f"{float(self.voltage.min()):.1f} to {float(self.voltage.max()):.1f} mV",
            "spikes": str(self.spike_count.sum()),
        }
        return table("Trace", rows)


def concrete(values: Array, what: str, instead: str) -> np.ndarray:
    """Return `values` in NumPy, for a result whose length or kind JAX cannot trace."""
    if is_traced(values):
        raise InputError(
            f"{what} needs the finished numbers, so it cannot be used inside jit, vmap or grad. "
            f"Work with {instead} there. A count of spikes has only a surrogate gradient."
        )
    return np.asarray(values)

"""A stimulus made ready for one cell's run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.component import Scalar
from ..core.currents import State
from ..core.errors import InputError, unknown
from ..core.numerics import as_floats
from ..neurons.base import AbstractNeuron
from ..stimuli.base import AbstractPieces, AbstractStimulus, AbstractWaveform, Drive
from ..stimuli.synaptic import Presynaptic, SpikeTrain
from ..synapses import AbstractGradedSynapse


def total_drive(waveforms: Any, value_of: Callable[..., Scalar], *columns: Any) -> Drive:
    """The sum over waveforms of `value_of(waveform, its entry in each column)`."""
    drive = Drive()
    for waveform, *entries in zip(waveforms, *columns, strict=False):
        drive = drive.plus(waveform.drive(value_of(waveform, *entries)))
    return drive


class Arrivals(NamedTuple):
    """Spikes at one synapse, in order of time and ending with infinity."""

    times: Float[Array, " spikes"]
    weights: Float[Array, " spikes"]

    def on_grid(self, dt: float, steps: int) -> Float[Array, " steps"]:
        """Each weight shared between the grid points either side, which keeps second order."""
        position = jnp.minimum(self.times, (steps + 2) * dt) / dt
        slot = jnp.floor(position).astype(int)
        late = position - slot.astype(float)
        grid = jnp.zeros(steps + 1).at[slot].add(self.weights * (1 - late), mode="drop")
        return grid.at[slot + 1].add(self.weights * late, mode="drop")


def prepare(
    neuron: AbstractNeuron, stimulus: AbstractStimulus, duration: float
) -> tuple[tuple[AbstractPieces, ...], dict[tuple[str, int], Arrivals]]:
    """The stimulus as waveforms, and as arrivals keyed by synapse name and a running number."""
    waveforms, arrivals = [], {}
    for index, term in enumerate(stimulus.terms()):
        if isinstance(term, SpikeTrain):
            arrivals[term.to, index] = _arrivals(neuron, term)
            continue
        if not isinstance(term, AbstractWaveform):
            raise InputError(f"{type(term).__name__} is not a stimulus that can be simulated.")
        if isinstance(term, Presynaptic):
            graded = [n for n, c in neuron.inputs.items() if isinstance(c, AbstractGradedSynapse)]
            if term.to not in graded:
                raise unknown("graded synapse", term.to, graded)
        waveforms.append(term.prepared(duration))
    return tuple(waveforms), arrivals


def _arrivals(neuron: AbstractNeuron, train: SpikeTrain) -> Arrivals:
    synapse, times = neuron.synapse(train.to), train.sorted_times()

    def release(terminal: State, time: Scalar) -> tuple[State, Scalar]:
        return as_floats(synapse.release(terminal, jnp.minimum(time, 1e9)))

    factors = jax.lax.scan(release, as_floats(synapse.initial_terminal()), times)[1]
    return Arrivals(times, jnp.where(jnp.isfinite(times), train.weight * factors, 0.0))

"""Inputs other than injected current: conductances, presynaptic voltages and spikes."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..core.component import Parameter, Scalar, parameter
from ..core.errors import InputError
from .base import AbstractPieces, AbstractStimulus, AbstractWaveform, Drive


class _AbstractRouted(AbstractPieces):
    """A waveform that enters the cell as something other than a current."""

    waveform: Any

    def __check_init__(self) -> None:
        if not isinstance(self.waveform, AbstractWaveform):
            raise InputError(f"{type(self).__name__} takes one waveform, such as jn.Sampled(...).")

    def prepared(self, duration: float) -> AbstractPieces:
        return eqx.tree_at(lambda routed: routed.waveform, self, self.waveform.prepared(duration))

    def edge(self, piece: Int[Array, ""]) -> Scalar:
        return self.waveform.edge(piece)

    def piece_at(self, t: Scalar) -> Int[Array, ""]:
        return self.waveform.piece_at(t)

    def value(self, piece: Int[Array, ""], t: Scalar) -> Scalar:
        return self.waveform.value(piece, t)

    def average(self, t0: Scalar, t1: Scalar) -> Scalar:
        return self.waveform.average(t0, t1)

    def seen_by_map(self, t0: Scalar, t1: Scalar) -> Scalar:
        return self.waveform.seen_by_map(t0, t1)


class Conductance(_AbstractRouted):
    """Dynamic clamp: `waveform`, read as nS, injects `waveform * (reversal - V)` pA."""

    reversal: Parameter = parameter(0.0, "mV")

    def drive(self, value: Scalar) -> Drive:
        return Drive(current=value * self.reversal, conductance=value)


class Presynaptic(_AbstractRouted):
    """`waveform`, read as mV, is the presynaptic voltage of the graded synapse named `to`."""

    to: str = eqx.field(static=True, kw_only=True)

    def drive(self, value: Scalar) -> Drive:
        return Drive(presynaptic={self.to: value})


class SpikeTrain(AbstractStimulus):
    """Spikes of one terminal, arriving at `times` ms at the synapse named `to`.

    `weight` is in the synapse's unit, nS or pA. For a batch of trains of unequal length, pad
    `times` with infinity, as `Trace.spikes` is.
    """

    times: Parameter = parameter(unit="ms", ndim=1, sign="non-negative", finite=False)
    weight: Parameter = parameter(1.0)
    to: str = eqx.field(static=True, kw_only=True)

    def sorted_times(self) -> Array:
        """The times in order, always followed by infinity."""
        return jnp.append(jnp.sort(self.times), jnp.inf)

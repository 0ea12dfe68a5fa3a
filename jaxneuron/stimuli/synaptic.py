"""Inputs other than injected current: conductances, presynaptic voltages and spikes."""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..core.component import Parameter, Scalar, parameter
from ..core.errors import InputError
from .base import AbstractPieces, AbstractStimulus, AbstractWaveform, Drive


class _AbstractRouted(AbstractPieces):
    """A waveform that enters the cell as something other than a current."""

    waveform: AbstractStimulus
    """A waveform, or a sum of them."""

    def __check_init__(self) -> None:
        terms = self.waveform.terms() if isinstance(self.waveform, AbstractStimulus) else [None]
        if not all(map(is_current, terms)):
            raise InputError(f"{type(self).__name__} takes a waveform, such as jn.Sampled(...).")

    @property
    def _pieces(self) -> AbstractPieces:
        # Each of `terms` holds one waveform, and `prepared` turns that into pieces.
        return cast(AbstractPieces, self.waveform)

    def terms(self) -> tuple[AbstractStimulus, ...]:
        return tuple(
            eqx.tree_at(lambda routed: routed.waveform, self, term)
            for term in self.waveform.terms()
        )

    def sample(self, duration: float, dt: float = 0.1) -> Array:
        return sum(term.sample(duration, dt) for term in self.waveform.terms())  # pyright: ignore

    def prepared(self, duration: float) -> AbstractPieces:
        return eqx.tree_at(lambda routed: routed.waveform, self, self._pieces.prepared(duration))

    def edge(self, piece: Int[Array, ""]) -> Scalar:
        return self._pieces.edge(piece)

    def piece_at(self, t: Scalar) -> Int[Array, ""]:
        return self._pieces.piece_at(t)

    def value(self, piece: Int[Array, ""], t: Scalar) -> Scalar:
        return self._pieces.value(piece, t)

    def average(self, t0: Scalar, t1: Scalar) -> Scalar:
        return self._pieces.average(t0, t1)

    def seen_by_map(self, t0: Scalar, t1: Scalar) -> Scalar:
        return self._pieces.seen_by_map(t0, t1)


def is_current(term: object) -> bool:
    """Whether a term of a stimulus is a plain waveform, read as pA."""
    return isinstance(term, AbstractWaveform) and not isinstance(term, _AbstractRouted)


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

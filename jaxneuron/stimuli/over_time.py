"""An input as a plain function of time, for a solve that knows nothing of its pieces."""

from collections.abc import Callable

import equinox as eqx

from ..core.checks import positive
from ..core.clock import Clock
from ..core.component import Scalar, batch_shape
from ..core.errors import InputError
from ..core.numerics import as_arrays
from .base import AbstractPieces, AbstractStimulus, AbstractWaveform, Drive, Sum, total
from .formulas import Step
from .sampled import OUNoise, WhiteNoise


class _Waveforms(eqx.Module):
    waveforms: tuple[AbstractPieces, ...]

    def __call__(self, t: Scalar) -> Drive:
        return total(w.drive(w.at(Clock.at(t))) for w in self.waveforms)


class _Function(eqx.Module):
    current: Callable[[Scalar], Scalar]

    def __call__(self, t: Scalar) -> Drive:
        return Drive(self.current(t))


def drive_over_time(
    given: AbstractStimulus | Scalar | Callable[[Scalar], Scalar] | None, duration: float | None
) -> Callable[[Scalar], Drive]:
    """Return a stimulus, a constant current or a function of time as the cell's input by time."""
    if callable(given):
        return _Function(given)
    if not isinstance(given, AbstractStimulus):
        given = Sum(()) if given is None else Step(given, start=-1.0)
    if batch_shape(given):
        raise InputError("A vector field takes one stimulus. Use jax.vmap for a batch.")
    waveforms = []
    for term in as_arrays(given).terms():
        if not isinstance(term, AbstractWaveform):
            raise InputError(
                f"A {type(term).__name__} makes the state jump, which a vector field cannot. Stop "
                "the solve at each spike, and apply cell.receive."
            )
        if duration is None and isinstance(getattr(term, "waveform", term), OUNoise | WhiteNoise):
            raise InputError("Noise is drawn beforehand, so give vector_field the duration too.")
        waveforms.append(term.prepared(0.0 if duration is None else positive("duration", duration)))
    return _Waveforms(tuple(waveforms))

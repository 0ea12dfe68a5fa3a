"""Noise that is drawn as a run goes, where a table of cells times samples would not fit."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from ..core.checks import ROUNDING, steps_to_cover
from ..core.clock import Clock, Place
from ..core.compiler import on_cpu
from ..core.component import Scalar
from ..core.loops import any_cell, bounded_while, unrolling
from ..core.numerics import select
from ..core.random import normal
from ..core.types import Count, Flag
from ..stimuli.base import AbstractStimulus, AbstractWaveform, Drive
from ..stimuli.sampled import OUNoise
from ..stimuli.synaptic import Conductance

# The most samples that one step can span when its length is not known until it runs.
_MOST_SAMPLES = 4096
# Each noise source owns this many random streams, and block 0 is reserved. A seed's low bits
# choose among the streams, and its high bits change the key.
_STREAMS = 2**24


def noise_in(term: AbstractStimulus) -> OUNoise | None:
    inner = term.waveform if isinstance(term, Conductance) else term
    return inner if isinstance(inner, OUNoise) else None


class _Sum(NamedTuple):
    number: Count
    sample: Scalar
    weighted: Scalar
    weight: Scalar


class _Stretch(NamedTuple):
    stream: "NoiseStream"
    start: Place
    stop: Place


class NoiseStream(eqx.Module):
    """One cell's own realisation of a noise. As in `simulate`, a sample holds for the noise's `dt`.

    Each draw follows from its number, so nothing depends on the step or on where a run was cut.
    """

    term: AbstractWaveform
    key: UInt32[Array, " 2"]
    """The cell's own."""
    place: int = eqx.field(static=True)
    """Among the cell's noises."""
    longest: float | None = eqx.field(static=True)
    """The longest step or iteration in ms, if known."""

    @property
    def noise(self) -> OUNoise:
        noise = noise_in(self.term)
        assert noise is not None
        return noise

    def draw(self, number: Count) -> Scalar:
        """Return the standard normal number behind sample `number`; sample 0 is just that."""
        high, low = jnp.divmod(self.noise.seed, np.uint32(_STREAMS))
        return normal(self.key ^ high, low + (self.place + 1) * _STREAMS, number)

    def drive(self, sample: Scalar) -> Drive:
        return self.term.drive(self.noise.mean + self.noise.std * sample)

    def over(self, clock: Clock, sample: Scalar) -> tuple[Drive, Scalar]:
        """Return the mean input over a step that begins in `sample`, and the sample at its end."""
        dt = self.noise.dt
        start, stop = (_place(own, dt) for own in (clock, clock.later()))
        stretch = _Stretch(self, start, stop)
        now = _Sum(start.number, sample, jnp.zeros(()), jnp.zeros(()))

        def moved_on(now: _Sum) -> _Sum:
            return select(_goes_on(stretch, now), _next_sample(stretch, now), now)

        if self.longest is None:
            now = bounded_while(_goes_on, _next_sample, stretch, now, _MOST_SAMPLES)
        elif self.longest < dt * (1 - ROUNDING) and on_cpu():
            # Most steps then lie within one sample, and draw nothing.
            now = jax.lax.cond(any_cell(_goes_on(stretch, now)), moved_on, lambda now: now, now)
        else:
            samples = steps_to_cover(self.longest, dt)
            now = jax.lax.fori_loop(
                0, samples, lambda _, now: moved_on(now), now, unroll=unrolling(samples)
            )
        # The step may end part of the way through a sample.
        rest = jnp.clip(_past(stop, now.number) - jnp.maximum(_past(start, now.number), 0), 0, 1)
        weighted, weight = now.weighted + rest * now.sample, now.weight + rest
        mean = jnp.where(weight > 0, weighted / jnp.where(weight > 0, weight, 1.0), sample)
        return self.drive(mean), now.sample


def _place(clock: Clock, dt: float) -> Place:
    """Return where a step starts among the samples, of which none lies before time 0."""
    place = clock.on_grid(dt).past_rounding()
    return select(place.number < 0, Place(jnp.zeros_like(place.number), 0.0), place)


def _past(place: Place, number: Count) -> Scalar:
    """Return how many samples `place` lies past the start of sample `number`."""
    return (place.number - number).astype(float) + place.fraction


def _goes_on(stretch: _Stretch, now: _Sum) -> Flag:
    return now.number < stretch.stop.number


def _next_sample(stretch: _Stretch, now: _Sum, differentiating: bool = False) -> _Sum:
    stream, following = stretch.stream, now.number + 1
    covered = jnp.clip(-_past(stretch.start, following), 0.0, 1.0)
    sample = stream.noise.following(now.sample, stream.draw(following), stream.noise.dt)
    return _Sum(following, sample, now.weighted + covered * now.sample, now.weight + covered)

"""Noise that is drawn as a run goes, where a table of cells times samples would not fit."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from ..core.chance import uniform
from ..core.checks import steps_to_cover
from ..core.component import Scalar
from ..core.loops import bounded_while
from ..core.numerics import floor_past_rounding, select
from ..core.types import Count, Flag
from ..stimuli.base import AbstractStimulus, AbstractWaveform, Drive
from ..stimuli.sampled import OUNoise
from ..stimuli.synaptic import Conductance
from .cell import Clock

# The most samples that one step can span when its length is not known until it runs.
_MOST_SAMPLES = 4096
SEEDS = 2**24
"""Each of a cell's noises has this many streams, one for each seed. The first are left free."""


def noise_in(term: AbstractStimulus) -> OUNoise | None:
    inner = term.waveform if isinstance(term, Conductance) else term
    return inner if isinstance(inner, OUNoise) else None


class _Sum(NamedTuple):
    number: Count
    sample: Scalar
    weighted: Scalar
    weight: Scalar


class _Stretch(NamedTuple):
    """Positions are counted in samples."""

    stream: "NoiseStream"
    start: Scalar
    stop: Scalar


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
        """The standard normal number behind sample `number`; sample 0 is just that."""
        stream = self.noise.seed.astype(jnp.uint32) + (self.place + 1) * SEEDS
        lowest = jnp.nextafter(jnp.float32(-1), jnp.float32(0))
        return (
            math.sqrt(2) * jax.lax.erf_inv(2 * uniform(self.key, stream, number) + lowest)
        ).astype(float)

    def drive(self, sample: Scalar) -> Drive:
        return self.term.drive(self.noise.mean + self.noise.std * sample)

    def over(self, clock: Clock, sample: Scalar) -> tuple[Drive, Scalar]:
        """The mean input over a step that begins in `sample`, and the sample at its end."""
        dt = self.noise.dt
        start, stop = (
            jnp.maximum(clock.origin / dt + number.astype(float) * (clock.dt / dt), 0.0)
            for number in (clock.step, clock.step + 1)
        )
        stretch = _Stretch(self, start, stop)
        now = _Sum(floor_past_rounding(start), sample, jnp.zeros(()), jnp.zeros(()))
        if self.longest is None:
            now = bounded_while(_goes_on, _next_sample, stretch, now, _MOST_SAMPLES)
        else:
            now = jax.lax.fori_loop(
                0,
                steps_to_cover(self.longest, dt),
                lambda _, now: select(_goes_on(stretch, now), _next_sample(stretch, now), now),
                now,
            )
        # The step may end part of the way through a sample.
        rest = jnp.clip(stop - jnp.maximum(start, now.number.astype(float)), 0.0, 1.0)
        weighted, weight = now.weighted + rest * now.sample, now.weight + rest
        mean = jnp.where(weight > 0, weighted / jnp.where(weight > 0, weight, 1.0), sample)
        return self.drive(mean), now.sample


def _goes_on(stretch: _Stretch, now: _Sum) -> Flag:
    return now.number < floor_past_rounding(stretch.stop)


def _next_sample(stretch: _Stretch, now: _Sum, differentiating: bool = False) -> _Sum:
    stream, following = stretch.stream, now.number + 1
    covered = jnp.clip(following.astype(float) - stretch.start, 0.0, 1.0)
    sample = stream.noise.following(now.sample, stream.draw(following), stream.noise.dt)
    return _Sum(following, sample, now.weighted + covered * now.sample, now.weight + covered)

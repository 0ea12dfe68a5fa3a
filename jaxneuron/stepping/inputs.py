"""A stimulus made ready for one cell, so that it means the same wherever the cell is stepped."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..core.clock import Clock
from ..core.compiler import computed_once
from ..core.component import Scalar
from ..core.currents import State
from ..core.errors import InputError, unknown
from ..core.numerics import as_floats, select
from ..core.types import Count
from ..neurons.base import SLIVER, AbstractNeuron
from ..stimuli.base import AbstractPieces, AbstractStimulus, AbstractWaveform, Drive, total
from ..stimuli.synaptic import Presynaptic, TrainsToSite
from ..synapses import AbstractGradedSynapse, VoltageJump
from .cell import Cell
from .noise import NoiseStream

# Stands in for the infinity that pads a train, in ms, since that would make a terminal NaN.
_FAR_FUTURE = 1e9


class Train(eqx.Module):
    """Spikes at the synapse `site`, in any order but ending with infinity."""

    site: str = eqx.field(static=True)
    times: Float[Array, " spikes"]
    weights: Float[Array, " spikes"]
    """With short-term plasticity applied."""
    is_whole: bool = eqx.field(static=True)
    """Whether each must be received in one step, and not shared between two."""

    def in_order(self) -> "Train":
        order = jnp.argsort(self.times)
        return Train(self.site, self.times[order], self.weights[order], self.is_whole)


class AbstractArrivals(eqx.Module):
    """Trains laid out for a stepper."""

    sites: tuple[str, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def before(self, number: Count) -> Sequence[Scalar]:
        """Return the weight that each site receives just before this step or iteration."""


class StepArrivals(AbstractArrivals):
    first: Count
    weights: Float[Array, "steps sites"]

    def before(self, number: Count) -> Sequence[Scalar]:
        row = self.weights[number - self.first]
        return jnp.unstack(row if len(self.sites) == 1 else computed_once(row))


class IterationArrivals(AbstractArrivals):
    during: Int[Array, " spikes"]
    """The iteration during which each spike arrives. It is felt from the next."""
    running_sum: Float[Array, " spikes+1"]

    def before(self, number: Count) -> Sequence[Scalar]:
        first, last = jnp.searchsorted(self.during, jnp.stack([number - 1, number]))
        return [self.running_sum[last] - self.running_sum[first]]


class Input(NamedTuple):
    """Everything that reaches one cell."""

    waveforms: tuple[AbstractPieces, ...] = ()
    arrivals: tuple[AbstractArrivals, ...] = ()
    noises: tuple[NoiseStream, ...] = ()
    coupling: Drive = Drive()
    """From other cells, constant over the step."""
    step_means: Drive | None = None
    """The waveforms' means by step number, where they were worked out beforehand."""

    def at(self, clock: Clock) -> Drive:
        return total(w.drive(w.at(clock)) for w in self.waveforms)

    def over_step(self, model: AbstractNeuron, cell: Cell, clock: Clock) -> tuple[Cell, Drive]:
        """Return the cell once this step's spikes have arrived, and its mean input over the
        step."""
        if self.step_means is None:
            drive = total(w.drive(w.average(clock)) for w in self.waveforms)
        else:
            drive = jax.tree.map(lambda x: x[clock.step] if jnp.ndim(x) else x, self.step_means)
        return self._received(model, cell, clock, drive)

    def over_iteration(self, model: AbstractNeuron, cell: Cell, own: Clock) -> tuple[Cell, Drive]:
        """Return a map once this iteration's spikes have arrived, and its input."""
        span = own
        if not isinstance(own.origin, float):
            # A run can start part of the way through an iteration.
            rest = Clock(jnp.zeros_like(own.step), jnp.maximum(own.stop, SLIVER * own.dt))
            span = select(jnp.less(own.start, 0), rest, own)
        takes_mean = getattr(model, "fires_within_iteration", False)
        drive = total(
            w.drive((w.average if takes_mean else w.seen_by_map)(span)) for w in self.waveforms
        )
        return self._received(model, cell, own, drive)

    def _received(
        self, model: AbstractNeuron, cell: Cell, clock: Clock, drive: Drive
    ) -> tuple[Cell, Drive]:
        samples = []
        for arrivals in self.arrivals:
            for site, weight in zip(arrivals.sites, arrivals.before(clock.step), strict=True):
                cell = after_arrival(model, cell, site, weight, clock.dt)
        for stream, sample in zip(self.noises, cell.noise, strict=True):
            mean, sample = stream.over(clock, sample)
            drive = drive.plus(mean)
            samples.append(sample)
        return cell._replace(noise=tuple(samples)), drive.plus(self.coupling)


def after_arrival(model: AbstractNeuron, cell: Cell, site: str, weight: Scalar, dt: Scalar) -> Cell:
    """Return the cell once spikes of this total weight have reached `site`, as a step of `dt`
    begins."""
    is_refractory = cell.refractory_left is not None and cell.refractory_left > dt / 2
    return cell._replace(state=model.receive(cell.state, site, weight, is_refractory))


def prepare(
    model: AbstractNeuron, stimulus: AbstractStimulus, duration: float, begin: Clock | None
) -> tuple[tuple[AbstractPieces, ...], tuple[Train, ...]]:
    """Return the stimulus as waveforms and trains of spikes, for `duration` ms from `begin`."""
    waveforms, trains = [], []
    graded = [n for n, part in model.inputs.items() if isinstance(part, AbstractGradedSynapse)]
    for term in stimulus.terms():
        if isinstance(term, TrainsToSite):
            trains.append(_released(model, term))
        elif not isinstance(term, AbstractWaveform):
            raise InputError(
                f"jn.simulate takes waveforms and spike trains, not a {type(term).__name__}."
            )
        elif isinstance(term, Presynaptic) and term.to not in graded:
            raise unknown("graded synapse", term.to, graded)
        else:
            waveforms.append(term.prepared(duration, begin))
    return tuple(waveforms), tuple(trains)


def _released(model: AbstractNeuron, trains: TrainsToSite) -> Train:
    synapse, times = model.synapse(trains.to), trains.times

    def release(terminal: State, time: Scalar) -> tuple[State, Scalar]:
        return as_floats(synapse.release(terminal, jnp.minimum(time, _FAR_FUTURE)))

    factors = 1.0
    if at_rest := as_floats(synapse.initial_terminal()):
        times = jnp.sort(times)
        factors = jax.vmap(lambda own: jax.lax.scan(release, at_rest, own)[1])(times)
    weights = jnp.where(jnp.isfinite(times), trains.weight[:, None] * factors, 0.0)
    is_whole = isinstance(synapse, VoltageJump)
    return Train(trains.to, jnp.append(times, jnp.inf), jnp.append(weights, 0.0), is_whole)

"""Spikes that come from outside: Poisson trains and given times."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.checks import ROUNDING
from ...core.clock import MOST_STEPS, Clock
from ...core.compiler import computed_once
from ...core.component import Parameter, is_traced, slots
from ...core.errors import InputError
from ...core.numerics import as_array, as_arrays, numpy_for
from ...core.random import folded, uniform
from ...solve.batching import split_batch
from ...stimuli.base import AbstractPieces, AbstractStimulus
from ...stimuli.sampled import at_step
from ..parts import Poisson, SpikeSource
from .layout import Divided, ShardLayout
from .poisson import in_pieces, mean_rate, split_rate
from .request import Request
from .spike_buffers import SILENT, Emission, Epoch, Output, SpikeBuffer

_NEVER = MOST_STEPS
# A spike that must have a step to itself waits for one, but for no more steps than this.
_LONGEST_WAIT = 4


class _Firing(NamedTuple):
    rate: Parameter
    start: Parameter
    stop: Parameter


class _ChangingRate(eqx.Module):
    """The waveforms that one population's rate is the sum of, if any."""

    varying: tuple[AbstractPieces, ...]
    shared: tuple[AbstractPieces, ...]
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, source: Poisson, request: Request) -> "_ChangingRate":
        _, terms = split_rate(source.rate, 0.0)
        halves = split_batch(as_arrays(at_step(terms, request.dt)), (source.size,))
        return cls(*in_pieces(*halves, request.until), source.size)  # pyright: ignore[reportArgumentType]

    def over(self, clock: Clock) -> Float[Array, " sources"]:
        def one(own: tuple[AbstractPieces, ...]) -> Array:
            return jnp.asarray(mean_rate(eqx.combine(own, self.shared), clock))

        return jax.vmap(one, axis_size=self.size)(self.varying)


class PoissonTrains(eqx.Module):
    """All `Poisson` populations as one group."""

    varying: Divided[_Firing]
    shared: _Firing
    seed: Parameter
    numbers: Int[np.ndarray, " populations"]
    changing: tuple[_ChangingRate, ...]
    """One for each population, or none at all if every rate is steady."""
    layout: ShardLayout = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        sources: Mapping[str, Poisson],
        numbers: Mapping[str, int],
        layout: ShardLayout,
        request: Request,
    ) -> "PoissonTrains":
        changing, firing = [], []
        if any(isinstance(source.rate, AbstractStimulus) for source in sources.values()):
            changing = [_ChangingRate.of(source, request) for source in sources.values()]
        for name, source in sources.items():
            steady, terms = split_rate(source.rate, 0.0)
            firing.append(_Firing(steady, source.start, source.stop))
            levels = [
                steady,
                *(slot.value for slot in slots(terms) if slot.metadata.get("unit") == "pA"),
            ]
            if not is_traced(source) and max(map(np.max, levels)) * request.dt > 1000:
                raise InputError(
                    f"{name} fires more than once a step. Use more sources at lower rates."
                )
        varying, shared = layout.stacked(jax.tree.map(as_array, firing))
        own = np.array([numbers[name] for name in sources], np.int32)
        return cls(Divided(varying), shared, request.seed, own, tuple(changing), layout)

    def output(self, clock: Clock) -> Output:
        of_step = folded(jax.random.key_data(jax.random.key(self.seed)), clock.step)
        now = clock.past_rounding()

        def one(own: _Firing, more: Array | None, population: Array, index: Array) -> Array:
            rate, start, stop = eqx.combine(own, self.shared)
            rate = rate if more is None else rate + more
            key = folded(of_step, population if len(self.numbers) > 1 else self.numbers[0])
            draw, chance = uniform(key, 0, index).astype(float), rate * clock.dt / 1000
            fired = (draw < chance) & (now.since(start) >= 0) & (now.since(stop) < 0)
            # Given that it fired, the draw is again uniform, and places the spike within the step.
            when = draw / jnp.maximum(chance, jnp.finfo(jnp.float32).tiny)
            return jnp.where(fired, when, SILENT)

        more, layout = None, self.layout
        if self.changing:
            everyone = layout.padded(jnp.concatenate([rate.over(clock) for rate in self.changing]))
            more = jax.lax.dynamic_slice_in_dim(everyone, layout.first, layout.shard)
        when = jax.vmap(one)(self.varying.own, more, *self.layout.identities(self.numbers))
        when = jnp.where(layout.is_real(), when, SILENT)
        # Otherwise XLA draws these again for each use, and without vector code.
        return computed_once(jax.lax.stop_gradient(when))


def _one_in_a_step(name: str, source: SpikeSource, dt: float) -> np.ndarray:
    """Return the source's times, with a second spike in any step put off to the next free one."""
    times, cells = np.array(source.times, float), np.asarray(source.cells)
    order = np.lexsort((times, cells))
    order = order[np.isfinite(times[order])]
    steps, ranks = _steps_of(times[order] / dt), np.arange(len(order))
    # Each source's steps are counted on from far past those of the source before.
    slack = steps - ranks + cells[order].astype(np.int64) * 2**33
    waits = np.maximum.accumulate(slack) - slack
    if np.any(waits > _LONGEST_WAIT):
        raise InputError(
            f"{name!r} fires too fast for plastic synapses in steps of {dt:g} ms. Lower dt."
        )
    times[order[waits > 0]] = (steps + waits)[waits > 0] * dt
    return times


def _most_within(ordered: Int[np.ndarray, " spikes"], span: int) -> int:
    """Return the most values within any span, as a power of two so that other trials share it."""
    counts = np.searchsorted(ordered, ordered + span) - np.arange(len(ordered))
    return 2 ** int(counts.max(initial=1) - 1).bit_length()


def _steps_of(position: Float[np.ndarray, " spikes"]) -> Int[np.ndarray, " spikes"]:
    xp = numpy_for(position)
    rounded = position * (1 + 2 * np.finfo(position.dtype).eps) + ROUNDING
    return xp.floor(xp.minimum(rounded, _NEVER)).astype(np.int32)


class Schedule(eqx.Module):
    """All `SpikeSource` populations as one group, sorted by step."""

    steps: Int[np.ndarray, " spikes"]
    cells: Int[np.ndarray, " spikes"]
    when: Float[np.ndarray, " spikes"]
    layout: ShardLayout = eqx.field(static=True)
    busiest: int = eqx.field(static=True)
    """Room for the spikes of any epoch."""
    repeats: int = eqx.field(static=True)
    """No source fires more often than this in one step."""

    @classmethod
    def of(
        cls,
        sources: Mapping[str, SpikeSource],
        plastic: Collection[str],
        layout: ShardLayout,
        epoch_steps: int,
        dt: float,
    ) -> "Schedule":
        """The sources named in `plastic` reach synapses that take one spike in a step."""
        xp = numpy_for([(source.cells, source.times) for source in sources.values()])
        times = xp.concatenate(
            [
                _one_in_a_step(name, source, dt)
                if name in plastic and xp is np
                else xp.asarray(source.times, float)
                for name, source in sources.items()
            ]
        )
        cells = xp.concatenate([xp.asarray(source.cells, np.int32) for source in sources.values()])
        cells += np.repeat(layout.offsets, [np.size(source.cells) for source in sources.values()])
        position = xp.minimum((times if xp is np else jax.lax.stop_gradient(times)) / dt, _NEVER)
        steps = _steps_of(position)
        order = xp.lexsort((cells, steps))
        position, steps, cells = position[order], steps[order], cells[order]
        # Spikes that are traced cannot be looked at, so there is room for each source in each step.
        busiest, repeats = max(1, min(len(steps), epoch_steps * layout.size)), 1
        if xp is np:
            real, own = steps[steps < _NEVER], cells[steps < _NEVER]
            busiest = _most_within(real, epoch_steps)
            repeats = _most_within(real.astype(np.int64) * layout.size + own, 1)
        return cls(
            xp.pad(steps, (0, busiest), constant_values=_NEVER),
            xp.pad(cells, (0, busiest)),
            xp.pad(xp.maximum(position - steps, 0), (0, busiest)).astype(jnp.result_type(float)),
            layout,
            busiest,
            repeats,
        )

    def emission(self, epoch: Epoch) -> Emission:
        """Return the spikes of an epoch as a table of all sources and steps."""
        codes, when, total = self.buffer(epoch)
        shape = epoch.steps, self.layout.size
        places = jnp.where(jnp.arange(len(codes)) < total, codes, math.prod(shape))
        blank = jnp.zeros(math.prod(shape))
        counts, when = (
            blank.at[places].add(1.0, mode="drop"),
            blank.at[places].set(when, mode="drop"),
        )
        return Emission(counts.reshape(shape), jax.lax.stop_gradient(when).reshape(shape))

    def buffer(self, epoch: Epoch) -> SpikeBuffer:
        first = jnp.searchsorted(self.steps, epoch.first, method="scan_unrolled")
        steps, cells, when = (
            jax.lax.dynamic_slice_in_dim(values, first, self.busiest)
            for values in (self.steps, self.cells, self.when)
        )
        is_due = steps - epoch.first < epoch.steps
        codes = jnp.where(is_due, steps - epoch.first, 0) * self.layout.size + cells
        return SpikeBuffer(codes, when, jnp.sum(is_due, dtype=jnp.int32))

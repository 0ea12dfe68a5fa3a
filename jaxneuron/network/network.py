"""`Network`: building one, checking it, and running it."""

import math
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.component import batch_shape, is_traced
from ..core.errors import InputError, unknown
from ..solve.batching import is_outermost, mesh_of
from ..solve.plan import MOST_STEPS, positive, whole_steps
from ..solve.simulate import raise_failures
from ..solve.trace import FAILURES, Status
from ..synapses import AbstractGradedSynapse, AbstractSpikingSynapse
from . import engine
from .activity import Activity, Spikes
from .assembly import assemble, periods_of
from .parts import Poisson, Population, Projection, SpikeSource, check_per_cell, checked_indices
from .rules import Ends
from .wiring import Wiring, per_synapse, wire

# Below this, CPU devices spend longer waiting for each other than they save.
_CELLS_WORTH_SPREADING = 20_000


class Network(eqx.Module):
    """Populations and the projections between them, each by name.

    It is a pytree: `eqx.filter_grad` reaches `weights` and every parameter in `populations`.

    Args:
        populations: `Population`, `Poisson` or `SpikeSource`.
        projections: Each adds its synapse to the target's model under the projection's name.
        seed: For random connections, Poisson spikes and noise.
    """

    populations: dict[str, Population | Poisson]
    weights: dict[str, Any]
    graded: dict[str, AbstractGradedSynapse]
    wirings: tuple[tuple[str, Wiring], ...] = eqx.field(static=True)
    given: tuple[tuple[str, SpikeSource], ...] = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    def __init__(
        self,
        populations: Mapping[str, Population | Poisson | SpikeSource],
        projections: Mapping[str, Projection] | None = None,
        seed: int = 0,
    ) -> None:
        groups: dict[str, Any] = dict(populations)
        for name, group in groups.items():
            if not isinstance(group, Population | Poisson | SpikeSource):
                raise InputError(f"{name!r} is not a Population, Poisson or SpikeSource.")
        self.weights, self.graded, self.seed, wirings = {}, {}, seed, {}
        for name, projection in (projections or {}).items():
            try:
                site = self._attach(name, projection, groups)
                sizes = groups[projection.source].size, groups[projection.target].size
                rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
                ends = Ends(*sizes, projection.source == projection.target, rng)
                wirings[name], self.weights[name] = wire(projection, site, ends)
            except InputError as error:
                raise InputError(f"Projection {name!r}: {error}") from None
        self.wirings = tuple(wirings.items())
        self.given = tuple((n, g) for n, g in groups.items() if isinstance(g, SpikeSource))
        self.populations = {n: g for n, g in groups.items() if not isinstance(g, SpikeSource)}

    def _attach(self, name: str, projection: Projection, groups: dict[str, Any]) -> str:
        """Give the target its synapse, and return that synapse's name there."""
        for end in (projection.source, projection.target):
            if end not in groups:
                raise unknown("population", end, groups)
        target, synapse = groups[projection.target], projection.synapse
        if not isinstance(target, Population):
            raise InputError(f"{projection.target!r} is a spike source, so it takes no input.")
        if isinstance(synapse, str):
            target.model.synapse(synapse)
            return synapse
        if isinstance(synapse, AbstractGradedSynapse):
            if not isinstance(groups[projection.source], Population) or batch_shape(synapse):
                raise InputError("A graded synapse needs cells as its source and single values.")
            self.graded[name] = synapse
            return name
        if not isinstance(synapse, AbstractSpikingSynapse):
            raise InputError(f"Expected a synapse from jn.synapses, not {synapse!r:.60}.")
        if name in target.model.currents:
            raise InputError("The target's model already has a current of this name.")
        released = jax.eval_shape(lambda: synapse.release(synapse.initial_terminal(), 0.0))
        if any(leaf.shape for leaf in jax.tree.leaves(released)):
            raise InputError("The parameters of short-term plasticity need single values.")
        check_per_cell(synapse, target.size)
        model = target.model.with_currents(**{name: synapse})
        groups[projection.target] = Population(
            model, target.size, target.stimulus, target.initial_state
        )
        return name

    @property
    def sizes(self) -> dict[str, int]:
        return {name: group.size for name, group in (*self.populations.items(), *self.given)}

    def edges(self, projection: str) -> tuple[np.ndarray, np.ndarray]:
        """The source and target of each synapse, in the order of its weights."""
        wirings = dict(self.wirings)
        if projection not in wirings:
            raise unknown("projection", projection, wirings)
        return wirings[projection].sources, wirings[projection].targets

    def with_weights(self, **weights: Any) -> "Network":
        """A copy with other weights for the named projections. It does not recompile."""
        checked = {n: per_synapse("weight", w, len(self.edges(n)[0])) for n, w in weights.items()}
        return eqx.tree_at(lambda network: network.weights, self, self.weights | checked)

    def _default_step(self) -> float:
        periods = list(periods_of(self.populations).values())
        if any(period is None for period in periods):
            raise InputError("Pass dt when a network of maps is traced by jit or grad.")
        shortest = min(
            (float(np.min(period)) for period in periods if period is not None), default=0.1
        )
        cells = sum(isinstance(group, Population) for group in self.populations.values())
        return shortest if len(periods) == cells else min(shortest, 0.1)

    def _watched(self, record: Mapping[str, Any]) -> dict[str, np.ndarray]:
        cells = {n: g.size for n, g in self.populations.items() if isinstance(g, Population)}
        watched = {}
        for name, rows in record.items():
            if name not in cells:
                raise unknown("population of cells", name, cells)
            rows = np.arange(cells[name])[rows] if isinstance(rows, slice) else rows
            watched[name] = checked_indices(f"The recorded cells of {name!r}", rows, cells[name])
        return watched

    def simulate(
        self,
        duration: float,
        *,
        dt: float | None = None,
        record_voltage: Mapping[str, Any] | None = None,
        sample_every: float | None = None,
        record_spikes: Iterable[str] | None = None,
        max_spikes: int | None = None,
        progress: Callable[[str, float], None] | None = None,
        devices: Sequence[Any] | None = None,
        throw: bool = True,
    ) -> Activity:
        """Run from rest for `duration` ms.

        Args:
            duration: Rounded up to whole samples.
            dt: By default 0.1 ms, or the period if all cells are maps.
            record_voltage: By population, a list or slice of cells.
            sample_every: For those voltages; a multiple of `dt`, and by default `dt`.
            record_spikes: The populations whose spikes to keep; by default all.
            max_spikes: Room for spikes per population. Running out of it is an error.
            progress: Called now and then with the stage and the share done.
            devices: Where to spread the cells; by default all, if the network is large.
            throw: If false, a failure only sets `Activity.status`.
        """
        duration, sizes = positive("duration", duration), self.sizes
        dt = self._default_step() if dt is None else positive("dt", dt)
        per_sample = (
            1
            if sample_every is None
            else whole_steps("sample_every", positive("sample_every", sample_every), dt)
        )
        samples = math.ceil(duration / (per_sample * dt) - 1e-6)
        if samples * per_sample > MOST_STEPS:
            raise InputError(f"A run has at most {MOST_STEPS:.1e} steps. Shorten the duration.")
        capacity = {}
        for name in sizes if record_spikes is None else record_spikes:
            if name not in sizes:
                raise unknown("population", name, sizes)
            capacity[name] = int(positive("max_spikes", max_spikes or _room(sizes[name], duration)))
        if devices is None:
            large = sum(sizes.values()) >= _CELLS_WORTH_SPREADING or jax.process_count() > 1
            devices = jax.devices() if large and is_outermost(self) else []
        watched = self._watched(record_voltage or {})
        built = assemble(
            self, samples * per_sample * dt, dt, per_sample, watched, capacity, mesh_of(devices)
        )

        local, common, first = engine.begin(built)
        parts, finite = [jax.tree.map(lambda v: v[None], first)], True
        chunk = math.ceil(samples / 20) if progress else samples
        for done in range(0, samples, chunk):
            local, common, voltages, finite = engine.advance(
                built, local, common, min(chunk, samples - done)
            )
            parts.append(voltages)
            if progress:
                jax.block_until_ready(finite)
                progress("simulating", min(done + chunk, samples) / samples)
        spikes = {
            name: Spikes(cells, times, count, sizes[name], samples * per_sample * dt)
            for name, (cells, times, count) in common.logs.items()
        }
        full = jnp.any(jnp.array([s.count > len(s.times) for s in spikes.values()], bool))
        status = jnp.where(
            finite, jnp.where(full, Status.TOO_MANY_SPIKES, Status.OK), Status.DIVERGED
        )
        time = jnp.arange(samples + 1, dtype=float) * (per_sample * dt)
        activity = Activity(
            time, jax.tree.map(lambda *v: jnp.concatenate(v).T, *parts), spikes, status
        )
        return raise_failures(activity, status, _messages(spikes)) if throw else activity


def _room(size: int, duration: float) -> int:
    """Enough for 500 Hz in a small population, and for 100 Hz or 240 MB in a large one."""
    return int(min(0.5 * size * duration + 1000, max(2e6, min(0.1 * size * duration, 3e7))))


def _messages(spikes: dict[str, Spikes]) -> dict[Status, str]:
    counts = (
        []
        if is_traced(spikes)
        else [f" {n!r} fired {int(s.count)}." for n, s in spikes.items() if s.count > len(s.times)]
    )
    full = "The spike buffer is full. Raise max_spikes, or leave populations out of record_spikes."
    return FAILURES | {Status.TOO_MANY_SPIKES: full + "".join(counts)}

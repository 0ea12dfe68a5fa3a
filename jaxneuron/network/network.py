"""`Network`: building one, checking it, and running it."""

import dataclasses
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Int

from ..core.checks import ROUNDING, checked_seed, positive, steps_to_cover, whole_steps
from ..core.component import Parameter, batch_shape, is_traced
from ..core.errors import InputError, unknown
from ..core.numerics import as_array
from ..core.types import Progress
from ..neurons.base import LONGEST_LATENCY
from ..solve.batching import Devices, is_outermost, mesh_of
from ..solve.failures import Status, raise_failures
from ..solve.plan import MOST_STEPS
from ..synapses import AbstractGradedSynapse, AbstractSpikingSynapse
from .activity import Activity, End
from .assembly import assemble_cells, assemble_graded, assemble_spiking, default_step
from .engine import Engine, Watched
from .parts import Poisson, Population, Projection, SpikeSource, check_per_cell, checked_indices
from .rules import Ends
from .run import messages, run
from .sources import Schedule
from .wiring import Wiring, per_synapse, wire

Group: TypeAlias = Population | Poisson | SpikeSource
Chosen: TypeAlias = Sequence[int] | Int[np.ndarray, " cells"] | slice

# Below this, CPU devices spend longer waiting for each other than they save.
_CELLS_WORTH_SPREADING = 20_000
# The default room for spikes: a high rate (kHz) plus some to spare while that costs little, then
# a lower rate, up to a number that takes 240 MB.
_HIGH_RATE, _SPARE, _CHEAP_ROOM, _LOW_RATE, _MOST_ROOM = 0.5, 1000, 2e6, 0.1, 3e7


class Network(eqx.Module):
    """Populations and the projections between them, each by name.

    It is a pytree: `eqx.filter_grad` reaches `weights` and every parameter in `populations`.

    Args:
        populations: `Population`, `Poisson` or `SpikeSource`.
        projections: Each adds its synapse to the target's model under the projection's name.
        seed: For random connections, Poisson spikes and noise.
    """

    populations: dict[str, Population | Poisson]
    weights: dict[str, Parameter]
    graded: dict[str, AbstractGradedSynapse]
    wirings: tuple[tuple[str, Wiring], ...] = eqx.field(static=True)
    given: tuple[tuple[str, SpikeSource], ...] = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    def __init__(
        self,
        populations: Mapping[str, Group],
        projections: Mapping[str, Projection] | None = None,
        seed: int = 0,
    ) -> None:
        groups = dict(populations)
        for name, group in groups.items():
            if not isinstance(group, Population | Poisson | SpikeSource):
                raise InputError(f"{name!r} is not a Population, Poisson or SpikeSource.")
        self.weights, self.graded, self.seed, wirings = {}, {}, checked_seed(seed), {}
        for name, projection in (projections or {}).items():
            try:
                site = self._attach(name, projection, groups)
                sizes = groups[projection.source].size, groups[projection.target].size
                rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
                ends = Ends(*sizes, projection.source == projection.target, rng)
                wiring, self.weights[name] = wire(projection, site, ends)
                wirings[name] = dataclasses.replace(
                    wiring, longest_latency=_latency_room(groups[projection.source])
                )
            except InputError as error:
                raise InputError(f"Projection {name!r}: {error}") from None
        self.wirings = tuple(wirings.items())
        self.given = tuple((n, g) for n, g in groups.items() if isinstance(g, SpikeSource))
        self.populations = {n: g for n, g in groups.items() if not isinstance(g, SpikeSource)}

    def _attach(self, name: str, projection: Projection, groups: dict[str, Group]) -> str:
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

    def with_weights(self, **weights: Parameter) -> "Network":
        """A copy with other weights for the named projections. It does not recompile."""
        checked = {}
        for name, values in weights.items():
            sources, _ = self.edges(name)
            checked[name] = per_synapse("weight", values, len(sources))
        return eqx.tree_at(lambda network: network.weights, self, self.weights | checked)

    @property
    def _cells(self) -> dict[str, Population]:
        return {n: g for n, g in sorted(self.populations.items()) if isinstance(g, Population)}

    def _watched(self, record: Mapping[str, Mapping[str, Chosen]]) -> Watched:
        watched: Watched = {}
        for name, quantities in record.items():
            if name not in self._cells:
                raise unknown("population of cells", name, self._cells)
            if not isinstance(quantities, Mapping):
                raise InputError(
                    f'Say what to record from which cells: {{{name!r}: {{"v": [0]}}}}.'
                )
            size, watched[name] = self._cells[name].size, {}
            for quantity, rows in quantities.items():
                rows = np.arange(size)[rows] if isinstance(rows, slice) else rows
                watched[name][quantity] = checked_indices(
                    f"The recorded cells of {name!r}", rows, size
                )
        return watched

    def _engine(
        self,
        dt: float,
        per_sample: int,
        until: float,
        voltages: Watched,
        recorded: Watched,
        capacity: dict[str, int],
        mesh: Mesh | None,
    ) -> Engine:
        devices = 1 if mesh is None else mesh.size
        cells = {
            name: assemble_cells(name, population, number, self.seed, dt, until, devices)
            for number, (name, population) in enumerate(self._cells.items())
        }
        poisson = {n: g for n, g in self.populations.items() if isinstance(g, Poisson)}
        for name, source in poisson.items():
            if not is_traced(source) and np.max(source.rate) * dt > 1000:
                raise InputError(
                    f"{name} fires more than once a step. Use more sources at lower rates."
                )
        schedules = {name: Schedule.of(source, dt) for name, source in self.given}
        spiking, graded = {}, {}
        for name, wiring in self.wirings:
            weights, target = self.weights[name], wiring.target
            if name in self.graded:
                graded[name] = assemble_graded(
                    wiring, weights, self.graded[name], cells[target], dt
                )
            else:
                foreseen = wiring.source in schedules
                spiking[name] = assemble_spiking(wiring, weights, self._cells, cells, foreseen, dt)
        return Engine(
            cells=cells,
            poisson=jax.tree.map(as_array, poisson),
            schedules=schedules,
            spike_links=spiking,
            graded_links=graded,
            voltages=voltages,
            recorded=recorded,
            seed=np.asarray(self.seed, np.uint32),
            capacity=tuple(sorted(capacity.items())),
            dt=dt,
            per_sample=per_sample,
            mesh=mesh,
        )

    def _with_latencies(self, activity: Activity) -> Activity:
        """Spikes are logged at threshold, and take their latency on the way to each synapse."""
        spikes, status = dict(activity.spikes), activity.status
        for name, wiring in self.wirings:
            if wiring.source in self._cells and name not in self.graded:
                latency = self._cells[wiring.source].model.latency
                has_room = jnp.all(latency <= wiring.longest_latency * (1 + ROUNDING))
                status = jnp.where(has_room, status, Status.INVALID_INPUT)
        for name, population in self._cells.items():
            latency = jnp.asarray(population.model.latency)
            if name in spikes:
                own = latency[spikes[name].cells] if latency.size > 1 else latency
                spikes[name] = eqx.tree_at(
                    lambda s: s.times, spikes[name], spikes[name].times + own
                )
        return dataclasses.replace(activity, spikes=spikes, status=status)

    def simulate(
        self,
        duration: float,
        *,
        dt: float | None = None,
        record_voltage: Mapping[str, Chosen] | None = None,
        sample_every: float | None = None,
        record_spikes: Iterable[str] | None = None,
        max_spikes: int | None = None,
        progress: Progress | None = None,
        devices: Devices | None = None,
        throw: bool = True,
        record: Mapping[str, Mapping[str, Chosen]] | None = None,
        start: End | None = None,
    ) -> Activity:
        """Run from rest for `duration` ms.

        Args:
            duration: Rounded up to whole samples.
            dt: By default 0.1 ms, or the period if all cells are maps.
            record_voltage: By population, a list or slice of cells.
            sample_every: For what is recorded; a multiple of `dt`, and by default `dt`.
            record_spikes: The populations whose spikes to keep; by default all.
            max_spikes: Room for spikes per population. Running out of it is an error.
            progress: Called now and then with the stage and the share done.
            devices: Where to spread the cells; by default all, if the network is large.
            throw: If false, a failure only sets `Activity.status`.
            record: By population and by the name of a variable, current or conductance, a list
                or slice of cells, as in `{"E": {"ampa.conductance": [0, 1]}}`.
            start: The `end` of an earlier run, to go on from there. Times count from the first
                start.
        """
        duration, sizes = positive("duration", duration), self.sizes
        first_step = 0
        if isinstance(start, End):
            first_step, dt = start.step, start.dt if dt is None else dt
        dt = default_step(self._cells) if dt is None else positive("dt", dt)
        interval = dt if sample_every is None else positive("sample_every", sample_every)
        per_sample = whole_steps("sample_every", interval, dt)
        samples = steps_to_cover(duration, per_sample * dt)
        last_step = first_step + samples * per_sample
        if last_step > MOST_STEPS:
            raise InputError(f"A run has at most {MOST_STEPS:.1e} steps. Shorten the duration.")
        capacity = {}
        for name in sizes if record_spikes is None else record_spikes:
            if name not in sizes:
                raise unknown("population", name, sizes)
            capacity[name] = int(positive("max_spikes", max_spikes or _room(sizes[name], duration)))
        if devices is None:
            large = sum(sizes.values()) >= _CELLS_WORTH_SPREADING or jax.process_count() > 1
            devices = jax.devices() if large and is_outermost(self) else []
        voltages = {name: {"voltage": rows} for name, rows in (record_voltage or {}).items()}
        engine = self._engine(
            dt,
            per_sample,
            last_step * dt,
            self._watched(voltages),
            self._watched(record or {}),
            capacity,
            mesh_of(devices),
        )
        activity = self._with_latencies(run(engine, sizes, samples, start, progress))
        if not throw:
            return activity
        return raise_failures(activity, activity.status, messages(activity.spikes, dt))


def _latency_room(source: Group) -> float:
    latency = source.model.latency if isinstance(source, Population) else 0.0
    return LONGEST_LATENCY if is_traced(latency) else float(np.max(latency))


def _room(size: int, duration: float) -> int:
    affordable = max(_CHEAP_ROOM, min(_LOW_RATE * size * duration, _MOST_ROOM))
    return int(min(_HIGH_RATE * size * duration + _SPARE, affordable))

"""Laying a network out for one step size and one set of devices."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from ...core.compiler import on_cpu
from ...core.component import Parameter, is_traced
from ...core.errors import InputError
from ...core.numerics import as_array, as_arrays
from ...neurons.base import LONGEST_LATENCY, SLIVER, AbstractNeuron
from ...solve.batching import Devices, mesh_of
from ...stepping.maps import LockstepMapStepper
from ...stimuli.sampled import at_step
from ...synapses import VoltageJump
from ..distributions import AbstractDistribution
from ..parts import has_terminals
from .bundles import Bundle, PlacedProjection, shortest_delay
from .cells import Cells
from .graded import GradedLink
from .groups import Prepared, joined, prepare, separations
from .layout import Member, ShardLayout, fingerprint
from .learning import LearningLink, axons_of
from .links import SpikeLink
from .loop import Engine
from .merging import grouped
from .recording import Logger, Sampler
from .request import Blueprint, Request, Watch
from .rings import Inbox
from .sources import PoissonTrains, Schedule

# Longer epochs save nothing more, and an epoch's spikes must fit in memory if every cell fires.
_LONGEST_EPOCH, _MOST_CELL_STEPS = 64, 2**24
# With fewer cell steps in an epoch, CPU devices spend longer waiting for each other than they save.
_WORTH_SPREADING = 20_000
# Each cell has a slot for each step of delay. Float32 counts the steps, and 32 bits the slots.
_LONGEST_DELAY, _MOST_SLOTS = 2**24, 2**31

Part = TypeVar("Part")


class Assembly(NamedTuple):
    """An engine, and where each part of the network lies in it."""

    engine: Engine
    groups: list[list[Prepared]]
    members: dict[str, Member]
    links: list[Bundle]
    learning: list[Bundle]
    graded: list[Bundle]
    rows: dict[Watch, tuple[int, slice]]
    """The probe, and the part of its cells."""


def _goes_step_by_step(network: Blueprint, projection: str) -> bool:
    is_graded_or_plastic = projection in network.graded or projection in network.plasticity
    return is_graded_or_plastic or has_terminals(network.synapse_of(projection))


def _epoch_steps(network: Blueprint, request: Request) -> int:
    """Return the most steps to an epoch that the shortest delay allows, and that divide the run."""
    most = min(_LONGEST_EPOCH, _MOST_CELL_STEPS // max(sum(network.sizes.values()), 1))
    for name, wiring in network.wirings.items():
        if _goes_step_by_step(network, name):
            return 1
        if wiring.source.population not in network.given:
            most = min(most, shortest_delay(wiring, request.dt))
    return next((steps for steps in range(most, 1, -1) if request.steps % steps == 0), 1)


def _check_delays(network: Blueprint, dt: float) -> None:
    """Refuse a delay so long that the spikes on their way would not fit in memory."""
    for name, wiring in network.wirings.items():
        delays = wiring.delays
        longest = (
            delays._largest
            if isinstance(delays, AbstractDistribution)
            else np.max(delays, initial=0)
        )
        if longest / dt > _LONGEST_DELAY or longest / dt * wiring.target.size > _MOST_SLOTS:
            raise InputError(
                f"Projection {name!r} has a delay of {longest:g} ms, which is too long to hold for "
                f"{wiring.target.size} cells in steps of {dt:g} ms. Delays are in ms."
            )


def _mesh(network: Blueprint, devices: Devices | None, per_epoch: int) -> Mesh | None:
    if devices is None:
        is_large = sum(network.sizes.values()) * per_epoch >= _WORTH_SPREADING
        devices = jax.devices() if is_large or jax.process_count() > 1 else []
    return mesh_of(devices)


def _grouped(network: Blueprint, request: Request) -> list[list[Prepared]]:
    apart, forms = separations(network, request), {}
    return grouped(
        [
            prepare(name, population, number, apart[name], forms, request.dt)
            for number, (name, population) in enumerate(network.cells.items())
        ]
    )


def _members(
    groups: Sequence[Mapping[str, AbstractNeuron | None]], sizes: Mapping[str, int], devices: int
) -> dict[str, Member]:
    members = {}
    for group, models in enumerate(filter(None, groups)):
        layout = ShardLayout.of([sizes[name] for name in models], devices, [*models.values()])
        members |= {name: Member(group, number, layout) for number, name in enumerate(models)}
    return members


class _Assembler(NamedTuple):
    network: Blueprint
    request: Request
    prepared: dict[str, Prepared]
    members: dict[str, Member]
    cells: tuple[Cells, ...]
    schedule: Schedule | None
    per_epoch: int
    mesh: Mesh | None

    def _kind_of(self, projection: PlacedProjection) -> Hashable:
        """Projections of one kind are carried by one link."""
        network, name, start = self.network, projection.name, self.request.start
        shared = projection.source.group, projection.target.group, start and start.link_of(name)
        if name in network.graded:
            is_watched = name in self.request.watched_parts(projection.wiring.target.population)
            return *shared, name if is_watched else fingerprint(network.graded[name], name)
        synapse = network.synapse_of(name)
        terminal = synapse if has_terminals(synapse) else None
        rule = network.plasticity.get(name)
        return *shared, isinstance(synapse, VoltageJump), fingerprint((terminal, rule), name)

    def bundles(self) -> list[Bundle]:
        kinds: dict[Hashable, list[PlacedProjection]] = {}
        for name, wiring in sorted(self.network.wirings.items()):
            source, target = wiring.source.population, wiring.target.population
            is_graded = name in self.network.graded
            sites = ("",) if is_graded else tuple(map(self.prepared[target].renamed, wiring.sites))
            weights, edition = self.network.weights[name], self.network.editions.get(name, 0.0)
            ends = self.members[source], self.members[target]
            projection = PlacedProjection(name, wiring, weights, *ends, sites, edition)
            kinds.setdefault(self._kind_of(projection), []).append(projection)
        return [Bundle(projections, self.request.dt, self.mesh) for projections in kinds.values()]

    def _of_models(self, group: int, read: Callable[[AbstractNeuron], Part]) -> Part:
        """Return what `read` finds in a group's models, once or for each of its cells."""
        names = [name for name, member in self.members.items() if member.group == group]
        values = [read(self.prepared[name].parts.model) for name in names]
        varying, shared = (layout := self.members[names[0]].layout).stacked(values)
        return eqx.combine(jax.tree.map(lambda x: x[: layout.size], varying), shared)

    def latency(self, group: int) -> Parameter | None:
        """The group's latency, or one for each of its cells, unless it is known to be zero."""
        if group >= len(self.cells):
            return None
        latency = self._of_models(group, lambda model: model.latency)
        return latency if is_traced(latency) or np.any(latency) else None

    def _latest_threshold(self, group: int) -> float:
        """Return how many steps after the start of a step a spike of that step can begin."""
        if group >= len(self.cells):
            return 1.0
        cells = self.cells[group]
        latest = 0.0 if isinstance(cells.stepper, LockstepMapStepper) else 1.0
        if getattr(cells.shared.model, "fires_within_iteration", False):
            latest += (cells.longest_step or LONGEST_LATENCY) / self.request.dt
        return latest

    def _firing_steps(self, group: int) -> int:
        """Return in how many steps of an epoch one cell of the group can fire."""
        # The number is compiled in, so a CPU, which does not need it, is spared a new program.
        if on_cpu() or group >= len(self.cells) or self.cells[group].stepper.has_own_clock:
            return self.per_epoch
        refractory = self._of_models(group, lambda model: model.refractory)
        shortest = 0.0 if is_traced(refractory) else np.min(refractory) / self.request.dt
        return (
            math.floor(self.per_epoch / shortest + SLIVER) + 1 if shortest > 2 else self.per_epoch
        )

    def _source_latency(self, bundle: Bundle) -> tuple[Parameter | None, float]:
        """Return the source's latency, and the most steps that it can be."""
        latency = self.latency(bundle.projections[0].source.group)
        if latency is None:
            return None, 0.0
        built_for = max(projection.wiring.longest_latency for projection in bundle.projections)
        longest = built_for if is_traced(latency) else float(np.max(latency))
        return latency if longest else None, longest / self.request.dt

    def _inbox(self, bundle: Bundle, slots: int) -> Inbox:
        first, start = bundle.projections[0], self.request.start
        if start is not None:
            keys = (key for projection in bundle.projections for key in projection.flight_keys)
            slots = max(slots, *map(start.steps_in_flight, keys))
        is_whole = isinstance(self.network.synapse_of(first.name), VoltageJump)
        stepper = self.cells[first.target.group].stepper
        return Inbox(stepper, bundle.target, bundle.sites, slots, is_whole)

    def spike_link(self, bundle: Bundle) -> SpikeLink:
        first, dt = bundle.projections[0], self.request.dt
        (synapses, longest), (latency, latest) = bundle.synapses(), self._source_latency(bundle)
        source, synapse = first.source.group, self.network.synapse_of(first.name)
        latest += self._latest_threshold(source)
        slots, soonest, repeats = math.floor(latest + longest + SLIVER) + 1, 0, 1
        # A map feels a spike in the step after its arrival, and other cells by the end of that one.
        is_map = self.cells[first.target.group].stepper.has_own_clock
        reach = slots if is_map else max(1, math.ceil(latest + longest))
        if self.schedule and first.wiring.source.population in self.network.given:
            slots, repeats = slots + self.per_epoch, self.schedule.repeats
        else:
            soonest = max(
                1, min(shortest_delay(projection.wiring, dt) for projection in bundle.projections)
            )
        return SpikeLink(
            synapses=synapses,
            inbox=self._inbox(bundle, slots),
            terminal=jax.tree.map(as_array, synapse) if has_terminals(synapse) else None,
            latency=latency,
            soonest=np.asarray(soonest, np.int32),
            source=source,
            target=first.target.group,
            sources=bundle.source.size,
            reach=reach,
            repeats=repeats * self._firing_steps(source),
        )

    def learning_link(self, bundle: Bundle) -> LearningLink:
        first, dt, start = bundle.projections[0], self.request.dt, self.request.start
        axons, (source_latency, latest) = bundle.cached(axons_of), self._source_latency(bundle)
        if (target_latency := self.latency(first.target.group)) is not None:
            longest = LONGEST_LATENCY if is_traced(target_latency) else np.max(target_latency)
            latest = max(latest, longest / dt)
        groups = first.source.group, first.target.group
        ahead = math.ceil(latest + max(1.0, *map(self._latest_threshold, groups))) + 1
        if start is not None:
            ahead = max(ahead, *(start.steps_dated_ahead(s.name) for s in bundle.projections))
        rule = as_arrays(at_step(self.network.plasticity[first.name], dt))
        return LearningLink(
            axons=axons,
            # Its delays are spent on the axons, so a spike waits here for two steps at most.
            inbox=self._inbox(bundle, 3),
            rule=rule,
            signal=tuple(term.prepared(self.request.until) for term in rule._signal_terms),
            source_latency=source_latency,
            target_latency=target_latency,
            source=first.source.group,
            target=first.target.group,
            sources=bundle.source.size,
            count=sum(projection.wiring.count for projection in bundle.projections),
            slots=int(axons.delays.max()) + 1 + ahead,
            is_foreseen=first.wiring.source.population in self.network.given,
            delay_range=(int(axons.delays.min()), int(axons.delays.max())),
            dt=dt,
        )

    def graded_link(self, bundle: Bundle) -> GradedLink:
        first, (synapses, longest) = bundle.projections[0], bundle.synapses()
        calibration = self._of_models(first.source.group, lambda model: model.calibration)
        return GradedLink(
            synapses=synapses,
            synapse=jax.tree.map(as_array, self.network.graded[first.name]),
            mean_spike=None if calibration is None else calibration.mean_spike,
            latency=self._of_models(first.source.group, lambda model: model.latency),
            source=first.source.group,
            target=first.target.group,
            shard=bundle.target.shard,
            slots=math.ceil(longest) + 1,
        )

    def loggers(self) -> tuple[Logger, ...]:
        rooms: dict[tuple[int, ShardLayout], list[int]] = {}
        for name, member in self.members.items():
            room = self.request.rooms.get(name, 0)
            rooms.setdefault((member.group, member.layout), []).append(room)
        return tuple(
            Logger(self.latency(group), group, layout, tuple(own))
            for (group, layout), own in rooms.items()
            if any(own)
        )

    def probes(
        self, graded: Sequence[Bundle]
    ) -> tuple[tuple[Sampler, ...], dict[Watch, tuple[int, slice]]]:
        chosen: dict[tuple[int, str, int | None], list[np.ndarray]] = {}
        links = {
            (projection.wiring.target.population, projection.name): number
            for number, bundle in enumerate(graded)
            for projection in bundle.projections
        }
        rows = {}
        for watch, cells in self.request.watched.items():
            member, (part, _, rest) = self.members[watch.population], watch.quantity.partition(".")
            link = links.get((watch.population, part))
            quantity = (
                self.prepared[watch.population].renamed(watch.quantity) if link is None else rest
            )
            before = chosen.setdefault(key := (member.group, quantity, link), [])
            first = sum(map(len, before))
            rows[watch] = list(chosen).index(key), slice(first, first + len(cells))
            before.append(cells + member.offset)
        return tuple(Sampler(np.concatenate(cells), *key) for key, cells in chosen.items()), rows


def assemble(network: Blueprint, request: Request) -> Assembly:
    _check_delays(network, request.dt)
    dt, per_epoch = request.dt, _epoch_steps(network, request)
    mesh, groups = _mesh(network, request.devices, per_epoch), _grouped(network, request)
    models = [
        *({own.name: own.parts.model for own in group} for group in groups),
        dict.fromkeys(network.poisson),
        dict.fromkeys(network.given),
    ]
    members = _members(models, network.sizes, 1 if mesh is None else mesh.size)
    cells = tuple(joined(group, members[group[0].name].layout, request) for group in groups)
    trains = schedule = None
    if network.poisson:
        sources = sorted([*network.poisson, *network.given])
        numbers = {name: len(network.cells) + k for k, name in enumerate(sources)}
        layout = members[next(iter(network.poisson))].layout
        trains = PoissonTrains.of(network.poisson, numbers, layout, request)
    if network.given:
        wirings, layout = network.wirings.items(), members[next(iter(network.given))].layout
        plastic = {own.source.population for n, own in wirings if _goes_step_by_step(network, n)}
        schedule = Schedule.of(network.given, plastic, layout, per_epoch, dt)
    prepared = {own.name: own for group in groups for own in group}
    assembler = _Assembler(network, request, prepared, members, cells, schedule, per_epoch, mesh)
    links, learning, graded = [], [], []
    for bundle in assembler.bundles():
        name = bundle.projections[0].name
        kind = (
            graded if name in network.graded else learning if name in network.plasticity else links
        )
        kind.append(bundle)
    probes, rows = assembler.probes(graded)
    engine = Engine(
        cells=cells,
        trains=trains,
        schedule=schedule,
        links=tuple(map(assembler.spike_link, links)),
        learning=tuple(map(assembler.learning_link, learning)),
        graded=tuple(map(assembler.graded_link, graded)),
        loggers=assembler.loggers(),
        probes=probes,
        dt=dt,
        per_epoch=per_epoch,
        per_sample=request.per_sample,
        mesh=mesh,
        has_surrogate=request.surrogate is not None,
    )
    return Assembly(engine, groups, members, links, learning, graded, rows)

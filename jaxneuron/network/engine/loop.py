"""The compiled loop of a network, on one device or many."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...core.checks import ROUNDING
from ...core.clock import Clock
from ...core.currents import State
from ...core.loops import in_stretches, unrolling
from ...core.types import Count, Flag
from ...solve.batching import gathered, simulation_jit, tuned_jit
from ...stepping.cell import Cell
from ...stimuli.base import Drive
from .cells import Cells, Keys
from .dense import MatrixLink, Queue, TableLink, dense_link, released
from .graded import GradedLink, Transmitted
from .layout import SPLIT, WHOLE, specs_of, spread
from .learning import LearningLink, Memory, SpikeTimes
from .links import SpikeLink
from .recording import Log, Logger, Sampler
from .rings import Ring
from .sources import PoissonTrains, Schedule
from .spike_buffers import Emission, Epoch, Output, SpikeBuffer, exchanged
from .step import Given, added, step_of

# In training, a reverse pass keeps the state of every epoch up to this many, and then fewer.
_EPOCHS_KEPT = 256
# In ms: in a run this long, a cell usually fires at least once.
_EVERY_SYNAPSE_USED = 200.0


class Engine(eqx.Module):
    """Groups are numbered in this order: cells, Poisson trains, the schedule."""

    cells: tuple[Cells, ...]
    trains: PoissonTrains | None
    schedule: Schedule | None
    links: tuple[SpikeLink, ...]
    learning: tuple[LearningLink, ...]
    graded: tuple[GradedLink, ...]
    loggers: tuple[Logger, ...]
    probes: tuple[Sampler, ...]
    dt: float = eqx.field(static=True)
    per_epoch: int = eqx.field(static=True)
    per_sample: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    has_surrogate: bool = eqx.field(static=True)

    @property
    def spiking(self) -> tuple[SpikeLink | LearningLink, ...]:
        return *self.links, *self.learning

    @property
    def stepped(self) -> tuple[Cells | PoissonTrains, ...]:
        return self.cells if self.trains is None else (*self.cells, self.trains)


class Local(NamedTuple):
    """State of which each device holds its own part."""

    cells: list[Cell]
    since_spike: list[Float[Array, " shard"] | None]
    rings: list[Ring]
    """One for each of `Engine.spiking`."""


class Common(NamedTuple):
    """State that every device holds alike."""

    step: Count
    terminals: list[State]
    transmitted: list[Transmitted]
    dates: list[SpikeTimes]
    logs: list[Log]


class Stretch(NamedTuple):
    local: Local
    common: Common
    memories: list[Memory]
    samples: list[Float[Array, "samples chosen"]]
    is_finite: Flag
    outran_step: Flag
    counts: dict[int, Float[Array, " cells"]]
    """Under a surrogate, by group: each cell's number of spikes, with its gradient."""


class _Fixed(NamedTuple):
    """Worked out once, before the loop."""

    first_step: Count
    keys: list[Keys]
    is_real: list[Bool[Array, " shard"]]
    row_sources: list[Int[Array, " rows"]]
    dense: list[MatrixLink | TableLink]
    """Under a surrogate, these deliver in place of `Engine.links`."""
    foreseen: list[int]
    """The matrices whose source is the schedule."""

    @property
    def matrices(self) -> dict[int, MatrixLink]:
        return {k: dense for k, dense in enumerate(self.dense) if isinstance(dense, MatrixLink)}


class _Now(NamedTuple):
    """All that the loop carries. The lists are changed in place within one epoch."""

    local: Local
    common: Common
    memories: list[Float[Array, "places numbers"]]
    buffers: dict[int, SpikeBuffer]
    samples: list[Float[Array, "samples+1 chosen"]]
    """The last row takes the steps that are not sampled."""
    counts: dict[int, Float[Array, " shard"]]
    queues: dict[int, Queue]
    """For each `MatrixLink`, in place of its ring."""


def _voltage(engine: Engine, number: int, cells: Sequence[Cell], clock: Clock) -> Array:
    group = engine.cells[number]
    return group.layout.everywhere(group.voltage(cells[number], clock))


@tuned_jit
def at_rest(engine: Engine, with_logs: bool) -> tuple[Local, Common]:
    """Only a run in several parts needs its logs now. Any other saves copying them."""

    def on_device(engine: Engine) -> tuple[Local, Common]:
        clock = Clock(jnp.zeros((), jnp.int32), engine.dt)
        cells = [group.begin() for group in engine.cells]
        carried = [group.carried(own) for group, own in zip(engine.cells, cells, strict=True)]
        since_spike = [
            jnp.full(group.layout.shard, jnp.inf, float) if group.places_resets else None
            for group in engine.cells
        ]
        return Local(cells, since_spike, [link.inbox.empty() for link in engine.spiking]), Common(
            step=clock.step,
            terminals=[link.terminals_at_rest() for link in engine.links],
            transmitted=[
                k.begin(_voltage(engine, k.source, carried, clock)) for k in engine.graded
            ],
            dates=[link.no_dates() for link in engine.learning],
            logs=[logger.empty() for logger in engine.loggers if with_logs],
        )

    return spread(on_device, engine.mesh, (specs_of(engine),), (SPLIT, WHOLE))(engine)


@tuned_jit
def on_every_process(local: Local, mesh: Mesh | None) -> Local:
    return gathered(local, mesh)


def _send(engine: Engine, now: _Now, buffers: dict[int, SpikeBuffer], epoch: Epoch) -> None:
    """Put these groups' spikes on their way, and into the logs."""
    (cells, _, rings), (_, terminals, _, dates, logs) = now.local, now.common
    for k, link in enumerate(engine.links):
        if link.source in buffers and not engine.has_surrogate:
            buffer, clocks = buffers[link.source], cells[link.target].clock
            rings[k], terminals[k] = link.send(rings[k], terminals[k], buffer, epoch, clocks)
    for k, link in enumerate(engine.learning):
        sources, targets = dates[k]
        if link.source in buffers:
            sources = link.dated(sources, buffers[link.source], link.source_latency, epoch)
        if link.target in buffers:
            targets = link.dated(targets, buffers[link.target], link.target_latency, epoch)
        dates[k] = SpikeTimes(sources, targets)
    for k, logger in enumerate(engine.loggers):
        if logger.group in buffers:
            logs[k] = logger.add(logs[k], buffers[logger.group], epoch)


def _send_densely(fixed: _Fixed, now: _Now, group: int, emitted: Emission, epoch: Epoch) -> None:
    rings, terminals = now.local.rings, now.common.terminals
    for k, dense in enumerate(fixed.dense):
        if dense.link.source == group and k not in fixed.foreseen:
            terminals[k], sent = released(dense.link, terminals[k], emitted, epoch)
            if isinstance(dense, MatrixLink):
                now.queues[k] = dense.send(now.queues[k], sent, epoch)
            else:
                clocks = now.local.cells[dense.link.target].clock
                rings[k] = dense.send(rings[k], sent, epoch, clocks)


def _transmit_learned(engine: Engine, now: _Now, is_after_step: bool) -> None:
    rings, step = now.local.rings, now.common.step
    for k, link in enumerate(engine.learning):
        place, clocks = len(engine.links) + k, now.local.cells[link.target].clock
        memory, dates = now.memories[k], now.common.dates[k]
        rings[place] = link.transmit(rings[place], memory, dates, step, clocks, is_after_step)


def _graded_input(engine: Engine, fixed: _Fixed, common: Common, step: Count) -> dict[int, Drive]:
    return {
        k: link.received(common.transmitted[k], fixed.row_sources[k], step)
        for k, link in enumerate(engine.graded)
    }


class _Spiking(NamedTuple):
    when: Output
    gradient_count: Output | None = None
    has_moved: Flag | bool = True
    """False for maps that share a clock and have not iterated in the epoch."""


def _run_group(
    engine: Engine,
    number: int,
    fixed: _Fixed,
    now: _Now,
    graded: dict[int, Drive],
    arriving: dict[int, Array],
    epoch: Epoch,
) -> _Spiking:
    """Take one group through the epoch."""
    group, local, coupling = engine.cells[number], now.local, None
    for k, drive in graded.items():
        if engine.graded[k].target == number:
            coupling = drive if coupling is None else coupling.plus(drive)

    incoming = [k for k, link in enumerate(engine.spiking) if link.target == number]
    queued: dict[str, Array] = {}
    for k in sorted(arriving.keys() & incoming):
        queued = added(queued, engine.links[k].inbox.by_site(arriving[k]))

    def step(carry: PyTree, row: tuple[Count, dict[str, Array]]) -> tuple[PyTree, PyTree]:
        (cells, since, rings, samples), (count, arrivals) = carry, row
        clock, inboxes = Clock(count, engine.dt), {k: engine.spiking[k].inbox for k in rings}
        given = Given(fixed.keys[number], fixed.is_real[number], arrivals, coupling)
        after, rings = step_of(group, cells, since, inboxes, rings, given, clock)
        sample, past = jnp.divmod(count + 1 - fixed.first_step, engine.per_sample)
        for k, taken in samples.items():
            values = engine.probes[k].take(group, after.cells, graded, clock.later())
            samples[k] = taken.at[jnp.where(past == 0, sample, len(taken) - 1)].set(values)
        outputs = after.when, after.gradient_count
        return (after.cells, after.since_spike, rings, samples), outputs

    began = local.cells[number].clock
    rings = {k: local.rings[k] for k in incoming if k not in arriving}
    samples = {k: now.samples[k] for k, probe in enumerate(engine.probes) if probe.group == number}
    (local.cells[number], local.since_spike[number], rings, samples), (when, slopes) = jax.lax.scan(
        step,
        (local.cells[number], local.since_spike[number], rings, samples),
        (epoch.numbers, queued),
        unroll=unrolling(engine.per_epoch),
    )
    for k, ring in rings.items():
        local.rings[k] = ring
    for k, taken in samples.items():
        now.samples[k] = taken
    if slopes is not None:
        now.counts[number] += ((when >= 0) + slopes).sum(axis=0)
    ended = local.cells[number].clock
    return _Spiking(when, slopes, ended.step > began.step if group.shares_clock else True)  # pyright: ignore[reportOptionalMemberAccess]


def _epoch(engine: Engine, fixed: _Fixed, now: _Now, foreseen: dict[int, Array]) -> _Now:
    common, dt = now.common, engine.dt
    epoch, clock = Epoch(common.step, engine.per_epoch, dt), Clock(common.step, dt)
    if engine.schedule is not None:
        # Given spikes are sent before the steps are taken, so they can arrive with no delay.
        _send(engine, now, {len(engine.stepped): engine.schedule.buffer(epoch)}, epoch)
        if engine.has_surrogate:
            _send_densely(fixed, now, len(engine.stepped), engine.schedule.emission(epoch), epoch)
    _transmit_learned(engine, now, is_after_step=False)
    for k, link in enumerate(engine.graded):
        voltage = _voltage(engine, link.source, now.local.cells, clock)
        common.transmitted[k] = link.send(common.transmitted[k], voltage, clock)
    graded = _graded_input(engine, fixed, common, common.step)
    arriving = foreseen | {k: queue.arriving for k, queue in now.queues.items()}
    outputs = [
        _run_group(engine, k, fixed, now, graded, arriving, epoch) for k in range(len(engine.cells))
    ]
    if (trains := engine.trains) is not None:
        outputs.append(_Spiking(jax.vmap(lambda k: trains.output(Clock(k, dt)))(epoch.numbers)))
    for k, link in enumerate(engine.graded):
        if link.mean_spike is not None:
            when = engine.cells[link.source].layout.everywhere(outputs[link.source].when[0])
            common.transmitted[k] = link.with_spikes(common.transmitted[k], when, dt)
    for k, old in now.buffers.items():
        when = jax.lax.stop_gradient(outputs[k].when) if engine.has_surrogate else outputs[k].when
        now.buffers[k] = exchanged(old, when, engine.stepped[k].layout, dt, outputs[k].has_moved)
    for k, group in enumerate(engine.stepped if engine.has_surrogate else ()):
        emitted = Emission.of(outputs[k].when, outputs[k].gradient_count, group.layout)
        _send_densely(fixed, now, k, emitted, epoch)
    _send(engine, now, now.buffers, epoch)
    _transmit_learned(engine, now, is_after_step=True)
    for k, link in enumerate(engine.learning):
        ring = now.local.rings[len(engine.links) + k]
        now.memories[k] = link.learn(now.memories[k], common.dates[k], common.step, ring)
        if link.rule._is_continuous:
            group = engine.cells[link.target]
            rows = jnp.arange(group.layout.shard)
            targets = group.read(now.local.cells[link.target], rows, clock.later())
            now.memories[k] = link.drift(now.memories[k], targets, clock)
    return now._replace(common=common._replace(step=common.step + epoch.steps))


def _epochs(engine: Engine, fixed: _Fixed, now: _Now, count: int) -> _Now:
    """Run so many epochs, once what given spikes bring through matrices is known for them all."""
    span, ahead = Epoch(now.common.step, count * engine.per_epoch, engine.dt), {}
    queues, terminals = dict(now.queues), list(now.common.terminals)
    for k in fixed.foreseen:
        assert engine.schedule is not None
        ahead[k], terminals[k] = fixed.matrices[k].foreseen(
            queues.pop(k), terminals[k], engine.schedule, span
        )

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def epoch(now: _Now, arriving: dict[int, Array]) -> tuple[_Now, None]:
        return _epoch(engine, fixed, now, arriving), None

    now = now._replace(queues=queues, common=now.common._replace(terminals=terminals))
    rows = {k: own.arriving.reshape(count, engine.per_epoch, -1) for k, own in ahead.items()}
    now, _ = jax.lax.scan(epoch, now, rows, count)
    left = {k: own._replace(arriving=own.arriving[:0]) for k, own in ahead.items()}
    return now._replace(queues=now.queues | left)


def _first(
    engine: Engine, fixed: _Fixed, local: Local, common: Common, memories: list[Memory], steps: int
) -> _Now:
    """Return what the loop starts from, with its first sample."""
    cells = [group.carried(own) for group, own in zip(engine.cells, local.cells, strict=True)]
    graded, samples = _graded_input(engine, fixed, common, common.step - 1), []
    for probe in engine.probes:
        clock = Clock(common.step, engine.dt)
        values = probe.take(engine.cells[probe.group], cells[probe.group], graded, clock)
        samples.append(jnp.zeros((steps // engine.per_sample + 2, len(values))).at[0].set(values))
    heard = {link.source for link in engine.spiking} | {link.target for link in engine.learning}
    heard |= {logger.group for logger in engine.loggers}
    buffers = {
        k: SpikeBuffer.empty(engine.per_epoch * group.layout.size)
        for k, group in enumerate(engine.stepped)
        if k in heard
    }
    laid_out = [link.laid_out(own) for link, own in zip(engine.learning, memories, strict=True)]
    counts = {
        k: jnp.zeros(group.layout.shard) for k, group in enumerate(engine.cells) if group.surrogate
    }
    queues = {
        k: matrix.empty(0 if k in fixed.foreseen else engine.per_epoch)
        for k, matrix in fixed.matrices.items()
    }
    logs = common.logs or [logger.empty() for logger in engine.loggers]
    common = common._replace(dates=jax.tree.map(jnp.transpose, common.dates), logs=logs)
    return _Now(local._replace(cells=cells), common, laid_out, buffers, samples, counts, queues)


def _last(engine: Engine, fixed: _Fixed, now: _Now) -> Stretch:
    for k, matrix in fixed.matrices.items():
        now.local.rings[k] = matrix.ring(now.queues[k])
    clock, diverged, outran = Clock(now.common.step, engine.dt), False, False
    for group, cells, since in zip(
        engine.cells, now.local.cells, now.local.since_spike, strict=True
    ):
        too_fast = jnp.zeros((), bool) if since is None else since < 0
        if cells.clock is not None:
            # A period that was traced could not be checked before.
            too_fast |= cells.clock.dt < engine.dt * (1 - ROUNDING)
        outran |= group.layout.summed(jnp.sum(too_fast)) > 0
        diverged |= group.layout.summed(jnp.sum(~jnp.isfinite(group.voltage(cells, clock)))) > 0
    memories = [link.in_order(own) for link, own in zip(engine.learning, now.memories, strict=True)]
    for memory in memories:
        diverged |= ~jnp.isfinite(memory.weight).all()
    samples = [
        engine.cells[probe.group].layout.summed(taken[:-1])
        for probe, taken in zip(engine.probes, now.samples, strict=True)
    ]
    counts = {k: engine.cells[k].layout.everywhere(own) for k, own in now.counts.items()}
    is_finite, outran = ~jnp.asarray(diverged), jnp.asarray(outran)
    cells = [group.by_cell(own) for group, own in zip(engine.cells, now.local.cells, strict=True)]
    common = now.common._replace(dates=jax.tree.map(jnp.transpose, now.common.dates))
    return Stretch(
        now.local._replace(cells=cells), common, memories, samples, is_finite, outran, counts
    )


@simulation_jit
def advance(
    engine: Engine, local: Local, common: Common, memories: list[Memory], steps: int
) -> Stretch:
    """Return the state after this many steps, which make whole epochs and whole samples."""

    def on_device(engine: Engine, local: Local, common: Common, memories: list[Memory]) -> Stretch:
        if steps * engine.dt >= _EVERY_SYNAPSE_USED:
            links = [
                replace(own, synapses=own.synapses.with_weights_in_rows()) for own in engine.links
            ]
            engine = replace(engine, links=tuple(links))
        dense = [
            dense_link(
                link, local.rings[k], common.step, local.cells[link.target].clock is not None
            )
            for k, link in enumerate(engine.links)
            if engine.has_surrogate
        ]
        matrices = [(k, own.link) for k, own in enumerate(dense) if isinstance(own, MatrixLink)]
        fixed = _Fixed(
            common.step,
            [group.keys() for group in engine.cells],
            [group.layout.is_real() for group in engine.cells],
            [link.synapses.table.own.row_keys() for link in engine.graded],
            dense,
            [k for k, link in matrices if link.source == len(engine.stepped)],
        )
        epochs = steps // engine.per_epoch
        now, _ = in_stretches(
            lambda now, _, count: (_epochs(engine, fixed, now, count), None),
            _first(engine, fixed, local, common, memories, steps),
            epochs,
            most_kept=_EPOCHS_KEPT if engine.has_surrogate else epochs,
        )
        return _last(engine, fixed, now)

    inputs = specs_of(engine), SPLIT, WHOLE, WHOLE
    outputs = Stretch(SPLIT, *[WHOLE] * 6)  # pyright: ignore[reportArgumentType]
    return spread(on_device, engine.mesh, inputs, outputs)(engine, local, common, memories)

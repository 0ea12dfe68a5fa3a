"""The compiled loop of a network, on one device or many."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from ...core.checks import ROUNDING
from ...core.clock import Clock
from ...core.currents import State
from ...core.loops import long_scan, unrolling
from ...core.types import Count, Flag
from ...solve.batching import gathered, simulation_jit, tuned_jit
from ...stepping.cell import Cell
from ...stimuli.base import Drive
from .cells import Cells, Keys
from .graded import GradedLink, Transmitted
from .layout import SPLIT, WHOLE, specs_of, spread
from .learning import LearningLink, Memory, SpikeTimes
from .links import MatrixLink, Queue, SpikeLink, TableLink, dense_link, released
from .recording import Log, Logger, Sampler
from .rings import Ring
from .sources import PoissonTrains, Schedule
from .spike_buffers import Emission, Epoch, Output, SpikeBuffer, exchanged

# In training, a reverse pass keeps the state of every epoch up to this many, and then fewer.
_EPOCHS_KEPT = 256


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
    gradient_count: dict[int, Float[Array, " cells"]]
    """Under a surrogate, by group: zeros, with the gradient of each cell's number of spikes."""


class _Fixed(NamedTuple):
    """Worked out once, before the loop."""

    first_step: Count
    keys: list[Keys]
    row_sources: list[Int[Array, " rows"]]
    dense: list[MatrixLink | TableLink]
    """Under a surrogate, these deliver in place of `Engine.links`."""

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
    gradient_count: dict[int, Float[Array, " shard"]]
    queues: dict[int, Queue]
    """For each `MatrixLink`, in place of its ring."""


def _voltage(engine: Engine, number: int, cells: Sequence[Cell], clock: Clock) -> Array:
    group = engine.cells[number]
    return group.layout.everywhere(group.voltage(cells[number], clock))


@tuned_jit
def at_rest(engine: Engine) -> tuple[Local, Common]:
    def on_device(engine: Engine) -> tuple[Local, Common]:
        clock = Clock(jnp.zeros((), jnp.int32), engine.dt)
        cells = [group.begin() for group in engine.cells]
        since_spike = [
            jnp.full(group.layout.shard, jnp.inf, float) if group.places_resets else None
            for group in engine.cells
        ]
        return Local(cells, since_spike, [link.inbox.empty() for link in engine.spiking]), Common(
            step=clock.step,
            terminals=[link.terminals_at_rest() for link in engine.links],
            transmitted=[k.begin(_voltage(engine, k.source, cells, clock)) for k in engine.graded],
            dates=[link.no_dates() for link in engine.learning],
            logs=[logger.empty() for logger in engine.loggers],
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
        if dense.link.source == group:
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


class _Stepping(NamedTuple):
    cells: Cell
    since_spike: Array | None
    rings: dict[int, Ring]
    samples: dict[int, Array]


class _Spiking(NamedTuple):
    when: Output
    gradient_count: Output | None = None


def _added(arrivals: dict[str, Array], more: dict[str, Array]) -> dict[str, Array]:
    return arrivals | {site: arrivals.get(site, 0.0) + weight for site, weight in more.items()}


def _run_group(
    engine: Engine, number: int, fixed: _Fixed, now: _Now, graded: dict[int, Drive], epoch: Epoch
) -> _Spiking:
    """Take one group through the epoch."""
    group, local, coupling = engine.cells[number], now.local, None
    for k, drive in graded.items():
        if engine.graded[k].target == number:
            coupling = drive if coupling is None else coupling.plus(drive)

    incoming = [k for k, link in enumerate(engine.spiking) if link.target == number]
    queued: dict[str, Array] = {}
    for k, matrix in fixed.matrices.items():
        if k in incoming:
            now.queues[k], arrived = matrix.collect(now.queues[k], engine.per_epoch)
            queued = _added(queued, arrived)

    def step(
        before: _Stepping, given: tuple[Count, dict[str, Array]]
    ) -> tuple[_Stepping, _Spiking]:
        count, arrivals = given
        clock, rings, samples = Clock(count, engine.dt), {}, {}
        for k, ring in before.rings.items():
            rings[k], arrived = engine.spiking[k].inbox.collect(ring, count)
            arrivals = _added(arrivals, arrived)
        cells, when = group.advance(before.cells, fixed.keys[number], arrivals, coupling, clock)
        for k, ring in rings.items():
            # Rings that were given the same result would share their zeros, and copy them.
            rings[k] = engine.spiking[k].inbox.cleared(ring, count, when[k % len(when)])
        since = None if before.since_spike is None else group.since_spike(before.since_spike, when)
        sample, past = jnp.divmod(count + 1 - fixed.first_step, engine.per_sample)
        for k, taken in before.samples.items():
            values = engine.probes[k].take(group, cells, graded, clock.later())
            samples[k] = taken.at[jnp.where(past == 0, sample, len(taken) - 1)].set(values)
        gradient_count = group.surrogate_counts(before.cells, arrivals, engine.dt)
        return _Stepping(cells, since, rings, samples), _Spiking(when, gradient_count)

    before = _Stepping(
        local.cells[number],
        local.since_spike[number],
        {k: local.rings[k] for k in incoming if k not in now.queues},
        {k: now.samples[k] for k, probe in enumerate(engine.probes) if probe.group == number},
    )
    after, spiking = jax.lax.scan(
        step, before, (epoch.numbers, queued), unroll=unrolling(engine.per_epoch)
    )
    local.cells[number], local.since_spike[number] = after.cells, after.since_spike
    for k, ring in after.rings.items():
        local.rings[k] = ring
    for k, taken in after.samples.items():
        now.samples[k] = taken
    if spiking.gradient_count is not None:
        now.gradient_count[number] += spiking.gradient_count.sum(axis=0)
    return spiking


def _epoch(engine: Engine, fixed: _Fixed, now: _Now) -> _Now:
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
    outputs = [_run_group(engine, k, fixed, now, graded, epoch) for k in range(len(engine.cells))]
    if (trains := engine.trains) is not None:
        outputs.append(_Spiking(jax.vmap(lambda k: trains.output(Clock(k, dt)))(epoch.numbers)))
    for k, link in enumerate(engine.graded):
        if link.mean_spike is not None:
            when = engine.cells[link.source].layout.everywhere(outputs[link.source].when[0])
            common.transmitted[k] = link.with_spikes(common.transmitted[k], when, dt)
    for k, old in now.buffers.items():
        when = jax.lax.stop_gradient(outputs[k].when) if engine.has_surrogate else outputs[k].when
        now.buffers[k] = exchanged(old, when, engine.stepped[k].layout, dt)
    for k, group in enumerate(engine.stepped if engine.has_surrogate else ()):
        _send_densely(fixed, now, k, Emission.of(*outputs[k], group.layout), epoch)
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


def _first(
    engine: Engine, fixed: _Fixed, local: Local, common: Common, memories: list[Memory], steps: int
) -> _Now:
    """Return what the loop starts from, with its first sample."""
    cells = [group.resume(own) for group, own in zip(engine.cells, local.cells, strict=True)]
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
    gradient_count = {
        k: jnp.zeros(group.layout.shard) for k, group in enumerate(engine.cells) if group.surrogate
    }
    queues = {k: matrix.empty() for k, matrix in fixed.matrices.items()}
    return _Now(
        local._replace(cells=cells), common, laid_out, buffers, samples, gradient_count, queues
    )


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
    gradient_count = {
        k: engine.cells[k].layout.everywhere(own) for k, own in now.gradient_count.items()
    }
    is_finite, outran = ~jnp.asarray(diverged), jnp.asarray(outran)
    return Stretch(now.local, now.common, memories, samples, is_finite, outran, gradient_count)


@simulation_jit
def advance(
    engine: Engine, local: Local, common: Common, memories: list[Memory], steps: int
) -> Stretch:
    """Return the state after this many steps, which make whole epochs and whole samples."""

    def on_device(engine: Engine, local: Local, common: Common, memories: list[Memory]) -> Stretch:
        fixed = _Fixed(
            common.step,
            [group.keys() for group in engine.cells],
            [link.synapses.table.own.row_keys() for link in engine.graded],
            [
                dense_link(
                    link, local.rings[k], common.step, local.cells[link.target].clock is not None
                )
                for k, link in enumerate(engine.links)
                if engine.has_surrogate
            ],
        )

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def epoch(now: _Now, _: Count | None) -> tuple[_Now, None]:
            return _epoch(engine, fixed, now), None

        now = _first(engine, fixed, local, common, memories, steps)
        if engine.has_surrogate:
            now, _ = long_scan(epoch, now, steps // engine.per_epoch, 1, most_kept=_EPOCHS_KEPT)
        else:
            now, _ = jax.lax.scan(epoch, now, length=steps // engine.per_epoch)
        return _last(engine, fixed, now)

    inputs = specs_of(engine), SPLIT, WHOLE, WHOLE
    outputs = Stretch(SPLIT, *[WHOLE] * 6)  # pyright: ignore[reportArgumentType]
    return spread(on_device, engine.mesh, inputs, outputs)(engine, local, common, memories)

"""The compiled loop of a network, on one device or many."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from ...core.checks import ROUNDING
from ...core.currents import State
from ...core.types import Count, Flag
from ...solve.batching import gathered, tuned_jit
from ...stepping.cell import Cell, Clock
from ...stimuli.base import Drive
from .cells import Cells, Keys
from .graded import GradedLink, Transmitted
from .layout import SPLIT, WHOLE, specs_of, spread
from .learning import Dates, LearningLink, Memory
from .links import SpikeLink
from .recording import Log, Logger, Probe
from .rings import Ring
from .sources import PoissonTrains, Schedule
from .volleys import Epoch, Output, Volley, exchanged


class Engine(eqx.Module):
    """Groups are numbered in this order: cells, Poisson trains, the schedule."""

    cells: tuple[Cells, ...]
    trains: PoissonTrains | None
    schedule: Schedule | None
    links: tuple[SpikeLink, ...]
    learning: tuple[LearningLink, ...]
    graded: tuple[GradedLink, ...]
    loggers: tuple[Logger, ...]
    probes: tuple[Probe, ...]
    dt: float = eqx.field(static=True)
    per_epoch: int = eqx.field(static=True)
    per_sample: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    @property
    def spiking(self) -> tuple[SpikeLink | LearningLink, ...]:
        return *self.links, *self.learning

    @property
    def stepped(self) -> tuple[Cells | PoissonTrains, ...]:
        return self.cells if self.trains is None else (*self.cells, self.trains)


class Local(NamedTuple):
    """State of which each device holds its own part."""

    cells: list[Cell]
    since_spike: list[Float[Array, " share"] | None]
    rings: list[Ring]
    """One for each of `Engine.spiking`."""


class Common(NamedTuple):
    """State that every device holds alike."""

    step: Count
    terminals: list[State]
    transmitted: list[Transmitted]
    dates: list[Dates]
    logs: list[Log]


class Stretch(NamedTuple):
    local: Local
    common: Common
    memories: list[Memory]
    samples: list[Float[Array, "samples chosen"]]
    is_finite: Flag
    outran_step: Flag


class _Fixed(NamedTuple):
    """Worked out once, before the loop."""

    first_step: Count
    keys: list[Keys]
    row_sources: list[Int[Array, " rows"]]


class _Now(NamedTuple):
    """All that the loop carries. The lists are changed in place within one epoch."""

    local: Local
    common: Common
    memories: list[Float[Array, "places numbers"]]
    volleys: dict[int, Volley]
    samples: list[Float[Array, "samples+1 chosen"]]
    """The last row takes the steps that are not sampled."""


def _voltage(engine: Engine, number: int, cells: Sequence[Cell], clock: Clock) -> Array:
    group = engine.cells[number]
    return group.layout.everywhere(group.voltage(cells[number], clock))


@tuned_jit
def at_rest(engine: Engine) -> tuple[Local, Common]:
    def on_device(engine: Engine) -> tuple[Local, Common]:
        clock = Clock(jnp.zeros((), jnp.int32), engine.dt)
        cells = [group.begin() for group in engine.cells]
        since_spike = [
            jnp.full(group.layout.share, jnp.inf, float) if group.places_resets else None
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


def _send(engine: Engine, now: _Now, volleys: dict[int, Volley], epoch: Epoch) -> None:
    """Put these groups' spikes on their way, and into the logs."""
    (cells, _, rings), (_, terminals, _, dates, logs) = now.local, now.common
    for k, link in enumerate(engine.links):
        if link.source in volleys:
            volley, clocks = volleys[link.source], cells[link.target].clock
            rings[k], terminals[k] = link.send(rings[k], terminals[k], volley, epoch, clocks)
    for k, link in enumerate(engine.learning):
        sources, targets = dates[k]
        if link.source in volleys:
            sources = link.dated(sources, volleys[link.source], link.source_latency, epoch)
        if link.target in volleys:
            targets = link.dated(targets, volleys[link.target], link.target_latency, epoch)
        dates[k] = Dates(sources, targets)
    for k, logger in enumerate(engine.loggers):
        if logger.group in volleys:
            logs[k] = logger.add(logs[k], volleys[logger.group], epoch)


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


def _run_group(
    engine: Engine, number: int, fixed: _Fixed, now: _Now, graded: dict[int, Drive]
) -> Output:
    """Take one group through the epoch."""
    group, local, coupling = engine.cells[number], now.local, None
    for k, drive in graded.items():
        if engine.graded[k].target == number:
            coupling = drive if coupling is None else coupling.plus(drive)

    def step(before: _Stepping, count: Count) -> tuple[_Stepping, Output]:
        clock, rings, samples = Clock(count, engine.dt), {}, {}
        arrivals: dict[str, Array] = {}
        for k, ring in before.rings.items():
            rings[k], arrived = engine.spiking[k].inbox.collect(ring, count)
            arrivals |= {site: arrivals.get(site, 0.0) + weight for site, weight in arrived.items()}
        cells, when = group.advance(before.cells, fixed.keys[number], arrivals, coupling, clock)
        for k, ring in rings.items():
            # Rings that were given the same result would share their zeros, and copy them.
            rings[k] = engine.spiking[k].inbox.cleared(ring, count, when[k % len(when)])
        since = None if before.since_spike is None else group.since_spike(before.since_spike, when)
        sample, past = jnp.divmod(count + 1 - fixed.first_step, engine.per_sample)
        for k, taken in before.samples.items():
            values = engine.probes[k].take(group, cells, graded, clock.later())
            samples[k] = taken.at[jnp.where(past == 0, sample, len(taken) - 1)].set(values)
        return _Stepping(cells, since, rings, samples), when

    before = _Stepping(
        local.cells[number],
        local.since_spike[number],
        {k: local.rings[k] for k, link in enumerate(engine.spiking) if link.target == number},
        {k: now.samples[k] for k, probe in enumerate(engine.probes) if probe.group == number},
    )
    counts = now.common.step + jnp.arange(engine.per_epoch, dtype=jnp.int32)
    after, when = jax.lax.scan(step, before, counts)
    local.cells[number], local.since_spike[number] = after.cells, after.since_spike
    for k, ring in after.rings.items():
        local.rings[k] = ring
    for k, taken in after.samples.items():
        now.samples[k] = taken
    return when


def _epoch(engine: Engine, fixed: _Fixed, now: _Now) -> _Now:
    common, dt = now.common, engine.dt
    epoch, clock = Epoch(common.step, engine.per_epoch, dt), Clock(common.step, dt)
    if engine.schedule is not None:
        # Given spikes are sent before the steps are taken, so they can arrive with no delay.
        _send(engine, now, {len(engine.stepped): engine.schedule.volley(epoch)}, epoch)
    _transmit_learned(engine, now, is_after_step=False)
    for k, link in enumerate(engine.graded):
        voltage = _voltage(engine, link.source, now.local.cells, clock)
        common.transmitted[k] = link.send(common.transmitted[k], voltage, clock)
    graded = _graded_input(engine, fixed, common, common.step)
    outputs = [_run_group(engine, k, fixed, now, graded) for k in range(len(engine.cells))]
    if (trains := engine.trains) is not None:
        counts = common.step + jnp.arange(epoch.steps, dtype=jnp.int32)
        outputs.append(jax.vmap(lambda k: trains.output(Clock(k, dt)))(counts))
    for k, link in enumerate(engine.graded):
        if link.mean_spike is not None:
            when = engine.cells[link.source].layout.everywhere(outputs[link.source][0])
            common.transmitted[k] = link.with_spikes(common.transmitted[k], when, dt)
    for k, old in now.volleys.items():
        now.volleys[k] = exchanged(old, outputs[k], engine.stepped[k].layout, dt)
    _send(engine, now, now.volleys, epoch)
    _transmit_learned(engine, now, is_after_step=True)
    for k, link in enumerate(engine.learning):
        now.memories[k] = link.learn(now.memories[k], common.dates[k], common.step)
    return now._replace(common=common._replace(step=common.step + epoch.steps))


def _first(
    engine: Engine, fixed: _Fixed, local: Local, common: Common, memories: list[Memory], steps: int
) -> _Now:
    """What the loop starts from, with its first sample."""
    cells = [group.resume(own) for group, own in zip(engine.cells, local.cells, strict=True)]
    graded, samples = _graded_input(engine, fixed, common, common.step - 1), []
    for probe in engine.probes:
        clock = Clock(common.step, engine.dt)
        values = probe.take(engine.cells[probe.group], cells[probe.group], graded, clock)
        samples.append(jnp.zeros((steps // engine.per_sample + 2, len(values))).at[0].set(values))
    heard = {link.source for link in engine.spiking} | {link.target for link in engine.learning}
    heard |= {logger.group for logger in engine.loggers}
    volleys = {
        k: Volley.empty(engine.per_epoch * group.layout.size)
        for k, group in enumerate(engine.stepped)
        if k in heard
    }
    laid_out = [link.laid_out(own) for link, own in zip(engine.learning, memories, strict=True)]
    return _Now(local._replace(cells=cells), common, laid_out, volleys, samples)


def _last(engine: Engine, now: _Now) -> Stretch:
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
    return Stretch(
        now.local, now.common, memories, samples, ~jnp.asarray(diverged), jnp.asarray(outran)
    )


@tuned_jit
def advance(
    engine: Engine, local: Local, common: Common, memories: list[Memory], steps: int
) -> Stretch:
    """The state after this many steps, which make whole epochs and whole samples."""

    def on_device(engine: Engine, local: Local, common: Common, memories: list[Memory]) -> Stretch:
        fixed = _Fixed(
            common.step,
            [group.keys() for group in engine.cells],
            [link.synapses.table.own.row_keys() for link in engine.graded],
        )

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def epoch(now: _Now, _: None) -> tuple[_Now, None]:
            return _epoch(engine, fixed, now), None

        now = _first(engine, fixed, local, common, memories, steps)
        now, _ = jax.lax.scan(epoch, now, length=steps // engine.per_epoch)
        return _last(engine, now)

    inputs = specs_of(engine), SPLIT, WHOLE, WHOLE
    outputs = Stretch(SPLIT, *[WHOLE] * 5)  # pyright: ignore[reportArgumentType]
    return spread(on_device, engine.mesh, inputs, outputs)(engine, local, common, memories)

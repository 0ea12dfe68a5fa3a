"""The compiled loop of a network, on one device or many."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree, UInt32

from ..core.checks import ROUNDING
from ..core.types import Count, Flag
from ..solve.batching import AXIS, Result, tuned_jit
from ..solve.events import batch_for, for_each_spike
from ..stepping.cell import Cell, Clock
from ..stepping.ode import CLOSEST_SPIKES
from ..stepping.recorder import picked
from ..stimuli.base import Drive
from .cells import Cells
from .links import GradedLink, InFlight, SpikeLink, Transmitted
from .parts import Poisson
from .sources import Output, Schedule, poisson_output

_SPLIT, _WHOLE = PartitionSpec(AXIS), PartitionSpec()
# A full log's count stops growing here, well short of overflowing.
_MOST_COUNTED = 2**30

Watched: TypeAlias = dict[str, dict[str, Int[np.ndarray, " cells"]]]
"""By population and by the name of a quantity, the cells to record it from."""
Readings: TypeAlias = dict[str, dict[str, Float[Array, "..."]]]


class Engine(eqx.Module):
    cells: dict[str, Cells]
    poisson: dict[str, Poisson]
    schedules: dict[str, Schedule]
    spike_links: dict[str, SpikeLink]
    graded_links: dict[str, GradedLink]
    voltages: Watched
    recorded: Watched
    seed: UInt32[np.ndarray, ""]
    capacity: tuple[tuple[str, int], ...] = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    per_sample: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def specs(self) -> PyTree[PartitionSpec]:
        """Per-cell parameters and tables are split between devices; all else is on each."""

        def split(engine: Engine) -> list[PartitionSpec]:
            links = [*engine.spike_links.values(), *engine.graded_links.values()]
            return jax.tree.leaves(
                [[c.varying for c in engine.cells.values()], [k.table for k in links]]
            )

        return eqx.tree_at(split, jax.tree.map(lambda _: _WHOLE, self), replace_fn=lambda _: _SPLIT)


class Local(NamedTuple):
    """State of which each device holds its own part."""

    cells: dict[str, Cell]
    spike_links: dict[str, InFlight]
    graded_links: dict[str, Transmitted]


class Log(NamedTuple):
    cells: Int[Array, " room"]
    times: Float[Array, " room"]
    total: Count
    """It runs on when the others are full."""


class Common(NamedTuple):
    """State that every device holds alike."""

    step: Count
    logs: dict[str, Log]
    since_spike: dict[str, Float[Array, " cells"]]
    """In steps, for each population that has resets to place."""
    outran_step: Flag


class Sample(NamedTuple):
    voltages: Readings
    recorded: Readings


class Stretch(NamedTuple):
    local: Local
    common: Common
    samples: Sample
    is_finite: Flag


def _spread(
    engine: Engine, function: Callable[..., Result], in_specs: PyTree, out_specs: PyTree
) -> Callable[..., Result]:
    if engine.mesh is None:
        return function
    specs = (engine.specs(), *in_specs)
    return jax.shard_map(
        function, mesh=engine.mesh, in_specs=specs, out_specs=out_specs, check_vma=False
    )


def _voltage(engine: Engine, name: str, cells: dict[str, Cell], clock: Clock) -> Array:
    group = engine.cells[name]
    return group.everywhere(group.voltage(cells[name], clock))


def _readings(engine: Engine, name: str, local: Local, clock: Clock) -> dict[str, Array]:
    found = engine.cells[name].read(local.cells[name], clock)
    # A graded synapse lives in its projection, not in the cell.
    for key, link in engine.graded_links.items():
        if link.target == name:
            drive = link.received(local.graded_links[key], clock._replace(step=clock.step - 1))
            found[f"{key}.conductance"] = jnp.asarray(drive.conductance)
            voltage = engine.cells[name].voltage(local.cells[name], clock)
            found[f"{key}.current"] = drive.current - drive.conductance * voltage
    return found


def _sample(engine: Engine, local: Local, clock: Clock) -> Sample:
    def watch(watched: Watched) -> Readings:
        found = {}
        for name, rows in watched.items():
            values = picked(_readings(engine, name, local, clock), rows)
            found[name] = {
                key: engine.cells[name].everywhere(values[key])[rows[key]] for key in rows
            }
        return found

    return Sample(watch(engine.voltages), watch(engine.recorded))


@tuned_jit
def begin(engine: Engine, earlier: Local | None, step: Count) -> Stretch:
    """The state before the first step, at rest or as it was `earlier`, with its sample."""

    def on_device(engine: Engine, earlier: Local | None, step: Count) -> Stretch:
        clock = Clock(step, engine.dt)
        if earlier is None:
            cells = {name: group.begin() for name, group in engine.cells.items()}
            graded = {
                name: link.begin(_voltage(engine, link.source, cells, clock))
                for name, link in engine.graded_links.items()
            }
            local = Local(
                cells, {n: link.begin() for n, link in engine.spike_links.items()}, graded
            )
        else:
            cells = {n: group.resume(earlier.cells[n]) for n, group in engine.cells.items()}
            local = earlier._replace(cells=cells)
        logs = {
            name: Log(jnp.full(room, -1, jnp.int32), jnp.full(room, jnp.inf, float), 0 * step)
            for name, room in engine.capacity
        }
        since_spike = {
            name: jnp.full(group.size, jnp.inf, float)
            for name, group in engine.cells.items()
            if group.shared.model.resets and not group.stepper.has_own_clock
        }
        # A period that was traced could not be checked before.
        periods = [c.clock.dt for c in cells.values() if c.clock is not None]
        too_fast = [jnp.any(period < engine.dt * (1 - ROUNDING)) for period in periods]
        outran = _anywhere(engine, jnp.any(jnp.array(too_fast, bool)))
        sample = jax.tree.map(lambda x: x[None], _sample(engine, local, clock))
        return Stretch(local, Common(step, logs, since_spike, outran), sample, jnp.asarray(True))

    outputs = Stretch(_SPLIT, _WHOLE, _WHOLE, _WHOLE)  # pyright: ignore[reportArgumentType]
    return _spread(engine, on_device, (_SPLIT, _WHOLE), outputs)(engine, earlier, step)


def _anywhere(engine: Engine, flag: Flag) -> Flag:
    return flag if engine.mesh is None else jax.lax.psum(flag.astype(jnp.int32), AXIS) > 0


def _logged(log: Log, when: Output, clock: Clock) -> Log:
    dt = float(clock.dt)

    def append(
        buffers: tuple[Array, Array], step: PyTree, cells: Array, ranks: Array
    ) -> tuple[Array, Array]:
        (logged_cells, logged_times), (when, start, total) = buffers, step
        place = jnp.where(cells < len(when), total + ranks, len(logged_cells))
        times = start + dt * when.at[cells].get(mode="clip")
        return logged_cells.at[place].set(cells, mode="drop"), logged_times.at[place].set(
            times, mode="drop"
        )

    fired = when >= 0
    cells, times = for_each_spike(
        append,
        fired,
        batch_for(len(when), dt),
        (log.cells, log.times),
        (when, clock.start, log.total),
    )
    return Log(
        cells, times, jnp.minimum(log.total, _MOST_COUNTED) + jnp.sum(fired, dtype=jnp.int32)
    )


def _step(engine: Engine, local: Local, common: Common) -> tuple[Local, Common]:
    clock = Clock(common.step, engine.dt)
    output = {name: schedule.output(clock) for name, schedule in engine.schedules.items()}
    in_flight, graded, cells = dict(local.spike_links), {}, dict(local.cells)

    def send(foreseen: bool) -> None:
        for name, link in engine.spike_links.items():
            if link.is_foreseen == foreseen:
                clocks = cells[link.target].clock
                in_flight[name] = link.send(in_flight[name], output[link.source], clock, clocks)

    send(foreseen=True)
    arrivals: dict[str, dict[str, Array]] = {name: {} for name in engine.cells}
    for name, link in engine.spike_links.items():
        in_flight[name], arrived = link.collect(in_flight[name], clock)
        arrivals[link.target][link.site] = arrivals[link.target].get(link.site, 0.0) + arrived
    coupling: dict[str, Drive] = {}
    for name, link in engine.graded_links.items():
        voltage = _voltage(engine, link.source, cells, clock)
        graded[name] = link.send(local.graded_links[name], voltage, clock)
        received = link.received(graded[name], clock)
        coupling[link.target] = coupling.get(link.target, Drive()).plus(received)
    for name, group in engine.cells.items():
        cells[name], output[name] = group.advance(
            cells[name], arrivals[name], coupling.get(name), clock
        )
    numbers = {name: k for k, name in enumerate(sorted([*engine.poisson, *engine.schedules]))}
    for name, source in engine.poisson.items():
        key, number = jax.random.key(engine.seed), len(engine.cells) + numbers[name]
        output[name] = poisson_output(source, key, number, clock)
    send(foreseen=False)

    logs = {name: _logged(log, output[name], clock) for name, log in common.logs.items()}
    outran, since_spike = common.outran_step, {}
    for name, since in common.since_spike.items():
        when = jax.lax.stop_gradient(output[name])
        outran |= jnp.any((when >= 0) & (since + when < CLOSEST_SPIKES))
        since_spike[name] = jnp.where(when >= 0, 1 - when, since + 1)
    return Local(cells, in_flight, graded), Common(common.step + 1, logs, since_spike, outran)


@tuned_jit
def advance(engine: Engine, local: Local, common: Common, samples: int) -> Stretch:
    """The state after this many samples."""

    def on_device(engine: Engine, local: Local, common: Common) -> Stretch:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def step(state: tuple[Local, Common], _: None) -> tuple[tuple[Local, Common], None]:
            return _step(engine, *state), None

        def interval(state: tuple[Local, Common], _: None) -> tuple[tuple[Local, Common], Sample]:
            (local, common), _ = jax.lax.scan(step, state, length=engine.per_sample)
            return (local, common), _sample(engine, local, Clock(common.step, engine.dt))

        (local, common), taken = jax.lax.scan(interval, (local, common), length=samples)
        clock = Clock(common.step, engine.dt)
        finite = [
            jnp.isfinite(_voltage(engine, name, local.cells, clock)).all() for name in engine.cells
        ]
        return Stretch(local, common, taken, jnp.all(jnp.array(finite)))

    outputs = Stretch(_SPLIT, _WHOLE, _WHOLE, _WHOLE)  # pyright: ignore[reportArgumentType]
    return _spread(engine, on_device, (_SPLIT, _WHOLE), outputs)(engine, local, common)

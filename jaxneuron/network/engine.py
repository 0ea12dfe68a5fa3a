"""The compiled loop of a network, on one device or many."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array

from ..solve.batching import AXIS, tuned_jit
from ..solve.events import batch_for, for_each_spike
from .groups import Cells, Clock, Schedule, poisson_step
from .links import GradedLink, SpikeLink
from .parts import Poisson

_SPLIT, _WHOLE = PartitionSpec(AXIS), PartitionSpec()


class Engine(eqx.Module):
    cells: dict[str, Cells]
    sources: dict[str, Poisson | Schedule]
    spike_links: dict[str, SpikeLink]
    graded_links: dict[str, GradedLink]
    watched: dict[str, Any]
    seed: Any
    capacity: tuple[tuple[str, int], ...] = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    per_sample: int = eqx.field(static=True)
    mesh: Any = eqx.field(static=True)

    def clock(self, step: Array) -> Clock:
        return Clock(step, self.dt, jax.random.key(self.seed))

    def specs(self) -> Any:
        """Per-cell parameters and tables are split between devices; all else is on each."""

        def split(engine: Engine) -> list[Any]:
            links = [*engine.spike_links.values(), *engine.graded_links.values()]
            return jax.tree.leaves(
                [[c.varying for c in engine.cells.values()], [k.table for k in links]]
            )

        return eqx.tree_at(split, jax.tree.map(lambda _: _WHOLE, self), replace_fn=lambda _: _SPLIT)


class Local(NamedTuple):
    """State of which each device holds its own part."""

    cells: dict[str, Any]
    spike_links: dict[str, Any]
    graded_links: dict[str, Any]


class Common(NamedTuple):
    """State that every device holds alike."""

    step: Array
    logs: dict[str, tuple[Array, Array, Array]]
    """Per population: cell indices, times, and the count, which runs on when they are full."""


def _spread(engine: Engine, function: Any, in_specs: Any, out_specs: Any) -> Any:
    if engine.mesh is None:
        return function
    return jax.shard_map(
        function,
        mesh=engine.mesh,
        in_specs=(engine.specs(), *in_specs),
        out_specs=out_specs,
        check_vma=False,
    )


def _observe(engine: Engine, local: Local) -> dict[str, Array]:
    return {n: engine.cells[n].voltage(local.cells[n])[rows] for n, rows in engine.watched.items()}


@tuned_jit
def begin(engine: Engine) -> Any:
    """The first local and common state, and the first sample."""

    def on_device(engine: Engine) -> Any:
        step = jnp.zeros((), jnp.int32)
        cells = {name: group.begin(engine.clock(step)) for name, group in engine.cells.items()}
        local = Local(
            cells,
            {name: link.begin() for name, link in engine.spike_links.items()},
            {
                n: k.begin(engine.cells[k.source].voltage(cells[k.source]))
                for n, k in engine.graded_links.items()
            },
        )
        logs = {
            name: (jnp.full(room, -1, jnp.int32), jnp.full(room, jnp.inf, float), step)
            for name, room in engine.capacity
        }
        return local, Common(step, logs), _observe(engine, local)

    return _spread(engine, on_device, (), (_SPLIT, _WHOLE, _WHOLE))(engine)


def _logged(log: Any, when: Array, clock: Clock) -> Any:
    def append(buffers: Any, operands: Any, cells: Array, ranks: Array) -> Any:
        when, start, count = operands
        place = jnp.where(cells < len(when), count + ranks, len(buffers[0]))
        times = start + clock.dt * when.at[cells].get(mode="clip")
        return tuple(
            b.at[place].set(x, mode="drop") for b, x in zip(buffers, (cells, times), strict=True)
        )

    fired = when >= 0
    buffers = for_each_spike(
        append, fired, batch_for(len(when), clock.dt), log[:2], (when, clock.span[0], log[2])
    )
    return *buffers, jnp.minimum(log[2], 2**30) + jnp.sum(fired, dtype=jnp.int32)


def _step(engine: Engine, local: Local, common: Common) -> tuple[Local, Common]:
    clock = engine.clock(common.step)
    arrivals: dict[str, dict[str, Any]] = {name: {} for name in engine.cells}
    coupling: dict[str, Any] = dict.fromkeys(engine.cells, ())
    rings, graded, cells, output = {}, {}, {}, {}
    for name, link in engine.spike_links.items():
        rings[name], arrived = link.collect(local.spike_links[name], clock)
        arrivals[link.target][link.site] = arrivals[link.target].get(link.site, 0.0) + arrived
    for name, link in engine.graded_links.items():
        voltage = engine.cells[link.source].voltage(local.cells[link.source])
        graded[name], sums = link.couple(local.graded_links[name], voltage, clock)
        coupling[link.target] = (
            jax.tree.map(jnp.add, coupling[link.target], sums) if coupling[link.target] else sums
        )
    for name, group in engine.cells.items():
        cells[name], output[name] = group.advance(
            local.cells[name], arrivals[name], coupling[name], clock
        )
    for number, (name, source) in enumerate(engine.sources.items(), len(engine.cells)):
        output[name] = (
            source.step(clock)
            if isinstance(source, Schedule)
            else poisson_step(source, number, clock)
        )
    rings = {
        n: link.send(rings[n], output[link.source], clock) for n, link in engine.spike_links.items()
    }
    logs = {name: _logged(log, output[name], clock) for name, log in common.logs.items()}
    return Local(cells, rings, graded), Common(common.step + 1, logs)


@tuned_jit
def advance(engine: Engine, local: Local, common: Common, samples: int) -> Any:
    """The states after this many samples, the samples, and whether every voltage is finite."""

    def on_device(engine: Engine, local: Local, common: Common) -> Any:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def step(state: Any, _: None) -> Any:
            return _step(engine, *state), None

        def interval(state: Any, _: None) -> Any:
            state = jax.lax.scan(step, state, length=engine.per_sample)[0]
            return state, _observe(engine, state[0])

        (local, common), voltages = jax.lax.scan(interval, (local, common), length=samples)
        finite = [
            jnp.isfinite(group.voltage(local.cells[n])).all() for n, group in engine.cells.items()
        ]
        return local, common, voltages, jnp.all(jnp.array(finite))

    return _spread(engine, on_device, (_SPLIT, _WHOLE), (_SPLIT, _WHOLE, _WHOLE, _WHOLE))(
        engine, local, common
    )

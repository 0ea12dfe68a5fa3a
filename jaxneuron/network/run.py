"""Running an assembled network, from rest or from where an earlier run ended."""

import math

import jax
import jax.numpy as jnp

from ..core.component import is_traced
from ..core.errors import InputError
from ..core.types import Progress
from ..solve.failures import Status, failure_messages
from .activity import Activity, End, Spikes
from .engine import Engine, Local, advance, begin
from .layout import as_on_one_device, as_spread

# A run with a progress report is cut into this many parts.
_REPORTS = 20


def _state_to_go_on_from(engine: Engine, start: End) -> Local:
    if not isinstance(start, End):
        raise InputError(
            f"start must be the end of an earlier run, activity.end, not {start!r:.60}."
        )
    if start.dt != engine.dt:
        raise InputError(f"The earlier run had dt = {start.dt:g} ms, so this one must too.")
    fresh = jax.eval_shape(
        lambda: as_on_one_device(engine, begin(engine, None, jnp.zeros((), jnp.int32)).local)
    )
    alike = jax.tree.structure(fresh) == jax.tree.structure(start.local) and all(
        jax.tree.leaves(jax.tree.map(lambda a, b: a.shape == b.shape, fresh, start.local))
    )
    if not alike:
        raise InputError(
            "start comes from a run with other populations, variables, noises or delays. "
            "Only parameter values, weights and waveforms may change."
        )
    return as_spread(engine, start.local)


def run(
    engine: Engine,
    sizes: dict[str, int],
    samples: int,
    start: End | None,
    progress: Progress | None,
) -> Activity:
    earlier = None if start is None else _state_to_go_on_from(engine, start)
    first_step = 0 if start is None else start.step
    now = begin(engine, earlier, jnp.asarray(first_step, jnp.int32))
    parts, per_part = [now.samples], math.ceil(samples / _REPORTS) if progress else samples
    for done in range(0, samples, per_part):
        now = advance(engine, now.local, now.common, min(per_part, samples - done))
        parts.append(now.samples)
        if progress:
            jax.block_until_ready(now.is_finite)
            progress("simulating", min(done + per_part, samples) / samples)
    steps, began = samples * engine.per_sample, first_step * engine.dt
    spikes = {
        name: Spikes(log.cells, log.times, log.total, sizes[name], steps * engine.dt, began)
        for name, log in now.common.logs.items()
    }
    full = jnp.any(jnp.array([s.count > len(s.times) for s in spikes.values()], bool))
    status = jnp.where(now.common.outran_step, Status.STEP_TOO_LONG, Status.OK)
    status = jnp.where(full, Status.TOO_MANY_SPIKES, status)
    taken = jax.tree.map(lambda *values: jnp.moveaxis(jnp.concatenate(values), 0, 1), *parts)
    return Activity(
        time=began + jnp.arange(samples + 1, dtype=float) * (engine.per_sample * engine.dt),
        voltage={name: found["voltage"] for name, found in taken.voltages.items()},
        spikes=spikes,
        status=jnp.where(now.is_finite, status, Status.DIVERGED),
        recorded=taken.recorded,
        end=End(as_on_one_device(engine, now.local), first_step + steps, engine.dt),
    )


def messages(spikes: dict[str, Spikes], dt: float) -> dict[Status, str]:
    full = "The spike buffer is full. Raise max_spikes, or leave populations out of record_spikes."
    if not is_traced(spikes):
        full += "".join(
            f" {n!r} fired {int(s.count)}." for n, s in spikes.items() if s.count > len(s.times)
        )
    unwired = "A cell's latency is longer than when the network was built. Build it again."
    return failure_messages(dt) | {Status.TOO_MANY_SPIKES: full, Status.INVALID_INPUT: unwired}

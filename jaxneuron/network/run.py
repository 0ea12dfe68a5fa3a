"""Running a network, from rest or from where an earlier run ended."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..core.checks import ROUNDING
from ..core.component import is_traced
from ..core.numerics import as_array, numpy_for
from ..core.types import Progress
from ..solve.failures import Status, failure_messages
from .activity import Activity, Spikes
from .engine.assembly import Assembly, assemble
from .engine.loop import Local, Stretch, advance, at_rest, on_every_process
from .engine.request import Blueprint, Request
from .engine.resuming import end_of, first_memories, on_host, resumed

# A run with a progress report is cut into this many parts.
_REPORTS = 20


def _whole(assembly: Assembly, local: Local) -> Local:
    return local if jax.process_count() == 1 else on_every_process(local, assembly.engine.mesh)


def _stretch(assembly: Assembly, request: Request, progress: Progress | None) -> Stretch:
    """Return the state after the run, with its samples from first to last."""
    engine, steps = assembly.engine, request.steps
    (local, common), memories = (
        at_rest(engine, progress is not None),
        first_memories(assembly, request.start),
    )
    if request.start is not None:
        local, common = resumed(assembly, _whole(assembly, local), common, request.start)
    unit = math.lcm(engine.per_epoch, engine.per_sample)
    per_part = math.ceil(steps / unit / _REPORTS) * unit if progress else steps
    now = advance(engine, local, common, memories, per_part)
    samples, counts = [on_host(now.samples)], now.counts
    for done in range(per_part, steps + per_part, per_part):
        if progress:
            jax.block_until_ready(now.is_finite)
            progress("simulating", min(done, steps) / steps)
        if done < steps:
            now = advance(engine, now.local, now.common, now.memories, min(per_part, steps - done))
            samples.append([taken[1:] for taken in on_host(now.samples)])
            counts = jax.tree.map(jnp.add, counts, now.counts)
    whole = [numpy_for(parts).concatenate(parts) for parts in zip(*samples, strict=True)]
    return now._replace(local=_whole(assembly, now.local), samples=whole, counts=counts)


def _spikes(assembly: Assembly, request: Request, now: Stretch) -> dict[str, Spikes]:
    found, dt = {}, request.dt
    for logger, log in zip(assembly.engine.loggers, on_host(now.common.logs), strict=True):
        for name, member in assembly.members.items():
            if member.group == logger.group and name in request.rooms:
                first = int(logger.starts[member.number])
                own = slice(first, first + logger.rooms[member.number])
                cells, times, count = jax.device_put(
                    (log.cells[own], log.times[own], log.totals[member.number]), may_alias=True
                )
                duration, began = request.steps * dt, request.first_step * dt
                counts = now.counts.get(member.group)
                counts = None if counts is None else counts[member.cells]
                found[name] = Spikes(cells, times, count, member.size, duration, began, counts)
    return dict(sorted(found.items()))


def _status(network: Blueprint, now: Stretch, spikes: dict[str, Spikes]) -> Int[Array, ""]:
    failures = [(now.outran_step, Status.STEP_TOO_LONG)]
    failures += [(on_host(s.count) > len(s.times), Status.TOO_MANY_SPIKES) for s in spikes.values()]
    failures.append((~on_host(now.is_finite), Status.DIVERGED))
    for name, wiring in network.wirings.items():
        source = network.cells.get(wiring.source.population)
        # Room for a latency that is traced was set aside when the network was built.
        if source and name not in network.graded and is_traced(latency := source.model.latency):
            too_long = jnp.any(latency > wiring.longest_latency * (1 + ROUNDING))
            failures.append((too_long, Status.INVALID_INPUT))
    xp, status = numpy_for([failed for failed, _ in failures]), Status.OK
    for failed, code in failures:
        status = xp.where(failed, code, status)
    return jnp.asarray(status)


def run(network: Blueprint, request: Request, progress: Progress | None) -> Activity:
    assembly = assemble(network, request)
    now = _stretch(assembly, request, progress)
    last_step = request.first_step + request.steps
    end = end_of(assembly, now.local, now.common, now.memories, request.seed, last_step)
    spikes, voltage, recorded = _spikes(assembly, request, now), {}, {}
    for watch, (probe, rows) in assembly.rows.items():
        values = jax.device_put(now.samples[probe][:, rows].T)
        if watch.is_voltage:
            voltage[watch.population] = values
        else:
            recorded.setdefault(watch.population, {})[watch.quantity] = values
    sampled_steps = np.arange(request.first_step, last_step + 1, request.per_sample)
    return Activity(
        time=jax.device_put(as_array(sampled_steps * request.dt)),
        voltage=voltage,
        spikes=spikes,
        status=_status(network, now, spikes),
        recorded=recorded,
        end=end,
        weights=network.weights | {name: own.memory.weight for name, own in end.learned.items()},
    )


def messages(spikes: dict[str, Spikes], dt: float) -> dict[Status, str]:
    full = "The spike buffer is full. Raise max_spikes, or leave populations out of record_spikes."
    if not is_traced(spikes):
        counts = {name: int(own.count) for name, own in spikes.items()}
        full += "".join(f" {n!r} fired {k}." for n, k in counts.items() if k > len(spikes[n].times))
    unwired = "A cell's latency is longer than when the network was built. Build it again."
    return failure_messages(dt) | {Status.TOO_MANY_SPIKES: full, Status.INVALID_INPUT: unwired}

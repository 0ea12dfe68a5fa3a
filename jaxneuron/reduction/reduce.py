"""`reduce`: a NEURON network goes in; a cheap copy and its check against the original come out."""

import contextlib
import functools
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from ..core.checks import checked_seed, positive
from ..core.errors import InputError
from ..core.types import Document, Progress, within
from ..io.sonata import HOW_TO_LOAD
from ..network import Spikes
from ..references.identify import identified
from ..references.neuron_synapses import NS_PER_US
from ..system.files import PathLike, cache_folder, digest, own_code
from ..system.workers import Failed, Workers, cores
from . import verdict
from .building import Builder
from .description import Description, Events, Survey
from .fitting import Assignment, FittedType, fit_type, use_one_core
from .original import Kept, Original
from .replay import Designer, as_jobs, firing_current, ramps, sweeps_of
from .result import FORMAT, VERSION, Reduction
from .runs import ClampSynapses, Ran, RecordInput, Replay, Run

# The fits see the original at these drives. The check has other ones, and other seeds.
_TRAINING_DRIVES, _SEEDS = (0.75, 1.05, 1.35), 3
# In ms. A run lasts as long as the script's own, but within the first two; and never past the third.
_USUAL_DURATIONS, _DURATIONS = (2000.0, 5000.0), (100.0, 60_000.0)
_STEP = 1.0
_NETWORK_FILES = (".nml", ".xml", ".json", ".h5", ".hdf5", ".sonata", ".csv")


class _Gathered(NamedTuple):
    """All that is needed of NEURON."""

    survey: Survey
    duration: float
    synapses: list[Document]
    lags: list[float]
    sweeps: dict[int, list]
    """By the number of each type that needs a fit."""
    training: dict[float, Events]
    checks: list[tuple[float, Ran]]
    kept: Kept


def _surveyed(
    original: Original, network: Description, duration: float, report: Progress
) -> tuple[Survey, list[Document], str]:
    """Return the survey, what each kind of synapse was found to be, and a digest of its currents."""
    jobs = ClampSynapses(), RecordInput(duration)
    clamped, played = original.results(jobs, report, stage="measuring synapses and inputs")
    links, scales, synapses, rows = network.links, np.ones(len(network.links.kinds)), [], []
    for number, (kind, own) in enumerate(zip(network.kinds, clamped, strict=True)):
        found, is_own = identified(kind, own.clamps), links.kinds == number
        scales[is_own] = NS_PER_US * own.scales
        synapses.append(found.synapse)
        count, error = int(is_own.sum()), float(found.error)
        rows.append({"kind": kind, "links": count, "error": error, "found": found.described(kind)})
    currents = digest(own.clamps.currents for own in clamped)
    return Survey(network, played, synapses, scales), rows, currents


def _gathered(original: Original, duration: float | None, seed: int, report: Progress) -> _Gathered:
    report("building the network in NEURON", 0.0)
    network, files = original.read()
    duration = duration or float(np.clip(np.ceil(network.duration), *_USUAL_DURATIONS))
    survey, synapses, currents = _surveyed(original, network, duration, within(report, 0.05, 0.1))
    types = {k: own for k, own in enumerate(network.types) if own.tree is not None}
    ramp = ramps([*types.values()])
    (answers,) = (
        original.results([ramp], within(report, 0.1, 0.12), stage="probing") if types else [[]]
    )
    firing = [*map(firing_current, types.values(), ramp.trials, answers)]
    # Earlier results are used only if every part of the network is, and behaves, as it did then.
    played, arrays = survey.played, (*network.links, *network.generators, *network.electrodes)
    identity = (
        *(own_code(), files, duration, seed, currents, network.conditions, network.voltages),
        *(*arrays, survey.scales, *played.spikes, *played.currents.values()),
        *(x for own in network.types for x in (own.cells, own.traits)),
        *(x for own in network.detectors for x in own),
        *(answer.voltage for answer in answers),
    )
    kept = Kept(cache_folder() / "reductions" / digest(identity))

    drives = [*[1.0] * _SEEDS, *verdict.DRIVES.values()]
    seeds = iter(range(seed * (len(drives) + len(_TRAINING_DRIVES)), 2**62))
    checks = [Run(duration, drive, next(seeds), played) for drive in drives]
    training = [Run(duration, drive, next(seeds), played, True) for drive in _TRAINING_DRIVES]
    ran = original.results([*training, *checks], within(report, 0.12, 0.8), kept, "running NEURON")
    fired = {run.drive: own.spikes for run, own in zip(training, ran, strict=False)}
    lags = np.median([own.lags for own in ran[: len(training)]], axis=0).tolist()

    designer = Designer(survey, fired, duration, seed)
    trials = [*map(designer.trials, types.values(), firing)]
    every = [trial for own in trials for trial in own]
    jobs = as_jobs(every)
    replays = [Replay([every[k] for k in job]) for job in jobs]
    found = original.results(replays, within(report, 0.8, 1.0), kept, "replaying input to cells")
    numbered = (
        pair for job, own in zip(jobs, found, strict=True) for pair in zip(job, own, strict=True)
    )
    responses = iter(response for _, response in sorted(numbered, key=lambda pair: pair[0]))
    sweeps = {
        number: list(sweeps_of(survey, own, given, [next(responses) for _ in given]))
        for (number, own), given in zip(types.items(), trials, strict=True)
    }
    tested = list(zip(drives, ran[len(training) :], strict=True))
    return _Gathered(survey, duration, synapses, lags, sweeps, fired, tested, kept)


def _fitted(given: _Gathered, dt: float, seed: int, report: Progress) -> dict[int, FittedType]:
    network, kept = given.survey.network, given.kept
    fitted = {number: kept.recalled(f"fit {number} {dt}") for number in given.sweeps}
    # The largest trees go first, so that no core is left with one at the end.
    left = [number for number, known in fitted.items() if known is None]
    left.sort(key=lambda number: -len(network.types[number].tree.parents))  # pyright: ignore[reportOptionalMemberAccess]
    jobs = [
        Assignment(given.sweeps[k], own.traits, network.voltages[own.cells], dt, seed)
        for k in left
        for own in [network.types[k]]
    ]
    prepare = functools.partial(use_one_core, jax.config.jax_compilation_cache_dir)  # pyright: ignore[reportAttributeAccessIssue]
    with contextlib.closing(Workers(fit_type, cores(), prepare)) as workers:
        report(f"fitting {len(jobs)} type(s) of cell", 0.0)
        for done, (job, result) in enumerate(workers.results(jobs), 1):
            if isinstance(result, Failed):
                raise InputError(f"The fit of {network.types[left[job]].name}: {result.cause}")
            fitted[left[job]] = result
            kept.keep(f"fit {left[job]} {dt}", result)
            report(f"fitted {done} of {len(jobs)} type(s) of cell", done / len(jobs))
    return fitted


def _by_population(network: Description, spikes: Events, duration: float) -> dict[str, Spikes]:
    found, order = {}, np.argsort(spikes.times, kind="stable")
    for name, cells in network.populations.items():
        places = np.full(network.cells, -1)
        places[cells] = np.arange(len(cells))
        own = order[places[spikes.numbers[order]] >= 0]
        arrays = places[spikes.numbers[own]], spikes.times[own], np.asarray(len(own))
        found[name] = Spikes(*arrays, len(cells), duration)  # pyright: ignore[reportArgumentType]
    return found


class _Timed(NamedTuple):
    spikes: Mapping[str, Spikes]
    seconds: float
    has_failed: bool


def _copy_runs(
    builder: Builder, drive: float, duration: float, seeds: Sequence[int]
) -> list[_Timed]:
    network, runs = builder.network(drive), []
    for seed in seeds:
        began = time.perf_counter()
        activity = jax.block_until_ready(network.simulate(duration, seed=seed, throw=False))
        runs.append(_Timed(activity.spikes, time.perf_counter() - began, bool(activity.status)))
    return runs


def _speed(given: _Gathered, runs: Sequence[_Timed], seconds: float) -> Document:
    # Each side is given its best run.
    theirs = min(ran.seconds for drive, ran in given.checks if drive == 1) * 1000 / given.duration
    ours = min(run.seconds for run in runs[1:]) * 1000 / given.duration
    return {
        "neuron_s_per_s": theirs,
        "copy_s_per_s": ours,
        "speed_up": theirs / ours,
        "first_run_s": runs[0].seconds,
        "command_s": seconds,
        "reused_results": given.kept.reused,
        "pays_after_s": seconds / (theirs - ours) if theirs > ours else None,
    }


def _speed_sentence(speed: Document) -> str:
    took = f"Reducing took {speed['command_s']:.0f} s"
    took += ", with results kept from before" * bool(speed["reused_results"])
    if speed["pays_after_s"] is None:
        return f"The copy is no faster than NEURON. {took}."
    return (
        f"Once compiled it runs {speed['speed_up']:.0f} times as fast as NEURON. {took}, which "
        f"{speed['pays_after_s']:.0f} s of simulated time pay for."
    )


def _notes(survey: Survey) -> list[str]:
    network, played, notes = survey.network, survey.played, []
    if network.played or played.currents:
        notes.append("Played spikes and currents are the same in every run, whatever the seed.")
    if played.until is not None:
        notes.append(f"They were recorded for {played.until:g} ms, and a longer run is refused.")
    if count := int(np.sum((network.electrodes.shares > 0) & (network.electrodes.shares != 1))):
        notes.append(
            f"{count} clamp(s) off the soma act there, scaled by their transfer resistance."
        )
    return notes


def _scores(
    given: _Gathered, builder: Builder, runs: Mapping[str, verdict.Runs], has_failed: bool
) -> Document:
    network = given.survey.network
    rows = {name: verdict.compared(own) for name, own in runs.items()}
    trust = verdict.answers(rows)
    return {
        "duration_ms": given.duration,
        "dt_ms": builder.dt,
        "cells": network.cells,
        "links": len(network.links.kinds),
        "trust": dict.fromkeys(trust, "no") if has_failed else trust,
        "populations": {
            name: {
                "cells": len(network.populations[name]),
                "measures": {measure: row._asdict() for measure, row in own.items()},
            }
            for name, own in rows.items()
        },
        "types": [
            {
                "name": own.name,
                "cells": len(own.cells),
                "segments": len(own.tree.parents) if own.tree else None,
                "nodes": builder.fitted[number].model.nodes if own.tree else None,
                "differing": list(own.differing),
            }
            for number, own in enumerate(network.types)
        ],
        "synapses": given.synapses,
        "conditions": [*network.conditions, *_notes(given.survey)],
    }


def reduce(
    path: PathLike,
    function: str = "build",
    *,
    duration: float | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Reduction:
    """Make a cheap copy of the NEURON network that a script builds, and check it.

    Each type of cell is fitted to the input that it gets in the network. The copy is then compared
    with runs of the original that no fit saw. What cannot be carried over is refused before any
    fit. Finished runs and fits are kept in the user's cache folder, so a second call goes on from
    where the first was interrupted.

    Args:
        path: A Python file, which is run in its own folder and in a process of its own. It may
            also be `"network.py:build"`.
        function: Its function that builds the network, without running it. That returns the somata
            of each population, as in `{"E": [soma, ...]}`, or `None` to have cells grouped by type.
        duration: Of each run, in ms. By default the script's own, but from 2,000 to 5,000.
        seed: Sets the noise of every run, and the starts of the fits.
        progress: Called with the stage and the fraction done.

    Returns:
        The `network` and its `scores`. `save(folder)` writes both, with a report.
    """
    began, report = time.perf_counter(), progress or (lambda stage, fraction: None)
    file, colon, named = os.fspath(path).rpartition(".py:")
    path, function = (Path(f"{file}.py"), named) if colon else (Path(path), function)
    name, seed = f"{path.name}:{function}", checked_seed(seed) % 2**24
    if path.suffix.lower() in _NETWORK_FILES or path.is_dir():
        raise InputError(f"{path}: {HOW_TO_LOAD}")
    if path.suffix.lower() != ".py":
        raise InputError(f"{path}: name a Python file. It can load hoc with h.load_file.")
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    if (
        duration is not None
        and not _DURATIONS[0] <= positive("duration", duration) <= _DURATIONS[1]
    ):
        raise InputError(
            "duration is from {:g} to {:g} ms, not {:g}.".format(*_DURATIONS, duration)
        )
    try:
        with contextlib.closing(Original(path.absolute(), function)) as original:
            given = _gathered(original, duration, seed, within(report, 0.0, 0.6))
        fitted = _fitted(given, _STEP, seed, within(report, 0.6, 0.85))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None

    network, builder = given.survey.network, Builder(given.survey, fitted, given.lags, _STEP)
    theirs, ours = {}, {}
    for drive, ran in given.checks:
        theirs.setdefault(drive, []).append(_by_population(network, ran.spikes, given.duration))
    for number, drive in enumerate(theirs):
        report("running the copy", 0.85 + 0.15 * number / len(theirs))
        ours[drive] = _copy_runs(builder, drive, given.duration, range(seed, seed + _SEEDS))
    runs = {
        own: verdict.Runs(
            {drive: [run[own] for run in every] for drive, every in theirs.items()},
            {drive: [run.spikes[own] for run in every] for drive, every in ours.items()},
        )
        for own in network.populations
    }
    has_failed = any(run.has_failed for run in ours[1.0])
    scores = {"format": FORMAT, "version": VERSION, "script": name, "seed": seed}
    scores |= _scores(given, builder, runs, has_failed)
    scores["speed"] = _speed(given, ours[1.0], time.perf_counter() - began)
    failure = ["Do not use it: the copy diverged, or fired without end."]
    lines = failure if has_failed else verdict.sentences(scores)
    scores["verdict"] = [*lines, _speed_sentence(scores["speed"])]
    report("done", 1.0)
    return Reduction(builder.network(seed=seed), scores, runs)

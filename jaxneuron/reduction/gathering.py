"""Gathering all that is needed of NEURON: the network, its runs, and each type's training data."""

import itertools
from typing import NamedTuple

import numpy as np

from ..core.checks import steps_to_cover
from ..core.types import Document, Progress, within
from ..network import Spikes
from ..recordings.recording import Sweep
from ..references.identify import identified
from ..references.neuron_synapses import NS_PER_US
from ..system.files import cache_folder, digest, own_code
from . import verdict
from .description import NOTHING_PLAYED, Description, Events, Survey, Training
from .model import PIECE
from .original import Crash, Kept, Original
from .probes import ClampSynapses, RecordInput
from .replay import Designer, Replay, as_jobs, firing_current, pulses, sweeps_of
from .runs import Ran, Run

# The drives of the runs that the fits see, and of those that check the copy. Each run has a seed of
# its own. The second round is only for a network whose rates vary much from run to run.
_TRAINING_DRIVES = (0.75, 1.05, 1.35)
_ROUNDS = {
    "running NEURON": (_TRAINING_DRIVES, (1.0, 1.0, 1.0, *verdict.DRIVES.values())),
    "running more seeds": ((0.98, 1.02) * 3, (1.0, 1.0, 1.0, 1.0, *verdict.DRIVES.values())),
}
_SEEDS_APART = 100
# In ms. By default a run lasts as long as the script's own, but within these.
_USUAL_DURATIONS = (2000.0, 5000.0)


class Gathered(NamedTuple):
    """All that is needed of NEURON."""

    survey: Survey
    duration: float
    synapses: list[Document]
    lags: list[float]
    sweeps: dict[int, list[Sweep]]
    """By the number of each type that needs a fit."""
    training: list[Training]
    checks: list[tuple[float, Ran]]
    kept: Kept


def surveyed(
    original: Original, network: Description, duration: float, report: Progress
) -> tuple[Survey, list[Document], str]:
    """Return the survey, what each kind of synapse was found to be, and its currents' digest."""
    jobs = ClampSynapses(), RecordInput(duration)
    try:
        clamped, played = original.results(jobs, report, stage="measuring synapses and inputs")
    except Crash:
        # A vector that plays into a cell crashes NEURON once that is gone. An audit names it.
        audited = Run(duration, 1.0, 0, NOTHING_PLAYED, True)
        original.results([audited], report, stage="running NEURON")
        raise
    links, scales, synapses, rows = network.links, np.ones(len(network.links.kinds)), [], []
    for number, (kind, own) in enumerate(zip(network.kinds, clamped, strict=True)):
        found, is_own = identified(kind, own.clamps), links.kinds == number
        scales[is_own] = NS_PER_US * own.scales
        synapses.append(found.synapse)
        count, error = int(is_own.sum()), float(found.error)
        rows.append({"kind": kind, "links": count, "error": error, "found": found.described(kind)})
    currents = digest(own.clamps.currents for own in clamped)
    return Survey(network, played, synapses, scales), rows, currents


def _runs(
    original: Original, survey: Survey, duration: float, seed: int, kept: Kept, report: Progress
) -> tuple[list[Training], list[tuple[float, Ran]], list[float]]:
    """Return the training runs, the check's runs with their drives, and the detectors' lags."""
    network, played, rng = survey.network, survey.played, np.random.default_rng([seed, 1])
    seeds, training, tested, lags = itertools.count(seed * _SEEDS_APART), [], [], []
    for number, (stage, (seen, unseen)) in enumerate(_ROUNDS.items()):
        checks = [
            Run(duration, x, next(seeds), played) for x in unseen if x == 1 or network.has_drive
        ]
        inputs = [played.shuffled(len(network.played), rng) for _ in seen]
        runs = [
            Run(duration, x, next(seeds), own, True) for x, own in zip(seen, inputs, strict=True)
        ]
        own_report = within(report, number / len(_ROUNDS), (number + 1) / len(_ROUNDS))
        for run, ran in zip(
            runs + checks, original.results(runs + checks, own_report, kept, stage), strict=True
        ):
            if run.is_training:
                training.append(Training(run.drive, run.played, ran.spikes))
                lags.append(ran.lags)
            else:
                tested.append((run.drive, ran))
        usual = [by_population(network, ran.spikes, duration) for x, ran in tested if x == 1]
        if not any(verdict.needs_more_runs([own[name] for own in usual]) for name in usual[0]):
            break
    return training, tested, [float(np.median(own)) for own in zip(*lags, strict=True)]


def gathered(original: Original, duration: float | None, seed: int, report: Progress) -> Gathered:
    report("building the network in NEURON", 0.0)
    network, files = original.read()
    duration = duration or float(np.clip(network.duration, *_USUAL_DURATIONS))
    duration = PIECE * steps_to_cover(duration, PIECE)
    survey, synapses, currents = surveyed(original, network, duration, within(report, 0.05, 0.1))
    types = {k: own for k, own in enumerate(network.types) if own.tree is not None}
    probe = pulses([*types.values()])
    (answers,) = (
        original.results([probe], within(report, 0.1, 0.12), stage="probing") if types else [[]]
    )
    firing = [*map(firing_current, types.values(), answers)]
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

    training, tested, lags = _runs(
        original, survey, duration, seed, kept, within(report, 0.12, 0.9)
    )
    designer = Designer(survey, training[: len(_TRAINING_DRIVES)], duration, seed)
    trials = [*map(designer.trials, types.values(), firing)]
    every = [trial for own in trials for trial in own]
    jobs = as_jobs(every)
    replays = [Replay([every[k] for k in job]) for job in jobs]
    found = original.results(replays, within(report, 0.9, 1.0), kept, "replaying input to cells")
    by_trial = dict(zip(itertools.chain(*jobs), itertools.chain(*found), strict=True))
    responses = (by_trial[k] for k in range(len(every)))
    sweeps = {
        number: list(sweeps_of(survey, own, given, [next(responses) for _ in given]))
        for (number, own), given in zip(types.items(), trials, strict=True)
    }
    return Gathered(survey, duration, synapses, lags, sweeps, training, tested, kept)


def by_population(network: Description, spikes: Events, duration: float) -> dict[str, Spikes]:
    found, order = {}, np.argsort(spikes.times, kind="stable")
    for name, cells in network.populations.items():
        places = np.full(network.cells, -1)
        places[cells] = np.arange(len(cells))
        own = order[places[spikes.numbers[order]] >= 0]
        arrays = places[spikes.numbers[own]], spikes.times[own], np.asarray(len(own))
        found[name] = Spikes(*arrays, len(cells), duration)  # pyright: ignore[reportArgumentType]
    return found

"""Running the copy beside the runs of the original that no fit saw, and writing the scores."""

import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..core.types import Document, Progress
from ..network import Network, Spikes
from . import verdict
from .building import Builder
from .description import Survey
from .gathering import Gathered, by_population

_SEEDS = 8


class _Timed(NamedTuple):
    spikes: Mapping[str, Spikes]
    seconds: float
    has_failed: bool
    dt: float


def _timed_runs(network: Network, duration: float, seed: int) -> list[_Timed]:
    runs = []
    for own in range(seed, seed + _SEEDS):
        began = time.perf_counter()
        activity = jax.block_until_ready(network.simulate(duration, seed=own, throw=False))
        seconds, dt = time.perf_counter() - began, float(activity.time[1])
        runs.append(_Timed(activity.spikes, seconds, bool(activity.status), dt))
    return runs


class Check:
    """Both networks at every drive, and the copy as it was before its thresholds were tuned."""

    def __init__(
        self,
        given: Gathered,
        builder: Builder,
        shifts: Mapping[int, float],
        seed: int,
        report: Progress,
    ) -> None:
        self.given, self.builder, self.shifts = given, builder, shifts
        network, theirs, self.ours, untuned = given.survey.network, {}, {}, {}
        for drive, ran in given.checks:
            theirs.setdefault(drive, []).append(by_population(network, ran.spikes, given.duration))
        for number, drive in enumerate(theirs):
            report("running the copy", number / len(theirs))
            built = builder.network(drive, seed)
            tuned = builder.shifted(built, shifts)
            self.ours[drive] = untuned[drive] = _timed_runs(tuned, given.duration, seed)
            if any(shifts.values()):
                untuned[drive] = _timed_runs(built, given.duration, seed)
            if drive == 1:
                self.network = tuned

        def beside(ours: Mapping[float, Sequence[_Timed]]) -> dict[str, verdict.Runs]:
            return {
                name: verdict.Runs(
                    {drive: [run[name] for run in runs] for drive, runs in theirs.items()},
                    {drive: [run.spikes[name] for run in runs] for drive, runs in ours.items()},
                )
                for name in network.populations
            }

        self.runs, self.untuned = beside(self.ours), beside(untuned)

    def _speed(self, seconds: float) -> Document:
        # Each side is given its best run.
        theirs = min(ran.seconds for drive, ran in self.given.checks if drive == 1)
        ours = min(run.seconds for run in self.ours[1.0])
        theirs, ours = (1000 * own / self.given.duration for own in (theirs, ours))
        return {
            "neuron_s_per_s": theirs,
            "copy_s_per_s": ours,
            "speed_up": theirs / ours,
            "command_s": seconds,
            "reused_results": self.given.kept.reused,
            "pays_after_s": seconds / (theirs - ours) if theirs > ours else None,
        }

    def _types(self) -> list[Document]:
        return [
            {
                "name": own.name,
                "cells": len(own.cells),
                "segments": len(own.tree.parents) if own.tree else None,
                "nodes": self.builder.fitted[number].model.nodes if own.tree else None,
                "differing": list(own.differing),
                "threshold_shift_mV": self.shifts.get(number),
            }
            for number, own in enumerate(self.given.survey.network.types)
        ]

    def scores(self, began: float) -> Document:
        """`began` is when the command did, by `time.perf_counter`."""
        given, network = self.given, self.given.survey.network
        rows, before = (
            {name: verdict.compared(own) for name, own in runs.items()}
            for runs in (self.runs, self.untuned)
        )
        trust, has_failed = verdict.answers(rows), any(run.has_failed for run in self.ours[1.0])
        scores = {
            "duration_ms": given.duration,
            "dt_ms": round(self.ours[1.0][0].dt, 6),
            "cells": network.cells,
            "links": len(network.links.kinds),
            "original_runs": sum(drive == 1 for drive, _ in given.checks),
            "trust": dict.fromkeys(trust, "no") if has_failed else trust,
            "populations": {
                name: {
                    "cells": len(network.populations[name]),
                    "measures": {
                        measure: row._asdict() | {"before_tuning": before[name][measure].copy}
                        for measure, row in own.items()
                    },
                }
                for name, own in rows.items()
            },
            "types": self._types(),
            "synapses": given.synapses,
            "conditions": [*network.conditions, *_notes(given.survey)],
            "speed": self._speed(time.perf_counter() - began),
        }
        failure = ["Do not use it: the copy diverged, or fired without end."]
        lines = failure if has_failed else verdict.sentences(scores)
        return {"verdict": [*lines, _speed_sentence(scores["speed"])]} | scores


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
    if not network.has_drive:
        notes.append("It has no input from outside, so it was tested under no other drive.")
    if network.played or played.currents:
        notes.append("Played spikes and currents are the same in every run, whatever the seed.")
    if played.until is not None:
        notes.append(f"They were recorded for {played.until:g} ms, and a longer run is refused.")
    if count := int(np.sum((network.electrodes.shares > 0) & (network.electrodes.shares != 1))):
        notes.append(
            f"{count} clamp(s) off the soma act there, scaled by their transfer resistance."
        )
    return notes

"""A reference that a user's script builds, run on every core and remembered on disk."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import time
import weakref
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..core.checks import steps_to_cover
from ..core.errors import InputError
from ..recordings.arrivals import Tree
from ..recordings.recording import Sweep, make_sweep
from ..recordings.stimulus import LIMIT_KINDS, step_means
from ..system.files import PathLike, cache_folder, digest, own_code, writing
from ..system.workers import Failed, Workers, cores
from .answering import AbstractReference
from .base import CoarseRun, Cost
from .identify import Clamps, identified
from .protocol import DT
from .script_worker import Answers, Question, answer

# In ms: the shortest probe, and the unit in which longer ones grow.
_RAMP_MS, _PROBE_UNIT = 200.0, 1000.0
# A NEURON cell is tried at these longer steps, on this many sweeps of at most this many ms.
_LONGER_STEPS, _FEW_SWEEPS, _FEW_MS = (0.1, 0.2, 0.4, 0.8), 4, 1000.0


def _probe(duration: float) -> Sweep:
    """Return a current that brings every channel of any cell in, followed by none at all.

    It grows from 1 pA to 5 nA in 200 ms. The rest shows whatever the cell does at set times.
    """
    ramp = np.geomspace(1.0, 5000.0, round(_RAMP_MS / DT))
    return Sweep(DT, np.pad(ramp, (0, round(duration / DT) - len(ramp))), kind="ramps")


def _resampled(sweep: Sweep, dt: float) -> Sweep:
    """Return the sweep's input as its means over steps of `dt` ms."""
    starts = np.arange(round(sweep.duration / dt)) * dt
    means = {name: step_means(x, sweep.dt, starts, dt) for name, x in sweep.inputs.items()}
    return dataclasses.replace(Sweep(dt, means["current"], arrivals=sweep.arrivals), **means)


def _recalled(stimulus: Sweep, file: Path) -> Sweep | None:
    with (
        contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile),
        np.load(file) as stored,
    ):
        return dataclasses.replace(
            stimulus, voltage=stored.get("voltage"), spikes=stored.get("spikes")
        )
    return None


def _remember(answer: Sweep, file: Path) -> None:
    arrays = {name: x for name in ("voltage", "spikes") if (x := getattr(answer, name)) is not None}
    # With nowhere to keep it, it is simulated again next time.
    with contextlib.suppress(InputError), writing(file) as opened:
        np.savez(opened, **arrays)


class ScriptReference(AbstractReference):
    """The cell that `function` in the Python file `path` builds, as the reference of a fit.

    The function takes no argument, and returns a NEURON section or an `AbstractReference`. To have
    its dendrites kept, it returns the soma and a dictionary of the NetCons onto the cell by kind.
    It runs in the file's folder, in a process for each core. Answers are kept in the user's cache
    folder. They are used again while every file that the script reads through Python is unchanged,
    and so is the cell's response to a probe that lasts as long as they do.
    """

    def __init__(self, path: PathLike, function: str) -> None:
        self.path, self.name = Path(path).absolute(), f"{Path(path).name}:{function}"
        if not self.path.is_file():
            raise InputError(f"{path}: no such file.")
        self._workers = Workers(functools.partial(answer, self.path, function), cores())
        weakref.finalize(self, self._workers.close)
        self._folders: dict[float, Path] = {}
        self._dt: float | None = None
        self._synapses = ""
        first = self._probed(_RAMP_MS)
        self.takes_conductance, self.notes = first.takes_conductance, first.notes
        self.warnings, self.conditions = first.warnings, first.conditions
        # Without a step of its own it is no NEURON cell, and may well run a batch as fast as one.
        if first.dt is not None:
            self._synapse_site = "at the soma, as the script gives it, and none on the dendrites"
        self._dt, self._likes_batches = first.dt, first.dt is None
        self.cost = Cost(first.dt, first.seconds * 1e9 / _RAMP_MS)
        if first.tree is not None:
            self._adopt(*first.tree)

    def _adopt(self, tree: Tree, clamps: dict[str, Clamps]) -> None:
        """Identify each kind of synapse, or refuse the cell."""
        try:
            found = {kind: identified(kind, own) for kind, own in clamps.items()}
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        self.tree = dataclasses.replace(tree, synapses={k: one.synapse for k, one in found.items()})
        self.notes = [*self.notes, *(one.described(kind) for kind, one in found.items())]
        # The probe reaches no synapse, so these tell the answers of two sets of synapses apart.
        self._synapses = digest((*tree.terminals, *(own.currents for own in clamps.values())))

    def _probed(self, duration: float) -> Answers:
        """Play the probe. Its result names the folder for answers of up to `duration` ms."""
        question = Question([_probe(duration)], self._dt, is_probe=True, is_first=not self._folders)
        ((_, result),) = self._workers.results([question])
        found = self._checked(result, 1)
        (response,) = found.sweeps
        identity = own_code(), self.name, found.files, response.voltage, response.spikes
        self._folders[duration] = cache_folder() / "answers" / digest(identity)
        return found

    def _file_for(self, stimulus: Sweep, dt: float | None) -> Path:
        span = steps_to_cover(stimulus.duration, _PROBE_UNIT) * _PROBE_UNIT
        span = _RAMP_MS if stimulus.duration <= _RAMP_MS else span
        if span not in self._folders:
            self._probed(span)
        spikes = stimulus.arrivals
        played = () if spikes is None else (self._synapses, *spikes.events)
        key = digest((stimulus.dt, *stimulus.inputs.values(), dt, *played))
        return self._folders[span] / f"{key}.npz"

    def _checked(self, result: Answers | Failed, count: int) -> Answers:
        if isinstance(result, Failed):
            raise InputError(f"{self.name}: {result.cause}")
        if len(result.sweeps) != count or not all(isinstance(s, Sweep) for s in result.sweeps):
            raise InputError(f"{self.name}: respond must return a Sweep for each stimulus.")
        return result

    def respond(self, stimuli: Sequence[Sweep]) -> list[Sweep]:
        return self._respond(stimuli, None)

    def at_longer_steps(self, data: Sequence[Sweep]) -> list[CoarseRun]:
        if self._dt is None:
            return []
        # The sweeps with the most spikes say the most for their time.
        usual = [sweep for sweep in data if sweep.kind not in LIMIT_KINDS]
        starts = [sweep.between(0.0, min(sweep.duration, _FEW_MS)) for sweep in usual]
        starts.sort(key=lambda s: (s.arrivals is None, s.kind != "noise", -len(s.scored_spikes)))
        few, runs = starts[:_FEW_SWEEPS], []
        for dt in (None, *(longer for longer in _LONGER_STEPS if longer > self._dt)):
            try:
                answers = self._respond([s if dt is None else _resampled(s, dt) for s in few], dt)
            except InputError:  # it diverged
                break
            spikes = [make_sweep(s.dt, s.current, s.voltage).spike_times for s in answers]
            runs.append(CoarseRun(dt or self._dt, few, spikes))
        return runs

    def _respond(self, stimuli: Sequence[Sweep], dt: float | None) -> list[Sweep]:
        files = [self._file_for(stimulus, dt) for stimulus in stimuli]
        answers = dict(enumerate(map(_recalled, stimuli, files)))
        missing = [k for k, known in answers.items() if known is None]
        count = min(len(missing), self._workers.count) if self._likes_batches else len(missing)
        jobs, began, done = [missing[k::count] for k in range(count)], time.perf_counter(), 0
        questions = [Question([stimuli[k] for k in job], dt or self._dt) for job in jobs]
        with contextlib.closing(self._workers.results(questions)) as results:
            for number, result in results:
                found, done = self._checked(result, len(jobs[number])), done + len(jobs[number])
                for k, sweep in zip(jobs[number], found.sweeps, strict=True):
                    answers[k] = sweep
                    _remember(sweep, files[k])
                if dt is None:
                    self._note_cost(found)
                self._report(done, len(missing), time.perf_counter() - began)
        return [sweep for sweep in answers.values() if sweep is not None]

    def _note_cost(self, found: Answers) -> None:
        """The best that it has done, since a speed-up should not be flattered."""
        assert self.cost is not None
        cost = found.seconds * 1e9 / sum(sweep.duration for sweep in found.sweeps)
        self.cost = Cost(self._dt, min(self.cost.us_per_cell_second, cost))

    def _report(self, done: int, total: int, elapsed: float) -> None:
        if self.progress is not None:
            left = elapsed * (total - done) / done
            wait = f"{left / 60:.0f} min" if left > 90 else f"{left:.0f} s"
            self.progress(f"{done} of {total} sweeps, about {wait} left", done / total)

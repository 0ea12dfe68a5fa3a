"""A reference that a user's script builds, run on every core and remembered on disk."""

import contextlib
import dataclasses
import functools
import hashlib
import time
import weakref
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.files import PathLike, cache_folder, replacing
from ..core.workers import Failed, Workers, cores
from ..recordings.recording import Sweep
from .answering import AbstractReference
from .base import Cost
from .protocol import DT
from .script_worker import Answers, answer

# A current that grows from 1 pA to 5 nA in 200 ms, and so brings every channel of any cell in.
_SIGNATURE = Sweep(DT, np.geomspace(1.0, 5000.0, 2000), kind="ramps")


def _digest(parts: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()[:32]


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
    with contextlib.suppress(InputError), replacing(file) as scratch:
        np.savez(scratch, **arrays)


class ScriptReference(AbstractReference):
    """The cell that `function` in the Python file `path` builds, as the reference of a fit.

    The function takes no argument, and returns a NEURON section or an `AbstractReference`. It
    runs in the file's folder, in a process for each core. Answers are kept in the user's cache
    folder, and are used again while the file and the cell's response to one ramp are unchanged.
    """

    def __init__(self, path: PathLike, function: str) -> None:
        self.path, self.name = Path(path).absolute(), f"{Path(path).name}:{function}"
        if not self.path.is_file():
            raise InputError(f"{path}: no such file.")
        self._workers = Workers(functools.partial(answer, self.path, function), cores())
        weakref.finalize(self, self._workers.close)
        ((_, result),) = self._workers.results([[_SIGNATURE]])
        first = self._checked(result, 1)
        (signature,) = first.sweeps
        self.takes_conductance, self.notes = first.takes_conductance, first.notes
        # Without a step of its own it is no NEURON cell, and may well run a batch as fast as one.
        self._dt, self._likes_batches = first.dt, first.dt is None
        identity = (self.path.read_bytes(), function, signature.voltage, signature.spikes)
        self._folder = cache_folder() / "answers" / _digest(identity)
        self.cost = Cost(first.dt, first.seconds * 1e9 / _SIGNATURE.duration)

    def _checked(self, result: Answers | Failed, count: int) -> Answers:
        if isinstance(result, Failed):
            raise InputError(f"{self.name}: {result.cause}")
        if len(result.sweeps) != count or not all(isinstance(s, Sweep) for s in result.sweeps):
            raise InputError(f"{self.name}: respond must return a Sweep for each stimulus.")
        return result

    def respond(self, stimuli: Sequence[Sweep]) -> list[Sweep]:
        files = [self._folder / f"{_digest((s.dt, s.current, s.conductance))}.npz" for s in stimuli]
        answers = dict(enumerate(map(_recalled, stimuli, files)))
        missing = [k for k, known in answers.items() if known is None]
        count = min(len(missing), self._workers.count) if self._likes_batches else len(missing)
        jobs, began, done = [missing[k::count] for k in range(count)], time.perf_counter(), 0
        with contextlib.closing(
            self._workers.results([[stimuli[k] for k in job] for job in jobs])
        ) as results:
            for number, result in results:
                found, done = self._checked(result, len(jobs[number])), done + len(jobs[number])
                for k, sweep in zip(jobs[number], found.sweeps, strict=True):
                    answers[k] = sweep
                    _remember(sweep, files[k])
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

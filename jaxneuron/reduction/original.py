"""The process that holds the original, the forks in which its jobs run, and the results kept."""

import contextlib
import functools
import multiprocessing
import multiprocessing.connection
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ..core.errors import InputError, JaxneuronError, optional_import
from ..core.types import Progress
from ..references.script_worker import called, explained, files_read
from ..system.files import file_digest, writing
from ..system.workers import Failed, Workers, attempted, cores
from .description import Description
from .model import Model, Tick

Result = TypeVar("Result")
Job = Callable[[Model, Tick], Result]
# In seconds: how long the holder waits for a job before it reports progress.
_POLL = 0.5


class Crash(InputError):
    """A job has ended its process."""


class _Fork:
    """One job, in a copy of this process."""

    def __init__(self, job: Job, model: Model) -> None:
        context, holder = multiprocessing.get_context("fork"), os.getpid()
        self.results, sending = context.Pipe(duplex=False)
        self.done = context.RawValue("d", 0.0)

        def tick(fraction: float) -> None:
            if os.getppid() != holder:
                os._exit(1)
            self.done.value = fraction

        work = functools.partial(job, model)
        self.process = context.Process(target=lambda: sending.send(attempted(work, tick)))
        sys.stdout.flush()
        self.process.start()
        sending.close()

    def result(self) -> object:
        try:
            return self.results.recv()
        except EOFError:
            return Crash("NEURON crashed while it ran the network, or a part of it.")
        finally:
            self.process.join()


class _Order(NamedTuple):
    batch: int
    """The jobs of any earlier batch that still run are ended."""
    jobs: dict[int, Job]


class _News(NamedTuple):
    finished: dict[int, object]
    running: float
    """The sum of the fractions that the other jobs have done."""


class _Holder:
    """Answers in the worker. Asked nothing, it builds and reads. Given jobs, it starts them."""

    def __init__(self, path: Path, function: str) -> None:
        self.path, self.function, self.forks, self.batch = path, function, {}, 0

    def _read(self) -> tuple[Description, list[tuple[str, str]]]:
        try:
            returned = called(self.path, self.function)
            self.model = Model(optional_import("neuron", "neuron").h, returned)
        except JaxneuronError:
            raise
        except (Exception, SystemExit) as error:
            raise explained(error, self.path) from None
        # Python does not see hoc open its files.
        hoc = [(str(file), file_digest(file)) for file in sorted(self.path.parent.glob("*.hoc"))]
        return self.model.network, [*files_read(), *hoc]

    def __call__(self, order: _Order | None) -> object:
        if order is None:
            return self._read()
        while order.batch != self.batch and self.forks:
            self.forks.popitem()[1].process.kill()
        self.batch = order.batch
        self.forks |= {number: _Fork(job, self.model) for number, job in order.jobs.items()}
        ready = multiprocessing.connection.wait([f.results for f in self.forks.values()], _POLL)
        over = [number for number, fork in self.forks.items() if fork.results in ready]
        finished = {number: self.forks.pop(number).result() for number in over}
        return _News(finished, sum(fork.done.value for fork in self.forks.values()))


class Kept:
    """Results on disk, so that a command that was interrupted goes on where it was."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.reused = folder, 0

    def recalled(self, name: str) -> Any:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            found = pickle.loads((self.folder / name).read_bytes())
            self.reused += 1
            return found
        return None

    def keep(self, name: str, result: object) -> None:
        # With nowhere to keep it, it is worked out again next time.
        with contextlib.suppress(InputError), writing(self.folder / name) as file:
            pickle.dump(result, file)


class Original:
    """The network that `function` in the Python file `path` builds. Close it after use."""

    def __init__(self, path: Path, function: str) -> None:
        self._holder, self._batch = Workers(_Holder(path, function), 1), 0

    def _asked(self, order: _Order | None) -> Any:
        ((_, answer),) = self._holder.results([order])
        if isinstance(answer, Failed):
            raise InputError(answer.cause)
        return answer

    def read(self) -> tuple[Description, list[tuple[str, str]]]:
        """Return what the script builds, and the digest of each file that it reads."""
        return self._asked(None)

    def results(
        self, jobs: Sequence[Job], report: Progress, kept: Kept | None = None, stage: str = ""
    ) -> list[Any]:
        """Run the jobs, one on each core. Those that were `kept` under this `stage` are skipped."""
        self._batch += 1
        found = [kept and kept.recalled(f"{stage} {k}") for k in range(len(jobs))]
        waiting, running = [k for k, known in enumerate(found) if known is None], 0
        while waiting or running:
            starting, waiting = waiting[: cores() - running], waiting[cores() - running :]
            news = self._asked(_Order(self._batch, {k: jobs[k] for k in starting}))
            running += len(starting) - len(news.finished)
            for number, result in news.finished.items():
                if isinstance(result, Failed | Crash):
                    raise result if isinstance(result, Crash) else InputError(result.cause)
                found[number] = result
                if kept:
                    kept.keep(f"{stage} {number}", result)
            report(stage, 1 - (len(waiting) + running - news.running) / len(jobs))
        return found

    def close(self) -> None:
        self._holder.close()

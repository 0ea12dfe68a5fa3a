"""Jobs in processes of their own, so that a crash costs one job."""

import contextlib
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import NamedTuple, TypeVar

from .errors import JaxneuronError

Job = TypeVar("Job")
Result = TypeVar("Result")


class Failed(NamedTuple):
    """Stands for the result of a job that raised an error or ended its process."""

    cause: str


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve(
    pipe: Connection, work: Callable[[Job], Result], prepare: Callable[[], None] | None
) -> None:
    # Ctrl-C is for the parent, which then ends its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Standard output belongs to the parent too, and may have to hold JSON only.
    os.dup2(2, 1)
    if prepare is not None:
        prepare()
    while True:
        try:
            job = pipe.recv()
        except EOFError:
            return
        try:
            result = work(job)
        except JaxneuronError as error:
            result = Failed(str(error))
        except Exception as error:
            result = Failed(f"{type(error).__name__}: {error}")
        pipe.send(result)


def _cause_of_death(process: BaseProcess) -> str:
    process.join()
    code = process.exitcode or 0
    how = f"was ended by {signal.Signals(-code).name}" if code < 0 else f"exited with status {code}"
    return f"Its process {how}."


class Workers:
    """Processes that each keep running `work`, and so keep what they have built or compiled."""

    def __init__(
        self, work: Callable[[Job], Result], count: int, prepare: Callable[[], None] | None = None
    ) -> None:
        self.work, self.count, self.prepare = work, count, prepare
        self.processes: dict[Connection, BaseProcess] = {}

    def _started(self) -> Connection:
        # A fork would copy JAX's threads in the middle of their work.
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(
            target=_serve, args=(theirs, self.work, self.prepare), daemon=True
        )
        process.start()
        theirs.close()
        self.processes[ours] = process
        return ours

    def results(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Result | Failed]]:  # pyright: ignore[reportInvalidTypeVarUse]
        """Each job's number and result, as they finish."""
        waiting, running = list(enumerate(jobs))[::-1], {}
        try:
            while waiting or running:
                while waiting and len(running) < self.count:
                    idle = [pipe for pipe in self.processes if pipe not in running]
                    pipe, (number, job) = idle[0] if idle else self._started(), waiting.pop()
                    running[pipe] = number
                    with contextlib.suppress(OSError):  # a dead worker shows when it is read
                        pipe.send(job)
                for pipe in wait(list(running)):
                    assert isinstance(pipe, Connection)
                    try:
                        result = pipe.recv()
                    except (EOFError, OSError):
                        result = Failed(_cause_of_death(self.processes.pop(pipe)))
                    yield running.pop(pipe), result
        finally:
            if running:
                self.close()

    def close(self) -> None:
        for process in self.processes.values():
            process.kill()
            process.join()
        self.processes.clear()

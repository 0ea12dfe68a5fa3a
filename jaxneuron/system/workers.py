"""Jobs in processes of their own, so that a crash costs one job.

`multiprocessing` would fork JAX in the middle of its work, or run the user's script again.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from ..core.errors import JaxneuronError

Job = TypeVar("Job")
Result = TypeVar("Result")

# In seconds: how long a worker outlives a parent that was killed.
_WATCH_EVERY = 0.2


class Failed(NamedTuple):
    """Stands for the result of a job that raised an error or ended its process."""

    cause: str


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def attempted(work: Callable[[Job], Result], job: Job) -> Result | Failed:
    try:
        return work(job)
    except JaxneuronError as error:
        return Failed(str(error))
    except Exception as error:
        return Failed(f"{type(error).__name__}: {error}")


def _end_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_WATCH_EVERY)
    os._exit(1)


def serve() -> None:
    """The whole life of a worker. Its parent sends it the work, and then one job after another."""
    # Ctrl-C is for the parent, which then ends its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, args=[os.getppid()], daemon=True).start()
    jobs, results = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Whatever the work reads or prints must stay clear of the two pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    with contextlib.suppress(EOFError, BrokenPipeError):
        if (prepare := pickle.load(jobs)) is not None:
            prepare()
        work = pickle.load(jobs)
        while True:
            job = pickle.load(jobs)
            pickle.dump(attempted(work, job), results)
            results.flush()


def _import_path() -> list[str]:
    """Return our own import path without the working folder, unless this package lies there."""
    unwanted = {Path.cwd()} - {Path(__file__).resolve().parents[2]}
    return [os.path.abspath(entry) for entry in sys.path if Path(entry).resolve() not in unwanted]


class Workers(Generic[Job, Result]):
    """Processes that each keep running `work`, and so keep what they have built or compiled."""

    def __init__(
        self, work: Callable[[Job], Result], count: int, prepare: Callable[[], None] | None = None
    ) -> None:
        self.work, self.count, self.prepare = work, count, prepare
        self.processes: list[subprocess.Popen[bytes]] = []
        self.idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()

    def _started(self) -> subprocess.Popen[bytes]:
        # Each has a core, so none should start threads for all of them.
        settings = {
            "PYTHONPATH": os.pathsep.join(_import_path()),
            "OMP_NUM_THREADS": "1",
            # Any accelerator is the parent's. JAX would claim most of a GPU, and a TPU opens once.
            "JAX_PLATFORMS": "cpu",
        }
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as workers; workers.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | settings,
        )
        self.processes.append(process)
        return process

    def _done(self, job: Job) -> Result | Failed:
        try:
            process, messages = self.idle.get_nowait(), [job]
        except queue.Empty:
            process, messages = self._started(), [self.prepare, self.work, job]
        assert process.stdin is not None and process.stdout is not None
        try:
            for message in messages:
                pickle.dump(message, process.stdin)
            process.stdin.flush()
            result = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            if (code := process.wait()) < 0:
                return Failed(f"Its process was ended by {signal.Signals(-code).name}.")
            return Failed(f"Its process exited with status {code}.")
        self.idle.put(process)
        return result

    def results(self, jobs: Sequence[Job]) -> Generator[tuple[int, Result | Failed], None, None]:
        """Yield each job's number and result as it finishes. If cut short, end the workers."""
        with ThreadPoolExecutor(self.count) as threads:
            numbers = {threads.submit(self._done, job): k for k, job in enumerate(jobs)}
            try:
                for future in as_completed(numbers):
                    yield numbers[future], future.result()
            finally:
                threads.shutdown(wait=False, cancel_futures=True)
                if not all(future.done() for future in numbers):
                    self.close()

    def close(self) -> None:
        self.idle = queue.SimpleQueue()
        while self.processes:
            process = self.processes.pop()
            process.kill()
            process.wait()

"""What a worker does with a user's script: build its cell once, and answer stimuli."""

import contextlib
import functools
import os
import runpy
import sys
import sysconfig
import time
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import FrameType
from typing import NamedTuple

from ..core.errors import InputError, JaxneuronError
from ..recordings.arrivals import Tree
from ..recordings.recording import Sweep
from ..system.files import cache_folder, file_digest
from .answering import AbstractReference
from .identify import Clamps
from .neuron_cell import NeuronCell, match_own_run

# NEURON deletes a section that Python no longer holds, and a function that returns the soma alone
# would so lose its dendrites without a word.
_KEPT_ALIVE: list[object] = []
_READ: set[str] = set()
# The system, Python with its packages, and compiled code that is kept between runs.
_NOT_THE_SCRIPT_S = (
    *(f"{folder}{os.sep}" for folder in ("/proc", "/sys", "/dev", cache_folder().parent)),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
)
_NO_MECHANISM = (
    "not a density mechanism",
    "is not a MECHANISM",
    "is not a template",
    "syntax error",
    "has no attribute",
    "hoc_execerror",
)


class Question(NamedTuple):
    stimuli: Sequence[Sweep]
    dt: float | None = None
    """For a NEURON cell, the step in ms. The first question has none, and finds it."""
    is_probe: bool = False
    is_first: bool = False
    """If so, a NEURON cell is also compared with its own run."""


class Answers(NamedTuple):
    sweeps: list[Sweep]
    seconds: float
    takes_conductance: bool
    dt: float | None
    notes: Sequence[str]
    warnings: Sequence[str]
    conditions: Sequence[str]
    files: list[tuple[str, str]]
    """The path and digest of each file that the script has read, other than installed packages."""
    tree: tuple[Tree, dict[str, Clamps]] | None
    """In the first answer of a cell whose synapses were handed over."""


def _note_reading(event: str, arguments: tuple[object, ...]) -> None:
    if event == "open" and isinstance(file := arguments[0], str | os.PathLike):
        flags = arguments[2]
        if isinstance(flags, int) and not flags & (os.O_WRONLY | os.O_RDWR):
            _READ.add(os.path.abspath(file))


def files_read() -> list[tuple[str, str]]:
    # A module whose bytecode was kept is imported without its source being opened.
    modules = {vars(module).get("__file__") for module in list(sys.modules.values()) if module}
    names = {name for name in _READ | modules if isinstance(name, str)}
    own = (
        n for n in sorted(names) if not n.startswith(_NOT_THE_SCRIPT_S) and not n.endswith(".pyc")
    )
    return [(name, file_digest(Path(name))) for name in own if os.path.isfile(name)]


def explained(error: BaseException, path: Path) -> InputError:
    own = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
    where = f"line {own[-1].lineno}: " if own else ""
    text, hint = f"{type(error).__name__}: {error}", ""
    if isinstance(error, ModuleNotFoundError) and error.name == "neuron":
        hint = ' Install NEURON with `pip install ".[neuron]"` in the jaxneuron checkout.'
    elif "neuron" in sys.modules and any(words in text for words in _NO_MECHANISM):
        hint = (
            f" If a mechanism is missing, compile the .mod files with nrnivmodl in {path.parent}."
        )
    return InputError(f"{where}{text.rstrip('.')}.{hint}")


@contextlib.contextmanager
def _keeping_locals(folder: str) -> Iterator[None]:
    """Hold on to each call of the code in `folder`. Its frame then keeps its variables."""

    def keep(frame: FrameType, *_: object) -> object:
        file = frame.f_code.co_filename
        if is_own := file.startswith(folder) and "site-packages" not in file:
            _KEPT_ALIVE.append(frame)
        return None if is_own or monitoring is None else monitoring.DISABLE

    # Tracing makes NetPyNE's build several times as slow, but Python 3.11 has nothing else.
    if (monitoring := getattr(sys, "monitoring", None)) is None:
        sys.settrace(keep)  # pyright: ignore[reportArgumentType]
    else:
        tool, event = monitoring.PROFILER_ID, monitoring.events.PY_START
        monitoring.use_tool_id(tool, "jaxneuron")
        monitoring.register_callback(tool, event, lambda *_: keep(sys._getframe(1)))
        monitoring.set_events(tool, event)
    try:
        yield
    finally:
        if monitoring is None:
            sys.settrace(None)
        else:
            monitoring.set_events(monitoring.PROFILER_ID, 0)


def called(path: Path, function: str) -> object:
    """Run the script, and return what its function does. Whatever that builds stays alive."""

    # As if it were run in its own folder, where NEURON also looks for compiled mechanisms.
    os.chdir(path.parent)
    sys.path.insert(0, str(path.parent))
    sys.argv = [str(path)]
    os.environ.setdefault("NEURON_MODULE_OPTIONS", "-nogui")
    sys.addaudithook(_note_reading)
    _KEPT_ALIVE.append(names := runpy.run_path(str(path), run_name=path.stem))
    if not callable(build := names.get(function)):
        raise InputError(f"It defines no function called {function}.")
    with _keeping_locals(str(path.parent)):
        built = build()
    _KEPT_ALIVE.append(built)
    return built


@functools.cache
def _built(path: Path, function: str) -> AbstractReference:
    if isinstance(built := called(path, function), AbstractReference):
        return built
    soma, netcons = built if isinstance(built, tuple) and len(built) == 2 else (built, None)
    if not hasattr(soma, "nseg"):
        raise InputError(
            f"{function} must return a NEURON section, such as the soma; that and its NetCons by "
            f"kind; or a jn.AbstractReference. It returned {built!r:.60}."
        )
    return NeuronCell(soma, netcons)


def answer(path: Path, function: str, question: Question) -> Answers:
    try:
        reference, tree = _built(path, function), None
        if isinstance(reference, NeuronCell) and question.is_first:
            match_own_run(reference)
            tree = reference.measured_tree()
        began, cpu_before = time.perf_counter(), time.process_time()
        if isinstance(reference, NeuronCell):
            sweeps = reference.respond(question.stimuli, question.dt)
        else:
            sweeps = list(reference.respond(question.stimuli))
    except JaxneuronError:
        raise
    except (Exception, SystemExit) as error:
        raise explained(error, path) from None
    # Time spent waiting for a core is not the simulator's.
    seconds = min(time.perf_counter() - began, time.process_time() - cpu_before)
    dt = reference.dt if isinstance(reference, NeuronCell) else None
    about = reference.takes_conductance, dt, reference.notes, reference.warnings
    files = files_read() if question.is_probe else []
    return Answers(sweeps, seconds, *about, reference.conditions, files, tree)

"""`reduce`: a NEURON network goes in; a cheap copy and its check against the original come out."""

import contextlib
import functools
import os
import time
from pathlib import Path

import jax

from ..core.checks import checked_seed, positive
from ..core.errors import InputError
from ..core.types import Progress, within
from ..io.sonata import HOW_TO_LOAD
from ..solve.batching import keep_compiled_code
from ..system.files import PathLike
from ..system.workers import Failed, Workers, cores
from .building import Builder
from .check import Check
from .fitting import Assignment, FittedType, fit_type, use_one_core
from .gathering import Gathered, gathered
from .original import Original
from .result import FORMAT, VERSION, Reduction
from .tuning import Tuned, tuned

# In ms: the copy's step, and the durations of a run that may be asked for.
_STEP, _DURATIONS = 1.0, (100.0, 60_000.0)
# The copy is tuned with seeds this far from those with which it is checked.
_TUNING_SEEDS = 1000
_NETWORK_FILES = (".nml", ".xml", ".json", ".h5", ".hdf5", ".sonata", ".csv")


def _fitted(given: Gathered, dt: float, seed: int, report: Progress) -> dict[int, FittedType]:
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
    keep_compiled_code()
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


def _copy(given: Gathered, dt: float, seed: int, report: Progress) -> Tuned:
    fitted = _fitted(given, dt, seed, within(report, 0.0, 0.8))
    builder, tuning = Builder(given.survey, fitted, given.lags, dt), within(report, 0.8, 1.0)
    return tuned(builder, given.training, given.duration, seed + _TUNING_SEEDS, tuning)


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
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"The network is built in a process of its own, so name its file, as in "
            f'"network.py:build", not {path!r:.60}.'
        )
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
            given = gathered(original, duration, seed, within(report, 0.0, 0.6))
        copy = _copy(given, _STEP, seed, within(report, 0.6, 0.8))
        # Half the step costs twice as much for ever, so it has to be far better.
        if not copy.is_good:
            finer = _copy(given, _STEP / 2, seed, within(report, 0.8, 0.95, "at half the step: "))
            copy = finer if finer.is_far_better_than(copy) else copy
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    check = Check(given, copy.builder, copy.shifts, seed, within(report, 0.95, 1.0))
    about = {"format": FORMAT, "version": VERSION, "script": name, "seed": seed}
    result = Reduction(check.network, about | check.scores(began), check.runs)
    report("done", 1.0)
    return result

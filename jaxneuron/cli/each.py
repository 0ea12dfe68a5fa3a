"""`jaxneuron fit --each`: many cells, a process for each core, and nothing done twice."""

import contextlib
import dataclasses
import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ..calibrate.cohort import CohortCell, earlier_members, save_cohort, stored_scores
from ..calibrate.fit import Candidate
from ..calibrate.result import FitResult
from ..core.compiler import on_cpu
from ..core.errors import InputError
from ..core.types import Document, Progress
from ..io.model_file import as_document
from ..neurons.base import AbstractNeuron
from ..recordings.recording import Recording
from ..references.script import ScriptReference
from ..system.files import digest, file_digest, own_code, write_text
from ..system.workers import Failed, Workers, attempted, cores
from .devices import configure_jax
from .output import Output, make_room, progress, table


class Loaded(NamedTuple):
    """What the names on a command line stand for."""

    models: dict[str, Candidate]
    reference: AbstractNeuron | Recording | ScriptReference


class CellOutcome(NamedTuple):
    scores: Document
    was_kept: bool


Load: TypeAlias = Callable[[Sequence[str], Namespace], Loaded]
Fit: TypeAlias = Callable[[Loaded, Sequence[str], Namespace, Progress], FitResult]

_OWN_FILES = ("cells.csv", "report.html", "earlier")
# In a cell's folder: a digest of its results, and of all that they were made from.
_STAMP = ".fitted-from"
# The options that change no cell's result.
_INCIDENTAL = ("each", "out", "may_replace", "json")
# In bytes: what one fit may need.
_MEMORY_PER_FIT = 2e9


def folder_names(paths: Sequence[Path]) -> list[str]:
    """Names that differ even where case is ignored, from as much of each path as it takes."""

    def name(path: Path, depth: int) -> str:
        parts = path.parts[1:] if path.is_dir() else (*path.parts[1:-1], path.stem)
        return re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", "_".join(parts[-depth:])).strip(". ") or "cell"

    names = []
    for path in paths:
        others = [other for other in paths if other != path]
        depths = range(1, len(path.parts))
        clear = (
            d for d in depths if all(name(o, d).lower() != name(path, d).lower() for o in others)
        )
        chosen = (
            name(path, depth)
            if (depth := next(clear, 0))
            else name(path, 1) + path.suffix.replace(".", "_")
        )
        while chosen.lower() in (*_OWN_FILES, *map(str.lower, names)):
            chosen += "_"
        names.append(chosen)
    return names


def _fingerprint(loaded: Loaded, options: Namespace) -> str | None:
    """Return a digest of all that a fit depends on, or `None` if that cannot be known."""
    models, reference = loaded
    if isinstance(reference, Recording):
        sweeps = [getattr(sweep, f.name) for sweep in reference for f in dataclasses.fields(sweep)]
        data = [reference.name, reference.notes, reference.warnings, *sweeps]
    elif isinstance(reference, AbstractNeuron):
        data = [as_document(reference)]
    else:
        return None
    settings = {name: value for name, value in vars(options).items() if name not in _INCIDENTAL}
    cells = [as_document(model) for model in models.values() if isinstance(model, AbstractNeuron)]
    return digest([own_code(), sorted(settings.items()), cells, *data])


def _stamp(folder: Path, fingerprint: str) -> str:
    files = ("model.json", "scores.json", "report.html")
    return digest([fingerprint, *(file_digest(folder / name) for name in files)])


def _is_up_to_date(folder: Path, fingerprint: str | None) -> bool:
    with contextlib.suppress(OSError, ValueError):
        return bool(fingerprint) and (folder / _STAMP).read_text() == _stamp(folder, fingerprint)
    return False


def fit_member(load: Load, fit: Fit, options: Namespace, member: CohortCell) -> CellOutcome:
    """Fit one cell, unless its folder holds the results of that very fit."""
    folder, loaded = Path(options.out, member.cell), load([member.source], options)
    fingerprint = _fingerprint(loaded, options)
    if _is_up_to_date(folder, fingerprint) and (scores := stored_scores(folder)) is not None:
        return CellOutcome(scores, was_kept=True)
    result = fit(loaded, [member.source], options, lambda stage, fraction: None)
    make_room(folder, options)
    result.save(folder)
    if fingerprint is not None:
        write_text(folder / _STAMP, _stamp(folder, fingerprint))
    return CellOutcome(result.scores, was_kept=False)


def _worker_count(jobs: int) -> int:
    most = cores()
    with contextlib.suppress(AttributeError, ValueError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        most = min(most, int(memory // _MEMORY_PER_FIT))
    return max(1, min(jobs, most))


def _with_result(member: CohortCell, result: CellOutcome | Failed) -> CohortCell:
    if isinstance(result, CellOutcome):
        return dataclasses.replace(member, scores=result.scores, is_stale=False)
    return dataclasses.replace(member, error=result.cause)


def fit_each(load: Load, fit: Fit, options: Namespace) -> Output:
    if options.test:
        raise InputError("--each holds out part of every cell's own data, so it takes no --test.")
    # Running `--each *` again also names the results of the first run.
    paths = {Path(os.path.abspath(text)): text for text in options.each}
    paths.pop(Path(os.path.abspath(options.out)), None)
    pairs = zip(folder_names(list(paths)), paths.values(), strict=True)
    members = [CohortCell.before_fit(cell, source, options.out) for cell, source in pairs]
    others = earlier_members(options.out, {member.cell for member in members})
    # Without a table beside it, any report that is there is that of a single fit.
    moved = [] if Path(options.out, "cells.csv").exists() else make_room(options.out, options)
    count, interrupted, kept, unwritten = _worker_count(len(members)), False, 0, set[str]()
    work = partial(fit_member, load, fit, options)
    workers = Workers(work, count, partial(configure_jax, cores() // count))

    def save() -> list[str]:
        failures = save_cohort([*members, *others], options.out)
        for text in set(failures) - unwritten:
            print(f"Warning: {text} Close it, and it will be brought up to date.", file=sys.stderr)
        unwritten.update(failures)
        return failures

    try:
        # This process holds any accelerator, so there it fits the cells itself, one by one.
        in_turn = ((k, attempted(work, member)) for k, member in enumerate(list(members)))
        results = workers.results(list(members)) if on_cpu() else in_turn
        with progress() as report, contextlib.closing(workers), contextlib.closing(results):
            report(f"fitting {len(members)} cells", 0.0)
            for done, (number, result) in enumerate(results, 1):
                members[number] = _with_result(members[number], result)
                kept += isinstance(result, CellOutcome) and result.was_kept
                save()
                report(f"fitted {done} of {len(members)} cells", done / len(members))
    except KeyboardInterrupt:
        interrupted = True
    failures = save()
    if not interrupted and not any(member.status == "fitted" for member in members):
        causes = "".join(f"\n{member.cell}: {member.error}" for member in members)
        raise InputError(f"No cell could be fitted.{causes}")
    rows = [member.as_row() for member in members]
    columns = ("cell", "status", "model", "coincidence", "reliability", "md_star", "rate_error")
    lines = [table([columns, *([row[name] for name in columns] for row in rows)]), ""]
    lines += [f"{row['cell']}: {text}" for row in rows if (text := row["error"] or row["warnings"])]
    if kept:
        lines.append(
            f"{kept} cell(s) had been fitted from the same files and options, and were kept."
        )
    written = "" if failures else "cells.csv, report.html and "
    lines.append(f"Wrote {written}a folder for each cell to {options.out}")
    return {"cells": rows, "interrupted": interrupted}, "\n".join(lines + moved)

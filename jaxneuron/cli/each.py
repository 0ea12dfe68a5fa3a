"""`jaxneuron fit --each`: many cells, a process for each core, and nothing done twice."""

import contextlib
import dataclasses
import hashlib
import json
import os
import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeAlias

from .. import __version__
from ..calibrate.cohort import Member, save_cohort
from ..calibrate.result import FitResult
from ..core.checks import checked_seed, positive
from ..core.errors import InputError
from ..core.files import write_text
from ..core.fusion import on_cpu
from ..core.types import Document, Progress
from ..core.workers import Failed, Workers, cores
from .devices import configure_jax
from .output import Output, progress, table

Fit: TypeAlias = Callable[[Sequence[str], Namespace, Progress], FitResult]

# Written last in a cell's folder: what its results were made from.
_STAMP = ".fitted-from"
_OWN_FILES = ("cells.csv", "report.html")
# The options that change no cell's result.
_INCIDENTAL = ("each", "out", "json")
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


def _fingerprint(source: str, options: Namespace) -> str:
    settings = {name: value for name, value in vars(options).items() if name not in _INCIDENTAL}
    digest = hashlib.sha256(json.dumps([__version__, source, settings], sort_keys=True).encode())
    for path in map(Path, (source, *options.model)):
        for file in sorted(path.iterdir()) if path.is_dir() else [path]:
            if file.is_file():
                with file.open("rb") as content:
                    digest.update(hashlib.file_digest(content, "sha256").digest())
    return digest.hexdigest()


def _earlier_scores(member: Member, options: Namespace) -> Document | None:
    folder = Path(options.out, member.cell)
    with contextlib.suppress(OSError, ValueError):
        is_whole = all((folder / name).is_file() for name in ("model.json", "report.html"))
        if is_whole and (folder / _STAMP).read_text() == _fingerprint(member.source, options):
            return json.loads((folder / "scores.json").read_text(encoding="utf-8"))
    return None


def _fit_member(fit: Fit, options: Namespace, member: Member) -> Document:
    folder, stamp = Path(options.out, member.cell), _fingerprint(member.source, options)
    result = fit([member.source], options, lambda stage, share: None)
    (folder / _STAMP).unlink(missing_ok=True)
    result.save(folder)
    write_text(folder / _STAMP, stamp)
    return result.scores


def _prepare(devices: int) -> None:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    configure_jax(devices)


def _worker_count(jobs: int) -> int:
    if not on_cpu():
        return 1
    most = cores()
    with contextlib.suppress(AttributeError, ValueError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        most = min(most, int(memory // _MEMORY_PER_FIT))
    return max(1, min(jobs, most))


def fit_each(fit: Fit, options: Namespace) -> Output:
    if options.test:
        raise InputError("--each holds out part of every cell's own data, so it takes no --test.")
    positive("window", options.window)
    checked_seed(options.seed)
    # Running `--each *` again also names the results of the first run.
    paths = {Path(os.path.abspath(text)): text for text in options.each}
    paths.pop(Path(os.path.abspath(options.out)), None)
    members = [
        Member(*pair) for pair in zip(folder_names(list(paths)), paths.values(), strict=True)
    ]
    members = [Member(m.cell, m.source, _earlier_scores(m, options)) for m in members]
    to_do = [k for k, member in enumerate(members) if member.scores is None]
    count, interrupted = _worker_count(len(to_do)), False
    workers = Workers(
        partial(_fit_member, fit, options), count, partial(_prepare, cores() // count)
    )
    try:
        results = workers.results([members[k] for k in to_do])
        with progress() as report, contextlib.closing(workers), contextlib.closing(results):
            report(f"fitting {len(to_do)} cells", 0.0)
            for done, (number, result) in enumerate(results, 1):
                place = to_do[number]
                outcome = (
                    {"error": result.cause} if isinstance(result, Failed) else {"scores": result}
                )
                members[place] = dataclasses.replace(members[place], **outcome)
                save_cohort(members, options.out)
                report(f"fitted {done} of {len(to_do)} cells", done / len(to_do))
    except KeyboardInterrupt:
        interrupted = True
    save_cohort(members, options.out)
    if not interrupted and not any(member.scores for member in members):
        causes = "".join(f"\n{member.cell}: {member.error}" for member in members)
        raise InputError(f"No cell could be fitted.{causes}")
    rows = [member.as_row() for member in members]
    columns = ("cell", "status", "model", "coincidence", "reliability", "md_star", "rate_error")
    lines = [table([columns, *([row[name] for name in columns] for row in rows)]), ""]
    lines += [f"{row['cell']}: {text}" for row in rows if (text := row["error"] or row["warnings"])]
    if kept := len(members) - len(to_do):
        lines.append(
            f"{kept} cell(s) had been fitted from the same files and options, and were kept."
        )
    lines.append(f"Wrote cells.csv, report.html and a folder for each cell to {options.out}")
    return {"cells": rows, "interrupted": interrupted}, "\n".join(lines)

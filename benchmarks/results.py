"""The benchmarks' saved results, from which `docs/make_tables.py` writes the manual's tables."""

import importlib.metadata
import json
import os
import platform
import re
from pathlib import Path

from jaxneuron.system.files import write_text

FOLDER = Path(__file__).resolve().with_name("results")


def machine():
    description = Path("/proc/cpuinfo")
    named = description.exists() and re.search(r"model name\s*: (.*)", description.read_text())
    processor = named[1] if named else platform.processor()
    return (
        f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}, "
        f"JAX {importlib.metadata.version('jax')}"
    )


def _rounded(value):
    return value if isinstance(value, str | int | None) else float(f"{value:.4g}")


def save(table, row, **figures):
    """Print these figures, and add them to a row of a table in place of any of the same names."""
    path, figures = FOLDER / f"{table}.json", {k: _rounded(x) for k, x in figures.items()}
    print(row, *(f"{name} {value}" for name, value in figures.items()), sep="; ", flush=True)
    rows = json.loads(path.read_text()) if path.exists() else {}
    rows[row] = rows.get(row, {}) | figures | {"machine": machine()}
    write_text(path, json.dumps(rows, indent=1) + "\n")

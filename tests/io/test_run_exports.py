"""NEST and NEURON run our exports, at the step that each states. Each runs in its own process."""

import json
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from exported_cells import CELLS, SAMPLE_MS, assert_same_spikes, noise
from helpers import TESTS

import jaxneuron as jn

pytestmark = pytest.mark.slow
RUNNER = TESTS / "other_simulators.py"


def need(*modules):
    for module in modules:
        if find_spec(module) is None:
            pytest.skip(f"{module} is not installed")


def stated(pattern, file):
    match = re.search(pattern, file.read_text())
    return float(match[1]) if match else 0.0


def run_in(simulator, format, names, folder):
    jobs, currents = [], {name: noise(name, 4, 120) for name in names}
    for name in names:
        file = folder / f"{name.replace('-', '_')}.{format.replace('nmodl', 'mod')}"
        jn.export(CELLS[name][0], format, file)
        step = stated(r"(?:steps of|resolution to|iterates every) ([\d.]+) ms", file)
        # A map is right at any shorter step too, such as NEST's default.
        step = 0.1 if (format, name) == ("nestml", "gif") else step
        lag = stated(r"leave ([\d.]+) ms late", file)
        jobs.append(
            {"file": file.name, "step": step, "lag": lag, "current": currents[name].tolist()}
        )
    (folder / "jobs.json").write_text(json.dumps({"sample_ms": SAMPLE_MS, "jobs": jobs}))
    done = subprocess.run(
        [sys.executable, RUNNER, simulator], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
    for name, trains in zip(names, json.loads((folder / "spikes.json").read_text()), strict=True):
        assert_same_spikes(name, currents[name], list(map(np.array, trains)))


def test_nest_s_own_models_reproduce_our_spikes(tmp_path):
    need("nest")
    run_in("nest", "nest", ["izhikevich-standard", "adex", "mat", "lif", "gif"], tmp_path)


def test_neuron_reproduces_our_spikes(tmp_path):
    need("neuron")
    if not shutil.which("g++") or not shutil.which("make"):
        pytest.skip("NMODL needs a C++ compiler and make")
    run_in(
        "neuron",
        "nmodl",
        ["fitted-izhikevich", "extended", "wilson", "fitted-rulkov", "learned", "fitted-map"],
        tmp_path,
    )


def test_two_fits_load_in_one_neuron_which_refuses_crank_nicolson(tmp_path):
    need("neuron")
    if not shutil.which("g++") or not shutil.which("make"):
        pytest.skip("NMODL needs a C++ compiler and make")
    for name, gain in (("one", 0.1), ("two", 0.2)):
        jn.export(jn.Izhikevich(gain=gain), "nmodl", tmp_path / f"{name}.mod")
    subprocess.run([Path(sys.executable).with_name("nrnivmodl")], cwd=tmp_path, check=True)
    script = """
from neuron import h
soma = h.Section()
names = [name for name in dir(h) if name.startswith("jaxneuron_")]
first, second, third = (getattr(h, name)(soma(0.5)) for name in (*names, names[0]))
third.p_gain = 0.5
print(sorted(cell.p_gain for cell in (first, second, third)), flush=True)
h.secondorder = 2
h.finitialize()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert "[0.1, 0.2, 0.5]" in done.stdout and "needs secondorder = 0" in done.stderr


def test_nest_builds_our_nestml_and_reproduces_our_spikes(tmp_path):
    need("nest", "pynestml")
    headers = [Path("/usr/include", name) for name in ("gsl", "boost", "ltdl.h")]
    if not shutil.which("g++") or not all(path.exists() for path in headers):
        pytest.skip("NESTML needs g++, and the headers of GSL, Boost and libltdl")
    run_in("nestml", "nestml", ["fitted-izhikevich", "lif", "gif"], tmp_path)

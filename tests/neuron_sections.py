"""Sets of `.mod` files in one section each, under one voltage command, in NEURON and here.

The membrane's capacitance is so large that a current moves its voltage along ramps, whatever the
mechanisms do. Run as a script in a folder of compiled mechanisms, this is NEURON's half.
"""

import json
import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

AREA, CELSIUS, V_START, DT, DURATION = 1e4, 30.0, -70.0, 0.002, 40.0
# From and to these ms, the voltage moves by so many mV per ms.
RAMPS = ((2.0, 8.0, 8.3), (14.0, 18.0, 11.1), (24.0, 30.0, -18.7))
CAPACITANCE = 1e15


def suffix_of(file):
    return re.search(r"(?m)^[^:\n]*\bSUFFIX\s+(\w+)", file.read_text("latin-1"))[1]


def in_neuron(folder, sections, parameters=None, tables=None, celsius=CELSIUS):
    """Return each section's inward current in pA. `parameters` and `tables` are by suffix."""
    programs = Path(sys.executable).parent
    build = [programs / "nrnivmodl", "-incflags", "-O0 -fpermissive"]
    built = subprocess.run(build, cwd=folder, capture_output=True, text=True, errors="replace")
    assert built.returncode == 0, built.stdout[-2000:] + built.stderr[-4000:]
    request = [[[*map(suffix_of, files)] for files in sections], parameters or {}, tables or {}]
    subprocess.run(
        [sys.executable, __file__],
        input=json.dumps([*request, celsius]),
        text=True,
        cwd=folder,
        check=True,
    )
    return np.load(folder / "currents.npy")


def in_jaxneuron(currents):
    import jaxneuron as jn

    cell = jn.Membrane(CAPACITANCE, v_start=V_START, spike_threshold=1e3, currents=currents)
    first, *others = (jn.Step(CAPACITANCE * slope, start, stop) for start, stop, slope in RAMPS)
    names = [f"{name}.current" for name in currents]
    run = jn.simulate(cell, sum(others, first), DURATION, dt=DT, sample_every=DT, record=names)
    return np.sum(list(run.recorded.values()), axis=0)


def disagreement(ours, theirs):
    """Return the largest difference, as a fraction of the current.

    NEURON's current lags by a step or two, so each sample may take any value that ours has within
    three steps. A current counts as at least a fiftieth of its peak, since it passes through zero.
    """
    near = np.lib.stride_tricks.sliding_window_view(ours, 7)
    theirs = theirs[3 : 3 + len(near)]
    beyond = np.maximum(near.min(axis=1) - theirs, theirs - near.max(axis=1))
    return np.max(beyond / np.maximum(np.abs(theirs), np.abs(theirs).max() / 50 + 1e-9))


def _run_neuron(suffixes, parameters, tables, celsius):
    from neuron import h

    kept, totals = [], []
    for own in suffixes:
        section = h.Section()
        section.L = section.diam = math.sqrt(AREA / math.pi)
        section.cm = 100 * CAPACITANCE / AREA
        for suffix in own:
            section.insert(suffix)
            for name, value in parameters.get(suffix, {}).items():
                is_range = hasattr(section(0.5), f"{name}_{suffix}")
                setattr(section(0.5) if is_range else h, f"{name}_{suffix}", value)
        for start, stop, slope in RAMPS:
            clamp = h.IClamp(section(0.5))
            clamp.delay, clamp.dur, clamp.amp = start, stop - start, CAPACITANCE * slope / 1000
            kept.append(clamp)
        kept.append(section)
        totals.append([h.Vector().record(ref) for ref in _currents_of(section(0.5), own)])
    for suffix, own in tables.items():
        for name, (points, values) in own.items():
            kept += [h.Vector(values), h.Vector(points)]
            getattr(h, f"table_{name}_{suffix}")(*kept[-2:])
    h.celsius, h.dt = celsius, DT
    h.finitialize(V_START)
    for _ in range(round(DURATION / DT)):
        h.fadvance()
    none = np.zeros(round(DURATION / DT) + 1)
    np.save("currents.npy", [-10 * AREA * sum(map(np.array, own), none) for own in totals])


def _currents_of(segment, suffixes):
    for mechanism in segment:
        if mechanism.is_ion():
            yield getattr(segment, f"_ref_i{mechanism.name().removesuffix('_ion')}")
    for file in Path().glob("*.mod"):
        if (suffix := suffix_of(file)) in suffixes:
            pattern = r"(?m)^[^:\n]*\bNONSPECIFIC_CURRENT[ \t]+(\w+(?:\s*,\s*\w+)*)"
            for names in re.findall(pattern, file.read_text("latin-1")):
                for name in re.findall(r"\w+", names):
                    yield getattr(segment, f"_ref_{name}_{suffix}")


if __name__ == "__main__":
    _run_neuron(*json.load(sys.stdin))

"""Plays the currents of jobs.json to exported models, and writes their spikes to spikes.json."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np


def name_in(job):
    return re.search(r"(?:model|POINT_PROCESS) (jaxneuron_\w+)", Path(job["file"]).read_text())[1]


def by_nest(jobs, sample_ms):
    return [runpy.run_path(job["file"])["simulate"](job["current"], sample_ms) for job in jobs]


def by_neuron(jobs, sample_ms):
    subprocess.run([Path(sys.executable).with_name("nrnivmodl")], check=True)
    from neuron import h

    def play(job, current):
        soma = h.Section()
        soma.L, soma.diam, soma.cm = 1, 1, 0.001
        cell, clamp, spikes = getattr(h, name_in(job))(soma(0.5)), h.IClamp(soma(0.5)), h.Vector()
        clamp.dur, played, listener = 1e9, h.Vector(np.array(current) / 1000), h.NetCon(cell, None)
        played.play(clamp._ref_amp, sample_ms)
        listener.record(spikes)
        h.dt = job["step"]
        h.finitialize()
        while h.t < len(current) * sample_ms:
            h.fadvance()
        return np.array(spikes) - job["lag"]

    return [[play(job, current) for current in job["current"]] for job in jobs]


def build_nestml(jobs):
    """The wheel's nest-config names folders that are gone, so the compiler is called directly."""
    import nest
    import odetoolbox
    from pynestml.frontend.pynestml_frontend import configure_front_end, process

    odetoolbox.PLOT_DEPENDENCY_GRAPH = False  # it would need Graphviz
    files, home = [job["file"] for job in jobs], Path(nest.__file__).parent
    options = {"nest_version": "v" + nest.__version__}
    configure_front_end(
        files,
        "NEST",
        "built",
        module_name="oursmodule",
        logging_level="ERROR",
        codegen_opts=options,
    )
    sys.modules[process.__module__].builder_from_target_name = lambda *_, **__: (None, {})
    assert not process()
    flags = [
        "-std=c++20",
        "-fopenmp",
        "-fPIC",
        "-w",
        "-D_GLIBCXX_USE_CXX11_ABI=0",
        f"-I{home / 'include/nest'}",
    ]
    sources = list(Path("built").glob("*.cpp"))
    subprocess.run(["g++", *flags, "-shared", *sources, "-o", "oursmodule.so", "-lgsl"], check=True)


def by_nestml(jobs, sample_ms):
    build_nestml(jobs)
    import nest

    def play(job, current):
        step = job["step"]
        nest.ResetKernel()
        nest.Install(str(Path("oursmodule.so").absolute()))
        nest.resolution = step
        cell, recorder = nest.Create(name_in(job)), nest.Create("spike_recorder")
        nest.Connect(cell, recorder, syn_spec={"delay": step})
        with nest.RunManager():
            for value in current:
                cell.I_e = value
                nest.Run(sample_ms)
        return np.asarray(recorder.events["times"]) - job["lag"]

    return [[play(job, current) for current in job["current"]] for job in jobs]


if __name__ == "__main__":
    found = globals()[f"by_{sys.argv[1]}"](**json.loads(Path("jobs.json").read_text()))
    Path("spikes.json").write_text(json.dumps([[train.tolist() for train in job] for job in found]))

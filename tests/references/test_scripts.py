"""Other simulators as references, and the currents for those that cannot be called."""

import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn
from jaxneuron.cli import main
from jaxneuron.references.model import respond

BALL_AND_STICK = """
from neuron import h


def build():
    soma, dendrite = h.Section(name="soma"), h.Section(name="dendrite")
    soma.L = soma.diam = 30
    dendrite.L, dendrite.diam, dendrite.nseg = 500, 2, 7
    dendrite.connect(soma(1))
    soma.insert("hh")
    dendrite.insert("pas")
    for segment in dendrite:
        segment.pas.g, segment.pas.e = 2e-4, -65
    return soma
"""
COUNTING = """
import dataclasses
import jaxneuron as jn


class Ohmic(jn.AbstractReference):
    def respond(self, stimuli):
        with open("calls", "a") as calls:
            calls.write("x" * len(stimuli))
        gain = float(open("gain").read())
        return [dataclasses.replace(s, voltage=gain * s.current) for s in stimuli]
"""


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def make(text, function="build"):
        (tmp_path / "cell.py").write_text(text)
        return jn.ScriptReference(tmp_path / "cell.py", function)

    return make


@pytest.mark.slow
def test_answers_are_remembered_until_the_cell_changes(script, tmp_path):
    stimuli = [jn.Sweep(0.1, np.full(10, level)) for level in (1.0, 2.0, 3.0)]
    for gain, calls in ((2, 4), (2, 5), (3, 9)):
        (tmp_path / "gain").write_text(str(gain))
        answers = script(COUNTING, "Ohmic").respond(stimuli)
        assert [answer.voltage[0] for answer in answers] == [gain, 2 * gain, 3 * gain]
        assert len((tmp_path / "calls").read_text()) == calls


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("def build():\n    return 1 / 0", "line 2: ZeroDivisionError"),
        ("import os\ndef build():\n    os.abort()", "ended by SIGABRT"),
        ("def build():\n    return 3", "must return a NEURON section"),
        (BALL_AND_STICK.replace('"hh"', '"mine"'), "line 10.*nrnivmodl"),
    ],
    ids=["exception", "crash", "no cell", "no mechanism"],
)
def test_a_script_s_failure_is_explained(text, message, script):
    if "neuron" in text:
        pytest.importorskip("neuron")
    with pytest.raises(jn.InputError, match=f"(?s)cell.py:build: .*{message}"):
        script(text)


@pytest.mark.slow
def test_neuron_is_played_current_and_conductance_with_its_dendrite_intact(script):
    pytest.importorskip("neuron")
    reference = script(BALL_AND_STICK.replace('soma.insert("hh")', "dendrite.nseg = 1"))
    area, rng = np.pi * 2 * 500, np.random.default_rng(0)
    leak = jn.channels.Leak(2e-3 * area, -65.0)
    coupling = 1e9 / (0.354 * (250e-6 / (np.pi * 1e-12) + 15e-6 / (np.pi * 225e-12)))
    dendrite = jn.Compartment(jn.Membrane(area / 100, currents={"leak": leak}), coupling)
    ours = jn.Membrane(np.pi * 9, currents={"dendrite": dendrite})
    sweep = jn.Sweep(
        0.1,
        np.repeat(rng.uniform(-400, 0, 10), 50),
        conductance=np.repeat(rng.uniform(0, 5, 10), 50),
    )
    (theirs,), (expected,) = reference.respond([sweep]), respond(ours, [sweep])
    assert np.ptp(expected.voltage) > 10 and theirs.voltage == approx(expected.voltage, abs=0.1)


LOADS_HOC = "from neuron import h\ndef build():\n    h.load_file('cell.hoc')\n    return h.soma"
SOMA = """
load_file("stdrun.hoc")
create soma
soma { L = 30  diam = 30  insert hh  insert pas  g_pas = 3e-4  e_pas = -65 }
objref clamp
soma clamp = new IClamp(0.5)
"""
IDLE = "objref idle\nsoma idle = new SEClamp(0.5)"
BALANCED = """
proc init() {
    finitialize(-72)
    fcurrent()
    soma e_pas = v + (ina + ik + il_hh) / g_pas
    fcurrent()
}
"""


@pytest.mark.slow
def test_a_hoc_cell_starts_is_held_and_changes_as_its_file_says(script, tmp_path):
    pytest.importorskip("neuron")

    def answer(text):
        (tmp_path / "cell.hoc").write_text(SOMA + text + "\n")
        reference = script(LOADS_HOC)
        (sweep,) = reference.respond([jn.Sweep(0.1, np.zeros(15_000))])
        assert not reference.warnings
        return sweep.voltage, " ".join(reference.conditions)

    voltage, said = answer(BALANCED)
    assert np.abs(voltage + 72).max() < 1e-3 and said == "NEURON ran the reference at 6.3 C."
    voltage, said = answer(f"{IDLE}\nclamp.dur = 1000\nclamp.amp = -0.1")
    assert voltage[0] < -67 and np.ptp(voltage) < 0.01 and "holding current was on" in said
    voltage, said = answer("clamp.del = -2000\nclamp.dur = 2000\nclamp.amp = -0.1")
    assert voltage.min() > -66 and "own" not in said
    for start, length in ((300, 100), (0, 2000)):
        voltage, said = answer(f"clamp.del = {start}\nclamp.dur = {length}\nclamp.amp = 0.5")
        assert voltage.max() < -64 and "switched off (IClamp[0])" in said


OWN_RUN = """
import json, cell
from neuron import h
soma = cell.build()
clamp, counter, times = h.IClamp(soma(0.5)), h.APCount(soma(0.5)), h.Vector()
clamp.delay, clamp.dur, clamp.amp, counter.thresh = 100, 1e9, 0.7, -20
counter.record(times)
{run}
print(json.dumps(list(times)))
"""
NETPYNE = """
from netpyne import sim, specs

def build():
    parts, settings = specs.NetParams(), specs.SimConfig()
    soma = {"geom": {"diam": 30, "L": 30}, "mechs": {"hh": {}}}
    parts.cellParams["cell"] = {"secs": {"soma": soma}}
    parts.popParams["one"] = {"cellType": "cell", "numCells": 1}
    settings.hParams, settings.duration = {"celsius": 16.3, "v_init": -65.0}, 400
    sim.create(parts, settings)
    return sim.net.cells[0].secs["soma"]["hObj"]
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        "proc run() { celsius = 16.3  stdinit()  continuerun(tstop) }",
        "celsius = 16.3\ncvode_active(1)\ncvode.atol(1e-6)",
        "celsius = 16.3\ndt = 0.1\nsteps_per_ms = 10\nv_init = -80",
        NETPYNE,
    ],
    ids=["own run", "cvode", "long step", "netpyne"],
)
def test_a_reference_fires_as_its_author_s_run_does(text, script, tmp_path):
    pytest.importorskip("netpyne" if text == NETPYNE else "neuron")
    (tmp_path / "cell.hoc").write_text(SOMA + text + "\n")
    reference = script(text if text == NETPYNE else LOADS_HOC)
    run = "cell.sim.runSim()" if text == NETPYNE else "h.tstop = 400; h.run()"
    printed = subprocess.check_output([sys.executable, "-c", OWN_RUN.format(run=run)], cwd=tmp_path)
    own = np.array(json.loads(printed.splitlines()[-1]))
    # Both workers answer, and only one of them has compared itself with that run.
    for sweep in reference.respond(
        [jn.Sweep(0.1, 700.0 * (np.arange(n) >= 1000)) for n in (3900, 3901)]
    ):
        spikes = jn.detect_spikes(sweep.voltage, 0.1)
        assert len(spikes) > 20 and spikes == approx(own[: len(spikes)], abs=1.0)
    assert not reference.warnings and "16.3 C" in reference.conditions[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("proc run() { celsius = 20  stdinit()  continuerun(tstop)  celsius = 6.3 }", "own run"),
        ("objref s\nsoma s = new AlphaSynapse(0.5)\ns.onset = 600\ns.gmax = 1", "Without input"),
    ],
    ids=["undone setting", "own synapse"],
)
def test_a_reference_that_is_not_its_author_s_cell_is_refused(text, message, script, tmp_path):
    pytest.importorskip("neuron")
    (tmp_path / "cell.hoc").write_text(SOMA + text + "\n")
    with pytest.raises(jn.InputError, match=message):
        script(LOADS_HOC)


@pytest.mark.slow
def test_a_neuron_cell_with_a_dendrite_is_fitted(script):
    pytest.importorskip("neuron")
    brief = {"protocol": jn.Protocol(["noise"]), "effort": jn.Effort(starts=1)}
    scores = jn.fit(jn.model("gif:learned"), script(BALL_AND_STICK), **brief).scores
    assert scores["coincidence"] >= 0.85 and scores["subthreshold_error_mV"] < 2
    assert "8 segment" in scores["notes"][0] and scores["cost"]["reference"]["dt_ms"] == 0.025


@pytest.mark.slow
def test_a_neuron_cell_is_fitted_in_one_command(tmp_path):
    pytest.importorskip("neuron")
    (tmp_path / "cell.py").write_text(BALL_AND_STICK)
    command = [sys.executable, "-m", "jaxneuron", "fit", "auto", "--to", "cell.py:build", "--json"]
    scores = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert scores["kinds"]["noise"]["coincidence"] >= 0.85
    assert "at 6.3 C" in (tmp_path / "out" / "model.json").read_text()


def test_stimuli_are_written_once_and_read_as_currents(tmp_path, capsys):
    command = ["stimuli", "--rheobase", "0.2nA", "--out", str(tmp_path)]
    assert main(command) == 0 and main(command) == 2
    assert "exists already" in capsys.readouterr().err
    training, test = (jn.read(tmp_path / part) for part in ("training", "test"))
    assert [sweep.kind for sweep in training].count("noise") == 24 and len(test) == 18
    assert training[5].current.max() == approx(2.9 * 200)
    assert training[-1].current.std() == approx(600, rel=0.15)
    assert not any(np.array_equal(a.current, b.current) for a in training for b in test)

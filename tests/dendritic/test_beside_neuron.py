"""Fits to a tree and mechanisms of our own, with NEURON as the judge."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import approx
from inputs_on_tree import random_rows, stored_cell, trains

import jaxneuron as jn

HERE = Path(__file__).parent
pytestmark = pytest.mark.slow


def compile_mechanisms(folder):
    pytest.importorskip("neuron")
    subprocess.run([Path(sys.executable).with_name("nrnivmodl")], cwd=folder, check=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = shutil.copytree(HERE / "tree", tmp_path_factory.mktemp("own") / "tree")
    compile_mechanisms(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder.parent / "cache"))
        yield folder


def judged(folder, how, rows, duration):
    (folder / "rows.json").write_text(json.dumps([rows, duration]))
    subprocess.run([sys.executable, HERE / "judge.py", how], cwd=folder, check=True)
    return np.array(json.loads((folder / "spikes.json").read_text()))


def test_a_fit_predicts_input_at_places_where_the_script_had_no_synapse(folder, tmp_path):
    def fitted(model, **options):
        told, protocol = [], jn.Protocol(kinds=["steps", "noise"])
        options |= {"protocol": protocol, "progress": lambda stage, _: told.append(stage)}
        result = jn.fit(model, jn.ScriptReference(folder / "cell.py", "build"), **options)
        pooled = result.scores["dendrites"]["kinds"]["all input on the dendrites"]
        return result, pooled, any("sweeps, about" in stage for stage in told)

    # Where the soma alone is good enough, no node is tried.
    alone, without, has_simulated = fitted("auto", at_least=0.6)
    assert [row["model"] for row in alone.scores["ranking"]] == [
        "dendritic-map:0"
    ] and has_simulated
    result, pooled, has_simulated = fitted(jn.DendriticMap(nodes=3))
    assert not has_simulated, "NEURON's answers were not kept"
    assert pooled["placed"]["coincidence"] > without["placed"]["coincidence"]
    result.save(tmp_path)
    cell = jn.load(tmp_path / "model.json")

    fast, slow = cell.currents["glutamate_0"].receptors.values()
    found = fast.tau_decay, slow.tau_rise, slow.tau_decay, slow.scale / fast.scale
    assert found == approx([2.5, 3, 45, 0.3], rel=0.02) and fast.tau_rise is None
    assert [cell.currents["glutamate_2"].use, slow.reversal] == approx([0.15, 5], rel=0.02)

    rows, duration = random_rows(1, 6000.0), 6000.0
    wanted = judged(folder, "on_tree", rows, duration)
    ours = jn.simulate(cell, trains(cell, rows), duration, sample_every=10.0).spike_times()
    # This input is just above rheobase, where a twentieth more of it gives a fifth more spikes.
    assert len(wanted) > 40 and len(ours) == approx(len(wanted), rel=0.3)
    assert jn.coincidence_factor(wanted, ours, duration, 2.0) > 0.5

    # However long a burst has been, it ends once the input does.
    state = cell.initial_state()
    for _ in range(200):
        state = state | (soma := cell.reset(state))
    after = jn.simulate(cell, jn.Step(0.0), 300.0, sample_every=10.0, initial_state=soma)
    assert after.spike_count == 0

    assert pooled["placed"]["coincidence"] > pooled["at_soma"]["coincidence"] + 0.3
    assert any("under input on the region distal apic" in x for x in result.scores["verdict"])
    assert "coloured by node" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("function", "cause"),
    [("saturating", "add linearly"), ("unlike", "divide them into kinds")],
)
def test_synapses_that_ours_cannot_follow_are_refused(folder, function, cause):
    with pytest.raises(jn.InputError, match=rf"cannot follow 'odd'.* off by \d+\.\d% .*{cause}"):
        jn.ScriptReference(folder / "cell.py", function)


def test_neuron_runs_its_export(tmp_path):
    cell, rows = stored_cell(), random_rows(2, 300.0)
    jn.export(cell, "nmodl", tmp_path / "cell.mod")
    compile_mechanisms(tmp_path)
    wanted = jn.simulate(cell, trains(cell, rows), 300.0, sample_every=1.0).spike_times()
    lag = max(float(cell.period - cell.latency), 0.0)
    found = judged(tmp_path, "on_export", rows, 303.0) - lag
    assert len(wanted) >= 3 and found[: len(wanted)] == approx(wanted, abs=0.05)

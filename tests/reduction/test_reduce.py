"""Whole NEURON networks of our own, with a plain run of NEURON as the judge."""

import contextlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn
from jaxneuron.cli import main
from jaxneuron.reduction.gathering import surveyed
from jaxneuron.reduction.original import Original

HERE = Path(__file__).parent
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    pytest.importorskip("neuron")
    folder = shutil.copytree(HERE / "mechanisms", tmp_path_factory.mktemp("own") / "network")
    subprocess.run([Path(sys.executable).with_name("nrnivmodl")], cwd=folder, check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder.parent / "cache"))
        yield Path(shutil.copy(HERE / "networks.py", folder))


def plain_counts(script, function, duration):
    command = [sys.executable, script, function, str(duration)]
    printed = subprocess.run(command, cwd=script.parent, capture_output=True, check=True).stdout
    return json.loads(printed.splitlines()[-1])


def survey_of(script, function):
    with contextlib.closing(Original(script, function)) as original:
        return surveyed(original, original.read()[0], 1000.0, lambda *_: None)[0]


def test_a_copy_fires_cell_by_cell_as_the_original_does_and_survives_an_interruption(
    script, tmp_path, capsys
):
    def interrupt(stage, fraction):
        if stage.startswith("fitted 1 of"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jn.reduce(script, "balanced", progress=interrupt)
    assert main(["reduce", f"{script}:balanced", "--out", str(tmp_path), "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)
    assert scores == json.loads((tmp_path / "scores.json").read_text())
    sample = json.loads((HERE.parent / "samples/reduction-v1.json").read_text())
    assert scores.keys() == sample.keys() and scores["speed"].keys() == sample["speed"].keys()
    # Eight runs of the original, at least four replays and one fit were kept.
    assert scores["speed"]["reused_results"] >= 13
    assert [(own["cells"], own["differing"]) for own in scores["types"]] == [
        (40, ["gkbar_hh"]),
        (15, []),
    ]
    assert scores["trust"]["rate"] == "yes"
    assert "Under 1.4 times the drive" in (tmp_path / "report.html").read_text()

    network, _ = jn.load_network(tmp_path / "network.npz")
    wanted, run = plain_counts(script, "balanced", 10_000), network.simulate(10_000.0, seed=50)
    for name, counts in wanted.items():
        assert run.spikes[name].counts.sum() == approx(sum(counts), rel=0.15)
    assert np.corrcoef(run.spikes["E"].counts, wanted["E"])[0, 1] > 0.85

    # It goes on, and has gradients, as any network does.
    first = network.simulate(300.0, seed=50)
    both = first.spikes["E"].counts + network.simulate(300.0, start=first.end).spikes["E"].counts
    cells, times = run.spikes["E"].events()
    assert np.abs(both - np.bincount(cells[times < 600], minlength=40)).sum() <= 2

    def voltage(network):
        run = network.simulate(100.0, dt=scores["dt_ms"], record_voltage={"I": slice(None)})
        return run.voltage["I"].mean()

    slopes = eqx.filter_grad(voltage)(network).weights["NetStim to I by Exp2Syn#1"]
    assert np.isfinite(slopes).all() and slopes.any()


def test_every_input_is_read(script):
    survey = survey_of(script, "every_input")
    network, links = survey.network, survey.network.links
    assert [own.cells.tolist() for own in network.types] == [[0, 2, 4, 6], [1, 3, 5, 7], [8, 9, 10]]
    # Sixteen noisy NetStims have eight streams, and one more is regular.
    assert sorted(network.generators.noise) == [0] + [1] * 8
    onto_point = links.chosen(links.targets == 9)
    assert onto_point.sources.tolist() == list(range(8)) and onto_point.weights == approx([0.4] * 8)
    assert onto_point.delays == approx(2.0 + np.arange(8))
    assert sorted(links.segments[links.targets == 0]) in ([0, 0, 5], [0, 5, 5])
    assert survey.played.until is None
    assert survey.played.spikes.times == approx(
        np.sort(np.random.default_rng(2).uniform(0, 900, 60))
    )
    times = np.array([5.0, 105.0, 255.0, 405.0, 5000.0])
    assert survey.somatic_current(2, times) == approx([0, 100, 100, 0, 0])
    assert survey.somatic_current(3, times) == approx(np.array([0, 10, 25, 40, 49]) * 100 / 49)
    assert "1 NetCon(s) are switched off" in " ".join(network.conditions)


def test_input_that_is_not_recorded_to_its_end_limits_the_copy(script):
    survey = survey_of(script, "with_late_input")
    assert 30_000 < survey.played.until <= 40_000
    assert survey.somatic_current(1, np.array([199.0, 201.0, 301.0, 20_000])) == approx(
        [0, 100, 0, 0]
    )


def test_a_population_of_two_shapes_keeps_its_order(script):
    result = jn.reduce(f"{script}:every_input", duration=1000)
    wanted = np.array(plain_counts(script, "every_input", 5000)["cells"])
    runs = [result.network.simulate(5000.0, seed=seed).spikes for seed in range(4)]
    counts = np.mean([run["cells"].counts for run in runs], axis=0)
    assert counts.sum() == approx(wanted.sum(), rel=0.15)
    assert np.corrcoef(counts, wanted)[0, 1] > 0.9
    rate = result.scores["populations"]["points"]["measures"]["rate"]
    assert rate["copy"] == approx(rate["original"], rel=0.25) and rate["original"] > 5


def test_cells_without_synapses_are_grouped_and_follow_their_own_clamps_under_cvode(script):
    result = jn.reduce(script, "without_synapses", duration=500)
    theirs, ours = (side[1.0][0].counts for side in result.runs["Cell"])
    assert np.ptp(theirs) > 8 and ours == approx(theirs, rel=0.1)


def test_a_peak_conductance_joins_the_weight_and_a_label_is_passed_over(script):
    survey = survey_of(script, "with_peaks")
    (receptor,) = survey.synapses[0].receptors.values()
    assert receptor.tau_decay == approx(4.0, rel=0.01)
    opened = survey.network.links.weights * survey.scales * receptor.scale
    assert opened == approx(1 + np.arange(30) / 10, rel=0.01)


def test_a_cell_that_nothing_touches_is_named_as_left_out(script):
    network = survey_of(script, "unlisted").network
    assert network.cells == 2 and "touches 1 other cell" in " ".join(network.conditions)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        ("gap_junction", "Gap cannot be carried over: it reads a variable elsewhere"),
        ("hebbian_synapse", "Hebb cannot be carried over: it watches"),
        ("alpha_synapse", "AlphaSynapse cannot be carried over"),
        ("voltage_clamp", "SEClamp"),
        ("other_artificial_cell", "IntFire2 is not"),
        ("switched_netstim", "NetStim that a cell switches"),
        ("link_from_a_gate", "another variable than a voltage"),
        ("learning", "weight of a link onto Exp2Syn changes"),
        ("played_conductance", "gkbar_hh of cell 1 .* changes"),
        ("second_threshold", "threshold of 45 mV"),
        ("random_kinetics", "'Exp2Syn'.*differ from each other"),
        ("passive_cell", "never cross their threshold"),
        ("a_protocol_in_its_run", "goes on to 100 ms by itself"),
        ("a_cell_twice", "listed more than once"),
        ("cell_objects", "list of sections"),
    ],
)
def test_what_cannot_be_carried_is_refused_by_name_before_any_fit(script, function, cause):
    def no_fit(stage, fraction):
        assert "fit" not in stage

    with pytest.raises(jn.InputError, match=cause):
        jn.reduce(script, f"with_{function}", duration=200, progress=no_fit)

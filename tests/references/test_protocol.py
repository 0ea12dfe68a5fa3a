"""The protocol's synapses are the ones that it states, and it finds where a model stops."""

import dataclasses

import numpy as np
import pytest
from helpers import ROOT

import jaxneuron as jn
from jaxneuron.cli.arguments import parser
from jaxneuron.cli.fit import _protocol
from jaxneuron.references.model import ModelReference
from jaxneuron.references.protocol import Sensitivity, limit_stimuli, strength
from jaxneuron.scoring.scores import compare_on
from jaxneuron.scoring.verdict import verdict

OWN = jn.Protocol(
    ["inhibited firing", "asynchronous synapses", "pure inhibition"],
    excitatory_reversal=5.0,
    inhibitory_reversal=-70.0,
    inhibitory_rise=1.0,
    inhibitory_decay=12.0,
)
FITS = sorted((ROOT / "fits").glob("*-to-*"))


@pytest.fixture(scope="module")
def deep_cell():
    return ModelReference(jn.LIF(v_rest=-92.0, refractory=2.0)).divide(None, OWN, 0, False)


def test_synapses_reverse_where_the_verdict_says_whatever_the_cell_s_rest(deep_cell):
    def reversals(kind):
        sweep = next(sweep for sweep in deep_cell.test if sweep.kind == kind)
        return (sweep.current / np.where(sweep.conductance > 0, sweep.conductance, np.nan))[100:]

    np.testing.assert_allclose(reversals("pure inhibition"), -70)
    mixed = reversals("asynchronous synapses")
    assert -70 <= np.nanmin(mixed) < -40 and -20 < np.nanmax(mixed) <= 5
    (said,) = deep_cell.synapses
    assert "at the soma" in said and "reversed at 5 mV" in said
    assert "rose in 1 ms and decayed in 12 ms and reversed at -70 mV" in said


def test_a_volley_is_the_difference_of_two_exponentials(deep_cell):
    sweeps = [s.conductance for s in deep_cell.training if s.kind == "inhibited firing"]
    time = np.arange(1, 31) * 0.1
    expected = np.exp(-time / 12) - np.exp(-time / 1)
    firsts = [g[np.argmax(g > 0) :][:30] for g in sweeps]
    assert any(np.allclose(g / g.max(), expected / expected.max(), atol=1e-6) for g in firsts)


@pytest.mark.parametrize(
    "options",
    [
        {"inhibitory_reversal": 10.0},
        {"excitatory_reversal": np.nan},
        {"excitatory_rise": 3.0},
        {"inhibitory_decay": 0.0},
        {"rates": (30.0, 10.0)},
        {"kinds": ["overdrive"]},
    ],
)
def test_a_protocol_that_means_nothing_is_refused(options):
    with pytest.raises(jn.InputError):
        jn.Protocol(**options)


def test_the_command_line_sets_the_protocol():
    flags = [
        "fit",
        "lif",
        "--to",
        "adex",
        "--rates",
        "2",
        "8",
        "--inhibitory-reversal",
        "-70",
        "--excitatory-decay",
        "5",
    ]
    expected = jn.Protocol(rates=(2.0, 8.0), inhibitory_reversal=-70.0, excitatory_decay=5.0)
    assert _protocol(parser().parse_args(flags)) == expected
    assert _protocol(parser().parse_args(flags[:4])) is None


@pytest.mark.parametrize("block", [150.0, 1234.0, 9000.0])
def test_overdrive_lies_on_both_sides_of_a_known_block(block):
    def answers(stimuli):
        trains = [np.arange(25.0, 150 if strength(s) < block else 30, 10) for s in stimuli]
        return [dataclasses.replace(s, spikes=t) for s, t in zip(stimuli, trains, strict=True)]

    parts = limit_stimuli(Sensitivity(20.0, 100.0, -65.0), answers, jn.Protocol(), "overdrive")
    training, test = (np.array([strength(s) for s in part]) / block for part in parts[::2])
    assert training[training < 1].max() > 0.8 and training[training > 1].min() < 1.2
    assert (test < 1).sum() == 3 and (test > 1).sum() == 2


def test_a_simulator_that_gives_way_at_a_limit_is_still_fitted():
    class Brittle(ModelReference):
        def _rough_answers(self, stimuli):
            if stimuli[0].kind == "overdrive":
                raise jn.InputError("The voltage has a gap.")
            return super()._rough_answers(stimuli)

    cell = Brittle(jn.LIF(v_rest=-92.0, refractory=2.0))
    data = cell.divide(None, jn.Protocol(["steps", "overdrive"]), 0, False)
    assert {sweep.kind for sweep in data.test} == {"steps"}
    assert cell.warnings == ["The reference failed under overdrive, which is untested."]


def test_a_reference_goes_by_its_name_unless_it_was_changed():
    cell = jn.model("wang-buzsaki")
    assert ModelReference(cell).name == "wang-buzsaki"
    assert ModelReference(cell.with_parameters(capacitance=90.0)).name == "Membrane"


@pytest.mark.slow
@pytest.mark.parametrize("folder", FITS, ids=lambda folder: folder.name)
def test_no_stored_fit_fires_under_pure_inhibition(folder):
    inhibition = jn.Conductance(jn.Step(np.geomspace(1.0, 4000.0, 16), 50.0), -80.0)
    trace = jn.simulate(jn.load(folder / "model.json"), inhibition, 1000.0, sample_every=100.0)
    assert not trace.spike_count.any()


def test_no_conductance_makes_rulkov_s_map_oscillate():
    inhibition = jn.Conductance(jn.Step(np.array([0.1, 1.0, 100.0])), -80.0)
    trace = jn.simulate(jn.Rulkov(), inhibition, 200.0, sample_every=100.0)
    assert not trace.spike_count.any() and np.all(trace.voltage[:, -1] < trace.voltage[:, 0])


@pytest.mark.slow
def test_the_learned_map_blocks_with_its_reference_and_another_model_says_where_it_stops():
    reference = ModelReference(jn.model("wang-buzsaki"))
    protocol = jn.Protocol(["paired pulses", "overdrive", "synaptic overdrive"])
    test = jn.Recording(reference.divide(None, protocol, 3, False).test)
    learned, simple = (
        jn.load(ROOT / f"fits/{x}-to-wang-buzsaki/model.json") for x in ("auto", "izhikevich")
    )
    drive = jn.Step(np.array([3000.0, 0.0]), 20.0, 200.0)
    drive += jn.Conductance(jn.Step(np.array([0.0, 120.0]), 20.0, 200.0), 0.0)
    trace = jn.simulate(learned, drive + jn.Step(100.0, 220.0), 300.0)
    for spikes, voltage in zip(trace.spike_times(), trace.voltage, strict=True):
        assert np.sum(spikes < 220) == 1 and np.sum(spikes > 220) > 2
        assert -45 < voltage[1500] < -15
    comparison = compare_on(simple, test, 2.0)
    assert sum(comparison.pooled.reference_counts) == sum(
        comparison.kinds["paired pulses"].reference_counts
    )
    (line,) = (line for line in verdict(comparison) if line.startswith("Under overdrive"))
    assert "are wrong from" in line and "depolarisation block at" in line

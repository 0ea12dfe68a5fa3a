"""Other people's recordings and simulations, against the counts that come with them."""

import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn
from jaxneuron.calibrate.candidates import suited_to
from jaxneuron.scoring.scores import compare

COUNTS = {
    "raphe/DRN158_gaba_training.abf": [309],
    "raphe/DRN162_5ht_training.abf": [294],
    "raphe/DRN160_5ht_training.abf": [151],
    "raphe/DRN156_5ht_training.abf": [376],
    "raphe/DRN162_5ht_steps.abf": [0, 0, 0, 0, 0, 0, 0, 0, 1, 2, 4, 5, 5, 6, 7, 7],
    "abf/18425108.abf": [20],
    "abf/18425108_abf1.abf": [20],
    "abf/171116sh_0018.abf": [0, 0, 0, 0, 0, 0, 2, 3, 6, 8, 10, 12, 12, 14, 16, 16, 18],
    "abf/171116sh_0016.abf": [0, 0, 0, 0, 0, 0, 0, 1, 2, 3, 4],
    "abf/File_axon_5.abf": [0, 0, 0, 0, 0, 0, 2, 2, 3],
    "nwb/*ME_9_CC.nwb": [0, 0, 0, 9, 21, 27, 33, 37, 42, 46],
    "igor/X_IDrest_*": [0, 11, 21, 32, 37, 41],
    "igor/X_APThreshold_ch1*": [18],
    "text/*IDRest_10?.asc": [0, 14, 22, 29, 33],
    "cortex/raw/X_IDrest_ch0_385.ibw": [37],
    "cortex/command_leads.npz": [4, 11, 17, 21, 24, 28, 31, 31],
    "cortex/incf2007A_steps.npz": [92, 82, 115, 73, 528, 516, 523, 521],
}


def read(data, pattern, **options):
    return jn.read(sorted((data / "recordings").glob(pattern)), **options)


def counts(recording):
    return [len(sweep.spikes) for sweep in recording]


@pytest.mark.parametrize("pattern", COUNTS)
def test_spike_counts(data, pattern):
    assert counts(read(data, pattern)) == COUNTS[pattern]


@pytest.mark.parametrize(
    ("name", "sweep", "count"), [("171116sh_0019", 17, 2), ("190619B_0003", 6, 8), ("PYR2", 11, 8)]
)
def test_plateaus_and_block_are_not_spikes(data, name, sweep, count):
    assert counts(read(data, f"abf/{name}.abf"))[sweep] == count


def test_a_count_that_differs_from_plain_crossings_is_said(data):
    recording = read(data, "cortex/incf2007A_noise.npz", sweeps=range(20, 24))
    # The few further crossings are the electrode's, and none of them reaches 0 mV.
    assert counts(recording) == [len(jn.detect_spikes(s.voltage, s.dt, 0.0)) for s in recording]
    assert counts(recording) == approx([212, 218, 221, 221], abs=2)
    (note,) = (note for note in recording.notes if "crossings" in note)
    assert "(216, 220, 219)" in note and "(218, 221, 221)" in note and not recording.warnings


def test_rates_are_over_the_steps_and_not_the_sweep(data):
    # These two fire 6 and 16 spikes in their two steps of half a second.
    sweeps = list(read(data, "abf/171116sh_0018.abf", sweeps=[8, 14]))
    assert compare(sweeps, sweeps, 2.0).pooled.covers.rate_hz == approx([6, 16])


def test_steps_and_pulses_survive_interference_and_artefacts(data):
    step, pulses = (read(data, f"cortex/raw/X_{name}.ibw") for name in ("*0_327", "*0_410"))
    time, current = step[0].time, step[0].current
    size = current[(time > 700) & (time < 2700)].mean() - current[time < 700].mean()
    assert size == approx(250, rel=0.15)
    time, current = pulses[0].time, pulses[0].current
    for start in (10.5, 54.0):
        assert current[(time > start) & (time < start + 1.6)].mean() == approx(1200, abs=80)
    assert not step.warnings and not pulses.warnings


@pytest.mark.parametrize("name", ["two_level", "subthreshold", "near_rheobase"])
def test_sound_cortical_recordings_draw_no_warning(data, name):
    for file in sorted(data.glob(f"recordings/cortex/sscx_*_{name}.npz")):
        assert not jn.read(file).warnings, file.name


def test_an_adapting_pyramidal_cell_is_regular(data):
    strongest = read(data, "cortex/sscx_C060114A7_steps.npz")[-1]
    assert jn.analysis.classify(strongest.spikes, 700, 2700)[0] == "regular"


def test_channels_are_chosen_by_unit_and_range(data):
    (sweep,) = read(data, "abf/18425108.abf")
    assert sweep.dt == 0.04 and np.median(sweep.voltage) == approx(-71, abs=1)
    assert sweep.current.max() == approx(2500, rel=0.04)
    assert read(data, "igor/X_IDrest_ch0_325.ibw")[0].holding == approx(-82, abs=3)


def test_what_was_measured_is_preferred_to_the_command(data):
    assert read(data, "abf/18425108_abf1.abf")[0].current.max() == approx(2500, rel=0.04)
    assert read(data, "raphe/DRN159*")[0].holding == approx(-21, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "is_mixed"),
    [
        ("raphe/DRN158*", False),
        ("raphe/DRN160*", False),
        ("raphe/DRN162*", False),
        ("igor/*.ibw", False),
        ("text/*.asc", False),
        ("abf/171116sh_001[68].abf", False),
        ("raphe/DRN1[56][08]*training.abf", True),
        ("raphe/*steps.abf", True),
        ("raphe/DRN1[56][26]*training.abf", True),
    ],
)
def test_files_of_different_cells_are_told_apart(data, pattern, is_mixed):
    assert any("different cells" in text for text in read(data, pattern).warnings) == is_mixed


@pytest.mark.parametrize("pattern", ["abf/PYR1.abf", "abf/PYR2.abf", "nwb/*PYR2.nwb"])
def test_no_spike_leaks_into_the_current(data, pattern):
    for sweep in read(data, pattern):
        # The transients were 150 pA and more, and the monitor's own noise reaches about 40.
        plateau = sweep.current[1000:10_000]
        assert np.abs(plateau - np.median(plateau)).max() < 50


def test_the_nwb_copy_has_the_same_spikes(data):
    for a, b in zip(read(data, "abf/PYR2.abf"), read(data, "nwb/*PYR2.nwb"), strict=True):
        np.testing.assert_allclose(a.spikes, b.spikes, atol=0.01)


def test_a_table_without_header_needs_options(data):
    options = {
        "units": ["mV"],
        "rate": 5000,
        "steps": [150, 200, 300, 600],
        "step_start": 100,
        "step_stop": 900,
    }
    assert counts(read(data, "text/ca3*", **options)) == [0, 2, 5, 17]


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("abf/171116sh_0017.abf", "stimulus file is missing"),
        ("abf/File_axon_3.abf", "No current was found.*--steps"),
        ("abf/opto_aps_bad_units.abf", r"\(pA\).*--units"),
        ("abf/171116sh_0011.abf", "voltage-clamp"),
        ("abf/18702001-step.atf", "voltage clamp"),
        ("nwb/*ST50_C.nwb", "voltage-clamp"),
        ("text/ca3*", "--units"),
    ],
)
def test_refusals(data, pattern, cause):
    with pytest.raises(jn.InputError, match=cause):
        jn.fit(jn.model("izhikevich"), read(data, pattern))


@pytest.mark.parametrize(("cell", "reliability"), [("DRN158", 0.71), ("DRN162", 0.74)])
def test_trial_to_trial_reliability(data, cell, reliability):
    scores = jn.score(jn.LIF(), read(data, f"raphe/{cell}*test.abf"), window=4)
    assert scores["reliability"] == approx(reliability, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hodgkin-huxley", "wang-buzsaki", "pospischil:rs"])
def test_our_cells_predict_brian2_s_under_noise(data, name):
    recording = jn.read(
        data / "simulated" / f"{name.replace('-', '_').replace(':', '_')}_train.npz"
    )
    assert jn.score(jn.model(name), recording, window=0.5)["coincidence"] > 0.98


@pytest.mark.slow
def test_a_real_cell_under_noise(data):
    training, test = (read(data, f"raphe/DRN158*{part}.abf") for part in ("training", "test"))
    result = jn.fit("auto", training, test=test, window=4)
    scores = result.scores
    assert scores["model"] == "gif:learned" and scores["md_star"] >= 0.7
    assert scores["coincidence"] >= 0.54 and result.model.prediction_memory == 20


@pytest.mark.slow
def test_a_real_cell_under_steps(data):
    scores = jn.fit(jn.model("adex"), read(data, "abf/171116sh_0018.abf")).scores
    np.testing.assert_allclose(scores["model_counts"], scores["reference_counts"], atol=2)


@pytest.mark.slow
def test_wilson_s_search_gets_past_the_ridges_of_wang_buzsaki(data):
    training, test = (
        jn.read(data / "simulated" / f"wang_buzsaki_{part}.npz") for part in ("train", "test")
    )
    assert jn.fit(jn.model("wilson"), training, test=test).scores["coincidence"] >= 0.74


@pytest.mark.parametrize("cell", ["C060109A1", "C060110A3"])
def test_a_quiet_filtered_cell_is_not_taken_for_a_simulation(data, cell):
    steps, silent = (read(data, f"cortex/sscx_{cell}_{x}.npz") for x in ("steps", "subthreshold"))
    assert suited_to([steps[2], *silent], wants_cheapest=False).first == ["cortical", "adex"]

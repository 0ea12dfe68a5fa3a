"""Readings are checked against the voltage, and spikes against the recording's own noise."""

import warnings

import numpy as np
import pytest
from helpers import approx
from scipy.signal import lfilter
from writers import Session, atf, passive

import jaxneuron as jn

DT = 0.1
TIME = np.arange(10_000) * DT
STEP = np.where((TIME >= 300) & (TIME < 700), 100.0, 0.0)
SPIKES = np.array([350.0, 430.0, 520.0, 610.0])


def hiss(size, seed=0):
    return size * np.random.default_rng(seed).standard_normal(len(TIME))


NOISE = lfilter([0.25], [1, -0.97], hiss(60.0, 1))


def bumps(times, height, width):
    return sum(height * np.exp(-(((TIME - t) / width) ** 2)) for t in times)


@pytest.fixture
def read(tmp_path):
    def read(current, voltage, name="cell", **options):
        file = tmp_path / f"{name}.npz"
        np.savez(file, time_ms=TIME, current_pA=current, voltage_mV=voltage + hiss(0.05))
        return jn.read(file, **options)

    return read


# The current, the one that was really played, the refusal, and the option that settles it.
IMPOSSIBLE = {
    "wrong sign": (-STEP, STEP, "against the current", {"current_scale": -1}),
    "wrong sign in noise": (-NOISE, NOISE, "against the current", {"current_scale": -1}),
    "nA taken for pA": (STEP / 1000, STEP, "resistance would be", {"current_scale": 1000}),
    "pA taken for nA": (STEP * 1000, STEP, "resistance would be", {"current_scale": 0.001}),
    "late": (STEP, np.roll(STEP, 200), "20 ms after", {"current_delay": 20}),
    "early": (NOISE, np.roll(NOISE, -500), "50 ms before", {"current_delay": -50}),
}


@pytest.mark.parametrize("fault", IMPOSSIBLE)
def test_what_no_cell_does_is_refused_with_the_option_that_settles_it(fault, read):
    current, played, cause, option = IMPOSSIBLE[fault]
    flag = "--" + next(iter(option)).replace("_", "-")
    with pytest.raises(jn.InputError, match=f"{cause}.*{flag}"):
        read(current, passive(played, DT))
    with warnings.catch_warnings(action="error"):
        assert read(current, passive(played, DT), **option)[0].current[:9000] == approx(
            played[:9000]
        )
    with pytest.warns(match=cause):
        read(current, passive(played, DT), current_scale=1)


def test_a_current_without_any_response_is_refused(read):
    with pytest.raises(jn.InputError, match=r"does not respond.*--current-channel"):
        read(STEP, passive(0 * STEP))


DOUBTS = {
    "no step": (0 * STEP, passive(STEP, DT), "steps where the current does not"),
    "other noise": (NOISE, passive(NOISE[::-1], DT), "explains almost none"),
    "resistance changes": (
        [STEP, STEP],
        np.array([passive(STEP, DT, resistance) for resistance in (30, 200)]),
        "changes between sweeps",
    ),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_what_is_odd_but_possible_is_a_python_warning(doubt, read):
    current, voltage, warning = DOUBTS[doubt]
    with pytest.warns(match=warning):
        assert warning in " ".join(read(current, voltage).warnings)


def test_two_cells_columns_are_refused_and_repeats_of_one_are_not(tmp_path):
    def table(*resistances):
        voltages = [passive(STEP, DT, size) + hiss(0.05, size) for size in resistances]
        header = "time_ms,current_pA,Vm1_mV,Vm2_mV"
        np.savetxt(tmp_path / "a.csv", np.c_[TIME, STEP, *voltages], "%g", ",", header=header)
        return tmp_path / "a.csv"

    assert len(jn.read(table(100, 110))) == 2
    with pytest.raises(jn.InputError, match=r"not of one cell.*--voltage-channel"):
        jn.read(table(100, 170))
    second = jn.features(jn.read(tmp_path / "a.csv", voltage_channel="Vm2"))
    assert second["input_resistance_MOhm"] == approx(170, rel=0.01)


def test_a_level_that_the_amplifier_kept_is_read_among_fast_spikes():
    from jaxneuron.recordings.readers.currents import Response, _as_measured

    kept, spikes = np.where(TIME >= 300, 100.0, 0.0), np.arange(302.0, 999.0, 5.0)
    measured = kept + hiss(1.0) + bumps(spikes, 300, 0.2)
    assert _as_measured(STEP, measured, Response(0, DT, None, spikes)) == approx(kept, abs=2)


@pytest.mark.parametrize("current", [STEP, -STEP - 40, NOISE, TIME / 5])
def test_a_sound_recording_has_no_warning(current, read):
    assert not read(current + hiss(3.0, 2), passive(current, DT)).warnings


def test_dips_below_rest_between_spikes_are_no_wrong_sign(read):
    voltage = -70 - STEP / 20 + bumps(SPIKES, 110, 0.5)
    assert not read(STEP, voltage).warnings
    with pytest.raises(jn.InputError, match="against the current"):
        read(-STEP, voltage + STEP / 10)


def test_a_folder_of_different_cells(read, tmp_path):
    read(STEP, passive(STEP, DT), "a")
    read(-STEP, passive(-STEP, DT, 110), "b")
    assert not jn.read(tmp_path).warnings
    read(STEP, passive(STEP, DT, 220), "c")
    assert "a.npz and c.npz may be different cells" in jn.read(tmp_path).warnings[0]
    read(STEP, passive(STEP, DT, 300), "d")
    with pytest.raises(jn.InputError, match=r"a\.npz and d\.npz are not of one cell.*--each"):
        jn.read(tmp_path)


def test_a_noisy_holding_current_is_kept(read):
    (sweep,) = read(STEP - 30 + hiss(15.0, 3), passive(STEP - 30, DT))
    assert sweep.holding == approx(-30, abs=3)


def test_voltage_clamp_with_a_ramp(read):
    command = np.interp(TIME, [0, 200, 800, 801], [-70, -70, 10, -70])
    current = 2 * (command + 70) + 300 / (1 + np.exp(-(command + 20) / 6))
    assert read(current + hiss(2.0, 4), command).voltage_clamp


def test_an_idle_channel_is_no_second_cell(tmp_path):
    class WithIdle(Session):
        def channels(self, sweep):
            return [("aux", "mV", 5.2 + hiss(0.3)[:640]), *super().channels(sweep)]

    atf(tmp_path / "cell.atf", WithIdle([100], 0))
    recording = jn.read(tmp_path)
    assert recording[0].voltage[0] == approx(-70) and not recording.warnings


@pytest.mark.parametrize(
    ("height", "width", "rest"), [(100, 0.4, -70), (17, 1.0, -45), (75, 8.0, -70), (40, 4.0, -55)]
)
def test_small_and_broad_spikes_count(height, width, rest, read):
    (sweep,) = read(STEP, passive(STEP, DT, rest=rest) + bumps(SPIKES, height, width))
    assert sweep.spikes == approx(SPIKES - width, abs=width)


def test_the_tired_last_spike_of_a_train_counts(read):
    voltage = passive(STEP, DT, rest=-45) + bumps(SPIKES, 55, 1.0) + bumps([660], 38, 4.0)
    assert len(read(STEP, voltage)[0].spikes) == 5


def test_glitches_synaptic_potentials_and_hiss_are_no_spikes(read):
    since = np.maximum(TIME - 150, 0)
    voltage = passive(STEP, DT, rest=-55) + 14 * (np.exp(-since / 15) - np.exp(-since))
    voltage[[2000, 4000, 9000]] += 90
    assert not len(read(STEP, voltage)[0].spikes)
    assert not len(read(STEP, passive(STEP, DT, rest=-50) + hiss(5.0, 5))[0].spikes)


def test_a_bridge_transient_is_no_spike_but_a_spike_at_an_edge_is_one(read):
    transients = lfilter([0.8], [1, -0.6], np.diff(STEP, prepend=0))
    assert not len(read(STEP, passive(STEP, DT) + transients)[0].spikes)
    assert len(read(STEP, passive(STEP, DT) + bumps([*SPIKES, 700.2], 100, 0.3))[0].spikes) == 5


def test_pulses_that_begin_before_their_spikes_are_the_stimulus(read):
    pulses = sum(2500.0 * ((t - 1.5 <= TIME) & (t + 0.5 > TIME)) for t in SPIKES)
    (sweep,) = read(pulses + hiss(3.0, 6), passive(pulses, DT, 30) + bumps(SPIKES, 100, 0.4))
    assert len(sweep.spikes) == 4 and sweep.current == approx(pulses, abs=15)


def test_depolarisation_block_is_voiced(read):
    voltage = passive(STEP, DT, 520) + bumps([325, 340], 50, 0.5)
    assert any("block" in warning for warning in read(STEP, voltage).warnings)


def test_like_remarks_are_made_once_and_sweeps_are_counted_within_their_file(read, tmp_path):
    for name in "abcde":
        read([STEP, STEP], np.array([passive(STEP, DT), passive(0 * STEP)]), name)
    recording = jn.read(tmp_path)
    assert (
        "a.npz, b.npz, c.npz and 2 more: Sweep 1: Passed over. The current" in recording.warnings[0]
    )
    assert len(recording) == 5
    assert len(recording.notes) == len(jn.read(tmp_path / "a.npz").notes)


def test_beside_full_spikes_small_peaks_are_none(read):
    voltage = passive(STEP, DT) + bumps(SPIKES, 100, 0.4) + bumps(SPIKES + 30, 35, 0.4)
    recording = read(STEP, voltage)
    assert len(recording[0].spikes) == 4 and not recording.warnings

"""Reading and writing, on files made here."""

import datetime

import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn

TIME = np.arange(600) * 0.1
CURRENT = np.where((TIME > 9.95) & (TIME < 49.95), 100.0, 0.0)
VOLTAGE = np.round(
    -65 + np.sin(TIME / 7) + sum(95 * np.exp(-(((TIME - t) / 0.4) ** 2)) for t in (20, 35)), 3
)


def text(header="time_ms,current_pA,voltage_mV", columns=(TIME, CURRENT, VOLTAGE), separator=","):
    rows = (separator.join(f"{value:.9g}" for value in row) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows]) + "\n"


def assert_is_the_sweep(sweep):
    assert sweep.dt == approx(0.1, rel=1e-9)
    np.testing.assert_allclose(sweep.current, CURRENT, atol=1e-6)
    np.testing.assert_allclose(sweep.voltage, VOLTAGE, atol=0.02)
    np.testing.assert_allclose(sweep.spikes, [19.65, 34.65], atol=0.03)


def saved(tmp_path, content, name="cell.csv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


AS_SAVED = {
    "clean": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text().replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": text(
        "Zeit (\xb5s),Strom (pA),Spannung (mV)", (TIME * 1000, CURRENT, VOLTAGE)
    ).encode("cp1252"),
    "decimal commas": text().replace(",", ";").replace(".", ","),
    "quoted": "\n".join(
        ",".join(f'"{x.replace(".", ",")}"' for x in row.split(",")) for row in text().split()
    ),
    "title and blanks": "Cell 3, day 2\n2024\n\n" + text().replace("\n", "\n,,\n", 5),
    "order and case": text("VM [MV],TIME (S),I (NA)", (VOLTAGE, TIME / 1000, CURRENT / 1000)),
    "amperes": text("t (s) I (A) V (V)", (TIME / 1000, CURRENT * 1e-12, VOLTAGE / 1000), " "),
    "row of units": text("t\tI\tV\nms\tpA\tmV", separator="\t"),
    "swapped names": text("time (ms),Vm (pA),Im (mV)"),
    "remarks": text().replace("\n", ",fine\n"),
    "empty column": text().replace("\n", ",\n"),
    "empty first column": "".join(f",{row}\n" for row in text().split()),
    "gap between columns": text().replace(",", ",,"),
    "old Mac": text().replace("\n", "\r"),
}


@pytest.mark.parametrize("variant", AS_SAVED)
def test_text_as_people_save_it(variant, tmp_path):
    (sweep,) = jn.read(saved(tmp_path, AS_SAVED[variant]))
    assert_is_the_sweep(sweep)


def test_sweeps_in_rows_columns_or_files(tmp_path):
    twice = [np.repeat([1, 2], 600), *(np.tile(x, 2) for x in (TIME, CURRENT, VOLTAGE))]
    saved(tmp_path, text("Sweep,t (ms),I (pA),V (mV)", twice), "cell 2.csv")
    saved(
        tmp_path,
        text("t (ms),I (pA),V1 (mV),V2 (mV)", (TIME, CURRENT, VOLTAGE, VOLTAGE)),
        "cell 3.csv",
    )
    saved(tmp_path, text(columns=(TIME[:400:2], CURRENT[:400:2], VOLTAGE[:400:2])), "cell 10.csv")
    *same, other = jn.read(tmp_path)
    assert len(same) == 4 and (other.dt, other.duration) == (0.2, 40)
    for sweep in same:
        assert_is_the_sweep(sweep)
    assert [s.dt for s in jn.read(tmp_path, sweeps=[1, 4])] == [0.1, 0.2]


def test_rounded_time_stamps(tmp_path):
    path = saved(tmp_path, text(columns=(np.round(np.arange(600) / 30, 2), CURRENT, VOLTAGE)))
    assert jn.read(path)[0].dt == approx(1 / 30, rel=1e-6)


def test_uneven_time_steps_as_a_variable_step_solver_writes_them(tmp_path):
    near_events = np.abs(TIME[:, None] - [10, 20, 35, 50]).min(axis=1) < 2
    kept = near_events | (np.arange(600) % 7 == 0) | (TIME[-1] == TIME)
    (sweep,) = jn.read(saved(tmp_path, text(columns=[x[kept] for x in (TIME, CURRENT, VOLTAGE)])))
    assert sweep.spikes == approx([19.65, 34.65], abs=0.03)
    assert np.interp(TIME, sweep.time, sweep.current) == approx(CURRENT, abs=1e-6)


def test_options_override_guesses(tmp_path):
    path = saved(tmp_path, text("", (VOLTAGE + 10,)))
    options = {"units": ["mV"], "rate": 10_000, "steps": [100], "step_start": 10, "step_stop": 50}
    assert_is_the_sweep(jn.read(path, junction_potential=10, **options)[0])
    assert len(jn.read(path, threshold=50, **options)[0].spikes) == 0


FAULTS = {
    "empty": ("", "empty"),
    "prose": ("Dear colleague,\nhere is the cell.\n", "no rows of numbers"),
    "binary": (bytes(range(256)) * 4, "binary"),
    "truncated": (text()[:-12], "Line 601"),
    "gap": (text(columns=(TIME, CURRENT, np.where(abs(TIME - 30) < 1, np.nan, VOLTAGE))), "NaN"),
    "backwards": (text(columns=(TIME[::-1], CURRENT, VOLTAGE)), "backwards"),
    "missing rows": (
        text(columns=[np.delete(x, np.s_[300:320]) for x in (TIME, CURRENT, VOLTAGE)]),
        "Rows are missing",
    ),
    "no units": (text("t,I,V"), "--units"),
    "wrong unit": (text("t (ms),I (pA),V (V)"), "--units"),
    "ambiguous commas": (text().replace(".", ","), "columns|Line"),
    "bad first cell": (text().replace("\n0,0,", "\nn/a,0,"), "Line 2: 'n/a'"),
    "word": (text().replace("\n30,100,", "\n30,oops,"), "Line 302: 'oops'"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_name_the_file_and_the_cause(fault, tmp_path):
    content, cause = FAULTS[fault]
    with pytest.raises(jn.InputError, match=rf"cell\.csv: .*({cause})"):
        jn.read(saved(tmp_path, content))


@pytest.mark.parametrize("suffix", ["abf", "atf", "nwb", "ibw", "npz"])
def test_a_file_of_another_format(suffix, tmp_path):
    with pytest.raises(jn.InputError, match=f"cell.{suffix}"):
        jn.read(saved(tmp_path, text(), f"cell.{suffix}"))


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "cell.npz", time_ms=TIME, current_pA=CURRENT.astype(object))
    with pytest.raises(jn.InputError, match="pickled"):
        jn.read(tmp_path / "cell.npz")


def test_abf_whole_truncated_and_absurd(tmp_path):
    from pyabf.abfWriter import writeABF1

    path, options = tmp_path / "cell.abf", {"steps": [100] * 8, "step_start": 10, "step_stop": 50}
    writeABF1(np.tile(VOLTAGE, (8, 1)), str(path), 10_000, units="mV")
    whole = path.read_bytes()
    assert_is_the_sweep(jn.read(path, **options)[7])
    with pytest.raises(jn.InputError, match=r"No current was found.*--steps"):
        jn.read(path)
    with pytest.raises(jn.InputError, match="truncated"):
        jn.read(saved(tmp_path, whole[:-3000], "cut.abf"), **options)
    with pytest.raises(jn.InputError, match="limit"):
        jn.read(
            saved(tmp_path, whole[:10] + (2**31 - 1).to_bytes(4, "little") + whole[14:], "big.abf")
        )


def test_nwb_in_si_units_is_ordered_by_sweep_number(tmp_path):
    import pynwb

    file = pynwb.NWBFile("test", "1", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    electrode = file.create_icephys_electrode("e", file.create_device("d"), "soma")
    for number in (10, 1, 2):
        shared = {
            "electrode": electrode,
            "gain": 1.0,
            "rate": 1e4,
            "sweep_number": np.uint32(number),
        }
        file.add_acquisition(
            pynwb.icephys.CurrentClampSeries(name=f"v{number}", data=VOLTAGE / 1e3, **shared)
        )
        file.add_stimulus(
            pynwb.icephys.CurrentClampStimulusSeries(
                name=f"i{number}", data=number * CURRENT / 1e12, **shared
            )
        )
    with pynwb.NWBHDF5IO(tmp_path / "cell.nwb", "w") as writer:
        writer.write(file)
    recording = jn.read(tmp_path / "cell.nwb")
    assert [sweep.current.max() for sweep in recording] == approx([100, 200, 1000])
    assert_is_the_sweep(recording[0])


def test_spike_artefacts_are_taken_out_of_a_recorded_current(tmp_path):
    rng = np.random.default_rng(0)
    dirty = CURRENT + rng.standard_normal(600) - 5 * np.gradient(VOLTAGE)
    recording = jn.read(saved(tmp_path, text(columns=(TIME, dirty, VOLTAGE))))
    assert np.abs(dirty - CURRENT).max() > 80
    (sweep,) = recording
    is_near = np.any((TIME[:, None] > sweep.spikes - 1.6) & (TIME[:, None] < sweep.spikes + 5.1), 1)
    assert np.abs(sweep.current - CURRENT)[is_near].max() < 3
    # Everywhere else the current is as recorded, noise and all.
    assert sweep.current[~is_near] == approx(dirty[~is_near], abs=1e-3)
    assert "transient" in recording.notes[-1]


def test_voltage_clamp_is_recognised_from_its_shape(tmp_path):
    columns = (TIME, 500 * np.exp(-TIME / 20), -70 + 0.5 * CURRENT)
    assert jn.read(saved(tmp_path, text(columns=columns))).voltage_clamp


def test_spike_times_in_place_of_a_voltage(tmp_path):
    np.savez(
        tmp_path / "cell.npz",
        time_ms=TIME,
        current_nA=[CURRENT / 1e3] * 2,
        spikes_s=[[0.02, np.nan], [0.01, 0.03]],
    )
    recording = jn.read(tmp_path / "cell.npz")
    assert [sweep.spikes.tolist() for sweep in recording] == [[20], [10, 30]]


@pytest.fixture(scope="module")
def simulated():
    steps = jn.Step(np.array([8.0, 12.0]), 5.0)
    first = jn.as_recording(jn.simulate(jn.Izhikevich(), steps, 40.0), steps)
    return first + jn.Recording.from_arrays(dt=0.05, current=CURRENT, voltage=VOLTAGE)


def assert_same(a, b):
    for one, other in zip(a, b, strict=True):
        assert one.dt == other.dt
        for field in ("current", "voltage", "spikes"):
            np.testing.assert_allclose(getattr(one, field), getattr(other, field), rtol=1e-12)


@pytest.mark.parametrize("sweeps", [slice(2), slice(None)], ids=["alike", "ragged"])
@pytest.mark.parametrize("suffix", ["csv", "npz", "nwb"])
def test_traces_read_back_the_same(suffix, sweeps, simulated, tmp_path):
    jn.write(simulated[sweeps], tmp_path / f"trace.{suffix}")
    assert_same(jn.read(tmp_path / f"trace.{suffix}"), simulated[sweeps])


def test_neo_and_pandas(simulated):
    assert_same(jn.read(jn.to_neo(simulated)), simulated)
    assert jn.to_pandas(simulated).groupby("sweep")["current_pA"].max().tolist() == [8, 12, 100]


def test_a_failed_write_leaves_the_old_file(simulated, tmp_path, monkeypatch):
    def half_written(path, *_, **__):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    path = saved(tmp_path, "old")
    monkeypatch.setattr(np, "savetxt", half_written)
    with pytest.raises(jn.InputError, match="No space"):
        jn.write(simulated, path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]

"""Files as MATLAB, Excel and Neo really save them, and files that claim too much."""

import struct
import zipfile
import zlib

import h5py
import neo
import numpy as np
import openpyxl
import pytest
from helpers import approx
from scipy.io import savemat

import jaxneuron as jn

HEADER = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"
TIME = np.arange(500) * 0.1


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def start_of_array(kind, shape):
    return element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<2i", *shape))


def columns(sweeps):
    levels = np.ones((len(TIME), 1)) * np.arange(1, sweeps + 1)
    return {"time_ms": TIME, "current_pA": 10 * levels, "voltage_mV": -70 + levels}


@pytest.mark.parametrize("by_column", [True, False])
@pytest.mark.parametrize(("sweeps", "spikes"), [(3, 3), (5, 3), (2, 4), (4, 1)])
def test_a_table_of_spikes_lies_as_the_samples_do(sweeps, spikes, by_column, tmp_path):
    times = 10.0 * np.arange(1, spikes + 1)[:, None] + np.arange(sweeps)
    tables = columns(sweeps) | {"spikes_ms": times}
    savemat(tmp_path / "a.mat", {k: x if by_column else x.T for k, x in tables.items()})
    assert [sweep.spikes.tolist() for sweep in jn.read(tmp_path / "a.mat")] == times.T.tolist()


def test_a_string_beside_the_data_is_passed_over(tmp_path):
    savemat(path := tmp_path / "a.mat", columns(2))
    address = start_of_array(13, (6, 1)) + element(1, b"") + element(6, bytes(24))
    names = b"".join(element(1, text) for text in (b"cell_name", b"MCOS", b"string"))
    string = element(6, struct.pack("<II", 17, 0)) + names + element(14, address)
    path.write_bytes(path.read_bytes() + element(14, string))
    assert [sweep.current[0] for sweep in jn.read(path)] == [10, 20]


def test_an_empty_array_of_version_7_3_holds_no_spikes(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.update({name: values.T for name, values in columns(1).items()})
        file["spikes_ms"] = np.array([0, 1], np.uint64)
        file["spikes_ms"].attrs["MATLAB_empty"] = 1
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert len(jn.read(path)[0].spike_times) == 0


def test_cells_nested_without_end_are_refused(tmp_path):
    cell, depth = start_of_array(1, (1, 1)) + element(1, b""), 100_000
    nested = b"".join(struct.pack("<II", 14, 48 * k) + cell for k in range(depth, 0, -1))
    (tmp_path / "a.mat").write_bytes(HEADER + nested + element(14, b""))
    with pytest.raises(jn.InputError, match="nested more than 32 deep"):
        jn.read(tmp_path / "a.mat")


@pytest.mark.parametrize("kind", [1, 6], ids=["cells", "numbers"])
def test_an_array_that_declares_more_than_it_holds_is_refused_by_its_size(kind, tmp_path):
    packed = zlib.compress(element(14, start_of_array(kind, (11 * 2**17, 1024)) + element(1, b"v")))
    (tmp_path / "a.mat").write_bytes(HEADER + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(jn.InputError, match="declares 11 GiB"):
        jn.read(tmp_path / "a.mat")


def test_a_network_s_header_is_measured_before_it_is_unpacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("header.npy", bytes(65 * 2**20))
    with pytest.raises(jn.InputError, match="header unpacks to 65 MiB"):
        jn.load_network(tmp_path / "a.npz")


def test_a_workbook_with_a_hidden_sheet_typographic_minus_signs_and_a_stray_cell(tmp_path):
    book = openpyxl.Workbook()
    for sheet in book.active, book.create_sheet("old"):
        sheet.append(["time_ms", "current_pA", "voltage_mV"])
        for time in TIME:
            sheet.append([time, 10, "\u221270"])
    book["old"].sheet_state, book.active["XFD1"] = "hidden", "stray"
    book.save(tmp_path / "a.xlsx")
    recording = jn.read(tmp_path / "a.xlsx")
    assert len(recording) == 1 and recording[0].voltage == approx([-70.0] * 500)
    assert any("'old' is hidden" in note for note in recording.notes)


def test_each_signal_of_a_neo_block_keeps_its_own_start():
    import quantities as pq

    def signal(values, unit, start):
        return neo.AnalogSignal(values, unit, t_start=start * pq.ms, sampling_period=0.1 * pq.ms)

    segment, voltage = neo.Segment(), np.repeat([-70.0, -65.0], [1000, 2000])
    current = np.repeat([0.0, 50.0], [1500, 2000])
    segment.analogsignals = [signal(voltage, "mV", 0), signal(current, "pA", -50)]
    assert jn.read(segment)[0].current == approx(current[500:])
    segment.analogsignals = [signal(voltage, "mV", 0), signal(current[1500:], "pA", 100)]
    with pytest.raises(jn.InputError, match="cannot be known, since it starts only after 100 ms"):
        jn.read(segment)


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_the_junction_potential_is_subtracted_from_a_stored_trace(suffix, tmp_path):
    path, sweep = tmp_path / f"a.{suffix}", jn.Sweep(0.1, np.zeros(50), np.full(50, -60.0))
    jn.write(jn.Recording([sweep]), path)
    assert jn.read(path, junction_potential=14.0)[0].voltage == approx([-74.0] * 50)

"""What a file says was played is what is read, in every format."""

import struct
import tempfile
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import writers
from helpers import TESTS, approx
from hypothesis import given, settings
from hypothesis import strategies as st
from writers import WRITERS, Session, passive, written

import jaxneuron as jn
from jaxneuron.recordings.readers import raw

AWKWARD = TESTS / "awkward"
each_format = pytest.mark.parametrize("writer", WRITERS, ids=lambda writer: writer.__name__)
sessions = st.builds(
    Session,
    levels=st.lists(st.sampled_from([-300, -160, 170, 240, 400]), min_size=1, max_size=3),
    holding=st.integers(-90, 60),
    voltage_unit=st.sampled_from(list(writers.PER_MV)),
    current_unit=st.sampled_from(list(writers.PER_PA)),
    voltage_first=st.booleans(),
    start=st.sampled_from([0.0, 12.5, 60_000.0]),
    clamped=st.sampled_from([(), (), (0,), (1,), (0, 1, 2)]),
)


@each_format
@settings(max_examples=12)
@given(sessions)
def test_a_known_cell_reads_back(writer, session):
    if writer is writers.edr:
        session = session._replace(levels=session.levels[:1])
    if writer is writers.abf:
        session = session._replace(clamped=())  # its output is a current
    free = [k for k in range(len(session.levels)) if k not in session.clamped]
    with tempfile.TemporaryDirectory() as folder:
        recording = jn.read(written(writer, Path(folder), session))
    assert recording.voltage_clamp == (not free)
    assert all("as voltage clamp" in warning for warning in recording.warnings)
    if free:
        for number, sweep in zip(free, recording, strict=True):
            assert sweep.dt == approx(writers.DT) and sweep.holding == approx(
                session.holding, abs=2
            )
            assert sweep.current == approx(session.current(number), abs=2)
            assert sweep.voltage == approx(passive(session.current(number)), abs=0.01)


@each_format
def test_the_size_limit_holds(writer, tmp_path, monkeypatch):
    written(writer, tmp_path, Session([100], 0))
    monkeypatch.setattr(raw, "MOST_SAMPLES", 500)
    with pytest.raises(jn.InputError, match="the limit is"):
        jn.read(tmp_path)


@each_format
def test_a_truncated_file_is_refused(writer, tmp_path):
    for file in written(writer, tmp_path, Session([100, 200], 0)).iterdir():
        file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 5])
    if writer is writers.csv:  # cut inside its last number, it looks whole
        (tmp_path / "cell.csv").write_text((tmp_path / "cell.csv").read_text().rpartition(",")[0])
    with pytest.raises(jn.InputError, match="cell"):
        jn.read(tmp_path)


def test_a_bad_file_costs_a_folder_that_file_only(tmp_path):
    (written(writers.csv, tmp_path, Session([100], 0)) / "broken.abf").write_text("nothing")
    recording = jn.read(tmp_path)
    assert len(recording) == 1 and recording.warnings[0].startswith("broken.abf: Passed over")
    with pytest.raises(jn.InputError, match=r"broken\.abf"):
        jn.read(*tmp_path.iterdir())


def test_what_would_unpack_to_too_much_is_never_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(raw, "MOST_SAMPLES", 10_000)
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(10**6))
    packed = zlib.compress(struct.pack("<II", 14, 10**9))
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    (tmp_path / "bomb.mat").write_bytes(header + struct.pack("<II", 15, len(packed)) + packed)
    for file in tmp_path.iterdir():
        with pytest.raises(jn.InputError, match="the limit is"):
            jn.read(file)


def assert_explains(recording, levels):
    """Each file is of the passive cell. `levels` are each sweep's lowest and highest current."""
    assert [(s.current.min(), s.current.max()) for s in recording] == approx(levels, abs=0.5)
    for sweep in recording:
        assert np.std(sweep.voltage - passive(sweep.current, sweep.dt)) < 0.3
        assert sweep.holding == approx(sweep.current[0], abs=0.5)


@pytest.mark.parametrize(
    ("name", "options", "levels"),
    [
        ("scaled_stimulus.abf", {}, [(50, 250)]),
        ("user_list.abf", {}, [(-200, 0), (-50, 0), (0, 25), (0, 150)]),
        ("gap_free.abf", {}, [(0, 0)]),
        ("two_cells.abf", {"voltage_channel": 0}, [(0, 200)]),
        ("two_cells.abf", {"voltage_channel": 1}, [(-50, 0)]),
        ("holding_abf1.abf", {}, [(-100, 0), (0, 0), (0, 100)]),
        ("msec_ch0.ibw", {}, [(0, 100)]),
    ],
)
def test_fields_that_change_what_was_played(name, options, levels):
    recording = jn.read(AWKWARD / name, **options)
    assert_explains(recording, levels)
    assert not recording.warnings


@pytest.mark.parametrize(
    ("name", "options", "levels"),
    [
        ("mixed_clamp", {}, [(0, 40), (0, 80)]),
        ("nan_tail", {}, [(0, 30), (0, 60)]),
        ("two_electrodes", {}, [(0, 100), (0, 200)]),
        ("two_electrodes", {"voltage_channel": 1}, [(-50, 0), (-100, 0)]),
        ("bias_with_chirp", {}, [(-130, -30)]),
        ("late_stimulus", {}, [(0, 100)]),
    ],
)
def test_nwb_fields_that_change_what_was_played(data, name, options, levels):
    assert_explains(jn.read(data / "awkward" / f"{name}.nwb", **options), levels)


def test_a_second_cell_and_the_other_mode_are_listed_and_can_be_chosen(tmp_path):
    assert "2 cells" in jn.read(AWKWARD / "two_cells.abf").warnings[0]
    written(writers.nwb, tmp_path, Session([100, 200, 300], 0, clamped=(1,)))
    assert any("Sweep 1" in note and "voltage clamp" in note for note in jn.read(tmp_path).notes)
    (clamped,) = jn.read(tmp_path, voltage_clamp=True)
    assert clamped.voltage.max() == approx(-50)


@pytest.mark.parametrize(
    ("name", "content", "seems"),
    [
        ("cell.nml", b"<neuroml/>", "NeuroML"),
        ("na.mod", b"NEURON { SUFFIX na }", "NEURON mechanism"),
        ("cell.dat", b"DAT2\0\0\0\0", "HEKA"),
        ("cell.csv", b"ABF2\0\0\0\0", "Axon binary file.*must end in .abf"),
        ("cell.abf", b"version https://git-lfs", "Git LFS"),
    ],
)
def test_an_unreadable_file_is_told_what_it_seems_to_be(name, content, seems, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(jn.InputError, match=f"{seems}.*read from .*xlsx"):
        jn.read(tmp_path / name)

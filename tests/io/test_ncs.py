import contextlib

import jax
import numpy as np
import pytest
from examples import NCS_CELL
from helpers import approx
from hypothesis import given
from hypothesis import strategies as st

import jaxneuron as jn


def parsed(tmp_path, text, encoding="utf-8"):
    (tmp_path / "cell.in").write_text(text, encoding=encoding)
    return jn.read_ncs(tmp_path / "cell.in")


def ticks(cell):
    trace = jn.simulate(cell, jn.Step(500.0, 0.0, 50.05), 100.0)
    return np.round(trace.spike_times() / 0.1).astype(int).tolist(), trace.voltage[-1]


def test_onecell_s_spikes(data):
    file = jn.read_ncs(data / "ncs/onecell.in")
    spikes, last = ticks(file.cell())
    assert spikes == [37, 78, 119, 160, 201, 242, 283, 324, 365, 407, 449, 491]
    assert last == approx(-64.7294, abs=1e-4)
    assert ticks(file.cell().with_currents(ka=file.channel("a-1"), kahp=file.channel("ahp-1")))[
        0
    ] == [48, 230]


def test_the_coba_file_and_its_waveform(data):
    file = jn.read_ncs(data / "ncs/ncs_coba.in")
    with pytest.raises(jn.InputError, match="Excitatory, Inhibitory"):
        file.cell()
    assert file.cell("Inhibitory").capacitance == approx(100)
    assert "SYNAPSE" in file.skipped
    waveform = jn.read_ncs_waveform(next(data.glob("ncs/EPSG*")), dt=1.0).waveform
    assert (len(waveform), waveform[1]) == (50, 0.67434944)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_units_tables_and_draws(encoding, tmp_path):
    file = parsed(tmp_path, NCS_CELL, encoding)
    cells = file.cell(count=4000)
    assert (cells.capacitance, cells.g_rest, cells.dt, cells.currents["a-1"].g) == approx(
        (100, 5, 0.2, 200)
    )
    assert cells.currents["a-1"].m_tau_values.tolist() == [0.2, 9_999_000]
    assert (cells.v_threshold.mean(), cells.v_threshold.std()) == approx((-50, 2), abs=0.1)
    assert file.cell().v_threshold == file.cell().v_threshold != file.cell(seed=1).v_threshold
    assert file.skipped == ["REPORT"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("VMREST", "VREST", "line 4, VREST.*vmrest"),
        ("TAU_MEMBRANE 0.02", "TAU_MEMBRANE -0.02", "line 4, TAU_MEMBRANE.*positive"),
        ("0.02 0", "0,02 0,0", "line 4, TAU_MEMBRANE.*decimal"),
        ("  CHANNEL a-1", "  CHANNEL a-2", "line 5, a-2: no CHANNEL"),
        ("END_REPORT", "", "line 9, REPORT.*never closed"),
        ("0.0002 9999", "0.0002", "line 7.*needs 2 values"),
        ("REPORT TYPE r END_REPORT", "INCLUDE cell.in", "line 9, INCLUDE.*cycle"),
    ],
)
def test_faults_give_line_and_keyword(old, new, message, tmp_path):
    with pytest.raises(jn.InputError, match=message):
        parsed(tmp_path, NCS_CELL.replace(old, new)).cell()


def test_include(tmp_path):
    *rest, shape, _ = NCS_CELL.splitlines()
    (tmp_path / "shape.inc").write_text(shape)
    assert parsed(tmp_path, "\n".join(["INCLUDE shape.inc", *rest])).cell().template.tolist() == [
        -30,
        20,
        -55,
    ]


SIZES, VOLTAGES = st.floats(1e-6, 1e6), st.floats(-150, 150)
CHANNELS = st.one_of(
    st.builds(jn.channels.NCSKm, g=SIZES, m_half=VOLTAGES, closing_slope=SIZES, tau_scale=SIZES),
    st.builds(jn.channels.NCSKahp, g=SIZES, reversal=VOLTAGES, calcium_scale=SIZES, m_power=SIZES),
    st.lists(SIZES, min_size=2, max_size=5).map(
        lambda x: jn.channels.NCSKa(h_tau_voltages=x[1:], h_tau_values=x)
    ),
)


@given(name=st.from_regex(r"[A-Za-z0-9_+.>/-]{1,8}", fullmatch=True), channel=CHANNELS)
def test_what_is_written_reads_back(name, channel, tmp_path):
    jn.write_ncs({name: channel}, tmp_path / "channels.in")
    again = jn.read_ncs(tmp_path / "channels.in").channel(name)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-14), again, channel)


WORDS = NCS_CELL.replace("# a name may start with a digit", "").split()
ODD = st.sampled_from(
    [*WORDS, "INCLUDE", "CELL", "END_CELL", "1e999", "nan", "-1", "0", ""]
) | st.text(max_size=6)


@given(
    edits=st.dictionaries(st.integers(0, len(WORDS) - 1), ODD, max_size=3),
    noise=st.text(max_size=40),
)
def test_any_text_parses_or_gives_our_error(edits, noise, tmp_path):
    for text in (" ".join(edits.get(k, word) for k, word in enumerate(WORDS)), noise):
        with contextlib.suppress(jn.InputError):
            assert isinstance(parsed(tmp_path, text).cell(), jn.NCSCell)

"""`.mod` files, against the same channels written by hand."""

import warnings

import jax
import numpy as np
import pytest
from helpers import approx
from hypothesis import given
from hypothesis import strategies as st

import jaxneuron as jn

pytest.importorskip("neuron")
pytestmark = pytest.mark.usefixtures("quick_compiler")
ch, SQUID = jn.channels, jn.model("hodgkin-huxley").with_parameters(v_start=-65.0)

POTASSIUM = """TITLE The squid's delayed rectifier: a test
COMMENT
  VERBATIM in a comment is no code.
ENDCOMMENT
NEURON { SUFFIX kv  USEION k READ ek WRITE ik  RANGE gbar }
PARAMETER { gbar = 0.036 (S/cm2)  half = -55 (mV) }
ASSIGNED { v  ek  ik  a  b  warmer }
STATE { n }
INITIAL {
  warmer = 3 ^ ((celsius - 6.3) / 10)
  rates(v)
  n = a / (a + b)
}
BREAKPOINT {
  SOLVE states METHOD cnexp
  ik = gbar * n^4 * (v - ek)
}
DERIVATIVE states {
  rates(v)
  n' = a * (1 - n) - b * n
}
PROCEDURE rates(u (mV)) {
  a = warmer * 0.1 * rising((u - half) / 10)
  b = warmer * 0.125 * exp(-(u + 65) / 80)
}
FUNCTION rising(z) {
  if (fabs(z) < 1e-6) { rising = 1 } else { rising = z / (1 - exp(-z)) }
}
"""
STEPPED = (
    *("METHOD cnexp", "", "DERIVATIVE states", "PROCEDURE states()"),
    "n' = a * (1 - n) - b * n",
    "n = n + (1 - exp(-dt * (a + b))) * (a / (a + b) - n)\n VERBATIM\n return 0;\n ENDVERBATIM",
)
KINETIC = (
    *("STATE { n }", "STATE { n shut }", "n = a / (a + b)", "SOLVE states STEADYSTATE sparse"),
    *("cnexp", "sparse", "DERIVATIVE", "KINETIC"),
    *("n' = a * (1 - n) - b * n", "~ shut <-> n (a, b)\n CONSERVE n + shut = 1"),
)
CALCIUM = """NEURON { SUFFIX cal  USEION ca READ eca WRITE ica }
PARAMETER { gbar = 1e-6 (S/cm2) }
BREAKPOINT { ica = gbar * (v - eca) }
"""
POOL = """NEURON { SUFFIX pool  USEION ca READ ica WRITE cai }
UNITS { F = (faraday) (10000 coulomb) }
PARAMETER { depth = 0.1 (um)  tau = 5 (ms) }
STATE { cai }
BREAKPOINT { SOLVE fill METHOD cnexp }
DERIVATIVE fill { cai' = -ica / (2 * F * depth) - cai / tau }
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("nmodl") / "kv.mod"

    def read(*changes, text=POTASSIUM, **options):
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        path.write_text(text, encoding="utf-8")
        return jn.read_nmodl(path, **{"celsius": 16.3} | options)

    return read


def spikes(potassium):
    return jn.simulate(SQUID.with_currents(k=potassium), jn.Step(1500.0, 1.0), 30.0, dt=0.01).spikes


@pytest.mark.parametrize("changes", [(), STEPPED, KINETIC], ids=["ode", "procedure", "scheme"])
def test_a_channel_is_the_one_written_by_hand(changes, read):
    wanted = spikes(ch.AtTemperature(SQUID.currents["k"], 16.3, 6.3, 3.0))
    assert np.isfinite(wanted[0]) and spikes(read(*changes)) == approx(wanted, abs=1e-3)


def test_its_parameters_keep_their_names_and_are_fitted_and_saved(read, tmp_path):
    cell = SQUID.with_currents(k=read(area=1e4))
    own = {name: x for name, x in cell.parameters().items() if name.startswith("k.")}
    assert own == {"k.gbar": 0.036, "k.half": -55, "k.ek": -77, "k.area": 1e4, "k.celsius": 16.3}
    assert "k.gbar" in cell.search_space(jn.Scales(1.0, 1.0, -65.0, 5.0))
    jn.save(cell, tmp_path / "cell.json")
    loaded = jn.load(tmp_path / "cell.json")

    def current(half):
        return loaded.with_parameters({"k.half": half}).steady_current(-50.0)

    assert current(-55.0) == approx(SQUID.steady_current(-50.0))
    assert jax.grad(current)(-55.0) == approx((current(-54.999) - current(-55.001)) / 0.002)


def test_a_pool_is_filled_by_its_channel_and_sets_the_reversal_potential(read):
    channel = read(text=CALCIUM)
    alone = jn.Membrane(currents={"ca": channel})
    assert alone.steady_current(0.0) == approx(0.1 * 12.5 * np.log(2 / 5e-5))
    cell = jn.Membrane(1e12, v_start=0.0, currents={"ca": channel, "pool": read(text=POOL)})
    run = jn.simulate(cell, None, 100.0, dt=0.1, record=["pool.cai", "ca.current"])
    inside, current = run.recorded["pool.cai"], run.recorded["ca.current"][-1]
    assert inside[0] == 5e-5 and current == approx(0.1 * ch.nernst(inside[-1], 2.0, 2, 16.3))
    assert inside[-1] == approx(5 * current / 1e5 / (2 * 9.648533 * 0.1), rel=1e-5)


def test_a_concentration_that_is_not_read_from_the_ion_is_the_file_s_own(read):
    changes = "(S/cm2)", "(S/cm2)  cai = 2e-4  cao = 1", "v - eca", "v - 13 * log(cao / cai)"
    with warnings.catch_warnings(action="error"):
        cell = jn.Membrane(currents={"ca": read(*changes, text=CALCIUM)})
    assert cell.steady_current(0.0) == approx(0.1 * 13 * np.log(1 / 2e-4))


def test_a_fast_pump_takes_no_concentration_below_zero(read):
    pump = read(
        "cai / tau", "cai / (cai + 5e-4)", "STATE", "INITIAL { cai = 1e-3 } STATE", text=POOL
    )
    cell = jn.Membrane(1e12, v_start=0.0, currents={"ca": read(text=CALCIUM), "pool": pump})
    inside = jn.simulate(cell, None, 1.0, dt=0.025, record=["pool.cai"]).recorded["pool.cai"]
    assert 0 < inside.min() <= inside[-1] < 1e-7


def test_what_neuron_would_pass_over_draws_a_warning(read):
    with pytest.warns(match="ek is -77 mV, not the -90 in the file"):
        read("half = -55", "ek = -90  half = -55")
    with pytest.warns(match="celsius, which was not given"):
        read(celsius=None)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("SUFFIX", "POINT_PROCESS", "line 5: A POINT_PROCESS"),
        ("RANGE gbar", "POINTER other", "line 5: POINTER"),
        ("  a = warmer", "VERBATIM\nexit(1);\nENDVERBATIM\n a = warmer", "line 23: VERBATIM"),
        ("STATE { n }", 'INCLUDE "other.inc"', "line 8: INCLUDE"),
        ("STATE { n }", "STATE { n }  LINEAR start { ~ n = 1 }", "line 8: LINEAR.*STEADYSTATE"),
        ("STATE { n }", "STATE { n  shells[4] }", "line 8: Arrays"),
        ("  b = warmer", "while (1) { }\n b = warmer", "line 24: while"),
        ("0.125 * exp", "0.125 * normrand", "line 24: .*'normrand'"),
        ("0.125 * exp", "t * exp", "line 24: .*depend on t"),
        ("b = warmer", "b = b + warmer", "keeps its value between steps"),
        ("rising = 1", "rising = rising(z)", "calls itself"),
        ("n^4", "n^^4", "line 16: this is not NMODL"),
    ],
    ids=lambda text: text[:16],
)
def test_what_cannot_be_read_is_refused_by_file_and_line(old, new, message, read):
    with pytest.raises(jn.InputError, match=f"kv.mod.*{message}"):
        read(old, new)


WORDS = [
    *POTASSIUM.split(),
    *" ".join(STEPPED + KINETIC).split(),
    *POOL.split(),
    "0",
    "1e999",
    "\n",
]


@given(
    st.lists(st.tuples(st.integers(0, len(POTASSIUM)), st.integers(0, 12)), max_size=3), st.data()
)
def test_any_text_is_read_or_refused(read, cuts, data):
    text = POTASSIUM
    for place, length in cuts:
        insertion = data.draw(st.sampled_from(WORDS) | st.text(max_size=4))
        text = f"{text[:place]} {insertion} {text[place + length :]}"
    try:
        with warnings.catch_warnings(action="ignore"):
            channel = read(text=text)
    except jn.InputError as error:
        assert "kv.mod" in str(error)
    else:
        cell = jn.Membrane(v_start=-65.0, currents={"k": channel})
        assert jax.eval_shape(cell.initial_state)["v"].shape == ()

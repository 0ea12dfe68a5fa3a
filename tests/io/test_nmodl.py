"""`.mod` files, against the same channels written by hand."""

import runpy
import shutil
import warnings
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
import pytest
from generated_mechanisms import compared
from helpers import approx
from hypothesis import given
from hypothesis import strategies as st

import jaxneuron as jn

pytest.importorskip("neuron")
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


def test_the_file_s_reversal_potential_and_temperature_are_not_its_cell_s(read):
    assert read("half = -55", "ek = -90  half = -55").parameters()["ek"] == -77
    with pytest.raises(jn.InputError, match="depends on the temperature"):
        read("half = -55", "celsius = 37  half = -55", celsius=None)


def ohmic(ion, also=""):
    return f"""NEURON {{ SUFFIX own  USEION {ion} READ e{ion}{also} WRITE i{ion} }}
    BREAKPOINT {{ i{ion} = 1e-5 * (v - e{ion}) }}"""


def constant(ion, name, value):
    return f"""NEURON {{ SUFFIX pool  USEION {ion} WRITE {name} }}
    STATE {{ {name} }}  INITIAL {{ {name} = {value} }}"""


def reversal(name, **currents):
    """Return the reversal potential of an ohmic channel of 1 nS among these currents."""
    cell = jn.Membrane(v_start=0.0, currents=currents)
    state = cell.initial_state()
    return currents[name].current(state[name], 0.0, cell.signals(state))


def test_an_ion_has_one_reversal_potential_for_the_whole_cell(read):
    k, reader = read(text=ohmic("k")), read(text=ohmic("k", ", ki"))
    inside, outside = read(text=constant("k", "ki", 100)), read(text=constant("k", "ko", 5))
    assert reversal("k", k=k) == approx(-77)
    assert reversal("k", k=k, other=reader) == approx(ch.nernst(54.4, 2.5, 1, 16.3))
    assert reversal("k", k=k, i=inside, o=outside) == approx(ch.nernst(100, 5, 1, 16.3))
    assert reversal("k", k=k, other=k.with_parameters(ek=-90.0)) == approx(-90)
    fixed = read(text=ohmic("k"), fixed_reversals=["k"]).with_parameters(ek=-85.0)
    assert reversal("k", k=k, other=fixed, i=inside) == approx(-85)
    cell = jn.Membrane(currents={"a": k, "b": k}).with_parameters({"a.ek": -95.0})
    assert cell.parameters()["b.ek"] == -95 and cell.steady_current(0.0) == approx(-190)
    assert jax.grad(lambda e: cell.with_parameters({"b.ek": e}).steady_current(0.0))(
        -95.0
    ) == approx(2)
    for currents, message in (
        ({"a": k.with_parameters(ek=-80.0), "b": k.with_parameters(ek=-90.0)}, "has one ek"),
        ({"a": k.with_parameters(ek=-80.0), "b": inside}, "follows the concentrations"),
        ({"a": k, "b": reader.with_parameters(celsius=30.0)}, "depends on the temperature"),
        ({"a": read(text=ohmic("k", ", ki"), celsius=None)}, "Give read_nmodl celsius="),
        ({"a": inside, "b": inside}, "has only one"),
    ):
        with pytest.raises(jn.InputError, match=message):
            reversal("a", **currents)


def test_our_own_pools_and_channels_share_the_ions(read):
    pool = ch.CalciumPool(influx=0.0, rest=1e-3)
    calcium = read(text=ohmic("ca")).with_parameters(cao=1.5)
    assert reversal("ca", ca=calcium, pool=pool) == approx(ch.nernst(1e-3, 1.5, 2, 16.3))
    filled = read(text=POOL.replace("ca", "k").replace("- ki / tau", "+ (54.4 - ki) / tau"))
    cell = jn.Membrane(currents={"k": ch.HHPotassium(g=10.0), "pool": filled})
    state = cell.clamped(0.0)
    inside, current = state["pool"]["ki"], cell.steady_current(0.0)
    assert current == approx(10 * state["k"]["n"] ** 4 * ch.nernst(inside, 2.5, 1, 16.3))
    assert inside - 54.4 == approx(5 * current / 1e5 / (2 * 9.648533 * 0.1), rel=1e-4)


@pytest.mark.parametrize(
    "rate",
    [
        "0.01 * (u - half) / (1 - exp(-(u - half) / slope))",
        "1 / (exp((half - u) / slope) - 1) * (half - u) / 100",
        "(u - half) / slope / (1 - exp((half - u) / slope)) * slope / 100",
        "guarded(u - half)",
    ],
)
def test_a_rate_that_is_0_over_0_has_its_limit_and_its_slope(rate, read):
    guarded = """FUNCTION guarded(x) {
    if (fabs(x) < 1e-6) { guarded = 0.01 * (slope + x / 2) }
    else { guarded = 0.01 * x * exp(x / slope) / (sinh(x / slope) + cosh(x / slope) - 1) } }
    FUNCTION rising"""
    changes = "0.1 * rising((u - half) / 10)", rate, "(mV) }", "(mV) slope = 10 }"
    channel = read(*changes, "FUNCTION rising", guarded)

    def steady(channel, v):
        return jn.Membrane(currents={"k": channel}).steady_current(v)

    ours, wanted = (jax.value_and_grad(steady, 1)(k, -55.0) for k in (channel, SQUID.currents["k"]))
    assert ours == approx(wanted)


def test_tables_are_interpolated_as_in_neuron(read):
    def rate(channel):
        return 1 / jn.analysis.gate_curves(channel, [-120.0, -75.0, -50.0]).tau["channel.n"]

    table = "  a = warmer", "TABLE a, b FROM -100 TO 0 WITH 2\n a = 3", "b = warmer", "b = 3"
    exact = 1 / jn.analysis.gate_curves(read(), [-100.0, -50.0]).tau["channel.n"]
    assert rate(read(*table)) == approx([exact[0], exact.mean(), exact[1]])
    assert rate(read(*table, usetable=False)) == approx(rate(read()))
    looked_up = "a * (1 - n) - b * n", "-n / tau(v)", "STATE", "FUNCTION_TABLE tau(v) STATE"
    assert rate(read(*looked_up, tables={"tau": ([-100, -50, 0], [2, 4, 9])})) == approx(
        [1 / 2, 1 / 3, 1 / 4]
    )


def test_the_analyses_show_a_mechanism_s_gates_and_conductance(read):
    written = ch.AtTemperature(SQUID.currents["k"], 16.3, 6.3, 3.0)
    wanted = jn.analysis.gate_curves(written)
    for changes, gate in (((), "channel.n"), (KINETIC, "channel.n_scheme.0")):
        curves = jn.analysis.gate_curves(read(*changes))
        assert curves.steady[gate] == approx(wanted.steady["channel.n"])
        assert curves.tau[gate] == approx(wanted.tau["channel.n"])
    ours, theirs = (jn.analysis.voltage_clamp(k).conductances["channel"] for k in (read(), written))
    assert ours == approx(theirs, rel=1e-3)


def test_a_local_hides_a_name_only_within_its_block(read):
    text = """NEURON { SUFFIX own  NONSPECIFIC_CURRENT i }  PARAMETER { shift = 10 }
    BREAKPOINT { if (v > -60) { LOCAL shift  shift = 3 }  i = 1e-5 * (v + 90 + shift) }"""
    cell = jn.Membrane(currents={"own": read(text=text)})
    assert [cell.steady_current(v) for v in (-50.0, -70.0)] == approx([-50, -30])


def test_a_condition_calls_only_what_c_would_and_a_copy_of_the_last_step_is_refused(read):
    text = """NEURON { SUFFIX own  NONSPECIFIC_CURRENT i }  ASSIGNED { g last }
    BREAKPOINT { g = 1e-5  if (v > 0 || doubled()) { i = g * v } else { i = 0 } }
    FUNCTION doubled() { g = 2 * g  doubled = 1 }"""
    cell = jn.Membrane(currents={"own": read(text=text)})
    assert [cell.steady_current(v) for v in (10.0, -10.0)] == approx([-10, 20])
    with pytest.raises(jn.InputError, match="last keeps its value"):
        read("g = 1e-5", "g = 1e-5 * (1 + v - last)  last = v", text=text)


def test_a_steady_start_of_derivatives_is_solved(read):
    channel = read("n = a / (a + b)", "SOLVE states STEADYSTATE derivimplicit")
    start = SQUID.with_currents(k=channel).initial_state()["k"]["n"]
    assert start == approx(SQUID.initial_state()["k"]["n"])


@pytest.mark.slow
def test_neuron_s_own_hh_runs_in_brian2(tmp_path):
    pytest.importorskip("brian2").prefs.codegen.target = "numpy"
    file = next(Path(find_spec("neuron").origin).parent.rglob("modfile/hh.mod"))
    cell = jn.Membrane(v_start=-65.0, currents={"hh": jn.read_nmodl(file, celsius=6.3)})
    jn.export(cell, "brian2", tmp_path / "cell.py")
    (theirs,) = runpy.run_path(tmp_path / "cell.py")["simulate"](np.full(3, 1000.0), 1.0)
    assert len(theirs) == 1 and theirs == approx(
        jn.simulate(SQUID, jn.Step(1000.0), 3.0).spike_times(), abs=0.02
    )


@pytest.mark.slow
def test_generated_mechanisms_agree_with_neuron_or_are_refused(tmp_path):
    if not shutil.which("g++") or not shutil.which("make"):
        pytest.skip("NMODL needs a C++ compiler and make")
    results = {files[0].stem: result for files, result in compared(tmp_path, range(100, 110))}
    errors = {name: x for name, x in results.items() if not isinstance(x, jn.InputError)}
    assert len(errors) >= 8 and all(error < 0.01 for error in errors.values()), results


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("SUFFIX", "POINT_PROCESS", "line 5: A POINT_PROCESS"),
        ("RANGE gbar", "POINTER other", "line 5: POINTER"),
        ("  a = warmer", "VERBATIM\nexit(1);\nENDVERBATIM\n a = warmer", "line 23: VERBATIM"),
        ("STATE { n }", 'INCLUDE "other.inc"', "line 8: the INCLUDE file 'other.inc' is missing"),
        ("STATE { n }", 'INCLUDE "kv.mod"', "includes itself"),
        ("ENDCOMMENT", "", "line 2: this COMMENT has no ENDCOMMENT"),
        ("ik = gbar", "ik = gBar", "line 16: The name gBar is not declared"),
        (
            "  b = warmer",
            "if (v > 0) { LOCAL c  c = 1 }\n b = c * warmer",
            "name c is not declared",
        ),
        ("  a = warmer", "LOCAL c  a = c * warmer", "c is used where nothing has been assigned"),
        ("  a = warmer", "LOCAL c[2]  a = c[2] * warmer", r"c\[2\] does not match"),
        ("  a = warmer", "FROM j = 0 TO half { }  a = warmer", "limit must be a whole number"),
        ("  a = warmer", "FROM j = 0 TO 999999999 { }  a = warmer", "far too large"),
        ("  a = warmer", "TABLE a, b FROM -9 TO 9 WITH 2  a = warmer", "warmer depends on when"),
        ("STATE { n }", "STATE { n }  NONLINEAR start { ~ n = 1 }", "line 8: NONLINEAR"),
        ("  b = warmer", "while (1) { }\n b = warmer", "line 24: while"),
        ("0.125 * exp", "0.125 * normrand", "line 24: .*'normrand'"),
        ("0.125 * exp", "t * exp", "line 24: .*depend on t"),
        ("b = warmer", "b = b + warmer", "keeps its value between steps"),
        ("  ik = gbar", "if (n > 0.9) { n = 0 }  ik = gbar", "n jumps"),
        ("  ik = gbar", "if (0 == v < 1) { }  ik = gbar", "needs brackets"),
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

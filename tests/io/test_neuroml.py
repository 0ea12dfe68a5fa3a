"""NeuroML cells, against other simulators and against the same cells written by hand."""

import json
import math

import jax
import numpy as np
import pytest
from helpers import approx
from hypothesis import given
from hypothesis import strategies as st

import jaxneuron as jn
from jaxneuron.formulas.formula import computed
from jaxneuron.io.neuroml.expressions import parse, quantity

ch = jn.channels


def rate(tag, shape, size, midpoint, scale):
    values = f'rate="{size}per_ms" midpoint="{midpoint}mV" scale="{scale}mV"'
    return f'<{tag} type="HH{shape}Rate" {values}/>'


N_OPENS, N_CLOSES = ("ExpLinear", 0.1, -55, 10), ("Exp", 0.125, -65, -80)
# A sphere of 10,000 square micrometres, which is our squid axon's 100 pF.
SPHERE = f'x="0" y="0" z="0" diameter="{100 / math.sqrt(math.pi)}"'
SQUID = f"""<neuroml>
<ionChannelHH id="leak"/>
<ionChannelHH id="na">
  <gateHHrates id="m" instances="3">
    <forwardRate type="mine"/>{rate("reverseRate", "Exp", 4, -65, -18)}
  </gateHHrates>
  <gateHHrates id="h" instances="1">
    {rate("forwardRate", "Exp", 0.07, -65, -20)}{rate("reverseRate", "Sigmoid", 1, -35, 10)}
  </gateHHrates>
</ionChannelHH>
<ionChannelHH id="k"><gateHHrates id="n" instances="4">
  {rate("forwardRate", *N_OPENS)}{rate("reverseRate", *N_CLOSES)}
</gateHHrates></ionChannelHH>
<ComponentType name="mine" extends="baseVoltageDepRate">
  <Constant name="MV" dimension="voltage" value="1mV"/>
  <Dynamics>
    <DerivedVariable name="V" value="v / MV"/>
    <DerivedVariable name="opening" exposure="r"
      value="100 * (V + 40) / (1 - exp(-(V + 40) / 10))"/>
  </Dynamics>
</ComponentType>
<cell id="squid">
  <morphology id="s"><segment id="0"><proximal {SPHERE}/><distal {SPHERE}/></segment></morphology>
  <biophysicalProperties id="b"><membraneProperties>
    <channelDensity id="na" ionChannel="na" condDensity="120 mS_per_cm2" erev="50mV" ion="na"/>
    <channelDensity id="k" ionChannel="k" condDensity="360 S_per_m2" erev="-0.077V" ion="k"/>
    <channelDensity id="leak" ionChannel="leak" condDensity="3e-4S_per_cm2" erev="-54.387mV"/>
    <spikeThresh value="-20mV"/><specificCapacitance value="1uF_per_cm2"/>
    <initMembPotential value="-65mV"/>
  </membraneProperties><intracellularProperties><resistivity value="100 ohm_cm"/>
  </intracellularProperties></biophysicalProperties>
</cell>
</neuroml>"""


@pytest.fixture
def read(tmp_path):
    def read(*changes, **options):
        text = SQUID
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "cell.nml").write_text(text)
        return jn.read_neuroml(tmp_path / "cell.nml", **options)

    return read


def spikes(cell, current=1000.0):
    return jn.simulate(cell, jn.Step(current, 5.0), 50.0, dt=0.01, sample_every=1.0).spike_times()


BY_HAND = jn.model("hodgkin-huxley").with_parameters(v_start=-65.0)


def test_a_cell_is_the_one_written_by_hand_and_can_be_saved_mixed_and_differentiated(
    read, tmp_path
):
    cell = read()
    jn.save(cell, tmp_path / "model.json")
    mixed = jn.load(tmp_path / "model.json").with_currents(k=ch.HHPotassium())
    assert len(spikes(BY_HAND)) == 3
    assert spikes(cell) == approx(spikes(BY_HAND), abs=1e-3) == spikes(mixed)

    def steady(model, v):
        return model.steady_current(v)

    # At -40 mV the rate is 0 / 0 as the file writes it.
    ours, theirs = (jax.value_and_grad(steady, 1)(model, -40.0) for model in (cell, BY_HAND))
    assert ours == approx(theirs)


def test_temperature_is_needed_and_then_heeded(read):
    warming = '<q10Settings type="q10ExpTemp" q10Factor="3" experimentalTemp="6.3 degC"/>'
    change = ("</gateHHrates>", f"{warming}</gateHHrates>")
    with pytest.raises(
        jn.InputError, match=r"cell.nml, line \d+, <ionChannelHH 'na'>.*--temperature"
    ):
        read(*change)
    warm = {n: ch.AtTemperature(BY_HAND.currents[n], 16.3, 6.3) for n in ("na", "k")}
    expected = spikes(BY_HAND.with_currents(**warm))
    assert len(expected) > 6 and spikes(read(*change, temperature=16.3)) == approx(
        expected, abs=2e-3
    )


def test_a_kinetic_scheme_of_two_states_is_a_gate(read):
    start = SQUID.index('<ionChannelHH id="k">')
    scheme = f"""<ionChannelKS id="k"><gateKS id="n" instances="4">
      <closedState id="c"/><openState id="o"/>
      <forwardTransition id="a" from="c" to="o">{rate("rate", *N_OPENS)}</forwardTransition>
      <reverseTransition id="b" from="c" to="o">{rate("rate", *N_CLOSES)}</reverseTransition>
      </gateKS></ionChannelKS>"""
    cell = read(SQUID[start : SQUID.index("<ComponentType")], scheme)
    assert spikes(cell) == approx(spikes(BY_HAND), abs=2e-3)
    # NeuroML's core types accept these settings and leave them out of their equations.
    scaling = '<q10ConductanceScaling q10Factor="3" experimentalTemp="6degC"/>'
    scheme = scheme.replace(
        "</gateKS>", f'<q10Settings type="q10Fixed" fixedQ10="3"/></gateKS>{scaling}'
    )
    with pytest.warns(match="has no effect") as warned:
        scaled = read(SQUID[start : SQUID.index("<ComponentType")], scheme, temperature=20.0)
    assert len(warned) == 2 and spikes(scaled) == approx(spikes(cell))


def test_a_population_of_channels_is_shared_among_divisions(read):
    cell = read(
        f"<distal {SPHERE}/></segment>",
        '<distal x="30" y="0" z="0" diameter="20"/></segment><segmentGroup id="cable" '
        'neuroLexId="sao864921383"><property tag="numberInternalDivisions" value="3"/>'
        '<member segment="0"/></segmentGroup>',
        '<ionChannelHH id="leak"/>',
        '<ionChannelHH id="leak" conductance="10pS"/>',
        "<spikeThresh",
        '<channelPopulation id="few" ionChannel="leak" number="600" erev="0mV" segment="0"/>'
        "<spikeThresh",
    )
    shares = [g for name, g in cell.parameters().items() if name.endswith("few.g")]
    assert len(shares) == 3 and sum(shares) == approx(6.0)


def test_a_cell_that_rests_above_threshold_fires_at_once(tmp_path):
    values = 'C="100pF" leakConductance="10nS" leakReversal="-50mV" thresh="-55mV" reset="-70mV"'
    (tmp_path / "cell.nml").write_text(f'<neuroml><iafCell id="a" {values}/></neuroml>')
    trace = jn.simulate(jn.read_neuroml(tmp_path / "cell.nml"), None, 20.0, dt=0.01)
    assert trace.spike_times() == approx([0.0, 10 * math.log(4)], abs=0.011)


def test_a_ghk_current_fills_its_pool(read):
    cell = read(
        "<spikeThresh",
        '<channelDensityGHK id="ca" ionChannel="leak" permeability="1e-6 cm_per_s" '
        'ion="ca"/><spikeThresh',
        "<resistivity",
        '<species id="ca" ion="ca" concentrationModel="pool" initialConcentration="1e-4mM" '
        'initialExtConcentration="3mM"/><resistivity',
        "<cell ",
        '<fixedFactorConcentrationModel id="pool" restingConc="0mM" decayConstant="10ms" '
        'rho="2 mol_per_m_per_A_per_s"/><cell ',
        temperature=20.0,
    )
    found = jn.simulate(
        cell, None, 0.01, dt=0.01, record=["ca.current", "ca_pool.concentration"]
    ).recorded
    u = 2 * 96485.3 * -0.065 / (8.3144621 * 293.15)
    density = 1e-8 * 2 * 96485.3 * u * (3 * np.exp(-u) - 1e-4) / (1 - np.exp(-u))
    assert found["ca.current"][0] == approx(density * 1e-8 * 1e12, rel=1e-5)
    assert 0.1 * ch.ghk(-65.0, 1e-4, 3.0, celsius=20.0) == approx(density * 1e4, rel=1e-5)
    rise = (2 * density - 1e-4 / 0.01) * 1e-5
    assert np.diff(found["ca_pool.concentration"]) == approx([rise], rel=2e-3)


def test_a_dendrite_is_joined_from_centre_to_centre(read):
    dendrite = (
        '<segment id="1" name="dendrite"><parent segment="0"/>'
        '<proximal x="0" y="0" z="0" diameter="2"/><distal x="0" y="120" z="160" '
        'diameter="2"/></segment>'
    )
    cell = read(
        "</morphology>",
        f"{dendrite}</morphology>",
        '<channelDensity id="na"',
        '<channelDensity segment="0" id="na"',
    )
    found = cell.parameters()
    assert found["dendrite.capacitance"] == approx(np.pi * 2 * 200 / 100)
    assert found["dendrite.g"] == approx(1e9 * np.pi * 1e-12 / (1.0 * 100e-6))
    assert "dendrite.k.g" in found and "dendrite.na.g" not in found


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<neuroml>", '<!DOCTYPE n [<!ENTITY a "aa">]><neuroml>', "line 1, <!DOCTYPE>"),
        ("<neuroml>", '<neuroml><include href="cell.nml"/>', "<include>.*cycle"),
        ("<neuroml>", '<neuroml><include href="http://localhost/a.nml"/>', "<include>.*remote"),
        ("<neuroml>", '<neuroml><include href="absent.nml"/>', "absent.nml.*not a file"),
        ("</neuroml>", "", "not valid XML"),
        ('"v / MV"', '"__import__(1)"', "<ComponentType 'mine'>.*not supported"),
        ('"v / MV"', '"opening"', "<ComponentType 'mine'>.*in terms of itself"),
        ('"v / MV"', '"v / t"', "'t', which nothing defines"),
        ("<Dynamics>", '<Dynamics><Regime name="r"/>', "line 16, <Regime 'r'>"),
        ("<spikeThresh", '<channelDensityNonUniform id="x"/><spikeThresh', "NonUniform 'x'"),
        ('ion="na"', 'ion="na" segment="7"', "<channelDensity 'na'>.*no segment '7'"),
        ('ion="na"', 'ion="na" segmentgroup="all"', "<channelDensity 'na'>.*'segmentgroup'"),
        ("</neuroml>", '<iafCell id="squid"/></neuroml>', "<iafCell 'squid'>.*id is taken"),
        ('erev="50mV"', 'erev="50ms"', "<channelDensity 'na'>.*not a voltage"),
        ('<channelDensity id="leak"', '<channelDensityNernst id="leak"', "no such <species>"),
        (
            "</morphology>",
            "".join(f'<segment id="{k}"><parent segment="0"/></segment>' for k in range(1, 30))
            + "</morphology>",
            "cell.py:build",
        ),
    ],
    ids=lambda value: value[:24],
)
def test_what_cannot_be_read_is_refused_by_file_and_element(old, new, message, read):
    with pytest.raises(jn.InputError, match=f"(?s)cell.nml.*{message}"):
        read(old, new)


def test_definitions_that_double_each_other_cannot_grow_without_limit(read):
    chain = "".join(f'<DerivedVariable name="x{k + 1}" value="x{k} * x{k}"/>' for k in range(60))
    with pytest.raises(jn.InputError, match="far too large"):
        read('"v / MV"/>', f'"x60"/><DerivedVariable name="x0" value="v / MV"/>{chain}')


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2^3^2 / 4e2", -9 + 1.28),
        ("1 - x - 2 / x / 4", -2 - 1 / 6),
        ("(x .gt. 2 .and. 1.lt.x) + (x .leq. 2 .or. x .neq. 3)", 1),
        ("ln(exp(x)) * H(x - 3) + abs(-x) + sqrt(x + 1)", 6.5),
        ("7 * (2 * x - 6) / (3 - 3 * exp((3 - x) / 5))", 70 / 3),
        ("(x - 2) / (exp((x - 4) / 2) - 1)", 1 / math.expm1(-0.5)),
    ],
)
def test_expressions_mean_what_they_say(text, expected):
    assert computed(parse(text, lambda name: name), lambda name: 3.0) == approx(expected)


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "y", "2.0", "0.5", "3e0"]),
    lambda parts: (
        st.builds("({} {} {})".format, parts, st.sampled_from("+-*/"), parts)
        | st.builds("exp(-abs({}))".format, parts)
        | st.builds("(-{})".format, parts)
    ),
)


@given(ARITHMETIC)
def test_simplifying_changes_no_value(text):
    values = {"x": 1.37, "y": -0.61}
    try:
        expected = eval(text, values | {"exp": math.exp})
    except ZeroDivisionError:
        return
    assert computed(parse(text, lambda name: name), values.get) == approx(expected, abs=1e-9)


PIECES = [
    "x",
    "1",
    "1e999",
    "0",
    ".",
    "(",
    ")",
    "+",
    "-",
    "*",
    "/",
    "^",
    "exp",
    "log(",
    ".gt.",
    " ",
    "'",
]


@given(st.lists(st.sampled_from(PIECES)).map("".join) | st.text())
def test_any_expression_is_read_or_refused(text):
    try:
        formula = parse(text, lambda name: name)
    except jn.InputError as error:
        assert str(error)
    else:
        assert np.shape(computed(formula, lambda name: 0.5)) == ()


VALUES = [
    "",
    "0",
    "-1",
    "1e400",
    "nan",
    "mine",
    "cell",
    "gateKS",
    "1e200um",
    "subGate",
    "0 mV",
    "v/0",
    "all",
]


@given(
    st.lists(
        st.tuples(st.integers(0, SQUID.count('"') // 2 - 1), st.sampled_from(VALUES)), max_size=3
    ),
    st.integers(0, 3 * len(SQUID)),
    st.text(max_size=5),
)
def test_any_damaged_file_is_read_or_refused(tmp_path_factory, changes, place, insertion):
    parts = SQUID.split('"')
    for number, value in changes:
        parts[2 * number + 1] = value
    text, path = '"'.join(parts), tmp_path_factory.getbasetemp() / "damaged.nml"
    path.write_text(text[:place] + insertion + text[place:] if place < len(text) else text)
    try:
        assert isinstance(jn.read_neuroml(path), jn.Membrane)
    except jn.InputError as error:
        assert "damaged.nml" in str(error)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 kohm_cm", 20),
        ("5e-11mol_per_cm3", 5e-5),
        ("1 mM", 1),
        ("3per_ms", 3000),
        ("1 umol_per_cm_per_nA_per_ms", 1e8),
    ],
)
def test_units(text, expected):
    assert quantity(text) == approx(expected)


@pytest.mark.parametrize(
    ("cell", "current"),
    [
        (jn.Izhikevich(gain=0.05, offset=1.5, time_scale=1.4, voltage_scale=0.8), 300.0),
        (jn.AdEx(refractory=2.0, cutoff=5.0), 1500.0),
        (jn.LIF(refractory=2.0), 600.0),
        (jn.LIF(refractory=2.0, latency=0.5, gain=2.0), 300.0),
    ],
)
def test_our_own_exports_read_back(cell, current, tmp_path):
    jn.export(cell, "neuroml", tmp_path / "cell.nml")
    expected = spikes(cell, current)
    assert len(expected) > 1
    assert spikes(jn.read_neuroml(tmp_path / "cell.nml"), current) == approx(expected, abs=1e-3)


def test_an_edited_export_is_not_taken_for_the_model_it_was(tmp_path):
    jn.export(jn.MAT(), "neuroml", path := tmp_path / "cell.nml")
    path.write_text(path.read_text().replace('value="37.0"', 'value="20.0"'))
    with pytest.raises(jn.InputError, match="edited after its export"):
        jn.read_neuroml(path)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(9))
def test_public_cells_fire_when_jlems_says(number, data):
    case = json.loads((data / "neuroml/spikes.json").read_text())[number]
    cell = jn.read_neuroml(data / "neuroml" / case["file"], case["temperature_C"])
    step = jn.Step(case["step_pA"], case["start_ms"], case["stop_ms"])
    found = jn.simulate(cell, step, case["duration_ms"], sample_every=1.0).spike_times()
    converged = slice(4 if "note" in case else None)
    assert len(found) == len(case["spikes_ms"])
    assert found[converged] == approx(case["spikes_ms"][converged], abs=0.2)

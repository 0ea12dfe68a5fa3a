"""Exported models, run by the simulators they are written for."""

import dataclasses
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import jaxneuron as jn
from jaxneuron.neurons.calibration import Calibration

ch, FITS = jn.channels, Path(__file__).parents[1] / "fits"
_WEIGHTS = np.random.default_rng(0).standard_normal((3, 6))
LEARNED = ch.LearnedCurrent(
    v_range=(-90.0, -45.0),
    bends=(-90.0, -60.0),
    filter_knees=(-90.0, -65.0),
    filter_taus=(3.0, 20.0),
    most_traces=(1.5,),
    trace_jumps=[[0.02, -0.05, 0.6]],
    centre=(25.0, 0.0, 25.0, 0.0, 0.0, 0.0),
    unit_weights=0.1 * _WEIGHTS[:2],
    unit_biases=(0.3, -0.2),
    current_weights=[*_WEIGHTS[2], 40.0, -60.0],
    threshold_weights=[0.0, 0.0, 0.2, 0.1, 9.0, 0.0, 1.0, 2.0],
)
ADAPTATION = {
    "after": ch.SpikeTriggered(20.0, g=5.0, threshold=3.0),
    "before": ch.Rectifier(threshold=0.3, g=0.2),
}
INTERFACE = {"time_scale": 1.4, "voltage_scale": 0.8, "voltage_offset": -9.0}
# name: the model as a fit might leave it, and the mean and spread of a current that drives it
CELLS = {
    "izhikevich": (
        jn.Izhikevich(gain=0.05, offset=1.5, refractory=2.5, latency=0.9, **INTERFACE),
        200,
        250,
    ),
    "izhikevich-standard": (jn.Izhikevich(gain=0.05, offset=1.5, **INTERFACE), 200, 250),
    "adex": (jn.AdEx(gain=1.5, offset=40.0, refractory=2.0, **INTERFACE), 700, 700),
    "adex-standard": (jn.AdEx(refractory=2.0, cutoff=5.0), 1000, 1000),
    "extended": (jn.AdEx(refractory=2.0, latency=1.0, cutoff=4.0, currents=ADAPTATION), 1200, 1000),
    "gif": (jn.model("gif").with_parameters(latency=0.7), 500, 400),
    "learned": (
        jn.GIF(
            refractory=3.0,
            latency=0.6,
            reset_resistance=5.0,
            v_peak=-40.0,
            delta_v=2.0,
            prediction_rate=300.0,
            prediction_memory=20.0,
            currents={"own": LEARNED},
        ),
        400,
        400,
    ),
    "lif": (jn.LIF(refractory=2.0), 300, 300),
    "fitted-izhikevich": (jn.load(FITS / "izhikevich-to-wang-buzsaki/model.json"), 60, 120),
    "fitted-rulkov": (jn.load(FITS / "rulkov-to-hodgkin-huxley/model.json"), 300, 300),
    "fitted-map": (jn.load(FITS / "auto-to-wang-buzsaki/model.json"), 60, 120),
    "stepped-wilson": (
        dataclasses.replace(jn.model("wilson"), calibration=Calibration(0.1)),
        600,
        600,
    ),
    "mat": (jn.MAT(refractory=2.0, beta=0.1), 600, 600),
    "wilson": (jn.model("wilson").with_parameters(gain=2.0, offset=50.0, **INTERFACE), 300, 300),
    "rulkov": (jn.Rulkov(gain=1e-3, offset=0.01, refractory=3.0, g_hp=0.1, **INTERFACE), 150, 250),
}
AT_OWN_STEP = ("fitted-izhikevich", "fitted-map", "stepped-wilson")
SAMPLE_MS = 4.0


def noise(name, rows, samples):
    _, mean, spread = CELLS[name]
    return mean + spread * np.random.default_rng(5).standard_normal((rows, samples))


def assert_same_spikes(name, current, theirs):
    duration = current.shape[1] * SAMPLE_MS
    model = CELLS[name][0].without_noise()
    dt = model.calibration and model.calibration.dt and float(model.calibration.dt)
    ours = jn.simulate(model, jn.Sampled(current, SAMPLE_MS), duration, dt=dt).spike_times()
    ours, theirs = (
        np.concatenate([t + k * duration for k, t in enumerate(side)]) for side in (ours, theirs)
    )
    assert len(ours) >= 15
    assert jn.coincidence_factor(ours, theirs, duration * len(current), 0.5) >= 0.95


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow)
        for name in ("izhikevich", "wilson", "rulkov", "gif", "learned", *AT_OWN_STEP)
    ]
    + [pytest.param("extended", marks=pytest.mark.long)],
)
def test_brian2_reproduces_our_spikes(name, tmp_path):
    pytest.importorskip("brian2").prefs.codegen.target = "numpy"
    jn.export(CELLS[name][0], "brian2", tmp_path / "cell.py")
    current = noise(name, 12, 40)
    theirs = runpy.run_path(str(tmp_path / "cell.py"))["simulate"](current, SAMPLE_MS)
    assert_same_spikes(name, current, theirs)


@pytest.mark.slow
def test_brian2_fires_at_the_rate_of_our_escape_noise(tmp_path):
    b2 = pytest.importorskip("brian2")
    b2.prefs.codegen.target = "numpy"
    b2.seed(0)
    jn.export(jn.GIF(v_rest=-44.0, v_reset=-44.0, delta_v=2.0), "brian2", tmp_path / "cell.py")
    group = runpy.run_path(str(tmp_path / "cell.py"))["make_group"](1000, noisy=True)
    monitor = b2.SpikeMonitor(group)
    b2.Network(group, monitor).run(200 * b2.ms, namespace={})
    assert monitor.num_spikes == pytest.approx(200 * np.exp(4), rel=0.05)


def lems_simulation(cell, current):
    inputs = range(len(current))
    pulses = "".join(
        f'<pulseGenerator id="p{k}" delay="{k * SAMPLE_MS}ms" duration="{SAMPLE_MS}ms" '
        f'amplitude="{current[k]}pA"/>'
        for k in inputs
    )
    wires = "".join(
        f'<explicitInput target="cells[0]" input="p{k}" destination="synapses"/>' for k in inputs
    )
    return f"""<Lems><Target component="run"/>
    <Include file="Cells.xml"/><Include file="Networks.xml"/><Include file="Simulation.xml"/>
    <Include file="cell.nml"/>{pulses}
    <network id="net"><population id="cells" component="{cell}" size="1"/>
    {wires}</network>
    <Simulation id="run" length="{len(current) * SAMPLE_MS}ms" step="0.005ms" target="net">
    <EventOutputFile id="spikes" fileName="spikes.txt" format="TIME_ID">
    <EventSelection id="0" select="cells[0]" eventPort="spike"/></EventOutputFile>
    </Simulation></Lems>"""


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=pytest.mark.slow) for n in ("izhikevich-standard", "extended")]
    + [
        pytest.param(n, marks=pytest.mark.long)
        for n in ("adex-standard", "izhikevich", "mat", "wilson")
    ],
)
def test_neuroml_validates_and_reproduces_our_spikes(name, tmp_path):
    validate = pytest.importorskip("neuroml.utils").validate_neuroml2
    package = Path(pytest.importorskip("pyneuroml").__file__).parent
    model = CELLS[name][0]
    jn.export(model, "neuroml", tmp_path / "cell.nml")
    is_standard = "<neuroml" in (tmp_path / "cell.nml").read_text()
    assert is_standard == name.endswith("standard")
    if is_standard:
        validate(str(tmp_path / "cell.nml"))
    if not shutil.which("java"):
        pytest.skip("pyNeuroML's LEMS interpreter needs Java")
    current = noise(name, 1, 160)
    cell = f"jaxneuron_{type(model).__name__.lower()}"
    (tmp_path / "run.xml").write_text(lems_simulation(cell, current[0]))
    jar = next(package.glob("lib/jNeuroML*.jar"))
    for arguments in [["-validate", "cell.nml"]] * is_standard + [["run.xml", "-nogui"]]:
        done = subprocess.run(
            ["java", "-jar", jar, *arguments], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout[-1500:] + done.stderr[:1500]
    assert_same_spikes(name, current, [1000 * np.loadtxt(tmp_path / "spikes.txt")[:, 0]])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["extended", "wilson", "rulkov"])
def test_nestml_passes_its_toolchain_checks(name, tmp_path):
    frontend = pytest.importorskip("pynestml.frontend.pynestml_frontend")
    from pynestml.cocos.co_cos_manager import CoCosManager
    from pynestml.utils.logger import Logger, LoggingLevel

    jn.export(CELLS[name][0], "nestml", tmp_path / "cell.nestml")
    frontend.configure_front_end(str(tmp_path / "cell.nestml"), "NONE", str(tmp_path / "built"))
    (parsed,) = frontend.get_parsed_models()
    CoCosManager.check_cocos(parsed)
    assert not Logger.get_messages(level=LoggingLevel.ERROR)


@pytest.mark.parametrize(
    ("name", "format", "reason"),
    [
        ("rulkov", "neuroml", "map"),
        ("wang-buzsaki:cond-exp", "brian2", "synapses"),
        ("ncs", "nestml", "table"),
        ("wilson", "nest", "no such model built in"),
    ],
)
def test_what_cannot_be_expressed_is_refused(name, format, reason, tmp_path):
    with pytest.raises(jn.InputError, match=reason):
        jn.export(jn.model(name), format, tmp_path / "cell")
    assert not list(tmp_path.iterdir())


def test_a_synapse_in_a_dendrite_is_refused_too(tmp_path):
    dendrite = jn.Membrane(currents={"ampa": jn.synapses.ExponentialConductance()})
    with pytest.raises(jn.InputError, match="synapses"):
        jn.export(jn.Membrane(currents={"d": jn.Compartment(dendrite)}), "brian2", tmp_path / "c")


@pytest.mark.long
def test_a_stiff_soma_is_exported_with_a_step_that_keeps_it_stable(tmp_path):
    pytest.importorskip("brian2").prefs.codegen.target = "cython"
    jn.export(jn.model("mainen-sejnowski:steady"), "brian2", tmp_path / "cell.py")
    (found,) = runpy.run_path(str(tmp_path / "cell.py"))["simulate"]([100.0], 7.0)
    assert found == pytest.approx([5.94], abs=0.02)


@pytest.mark.parametrize("format", ["brian2", "neuroml", "nestml", "nmodl"])
def test_names_cannot_carry_code(format, tmp_path):
    cell = jn.Membrane(
        currents={'"""<b>;import os#': jn.channels.HHPotassium(), "leak": jn.channels.Leak()}
    )
    jn.export(cell, format, tmp_path / "cell")
    text = (tmp_path / "cell").read_text()
    assert "import_os" in text
    assert "import os" not in text
    assert "<b>" not in text

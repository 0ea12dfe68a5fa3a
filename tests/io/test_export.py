"""Exported models, run by the simulators they are written for."""

import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from exported_cells import AT_OWN_STEP, CELLS, SAMPLE_MS, assert_same_spikes, noise

import jaxneuron as jn

ch = jn.channels


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["izhikevich", "wilson", "rulkov", "gif", "learned", "extended", *AT_OWN_STEP]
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["izhikevich-standard", "extended", "adex-standard", "izhikevich", "mat", "wilson"]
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


@pytest.mark.slow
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

"""What users stored, and what they wrote against, must keep working."""

import dataclasses
import functools
import inspect
import json
import re
import sys
import types
import typing

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import Learned
from helpers import ROOT, TESTS

import jaxneuron as jn
from jaxneuron.cli.arguments import parser

SAMPLES = TESTS / "samples"
FITS = sorted((ROOT / "fits").glob("*-to-*"))


def test_version_1_models():
    cell = jn.load(SAMPLES / "model-v1-izhikevich.json")
    assert (cell.a, cell.gain, cell.refractory) == (0.02, 0.1, 0.5)
    spikes = jn.simulate(
        cell.with_parameters(refractory=0.0), jn.Step(100.0, 10.0), 40.0
    ).spike_times()
    np.testing.assert_allclose(spikes, [13.4516, 30.5561], atol=1e-3)
    nested = jn.load(SAMPLES / "model-v1-two-compartments.json")
    assert nested.parameters()["dendrite.pool.tau"] == 200
    assert nested.parameters()["ka.h_tau_values"].tolist() == [30, 80, 130, 180, 230]


def test_version_1_models_with_tables_and_formulas():
    gif = jn.load(SAMPLES / "model-v1-gif.json")
    assert (gif.delta_v, gif.latency, gif.spike_shape[1]) == (1.5, 0.75, 20)
    # The leak and the learned current balance at 10 (-70 - V) + (V + 100) / 2 = 0.
    assert gif.initial_state()["v"] == pytest.approx(-650 / 9.5)
    prediction = jn.load(SAMPLES / "model-v1-gif-prediction.json")
    assert (gif.prediction_memory, prediction.prediction_memory, prediction.softness) == (
        None,
        20,
        2,
    )
    recalling = jn.load(SAMPLES / "model-v1-gif-recalling.json")
    assert (recalling.v_start, recalling.currents["own"].trace_jumps[0, 0]) == (-68, 0.25)
    cell = jn.load(SAMPLES / "model-v1-formulas.json")
    assert cell.steady_current(-70.0) == pytest.approx(2 * 10 * 0.25 * -20 + 4 * 0.25 * 70)


def test_version_1_model_with_a_mechanism_a_cable_noise_and_a_network():
    cell = jn.load(SAMPLES / "model-v1-open-components.json")
    values = cell.parameters()
    assert (values["rectifier.gbar"], values["dendrite.length"], values["k.count"]) == (
        1e-3,
        50,
        900,
    )
    # 1 mS/cm2 of 10,000 um2 is 100 nS, half open at -40 mV and reversing at NEURON's -77.
    alone = jn.Membrane(currents={"rectifier": cell.currents["rectifier"]})
    assert alone.steady_current(-40.0) == pytest.approx(50 * -37)
    learned = cell.currents["learned"]
    assert isinstance(learned, Learned) and learned.mlp(1.0) == pytest.approx(0.5 + 0.25)


def test_version_1_learned_map_with_its_calibration():
    cell = jn.load(SAMPLES / "model-v1-learned-map.json")
    record = cell.calibration.provenance
    assert (cell.period, record.source, len(record.verdict)) == (0.5, "wang-buzsaki", 8)
    assert max(cell.calibration.mean_spike) == pytest.approx(26.82, abs=0.01)
    # Wang and Buzsaki's cell fires at about 60 Hz under 1 uA/cm2.
    run = jn.simulate(cell, jn.Step(100.0), 1000.0, dt=0.5)
    assert run.spike_count == pytest.approx(60, abs=6)


def test_version_2_model_and_network_with_ions_and_a_class_of_the_user_s():
    network, _ = jn.load_network(SAMPLES / "network-v2.npz")
    for cell in (jn.load(SAMPLES / "model-v2.json"), network.populations["cells"].model):
        assert isinstance(cell.currents["learned"], Learned)
        # The scheme starts from its LINEAR block, and ek follows the concentration that is read.
        alone = jn.Membrane(v_start=-40.0, currents={"k": cell.currents["k"]})
        assert alone.initial_state()["k"]["c_scheme"] == pytest.approx([0.75])
        ek = jn.channels.nernst(54.4, 5.0, 1, 30.0)
        assert alone.steady_current(-40.0) == pytest.approx(25 * (ek + 40))


def test_a_class_is_stored_with_its_module(tmp_path, monkeypatch):
    def define(name):
        monkeypatch.setitem(sys.modules, name, module := types.ModuleType(name))
        exec("import jaxneuron as jn\nclass Twin(jn.LIF): pass", vars(module))
        return module.Twin

    file, twins = tmp_path / "model.json", [define("lab_a"), define("lab_b")]
    for twin in twins:
        jn.save(twin(), file)
        assert type(jn.load(file)) is twin
    text = file.read_text()
    for name, refusal in (("user:lab_c:Twin", "of the module lab_c"), ("user:Twin", "several")):
        file.write_text(text.replace("user:lab_b:Twin", name))
        with pytest.raises(jn.InputError, match=refusal):
            jn.load(file)


class Pair(typing.NamedTuple):
    first: object
    second: object


class Holder(eqx.Module):
    held: object


@pytest.mark.parametrize(
    "held",
    [
        Pair(np.ones(2), "text"),
        {1: np.array(2), 3: [True, None]},
        [float("inf"), np.array([-np.inf, 0.1], np.float32), np.zeros((0, 3))],
        np.array([0.1, 3.0], jnp.bfloat16),
    ],
    ids=["named tuple", "whole keys", "infinity", "bfloat16"],
)
def test_a_module_loads_whole(held, tmp_path):
    jn.save(jn.Membrane(currents={"own": Learned(mlp=Holder(held))}), tmp_path / "model.json")
    loaded = jn.load(tmp_path / "model.json").currents["own"].mlp.held
    assert jax.tree.structure(loaded) == jax.tree.structure(held)
    for new, old in zip(jax.tree.leaves(loaded), jax.tree.leaves(held), strict=True):
        assert np.asarray(new).dtype == np.asarray(old).dtype and np.array_equal(new, old)


def test_what_would_not_load_is_refused_when_it_is_saved(tmp_path):
    class Doubled(jn.channels.Leak):
        def __init__(self, half):
            self.g, self.reversal = 2 * half, -70.0

    for current in (Doubled(1.0), Learned(mlp=Holder({1.0})), Learned(mlp=Holder(np.array(1j)))):
        with pytest.raises(jn.InputError, match="cannot be saved"):
            jn.save(jn.Membrane(currents={"own": current}), tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["csv", "npz", "nwb"])
def test_version_1_traces(suffix):
    (sweep,) = jn.read(SAMPLES / f"trace-v1.{suffix}")
    assert (sweep.dt, sweep.current.tolist(), sweep.spikes.tolist()) == (
        0.5,
        [0, 10, 10, 0],
        [0.75],
    )
    np.testing.assert_allclose(sweep.voltage, [-70, -60, 20, -65])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_saved_by_an_editor(encoding, tmp_path):
    text = (SAMPLES / "model-v1-izhikevich.json").read_text()
    (tmp_path / "model.json").write_text(text.replace("\n", "\r\n"), encoding=encoding)
    assert jn.load(tmp_path / "model.json").gain == 0.1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "Upgrade"),
        ('"Izhikevich"', '"os.system"', "Unknown type"),
        ('"Izhikevich"', '"user:Mine"', "Define or import"),
        ('"gain"', '"gian"', "Did you mean 'gain'"),
        ('"gain": 0.1', '"gain": NaN', "NaN"),
        ('"gain": 0.1', '"gain": "high"', "must be a number"),
        ('"gain": 0.1', '"gain": {}', "must be a number"),
        ('"gain": 0.1', '"gain": 0.1, "gain": 2', "twice"),
    ],
)
def test_a_damaged_model_file(old, new, message, tmp_path):
    (tmp_path / "model.json").write_text(
        (SAMPLES / "model-v1-izhikevich.json").read_text().replace(old, new)
    )
    with pytest.raises(jn.InputError, match=f"model.json.*{message}"):
        jn.load(tmp_path / "model.json")


@functools.cache
def new_noise(reference):
    from jaxneuron.references.model import ModelReference

    cell = ModelReference(jn.model(reference))
    return jn.Recording(cell.respond(cell.stimuli(jn.Protocol(kinds=["noise"]), seed=11).test))


@pytest.mark.slow
@pytest.mark.parametrize("folder", FITS, ids=lambda folder: folder.name)
def test_stored_fits_keep_their_scores_on_new_noise(folder):
    test = new_noise(folder.name.partition("-to-")[2])
    found = jn.score(jn.load(folder / "model.json"), test)["coincidence"]
    assert found > json.loads((folder / "coincidence.json").read_text())["noise"] - 0.12


def arguments_of(thing):
    if not (dataclasses.is_dataclass(thing) or inspect.isroutine(thing)):
        return []
    arguments = inspect.signature(thing).parameters.values()
    public = [a for a in arguments if not a.name.startswith("_")]
    return [f"{a.name}=" if a.kind == a.KEYWORD_ONLY else a.name for a in public]


def public_surface():
    """Each name and method of the API reference with its arguments, and each command's flags."""
    surface = {}
    page = (ROOT / "docs/api.md").read_text()
    for key, members in re.findall(r"::: (?!.*Component)(\S+)(?:\n.*members: \[(.*)\])?", page):
        thing = functools.reduce(getattr, key.split(".")[1:], jn)
        surface[key] = arguments_of(thing)
        for member in re.findall(r"\w+", members):
            value = inspect.getattr_static(thing, member, None)
            if inspect.isroutine(value) or isinstance(value, property):
                surface[f"{key}.{member}"] = arguments_of(getattr(thing, member))
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        surface[f"jaxneuron {name}"] = [f"{flag}=" for flag in command._option_string_actions]
    return surface | {"models": [f"{name}=" for name in jn.models()]}


def test_the_public_surface_only_grows():
    now, promised = public_surface(), json.loads((SAMPLES / "public-surface.json").read_text())
    assert now.keys() <= promised.keys(), "a new public name is a promise: list it in the sample"
    for name in promised.keys() - now.keys():
        # A method that its class now inherits.
        now[name] = arguments_of(functools.reduce(getattr, name.split(".")[1:], jn))
    for name, arguments in promised.items():
        in_order = [argument for argument in arguments if not argument.endswith("=")]
        assert now[name][: len(in_order)] == in_order, name
        assert set(arguments) <= set(now[name]), name

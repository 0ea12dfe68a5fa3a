import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from examples import SlowPotassium
from helpers import approx, assert_keeps_keys, sample

import jaxneuron as jn

QUICK = jn.Effort(screened=128, starts=16, rounds=2, steps=10, polish=0)
TRUTH = jn.LIF(capacitance=150.0, g_leak=15.0, v_threshold=-55.0, v_reset=-68.0, refractory=3.0)


def recorded(model, stimulus, duration):
    return jn.as_recording(jn.simulate(model, stimulus, duration), stimulus)


def noise(*seeds):
    return jn.OUNoise(200.0, 250.0, seed=np.array(seeds))


@pytest.fixture(scope="module")
def training():
    return recorded(TRUTH, noise(1, 2), 1000.0)


@pytest.fixture(scope="module")
def unseen():
    return recorded(TRUTH, noise(3, 4), 1000.0)


@pytest.fixture(scope="module")
def result(training, unseen):
    return jn.fit(jn.model("lif"), training, test=unseen, effort=QUICK)


def test_a_known_cell_is_recovered(result):
    assert result.scores["coincidence"] > 0.95
    for name in ("capacitance", "g_leak", "v_threshold", "v_reset"):
        assert result.model.parameters()[name] == approx(TRUTH.parameters()[name], rel=0.05)


def test_the_seed_alone_decides_and_test_data_has_no_say(result, training):
    jn.simulate(result.model, noise(9), 10.0)
    other = jn.as_recording(jn.simulate(TRUTH, noise(9), 1000.0, dt=0.1), noise(9))
    again = jn.fit(jn.model("lif"), training, test=other + training[:1], effort=QUICK)
    assert again.model.parameters() == result.model.parameters()
    assert len(again.held_out) == len(other) and "less 1 sweep" in again.scores["held_out"]
    with pytest.raises(jn.InputError, match="repeats the data that is fitted"):
        jn.fit(jn.model("lif"), training, test=training)
    assert result.scores["warnings"] == []


def test_saving_and_user_text_in_the_report(result, unseen, tmp_path):
    result.scores["reference"] = "<script>alert(1)</script> {{ 7 * 7 }} $x_$"
    result.save(tmp_path)
    assert sorted(p.name for p in tmp_path.iterdir()) == [
        "model.json",
        "report.html",
        "scores.json",
    ]
    stored = json.loads((tmp_path / "scores.json").read_text())
    assert (
        jn.score(jn.load(tmp_path / "model.json"), unseen)["coincidence"] == stored["coincidence"]
    )
    assert_keeps_keys(stored, sample("scores-v1.json"))
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and "{{ 7 * 7 }}" in page
    assert page.index("Held-out coincidence") < page.index("<img")


@pytest.mark.slow
def test_freezing_bounding_and_another_optimiser(training, unseen):
    fitted = jn.fit(
        TRUTH,
        training,
        test=unseen,
        freeze="*",
        bounds={"v_threshold": (-54.0, -45.0)},
        optimiser=optax.adam(0.02),
        effort=QUICK,
    )
    assert list(fitted.scores["parameters"]) == ["v_threshold"]
    assert fitted.model.v_threshold == approx(-54, abs=0.09)
    assert fitted.scores["parameters"]["v_threshold"]["on_bound"]
    assert fitted.model.g_leak == 15


@pytest.mark.slow
def test_a_loss_of_one_s_own(training, unseen):
    def loss(model, sweeps):
        return (jn.simulate(model, None, 1.0, dt=0.1).voltage[-1] + 61) ** 2

    fitted = jn.fit(TRUTH, training, test=unseen, freeze="*", free="v_rest", loss=loss)
    assert fitted.model.v_rest == approx(-61, abs=0.05)


def test_an_interrupted_fit_keeps_its_best_model(training, unseen):
    def impatient(stage, share):
        if "descending" in stage and share > 0.45:
            raise KeyboardInterrupt

    fitted = jn.fit(jn.model("lif"), training, test=unseen, effort=QUICK, progress=impatient)
    assert fitted.scores["interrupted"] and fitted.scores["coincidence"] > 0.7


class Quadratic(jn.AbstractODENeuron):
    v_reset: float = -1.0

    def start(self, current):
        return {"v": -jnp.sqrt(jnp.maximum(1 - current, 1e-6))}

    def equations(self, state, current):
        return {"v": state["v"] ** 2 - 1 + current}

    def threshold(self, state):
        return state["v"] - 10

    def reset(self, state):
        return {"v": self.v_reset}


@pytest.mark.slow
def test_several_models_are_ranked_one_s_own_among_them(unseen):
    training = recorded(TRUTH, noise(5, 6, 7, 8), 1000.0)
    fitted = jn.fit([Quadratic(), jn.model("lif")], training, test=unseen, effort=QUICK)
    first, second = fitted.scores["ranking"]
    assert (first["model"], second["model"]) == ("LIF", "Quadratic")
    assert isinstance(fitted.model, jn.LIF) and second["validation_coincidence"] > 0.3


@pytest.mark.parametrize(
    ("spikes", "message"), [([], "never fires"), ([100.0, 400.0, 800.0], "Only 2 spikes")]
)
def test_too_few_spikes(spikes, message, training):
    sparse = jn.Recording.from_arrays(dt=0.1, current=training[0].current, spikes=spikes)
    with pytest.raises(jn.InputError, match=message):
        jn.fit(jn.model("izhikevich"), sparse)


def test_a_reference_model_that_never_fires():
    with pytest.raises(jn.InputError, match="never fires"):
        jn.fit(jn.model("izhikevich"), jn.LIF(gain=0.0))


@pytest.mark.slow
def test_conductances_are_recovered_from_a_noisy_trace():
    truth = jn.model("hodgkin-huxley")
    clean = recorded(truth, jn.OUNoise(300.0, 400.0, seed=1), 400.0)[0]
    noisy = clean.voltage + np.random.default_rng(0).standard_normal(len(clean.voltage))
    start = truth.with_parameters({"na.g": 24_000.0, "k.g": 1_800.0, "leak.g": 60.0})
    fitted = jn.fit(start, jn.Recording.from_arrays(dt=0.1, current=clean.current, voltage=noisy))
    for name in ("na.g", "k.g", "leak.g"):
        assert fitted.model.parameters()[name] == approx(truth.parameters()[name], rel=0.02)


def test_half_activation_is_recovered_from_clamp_currents():
    time, levels = np.arange(0, 200, 0.2), np.arange(-70.0, 20.0, 10.0)[:, None]
    command = np.where(time >= 10, levels, -80.0)
    before, after = (1 / (1 + np.exp(-(v + 35) / 10)) for v in (-80.0, levels))
    gate = after + (before - after) * np.exp(-np.maximum(time - 10, 0) / 50)
    current = 20 * gate * (command + 90) + 10 * np.random.default_rng(0).standard_normal(
        command.shape
    )
    clamp = jn.Recording.from_arrays(dt=0.2, current=current, voltage=command, voltage_clamp=True)
    fitted = jn.fit_channel(SlowPotassium(g=40.0, v_half=-17.5), clamp)
    assert fitted.model.v_half == approx(-35, abs=0.5)
    assert fitted.scores["current_error_pA"] == approx(10, rel=0.1)
    with pytest.raises(jn.InputError, match="voltage-clamp"):
        jn.fit(jn.model("lif"), clamp)


@pytest.mark.slow
def test_a_fitted_map_gains_no_drift_that_its_training_could_not_show():
    only_mu = {"freeze": "*", "free": "mu", "effort": jn.Effort(64, 16, rounds=0, polish=0)}
    truth = jn.Rulkov(mu=0.0)
    fitted = jn.fit(jn.Rulkov(), recorded(truth, jn.OUNoise(0.1, 0.3), 1000.0), **only_mu).model
    counts = np.histogram(jn.simulate(fitted, jn.Step(0.2), 20_000.0).spike_times(), 10)[0]
    assert counts[0] > 20
    assert counts[-1] == approx(counts[0], abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["izhikevich", "rulkov", "wilson"])
def test_the_anchored_loss_vanishes_at_the_truth_and_has_the_right_slope(name):
    model, size = jn.model(name), {"izhikevich": 8.0, "rulkov": 0.15, "wilson": 400.0}[name]
    sweeps = list(recorded(model, jn.OUNoise(size, size), 300.0))
    space = jn.calibrate.Space.of(model, {"gain": jn.Range(0.5, 1.5)})
    loss = jn.calibrate.Anchored().loss(space, sweeps, 2.0)
    anchors = np.flatnonzero(loss.goals.is_spike)
    assert len(anchors) == len(sweeps[0].spikes)
    errors = jax.jit(lambda x: loss.residuals(space, x[None, None], 0.0).errors[anchors, 0])
    assert np.median(np.abs(errors(0.5))) < 0.3
    assert np.median(errors(0.3)) > 0.3 > -0.3 > np.median(errors(0.8))
    np.testing.assert_allclose(
        jax.jacfwd(errors)(0.47),
        (errors(0.47 + 1e-8) - errors(0.47 - 1e-8)) / 2e-8,
        rtol=1e-3,
        atol=1e-4,
    )


@pytest.mark.slow
def test_added_terms_are_freed_with_the_cell_s_own_parameters():
    truth = TRUTH.with_currents(after=jn.channels.SpikeTriggered(30.0, threshold=6.0))
    start = truth.with_parameters({"after.tau": 15.0, "after.threshold": 0.0})
    effort = jn.Effort(screened=16, starts=4, rounds=4, polish=0)
    only = {"freeze": "*", "free": ["v_threshold", "after.t*"], "effort": effort}
    found = jn.fit(start, recorded(truth, noise(1, 2), 1000.0), **only).scores["parameters"]
    assert found["after.tau"]["value"] == approx(30, rel=0.05)
    assert found["after.threshold"]["value"] == approx(6, rel=0.05)

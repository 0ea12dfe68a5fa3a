"""Test data has no say in a fit, whatever the reference."""

import dataclasses

import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn
from jaxneuron.references.model import ModelReference

SMALL = jn.Effort(screened=16, starts=2, rounds=1, steps=4, polish=2)


def recorded(model, *seeds):
    noise = jn.OUNoise(250.0, 250.0, seed=np.array(seeds))
    return jn.as_recording(jn.simulate(model, noise, 400.0, dt=0.1), noise)


@pytest.mark.slow
def test_other_test_data_changes_neither_the_model_nor_the_ranking():
    models = {"right": jn.LIF(), "wrong": jn.LIF(capacitance=60.0)}
    training = recorded(models["right"], 1, 2, 3, 4)
    one, other = (
        jn.fit(
            models,
            training,
            test=recorded(cell, 5),
            freeze="*",
            bounds={"offset": (-30, 40)},
            effort=SMALL,
        )
        for cell in models.values()
    )
    assert one.scores["coincidence"] > 0.9 > 0.5 > other.scores["coincidence"]
    assert one.model.parameters() == other.model.parameters()
    ranks = [
        [(r["model"], r["validation_coincidence"]) for r in f.scores["ranking"]]
        for f in (one, other)
    ]
    assert ranks[0] == ranks[1] and [name for name, _ in ranks[0]] == ["right", "wrong"]


class PlainLIF(jn.AbstractReference):
    """The default `jn.LIF` in NumPy, as another simulator would be wrapped."""

    def respond(self, stimuli):
        currents, dt = np.array([sweep.current for sweep in stimuli]).T, stimuli[0].dt
        v, fired = np.zeros(len(stimuli)), np.zeros(currents.shape, bool)
        for k, current in enumerate(currents):
            v += (current / 10 - v) * -np.expm1(-dt / 20)
            fired[k] = v >= 20
            v[fired[k]] = 0
        trains = [dt * (np.flatnonzero(column) + 0.5) for column in fired.T]
        return [dataclasses.replace(s, spikes=t) for s, t in zip(stimuli, trains, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize("reference", [jn.LIF(), PlainLIF()], ids=["model", "another simulator"])
def test_a_reference_is_scored_on_stimuli_that_were_not_fitted(reference):
    seen = []

    def loss(model, sweeps):
        seen.extend(sweeps)
        return model.offset**2

    effort = jn.Effort(screened=1, starts=1, rounds=0)
    protocol = jn.Protocol(["steps", "noise"])
    fitted = jn.fit(
        jn.LIF(), reference, freeze="*", free="offset", loss=loss, effort=effort, protocol=protocol
    )
    assert len(seen) >= 18 and len(fitted.held_out) == 18
    assert not any(np.allclose(a.current, b.current) for a in seen for b in fitted.held_out)
    # The protocol is scaled to the onset of firing, which is 200 pA.
    assert max(sweep.current.max() for sweep in seen if sweep.kind == "steps") == approx(
        580 * 1.025, rel=0.03
    )
    assert fitted.scores["kinds"]["noise"]["coincidence"] > 0.9
    rates = fitted.scores["fi_curve"]["reference"]
    strongest = rates["current_pA"][-1]
    assert rates["rate_hz"][-1] == approx(50 / np.log(strongest / (strongest - 200)), rel=0.02)


def test_validation_shares_no_stimulus_with_training_or_test():
    parts = ModelReference(jn.LIF()).stimuli(jn.Protocol(["steps", "paired pulses"]), seed=0)
    currents = [sweep.current.tobytes() for part in parts for sweep in part]
    assert len(set(currents)) == len(currents) == 24


def test_a_reference_that_answers_badly_is_named():
    class Lazy(jn.AbstractReference):
        def respond(self, stimuli):
            return stimuli

    with pytest.raises(jn.InputError, match=r"Lazy\.respond.*neither a voltage nor spikes"):
        jn.fit(jn.LIF(), Lazy())
    with pytest.raises(jn.InputError, match="takes_conductance"):
        jn.fit(jn.LIF(), PlainLIF(), protocol=jn.Protocol(["synchronous synapses"]))


@pytest.mark.slow
def test_a_map_faster_than_the_usual_step_is_fitted_at_its_own_speed():
    truth = jn.NCSCell(dt=0.05)
    start = truth.with_parameters(g_rest=8.0, v_threshold=-45.0)
    fitted = jn.fit(
        start,
        recorded(truth, 1),
        test=recorded(truth, 2),
        freeze=["capacitance", "v_rest"],
        effort=jn.Effort(screened=32, starts=4, rounds=1, steps=12, polish=0),
    )
    assert fitted.scores["coincidence"] > 0.95
    assert fitted.model.v_threshold == approx(-40, abs=0.5)

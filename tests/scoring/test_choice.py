"""Accuracy against cost: the frontier, and the choice among models."""

import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn
from jaxneuron.references.base import Cost
from jaxneuron.scoring.accuracy import Accuracy, Prediction
from jaxneuron.scoring.choice import Frontier, FrontierPoint, Option, choose
from jaxneuron.scoring.cost import operations_per_step


def prediction(share, spikes=4000, kind="noise", first_wrong=0):
    """A model that puts this share of a very slow cell's spikes right, and the others late."""
    times = 1e5 * np.arange(1, spikes + 1)
    is_wrong = np.roll(np.arange(spikes) < round((1 - share) * spikes), first_wrong)
    sweep = jn.Sweep(1e5, np.ones(spikes + 1), spikes=times, kind=kind)
    return Prediction([sweep], [times + 50 * is_wrong], 2.0)


def option(coincidence, operations, dt=0.5, **more):
    return Option(dt, prediction(coincidence, **more), operations)


OPTIONS = {
    "tiny": option(0.75, 50),
    "best": option(0.97, 4000),
    "near": option(0.955, 400),
    "fair": option(0.85, 200),
}


@pytest.mark.parametrize(
    ("prefer", "at_least", "order"),
    [
        ("accuracy", None, ["best", "near", "fair", "tiny"]),
        ("cost", None, ["near", "best", "fair", "tiny"]),
        ("cost", 0.8, ["fair", "best", "near", "tiny"]),
        ("cost", 0.7, ["tiny", "best", "near", "fair"]),
    ],
)
def test_the_cheapest_model_that_is_good_enough_comes_first(prefer, at_least, order):
    choice = choose(OPTIONS, [], prefer, at_least)
    assert list(choice.options) == order and not choice.warnings


def test_a_cheaper_model_that_leads_on_a_few_spikes_does_not_displace_the_favourite():
    def choice(spikes, share):
        cheap = option(share, 50, spikes=spikes, first_wrong=spikes // 2)
        options = {"cheap": cheap, "usual": option(0.80, 4000, spikes=spikes)}
        return choose(options, [], "cost", None, favourite="usual")

    assert (choice(100, 0.81).name, choice(100, 0.81).rivals) == ("usual", ["cheap"])
    assert choice(4000, 0.81).name == choice(100, 0.95).name == "cheap"
    assert not choice(100, 0.6).rivals


def test_a_loss_under_one_kind_of_input_is_not_hidden_by_the_others():
    def both(noise, synapses):
        return prediction(noise, 200) + prediction(synapses, 4000, "strong synapses")

    assert both(0.87, 0.99).accuracy.coincidence > both(0.97, 0.98).accuracy.coincidence
    assert not both(0.87, 0.99).keeps_score_of(both(0.97, 0.98))
    assert both(0.96, 0.98).keeps_score_of(both(0.97, 0.98))
    assert not prediction(1.0, 20).keeps_score_of(prediction(1.0, 20))


def test_repeats_of_one_stimulus_are_no_further_evidence():
    one, other = prediction(0.8, 100), prediction(0.8, 100, first_wrong=50)
    nine = [sum([own] * 8, own) for own in (one, other)]
    assert one.chance_difference(other) == approx(np.sqrt(41) / 100)
    assert nine[0].chance_difference(nine[1]) == approx(one.chance_difference(other))


def test_of_two_models_with_one_best_guess_the_one_as_variable_as_the_cell_leads():
    cell, noise = jn.GIF(delta_v=2.0, refractory=4.0), jn.OUNoise(150.0, 150.0, seed=1)
    sweeps = list(jn.as_recording(jn.simulate(cell, noise, 20_000.0, seed=7), noise))
    guess = Prediction.at_step(cell, sweeps, 0.5, 4.0)
    variable, rigid = (guess.with_variability(own) for own in (cell, cell.without_noise()))
    assert variable.accuracy == rigid.accuracy and variable.standing > rigid.standing + 0.1


def test_a_bar_that_no_model_reaches_is_said():
    choice = choose(OPTIONS, [], "cost", 0.99)
    assert choice.name == "best" and "No model reached 0.99" in choice.warnings[0]


def test_a_model_that_charges_wrongly_is_taken_only_for_want_of_another():
    choice = choose(OPTIONS, [], "cost", None, unfaithful=["near"])
    assert (choice.name, choice.ruled_out) == ("best", ["near"])
    assert choose(OPTIONS, [], "cost", None, unfaithful=OPTIONS).name == "near"


def test_a_model_that_the_coarse_reference_beats_on_both_counts_is_ruled_out():
    reference = [option(1.0, 3000), option(0.96, 350), option(0.6, 10)]
    choice = choose(OPTIONS, reference, "cost", None)
    assert (choice.name, choice.ruled_out) == ("fair", ["best", "near"])
    # With nothing else left, the report says what the better buy is.
    assert choose(OPTIONS, [option(1.0, 1)], "cost", None).name == "near"


def test_timing_is_judged_without_steps_and_counts_with_them():
    times, current = np.arange(50.0, 1000, 50), np.zeros(1000)
    data = [jn.Sweep(1.0, current, spikes=times, kind=kind) for kind in ("noise", "steps")]
    assert Accuracy.of(data, [times + 0.5, times[1:] + 9], 2.0) == approx((1, 1 / 38, True))
    alone = Accuracy.of(data[1:], [times[1:] + 9], 2.0)
    assert alone.coincidence < 0 and alone.score == approx(18 / 19)


@pytest.mark.parametrize(
    ("coincidence", "speed_up", "words"),
    [(0.95, 4.0, "4.0 times as fast as the reference"), (0.5, 0.8, "the better buy")],
)
def test_the_speed_up_is_against_the_cheapest_reference_as_accurate(coincidence, speed_up, words):
    steps = {0.025: 1.0, 0.1: 0.99, 0.2: 0.75, 0.5: 0.6}
    rows = [
        FrontierPoint.of("cell", option(x, 1, dt=dt), Cost(0.025, 160), True)
        for dt, x in steps.items()
    ]
    found = Frontier(
        FrontierPoint.of("map", option(coincidence, 1), Cost(0.5, 10.0)), rows
    ).as_json()
    assert found["speed_up_at_equal_accuracy"] == approx(speed_up)
    assert words in found["cost_verdict"] and len(found["frontier"]) == 5


def test_operations_are_counted_from_the_equations():
    class Polynomial(jn.AbstractMapNeuron):
        coefficients: float = jn.parameter((1.0,), ndim=1)
        tick = 1.0

        def start(self, current):
            return {"v": 0.0}

        def threshold(self, state):
            return state["v"] - 1

        def update(self, state, current):
            value = current
            for coefficient in self.coefficients:
                value = value * state["v"] + coefficient
            return {"v": value}, value > 1

    few, many = (operations_per_step(Polynomial(np.ones(count))) for count in (1, 11))
    # By Horner's rule, each further coefficient is a product and a sum.
    assert many - few == 20


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (jn.LIF(), {"prefer": "cost"}, "choose among models"),
        ("auto", {"prefer": "speed"}, "Unknown preference"),
        ("auto", {"at_least": 80}, "at most 1"),
        ("auto", {"at_least": 0.8, "prefer": "accuracy"}, "cannot prefer accuracy"),
    ],
)
def test_a_preference_that_cannot_be_met_is_refused(models, options, message):
    with pytest.raises(jn.InputError, match=message):
        jn.fit(models, jn.model("adex"), **options)

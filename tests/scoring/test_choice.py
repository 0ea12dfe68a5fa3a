"""Accuracy against cost: the frontier, and the choice among models."""

import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn
from jaxneuron.references.base import Cost
from jaxneuron.scoring.accuracy import Accuracy
from jaxneuron.scoring.cost import operations_per_step
from jaxneuron.scoring.frontier import Frontier, Option, Point
from jaxneuron.scoring.ranking import choose


def option(coincidence, operations, rate_error=0.0, dt=0.5):
    return Option(dt, Accuracy(coincidence, rate_error), operations)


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
        Point.of("cell", option(x, 1, dt=dt), Cost(0.025, 160), True) for dt, x in steps.items()
    ]
    found = Frontier(Point.of("map", option(coincidence, 1), Cost(0.5, 10.0)), rows).as_json()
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

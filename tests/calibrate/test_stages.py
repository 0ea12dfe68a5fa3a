"""Each stage goes the right way, a user's method replaces ours, and its parts make a loop."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import approx

import jaxneuron as jn
from jaxneuron.calibrate import AbstractStage, Anchored, Descend, Evolve, Screen, Select, Start
from jaxneuron.calibrate.methods import Settings
from jaxneuron.calibrate.objective import AbstractLoss, AbstractObjective
from jaxneuron.calibrate.space import Choices
from jaxneuron.recordings.holdout import FOLDS, hold_out

TRUTH = jn.LIF(g_leak=8.0, refractory=2.0)
BOX = Choices(freeze=["*"], bounds={"gain": (0.0, 1.0), "offset": (0.0, 1.0)})


def recorded(*seeds, duration=500.0):
    noise = jn.OUNoise(250.0, 200.0, seed=np.array(seeds))
    return jn.as_recording(jn.simulate(TRUTH, noise, duration, dt=0.1), noise)


@pytest.fixture(scope="module")
def data():
    return recorded(1, 2)


def bowl(model, sweeps):
    return (model.gain - 0.3) ** 2 + (model.offset - 0.6) ** 2


def terraces(model, sweeps):
    """The bowl in flat steps, on which a slope says nothing."""
    return jnp.round(200 * jnp.sqrt(bowl(model, sweeps)))


@dataclasses.dataclass(frozen=True)
class Noisy(AbstractObjective):
    """A bowl a little to the side of the other, in which any gain could be chance."""

    class Loss(AbstractLoss):
        chance_gain = 1.0

        def values(self, space, points, progress):
            return jnp.sum((points - jnp.array([0.35, 0.55])) ** 2, axis=1)

    def loss(self, space, sweeps, window):
        return self.Loss()


def found(data, *stages, validation=()):
    fitted = Settings(choices=BOX, method=stages).fit(jn.LIF(), list(data), validation)
    return [fitted.model.gain, fitted.model.offset], fitted.history


def test_a_screen_comes_near_and_a_descent_ends_at_the_bottom(data):
    screen = Screen(bowl, points=256, keep=4)
    near, _ = found(data, screen)
    assert near == approx([0.3, 0.6], abs=0.06) and near != approx([0.3, 0.6], abs=0.002)
    bottom, history = found(data, screen, Descend(bowl, steps=100, optimiser=optax.sgd(0.1)))
    assert bottom == approx([0.3, 0.6], abs=1e-4)
    assert [record.stage for record in history] == ["screen"] + ["descend"] * 100
    assert np.all(np.diff([record.loss for record in history]) <= 0) and history[-1].loss < 1e-8


def test_evolution_finds_the_valley_that_slopes_do_not_show(data):
    stuck = [Screen(terraces, points=16, keep=4), Descend(terraces, steps=5)]
    assert found(data, *stuck)[0] != approx([0.3, 0.6], abs=0.005)
    assert found(data, *stuck, Evolve(terraces, 20, searches=3))[0] == approx([0.3, 0.6], abs=0.005)


def test_a_gain_that_chance_could_give_is_left_to_validation_data(data):
    start = Start(lambda model, sweeps: model.with_parameters(gain=0.3, offset=0.6))
    stages = start, Evolve(Noisy(), 20, spread=0.05)
    assert found(data, *stages)[0] == approx([0.3, 0.6], abs=1e-3)
    assert found(data, *stages, validation=list(data))[0] == approx([0.35, 0.55], abs=0.005)


def test_a_selection_weighs_earlier_rounds_and_scores_as_the_fit_will(data):
    class Visit(AbstractStage):
        def run(self, search):
            search.points, search.visited = np.array([[0.9]]), [np.array([[0.6], [0.2], [0.0]])]

    only = Choices(freeze=["*"], bounds={"g_leak": (5.0, 20.0)})
    settings = Settings(choices=only, method=[Visit(), Select()])
    assert settings.fit(TRUTH, list(data)).model.g_leak == approx(8)


def test_a_start_leaves_frozen_parameters_alone(data):
    start = Start(lambda model, sweeps: model.with_parameters(g_leak=7.0, refractory=1.0))
    settings = Settings(choices=Choices(freeze=["refractory"]), method=[start])
    model = settings.fit(TRUTH, list(data)).model
    assert (model.g_leak, model.refractory) == approx((7, 2), rel=1e-3)


def test_a_model_names_its_method_and_a_user_overrules_it(data):
    class Set(AbstractStage):
        def __init__(self, g_leak):
            self.g_leak = g_leak

        def run(self, search):
            search.settle_on(search.model.with_parameters(g_leak=self.g_leak))

    class Own(jn.LIF):
        fitting_method = (Set(3.0),)

    assert Settings().fit(Own(), list(data)).model.g_leak == 3
    assert Settings(method=[Set(4.0)]).fit(Own(), list(data)).model.g_leak == 4
    assert jn.calibrate.default_method(Own(), data) == list(Own.fitting_method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": [Descend]}, "list of stages"),
        ({"method": []}, "list of stages"),
        ({"method": "anchor"}, "Unknown method"),
        ({"method": "learned map"}, "LearnedMap"),
        ({"method": "classic gif"}, "GIF"),
        ({"method": "anchored", "loss": "voltage"}, "either method or loss"),
        ({"method": [Select()], "effort": jn.Effort()}, "its own effort"),
    ],
)
def test_a_method_that_cannot_be_run_is_refused(data, options, message):
    with pytest.raises(jn.InputError, match=message):
        jn.fit(jn.LIF(), data, **options)


def test_a_stage_checks_its_own_numbers():
    with pytest.raises(jn.InputError, match="Descend's steps"):
        Descend(Anchored(), steps=0)
    with pytest.raises(jn.InputError, match="such as Anchored"):
        Screen(Anchored)


@pytest.mark.slow
def test_the_public_parts_make_a_loop_that_recovers_a_cell(data):
    space = jn.calibrate.space_for(TRUTH, data, freeze="*", bounds={"g_leak": (5.0, 20.0)})
    residuals = jn.calibrate.residual_function(Anchored(), TRUTH, data)
    optimiser = jn.calibrate.levenberg_marquardt()

    def scaled(point):
        errors, weights = residuals(space.model_at(point))
        return jnp.sqrt(weights) * errors

    @jax.jit
    def step(point, state):
        errors, jacobian = scaled(point), jax.jacfwd(scaled)(point)
        known = {"value": errors @ errors, "curvature": jacobian.T @ jacobian}
        move, state = optimiser.update(jacobian.T @ errors, state, point, **known)
        return point + move, state

    point = space.point_of(TRUTH.with_parameters(g_leak=8.6))
    state = optimiser.init(jnp.asarray(point))
    for _ in range(25):
        point, state = step(point, state)
    assert space.model_of(np.asarray(point)).g_leak == approx(8, rel=0.01)
    errors, weights = residuals(jn.LIF())
    assert weights @ jnp.log1p(errors**2) == approx(
        jn.loss_function("anchored", TRUTH, data)(jn.LIF())
    )


@pytest.mark.parametrize("seeds", [(1,), (1, 2, 3, 4, 5, 6)], ids=["in time", "by stimulus"])
def test_each_fold_holds_out_other_spikes_and_fits_the_rest(seeds):
    # The height of each spike's current tells it from every other.
    def marks(sweeps):
        return {s.current[round(t / s.dt) - 1] for s in sweeps for t in s.scored_spikes}

    sweeps, seen = list(recorded(*seeds, duration=2000.0)), set()
    for fold in range(FOLDS):
        kept, held, _ = hold_out(sweeps, fold=fold)
        assert marks(kept) == marks(sweeps) - marks(held) and len(marks(held)) > 10
        assert (fold > 1 and len(seeds) > 1) or not marks(held) & seen
        seen |= marks(held)
    assert len(seen) > 0.6 * len(marks(sweeps))

"""An hour or a day into a float32 run, where the time itself is known only to 0.25 or 8 ms."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn
from jaxneuron import network as net

HOUR, DAY, DT = 3.6e6, 8.64e7, 0.1
LATE = pytest.mark.parametrize("begin", [HOUR, DAY], ids=["hour", "day"])


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


class Meter(jn.AbstractODENeuron):
    """Its voltage is the charge that it has received, in fC."""

    def start(self, current):
        return {"v": 0.0}

    def equations(self, state, current):
        return {"v": current + 0 * state["v"]}

    def threshold(self, state):
        return -1.0 + 0 * state["v"]


class HalfMsRulkov(jn.Rulkov):
    """Its period is exact in float32, so that its iterations can be counted to any time."""

    tick = 0.5


RULKOV = HalfMsRulkov()


def moved(cell, begin):
    """Return a cell whose own clock, if it has one, has run for `begin` ms."""
    if cell.clock is None:
        return cell
    steps = np.round(begin / np.asarray(cell.clock.dt, float)).astype(np.int32)
    return cell._replace(clock=cell.clock._replace(step=steps))


def run_from(begin, model, stimulus, **options):
    end = jn.simulate(model, None, 1.0, dt=DT).end
    start = dataclasses.replace(end, cell=moved(end.cell, begin), time=begin)
    return jn.simulate(model, stimulus, 1000.0, start=start, **options)


def currents_from(begin, stimulus, **options):
    """Return the mean current in each 0.1 ms of the second that starts at `begin` ms."""
    return np.diff(np.asarray(run_from(begin, Meter(), stimulus, **options).voltage, float)) / DT


@LATE
@pytest.mark.parametrize("dt", [DT, None], ids=["fixed", "adaptive"])
def test_formulas_keep_their_shape(begin, dt):
    window = begin + 96.0, begin + 496.0
    stimulus = jn.PulseTrain(10.0, 0.3, 10.0) + jn.Sine(2.0, 125.0)
    stimulus += jn.Step(-1.0, *window) + jn.Ramp(1.0, *window)
    t = (np.arange(10_000) + 0.5) * DT
    wanted = 10.0 * (t % 10 < 0.3) + ((t > 96) & (t < 496)) * (-1 + (t - 96) / 400)
    rest = currents_from(begin, stimulus, dt=dt) - wanted
    # Float32 holds the frequency to seven digits, which leaves the sine's phase open.
    basis = np.stack([np.sin(np.pi * t / 4), np.cos(np.pi * t / 4)], axis=1)
    amplitudes, *_ = np.linalg.lstsq(basis, rest)
    assert np.hypot(*amplitudes) == approx(2.0, rel=2e-3)
    # With 35 exact bits, a pulse's edge is right to 0.005 ms, which is a twentieth of a step.
    assert np.abs(rest - basis @ amplitudes).max() < 0.5
    assert rest.sum() * DT == approx(0.0, abs=0.2)


@LATE
def test_noise_keeps_its_statistics(begin):
    white = currents_from(begin, jn.WhiteNoise(1.0, 3.0, seed=1), dt=DT)
    assert white.std() == approx(3.0 / np.sqrt(DT), rel=0.03)
    assert abs(np.corrcoef(white[1:], white[:-1])[0, 1]) < 0.03
    coloured = currents_from(begin, jn.OUNoise(5.0, 2.0, tau=1.0, seed=1), dt=DT)
    assert (coloured.mean(), coloured.std()) == (approx(5.0, abs=0.3), approx(2.0, rel=0.1))
    assert np.corrcoef(coloured[1:], coloured[:-1])[0, 1] == approx(np.exp(-DT), abs=0.02)


def test_a_recorded_current_is_played_sample_by_sample_after_an_hour():
    values = np.zeros(3_601_000, np.float32)
    values[-1000:] = np.random.default_rng(0).normal(size=1000)
    played = currents_from(HOUR, jn.Sampled(values, 1.0), dt=0.1 / 4, sample_every=DT)
    # The ratio of the two steps is rounded too, which after an hour moves the samples by 0.05 ms.
    assert played[5::10] == approx(values[-1000:], abs=1e-3)


@LATE
def test_every_spike_of_a_train_arrives_on_its_step(begin):
    model = Meter(currents={"jump": jn.synapses.VoltageJump()})
    train = jn.SpikeTrain(begin + np.arange(8.0, 1000.0, 8.0), to="jump")
    arrivals = np.flatnonzero(np.diff(run_from(begin, model, train, dt=DT).voltage))
    assert arrivals.tolist() == list(range(80, 10_000, 80))


@LATE
@pytest.mark.parametrize("name", ["lif", "rulkov"])
def test_a_cell_fires_as_in_its_first_second(begin, name):
    model, drive = (jn.LIF(), 1000.0) if name == "lif" else (RULKOV, 0.4)
    first, late = (run_from(t, model, jn.Step(drive), dt=DT) for t in (1.0, begin))
    assert first.spike_count > 10
    assert late.voltage == approx(first.voltage, abs=1e-3)
    assert abs(late.spike_count - first.spike_count) <= 1


def test_a_time_that_float32_moves_is_refused():
    with pytest.raises(jn.InputError, match="rounded by up to 4 ms"):
        run_from(DAY, Meter(), jn.Step(1.0, DAY + 100.0), dt=DT)


@pytest.mark.slow
def test_noise_that_goes_on_is_the_same_noise_with_the_same_gradient():
    def charge(tau, cut):
        noise = jn.OUNoise(0.0, 1.0, tau, seed=3)
        start = jn.simulate(Meter(), noise, cut, dt=DT).end if cut else None
        return jn.simulate(Meter(), noise, 300.0 - cut, dt=DT, start=start).voltage[-1]

    whole, in_two = (jax.value_and_grad(charge)(2.0, cut) for cut in (0.0, 200.0))
    assert in_two == approx(whole, rel=1e-3)


@pytest.mark.slow
@LATE
def test_a_network_keeps_its_noise_pulses_and_delays(begin):
    jump, exact = jn.synapses.VoltageJump(), net.all_to_all()
    network = net.Network(
        {
            "noisy": net.Population(Meter(), 50, jn.WhiteNoise(0.0, 3.0)),
            "pulsed": net.Population(Meter(), 1, jn.PulseTrain(10.0, 0.3, 10.0)),
            "counting": net.Population(Meter(), 50, net.PoissonInput(10, 100.0, 1.0, jump)),
            "map": net.Population(RULKOV, 1, jn.Step(0.4)),
            "hearing": net.Population(Meter(), 1),
        },
        {"axon": net.Projection("map", "hearing", jump, exact, 1.0, delay=1.3)},
    )
    rest = network.simulate(0.5, dt=DT).end
    watched = dict.fromkeys(["noisy", "pulsed", "counting", "hearing"], slice(None))

    def gained(begin):
        cells = {name: moved(cell, begin) for name, cell in rest.cells.items()}
        start = dataclasses.replace(rest, cells=cells, step=round(begin / DT))
        run = network.simulate(1000.0, start=start, record_voltage=watched)
        return {name: np.diff(np.asarray(v, float)) for name, v in run.voltage.items()}

    first, late = gained(10.0), gained(begin)
    assert late["noisy"].std() == approx(3.0 * np.sqrt(DT), rel=0.01)
    assert late["pulsed"] == approx(first["pulsed"], abs=0.05)
    assert late["counting"].sum(axis=1).mean() == approx(1000, rel=0.02)
    assert first["hearing"].sum() > 10
    assert np.flatnonzero(late["hearing"]).tolist() == np.flatnonzero(first["hearing"]).tolist()


@pytest.mark.slow
def test_seeds_are_whole_numbers_of_32_bits():
    seeds = np.array([20261224, 20261225, 2**32 - 2, 2**32 - 1])
    noise = jn.OUNoise(seed=seeds)
    alone = jn.simulate(Meter(), noise, 5.0, dt=DT).voltage[:, -1]
    traced = jax.vmap(lambda k: jn.OUNoise(seed=k).sample(5.0).sum() * DT)(jnp.uint32(seeds))
    assert len(set(alone.tolist())) == 4
    assert traced == approx(alone, abs=1e-4)
    network = net.Network({"cell": net.Population(Meter(), 1, jn.OUNoise(seed=int(seeds[0])))})
    other = eqx.tree_at(
        lambda n: n.populations["cell"].stimulus, network, jn.OUNoise(seed=seeds[1])
    )
    ends = [n.simulate(5.0).end.cells["cell"].state["v"] for n in (network, other)]
    assert ends[0] != ends[1]
    for wrong in (1.5, -1, 2**32):
        with pytest.raises(jn.InputError, match="whole number from 0"):
            jn.OUNoise(seed=wrong)

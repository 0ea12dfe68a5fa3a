"""A cell gives the same spikes alone, in a network, in a fit, and when stopped and continued.

Every run of a kind of cell holds every stimulus and synapse, and a case turns one of them on. So
each kind compiles once.
"""

import functools

import equinox as eqx
import numpy as np
import pytest
from examples import Jittery
from helpers import approx

import jaxneuron as jn
from jaxneuron.calibrate.free_run import Runner
from jaxneuron.calibrate.space import Space
from jaxneuron.references.model import respond
from jaxneuron.stepping.choose import period_of, stepper_for

net, syn = jn.network, jn.synapses
DURATION, DT, TRIALS = 120.0, 0.05, 8


# Each is scaled to fire a few times under 500 pA. No period here is a multiple of the step.
CELLS = {
    "reset": jn.LIF(refractory=3.0),
    "membrane": jn.model("wang-buzsaki").with_parameters(gain=0.2),
    "map": jn.Rulkov(gain=4e-4),
    "map with a reset": jn.NCSCell(dt=0.13, gain=0.4, refractory=6.0),
    "stochastic": Jittery(refractory=3.0),
}
STIMULI = {
    "step": lambda on, seed: jn.Step(500.0 * on, 7.03, 111.0),
    "pulses": lambda on, seed: jn.PulseTrain(900.0 * on, 9.0, 23.0, 2.02),
    "ramp": lambda on, seed: jn.Ramp(900.0 * on, 3.0, 110.0),
    "sine": lambda on, seed: jn.Sine(900.0 * on, 21.0),
    "samples": lambda on, seed: jn.Sampled(on * np.tile([900.0, 100.0, 600.0], 20), 1.7),
    "conductance": lambda on, seed: jn.Conductance(jn.Step(9.0 * on, 5.0)),
    "noise": lambda on, seed: jn.OUNoise(500.0 * on, 300.0 * on, seed=seed, dt=0.25),
    "noisy conductance": lambda on, seed: jn.Conductance(jn.OUNoise(9.0 * on, 3.0 * on, seed=seed)),
}
# name: the synapse and its weight
SPIKING = {
    "current": (syn.ExponentialCurrent(), 900.0),
    "fast current": (syn.ExponentialCurrent(0.03), 4e5),
    "exponential": (syn.ExponentialConductance(), 16.0),
    "depressing": (syn.DepressingConductance(use=0.2, tau_recovery=30.0), 30.0),
    "alpha": (syn.AlphaConductance(), 15.0),
    "double": (syn.DoubleExponentialConductance(), 13.0),
    "nmda": (syn.NMDA(), 25.0),
    "waveform": (syn.WaveformSynapse([0.0, 1.0, 0.6, 0.0], 3.0, use=0.5, tau_depression=9.0), 60.0),
    "rulkov": (syn.RulkovSynapse(0.9), 1200.0),
}
GRADED = {
    "gap": syn.GapJunction(9.0),
    "wilson": syn.WilsonSynapse(9.0),
    "wang-buzsaki": syn.WangBuzsakiSynapse(9.0, reversal=0.0),
}
METERED = [f"{n}.{q}" for n in SPIKING | GRADED for q in ("current", "conductance")]
ARRIVALS, DELAY, PRESYNAPTIC = np.arange(4.017, 115.0, 7.31), 1.27, 10.0
free_run = eqx.filter_jit(Runner.__call__)


def injected(case, seed):
    return sum(make(float(name == case), seed) for name, make in STIMULI.items())


def with_synapses(cell, case):
    graded = {name: s.with_parameters(g=s.g * (name == case)) for name, s in GRADED.items()}
    return cell.with_currents(**{name: synapse for name, (synapse, _) in SPIKING.items()}, **graded)


def every_input(case, seed):
    trains = [jn.SpikeTrain(ARRIVALS, w * (n == case), to=n) for n, (_, w) in SPIKING.items()]
    partners = [jn.Presynaptic(jn.Step(PRESYNAPTIC), to=name) for name in GRADED]
    return injected(case, seed) + sum(trains + partners)


def alone(cell, case, seed, parts):
    spikes, end = [], None
    for _ in range(parts):
        chance = {"seed": seed} if cell.is_stochastic and end is None else {}
        model, stimulus = with_synapses(cell, case), every_input(case, seed)
        trace = jn.simulate(
            model, stimulus, DURATION / parts, dt=DT, sample_every=1.0, start=end, **chance
        )
        spikes, end = [*spikes, *trace.spike_times()], trace.end
    return np.array(spikes)


def in_network(cell, case, seed, parts):
    groups = {
        "cell": net.Population(cell, 1, injected(case, 0)),
        "source": net.SpikeSource(1, np.zeros(len(ARRIVALS), int), ARRIVALS - DELAY),
        "partner": net.Population(jn.LIF(v_rest=PRESYNAPTIC, v_threshold=99.0), 1),
    }
    links = {
        name: net.Projection("source", "cell", synapse, net.all_to_all(), w * (name == case), DELAY)
        for name, (synapse, w) in SPIKING.items()
    } | {
        name: net.Projection("partner", "cell", synapse, net.all_to_all(), float(name == case))
        for name, synapse in GRADED.items()
    }
    network, spikes, end = net.Network(groups, links, seed), [], None
    for _ in range(parts):
        activity = network.simulate(DURATION / parts, dt=DT, record_spikes=["cell"], start=end)
        spikes, end = [*spikes, *activity.spikes["cell"].trains()[0]], activity.end
    return np.array(spikes)


@functools.cache
def as_sweep(case):
    """The input as a rig would record it."""
    if case in STIMULI:
        term = STIMULI[case](1.0, 0)
        values = np.asarray(term.sample(DURATION, DT))
        is_conductance = isinstance(term, jn.Conductance)
        current, g = (0 * values, values) if is_conductance else (values, 0 * values)
    else:
        # So large a cell holds its voltage, and is only a place to read the synapse from.
        meter = with_synapses(jn.LIF(capacitance=1e12, v_rest=-60.0), case)
        found = jn.simulate(meter, every_input(case, 0), DURATION, dt=DT, record=METERED).recorded
        g = np.asarray(found[f"{case}.conductance"][1:])
        current = np.asarray(found[f"{case}.current"][1:]) - 60 * g
    # Without any conductance, a fit would compile another program.
    return jn.Sweep(DT, current, spikes=np.array([1.0]), conductance=g + 1e-12)


def in_fit(cell, sweeps):
    step = DT if period_of(cell) is None else 2.0
    runner = Runner.of(sweeps, stepper_for(cell, reversible=False), step)
    bins, _ = free_run(runner, Space.of(cell, {"offset": jn.Range(-1, 1)}), np.array([[0.5]]))
    times = np.sort(np.concatenate([bins.first, bins.second], axis=1)[..., 0])
    return [row[row < DURATION - 1] for row in times]


def assert_same_statistics(ours, theirs):
    counts = np.array([[len(train) for train in side] for side in (ours, theirs)])
    error = np.sqrt(counts.var(axis=1, ddof=1).sum() / TRIALS)
    assert abs(np.subtract(*counts.mean(axis=1))) <= 3.5 * error + 0.3
    assert len({tuple(train) for train in theirs}) > TRIALS / 2


@pytest.mark.slow
@pytest.mark.parametrize("case", [*STIMULI, *SPIKING, *GRADED])
@pytest.mark.parametrize("kind", CELLS)
def test_the_same_spikes_everywhere(kind, case):
    cell, period = CELLS[kind], float(period_of(CELLS[kind]) or 0.0)
    expected, networked = alone(cell, case, 0, parts=1), in_network(cell, case, 0, parts=1)
    assert len(expected) >= 2
    np.testing.assert_allclose(alone(cell, case, 0, parts=2), expected, atol=1e-9)
    np.testing.assert_allclose(in_network(cell, case, 0, parts=2), networked, atol=1e-9)

    if cell.is_stochastic or "nois" in case:
        trials = [alone(cell, case, seed, parts=1) for seed in range(TRIALS)]
        assert_same_statistics(trials, [in_network(cell, case, seed, 1) for seed in range(TRIALS)])
    elif case in GRADED:
        # A graded synapse is stepped with its source in a network, and with its target alone.
        # The two agree as the step shrinks, which a map's does not.
        compared = slice(2 if period else None)
        assert len(networked) == approx(len(expected), abs=1)
        np.testing.assert_allclose(networked[compared], expected[compared], atol=period + 0.03)
    else:
        np.testing.assert_allclose(networked, expected, atol=1e-6)

    # A fit is given its input as samples, so it is compared with `simulate` on those.
    sweep = as_sweep(case)
    if cell.is_stochastic:
        replayed = [answer.spikes for answer in respond(cell, [sweep] * TRIALS, DT)]
        assert_same_statistics(replayed, in_fit(cell, [sweep] * TRIALS))
    else:
        (replayed,), (fitted,) = respond(cell, [sweep], DT), in_fit(cell, [sweep])
        early = replayed.spikes[replayed.spikes < DURATION - 1]
        assert len(early) >= 2
        np.testing.assert_allclose(fitted, early, atol=2e-3)

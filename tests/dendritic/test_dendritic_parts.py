"""The parts of a dendritic fit that need no NEURON."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxneuron as jn
from jaxneuron.calibrate.nodes import Circuit
from jaxneuron.core.loops import CHUNK, two_pass_scan
from jaxneuron.recordings.arrivals import Terminals, Tree
from jaxneuron.references.identify import CLAMP_STEP, SPIKES, TRIALS, Clamps, identified

TIME = np.arange(len(TRIALS[0].voltage)) * CLAMP_STEP


def clamps_of(shape, force, sizes=None, power=1):
    """The currents of a synapse with this response to a spike, and this driving force."""
    since = np.maximum(TIME[:, None] - SPIKES, 0)
    opened = np.where(since > 0, shape(since), 0) @ (
        np.ones(len(SPIKES)) if sizes is None else sizes
    )
    currents = [(2 * trial.weight * opened) ** power * force(trial.voltage) for trial in TRIALS]
    return Clamps(2.0, np.zeros(len(SPIKES), int), np.array([currents]))


@settings(max_examples=6)
@given(st.floats(0.1, 3), st.floats(2, 30), st.floats(-90, 10), st.booleans())
def test_a_receptor_is_identified(rise, ratio, reversal, is_blocked):
    def force(v):
        return (reversal - v) / (1 + is_blocked * np.exp(-0.07 * (v + 25)))

    clamps = clamps_of(lambda t: np.exp(-t / rise / ratio) - np.exp(-t / rise), force)
    synapse, error = identified("one", clamps)
    (found,) = synapse.receptors.values()
    assert error < 0.005 and not synapse.initial_terminal()
    assert [found.tau_rise, found.tau_decay, found.scale] == approx(
        [rise, rise * ratio, 1], rel=0.03
    )
    assert found.reversal == approx(reversal, abs=0.5)
    assert (found.v_half == approx(-25, abs=1)) if is_blocked else found.v_half is None


def test_an_alpha_function_a_current_and_facilitation_are_followed():
    alpha = identified("a", clamps_of(lambda t: t / 4 * np.exp(1 - t / 4), lambda v: -v))
    assert alpha.error < 0.004 and len(alpha.synapse.receptors) == 1
    current = identified("b", clamps_of(lambda t: np.exp(-t / 5), lambda v: -30 + 0 * v))
    assert current.error < 0.01 and "is a current" in current.described("b")
    assert current.synapse.receptors["1"].tau_rise is None

    u, left, sizes = 0.0, 1.0, []
    for gap in np.diff(SPIKES, prepend=0):
        u, left = u * np.exp(-gap / 400), 1 - (1 - left) * np.exp(-gap / 70)
        u += 0.1 * (1 - u)
        sizes.append(u * left)
        left -= u * left
    found, _ = identified("c", clamps_of(lambda t: np.exp(-t / 3), lambda v: -v, sizes))
    assert [found.use, found.tau_recovery, found.tau_facilitation] == approx(
        [0.1, 70, 400], rel=0.03
    )


def test_a_synapse_without_a_current_is_refused():
    with pytest.raises(jn.InputError, match="'mute' give no current"):
        identified("mute", clamps_of(lambda t: 0 * t, lambda v: -v))


def test_a_compound_synapse_gives_its_formula():
    receptors = {
        "fast": jn.synapses.Receptor(tau_decay=2.0),
        "slow": jn.synapses.Receptor(0.4, 3.0, 40.0, 5.0, -20.0, 12.0),
    }
    cell = jn.LIF(currents={"both": jn.synapses.CompoundSynapse(receptors=receptors)})
    spike = jn.SpikeTrain([0.0], 2.0, to="both")
    trace = jn.simulate(cell, spike, 30.0, dt=0.1, record=["both.current"])
    t, v, current = (
        np.asarray(x)[1:] for x in (trace.time, trace.voltage, *trace.recorded.values())
    )
    slow = 0.4 * (np.exp(-t / 40) - np.exp(-t / 3)) * (5 - v) / (1 + np.exp(-(v + 20) / 12))
    assert current == approx(2 * (slow - np.exp(-t / 2) * v), rel=1e-6)
    with pytest.raises(jn.InputError, match="both v_half and v_slope"):
        jn.synapses.Receptor(v_half=-20.0)


@settings(max_examples=15)
@given(st.integers(0, 2**16), st.integers(2, 40), st.integers(0, 6))
def test_the_nodes_keep_every_transfer_to_the_soma(seed, count, nodes):
    rng = np.random.default_rng(seed)
    parents = np.array([0, *(rng.integers(max(k - 3, 0), k) for k in range(1, count))])
    matrix = np.diag(rng.uniform(0.1, 1, count))
    for k, g in enumerate(rng.uniform(2, 30, count)):
        matrix[np.ix_([k, parents[k]], [k, parents[k]])] += (
            (k > 0) * g * np.array([[1, -1], [-1, 1]])
        )
    between, ones = np.linalg.inv(matrix), np.ones(count)
    terminals = Terminals(np.zeros(count, int), np.arange(count), ones, ones > 0)
    passive = np.diag(between), between[0], between[0] ** 2
    tree = Tree({"all": count}, 0, parents, ones, ones, -70 * ones, *passive, None, terminals)
    assert tree.transfer_resistances() == approx(between)

    circuit = Circuit.of(tree, nodes, rng)
    reduced = np.diag(circuit.leaks + circuit.couplings.sum(axis=1)) - circuit.couplings
    assert len(reduced) <= nodes + 1 and circuit.capacitances.sum() == approx(count)
    # Couplings of the wrong sign are left out, which moves the transfers a little.
    assert np.linalg.inv(reduced)[0, circuit.nodes] * circuit.gains == approx(between[0], rel=0.35)


def test_two_passes_give_the_gradient_of_a_scan():
    def step(parameters, state, row):
        after = jnp.tanh(parameters["mix"] @ state + parameters["gain"] * row)
        return after, after.sum() * state[0]

    def by_scan(step, parameters, first, rows):
        return jax.lax.scan(lambda state, row: step(parameters, state, row), first, rows)[1]

    rng = np.random.default_rng(0)
    point = {"mix": 0.5 * rng.normal(size=(3, 3)), "gain": jnp.array(0.3)}, rng.normal(size=3)
    rows = rng.normal(size=(2 * CHUNK, 3))
    ours, theirs = (
        jax.grad(lambda point, run=run: jnp.sum(run(step, *point, rows) ** 2))(point)
        for run in (two_pass_scan, by_scan)
    )
    for found, wanted in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert found == approx(wanted)


def test_a_dendritic_map_needs_a_tree():
    with pytest.raises(jn.InputError, match="returns its soma and its NetCons"):
        jn.fit(jn.DendriticMap(), to=jn.LIF())
    with pytest.raises(jn.InputError, match="cannot be ranked beside a DendriticMap"):
        jn.fit([jn.DendriticMap(), jn.AdEx()], to=jn.LIF())
    with pytest.raises(jn.InputError, match="no tree yet"):
        jn.model("dendritic-map").place("ampa", "soma", 0.5)

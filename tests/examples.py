"""Cells, channels and networks that several test modules use."""

import equinox as eqx
import jax
import numpy as np

import jaxneuron as jn

net, syn = jn.network, jn.synapses

NCS_CELL = """\
BRAIN TYPE b FSV 5000 SEED -7 END_BRAIN
COMPARTMENT
  TYPE 1soma  SPIKESHAPE up/down  # a name may start with a digit
  TAU_MEMBRANE 0.02 0  R_MEMBRANE 200  THRESHOLD -50 2.0  VMREST -60, 0
  CHANNEL a-1
END_COMPARTMENT
CHANNEL Ka TYPE a-1 V_TAU_VOLTAGE_M 100 V_TAU_VALUE_M 0.0002 9999 MAX_G 0.1 \
STRENGTH_GAUSS 2 END_CHANNEL
SPIKESHAPE TYPE up/down VOLTAGES -30, 20, -55 END_SPIKESHAPE
REPORT TYPE r END_REPORT
"""


class SlowPotassium(jn.channels.AbstractGatedChannel):
    g: float = 20.0
    reversal: float = -90.0
    v_half: float = -35.0

    def gates(self, v, signals):
        steady = jax.nn.sigmoid((v - self.v_half) / 10)
        return {"p": jn.channels.Gate.from_tau(steady, 50.0)}

    def open_fraction(self, state, v, signals):
        return state["p"]


class Jittery(jn.LIF):
    """Its voltage diffuses."""

    is_stochastic = True

    def randomised(self, state, key, dt):
        return {"v": state["v"] + 0.5 * dt**0.5 * jax.random.normal(key)}


LEVELS = np.array([350.0, 150.0, 120.0])
SOURCES, TARGETS = np.array([0, 0, 1, 2, 2]), np.array([1, 2, 2, 0, 1])
WEIGHTS, DELAYS = (
    np.array([500.0, 300.0, 400.0, -300.0, 200.0]),
    np.array([1.23, 4.0, 0.51, 2.5, 7.77]),
)


def delayed_network():
    cells = net.Population(jn.LIF(), 3, jn.Step(LEVELS))
    links = net.Projection(
        "c", "c", syn.ExponentialCurrent(5.0), net.edges(SOURCES, TARGETS), WEIGHTS, DELAYS
    )
    return net.Network({"c": cells}, {"links": links})


class Learned(jn.channels.AbstractGatedChannel):
    mlp: eqx.nn.MLP = None

    def gates(self, v, signals):
        return {"x": jn.channels.Gate.from_tau(jax.nn.sigmoid(self.mlp(v / 50)), 2.0)}

    def open_fraction(self, state, v, signals):
        return state["x"]

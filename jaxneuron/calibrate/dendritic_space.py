"""The weights of a dendritic map as one point, scaled so that Adam moves each about as far."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..core.component import Scalar
from ..core.currents import AbstractCurrent
from ..neurons.dendritic import MIDDLE, MV_PER_UNIT, Dendrites, DendriticMap, Places, site
from ..neurons.learned_map import LearnedMap
from ..recordings.arrivals import Tree
from ..recordings.recording import Sweep
from ..synapses.compound import CompoundSynapse
from .learned_map import passive_map, subthreshold
from .nodes import CORNERS, Circuit
from .space import AbstractSpace, Point

Table = Float[Array | np.ndarray, "..."]

# In ms: where the time constants of the slow variables start, in the soma and in each node.
_SOMA_TAUS, _NODE_TAUS = (2.0, 6.0, 20.0, 70.0, 250.0, 900.0), (4.0, 40.0)
# The soma's hinges and knees start at these quantiles of its voltage, and a node's gates open
# around these voltages in mV.
_HINGES, _KNEES = (0.1, 0.3, 0.5, 0.5, 0.7, 0.9, 0.97, 0.995), (0.2, 0.7, 0.97)
_GATES = (-65.0, -45.0, -25.0)
# In mV: how far a blocked receptor's curve moves for a unit of its weight.
_BLOCK_SHIFT = 10.0
# A unit of a weight moves each of the soma's tables this far. Those in `_BY_LEAK` are currents,
# which go by the soma's input conductance.
_STRIDES = {"hinge_inputs": 0.5, "knees": 0.5, "targets": 0.3, "thresholds": 0.1, "v_reset": 0.5}
_STRIDES |= {"kept": 0.2, "jumps": 1.0}
_BY_LEAK = {"linear": 1.0, "products": 0.3, "hinge_outputs": 0.5}
# Cells that differ in a conductance differ in these tables of the soma, and in its capacitance and
# leak. One standard deviation of a trait moves them by this much for each unit of its weights.
_BY_TRAIT, _TRAIT_STRIDE = ("linear", "hinge_outputs", "thresholds", "v_reset"), 0.3


class Weights(NamedTuple):
    """What a point holds. Each entry is 0 at the passive start."""

    soma: Mapping[str, Table]
    taus: Table
    capacitances: Table
    couplings: Table
    leaks: Table
    nodes: dict[str, Table]
    gains: Float[Array | np.ndarray, "kinds nodes corners"]
    blocks: Float[Array | np.ndarray, "kinds 2 nodes"]
    softness: Table
    by_trait: Mapping[str, Table]
    """With a last axis for the traits."""

    def of_cell(self, traits: Float[Array, " traits"]) -> "Weights":
        moves = {name: _TRAIT_STRIDE * table @ traits for name, table in self.by_trait.items()}
        return self._replace(
            soma={name: table + moves.get(name, 0.0) for name, table in self.soma.items()},
            capacitances=jnp.asarray(self.capacitances).at[0].add(moves["capacitance"]),
            leaks=jnp.asarray(self.leaks).at[0].add(moves["leak"]),
        )

    @property
    def corner_gains(self) -> Float[Array, "kinds nodes corners"]:
        # A part that all corners share lets a kind's whole gain move as quickly as any one.
        return jnp.exp(self.gains + self.gains.mean(axis=-1, keepdims=True))

    @property
    def mV_per_log_hazard(self) -> Scalar:
        return 2.0 * jnp.exp(2 * self.softness)


def _first_soma(
    model: LearnedMap, training: Sequence[Sweep], rng: np.random.Generator
) -> LearnedMap:
    """Return a soma with the mean spike's timing, whose slow variables do not yet act."""
    slow, hinges, knees = len(_SOMA_TAUS), len(_HINGES), len(_KNEES)
    at_soma = [sweep for sweep in training if not (sweep.arrivals and len(sweep.arrivals.times))]
    passive = passive_map(LearnedMap(dt=model.dt), at_soma)
    voltage = subthreshold(passive, training)
    bends = np.quantile(voltage, _HINGES)
    scatter = 0.3 * rng.standard_normal((hinges, slow))
    return passive.with_parameters(
        linear=np.zeros(2 + slow),
        products=np.zeros(slow),
        hinge_inputs=0.5 * np.column_stack([-bends, np.ones(hinges), scatter]),
        hinge_outputs=np.zeros(hinges),
        taus=_SOMA_TAUS,
        knees=np.quantile(voltage, _KNEES),
        targets=np.column_stack([np.full(slow, 0.2), 0.1 * rng.standard_normal((slow, knees))]),
        thresholds=np.zeros(1 + slow),
        kept=np.linspace(0.6, 0.99, slow),
        jumps=np.geomspace(1.0, 0.15, slow),
    )


def _first_nodes(count: int, rng: np.random.Generator) -> dict[str, Table]:
    slow, gates = len(_NODE_TAUS), len(_GATES)
    middles = (np.array(_GATES) - MIDDLE) / MV_PER_UNIT
    inputs = 0.1 * rng.standard_normal((gates, 2 + slow, count))
    inputs[:, :2] += np.column_stack([-middles, np.ones(gates)])[..., None]
    return {
        "linear": np.zeros((1 + slow, count)),
        "gate_inputs": inputs,
        "gate_outputs": np.zeros((gates, count)),
        "targets": np.array([-0.5, 0.5])[:, None] + 0.1 * rng.standard_normal((slow, 2, count)),
        "rates": np.log(_NODE_TAUS)[:, None] + np.zeros(count),
        "kicks": np.full(count, -2.0),
        "jumps": np.full((slow, count), -2.0),
    }


class DendriticSpace(AbstractSpace):
    """Any point gives a passive circuit that is stable, and nodes whose currents are bounded."""

    circuit: Circuit
    nodes: dict[str, Table]
    """The nodes' first tables, before they are put into their units."""
    synapses: dict[str, CompoundSynapse]
    places: Places
    traits: int = eqx.field(static=True)
    """The number of ways in which the cells of the training sweeps differ."""
    is_bounded: ClassVar[bool] = False

    @classmethod
    def of(
        cls, model: DendriticMap, tree: Tree, training: Sequence[Sweep], rng: np.random.Generator
    ) -> "DendriticSpace":
        circuit, kinds = Circuit.of(tree, model.nodes, rng), tuple(tree.synapses)
        sections = tuple(tree.sections), tuple(tree.sections.values())
        places = Places(kinds, *sections, circuit.nodes, np.tile(circuit.gains, (len(kinds), 1)))
        nodes = _first_nodes(len(circuit.leaks) - 1, rng)
        traits = max(len(sweep.arrivals.traits) for sweep in training if sweep.arrivals)
        soma = _first_soma(model, training, rng)
        return cls(soma, circuit, nodes, dict(tree.synapses), places, traits)

    def _zeros(self) -> Weights:
        count, kinds = len(self.circuit.leaks), len(self.synapses)
        soma = {name: np.zeros(np.shape(getattr(self.model, name))) for name in _STRIDES | _BY_LEAK}
        shapes = {name: soma[name].shape for name in _BY_TRAIT} | {"capacitance": (), "leak": ()}
        return Weights(
            soma=soma | {"reset_gain": np.zeros(())},
            taus=np.zeros(len(_SOMA_TAUS)),
            capacitances=np.zeros(count),
            couplings=np.zeros((count, count)),
            leaks=np.zeros(count),
            nodes={name: np.zeros(np.shape(table)) for name, table in self.nodes.items()},
            gains=np.zeros((kinds, count, CORNERS)),
            blocks=np.zeros((kinds, 2, count)),
            softness=np.zeros(()),
            by_trait={name: np.zeros((*shape, self.traits)) for name, shape in shapes.items()},
        )

    @property
    def start(self) -> Point:
        return np.zeros(sum(np.size(leaf) for leaf in jax.tree.leaves(self._zeros())))

    def weights_at(self, point: Float[Array | np.ndarray, " weights"]) -> Weights:
        return ravel_pytree(self._zeros())[1](jnp.asarray(point, float))

    def _conductances(self, weights: Weights) -> tuple[Table, Table]:
        couplings = self.circuit.couplings * jnp.exp(weights.couplings + weights.couplings.T)
        return couplings, self.circuit.leaks * jnp.exp(2 * weights.leaks)

    def soma(self, weights: Weights) -> LearnedMap:
        first, (_, leaks), moves = self.model, self._conductances(weights), weights.soma
        capacitance = self.circuit.capacitances[0] * jnp.exp(weights.capacitances[0])
        # The soma's own currents are explicit, so with little capacitance they must be weak.
        unit = self.circuit.leaks.sum() / capacitance
        values = {name: getattr(first, name) + x * moves[name] for name, x in _STRIDES.items()}
        values |= {name: unit * x * moves[name] for name, x in _BY_LEAK.items()}
        rest = (self.circuit.rests[0] - first.voltage_offset) / first.voltage_scale
        leak, taus = leaks[0] / capacitance, first.taus * jnp.exp(weights.taus)
        return first.with_parameters(
            values,
            linear=values["linear"].at[0].add(leak * rest),
            gain=1 / (capacitance * first.voltage_scale),
            leak=leak,
            # Slow variables stand still after a spike, so a burst's jumps would only pile up.
            kept=(1 - jnp.abs(1 - values["kept"])) * jnp.exp(-first.refractory / taus),
            taus=taus,
            reset_gain=0.2 * jnp.exp(2 * moves["reset_gain"]),
        )

    def somata(
        self, weights: Weights, traits: Float[Array | np.ndarray, "cells traits"], axis: int
    ) -> LearnedMap:
        """Return the somata of these cells, along `axis` of every table unless all are alike."""
        if not self.traits:
            return self.soma(weights)
        return jax.vmap(lambda own: self.soma(weights.of_cell(own)), out_axes=axis)(traits)

    def raised(self, point: Point, millivolts: float) -> Point:
        """Return the point with the soma's threshold raised."""
        zeros = self._zeros()
        zeros.soma["thresholds"][0] = millivolts / self.model.voltage_scale / _STRIDES["thresholds"]  # pyright: ignore[reportIndexIssue]
        return point + np.asarray(ravel_pytree(zeros)[0])

    def dendrites(self, weights: Weights) -> Dendrites | None:
        circuit, (couplings, leaks), dt = self.circuit, self._conductances(weights), self.model.dt
        if len(leaks) == 1:
            return None
        own = {name: table + 2 * weights.nodes[name] for name, table in self.nodes.items()}
        conductances = (jnp.diag(leaks + couplings.sum(axis=1)) - couplings)[1:, 1:]
        capacitances = (circuit.capacitances * jnp.exp(weights.capacitances))[1:]
        # In pA: what moves a node by 10 mV in 10 ms.
        unit = circuit.capacitances[1:] * MV_PER_UNIT / 10
        spread = jnp.linalg.inv(jnp.diag(capacitances / dt) + conductances)
        return Dendrites(
            spread=spread,
            conductances=conductances,
            coupling=couplings[0, 1:],
            resistances=spread.sum(axis=0),
            loads=couplings[0, 1:] * (1 - spread @ couplings[0, 1:]),
            linear=jnp.asarray(unit * own["linear"]).at[0].add((leaks * circuit.rests)[1:]),
            gate_inputs=own["gate_inputs"],
            gate_outputs=unit * own["gate_outputs"],
            targets=own["targets"],
            rates=-jnp.expm1(-dt * jnp.exp(-own["rates"])),
            kicks=jax.nn.sigmoid(own["kicks"]),
            jumps=jax.nn.sigmoid(own["jumps"]),
            v_start=circuit.rests[1:],
        )

    def synapses_at(self, weights: Weights, nodes: int | tuple) -> list[CompoundSynapse]:
        """Return each kind at these nodes.

        A node's mean voltage hides that of a single branch, so its block has a curve of its own.
        """
        found = []
        for kind, (shift, stretch) in zip(self.places.kinds, weights.blocks, strict=True):
            synapse, changes = self.synapses[kind], {}
            for name, part in synapse.receptors.items():
                if part.v_half is not None:
                    changes[f"{name}.v_half"] = part.v_half + _BLOCK_SHIFT * shift[nodes]
                    changes[f"{name}.v_slope"] = part.v_slope * jnp.exp(0.5 * stretch[nodes])
            found.append(synapse.with_parameters(changes))
        return found

    def model_at(self, point: Float[Array | np.ndarray, " weights"]) -> DendriticMap:
        weights, circuit = self.weights_at(point), self.circuit
        currents: dict[str, AbstractCurrent] = {
            site(kind, node): synapse
            for node in range(len(circuit.leaks))
            for kind, synapse in zip(
                self.places.kinds, self.synapses_at(weights, node), strict=True
            )
        }
        gains = circuit.gains * (weights.corner_gains[:, circuit.nodes] * circuit.blends).sum(-1)
        return DendriticMap(
            **self.soma(weights).parameters(),  # pyright: ignore[reportArgumentType]
            currents=currents,
            nodes=len(circuit.leaks) - 1,
            dendrites=self.dendrites(weights),
            places=eqx.tree_at(lambda places: places.gains, self.places, gains),
        )

"""A learned map with a few dendritic nodes, and the table that says where a synapse goes."""

from __future__ import annotations

import copy
import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Self, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

from ..core.compiler import computed_once
from ..core.component import Component, Parameter, Scalar, is_traced, parameter
from ..core.currents import AbstractCurrent, State
from ..core.errors import InputError, unknown
from ..core.numerics import as_floats, numpy_for, select
from ..core.types import Flag
from ..stimuli.base import Drive
from ..synapses.compound import CompoundSynapse
from .base import REFRACTORY_LEFT
from .learned_map import LearnedMap, weighted

MOST_NODES = 32
MIDDLE, MV_PER_UNIT = -55.0, 10.0
"""A node's gates read its voltage from this level, in these units."""
# In mV: a spike of the soma pulls each node part of the way to this.
_SPIKE_PEAK = 20.0
# Rest is found by so many iterations, in each of which a slow variable moves at least this far.
_SETTLING, _LEAST_RATE = 400, 0.05


def site(kind: str, node: int) -> str:
    """Return the name of a kind's synapse at a node. Node 0 is the soma."""
    return f"{kind}_{node}"


def _sigmoid(x: Scalar) -> Scalar:
    # A square root is several times as quick as an exponential.
    return 0.5 + 0.5 * x / jnp.sqrt(1 + x * x)


def _unstacked(table: Parameter) -> Parameter:
    """Return a table as nested lists of numbers, which is far quicker to trace than indexing."""
    return [*map(_unstacked, jnp.unstack(table))] if table.ndim else table


class Places(Component):
    """For each segment of the reference's tree, the node that stands for it and a gain.

    Attributes:
        kinds: The kinds of synapse.
        sections: The names of the sections.
        segments: How many segments each section has.
        nodes: The node of each segment, section by section. Node 0 is the soma.
        gains: The factor on a weight, with a row for each kind.
    """

    kinds: tuple[str, ...] = eqx.field(static=True)
    sections: tuple[str, ...] = eqx.field(static=True)
    segments: tuple[int, ...] = eqx.field(static=True)
    nodes: Parameter = parameter(ndim=1, sign="non-negative")
    gains: Parameter = parameter(ndim=2, sign="non-negative")

    def __check_init__(self) -> None:
        count = sum(self.segments)
        shapes = len(self.segments), self.nodes.shape[-1], self.gains.shape[-2:]
        if shapes != (len(self.sections), count, (len(self.kinds), count)):
            raise InputError(
                "Places needs a node for each segment, and a gain for each kind there."
            )

    def segment(self, section: ArrayLike, x: ArrayLike) -> np.ndarray:
        """Return the number of the segment that holds each place."""
        section, x = np.broadcast_arrays(np.asarray(section, str), np.asarray(x, float))
        known = {name: number for number, name in enumerate(self.sections)}
        names, which = np.unique(section, return_inverse=True)
        names = [name.rpartition(".")[2] for name in names.tolist()]
        if missing := [name for name in names if name not in known]:
            raise unknown("section", missing[0], known)
        if (outside := x[~((x >= 0) & (x <= 1))]).size:
            raise InputError(f"A place along a section lies from 0 to 1, not at {outside[0]:g}.")
        number = np.array([known[name] for name in names], int)[which]
        count = np.array(self.segments)[number]
        return (
            np.cumsum(self.segments)[number] - count + np.minimum(x * count, count - 1).astype(int)
        )


class Dendrites(Component):
    """The nodes of a `DendriticMap`. The last axis of every table runs over them.

    With `u = (V + 55) / 10` for a node at `V` mV, `z` its slow variables and `s` a sigmoid,

        I = coupling V_soma - conductances @ V + linear @ [1, z]
            + gate_outputs @ s(gate_inputs @ [1, u, z]) + synaptic currents
        V += spread @ (I / (1 + g resistances))
        z += rates (s(targets @ [1, u]) - z)

    is one iteration, in which `g` is the node's synaptic conductance. A spike of the soma takes
    `V` the share `kicks` of the way to 20 mV, and `z` the share `jumps` of the way to 1.

    Attributes:
        spread: In GOhm: the inverse of `capacitances / dt + conductances`, which makes the step an
            implicit one.
        conductances: In nS: between the nodes and to ground, with the soma held.
        resistances: The sums of `spread`. With them, no strength of input makes a step unstable.
        loads: The conductance with which each node resists a change of the soma within a step.
        v_start: Where the search for rest begins.
    """

    spread: Parameter = parameter(unit="GOhm", ndim=2)
    conductances: Parameter = parameter(unit="nS", ndim=2)
    coupling: Parameter = parameter(unit="nS", ndim=1)
    resistances: Parameter = parameter(unit="GOhm", ndim=1, sign="non-negative")
    loads: Parameter = parameter(unit="nS", ndim=1)
    linear: Parameter = parameter(unit="pA", ndim=2)
    gate_inputs: Parameter = parameter(ndim=3)
    gate_outputs: Parameter = parameter(unit="pA", ndim=2)
    targets: Parameter = parameter(ndim=3)
    rates: Parameter = parameter(ndim=2, sign="positive")
    kicks: Parameter = parameter(ndim=1)
    jumps: Parameter = parameter(ndim=2)
    v_start: Parameter = parameter(unit="mV", ndim=1)

    def __check_init__(self) -> None:
        (slow, nodes), gates = self.rates.shape[-2:], self.gate_outputs.shape[-2]
        wanted = dict.fromkeys(("coupling", "resistances", "loads", "kicks", "v_start"), ()) | {
            "spread": (nodes,),
            "conductances": (nodes,),
            "linear": (1 + slow,),
            "gate_inputs": (gates, 2 + slow),
            "gate_outputs": (gates,),
            "targets": (slow, 2),
            "jumps": (slow,),
        }
        for name, rows in wanted.items():
            if (found := getattr(self, name).shape[-1 - len(rows) :]) != (shape := (*rows, nodes)):
                raise InputError(f"Dendrites.{name} needs the shape {shape}, not {found}.")

    # The methods below work on one node's tables and variables, or on arrays of all the nodes'.
    # The first vectorises over a batch of cells, and the second compiles far sooner.

    def _slow(self, node: State) -> list[Scalar]:
        return [node[f"z{k + 1}"] for k in range(len(self.rates))]

    def settled_at(self, v: Scalar) -> State:
        u = (v - MIDDLE) * (1 / MV_PER_UNIT)
        slow = {
            f"z{k + 1}": _sigmoid(weighted(row, [1.0, u])) for k, row in enumerate(self.targets)
        }
        return {"v": v} | slow

    def inflow(
        self,
        node: State,
        voltages: Sequence[Scalar],
        soma: Scalar,
        synapses: Sequence[tuple[Scalar, Scalar]],
    ) -> Scalar:
        """Return the node's net current in pA, less what its synapses will shunt of the change."""
        v, slow = node["v"], self._slow(node)
        features = [1.0, (v - MIDDLE) * (1 / MV_PER_UNIT), *slow]
        gates = [_sigmoid(weighted(row, features)) for row in self.gate_inputs]
        net = self.coupling * soma - weighted(self.conductances, voltages)
        net += weighted(self.linear, [1.0, *slow]) + weighted(self.gate_outputs, gates)
        net += sum(g * (reversal - v) for g, reversal in synapses)
        return net / (1 + sum(g for g, _ in synapses) * self.resistances)

    def moved(self, node: State, inflows: Sequence[Scalar] | Scalar) -> State:
        v = computed_once(node["v"] + weighted(self.spread, inflows))  # pyright: ignore[reportArgumentType]
        rows = zip(self._slow(node), self._slow(self.settled_at(v)), self.rates, strict=True)
        slow = {f"z{k + 1}": z + rate * (target - z) for k, (z, target, rate) in enumerate(rows)}
        return {"v": v} | slow

    def kicked(self, node: State, fired: Flag) -> State:
        rows = enumerate(zip(self._slow(node), self.jumps, strict=True))
        slow = {f"z{k + 1}": z + fired * jump * (1 - z) for k, (z, jump) in rows}
        return {"v": node["v"] + fired * self.kicks * (_SPIKE_PEAK - node["v"])} | slow


class DendriticMap(LearnedMap):
    """A `LearnedMap` with a few dendritic nodes, which `fit` makes of a NEURON cell's tree.

    Each node holds a synapse of each kind, under a name such as `"ampa_2"`, and has its variables
    under `"node2"`. Node 0 is the soma. Any other synapse or current that you add acts there.
    Removing the synapses that you do not use makes the cell cheaper.

    Attributes:
        nodes: How many nodes it has besides the soma, or a fit is to give it. It may be 0.
        dendrites: The nodes' tables, once it is fitted.
        places: Where each point of the reference's tree has gone, once it is fitted.
    """

    dt: Parameter = parameter(1.0, "ms", sign="positive")
    _: dataclasses.KW_ONLY
    nodes: int = eqx.field(static=True, default=10)
    dendrites: Dendrites | None = None
    places: Places | None = None
    fitting_method = "dendritic map"  # pyright: ignore[reportAssignmentType]

    def __check_init__(self) -> None:
        if not isinstance(self.nodes, numbers.Integral) or not 0 <= self.nodes <= MOST_NODES:
            raise InputError(f"nodes is a whole number up to {MOST_NODES}, not {self.nodes!r}.")
        if self.places is None and self.dendrites is None:
            return
        found = 0 if self.dendrites is None else self.dendrites.coupling.shape[-1]
        if self.places is None or found != self.nodes:
            raise InputError(f"A fitted DendriticMap needs its places, and {self.nodes} nodes.")
        if not is_traced(self.places) and np.any(np.asarray(self.places.nodes) > self.nodes):
            raise InputError(f"A place lies on a node past the last, which is {self.nodes}.")
        for name in self.sites:
            if not isinstance(self.currents[name], CompoundSynapse):
                raise InputError(f"A DendriticMap's {name!r} must be a CompoundSynapse.")

    @overload
    def place(self, kind: str, section: str, x: float = 0.5) -> tuple[str, float]: ...
    @overload
    def place(
        self, kind: str, section: ArrayLike, x: ArrayLike = 0.5
    ) -> tuple[Shaped[np.ndarray, "..."], Float[np.ndarray, "..."]]: ...
    def place(self, kind: str, section: ArrayLike, x: ArrayLike = 0.5) -> tuple[object, object]:
        """Return the synapse that stands for a point of the reference's tree, and a gain.

        Send the spikes to that synapse, with their weight times the gain. The weight is a thousand
        times that of the NetCon, which makes nS of NEURON's usual uS.

        Args:
            kind: One of the kinds of synapse that the script handed over.
            section: The section's name without its cell's, such as `"dend[3]"`.
            x: From 0 to 1 along the section. With arrays of sections or of `x`, the synapses and
                the gains are arrays too, as a `Projection` takes them.
        """
        if self.places is None:
            raise InputError("This DendriticMap has no tree yet. Fit it to a NEURON script.")
        if kind not in self.places.kinds:
            kinds = ", ".join(map(repr, self.places.kinds))
            raise InputError(f"It was fitted with no synapse {kind!r}. Its kinds are {kinds}.")
        if np.ndim(self.places.nodes) > 1:
            raise InputError("The cells of this batch have places of their own. Ask each of them.")
        segment = self.places.segment(section, x)
        names = np.array([site(kind, node) for node in range(self.nodes + 1)])
        to = names[np.asarray(self.places.nodes, int)[segment]]
        if missing := sorted({*np.unique(to).tolist()} - self.sites.keys()):
            raise InputError(f"The cell lacks the synapse {missing[0]!r}, which that place needs.")
        gain = np.asarray(self.places.gains)[self.places.kinds.index(kind), segment]
        return (to, gain) if np.ndim(to) else (str(to), float(gain))

    @property
    def sites(self) -> dict[str, int]:
        """The node of each synapse that `place` can give."""
        kinds = () if self.places is None else self.places.kinds
        every = {site(kind, node): node for node in range(self.nodes + 1) for kind in kinds}
        return {name: node for name, node in every.items() if name in self.currents}

    @property
    def added_synapses(self) -> list[str]:
        return [name for name in self.synapses if name not in self.sites]

    @property
    def _node_names(self) -> list[str]:
        return [] if self.dendrites is None else [f"node{k + 1}" for k in range(self.nodes)]

    def _widened(
        self, largest: DendriticMap, kinds: Sequence[str], currents: Mapping[str, AbstractCurrent]
    ) -> Self:
        """Return the cell with these currents, and as many nodes as `largest`.

        The nodes that it lacked do nothing. Its places are now the nodes themselves, so that cells
        with different trees have one form.
        """

        def padded(name: str) -> Parameter:
            if self.dendrites is None:
                ndim = Dendrites.__dataclass_fields__[name].metadata["ndim"]
                return np.full(getattr(largest.dendrites, name).shape[-ndim:], name == "rates")
            table, axes = getattr(self.dendrites, name), 1 + (name in ("spread", "conductances"))
            widths = [(0, 0)] * (table.ndim - axes) + [(0, largest.nodes - self.nodes)] * axes
            return numpy_for(table).pad(table, widths, constant_values=name == "rates")

        dendrites, names = self.dendrites, ("soma", *largest._node_names)
        if largest.nodes > self.nodes:
            dendrites = Dendrites(*map(padded, Dendrites.__dataclass_fields__))
        gains = np.ones((len(kinds), len(names)))
        places = Places(tuple(kinds), names, (1,) * len(names), np.arange(len(names)), gains)
        # A network does this in every call, and the constructor's checks are slow.
        wide, fields = copy.copy(self), {"dendrites": dendrites, "places": places}
        for name, value in (fields | {"nodes": largest.nodes, "currents": dict(currents)}).items():
            object.__setattr__(wide, name, value)
        return wide

    def _each_node(self) -> dict[str, Dendrites]:
        """Return each node's own tables as nested lists, by the name of its variables."""
        tables, structure = jax.tree.flatten(self.dendrites)
        columns = zip(*(_unstacked(jnp.moveaxis(table, -1, 0)) for table in tables), strict=True)
        return dict(zip(self._node_names, map(structure.unflatten, columns), strict=True))

    def voltage_at(self, name: str, state: State) -> Scalar:
        node = self.sites.get(name, 0)
        return state[f"node{node}"]["v"] if node else self.voltage(state)

    def _from_nodes(self, state: State) -> Scalar:
        """Return the pA that flow into the soma."""
        if self.dendrites is None:
            return 0.0
        gaps = [state[name]["v"] - self.voltage(state) for name in self._node_names]
        return weighted(self.dendrites.coupling, gaps)

    def _input(self, state: State, drive: Drive) -> tuple[Scalar, Scalar]:
        current, conductance = super()._input(state, drive)
        return current + self.gain * self._from_nodes(state), conductance + self._load

    @property
    def _load(self) -> Scalar:
        load = 0.0 if self.dendrites is None else sum(self.dendrites.loads)
        return self.gain * self.voltage_scale * load

    def input_currents(self, state: State, drive: Drive) -> dict[str, Scalar]:
        every, node_of = super().input_currents(state, drive), self.sites
        return {name: current for name, current in every.items() if not node_of.get(name)}

    def _is_blocked(self, state: State, current: Scalar, conductance: Scalar) -> Flag:
        # The fit has measured block by the input at the soma alone.
        current = current - self.gain * self._from_nodes(state)
        return super()._is_blocked(state, current, conductance - self._load)

    def _nodes_moved(self, each: dict[str, Dendrites], state: State, has_synapses: bool) -> State:
        soma = self.voltage(state)
        synapses: dict[str, list] = {name: [] for name in each}
        for name, node in self.sites.items():
            if node and has_synapses:
                opened = self.currents[name].conductances(state[name], self.voltage_at(name, state))  # pyright: ignore[reportAttributeAccessIssue]
                synapses[f"node{node}"] += opened
        voltages = [state[name]["v"] for name in each]
        inflows = computed_once(
            [own.inflow(state[name], voltages, soma, synapses[name]) for name, own in each.items()]
        )
        return {name: own.moved(state[name], inflows) for name, own in each.items()}

    def update_under(self, state: State, drive: Drive) -> tuple[State, Flag]:
        each = self._each_node()
        nodes = self._nodes_moved(each, state, has_synapses=True)
        soma, fired = super().update_under(state | nodes, drive)
        return soma | {n: own.kicked(nodes[n], fired) for n, own in each.items()}, fired

    def start(self, current: Scalar) -> State:
        alone = super().start(current)
        if self.dendrites is None:
            return alone
        rates = jnp.maximum(self.dendrites.rates, _LEAST_RATE)
        taus = jnp.minimum(self.taus, self.dt / _LEAST_RATE)
        hurried = eqx.tree_at(lambda m: (m.dendrites.rates, m.taus), self, (rates, taus))
        nodes = hurried.dendrites

        def iterate(now: tuple[State, State], _: None) -> tuple[tuple[State, State], None]:
            soma, tree = now
            v = self.voltage(soma)
            tree = nodes.moved(tree, nodes.inflow(tree, tree["v"], v, []))
            added = self.gain * nodes.coupling @ (tree["v"] - v) + self._steady_channels(soma["v"])
            soma = hurried._moved(
                soma, self._advance(soma, current + added, self._load), 1.0, False
            )
            # Past rheobase there is no rest, and the cell starts as if it had just fired.
            v = jnp.where(self.threshold(soma) < 0, soma["v"], self.v_reset)
            return (soma | {"v": v}, tree), None

        v = (nodes.v_start[0] - self.voltage_offset) / self.voltage_scale
        first = as_floats(
            (self._settled_at(v) | {REFRACTORY_LEFT: 0.0}, nodes.settled_at(nodes.v_start))
        )
        (soma, tree), _ = jax.lax.scan(iterate, first, length=_SETTLING)
        # A cell whose nodes do nothing starts as it would without them.
        soma |= select(jnp.any(nodes.coupling), {n: soma[n] for n in alone}, alone)
        return soma | {
            name: {key: values[k] for key, values in tree.items()}
            for k, name in enumerate(self._node_names)
        }

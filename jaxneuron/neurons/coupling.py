"""The voltages of joined compartments, solved for all at once.

Compartments form a tree, so their linearised equations can be eliminated from the tips to the root
and substituted back, with work in proportion to their number (Hines 1984). A step and the search
for rest both do that.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.compiler import fusion_barrier
from ..core.component import Scalar
from ..core.currents import AbstractCurrent, State, merged
from ..core.numerics import as_floats, value_and_slope
from ..core.signals import steady_state
from ..core.types import Count, Flag
from .base import AbstractNeuron

Segments: TypeAlias = Float[Array, "*segments"]
VoltageRate: TypeAlias = Callable[[State], Scalar]
"""From a cell's state, the change of its voltage per ms."""

# The search for rest takes up to this many steps, of at most this many mV.
_MOST_STEPS, _STRIDE = 64, 6.0
# Per ms. Where a voltage runs away, the search takes it to decay this slowly, and so follows it.
_LEAST_DECAY = 1e-7


class Branch(NamedTuple):
    """The linearised voltage equation of a compartment, or those of a cable's segments.

    Each has a parent, which for a segment is the one before it. All entries are per ms.
    """

    rate: Segments
    """The change of its voltage."""
    slope: Segments
    """The slope of that in its own voltage."""
    from_parent: Segments
    """The slope of that in its parent's voltage."""
    onto_parent: Segments
    """The slope of its parent's rate in its voltage."""
    children: dict[str, "Branch"]

    def rates(self) -> State:
        return {"v": self.rate} | {name: child.rates() for name, child in self.children.items()}


class AbstractAttachment(AbstractCurrent):
    """A current that flows in from more membrane, whose voltage is its variable `"v"`."""

    has_segments: ClassVar[bool] = False

    @abc.abstractmethod
    def _linearised(self, state: State, v: Scalar, at_rest: bool) -> Branch:
        """Return its equations with its parent at `v` mV. The parent fills in what it feels."""

    @abc.abstractmethod
    def _voltages(self, state: State) -> State:
        """Return the part of its state that is voltages."""

    @abc.abstractmethod
    def _all_at(self, v: Scalar) -> State:
        """Return its voltages with every one at `v` mV."""

    @abc.abstractmethod
    def _with_steady_gates(self, voltages: State) -> State:
        """Return its whole state after a long time at these voltages."""


def attachments(cell: AbstractNeuron) -> dict[str, AbstractAttachment]:
    return {n: part for n, part in cell.currents.items() if isinstance(part, AbstractAttachment)}


def has_cable(cell: AbstractNeuron) -> bool:
    is_own = any(part.has_segments for part in attachments(cell).values())
    return is_own or any(map(has_cable, cell.compartments.values()))


def voltages_of(cell: AbstractNeuron, state: State) -> State:
    """Return the part of the cell's state that is voltages."""
    return {"v": state["v"]} | {n: p._voltages(state[n]) for n, p in attachments(cell).items()}


def all_at(cell: AbstractNeuron, v: Scalar) -> State:
    return {"v": v} | {name: part._all_at(v) for name, part in attachments(cell).items()}


def own_steady_gates(cell: AbstractNeuron, v: Scalar) -> State:
    """Return the steady state at `v` mV of the cell's currents, other than its attachments."""
    own = {name: part for name, part in cell.channels.items() if name not in attachments(cell)}
    return steady_state(own, v) | steady_state(cell.synapses, v)


def with_steady_gates(cell: AbstractNeuron, voltages: State) -> State:
    inner = {name: p._with_steady_gates(voltages[name]) for name, p in attachments(cell).items()}
    return voltages | own_steady_gates(cell, voltages["v"]) | inner


def linearised(
    cell: AbstractNeuron, state: State, rate: VoltageRate, at_rest: bool = False
) -> Branch:
    """Return the equations of the cell's voltage and of all that is attached to it.

    With `at_rest`, `state` need hold only voltages, and the gates are taken to follow them.
    """

    def with_voltage(v: Scalar) -> State:
        return state | {"v": v} | (own_steady_gates(cell, v) if at_rest else {})

    def seen(v: Scalar) -> Scalar:
        return v if cell.owns_channels else cell.voltage(state | {"v": v})

    own, slope = value_and_slope(lambda v: rate(with_voltage(v)) + 0 * v, state["v"])
    shown, mv_per_unit = value_and_slope(seen, state["v"])
    speed = 1 / cell.time_scale if cell.owns_channels else 1.0
    children, whole = {}, with_voltage(state["v"])
    for name, part in attachments(cell).items():

        def with_child_moved(shift: Scalar, name: str = name) -> Scalar:
            return rate(merged(whole, {name: {"v": whole[name]["v"] + shift}}))

        child = jax.tree.map(lambda x: speed * x, part._linearised(state[name], shown, at_rest))
        _, felt = value_and_slope(with_child_moved, 0.0)
        is_first = jnp.arange(child.rate.size).reshape(child.rate.shape) == 0
        children[name] = child._replace(
            from_parent=jnp.where(is_first, mv_per_unit, 1.0) * child.from_parent,
            onto_parent=jnp.where(is_first, felt, child.onto_parent),
        )
    return Branch(own, slope, jnp.zeros_like(own), jnp.zeros_like(own), children)


class _Complex(NamedTuple):
    """A complex number as two real ones, which XLA vectorises and an export can spell."""

    real: Segments | float
    imag: Segments | float

    def plus(self, other: _Complex) -> _Complex:
        return _Complex(self.real + other.real, self.imag + other.imag)

    def scaled(self, factor: Segments) -> _Complex:
        return _Complex(self.real * factor, self.imag * factor)

    def times(self, other: _Complex) -> _Complex:
        (a, b), (c, d) = self, other
        return _Complex(a * c - b * d, a * d + b * c)

    def inverse(self) -> _Complex:
        return _Complex(self.real, -self.imag).scaled(jnp.reciprocal(self.real**2 + self.imag**2))


class _Eliminated(NamedTuple):
    """A voltage's change is `offset + gain * (its parent's change)`."""

    offset: _Complex
    gain: _Complex


class _Load(NamedTuple):
    """What the eliminated children add to the two sides of their parent's equation."""

    rate: _Complex
    slope: _Complex


def _solved(root: Branch, inverse_step: _Complex, least_decay: float | None = None) -> State:
    """Return the complex changes `x` for which `(inverse_step - Jacobian) x = rates`."""
    zero = _Complex(*as_floats((0.0, 0.0)))

    def eliminate(load: _Load, row: Branch) -> tuple[_Load, _Eliminated]:
        decay = inverse_step.real - row.slope - load.slope.real
        decay = decay if least_decay is None else jnp.maximum(decay, least_decay)
        inverse = _Complex(decay, inverse_step.imag - load.slope.imag).inverse()
        offset = load.rate.plus(_Complex(row.rate, 0.0)).times(inverse)
        own = _Eliminated(offset, inverse.scaled(row.from_parent))
        return _Load(*(part.scaled(row.onto_parent) for part in own)), own

    def substitute(parent: _Complex, own: _Eliminated) -> tuple[_Complex, _Complex]:
        change = own.offset.plus(own.gain.times(parent))
        return change, change

    def inwards(branch: Branch) -> tuple[_Load, State]:
        load, found = _Load(zero, zero), {}
        for name, child in branch.children.items():
            added, found[name] = inwards(child)
            load = _Load(load.rate.plus(added.rate), load.slope.plus(added.slope))
        if branch.rate.ndim:
            load, own = jax.lax.scan(eliminate, load, branch, reverse=True)
        else:
            # Left to itself, XLA would work out each compartment again for every one it feeds.
            load, own = fusion_barrier(eliminate(load, branch))
        return load, found | {"v": own}

    def outwards(parent: _Complex, found: State) -> State:
        own = found["v"]
        if jnp.ndim(own.offset.real):
            _, change = jax.lax.scan(substitute, parent, own)
        else:
            _, change = fusion_barrier(substitute(parent, own))
        return {n: change if n == "v" else outwards(change, part) for n, part in found.items()}

    return outwards(zero, inwards(root)[1])


def _each(function: Callable[[_Complex], Segments | float], changes: State) -> State:
    return jax.tree.map(function, changes, is_leaf=lambda node: isinstance(node, _Complex))


def implicit_change(root: Branch, time: Scalar) -> tuple[State, State]:
    """Return the change of every voltage over `time` ms, and a damped one to the middle of that.

    This is the (0, 2) Pade form of the exponential, which is of second order and cannot ring. Its
    denominator has the roots 1 + i and 1 - i, so one complex solve gives it (Rosenbrock 1963).
    """
    changes = _solved(root, _Complex(1 / time, -1 / time))
    return _each(lambda x: x.real + x.imag, changes), _each(lambda x: x.real, changes)


def resting_voltages(equations: Callable[[State], Branch], start: State) -> State:
    """Return where the voltages come to rest from `start`, with implicit gradients.

    Newton's steps are kept short and follow the flow, so they pass no stable rest on the way.
    """

    def moves(branch: Branch) -> State:
        return _each(lambda x: x.real, _solved(branch, _Complex(0.0, 0.0), _LEAST_DECAY))

    def goes_on(now: tuple[State, Scalar, Count]) -> Flag:
        _, moved, steps = now
        # Newton's method doubles its digits, so after a move this small none is left to gain.
        return (steps < _MOST_STEPS) & (moved > jnp.finfo(jnp.result_type(float)).eps ** 0.5)

    def improve(now: tuple[State, Scalar, Count]) -> tuple[State, Scalar, Count]:
        voltages, _, steps = now
        wanted = moves(jax.lax.stop_gradient(equations(voltages)))
        largest = jnp.max(jnp.stack([jnp.abs(x).max() for x in jax.tree.leaves(wanted)]))
        fraction = _STRIDE / jnp.maximum(largest, _STRIDE)
        return jax.tree.map(lambda v, x: v + fraction * x, voltages, wanted), largest, steps + 1

    first = as_floats(jax.lax.stop_gradient(start)), as_floats(jnp.inf), jnp.zeros((), int)
    voltages, _, _ = jax.lax.while_loop(goes_on, improve, first)

    # One more step, of length zero, carries the gradient.
    def slopes_frozen(branch: Branch) -> Branch:
        children = {name: slopes_frozen(child) for name, child in branch.children.items()}
        frozen = jax.lax.stop_gradient(branch._replace(children={}))
        return frozen._replace(rate=branch.rate - frozen.rate, children=children)

    return jax.tree.map(jnp.add, voltages, moves(slopes_frozen(equations(voltages))))

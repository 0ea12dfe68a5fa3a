"""What a channel or synapse declares, and how several of them make up a membrane."""

from __future__ import annotations

import abc
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .compiler import exact_products
from .component import Component, Scalar
from .ions import Ion
from .numerics import linoid, linoid_fraction
from .search import Range, Scales

State: TypeAlias = dict[str, PyTree[Float[Array, "..."]]]
"""Variables by name. Those of a current or a compartment are nested under its name."""
Signals: TypeAlias = Mapping[str, Scalar]

# A gate this fast (per ms) is at its steady state for every practical purpose. Without the
# limit, rates that grow exponentially with voltage would stall explicit solvers.
FASTEST_RATE = 1000.0
# After this many time constants nothing of a gate's start is left.
_FULLY_RELAXED = 50.0


class Gate(NamedTuple):
    """A variable that follows `x' = rate (steady - x)`, as a channel's `gates` returns it.

    Make one with `from_rates` or `from_tau`. Fixed steps integrate it so that it stays stable
    however fast it is.

    Attributes:
        steady: The value that it relaxes to.
        rate: How fast, per ms.
    """

    steady: Scalar
    rate: Scalar
    opening: Scalar | None = None
    """`steady * rate`, where it is known without dividing."""

    @classmethod
    def from_rates(cls, opening: Scalar, closing: Scalar) -> Gate:
        """Return the gate `x' = opening (1 - x) - closing x`, with rates per ms."""
        return cls(opening / (opening + closing), opening + closing, opening)

    @classmethod
    def from_tau(cls, steady: Scalar, tau: Scalar) -> Gate:
        """Return the gate `tau x' = steady - x`, with `tau` in ms."""
        return cls(steady, 1 / tau)

    @property
    def tau(self) -> Scalar:
        """The time constant in ms."""
        return 1 / self.rate

    def faster(self, factor: Scalar) -> Gate:
        """Return the gate with its rates multiplied, as by a temperature factor."""
        opening = None if self.opening is None else self.opening * factor
        return Gate(self.steady, self.rate * factor, opening)

    def derivative(self, x: Scalar) -> Scalar:
        return (self.steady - x) * jnp.minimum(self.rate, FASTEST_RATE)

    def after(self, x: Scalar, time: Scalar) -> Scalar:
        if self.opening is None:
            return self.steady + (x - self.steady) * jnp.exp(-time * self.rate)
        # The same with 1 / exp(z) as one over its series: as stable, and it saves the exponential.
        z = time * self.rate
        w = jnp.minimum(z, _FULLY_RELAXED)
        series = 1 + w * (1 / 2 + w * (1 / 6 + w * (1 / 24)))
        return (x + time * self.opening * series) / (1 + z * series)

    def mean(self, x: Scalar, time: Scalar) -> Scalar:
        z = time * self.rate
        above, below = linoid_fraction(-z, jnp.exp(-z))
        return self.steady + (x - self.steady) * (below / above)


class Decay(Gate):
    """A gate whose speed is never limited, since a synapse's charge depends on it."""

    def derivative(self, x: Scalar) -> Scalar:
        return (self.steady - x) * self.rate


class Drift(NamedTuple):
    """A variable that follows `x' = slope`, as a current's `kinetics` may return it.

    Use a `Gate` wherever the variable relaxes, since that is stable at any step.

    Attributes:
        slope: Its change per ms.
    """

    slope: Scalar

    def derivative(self, x: Scalar) -> Scalar:
        return self.slope + jnp.zeros_like(x)

    def after(self, x: Scalar, time: Scalar) -> Scalar:
        return x + self.slope * time

    def mean(self, x: Scalar, time: Scalar) -> Scalar:
        return self.after(x, time / 2)


class Tangent(NamedTuple):
    """A variable that changes by `slope` per ms, a change that dies away at `rate` per ms."""

    slope: Scalar
    rate: Scalar

    def faster(self, factor: Scalar) -> Tangent:
        return Tangent(self.slope * factor, self.rate * factor)

    def derivative(self, x: Scalar) -> Scalar:
        return self.slope

    def after(self, x: Scalar, time: Scalar) -> Scalar:
        return x + self.slope * time / linoid(-time * self.rate)

    def mean(self, x: Scalar, time: Scalar) -> Scalar:
        return self.after(x, time / 2)


class Scheme(NamedTuple):
    """The occupancies of a kinetic scheme: `x' = matrix x + inflow`, per ms.

    One state is left out, and holds the rest, so that rounding cannot make the total drift.
    """

    matrix: Float[Array, "states states"]
    inflow: Float[Array, " states"]

    @property
    def steady(self) -> Float[Array, " states"]:
        return jnp.linalg.solve(-self.matrix, self.inflow)

    def faster(self, factor: Scalar) -> Scheme:
        return Scheme(self.matrix * factor, self.inflow * factor)

    def derivative(self, x: Array) -> Array:
        with exact_products():
            return jnp.matvec(self.matrix, x) + self.inflow

    def after(self, x: Array, time: Scalar) -> Array:
        # The (0, 2) Pade form of the matrix exponential: second order, and stable however stiff.
        z, identity = time * self.matrix, jnp.eye(x.shape[-1])
        damped = identity - z / 2
        with exact_products():
            change = time * jnp.matvec(damped, self.derivative(x))
            return x + jnp.linalg.solve(identity - z @ damped, change[..., None])[..., 0]

    def mean(self, x: Array, time: Scalar) -> Array:
        return self.after(x, time / 2)


Kinetics: TypeAlias = Gate | Drift | Tangent | Scheme
AllKinetics: TypeAlias = dict[str, PyTree[Kinetics]]
"""How each variable moves, nested as the state is."""


def _is_kinetics(node: object) -> bool:
    return isinstance(node, Kinetics)


def derivatives(kinetics: AllKinetics, state: State) -> State:
    """Return the time derivative of each variable that `kinetics` covers."""
    covered = {name: state[name] for name in kinetics}
    return jax.tree.map(lambda rule, x: rule.derivative(x), kinetics, covered, is_leaf=_is_kinetics)


def advanced(kinetics: AllKinetics, state: State, time: Scalar) -> State:
    """Return `state` after `time` ms in which the kinetics do not change."""
    covered = {name: state[name] for name in kinetics}
    return state | jax.tree.map(
        lambda rule, x: rule.after(x, time), kinetics, covered, is_leaf=_is_kinetics
    )


def averaged(kinetics: AllKinetics, state: State, time: Scalar) -> State:
    """Return the mean over the next `time` ms of each variable that `kinetics` covers."""
    covered = {name: state[name] for name in kinetics}
    return jax.tree.map(lambda rule, x: rule.mean(x, time), kinetics, covered, is_leaf=_is_kinetics)


def merged(state: State, changes: State) -> State:
    """Return `state` with the variables in `changes` replaced, however deep they lie."""
    return state | {
        name: merged(state[name], value) if isinstance(value, dict) else value
        for name, value in changes.items()
    }


def by_dotted_name(state: State, prefix: str = "") -> dict[str, Array]:
    """Return every variable under a name like `"na.m"`, in JAX's order."""
    flat = {}
    for name, value in sorted(state.items()):
        is_nested = isinstance(value, dict)
        flat |= by_dotted_name(value, f"{prefix}{name}.") if is_nested else {prefix + name: value}
    return flat


def by_element(state: State) -> dict[str, Array]:
    """Return variables by dotted name, with tables spread out as in `"learned.filters.3"`."""
    return {
        ".".join([name, *map(str, index)]): values[index]
        for name, values in by_dotted_name(state).items()
        for index in np.ndindex(values.shape)
    }


def sped_up(kinetics: AllKinetics, factor: Scalar) -> AllKinetics:
    def faster(rule: Kinetics) -> Kinetics:
        return Drift(rule.slope * factor) if isinstance(rule, Drift) else rule.faster(factor)

    return jax.tree.map(faster, kinetics, is_leaf=_is_kinetics)


class IonParameter(NamedTuple):
    """A current's copy of a value that belongs to one of its cell's ions."""

    signal: str
    name: str
    """Of the parameter, in the current that holds it."""
    value: Scalar


class AbstractCurrent(Component):
    """Anything that adds a current to a membrane. It declares its dynamics and never steps.

    A subclass gives `initial_state`, `kinetics`, which returns a `Gate` or a `Drift` for each
    variable, and `current` in pA. For an ordinary channel, `AbstractGatedChannel` is less work.
    """

    ion: ClassVar[str | None] = None
    """If set, the current also counts towards the signal `"<ion>_current"`, which fills a pool."""

    physiological: ClassVar[bool] = True
    """False where the numbers are curve fits, so that a fit may move all of them far."""

    follows_spikes: ClassVar[bool] = False
    """Whether `after_spike` is called when the cell that holds it fires."""

    def after_spike(self, state: State) -> State:
        """Return the current's variables just after a spike of its own cell."""
        return state

    def threshold_shift(self, state: State, v: Scalar) -> Scalar | None:
        """Return the mV by which the current raises its cell's threshold, or `None`."""
        return None

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        """Return the state after a long time at `v` mV."""
        return {}

    def stated_state(self, v: Scalar, signals: Signals) -> State:
        """Return the state in a cell that starts at `v`, as its authors give it."""
        return self.initial_state(v, signals)

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> AllKinetics:
        """Return a `Gate` or `Drift` for each state variable."""
        return {}

    def publish(self, state: State) -> dict[str, Scalar]:
        """Signals offered to the other currents of the membrane, such as `"calcium"`."""
        return {}

    @abc.abstractmethod
    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        """Return the current in pA. Positive depolarises."""

    def search_space(self, scales: Scales) -> dict[str, Range]:
        """Return bounds for those of its parameters that are curve fits, and not physiology."""
        return {}

    def _published_at_start(self, state: State) -> dict[str, Scalar]:
        """Return what the other currents see while they take their `stated_state`."""
        return self.publish(state)

    @property
    def _written_signals(self) -> tuple[str, ...]:
        """The concentrations and reversal potentials that it is known to publish."""
        return ()

    @property
    def _ions(self) -> tuple[Ion, ...]:
        """The ions whose concentrations or reversal potentials it takes by NEURON's rule."""
        return ()

    @property
    def _ion_parameters(self) -> tuple[IonParameter, ...]:
        return ()

    @property
    def _carried_ions(self) -> tuple[str, ...]:
        return () if self.ion is None else (self.ion,)

    def _ion_current(self, ion: str, state: State, v: Scalar, signals: Signals) -> Scalar:
        """Return the part of its current that one of the `_carried_ions` carries."""
        return self.current(state, v, signals)

    @property
    def _is_stochastic(self) -> bool:
        return False

    def _randomised(
        self, state: State, v: Scalar, signals: Signals, key: PRNGKeyArray, dt: Scalar
    ) -> State:
        """Return its variables after the random events of the next `dt` ms."""
        return state

    def _without_noise(self) -> AbstractCurrent:
        return self


Currents: TypeAlias = Mapping[str, AbstractCurrent]


def total_current(currents: Currents, state: State, v: Scalar, signals: Signals) -> Scalar:
    return sum((part.current(state[name], v, signals) for name, part in currents.items()), 0.0)


def all_kinetics(currents: Currents, state: State, v: Scalar, signals: Signals) -> AllKinetics:
    return {name: part.kinetics(state[name], v, signals) for name, part in currents.items()}

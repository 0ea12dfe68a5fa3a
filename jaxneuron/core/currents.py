"""What a channel or synapse declares, and how several of them make up a membrane."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .component import Component, Scalar
from .errors import InputError

State: TypeAlias = dict[str, Any]
Signals: TypeAlias = Mapping[str, Any]

# A gate this fast (per ms) is at its steady state for every practical purpose. Without the
# limit, rates that grow exponentially with voltage would stall explicit solvers.
_FASTEST_RATE = 1000.0


class Gate(NamedTuple):
    """A variable that relaxes towards `steady` at `rate` per ms."""

    steady: Any
    rate: Any
    opening: Any = None
    """`steady * rate`, where it is known without dividing."""

    @classmethod
    def from_rates(cls, opening: Scalar, closing: Scalar) -> "Gate":
        """The gate `x' = opening (1 - x) - closing x`, with rates per ms."""
        return cls(opening / (opening + closing), opening + closing, opening)

    @classmethod
    def from_tau(cls, steady: Scalar, tau: Scalar) -> "Gate":
        """The gate `tau x' = steady - x`, with `tau` in ms."""
        return cls(steady, 1 / tau)

    @property
    def tau(self) -> Scalar:
        """The time constant in ms."""
        return 1 / self.rate

    def faster(self, factor: Scalar) -> "Gate":
        """The same gate with its rates multiplied, as by a temperature factor."""
        opening = None if self.opening is None else self.opening * factor
        return Gate(self.steady, self.rate * factor, opening)

    def derivative(self, x: Scalar) -> Scalar:
        return (self.steady - x) * jnp.minimum(self.rate, _FASTEST_RATE)

    def after(self, x: Scalar, time: Scalar) -> Scalar:
        if self.opening is None:
            return self.steady + (x - self.steady) * jnp.exp(-time * self.rate)
        # The same with 1 / exp(z) as one over its series: as stable, and it saves the exponential.
        z = time * self.rate
        w = jnp.minimum(z, 50.0)
        series = 1 + w * (1 / 2 + w * (1 / 6 + w * (1 / 24)))
        return (x + time * self.opening * series) / (1 + z * series)


class Drift(NamedTuple):
    """A variable that changes by `slope` per ms, whatever its value."""

    slope: Any

    def derivative(self, x: Scalar) -> Scalar:
        return self.slope + jnp.zeros_like(x)

    def after(self, x: Scalar, time: Scalar) -> Scalar:
        return x + self.slope * time


def _is_law(node: Any) -> bool:
    return isinstance(node, Gate | Drift)


def derivatives(laws: PyTree, state: State) -> State:
    """The time derivative of each variable that `laws` covers."""
    covered = {name: state[name] for name in laws}
    return jax.tree.map(lambda law, x: law.derivative(x), laws, covered, is_leaf=_is_law)


def advanced(laws: PyTree, state: State, time: Scalar) -> State:
    """`state` after `time` ms in which the laws do not change."""
    covered = {name: state[name] for name in laws}
    return state | jax.tree.map(lambda law, x: law.after(x, time), laws, covered, is_leaf=_is_law)


def sped_up(laws: PyTree, factor: Scalar) -> PyTree:
    def faster(law: Gate | Drift) -> Gate | Drift:
        return law.faster(factor) if isinstance(law, Gate) else Drift(law.slope * factor)

    return jax.tree.map(faster, laws, is_leaf=_is_law)


class AbstractCurrent(Component):
    """Anything that adds a current to a membrane. It declares its dynamics and never steps."""

    ion: ClassVar[str | None] = None
    """If set, the current also counts towards the signal `"<ion>_current"`."""

    physiological: ClassVar[bool] = True
    """False where the numbers are curve fits, so that a fit may move all of them far."""

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        """The state after a long time at `v` mV."""
        return {}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Any]:
        """A `Gate` or `Drift` for each state variable."""
        return {}

    def publish(self, state: State) -> dict[str, Scalar]:
        """Signals offered to the other currents of the membrane, such as `"calcium"`."""
        return {}

    @abc.abstractmethod
    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        """The current in pA. Positive depolarises."""


Currents: TypeAlias = Mapping[str, AbstractCurrent]


class _Shared(dict):
    def __missing__(self, name: str) -> Any:
        raise InputError(
            f"A current reads the signal {name!r}, but nothing in this membrane provides it. "
            "For calcium, add a jn.channels.CalciumPool and a calcium channel."
        )


class _Guessed(dict):
    def __missing__(self, name: str) -> float:
        return 1e-4


def shared_signals(
    currents: Currents, state: State, v: Scalar, given: Signals | None = None
) -> Signals:
    """Everything the currents publish, and the total current carried by each ion."""
    signals = _Shared(given or {})
    for name, part in currents.items():
        for signal, value in part.publish(state[name]).items():
            signals[signal] = signals.get(signal, 0.0) + value
    for name, part in currents.items():
        if part.ion is not None:
            key = f"{part.ion}_current"
            signals[key] = signals.get(key, 0.0) + part.current(state[name], v, signals)
    return signals


def total_current(currents: Currents, state: State, v: Scalar, signals: Signals) -> Scalar:
    return sum((part.current(state[name], v, signals) for name, part in currents.items()), 0.0)


def all_kinetics(currents: Currents, state: State, v: Scalar, signals: Signals) -> dict[str, Any]:
    return {name: part.kinetics(state[name], v, signals) for name, part in currents.items()}


def settled(currents: Currents, v: Scalar) -> State:
    """The state of every current after a long time at `v`."""

    def under(signals: Signals) -> State:
        state = {name: part.initial_state(v, signals) for name, part in currents.items()}
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(float)), state)

    state = under(_Guessed())
    if not any(part.publish(state[name]) for name, part in currents.items()):
        return state
    # Signals depend on states and states on signals; the loop between them contracts quickly.
    return jax.lax.fori_loop(0, 8, lambda _, old: under(shared_signals(currents, old, v)), state)

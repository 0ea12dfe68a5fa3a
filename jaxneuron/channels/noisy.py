"""Channel noise: the scatter that comes of there being only so many channels."""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import (
    AbstractCurrent,
    AllKinetics,
    Drift,
    Gate,
    IonParameter,
    Scheme,
    Signals,
    State,
)
from ..core.errors import InputError
from ..core.numerics import sqrt_or_zero
from .base import AbstractGatedChannel
from .temperature import AtTemperature

_NOISE = "noise"
# Keeps the quotients finite where a gate or the whole channel is fully shut or open.
_TINY = 1e-12


class Noisy(AbstractCurrent):
    """A gated channel as `count` single channels that open and close at random.

    The open fraction is `p + sqrt(p (1 - p) / count) * noise`, where `p` is the channel's own. So
    its mean and variance are the binomial ones at every moment. `noise` is Gaussian, and forgets
    its past as fast as single channels pass between open and shut. That suits a hundred channels or
    more. Real noise has a time constant for each mode of gating, and this has their weighted mean.

    A cell that holds one needs fixed steps, and takes a `seed`. The channel's own parameters keep
    their names.

    Attributes:
        channel: Any gated channel.
        count: The number of channels.

    Examples:
        >>> cell = jn.model("hodgkin-huxley")
        >>> cell = cell.with_currents(na=jn.channels.Noisy(cell.currents["na"], count=6000))
        >>> jn.simulate(cell, None, 10.0, dt=0.025, seed=np.arange(5)).voltage.shape
        (5, 401)
    """

    channel: AbstractGatedChannel | AtTemperature = eqx.field(metadata={"inline": True})
    count: Parameter = parameter(sign="positive")

    def __check_init__(self) -> None:
        if not isinstance(self.channel, AbstractGatedChannel | AtTemperature):
            raise InputError(f"Noisy takes a gated channel, not {self.channel!r:.60}.")

    @property
    def ion(self) -> str | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.channel.ion

    @property
    def _gated(self) -> AbstractGatedChannel:
        gated = self.channel.channel if isinstance(self.channel, AtTemperature) else self.channel
        assert isinstance(gated, AbstractGatedChannel)
        return gated

    def _open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return jnp.asarray(self._gated.open_fraction(state, v, signals), float)

    def _scatter(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        """Return the present open fraction over its mean."""
        p = self._open_fraction(state, v, signals)
        return 1 + state[_NOISE] * sqrt_or_zero((1 - p) / (self.count * jnp.maximum(p, _TINY)))

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return self.channel.initial_state(v, signals) | {_NOISE: 0.0}

    def stated_state(self, v: Scalar, signals: Signals) -> State:
        return self.channel.stated_state(v, signals) | {_NOISE: 0.0}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> AllKinetics:
        return self.channel.kinetics(state, v, signals) | {_NOISE: Drift(0.0)}

    @property
    def _ion_parameters(self) -> tuple[IonParameter, ...]:
        return self.channel._ion_parameters

    def publish(self, state: State) -> dict[str, Scalar]:
        return self.channel.publish(state)

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return self.channel.current(state, v, signals) * self._scatter(state, v, signals)

    def conductance(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        """Return the present conductance in nS, for the recorder."""
        warmer = self.channel._current_factor if isinstance(self.channel, AtTemperature) else 1.0
        return (
            warmer * self._gated.conductance(state, v, signals) * self._scatter(state, v, signals)
        )

    @property
    def _is_stochastic(self) -> bool:
        return True

    def _randomised(
        self, state: State, v: Scalar, signals: Signals, key: PRNGKeyArray, dt: Scalar
    ) -> State:
        p, slopes = jax.value_and_grad(self._open_fraction)(state, v, signals)
        kinetics = self.channel.kinetics(state, v, signals)
        flux = sum(_flux(rule, state[name], slopes[name]) for name, rule in kinetics.items())
        kept = jnp.exp(-dt * flux / jnp.maximum(2 * p * (1 - p), _TINY))
        fresh = sqrt_or_zero(1 - kept**2) * jax.random.normal(key, dtype=jnp.float32)
        return state | {_NOISE: kept * state[_NOISE] + fresh}

    def _without_noise(self) -> AbstractCurrent:
        return self.channel


def _flux(rule: object, x: Parameter, slope: Parameter) -> Scalar:
    """Return the fraction of channels per ms that one variable takes between open and shut.

    `slope` is that of the open fraction in the variable `x`.
    """
    if isinstance(rule, Gate):
        return jnp.sum(jnp.abs(slope) * rule.rate * (rule.steady * (1 - x) + (1 - rule.steady) * x))
    if not isinstance(rule, Scheme):
        return 0.0
    # The state that the scheme leaves out is put back, to have the rate of every transition.
    into_kept = jnp.column_stack([rule.matrix + rule.inflow[:, None], rule.inflow])
    rates = jnp.vstack([into_kept, -into_kept.sum(axis=0)])
    weights = jnp.append(slope, 0.0)
    return jnp.sum(rates * jnp.append(x, 1 - x.sum()) * jnp.abs(weights[:, None] - weights))

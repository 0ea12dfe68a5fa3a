"""Any channel at another temperature than that at which it was measured."""

from __future__ import annotations

import equinox as eqx

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import AbstractCurrent, AllKinetics, IonParameter, Signals, State, sped_up
from ..core.errors import InputError
from .base import AbstractGatedChannel


def q10_factor(q10: Scalar, celsius: Scalar, measured_at: Scalar) -> Scalar:
    return q10 ** ((celsius - measured_at) / 10)


class AtTemperature(AbstractCurrent):
    """A `channel` at the temperature `celsius`. The channel's parameters keep their names.

    Attributes:
        measured_at: The temperature at which `channel` holds as it is.
        q10: Every rate is this many times faster for each 10 degrees above that.
        current_q10: The same for the current.
    """

    channel: AbstractCurrent = eqx.field(metadata={"inline": True})
    celsius: Parameter = parameter(37.0, "degC")
    measured_at: Parameter = parameter(23.0, "degC")
    q10: Parameter = parameter(3.0, sign="positive")
    current_q10: Parameter = parameter(1.0, sign="positive")

    def __check_init__(self) -> None:
        if (
            not isinstance(self.channel, AbstractGatedChannel)
            or getattr(self.channel, "celsius", None) is not None
        ):
            raise InputError("AtTemperature takes a gated channel with no temperature of its own.")

    @property
    def ion(self) -> str | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.channel.ion

    @property
    def _current_factor(self) -> Scalar:
        return q10_factor(self.current_q10, self.celsius, self.measured_at)

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return self.channel.initial_state(v, signals)

    def stated_state(self, v: Scalar, signals: Signals) -> State:
        return self.channel.stated_state(v, signals)

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> AllKinetics:
        factor = q10_factor(self.q10, self.celsius, self.measured_at)
        return sped_up(self.channel.kinetics(state, v, signals), factor)

    @property
    def _ion_parameters(self) -> tuple[IonParameter, ...]:
        return self.channel._ion_parameters

    def publish(self, state: State) -> dict[str, Scalar]:
        return self.channel.publish(state)

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return self._current_factor * self.channel.current(state, v, signals)

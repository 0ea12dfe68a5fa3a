"""The potassium channels of the NeoCortical Simulator, version 5, in this library's units.

`g` is NCS's UNITARY_G times STRENGTH. The `*_initial` values are used by `NCSCell`; in a
`Membrane` the gates start at steady state like any others.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from ..core.errors import InputError
from ..core.numerics import bounded_exp, sigmoid
from .base import AbstractGatedChannel, conductance

NANOMOLAR_PER_MILLIMOLAR = 1e6


def _real_power(base: Scalar, power: Scalar) -> Scalar:
    # A solver may overshoot zero by rounding, where a real power is undefined.
    return jnp.where(base > 0, jnp.maximum(base, 1e-30) ** power, jnp.where(power == 0, 1.0, 0.0))


def _look_up(v: Scalar, voltages: Parameter, values: Parameter) -> Scalar:
    return jnp.asarray(values)[jnp.sum(v >= voltages)]


class NCSKm(AbstractGatedChannel):
    """The slow, voltage-gated potassium current of the NeoCortical Simulator.

        I = g m^m_power (reversal - V)
        m_inf = 1 / (1 + exp(-d / m_slope))
        tau_m = tau_scale / (exp(d / opening_slope) + exp(-d / closing_slope))

    Here `d = V - m_half` in mV, and `tau_scale` is in ms. An `NCSCell` starts `m` at `m_initial`.
    """

    g: Parameter = conductance(0.75)
    reversal: Parameter = parameter(-80.0, "mV")
    m_power: Parameter = parameter(1.0, sign="non-negative")
    m_half: Parameter = parameter(-44.0, "mV")
    opening_slope: Parameter = parameter(40.0, "mV", sign="positive")
    closing_slope: Parameter = parameter(20.0, "mV", sign="positive")
    m_slope: Parameter = parameter(8.8, "mV", sign="positive")
    tau_scale: Parameter = parameter(303.0, "ms", sign="positive")
    m_initial: Parameter = parameter(0.0, sign="non-negative")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        d = v - self.m_half
        rate = bounded_exp(d / self.opening_slope) + bounded_exp(-d / self.closing_slope)
        return {"m": Gate(sigmoid(d / self.m_slope), rate / self.tau_scale)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return _real_power(state["m"], self.m_power)


class NCSKa(AbstractGatedChannel):
    """The transient potassium current of the NeoCortical Simulator.

        I = g m^m_power h^h_power (reversal - V)
        m_inf = 1 / (1 + exp((m_half - V) / m_slope))
        h_inf = 1 / (1 + exp((V - h_half) / h_slope))

    `h` falls with voltage; NCS's own write-up prints it with the activating sign. The time constant
    of `m` is a step table: n `m_tau_voltages` in mV part n + 1 `m_tau_values` in ms, and a voltage
    on a breakpoint takes the upper bin. `h_tau_voltages` and `h_tau_values` do the same for `h`. An
    `NCSCell` starts the gates at `m_initial` and `h_initial`.
    """

    g: Parameter = conductance(300.0)
    reversal: Parameter = parameter(-80.0, "mV")
    m_power: Parameter = parameter(1.0, sign="non-negative")
    m_half: Parameter = parameter(11.0, "mV")
    m_slope: Parameter = parameter(18.0, "mV", sign="positive")
    m_tau_voltages: Parameter = parameter((100.0,), "mV", ndim=1)
    m_tau_values: Parameter = parameter((0.2, 9_999_000.0), "ms", ndim=1, sign="positive")
    m_initial: Parameter = parameter(0.0, sign="non-negative")
    h_power: Parameter = parameter(1.0, sign="non-negative")
    h_half: Parameter = parameter(-56.0, "mV")
    h_slope: Parameter = parameter(18.0, "mV", sign="positive")
    h_tau_voltages: Parameter = parameter((-21.0, -1.0, 10.0, 21.0), "mV", ndim=1)
    h_tau_values: Parameter = parameter(
        (30.0, 80.0, 130.0, 180.0, 230.0), "ms", ndim=1, sign="positive"
    )
    h_initial: Parameter = parameter(1.0, sign="non-negative")

    def __check_init__(self) -> None:
        for gate in "mh":
            voltages = np.shape(getattr(self, f"{gate}_tau_voltages"))[-1]
            values = np.shape(getattr(self, f"{gate}_tau_values"))[-1]
            if values != voltages + 1:
                raise InputError(
                    f"The time constant table of {gate} has {voltages} voltages, so it needs "
                    f"{voltages + 1} values, not {values}."
                )

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        m_tau = _look_up(v, self.m_tau_voltages, self.m_tau_values)
        h_tau = _look_up(v, self.h_tau_voltages, self.h_tau_values)
        return {
            "m": Gate.from_tau(sigmoid((v - self.m_half) / self.m_slope), m_tau),
            "h": Gate.from_tau(sigmoid((self.h_half - v) / self.h_slope), h_tau),
        }

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return _real_power(state["m"], self.m_power) * _real_power(state["h"], self.h_power)


class NCSKahp(AbstractGatedChannel):
    """The calcium-activated potassium current of the NeoCortical Simulator.

        I = g m^m_power (reversal - V)
        tau_scale m' = calcium_scale Ca^calcium_power (1 - m) - calcium_half m

    `Ca` is in nM, and `tau_scale` in ms. An `NCSCell` starts `m` at `m_initial`.
    """

    g: Parameter = conductance(0.9)
    reversal: Parameter = parameter(-80.0, "mV")
    m_power: Parameter = parameter(2.0, sign="non-negative")
    calcium_scale: Parameter = parameter(0.000125, sign="non-negative")
    calcium_power: Parameter = parameter(2.0, sign="non-negative")
    calcium_half: Parameter = parameter(2.5, sign="positive")
    tau_scale: Parameter = parameter(10.0, "ms", sign="positive")
    m_initial: Parameter = parameter(0.0, sign="non-negative")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        calcium = signals["calcium"] * NANOMOLAR_PER_MILLIMOLAR
        opening = self.calcium_scale * _real_power(calcium, self.calcium_power)
        return {"m": Gate.from_rates(opening, self.calcium_half).faster(1 / self.tau_scale)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return _real_power(state["m"], self.m_power)

"""Voltage clamp, and the curves of every gate."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..channels import AtTemperature, Noisy
from ..channels.calcium import CalciumPool
from ..channels.mechanism import Mechanism
from ..channels.ncs import NANOMOLAR_PER_MILLIMOLAR
from ..core.component import Scalar
from ..core.currents import (
    AbstractCurrent,
    AllKinetics,
    Gate,
    Scheme,
    State,
    advanced,
    all_kinetics,
)
from ..core.errors import InputError
from ..core.numerics import as_floats
from ..neurons.base import AbstractNeuron
from ..neurons.compartments import Compartment
from ..neurons.membrane import Membrane
from ..neurons.ncs import NCSCell
from ..stepping.recorder import conductance_of
from .figure import AbstractDrawable

if TYPE_CHECKING:
    from ..report.style import Panel

Clampable: TypeAlias = AbstractNeuron | AbstractCurrent
ByChannel: TypeAlias = dict[str, Array]
# A pool cannot rest at zero, so an NCS cell without calcium gets this much, in nM.
_TRACE_OF_CALCIUM = 1e-3


def as_membrane(subject: Clampable) -> Membrane:
    """Return a membrane holding the channels of a cell, or just one channel."""
    if isinstance(subject, Membrane):
        return subject
    if isinstance(subject, AbstractCurrent):
        return Membrane(currents={"channel": subject})
    if isinstance(subject, NCSCell):
        nanomolar = max(float(subject.calcium_initial), _TRACE_OF_CALCIUM)
        calcium = CalciumPool(influx=0.0, rest=nanomolar / NANOMOLAR_PER_MILLIMOLAR)
        return Membrane(currents={**subject.channels, "calcium-at-rest": calcium})
    raise InputError(f"{type(subject).__name__} has no channels to clamp.")


def _is_gated(part: AbstractCurrent) -> bool:
    """Unlike a pool or a compartment."""
    if isinstance(part, Mechanism):
        return bool(part.inward)
    return isinstance(part, AtTemperature | Noisy) or hasattr(part, "gates")


def clamp_currents(
    membrane: Membrane, command: Float[Array, " samples"], dt: Scalar
) -> tuple[ByChannel, ByChannel]:
    """Return each channel's outward current and conductance as the voltage follows `command`."""
    channels = membrane.channels

    def kinetics_at(state: State) -> AllKinetics:
        return all_kinetics(channels, state, state["v"], membrane.signals(state))

    def step(state: State, v: Array) -> tuple[State, tuple[ByChannel, ByChannel]]:
        state = state | {"v": v}
        signals = membrane.signals(state)
        currents = {n: -c.current(state[n], v, signals) + 0 * v for n, c in channels.items()}
        conductances = {
            name: conductance_of(channel, state[name], v, signals) + 0 * v
            for name, channel in channels.items()
            if _is_gated(channel)
        }
        middle = advanced(kinetics_at(state), state, dt / 2)
        return as_floats(advanced(kinetics_at(middle), state, dt)), (currents, conductances)

    _, recorded = jax.lax.scan(step, as_floats(membrane.clamped(command[0])), command)
    return recorded


@dataclasses.dataclass(frozen=True)
class Clamp(AbstractDrawable):
    """Arrays of shape (steps, samples): outward currents in pA and conductances in nS."""

    time: np.ndarray
    command: np.ndarray
    currents: dict[str, np.ndarray]
    conductances: dict[str, np.ndarray]

    @property
    def total(self) -> np.ndarray:
        return np.sum(list(self.currents.values()), axis=0)

    def panels(self) -> list[Panel]:
        from ..report.analyses import clamp_currents, each_channel

        return [
            clamp_currents(self.time, self.command, self.total),
            each_channel(self.time, self.currents, "outward current (pA)"),
            each_channel(self.time, self.conductances, "conductance (nS)"),
        ]


def voltage_clamp(
    subject: Clampable,
    steps: ArrayLike = (-60.0, -40.0, -20.0, 0.0, 20.0),
    holding: float = -80.0,
    start: float = 2.0,
    stop: float = 22.0,
    duration: float = 30.0,
    dt: float = 0.01,
) -> Clamp:
    """Clamp the voltage, step it, and record each channel.

    Args:
        subject: A membrane or one channel.
        steps: The voltages to step to, in mV.
        holding: The voltage before and after, in mV.
        start: Of the step, in ms.
        stop: Of the step, in ms.
        duration: Of each sweep, in ms.
        dt: The time step in ms.

    Returns:
        Each channel's current in pA and conductance in nS, with a row for each step.
    """
    command = np.full((np.size(steps), round(duration / dt)), float(holding))
    command[:, round(start / dt) : round(stop / dt)] = np.reshape(steps, (-1, 1))
    run = eqx.filter_jit(jax.vmap(clamp_currents, (None, 0, None)))
    currents, conductances = jax.device_get(run(as_membrane(subject), jnp.asarray(command), dt))
    return Clamp(np.arange(command.shape[1]) * dt, command, currents, conductances)


@dataclasses.dataclass(frozen=True)
class GateCurves(AbstractDrawable):
    """Steady state and time constant (ms) against voltage, for gates named like `"na.m"`."""

    voltage: np.ndarray
    steady: dict[str, np.ndarray]
    tau: dict[str, np.ndarray]

    def panels(self) -> list[Panel]:
        from ..report.analyses import each_gate

        return [
            each_gate(self.voltage, self.steady, "steady state", "Gates", "linear"),
            each_gate(self.voltage, self.tau, "time constant (ms)", "Gate kinetics", "log"),
        ]


def _gates(membrane: Membrane, v: Scalar, prefix: str = "") -> dict[str, Gate]:
    state = membrane.clamped(v)
    gates = {}
    for name, part in membrane.channels.items():
        if isinstance(part, Compartment):
            gates |= _gates(part.membrane, v, f"{prefix}{name}.")
        elif _is_gated(part):
            kinetics = part.kinetics(state[name], v, membrane.signals(state))
            for own, rule in kinetics.items():
                if isinstance(rule, Gate):
                    gates[f"{prefix}{name}.{own}"] = rule
                elif isinstance(rule, Scheme):
                    slowest = jnp.abs(jnp.linalg.eigvals(rule.matrix).real).min()
                    for k, steady in enumerate(jnp.append(rule.steady, 1 - rule.steady.sum())):
                        gates[f"{prefix}{name}.{own}.{k}"] = Gate(steady, slowest)
    return gates


def gate_curves(subject: Clampable, voltages: ArrayLike | None = None) -> GateCurves:
    """Return each gate's steady state and time constant in ms, against the voltage.

    Each state of a kinetic scheme counts as a gate, with the scheme's slowest time constant.

    Args:
        subject: A membrane or one channel. Calcium is taken at its steady state.
        voltages: In mV; by default from -100 to 50.
    """
    grid = np.linspace(-100.0, 50.0, 151) if voltages is None else np.asarray(voltages, float)
    membrane = as_membrane(subject)
    gates = jax.device_get(jax.jit(jax.vmap(lambda v: _gates(membrane, v)))(jnp.asarray(grid)))
    steady = {name: gate.steady for name, gate in gates.items()}
    return GateCurves(grid, steady, {name: 1 / gate.rate for name, gate in gates.items()})

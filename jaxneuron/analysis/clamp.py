"""Voltage clamp, and the curves of every gate."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..channels import AbstractGatedChannel
from ..channels.calcium import CalciumPool
from ..core.component import Scalar
from ..core.currents import AbstractCurrent, Gate, advanced, all_kinetics
from ..core.errors import InputError
from ..core.numerics import as_floats
from ..neurons.membrane import Compartment, Membrane
from ..neurons.ncs import NCSCell
from .figure import Drawable


def as_membrane(subject: Any) -> Membrane:
    """A membrane holding the channels of a cell, or just one channel."""
    if isinstance(subject, Membrane):
        return subject
    if isinstance(subject, AbstractCurrent):
        return Membrane(currents={"channel": subject})
    if isinstance(subject, NCSCell):
        calcium = CalciumPool(influx=0.0, rest=max(float(subject.calcium_initial), 1e-3) * 1e-6)
        return Membrane(currents={**subject.channels, "calcium-at-rest": calcium})
    raise InputError(f"{type(subject).__name__} has no channels to clamp.")


def clamp_currents(
    membrane: Membrane, command: Float[Array, " samples"], dt: Scalar
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each channel's outward current and conductance while the voltage follows `command`."""
    channels = membrane.channels

    def laws(state: Any) -> Any:
        return all_kinetics(channels, state, state["v"], membrane.signals(state))

    def step(state: Any, v: Array) -> Any:
        state = state | {"v": v}
        signals = membrane.signals(state)
        currents = {n: -c.current(state[n], v, signals) + 0 * v for n, c in channels.items()}
        conductances = {
            name: channel.conductance(state[name], v, signals) + 0 * v
            for name, channel in channels.items()
            if isinstance(channel, AbstractGatedChannel)
        }
        middle = advanced(laws(state), state, dt / 2)
        return as_floats(advanced(laws(middle), state, dt)), (currents, conductances)

    return jax.lax.scan(step, as_floats(membrane.clamped(command[0])), command)[1]


@dataclasses.dataclass(frozen=True)
class Clamp(Drawable):
    """Arrays of shape (steps, samples): outward currents in pA and conductances in nS."""

    time: np.ndarray
    command: np.ndarray
    currents: dict[str, np.ndarray]
    conductances: dict[str, np.ndarray]

    @property
    def total(self) -> np.ndarray:
        return np.sum(list(self.currents.values()), axis=0)


def voltage_clamp(
    subject: Any,
    steps: Any = (-60.0, -40.0, -20.0, 0.0, 20.0),
    holding: float = -80.0,
    start: float = 2.0,
    stop: float = 22.0,
    duration: float = 30.0,
    dt: float = 0.01,
) -> Clamp:
    """Step a membrane, or one channel, from `holding` to each of `steps` mV."""
    command = np.full((np.size(steps), round(duration / dt)), float(holding))
    command[:, round(start / dt) : round(stop / dt)] = np.reshape(steps, (-1, 1))
    run = eqx.filter_jit(jax.vmap(clamp_currents, (None, 0, None)))
    currents, conductances = jax.device_get(run(as_membrane(subject), jnp.asarray(command), dt))
    return Clamp(np.arange(command.shape[1]) * dt, command, currents, conductances)


@dataclasses.dataclass(frozen=True)
class GateCurves(Drawable):
    """Steady state and time constant (ms) against voltage, for gates named like `"na.m"`."""

    voltage: np.ndarray
    steady: dict[str, np.ndarray]
    tau: dict[str, np.ndarray]


def _gates(membrane: Membrane, v: Scalar, prefix: str = "") -> dict[str, Gate]:
    state = membrane.clamped(v)
    gates = {}
    for name, part in membrane.channels.items():
        if isinstance(part, Compartment):
            gates |= _gates(part.membrane, v, f"{prefix}{name}.")
        elif isinstance(part, AbstractGatedChannel):
            own = part.gates(v, membrane.signals(state))
            gates |= {f"{prefix}{name}.{gate}": law for gate, law in own.items()}
    return gates


def gate_curves(subject: Any, voltages: Any = None) -> GateCurves:
    """The curves of every gate in a membrane or channel, with calcium at its steady state."""
    voltages = np.linspace(-100.0, 50.0, 151) if voltages is None else np.asarray(voltages, float)
    membrane = as_membrane(subject)
    gates = jax.device_get(jax.jit(jax.vmap(lambda v: _gates(membrane, v)))(jnp.asarray(voltages)))
    steady = {name: gate.steady for name, gate in gates.items()}
    return GateCurves(voltages, steady, {name: 1 / gate.rate for name, gate in gates.items()})

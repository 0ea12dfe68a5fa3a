"""Reading variables, currents and conductances off a cell by dotted name."""

from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.component import Scalar
from ..core.currents import AbstractCurrent, Signals, State, by_dotted_name
from ..core.errors import InputError, unknown
from ..core.numerics import as_floats, value_and_slope
from ..neurons.base import AbstractNeuron
from ..stimuli.base import Drive


class Sample(NamedTuple):
    voltage: Float[Array, "..."]
    states: State | None
    recorded: dict[str, Float[Array, "..."]] | None


class Recorder(eqx.Module):
    """Takes one sample: the voltage, the `names`, and with `all_states` every variable."""

    names: tuple[str, ...] = eqx.field(static=True, default=())
    all_states: bool = eqx.field(static=True, default=False)

    def __call__(self, model: AbstractNeuron, state: State, drive: Drive) -> Sample:
        recorded = picked(readings(model, state, drive), self.names) if self.names else None
        voltage = jnp.asarray(model.recorded_voltage(state, drive))
        return Sample(voltage, state if self.all_states else None, recorded)


def checked_names(names: str | Iterable[str]) -> tuple[str, ...]:
    listed = (
        tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    )
    if not all(isinstance(name, str) for name in listed):
        raise InputError('Name what to record in a list, such as ["na.m", "na.current"].')
    return tuple(map(str, listed))


def picked(available: dict[str, Array], names: Iterable[str]) -> dict[str, Array]:
    for name in names:
        if name not in available:
            raise unknown("variable", name, available)
    return {name: available[name] for name in names}


def readings(model: AbstractNeuron, state: State, drive: Drive) -> dict[str, Array]:
    """Return all that can be recorded. The compiler drops whatever is not picked from it."""
    found: dict[str, Scalar] = {"voltage": model.recorded_voltage(state, drive)}
    input_signals = model.input_signals(state, drive)
    for name, part in model.currents.items():
        if name in input_signals:
            v, signals = model.voltage_at(name, state), input_signals[name]
        else:
            v, signals = state["v"], model.signals(state)
        found[f"{name}.current"] = part.current(state[name], v, signals)
        found[f"{name}.conductance"] = conductance_of(part, state[name], v, signals)
    for name, compartment in model.compartments.items():
        inner = readings(compartment, state[name], Drive())
        found |= {f"{name}.{key}": value for key, value in inner.items()}
    return as_floats(found | by_dotted_name(state))


def conductance_of(part: AbstractCurrent, state: State, v: Scalar, signals: Signals) -> Scalar:
    """Return the one that a current states, else how much the current falls per mV."""
    stated = getattr(part, "conductance", None)
    if callable(stated):
        return jnp.asarray(stated(state, v, signals))
    _, slope = value_and_slope(lambda v: part.current(state, v, signals) + 0 * v, v)
    return -slope

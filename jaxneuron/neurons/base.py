"""What every neuron has in common, and the two kinds: differential equations and maps."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp

from ..core.component import Component, Parameter, Scalar, parameter, slots
from ..core.currents import (
    AbstractCurrent,
    Currents,
    State,
    advanced,
    all_kinetics,
    derivatives,
    settled,
    shared_signals,
)
from ..core.display import draw
from ..core.errors import InputError, unknown
from ..core.numerics import as_floats
from ..core.search import Range, Scales, around
from ..stimuli.base import Drive
from ..synapses.base import AbstractSpikingSynapse, AbstractSynapse

INTERFACE = ("gain", "offset", "time_scale", "refractory", "voltage_scale", "voltage_offset")


class AbstractNeuron(Component):
    """Base of all neurons.

    A model's equations are written in its own units. The parameters here fit them to a real
    cell, and are neutral in every published preset.

    Attributes:
        currents: Channels and synapses by name.
        gain: The equations receive `gain * current + offset`.
        offset: See `gain`. Serves as a constant bias current.
        time_scale: Multiplies every time constant; above 1 is slower.
        refractory: Time after a spike, in ms, in which no other is detected. A model with a
            reset also holds its voltage.
        voltage_scale: The voltage in mV is `voltage_scale * v + voltage_offset`.
        voltage_offset: See `voltage_scale`.
    """

    _: dataclasses.KW_ONLY
    currents: dict[str, AbstractCurrent] = dataclasses.field(default_factory=dict)
    gain: Parameter = parameter(1.0)
    offset: Parameter = parameter(0.0)
    time_scale: Parameter = parameter(1.0, sign="positive")
    refractory: Parameter = parameter(0.0, "ms", sign="non-negative")
    voltage_scale: Parameter = parameter(1.0)
    voltage_offset: Parameter = parameter(0.0, "mV")
    owns_channels: ClassVar[bool] = False
    """Whether its channels are part of its own equations, and not inputs to them."""

    def __check_init__(self) -> None:
        if not isinstance(self.currents, dict):
            raise InputError('currents must be a dictionary, such as {"leak": Leak()}.')
        for name, part in self.currents.items():
            if not isinstance(name, str) or not name or "." in name or name == "v":
                raise InputError(
                    f"{name!r} cannot name a current: use text without a dot, not 'v'."
                )
            if not isinstance(part, AbstractCurrent):
                raise InputError(f"The current {name!r} is not a channel or synapse: {part!r:.60}.")

    @abc.abstractmethod
    def start(self, current: Scalar) -> State:
        """The model's own variables at rest under this input. One of them is `"v"`."""

    def stated_start(self) -> State | None:
        """The state its authors start from, used when no holding current is given."""
        return None

    def own_voltage(self, state: State) -> Scalar:
        """The voltage before the read-out."""
        return state["v"]

    def search_space(self, scales: Scales) -> dict[str, Range]:
        """The parameters that `fit` frees by default, with bounds suited to the data."""
        space = {
            slot.name: around(float(slot.value), 4.0, bool(slot.metadata.get("sign")))
            for slot in slots(self)
            if slot.name not in INTERFACE and "." not in slot.name and not slot.metadata.get("ndim")
        }
        return space | {
            "time_scale": Range(0.1, 30.0, log=True),
            "refractory": scales.refractory(),
            "gain": Range(0.02 / scales.current, 200 / scales.current, log=True),
            "offset": scales.rheobase(lambda model, current: -model.gain * current),
            **read_out_space(scales),
        }

    @property
    def inputs(self) -> Currents:
        """The currents that see the read-out voltage and enter through `gain`."""
        return self.synapses if self.owns_channels else self.currents

    @property
    def synapses(self) -> Currents:
        return {n: c for n, c in self.currents.items() if isinstance(c, AbstractSynapse)}

    @property
    def channels(self) -> Currents:
        """The currents that are not synapses."""
        return {n: c for n, c in self.currents.items() if not isinstance(c, AbstractSynapse)}

    def with_currents(self, **currents: AbstractCurrent | None) -> Self:
        """A copy with channels or synapses added, replaced, or removed by `None`."""
        merged = {**self.currents, **currents}
        kept = {name: part for name, part in merged.items() if part is not None}
        return dataclasses.replace(self, currents=kept)

    def voltage(self, state: State) -> Scalar:
        """The membrane potential in mV."""
        return self.voltage_scale * self.own_voltage(state) + self.voltage_offset

    def initial_state(self, holding: Scalar | None = None) -> State:
        """The whole state at rest under `holding` pA, or the stated start if there is one."""
        own = self.stated_start() if holding is None else None
        if own is None:
            own = self.start(self.gain * (0.0 if holding is None else holding) + self.offset)
        if clash := set(own) & set(self.inputs):
            raise InputError(f"The current {clash.pop()!r} has the name of a state variable.")
        return as_floats(own | settled(self.inputs, self.voltage(own)))

    def _input_signals(self, state: State, drive: Drive) -> dict[str, Any]:
        shared = shared_signals(self.inputs, state, self.voltage(state))
        partners = drive.presynaptic or {}
        return {
            name: shared_signals({}, state, 0.0, {**shared, "presynaptic": partners[name]})
            if name in partners
            else shared
            for name in self.inputs
        }

    def input_currents(self, state: State, drive: Drive) -> dict[str, Scalar]:
        v, signals = self.voltage(state), self._input_signals(state, drive)
        return {n: part.current(state[n], v, signals[n]) for n, part in self.inputs.items()}

    def received(self, state: State, drive: Drive) -> Scalar:
        """The input to the model's own equations."""
        injected = drive.current
        if not isinstance(drive.conductance, float) or drive.conductance:
            injected = injected - drive.conductance * self.voltage(state)
        return self.gain * sum(self.input_currents(state, drive).values(), injected) + self.offset

    def kinetics(self, state: State, drive: Drive) -> dict[str, Any]:
        """The laws of every variable that belongs to a current."""
        v, signals = self.voltage(state), self._input_signals(state, drive)
        laws = {}
        for name, part in self.inputs.items():
            laws |= all_kinetics({name: part}, state, v, signals[name])
        return laws

    def synapse(self, name: str) -> AbstractSpikingSynapse:
        """The spike-driven synapse of this name; `"dendrite.ampa"` reaches into a compartment."""
        head, _, rest = name.partition(".")
        part: Any = self.currents.get(head)
        if rest and hasattr(part, "membrane"):
            return part.membrane.synapse(rest)
        if rest or not isinstance(part, AbstractSpikingSynapse):
            known = [n for n, c in self.currents.items() if isinstance(c, AbstractSpikingSynapse)]
            raise unknown("spike-driven synapse", name, known)
        return part

    def receive(self, state: State, name: str, weight: Scalar) -> State:
        """The state after spikes of this total weight reach the named synapse."""
        head, _, rest = name.partition(".")
        part: Any = self.currents[head]
        if rest:
            return state | {head: part.membrane.receive(state[head], rest, weight)}
        return state | {head: part.receive(state[head], weight, self.arrival_voltage(state))}

    def arrival_voltage(self, state: State) -> Scalar:
        return self.voltage(state)

    @abc.abstractmethod
    def threshold(self, state: State) -> Scalar:
        """A quantity that rises through zero when the model fires."""

    def reset(self, state: State) -> State:
        """The variables that change at a spike, with their new values."""
        return {}

    def forced_spike(self, state: State) -> State:
        """The state just after a spike that a fit imposes."""
        return state | self.reset(state)

    def plot(self, stimulus: Any = None, duration: float = 500.0) -> Any:
        """Draw the response to `stimulus`, by default a step at 1.5 times rheobase."""
        return draw("model", self, stimulus, duration)

    def _repr_html_(self) -> str:
        return draw("model_table", self)


class AbstractODENeuron(AbstractNeuron):
    """A neuron given by differential equations, with or without a reset.

    Subclass it, declare parameters as fields, and write `start`, `equations`, `threshold` and,
    if it has one, `reset`.
    """

    holds_voltage: ClassVar[bool] = True
    """Whether `"v"` stands still for the refractory time after a reset."""

    @abc.abstractmethod
    def equations(self, state: State, current: Scalar) -> State:
        """The time derivative of each of the model's own variables."""

    @property
    def resets(self) -> bool:
        return type(self).reset is not AbstractNeuron.reset

    def own_derivative(self, state: State, drive: Drive, mobility: Scalar | None = None) -> State:
        """`equations` in real time. `mobility` scales the voltage's: 0 while it is held."""
        rates = self.equations(state, self.received(state, drive))
        rates = {name: rate * (1 / self.time_scale) for name, rate in rates.items()}
        if mobility is not None and self.holds_voltage:
            rates["v"] = rates["v"] * mobility
        return rates

    def derivative(self, state: State, drive: Drive, mobility: Scalar | None = None) -> State:
        """The time derivative of the whole state, per ms."""
        own = self.own_derivative(state, drive, mobility)
        return as_floats(own | derivatives(self.kinetics(state, drive), state))

    def forced_spike(self, state: State) -> State:
        if self.resets:
            return super().forced_spike(state)
        # Just over threshold, from where the equations finish the spike themselves.
        return state | {"v": state["v"] - self.threshold(state) + 1e-3}

    def spike_condition(self, state: State, drive: Drive) -> Scalar:
        return self.threshold(state)


class AbstractMapNeuron(AbstractNeuron):
    """A neuron that moves in iterations of its own clock, which no solver setting changes."""

    fires_after_threshold: ClassVar[bool] = False
    """Whether `threshold` turns positive one or two iterations before the spike."""

    @property
    @abc.abstractmethod
    def tick(self) -> Scalar:
        """The length of one iteration in ms, before `time_scale`."""

    @abc.abstractmethod
    def update(self, state: State, current: Scalar) -> tuple[State, Any]:
        """The model's own variables one iteration on, and whether this iteration is a spike."""

    @property
    def period(self) -> Scalar:
        """The length of one iteration in ms."""
        return self.tick * self.time_scale

    def iterate(self, state: State, drive: Drive) -> tuple[State, Any]:
        own, fired = self.update_under(state, drive)
        return as_floats(advanced(self.kinetics(state, drive), state, self.period) | own), fired

    def update_under(self, state: State, drive: Drive) -> tuple[State, Any]:
        return self.update(state, self.received(state, drive))


def held_share(quiet: Scalar, step: Scalar) -> tuple[Scalar, Scalar]:
    """The share of a step that `quiet` ms of refractory time leave free, and what remains."""
    over = quiet < step
    return jnp.where(over, 1 - quiet * (1 / step), 0.0), jnp.where(over, 0.0, quiet - step)


def read_out_space(scales: Scales) -> dict[str, Range]:
    """Bounds on the voltage read-out. The offset is searched as the resting potential it gives."""

    def offset(model: AbstractNeuron, rest: Scalar) -> Scalar:
        return rest - model.voltage_scale * model.own_voltage(model.start(model.offset))

    return {
        "voltage_scale": Range(0.01, 30.0, log=True),
        "voltage_offset": Range(scales.rest - 25, scales.rest + 25, convert=offset),
    }

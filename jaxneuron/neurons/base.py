"""What every neuron has in common."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..core.component import Component, Parameter, Scalar, batch_shape, parameter, slots
from ..core.currents import (
    AbstractCurrent,
    AllKinetics,
    Currents,
    Signals,
    State,
    all_kinetics,
    averaged,
    merged,
)
from ..core.errors import InputError, unknown
from ..core.numerics import as_floats, value_and_slope
from ..core.search import Range, Scales, around
from ..core.signals import shared_signals, steady_state
from ..core.types import Flag
from ..stimuli.base import AbstractStimulus, Drive
from ..synapses.base import AbstractSpikingSynapse, AbstractSynapse, VoltageJump
from .calibration import Calibration, Provenance, digest_of
from .ions import check_ions, with_every_copy, with_shared_constants

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INTERFACE = (
    "gain",
    "offset",
    "time_scale",
    "refractory",
    "voltage_scale",
    "voltage_offset",
    "latency",
)
REFRACTORY_LEFT, SINCE_ITERATION = "refractory_left", "since_iteration"
# In mV: stands in where a cell has no channel, or its data no voltage.
USUAL_REST = -65.0
# In ms. No spike takes longer from its threshold to its upstroke.
LONGEST_LATENCY = 4.0
# Less than this fraction of a step or an iteration is rounding.
SLIVER = 1e-3
# With nothing known of a parameter, a fit looks this many times above and below its value.
_BLIND_FACTOR = 4.0


class AbstractNeuron(Component):
    """Base of all neurons.

    A model's equations are written in its own units. The parameters here fit them to a real
    cell. The presets leave them neutral, except that a few have a refractory time.

    Attributes:
        currents: Channels and synapses by name.
        gain: The equations receive `gain * current + offset`.
        offset: See `gain`. Serves as a constant bias current.
        time_scale: Multiplies every time constant; above 1 is slower.
        refractory: Time after a spike, in ms, in which no other is detected. A model with a
            reset also holds its voltage.
        voltage_scale: The voltage in mV is `voltage_scale * v + voltage_offset`.
        voltage_offset: See `voltage_scale`.
        latency: A spike is dated, and sent, this many ms after the model reaches threshold. The
            run in which it did so reports it, even if that time lies past its end.
        calibration: Set by `fit`. Its `dt` is the step at which the model was scored, and its
            `mean_spike` is the reference's, which graded synapses and gap junctions see.
    """

    _: dataclasses.KW_ONLY
    currents: dict[str, AbstractCurrent] = dataclasses.field(default_factory=dict)
    gain: Parameter = parameter(1.0)
    offset: Parameter = parameter(0.0)
    time_scale: Parameter = parameter(1.0, sign="positive")
    refractory: Parameter = parameter(0.0, "ms", sign="non-negative")
    voltage_scale: Parameter = parameter(1.0)
    voltage_offset: Parameter = parameter(0.0, "mV")
    latency: Parameter = parameter(0.0, "ms", sign="non-negative")
    calibration: Calibration | None = None
    owns_channels: ClassVar[bool] = False
    """Whether its channels are part of its own equations, and not inputs to them."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_currents()
        object.__setattr__(self, "currents", with_shared_constants(self.currents))

    def _check_currents(self) -> None:
        if not isinstance(self.currents, dict):
            raise InputError('currents must be a dictionary, such as {"leak": Leak()}.')
        for name, part in self.currents.items():
            if not isinstance(name, str) or not name or "." in name or name == "v":
                raise InputError(
                    f"{name!r} cannot name a current: use text without a dot, not 'v'."
                )
            if not isinstance(part, AbstractCurrent):
                raise InputError(f"The current {name!r} is not a channel or synapse: {part!r:.60}.")

    def __check_init__(self) -> None:
        check_ions(self.currents)
        if not isinstance(self.calibration, Calibration | None):
            raise InputError(f"calibration is what a fit sets, not {self.calibration!r:.60}.")

    def parameters(self) -> dict[str, Parameter]:
        return Component.parameters(uncalibrated(self))

    def with_parameters(
        self, values: Mapping[str, Parameter] | None = None, /, **named: Parameter
    ) -> Self:
        return super().with_parameters(self._with_every_copy({**(values or {}), **named}))

    def _with_every_copy(self, values: Mapping[str, Parameter]) -> dict[str, Parameter]:
        """Extend new values to the copies of an ion's constants, in each membrane apart."""
        extended = with_every_copy(self.currents, values)
        for name, part in self.currents.items():
            if isinstance(membrane := getattr(part, "membrane", None), AbstractNeuron):
                prefix = f"{name}."
                own = {k.removeprefix(prefix): x for k, x in values.items() if k.startswith(prefix)}
                extended |= {prefix + k: x for k, x in membrane._with_every_copy(own).items()}
        return extended

    @abc.abstractmethod
    def start(self, current: Scalar) -> State:
        """Return the model's own variables at rest under this input. One of them is `"v"`."""

    def stated_start(self) -> State | None:
        """Return the state its authors start from, used when no holding current is given."""
        return None

    def own_voltage(self, state: State) -> Scalar:
        """Return the voltage before the read-out."""
        return state["v"]

    def search_space(self, scales: Scales) -> dict[str, Range]:
        """Return the parameters that `fit` frees by default, with bounds suited to the data.

        Each built-in model has its own. For another, the bounds lie around the present values, so
        override this to do better.
        """
        space = {
            slot.name: around(float(slot.value), _BLIND_FACTOR, bool(slot.metadata.get("sign")))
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

    def space_of_currents(self, scales: Scales) -> dict[str, Range]:
        """Return the parameters of its currents that a fit frees beside the cell's own."""
        return {
            f"{name}.{key}": limits.of_current(name)
            for name, part in self.currents.items()
            for key, limits in part.search_space(scales).items()
        }

    @property
    def fitting_method(self) -> str | Sequence[Any]:
        """How `fit` fits this model: a name in `jn.calibrate.METHODS`, or a list of stages.

        A subclass may simply set this.
        """
        return "voltage" if self.physiological else "anchored"

    @property
    def is_stochastic(self) -> bool:
        """Whether the model draws random numbers, in `randomised`. A subclass may set this."""
        return any(part._is_stochastic for part in self.currents.values())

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

    @property
    def compartments(self) -> dict[str, AbstractNeuron]:
        held = {name: getattr(part, "_compartment", None) for name, part in self.currents.items()}
        return {name: cell for name, cell in held.items() if isinstance(cell, AbstractNeuron)}

    @property
    def physiological(self) -> bool:
        return False

    @property
    def resets(self) -> bool:
        return type(self).reset is not AbstractNeuron.reset

    @property
    def shapes_own_spike(self) -> bool:
        return False

    def with_currents(self, **currents: AbstractCurrent | None) -> Self:
        """Return a copy with channels or synapses added, replaced, or removed by `None`."""
        merged = {**self.currents, **currents}
        kept = {name: part for name, part in merged.items() if part is not None}
        return dataclasses.replace(self, currents=kept)

    def voltage(self, state: State) -> Scalar:
        """Return the membrane potential in mV."""
        return self.voltage_scale * self.own_voltage(state) + self.voltage_offset

    def recorded_voltage(self, state: State, drive: Drive) -> Scalar:
        """Return what a trace shows, which may hold more than the cell's currents feel."""
        return self.voltage(state)

    def initial_state(self, holding: Scalar | None = None) -> State:
        """Return the whole state at rest under `holding` pA, or the stated start if there is
        one."""
        own = self.stated_start() if holding is None else None
        if own is None:
            own = self.start(self.gain * (0.0 if holding is None else holding) + self.offset)
        if clash := set(own) & set(self.inputs):
            raise InputError(f"The current {clash.pop()!r} has the name of a state variable.")
        return as_floats(own | steady_state(self.inputs, self.voltage(own)))

    def signals(self, state: State) -> Signals:
        """Return what the channels share, such as calcium."""
        return shared_signals(self.channels, state, state["v"])

    def input_signals(self, state: State, drive: Drive) -> dict[str, Signals]:
        shared = shared_signals(self.inputs, state, self.voltage(state))
        partners = drive.presynaptic or {}
        return {
            name: shared.with_signal("presynaptic", partners[name]) if name in partners else shared
            for name in self.inputs
        }

    @property
    def added_synapses(self) -> list[str]:
        """The names of the synapses that the cell could do without."""
        return [*self.synapses]

    def voltage_at(self, name: str, state: State) -> Scalar:
        """Return the voltage in mV that the named input feels."""
        return self.voltage(state)

    def input_currents(self, state: State, drive: Drive) -> dict[str, Scalar]:
        """Return the pA of each input that acts on the model's own equations."""
        v, signals = self.voltage(state), self.input_signals(state, drive)
        return {n: part.current(state[n], v, signals[n]) for n, part in self.inputs.items()}

    def received(self, state: State, drive: Drive) -> Scalar:
        """Return the input to the model's own equations."""
        injected = drive.current
        if not isinstance(drive.conductance, float) or drive.conductance:
            injected = injected - drive.conductance * self.voltage(state)
        return self.gain * sum(self.input_currents(state, drive).values(), injected) + self.offset

    def kinetics(self, state: State, drive: Drive) -> AllKinetics:
        """Return the kinetics of every variable that belongs to a current."""
        v, signals = self.voltage(state), self.input_signals(state, drive)
        kinetics = {}
        for name, part in self.inputs.items():
            kinetics |= all_kinetics({name: part}, state, v, signals[name])
        return kinetics

    def synaptic_part(self, tree: dict[str, PyTree]) -> dict[str, PyTree]:
        """Return the part of a state, or of its kinetics, that belongs to synapses anywhere."""
        inner = {name: cell.synaptic_part(tree[name]) for name, cell in self.compartments.items()}
        own = {name: tree[name] for name in self.synapses}
        return {name: part for name, part in (own | inner).items() if part}

    def synaptic_means(self, state: State, drive: Drive, time: Scalar) -> State:
        """Return the synapses' variables averaged over a step.

        A cell that feels these gets the whole charge of a synapse that is faster than the step.
        """
        start, means = self.synaptic_part(state), {}
        # The second round gives a filter that follows another the mean of its input.
        for _ in range(2 if start else 0):
            kinetics = self.synaptic_part(self.kinetics(merged(state, means), drive))
            means = averaged(kinetics, start, time)
        return means

    def synapse(self, name: str) -> AbstractSpikingSynapse:
        """Return the spike-driven synapse of this name; `"dendrite.ampa"` reaches into a
        compartment."""
        head, _, rest = name.partition(".")
        if rest and head in self.compartments:
            return self.compartments[head].synapse(rest)
        spiking = {n: c for n, c in self.currents.items() if isinstance(c, AbstractSpikingSynapse)}
        if name not in spiking:
            raise unknown("spike-driven synapse", name, spiking)
        return spiking[name]

    def receive(
        self, state: State, name: str, weight: Scalar, is_refractory: Flag | bool = False
    ) -> State:
        """Return the state after spikes of this total weight reach the named synapse."""
        head, _, rest = name.partition(".")
        if rest:
            return state | {head: self.compartments[head].receive(state[head], rest, weight)}
        synapse = self.synapse(name)
        if isinstance(synapse, VoltageJump):
            _, mv_per_unit = value_and_slope(lambda v: self.voltage(state | {"v": v}), state["v"])
            is_held = self.is_held(state, is_refractory)
            return state | {"v": state["v"] + jnp.where(is_held, 0.0, weight * (1 / mv_per_unit))}
        return state | {name: synapse.receive(state[name], weight, self.arrival_voltage(state))}

    def is_held(self, state: State, is_refractory: Flag | bool) -> Flag | bool:
        """Return whether a spike holds the voltage, so that no jump can move it."""
        return False

    @property
    def takes_jumps(self) -> bool:
        return any(isinstance(part, VoltageJump) for part in self.currents.values())

    def arrival_voltage(self, state: State) -> Scalar:
        return self.voltage(state)

    @abc.abstractmethod
    def threshold(self, state: State) -> Scalar:
        """Return a quantity that rises through zero when the model fires."""

    def reset(self, state: State) -> State:
        """Return the variables that change at a spike, with their new values."""
        return {}

    @property
    def spike_followers(self) -> Currents:
        return {name: part for name, part in self.currents.items() if part.follows_spikes}

    def triggered(self, state: State) -> State:
        """Return the currents' variables that change at a spike, with their new values."""
        return {name: part.after_spike(state[name]) for name, part in self.spike_followers.items()}

    def threshold_shift(self, state: State) -> Scalar | None:
        """Return what the currents add to the threshold, in the model's own voltage, if any do."""
        inputs, shifts = self.inputs, []
        for name, part in self.currents.items():
            v = self.voltage(state) if name in inputs else state["v"]
            if (shift := part.threshold_shift(state[name], v)) is not None:
                shifts.append(shift / self.voltage_scale if name in inputs else shift)
        return sum(shifts[1:], shifts[0]) if shifts else None

    def past_threshold(self, state: State) -> Scalar:
        shift = self.threshold_shift(state)
        return self.threshold(state) if shift is None else self.threshold(state) - shift

    def forced_spike(self, state: State) -> State:
        """Return the state just after a spike that a fit imposes."""
        return state | self.reset(state) | self.triggered(state)

    def without_noise(self) -> Self:
        """Return the model that gives its single best prediction. Scores and analyses use this."""
        noisy = {name: part for name, part in self.currents.items() if part._is_stochastic}
        return (
            self.with_currents(**{n: c._without_noise() for n, c in noisy.items()})
            if noisy
            else self
        )

    def randomised(self, state: State, key: PRNGKeyArray, dt: Scalar) -> State:
        """Return the variables that chance changes in the next `dt` ms, with their new values.

        If the class sets `is_stochastic`, this is called before each step with a fresh `key`.
        """
        changed, noisy = {}, [name for name, part in self.currents.items() if part._is_stochastic]
        for number, name in enumerate(sorted(noisy)):
            if name in self.inputs:
                v, signals = self.voltage(state), self.input_signals(state, Drive())[name]
            else:
                v, signals = state["v"], self.signals(state)
            own = jax.random.fold_in(key, number)
            changed[name] = self.currents[name]._randomised(state[name], v, signals, own, dt)
        return changed

    def plot(self, stimulus: AbstractStimulus | None = None, duration: float = 500.0) -> Figure:
        """Draw the response to `stimulus`, by default a step at 1.5 times rheobase."""
        # Like a user's subclass, a cell reaches the simulator only through the public names.
        import jaxneuron as jn

        return jn.analysis.typical_response(self, stimulus, duration).plot()

    def _repr_html_(self) -> str:
        from ..report.pages import parameter_table

        return parameter_table(self)


Neuron = TypeVar("Neuron", bound=AbstractNeuron)


def single(model: AbstractNeuron) -> AbstractNeuron:
    if not isinstance(model, AbstractNeuron) or batch_shape(model):
        raise InputError("This needs one neuron, such as jn.model('wilson'), not a batch.")
    return model


def uncalibrated(model: Neuron) -> Neuron:
    """Return the model without what a fit has left in it besides its parameters."""
    return model if model.calibration is None else eqx.tree_at(lambda m: m.calibration, model, None)


def provenance_of(model: AbstractNeuron) -> Provenance:
    """Return the model's own record, without a verdict that is about other parameters."""
    calibration = model.calibration
    if calibration is None or np.any(calibration.checksum != calibration.provenance.checksum):
        return Provenance()
    record = calibration.provenance
    is_unchanged = record.digest == digest_of(model.parameters())
    return record if is_unchanged else dataclasses.replace(record, verdict=())


def mean_spike_of(model: AbstractNeuron) -> Parameter | None:
    """Return the reference's mean spike, if the model carries it."""
    return None if model.calibration is None else model.calibration.mean_spike


def free_fraction(refractory_left: Scalar, step: Scalar) -> tuple[Scalar, Scalar]:
    """Return the share of a step that lies after the refractory time, and the time then left of
    that."""
    ends = refractory_left < step
    fraction = jnp.where(ends, 1 - refractory_left * (1 / step), 0.0)
    return fraction, jnp.where(ends, 0.0, refractory_left - step)


def latency_space() -> dict[str, Range]:
    """Bound the latency by `refractory`, so that a spike is over before the cell moves on."""

    def latency(model: AbstractNeuron, fraction: Scalar) -> Scalar:
        return fraction * jnp.minimum(model.refractory, LONGEST_LATENCY)

    return {"latency": Range(0.0, 1.0, convert=latency)}


def read_out_space(scales: Scales) -> dict[str, Range]:
    """Bound the voltage read-out. Its offset is searched as the resting potential that it gives."""

    def offset(model: AbstractNeuron, rest: Scalar) -> Scalar:
        return rest - model.voltage_scale * model.own_voltage(model.start(model.offset))

    return {
        "voltage_scale": Range(0.01, 30.0, log=True),
        "voltage_offset": scales.near_rest(convert=offset),
    }

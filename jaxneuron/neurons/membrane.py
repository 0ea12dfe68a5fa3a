"""A conductance-based cell composed from channels."""

from __future__ import annotations

from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter, slots
from ..core.currents import AllKinetics, State, all_kinetics, sped_up, total_current
from ..core.errors import InputError
from ..core.numerics import stable_root
from ..core.search import Range, Scales, around
from ..core.signals import steady_state
from ..stimuli.base import Drive
from .base import USUAL_REST, read_out_space
from .coupling import Branch, all_at, attachments, linearised, resting_voltages, with_steady_gates
from .differential import AbstractODENeuron

# The search for rest climbs from below any cell's, in strides too short to pass one (mV).
_BELOW_REST, _STRIDE = -85.0, 6.0
# Published conductances are taken to be right within this factor.
_CONDUCTANCE_FACTOR = 5.0
# A cell made of curve fits starts to fire about this many mV above rest.
_ONSET_ABOVE_REST = 5.0
# Input moves such a cell's read-out between these multiples of how fast it moves the real voltage.
_OF_REAL_SPEED = (0.02, 1.0)


class Membrane(AbstractODENeuron):
    """A cell of one compartment, composed of the channels and synapses in `currents`.

        capacitance V' = sum of currents + input

    `AbstractNeuron` describes the arguments that every neuron takes.

    Attributes:
        capacitance: In pF.
        spike_threshold: A spike is an upward crossing of this voltage.
        spike_rule: With `"peak"`, a spike is instead a local maximum above `spike_threshold`.
        v_start: If given, runs start here with gates at steady state, not at rest.

    Examples:
        >>> channels = jn.channels
        >>> cell = jn.Membrane(
        ...     capacitance=100.0,
        ...     currents={
        ...         "na": channels.HHSodium(),
        ...         "k": channels.HHPotassium(),
        ...         "leak": channels.Leak(g=30.0, reversal=-54.4),
        ...     },
        ... )
        >>> round(float(jn.analysis.resting_state(cell)["voltage"]))
        -65
    """

    capacitance: Parameter = parameter(100.0, "pF", sign="positive")
    spike_threshold: Parameter = parameter(-20.0, "mV")
    spike_rule: Literal["crossing", "peak"] = eqx.field(default="crossing", static=True)
    v_start: Parameter = parameter(None, "mV")
    owns_channels: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.spike_rule not in ("crossing", "peak"):
            raise InputError(f"spike_rule is 'crossing' or 'peak', not {self.spike_rule!r}.")

    @property
    def physiological(self) -> bool:
        return all(part.physiological for part in self.channels.values())

    def clamped(self, v: Scalar) -> State:
        """Return the channels' state after a long time at `v`."""
        return {"v": v} | steady_state(self.channels, v)

    def steady_current(self, v: Scalar) -> Scalar:
        """Return the channels' total current after a long time at `v`. Positive depolarises."""
        state = self.clamped(v)
        return total_current(self.channels, state, v, self.signals(state)) + 0 * v

    def start(self, current: Scalar) -> State:
        if not self.channels:
            return {"v": USUAL_REST}
        if attachments(self):

            def equations(voltages: State) -> Branch:
                return linearised(
                    self, voltages, lambda now: self.equations(now, current)["v"], True
                )

            rest = with_steady_gates(self, resting_voltages(equations, all_at(self, _BELOW_REST)))
            return {name: part for name, part in rest.items() if name not in self.synapses}
        return self.clamped(
            stable_root(lambda v: self.steady_current(v) + current, _BELOW_REST, _STRIDE)
        )

    def stated_start(self) -> State | None:
        if self.v_start is None:
            return None
        return {"v": self.v_start} | steady_state(self.channels, self.v_start, as_stated=True)

    def equations(self, state: State, current: Scalar) -> State:
        ionic = total_current(self.channels, state, state["v"], self.signals(state))
        return {"v": (ionic + current) * (1 / self.capacitance)}

    def kinetics(self, state: State, drive: Drive) -> AllKinetics:
        kinetics = all_kinetics(self.channels, state, state["v"], self.signals(state))
        return sped_up(kinetics, 1 / self.time_scale) | super().kinetics(state, drive)

    def threshold(self, state: State) -> Scalar:
        return state["v"] - self.spike_threshold

    def spike_condition(self, state: State, drive: Drive) -> Scalar:
        if self.spike_rule == "crossing":
            return self.past_threshold(state)
        return jnp.minimum(self.past_threshold(state), -self.own_derivative(state, drive)["v"])

    def search_space(self, scales: Scales) -> dict[str, Range]:
        # A fit frees the conductances, and where channels are curve fits all that shapes firing.
        own = [slot for slot in slots(self) if slot.name.partition(".")[0] in self.channels]
        conductances = {
            slot.name: float(slot.value)
            for slot in own
            if slot.metadata.get("is_conductance", slot.name.endswith(".g"))
        }
        if self.physiological:
            return {
                name: around(g, _CONDUCTANCE_FACTOR, True)
                for name, g in conductances.items()
                if g > 0
            }
        taus = {s.name: float(s.value) for s in own if s.name.endswith(".tau")}
        gated = {name: g for name, g in conductances.items() if name[:-1] + "tau" in taus}
        largest = max(gated.values(), default=1.0)
        rest, size = float(self.start(0.0)["v"]), float(self.capacitance)
        # The strongest current must stay in balance with the instantaneous ones to give a spike.
        strong, weak = Range(0.8 * largest, 1.6 * largest), Range(largest / 3e3, largest, log=True)
        read_out = read_out_space(scales)
        if (real := scales.capacitance) is not None:
            # Synapses see the read-out. If input moved that faster than it moves the real cell's
            # voltage, inhibition would cut the model's slow spike short and hasten the next.
            read_out["voltage_scale"] = Range(
                *_OF_REAL_SPEED, True, lambda m, x: x * m.capacitance * m.time_scale / m.gain / real
            )
        return {
            "capacitance": Range(0.1 * size, 30 * size, log=True),
            **{name: strong if g == largest else weak for name, g in gated.items()},
            "time_scale": Range(0.05, 40.0, log=True),
            # `time_scale` sets the strongest current's time constant; the others are in real time.
            **{
                name[:-1] + "tau": Range(0.5, 1000.0, True, lambda m, tau: tau / m.time_scale)
                for name, g in gated.items()
                if g < largest
            },
            "gain": Range(
                0.2, 100.0, True, lambda m, x: x * m.capacitance * m.time_scale / scales.current
            ),
            "offset": scales.rheobase(
                lambda model, current: (
                    -model.steady_current(rest + _ONSET_ABOVE_REST) - model.gain * current
                )
            ),
            **read_out,
        }

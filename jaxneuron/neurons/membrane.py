"""A conductance-based cell composed from channels, and further compartments of one."""

from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter, slots
from ..core.currents import (
    AbstractCurrent,
    Gate,
    Laws,
    Signals,
    State,
    all_kinetics,
    settled,
    sped_up,
    total_current,
)
from ..core.errors import InputError
from ..core.numerics import stable_root
from ..core.search import Range, Scales, around
from ..stimuli.base import Drive
from ..synapses import GapJunction
from .base import USUAL_REST, read_out_space
from .differential import AbstractODENeuron

# The search for rest climbs from below any cell's, in strides too short to pass one (mV).
_BELOW_REST, _STRIDE = -85.0, 6.0
# Published conductances are taken to be right within this factor.
_CONDUCTANCE_FACTOR = 5.0
# A cell made of curve fits starts to fire about this many mV above rest.
_ONSET_ABOVE_REST = 5.0
# Per ms; below the speed at which explicit solvers clip a gate, which would change the coupling.
_FASTEST_COUPLING = 500.0


class Membrane(AbstractODENeuron):
    """`capacitance * V' = sum of currents + input`.

    Attributes:
        capacitance: In pF.
        spike_threshold: A spike is an upward crossing of this voltage.
        spike_rule: With `"peak"`, a spike is instead a local maximum above `spike_threshold`.
        v_start: If given, runs start here with gates at steady state, not at rest.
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
        """The channels' state after a long time at `v`."""
        return {"v": v} | settled(self.channels, v)

    def steady_current(self, v: Scalar) -> Scalar:
        """The channels' total current after a long time at `v`. Positive depolarises."""
        state = self.clamped(v)
        return total_current(self.channels, state, v, self.signals(state)) + 0 * v

    def start(self, current: Scalar) -> State:
        if not self.channels:
            return {"v": USUAL_REST}
        return self.clamped(
            stable_root(lambda v: self.steady_current(v) + current, _BELOW_REST, _STRIDE)
        )

    def stated_start(self) -> State | None:
        if self.v_start is None:
            return None
        return {"v": self.v_start} | settled(self.channels, self.v_start, as_stated=True)

    def equations(self, state: State, current: Scalar) -> State:
        ionic = total_current(self.channels, state, state["v"], self.signals(state))
        return {"v": (ionic + current) * (1 / self.capacitance)}

    def kinetics(self, state: State, drive: Drive) -> Laws:
        laws = all_kinetics(self.channels, state, state["v"], self.signals(state))
        return sped_up(laws, 1 / self.time_scale) | super().kinetics(state, drive)

    def threshold(self, state: State) -> Scalar:
        return state["v"] - self.spike_threshold

    def spike_condition(self, state: State, drive: Drive) -> Scalar:
        if self.spike_rule == "crossing":
            return self.past_threshold(state)
        return jnp.minimum(self.past_threshold(state), -self.own_derivative(state, drive)["v"])

    def search_space(self, scales: Scales) -> dict[str, Range]:
        """The conductances; where the channels are curve fits, everything that shapes firing."""
        own = [slot for slot in slots(self) if slot.name.partition(".")[0] in self.channels]
        conductances = {s.name: float(s.value) for s in own if s.name.endswith(".g")}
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
            **read_out_space(scales),
        }


class Compartment(AbstractCurrent):
    """Another membrane, joined to the one that holds it by a gap junction of `g` nS.

    Its variables appear under its name in the state, and it may hold compartments in turn.
    """

    membrane: Membrane = eqx.field(metadata={"inline": True})
    g: Parameter = parameter(100.0, "nS", sign="positive")

    def __check_init__(self) -> None:
        if self.membrane.spike_followers:
            raise InputError("Put spike-triggered currents in the cell, not in a compartment.")

    def _drive(self, v: Scalar) -> Drive:
        conductance, reversal = GapJunction(self.g).transmit({}, v)
        return Drive(conductance * reversal, conductance)

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        def balance(own: Scalar) -> Scalar:
            return self.membrane.steady_current(own) + self.g * (v - own)

        own = stable_root(balance, v, _STRIDE)
        return self.membrane.clamped(own) | settled(self.membrane.inputs, own)

    def stated_state(self, v: Scalar, signals: Signals) -> State:
        if self.membrane.v_start is None:
            return self.initial_state(v, signals)
        return self.membrane.initial_state()

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> Laws:
        drive = self._drive(v)
        rate = self.membrane.own_derivative(state, drive)["v"]
        # Any positive rate gives the same derivative; the coupling's own keeps long steps stable.
        coupling = jnp.minimum(self.g / self.membrane.capacitance, _FASTEST_COUPLING)
        return self.membrane.kinetics(state, drive) | {
            "v": Gate(state["v"] + rate / coupling, coupling)
        }

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return self.g * (state["v"] - v)

"""More membrane, joined to a cell: one compartment, or a cable of many."""

from __future__ import annotations

import dataclasses
import math
import numbers
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import AllKinetics, Signals, State, Tangent
from ..core.errors import InputError
from ..core.numerics import as_floats, value_and_slope
from ..stimuli.base import Drive
from . import coupling
from .coupling import AbstractAttachment, Branch, Segments
from .membrane import Membrane

# At 1 uF/cm^2, a square micrometre holds this many pF.
_PF_PER_SQUARE_UM = 0.01
# A length in um over a resistivity in ohm cm makes this many nS.
_NS_PER_UM_OHM_CM = 1e5


class _AbstractMembranous(AbstractAttachment):
    membrane: Membrane = eqx.field(metadata={"inline": True})

    def __check_init__(self) -> None:
        if not isinstance(self.membrane, Membrane):
            raise InputError(
                f"A {type(self).__name__} takes a Membrane, not {self.membrane!r:.60}."
            )
        if self.membrane.spike_followers:
            raise InputError("Put spike-triggered currents in the cell, not in a compartment.")

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        def equations(voltages: State) -> Branch:
            return self._linearised(voltages, v, at_rest=True)

        return self._with_steady_gates(coupling.resting_voltages(equations, self._all_at(v)))


class Compartment(_AbstractMembranous):
    """Another membrane, joined to the one that holds it by a conductance.

    Add it to a cell as any current. Its variables appear under its name in the state, and it may
    hold synapses and further compartments. Each is compiled apart, so for many use a `Cable`.

    Attributes:
        membrane: The compartment's capacitance and currents.
        g: The conductance between the two, in nS.
    """

    g: Parameter = parameter(100.0, "nS", sign="positive")

    @property
    def _compartment(self) -> Membrane:
        return self.membrane

    def _drive(self, v: Scalar) -> Drive:
        return Drive(self.g * v, self.g)

    def _rate(self, state: State, v: Scalar) -> Scalar:
        return self.membrane.own_derivative(state, self._drive(v))["v"]

    def _linearised(self, state: State, v: Scalar, at_rest: bool) -> Branch:
        membrane = self.membrane
        own = coupling.linearised(membrane, state, lambda now: self._rate(now, v), at_rest)
        pull = membrane.gain * self.g / (membrane.capacitance * membrane.time_scale)
        return own._replace(from_parent=as_floats(pull))

    def _voltages(self, state: State) -> State:
        return coupling.voltages_of(self.membrane, state)

    def _all_at(self, v: Scalar) -> State:
        return coupling.all_at(self.membrane, v)

    def _with_steady_gates(self, voltages: State) -> State:
        return coupling.with_steady_gates(self.membrane, voltages)

    def stated_state(self, v: Scalar, signals: Signals) -> State:
        if self.membrane.v_start is None:
            return self.initial_state(v, signals)
        return self.membrane.initial_state()

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> AllKinetics:
        rate, slope = value_and_slope(lambda own: self._rate(state | {"v": own}, v), state["v"])
        return self.membrane.kinetics(state, self._drive(v)) | {"v": Tangent(rate, -slope)}

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return self.g * (state["v"] - v)

    @property
    def _is_stochastic(self) -> bool:
        return self.membrane.is_stochastic

    def _randomised(
        self, state: State, v: Scalar, signals: Signals, key: PRNGKeyArray, dt: Scalar
    ) -> State:
        return state | self.membrane.randomised(state, key, dt)

    def _without_noise(self) -> Compartment:
        return dataclasses.replace(self, membrane=self.membrane.without_noise())


class Cable(_AbstractMembranous):
    """An unbranched cylinder of membrane with a sealed far end, such as a dendrite or an axon.

    Add it to a cell as any current. Each of its variables holds a value per segment, starting
    from the cell. Compiling takes as long for any number of segments, and any step is stable.

    Attributes:
        membrane: Gives the densities. It is scaled to the cable's area at 1 uF/cm^2, so in a
            membrane of 100 pF a channel of 10 nS stands for 0.1 mS/cm^2.
        length: In um.
        diameter: In um.
        segments: The number of equal parts that it is cut into.
        resistivity: Of the cytoplasm, in ohm cm.

    Examples:
        >>> passive = jn.Membrane(currents={"leak": jn.channels.Leak()})
        >>> dendrite = jn.Cable(passive, length=300.0, diameter=3.0, segments=41)
        >>> cell = jn.model("hodgkin-huxley").with_currents(dendrite=dendrite)
        >>> trace = jn.simulate(cell, jn.Step(1500.0), 10.0, dt=0.025, record=["dendrite.v"])
        >>> trace.recorded["dendrite.v"].shape
        (401, 41)
    """

    length: Parameter = parameter(100.0, "um", sign="positive")
    diameter: Parameter = parameter(1.0, "um", sign="positive")
    segments: int = eqx.field(static=True, default=11)
    resistivity: Parameter = parameter(100.0, "ohm cm", sign="positive")
    has_segments: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not isinstance(self.segments, numbers.Integral) or self.segments < 1:
            raise InputError(f"segments is a whole number, at least 1, not {self.segments!r}.")
        membrane = self.membrane
        if not isinstance(membrane, Membrane):
            return
        if membrane.synapses or coupling.attachments(membrane) or membrane.is_stochastic:
            raise InputError(
                "A Cable's membrane is spread along it, so it takes no synapse, compartment or "
                "noisy channel. Put those in the cell or in a Compartment."
            )

    @property
    def _between_segments(self) -> Scalar:
        """The conductance in nS from the middle of one segment to that of the next."""
        cross_section = math.pi * self.diameter**2 / 4
        return _NS_PER_UM_OHM_CM * cross_section * self.segments / (self.resistivity * self.length)

    def _linearised(self, state: State, v: Scalar, at_rest: bool) -> Branch:
        def alone(segment: State) -> Branch:
            def rate(now: State) -> Scalar:
                return self.membrane.own_derivative(now, Drive())["v"]

            return coupling.linearised(self.membrane, segment, rate, at_rest)

        def of_next(values: Segments) -> Segments:
            return jnp.append(values[1:], 0.0)

        capacitance = _PF_PER_SQUARE_UM * math.pi * self.diameter * self.length / self.segments
        # Only half a segment lies between the cell and the middle of the first.
        pull = self._between_segments / capacitance * (1.0 + (jnp.arange(self.segments) == 0))
        inflow = pull * (jnp.append(v, state["v"][:-1]) - state["v"])
        own = jax.vmap(alone)(state)
        rate, slope = own.rate + (inflow - of_next(inflow)), own.slope - pull - of_next(pull)
        return Branch(rate, slope, pull, pull, {})

    def _voltages(self, state: State) -> State:
        return {"v": state["v"]}

    def _all_at(self, v: Scalar) -> State:
        return {"v": jnp.full(self.segments, v, float)}

    def _with_steady_gates(self, voltages: State) -> State:
        return jax.vmap(lambda own: coupling.with_steady_gates(self.membrane, own))(voltages)

    def stated_state(self, v: Scalar, signals: Signals) -> State:
        if self.membrane.v_start is None:
            return self.initial_state(v, signals)
        return jax.vmap(self.membrane.initial_state, axis_size=self.segments)()

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> AllKinetics:
        own = self._linearised(state, v, at_rest=False)
        gates = jax.vmap(lambda segment: self.membrane.kinetics(segment, Drive()))(state)
        return gates | {"v": Tangent(own.rate, -own.slope)}

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return 2 * self._between_segments * (state["v"][0] - v)

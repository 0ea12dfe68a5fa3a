"""Terms that make a cheap cell adapt. Any cell can take them."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import AbstractCurrent, Decay, Gate, Signals, State
from ..core.search import Range, Scales, around

# A rectifier's corner is rounded over this many mV, so that it has a slope everywhere.
_ROUNDED = 4.0
# A fit may move a time constant by this factor, a threshold by this many mV a spike, and a
# reversal potential or a knee this many mV from rest.
_TAU_FACTOR, _MOST_SHIFT, _VOLTAGE_REACH = 8.0, 60.0, 40.0
# The input's spread over this many mV is about a cell's own conductance. A fit may add from this
# share of that conductance to this multiple.
_USUAL_SWING, _LEAST_FRACTION, _MOST_FRACTION = 10.0, 1e-3, 30.0


def _conductance_space(usual: float, scales: Scales) -> dict[str, Range]:
    return {
        "g": Range(_LEAST_FRACTION * usual, _MOST_FRACTION * usual, log=True),
        "reversal": scales.near_rest(_VOLTAGE_REACH),
    }


class SpikeTriggered(AbstractCurrent):
    """A trace that jumps by 1 at each of its cell's spikes and decays with `tau`.

    The trace scales a current, a conductance and a rise in threshold. Each may be left out.

    Attributes:
        amplitude: The current; a negative one adapts.
        g: The conductance, towards `reversal`.
        threshold: The rise in threshold.
    """

    tau: Parameter = parameter(50.0, "ms", sign="positive")
    amplitude: Parameter = parameter(None, "pA")
    g: Parameter = parameter(None, "nS", sign="non-negative")
    reversal: Parameter = parameter(-80.0, "mV")
    threshold: Parameter = parameter(None, "mV")
    follows_spikes: ClassVar[bool] = True

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return {"trace": 0.0}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"trace": Decay.from_tau(0.0, self.tau)}

    def after_spike(self, state: State) -> State:
        return {"trace": state["trace"] + 1}

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        each = 0.0 if self.amplitude is None else self.amplitude
        if self.g is not None:
            each = each + self.g * (self.reversal - v)
        return state["trace"] * each

    def threshold_shift(self, state: State, v: Scalar) -> Scalar | None:
        return None if self.threshold is None else self.threshold * state["trace"]

    def search_space(self, scales: Scales) -> dict[str, Range]:
        space = {"tau": around(float(self.tau), _TAU_FACTOR, positive=True)}
        if self.amplitude is not None:
            most = _MOST_FRACTION * scales.current
            space["amplitude"] = Range(-most, most)
        if self.g is not None:
            space |= _conductance_space(scales.current / _USUAL_SWING, scales)
        if self.threshold is not None:
            space["threshold"] = Range(-_MOST_SHIFT, _MOST_SHIFT)
        return space


class Rectifier(AbstractCurrent):
    """A variable that follows, with `tau`, how many mV the cell is above `knee`.

    It scales a conductance and a rise in threshold, as sodium inactivation does (Platkiewicz and
    Brette 2010). Either may be left out.

    Attributes:
        g: The conductance per mV, towards `reversal`.
        threshold: The rise in threshold per mV.
    """

    tau: Parameter = parameter(5.0, "ms", sign="positive")
    knee: Parameter = parameter(-60.0, "mV")
    g: Parameter = parameter(None, "nS/mV", sign="non-negative")
    reversal: Parameter = parameter(-80.0, "mV")
    threshold: Parameter = parameter(None)

    def _excess(self, v: Scalar) -> Scalar:
        corner = jnp.clip(v - self.knee, 0.0, _ROUNDED)
        return corner**2 / (2 * _ROUNDED) + jnp.maximum(v - self.knee - _ROUNDED, 0.0)

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return {"excess": self._excess(v)}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"excess": Gate.from_tau(self._excess(v), self.tau)}

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return 0.0 * v if self.g is None else self.g * state["excess"] * (self.reversal - v)

    def threshold_shift(self, state: State, v: Scalar) -> Scalar | None:
        return None if self.threshold is None else self.threshold * state["excess"]

    def search_space(self, scales: Scales) -> dict[str, Range]:
        space = {
            "tau": around(float(self.tau), _TAU_FACTOR, positive=True),
            "knee": scales.near_rest(_VOLTAGE_REACH),
        }
        if self.g is not None:
            space |= _conductance_space(scales.current / _USUAL_SWING**2, scales)
        if self.threshold is not None:
            # Beyond 1 the threshold outruns the voltage, and only fast input can fire the cell.
            space["threshold"] = Range(-0.5, 2.0)
        return space

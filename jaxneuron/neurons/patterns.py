"""The twenty firing patterns of Izhikevich (2004; ModelDB 39948), each with its stimulus."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import State
from ..core.errors import unknown
from ..stimuli.base import AbstractStimulus, Sum
from ..stimuli.formulas import Ramp, Step
from .base import AbstractMapNeuron
from .izhikevich import Izhikevich


class SteppedIzhikevich(AbstractMapNeuron):
    """An Izhikevich cell under the paper's scheme: Euler on `v`, then on `u`, then the reset.

    Some published patterns exist only at their step. Solved accurately (simulate `equations`
    from `{"v": v0, "u": u0}`), the after-potential cell keeps firing, the bistable one does
    not switch off, and inhibition-induced bursting runs away.
    """

    equations: Izhikevich
    dt: Parameter = parameter(0.25, "ms", sign="positive")
    v0: Parameter = parameter(-70.0)
    u0: Parameter = parameter(-14.0)

    @property
    def tick(self) -> Scalar:
        return self.dt

    def start(self, current: Scalar) -> State:
        return self.equations.start(current)

    def stated_start(self) -> State:
        return {"v": self.v0, "u": self.u0}

    def update(self, state: State, current: Scalar) -> tuple[State, Any]:
        cell = self.equations
        v = state["v"] + self.dt * cell.equations(state, current)["v"]
        u = state["u"] + self.dt * cell.equations(state | {"v": v}, current)["u"]
        moved = {"v": v, "u": u}
        fired = cell.threshold(moved) > 0
        return {k: jnp.where(fired, new, moved[k]) for k, new in cell.reset(moved).items()}, fired

    def threshold(self, state: State) -> Scalar:
        return self.equations.threshold(state)

    def reset(self, state: State) -> State:
        return self.equations.reset(state)


class Pattern(NamedTuple):
    """A published pattern. `jn.simulate(*pattern)` reproduces it."""

    model: SteppedIzhikevich
    stimulus: AbstractStimulus
    duration: float


_CLASS_1 = {"linear": 4.1, "constant": 108.0}
_ACCOMMODATING = {"v_recovery": -65.0, "u_decay": 0.0}

# name: (a, b, c, d), v0, step, duration, other parameters
_CELLS: dict[str, tuple[tuple[float, ...], float, float, float, dict[str, float]]] = {
    "tonic-spiking": ((0.02, 0.2, -65, 6), -70, 0.25, 100, {}),
    "phasic-spiking": ((0.02, 0.25, -65, 6), -64, 0.25, 200, {}),
    "tonic-bursting": ((0.02, 0.2, -50, 2), -70, 0.25, 220, {}),
    "phasic-bursting": ((0.02, 0.25, -55, 0.05), -64, 0.2, 200, {}),
    "mixed-mode": ((0.02, 0.2, -55, 4), -70, 0.25, 160, {}),
    "adaptation": ((0.01, 0.2, -65, 8), -70, 0.25, 85, {}),
    "class-1": ((0.02, -0.1, -55, 6), -60, 0.25, 300, _CLASS_1),
    "class-2": ((0.2, 0.26, -65, 0), -64, 0.25, 300, {}),
    "latency": ((0.02, 0.2, -65, 6), -70, 0.2, 100, {}),
    "subthreshold-oscillation": ((0.05, 0.26, -60, 0), -62, 0.25, 200, {}),
    "resonator": ((0.1, 0.26, -60, -1), -62, 0.25, 400, {}),
    "integrator": ((0.02, -0.1, -55, 6), -60, 0.25, 100, _CLASS_1),
    "rebound-spike": ((0.03, 0.25, -60, 4), -64, 0.2, 200, {}),
    "rebound-burst": ((0.03, 0.25, -52, 0), -64, 0.2, 200, {}),
    "threshold-variability": ((0.03, 0.25, -60, 4), -64, 0.25, 100, {}),
    "bistability": ((0.1, 0.26, -60, 0), -61, 0.25, 300, {}),
    "after-potential": ((1, 0.2, -60, -21), -70, 0.1, 50, {}),
    "accommodation": ((0.02, 1, -55, 4), -65, 0.5, 400, _ACCOMMODATING),
    "inhibition-induced-spiking": ((-0.02, -1, -60, 8), -63.8, 0.5, 350, {}),
    "inhibition-induced-bursting": ((-0.026, -1, -45, -2), -63.8, 0.5, 350, {}),
}
PATTERN_NAMES = tuple(_CELLS)

# The published intervals are open: a tick exactly on the start sees no current yet.
_JUST_AFTER = 1e-3


def _pulses(amplitude: float, width: float, *starts: float) -> AbstractStimulus:
    return Sum(tuple(Step(amplitude, start + _JUST_AFTER, start + width) for start in starts))


def _stimulus(name: str) -> AbstractStimulus:
    steps = {
        "tonic-spiking": (14, 10),
        "phasic-spiking": (0.5, 20),
        "tonic-bursting": (15, 22),
        "phasic-bursting": (0.6, 20),
        "mixed-mode": (10, 16),
        "adaptation": (30, 8.5),
    }
    if name in steps:
        return Step(steps[name][0], steps[name][1] + _JUST_AFTER)
    inhibition = Step(80.0) + Step(-5.0, 50.0, 250 + _JUST_AFTER)
    return {
        "class-1": Ramp(0.075 * 1000, 30.0, 1030.0),
        "class-2": Step(-0.5) + Ramp(0.015 * 1000, 30.0, 1030.0),
        "latency": _pulses(7.04, 3, 10),
        "subthreshold-oscillation": _pulses(2, 5, 20),
        "resonator": _pulses(0.65, 4, 40, 60, 280, 320),
        "integrator": _pulses(9, 2, 100 / 11, 100 / 11 + 5, 70, 80),
        "rebound-spike": _pulses(-15, 5, 20),
        "rebound-burst": _pulses(-15, 5, 20),
        "threshold-variability": _pulses(1, 5, 10, 80) + _pulses(-6, 5, 70),
        "bistability": Step(0.24) + _pulses(1, 5, 37.5, 216),
        "after-potential": _pulses(20, 2, 9),
        "accommodation": Ramp(8.0, 0.0, 200.0) + Ramp(4.0, 300.0, 312.5),
        "inhibition-induced-spiking": inhibition,
        "inhibition-induced-bursting": inhibition,
    }[name]


def pattern(name: str) -> Pattern:
    """One of Izhikevich's twenty patterns, such as `"rebound-burst"`, as published."""
    if name not in _CELLS:
        raise unknown("pattern", name, _CELLS)
    (a, b, c, d), v0, dt, duration, others = _CELLS[name]
    u0 = -16.0 if others is _ACCOMMODATING else b * v0
    cell = SteppedIzhikevich(Izhikevich(a, b, c, d, **others), dt, v0, u0)  # pyright: ignore
    return Pattern(cell, _stimulus(name), float(duration))

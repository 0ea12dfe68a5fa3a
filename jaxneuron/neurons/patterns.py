"""The twenty firing patterns of Izhikevich (2004; ModelDB 39948), each with its stimulus."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import State
from ..core.errors import unknown
from ..core.search import Range, Scales
from ..core.types import Flag
from ..stimuli.base import AbstractStimulus, Sum
from ..stimuli.formulas import Ramp, Step
from .izhikevich import Izhikevich
from .maps import AbstractMapNeuron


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

    def update(self, state: State, current: Scalar) -> tuple[State, Flag]:
        cell = self.equations
        v = state["v"] + self.dt * cell.equations(state, current)["v"]
        u = state["u"] + self.dt * cell.equations(state | {"v": v}, current)["u"]
        moved = {"v": v, "u": u}
        fired = jnp.greater(cell.threshold(moved), 0)
        return {k: jnp.where(fired, new, moved[k]) for k, new in cell.reset(moved).items()}, fired

    def threshold(self, state: State) -> Scalar:
        return self.equations.threshold(state)

    def reset(self, state: State) -> State:
        return self.equations.reset(state)

    def search_space(self, scales: Scales) -> dict[str, Range]:
        # The step belongs to the published pattern, and `time_scale` already moves the clock.
        return {name: r for name, r in super().search_space(scales).items() if name != "dt"}


class Pattern(NamedTuple):
    """A published pattern. `jn.simulate(*pattern)` reproduces it."""

    model: SteppedIzhikevich
    stimulus: AbstractStimulus
    duration: float


_CLASS_1 = {"linear": 4.1, "constant": 108.0}
_ACCOMMODATING = {"v_recovery": -65.0, "u_decay": 0.0}
_ACCOMMODATING_U0 = -16.0


class _PatternCell(NamedTuple):
    a: float
    b: float
    c: float
    d: float
    v0: float
    dt: float
    duration: float
    others: dict[str, float] | None = None


_CELLS = {
    "tonic-spiking": _PatternCell(a=0.02, b=0.2, c=-65, d=6, v0=-70, dt=0.25, duration=100),
    "phasic-spiking": _PatternCell(a=0.02, b=0.25, c=-65, d=6, v0=-64, dt=0.25, duration=200),
    "tonic-bursting": _PatternCell(a=0.02, b=0.2, c=-50, d=2, v0=-70, dt=0.25, duration=220),
    "phasic-bursting": _PatternCell(a=0.02, b=0.25, c=-55, d=0.05, v0=-64, dt=0.2, duration=200),
    "mixed-mode": _PatternCell(a=0.02, b=0.2, c=-55, d=4, v0=-70, dt=0.25, duration=160),
    "adaptation": _PatternCell(a=0.01, b=0.2, c=-65, d=8, v0=-70, dt=0.25, duration=85),
    "class-1": _PatternCell(
        a=0.02, b=-0.1, c=-55, d=6, v0=-60, dt=0.25, duration=300, others=_CLASS_1
    ),
    "class-2": _PatternCell(a=0.2, b=0.26, c=-65, d=0, v0=-64, dt=0.25, duration=300),
    "latency": _PatternCell(a=0.02, b=0.2, c=-65, d=6, v0=-70, dt=0.2, duration=100),
    "subthreshold-oscillation": _PatternCell(
        a=0.05, b=0.26, c=-60, d=0, v0=-62, dt=0.25, duration=200
    ),
    "resonator": _PatternCell(a=0.1, b=0.26, c=-60, d=-1, v0=-62, dt=0.25, duration=400),
    "integrator": _PatternCell(
        a=0.02, b=-0.1, c=-55, d=6, v0=-60, dt=0.25, duration=100, others=_CLASS_1
    ),
    "rebound-spike": _PatternCell(a=0.03, b=0.25, c=-60, d=4, v0=-64, dt=0.2, duration=200),
    "rebound-burst": _PatternCell(a=0.03, b=0.25, c=-52, d=0, v0=-64, dt=0.2, duration=200),
    "threshold-variability": _PatternCell(
        a=0.03, b=0.25, c=-60, d=4, v0=-64, dt=0.25, duration=100
    ),
    "bistability": _PatternCell(a=0.1, b=0.26, c=-60, d=0, v0=-61, dt=0.25, duration=300),
    "after-potential": _PatternCell(a=1, b=0.2, c=-60, d=-21, v0=-70, dt=0.1, duration=50),
    "accommodation": _PatternCell(
        a=0.02, b=1, c=-55, d=4, v0=-65, dt=0.5, duration=400, others=_ACCOMMODATING
    ),
    "inhibition-induced-spiking": _PatternCell(
        a=-0.02, b=-1, c=-60, d=8, v0=-63.8, dt=0.5, duration=350
    ),
    "inhibition-induced-bursting": _PatternCell(
        a=-0.026, b=-1, c=-45, d=-2, v0=-63.8, dt=0.5, duration=350
    ),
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
        amplitude, start = steps[name]
        return Step(amplitude, start + _JUST_AFTER)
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
    """Return one of the twenty firing patterns of Izhikevich (2004), as it was published.

    Args:
        name: Such as `"rebound-burst"`. A wrong name is answered with the nearest right ones.

    Returns:
        The cell, its stimulus and the duration in ms, which are the arguments of `simulate`.
    """
    if name not in _CELLS:
        raise unknown("pattern", name, _CELLS)
    row = _CELLS[name]
    equations = Izhikevich(a=row.a, b=row.b, c=row.c, d=row.d).with_parameters(row.others)
    u0 = _ACCOMMODATING_U0 if row.others is _ACCOMMODATING else row.b * row.v0
    cell = SteppedIzhikevich(equations, dt=row.dt, v0=row.v0, u0=u0)
    return Pattern(cell, _stimulus(name), float(row.duration))

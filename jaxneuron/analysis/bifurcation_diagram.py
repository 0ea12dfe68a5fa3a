"""Fixed points against injected current, their folds and Hopf points, and the firing cycle."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..core.compiler import double_precision
from ..neurons.base import AbstractNeuron, single
from ..solve.simulate import simulate
from .dynamics import FlatSystem
from .excitability import current_scale, gliding
from .figure import AbstractDrawable
from .probes import BATCH

if TYPE_CHECKING:
    from ..report.style import Panel

# The branch is walked in this many points each way, to these multiples of the distance from rest
# to threshold, and a change along it is then halved down to rounding error.
_POINTS, _REACHES, _BISECTIONS = 500, (-0.7, 1.4), 30
# Per ms: a smaller growth rate is rounding, and a slower rotation is none.
_NO_GROWTH, _NO_ROTATION = 1e-12, 1e-6
# At a Hopf point a pair of eigenvalues lies within this angle of the imaginary axis.
_ON_THE_AXIS = 1e-3
# In ms: a cycle settles, and is then compared between two stretches.
_SETTLE, _STRETCH, _DT, _SAMPLE_EVERY = 1500.0, 500.0, 0.02, 0.1
# A spike this long after settling shows that firing lasts.
_LATE = 400.0
# An oscillation lasts if it keeps this share of its swing, and that is this share of the voltage.
_KEPT_SWING, _LEAST_SWING = 0.9, 0.01
# Firing is sought up to this many times its onset, or past a Hopf point within the second figure.
_USUAL_TOP, _FARTHEST = 4, 200
# Rest is looked for this fraction of the current inside an end of the firing range.
_BESIDE = 0.03


@dataclasses.dataclass(frozen=True)
class Bifurcations(AbstractDrawable):
    """Currents are in pA and voltages in mV.

    Attributes:
        current: The branch of fixed points, with `voltage` and `stable` beside it.
        folds: Where the branch turns back.
        hopfs: Where a complex pair of eigenvalues changes stability (Neimark-Sacker for a map).
        cycle_folds: Ends of the firing range beside which the cell could also rest, found by
            simulation. A homoclinic end is listed too, since simulation cannot tell them apart.
        cycle_current: Where the cell fires repetitively, between `cycle_low` and `cycle_high`.
    """

    current: np.ndarray
    voltage: np.ndarray
    stable: np.ndarray
    folds: list[float]
    hopfs: list[float]
    cycle_folds: list[float]
    cycle_current: np.ndarray
    cycle_low: np.ndarray
    cycle_high: np.ndarray

    def panels(self) -> list[Panel]:
        from ..report.analyses import bifurcations

        marks = {"fold": self.folds, "Hopf": self.hopfs, "end of cycle": self.cycle_folds}
        cycle = (self.cycle_current, self.cycle_low, self.cycle_high)
        return [bifurcations(self.current, self.voltage, self.stable, cycle, marks)]


class _FixedPoint(NamedTuple):
    state: Float[np.ndarray, " n"]
    current: np.float64
    growth_rates: Complex[np.ndarray, " n"]
    determinant_sign: float

    @property
    def unstable_pairs(self) -> int:
        return int(np.sum(np.real(self.growth_rates) > _NO_GROWTH)) // 2

    @property
    def is_hopf(self) -> bool:
        nearest = self.growth_rates[np.argmin(np.abs(np.real(self.growth_rates)))]
        rotation = abs(nearest.imag)
        return rotation > _NO_ROTATION and abs(nearest.real) < _ON_THE_AXIS * rotation


class _Branch:
    def __init__(self, system: FlatSystem) -> None:
        @jax.jit
        def solve(v: Array, guess: Array, current: Array) -> tuple[Array, Array, Array, Array]:
            x, current, converged = system.fixed_point_at(v, guess, current)
            return x, current, converged, jax.jacfwd(system.field)(x, current)

        self.system, self.solve = system, solve
        rest = float(system.rest[system.v])
        reach = abs(float(system.model.past_threshold(system.restore(system.rest)))) or 1.0
        down, up = (self._walk(np.linspace(rest, rest + end * reach, _POINTS)) for end in _REACHES)
        self.points = down[:0:-1] + up

    def _point(self, v: float, guess: np.ndarray, current: np.float64) -> _FixedPoint | None:
        system = self.system
        x, current, converged, jacobian = jax.device_get(self.solve(np.float64(v), guess, current))
        was_reset = (
            not system.model.shapes_own_spike
            and system.model.past_threshold(system.restore(x)) >= 0
        )
        if not converged or was_reset:
            return None
        return _FixedPoint(
            x, current, system.growth_rates(jacobian), np.linalg.slogdet(jacobian).sign
        )

    def _walk(self, voltages: np.ndarray) -> list[_FixedPoint]:
        points, guess, current = [], np.asarray(self.system.rest), np.float64(0.0)
        for v in voltages:
            if (point := self._point(v, guess, current)) is None:
                break
            points.append(point)
            guess, current = point.state, point.current
        return points

    def changes(self, indicator: Callable[[_FixedPoint], float]) -> list[_FixedPoint]:
        """Return the points at which `indicator` changes, by bisection along the branch."""
        found = []
        for a, b in itertools.pairwise(self.points):
            if indicator(a) != indicator(b):
                for _ in range(_BISECTIONS):
                    v = (a.state[self.system.v] + b.state[self.system.v]) / 2
                    middle = self._point(v, a.state, a.current) or a
                    a, b = (middle, b) if indicator(middle) == indicator(a) else (a, middle)
                found.append(a)
        return found


class _Cycles(NamedTuple):
    lasts: Bool[np.ndarray, " currents"]
    lowest: Float[np.ndarray, " currents"]
    highest: Float[np.ndarray, " currents"]


def _cycles(model: AbstractNeuron, currents: np.ndarray, firing: float) -> _Cycles:
    """Return what the cell does at each current, after a spell at `firing` pA."""
    stimulus, duration = gliding(firing, currents), _SETTLE + 2 * _STRETCH
    trace = simulate(model, stimulus, duration, dt=_DT, sample_every=_SAMPLE_EVERY, throw=False)
    settled = np.asarray(trace.voltage)[:, -2 * round(_STRETCH / _SAMPLE_EVERY) :]
    before, late = np.split(settled, 2, axis=1)
    spikes = np.asarray(trace.spikes)
    spiking = ((spikes > _SETTLE + _LATE) & np.isfinite(spikes)).any(axis=1)
    swing = np.ptp(late, axis=1)
    lasting = swing > np.maximum(
        _KEPT_SWING * np.ptp(before, axis=1), _LEAST_SWING * np.abs(late).max(axis=1)
    )
    return _Cycles((spiking | lasting) & np.isfinite(swing), late.min(axis=1), late.max(axis=1))


def _cycle_end(model: AbstractNeuron, inside: float, outside: float) -> float:
    firing = inside
    for _ in range(2):
        currents = np.linspace(inside, outside, BATCH)
        lasts = _cycles(model, currents, firing).lasts
        last = max(int(np.argmin(np.append(lasts[:-1], False))), 1)
        inside, outside = currents[last - 1], currents[last]
    return float(inside + outside) / 2


def bifurcations(model: AbstractNeuron) -> Bifurcations:
    """Find how a cell's rest and firing change with a steady current.

    Fixed points and their stability come from autodiff Jacobians, and firing from simulation.

    Args:
        model: The cell.

    Returns:
        The fixed points, the range of the firing cycle, and the pA of each fold and Hopf point.
    """
    model = single(model).without_noise()
    with double_precision():
        system = FlatSystem(model)
        branch = _Branch(system)
        folds = [float(p.current) for p in branch.changes(lambda p: p.determinant_sign)]
        hopfs = [float(p.current) for p in branch.changes(lambda p: p.unstable_pairs) if p.is_hopf]
        states = np.reshape([p.state for p in branch.points], (-1, len(system.names)))
        voltage = np.asarray(jax.vmap(system.voltage)(jnp.asarray(states)))
    current = np.array([p.current for p in branch.points])
    stable = np.array([np.real(p.growth_rates).max() < _NO_GROWTH for p in branch.points], bool)

    scale = current_scale(model)
    top = min(1.2 * max([_USUAL_TOP * scale, *hopfs]), _FARTHEST * scale)
    # One batch looks closely around the onset of firing, and another from there to the top.
    near, far = np.linspace(-0.5, 2, BATCH) * scale, np.linspace(2.1 * scale, top, BATCH)
    halves = [_cycles(model, currents, 2 * scale) for currents in (near, far)]
    fires, lowest, highest = (np.concatenate(field) for field in zip(*halves, strict=True))
    grid, cycle_folds = np.concatenate([near, far]), []
    for k in np.flatnonzero(fires[1:] != fires[:-1]):
        inside, outside = (k, k + 1) if fires[k] else (k + 1, k)
        # Starting well inside the range makes sure that the cell is on the cycle.
        deeper = int(np.clip(2 * inside - outside, 0, len(grid) - 1))
        end = _cycle_end(model, grid[deeper if fires[deeper] else inside], grid[outside])
        aside = end + (inside - outside) * _BESIDE * max(abs(end), 0.1 * scale)
        crosses = (current[:-1] - aside) * (current[1:] - aside) <= 0
        if (crosses & stable[:-1] & stable[1:]).any():
            cycle_folds.append(end)
    return Bifurcations(
        current,
        voltage,
        stable,
        folds,
        hopfs,
        cycle_folds,
        grid[fires],
        lowest[fires],
        highest[fires],
    )

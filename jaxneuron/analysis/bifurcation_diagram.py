"""Fixed points against injected current, their folds and Hopf points, and the firing cycle."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..neurons.base import AbstractNeuron
from ..neurons.rulkov import Rulkov
from ..solve.simulate import simulate
from ..stimuli.formulas import Step
from .dynamics import System
from .excitability import current_scale, gliding
from .figure import Drawable

_POINTS, _BATCH, _SETTLE_MS = 500, 32, 1500.0


@dataclasses.dataclass(frozen=True)
class Bifurcations(Drawable):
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


class _Branch:
    def __init__(self, system: System) -> None:
        @jax.jit
        def solve(v: Any, guess: Any, current: Any) -> Any:
            x, current, converged = system.fixed_point_at(v, guess, current)
            return x, current, converged, jax.jacfwd(system.field)(x, current)

        self.system, self.solve = system, solve
        rest = float(system.rest[system.v])
        reach = abs(float(system.model.threshold(system.restore(system.rest)))) or 1.0
        down, up = (
            self._walk(np.linspace(rest, rest + end * reach, _POINTS)) for end in (-0.7, 1.4)
        )
        self.points = down[:0:-1] + up

    def point(self, v: float, near: Any) -> Any:
        x, current, converged, jacobian = jax.device_get(
            self.solve(np.float64(v), near[0], near[1])
        )
        model = self.system.model
        beyond = (self.system.is_map or model.resets) and model.threshold(
            self.system.restore(x)
        ) >= 0
        if not converged or beyond:
            return None
        return x, current, self.system.growth_rates(jacobian), np.linalg.slogdet(jacobian)[0]

    def _walk(self, voltages: np.ndarray) -> list[Any]:
        points, last = [], (np.asarray(self.system.rest), np.float64(0.0))
        for v in voltages:
            if (last := self.point(v, last)) is None:
                break
            points.append(last)
        return points

    def changes(self, indicator: Any) -> list[Any]:
        """The points at which `indicator` changes, by bisection along the branch."""
        found = []
        for a, b in zip(self.points, self.points[1:], strict=False):
            if indicator(a) != indicator(b):
                for _ in range(30):
                    middle = self.point((a[0][self.system.v] + b[0][self.system.v]) / 2, a) or a
                    a, b = (middle, b) if indicator(middle) == indicator(a) else (a, middle)
                found.append(a)
        return found


def _unstable_pairs(point: Any) -> int:
    return int(np.sum(point[2].real > 1e-12)) // 2


def _is_hopf(point: Any) -> bool:
    nearest = point[2][np.argmin(np.abs(point[2].real))]
    return abs(nearest.imag) > 1e-6 and abs(nearest.real) < 1e-3 * abs(nearest.imag)


def _cycles(model: AbstractNeuron, currents: np.ndarray, firing: float) -> np.ndarray:
    """Rows of (keeps oscillating, lowest mV, highest mV) after a spell at `firing` pA."""
    stimulus = gliding(firing, currents)
    trace = simulate(model, stimulus, _SETTLE_MS + 1000, dt=0.02, sample_every=0.1, throw=False)
    before, late = np.split(np.asarray(trace.voltage)[:, -10_000:], 2, axis=1)
    spiking = np.asarray((trace.spikes > _SETTLE_MS + 400) & np.isfinite(trace.spikes)).any(axis=1)
    swing = np.ptp(late, axis=1)
    lasting = (swing > 0.9 * np.ptp(before, axis=1)) & (swing > 0.01 * np.abs(late).max(axis=1))
    return np.stack(
        [(spiking | lasting) & np.isfinite(swing), late.min(axis=1), late.max(axis=1)], axis=1
    )


def _cycle_end(model: AbstractNeuron, inside: float, outside: float) -> float:
    firing = inside
    for _ in range(2):
        currents = np.linspace(inside, outside, _BATCH)
        last = max(int(np.argmin(np.append(_cycles(model, currents, firing)[:-1, 0], 0))), 1)
        inside, outside = currents[last - 1], currents[last]
    return float(inside + outside) / 2


def bifurcations(model: AbstractNeuron) -> Bifurcations:
    """The bifurcation diagram of any neuron, from autodiff Jacobians and simulation."""
    with jax.enable_x64():
        system = System(model)
        branch = _Branch(system)
        folds = [float(p[1]) for p in branch.changes(lambda p: p[3])]
        hopfs = [float(p[1]) for p in branch.changes(_unstable_pairs) if _is_hopf(p)]
        states = np.reshape([p[0] for p in branch.points], (-1, len(system.names)))
        voltage = np.asarray(jax.vmap(system.voltage)(jnp.asarray(states)))
    current = np.array([p[1] for p in branch.points])
    stable = np.array([p[2].real.max() < 1e-12 for p in branch.points], bool)

    scale = current_scale(model)
    top = min(1.2 * max([4 * scale, *hopfs]), 200 * scale)
    grid = np.union1d(np.linspace(-0.5, 2, _BATCH) * scale, np.linspace(2.1 * scale, top, _BATCH))
    cycles = np.concatenate([_cycles(model, part, 2 * scale) for part in np.split(grid, 2)])
    fires, cycle_folds = cycles[:, 0] > 0, []
    for k in np.flatnonzero(fires[1:] != fires[:-1]):
        inside, outside = (k, k + 1) if fires[k] else (k + 1, k)
        # Starting well inside the range makes sure that the cell is on the cycle.
        deeper = int(np.clip(2 * inside - outside, 0, len(grid) - 1))
        end = _cycle_end(model, grid[deeper if fires[deeper] else inside], grid[outside])
        aside = end + (inside - outside) * 0.03 * max(abs(end), 0.1 * scale)
        crosses = (current[:-1] - aside) * (current[1:] - aside) <= 0
        if (crosses & stable[:-1] & stable[1:]).any():
            cycle_folds.append(end)
    return Bifurcations(
        current, voltage, stable, folds, hopfs, cycle_folds, grid[fires], *cycles[fires, 1:].T
    )


@dataclasses.dataclass(frozen=True)
class RulkovRegions(Drawable):
    """`regime[alpha, sigma]`: 0 silent, 1 tonic, 2 bursting."""

    alpha: np.ndarray
    sigma: np.ndarray
    regime: np.ndarray


def rulkov_regions(
    model: Rulkov | None = None, alpha: Any = None, sigma: Any = None
) -> RulkovRegions:
    """What the map does without input, over a grid of `alpha` and `sigma`."""
    alpha = np.linspace(3.0, 6.0, 40) if alpha is None else np.asarray(alpha, float)
    sigma = np.linspace(-0.6, 0.4, 40) if sigma is None else np.asarray(sigma, float)
    cells = (model or Rulkov()).with_parameters(alpha=alpha[:, None], sigma=sigma)
    # The nudge moves a cell off a fixed point that is unstable.
    trace = simulate(cells, Step(0.01, 0.0, 1.0), 10_000.0, sample_every=100.0)

    def regime(spikes: np.ndarray) -> int:
        gaps = np.diff(spikes[spikes > 4000])
        return 0 if len(gaps) < 2 else 2 if gaps.max() > 3 * np.median(gaps) else 1

    return RulkovRegions(
        alpha, sigma, np.array([list(map(regime, row)) for row in trace.spike_times()])
    )

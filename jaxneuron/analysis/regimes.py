"""Where Rulkov's map is silent, fires tonically or bursts."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..core.types import SpikeTimes
from ..neurons.rulkov import Rulkov
from ..solve.simulate import simulate
from ..stimuli.formulas import Step
from .figure import AbstractDrawable

if TYPE_CHECKING:
    from ..report.style import Panel

_SILENT, _TONIC, _BURSTING = range(3)
# In ms. The slow variable takes seconds to settle.
_DURATION, _SETTLED = 10_000.0, 4000.0
# A gap this many times the median is a pause between bursts.
_PAUSE = 3


@dataclasses.dataclass(frozen=True)
class RulkovRegions(AbstractDrawable):
    """A map's behaviour as `regime[alpha, sigma]`: 0 silent, 1 tonic, 2 bursting."""

    alpha: np.ndarray
    sigma: np.ndarray
    regime: np.ndarray

    def panels(self) -> list[Panel]:
        from ..report.analyses import regions

        return [regions(self.alpha, self.sigma, self.regime)]


def _regime(spikes: SpikeTimes) -> int:
    gaps = np.diff(spikes[spikes > _SETTLED])
    if len(gaps) < 2:
        return _SILENT
    return _BURSTING if gaps.max() > _PAUSE * np.median(gaps) else _TONIC


def rulkov_regions(
    model: Rulkov | None = None, alpha: ArrayLike | None = None, sigma: ArrayLike | None = None
) -> RulkovRegions:
    """Find where Rulkov's map is silent, fires tonically or bursts, without input.

    Args:
        model: Gives the other parameters; by default `Rulkov()`.
        alpha: The values to try; by default from 3 to 6.
        sigma: The values to try with each; by default from -0.6 to 0.4.
    """
    alphas = np.linspace(3.0, 6.0, 40) if alpha is None else np.asarray(alpha, float)
    sigmas = np.linspace(-0.6, 0.4, 40) if sigma is None else np.asarray(sigma, float)
    cells = (model or Rulkov()).with_parameters(alpha=alphas[:, None], sigma=sigmas)
    # The nudge moves a cell off a fixed point that is unstable.
    trace = simulate(cells, Step(0.01, 0.0, 1.0), _DURATION, sample_every=100.0)
    regimes = [[_regime(spikes) for spikes in row] for row in trace.spike_times()]
    return RulkovRegions(alphas, sigmas, np.array(regimes))

"""The search that needs no slopes: CMA-ES in the unit box."""

from collections.abc import Callable

import numpy as np
from cmaes import CMA
from jaxtyping import Float

from .evaluation import Candidates, Point


def _reflected(points: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """Return the points mirrored into the box, whose walls the search then need not know of."""
    return 1 - np.abs(points % 2 - 1)


class Evolution:
    """One search, which starts from a normal distribution and advances a generation at a time."""

    def __init__(
        self,
        mean: Point,
        covariance: Float[np.ndarray, "parameters parameters"],
        population: int,
        rng: np.random.Generator,
    ) -> None:
        variance = np.diag(covariance).mean()
        self._cma = CMA(
            np.array(mean, float),
            np.sqrt(variance),
            seed=int(rng.integers(2**31)),
            population_size=population,
            cov=covariance / variance,
        )
        self.best, self.least_loss = mean, np.inf

    @property
    def mean(self) -> Point:
        """The centre of the search, which is less the work of luck than its `best` point is."""
        return _reflected(self._cma.mean)

    def advance(self, losses: Callable[[Candidates], Float[np.ndarray, " points"]]) -> None:
        """Draw a generation, and move towards its members of lowest loss."""
        drawn = np.array([self._cma.ask() for _ in range(self._cma.population_size)])
        values = losses(points := _reflected(drawn))
        if values.min() < self.least_loss:
            self.best, self.least_loss = points[np.argmin(values)], values.min()
        self._cma.tell(list(zip(drawn, values, strict=True)))

"""The method for real steps: a screen, and then CMA-ES on the features of the responses."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax
import numpy as np

from ...core.component import slots
from ...core.errors import InputError, SimulationError
from ...core.numerics import as_array, private_copy
from ...core.search import Range, Scales, around
from ...core.types import Progress
from ...neurons.membrane import Membrane
from ...recordings.recording import Sweep
from ...solve.batching import mesh_of
from ..bounds import later_space
from ..effort import Effort
from ..estimates import estimates
from ..evaluation import Candidates, judgements
from ..evolution import Evolution
from ..objectives.anchored import require_spikes
from ..objectives.features import FeatureRun, representative
from ..search import latin_hypercube
from ..space import Space, scales_of
from .base import AbstractMethod, Fitted

# Of an effort, `screened` counts the first points and `polish` the generations.
_EFFORT = Effort(screened=512, polish=110)
_POPULATION, _FIRST_SPREAD = 64, 0.15
# A draft, which has only to be ranked, has this fraction of the generations.
_DRAFT_FRACTION = 0.5
# A published cell may be this many times larger or smaller than the recorded one, and its spike
# and rest this many mV away.
_SIZE_FACTOR, _SHIFT = 5.0, 15.0
_NOTE = (
    "It was fitted by the features of {} sweep(s). That search gives no intervals, and other "
    "parameters may well fit as closely."
)


@dataclasses.dataclass(frozen=True)
class Evolving(AbstractMethod):
    is_quick: ClassVar[bool] = True

    def _defaults(self, scales: Scales) -> dict[str, Range]:
        model, ranges = self.model, self.model.search_space(scales)
        if isinstance(model, Membrane) and "capacitance" not in ranges:
            # Its conductances alone cannot make it another cell.
            ranges["capacitance"] = around(float(model.capacitance), _SIZE_FACTOR, True)
            for name, value, _ in slots(model):
                if name.endswith((".v_threshold", "leak.reversal")):
                    ranges[name] = Range(float(value) - _SHIFT, float(value) + _SHIFT)
        # Under steps a latency only trades against the time taken to reach threshold.
        ranges.pop("latency", None)
        return later_space(model, scales) | ranges

    def _space(self, training: Sequence[Sweep]) -> Space:
        ranges = self.settings.ranges(self.model, self._defaults(scales_of(training)))
        return Space.of(self.model, ranges)

    def check(self, training: Sequence[Sweep]) -> None:
        if self.settings.optimiser is not None:
            raise InputError(
                'Features are fitted without slopes. An optimiser needs loss="anchored".'
            )
        require_spikes(training)
        self._space(training)

    def _fit(self, training: Sequence[Sweep], fraction: float, report: Progress) -> Fitted:
        effort, sweeps = self.settings.effort or _EFFORT, representative(training)
        rng, mesh = np.random.default_rng(self.settings.seed), mesh_of(jax.devices())
        generations, interrupted = round(fraction * effort.polish), False
        with jax.enable_x64(False):
            space, criterion = (
                private_copy(self._space(training)),
                FeatureRun.of(self.model, sweeps),
            )

            def losses(points: Candidates) -> np.ndarray:
                # A model that diverges must still have a rank.
                scores = judgements(criterion, space, as_array(points), mesh)
                return -np.nan_to_num(np.asarray(scores, float), neginf=-1e30)

            report("screening", 0.0)
            count = -(-effort.screened // _POPULATION) * _POPULATION
            points = latin_hypercube(count, len(space.axes), rng)
            points[0] = space.present()
            values = np.concatenate(list(map(losses, np.split(points, count // _POPULATION))))
            if values.min() >= 1e30:
                raise SimulationError(
                    "The model diverged at every starting point. Narrow its bounds."
                )
            covariance = _FIRST_SPREAD**2 * np.eye(len(space.axes))
            search = Evolution(points[np.argmin(values)], covariance, _POPULATION, rng)
            search.least_loss = values.min()
            try:
                for generation in range(generations):
                    report("evolving", generation / generations)
                    search.advance(losses)
            except KeyboardInterrupt:
                interrupted = True
            found = estimates(space, search.best, np.zeros(len(space.axes)))
        model = self.model.with_parameters({name: row.value for name, row in found.items()})
        return Fitted(model, found, interrupted, [_NOTE.format(len(sweeps))])

    def draft(
        self, training: Sequence[Sweep], validation: Sequence[Sweep], report: Progress
    ) -> Fitted:
        return self._fit(training, _DRAFT_FRACTION, report)

    def fit(
        self, training: Sequence[Sweep], validation: Sequence[Sweep], report: Progress
    ) -> Fitted:
        return self._fit(training, 1.0, report)

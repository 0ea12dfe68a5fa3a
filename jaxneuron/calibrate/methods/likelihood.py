"""The method for a classic GIF: regression, and then likelihood."""

import dataclasses
import fnmatch
from collections.abc import Sequence
from typing import ClassVar, cast

import jax

from ...core.errors import InputError
from ...core.numerics import private_copy
from ...core.types import Progress
from ...neurons.gif import GIF
from ...recordings.recording import Sweep
from ..effort import Effort
from ..gif.classic import by_regression
from ..gif.likelihood import LikelihoodObjective
from ..gif.outline import check_neutral, electrode_notes, on_clock_of, outlined
from ..gif.prediction import best_prediction
from ..gif.ticks import check_data, is_simulated
from ..search import Search
from ..space import Space, scales_of
from .base import AbstractMethod, Fitted
from .searching import found_by

# The regression starts near the one peak, so a single descent is enough.
_EFFORT = Effort(screened=1, starts=1, rounds=1, steps=30, polish=0)
# In mV per ms: the foot of the upstroke, from where a spike no longer depends on its input.
_ONSET = 20.0
# They are read off the mean spike, and fix which ticks count.
_NOT_SEARCHED = ("dt", "latency", "refractory", "time_scale")


@dataclasses.dataclass(frozen=True)
class Likelihood(AbstractMethod):
    model: GIF
    is_quick: ClassVar[bool] = True

    def check(self, training: Sequence[Sweep]) -> None:
        check_data(training)
        check_neutral(self.model)
        ranges = self.settings.ranges(self.model, self.model.search_space(scales_of(training)))
        if fixed := [name for name in _NOT_SEARCHED if name in ranges]:
            raise InputError(
                f"The {fixed[0]} of a GIF cannot be searched. Give it a value, and freeze it."
            )

    def fit(
        self, training: Sequence[Sweep], validation: Sequence[Sweep], report: Progress
    ) -> Fitted:
        settings, interrupted = self.settings, False
        report("regressing", 0.0)
        # NEST's cell has no reset that follows the input.
        frozen = {"reset_resistance"}
        for pattern in settings.freeze:
            frozen.update(fnmatch.filter([*self.model.parameters(), "electrode"], pattern))
        has_electrode = not is_simulated(training) and "electrode" not in frozen
        with jax.enable_x64(False):
            model = outlined(private_copy(self.model), training, _ONSET, has_electrode, frozen)
            ranges = settings.ranges(model, model.search_space(scales_of(training)))
            sweeps = on_clock_of(model, training)
            model = by_regression(model, sweeps, ranges)
            search = Search(
                LikelihoodObjective.of(model, sweeps),
                Space.of(private_copy(model), ranges),
                settings.effort or _EFFORT,
                settings.optimiser,
                settings.seed,
                report,
            )
            try:
                if search.effort.starts > 1:
                    search.screen()
                search.descend()
            except KeyboardInterrupt:
                interrupted = True
            fitted = found_by(search, model, interrupted)
            model = cast(GIF, fitted.model)
            if "prediction_rate" not in frozen:
                report("placing the threshold", 0.9)
                model, _ = best_prediction(model, training, settings.window)
        return fitted._replace(model=private_copy(model), notes=electrode_notes(model))

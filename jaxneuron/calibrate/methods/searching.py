"""The method for any model: screen, descend, select."""

import contextlib
import math
from collections.abc import Sequence
from typing import ClassVar

import jax
import numpy as np

from ...core.numerics import private_copy
from ...core.precompiling import precompile_next
from ...core.search import Range
from ...core.types import Progress
from ...neurons.base import AbstractNeuron
from ...recordings.recording import Sweep
from ..bounds import later_space
from ..effort import widened
from ..estimates import estimates
from ..objectives.choose import task_for
from ..search import Search
from ..space import Space, scales_of, with_numbers
from ..starts.wilson import wilson_starts
from .base import AbstractMethod, Fitted

# The fraction of the rounds that comes before any more parameters are freed.
_FIRST_FRACTION = 0.3


def found_by(search: Search, model: AbstractNeuron, interrupted: bool) -> Fitted:
    """`model` gives the frozen parameters, which the search has rounded to its own precision."""
    covariance = None if interrupted else search.covariance()
    found = estimates(search.space, search.best, search.spread(), covariance)
    return Fitted(
        with_numbers(model, {k: row.value for k, row in found.items()}), found, interrupted
    )


class Searching(AbstractMethod):
    is_quick: ClassVar[bool] = False

    def _ranges(self, training: Sequence[Sweep]) -> tuple[dict[str, Range], dict[str, Range]]:
        """The parameters that are searched from the start, and all that are in the end."""
        model, scales = self.model, scales_of(training)
        first, later = model.search_space(scales), later_space(model, scales)
        # The cell's own ranges come last, since their conversions read its currents.
        every = self.settings.ranges(model, later | first)
        early = {
            name: limits
            for name, limits in every.items()
            if name in first or limits is not later.get(name)
        }
        return early or every, every

    def check(self, training: Sequence[Sweep]) -> None:
        self._ranges(training)

    def fit(
        self, training: Sequence[Sweep], validation: Sequence[Sweep], report: Progress
    ) -> Fitted:
        settings, (early, ranges) = self.settings, self._ranges(training)
        first, every = Space.of(self.model, early), Space.of(self.model, ranges)
        task = task_for(settings.loss, self.model, training, settings.window, ranges)
        data_ms, interrupted = sum(sweep.duration for sweep in training), False
        effort = settings.effort or widened(task.effort, jax.devices(), data_ms)
        with jax.enable_x64(False) if task.objective.suits_float32 else contextlib.nullcontext():
            search = Search(
                task.objective,
                private_copy(first),
                effort,
                settings.optimiser,
                settings.seed,
                report,
            )
            criterion_of = task.criterion or (lambda sweeps: None)
            criterion = criterion_of(training)
            search.precompile(every := private_copy(every), criterion)
            try:
                search.screen()
                # The descent is still being compiled.
                precompile_next()
                self._descend(search, every, training, task.is_rough)
                if criterion is not None:
                    search.select(criterion, criterion_of(validation) if validation else None)
            except KeyboardInterrupt:
                if not np.isfinite(search.values).any():
                    raise
                interrupted = True
            return found_by(search, self.model, interrupted)

    def _descend(
        self, search: Search, every: Space, training: Sequence[Sweep], is_rough: bool
    ) -> None:
        rounds, has_more = search.effort.rounds, len(every.axes) > len(search.space.axes)
        explores = is_rough and search.effort.polish > 0
        if has_more and not explores:
            early = math.ceil(_FIRST_FRACTION * rounds)
            search.descend(early)
            rounds -= early
        starts = []
        if has_more:
            search.widen(every)
            starts = [every.point_of(private_copy(m)) for m in wilson_starts(self.model, training)]
        if explores:
            starts = [*search.explore(), *starts]
        if starts:
            search.add_starts(np.array(starts))
        search.descend(rounds)

"""The method for a GIF with a `LearnedCurrent`: regression, and then training through Optax."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax
import numpy as np

from ...channels.learned import LearnedCurrent
from ...core.errors import InputError, SimulationError
from ...core.numerics import private_copy
from ...core.types import Progress
from ...neurons.gif import GIF
from ...recordings.recording import Sweep
from ..gif.designs import Design, designs_for
from ..gif.features import Weights, averaged, blank_for
from ..gif.one_step import regressed, towards_passive, with_hazard
from ..gif.outline import Steps, check_neutral, electrode_notes, on_clock_of, outlined
from ..gif.prediction import Prediction, best_prediction
from ..gif.stretches import trained
from ..gif.ticks import Ticks, check_data, forced_states, is_simulated
from .base import AbstractMethod, Fitted

# Below this standing on its own training data, a design does not suit a cell.
_EXACT_ENOUGH = 0.85
# In mV, below the lowest voltage at which the cell began a spike. The model's own voltage follows
# a noisy cell's less closely.
_FLOOR_MARGIN, _NOISY_FLOOR_MARGIN = 2.0, 5.0
# A draft has two networks, and this many steps, which is enough to be ranked by.
_DRAFT_STARTS, _DRAFT_STEPS = 2, 300
_WEIGHTS = "The weights of a learned current are not determined one by one, so none is listed."


def _first_voltage(training: Sequence[Sweep]) -> float:
    """The lowest with which a sweep begins, since one cut from a longer may begin in a spike."""
    return min(float(sweep.voltage[0]) for sweep in training if sweep.voltage is not None)


@dataclasses.dataclass(frozen=True)
class Learning(AbstractMethod):
    model: GIF
    is_quick: ClassVar[bool] = True

    def check(self, training: Sequence[Sweep]) -> None:
        check_data(training)

    def check_settings(self) -> None:
        check_neutral(self.model)
        if self.settings.free or self.settings.freeze or self.settings.bounds:
            raise InputError(
                "A learned current's weights are all fitted together, so nothing can be freed, "
                "frozen or bounded. Use gif:classic for that."
            )
        if len(self.model.channels) > 1:
            raise InputError("A LearnedCurrent learns all of a cell's currents. Remove the others.")

    def candidates(
        self, design: Design, training: Sequence[Sweep], report: Progress
    ) -> list[Prediction]:
        report("regressing", 0.0)
        (name,), rng = self.model.channels, np.random.default_rng(self.settings.seed)
        plain = GIF(delta_v=1.0, dt=design.dt, currents={name: LearnedCurrent()})
        model = outlined(plain, training, design.onset, has_electrode=design.is_noisy)
        sweeps = on_clock_of(model, training, smooth=design.is_noisy)
        blank, states = blank_for(model, name, design, sweeps)
        ticks, steps = Ticks.joined(sweeps), Steps.of(sweeps, model.electrode)
        recorded, rows = blank.whitened(states), ticks.counts

        def start() -> Weights:
            weights = regressed(recorded, steps, design.units, design.regression_steps, rng)
            weights = towards_passive(weights, blank, steps, design.trust)
            if not design.is_noisy:
                return weights
            # The recorded voltage gives a spike away, which the model's own will not.
            own = blank.whitened(forced_states(blank.filled(weights), sweeps, follows=False))
            return with_hazard(weights, own[rows], ticks.fires[rows], design.hazard_ridge)

        def finished(weights: Weights) -> Prediction:
            if not design.is_noisy:
                # This form makes its own upstroke, and has only to tell when that is under way.
                weights = with_hazard(
                    weights, recorded[rows], ticks.fires[rows], design.hazard_ridge
                )
            cell = jax.tree.map(lambda leaf: np.asarray(leaf, float), blank.filled(weights))
            _, highest = blank.learned.v_range
            if design.memory is not None:
                cell = cell.with_parameters(prediction_memory=design.memory * self.settings.window)
            if design.is_noisy:
                # Far below its rest, where the data never lingered, it may have a second one.
                cell = cell.with_parameters(v_start=_first_voltage(training))
            # Under input that it never saw, its threshold could fall to any voltage.
            margin = _NOISY_FLOOR_MARGIN if design.is_noisy else _FLOOR_MARGIN
            floor = ticks.voltage[ticks.fires > 0].min() - margin
            cell = cell.with_parameters(v_floor=floor, v_peak=highest)
            found = best_prediction(cell, training, self.settings.window)
            return found if design.is_noisy else found._replace(model=found.model.without_noise())

        members = trained(
            blank,
            [start() for _ in range(design.starts)],
            sweeps,
            states,
            design,
            self.settings.optimiser,
            rng,
            lambda fraction: report("training", 0.2 + 0.7 * fraction),
        )
        report("placing the threshold", 0.9)
        found = []
        for weights in [averaged(members)] if design.is_noisy else members:
            with contextlib.suppress(InputError, SimulationError):  # it ran to infinity
                found.append(finished(weights))
        return found

    def _fit(self, training: Sequence[Sweep], is_draft: bool, report: Progress) -> Fitted:
        candidates, interrupted = [], False
        data_ms = sum(sweep.scored_duration for sweep in training)
        try:
            for design in designs_for(data_ms, is_simulated(training)):
                if is_draft:
                    design = design._replace(
                        starts=_DRAFT_STARTS, steps=min(design.steps, _DRAFT_STEPS)
                    )
                if effort := self.settings.effort:
                    design = design._replace(starts=min(design.starts, effort.starts))
                with jax.enable_x64(False):
                    candidates += self.candidates(design, training, report)
                if any(candidate.selection_score > _EXACT_ENOUGH for candidate in candidates):
                    break
        except KeyboardInterrupt:
            if not candidates:
                raise
            interrupted = True
        if not candidates:
            raise SimulationError("The learned current ran away from every start. Use gif:classic.")
        best = max(candidates, key=lambda candidate: candidate.selection_score)
        model = private_copy(best.model).with_currents(**self.model.synapses)
        return Fitted(model, {}, interrupted, [_WEIGHTS, *electrode_notes(model)])

    def draft(
        self, training: Sequence[Sweep], validation: Sequence[Sweep], report: Progress
    ) -> Fitted:
        return self._fit(training, True, report)

    def fit(
        self, training: Sequence[Sweep], validation: Sequence[Sweep], report: Progress
    ) -> Fitted:
        return self._fit(training, False, report)

"""The method for a GIF with a `LearnedCurrent`: regression, and then training through Optax."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import ClassVar

import jax
import numpy as np

from ...channels.learned import LearnedCurrent
from ...core.errors import InputError, SimulationError
from ...core.numerics import private_copy
from ...core.types import Progress
from ...neurons.gif import GIF
from ...recordings.recording import Sweep
from ..gif.designs import EXACT, NOISY, Design
from ..gif.features import blank_for
from ..gif.one_step import regressed, towards_passive, with_hazard
from ..gif.outline import Steps, check_neutral, electrode_notes, on_clock_of, outlined
from ..gif.prediction import Prediction, best_prediction
from ..gif.stretches import trained
from ..gif.ticks import Ticks, check_data, forced_states, is_simulated
from .base import AbstractMethod, Fitted

# The exact form differs by a spike or two from one start to the next, so the best of a few is kept.
_EXACT_STARTS = 3
# Below this standing on its own training data, the exact form does not suit a cell.
_EXACT_ENOUGH = 0.85
# Below this the noisy form has run away, as about one start in ten does, and starts again.
_HAS_RUN_AWAY, _NOISY_STARTS = 0.15, 3
_WEIGHTS = "The weights of a learned current are not determined one by one, so none is listed."


@dataclasses.dataclass(frozen=True)
class Learning(AbstractMethod):
    model: GIF
    is_quick: ClassVar[bool] = True

    def check(self, training: Sequence[Sweep]) -> None:
        check_data(training)
        check_neutral(self.model)
        if self.settings.free or self.settings.freeze or self.settings.bounds:
            raise InputError(
                "A learned current's weights are all fitted together, so nothing can be freed, "
                "frozen or bounded. Use gif:classic for that."
            )
        if len(self.model.channels) > 1:
            raise InputError("A LearnedCurrent learns all of a cell's currents. Remove the others.")

    def attempts(
        self, design: Design, training: Sequence[Sweep], rng: np.random.Generator, report: Progress
    ) -> Iterator[Prediction]:
        """One fit after another, each from new random weights."""
        report("regressing", 0.0)
        (name,) = self.model.channels
        plain = GIF(delta_v=1.0, dt=design.dt, currents={name: LearnedCurrent()})
        model = outlined(plain, training, design.onset, has_electrode=design.is_noisy)
        sweeps = on_clock_of(model, training, smooth=design.is_noisy)
        blank, states = blank_for(model, name, design, sweeps)
        ticks, steps = Ticks.joined(sweeps), Steps.of(sweeps, model.electrode)
        recorded, rows = blank.whitened(states), ticks.is_free * ticks.is_scored > 0
        while True:
            weights = regressed(recorded, steps, design.units, design.regression_steps, rng)
            weights = towards_passive(weights, blank, steps, design.trust)
            if design.is_noisy:
                # The recorded voltage gives a spike away, which the model's own will not.
                own = blank.whitened(forced_states(blank.filled(weights), sweeps, follows=False))
                weights = with_hazard(weights, own[rows], ticks.fires[rows], design.hazard_ridge)
            weights = trained(
                blank,
                weights,
                sweeps,
                states,
                design,
                self.settings.optimiser,
                rng,
                lambda share: report("training", 0.1 + 0.8 * share),
            )
            if not design.is_noisy:
                # This form makes its own upstroke, and has only to tell when that is under way.
                weights = with_hazard(
                    weights, recorded[rows], ticks.fires[rows], design.hazard_ridge
                )
            cell = jax.tree.map(lambda leaf: np.asarray(leaf, float), blank.filled(weights))
            _, highest = blank.learned.v_range
            try:
                yield best_prediction(
                    cell.with_parameters(v_peak=highest), training, self.settings.window
                )
            except (InputError, SimulationError):  # its weights or its voltage ran to infinity
                yield Prediction(cell, -np.inf)

    def _candidates(self, training: Sequence[Sweep], report: Progress) -> Iterator[Prediction]:
        rng, effort = np.random.default_rng(self.settings.seed), self.settings.effort
        exact_starts, noisy_starts = (
            min(effort.starts, n) if effort else n for n in (_EXACT_STARTS, _NOISY_STARTS)
        )
        if is_simulated(training):
            attempts = self.attempts(EXACT, training, rng, report)
            for _ in range(exact_starts):
                found = next(attempts)
                yield found._replace(model=found.model.without_noise())
                if found.standing < _EXACT_ENOUGH:
                    break
            else:
                return
        attempts = self.attempts(NOISY, training, rng, report)
        for _ in range(noisy_starts):
            yield (found := next(attempts))
            if found.standing > _HAS_RUN_AWAY:
                return

    def fit(
        self, training: Sequence[Sweep], validation: Sequence[Sweep], report: Progress
    ) -> Fitted:
        candidates, interrupted = [], False
        try:
            with jax.enable_x64(False):
                for candidate in self._candidates(training, report):
                    candidates.append(candidate)
        except KeyboardInterrupt:
            if not candidates:
                raise
            interrupted = True
        best = max(candidates, key=lambda candidate: candidate.standing)
        if not np.isfinite(best.standing):
            raise SimulationError("The learned current ran away from every start. Use gif:classic.")
        model = private_copy(best.model).with_currents(**self.model.synapses)
        return Fitted(model, {}, interrupted, [_WEIGHTS, *electrode_notes(model)])

"""The method for a `LearnedMap`: descents with forced spikes, and a choice among free runs.

Several starts first learn the voltage alone, while pulled firmly towards the reference's. The best
two go on to the spikes, under an ever weaker pull. A weak pull can also make a map worse, so the
map after each stage is kept. The one that does best running free is chosen, with its threshold
shifted to suit. It then learns a step twice as long, which is taken if it does as well.
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from ...core.errors import InputError
from ...core.numerics import as_array, private_copy
from ...core.types import Progress
from ...neurons.learned_map import LearnedMap
from ...recordings.recording import Sweep
from ...references.model import trials_of
from ...scoring.accuracy import Accuracy
from ...solve.batching import map_blocks, mesh_of, tuned_jit
from ..evaluation import fresh_states
from ..finishing import STEP_TOLERANCE
from ..gif.ticks import is_simulated
from ..learned_map.forcing import Lesson, Strictness, lesson_of, loss, slopes
from ..learned_map.weights import blank_for, model_at, random_starts
from ..objectives.anchored import require_spikes
from ..objectives.segments import cut
from ..optimisers import levenberg_marquardt
from .base import AbstractMethod, Fitted

Pair = Float[np.ndarray, "2 weights"]
"""Descents run two at a time, however many there are, so that their number compiles nothing."""


class _Stage(NamedTuple):
    pull: float
    """The fraction of the voltage's error that is taken out in each ms."""
    steps: int
    counts_spikes: bool = True


_FIRST_STAGE = _Stage(0.36, 35, counts_spikes=False)
_STAGES = (_Stage(0.36, 25), _Stage(0.15, 30), _Stage(0.06, 30))
_STARTS = 4
# In mV: the error that starts to count as an outlier, for each of the two descents, on a simulated
# cell and on a real one. The wider suits a cell that the map cannot follow closely.
_TOLERANCES, _NOISY_TOLERANCES = (0.7, 2.0), (2.0, 4.0)
# In units of the narrower tolerance. A run with forced spikes cannot show where the threshold of
# a free one is best put.
_THRESHOLD_SHIFTS = np.array([0.0, -1.0, 1.0, -3.0, 3.0])
# In ms. With a longer step, one that ends a refractory time could hold the next spike too.
_LONGEST_STEP = 1.0
# Fewer spikes than this are learned by heart at any step, and cannot show what a longer one loses.
_ENOUGH_TO_TELL = 500
# One object, so that every fit reuses the compiled step.
_OPTIMISER = levenberg_marquardt(damping=1.0)
_WEIGHTS = "The weights of a learned map are not determined one by one, so none is listed."


@tuned_jit
def _step(
    optimiser: optax.GradientTransformationExtraArgs,
    points: Pair,
    states: PyTree,
    strictness: Strictness,
    problem: tuple[LearnedMap, Lesson],
    mesh: Mesh | None,
) -> tuple[Pair, PyTree, Float[Array, " 2"]]:
    """Take one Optax step from each point, and return their losses before it too."""

    def one(own: PyTree, problem: tuple[LearnedMap, Lesson]) -> PyTree:
        point, state, strictness = jax.tree.map(lambda x: x[0], own)
        value, gradient, curvature = slopes(point, *problem, strictness)
        move, state = optimiser.update(
            gradient,
            state,
            point,
            value=value,
            curvature=curvature,
            grad=gradient,
            value_fn=lambda point: loss(point, *problem, strictness),
        )
        moved = (point + jax.numpy.nan_to_num(move)).clip(0.0, 1.0)  # pyright: ignore[reportArgumentType]
        return jax.tree.map(lambda x: x[None], (moved, state, value))

    return map_blocks(one, (points, states, strictness), problem, mesh, 1)


class _Best(NamedTuple):
    model: LearnedMap
    point: Float[np.ndarray, " weights"]
    score: float


@dataclasses.dataclass
class _Trainer:
    """Trains maps of one step, and keeps the points that its stages end at."""

    blank: LearnedMap
    lesson: Lesson
    tolerances: tuple[float, float]
    optimiser: optax.GradientTransformationExtraArgs
    report: Progress
    kept: list[np.ndarray] = dataclasses.field(default_factory=list)

    def descend(self, points: Pair, stage: _Stage) -> tuple[Pair, Float[np.ndarray, " 2"]]:
        """Return the best point that each descent reaches in this stage, and its loss."""
        pull = 1 - (1 - stage.pull) ** float(self.blank.dt)
        # Starts are compared after the first stage, so there they share one loss.
        tolerances = np.resize(self.tolerances[: 2 if stage.counts_spikes else 1], 2)
        rows = np.full(2, pull), tolerances, np.full(2, float(stage.counts_spikes))
        blank, points, rows = jax.tree.map(as_array, (self.blank, points, rows))
        strictness, mesh = Strictness(*rows), mesh_of(jax.local_devices()[:2])
        states = jax.device_get(fresh_states(self.optimiser, jnp.asarray(points)))
        best, least = points, np.full(2, np.inf)
        for number in range(stage.steps):
            self.report("training", number / stage.steps)
            step = _step(self.optimiser, points, states, strictness, (blank, self.lesson), mesh)
            moved, states, losses = jax.device_get(step)
            best, least = np.where((losses < least)[:, None], points, best), np.fmin(losses, least)
            points = moved
        return best, least

    def train(self, points: Pair, stages: Sequence[_Stage]) -> None:
        for stage in stages:
            points, _ = self.descend(points, stage)
            self.kept += list(points)

    def best(self, sweeps: Sequence[Sweep], window: float) -> _Best:
        """Return the kept map, with the shift of its threshold, that does best running free."""
        count, per_point = 2 * len(_STAGES), len(_THRESHOLD_SHIFTS)
        points = np.resize(np.array(self.kept, float), (count, len(self.kept[0])))
        points, shifts = np.repeat(points, per_point, axis=0), np.tile(_THRESHOLD_SHIFTS, count)

        def shifted(points: np.ndarray, shifts: np.ndarray) -> LearnedMap:
            model = model_at(self.blank, points)
            thresholds = np.array(model.thresholds)
            thresholds[..., 0] += shifts * self.tolerances[0] / model.voltage_scale
            return model.with_parameters(thresholds=thresholds)

        models = shifted(points[:, None], shifts[:, None])
        trials = trials_of(models, sweeps, len(points), throw=False)
        scores = [
            Accuracy.of(sweeps, trains, window).selection_score
            for trains in zip(*trials, strict=True)
        ]
        best = int(np.argmax(scores))
        return _Best(shifted(points[best], np.asarray(shifts[best])), points[best], scores[best])


@dataclasses.dataclass(frozen=True)
class Shaping(AbstractMethod):
    model: LearnedMap
    is_quick: ClassVar[bool] = True

    def check(self, training: Sequence[Sweep]) -> None:
        if any(sweep.voltage is None for sweep in training):
            raise InputError(
                "A learned map is fitted to the voltage. For spike times alone, use mat or adex."
            )
        require_spikes(training)

    def check_settings(self) -> None:
        if self.settings.free or self.settings.freeze or self.settings.bounds:
            raise InputError(
                "A learned map's weights are all fitted together, so nothing can be freed, frozen "
                'or bounded. To adjust a few of a fitted one, pass loss="anchored".'
            )
        if self.model.channels:
            raise InputError("A LearnedMap learns all of a cell's currents. Remove its channels.")

    def fit(
        self, training: Sequence[Sweep], validation: Sequence[Sweep], report: Progress
    ) -> Fitted:
        with jax.enable_x64(False):
            best, interrupted = self._best(training, [*training, *validation], report)
        model = private_copy(best.model).with_currents(**self.model.synapses)
        return Fitted(model, {}, interrupted, [_WEIGHTS])

    def _best(
        self, training: Sequence[Sweep], judged_on: Sequence[Sweep], report: Progress
    ) -> tuple[_Best, bool]:
        """Return the best map, and whether training was interrupted."""
        settings, segments = self.settings, cut(training)
        bare = private_copy(self.model).with_currents(**dict.fromkeys(self.model.currents))
        blank, dt = blank_for(bare, training), float(self.model.dt)
        tolerances = _TOLERANCES if is_simulated(training) else _NOISY_TOLERANCES
        optimiser = settings.optimiser and optax.with_extra_args_support(settings.optimiser)

        def trainer(blank: LearnedMap) -> _Trainer:
            lesson = jax.device_put(lesson_of(segments, blank, dt))
            return _Trainer(blank, lesson, tolerances, optimiser or _OPTIMISER, report)

        pairs = -(-min(_STARTS, settings.effort.starts if settings.effort else _STARTS) // 2)
        starts = random_starts(blank, training, 2 * pairs, np.random.default_rng(settings.seed))
        first, best = trainer(blank), None
        try:
            learned = [
                first.descend(pair, _FIRST_STAGE) for pair in np.reshape(starts, (pairs, 2, -1))
            ]
            points, losses = map(np.concatenate, zip(*learned, strict=True))
            first.train(points[np.argsort(losses)[:2]], _STAGES)
            best = first.best(judged_on, settings.window)
            can_tell = sum(len(sweep.scored_spikes) for sweep in judged_on) >= _ENOUGH_TO_TELL
            if can_tell and 2 * dt <= min(_LONGEST_STEP, blank.refractory):
                longer = trainer(blank.with_parameters(dt=2 * dt))
                longer.train(np.array([best.point, best.point]), _STAGES)
                rival = longer.best(judged_on, settings.window)
                best = rival if rival.score > best.score - STEP_TOLERANCE else best
        except KeyboardInterrupt:
            if not first.kept:
                raise
            return best or first.best(judged_on, settings.window), True
        return best, False

"""The stages of a learned GIF: regressions to start from, and the cell that its networks make."""

import contextlib
import copy
import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Float

from ..channels.learned import LearnedCurrent
from ..core.errors import InputError, JaxneuronError, SimulationError
from ..core.numerics import as_array, private_copy
from ..neurons.base import AbstractNeuron
from ..neurons.gif import GIF
from ..recordings.recording import Sweep
from .classic_gif import best_prediction, check_neutral, electrode_notes
from .learned_current import Design, NetworkSpace, Weights, averaged, network_space
from .optimisers import levenberg_marquardt
from .outline import Rises, outlined
from .regression import logistic_regression, outlier_size, robust_regression
from .search import AbstractStage, Search
from .space import Choices
from .stages import predicted
from .teacher_forced import Teacher, forced_states, teacher_for

# More rows than this cost a regression time and gain nothing.
_MOST_ROWS = 30_000
# A unit starts with about this spread of input, where tanh is gently curved, and with this share
# of the tolerated error as its output.
_FIRST_SPREAD, _FIRST_FRACTION = 0.5, 0.1
# For each row: the first keeps the linear weights finite, and the second keeps the units from
# fitting single samples.
_CUTOFF, _DECAY = 1e-6, 1e-5
# In mV, below the lowest voltage at which the cell began a spike. The model's own voltage follows
# a noisy cell's less closely.
_FLOOR_MARGIN, _NOISY_FLOOR_MARGIN = 2.0, 5.0
_OPTIMISER = levenberg_marquardt(damping=1e-2, in_box=False)
_update = jax.jit(_OPTIMISER.update)


def _regressed(
    features: Float[np.ndarray, "rows features"],
    rises: Rises,
    design: Design,
    rng: np.random.Generator,
) -> Weights:
    """Return weights that predict the next voltage from the recording's own state."""
    rows = rng.permutation(len(features))[:_MOST_ROWS]
    rise, current, units = *(x[rises.is_usable][rows] for x in rises[:2]), design.units
    size = np.std(current) or 1.0
    plain = np.column_stack([features[rows], np.ones(len(rows)), current / size])
    linear = robust_regression(plain, rise, _CUTOFF)
    tolerance = outlier_size(plain @ linear - rise)
    # Single precision halves the time, which goes to one product of matrices.
    plain, rise = plain.astype(np.float32), (rise / tolerance).astype(np.float32)
    inputs, width = plain[:, :-1], plain.shape[1] - 1

    # One vector: each unit's weights with its bias, each unit's share, and the linear weights.
    inner = rng.standard_normal((units, width)) * _FIRST_SPREAD / np.sqrt(width)
    inner[:, -1] = rng.standard_normal(units) * _FIRST_SPREAD
    read_out, ends = _FIRST_FRACTION * rng.standard_normal(units), [inner.size, inner.size + units]
    vector = as_array(np.concatenate([inner.ravel(), read_out, linear / tolerance]))
    decays = as_array(np.where(np.arange(len(vector)) < inner.size, _DECAY, 0.0))
    state, best, least = _OPTIMISER.init(vector), vector, np.inf
    for _ in range(design.regression_steps):
        inner, read_out, linear = np.split(vector, ends)
        outputs = np.tanh(inputs @ inner.reshape(units, width).T)
        errors = plain @ linear + outputs @ read_out - rise
        value = np.log1p(errors**2).mean() + decays @ vector**2
        best, least = (vector, value) if value < least else (best, least)
        # The Jacobian is written out, since forward mode over 300 weights is many times slower.
        root = 1 / np.sqrt(len(rows) * (1 + errors[:, None] ** 2))
        by_inner = ((1 - outputs**2) * read_out * root)[:, :, None] * inputs[:, None]
        jacobian = np.column_stack([by_inner.reshape(len(rows), -1), outputs * root, plain * root])
        gradient = jacobian.T @ (root.ravel() * errors) + decays * vector
        curvature = jacobian.T @ jacobian + np.diag(decays)
        move, state = _update(gradient, state, vector, value=value, curvature=curvature)
        vector = vector + np.asarray(move)
    inner, read_out, linear = np.split(best.astype(float), ends)
    inner, outer = inner.reshape(units, width), np.insert(linear[:-1], -1, read_out)
    response = tolerance * linear[-1] / size
    return Weights(inner[:, :-1], inner[:, -1], tolerance * outer, response, 0 * outer)


def _towards_passive(weights: Weights, space: NetworkSpace, rises: Rises, trust: float) -> Weights:
    """Return the weights that lie the share `trust` of the way from the outline's to these."""
    response, rise = float(space.model.response), np.zeros(len(weights.rise))
    # The first feature is the voltage less its mean, at which the mean current is balanced.
    by_voltage = np.linalg.inv(space.whitening)[:, 0]
    rise[: len(by_voltage)] = -response * space.model.g_leak * by_voltage
    rise[-1] = -response * rises.current[rises.is_usable].mean()
    return weights._replace(
        rise=rise + trust * (weights.rise - rise),
        response=response + trust * (weights.response - response),
    )


def _with_hazard(
    weights: Weights, space: NetworkSpace, teacher: Teacher, design: Design
) -> Weights:
    """Return the weights with a regression of the spikes on the model's state."""
    # A noisy recording's voltage gives a spike away, which the model's own will not. The other
    # design makes its own upstroke, and has only to tell when that is under way.
    states = forced_states(space.filled(weights), teacher, pull=0.0 if design.is_noisy else 1.0)
    features = space.whitened(states, teacher.counts)
    units = np.tanh(features @ np.asarray(weights.units).T + np.asarray(weights.biases))
    columns = np.column_stack([features, units, np.ones(len(features))])
    hazard = logistic_regression(columns, teacher.fires[teacher.counts], design.hazard_ridge)
    return weights._replace(hazard=hazard)


@dataclasses.dataclass(frozen=True)
class StartNetworks(AbstractStage):
    """Give a learned current the features of `design`, and regress so many `networks` on them."""

    design: Design
    networks: int

    def check(self, model: AbstractNeuron, choices: Choices, training: Sequence[Sweep]) -> None:
        check_neutral(model)
        if any(choices):
            raise InputError(
                "A learned current's weights are all fitted together, so nothing can be freed, "
                "frozen or bounded. Use gif:classic for that."
            )
        if len(model.channels) != 1:
            raise InputError("A LearnedCurrent learns all of a cell's currents, so give just one.")

    def run(self, search: Search) -> None:
        search.report("regressing", 0.0)
        (name,), design, points = search.model.channels, self.design, []
        plain = GIF(delta_v=1.0, dt=design.dt, currents={name: LearnedCurrent()})
        with jax.enable_x64(False):
            model = outlined(plain, search.training, design.onset, has_electrode=design.is_noisy)
            teacher = teacher_for(model, search.training, smooth=design.is_noisy)
            space, states = network_space(model, name, design, teacher)
            rises = Rises.of(teacher, model.electrode)
            features = space.whitened(states, rises.is_usable)
            for _ in range(self.networks):
                weights = _regressed(features, rises, design, search.rng)
                weights = _towards_passive(weights, space, rises, design.trust)
                if design.is_noisy:
                    weights = _with_hazard(weights, space, teacher, design)
                points.append(space.point_of(weights))
        search.move_to(private_copy(space), np.array(points))


@dataclasses.dataclass(frozen=True)
class JoinNetworks(AbstractStage):
    """End with the mean of noisy networks, or else the best, and place its threshold."""

    design: Design
    finishes: ClassVar[bool] = True

    def _cell(self, weights: Weights, search: Search, teacher: Teacher) -> tuple[float, GIF]:
        space, design = private_copy(search.space), self.design
        assert isinstance(space, NetworkSpace)
        with jax.enable_x64(False):
            if not design.is_noisy:
                weights = _with_hazard(weights, space, teacher, design)
            cell = jax.tree.map(lambda leaf: np.asarray(leaf, float), space.filled(weights))
        if design.memory is not None:
            cell = cell.with_parameters(prediction_memory=design.memory * search.window)
        if design.is_noisy:
            # Far below its rest, where the data never lingered, it may have a second one. A sweep
            # that was cut from a longer one may begin in a spike, so the lowest start is taken.
            cell = cell.with_parameters(v_start=teacher.voltage[:, 0].min())
        # Under input that it never saw, its threshold could fall to any voltage.
        margin = _NOISY_FLOOR_MARGIN if design.is_noisy else _FLOOR_MARGIN
        floor = teacher.voltage[teacher.fires].min() - margin
        cell = cell.with_parameters(v_floor=floor, v_peak=space.learned.v_range[1])
        rate, score = best_prediction(cell, search.training, search.window)
        cell = cell.with_parameters(prediction_rate=rate)
        return score, cell if design.is_noisy else cell.without_noise()

    def run(self, search: Search) -> None:
        search.report("placing the threshold", 0.0)
        space = search.space
        assert isinstance(space, NetworkSpace)
        members, found = [space.weights_at(point) for point in search.points], []
        teacher = teacher_for(space.model, search.training, smooth=self.design.is_noisy)
        for weights in [averaged(members)] if self.design.is_noisy else members:
            with contextlib.suppress(InputError, SimulationError):  # it ran to infinity
                found.append(self._cell(weights, search, teacher))
        if not found:
            raise SimulationError("The learned current ran away from every start. Use gif:classic.")
        _, cell = max(found, key=lambda pair: pair[0])
        search.settle_on(cell)
        search.notes = [
            "The weights of a learned current are not determined one by one, so none is listed.",
            *electrode_notes(cell),
        ]


@dataclasses.dataclass(frozen=True)
class InTurn(AbstractStage):
    """Try each list of stages until one scores `enough` on the training data, and keep the best."""

    methods: Sequence[Sequence[AbstractStage]]
    enough: float

    def check(self, model: AbstractNeuron, choices: Choices, training: Sequence[Sweep]) -> None:
        for stage in (stage for method in self.methods for stage in method):
            stage.check(model, choices, training)

    def run(self, search: Search) -> None:
        best, start = -np.inf, copy.copy(search)
        for method in self.methods:
            own = copy.copy(start)
            try:
                own.run(method)
            except JaxneuronError:
                if method is self.methods[-1] and not search.is_started:
                    raise
                continue
            if (score := predicted(own, own.best_model, own.training).standing) > best:
                best, search.notes = score, own.notes
                search.settle_on(own.best_model)
            if best > self.enough:
                return

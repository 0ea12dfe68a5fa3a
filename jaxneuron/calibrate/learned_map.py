"""The stages of a learned map: its starting weights, a longer step, and depolarisation block."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.errors import InputError
from ..core.numerics import private_copy
from ..core.search import Range
from ..neurons.base import AbstractNeuron
from ..neurons.gif import GIF, MV_PER_MEGOHM_PICOAMPERE
from ..neurons.learned_map import LearnedMap
from ..recordings.recording import Sweep
from ..recordings.stimulus import OVERDRIVE
from ..references.protocol import strength
from .outline import outlined
from .search import AbstractStage, Search
from .space import AbstractSpace, Choices, Point
from .stages import predicted

# The map's own voltage is in tens of mV, from the foot of the spike. That is where the mean spike
# rises at this many mV per ms.
_MV_PER_UNIT, _ONSET = 10.0, 10.0
# The map is linear below this quantile of the voltage, and surely fires this far above the foot.
_LOWEST, _HIGHEST = 0.02, 1.5
# It never fires further than this below the same quantile of the spikes' feet.
_FLOOR_MARGIN = 0.2
# The hinges start between these quantiles of the voltage, but for one just below the foot.
_HINGES, _LAST_HINGE, _KNEES = (0.25, 0.9), -0.3, (0.3, 0.95)
# In ms: the slow variables' time constants start evenly spread between these, in the logarithm.
_TAUS = (2.0, 150.0)
# Wide enough for any cell, in the map's own units. They also set how far one step moves each.
_RANGES = {
    "gain": Range(0.05, 20.0, log=True),
    "leak": Range(0.005, 2.0, log=True),
    "linear": Range(-2.0, 2.0),
    "products": Range(-2.0, 2.0),
    "hinge_inputs": Range(-6.0, 6.0),
    "hinge_outputs": Range(-3.0, 3.0),
    "taus": Range(0.3, 1500.0, log=True),
    "knees": Range(-5.0, 1.0),
    "targets": Range(-6.0, 6.0),
    "thresholds": Range(-2.0, 2.0),
    "v_reset": Range(-6.0, 2.0),
    "reset_gain": Range(0.0, 5.0),
    "kept": Range(-1.0, 1.0),
    "jumps": Range(-15.0, 15.0),
}
# In ms. With a longer step, one that ends a refractory time could hold the next spike too.
_LONGEST_STEP = 1.0
# Fewer spikes than this are learned by heart at any step, and cannot show what a longer one loses.
_ENOUGH_TO_TELL = 500
# In mV: the voltages at which an input may be weighed to tell whether it blocks the cell.
_BLOCK_VOLTAGES = np.arange(-70.0, 0.0, 0.5)


def _ends(limits: Range) -> tuple[float, float]:
    ends = limits.low, limits.high
    return (math.log(ends[0]), math.log(ends[1])) if limits.log else ends


class _MapSpace(AbstractSpace):
    """Maps the unit box to a learned map's weights. The gain there is a multiple of the model's."""

    def model_at(self, point: Float[Array | np.ndarray, " weights"]) -> LearnedMap:
        values, first = {}, 0
        for name, limits in _RANGES.items():
            (low, high), shape = _ends(limits), np.shape(getattr(self.model, name))
            own = low + (high - low) * point[first : (first := first + math.prod(shape))]
            values[name] = (jnp.exp(own) if limits.log else own).reshape(shape)
        return self.model.with_parameters(values, gain=self.model.gain * values["gain"])


def _point_of(model: LearnedMap) -> Point:
    parts = []
    for name, limits in _RANGES.items():
        (low, high), own = _ends(limits), np.ravel(1.0 if name == "gain" else getattr(model, name))
        parts.append(((np.log(own) if limits.log else own) - low) / (high - low))
    return np.clip(np.concatenate(parts), 0.0, 1.0)


def subthreshold(model: LearnedMap, sweeps: Sequence[Sweep]) -> Float[np.ndarray, " samples"]:
    """Return the voltage away from spikes, in the model's own units."""
    voltages = [
        sweep.voltage[sweep.away_from_spikes(sweep.spike_times, sweep.time)]
        for sweep in sweeps
        if sweep.voltage is not None
    ]
    return (np.concatenate(voltages) - model.voltage_offset) / model.voltage_scale


def passive_map(model: LearnedMap, training: Sequence[Sweep]) -> LearnedMap:
    """Return a passive cell with the mean spike's timing and reset, shaped as `model` is."""
    outline = outlined(GIF(dt=model.dt), training, _ONSET, has_electrode=False)
    feet = np.concatenate(
        [
            np.interp(sweep.scored_spikes - outline.latency, sweep.time, sweep.voltage)
            for sweep in training
            if sweep.voltage is not None
        ]
    )
    foot, leak = np.median(feet), outline.g_leak / outline.capacitance
    passive = model.with_parameters(
        {name: 0 * getattr(model, name) for name in ("products", "hinge_outputs", "thresholds")},
        voltage_scale=_MV_PER_UNIT,
        voltage_offset=foot,
        gain=1 / (outline.capacitance * _MV_PER_UNIT),
        offset=0.0,
        time_scale=1.0,
        v_block=None,
        block_current=None,
        v_plateau=None,
        latency=outline.latency,
        refractory=outline.refractory,
        leak=leak,
        v_reset=(outline.v_reset - foot) / _MV_PER_UNIT,
        reset_gain=outline.reset_resistance * MV_PER_MEGOHM_PICOAMPERE * outline.capacitance,
    )
    voltage = subthreshold(passive, training)
    injected = np.concatenate([s.injected(s.voltage) for s in training if s.voltage is not None])
    bias = leak * np.median(voltage) - passive.gain * injected.mean()
    return passive.with_parameters(
        v_low=np.quantile(voltage, _LOWEST),
        # Under input that it never saw, its threshold could fall to the reset, and then each spike
        # would cause the next.
        v_floor=(np.quantile(feet, _LOWEST) - foot) / _MV_PER_UNIT - _FLOOR_MARGIN,
        v_peak=_HIGHEST,
        linear=np.append(bias, 0 * model.linear[1:]),
    )


def _random_starts(
    passive: LearnedMap, training: Sequence[Sweep], count: int, rng: np.random.Generator
) -> list[Point]:
    """Return points whose hinges and slow variables differ, but do not yet move the voltage."""
    voltage = subthreshold(passive, training)
    slow, hinges, knees = len(passive.taus), len(passive.hinge_outputs), len(passive.knees)
    bends = np.append(np.quantile(voltage, np.linspace(*_HINGES, hinges - 1)), _LAST_HINGE)

    def start() -> LearnedMap:
        return passive.with_parameters(
            hinge_inputs=np.column_stack(
                [-bends, np.ones(hinges), 0.05 * rng.standard_normal((hinges, slow))]
            ),
            taus=np.geomspace(*_TAUS, slow) * np.exp(0.3 * rng.standard_normal(slow)),
            knees=np.quantile(voltage, np.linspace(*_KNEES, knees)),
            targets=np.column_stack([np.full(slow, 0.5), 0.1 * rng.standard_normal((slow, knees))]),
            kept=np.linspace(0.3, 0.95, slow),
            jumps=np.full(slow, 0.5),
        )

    return [_point_of(start()) for _ in range(count)]


@dataclasses.dataclass(frozen=True)
class StartMaps(AbstractStage):
    """Start from so many passive `maps` that have the timing and the reset of the mean spike."""

    maps: int

    def check(self, model: AbstractNeuron, choices: Choices, training: Sequence[Sweep]) -> None:
        if not isinstance(model, LearnedMap):
            raise InputError(
                f"The method of a learned map is for a LearnedMap, not a {type(model).__name__}."
            )
        if any(choices):
            raise InputError(
                "A learned map's weights are all fitted together, so nothing can be freed, frozen "
                'or bounded. To adjust a few of a fitted one, pass loss="anchored".'
            )
        if model.channels:
            raise InputError("A LearnedMap learns all of a cell's currents. Remove its channels.")

    def run(self, search: Search) -> None:
        bare = private_copy(search.model).with_currents(**dict.fromkeys(search.model.currents))
        assert isinstance(bare, LearnedMap)
        passive = passive_map(bare, search.training)
        starts = _random_starts(passive, search.training, self.maps, search.rng)
        search.move_to(_MapSpace(passive), np.array(starts))
        search.notes = [
            "The weights of a learned map are not determined one by one, so none is listed."
        ]


@dataclasses.dataclass(frozen=True)
class ShiftThreshold(AbstractStage):
    """Add copies of each map with its threshold moved by these `shifts` in mV, to select among.

    A run with forced spikes cannot show where the threshold of a free one is best put, if the cell
    has a state that its voltage hides.
    """

    shifts: Sequence[float]

    def run(self, search: Search) -> None:
        model = search.space.model
        raised = model.with_parameters(
            thresholds=model.thresholds + np.eye(len(model.thresholds))[0]
        )
        per_mV = (_point_of(raised) - _point_of(model)) / model.voltage_scale
        search.visited += [np.clip(search.points + x * per_mV, 0.0, 1.0) for x in self.shifts]


@dataclasses.dataclass(frozen=True)
class DoubleStep(AbstractStage):
    """Run `stages` on the best map at twice its step, and take the result if it keeps the score."""

    stages: Sequence[AbstractStage]

    def run(self, search: Search) -> None:
        model, sweeps = search.space.model, [*search.training, *search.validation]
        present = predicted(search, search.best_model, sweeps)
        if present.spikes < _ENOUGH_TO_TELL or 2 * model.dt > min(_LONGEST_STEP, model.refractory):
            return
        longer = copy.copy(search)
        longer.move_to(_MapSpace(model.with_parameters(dt=2 * model.dt)), search.points[:2])
        longer.run(self.stages)
        if predicted(longer, longer.best_model, sweeps).keeps_score_of(present):
            search.move_to(longer.space, longer.points)


@dataclasses.dataclass(frozen=True)
class LearnBlock(AbstractStage):
    """Find the input that divides the steps which block the cell from those which fire it.

    A conductance gives less current the higher the voltage is. So the two kinds of step together
    tell at which voltage the input is to be weighed.
    """

    finishes: ClassVar[bool] = True

    def run(self, search: Search) -> None:
        model, firing, blocked = search.best_model, [], []
        for kind in OVERDRIVE:
            steps = sorted((s for s in search.overdrive if s.kind == kind), key=strength)
            last = max(
                (k for k, sweep in enumerate(steps) if len(sweep.scored_spikes)), default=len(steps)
            )
            firing, blocked = firing + steps[last : last + 1], blocked + steps[last + 1 : last + 2]
        if not blocked:
            return
        fires, blocks = (
            np.array([[sweep.injected(v)[-1] for v in _BLOCK_VOLTAGES] for sweep in sweeps])
            for sweeps in (firing, blocked)
        )
        below, above = fires.max(axis=0), blocks.min(axis=0)
        # Where steps of one kind leave the voltage open, the cell's own in block decides.
        plateau = np.mean([np.asarray(s.voltage)[s.time >= s.score_from] for s in blocked])
        distance = np.abs(_BLOCK_VOLTAGES - plateau)
        best = np.lexsort((distance, np.round(below / above.clip(1e-9), 3)))[0]
        voltages = np.array([_BLOCK_VOLTAGES[best], plateau])
        v_block, v_plateau = (voltages - model.voltage_offset) / model.voltage_scale
        level = model.gain * (below[best] + above[best]) / 2
        search.settle_on(
            model.with_parameters(v_block=v_block, block_current=level, v_plateau=v_plateau)
        )

"""The features objective, for responses to steps and ramps.

Under a steady current a real cell's late spikes fall differently in every trial, so their times
teach a model nothing. Counts, the first intervals and the voltage below threshold do repeat.
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.component import Scalar
from ..neurons.gif import MV_PER_MEGOHM_PICOAMPERE
from ..recordings.plateaus import plateaus
from ..recordings.recording import Sweep
from ..recordings.stimulus import step_means
from ..references.inputs import stacked
from ..stepping.choose import stepper_for
from .free_run import Runner
from .layout import BIN_MS
from .objective import AbstractLoss, AbstractObjective, Losses
from .space import AbstractSpace, Points

# In ms. A conductance cell is accurate at this step, and any cheaper one more so.
_STEP = 0.1
# In ms: a sweep is played from this long before its first edge to this long after its last, and
# for this long at most.
_BEFORE, _AFTER, _LONGEST = 16.0, 100.0, 3000.0
# So many sweeps are fitted: of the protocol that fires most often, of the one that is most often
# silent, and from each of so many other protocols that fire.
_FIRING, _SILENT, _OTHERS = 5, 3, 3
# A protocol is left out whose sweeps last less than this fraction of the longest.
_TOO_BRIEF = 0.1
# In ms: the early count is of this long. After each edge the electrode settles for the second, and
# the membrane charges for the third.
_EARLY, _ELECTRODE, _CHARGING = 500.0, 4.0, 40.0
# In mV: the error that is tolerated of a subthreshold response, of the rest, and of the mean
# voltage between spikes, in which nothing counts above the last.
_RESPONSE, _REST, _PLATEAU, _HIGHEST = 0.5, 1.5, 3.0, -35.0


class _Train(NamedTuple):
    """The features of a spike train, each on the scale on which its error counts."""

    root_count: Array
    root_early_count: Array
    log_latency: Array
    log_first_interval: Array
    log_third_interval: Array
    last_spike: Array


_TOLERANCES = _Train(0.1, 0.2, 0.15, 0.3, 0.25, 300.0)  # pyright: ignore[reportArgumentType]


def _train(
    times: Float[Array, "sweeps slots models"], start: Float[Array, " sweeps"], stop: Array
) -> _Train:
    """Measure spike `times`, in order among infinities. A missing spike is put at `stop`."""
    since, length = times - start[:, None, None], (stop - start)[:, None]
    is_spike = jnp.isfinite(times)
    is_inside = is_spike & (since >= 0)
    ranks = jnp.cumsum(is_inside, axis=1)
    first, second, third, fourth = (
        jnp.minimum(jnp.where(is_inside & (ranks == k), since, jnp.inf).min(axis=1), length)
        for k in (1, 2, 3, 4)
    )
    # A millisecond is added to each, which keeps the logarithm of a missing one finite.
    latency, early, later = (jnp.log(1 + span) for span in (first, second - first, fourth - third))
    return _Train(
        jnp.sqrt(is_spike.sum(axis=1)),
        jnp.sqrt(jnp.sum(is_inside & (since < _EARLY), axis=1)),
        latency,
        early,
        later,
        jnp.where(is_inside, since, 0.0).max(axis=1),
    )


def _evenly(sweeps: Sequence[Sweep], count: int) -> list[Sweep]:
    """Return up to `count` of the sweeps, spread from the weakest to the strongest."""
    ordered = sorted(sweeps, key=lambda sweep: np.mean(sweep.current) - sweep.holding)
    places = np.linspace(0, len(ordered) - 1, count) if count > 1 else [len(ordered) // 2]
    return [ordered[k] for k in np.unique(np.round(places).astype(int))] if ordered else []


def representative(sweeps: Sequence[Sweep]) -> list[Sweep]:
    """Return a dozen sweeps at most that span all that were recorded."""
    longest = max(sweep.duration for sweep in sweeps)
    protocols: dict[tuple[bool, str, int, int], list[Sweep]] = {}
    for sweep in sweeps:
        if sweep.duration >= _TOO_BRIEF * longest:
            fires, levels = bool(len(sweep.spike_times)), len(plateaus(sweep))
            key = fires, sweep.kind, max(levels, 3), round(sweep.duration / 100)
            protocols.setdefault(key, []).append(sweep)
    by_size = sorted(protocols.items(), key=lambda item: -len(item[1]))
    firing, silent = ([own for key, own in by_size if key[0] == fires] for fires in (True, False))
    chosen = [*_evenly(firing[0], _FIRING)] if firing else []
    chosen += [sweep for own in firing[1 : 1 + _OTHERS] for sweep in _evenly(own, 1)]
    if every_silent := [sweep for own in silent for sweep in own]:
        # The strongest that fails to fire the cell says where its rheobase is.
        chosen += [*_evenly(silent[0], _SILENT), *_evenly(every_silent, 2)]
    return list(dict.fromkeys(chosen))


class _Window(NamedTuple):
    """A sweep without the rest around its stimulus, and when in it the cell is driven hardest."""

    sweep: Sweep
    start: float
    stop: float
    edges: list[float]

    @classmethod
    def of(cls, sweep: Sweep) -> "_Window":
        if len(found := plateaus(sweep)) < 2:
            sweep = sweep.between(0.0, min(sweep.duration, _LONGEST))
            return cls(sweep, 0.0, sweep.duration, [])
        baseline, *later = found
        first = max(baseline.stop - _BEFORE, 0.0)
        last = min(later[-1].start + _AFTER if len(later) > 1 else np.inf, first + _LONGEST)
        cropped = dataclasses.replace(sweep, holding=baseline.level).between(
            first, min(last, sweep.duration)
        )
        highest = max(later, key=lambda plateau: plateau.level)
        stop = min(highest.stop - first, cropped.duration)
        edges = [plateau.start - first for plateau in later]
        return cls(cropped, min(highest.start - first, stop), stop, edges)

    def voltage_weights(self, times: np.ndarray) -> Float[np.ndarray, "4 bins"]:
        """Return each time's weight at rest, in the response, in charging and between spikes."""
        sweep = self.sweep
        since = times - np.append(-np.inf, self.edges)[np.searchsorted(self.edges, times)]
        is_known = (sweep.voltage is not None) & (times < sweep.duration) & (since > _ELECTRODE)
        at_rest = is_known & (times < (self.edges[0] if self.edges else 2 * BIN_MS))
        fires = bool(len(sweep.spike_times))
        response = is_known & (not fires)
        driven = is_known & (times > self.start) & (times < self.stop) & fires
        weights = np.array([at_rest, response, response & (since < _CHARGING), driven], float)
        return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1.0)


def _softened(errors: Array) -> Array:
    """Return the square of a small error and the size of a large one, so that none rules a fit."""
    return jnp.sqrt(1 + errors**2) - 1


class _FeatureLoss(AbstractLoss):
    runner: Runner
    start: Float[np.ndarray, " sweeps"]
    stop: Float[np.ndarray, " sweeps"]
    spikes: Float[np.ndarray, "sweeps slots"]
    current: Float[np.ndarray, "sweeps bins"]
    """At the end of each bin, as the voltage is."""
    weights: Float[np.ndarray, "4 sweeps bins"]
    batch: ClassVar[int] = 64

    @property
    def notes(self) -> list[str]:
        return [
            f"It was fitted by the features of {len(self.start)} sweep(s). That search gives no "
            "intervals, and other parameters may well fit as closely."
        ]

    def values(self, space: AbstractSpace, points: Points, progress: Scalar) -> Losses:
        bins, start, stop = self.runner.layout, *map(jnp.asarray, (self.start, self.stop))
        spikes, voltage = self.runner(space, points)
        # Only the first spike of a bin is kept, which a cell under 500 Hz never notices.
        ours = _train(jnp.where(bins.is_scored[..., None] > 0, spikes.first, jnp.inf), start, stop)
        theirs = _train(jnp.asarray(self.spikes)[..., None], start, stop)
        count, *timing = (
            _softened((a - b) / tolerance)
            for a, b, tolerance in zip(ours, theirs, _TOLERANCES, strict=True)
        )
        losses = count + jnp.where(theirs.root_count > 0, sum(timing), 0.0)

        if getattr(space.model, "electrode", None) is not None:
            electrode = jax.vmap(lambda point: space.model_at(point).electrode)(points)
            voltage = voltage + MV_PER_MEGOHM_PICOAMPERE * electrode * self.current[..., None]
        errors = jnp.minimum(voltage, _HIGHEST) - jnp.minimum(bins.voltage, _HIGHEST)[..., None]
        at_rest, in_response, charging, driven = jnp.asarray(self.weights)[..., None]
        # A real cell's rest drifts from sweep to sweep, so a response is taken from its own.
        offset = jnp.sum(at_rest * errors, axis=1)
        losses += _softened(offset / _REST)
        # Charging is so brief that it needs a term of its own, or the capacitance is left loose.
        for weights in (in_response, charging):
            squares = jnp.sum(weights * (errors - offset[:, None]) ** 2, axis=1)
            losses += _softened(jnp.sqrt(squares) / _RESPONSE)
        return jnp.sum(losses + _softened(jnp.sum(driven * errors, axis=1) / _PLATEAU), axis=0)


@dataclasses.dataclass(frozen=True)
class Features(AbstractObjective):
    """The summed errors of counts, first intervals and subthreshold responses, in a dozen sweeps.

    It has no useful slopes, so it suits `Screen` and `Evolve`.
    """

    def loss(self, space: AbstractSpace, sweeps: Sequence[Sweep], window: float) -> _FeatureLoss:
        windows = [_Window.of(sweep) for sweep in representative(sweeps)]
        played, stepper = [own.sweep for own in windows], stepper_for(space.model, None, False)
        runner = Runner.of(played, stepper, stepper.grid_step(_STEP, BIN_MS))
        times = (np.arange(runner.layout.start.shape[1]) + 1) * BIN_MS
        most = -(-max(len(sweep.spike_times) + 1 for sweep in played) // 256) * 256
        spikes = [
            np.append(s.spike_times, np.full(most - len(s.spike_times), np.inf)) for s in played
        ]
        return _FeatureLoss(
            runner,
            stacked(*(own.start for own in windows)),
            stacked(*(own.stop for own in windows)),
            stacked(*spikes),
            stacked(*(step_means(s.current, s.dt, times - BIN_MS, BIN_MS) for s in played)),
            stacked(*(own.voltage_weights(times) for own in windows)).swapaxes(0, 1),
        )

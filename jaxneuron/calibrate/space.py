"""The fitted parameters, as a unit box."""

import fnmatch
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.component import Component, Parameter, Slot, slots
from ..core.errors import InputError, unknown
from ..core.numerics import numpy_for
from ..core.search import Conversion, Range, Scales, around
from ..neurons.base import USUAL_REST
from ..recordings.recording import Sweep
from ..recordings.stimulus import smoothed

# A parameter that is freed by name moves by these factors, if it must be positive or not.
_POSITIVE_FACTOR, _OTHER_FACTOR = 4.0, 2.5
# Bounds further apart than this factor are searched in the logarithm.
_LOG_FROM = 10
# Between this many points, any axis is a straight line to within rounding.
_GRID_POINTS = 1025
# The input that fires a spike is its mean over this many ms before, for up to this many spikes.
_BEFORE_SPIKE, _SPIKES_SAMPLED = 10.0, 200
# A nearly constant current is taken to spread over this fraction of its size.
_LEAST_SPREAD = 0.25
# In ms, for data that shows no two spikes in a sweep.
_USUAL_INTERVAL = 5.0

Model = TypeVar("Model", bound=Component)


def _single_numbers(slot: Slot) -> list[Slot]:
    """Return the numbers in a parameter that can be fitted: itself, or a network's weights.

    Weight number 3 of the array `"mlp.bias"`, counted along its rows, is called `"mlp.bias@3"`.
    """
    if not np.ndim(slot.value):
        return [slot]
    weights = np.ravel(slot.value) if slot.metadata.get("is_foreign") else ()
    return [Slot(f"{slot.name}@{k}", weight, {}) for k, weight in enumerate(weights)]


def numbers_of(model: Component, names: Iterable[str]) -> dict[str, Parameter]:
    """Return the model's parameters, or single weights, of these names."""
    found, parameters = {}, model.parameters()
    for name in names:
        array, _, place = name.partition("@")
        found[name] = parameters[array].ravel()[int(place)] if place else parameters[array]
    return found


def with_numbers(model: Model, numbers: Mapping[str, Parameter]) -> Model:
    """Return the model with these parameters, or single weights, replaced."""
    changed: dict[str, Parameter] = {}
    for name, value in numbers.items():
        array, _, place = name.partition("@")
        if place:
            old = changed[array] if array in changed else model.parameters()[array]
            is_chosen = np.arange(old.size).reshape(old.shape) == int(place)
            value = numpy_for((old, value)).where(is_chosen, value, old)
        changed[array] = value
    return model.with_parameters(changed)


class Axis(NamedTuple):
    name: str
    log: bool
    convert: Conversion | None


class Space(eqx.Module):
    """Maps a point of the unit box to a model."""

    model: Any
    """A neuron or a channel."""
    low: Float[np.ndarray, " parameters"]
    high: Float[np.ndarray, " parameters"]
    axes: tuple[Axis, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Component, ranges: Mapping[str, Range]) -> "Space":
        ends = [np.log([r.low, r.high]) if r.log else [r.low, r.high] for r in ranges.values()]
        axes = tuple(Axis(name, r.log, r.convert) for name, r in ranges.items())
        low, high = np.array(ends, float).T
        return cls(model, low, high, axes)

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    def model_at(self, point: Float[Array | np.ndarray, " parameters"]) -> Any:
        model, values = self.model, self.low + point * (self.high - self.low)
        for index, (name, log, convert) in enumerate(self.axes):
            value = jnp.exp(values[index]) if log else values[index]
            model = with_numbers(model, {name: convert(model, value) if convert else value})
        return model

    def values_at(
        self, points: Float[np.ndarray, "points parameters"]
    ) -> Float[np.ndarray, "points parameters"]:
        """The fitted parameters, in their own units."""
        return np.asarray(_values_at(self, points), float)

    def point_of(self, model: Component) -> Float[np.ndarray, " parameters"]:
        """The point nearest another model of the same form."""
        grid, given = np.linspace(0, 1, _GRID_POINTS), numbers_of(model, self.names)
        point = []
        for name, values in zip(
            self.names, np.asarray(_along_axes(self, model, grid)), strict=True
        ):
            order = np.argsort(values, kind="stable")
            point.append(np.interp(given[name], values[order], grid[order]))
        return np.array(point)

    def present(self) -> Float[np.ndarray, " parameters"]:
        """The point nearest the model as given; mid-range along converted axes."""
        given = numbers_of(self.model, self.names)
        values = np.array(
            [np.log(max(given[name], 1e-30)) if log else given[name] for name, log, _ in self.axes]
        )
        point = np.clip((values - self.low) / (self.high - self.low), 0, 1)
        return np.where([convert is None for _, _, convert in self.axes], point, 0.5)


@eqx.filter_jit
def _values_at(space: Space, points: np.ndarray) -> Array:
    def values(point: Array) -> Array:
        found = numbers_of(space.model_at(point), space.names)
        return jnp.stack([found[name] for name in space.names])

    return jax.vmap(values)(jnp.asarray(points))


@eqx.filter_jit
def _along_axes(
    space: Space, model: Component, grid: np.ndarray
) -> Float[Array, "parameters grid"]:
    """Each parameter along its axis, with all others as they are in `model`."""
    rows = []
    for index, (_, log, convert) in enumerate(space.axes):
        values = space.low[index] + grid * (space.high[index] - space.low[index])
        values = jnp.exp(values) if log else values
        rows.append(jax.vmap(partial(convert, model))(values) if convert else values)
    return jnp.stack(rows)


def chosen_ranges(
    model: Component,
    defaults: Mapping[str, Range],
    free: Iterable[str] = (),
    freeze: Iterable[str] = (),
    bounds: Mapping[str, Range | tuple[float, float]] | None = None,
) -> dict[str, Range]:
    """The default ranges less `freeze`, plus `free` and `bounds`. Names may hold `*`."""
    known = {slot.name: slot for whole in slots(model) for slot in _single_numbers(whole)}

    def matching(patterns: Iterable[str]) -> list[str]:
        names = []
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            if not (
                found := fnmatch.filter(known, pattern) or fnmatch.filter(known, f"{pattern}@*")
            ):
                if pattern in (
                    slot.name for slot in slots(model, unset=True) if slot.value is None
                ):
                    raise InputError(f"{pattern} is switched off. Give it a value to fit it.")
                raise unknown(f"{type(model).__name__} parameter", pattern, known)
            names += found
        return names

    frozen = matching(freeze)
    ranges = {name: limits for name, limits in defaults.items() if name not in frozen}
    for name in matching(free):
        value, positive = float(known[name].value), bool(known[name].metadata.get("sign"))
        ranges[name] = defaults.get(name) or around(
            value, _POSITIVE_FACTOR if positive else _OTHER_FACTOR, positive
        )
    for pattern, limits in (bounds or {}).items():
        if not isinstance(limits, Range):
            low, high = limits
            limits = Range(low, high, log=low > 0 and high > _LOG_FROM * low)
        for name in matching(pattern):
            if limits.convert is None:
                with_numbers(model, {name: limits.low})  # refuses a bound of the wrong sign
            ranges[name] = limits
    if not ranges:
        raise InputError("Every parameter is frozen, so there is nothing to fit.")
    # Converted axes come last, in their declared order, since they read the others.
    order = {name: index for index, name in enumerate(defaults)}
    by_need = sorted(ranges, key=lambda n: (ranges[n].convert is not None, order.get(n, -1)))
    return {name: ranges[name] for name in by_need}


def scales_of(sweeps: Sequence[Sweep]) -> Scales:
    plain = [sweep for sweep in sweeps if sweep.conductance is None] or list(sweeps)
    currents = np.concatenate([smoothed(s.current, s.dt, 1.0) for s in plain])
    before_spikes = [
        s.current[max(0, round((t - _BEFORE_SPIKE) / s.dt)) : round(t / s.dt) + 1].mean()
        for s in plain
        for t in s.spike_times[:_SPIKES_SAMPLED]
    ]
    if currents.std() == 0 and currents.mean() == 0:
        raise InputError("The injected current is zero throughout, so there is nothing to fit to.")
    voltages = [s.voltage for s in plain if s.voltage is not None]
    intervals = np.concatenate([np.diff(s.spike_times) for s in sweeps])
    return Scales(
        current=float(max(currents.std(), _LEAST_SPREAD * np.abs(currents).mean())),
        firing_current=max(float(np.median(before_spikes or [0.0])), 0.0),
        rest=float(np.median([v[0] for v in voltages])) if voltages else USUAL_REST,
        shortest_interval=float(intervals.min()) if len(intervals) else _USUAL_INTERVAL,
    )

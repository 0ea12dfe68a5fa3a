"""Fitting channels to voltage-clamp currents."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..analysis.clamp import as_membrane, clamp_currents
from ..core.component import Scalar, slots
from ..core.errors import InputError
from ..core.search import Range, around
from ..neurons.base import INTERFACE
from .characterise import parameter_table
from .losses import AbstractLoss, Points, Residuals
from .recording import Recording, Sweep
from .search import Effort, Search
from .space import Space, chosen_ranges
from .tape import stacked


class _ClampLoss(AbstractLoss):
    sweeps: Any
    scale: float = eqx.field(static=True)

    @classmethod
    def of(cls, sweeps: list[Sweep], blank: float, scale: float) -> "_ClampLoss":
        def row(sweep: Sweep) -> Any:
            assert sweep.voltage is not None
            jumps = sweep.time[1:][np.abs(np.diff(sweep.voltage)) > 1.0]
            charging = np.searchsorted(jumps, sweep.time, "right") > np.searchsorted(
                jumps, sweep.time - blank, "right"
            )
            return sweep.dt, sweep.voltage, sweep.current, ~charging

        return cls(jax.tree.map(stacked, *map(row, sweeps)), scale)

    def residuals(self, space: Space, points: Points, progress: Scalar) -> Residuals:
        dts, commands, measured, weights = self.sweeps

        def current(point: Any, command: Any, dt: Any) -> Any:
            return sum(clamp_currents(as_membrane(space.model_at(point)), command, dt)[0].values())

        over_starts = jax.vmap(current, (0, None, None), out_axes=-1)
        predicted = jax.vmap(over_starts, (None, 0, 0))(points, commands, dts)
        misses = (predicted - measured[..., None]) / self.scale
        return misses.reshape(-1, len(points)), weights.ravel() / weights.sum()


def _default_range(name: str, value: float, about: Mapping[str, Any]) -> Range:
    if not about.get("sign") and (about.get("unit") == "mV" or "half" in name):
        return Range(value - 40, value + 40)
    return around(value, 8.0, True) if value > 0 else around(value, 3.5, bool(about.get("sign")))


@dataclasses.dataclass(frozen=True)
class ChannelFit:
    """The fitted channel or membrane, and its error on held-out sweeps under `scores`."""

    model: Any
    scores: dict[str, Any]


def fit_channel(
    model: Any,
    to: Recording,
    *,
    free: Iterable[str] = (),
    freeze: Iterable[str] = (),
    bounds: Mapping[str, Range | tuple[float, float]] | None = None,
    blank: float = 0.5,
    optimiser: optax.GradientTransformation | None = None,
    effort: Effort | None = None,
    seed: int = 0,
) -> ChannelFit:
    """Fit a channel, or a membrane's channels, to a voltage-clamp recording.

    Outward current is positive. Every fourth sweep is held out, or the last of fewer. By default
    every parameter is free but reversal potentials, powers and initial values. `blank` ms after
    each voltage jump are ignored, since the capacitive transient lies there. The other arguments
    are those of `fit`.
    """
    if not to.voltage_clamp or len(to) < 2:
        raise InputError(f"Fitting kinetics needs two or more voltage-clamp sweeps, unlike {to!r}.")
    held = list(to)[2::4] if len(to) > 3 else [to[-1]]
    training = [sweep for sweep in to if sweep not in held]
    defaults = {
        name: _default_range(name, float(value), about)
        for name, value, about in slots(model)
        if np.ndim(value) == 0
        and name not in (*INTERFACE, "capacitance", "spike_threshold", "v_start")
        and not name.endswith(("reversal", "power", "initial"))
    }
    space = Space.of(model, chosen_ranges(model, defaults, free, freeze, bounds))
    scale = 0.3 * float(np.concatenate([sweep.current for sweep in training]).std()) or 1.0
    effort = effort or Effort(screened=256, starts=16, rounds=3, steps=12)
    search = Search(
        _ClampLoss.of(training, blank, scale), space, effort, optimiser, seed, lambda *_: None
    )
    search.screen()
    search.descend()
    point = search.best.astype(float)
    misses, weights = _ClampLoss.of(held, blank, 1.0).residuals(
        space, jnp.asarray(point)[None], 1.0
    )
    table = parameter_table(space, point, search.spread())
    scores = {"current_error_pA": float(jnp.sqrt(weights @ misses[:, 0] ** 2)), "parameters": table}
    return ChannelFit(model.with_parameters({k: row["value"] for k, row in table.items()}), scores)

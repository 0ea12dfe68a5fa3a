"""Fitting channels to voltage-clamp currents."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping

import jax.numpy as jnp
import numpy as np
import optax

from ..analysis.clamp import Clampable
from ..core.component import Slot, slots
from ..core.errors import InputError
from ..core.search import Range, around
from ..core.types import Document
from ..neurons.base import INTERFACE
from ..recordings.recording import Recording
from .effort import Effort
from .estimates import estimates
from .objectives.clamp import ClampObjective
from .search import Search
from .space import Space, chosen_ranges

# Default bounds: this many mV around a voltage, and these factors around a positive value or
# any other. Channels of one family differ by about so much.
_VOLTAGE_REACH, _POSITIVE_FACTOR, _OTHER_FACTOR = 40.0, 8.0, 3.5
# An error beyond this fraction of the current's spread starts to count as an outlier.
_TOLERATED_FRACTION = 0.3


def _default_range(slot: Slot) -> Range:
    value, is_signed = float(slot.value), bool(slot.metadata.get("sign"))
    if not is_signed and (slot.metadata.get("unit") == "mV" or "half" in slot.name):
        return Range(value - _VOLTAGE_REACH, value + _VOLTAGE_REACH)
    return (
        around(value, _POSITIVE_FACTOR, True)
        if value > 0
        else around(value, _OTHER_FACTOR, is_signed)
    )


@dataclasses.dataclass(frozen=True)
class ChannelFit:
    """The fitted channel or membrane, and its error on held-out sweeps under `scores`."""

    model: Clampable
    scores: Document


def fit_channel(
    model: Clampable,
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

    Every fourth sweep is held out, or the last of fewer. By default every parameter is free but
    reversal potentials, powers and initial values.

    Args:
        model: The channel or membrane to start from.
        to: Two or more sweeps in voltage clamp, with outward current positive.
        free: Parameters to fit besides the defaults. Names may hold `*`.
        freeze: Default parameters to leave alone.
        bounds: `(low, high)` or a `Range` by parameter; this also frees it.
        blank: The ms to ignore after each voltage jump, where the capacitive transient lies.
        optimiser: Any Optax optimiser. It works on parameters scaled to the unit box.
        effort: How hard to search.
        seed: Sets the starting points.

    Returns:
        The fitted channel, and its error on the sweeps that were held out.
    """
    if not to.voltage_clamp or len(to) < 2:
        raise InputError(f"Fitting kinetics needs two or more voltage-clamp sweeps, unlike {to!r}.")
    held = list(to)[2::4] if len(to) > 3 else [to[-1]]
    training = [sweep for sweep in to if sweep not in held]
    defaults = {
        slot.name: _default_range(slot)
        for slot in slots(model)
        if np.ndim(slot.value) == 0
        and slot.name not in (*INTERFACE, "capacitance", "spike_threshold", "v_start")
        and not slot.name.endswith(("reversal", "power", "initial"))
    }
    space = Space.of(model, chosen_ranges(model, defaults, free, freeze, bounds))
    spread = float(np.concatenate([sweep.current for sweep in training]).std())
    objective = ClampObjective.of(training, blank, _TOLERATED_FRACTION * spread or 1.0)
    effort = effort or Effort(screened=256, starts=16, rounds=3, steps=12)
    search = Search(objective, space, effort, optimiser, seed, lambda stage, fraction: None)
    search.screen()
    search.descend()
    errors, weights = ClampObjective.of(held, blank, 1.0).residuals(
        space, jnp.asarray(search.best)[None], 1.0
    )
    found = estimates(space, search.best, search.spread(), search.covariance())
    scores = {
        "current_error_pA": float(jnp.sqrt(jnp.sum(weights * errors.ravel() ** 2))),
        "parameters": {name: dataclasses.asdict(row) for name, row in found.items()},
    }
    return ChannelFit(
        model.with_parameters({name: row.value for name, row in found.items()}), scores
    )

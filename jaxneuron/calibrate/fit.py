"""`fit`: a reference goes in; a calibrated model and held-out scores come out."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import optax

from ..analysis.excitability import single
from ..core.errors import InputError, unknown
from ..core.numerics import private_copy
from ..core.search import Range
from ..neurons.base import AbstractMapNeuron, AbstractNeuron
from ..solve.plan import positive
from ..solve.solvers import is_physiological, usual_step
from .characterise import cost, parameter_table, side_by_side
from .holdout import hold_out, same_noise
from .losses import AnchoredLoss, FreeRunning, UserLoss, VoltageLoss
from .protocol import Protocol, answered, protocol_stimuli
from .recording import Recording, Sweep
from .result import FitResult
from .scores import compare, respond
from .search import Effort, Progress, Search
from .space import Space, chosen_ranges, scales_of
from .verdict import verdict

FORMAT, VERSION = "jaxneuron-scores", 1
_FEWEST_SPIKES = 6
_SHORT_MS = 12_000.0

Loss = Literal["anchored", "voltage"] | Callable[[Any, Sequence[Sweep]], Any]


class _Data(NamedTuple):
    training: list[Sweep]
    validation: list[Sweep]
    test: list[Sweep]
    how: str


class _Fitted(NamedTuple):
    name: str
    model: AbstractNeuron
    parameters: dict[str, Any]
    interrupted: bool


def fit(
    model: AbstractNeuron | Sequence[AbstractNeuron] | Mapping[str, AbstractNeuron],
    to: AbstractNeuron | Recording,
    *,
    test: Recording | None = None,
    window: float = 2.0,
    seed: int = 0,
    free: Iterable[str] = (),
    freeze: Iterable[str] = (),
    bounds: Mapping[str, Range | tuple[float, float]] | None = None,
    loss: Loss | None = None,
    optimiser: optax.GradientTransformation | None = None,
    protocol: Protocol | Callable[[AbstractNeuron, int], Recording] | None = None,
    effort: Effort | None = None,
    progress: Progress | None = None,
    reference_name: str | None = None,
) -> FitResult:
    """Calibrate a model against a reference model or a recording.

    Scores come from data that touches neither fitting nor selection. The same seed gives the same
    model. Interrupted with Ctrl-C, the search stops and its best model so far is scored.

    Args:
        model: The model, or several (by name if you like) to be ranked on validation data.
        to: The reference.
        test: Data to score on. Without it, part of a recording is held out.
        window: The coincidence window in ms.
        seed: Sets the stimuli and the starting points.
        free: Parameters to fit besides the model's defaults. Names may hold `*`.
        freeze: Default parameters to leave alone. `freeze="*"` fits only `free` and `bounds`.
        bounds: `(low, high)` or a `Range` by parameter; this also frees it.
        loss: `"anchored"` (spike timing), `"voltage"`, or `loss(model, sweeps)` returning a
            number to minimise. The default is `"voltage"` for physiological conductance cells.
        optimiser: Any Optax optimiser. It works on parameters scaled to the unit box.
        protocol: For a reference model: a `Protocol`, or `protocol(reference, seed)` returning a
            `Recording` of currents for it to answer.
        effort: How hard to search. The default suits the amount of data.
        progress: Called with the stage and the share done.
        reference_name: What the report calls the reference.
    """
    window, report = positive("window", window), progress or (lambda stage, share: None)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number, zero or more, not {seed!r}.")
    models = _named(model)
    if test is not None and not isinstance(test, Recording):
        raise InputError("test must be a recording, such as jn.read('cell_test.abf').")
    given = None if test is None else test.current_clamp()
    report("preparing data", 0.0)
    data = _divide(to, given, protocol, seed, ranked=len(models) > 1)
    scales = scales_of(data.training)
    spaces = {
        name: Space.of(cell, chosen_ranges(cell, cell.search_space(scales), free, freeze, bounds))
        for name, cell in models.items()
    }
    fitted: list[_Fitted] = []
    for index, (name, space) in enumerate(spaces.items()):

        def own_report(stage: str, share: float, index: int = index, name: str = name) -> None:
            report(f"{name}: {stage}", 0.1 + 0.8 * (index + share) / len(spaces))

        fitted.append(
            _fit_one(name, space, data, window, seed, loss, optimiser, effort, own_report)
        )
        if fitted[-1].interrupted:
            break

    report("scoring", 0.9)
    typical = scales.firing_current + scales.current
    ranking = _ranking(fitted, data, window, typical) if len(fitted) > 1 else []
    best = next((f for f in fitted if ranking and f.name == ranking[0]["model"]), fitted[0])
    predicted = respond(best.model, data.test)
    scores = {
        "format": FORMAT,
        "version": VERSION,
        "model": best.name,
        "reference": reference_name or getattr(to, "name", type(to).__name__),
        "held_out": data.how,
        "seed": int(seed),
        "interrupted": fitted[-1].interrupted,
        **compare(data.test, predicted, window),
        **side_by_side(best.model, list(to) if isinstance(to, Recording) else to, typical),
        "parameters": best.parameters,
        "ranking": ranking,
        "notes": list(getattr(to, "notes", ())),
        "warnings": _warnings(data, given, fitted[-1].interrupted),
    }
    report("done", 1.0)
    return FitResult(best.model, scores | {"verdict": verdict(scores)}, data.test, predicted)


def _named(model: Any) -> dict[str, AbstractNeuron]:
    if not isinstance(model, Mapping):
        cells = list(model) if isinstance(model, list | tuple) else [model]
        names = [type(cell).__name__ for cell in cells]
        model = {
            n if names.count(n) == 1 else f"{n} {k}": c
            for k, (n, c) in enumerate(zip(names, cells, strict=True))
        }
    if not model:
        raise InputError("No model was given.")
    return {name: single(cell) for name, cell in model.items()}


def _divide(to: Any, test: list[Sweep] | None, protocol: Any, seed: int, ranked: bool) -> _Data:
    if isinstance(to, Recording):
        if protocol is not None:
            raise InputError("A protocol applies to a reference model; a recording has its own.")
        sweeps = to.current_clamp()
    elif not isinstance(to, AbstractNeuron):
        raise InputError(f"Fit to a model or to jn.read(...), not to {to!r:.60}.")
    elif callable(protocol):
        stimuli: Any = protocol(to, seed)
        sweeps = respond(single(to), stimuli.current_clamp(need_response=False))
    else:
        parts = protocol_stimuli(single(to), protocol or Protocol(), seed)
        training, validation, own = answered(to, *parts)
        how = "the test data you gave" if test else "other levels, rates and noise than were fitted"
        return _Data(training, validation, test or own, how)
    how = "the test data you gave"
    if test is None:
        sweeps, test, how = hold_out(sweeps)
    training, validation = hold_out(sweeps)[:2] if ranked else (sweeps, [])
    return _Data(training, validation, test, how)


def _warnings(data: _Data, given: list[Sweep] | None, interrupted: bool) -> list[str]:
    warnings = ["The fit was interrupted; this is its best model so far."] if interrupted else []
    if any(len(b.scored_spikes) and same_noise(a, b) for a in data.training for b in given or ()):
        warnings.append(
            "The test data repeats a training stimulus, so its scores flatter the model."
        )
    return warnings


def _fit_one(
    name: str,
    space: Space,
    data: _Data,
    window: float,
    seed: int,
    loss: Loss | None,
    optimiser: Any,
    effort: Effort | None,
    report: Progress,
) -> _Fitted:
    cell, training = space.model, data.training
    has_voltage = all(sweep.voltage is not None for sweep in training)
    if loss is None:
        loss = "voltage" if is_physiological(cell) and has_voltage else "anchored"
    if not callable(loss) and loss not in ("anchored", "voltage"):
        raise unknown("loss", str(loss), ("anchored", "voltage"))
    fine = usual_step(cell)
    if callable(loss):
        objective: Any = UserLoss(lambda model, loss=loss: loss(model, training))
        default = Effort(screened=256, starts=8, rounds=3, steps=60, polish=0)
    elif loss == "voltage":
        if isinstance(cell, AbstractMapNeuron):
            raise InputError("The voltage loss is for differential equations, not maps.")
        objective = VoltageLoss.of(training, fine, window)
        default = Effort(screened=128, starts=16, rounds=4, steps=8, polish=0)
    else:
        _require_spikes(data)
        coarse, fine, default = _anchored_budget(cell, training, window)
        objective = AnchoredLoss.of(training, coarse, window)
    effort = effort or default
    # Single precision is twice as fast and ample for a search. A user's loss keeps the user's.
    with contextlib.nullcontext() if callable(loss) else jax.enable_x64(False):
        search, interrupted = (
            Search(objective, private_copy(space), effort, optimiser, seed, report),
            False,
        )
        try:
            search.screen()
            search.descend()
            if loss == "anchored":
                validation = (
                    FreeRunning.of(data.validation, fine, window) if data.validation else None
                )
                search.select(FreeRunning.of(training, fine, window), validation)
        except KeyboardInterrupt:
            if not np.isfinite(search.values).any():
                raise
            interrupted = True
    point = search.best.astype(float)
    table = parameter_table(space, point, search.spread())
    model = cell.with_parameters({key: row["value"] for key, row in table.items()})
    return _Fitted(name, model, table, interrupted)


def _anchored_budget(
    cell: Any, training: list[Sweep], window: float
) -> tuple[float, float, Effort]:
    """The steps in ms for descending and for running free, and the default effort."""
    step, is_map = usual_step(cell), isinstance(cell, AbstractMapNeuron)
    is_short = sum(sweep.duration for sweep in training) <= _SHORT_MS
    if not is_map and not cell.resets:
        # A spike that the equations must shape themselves makes a far rougher landscape.
        longer = Effort(screened=4096, rounds=26, patience=8, polish=120)
        return step, step, longer if is_short else Effort(rounds=8, polish=40)
    if is_short:
        return step, step, Effort()
    if not is_map and window >= 4:
        # So wide a window forgives steps twice as long, and the time saved goes to the search.
        return 4 * step, 2 * step, Effort(screened=1024, rounds=5, polish=50)
    return step if is_map else 2 * step, step, Effort(screened=1024, rounds=4, polish=20)


def _require_spikes(data: _Data) -> None:
    count = sum(len(sweep.scored_spikes) for sweep in data.training)
    if count == 0:
        raise InputError(
            "The reference never fires in the data to be fitted, so there are no spikes to "
            "calibrate against. Add sweeps with stronger input, or check detection with inspect."
        )
    if count < _FEWEST_SPIKES:
        raise InputError(
            f"Only {count} spikes are left to fit once some are held out; at least "
            f"{_FEWEST_SPIKES} are needed, and hundreds are better. Add more sweeps."
        )


def _ranking(
    fitted: list[_Fitted], data: _Data, window: float, typical: float
) -> list[dict[str, Any]]:
    rows = []
    for name, model, _, _ in fitted:
        scores = compare(data.validation, respond(model, data.validation), window)
        rows.append(
            {
                "model": name,
                "validation_coincidence": scores["coincidence"],
                "validation_rate_error": scores["rate_error"],
                **cost(model, typical),
            }
        )
    return sorted(
        rows, key=lambda r: 0.5 * r["validation_rate_error"] - r["validation_coincidence"]
    )

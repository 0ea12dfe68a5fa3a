"""`fit`: a reference goes in; a calibrated model and held-out scores come out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import optax

from ..core.checks import checked_seed, positive
from ..core.errors import InputError, unknown
from ..core.precompiling import precompiling
from ..core.search import Range
from ..core.types import Progress, within
from ..neurons import catalogue
from ..neurons.base import AbstractNeuron, single, uncalibrated
from ..recordings.recording import Recording, Sweep
from ..references.answering import AbstractReference
from ..references.base import AnyProtocol
from ..references.choose import as_target
from ..scoring.characterise import SideBySide
from ..scoring.cost import cost
from ..scoring.features import StepResponses
from ..scoring.frontier import Frontier, Option, Point, reference_options
from ..scoring.ranking import Preference
from ..scoring.scores import judge
from .auto import AUTO, GOOD_ENOUGH, suited_to
from .candidates import Candidates
from .effort import Effort
from .finishing import with_verdict
from .methods.base import AbstractMethod, Settings
from .methods.choose import method_for
from .objectives.choose import Loss
from .result import Findings, FitResult
from .space import scales_of

Candidate: TypeAlias = AbstractNeuron | Literal["auto"]
Models: TypeAlias = Candidate | Sequence[Candidate] | Mapping[str, Candidate]


@precompiling()
def fit(
    model: Models,
    to: AbstractNeuron | Recording | AbstractReference,
    *,
    test: Recording | None = None,
    window: float = 2.0,
    seed: int = 0,
    free: Iterable[str] = (),
    freeze: Iterable[str] = (),
    bounds: Mapping[str, Range | tuple[float, float]] | None = None,
    loss: Loss | None = None,
    optimiser: optax.GradientTransformation | None = None,
    protocol: AnyProtocol | None = None,
    effort: Effort | None = None,
    progress: Progress | None = None,
    reference_name: str | None = None,
    prefer: Preference | None = None,
    at_least: float | None = None,
) -> FitResult:
    """Calibrate a model against a reference model or a recording.

    Scores come from data that touches neither fitting nor selection. The same seed gives the same
    model. Interrupted with Ctrl-C, the search stops and its best model so far is scored.

    Args:
        model: The model, or several (by name if you like) to be ranked on validation data.
            `"auto"` stands for the cheap models that suit the data.
        to: The reference: a model, a recording, or any simulator as an `AbstractReference`.
        test: Data to score on. Without it, part of a recording is held out.
        window: The coincidence window in ms.
        seed: Sets the stimuli and the starting points.
        free: Parameters to fit besides the model's defaults. Names may hold `*`.
        freeze: Default parameters to leave alone. `freeze="*"` fits only `free` and `bounds`.
        bounds: `(low, high)` or a `Range` by parameter; this also frees it.
        loss: `"anchored"` (spike timing), `"voltage"`, `"features"`, or `loss(model, sweeps)`
            returning a number to minimise. The default is `"features"` for a real cell's steps,
            and else `"voltage"` for physiological conductance cells and `"anchored"` for others.
            A `GIF` and a `LearnedMap` have losses of their own.
        optimiser: Any Optax optimiser. It works on parameters scaled to the unit box.
        protocol: For a reference model: a `Protocol`, or `protocol(reference, seed)` returning a
            `Recording` of currents for it to answer.
        effort: How hard to search. The default suits the amount of data.
        progress: Called with the stage and the fraction done.
        reference_name: What the report calls the reference.
        prefer: How to choose among several models. `"cost"` takes the one with the fewest
            operations within 0.02 of the best coincidence on validation data, and is the default
            with `"auto"`. `"accuracy"` takes the best, and is the default otherwise.
        at_least: Take the cheapest of several models whose validation coincidence reaches this.

    Returns:
        The fitted `model` and its held-out `scores`. `save(folder)` writes both, with a report.

    Examples:
        >>> noise = jn.OUNoise(250.0, 150.0, seed=np.arange(4))
        >>> cell = jn.as_recording(jn.simulate(jn.LIF(g_leak=8.0), noise, 500.0, dt=0.1), noise)
        >>> result = jn.fit(jn.LIF(), to=cell, freeze="*", bounds={"g_leak": (5.0, 20.0)})
        >>> round(float(result.model.g_leak))
        8
    """
    free, freeze = ([names] if isinstance(names, str) else list(names) for names in (free, freeze))
    settings = Settings(window, seed, loss, optimiser, effort, free, freeze, bounds or {})
    models, settings, is_auto, prefer = checked_request(model, settings, prefer, at_least)
    window, seed, is_ranked = settings.window, settings.seed, is_auto or len(models) > 1
    report, target = progress or (lambda stage, fraction: None), as_target(to)
    if test is not None and not isinstance(test, Recording):
        raise InputError("test must be a recording, such as jn.read('cell_test.abf').")
    given = None if test is None else test.current_clamp()
    report("preparing data", 0.0)
    target.progress = within(report, 0.0, 0.1, "reference: ")
    SideBySide.precompile(None if is_ranked else next(iter(models.values())), target)
    data = target.divide(given, protocol, seed, is_ranked)
    methods = {name: method_for(cell, settings, data.training) for name, cell in models.items()}
    for method in methods.values():
        method.check(data.training)
    candidates = Candidates(data.training, data.validation, data.whole, window, models.keys())
    first, dearer = suited_to(data.training, at_least is not None) if is_auto else ((), ())
    candidates.fit(_methods(first, settings, data.training) | methods, within(report, 0.1, 0.7))
    dearer = [name for name in dearer if name not in methods and not candidates.interrupted]
    if dearer and (prefer == "accuracy" or not candidates.reaches(at_least or GOOD_ENOUGH)):
        candidates.fit(_methods(dearer, settings, data.training), within(report, 0.7, 0.8))
    if not candidates.fitted:
        raise next(iter(candidates.errors.values()))

    report("ranking", 0.8)
    choice = candidates.choose(target, prefer, at_least) if is_ranked else None
    name = next(iter(candidates.fitted)) if choice is None else choice.name
    candidates.refit(name, within(report, 0.8, 0.9, "on all data: "))
    best, cells = candidates.fitted[name], {n: one.model for n, one in candidates.fitted.items()}

    report("scoring", 0.9)
    target.progress = within(report, 0.9, 1.0, "reference: ")
    comparison, predicted = judge(best.model, data.test, window)
    reference_name, scales = reference_name or target.name, scales_of(data.training)
    typical = scales.firing_current + scales.current
    coarse = reference_options(target, data.test, window)
    held_out = {n: Option.of(cell, data.test, window) for n, cell in cells.items()}
    steps = StepResponses.of(best.model, [*(data.whole or data.training), *data.test])
    # The timings come last, when nothing is being compiled beside them.
    sides = SideBySide.of(best.model, target, typical)
    costs = {n: sides.model_cost if n == name else cost(c, typical) for n, c in cells.items()}
    points = {n: Point.of(n, option, costs[n]) for n, option in held_out.items()}
    others = [point for n, point in points.items() if n != name]
    if (own_cost := sides.reference_cost) is not None:
        others += [Point.of(reference_name, row, own_cost, is_reference=True) for row in coarse]
    warnings = [
        *candidates.warnings,
        *(choice.warnings if choice else ()),
        *target.warnings,
        *(f"Test data: {text}" for text in (test.warnings if test else ())),
    ]
    findings = Findings(
        model=name,
        reference=reference_name,
        held_out=data.how,
        fitted_kinds=[sweep.kind for sweep in data.training if len(sweep.scored_spikes)],
        seed=seed,
        interrupted=candidates.interrupted,
        comparison=comparison,
        side_by_side=sides,
        steps=steps,
        frontier=Frontier(points[name], others),
        parameters=best.parameters,
        ranking=choice.ranking(costs) if choice else [],
        conditions=target.conditions,
        notes=[*target.notes, *best.notes],
        warnings=[*warnings, *data.warnings],
    )
    report("done", 1.0)
    scores = findings.as_json()
    return FitResult(
        with_verdict(best.model, scores), scores, data.test, predicted, steps.subthreshold()
    )


class Request(NamedTuple):
    models: dict[str, AbstractNeuron]
    settings: Settings
    is_auto: bool
    prefer: Preference


def checked_request(
    model: Models, settings: Settings, prefer: Preference | None, at_least: float | None
) -> Request:
    """Refuse whatever is wrong with a fit's arguments on any data, before work is spent on it."""
    window, seed = positive("window", settings.window), checked_seed(settings.seed)
    settings, (models, is_auto) = settings._replace(window=window, seed=seed), _named(model)
    prefer = _preference(prefer, at_least, is_auto, is_auto or len(models) > 1)
    if is_auto and (settings.free or settings.freeze or settings.bounds):
        raise InputError("auto tries several models, so name one to free, freeze or bound.")
    for cell in models.values():
        method_for(cell, settings).check_settings()
    return Request(models, settings, is_auto, prefer)


def _named(models: Models) -> tuple[dict[str, AbstractNeuron], bool]:
    """The models by name, and whether `auto` is asked for."""
    if not isinstance(models, Mapping):
        is_one = isinstance(models, str) or not isinstance(models, Sequence)
        cells = [models] if is_one else list(models)  # pyright: ignore[reportArgumentType]
        names = [type(cell).__name__ for cell in cells]
        models = {
            name if names.count(name) == 1 else f"{name} {k}": cell
            for k, (name, cell) in enumerate(zip(names, cells, strict=True))
        }  # pyright: ignore[reportAssignmentType]
    assert isinstance(models, Mapping)
    if not models:
        raise InputError("No model was given.")
    given = {n: cell for n, cell in models.items() if not (isinstance(cell, str) and cell == AUTO)}
    is_auto = len(given) < len(models)
    return {name: uncalibrated(single(cell)) for name, cell in given.items()}, is_auto


def _preference(
    prefer: Preference | None, at_least: float | None, is_auto: bool, is_ranked: bool
) -> Preference:
    if prefer not in (None, "cost", "accuracy"):
        raise unknown("preference", str(prefer), ("cost", "accuracy"))
    if not is_ranked and (prefer is not None or at_least is not None):
        raise InputError("prefer and at_least choose among models, so fit auto or name several.")
    if at_least is None:
        return prefer or ("cost" if is_auto else "accuracy")
    if positive("at_least", at_least) > 1:
        raise InputError(f"at_least is a coincidence, which is at most 1, not {at_least:g}.")
    if prefer == "accuracy":
        raise InputError("at_least asks for the cheapest model, so it cannot prefer accuracy.")
    return "cost"


def _methods(
    names: Iterable[str], settings: Settings, training: Sequence[Sweep]
) -> dict[str, AbstractMethod]:
    return {name: method_for(catalogue.model(name), settings, training) for name in names}

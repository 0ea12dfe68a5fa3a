"""`fit`: a reference goes in; a calibrated model and held-out scores come out."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import optax

from ..core.ahead import rehearse, rehearsing
from ..core.checks import checked_seed, positive
from ..core.errors import InputError, JaxneuronError, unknown
from ..core.search import Range
from ..core.types import Progress
from ..neurons.base import AbstractNeuron, single, uncalibrated
from ..recordings.recording import Recording, Sweep
from ..references.answering import AbstractReference
from ..references.base import AbstractTarget, AnyProtocol, Division
from ..references.choose import as_target
from ..scoring.characterise import SideBySide
from ..scoring.cost import cost
from ..scoring.frontier import Frontier, Option, Point, reference_options
from ..scoring.ranking import Choice, Preference, choose
from ..scoring.scores import judge
from .auto import AUTO, suited_to
from .effort import Effort
from .finishing import finished
from .methods.base import AbstractMethod, Fitted, Settings
from .methods.choose import method_for
from .objectives.choose import Loss
from .result import Findings, FitResult
from .space import scales_of

Candidate: TypeAlias = AbstractNeuron | Literal["auto"]
Models: TypeAlias = Candidate | Sequence[Candidate] | Mapping[str, Candidate]


@rehearsing()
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
        loss: `"anchored"` (spike timing), `"voltage"`, or `loss(model, sweeps)` returning a
            number to minimise. The default is `"voltage"` for physiological conductance cells,
            and for a `GIF` the likelihood of the spikes.
        optimiser: Any Optax optimiser. It works on parameters scaled to the unit box.
        protocol: For a reference model: a `Protocol`, or `protocol(reference, seed)` returning a
            `Recording` of currents for it to answer.
        effort: How hard to search. The default suits the amount of data.
        progress: Called with the stage and the share done.
        reference_name: What the report calls the reference.
        prefer: How to choose among several models. `"cost"` takes the one with the fewest
            operations within 0.02 of the best coincidence on validation data, and is the default
            with `"auto"`. `"accuracy"` takes the best, and is the default otherwise.
        at_least: Take the cheapest of several models whose validation coincidence reaches this.
    """
    free, freeze = ([names] if isinstance(names, str) else list(names) for names in (free, freeze))
    window, seed = positive("window", window), checked_seed(seed)
    settings = Settings(window, seed, loss, optimiser, effort, free, freeze, bounds or {})
    report, target = progress or (lambda stage, share: None), as_target(to)
    models, is_auto = _named(model)
    is_ranked = is_auto or len(models) > 1
    prefer = _preference(prefer, at_least, is_auto, is_ranked)
    if is_auto and (free or freeze or bounds):
        raise InputError("auto tries several models, so name one to free, freeze or bound.")
    if test is not None and not isinstance(test, Recording):
        raise InputError("test must be a recording, such as jn.read('cell_test.abf').")
    given = None if test is None else test.current_clamp()
    report("preparing data", 0.0)
    target.progress = _within(report, 0.0, 0.1, "reference: ")
    methods = {name: method_for(cell, settings) for name, cell in models.items()}
    foreseen = next((m.model for m in methods.values() if m.keeps_form and not is_ranked), None)
    SideBySide.rehearse(foreseen, target)
    data = target.divide(given, protocol, seed, is_ranked)
    for method in methods.values():
        method.check(data.training)
    if is_auto:
        suited = suited_to(data.training)
        methods = {name: method_for(cell, settings) for name, cell in suited.items()} | methods
    fitted, interrupted, failures = _fit_each(methods, models.keys(), data, report)

    report("ranking", 0.8)
    scales = scales_of(data.training)
    typical = scales.firing_current + scales.current
    cells = {
        name: finished(one.model, data.training, data.validation, window)
        for name, one in fitted.items()
    }
    for cell in cells.values():
        rehearse(partial(cost, cell, typical))
    choice = _choice(cells, target, data.validation, window, prefer, at_least)
    name = next(iter(cells)) if choice is None else choice.name
    best = fitted[name]
    if data.whole is not None and methods[name].is_quick and not interrupted:
        try:
            again = methods[name].fit(data.whole, [], _within(report, 0.8, 0.9, "on all data: "))
            if not (interrupted := again.interrupted):
                best, cells[name] = again, finished(again.model, data.whole, [], window)
        except KeyboardInterrupt:
            interrupted = True

    report("scoring", 0.9)
    target.progress = _within(report, 0.9, 1.0, "reference: ")
    comparison, predicted = judge(cells[name], data.test, window)
    reference_name = reference_name or target.name
    coarse = reference_options(target, data.test, window)
    held_out = {name: Option.of(cell, data.test, window) for name, cell in cells.items()}
    sides = SideBySide.of(cells[name], target, typical)
    costs = {n: sides.model_cost if n == name else cost(c, typical) for n, c in cells.items()}
    points = {n: Point.of(n, option, costs[n]) for n, option in held_out.items()}
    others = [point for n, point in points.items() if n != name]
    if (own_cost := sides.reference_cost) is not None:
        others += [Point.of(reference_name, row, own_cost, is_reference=True) for row in coarse]
    warnings = ["The fit was interrupted; this is its best model so far."] if interrupted else []
    warnings += [
        *failures,
        *(choice.warnings if choice else ()),
        *target.warnings,
        *(f"Test data: {text}" for text in (test.warnings if test else ())),
    ]
    findings = Findings(
        model=name,
        reference=reference_name,
        held_out=data.how,
        seed=seed,
        interrupted=interrupted,
        comparison=comparison,
        side_by_side=sides,
        frontier=Frontier(points[name], others),
        parameters=best.parameters,
        ranking=choice.ranking(costs) if choice else [],
        notes=[*target.notes, *best.notes],
        warnings=warnings + data.warnings,
    )
    report("done", 1.0)
    return FitResult(cells[name], findings.as_json(), data.test, predicted)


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
    return {name: uncalibrated(single(cell)) for name, cell in given.items()}, len(given) < len(
        models
    )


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


def _choice(
    cells: Mapping[str, AbstractNeuron],
    target: AbstractTarget,
    validation: Sequence[Sweep],
    window: float,
    prefer: Preference,
    at_least: float | None,
) -> Choice | None:
    """Choose on validation data, unless a single model was fitted and none was set aside."""
    if len(cells) == 1 and at_least is None:
        return None
    options = {name: Option.of(cell, validation, window) for name, cell in cells.items()}
    # Only the operations of one of our own models can be counted.
    coarse = [] if target.model is None else reference_options(target, validation, window)
    return choose(options, coarse, prefer, at_least)


def _within(report: Progress, begin: float, end: float, name: str) -> Progress:
    return lambda stage, share: report(f"{name}{stage}", begin + (end - begin) * share)


class _Outcome(NamedTuple):
    fitted: dict[str, Fitted]
    interrupted: bool
    failures: list[str]


def _fit_each(
    methods: Mapping[str, AbstractMethod], named: Iterable[str], data: Division, report: Progress
) -> _Outcome:
    """A model that the user has not `named` may fail, as long as another does not."""
    fitted, errors = {}, {}
    for index, (name, method) in enumerate(methods.items()):
        begin, end = (0.1 + 0.7 * k / len(methods) for k in (index, index + 1))
        try:
            method.check(data.training)
            fitted[name] = (method.fit if data.whole is None else method.draft)(
                data.training, data.validation, _within(report, begin, end, f"{name}: ")
            )
        except JaxneuronError as error:
            if name in named:
                raise
            errors[name] = error
            continue
        except KeyboardInterrupt:
            if not fitted:
                raise
        if name not in fitted or fitted[name].interrupted:
            return _Outcome(fitted, True, [])
    if not fitted:
        raise next(iter(errors.values()))
    return _Outcome(
        fitted, False, [f"{name} could not be fitted: {why}" for name, why in errors.items()]
    )

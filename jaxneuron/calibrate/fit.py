"""`fit`: a reference goes in; a calibrated model and held-out scores come out."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import optax

from ..core.checks import checked_seed, positive
from ..core.errors import InputError
from ..core.numerics import private_copy
from ..core.search import Range
from ..core.types import Progress
from ..neurons.base import AbstractNeuron, single
from ..recordings.recording import Recording, Sweep
from ..references.answering import AbstractReference
from ..references.base import AnyProtocol
from ..references.choose import as_target
from ..references.model import respond
from ..scoring.characterise import SideBySide
from ..scoring.ranking import ranking
from ..scoring.scores import compare
from .effort import Effort
from .estimates import Estimate, estimates
from .objectives.choose import Loss, task_for
from .result import Findings, FitResult
from .search import Search
from .space import Space, chosen_ranges, scales_of

Models: TypeAlias = AbstractNeuron | Sequence[AbstractNeuron] | Mapping[str, AbstractNeuron]


class _Settings(NamedTuple):
    window: float
    seed: int
    loss: Loss | None
    optimiser: optax.GradientTransformation | None
    effort: Effort | None


class _Fitted(NamedTuple):
    model: AbstractNeuron
    parameters: dict[str, Estimate]
    interrupted: bool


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
) -> FitResult:
    """Calibrate a model against a reference model or a recording.

    Scores come from data that touches neither fitting nor selection. The same seed gives the same
    model. Interrupted with Ctrl-C, the search stops and its best model so far is scored.

    Args:
        model: The model, or several (by name if you like) to be ranked on validation data.
        to: The reference: a model, a recording, or any simulator as an `AbstractReference`.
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
    settings = _Settings(positive("window", window), checked_seed(seed), loss, optimiser, effort)
    report, models, target = progress or (lambda stage, share: None), _named(model), as_target(to)
    if test is not None and not isinstance(test, Recording):
        raise InputError("test must be a recording, such as jn.read('cell_test.abf').")
    given = None if test is None else test.current_clamp()
    report("preparing data", 0.0)
    data = target.divide(given, protocol, seed, ranked=len(models) > 1)
    scales = scales_of(data.training)
    free, freeze = (names if isinstance(names, str) else list(names) for names in (free, freeze))
    spaces = {
        name: Space.of(cell, chosen_ranges(cell, cell.search_space(scales), free, freeze, bounds))
        for name, cell in models.items()
    }
    fitted: dict[str, _Fitted] = {}
    interrupted = False
    for index, (name, space) in enumerate(spaces.items()):

        def own_report(stage: str, share: float, index: int = index, name: str = name) -> None:
            report(f"{name}: {stage}", 0.1 + 0.8 * (index + share) / len(spaces))

        fitted[name] = _fit_one(space, data.training, data.validation, settings, own_report)
        if interrupted := fitted[name].interrupted:
            break

    report("scoring", 0.9)
    typical = scales.firing_current + scales.current
    cells = {name: one.model for name, one in fitted.items()}
    ranks = ranking(cells, data.validation, settings.window, typical) if len(cells) > 1 else []
    best = ranks[0].model if ranks else next(iter(cells))
    predicted = respond(cells[best], data.test)
    warnings = ["The fit was interrupted; this is its best model so far."] if interrupted else []
    warnings += [
        *target.warnings,
        *(f"Test data: {text}" for text in (test.warnings if test else ())),
    ]
    findings = Findings(
        model=best,
        reference=reference_name or target.name,
        held_out=data.how,
        seed=settings.seed,
        interrupted=interrupted,
        comparison=compare(data.test, predicted, settings.window),
        side_by_side=SideBySide.of(cells[best], target, typical),
        parameters=fitted[best].parameters,
        ranking=ranks,
        notes=list(target.notes),
        warnings=warnings + data.warnings,
    )
    report("done", 1.0)
    return FitResult(cells[best], findings.as_json(), data.test, predicted)


def _named(models: Models) -> dict[str, AbstractNeuron]:
    if not isinstance(models, Mapping):
        cells = list(models) if isinstance(models, Sequence) else [models]
        names = [type(cell).__name__ for cell in cells]
        models = {
            name if names.count(name) == 1 else f"{name} {k}": cell
            for k, (name, cell) in enumerate(zip(names, cells, strict=True))
        }
    if not models:
        raise InputError("No model was given.")
    return {name: single(cell) for name, cell in models.items()}


def _fit_one(
    space: Space,
    training: list[Sweep],
    validation: list[Sweep],
    settings: _Settings,
    report: Progress,
) -> _Fitted:
    """It is never shown the test data."""
    objective, effort, criterion = task_for(settings.loss, space.model, training, settings.window)
    effort, interrupted = settings.effort or effort, False
    with jax.enable_x64(False) if objective.suits_float32 else contextlib.nullcontext():
        search = Search(
            objective, private_copy(space), effort, settings.optimiser, settings.seed, report
        )
        try:
            search.screen()
            search.descend()
            if criterion is not None:
                search.select(criterion(training), criterion(validation) if validation else None)
        except KeyboardInterrupt:
            if not np.isfinite(search.values).any():
                raise
            interrupted = True
    found = estimates(space, search.best, search.spread())
    model = space.model.with_parameters({name: row.value for name, row in found.items()})
    return _Fitted(model, found, interrupted)

"""The models of one fit: fitting each in turn, and choosing among them. None sees the test data."""

import dataclasses
from collections.abc import Collection, Mapping
from functools import partial

from ..core.errors import JaxneuronError
from ..core.precompiling import precompile
from ..core.types import Progress, within
from ..recordings.recording import Sweep
from ..references.base import AbstractTarget
from ..scoring.cost import cost
from ..scoring.features import StepResponses
from ..scoring.frontier import Option, reference_options
from ..scoring.ranking import Choice, Preference, choose
from ..scoring.verdict import passive_faults
from .finishing import finished
from .methods.base import AbstractMethod, Fitted
from .methods.choose import are_real_steps


@dataclasses.dataclass
class Candidates:
    training: list[Sweep]
    validation: list[Sweep]
    whole: list[Sweep] | None
    """Both as they were, if they were cut from one recording. The winner is then fitted to this."""
    window: float
    named: Collection[str]
    """The models that the user asked for. Any other may fail, as long as one does not."""
    methods: dict[str, AbstractMethod] = dataclasses.field(default_factory=dict)
    fitted: dict[str, Fitted] = dataclasses.field(default_factory=dict)
    errors: dict[str, JaxneuronError] = dataclasses.field(default_factory=dict)
    interrupted: bool = False
    _options: dict[str, Option] = dataclasses.field(default_factory=dict)

    def _keep(self, name: str, one: Fitted, training: list[Sweep], validation: list[Sweep]) -> None:
        model = finished(one.model, training, validation, self.window)
        self.fitted[name] = one._replace(model=model)
        precompile(partial(cost, model, 1.0))

    def fit(self, methods: Mapping[str, AbstractMethod], report: Progress) -> None:
        """Fit each of these models, until any is interrupted."""
        self.methods |= methods
        for index, (name, method) in enumerate(methods.items()):
            own = within(report, index / len(methods), (index + 1) / len(methods), f"{name}: ")
            try:
                method.check(self.training)
                fit = method.fit if self.whole is None else method.draft
                one = fit(self.training, self.validation, own)
                self._keep(name, one, self.training, self.validation)
                self.interrupted = one.interrupted
            except JaxneuronError as error:
                if name in self.named:
                    raise
                self.errors[name] = error
            except KeyboardInterrupt:
                if not self.fitted:
                    raise
                self.interrupted = True
            if self.interrupted:
                return

    @property
    def options(self) -> dict[str, Option]:
        """How each model that was fitted does on the validation data."""
        for name, one in self.fitted.items():
            if name not in self._options:
                self._options[name] = Option.of(one.model, self.validation, self.window)
        return self._options

    def reaches(self, score: float) -> bool:
        return any(option.accuracy.score >= score for option in self.options.values())

    def choose(self, target: AbstractTarget, prefer: Preference, at_least: float | None) -> Choice:
        if prefer == "accuracy":
            return choose(self.options, [], prefer, at_least)
        # Only the operations of one of our own models can be counted.
        is_counted = target.model is not None
        coarse = reference_options(target, self.validation, self.window) if is_counted else []
        return choose(self.options, coarse, prefer, at_least, self._unfaithful())

    def _unfaithful(self) -> list[str]:
        """Return the models that charge wrongly, which counts under real steps cannot show."""
        if not are_real_steps(self.training):
            return []
        sweeps = self.whole or [*self.training, *self.validation]
        return [
            name
            for name, one in self.fitted.items()
            if passive_faults(*StepResponses.of(one.model, sweeps).features())
        ]

    def refit(self, name: str, report: Progress) -> None:
        """Fit the winner again with the validation data included, if that is quick."""
        if self.whole is None or not self.methods[name].is_quick or self.interrupted:
            return
        try:
            again = self.methods[name].fit(self.whole, [], report)
            self.interrupted = again.interrupted
            if not again.interrupted:
                self._keep(name, again, self.whole, [])
        except KeyboardInterrupt:
            self.interrupted = True

    @property
    def warnings(self) -> list[str]:
        if self.interrupted:
            return ["The fit was interrupted; this is its best model so far."]
        return [f"{name} could not be fitted: {why}" for name, why in self.errors.items()]

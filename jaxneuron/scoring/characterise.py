"""What a report says about a fitted model besides its scores."""

import dataclasses
from functools import partial

from ..analysis.excitability import RefractoryCurve, pulse_width
from ..analysis.probes import least_step, probe_of
from ..core.files import json_numbers
from ..core.precompiling import precompile
from ..core.types import Document
from ..neurons.base import AbstractNeuron, uncalibrated
from ..neurons.gif import GIF
from ..references.base import AbstractTarget, Cost
from ..references.excitability import Excitability, probed
from .cost import cost


@dataclasses.dataclass(frozen=True)
class SideBySide:
    reference: Excitability
    model: Excitability
    reference_cost: Cost | None
    model_cost: Cost

    @classmethod
    def of(cls, model: AbstractNeuron, target: AbstractTarget, typical: float) -> "SideBySide":
        """`typical` is a current that makes the target fire."""
        theirs = target.excitability(typical)
        ours = probed(
            probe_of(uncalibrated(model)),
            theirs.strongest,
            theirs.class_at,
            pulse_width(model, 1.0),
        )
        their_cost = target.cost if target.model is None else cost(target.model, typical)
        return cls(theirs, ours, their_cost, cost(model, typical))

    @staticmethod
    def precompile(model: AbstractNeuron | None, target: AbstractTarget) -> None:
        """`model` is the one that will be fitted, if that is known."""
        if target.model is not None:
            precompile(partial(cost, target.model, 1.0))
        # A GIF's fit changes its form.
        if model is not None and not isinstance(model, GIF):
            precompile(lambda: least_step(probe_of(model)))

    def as_json(self) -> Document:
        sides = {"reference": self.reference, "model": self.model}
        theirs, ours = self.reference_cost, self.model_cost
        return {
            "fi_curve": {k: side.rates and side.rates._asdict() for k, side in sides.items()},
            "refractory_curve": {
                k: side.refractory and refractory_json(side.refractory) for k, side in sides.items()
            },
            "firing_class": {k: side.firing_class for k, side in sides.items()},
            "rebound": {k: side.rebounds and side.rebounds._asdict() for k, side in sides.items()},
            "cost": {
                "reference": theirs and dataclasses.asdict(theirs),
                "model": dataclasses.asdict(ours),
            },
            "speed_up": theirs and theirs.us_per_cell_second / ours.us_per_cell_second,
        }


def refractory_json(curve: RefractoryCurve) -> Document:
    return {
        "interval_ms": json_numbers(curve.interval),
        "threshold_ratio": json_numbers(curve.threshold_ratio),
    }

"""What a fit returns."""

import dataclasses
import os
from typing import Any

from ..core.display import draw
from .recording import Sweep


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """A calibrated model and its held-out scores.

    Attributes:
        model: The fitted model; of several, the best on validation data.
        scores: Everything in `scores.json`. `scores["coincidence"]` is the headline figure.
        held_out: The sweeps that the scores come from.
        predicted: The model's response to them.
    """

    model: Any
    scores: dict[str, Any]
    held_out: list[Sweep]
    predicted: list[Sweep]

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write `model.json`, `scores.json` and `report.html`."""
        draw("save_fit", self, directory)

    def plot(self) -> Any:
        """Draw the reference and the model on held-out input."""
        return draw("overlay", self)

    def __repr__(self) -> str:
        scores = self.scores
        title = f"{scores['model']} fitted to {scores['reference']}"
        headline = f"held-out coincidence {scores['coincidence']:.2f} at {scores['window_ms']:g} ms"
        return "\n".join([f"{title}: {headline}", *scores["warnings"], *scores["verdict"]])

    def _repr_html_(self) -> str:
        return draw("fit_summary", self)

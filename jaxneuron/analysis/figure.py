"""The `plot` method that every result of an analysis has."""

from typing import Any

from ..core.display import draw


class Drawable:
    def plot(self, axes: Any = None) -> Any:
        """Draw this result, on `axes` if given, and return the figure."""
        return draw("analysis", self, axes)

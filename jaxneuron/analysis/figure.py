"""The `plot` method that every result of an analysis has."""

import abc
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

    from ..report.style import Panel


class AbstractDrawable(abc.ABC):
    @abc.abstractmethod
    def panels(self) -> "list[Panel]":
        """Return a function that draws each panel of its figure, the main one first."""

    def plot(self, axes: "Axes | None" = None) -> "Figure | SubFigure":
        """Draw this result, on `axes` if given, and return the figure."""
        from ..report.analyses import overview

        if axes is None:
            return overview(self.panels())
        draw_main, *_ = self.panels()
        draw_main(axes)
        return axes.figure

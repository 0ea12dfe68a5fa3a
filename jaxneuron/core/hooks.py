"""What a lower layer needs from a higher one. The package fills these in as it is imported."""

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

plot_response: "Callable[..., Figure]"
"""Serves `AbstractNeuron.plot`, which must simulate, though simulation is built on neurons."""

"""NeuroML 2 cells and channels as our own modules."""

from .reader import read_neuroml

__all__ = ["read_neuroml"]

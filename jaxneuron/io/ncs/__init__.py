"""Input files of the NeoCortical Simulator, version 5."""

from .reader import read_ncs, read_ncs_waveform
from .writer import write_ncs

__all__ = ["read_ncs", "read_ncs_waveform", "write_ncs"]

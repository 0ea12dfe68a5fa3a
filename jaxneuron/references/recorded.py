"""A recording as the target of a fit."""

from ..core.errors import InputError
from ..recordings.recording import Recording, Sweep
from .base import AbstractTarget, AnyProtocol, Division, divide_sweeps
from .excitability import Excitability, recorded


class RecordedTarget(AbstractTarget):
    def __init__(self, recording: Recording) -> None:
        self.sweeps = recording.current_clamp()
        self.name, self.notes = recording.name, recording.notes

    def divide(
        self, test: list[Sweep] | None, protocol: AnyProtocol | None, seed: int, ranked: bool
    ) -> Division:
        if protocol is not None:
            raise InputError("A protocol applies to a reference model; a recording has its own.")
        return divide_sweeps(self.sweeps, test, ranked)

    def excitability(self, typical: float) -> Excitability:
        return recorded(self.sweeps, typical)

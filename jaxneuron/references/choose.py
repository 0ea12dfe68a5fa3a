"""What a user's `to=` means, and a recording as the target of a fit."""

from ..core.errors import InputError
from ..neurons.base import AbstractNeuron
from ..recordings.identity import different_cells
from ..recordings.recording import Recording, Sweep
from .answering import AbstractReference
from .base import AbstractTarget, AnyProtocol, DataSplit, divide_sweeps
from .excitability import Excitability, recorded
from .model import ModelReference


class RecordedTarget(AbstractTarget):
    def __init__(self, recording: Recording) -> None:
        self.sweeps = recording.current_clamp()
        self.name, self.notes, self.warnings = recording.name, recording.notes, recording.warnings

    def divide(
        self, test: list[Sweep] | None, protocol: AnyProtocol | None, seed: int, ranked: bool
    ) -> DataSplit:
        if protocol is not None:
            raise InputError("A protocol applies to a reference model; a recording has its own.")
        division = divide_sweeps(self.sweeps, test, ranked)
        if test is None:
            return division
        strangers = different_cells([("The training data", self.sweeps), ("the test data", test)])
        return division._replace(warnings=strangers)

    def excitability(self, typical: float) -> Excitability:
        return recorded(self.sweeps, typical)


def as_target(to: AbstractNeuron | Recording | AbstractReference) -> AbstractTarget:
    if isinstance(to, AbstractReference):
        return to
    if isinstance(to, Recording):
        return RecordedTarget(to)
    if isinstance(to, AbstractNeuron):
        return ModelReference(to)
    raise InputError(
        f"Fit to a model, to jn.read(...) or to a jn.AbstractReference, not to {to!r:.60}."
    )

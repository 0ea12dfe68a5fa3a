"""What a user's `to=` means."""

from ..core.errors import InputError
from ..neurons.base import AbstractNeuron
from ..recordings.recording import Recording
from .answering import AbstractReference
from .base import AbstractTarget
from .model import ModelReference
from .recorded import RecordedTarget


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

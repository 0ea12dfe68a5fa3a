"""What a user's `loss=` means."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

from ...core.errors import unknown
from ...core.search import Range
from ...neurons.base import AbstractNeuron
from ...recordings.recording import Sweep
from .anchored import anchored_task
from .base import Task
from .user import UserLoss, user_task
from .voltage import voltage_task

Loss: TypeAlias = Literal["anchored", "voltage", "features"] | UserLoss


def task_for(
    loss: Loss | None,
    model: AbstractNeuron,
    training: Sequence[Sweep],
    window: float,
    ranges: Mapping[str, Range],
) -> Task:
    if callable(loss):
        return user_task(loss, training)
    if loss is None:
        has_voltage = all(sweep.voltage is not None for sweep in training)
        loss = "voltage" if model.physiological and has_voltage else "anchored"
    if loss == "anchored":
        return anchored_task(model, training, window, ranges)
    if loss == "voltage":
        return voltage_task(model, training, window)
    raise unknown("loss", str(loss), ("anchored", "voltage", "features"))

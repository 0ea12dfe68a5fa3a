"""What a user's `loss=` means."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

from ...core.errors import unknown
from ...neurons.base import AbstractNeuron
from ...recordings.recording import Sweep
from .anchored import anchored_task
from .base import Task
from .user import UserLoss, user_task
from .voltage import voltage_task

Loss: TypeAlias = Literal["anchored", "voltage"] | UserLoss

_BY_NAME = {"anchored": anchored_task, "voltage": voltage_task}


def task_for(
    loss: Loss | None, model: AbstractNeuron, training: Sequence[Sweep], window: float
) -> Task:
    if callable(loss):
        return user_task(loss, training)
    if loss is None:
        has_voltage = all(sweep.voltage is not None for sweep in training)
        loss = "voltage" if model.physiological and has_voltage else "anchored"
    if loss not in _BY_NAME:
        raise unknown("loss", str(loss), _BY_NAME)
    return _BY_NAME[loss](model, training, window)

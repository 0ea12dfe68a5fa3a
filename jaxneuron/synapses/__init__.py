"""Synapses: modules that add a current to any neuron, as channels do."""

from .base import AbstractGradedSynapse, AbstractSpikingSynapse
from .decaying import (
    NMDA,
    AlphaConductance,
    DepressingConductance,
    DoubleExponentialConductance,
    ExponentialConductance,
    ExponentialCurrent,
    RulkovSynapse,
)
from .graded import GapJunction, WangBuzsakiSynapse, WilsonSynapse
from .jump import VoltageJump
from .saturating import SaturatingNMDA
from .tsodyks import TsodyksMarkramConductance, TsodyksMarkramCurrent
from .waveform import WaveformSynapse

__all__ = [
    "NMDA",
    "AbstractGradedSynapse",
    "AbstractSpikingSynapse",
    "AlphaConductance",
    "DepressingConductance",
    "DoubleExponentialConductance",
    "ExponentialConductance",
    "ExponentialCurrent",
    "GapJunction",
    "RulkovSynapse",
    "SaturatingNMDA",
    "TsodyksMarkramConductance",
    "TsodyksMarkramCurrent",
    "VoltageJump",
    "WangBuzsakiSynapse",
    "WaveformSynapse",
    "WilsonSynapse",
]

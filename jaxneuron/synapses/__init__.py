"""Synapses: modules that add a current to any neuron, as channels do."""

from .base import AbstractGradedSynapse, AbstractSpikingSynapse, VoltageJump
from .compound import CompoundSynapse, Receptor, TsodyksMarkramCompound
from .decaying import (
    NMDA,
    AlphaConductance,
    DepressingConductance,
    DoubleExponentialConductance,
    ExponentialConductance,
    ExponentialCurrent,
    RulkovSynapse,
    SaturatingNMDA,
)
from .graded import GapJunction, WangBuzsakiSynapse, WilsonSynapse
from .short_term import TsodyksMarkramConductance, TsodyksMarkramCurrent, WaveformSynapse

__all__ = [
    "NMDA",
    "AbstractGradedSynapse",
    "AbstractSpikingSynapse",
    "AlphaConductance",
    "CompoundSynapse",
    "DepressingConductance",
    "DoubleExponentialConductance",
    "ExponentialConductance",
    "ExponentialCurrent",
    "GapJunction",
    "Receptor",
    "RulkovSynapse",
    "SaturatingNMDA",
    "TsodyksMarkramCompound",
    "TsodyksMarkramConductance",
    "TsodyksMarkramCurrent",
    "VoltageJump",
    "WangBuzsakiSynapse",
    "WaveformSynapse",
    "WilsonSynapse",
]

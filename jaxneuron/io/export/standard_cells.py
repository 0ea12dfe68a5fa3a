"""Models that NeuroML 2 has a cell type for."""

import math
from typing import TypeAlias

from ...core.compiler import double_precision
from ...core.component import Scalar
from ...neurons.base import AbstractNeuron
from ...neurons.integrate_and_fire import LIF, AdEx
from ...neurons.izhikevich import Izhikevich

Attributes: TypeAlias = dict[str, tuple[Scalar, str]]
"""Each value with its unit."""


def _izhikevich(cell: Izhikevich) -> Attributes | None:
    """Return the 2007 form, which absorbs all of the interface except a refractory time."""
    with double_precision():
        rest = cell.initial_state()
        at_rest = abs(cell.equations(rest, cell.offset)["v"]) < 1e-6
    gain, scale, v = cell.gain, cell.voltage_scale, float(rest["v"])
    if cell.refractory or cell.u_decay != 1 or not at_rest or min(gain, scale) <= 0:
        return None
    voltages = {"v0": v, "vr": v, "vt": -25 * cell.linear - v, "vpeak": cell.v_peak, "c": cell.c}
    return {
        "C": (cell.time_scale / (gain * scale), "pF"),
        "k": (0.04 / (gain * scale**2), "nS_per_mV"),
        "a": (cell.a / cell.time_scale, "per_ms"),
        "b": (cell.b / (gain * scale), "nS"),
        "d": (cell.d / gain, "pA"),
        **{name: (cell.voltage({"v": value}), "mV") for name, value in voltages.items()},
    }


def standard_cell(cell: AbstractNeuron) -> tuple[str, Attributes] | None:
    """Return the element's name, and its attributes with their units."""
    if cell.currents or cell.latency:
        return None
    if type(cell) is Izhikevich:
        attributes = _izhikevich(cell)
        return None if attributes is None else ("izhikevich2007Cell", attributes)
    interface = (cell.gain, cell.offset, cell.time_scale, cell.voltage_scale, cell.voltage_offset)
    if not (type(cell) is LIF or type(cell) is AdEx) or interface != (1, 0, 1, 1, 0):
        return None
    shared = {
        "C": (cell.capacitance, "pF"),
        "reset": (cell.v_reset, "mV"),
        "refract": (cell.refractory, "ms"),
    }
    if type(cell) is LIF:
        # The standard type starts at its leak's reversal, even where that lies above threshold.
        if not math.isclose(cell.initial_state()["v"], cell.v_rest, abs_tol=1e-4):
            return None
        leak = {"leakConductance": (cell.g_leak, "nS"), "leakReversal": (cell.v_rest, "mV")}
        return "iafRefCell", shared | leak | {"thresh": (cell.v_threshold, "mV")}
    assert isinstance(cell, AdEx)
    # The standard type starts at EL, which is rest only while the exponential is negligible there.
    if cell.slope <= 0 or cell.v_threshold - cell.v_rest < 5 * cell.slope:
        return None
    return "adExIaFCell", shared | {
        "gL": (cell.g_leak, "nS"),
        "EL": (cell.v_rest, "mV"),
        "VT": (cell.v_threshold, "mV"),
        "thresh": (cell.v_spike, "mV"),
        "delT": (cell.slope, "mV"),
        "tauw": (cell.tau_w, "ms"),
        "a": (cell.a, "nS"),
        "b": (cell.b, "pA"),
    }

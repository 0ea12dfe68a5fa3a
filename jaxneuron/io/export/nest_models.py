"""Models that NEST has built in, with their parameters."""

from typing import NamedTuple

import numpy as np

from ...channels.adaptation import SpikeTriggered
from ...core.compiler import double_precision
from ...core.component import Parameter
from ...core.errors import InputError
from ...neurons.base import AbstractNeuron
from ...neurons.gif import GIF, HAZARD_AT_THRESHOLD
from ...neurons.integrate_and_fire import LIF, MAT, AdEx
from ...neurons.izhikevich import Izhikevich

# In ms. NEST fires on its grid and integrates Izhikevich's cell by Euler's method, so these are
# the steps at which it keeps within half a ms of our spikes.
_STEP, _EULER_STEP = 0.01, 0.002
# In mV: a GIF with so sharp a threshold has no noise to speak of.
_SHARP = 1e-6
# The vertex of Izhikevich's parabola, and its value there.
_VERTEX, _LOWEST = -62.5, -16.25
_USE_NESTML = "Use nestml."


class NestModel(NamedTuple):
    name: str
    parameters: dict[str, Parameter]
    step: float
    input_gain: Parameter = 1.0
    """Multiplies every current that it is given."""
    voltage_scale: Parameter = 1.0
    voltage_offset: Parameter = 0.0
    noisy: dict[str, Parameter] | None = None
    """The parameters that differ with its escape noise on."""


def _membrane(cell: LIF | AdEx | MAT | GIF) -> dict[str, Parameter]:
    """Return the membrane in the read-out's units, which take up gain, offset and time scale."""
    size = cell.gain * cell.voltage_scale
    return {
        "C_m": cell.capacitance * cell.time_scale / size,
        "g_L": cell.g_leak / size,
        "E_L": cell.voltage({"v": cell.v_rest}),
        "I_e": cell.offset / cell.gain,
        "t_ref": cell.refractory,
    }


def _with_tau(parameters: dict[str, Parameter]) -> dict[str, Parameter]:
    leak = parameters.pop("g_L")
    return parameters | {"tau_m": parameters["C_m"] / leak}


def _lif(cell: LIF) -> NestModel:
    voltages = {"V_th": cell.v_threshold, "V_reset": cell.v_reset}
    own = {name: cell.voltage({"v": v}) for name, v in voltages.items()}
    return NestModel("iaf_psc_exp", _with_tau(_membrane(cell) | own), _STEP)


def _adex(cell: AdEx) -> NestModel:
    if cell.v_reset >= cell.v_spike:
        raise InputError(f"NEST needs a reset below the spike. {_USE_NESTML}")
    voltages = {"V_th": cell.v_threshold, "V_reset": cell.v_reset, "V_peak": cell.v_spike}
    own = {name: cell.voltage({"v": v}) for name, v in voltages.items()} | {
        "Delta_T": cell.slope * cell.voltage_scale,
        "tau_w": cell.tau_w * cell.time_scale,
        "a": cell.a / (cell.gain * cell.voltage_scale),
        "b": cell.b / cell.gain,
        "w": cell.initial_state()["w"] / cell.gain,
    }
    return NestModel("aeif_psc_exp", _membrane(cell) | own, _STEP)


def _mat(cell: MAT) -> NestModel:
    own = {
        "omega": cell.voltage({"v": cell.v_threshold}),
        "alpha_1": cell.alpha1 * cell.voltage_scale,
        "alpha_2": cell.alpha2 * cell.voltage_scale,
        "tau_1": cell.tau1 * cell.time_scale,
        "tau_2": cell.tau2 * cell.time_scale,
        # NEST needs one step at least, and synapses whose time constants are not the membrane's.
        "t_ref": max(float(cell.refractory), _STEP),
        "tau_syn_ex": 1.01,
        "tau_syn_in": 3.01,
    }
    if cell.beta:
        # Nor may this one be, but a thousandth more moves no spike.
        is_alike = np.isclose(cell.tau_v, cell.capacitance / cell.g_leak, rtol=1e-4)
        tau_v = cell.tau_v * (1.001 if is_alike else 1)
        own |= {"beta": cell.beta / cell.time_scale, "tau_v": tau_v * cell.time_scale}
    name = "amat2_psc_exp" if cell.beta else "mat2_psc_exp"
    return NestModel(name, _with_tau(_membrane(cell) | own), _STEP)


def _izhikevich(cell: Izhikevich) -> NestModel:
    """NEST's has no time scale, but a voltage stretched about the parabola's vertex takes it up."""
    if cell.refractory or cell.u_decay != 1:
        raise InputError(
            "NEST's izhikevich has no refractory time. Fit with --freeze refractory, or use nestml."
        )
    tau, vertex = cell.time_scale, -cell.linear / 0.08
    lowest, b = cell.constant - 0.04 * vertex**2, cell.b / tau

    def voltage(v: Parameter) -> Parameter:
        return (v - vertex) / tau + _VERTEX

    # NEST's u is ours over tau squared, plus what makes it relax to b times its own voltage.
    shift = b * voltage(cell.v_recovery)
    rest = cell.initial_state()
    parameters = {
        "a": cell.a / tau,
        "b": b,
        "c": voltage(cell.c),
        "d": cell.d / tau**2,
        "V_th": voltage(cell.v_peak),
        "I_e": (lowest + cell.offset) / tau**2 - _LOWEST + shift,
        "V_m": voltage(rest["v"]),
        "U_m": rest["u"] / tau**2 + shift,
    }
    scale = cell.voltage_scale * tau
    offset = cell.voltage({"v": vertex}) - scale * _VERTEX
    return NestModel("izhikevich", parameters, _EULER_STEP, cell.gain / tau**2, scale, offset)


def _gif(cell: GIF) -> NestModel:
    terms = [
        part for part in cell.currents.values() if type(part) is SpikeTriggered and part.g is None
    ]
    if (
        len(terms) < len(cell.currents)
        or cell.v_peak is not None
        or cell.v_floor is not None
        or cell.prediction_memory is not None
        or cell.reset_resistance is not None
    ):
        raise InputError(f"NEST has only the classic form. {_USE_NESTML}")
    if (cell.gain, cell.voltage_scale) != (1, 1):
        raise InputError(f"its gain or voltage scale is not 1. {_USE_NESTML}")
    period = float(cell.period)
    currents = [part for part in terms if part.amplitude is not None]
    shifts = [part for part in terms if part.threshold is not None]
    own = {
        "V_reset": cell.voltage({"v": cell.v_reset}),
        "lambda_0": 1000 * HAZARD_AT_THRESHOLD,
        "Delta_V": _SHARP,
        "V_T_star": cell.voltage({"v": cell.without_noise().v_threshold}),
        "tau_stc": [part.tau for part in currents],
        # NEST starts a current's decay one step sooner, and takes it as outward.
        "q_stc": [-part.amplitude * np.exp(period / part.tau) for part in currents],
        "tau_sfa": [part.tau for part in shifts],
        "q_sfa": [part.threshold for part in shifts],
    }
    noisy = None
    if cell.delta_v is not None:
        noisy = {"Delta_V": cell.delta_v, "V_T_star": cell.voltage({"v": cell.v_threshold})}
    return NestModel("gif_psc_exp", _membrane(cell) | own, period, noisy=noisy)


_BUILT_IN = {LIF: _lif, AdEx: _adex, MAT: _mat, Izhikevich: _izhikevich, GIF: _gif}


def nest_model(cell: AbstractNeuron) -> NestModel:
    if type(cell) not in _BUILT_IN or (cell.currents and type(cell) is not GIF):
        raise InputError(f"NEST has no such model built in. {_USE_NESTML}")
    if min(cell.gain, cell.voltage_scale) <= 0:
        raise InputError(f"its gain or voltage scale is not positive. {_USE_NESTML}")
    with double_precision():
        model = _BUILT_IN[type(cell)](cell)
        parameters = {"V_m": cell.voltage(cell.initial_state())} | model.parameters
        return model._replace(
            parameters={k: np.asarray(x, float).tolist() for k, x in parameters.items()}
        )

"""The bounds of the abstract models."""

import jax.numpy as jnp

from ...core.component import Scalar
from ...core.search import Range, Scales, around
from ...neurons.base import AbstractNeuron
from ...neurons.gif import GIF
from ...neurons.integrate_and_fire import LIF, MAT, AdEx
from ...neurons.izhikevich import Izhikevich
from ...neurons.maps import short_or_long
from ...neurons.ncs import NCSCell
from ...neurons.patterns import SteppedIzhikevich
from ...neurons.rulkov import Rulkov
from .base import REST_LEEWAY, built_in_space, latency_space, later_space, read_out_space
from .currents import space_of_currents

# A slower `y` barely moves within a training sweep, so a fit cannot see where it drifts later.
_SLOWEST_FITTED_MU = 3e-4
# A fit may put any of the cell's potentials this many mV from its rest. The leak's reversal
# stands in for currents that the model lacks, so it can lie far off.
_VOLTAGE_REACH = 100.0
# In MOhm: more than any patch or sharp electrode leaves uncompensated.
_MOST_RESISTANCE = 200.0
# A fit takes the cell's capacitance and conductances to be right within this factor.
_SIZE_FACTOR = 5.0


def _passive_space(scales: Scales) -> dict[str, Range]:
    return {
        "g_leak": Range(scales.current / 300, 3 * scales.current, log=True),
        "capacitance": Range(0.3, 200.0, log=True, convert=lambda model, tau: tau * model.g_leak),
        "v_rest": Range(scales.rest - REST_LEEWAY, scales.rest + REST_LEEWAY),
    }


def _above_rest(low: float, high: float) -> Range:
    return Range(low, high, convert=lambda model, height: model.v_rest + height)


def _below_threshold() -> Range:
    return Range(0.5, 150.0, log=True, convert=lambda model, depth: model.v_threshold - depth)


@built_in_space.register
def _lif(cell: LIF, scales: Scales) -> dict[str, Range]:
    return _passive_space(scales) | {
        "v_threshold": _above_rest(0.5, 60.0),
        "v_reset": _below_threshold(),
        "refractory": scales.refractory(),
        **latency_space(),
    }


@built_in_space.register
def _adex(cell: AdEx, scales: Scales) -> dict[str, Range]:
    return _passive_space(scales) | {
        "v_threshold": _above_rest(0.5, 50.0),
        "slope": Range(0.3, 12.0, log=True),
        "cutoff": Range(1.0, 6.0),
        "tau_w": Range(1.0, 1000.0, log=True),
        "a": Range(0.2, 40.0, log=True, convert=lambda model, x: (x - 1) * model.g_leak),
        "b": Range(scales.current / 300, scales.current * 50, log=True),
        "v_reset": _below_threshold(),
        "refractory": scales.refractory(),
        **latency_space(),
    }


@built_in_space.register
def _mat(cell: MAT, scales: Scales) -> dict[str, Range]:
    return _passive_space(scales) | {
        "v_threshold": _above_rest(-5.0, 50.0),
        "alpha1": Range(1.0, 500.0, log=True),
        "alpha2": Range(0.03, 30.0, log=True),
        "tau1": Range(1.0, 60.0, log=True),
        "tau2": Range(30.0, 2000.0, log=True),
        "tau_v": Range(1.0, 200.0, log=True),
        "beta": Range(-1.5, 2.5, convert=lambda model, x: x / model.tau_v),
        "refractory": scales.refractory(),
    }


@built_in_space.register
def _izhikevich(cell: Izhikevich, scales: Scales) -> dict[str, Range]:
    """Good fits lie far from the presets, where parameters scale together."""

    def input_size(model: Izhikevich) -> Scalar:
        return jnp.abs(model.gain) * scales.current

    return {
        "time_scale": Range(0.1, 300.0, log=True),
        "refractory": scales.refractory(),
        "gain": Range(0.2, 100.0, True, lambda m, speed: speed * m.time_scale / scales.current),
        "a": Range(0.5, 1000.0, True, lambda m, tau: m.time_scale / tau),
        "b": Range(-2.5, 3.0, False, lambda m, x: x * jnp.sqrt(1 + input_size(m) / 10)),
        "c": Range(10.0, 600.0, True, lambda m, depth: m.v_peak - depth),
        "d": Range(0.005, 50.0, True, lambda m, x: x * input_size(m)),
        "offset": scales.rheobase(lambda model, current: model.onset() - model.gain * current),
        **latency_space(),
        **read_out_space(scales),
    }


@built_in_space.register
def _stepped_izhikevich(cell: SteppedIzhikevich, scales: Scales) -> dict[str, Range]:
    # The step belongs to the published pattern, and `time_scale` already moves the clock.
    return {
        name: r
        for name, r in built_in_space.dispatch(AbstractNeuron)(cell, scales).items()
        if name != "dt"
    }


@built_in_space.register
def _rulkov(cell: Rulkov, scales: Scales) -> dict[str, Range]:
    def offset(model: Rulkov, current: Scalar) -> Scalar:
        if model.y_fixed is None:
            onset = (2 - jnp.sqrt(model.alpha) - model.sigma) / model.s
        else:
            onset = (1 - 2 * jnp.sqrt(model.alpha) - model.y_fixed) / model.beta
        return onset - model.gain * current

    def seen_or_frozen(_: Rulkov, mu: Scalar) -> Scalar:
        return jnp.where(mu < _SLOWEST_FITTED_MU, 0.0, mu)

    def after_spike(model: Rulkov, place: Scalar) -> Scalar:
        # What is searched is the sum of `H` over time, from -3 to 22. Slow adaptation and a
        # brief depolarisation, which makes the reset shallower, then have equal room.
        return (1 - model.gamma_hp) * 0.3 * jnp.sinh(place)

    slow = {
        "mu": Range(3e-5, 0.5, log=True, convert=seen_or_frozen),
        "beta": Range(0.01, 10.0, log=True),
    }
    return {
        "alpha": Range(1.03, 7.0, log=True),
        **(slow if cell.y_fixed is None else {}),
        "gamma_hp": Range(0.002, 0.8, log=True, convert=lambda _, loss: 1 - loss),
        "g_hp": Range(-3.0, 5.0, convert=after_spike),
        # `alpha` and the offset set its time constant, so the period need not be tuned.
        "time_scale": Range(0.0, 1.0, convert=short_or_long),
        "refractory": scales.refractory(),
        "gain": Range(0.003 / scales.current, 5 / scales.current, log=True),
        "offset": scales.rheobase(offset),
        **read_out_space(scales),
    }


@built_in_space.register
def _ncs(cell: NCSCell, scales: Scales) -> dict[str, Range]:
    # The cell is already in real units, and its tick is no property of the neuron.
    sizes = {"capacitance": cell.capacitance, "g_rest": cell.g_rest}
    sizes |= {f"{name}.g": getattr(part, "g", 0.0) for name, part in cell.channels.items()}
    threshold = float(cell.v_threshold)
    return {
        **{name: around(float(x), _SIZE_FACTOR, True) for name, x in sizes.items() if x > 0},
        "v_rest": Range(scales.rest - REST_LEEWAY, scales.rest + REST_LEEWAY),
        "v_threshold": Range(threshold - REST_LEEWAY, threshold + REST_LEEWAY),
    }


@built_in_space.register
def _gif(cell: GIF, scales: Scales) -> dict[str, Range]:
    potential = Range(scales.rest - _VOLTAGE_REACH, scales.rest + _VOLTAGE_REACH)
    space = {
        "capacitance": Range(scales.current / 300, 300 * scales.current, log=True),
        "g_leak": Range(scales.current / 3000, 10 * scales.current, log=True),
        "v_rest": potential,
        "v_threshold": potential,
        "v_reset": potential,
    }
    if cell.delta_v is not None:
        space["delta_v"] = Range(0.02, 30.0, log=True)
    if cell.electrode is not None:
        space["electrode"] = Range(-_MOST_RESISTANCE, _MOST_RESISTANCE)
    # A few fixed time constants span any decay, and leave the likelihood a single peak.
    terms = space_of_currents(cell, scales)
    return space | {name: limits for name, limits in terms.items() if not name.endswith(".tau")}


@later_space.register
def _gif_later(cell: GIF, scales: Scales) -> dict[str, Range]:
    return {}

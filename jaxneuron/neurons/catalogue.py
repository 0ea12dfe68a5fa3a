"""Every named model."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import equinox as eqx

from ..core.errors import unknown
from . import presets
from .base import AbstractNeuron
from .integrate_and_fire import LIF, MAT, AdEx
from .izhikevich import Izhikevich
from .oscillators import FitzHughNagumo, HindmarshRose
from .patterns import PATTERN_NAMES, pattern
from .rulkov import Rulkov

_wilson, _pospischil, _mainen = presets.wilson, presets.pospischil, presets.mainen_sejnowski
_relay = presets.huguenard_mccormick

# A family's bare name means its first preset.
_CATALOGUE: dict[str, tuple[str, Callable[[], AbstractNeuron]]] = {
    "hodgkin-huxley": ("Squid axon (1952)", presets.hodgkin_huxley),
    "hodgkin-huxley:reduced": (
        "Two-variable reduction",
        partial(presets.hodgkin_huxley, reduced=True),
    ),
    "wang-buzsaki": ("Fast-spiking hippocampal interneuron (1996)", presets.wang_buzsaki),
    "wang-buzsaki:cond-exp": ("With two synapses, as in NEST", presets.wang_buzsaki_cond_exp),
    "wilson:rs": (
        "Polynomial cortical cell (1999), regular spiking",
        partial(_wilson, g_t=0.1, g_h=5, tau_r=4.2),
    ),
    "wilson:fs": ("Fast spiking", partial(_wilson, g_t=0.25, g_h=0, tau_r=1.5)),
    "wilson:cb": ("Continuous bursting", partial(_wilson, g_t=2.25, g_h=9.5, tau_r=4.2)),
    "wilson:ib1": ("One burst, then single spikes", partial(_wilson, g_t=0.8, g_h=4, tau_r=4.2)),
    "wilson:ib2": ("A long burst, then more", partial(_wilson, g_t=1.2, g_h=3.4, tau_r=4.2)),
    "wilson:chattering": (
        "A known poor match to chattering",
        partial(_wilson, g_t=2.25, g_h=9.5, tau_r=4.2, speed=3),
    ),
    "pospischil:rs": (
        "Minimal cortical cell (2008), regular spiking",
        partial(_pospischil, diameter=96, g_leak=0.1, e_leak=-70, g_kd=5, v_start=-70, g_m=0.07),
    ),
    "pospischil:fs": (
        "Fast spiking",
        partial(_pospischil, diameter=67, g_leak=0.15, e_leak=-70, g_kd=10, v_start=-70),
    ),
    "pospischil:ib": (
        "Intrinsic bursting",
        partial(
            _pospischil,
            diameter=96,
            g_leak=0.01,
            e_leak=-85,
            g_kd=5,
            v_start=-84,
            g_m=0.03,
            g_l=0.17,
        ),
    ),
    "pospischil:lts": (
        "Low-threshold spiking",
        partial(
            _pospischil,
            diameter=96,
            g_leak=0.01,
            e_leak=-85,
            g_kd=5,
            v_start=-84,
            g_m=0.03,
            g_t=0.4,
        ),
    ),
    "cortical": ("A conductance cell to fit to real cortical cells", presets.cortical),
    "traub": ("The cell of the COBAHH benchmark (Brette et al. 2007)", presets.traub),
    "mainen-sejnowski": ("Two-compartment cortical cell (1996), rho 165", _mainen),
    "mainen-sejnowski:steady": ("rho 50", partial(_mainen, rho=50)),
    "mainen-sejnowski:adapting": ("rho 140", partial(_mainen, rho=140)),
    "mainen-sejnowski:bursting": ("rho 200", partial(_mainen, rho=200)),
    "huguenard-mccormick": ("Thalamic relay cell, after the papers of 1992", _relay),
    "huguenard-mccormick:cat": ("With weaker leaks", partial(_relay, 7.0, 2.2)),
    "huguenard-mccormick:delta": (
        "Bursts at 2 Hz by itself",
        partial(_relay, 7.0, 0.25, 5.0, -90.0),
    ),
    "morris-lecar:class-1": (
        "Barnacle muscle (1981); firing starts at a fold",
        partial(presets.morris_lecar, g_ca=4.0, v_half=12.0, slope=17.4, phi=1 / 15),
    ),
    "morris-lecar:class-2": (
        "Firing starts at a Hopf point",
        partial(presets.morris_lecar, g_ca=4.4, v_half=2.0, slope=30.0, phi=0.04),
    ),
    "ncs": ("NeoCortical Simulator cell with Km, Ka and Kahp", presets.ncs),
    "izhikevich:rs": ("Simple model (2003), regular spiking", Izhikevich),
    "izhikevich:fs": ("Fast spiking", partial(Izhikevich, a=0.1, d=2)),
    "izhikevich:ib": ("Intrinsic bursting", partial(Izhikevich, c=-55, d=4)),
    "izhikevich:ch": ("Chattering", partial(Izhikevich, c=-50, d=2)),
    "izhikevich:lts": ("Low-threshold spiking", partial(Izhikevich, b=0.25, d=2)),
    "izhikevich:tc": ("Thalamo-cortical", partial(Izhikevich, b=0.25, d=0.05)),
    "rulkov:rs": ("Two-variable map (2004), regular spiking", Rulkov),
    "rulkov:ib": ("Intrinsic bursting", partial(Rulkov, alpha=4.1, sigma=-0.036, beta=0.33)),
    "rulkov:fs": ("Fast spiking", partial(Rulkov, alpha=3.8, beta=0.1, y_fixed=-2.9, g_hp=0.1)),
    "lif": ("Leaky integrate-and-fire", partial(LIF, refractory=2.0)),
    "adex": ("Adaptive exponential integrate-and-fire (2005)", AdEx),
    "adex:extended": ("With a moving threshold and more currents, to fit", presets.extended_adex),
    "gif:classic": ("Generalised integrate-and-fire with escape noise (2015)", presets.classic_gif),
    "gif:learned": ("With a current and a threshold that a fit learns", presets.learned_gif),
    "learned-map": ("A small map for long steps, whose shape a fit learns", presets.learned_map),
    **{
        f"dendritic-map:{nodes}": (
            f"A learned map with {nodes} dendritic nodes, to fit to a NEURON cell's tree",
            partial(presets.dendritic_map, nodes),
        )
        for nodes in (10, 3, 0)
    },
    "mat": ("Multi-timescale adaptive threshold (2009)", partial(MAT, refractory=2.0)),
    "fitzhugh-nagumo": ("Cubic relaxation oscillator (1961)", FitzHughNagumo),
    "hindmarsh-rose": ("Three-variable burster (1984)", HindmarshRose),
    **{
        f"izhikevich:{name}": (
            "A pattern of 2004, at its published Euler step",
            lambda name=name: pattern(name).model,
        )
        for name in PATTERN_NAMES
    },
}


def models() -> dict[str, str]:
    """Return every name that `model` takes, each with a line that describes the cell.

    Examples:
        >>> "hodgkin-huxley" in jn.models()
        True
    """
    return {name: description for name, (description, _) in _CATALOGUE.items()}


def model(name: str) -> AbstractNeuron:
    """Return a published cell, with its published parameters.

    Args:
        name: One of `models()`, such as `"wang-buzsaki"` or `"izhikevich:fs"`. A family's name
            alone gives its first cell.

    Examples:
        >>> sorted(jn.model("wang-buzsaki").currents)
        ['k', 'leak', 'na']
    """
    families = {full.partition(":")[0]: full for full in reversed(_CATALOGUE)}
    key = name.strip().lower()
    key = families.get(key, key)
    if key not in _CATALOGUE:
        raise unknown("model", name, dict.fromkeys([*reversed(families), *_CATALOGUE]))
    return _CATALOGUE[key][1]()


def name_of(cell: AbstractNeuron) -> str:
    """Return the name under which `model` gives this very cell, or else that of its class."""
    for name, (_, build) in _CATALOGUE.items():
        if eqx.tree_equal(build(), cell):
            return name
    return type(cell).__name__

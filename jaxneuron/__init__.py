"""Differentiable point neurons, and calibration of cheap ones against detailed or real cells."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line can start before JAX does.
_HOMES = {
    "core.component": ["parameter"],
    "core.errors": ["InputError", "JaxneuronError", "SimulationError"],
    "core.search": ["Range", "Scales"],
    "stimuli.formulas": ["PulseTrain", "Ramp", "Sine", "Step"],
    "stimuli.sampled": ["OUNoise", "Sampled"],
    "stimuli.synaptic": ["Conductance", "Presynaptic", "SpikeTrain"],
    "neurons.base": ["AbstractMapNeuron", "AbstractNeuron", "AbstractODENeuron"],
    "neurons.catalogue": ["model", "models"],
    "neurons.integrate_and_fire": ["LIF", "MAT", "AdEx"],
    "neurons.izhikevich": ["Izhikevich"],
    "neurons.membrane": ["Compartment", "Membrane"],
    "neurons.ncs": ["NCSCell"],
    "neurons.oscillators": ["FitzHughNagumo", "HindmarshRose"],
    "neurons.patterns": ["pattern"],
    "neurons.rulkov": ["Rulkov"],
    "solve.simulate": ["simulate"],
    "solve.solvers": ["DampedMidpoint", "StaggeredExponential"],
    "solve.trace": ["Trace"],
    "calibrate.fit": ["fit"],
    "calibrate.kinetics": ["fit_channel"],
    "calibrate.netlet": ["netlet"],
    "calibrate.protocol": ["Protocol"],
    "calibrate.recording": ["Recording", "Sweep"],
    "calibrate.result": ["FitResult"],
    "calibrate.scores": ["coincidence_factor", "score"],
    "calibrate.search": ["Effort"],
    "calibrate.spikes": ["detect_spikes"],
    "io.export": ["export"],
    "io.model_file": ["load", "save"],
    "io.ncs": ["read_ncs", "read_ncs_waveform", "write_ncs"],
    "io.recordings.read": ["read"],
    "io.recordings.write": ["as_recording", "to_neo", "to_pandas", "write"],
}
_PACKAGES = ["analysis", "channels", "network", "synapses"]
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOME_OF:
        return getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

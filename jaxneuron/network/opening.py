"""Whether a cell's spikes can open a synapse that follows its voltage."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.component import Scalar
from ..core.currents import advanced
from ..core.errors import InputError
from ..core.numerics import as_array, as_floats
from ..neurons.base import AbstractNeuron, mean_spike_of
from ..neurons.membrane import Membrane
from ..solve.batching import is_outermost
from ..solve.given import first_of_batch
from ..synapses import AbstractGradedSynapse

# In mV: the height of a real spike, which is also about that of Wilson's in its own units.
_SPIKE_PEAK = 30.0
# A synapse is held at a voltage for this many steps of this many ms.
_STEPS, _STEP = 4, 0.25
# A synapse that opens by less than this fraction of what a real spike opens transmits nothing.
_SHUT = 0.01


def _highest_voltage(model: AbstractNeuron) -> Scalar:
    rest = model.initial_state()
    if isinstance(model, Membrane):
        return model.voltage(rest | {"v": _SPIKE_PEAK})
    at_threshold = rest | {"v": rest["v"] - model.past_threshold(rest)}
    return jnp.maximum(model.voltage(at_threshold), model.voltage(model.forced_spike(rest)))


@jax.jit
def _conductances(
    synapse: AbstractGradedSynapse, model: AbstractNeuron
) -> tuple[Scalar, Float[Array, " 2"]]:
    """Return the model's highest voltage, and the conductance there and at a real spike's peak."""

    def opened(v: Array) -> Scalar:
        state, signals = as_floats(synapse.initial_state(v, {})), {"presynaptic": v}
        for _ in range(_STEPS):
            state = advanced(synapse.kinetics(state, v, signals), state, _STEP)
        conductance, _ = synapse.transmit(state, v)
        return conductance

    highest = _highest_voltage(first_of_batch(model))
    return highest, jnp.asarray(jax.vmap(opened)(jnp.array([highest, _SPIKE_PEAK])))


def check_can_open(name: str, synapse: AbstractGradedSynapse, source: AbstractNeuron) -> None:
    """Refuse the projection `name` if it would transmit nothing, however its source fires."""
    # Of another cell that shapes its own spike, the height is known only by running it.
    has_known_peak = not source.shapes_own_spike or isinstance(source, Membrane)
    if source.physiological or mean_spike_of(source) is not None or not has_known_peak:
        return
    if not is_outermost((synapse, source)):
        return
    highest, (own, real) = jax.device_get(_conductances(*jax.tree.map(as_array, (synapse, source))))
    if own < _SHUT * real:
        raise InputError(
            f"Projection {name!r} would transmit nothing: its {type(source).__name__} cells rise "
            f"only to {highest:.0f} mV, which does not open a {type(synapse).__name__}. Use a "
            "spike-driven synapse, or cells fitted to a reference, which carry its mean spike."
        )

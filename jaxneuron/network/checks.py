"""Checks of a network: whether its graded synapses can open, and the options of a run."""

from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..core.checks import checked_seed, positive
from ..core.component import Parameter, Scalar, is_traced
from ..core.currents import advanced
from ..core.errors import InputError, unknown
from ..core.numerics import as_array, as_floats
from ..neurons.base import AbstractNeuron, mean_spike_of
from ..neurons.membrane import Membrane
from ..solve.batching import is_outermost
from ..solve.given import first_of_batch, recordable
from ..synapses import AbstractGradedSynapse, AbstractSpikingSynapse
from .engine.groups import whole_model
from .engine.request import Blueprint, Watch
from .parts import Chosen, chosen_cells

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


def checked_sites(given: ArrayLike, model: AbstractNeuron) -> np.ndarray:
    """Return the names of the model's synapses that one projection reaches, which must be alike."""
    names = np.asarray(given)
    if not names.size or not all(isinstance(name, str) for name in {*names.ravel().tolist()}):
        raise InputError(f"Expected a synapse's name, or one for each synapse, not {given!r:.60}.")
    names = names.astype(str)
    first, *others = (model.synapse(name) for name in np.unique(names).tolist())

    # A source's terminals are followed once, for the whole projection.
    def released(synapse: AbstractSpikingSynapse) -> Parameter:
        return synapse.release(synapse.release(synapse.initial_terminal(), 0.0)[0], 10.0)[1]

    def is_alike(other: AbstractSpikingSynapse) -> bool:
        if type(other) is not type(first):
            return False
        factors = released(first), released(other)
        return is_traced(factors) or np.array_equal(*factors)

    if not all(map(is_alike, others)):
        raise InputError(
            "Its synapses differ in class or in short-term plasticity. Give each kind a projection."
        )
    return names


# The default room for spikes: a high rate (kHz) plus some to spare while that costs little, then
# a lower rate, up to a number that takes 240 MB.
_HIGH_RATE, _SPARE, _CHEAP_ROOM, _LOW_RATE, _MOST_ROOM = 0.5, 1000, 2e6, 0.1, 3e7


def as_seed(seed: int | Parameter) -> Parameter:
    if is_traced(seed):
        return jnp.asarray(seed).astype(jnp.uint32)
    number = np.asarray(seed)[()] if hasattr(seed, "dtype") else seed
    return np.asarray(checked_seed(number) % 2**32, np.uint32)  # pyright: ignore[reportArgumentType]


def watched_cells(
    network: Blueprint, voltages: Mapping[str, Chosen], record: Mapping[str, Mapping[str, Chosen]]
) -> dict[Watch, np.ndarray]:
    for name in (*voltages, *record):
        if name not in network.cells:
            raise unknown("population of cells", name, network.cells)
    wanted = {Watch(name, "voltage", is_voltage=True): cells for name, cells in voltages.items()}
    for name, quantities in record.items():
        if not isinstance(quantities, Mapping):
            raise InputError(f'Say what to record from which cells: {{{name!r}: {{"v": [0]}}}}.')
        known = recordable(jax.tree.map(as_array, whole_model(network.cells[name])))
        for key in network.graded:
            if network.wirings[key].target.population == name:
                known += [f"{key}.conductance", f"{key}.current"]
        for quantity, cells in quantities.items():
            if quantity not in known:
                raise unknown("variable", str(quantity), known)
            wanted[Watch(name, quantity)] = cells
    return {
        watch: chosen_cells(
            f"The recorded cells of {watch.population!r}", cells, network.sizes[watch.population]
        )
        for watch, cells in wanted.items()
    }


def spike_rooms(
    network: Blueprint, recorded: Iterable[str] | None, most: int | None, duration: float
) -> dict[str, int]:
    rooms, sizes = {}, network.sizes
    recorded = [recorded] if isinstance(recorded, str) else recorded
    for name in sizes if recorded is None else recorded:
        if name not in sizes:
            raise unknown("population", name, sizes)
        given = np.size(network.given[name].times) if name in network.given else 0
        rooms[name] = int(positive("max_spikes", most or max(given, _room(sizes[name], duration))))
    return rooms


def _room(size: int, duration: float) -> int:
    affordable = max(_CHEAP_ROOM, min(_LOW_RATE * size * duration, _MOST_ROOM))
    return int(min(_HIGH_RATE * size * duration + _SPARE, affordable))

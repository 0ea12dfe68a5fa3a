"""A network, its state and its activity in one `.npz` file. Loading it evaluates nothing.

The array `header` holds JSON in the form of `model.json`, with `{"array": name}` for each array.
"""

from __future__ import annotations

import dataclasses
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import equinox as eqx
import numpy as np

from ..core.clock import Clock
from ..core.component import Component, is_foreign, is_traced
from ..core.errors import InputError
from ..network import (
    Activity,
    Network,
    Population,
    Projection,
    SpikeGenerator,
    Spikes,
    SpikeSource,
    edges,
)
from ..network.engine.graded import Transmitted
from ..network.engine.learning import Memory, SpikeTimes
from ..network.engine.request import End, Learned
from ..neurons.calibration import Provenance
from ..stepping.cell import Cell
from ..system.files import PathLike, check_arrays, check_bytes, existing, unpacked_sizes, writing
from .classes import (
    MODULE_KEY,
    class_named,
    decoded_module,
    encoded_module,
    stored_name,
    subclasses,
)
from .model_file import check_format, check_plain, stored_fields

FORMAT, VERSION = "jaxneuron-network", 2
# In versions 2 and 1, the field of `Spikes` that carries a gradient, which no file can keep.
_GRADIENTS = "_surrogate_count", "_imagined"
_MOST_BYTES = 2**40
# The header lists no synapses, so that of the largest network takes a small part of this.
_LARGEST_HEADER = 64 * 2**20
# We write no compression, but a user may have added it.
_MOST_COMPRESSION = 100
_RECORDS = (
    Activity,
    Cell,
    Clock,
    SpikeTimes,
    End,
    Learned,
    Memory,
    Population,
    Provenance,
    SpikeGenerator,
    SpikeSource,
    Spikes,
    Transmitted,
)
# The name under which files store `SpikeTimes`.
_DATES = "Dates"


def _encode(value: object, arrays: dict[str, np.ndarray]) -> object:
    if is_foreign(value):
        return encoded_module(value)
    if isinstance(value, (Component, *_RECORDS)):
        own = value._asdict() if isinstance(value, tuple) else stored_fields(value)  # pyright: ignore[reportAttributeAccessIssue]
        name = _DATES if isinstance(value, SpikeTimes) else stored_name(type(value))
        return {"type": name, "fields": {key: _encode(part, arrays) for key, part in own.items()}}
    check_plain(value)
    if isinstance(value, dict):
        return {"named": {name: _encode(part, arrays) for name, part in value.items()}}
    if isinstance(value, list | tuple):
        return [_encode(part, arrays) for part in value]
    if isinstance(value, np.generic):
        value = value.item()
    if (
        value is None
        or isinstance(value, str | int)
        or (isinstance(value, float) and np.isfinite(value))
    ):
        return value
    if np.asarray(value).dtype.kind not in "biuf":
        raise InputError(f"A network holding a {type(value).__name__} cannot be saved.")
    arrays[name := f"array{len(arrays)}"] = np.asarray(value)
    return {"array": name}


def _decode(value: object, arrays: Mapping[str, np.ndarray], classes: list[type]) -> object:
    if isinstance(value, list):
        return tuple(_decode(part, arrays, classes) for part in value)
    if not isinstance(value, dict):
        return value
    if MODULE_KEY in value:
        return decoded_module(value)
    if "array" in value:
        return arrays[value["array"]]
    given = value["named" if "named" in value else "fields"]
    parts = {name: _decode(part, arrays, classes) for name, part in given.items()}
    if "named" in value:
        return parts
    cls: type = SpikeTimes if value["type"] == _DATES else class_named(value["type"], classes)
    parts = {name: part for name, part in parts.items() if name not in _GRADIENTS}
    return cls(**parts)  # pyright: ignore[reportArgumentType]


def _parts_of(network: Network) -> dict[str, object]:
    """Return what it is built from, with every synapse listed, since NumPy's draws may change."""
    populations, projections = {**network.populations, **dict(network.given)}, []
    for name, wiring in network.wirings:
        target, synapse = populations[wiring.target.population], wiring.sites[0]
        synapse, has_places = network.graded.get(name, synapse), len(wiring.sites) > 1
        if wiring.adds_synapse:
            assert isinstance(target, Population)
            synapse, bare = target.model.currents[name], target.model.with_currents(**{name: None})
            populations[wiring.target.population] = dataclasses.replace(target, model=bare)
        sources, targets = wiring.edges()
        projections.append(
            {
                "name": name,
                "source": wiring.source.population,
                "target": wiring.target.population,
                "synapse": (wiring.sites, wiring.site_numbers) if has_places else synapse,
                "sources": sources,
                "targets": targets,
                "weight": wiring.every_weight(network.weights[name]),
                "delay": wiring.every_delay(),
                "plasticity": network.plasticity.get(name),
            }
        )
    return {
        "populations": populations,
        "projections": projections,
        "seed": network.seed,
        "editions": network.editions,
        "until": network.until,
    }


def _compact(activity: Activity, network: Network) -> Activity:
    """Drop the spikes' padding, and the weights that the network and the end already hold."""
    spikes = {
        name: dataclasses.replace(
            own, cells=np.asarray(own.cells)[..., :most], times=np.asarray(own.times)[..., :most]
        )
        for name, own in activity.spikes.items()
        for most in [int(np.max(own.count))]
    }
    if not set(activity.weights or {}) <= set(network.weights):
        raise InputError("The activity comes from a network with other projections.")
    return dataclasses.replace(activity, spikes=spikes, weights=None)


def save_network(network: Network, path: PathLike, activity: Activity | None = None) -> None:
    """Write a network to a file, which appears whole or not at all.

    Args:
        network: The network, with its wiring and weights.
        path: An `.npz` file. One that is there already is replaced.
        activity: What its `simulate` returned, to keep the spikes and to go on later.
    """
    if not isinstance(network, Network) or not isinstance(activity, Activity | None):
        raise InputError("Expected a Network, a path, and perhaps the result of its simulate.")
    if is_traced((network, activity)):
        raise InputError("A network cannot be saved inside jit, vmap or grad.")
    arrays: dict[str, np.ndarray] = {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "network": _encode(_parts_of(network), arrays),
        "activity": _encode(activity and _compact(activity, network), arrays),
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with writing(path) as file:
        np.savez(file, **arrays)  # pyright: ignore[reportArgumentType]


def _built(
    populations: dict,
    projections: tuple[dict, ...],
    seed: int,
    editions: dict | None = None,
    until: float | None = None,
) -> Network:
    def projection(
        name: str, sources: np.ndarray, targets: np.ndarray, plasticity: object, **rest: object
    ) -> Projection:
        if isinstance(places := rest["synapse"], tuple):
            names, numbers = places
            rest["synapse"] = np.array(names)[numbers]
        return Projection(connect=edges(sources, targets), **rest)  # pyright: ignore[reportArgumentType]

    named = {own["name"]: projection(**own) for own in projections}
    network = Network(populations, named, seed, until)
    # The rules are put in afterwards, since a stored network may have weights outside their bounds.
    rules = {own["name"]: own["plasticity"] for own in projections if own["plasticity"]}
    learning = rules, editions or dict.fromkeys(rules, np.float32(0))
    return eqx.tree_at(lambda built: (built.plasticity, built.editions), network, learning)


def _read(arrays: Mapping[str, np.ndarray]) -> tuple[Network, Activity | None]:
    header = json.loads(arrays["header"].tobytes()) if "header" in arrays else {}
    check_format(header, "network", FORMAT, VERSION)
    classes = [*subclasses(Component), *_RECORDS]
    network = _built(**_decode(header["network"], arrays, classes))  # pyright: ignore[reportCallIssue]
    activity = _decode(header["activity"], arrays, classes)
    if activity is None:
        return network, None
    if not isinstance(activity, Activity):
        raise InputError('Its "activity" is not the result of a run.')
    learned = activity.end.learned if activity.end else {}
    weights = network.weights | {name: own.memory.weight for name, own in learned.items()}
    return network, dataclasses.replace(activity, weights=weights)


def _check_sizes(path: Path) -> None:
    sizes = unpacked_sizes(path)
    check_bytes("Its header", sizes.get("header.npy", 0), _LARGEST_HEADER)
    most = max(_MOST_COMPRESSION * path.stat().st_size, _LARGEST_HEADER)
    check_bytes("What it holds", sum(sizes.values()), most)
    check_arrays(path)


def load_network(path: PathLike) -> tuple[Network, Activity | None]:
    """Read a network that `save_network` has written.

    Args:
        path: The `.npz` file.

    Returns:
        The network, and its activity if that was saved too. To go on from there, call
        `network.simulate(duration, start=activity.end)`.
    """
    if not zipfile.is_zipfile(existing(path, _MOST_BYTES)):
        raise InputError(f"{path}: this is not a saved network, or only a part of one.")
    try:
        _check_sizes(Path(path))
        with np.load(path, allow_pickle=False) as arrays:
            return _read(arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        RecursionError,
        EOFError,
        MemoryError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"{path}: the file is damaged ({type(error).__name__}: {error})."
        ) from None

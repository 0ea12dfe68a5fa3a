"""A network, its state and its activity in one `.npz` file. Loading it evaluates nothing.

The array `header` holds JSON in the form of `model.json`, with `{"array": name}` for each array.
"""

import dataclasses
import json
import zipfile
import zlib
from collections.abc import Mapping

import numpy as np

from ..core.component import Component, is_traced
from ..core.errors import InputError
from ..core.files import PathLike, existing, replacing
from ..network import Activity, Network, Population, Projection, Spikes, SpikeSource, edges
from ..network.engine.end import End, Learned
from ..network.engine.graded import Transmitted
from ..network.engine.learning import Dates, Memory
from ..neurons.calibration import Provenance
from ..stepping.cell import Cell, Clock
from .model_file import check_format, class_named, component_classes, type_name

FORMAT, VERSION = "jaxneuron-network", 1
_MOST_BYTES = 2**40
_RECORDS = (
    Activity,
    Cell,
    Clock,
    Dates,
    End,
    Learned,
    Memory,
    Population,
    Provenance,
    SpikeSource,
    Spikes,
    Transmitted,
)


def _encode(value: object, arrays: dict[str, np.ndarray]) -> object:
    if isinstance(value, (Component, *_RECORDS)):
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]  # pyright: ignore[reportArgumentType]
        fields = {name: _encode(getattr(value, name), arrays) for name in names}
        return {"type": type_name(type(value)), "fields": fields}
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


def _decode(value: object, arrays: Mapping[str, np.ndarray], classes: dict[str, type]) -> object:
    if isinstance(value, list):
        return tuple(_decode(part, arrays, classes) for part in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    given = value["named" if "named" in value else "fields"]
    parts = {name: _decode(part, arrays, classes) for name, part in given.items()}
    if "named" in value:
        return parts
    return class_named(value["type"], classes)(**parts)


def _parts_of(network: Network) -> dict[str, object]:
    """What it is built from, with every synapse listed, since NumPy's draws may change."""
    populations, projections = {**network.populations, **dict(network.given)}, []
    for name, wiring in network.wirings:
        target, synapse = (
            populations[wiring.target.population],
            network.graded.get(name, wiring.site),
        )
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
                "synapse": synapse,
                "sources": sources,
                "targets": targets,
                "weight": wiring.every_weight(network.weights[name]),
                "delay": wiring.every_delay(),
                "plasticity": network.plasticity.get(name),
            }
        )
    return {"populations": populations, "projections": projections, "seed": network.seed}


def _compact(activity: Activity, network: Network) -> Activity:
    """Without the spikes' padding, or the weights that the network and the end already hold."""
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
    """Write a network to an `.npz` file, atomically, with any `activity` and its end."""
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
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)  # pyright: ignore[reportArgumentType]


def _built(populations: dict, projections: tuple[dict, ...], seed: int) -> Network:
    def projection(
        name: str, sources: np.ndarray, targets: np.ndarray, **rest: object
    ) -> Projection:
        return Projection(connect=edges(sources, targets), **rest)  # pyright: ignore[reportArgumentType]

    return Network(populations, {own["name"]: projection(**own) for own in projections}, seed)


def _read(arrays: Mapping[str, np.ndarray]) -> tuple[Network, Activity | None]:
    header = json.loads(arrays["header"].tobytes()) if "header" in arrays else {}
    check_format(header, "network", FORMAT, VERSION)
    classes = component_classes() | {type_name(cls): cls for cls in _RECORDS}
    network = _built(**_decode(header["network"], arrays, classes))  # pyright: ignore[reportCallIssue]
    activity = _decode(header["activity"], arrays, classes)
    if activity is None:
        return network, None
    if not isinstance(activity, Activity):
        raise InputError('Its "activity" is not the result of a run.')
    learned = activity.end.learned if activity.end else {}
    weights = network.weights | {name: own.memory.weight for name, own in learned.items()}
    return network, dataclasses.replace(activity, weights=weights)


def load_network(path: PathLike) -> tuple[Network, Activity | None]:
    """Read what `save_network` wrote. `network.simulate(..., start=activity.end)` goes on."""
    if not zipfile.is_zipfile(existing(path, _MOST_BYTES)):
        raise InputError(f"{path}: this is not a saved network, or only a part of one.")
    try:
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

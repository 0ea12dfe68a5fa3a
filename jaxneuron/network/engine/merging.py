"""Making small populations alike, so that one compiled step serves many types of cell.

Each population is given the synapses, dendritic nodes and inputs that only its relatives have.
Those parts are *idle*: no spike reaches them and they add no current, so its run is unchanged.
"""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

import jax

from ...core.component import batch_shape, slots
from ...core.numerics import Tree, as_arrays
from ...neurons.dendritic import DendriticMap
from ...solve.given import first_of_batch, with_rows
from ...stimuli.base import AbstractWaveform
from ...stimuli.formulas import PulseTrain, Ramp, Sine, Step
from ...synapses import AbstractSpikingSynapse, VoltageJump
from .groups import Prepared, form_of, has_nodes, ranked
from .layout import fingerprint
from .poisson import PoissonDrive

# In a larger population, idle parts would cost more time than a step of its own does.
_SMALL = 2048

Key = TypeVar("Key")


def _can_idle(part: object) -> bool:
    """Return whether we know how to make this part add nothing. A user's class may never do so."""
    if isinstance(part, PoissonDrive):
        return not part.rates
    if isinstance(part, AbstractSpikingSynapse) and not isinstance(part, VoltageJump):
        return type(part).__module__.startswith("jaxneuron.synapses")
    return type(part) in (Step, Ramp, Sine, PulseTrain)


def _silenced(waveform: AbstractWaveform) -> AbstractWaveform:
    levels = [slot.name for slot in slots(waveform) if slot.metadata.get("unit") == "pA"]
    return waveform.with_parameters(dict.fromkeys(levels, 0.0))


def _waveforms(own: Prepared) -> dict[tuple, AbstractWaveform]:
    return ranked((form_of(waveform), waveform) for waveform in own.parts.waveforms)


def _drives(own: Prepared) -> dict[tuple, PoissonDrive]:
    both = zip(own.poisson_sites, own.parts.poisson, strict=True)
    return ranked(((site, form_of(drive.rates)), drive) for site, drive in both)


def _family(own: Prepared) -> Hashable:
    """Populations of one family differ only in parts that can be idle."""
    if own.size > _SMALL:
        return own.name
    model, given = own.parts.model, own.parts.given
    parts = model.currents | _waveforms(own) | _drives(own)
    fixed = frozenset(key for key, part in parts.items() if not _can_idle(part))
    started = frozenset(name for name, value in given.items() if not isinstance(value, dict))
    return type(model), has_nodes(model), type(own.stepper), len(own.parts.noises), fixed, started


def _of_first_cell(parts: Iterable[dict[Key, Tree]]) -> dict[Key, Tree]:
    """Return every part that any of the populations has, with single values."""
    every = {key: part for own in parts for key, part in own.items()}
    return {key: first_of_batch(part) if batch_shape(part) else part for key, part in every.items()}


def _alike(family: Sequence[Prepared]) -> list[Prepared]:
    currents = _of_first_cell(own.parts.model.currents for own in family)
    waveforms = _of_first_cell(map(_waveforms, family))
    drives = {key: PoissonDrive(0.0, 0.0, 0.0, 0.0) for own in family for key in _drives(own)}
    largest = max(family, key=lambda own: getattr(own.parts.model, "nodes", 0))

    def widened(own: Prepared) -> Prepared:
        model, given, idle = own.parts.model, own.parts.given, [*currents]
        every = currents | model.currents
        if has_nodes(model):
            assert isinstance(model, DendriticMap) and isinstance(largest.parts.model, DendriticMap)
            kinds = {kind for other in family for kind in other.parts.model.places.kinds}  # pyright: ignore[reportAttributeAccessIssue]
            idle += largest.parts.model._node_names[model.nodes :]
            model = model._widened(largest.parts.model, sorted(kinds), every)  # pyright: ignore[reportArgumentType]
        elif len(every) > len(model.currents):
            model = dataclasses.replace(model, currents=every)
        idle = frozenset(idle) - own.parts.model.currents.keys()
        for other in family:
            theirs = {name: other.parts.given[name] for name in idle & other.parts.given.keys()}
            given = given | jax.tree.map(lambda _: 0.0, theirs)
        played = _waveforms(own)
        parts = own.parts._replace(
            model=model,
            waveforms=tuple(
                played[k] if k in played else _silenced(w) for k, w in waveforms.items()
            ),
            poisson=tuple((drives | _drives(own)).values()),
            given=with_rows(model, given),
        )
        sites = tuple(site for (site, _), _ in drives)
        return own._replace(parts=as_arrays(parts), poisson_sites=sites, idle=idle)

    return [*map(widened, family)]


def _kind(own: Prepared) -> Hashable:
    """Populations of one kind differ in numbers only, and so can be stepped as one."""
    parts = own.parts
    waveforms = [*parts.waveforms, *(w for drive in parts.poisson for w in drive.rates)]
    sampled = [w for w in waveforms if any(s.metadata.get("ndim") for s in slots(w))]
    every = [*slots(parts)]
    modules = [slot.value for slot in every if slot.metadata.get("is_foreign")]
    # Tables for each cell are slow to read, so a large population is not made to have them.
    by_cell = any(slot.metadata.get("ndim") and slot.batch_shape for slot in every)
    is_apart = by_cell and (own.size > _SMALL or batch_shape(sampled))
    shared = own.name if is_apart else fingerprint((sampled, modules), own.name)
    return form_of((parts, own.stepper)), own.poisson_sites, shared


def grouped(populations: Sequence[Prepared]) -> list[list[Prepared]]:
    """Return the populations, with any idle parts, in the groups that are stepped as one."""
    families: dict[Hashable, list[Prepared]] = {}
    for own in populations:
        families.setdefault(_family(own), []).append(own)
    alike = [own for family in families.values() for own in _alike(family)]
    groups: dict[Hashable, list[Prepared]] = {}
    for own in sorted(alike, key=lambda own: own.number):
        groups.setdefault(_kind(own), []).append(own)
    return [*groups.values()]

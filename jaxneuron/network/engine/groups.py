"""Preparing each population under the engine's own names, and joining those of a group."""

import collections
import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from ...core.checks import ROUNDING
from ...core.compiler import on_cpu
from ...core.component import is_traced, slots
from ...core.errors import InputError
from ...core.numerics import Tree
from ...neurons.base import SINCE_ITERATION, AbstractNeuron
from ...neurons.dendritic import DendriticMap, site
from ...solve.given import checked_state
from ...stepping.base import AbstractStepper
from ...stepping.choose import period_of, stepper_for
from ...stepping.maps import EagerMapStepper, LockstepMapStepper
from ...stepping.noise import noise_in
from ...stimuli.base import AbstractWaveform
from ...stimuli.sampled import at_step
from ...synapses import AbstractSpikingSynapse, VoltageJump
from ..parts import PoissonInput, Population
from .cells import Cells, Parts, Varying
from .layout import Divided, ShardLayout, fingerprint
from .poisson import PoissonDrive, in_pieces, terms_needed
from .request import Blueprint, End, Request

# Up to this many synapses on a cell cost so little that each keeps its own state.
_FEW_SYNAPSES = 4
Forms: TypeAlias = dict[Hashable, int]
"""A number for each form of synapse that the network has."""


class Prepared(NamedTuple):
    """A population with its synapses under names that say only what form they have."""

    name: str
    size: int
    number: int
    """Tells its random numbers from any other's."""
    parts: Parts
    sites: dict[str, str]
    """For each synapse that a projection or input added, the one that holds its state."""
    poisson_sites: tuple[tuple[str, int], ...]
    """The synapse that each Poisson input reaches, and the number of its train."""
    stepper: AbstractStepper
    longest_step: float | None
    places: dict[str, str]
    """The engine's name for each synapse on a `DendriticMap`'s nodes."""
    idle: frozenset[str] = frozenset()
    """The synapses and nodes that it has only to be like the rest of its group."""

    def renamed(self, dotted: str) -> str:
        head, dot, rest = dotted.partition(".")
        return (self.sites.get(head) or self.places.get(head, head)) + dot + rest

    @property
    def holders(self) -> dict[str, str]:
        """Return for each added synapse the first, by name, of those that share its state."""
        first: dict[str, str] = {}
        return {name: first.setdefault(site, name) for name, site in sorted(self.sites.items())}


def form_of(tree: PyTree) -> Hashable:
    """Trees of one form differ only in their numbers, and in whether each cell has its own."""
    shapes = (np.shape(slot.value)[len(slot.batch_shape) :] for slot in slots(tree))
    return jax.tree.structure(tree), *shapes


def ranked(labelled: Iterable[tuple[Hashable, Tree]]) -> dict[tuple, Tree]:
    """Return each value under its label, and the number of earlier values with that label."""
    seen, found = collections.Counter(), {}
    for label, value in labelled:
        found[label, seen[label]] = value
        seen[label] += 1
    return found


def has_nodes(model: AbstractNeuron) -> bool:
    """Return whether this is a fitted `DendriticMap`. A subclass may read its synapses by name."""
    return type(model) is DendriticMap and model.places is not None


def _stepper(name: str, population: Population, dt: float) -> tuple[AbstractStepper, float | None]:
    """Return a population's stepper, and the longest step or iteration that it takes, if known."""
    period = period_of(population.model)
    if period is None:
        return stepper_for(population.model), dt
    if is_traced(period):
        return EagerMapStepper(), None
    if np.min(period) < dt * (1 - ROUNDING):
        raise InputError(f"{name} iterates every {np.min(period):g} ms, so dt cannot be {dt:g}.")
    starts_late = SINCE_ITERATION in (population.initial_state or {})
    if np.allclose(period, dt, rtol=ROUNDING) and not starts_late:
        return LockstepMapStepper(), dt
    return EagerMapStepper(), float(np.max(period))


def _poisson_inputs(population: Population) -> dict[str, PoissonInput]:
    inputs = [term for term in population.terms if isinstance(term, PoissonInput)]
    return {f"poisson{k + 1 if k else ''}": term for k, term in enumerate(inputs)}


def _poisson_synapses(population: Population) -> dict[str, AbstractSpikingSynapse]:
    inputs = _poisson_inputs(population).items()
    return {name: term.synapse for name, term in inputs if term.synapse is not None}


def whole_model(population: Population) -> AbstractNeuron:
    """Return the population's model, with the synapses of its Poisson inputs."""
    added = _poisson_synapses(population)
    if clash := set(added) & set(population.model.currents):
        raise InputError(f"The name {clash.pop()!r} is needed for the synapse of a PoissonInput.")
    return population.model.with_currents(**added) if added else population.model


def separations(network: Blueprint, request: Request) -> dict[str, dict[str, Hashable]]:
    """Label each population's added synapses. Synapses with different labels stay apart."""
    added = {
        name: [*network.attached_to(name), *_poisson_synapses(population)]
        for name, population in network.cells.items()
    }
    are_few = all(len(names) <= _FEW_SYNAPSES for names in added.values())
    labels = {}
    for name, population in network.cells.items():
        earlier = request.start.holders_in(name) if request.start else {}
        named = request.watched_parts(name) | set(population.initial_state or {})
        currents, labels[name] = whole_model(population).currents, {}
        for key in added[name]:
            is_alone = key in named or (are_few and not isinstance(currents[key], VoltageJump))
            labels[name][key] = earlier.get(key), key if is_alone else None
    return labels


def _sites(model: AbstractNeuron, added: Mapping[str, Hashable], forms: Forms) -> dict[str, str]:
    """Arrivals add, so equal synapses share a state, unless their labels differ."""
    equal: dict[Hashable, list[str]] = {}
    for name in sorted(added):
        equal.setdefault((fingerprint(model.currents[name], name), added[name]), []).append(name)
    numbered = ranked((_form_name(model.currents[own[0]], forms), own) for own in equal.values())
    return {name: f"({form} {k})" for (form, k), names in numbered.items() for name in names}


def _form_name(synapse: PyTree, forms: Forms) -> str:
    return f"{type(synapse).__name__} {forms.setdefault(form_of(synapse), len(forms))}"


def _renamed(
    model: AbstractNeuron, sites: Mapping[str, str], forms: Forms
) -> tuple[AbstractNeuron, dict[str, str]]:
    """Return the model under the engine's names, and the names of the synapses on its nodes."""
    currents = {sites.get(name, name): part for name, part in model.currents.items()}
    if not has_nodes(model):
        return dataclasses.replace(model, currents=currents) if sites else model, {}
    assert isinstance(model, DendriticMap)
    own = sorted((name, node) for name, node in model.sites.items() if name not in sites)
    numbered = ranked(((_form_name(currents[name], forms), node), name) for name, node in own)
    kinds = {name: (f"({form} {k})", node) for ((form, node), k), name in numbered.items()}
    places = {name: site(*where) for name, where in kinds.items()}
    currents = {places.get(name, name): part for name, part in currents.items()}
    return model._widened(model, sorted({kind for kind, _ in kinds.values()}), currents), places


def prepare(
    name: str,
    population: Population,
    number: int,
    added: Mapping[str, Hashable],
    forms: Forms,
    dt: float,
) -> Prepared:
    model, inputs = whole_model(population), _poisson_inputs(population)
    trains = [key if term.train is None else term.train for key, term in inputs.items()]
    given, sites = checked_state(model, population.initial_state), _sites(model, added, forms)
    model, places = _renamed(model, sites, forms)
    terms = [at_step(term, dt) for term in population.terms if isinstance(term, AbstractWaveform)]
    parts = Parts(
        model=model,
        waveforms=tuple(term for term in terms if not noise_in(term)),
        # Noise is drawn step by step, so as not to store cells times steps.
        noises=tuple(term for term in terms if noise_in(term)),
        poisson=tuple(PoissonDrive.of(at_step(term, dt), dt) for term in inputs.values()),
        given={(sites | places).get(key, key): value for key, value in given.items()},
    )
    own = Prepared(
        name, population.size, number, parts, sites, (), *_stepper(name, population, dt), places
    )
    reached = (own.renamed(term.to or key) for key, term in inputs.items())
    return own._replace(poisson_sites=tuple(zip(reached, map(trains.index, trains), strict=True)))


def _with_pieces(varying: Parts, shared: Parts, until: float) -> tuple[Parts, Parts]:
    """Return both halves of a group's parts, with every waveform ready to be played."""

    def waveforms(parts: Parts) -> list[tuple[AbstractWaveform, ...]]:
        return [parts.waveforms, *(drive.rates for drive in parts.poisson)]

    def replaced(parts: Parts, currents: tuple, *rates: tuple) -> Parts:
        drives = (d._replace(rates=own) for d, own in zip(parts.poisson, rates, strict=True))
        return parts._replace(waveforms=currents, poisson=tuple(drives))

    pairs = zip(waveforms(varying), waveforms(shared), strict=True)
    own, common = zip(*(in_pieces(*pair, until) for pair in pairs), strict=True)
    return replaced(varying, *own), replaced(shared, *common)


def _share_a_clock(members: Sequence[Prepared], start: End | None) -> bool:
    """Return whether the cells are maps that are known to iterate together."""
    # To skip a step, an accelerator would have to wait for the host.
    if not isinstance(members[0].stepper, EagerMapStepper) or not on_cpu():
        return False
    times = [
        (period_of(own.parts.model), own.parts.given.get(SINCE_ITERATION, 0.0)) for own in members
    ]
    stored = [
        start.cells[own.name].clock or () for own in members if start and own.name in start.cells
    ]
    columns = [*zip(*times, strict=True), *zip(*stored, strict=False)]
    return not is_traced(columns) and not any(np.ptp(np.hstack(own)) for own in columns)


def joined(members: Sequence[Prepared], layout: ShardLayout, request: Request) -> Cells:
    first = members[0]
    by_tile, models = layout.tiled([member.parts.model for member in members])
    parts = [member.parts._replace(model=own) for member, own in zip(members, models, strict=True)]
    by_cell, shared = _with_pieces(*layout.stacked(parts), request.until)
    by_tile = jax.tree.map(lambda _: None, shared)._replace(model=by_tile)
    steps = [member.longest_step or math.inf for member in members]
    drives = zip(*(member.parts.poisson for member in members), strict=True)
    return Cells(
        varying=Divided(Varying(by_cell, by_tile)),
        shared=shared,
        stepper=first.stepper if request.surrogate is None else first.stepper.for_surrogate(),
        seed=request.seed,
        numbers=np.array([member.number for member in members], np.int32),
        layout=layout,
        poisson_sites=first.poisson_sites,
        poisson_terms=tuple(terms_needed(alike) for alike in drives),
        longest_step=max(steps) if max(steps) < math.inf else None,
        surrogate=request.surrogate,
        shares_clock=_share_a_clock(members, request.start),
    )

"""Finding the populations that can be stepped as one, and the synapses that can share a state."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ...core.checks import ROUNDING
from ...core.component import is_traced, slots
from ...core.errors import InputError
from ...core.numerics import as_arrays
from ...neurons.base import SINCE_ITERATION, AbstractNeuron
from ...solve.given import wrapped
from ...stepping.base import AbstractStepper
from ...stepping.choose import period_of, stepper_for
from ...stepping.maps import EagerMapStepper, LockstepMapStepper
from ...stepping.noise import noise_in
from ...stimuli.base import AbstractWaveform
from ...stimuli.sampled import at_step
from ...synapses import AbstractSpikingSynapse, VoltageJump
from ..parts import PoissonInput, Population
from .cells import Cells, Parts
from .layout import Divided, ShardLayout, fingerprint
from .poisson import PoissonDrive, in_pieces, terms_needed
from .request import Blueprint, Request

# Up to this many synapses on a cell cost so little that each keeps its own state.
_FEW_SYNAPSES = 4


class Prepared(NamedTuple):
    """A population with its added synapses under names that its like have too."""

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

    def renamed(self, dotted: str) -> str:
        head, dot, rest = dotted.partition(".")
        return self.sites.get(head, head) + dot + rest

    @property
    def holders(self) -> dict[str, str]:
        """Return for each added synapse the first, by name, of those that share its state."""
        first: dict[str, str] = {}
        return {name: first.setdefault(site, name) for name, site in sorted(self.sites.items())}

    @property
    def kind(self) -> Hashable:
        """Populations of one kind differ in single numbers only."""
        tables = [slot for slot in slots(self.parts) if slot.metadata.get("ndim")]
        waveforms = [*self.parts.waveforms, *(w for own in self.parts.poisson for w in own.rates)]
        sampled = [w for w in waveforms if any(s.metadata.get("ndim") for s in slots(w))]
        is_per_cell = any(slot.batch_shape for slot in tables)
        alike = fingerprint(([slot.value for slot in tables], sampled), self.name)
        structure = jax.tree.structure((self.parts, self.stepper))
        return structure, self.poisson_sites, self.name if is_per_cell else alike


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


def _sites(model: AbstractNeuron, added: Mapping[str, Hashable]) -> dict[str, str]:
    """Arrivals add, so equal synapses share a state, unless their labels differ."""
    numbers: dict[Hashable, int] = {}
    sites = {}
    for name in sorted(added, key=lambda name: (type(model.currents[name]).__name__, name)):
        kind = fingerprint(model.currents[name], name), added[name]
        sites[name] = f"(synapse {numbers.setdefault(kind, len(numbers))})"
    return sites


def prepare(
    name: str,
    population: Population,
    number: int,
    added: Mapping[str, Hashable],
    dt: float,
) -> Prepared:
    model, inputs = whole_model(population), _poisson_inputs(population)
    trains = [key if term.train is None else term.train for key, term in inputs.items()]
    given = wrapped(model, population.initial_state)
    sites = _sites(model, added)
    currents = {sites.get(key, key): part for key, part in model.currents.items()}
    terms = [at_step(term, dt) for term in population.terms if isinstance(term, AbstractWaveform)]
    parts = Parts(
        model=dataclasses.replace(model, currents=currents) if sites else model,
        waveforms=tuple(term for term in terms if not noise_in(term)),
        # Noise is drawn step by step, so as not to store cells times steps.
        noises=tuple(term for term in terms if noise_in(term)),
        poisson=tuple(PoissonDrive.of(at_step(term, dt), dt) for term in inputs.values()),
        given={sites.get(key, key): value for key, value in given.items()},
    )
    return Prepared(
        name,
        population.size,
        number,
        as_arrays(parts),
        sites,
        tuple(
            (term.to or sites[key], trains.index(train))
            for (key, term), train in zip(inputs.items(), trains, strict=True)
        ),
        *_stepper(name, population, dt),
    )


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


def joined(members: Sequence[Prepared], layout: ShardLayout, request: Request) -> Cells:
    first = members[0]
    varying, shared = layout.stacked([member.parts for member in members])
    varying, shared = _with_pieces(varying, shared, request.until)
    steps = [member.longest_step or math.inf for member in members]
    drives = zip(*(member.parts.poisson for member in members), strict=True)
    return Cells(
        varying=Divided(varying),
        shared=shared,
        stepper=first.stepper if request.surrogate is None else first.stepper.for_surrogate(),
        seed=request.seed,
        numbers=np.array([member.number for member in members], np.int32),
        layout=layout,
        poisson_sites=first.poisson_sites,
        poisson_terms=tuple(terms_needed(alike) for alike in drives),
        longest_step=max(steps) if max(steps) < math.inf else None,
        surrogate=request.surrogate,
    )

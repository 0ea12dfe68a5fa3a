"""A dendritic map's synapses and its table of places, as the templates of an export take them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...neurons.base import AbstractNeuron
from ...neurons.dendritic import DendriticMap, site
from ...synapses.short_term import AbstractTsodyksMarkram

# In ms: stands for a time constant of 0, by which no other simulator may divide.
_AT_ONCE = 1e-9


class Site(NamedTuple):
    variables: list[str]
    """Those that a spike raises by its weight."""
    plasticity: list[float] | None
    """The use, and the times of recovery and of facilitation."""


class Kind(NamedTuple):
    name: str
    sites: list[Site]
    """One for each node."""

    @property
    def variables(self) -> list[list[str]]:
        return [own.variables for own in self.sites]

    @property
    def plasticity(self) -> list[float] | None:
        return self.sites[0].plasticity


class ExportedPlaces(NamedTuple):
    kinds: list[Kind]
    sections: dict[str, list[list[float]]]
    """For each segment, its node and then the gain of each kind."""

    @property
    def sites(self) -> list[Site]:
        """Every site, in the order in which `rows` numbers them from 1."""
        return [own for kind in self.kinds for own in kind.sites]

    @property
    def rows(self) -> list[tuple[str, str, float, float, int, float]]:
        """A kind, a section, the two ends of a segment along it, and the site and the gain."""
        return [
            (
                kind.name,
                section,
                k / len(rows),
                (k + 1) / len(rows),
                first + int(row[0]),
                row[1 + n],
            )
            for n, kind in enumerate(self.kinds)
            for first in [1 + n * len(kind.sites)]
            for section, rows in self.sections.items()
            for k, row in enumerate(rows)
        ]


def exported_places(model: AbstractNeuron, variables: Mapping[str, str]) -> ExportedPlaces | None:
    """Return the table of a model that has one. `variables` gives each variable's identifier."""
    if not isinstance(model, DendriticMap) or (places := model.places) is None:
        return None

    def site_of(name: str) -> Site:
        synapse, plasticity = model.currents[name], None
        if isinstance(synapse, AbstractTsodyksMarkram):
            constants = synapse.use, synapse.tau_recovery, synapse.tau_facilitation
            plasticity = [max(float(x), _AT_ONCE) for x in constants]
        return Site(
            [own for key, own in variables.items() if key.startswith(f"{name}.")], plasticity
        )

    nodes = range(model.nodes + 1)
    kinds = [Kind(kind, [site_of(site(kind, node)) for node in nodes]) for kind in places.kinds]
    rows = [
        [int(node), *(float(f"{gain:.7g}") for gain in gains)]
        for node, gains in zip(places.nodes, np.transpose(places.gains), strict=True)
    ]
    ends = np.cumsum(places.segments)
    spans = zip(places.sections, ends - places.segments, ends, strict=True)
    return ExportedPlaces(kinds, {section: rows[first:last] for section, first, last in spans})

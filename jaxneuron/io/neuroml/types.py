"""LEMS component types: those that NeuroML has built in, and those that a file defines."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from .document import Element
from .expressions import quantity


class Selection(NamedTuple):
    """A quantity of a child, or of all children of one kind, reduced to one."""

    path: str
    reduce: str = ""


class Cases(NamedTuple):
    """The value beside the first condition that holds. An empty condition always does."""

    cases: tuple[tuple[str, str], ...]


Definition: TypeAlias = str | float | Selection | Cases


@dataclasses.dataclass(frozen=True)
class LemsDynamics:
    derived: Mapping[str, Definition] = dataclasses.field(default_factory=dict)
    """Also under the names by which they are exposed."""
    states: Sequence[str] = ()
    derivatives: Mapping[str, str] = dataclasses.field(default_factory=dict)
    starts: Mapping[str, str] = dataclasses.field(default_factory=dict)
    floors: Mapping[str, str] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Type:
    lineage: tuple[str, ...] = ()
    """Its own name, and those of all that it extends."""
    parameters: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The dimension of each."""
    constants: Mapping[str, Definition] = dataclasses.field(default_factory=dict)
    collections: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The type of the children in each."""
    dynamics: LemsDynamics = LemsDynamics()
    source: Element | None = None

    def extended(
        self,
        name: str,
        parameters: Mapping[str, str] | None = None,
        dynamics: LemsDynamics | None = None,
        constants: Mapping[str, Definition] | None = None,
        collections: Mapping[str, str] | None = None,
        source: Element | None = None,
    ) -> "Type":
        """Return the type as extended. As in LEMS, new dynamics replace the old ones whole."""
        constants = constants or {}
        inherited = {k: x for k, x in self.constants.items() if k not in (parameters or {})}
        return Type(
            (name, *self.lineage),
            {
                k: x
                for k, x in {**self.parameters, **(parameters or {})}.items()
                if k not in constants
            },
            {**inherited, **constants},
            {**self.collections, **(collections or {})},
            dynamics or self.dynamics,
            source or self.source,
        )


_HARMLESS = ("Exposure", "Requirement", "Text", "Child", "Link", "ComponentReference", "Structure")


def _floor(condition: Element) -> dict[str, str]:
    """Return the one event that a channel or pool may have: a variable that is kept from going
    lower."""
    assignment = condition.one("StateAssignment")
    name, value = assignment["variable"], assignment["value"]
    test = "".join(condition["test"].split()).strip("()")
    if (
        len(condition.children) > 1
        or not test.startswith(f"{name}.lt.")
        or not _same(test.removeprefix(f"{name}.lt."), value)
    ):
        raise condition.error(
            "The only event supported is one that keeps a variable above a floor."
        )
    return {name: value}


def _same(a: str, b: str) -> bool:
    return "".join(a.split()).removesuffix(".0") == "".join(b.split()).removesuffix(".0")


def _dynamics(element: Element) -> LemsDynamics:
    derived: dict[str, Definition] = {}
    states, derivatives, starts, floors = [], {}, {}, {}
    for part in element.children:
        match part.tag:
            case "DerivedVariable" if "select" in part.attributes:
                derived[part["name"]] = Selection(part["select"], part.get("reduce"))
            case "DerivedVariable":
                derived[part["name"]] = part["value"]
            case "ConditionalDerivedVariable":
                cases = [(case.get("condition"), case["value"]) for case in part.all("Case")]
                derived[part["name"]] = Cases(tuple(sorted(cases, key=lambda case: not case[0])))
            case "StateVariable":
                states.append(part["name"])
            case "TimeDerivative":
                derivatives[part["variable"]] = part["value"]
            case "OnStart":
                starts |= {one["variable"]: one["value"] for one in part.all("StateAssignment")}
            case "OnCondition":
                floors |= _floor(part)
            case _:
                raise part.error("This is not supported in a channel or a pool.")
    for part in element.children:
        if (exposure := part.get("exposure")) and exposure not in (*derived, *states):
            derived[exposure] = part["name"]
    if unknown := {*derivatives, *starts, *floors} - set(states):
        raise element.error(f"{unknown.pop()!r:.40} is changed, but is no state variable.")
    return LemsDynamics(derived, states, derivatives, starts, floors)


def defined(element: Element, parent: Type) -> Type:
    parameters, collections, dynamics = {}, {}, None
    constants: dict[str, Definition] = {}
    for part in element.children:
        with part.blamed():
            match part.tag:
                case "Parameter":
                    parameters[part["name"]] = part.get("dimension")
                case "Constant":
                    constants[part["name"]] = quantity(part["value"])
                case "Fixed":
                    constants[part["parameter"]] = quantity(part["value"])
                case "DerivedParameter":
                    constants[part["name"]] = part["value"]
                case "Children":
                    collections[part["name"]] = part.get("type", part["name"])
                case "Dynamics":
                    dynamics = _dynamics(part)
                case tag if tag not in _HARMLESS:
                    raise part.error("This is not supported in a channel or a pool.")
    return parent.extended(element["name"], parameters, dynamics, constants, collections, element)

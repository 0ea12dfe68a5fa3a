"""A LEMS component with its children, resolved into formulas in our own units."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import reduce

from ...channels.equations import KineticScheme, Transition, Variable
from ...core.errors import InputError
from ...formulas.algebra import add, applied, multiply
from ...formulas.formula import Formula, names_in
from .document import Element
from .expressions import parse, quantity
from .standard import STANDARD
from .types import Cases, Definition, Selection, Type, defined

_PER_MS = 1e-3
# More than any published channel has; the cost of a scheme grows with the cube of its states.
_MOST_PARTS, _MOST_STATES = 400, 40
_REDUCTIONS = {"add": (add, 0.0), "multiply": (multiply, 1.0)}


class Library:
    """Everything that a file and its includes define."""

    def __init__(self, elements: Sequence[Element]) -> None:
        self.elements, self.types = elements, dict(STANDARD)
        self.definitions = {e["name"]: e for e in elements if e.tag == "ComponentType"}

    def named(self, referrer: Element, attribute: str, *families: str) -> Element:
        """Return the one element whose id `referrer` gives, and which is of one of these
        families."""
        name = referrer[attribute]
        found = [e for e in self.elements if e.get("id") == name]
        found = [e for e in found if self.is_a(e, *families)] if len(found) > 1 else found
        if len(found) != 1 or not self.is_a(found[0], *families):
            raise referrer.error(
                f"Its {attribute} {name!r:.60} must be defined once, in this file or one that it "
                "includes."
            )
        return found[0]

    def is_a(self, element: Element, *families: str) -> bool:
        name, seen = element.get("type", element.tag), set()
        while name in self.definitions and name not in (*families, *seen):
            seen.add(name)
            name = self.definitions[name].get("extends")
        lineage = STANDARD[name].lineage if name in STANDARD else (name,)
        return any(family in lineage for family in families)

    def type_of(self, element: Element) -> Type:
        return self._type(element.get("type", element.tag), element, ())

    def _type(self, name: str, user: Element, extending: tuple[str, ...]) -> Type:
        if name not in self.types:
            if name not in self.definitions or name in extending:
                raise user.error(f"The type {name!r:.60} is not supported, or not defined.")
            element = self.definitions[name]
            base = element.get("extends")
            parent = self._type(base, element, (*extending, name)) if base else Type()
            self.types[name] = defined(element, parent)
        return self.types[name]


class Instance:
    """A LEMS component. `outer` gives what it and its parents lack, such as the voltage."""

    def __init__(
        self, element: Element, library: Library, outer: Callable[[str], Formula], path: str = ""
    ) -> None:
        self.element, self.type, self.outer, self.path = (
            element,
            library.type_of(element),
            outer,
            path,
        )
        self.known: dict[str, Formula | None] = {}
        self.children: list[Instance] = []
        for child in element.children:
            label = re.sub(r"\W", "_", child.get("id", child.tag), flags=re.ASCII)
            self.children.append(
                Instance(child, library, self.value, f"{path}_{label}" if path else label)
            )
        if sum(1 for _ in self.family()) > _MOST_PARTS:
            raise element.error("It has far too many parts.")
        for number, state in enumerate(self.members("states")):
            state.known["occupancy"] = f"own.{self.path}.{number}"

    def family(self) -> Iterator["Instance"]:
        yield self
        for child in self.children:
            yield from child.family()

    def members(self, collection: str) -> list["Instance"]:
        kind = self.type.collections.get(collection)
        return [c for c in self.children if c.element.tag == collection or kind in c.type.lineage]

    def _own_name(self, state: str) -> str:
        # The usual gate has the one variable q, which so takes the gate's name.
        state = re.sub(r"\W", "_", state, flags=re.ASCII)
        return self.path if state == "q" and self.path else f"{self.path}_{state}".lstrip("_")

    def value(self, name: str) -> Formula:
        if name not in self.known:
            self.known[name] = None
            with self.element.blamed():
                self.known[name] = self._resolved(name)
        if (formula := self.known[name]) is None:
            raise InputError(f"{name!r:.40} is defined in terms of itself.")
        return formula

    def _resolved(self, name: str) -> Formula:
        dynamics = self.type.dynamics
        if name in dynamics.derivatives:
            own = f"own.{self._own_name(name)}"
            return (
                applied("max", own, self._formula(dynamics.floors[name]))
                if name in dynamics.floors
                else own
            )
        if name in dynamics.states:
            return self._formula(dynamics.starts.get(name, 0.0))
        if name in dynamics.derived:
            return self._formula(dynamics.derived[name])
        if name in self.type.constants:
            return self._formula(self.type.constants[name])
        if name in self.type.parameters:
            return quantity(self.element[name], self.type.parameters[name])
        return self.outer(name)

    def _formula(self, definition: Definition) -> Formula:
        with (self.type.source or self.element).blamed():
            if isinstance(definition, Selection):
                formula = self._selected(definition)
            elif isinstance(definition, Cases):
                formula = self._chosen(definition)
            else:
                formula = (
                    parse(definition, self.value) if isinstance(definition, str) else definition
                )
            names_in(formula)
        return formula

    def _chosen(self, definition: Cases) -> Formula:
        reachable, formula = [], 0.0
        # A case that can never apply may well divide by zero, so it is not read.
        for condition, value in definition.cases:
            test = parse(condition or "1", self.value)
            if test != 0.0:
                reachable.append((test, parse(value, self.value)))
            if test == 1.0:
                break
        for test, value in reversed(reachable):
            formula = applied("if", test, value, formula)
        return formula

    def _selected(self, selection: Selection) -> Formula:
        match = re.fullmatch(r"(\w+)(\[\*\])?/(\w+)", selection.path)
        if not match or (match[2] and selection.reduce not in _REDUCTIONS):
            raise InputError(f"The selection {selection.path!r:.60} is not supported.")
        values = [child.value(match[3]) for child in self.members(match[1])]
        if match[2]:
            operation, neutral = _REDUCTIONS[selection.reduce]
            return reduce(operation, values, neutral)
        if len(values) != 1:
            raise self.element.error(f"It needs one <{match[1]}>, and has {len(values)}.")
        return values[0]

    def variables(self) -> tuple[Variable, ...]:
        """The variables of the children and then of this instance, which may start from theirs."""
        found = [variable for child in self.children for variable in child.variables()]
        dynamics = self.type.dynamics
        for state in dict.fromkeys([*dynamics.starts, *dynamics.derivatives]):
            if state in dynamics.derivatives:
                found.append(self._variable(state))
        names = [variable.name for variable in found]
        if len(set(names)) < len(names):
            raise self.element.error("Two of its parts have the same id.")
        return tuple(found)

    def _variable(self, state: str) -> Variable:
        dynamics, name = self.type.dynamics, self._own_name(state)
        change = multiply(_PER_MS, self._formula(dynamics.derivatives[state]))
        if state in dynamics.floors:
            is_above = applied(">", f"own.{name}", self._formula(dynamics.floors[state]))
            change = applied("if", is_above, change, applied("max", change, 0.0))
        return Variable(name, self._formula(dynamics.starts.get(state, 0.0)), change)

    def schemes(self) -> tuple[KineticScheme, ...]:
        found = []
        for gate in self.family():
            if not (states := [state.element["id"] for state in gate.members("states")]):
                continue
            if len(states) > _MOST_STATES or len(set(states)) < len(states):
                raise gate.element.error(
                    f"It needs at most {_MOST_STATES} states, each with its own id."
                )
            transitions = []
            for edge in gate.members("transitions"):
                ends = [edge.element[end] for end in ("from", "to")]
                if not set(ends) <= set(states):
                    raise edge.element.error("It joins states that the gate does not have.")
                rates = (multiply(_PER_MS, edge.value(name)) for name in ("rf", "rr"))
                transitions.append(Transition(*map(states.index, ends), *rates))  # pyright: ignore[reportArgumentType]
            found.append(KineticScheme(gate.path, len(states), tuple(transitions)))
        return tuple(found)

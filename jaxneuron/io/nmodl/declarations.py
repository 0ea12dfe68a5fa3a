"""The names that an NMODL file declares: its ions, parameters, constants, states and routines."""

import dataclasses
import math
import re
from typing import NamedTuple

from ...core.ions import FARADAY, GAS_CONSTANT, Ion
from .syntax import Node, Unsupported, descendants

# The constants and units that a line such as `F = (faraday) (kilocoulombs)` can name, in SI.
_QUANTITIES = {
    **{"faraday": FARADAY, "k-mole": GAS_CONSTANT, "R": GAS_CONSTANT, "pi": math.pi},
    **{"e": 1.602176634e-19, "k": 1.380649e-23, "mole": 6.02214076e23},
    **dict.fromkeys(["coul", "coulomb", "coulombs", "joule/degC", "joule/degK", "joule/kelvin"], 1),
    **dict.fromkeys(["kilocoulomb", "kilocoulombs"], 1e3),
    "mV-coulomb/degC": 1e-3,
}
_ROUTINES = (
    *("FunctionBlock", "ProcedureBlock", "FunctionTableBlock"),
    *("DerivativeBlock", "KineticBlock", "LinearBlock"),
)
# These change nothing in the equations.
_REMARKS = (
    *("Model", "BlockComment", "LineComment", "IndependentBlock", "UnitState", "UnitDef"),
    "ThreadSafe",
)
_LONGEST_ARRAY = 1000
_C_COMMENTS = re.compile(r"(?s)/\*.*?\*/|//[^\n]*")
_KEYWORDS = {
    "NetReceiveBlock": "NET_RECEIVE",
    "NonLinearBlock": "NONLINEAR",
    "BbcorePointer": "BBCOREPOINTER",
    "RandomVarList": "RANDOM",
    "LonDiffuse": "LONGITUDINAL_DIFFUSION",
    "WhileStatement": "while",
}


def refusal_of(node: Node) -> Unsupported:
    kind: str = node.kind
    word = _KEYWORDS.get(kind, kind.removesuffix("Block").removesuffix("Statement").upper())
    return Unsupported(f"{word} is not supported.", word)


def name_of(node: Node | str) -> str:
    """Return the name of a variable, or of the array that it is an element of."""
    while not isinstance(node, str):
        node = node.value if node.kind == "PrimeName" else node.name
    return node


def elements_of(declaration: Node) -> list[str]:
    """Return the one name that is declared, or those of an array's elements, such as `"a[0]"`."""
    name = name_of(declaration)
    length = getattr(declaration, "length", None) or getattr(declaration.name, "length", None)
    if length is None:
        return [name]
    if not isinstance(length, float) or length > _LONGEST_ARRAY:
        raise Unsupported(f"An array has a fixed length of at most {_LONGEST_ARRAY}.", name)
    return [f"{name}[{k}]" for k in range(int(length))]


def c_statements(verbatim: Node) -> list[str]:
    """Return the statements of a VERBATIM block, without comments and spaces."""
    code = _C_COMMENTS.sub(" ", verbatim.statement)
    return [text for statement in code.split(";") if (text := "".join(statement.split()))]


class Value(NamedTuple):
    default: float
    unit: str


class UseIon(NamedTuple):
    ion: Ion
    read: tuple[str, ...]
    written: tuple[str, ...]

    @classmethod
    def of(cls, node: Node) -> "UseIon":
        read, written = (tuple(map(name_of, own)) for own in (node.readlist, node.writelist))
        inside, outside, reversal = (constant.name for constant in Ion(node.name).constants)
        for name in {*read, *written} - {inside, outside, reversal, f"i{node.name}"}:
            raise Unsupported(f"{name} is no variable of the ion {node.name}.", name)
        uses_concentration = bool({inside, outside} & {*read, *written})
        valence = node.valence.value if node.valence else None
        return cls(Ion(node.name, valence, uses_concentration), read, written)

    @property
    def current(self) -> str:
        return f"i{self.ion.name}"


def _unit_of(declaration: Node) -> str:
    return declaration.unit.name.strip() if declaration.unit else ""


def _quantity(unit: Node, user: str) -> float:
    size = 1.0
    for word in unit.name.split():
        try:
            size *= _QUANTITIES[word] if word in _QUANTITIES else float(word)
        except ValueError:
            raise Unsupported(f"The unit {unit.name!r:.60} is not known.", user) from None
    return size


@dataclasses.dataclass
class Declarations:
    suffix: str = ""
    ions: list[UseIon] = dataclasses.field(default_factory=list)
    other_currents: dict[str, float] = dataclasses.field(default_factory=dict)
    """Those that no ion carries: 1 for one that is positive inwards, and -1 for one outwards."""
    parameters: dict[str, Value] = dataclasses.field(default_factory=dict)
    constants: dict[str, float] = dataclasses.field(default_factory=dict)
    states: dict[str, float] = dataclasses.field(default_factory=dict)
    """Each with the value that it has before the INITIAL block."""
    variables: dict[str, str] = dataclasses.field(default_factory=dict)
    """What is ASSIGNED, or LOCAL to the whole file, with its unit. NEURON starts each at 0."""
    targets: set[str] = dataclasses.field(default_factory=set)
    """The names that some statement assigns to."""
    may_be_threaded: bool = True
    """If so, NEURON may fill the file's TABLEs before its INITIAL block has run."""
    ranges: set[str] = dataclasses.field(default_factory=set)
    routines: dict[str, Node] = dataclasses.field(default_factory=dict)
    initial: list[Node] = dataclasses.field(default_factory=list)
    breakpoint: list[Node] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, program: Node) -> "Declarations":
        found, nodes = cls(), list(descendants(program))
        found.targets = {name_of(node.lhs) for node in nodes if getattr(node, "op", "") == "="}
        for block in program.blocks:
            found._add(block)
        if not found.suffix:
            raise Unsupported("It names no SUFFIX, so it is no density mechanism.", "NEURON")
        kinds = {node.kind for node in nodes}
        shared = {node.name for node in nodes if node.kind == "GlobalVar"} & found.variables.keys()
        is_unsafe = "Verbatim" in kinds or bool(shared & found.targets)
        found.may_be_threaded = "ThreadSafe" in kinds or not is_unsafe
        found.ranges = {node.name for node in nodes if node.kind == "RangeVar"}
        return found

    def _add(self, node: Node) -> None:
        parts: list[Node] = []
        match node.kind:
            case "NeuronBlock":
                parts = node.statement_block.statements
            case "ParamBlock" | "ConstantBlock":
                parts = node.statements
            case "UnitBlock":
                parts = node.definitions
            case "Suffix" if node.type != "SUFFIX":
                raise Unsupported(f"A {node.type} is no density mechanism.", node.type)
            case "Suffix":
                self.suffix = node.name
            case "Useion":
                self.ions.append(UseIon.of(node))
            case "Range" | "Global":
                for name in self.targets.intersection(map(name_of, node.variables)):
                    self.variables.setdefault(name, "")
            case "AssignedBlock":
                for own in node.definitions:
                    self.variables |= dict.fromkeys(elements_of(own), _unit_of(own))
            case "LocalListStatement":
                self.variables |= {name: "" for own in node.variables for name in elements_of(own)}
            case "Verbatim" if not c_statements(node):
                pass
            case "Nonspecific" | "ElectrodeCurrent":
                sign = -1.0 if node.kind == "Nonspecific" else 1.0
                self.other_currents |= dict.fromkeys(map(name_of, node.currents), sign)
            case "ParamAssign":
                value = Value(node.value or 0.0, _unit_of(node))
                self.parameters |= dict.fromkeys(elements_of(node), value)
            case "ConstantStatement":
                self.constants[name_of(node.constant)] = node.constant.value
            case "Define":
                self.constants[node.name] = node.value
            case "FactorDef" if node.value is None:
                sizes = [_quantity(unit, node.name) for unit in (node.unit1, node.unit2)]
                self.constants[node.name] = sizes[0] / sizes[1]
            case "FactorDef":
                self.constants[node.name] = node.value
            case "StateBlock":
                for own in node.definitions:
                    self.states |= dict.fromkeys(elements_of(own), own.start or 0.0)
            case "InitialBlock":
                self.initial += node.statement_block.statements
            case "BreakpointBlock":
                self.breakpoint += node.statement_block.statements
            case kind if kind in _ROUTINES:
                if node.name in self.routines:
                    raise Unsupported(f"{node.name} is defined twice.", node.name)
                self.routines[node.name] = node
            case kind if kind not in _REMARKS:
                raise refusal_of(node)
        for part in parts:
            self._add(part)

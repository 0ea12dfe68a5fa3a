"""The names that an NMODL file declares: its ions, parameters, constants, states and routines."""

import dataclasses
import math
from typing import NamedTuple

from .syntax import Node, Unsupported

FARADAY, GAS_CONSTANT = 96485.33212, 8.314462618
# The constants and units that a line such as `F = (faraday) (kilocoulombs)` can name, in SI.
_QUANTITIES = {
    **{"faraday": FARADAY, "k-mole": GAS_CONSTANT, "R": GAS_CONSTANT, "pi": math.pi},
    **{"e": 1.602176634e-19, "k": 1.380649e-23, "mole": 6.02214076e23},
    **dict.fromkeys(["coul", "coulomb", "coulombs", "joule/degC", "joule/degK", "joule/kelvin"], 1),
    **dict.fromkeys(["kilocoulomb", "kilocoulombs"], 1e3),
    "mV-coulomb/degC": 1e-3,
}
_SIGNALS = {"ca": "calcium", "na": "sodium", "k": "potassium"}
_ROUTINES = ("FunctionBlock", "ProcedureBlock", "DerivativeBlock", "KineticBlock")
# These change nothing in the equations.
_REMARKS = (
    *("Model", "BlockComment", "LineComment", "IndependentBlock", "UnitState", "UnitDef"),
    *("Range", "Global", "ThreadSafe", "OntologyStatement", "AssignedBlock", "LocalListStatement"),
)
_KEYWORDS = {
    "NetReceiveBlock": "NET_RECEIVE",
    "NonLinearBlock": "NONLINEAR",
    "FunctionTableBlock": "FUNCTION_TABLE",
    "BbcorePointer": "BBCOREPOINTER",
    "RandomVarList": "RANDOM",
    "LonDiffuse": "LONGITUDINAL_DIFFUSION",
    "WhileStatement": "while",
}
_ADVICE = {"LINEAR": " To start a scheme at rest, write SOLVE its_name STEADYSTATE sparse."}


def refusal_of(node: Node) -> Unsupported:
    kind: str = node.kind
    word = _KEYWORDS.get(kind, kind.removesuffix("Block").removesuffix("Statement").upper())
    return Unsupported(f"{word} is not supported.{_ADVICE.get(word, '')}", word)


def name_of(node: Node | str) -> str:
    """Return the name of a variable, which must not be an element of an array."""
    while not isinstance(node, str):
        if node.kind == "IndexedName" or getattr(node, "length", None) is not None:
            raise Unsupported("Arrays are not supported.", name_of(node.name))
        node = node.name
    return node


class Value(NamedTuple):
    default: float
    unit: str


class Ion(NamedTuple):
    name: str
    valence: float | None
    read: tuple[str, ...]
    written: tuple[str, ...]

    @property
    def signal(self) -> str:
        return _SIGNALS.get(self.name, self.name)

    @property
    def defaults(self) -> dict[str, Value]:
        """NEURON's own concentrations inside and outside, and its reversal potential."""
        known = {"na": (10.0, 140.0, 50.0), "k": (54.4, 2.5, -77.0)}
        known["ca"] = 5e-5, 2.0, 12.5 * math.log(2.0 / 5e-5)
        inside, outside, reversal = known.get(self.name, (1.0, 1.0, 0.0))
        return {
            f"{self.name}i": Value(inside, "mM"),
            f"{self.name}o": Value(outside, "mM"),
            f"e{self.name}": Value(reversal, "mV"),
        }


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
    ions: list[Ion] = dataclasses.field(default_factory=list)
    other_currents: dict[str, float] = dataclasses.field(default_factory=dict)
    """Those that no ion carries: 1 for one that is positive inwards, and -1 for one outwards."""
    parameters: dict[str, Value] = dataclasses.field(default_factory=dict)
    constants: dict[str, float] = dataclasses.field(default_factory=dict)
    states: dict[str, float] = dataclasses.field(default_factory=dict)
    """Each with the value that it has before the INITIAL block."""
    routines: dict[str, Node] = dataclasses.field(default_factory=dict)
    initial: list[Node] = dataclasses.field(default_factory=list)
    breakpoint: list[Node] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, program: Node) -> "Declarations":
        found = cls()
        for block in program.blocks:
            found._add(block)
        if not found.suffix:
            raise Unsupported("It names no SUFFIX, so it is no density mechanism.", "NEURON")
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
                usual = {"na": 1.0, "k": 1.0, "ca": 2.0}.get(node.name)
                names = (tuple(map(name_of, own)) for own in (node.readlist, node.writelist))
                self.ions.append(
                    Ion(node.name, node.valence.value if node.valence else usual, *names)
                )
            case "Nonspecific" | "ElectrodeCurrent":
                sign = -1.0 if node.kind == "Nonspecific" else 1.0
                self.other_currents |= dict.fromkeys(map(name_of, node.currents), sign)
            case "ParamAssign":
                unit = node.unit.name.strip() if node.unit else ""
                self.parameters[name_of(node)] = Value(node.value or 0.0, unit)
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
                self.states |= {name_of(own): own.start or 0.0 for own in node.definitions}
            case "InitialBlock":
                self.initial += node.statement_block.statements
            case "BreakpointBlock":
                self.breakpoint += node.statement_block.statements
            case kind if kind in _ROUTINES:
                self.routines[node.name] = node
            case kind if kind not in _REMARKS:
                raise refusal_of(node)
        for part in parts:
            self._add(part)

"""`read_nmodl`: a `.mod` file as a current, joined to the membrane through its ions."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

from ...channels.equations import formulas_in
from ...channels.mechanism import Mechanism
from ...core.algebra import add, applied, choice, divide, multiply
from ...core.checks import positive
from ...core.errors import InputError
from ...core.files import PathLike, read_text
from ...core.formulas import Formula, names_in
from .declarations import FARADAY, GAS_CONSTANT, Declarations, Ion, Value
from .dynamics import dynamics_of
from .syntax import Unsupported, line_of, parsed, without_comments

# Ten times the largest published density mechanism.
_MOST_BYTES = 2**18
# A current of 1 mA/cm^2 through a square micrometre, in pA.
_PA_PER_DENSITY = 10.0
_NEURON_S_CELSIUS = 6.3
# Older files end a procedure with this, only to quieten the C compiler.
_EMPTY_RETURN = re.compile(r"\bVERBATIM\s+return\s*\(?\s*0\s*\)?\s*;\s*ENDVERBATIM(?=\s*\})")


def _or_else(signal: str, own: Formula) -> Formula:
    """Return the signal if a pool in the membrane publishes it, and otherwise `own`."""
    return choice(f"has.{signal}", f"offered.{signal}", own)


def _nernst(ion: Ion, inside: Formula, outside: Formula) -> Formula:
    if not ion.valence:
        raise Unsupported(f"The ion {ion.name} needs a VALENCE.", "USEION")
    thermal = multiply(1000 * GAS_CONSTANT / (FARADAY * ion.valence), add("celsius", 273.15))
    return multiply(thermal, applied("log", divide(outside, inside)))


def _ion_inputs(ion: Ion) -> dict[str, Formula]:
    """Return what the mechanism finds under the names of an ion's variables."""
    inside, outside, reversal = ion.defaults
    if reversal in ion.written:
        raise Unsupported(
            "A mechanism that writes a reversal potential is not supported.", reversal
        )
    inputs: dict[str, Formula] = {
        name: name if name in ion.written else _or_else(signal, name)
        for name, signal in ((inside, ion.signal), (outside, f"{ion.signal}_outside"))
    }
    if reversal in ion.read:
        # As in NEURON, a mechanism that also reads a concentration gets Nernst's potential.
        follows = inside in ion.read or outside in ion.read
        own = _nernst(ion, inputs[inside], inputs[outside]) if follows else reversal
        inputs[reversal] = _or_else(f"{ion.signal}_reversal", own)
    if (current := f"i{ion.name}") in ion.read:
        inputs[current] = divide(
            f"offered.{ion.signal}_current", multiply(-_PA_PER_DENSITY, "area")
        )
    return {name: value for name, value in inputs.items() if name in (*ion.read, *ion.written)}


def _published(ion: Ion, outputs: Mapping[str, Formula]) -> dict[str, Formula]:
    inside, outside, _ = ion.defaults
    signals = {
        signal: outputs[name]
        for name, signal in ((inside, ion.signal), (outside, f"{ion.signal}_outside"))
        if name in ion.written
    }
    for formula in signals.values():
        if any(name == "v" or name.startswith("offered.") for name in names_in(formula)):
            raise Unsupported("A concentration must follow from the states alone.", "USEION")
    if not signals:
        return {}
    sides = (outputs.get(name, name) for name in (inside, outside))
    return signals | {f"{ion.signal}_reversal": _nernst(ion, *sides)}


def _mechanism(
    declared: Declarations, area: float, celsius: float | None
) -> tuple[Mechanism, list[str]]:
    """Return the current, and what the user should be warned of."""
    ions = declared.ions
    given = {
        "area": Value(area, "um2"),
        "diam": Value(math.sqrt(area / math.pi), "um"),
        "celsius": Value(_NEURON_S_CELSIUS if celsius is None else celsius, "degC"),
    }
    connected = {name for ion in ions for name in (*ion.read, *ion.written)}
    outside = {"v", "t", "dt", *given, *connected, *declared.states, *declared.other_currents}
    own = {name: value for name, value in declared.parameters.items() if name not in outside}
    # A `cai` that is not named after USEION is a parameter like any other.
    of_ions = {name: x for ion in ions for name, x in ion.defaults.items() if name not in own}
    inputs: dict[str, Formula] = {name: name for name in ("v", "dt", *given, *own)}
    inputs |= declared.constants
    inputs |= {s: f"{s}0" if f"{s}0" in own else start for s, start in declared.states.items()}
    for ion in ions:
        inputs |= _ion_inputs(ion)
    written = [name for ion in ions for name in ion.written]
    dynamics = dynamics_of(declared, inputs, [*written, *declared.other_currents])

    carried = [(ion.signal, f"i{ion.name}", -1.0) for ion in ions if f"i{ion.name}" in ion.written]
    carried += [(None, name, sign) for name, sign in declared.other_currents.items()]
    inward = tuple(
        (pool, multiply(multiply(sign * _PA_PER_DENSITY, "area"), dynamics.outputs[name]))
        for pool, name, sign in carried
    )
    signals = tuple(item for ion in ions for item in _published(ion, dynamics.outputs).items())
    formulas = formulas_in(dynamics.variables, dynamics.schemes)
    used = set().union(*map(names_in, [*formulas, *(x for _, x in inward + signals)]))
    values = own | {name: value for name, value in (of_ions | given).items() if name in used}

    doubts = [
        f"As in NEURON, {name} is {values[name].default:g} {values[name].unit}, not the "
        f"{stated:g} in the file. Set it with with_parameters."
        for name, (stated, _) in declared.parameters.items()
        if name in used & of_ions.keys() and stated not in (0.0, values[name].default)
    ]
    if "celsius" in used and celsius is None:
        doubts.append(f"It depends on celsius, which was not given and so is {_NEURON_S_CELSIUS}.")
    if "diam" in used:
        doubts.append(f"It depends on diam, which is taken to be {given['diam'].default:.3g} um.")
    return Mechanism(
        declared.suffix,
        {name: value.default for name, value in values.items()},
        tuple((name, value.unit) for name, value in values.items()),
        dynamics.variables,
        dynamics.schemes,
        inward,
        signals,
        dynamics.starts_at_rest,
    ), doubts


def read_nmodl(path: PathLike, area: float = 1e4, celsius: float | None = None) -> Mechanism:
    """Read a density mechanism from a NEURON `.mod` file, as a current for any membrane.

    Nothing in the file is compiled or run: its equations become data, which is saved with the
    model. Its `PARAMETER`s and the ion variables that it reads keep their names and units, and have
    NEURON's defaults. A concentration or reversal potential comes from a pool, if the membrane has
    one. This needs the extra `neuron`, for its parser.

    Args:
        path: The file.
        area: Of the membrane, in um^2. At 1 uF/cm^2 the default is that of 100 pF.
        celsius: The temperature. Without it, a mechanism that depends on one gets NEURON's 6.3
            degrees, and a warning.

    Returns:
        A current. In a cell that holds it as `"kv"`, its parameters have names like `"kv.gbar"`.

    Raises:
        InputError: The file holds something that is not supported, such as `VERBATIM`, a point
            process or an array. The message gives the line.
    """
    path, area = Path(path), positive("area", area)
    text = without_comments(read_text(path, _MOST_BYTES))
    text = _EMPTY_RETURN.sub(lambda idiom: "\n" * idiom[0].count("\n"), text)
    try:
        # The parser would itself open a file that is included.
        if found := re.search(r"\b(VERBATIM|INCLUDE)\b", text):
            raise Unsupported(f"{found[0]} is not supported.", found[0])
        mechanism, doubts = _mechanism(Declarations.of(parsed(text, path)), area, celsius)
    except Unsupported as error:
        raise InputError(f"{path}, line {line_of(text, error)}: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: its expressions are nested far too deeply.") from None
    except InputError as error:
        raise InputError(
            f"{path}: {error}" if str(path) not in str(error) else str(error)
        ) from None
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return mechanism

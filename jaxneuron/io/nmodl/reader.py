"""`read_nmodl`: a `.mod` file as a current, joined to the membrane through its ions."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from numpy.typing import ArrayLike

from ...channels.equations import formulas_in
from ...channels.mechanism import Mechanism
from ...core.checks import positive
from ...core.errors import InputError, unknown
from ...formulas.algebra import choice, divide, multiply
from ...formulas.formula import Formula, names_in
from ...system.files import PathLike
from .blocks import UNSET, Scope, Tables
from .declarations import Declarations, UseIon, Value
from .dynamics import Dynamics, MechanismInputs, dynamics_of
from .syntax import Unsupported, parsed, read_source

# A current of 1 mA/cm^2 through a square micrometre, in pA.
_PA_PER_DENSITY = 10.0
# NEURON gives every mechanism these, whatever its file declares.
_FROM_NEURON = ("v", "t", "dt", "celsius", "area", "diam")


def _own_parameters(declared: Declarations) -> dict[str, Value]:
    """Return the PARAMETERs, and what is ASSIGNED but left for the model's own code to set."""
    unassigned = {
        name: Value(0.0, unit)
        for name, unit in declared.variables.items()
        if name.partition("[")[0] not in declared.targets
    }
    of_ions = [name for use in declared.ions for name in (*use.read, *use.written)]
    taken = {
        *_FROM_NEURON,
        *of_ions,
        *declared.states,
        *declared.other_currents,
        *declared.constants,
    }
    return {name: x for name, x in (unassigned | declared.parameters).items() if name not in taken}


def _inputs(
    declared: Declarations, own: Mapping[str, Value], celsius: float | None
) -> MechanismInputs:
    written = [name for use in declared.ions for name in use.written]
    values: Scope = {
        n: UNSET + n for n in (*declared.variables, *declared.other_currents, *written)
    }
    values |= {name: name for name in (*_FROM_NEURON, *own)} | declared.constants
    for state, start in declared.states.items():
        values[state] = values.get(f"{state.partition('[')[0]}0", start)
    from_ions, ion_currents = {}, {}
    for use in declared.ions:
        for constant in use.ion.constants:
            shared: Formula = f"signal.{constant.signal}"
            if constant.unit == "mV":
                moving = use.ion.reversal_signal
                shared = choice(f"has.{moving}", f"offered.{moving}", shared)
            if constant.name in use.written:
                # What a mechanism writes starts from the ion's constant, of which it has a copy.
                values[constant.name] = constant.name
            elif constant.name in use.read:
                from_ions[constant.name] = shared
        if use.current in use.read:
            density = multiply(-_PA_PER_DENSITY, "area")
            ion_currents[use.current] = divide(f"offered.{use.ion.signal}_current", density)
    defaults: Scope = {name: value.default for name, value in own.items()}
    defaults |= {} if celsius is None else {"celsius": float(celsius)}
    values |= from_ions | dict.fromkeys(ion_currents, 0.0)
    return MechanismInputs(values, from_ions, ion_currents, defaults)


def _held(use: UseIon, own: Collection[str], is_fixed: bool) -> dict[str, Value]:
    """Return the constants of an ion that are set through this mechanism."""
    inside, outside, reversal = use.ion.constants
    held = [inside, outside] if use.ion.uses_concentration else []
    if reversal.name in use.read and use.ion.name == "ca":
        # Our own pools of calcium have no concentration outside, which Nernst's equation needs.
        held.append(outside)
    is_constant = is_fixed or not use.ion.uses_concentration
    if reversal.name in use.written or (reversal.name in use.read and is_constant):
        held.append(reversal)
    # A `cao` that is not named after USEION is a parameter like any other.
    return {c.name: Value(c.default, c.unit) for c in held if c.name not in own}


def _published(uses: Iterable[UseIon], values: Scope) -> tuple[tuple[str, Formula], ...]:
    signals = []
    for use in uses:
        for name, signal, _, unit in use.ion.constants:
            if name in use.written and name in values:
                if any(
                    n == "v" or n.startswith(("signal.", "offered."))
                    for n in names_in(values[name])
                ):
                    raise Unsupported(f"{name} must follow from the states alone.", name)
                signals.append((use.ion.reversal_signal if unit == "mV" else signal, values[name]))
    return tuple(signals)


def _inward(declared: Declarations, dynamics: Dynamics) -> tuple[tuple[str | None, Formula], ...]:
    carried = [
        (use.ion.signal, use.current, -1.0) for use in declared.ions if use.current in use.written
    ]
    carried += [(None, name, sign) for name, sign in declared.other_currents.items()]
    for ion, name, _ in carried:
        if ion and any(
            own.endswith("_current") and "." in own for own in names_in(dynamics.outputs[name])
        ):
            raise Unsupported(f"{name} depends on the total of an ion's current.", name)
    return tuple(
        (ion, multiply(multiply(sign * _PA_PER_DENSITY, "area"), dynamics.outputs[name]))
        for ion, name, sign in carried
    )


def _mechanism(
    declared: Declarations,
    area: float,
    celsius: float | None,
    tables: Tables,
    usetable: bool,
    fixed: Collection[str],
) -> Mechanism:
    for name in tables:
        if getattr(declared.routines.get(name), "kind", "") != "FunctionTableBlock":
            known = [
                n for n, node in declared.routines.items() if node.kind == "FunctionTableBlock"
            ]
            raise unknown("FUNCTION_TABLE", name, known)
    own = _own_parameters(declared)
    dynamics = dynamics_of(declared, _inputs(declared, own, celsius), tables, usetable)
    inward, signals = _inward(declared, dynamics), _published(declared.ions, dynamics.outputs)
    first_signals = _published(declared.ions, dynamics.first_outputs)
    formulas = formulas_in(dynamics.variables, dynamics.schemes, dynamics.systems)
    used = set().union(
        *map(names_in, [*formulas, *(x for _, x in inward + signals + first_signals)])
    )
    values = {name: x for name, x in own.items() if name in used or name in declared.parameters}
    ions = []
    for use in declared.ions:
        if {*use.read, *use.written} - {use.current}:
            held = _held(use, own, use.ion.name in fixed)
            ions.append((use.ion._replace(is_fixed=use.ion.name in fixed), tuple(held)))
            values |= held
    shape = {"area": Value(area, "um2"), "diam": Value(math.sqrt(area / math.pi), "um")}
    values |= {name: value for name, value in shape.items() if name in used}
    if celsius is None and "celsius" in used:
        raise Unsupported(
            "It depends on the temperature, which NEURON takes from the model and never from the "
            "file. Pass celsius=, which in NEURON is 6.3 unless the model sets it.",
            "celsius",
        )
    if celsius is not None and (ions or "celsius" in used):
        values["celsius"] = Value(celsius, "degC")
    return Mechanism(
        declared.suffix,
        {name: value.default for name, value in values.items()},
        tuple((name, value.unit) for name, value in values.items()),
        dynamics.variables,
        dynamics.schemes,
        inward,
        signals,
        first_signals=first_signals,
        systems=dynamics.systems,
        ions=tuple(ions),
    )


def read_nmodl(
    path: PathLike,
    area: float = 1e4,
    celsius: float | None = None,
    *,
    tables: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    usetable: bool = True,
    fixed_reversals: Collection[str] = (),
) -> Mechanism:
    """Read a density mechanism from a NEURON `.mod` file, as a current for any membrane.

    Nothing in the file is compiled or run: its equations become data, which is saved with the
    model. Its `PARAMETER`s keep their names and units. As in NEURON, each ion belongs to the cell,
    and once any current there uses a concentration, the ion's reversal potential is Nernst's. This
    needs the extra `neuron`, for its parser.

    Args:
        path: The file.
        area: Of the membrane, in um^2. At 1 uF/cm^2 the default is that of 100 pF. The parameter
            `diam`, if the file uses it, starts as that of a sphere of this area.
        celsius: The temperature, if the file or Nernst's equation needs one.
        tables: The arguments and the values of each `FUNCTION_TABLE`, by its name.
        usetable: Whether a `TABLE` is interpolated, as NEURON does unless the model clears its
            `usetable`. If not, the formulas themselves are used.
        fixed_reversals: The ions, such as `"ca"`, whose reversal potential the model keeps apart
            from the concentrations with `ion_style`. This then holds for the whole cell.

    Returns:
        A current. In a cell that holds it as `"kv"`, its parameters have names like `"kv.gbar"`.

    Raises:
        InputError: The file uses a name that it does not declare, or holds something that is not
            supported, such as C code or a point process. The message gives the line.
    """
    path, area = Path(path), positive("area", area)
    fixed = [fixed_reversals] if isinstance(fixed_reversals, str) else list(fixed_reversals)
    source = read_source(path)
    try:
        declared = Declarations.of(parsed(source))
        return _mechanism(declared, area, celsius, tables or {}, usetable, fixed)
    except Unsupported as error:
        raise InputError(f"{source.place_of(error)}: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: its expressions are nested far too deeply.") from None
    except InputError as error:
        is_placed = str(error).startswith(tuple(source.places))
        raise InputError(str(error) if is_placed else f"{path}: {error}") from None

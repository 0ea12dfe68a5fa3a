"""Keeping one value for each of an ion's constants, of which several currents hold a copy."""

from collections.abc import Mapping

import numpy as np

from ..core.component import Parameter, is_traced
from ..core.currents import Currents
from ..core.errors import InputError
from ..core.ions import Ion, joined


def _ions_of(currents: Currents) -> list[Ion]:
    return joined(ion for part in currents.values() for ion in part._ions)


def _copies(currents: Currents, signal: str) -> dict[str, Parameter]:
    """Return the copies of one constant, under their names in the cell."""
    return {
        f"{name}.{entry.name}": entry.value
        for name, part in currents.items()
        for entry in part._ion_parameters
        if entry.signal == signal
    }


def _is_same(a: Parameter, b: Parameter) -> bool:
    """Return whether two values are equal but for rounding to float32."""
    return np.allclose(a, b, rtol=1e-6, atol=0.0)


def with_every_copy(currents: Currents, values: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """Extend new values of parameters to the other copies of an ion's constants."""
    extended = dict(values)
    for constant in (constant for ion in _ions_of(currents) for constant in ion.constants):
        copies = _copies(currents, constant.signal)
        if given := [values[name] for name in copies if name in values]:
            extended = dict.fromkeys(copies, given[0]) | extended
    return extended


def with_shared_constants(currents: Currents) -> Currents:
    """Give every current the constants that any one of them has had changed from the default."""
    changed = {}
    for constant in (constant for ion in _ions_of(currents) for constant in ion.constants):
        copies = _copies(currents, constant.signal).items()
        changed |= {n: x for n, x in copies if is_traced(x) or not _is_same(x, constant.default)}
    shared = dict(currents)
    for name, value in with_every_copy(currents, changed).items():
        if name not in changed:
            holder, _, own = name.partition(".")
            shared[holder] = shared[holder].with_parameters({own: value})
    return shared


def _check_equal(copies: Mapping[str, Parameter], what: str) -> None:
    known = [(name, value) for name, value in copies.items() if not is_traced(value)]
    for name, value in known[1:]:
        if not _is_same(value, known[0][1]):
            raise InputError(
                f"{known[0][0]} is {known[0][1]} and {name} is {value}, but a cell has one {what}."
            )


def check_ions(currents: Currents) -> None:
    """Refuse copies of a constant that disagree, and a constant that was set to no effect."""
    written = {signal for part in currents.values() for signal in part._written_signals}
    for ion in _ions_of(currents):
        for constant in ion.constants:
            _check_equal(_copies(currents, constant.signal), constant.name)
        inside, _, reversal = ion.constants
        if ion.follows_nernst(written):
            temperatures = _copies(currents, f"{ion.signal}_celsius")
            _check_equal(temperatures, f"{reversal.name}, which depends on the temperature")
        elif ion.reversal_signal not in written:
            continue
        for name, value in _copies(currents, reversal.signal).items():
            if not is_traced(value) and not _is_same(value, reversal.default):
                raise InputError(
                    f"{name} was set, but as in NEURON it follows the concentrations in this cell. "
                    f"Set {inside.name} or {ion.name}o. If the model fixes it with ion_style, read "
                    f"the file with fixed_reversals=[{ion.name!r}]."
                )

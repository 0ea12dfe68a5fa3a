"""Reading NEURON's objects and mechanisms in bulk. A loop in hoc is ten times as quick as ours."""

import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

# Each returns a section's identity, or a place along it. The identity is 0 where there is none.
_PLACES = """
func jaxneuron_place() { local x, section
    if (!$o1.has_loc()) return 0
    x = $o1.get_loc()  section = this_section()  pop_section()
    if ($2) return x
    return section
}
func jaxneuron_source() { local x, section
    if ((x = $o1.preloc()) == -1) return 0
    section = this_section()  pop_section()
    if ($2) return x
    return section
}
"""
PLACE = {"section": "jaxneuron_place(o, 0)", "x": "jaxneuron_place(o, 1)"}
"""The columns of a point process's place."""
SOURCE = {"section": "jaxneuron_source(o, 0)", "x": "jaxneuron_source(o, 1)"}
"""The same for a NetCon's source. `x` is negative if that is another variable than the voltage."""
_COMMENTS = re.compile(r"\bCOMMENT\b.*?\bENDCOMMENT\b|[:?][^\n]*|\bTITLE\b[^\n]*", re.DOTALL)
_PARAMETER_BLOCKS = re.compile(r"\bPARAMETER\s*\{.*?\}", re.DOTALL)


def table(h: Any, objects: Any, **columns: str) -> dict[str, Float[np.ndarray, " objects"]]:
    """Return the value of each hoc expression in `o` for every object of a hoc list."""
    if not hasattr(h, "jaxneuron_place"):
        h(_PLACES)
    values = h.Vector(int(objects.count()) * len(columns))
    rows = "".join(f"$o2.x[n] = {expression}  n += 1\n" for expression in columns.values())
    h(
        "proc jaxneuron_table() { local k, n  localobj o\n n = 0\n"
        f"for k = 0, $o1.count() - 1 {{ o = $o1.o(k)\n{rows} }} }}"
    )
    h.jaxneuron_table(objects, values)
    found = np.array(values).reshape(int(objects.count()), len(columns))
    return dict(zip(columns, found.T, strict=True))


def numbers_of(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return where each wanted identity stands among the known ones, or -1."""
    order = np.append(np.argsort(known), -1)
    places = order[np.searchsorted(known[order[:-1]], wanted)]
    return np.where(np.append(known, np.nan)[places] == wanted, places, -1)


class Mechanism(NamedTuple):
    name: str
    code: str
    """Its NMODL without comments."""
    parameters: list[str]
    """Its range parameters as hoc spells them, with an entry for each element of an array."""
    is_artificial: bool
    takes_spikes: bool

    def uses(self, word: str) -> bool:
        return re.search(rf"\b{word}\b", self.code) is not None

    def assigns(self, parameter: str) -> bool:
        """Return whether its own code sets this, so that it is a variable in all but name."""
        name = re.escape(parameter.partition("[")[0].removesuffix(f"_{self.name}"))
        pattern = rf"\b{name}\s*(\[[^\]]*\])?\s*=(?!=)"
        return re.search(pattern, _PARAMETER_BLOCKS.sub("", self.code)) is not None


def mechanisms(h: Any, of_points: bool) -> dict[str, Mechanism]:
    """Return every point process, or else every density mechanism and ion."""
    kinds, text, found = h.MechanismType(int(of_points)), h.ref(""), {}
    for number in range(int(kinds.count())):
        kinds.select(number)
        kinds.selected(text)
        name, parameters = text[0], []
        standard = h.MechanismStandard(name, 1)
        for k in range(int(standard.count())):
            size = int(standard.name(text, k))
            parameters += [f"{text[0]}[{n}]" for n in range(size)] if size > 1 else [text[0]]
        roles = kinds.is_artificial(number), kinds.is_netcon_target(number)
        code = _COMMENTS.sub("", kinds.code() or "")
        found[name] = Mechanism(name, code, parameters, *map(bool, roles))
    return found

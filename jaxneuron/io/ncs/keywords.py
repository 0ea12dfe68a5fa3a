"""An NCS file's blocks of tokens, and the parameters that they set.

Files are in s, mV, uS, MOhm, nA and nM.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...channels import NCSKa, NCSKahp, NCSKm
from ...core.errors import InputError, unknown
from ...system.files import read_text

MOST_BYTES = 256 * 2**20
_MOST_INCLUDES = 1000


class Token(NamedTuple):
    text: str
    file: str
    line: int

    @property
    def word(self) -> str:
        return self.text.upper()

    def fault(self, problem: str) -> InputError:
        return InputError(f"{self.file}, line {self.line}, {self.text[:40]}: {problem}")


class Block(NamedTuple):
    opening: Token
    body: list[Token]


def _tokens(path: Path) -> Iterator[Token]:
    for number, line in enumerate(read_text(path, MOST_BYTES).split("\n"), 1):
        for match in re.finditer(r'"([^"]+)"|([^\s,]+)', line.partition("#")[0]):
            yield Token(match[1] or match[2], str(path), number)


def blocks(
    path: Path, parents: tuple[Path, ...] = (), seen: list[Path] | None = None
) -> Iterator[Block]:
    """Yield every `X ... END_X`, with included files in their place."""
    seen = [] if seen is None else seen
    seen.append(path)
    stream = _tokens(path)
    for opening in stream:
        if opening.word == "INCLUDE":
            if (name := next(stream, None)) is None:
                raise opening.fault("no file is named.")
            try:
                included = (path.parent / name.text.replace("\\", "/")).resolve(strict=True)
            except (OSError, ValueError, RuntimeError):
                raise opening.fault(f"there is no file {name.text!r}.") from None
            if included in (*parents, path.resolve()):
                raise opening.fault(f"{name.text!r} includes itself, which makes a cycle.")
            if len(seen) > _MOST_INCLUDES or len(parents) > 50:
                raise opening.fault("too many files are included.")
            yield from blocks(included, (*parents, path.resolve()), seen)
            continue
        if not re.fullmatch(r"[A-Z][A-Z_]*", opening.word) or opening.word.startswith("END_"):
            raise opening.fault("expected the start of a block, such as CHANNEL.")
        body = []
        for token in stream:
            if token.word == f"END_{opening.word}":
                break
            body.append(token)
        else:
            raise opening.fault(f"the block is never closed by END_{opening.word[:40]}.")
        yield Block(opening, body)


SECOND = 1000.0

# keyword: (parameter, factor to the library's unit). Each is written as `mean [sd]`.
_EVERY_CHANNEL = {
    "REVERSAL_POTENTIAL": ("reversal", 1.0),
    "M_INITIAL": ("m_initial", 1.0),
    "M_POWER": ("m_power", 1.0),
}
SCALARS = {
    NCSKm: _EVERY_CHANNEL
    | {"E_HALF_MIN_M": ("m_half", 1.0), "TAU_SCALE_FACTOR_M": ("tau_scale", SECOND)},
    NCSKa: _EVERY_CHANNEL
    | {
        "E_HALF_MIN_M": ("m_half", 1.0),
        "H_INITIAL": ("h_initial", 1.0),
        "H_POWER": ("h_power", 1.0),
        "E_HALF_MIN_H": ("h_half", 1.0),
    },
    NCSKahp: _EVERY_CHANNEL
    | {
        "CA_SCALE_FACTOR": ("calcium_scale", 1.0),
        "CA_EXP_FACTOR": ("calcium_power", 1.0),
        "CA_HALF_MIN": ("calcium_half", 1.0),
        "CA_TAU_SCALE_FACTOR": ("tau_scale", SECOND),
    },
}
# keyword: (one parameter for a table, or one for each value; factor). Each has a *_STDEV.
LISTS: dict[type, dict[str, tuple[str | tuple[str, ...], float]]] = {
    NCSKm: {"SLOPE_FACTOR_M": (("opening_slope", "closing_slope", "m_slope"), 1.0)},
    NCSKa: {
        "SLOPE_FACTOR_M": (("m_slope",), 1.0),
        "SLOPE_FACTOR_H": (("h_slope",), 1.0),
        "V_TAU_VOLTAGE_M": ("m_tau_voltages", 1.0),
        "V_TAU_VALUE_M": ("m_tau_values", SECOND),
        "V_TAU_VOLTAGE_H": ("h_tau_voltages", 1.0),
        "V_TAU_VALUE_H": ("h_tau_values", SECOND),
    },
    NCSKahp: {},
}
FAMILIES = {"Km": NCSKm, "Ka": NCSKa, "Kahp": NCSKahp}
UNITARY_G_AND_STRENGTH = {NCSKm: (5.0, 0.00015), NCSKa: (0.12, 2.5), NCSKahp: (6.0, 0.00015)}

COMPARTMENT_SCALARS = {
    "THRESHOLD": ("v_threshold", 1.0),
    "VMREST": ("v_rest", 1.0),
    "LEAK_REVERSAL": ("leak_reversal", 1.0),
    "LEAK_CONDUCTANCE": ("g_leak", 1000.0),
    "CA_INTERNAL": ("calcium_initial", 1.0),
    "CA_SPIKE_INCREMENT": ("calcium_increment", 1.0),
    "CA_TAU": ("calcium_tau", SECOND),
}
_SYNONYMS = {"STRENGTH_GAUSS": "STRENGTH", "CA_EXP_GAUSS": "CA_EXP_FACTOR", "MAX_G": "UNITARY_G"}


class Entry(NamedTuple):
    keyword: Token
    numbers: list[float]


class KeywordEntries(NamedTuple):
    """A block's contents: its numbers by keyword, and the names it gives or refers to."""

    opening: Token
    numbers: dict[str, Entry]
    names: dict[str, list[Token]]

    @property
    def name(self) -> str:
        return self.names["TYPE"][0].text


def as_number(token: Token) -> float | None:
    try:
        value = float(token.text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
    if not math.isfinite(value) or "_" in token.text:
        raise token.fault("not a finite number.")
    return value


def entries(block: Block, numeric: set[str], naming: set[str]) -> KeywordEntries:
    """Read a block in which `numeric` keywords take numbers and `naming` ones a name."""
    found, tokens = KeywordEntries(block.opening, {}, {}), block.body[::-1]
    while tokens:
        keyword = tokens.pop()
        word = _SYNONYMS.get(keyword.word, keyword.word)
        if word == "TYPE" or word in naming:
            if not tokens:
                raise keyword.fault("a name must follow.")
            found.names.setdefault(word, []).append(tokens.pop())
            continue
        if word not in numeric:
            known = [name.lower() for name in sorted(numeric | naming)]
            raise keyword.fault(str(unknown(f"{block.opening.word} keyword", word, known)))
        if word in found.numbers:
            raise keyword.fault("given twice in one block.")
        numbers = []
        while tokens and (value := as_number(tokens[-1])) is not None:
            numbers.append(value)
            tokens.pop()
        if not numbers:
            raise keyword.fault("a number must follow.")
        found.numbers[word] = Entry(keyword, numbers)
    if len(found.names.get("TYPE", ())) != 1:
        raise block.opening.fault("the block needs exactly one TYPE to name it.")
    return found

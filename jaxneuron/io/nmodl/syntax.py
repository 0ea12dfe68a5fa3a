"""An NMODL file's text, where each line came from, and its tree from NEURON's parser.

The parser runs in a process of its own. It is C++ that a damaged file can crash, and importing
NEURON loads whatever compiled mechanisms lie in the working folder.
"""

import atexit
import functools
import os
import re
import signal
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ...core.errors import InputError, optional_import
from ...system.files import read_text
from ...system.workers import Failed, Workers

# With all that it includes: ten times the largest published density mechanism.
_MOST_CHARACTERS, _MOST_FILES = 2**18, 32
_PIECES = re.compile(
    r"""(?sx)
    \bINCLUDE\s*"(?P<included>[^"\n]*)"
    | (?P<kept>"[^"\n]*" | \bVERBATIM\b.*?\bENDVERBATIM\b)
    | \bCOMMENT\b.*?\bENDCOMMENT[^\n]* | \bTITLE\b[^\n]* | [:?][^\n]*
    | \bREPRESENTS[ \t]+[\w:\[\]]+
    | \b(?P<unclosed>COMMENT|VERBATIM)\b
    """
)


class Unsupported(InputError):
    """Something in the file that cannot be read, with a word by which to find its line."""

    def __init__(self, cause: str, word: str = "") -> None:
        super().__init__(cause)
        self.word, self.block = word, ""


class Source(NamedTuple):
    text: str
    places: list[str]
    """For each line of the text, its file and its number there."""

    def place_of_line(self, line: int) -> str:
        return self.places[min(max(line, 1), len(self.places)) - 1]

    def place_of(self, error: Unsupported) -> str:
        """Return where the error's word stands in its block. The parser does not keep lines."""
        block = re.search(rf"\b{error.block}\b", self.text) if error.block else None
        start = block.start() if block else 0
        word = re.compile(rf"(?<!\w){re.escape(error.word)}(?!\w)" if error.word else "")
        found = word.search(self.text, start) or word.search(self.text)
        return self.places[self.text.count("\n", 0, found.start() if found else start)]


def read_source(path: Path) -> Source:
    """Read a file without its comments, and with each `INCLUDE` replaced by the file it names."""
    lines, places, sizes = [], [], []

    def add(file: Path) -> None:
        text = read_text(file, _MOST_CHARACTERS)
        sizes.append(len(text))
        if sum(sizes) > _MOST_CHARACTERS or len(sizes) > _MOST_FILES:
            raise InputError(f"{path}: it includes far too much, or includes itself.")
        code, number = "", 1

        def flush() -> None:
            nonlocal code, number
            own = code.split("\n")
            lines.extend(own)
            places.extend(f"{file}, line {number + k}" for k in range(len(own)))
            code, number = "", number + len(own) - 1

        end = 0
        for piece in _PIECES.finditer(text):
            code += text[end : piece.start()] + (piece["kept"] or "\n" * piece[0].count("\n"))
            end = piece.end()
            if word := piece["unclosed"]:
                flush()
                raise InputError(f"{places[-1]}: this {word} has no END{word}.")
            if (name := piece["included"]) is not None:
                flush()
                if not (file.parent / name).is_file():
                    raise InputError(f"{places[-1]}: the INCLUDE file {name!r:.80} is missing.")
                add(file.parent / name)
        code += text[end:]
        flush()

    add(path)
    return Source("\n".join(lines), places)


Node: TypeAlias = types.SimpleNamespace
"""Has its `kind`, and the fields that the parser gives that kind. Names and numbers are plain."""

# In seconds. The largest published file takes a hundredth of this.
_LONGEST_PARSE = 4
_AS_TEXT = ("Name", "String", "BinaryOperator", "UnaryOperator", "ReactionOperator")
# Their fields are of types that Python cannot be given.
_WITHOUT_FIELDS = ("UnitState", "BABlockType")
_NOT_FIELDS = re.compile(r"_|is_|get_|set_|(accept|clone|parent|negate|visit_children|token)$")
_WRAPPERS = ("WrappedExpression", "ParenExpression", "ExpressionStatement", "DiffEqExpression")


def unwrapped(node: Any) -> Any:
    """Return the expression or statement within any brackets and wrappers."""
    while isinstance(node, Node) and node.kind in (*_WRAPPERS, "ProtectStatement"):
        node = node.expression
    return node


def descendants(tree: object) -> Iterator[Node]:
    if isinstance(tree, Node):
        yield tree
    if isinstance(tree, Node | list):
        for part in tree if isinstance(tree, list) else vars(tree).values():
            yield from descendants(part)


@functools.cache
def _parser() -> types.ModuleType:
    os.chdir(Path(__file__).parent)
    os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"
    return optional_import("neuron.nmodl", "neuron")


def _plain(node: object) -> object:
    if isinstance(node, list):
        return [*map(_plain, node)]
    if not hasattr(node, "get_node_type_name"):
        return node
    kind = node.get_node_type_name()  # pyright: ignore[reportAttributeAccessIssue]
    if kind in _AS_TEXT:
        return _parser().to_nmodl(node)
    if kind in _WITHOUT_FIELDS:
        return Node(kind=kind)
    if kind in ("Integer", "Double", "Float"):
        return float(node.eval())  # pyright: ignore[reportAttributeAccessIssue]
    fields = {
        name: _plain(getattr(node, name)) for name in dir(node) if not _NOT_FIELDS.match(name)
    }
    return Node(kind=kind, **fields)


def _parse(text: str) -> object:
    driver = _parser().NmodlDriver()
    alarm = getattr(signal, "alarm", lambda seconds: 0)
    alarm(_LONGEST_PARSE)
    try:
        return _plain(driver.parse_string(text))
    finally:
        alarm(0)


@functools.cache
def _worker() -> Workers[str, object]:
    atexit.register((workers := Workers(_parse, 1)).close)
    return workers


def parsed(source: Source) -> Node:
    ((_, tree),) = _worker().results([source.text + "\n"])
    if not isinstance(tree, Failed):
        assert isinstance(tree, Node)
        return tree
    if found := re.search(r"Error : (.*?) *\[Location : (\d+)", tree.cause, re.DOTALL):
        place = source.place_of_line(int(found[2]))
        raise InputError(f"{place}: this is not NMODL ({found[1]:.200}).")
    raise InputError(f"It cannot be parsed as NMODL. {tree.cause:.300}")

"""The syntax tree of an NMODL file, from the parser that NEURON ships.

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
from typing import Any, TypeAlias

from ...core.errors import InputError, optional_import
from ...core.workers import Failed, Workers
from .source import Source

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

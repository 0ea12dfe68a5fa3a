"""An NCS input file as blocks of tokens."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...core.errors import InputError
from ...core.files import read_text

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
    """Every `X ... END_X`, with included files in their place."""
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

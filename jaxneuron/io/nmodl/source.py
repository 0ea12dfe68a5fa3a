"""The text of an NMODL file as its parser gets it, and where each line of that came from."""

import re
from pathlib import Path
from typing import NamedTuple

from ...core.errors import InputError
from ...core.files import read_text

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

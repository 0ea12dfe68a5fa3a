"""An XML file and those that it includes, as elements that know where they stand."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.parsers import expat

from ...core.errors import InputError, unknown
from ...system.files import existing

MOST_BYTES, _MOST_DEPTH, _MOST_FILES = 64 * 2**20, 64, 1000
# They say nothing about the dynamics.
_REMARKS = ("notes", "annotation", "property")
_LABELS = ("id", "name", "metaid", "neuroLexId")
# NeuroML's own definitions, which are built in.
_CORE_FILES = re.compile(
    r"(Cells|Channels|Inputs|Networks|Simulation|Synapses|PyNN|NeuroML\w*Core\w*)\.xml"
)


class LocatedError(InputError):
    """An error whose message already names the file and the element."""


@dataclasses.dataclass(frozen=True, eq=False)
class Element:
    tag: str
    attributes: dict[str, str]
    file: Path
    line: int
    children: list["Element"] = dataclasses.field(default_factory=list)

    def error(self, cause: str) -> LocatedError:
        name = self.get("id") or self.get("name")
        label = f"<{self.tag} {name!r:.60}>" if name else f"<{self.tag}>"
        return LocatedError(f"{self.file}, line {self.line}, {label}: {cause}")

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Put any error that names no element down to this one."""
        try:
            yield
        except LocatedError:
            raise
        except InputError as error:
            raise self.error(str(error)) from None
        except RecursionError:
            raise self.error("Its definitions are nested far too deeply.") from None

    def get(self, name: str, default: str = "") -> str:
        return self.attributes.get(name, default)

    def __getitem__(self, name: str) -> str:
        if name not in self.attributes:
            raise self.error(f"It lacks the attribute {name}.")
        return self.attributes[name]

    def takes_only(self, *names: str) -> None:
        """Refuse any other attribute, since a misspelt one would leave its default in force."""
        known = (*names, *_LABELS)
        for name in self.attributes:
            if name not in known and ":" not in name and name != "xmlns":
                raise self.error(str(unknown("attribute", name, known)))

    def warn(self, cause: str) -> None:
        warnings.warn(str(self.error(cause)), stacklevel=1)

    def all(self, *tags: str) -> list["Element"]:
        return [child for child in self.children if child.tag in tags]

    def one(self, *tags: str) -> "Element":
        if len(found := self.all(*tags)) != 1:
            raise self.error(f"It needs one <{tags[0]}>, and has {len(found)}.")
        return found[0]


def by_id(elements: Iterable[Element]) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for element in elements:
        if (first := found.setdefault(element["id"], element)) is not element:
            raise element.error(f"Its id is taken, in line {first.line} of {first.file.name}.")
    return found


def _parsed(path: Path) -> Element:
    parser, top = expat.ParserCreate(), Element("", {}, path, 0)
    open_elements = [top]

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag.rpartition(":")[2], attributes, path, parser.CurrentLineNumber)
        if len(open_elements) > _MOST_DEPTH:
            raise element.error("Elements are nested far too deeply.")
        if element.tag not in _REMARKS or element.get("tag") == "numberInternalDivisions":
            open_elements[-1].children.append(element)
        open_elements.append(element)

    def refuse_doctype(*_: object) -> None:
        raise InputError(
            f"{path}, line {parser.CurrentLineNumber}, <!DOCTYPE>: NeuroML has none, and its "
            "entities could expand without limit or read other files."
        )

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: open_elements.pop()
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(existing(path, MOST_BYTES).read_bytes(), True)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise InputError(f"{path}: not valid XML ({error}).") from None
    roots = top.all("neuroml", "Lems")
    if not roots:
        hint = "Is it ChannelML or MorphML? Convert NeuroML 1 to 2 first."
        raise InputError(f"{path}: its root is neither <neuroml> nor <Lems>. {hint}")
    return roots[0]


def elements_of(path: Path) -> list[Element]:
    """Return the top-level elements of a file and, once each, of all that it includes."""
    found, seen = [], set()

    def read(path: Path, within: tuple[Path, ...]) -> None:
        seen.add(path.resolve())
        for element in _parsed(path).children:
            if element.tag.lower() != "include":
                found.append(element)
                continue
            name = element.get("href") or element["file"]
            if re.match(r"\w{2,}:|//|\\\\", name):
                raise element.error(f"{name!r:.200} is remote. Put a copy beside the file.")
            other = path.parent / name
            if _CORE_FILES.fullmatch(other.name):
                continue
            try:
                place, is_file = other.resolve(), other.is_file()
            except (OSError, RuntimeError):
                place, is_file = other, False
            if not is_file:
                raise element.error(f"{name!r:.200} is not a file in {path.parent}.")
            if place in (*within, path.resolve()):
                raise element.error(f"{name} includes this file in turn, which is a cycle.")
            if len(seen) > _MOST_FILES or len(within) > _MOST_DEPTH:
                raise element.error("Far too many files are included.")
            if place not in seen:
                read(other, (*within, path.resolve()))

    read(path, ())
    return found

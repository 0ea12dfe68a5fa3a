"""What a reader has to say about a file."""

import re
from collections.abc import Iterable, Sequence

_NAMES_SHOWN = 3


def listed(numbers: Iterable[int]) -> str:
    """Name sweeps as in `Sweep 3` or `Sweeps 0-2, 5`."""
    ordered, spans = sorted(set(numbers)), []
    for number in ordered:
        if spans and spans[-1][-1] == number - 1:
            spans[-1] = (spans[-1][0], number)
        else:
            spans.append((number, number))
    text = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in spans)
    return f"Sweep{'s' * (len(ordered) > 1)} {text}"


def abridged(names: Sequence[str]) -> str:
    """List names as in `a, b`, or `a, b, c and 9 more`."""
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def by_file(remarks: Iterable[tuple[str, Sequence[str]]]) -> list[str]:
    """Return each of the files' sentences once, after the names of the files that it is about."""
    alike: dict[str, tuple[str, list[str]]] = {}
    for name, texts in remarks:
        for text in texts:
            # Igor names each channel after its file, and the first then stands for the rest.
            _, names = alike.setdefault(re.sub(r"'[^']*\d[^']*'", "", text), (text, []))
            names.append(name)
    return [f"{abridged(names)}: {text}" for text, names in alike.values()]


class Remarks:
    """Sentences in the order they were made. One said of several sweeps is said once."""

    def __init__(self) -> None:
        self._sweeps: dict[str, set[int]] = {}

    def add(self, text: str, sweep: int | None = None) -> None:
        self._sweeps.setdefault(text, set()).update(() if sweep is None else (sweep,))

    def lines(self, every_sweep: Iterable[int] = (), first: int = 0) -> list[str]:
        """Return each sentence after its sweeps, counted from the one numbered `first`."""
        whole = set(every_sweep)
        return [
            f"{listed(k - first for k in sweeps)}: {text}"
            if sweeps and not (whole and whole <= sweeps)
            else text
            for text, sweeps in self._sweeps.items()
        ]

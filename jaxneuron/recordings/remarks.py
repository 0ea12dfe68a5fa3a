"""What a reader has to say about a file."""

from collections.abc import Iterable


def listed(numbers: Iterable[int]) -> str:
    """`Sweep 3` or `Sweeps 0-2, 5`."""
    ordered, spans = sorted(set(numbers)), []
    for number in ordered:
        if spans and spans[-1][-1] == number - 1:
            spans[-1] = (spans[-1][0], number)
        else:
            spans.append((number, number))
    text = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in spans)
    return f"Sweep{'s' * (len(ordered) > 1)} {text}"


class Remarks:
    """Sentences in the order they were made. One said of several sweeps is said once."""

    def __init__(self) -> None:
        self._sweeps: dict[str, set[int]] = {}

    def add(self, text: str, sweep: int | None = None) -> None:
        self._sweeps.setdefault(text, set()).update(() if sweep is None else (sweep,))

    def lines(self, every_sweep: Iterable[int] = ()) -> list[str]:
        whole = set(every_sweep)
        return [
            f"{listed(sweeps)}: {text}" if sweeps and not (whole and whole <= sweeps) else text
            for text, sweeps in self._sweeps.items()
        ]

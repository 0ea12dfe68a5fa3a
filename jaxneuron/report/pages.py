"""Self-contained HTML pages, and the tables that notebooks show."""

from collections.abc import Mapping, Sequence

import jinja2
import numpy as np

from ..core.component import Component, slots


def _number(value: float | None, pattern: str = ".2f") -> str:
    return "\N{EN DASH}" if value is None else format(value, pattern)


def _span(ends: Sequence[float] | None, pattern: str = ".2f") -> str:
    return " to ".join(format(end, pattern) for end in ends) if ends else _number(None)


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxneuron.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(number=_number, span=_span)


def render(template: str, **values: object) -> str:
    return _TEMPLATES.get_template(template).render(**values)


def table(title: str, rows: Mapping[str, str]) -> str:
    return render("table.html", title=title, rows=rows.items())


def parameter_table(model: Component) -> str:
    rows, units = {}, {slot.name: slot.metadata.get("unit", "") for slot in slots(model)}
    for name, value in model.parameters().items():
        rows[name] = f"{np.array2string(np.asarray(value), precision=5, threshold=6)} {units[name]}"
    return table(type(model).__name__, rows)

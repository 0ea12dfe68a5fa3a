"""Models for other simulators."""

import jinja2
import numpy as np

from ...core.errors import InputError, unknown
from ...core.files import PathLike, write_text
from ...core.numerics import private_copy
from ...neurons.base import AbstractNeuron, single
from ...stepping.choose import period_of
from .standard_cells import standard_cell
from .symbolic import ARITHMETIC, equations_of, title_of

_FORMS = {
    "brian2": ARITHMETIC | {"gt": "int({} > {})"},
    "neuroml": ARITHMETIC
    | {"gt": "ceil(H({} - {}) - 0.5)", "pow": "({} ^ {})", "sqrt": "sqrt({})", "log": "ln({})"},
    "nestml": ARITHMETIC | {"gt": "({} > {} ? 1.0 : 0.0)", "log": "ln({})"},
}
# Only numbers and names reduced to letters, digits and underscores reach these templates.
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxneuron.io.export"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters["plain"] = lambda value: np.format_float_positional(float(value), trim="0")


def _has_synapses(model: AbstractNeuron) -> bool:
    return bool(model.synapses) or any(map(_has_synapses, model.compartments.values()))


def export(model: AbstractNeuron, format: str, path: PathLike) -> None:
    """Write a model, with its gain, offset, time scale, refractory time, latency and read-out.

    A `GIF` gives its best prediction, and the file has a switch for its escape noise.

    Args:
        model: Any neuron without synapses, your own included.
        format: `"brian2"` (a script), `"neuroml"` or `"nestml"`.
        path: The file to write.
    """
    if format not in _FORMS:
        raise unknown("format", format, _FORMS)
    model = private_copy(single(model))
    try:
        if _has_synapses(model):
            raise InputError("it has synapses. Remove them and use the other simulator's own.")
        if model.latency > max(model.refractory, period_of(model) or 0.0):
            raise InputError(
                "its latency is longer than its refractory time, so one spike could overtake "
                "another. Set it to 0 and add it to the delays of the cell's synapses."
            )
        if model.without_noise().is_stochastic:
            raise InputError("it draws random numbers, which the export would leave out.")
        if getattr(model, "spike_rule", "crossing") != "crossing":
            raise InputError("it detects spikes as peaks. Use spike_rule='crossing'.")
        if format == "neuroml" and period_of(model) is not None:
            raise InputError(
                "it is a map, and LEMS describes continuous time. Use brian2 or nestml."
            )
        equations = equations_of(model, _FORMS[format])
    except InputError as error:
        raise InputError(f"{type(model).__name__} cannot be written as {format}: {error}") from None
    standard = standard_cell(model) if format == "neuroml" else None
    template = _TEMPLATES.get_template(f"{format}.jinja")
    write_text(
        path, template.render(name=title_of(model), standard=standard, **equations._asdict())
    )

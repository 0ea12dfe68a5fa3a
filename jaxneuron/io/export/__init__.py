"""Models for other simulators."""

from __future__ import annotations

import contextlib
import math
import re
import textwrap

import jinja2
import numpy as np

from ...core.errors import InputError, unknown
from ...core.numerics import private_copy
from ...neurons.base import AbstractNeuron, provenance_of, single
from ...neurons.calibration import digest_of
from ...neurons.integrate_and_fire import AdEx
from ...neurons.izhikevich import Izhikevich
from ...stepping.choose import fitted_step, period_of
from ...system.files import PathLike, write_text
from ..neuroml.own_exports import with_model
from .nest_models import nest_model
from .places import exported_places
from .spelling import FORMS
from .standard_cells import standard_cell
from .symbolic import equations_of, needed_step, title_of

FORMATS = ("nest", *FORMS)
# In ms. In NEURON a map takes the mean of its input over many steps of about this length.
_NEURON_STEP = 0.005
# Only numbers, names reduced to letters, digits and underscores, and quoted text reach the code.
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxneuron.io.export"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters["plain"] = lambda value: np.format_float_positional(float(value), trim="0")
_TEMPLATES.filters["quoted"] = ascii
# NMODL's lines are limited in length.
_TEMPLATES.filters["wrapped"] = lambda text: "\n        ".join(
    textwrap.wrap(text, 90, break_long_words=False, break_on_hyphens=False)
)


def _has_synapses(model: AbstractNeuron) -> bool:
    return bool(model.added_synapses) or any(map(_has_synapses, model.compartments.values()))


def export(model: AbstractNeuron, format: str, path: PathLike) -> None:
    """Write a model, with its gain, offset, time scale, refractory time, latency and read-out.

    A fitted model is written at the step that its fit found, except as `"nest"` and `"neuroml"`,
    which cannot hold our own step and state the finer one that they need. A `GIF` gives its best
    prediction, and the file has a switch for its escape noise.

    Args:
        model: Any neuron without synapses, your own included. A fitted `DendriticMap` goes with
            its own synapses and its table of places, to Brian2 or NMODL.
        format: `"brian2"` or `"nest"` (scripts), `"nestml"`, `"neuroml"` or `"nmodl"`.
        path: The file to write.
    """
    if format not in FORMATS:
        raise unknown("format", format, FORMATS)
    model = private_copy(single(model))
    try:
        if _has_synapses(model):
            raise InputError("it has synapses. Remove them and use the other simulator's own.")
        if model.synapses and format not in ("brian2", "nmodl"):
            raise InputError("only brian2 and nmodl take its synapses and its table of places.")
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
        text = _text(model, format)
    except InputError as error:
        raise InputError(f"{type(model).__name__} cannot be written as {format}: {error}") from None
    write_text(path, text)


def _provenance(model: AbstractNeuron) -> list[str]:
    """Return the model's source and verdict, as lines that are safe in any comment."""
    if not (record := provenance_of(model)).source:
        return []
    verdict = record.verdict or ["It was changed since, and has no verdict."]
    # A file's name is the user's text. No line break, quotation mark or double dash gets through.
    plain = (
        re.sub(r"[^A-Za-z0-9 .,;:%()\[\]'_+/-]|(?<=-)-", "?", text.replace("--", ""))
        for text in (f"Fitted to {record.source}.", *verdict)
    )
    return [line for text in plain for line in textwrap.wrap(text, 90)]


def _mechanism_name(model: AbstractNeuron) -> str:
    """Return a name by which one NEURON can tell two fits of the same model apart."""
    is_fitted = model.calibration is not None or (model.gain, model.time_scale) != (1, 1)
    return (
        f"{title_of(model)}_{digest_of(model.parameters())[:6]}" if is_fitted else title_of(model)
    )


def _text(model: AbstractNeuron, format: str) -> str:
    template, period = _TEMPLATES.get_template(f"{format}.jinja"), period_of(model)
    if format == "nest":
        own = {"latency": model.latency, "period": period, "provenance": _provenance(model)}
        return template.render(model=nest_model(model), **own)
    # LEMS describes continuous time only. A physiological cell is meant to be read and edited.
    is_stepped = format != "neuroml" and not model.physiological
    equations = equations_of(model, FORMS[format], fitted_step(model) if is_stepped else None)
    # Where a map's spike is known only when its iteration ends, that uses up some of the latency.
    wait = equations.latency - (equations.period or 0.0)
    step = equations.period or needed_step(model)
    if format == "nmodl" and equations.period:
        step /= math.ceil(step / _NEURON_STEP)
    standard = standard_cell(model) if format == "neuroml" else None
    text = template.render(
        name=_mechanism_name(model) if format == "nmodl" else title_of(model),
        provenance=_provenance(model),
        standard=standard,
        places=exported_places(model, equations.variables),
        explodes=isinstance(model, AdEx | Izhikevich),
        step=step,
        wait=max(wait, 0.0),
        is_stepped=bool(equations.period) and period is None,
        lag=round(max(-wait, 0.0), 6),
        **equations._asdict(),
    )
    if format == "neuroml" and standard is None:
        # A model that cannot be saved is exported all the same.
        with contextlib.suppress(InputError):
            return with_model(text, model)
    return text

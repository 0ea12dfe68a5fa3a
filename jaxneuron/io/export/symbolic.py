"""A model's equations as formulas for an export, and the time step that they need."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from ...channels.base import AbstractGatedChannel
from ...core.clock import Clock
from ...core.compiler import double_precision
from ...core.component import Scalar
from ...core.currents import State, by_element
from ...core.numerics import as_floats
from ...core.types import Flag
from ...formulas.tracing import as_formulas, formulas_of
from ...neurons.base import REFRACTORY_LEFT, AbstractNeuron, uncalibrated
from ...neurons.compartments import Compartment
from ...neurons.differential import AbstractODENeuron
from ...neurons.gif import GIF
from ...neurons.maps import AbstractMapNeuron
from ...neurons.membrane import Membrane
from ...stepping.choose import default_solver, period_of, stepper_for
from ...stepping.ode import ODEStepper
from ...stimuli.base import Drive
from .spelling import Writer

CURRENT = "input_pA"


class Escape(NamedTuple):
    """Escape noise: `variable = softness * log(E / hazard)`, for a new exponential draw E."""

    variable: str
    softness: float
    hazard: float


class ExportedEquations(NamedTuple):
    """Everything is a plain number; time is in ms and the input `input_pA` in pA."""

    parameters: dict[str, float]
    variables: dict[str, str]
    """The identifier of each variable, by its dotted name."""
    initial: dict[str, float]
    helpers: dict[str, str]
    """Shared subexpressions, each using only those before it."""
    change: dict[str, str]
    """Each variable's derivative per ms, or for a map its next value."""
    fires: str
    """Positive at a spike."""
    spike_delay: str
    """For a map: the ms from the start of an iteration to its spike."""
    reset: dict[str, str]
    """What a spike changes."""
    resets: bool
    """If not, the cell must fall below threshold by itself before it can fire again."""
    voltage: str
    voltage_helpers: set[str]
    """The helpers that `voltage` needs, directly or through others."""
    refractory: float
    latency: float
    escape: Escape | None
    held: str | None
    period: float | None


def _identifiers(prefix: str, names: Iterable[str]) -> list[str]:
    """Prefixed, so that no name clashes with a unit or keyword, and stripped of all but letters."""
    plain = [f"{prefix}_{re.sub('[^A-Za-z0-9]', '_', name)}" for name in names]
    return [name if plain.count(name) == 1 else f"{name}_{k}" for k, name in enumerate(plain)]


def _escape(model: AbstractNeuron) -> Escape | None:
    if not isinstance(model, GIF) or model.delta_v is None:
        return None
    (variable,) = _identifiers("x", ["noise"])
    return Escape(
        variable, float(model.delta_v), float(model.prediction_rate * model.period / 1000)
    )


class _Law(NamedTuple):
    """What is traced. The fields are those of `Equations`."""

    change: State
    fires: Scalar | Flag
    reset: State
    voltage: Scalar
    spike_delay: Scalar


def _continuous(model: AbstractNeuron, state: State, drive: Drive) -> _Law:
    change = stepper_for(model).rate_of_change(model, state, drive)
    reset = as_floats(model.reset(state) | model.triggered(state))
    return _Law(change, model.past_threshold(state), reset, model.voltage(state), 0.0)


def _iterated(model: AbstractMapNeuron, state: State, drive: Drive) -> _Law:
    after, fired = model.iterate(state, drive)
    return _Law(after, fired, {}, model.voltage(state), model._spike_delay(after))


def _stepped(model: AbstractODENeuron, state: State, drive: Drive, dt: float) -> _Law:
    """Return our own step as a map. A reset on another simulator's grid needs a finer one."""
    stepper = ODEStepper(default_solver(model))
    cell = stepper.start(model, state, state, drive)
    after, (fired, when) = stepper.whole_step(model, cell, drive, dt)
    return _Law(
        stepper.whole_state(model, after, Clock.at(dt)),
        fired,
        {},
        model.voltage(state),
        when * dt,
    )


def equations_of(
    model: AbstractNeuron, forms: Mapping[str, str], dt: float | None
) -> ExportedEquations:
    """Write the equations in the language whose operations `forms` spells, with tables spelt out.

    With `dt`, differential equations are written as the map that takes one step of that length.
    """
    escape, model = _escape(model), uncalibrated(model).without_noise()
    period = dt or period_of(model)

    def everything(model: AbstractNeuron, state: State, current: Scalar) -> _Law:
        if isinstance(model, AbstractMapNeuron):
            return _iterated(model, state, Drive(current))
        if dt is None:
            return _continuous(model, state, Drive(current))
        assert isinstance(model, AbstractODENeuron)
        return _stepped(model, state, Drive(current), dt)

    with double_precision():
        state = jax.device_get(model.initial_state())
        if dt is not None:
            state[REFRACTORY_LEFT] = np.zeros(())
        traced, shapes = jax.make_jaxpr(everything, return_shape=True)(model, state, 0.0)
        initial = by_element(state)
        variables = dict(zip(initial, _identifiers("x", initial), strict=True))
        names, leaves = np.array(list(variables.values()), object), jax.tree.leaves(state)
        parts = np.split(names, np.cumsum([leaf.size for leaf in leaves])[:-1])
        values = dict(
            zip(_identifiers("p", model.parameters()), model.parameters().values(), strict=True)
        )
        arguments = [
            *(
                as_formulas(x) if np.ndim(x) else np.array(name, object)
                for name, x in values.items()
            ),
            *(part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)),
            np.array(CURRENT, object),
        ]
        outputs = formulas_of(traced.jaxpr, traced.consts, arguments)
    writer = Writer([x for output in outputs for x in output.ravel()], forms)
    texts = [
        np.array([writer.text(x) for x in output.ravel()], object).reshape(output.shape)
        for output in outputs
    ]
    formulas = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    change, fires, reset, voltage, spike_delay = jax.tree.unflatten(
        jax.tree.structure(shapes), texts
    )
    resets = period is None and model.resets
    return ExportedEquations(
        parameters={name: float(value) for name, value in values.items() if name in writer.names},
        variables=variables,
        initial={variables[name]: float(value) for name, value in initial.items()},
        helpers=writer.helpers,
        change={variables[name]: str(text) for name, text in by_element(change).items()},
        fires=fires.item(),
        spike_delay=spike_delay.item(),
        reset={variables[name]: str(text) for name, text in by_element(reset).items()},
        resets=resets,
        voltage=voltage.item(),
        voltage_helpers=writer.helpers_of(formulas.voltage.item()),
        refractory=float(model.refractory) if period is None else 0.0,
        latency=float(model.latency),
        escape=escape,
        held=variables["v"] if resets and getattr(model, "holds_voltage", False) else None,
        period=None if period is None else float(period),
    )


def title_of(model: AbstractNeuron) -> str:
    return _identifiers("jaxneuron", [type(model).__name__.lower()])[0]


# In ms. Other simulators fire on their grid, and at this step that keeps our spikes under noise.
# A reset on the grid delays all that follows it, so it needs a finer one.
_LONGEST, _WITH_RESET = 0.005, 0.002
# An explicit method is stable for steps under twice the fastest time constant, and at the height
# of a spike under half of a cell's channels are open.
_STABLE = 4.0


def _shortest_time(cell: Membrane, coupling: float = 0.0) -> float:
    """Return the membrane's time constant in ms, were all its channels open."""
    parts = [getattr(part, "channel", part) for part in cell.channels.values()]
    own = [part for part in parts if isinstance(part, AbstractGatedChannel | Compartment)]
    total = coupling + sum(float(part.g) for part in own)
    inner = [_shortest_time(p.membrane, float(p.g)) for p in parts if isinstance(p, Compartment)]
    return min([float(cell.capacitance * cell.time_scale) / max(total, 1e-9), *inner])


def needed_step(model: AbstractNeuron) -> float:
    """Return the step that equations in continuous time need: 1, 2 or 5 times a power of ten."""
    if not isinstance(model, Membrane):
        return _WITH_RESET if model.resets else _LONGEST
    step = min(_LONGEST, _STABLE * _shortest_time(model))
    decade = 10.0 ** np.floor(np.log10(step))
    return float(f"{max(x for x in (1, 2, 5) if x * decade <= step * 1.0001) * decade:.1g}")

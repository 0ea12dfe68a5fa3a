"""What the currents of one membrane share, and the state in which they settle together."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp

from .component import Scalar
from .currents import Currents, Signals, State
from .errors import InputError
from .ions import joined

# Signals depend on states and states on signals; this many rounds settle the loop between them.
_SETTLING_ROUNDS = 8
# Stands in for any signal in the first of those rounds: resting calcium, in mM.
_FIRST_GUESS = 1e-4

_Sources: TypeAlias = dict[str, Scalar | Callable[[], Scalar]]


class SharedSignals(Mapping[str, Scalar]):
    """Signals by name. One that is given as a function is worked out only if a current reads it."""

    def __init__(self, sources: _Sources, guess: float | None = None) -> None:
        self._sources, self._guess = sources, guess

    def __getitem__(self, name: str) -> Scalar:
        if (source := self._sources.get(name, self._guess)) is None:
            raise InputError(
                f"A current reads the signal {name!r}, but nothing in this membrane provides it. "
                "For calcium, add a jn.channels.CalciumPool and a calcium channel."
            )
        return source() if callable(source) else source

    def __contains__(self, name: object) -> bool:
        return name in self._sources

    def get(self, name: str, default: Scalar | None = None) -> Scalar | None:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self[name] if name in self._sources else default

    def __iter__(self) -> Iterator[str]:
        return iter(self._sources)

    def __len__(self) -> int:
        return len(self._sources)

    def with_signal(self, name: str, value: Scalar) -> "SharedSignals":
        return SharedSignals(self._sources | {name: value})


def _mean(copies: Sequence[Scalar]) -> Scalar | None:
    """Return the value of which these are equal copies, so that a gradient moves them alike."""
    return sum(copies[1:], copies[0]) / len(copies) if copies else None


def _with_ions(currents: Currents, written: Signals) -> _Sources:
    """Add the concentrations and reversal potentials that no current writes."""
    sources: _Sources = dict(written)
    held = [entry for part in currents.values() for entry in part._ion_parameters]

    def value_of(signal: str) -> Scalar | None:
        return _mean([entry.value for entry in held if entry.signal == signal])

    for ion in joined(ion for part in currents.values() for ion in part._ions):
        values = []
        for _, signal, default, _ in ion.constants:
            constant = value_of(signal)
            values.append(written.get(signal, default if constant is None else constant))
            sources[signal] = values[-1]
        if ion.follows_nernst(written):
            celsius = value_of(f"{ion.signal}_celsius")
            sources[ion.reversal_signal] = partial(ion.nernst, values[0], values[1], celsius)
    return sources


def shared_signals(
    currents: Currents,
    state: State,
    v: Scalar,
    given: Signals | None = None,
    at_start: bool = False,
) -> SharedSignals:
    """Return all that the currents publish, their ions, and the current that each ion carries."""
    written, writers = dict(given or {}), {}
    for name, part in currents.items():
        publish = part._published_at_start if at_start else part.publish
        for signal, value in publish(state[name]).items():
            if signal in written:
                raise InputError(
                    f"Both {writers.get(signal, 'the cell')} and {name!r} set {signal!r}, of "
                    "which a membrane has only one. Leave one of them out."
                )
            written[signal], writers[signal] = value, repr(name)
    sources = _with_ions(currents, written)
    signals = SharedSignals(sources)

    def carried_by(ion: str) -> Scalar:
        carriers = [(name, part) for name, part in currents.items() if ion in part._carried_ions]
        return sum(
            (part._ion_current(ion, state[name], v, signals) for name, part in carriers), 0.0
        )

    for part in currents.values():
        sources |= {f"{ion}_current": partial(carried_by, ion) for ion in part._carried_ions}
    return signals


def steady_state(currents: Currents, v: Scalar, as_stated: bool = False) -> State:
    """Return the state of every current after a long time at `v`, or as its authors start it
    there."""

    def under(signals: Signals) -> State:
        state = {
            name: (part.stated_state if as_stated else part.initial_state)(v, signals)
            for name, part in currents.items()
        }
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(float)), state)

    def again(_: object, state: State) -> State:
        return under(shared_signals(currents, state, v, at_start=as_stated))

    state = under(SharedSignals(_with_ions(currents, {}), _FIRST_GUESS))
    if not any(part.publish(state[name]) for name, part in currents.items()):
        return state
    return jax.lax.fori_loop(0, _SETTLING_ROUNDS, again, state)

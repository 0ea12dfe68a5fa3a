"""`Network`: building one, checking it, and running it."""

from __future__ import annotations

import copy
import dataclasses
import secrets
import zlib
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np

from ..core.checks import checked_seed, positive, steps_to_cover, whole_steps
from ..core.component import Parameter, batch_shape, is_traced
from ..core.errors import InputError, unknown
from ..core.types import Progress
from ..neurons.base import LONGEST_LATENCY
from ..solve.batching import Devices, is_outermost
from ..solve.failures import check_times, raise_failures, warn_of_long_step
from ..stepping.choose import fitted_step, period_of
from ..stepping.ode import COARSE_STEP
from ..stepping.surrogate import Surrogate, chosen_surrogate
from ..synapses import AbstractGradedSynapse, AbstractSpikingSynapse
from .activity import Activity
from .checks import as_seed, check_can_open, checked_sites, spike_rooms, watched_cells
from .engine.bundles import shortest_delay
from .engine.request import Blueprint, End, Request
from .parts import (
    Chosen,
    PerSynapse,
    Poisson,
    Population,
    Projection,
    SpikeGenerator,
    SpikeSource,
    check_per_cell,
    chosen_cells,
    has_terminals,
)
from .plasticity import AbstractPlasticity
from .run import messages, run
from .wiring import Side, Values, Wiring, per_synapse, wire

Given: TypeAlias = SpikeSource | SpikeGenerator
Group: TypeAlias = Population | Poisson | Given

# In ms. A graded synapse is updated once a step, and longer steps pull coupled cells into line.
_LONGEST_GRADED_STEP = 0.5


class Network(eqx.Module):
    """Populations and the projections between them, each by name.

    It is a pytree: `eqx.filter_grad` reaches `weights` and every parameter in `populations`.

    Args:
        populations: `Population`, `Poisson`, `SpikeSource` or `SpikeGenerator`.
        projections: Each adds its synapse to the target's model under the projection's name.
        seed: For random connections, Poisson spikes and noise.
        until: The time in ms up to which its input is known. A run past that is refused.

    Examples:
        >>> net, synapse = jn.network, jn.synapses.ExponentialCurrent()
        >>> network = net.Network(
        ...     {"input": net.Poisson(50, rate=40.0), "cells": net.Population(jn.LIF(), 10)},
        ...     {"drive": net.Projection("input", "cells", synapse, net.all_to_all(), 40.0)},
        ... )
        >>> bool(network.simulate(200.0).spikes["cells"].mean_rate() > 20)
        True
    """

    populations: dict[str, Population | Poisson]
    weights: dict[str, Values]
    graded: dict[str, AbstractGradedSynapse]
    plasticity: dict[str, AbstractPlasticity]
    editions: dict[str, Parameter]
    """For each plastic projection, a number that `with_weights` changes."""
    wirings: tuple[tuple[str, Wiring], ...] = eqx.field(static=True)
    given: tuple[tuple[str, Given], ...] = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    until: float | None = eqx.field(static=True)

    def __init__(
        self,
        populations: Mapping[str, Group],
        projections: Mapping[str, Projection] | None = None,
        seed: int = 0,
        until: float | None = None,
    ) -> None:
        groups = dict(populations)
        self.until = None if until is None else positive("until", until)
        for name in (*groups, *(projections or {})):
            if not isinstance(name, str):
                raise InputError(f"Populations and projections are named by text, not by {name!r}.")
        for name, group in groups.items():
            if not isinstance(group, Group):
                raise InputError(
                    f"{name!r} is not a Population, Poisson, SpikeSource or SpikeGenerator."
                )
        self.weights, self.graded, self.plasticity, wirings = {}, {}, {}, {}
        self.editions, self.seed = {}, checked_seed(seed)
        for name, projection in (projections or {}).items():
            try:
                wirings[name] = self._add(name, projection, groups)
            except InputError as error:
                raise InputError(f"Projection {name!r}: {error}") from None
        self.wirings = tuple(wirings.items())
        self.given = tuple((n, g) for n, g in groups.items() if isinstance(g, Given))
        self.populations = {n: g for n, g in groups.items() if not isinstance(g, Given)}

    def _add(self, name: str, projection: Projection, groups: dict[str, Group]) -> Wiring:
        if not isinstance(projection, Projection):
            raise InputError(f"Expected a Projection, not {projection!r:.60}.")
        source, target = _side(projection.source, groups), _side(projection.target, groups)
        ends = source.population, target.population
        site = np.asarray(self._attach(name, projection, *ends, groups))
        entropy = self.seed, zlib.crc32(name.encode())
        wiring, self.weights[name] = wire(projection, source, target, site, entropy)
        if (rule := projection.plasticity) is not None:
            if not isinstance(rule, AbstractPlasticity) or batch_shape(rule):
                raise InputError("plasticity needs a rule, such as PairSTDP, with single values.")
            cells = groups[target.population]
            assert isinstance(cells, Population)
            if name in self.graded or has_terminals(cells.model.synapse(wiring.sites[0])):
                raise InputError("plasticity needs a spike-driven synapse with no short-term kind.")
            _check_bounds(rule, wiring, self.weights[name])
            self.plasticity[name], self.editions[name] = rule, np.float32(0)
        return dataclasses.replace(
            wiring,
            longest_latency=_latency_room(groups[source.population]),
            adds_synapse=isinstance(projection.synapse, AbstractSpikingSynapse),
        )

    def _attach(
        self, name: str, projection: Projection, source: str, onto: str, groups: dict[str, Group]
    ) -> str | np.ndarray:
        """Give the target its synapse, and return that synapse's name there, or each one's."""
        target, synapse = groups[onto], projection.synapse
        if not isinstance(target, Population):
            raise InputError(f"{onto!r} is a spike source, so it takes no input.")
        if isinstance(synapse, str | list | tuple | np.ndarray):
            return checked_sites(synapse, target.model)
        if isinstance(synapse, AbstractGradedSynapse):
            if not isinstance(cells := groups[source], Population) or batch_shape(synapse):
                raise InputError("A graded synapse needs cells as its source and single values.")
            check_can_open(name, synapse, cells.model)
            self.graded[name] = synapse
            return name
        if not isinstance(synapse, AbstractSpikingSynapse):
            raise InputError(f"Expected a synapse from jn.synapses, not {synapse!r:.60}.")
        if name in target.model.currents:
            raise InputError("The target's model already has a current of this name.")
        if has_terminals(synapse):
            released = jax.eval_shape(lambda: synapse.release(synapse.initial_terminal(), 0.0))
            if any(leaf.shape for leaf in jax.tree.leaves(released)):
                raise InputError("The parameters of short-term plasticity need single values.")
        check_per_cell(synapse, target.size)
        model = target.model.with_currents(**{name: synapse})
        groups[onto] = Population(model, target.size, target.stimulus, target.initial_state)
        return name

    @property
    def sizes(self) -> dict[str, int]:
        return {name: group.size for name, group in (*self.populations.items(), *self.given)}

    def _wiring(self, projection: str) -> Wiring:
        wirings = dict(self.wirings)
        if projection not in wirings:
            raise unknown("projection", projection, wirings)
        return wirings[projection]

    def edges(self, projection: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the source and target of each synapse, in the order of its weights."""
        return self._wiring(projection).edges()

    def weights_and_delays(self, projection: str) -> tuple[np.ndarray, np.ndarray]:
        """Return each synapse's weight and delay in the order of `edges`, even if drawn."""
        wiring = self._wiring(projection)
        weights, shape = wiring.every_weight(self.weights[projection]), (wiring.count,)
        return np.broadcast_to(weights, shape), np.broadcast_to(wiring.every_delay(), shape)

    def with_weights(self, **weights: PerSynapse) -> Network:
        """Return a copy with other weights for the named projections. It does not recompile.

        If the copy goes on from an earlier run, these replace the weights that were learned in it.
        """
        checked = {n: per_synapse("weight", own, self._wiring(n)) for n, own in weights.items()}
        editions = dict(self.editions)
        for name in checked.keys() & self.plasticity.keys():
            _check_bounds(self.plasticity[name], self._wiring(name), checked[name])
            editions[name] = np.float32(secrets.randbits(24))
        changed = self.weights | checked, editions
        return eqx.tree_at(lambda network: (network.weights, network.editions), self, changed)

    def with_spikes(self, **sources: SpikeSource) -> Network:
        """Return a copy in which the named `SpikeSource` populations fire other spikes.

        Call this inside `jax.vmap`, with traced cells and times, to run a minibatch of trials.
        """
        given = dict(self.given)
        for name, source in sources.items():
            if name not in given:
                raise unknown("SpikeSource", name, given)
            if not isinstance(source, SpikeSource) or source.size != given[name].size:
                raise InputError(f"{name!r} takes a SpikeSource of size {given[name].size}.")
        changed = copy.copy(self)
        object.__setattr__(changed, "given", tuple((given | sources).items()))
        return changed

    def _blueprint(self, until: float, seed: Parameter) -> Blueprint:
        def spikes(name: str, given: Given) -> SpikeSource:
            if isinstance(given, SpikeSource):
                return given
            return given.drawn(until, seed, zlib.crc32(name.encode()))

        populations = sorted(self.populations.items())
        return Blueprint(
            cells={name: own for name, own in populations if isinstance(own, Population)},
            poisson={name: own for name, own in populations if isinstance(own, Poisson)},
            given={name: spikes(name, own) for name, own in sorted(self.given)},
            wirings=dict(self.wirings),
            weights=self.weights,
            graded=self.graded,
            plasticity=self.plasticity,
            editions=self.editions,
        )

    def _default_step(self, sample_every: float | None) -> float:
        models = [own.model for own in self.populations.values() if isinstance(own, Population)]
        periods = [period for model in models if (period := period_of(model)) is not None]
        if is_traced(periods):
            raise InputError("Pass dt when a network of maps is traced by jit or grad.")
        # A fit shows that a cell bears its step, but a spike must also arrive in time.
        fitted = [fitted_step(model) or COARSE_STEP for model in models if period_of(model) is None]
        heard = [own for _, own in self.wirings if own.source.population in self.populations]
        steps = [
            step
            if all(shortest_delay(wiring, step) for wiring in heard)
            else min(step, COARSE_STEP)
            for step in fitted
        ]
        steps += [float(np.min(period)) for period in periods]
        step = min(steps, default=COARSE_STEP)
        if self.graded:
            step /= steps_to_cover(step, _LONGEST_GRADED_STEP)
        if sample_every is None or step == COARSE_STEP:
            return step
        return sample_every / steps_to_cover(sample_every, step)

    def simulate(
        self,
        duration: float,
        *,
        dt: float | None = None,
        record_voltage: Mapping[str, Chosen] | None = None,
        sample_every: float | None = None,
        record_spikes: Iterable[str] | None = None,
        max_spikes: int | None = None,
        progress: Progress | None = None,
        devices: Devices | None = None,
        throw: bool = True,
        record: Mapping[str, Mapping[str, Chosen]] | None = None,
        start: End | None = None,
        seed: int | Parameter | None = None,
        surrogate: bool | Surrogate = False,
    ) -> Activity:
        """Run from rest for `duration` ms.

        Args:
            duration: Rounded up to whole samples.
            dt: By default the longest that suits every cell and synapse. That is a map's period,
                the step that a fit found, and else 0.1 ms; 0.5 ms at most with graded synapses.
            record_voltage: By population, a list or slice of cells.
            sample_every: For what is recorded; a multiple of `dt`, and by default `dt`.
            record_spikes: The populations whose spikes to keep; by default all.
            max_spikes: Room for spikes per population. Running out of it is an error.
            progress: Called now and then with the stage and the fraction done.
            devices: Where to spread the cells; by default all, if the network is large.
            throw: If false, a failure only sets `Activity.status`.
            record: By population and by the name of a variable, current or conductance, a list
                or slice of cells, as in `{"E": {"ampa.conductance": [0, 1]}}`.
            start: The `end` of an earlier run, to go on from there. Times count from the first
                start.
            seed: For Poisson spikes and noise, not for the wiring; `vmap` can run over it. By
                default the network's, or that of `start`.
            surrogate: Give each cell's number of spikes a surrogate gradient, in `Spikes.counts`
                and in what its targets receive, in place of the gradient of spike times. The run
                itself is the same. It may be your own function, as in `jn.simulate`.
        """
        duration = positive("duration", duration)
        if start is not None:
            if not isinstance(start, End):
                raise InputError(
                    f"start must be the end of an earlier run, activity.end, not {start!r:.60}."
                )
            if dt not in (None, start.dt):
                raise InputError(f"The earlier run had dt = {start.dt:g} ms, so this one must too.")
            dt = start.dt
        interval = None if sample_every is None else positive("sample_every", sample_every)
        dt = self._default_step(interval) if dt is None else positive("dt", dt)
        interval = interval or dt
        per_sample = whole_steps("sample_every", interval, dt)
        if seed is None:
            seed = self.seed if start is None else start.seed
        if surrogate and self.plasticity:
            raise InputError("A surrogate gradient does not pass through plastic projections.")
        steps = steps_to_cover(duration, per_sample * dt) * per_sample
        until = (steps + (0 if start is None else start.step)) * dt
        if self.until is not None and until > self.until + dt / 2:
            raise InputError(
                f"This network's input is known only up to {self.until:g} ms, and the run would "
                f"end at {until:g} ms."
            )
        network = self._blueprint(until, as_seed(seed))
        inputs = self, start, seed, [(own.cells, own.times) for own in network.given.values()]
        request = Request(
            dt=dt,
            steps=steps,
            per_sample=per_sample,
            watched=watched_cells(network, record_voltage or {}, record or {}),
            rooms=spike_rooms(network, record_spikes, max_spikes, duration),
            seed=as_seed(seed),
            devices=[] if devices is None and not is_outermost(inputs) else devices,
            start=start,
            surrogate=chosen_surrogate(surrogate),
        )
        span = request.first_step * dt, request.until
        check_times(network.poisson, *span, dt)
        for population in network.cells.values():
            check_times((population.model, population.terms), *span, dt)
            warn_of_long_step(population.model, dt)
        activity = run(network, request, progress)
        if not throw:
            return activity
        return raise_failures(activity, activity.status, messages(activity.spikes, dt))


def _side(end: str | tuple[str, Chosen], groups: Mapping[str, Group]) -> Side:
    if not isinstance(end, str) and not (isinstance(end, tuple) and len(end) == 2):
        raise InputError(
            f'Expected a name, or a name and cells as in ("E", [0, 1]), not {end!r:.60}.'
        )
    name, chosen = (end, None) if isinstance(end, str) else end
    if name not in groups:
        raise unknown("population", str(name), groups)
    size = groups[name].size
    cells = None if chosen is None else chosen_cells(f"The cells of {name!r}", chosen, size)
    if cells is not None and not 0 < len(cells) == len(np.unique(cells)):
        raise InputError(f"A part of {name!r} needs at least one cell, and none twice.")
    return Side(name, size, cells)


def _check_bounds(rule: AbstractPlasticity, wiring: Wiring, weights: Values) -> None:
    """Refuse weights that the rule's `w_min` or `w_max` would clip at their first spike."""
    low, high = getattr(rule, "w_min", -np.inf), getattr(rule, "w_max", np.inf)
    if is_traced((weights, low, high)):
        return
    # The weights may be float32, whose rounding must not put them outside.
    values = np.asarray(wiring.every_weight(weights), np.float32)
    if (outside := values[(values < np.float32(low)) | (values > np.float32(high))]).size:
        raise InputError(
            f"A weight of {outside[0]:g} lies outside the bounds of {type(rule).__name__}, which "
            f"are w_min={float(low):g} and w_max={float(high):g}. Set those to suit the weights."
        )


def _latency_room(source: Group) -> float:
    latency = source.model.latency if isinstance(source, Population) else 0.0
    return LONGEST_LATENCY if is_traced(latency) else float(np.max(latency))

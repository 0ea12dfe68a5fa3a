"""The objective and the stages of a dendritic map."""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.component import Scalar
from ..core.currents import State
from ..core.errors import InputError
from ..core.loops import CHUNK, two_pass_scan
from ..core.numerics import as_array, private_copy
from ..core.types import Flag
from ..neurons.base import REFRACTORY_LEFT, AbstractNeuron
from ..neurons.dendritic import Dendrites, DendriticMap
from ..neurons.learned_map import LearnedMap, weighted
from ..recordings.recording import Sweep
from ..references.inputs import as_drive, binned
from ..synapses.compound import Receptor
from .dendritic_space import DendriticSpace, Weights
from .nodes import CORNERS
from .objective import (
    AbstractLoss,
    AbstractObjective,
    Losses,
    Slope,
    negative_log_likelihood,
    require_spikes,
)
from .search import AbstractStage, Search
from .space import AbstractSpace, Choices, Points
from .teacher_forced import Teacher, teacher_for

# The sweeps of a minibatch run side by side: one AVX-512 register of float32.
_LANES = 16
_IS_REAL = np.arange(_LANES) < _LANES - 1
# In mV: the error beyond which a sample starts to count as an outlier.
_TOLERANCE = 1.5
# A spike's likelihood counts as much as this many ms of voltage. At threshold, the logarithm of the
# hazard in an iteration is the second number.
_SPIKE_WEIGHT, _AT_THRESHOLD = 10.0, -3.0
# In mV above the foot of the spike. A cell that stays there is in block, which is learned apart.
_PLATEAU = 12.0
# Per ms: the pull towards the recorded voltage as a descent starts, and as it ends. So weak a pull
# leaves slow errors in view, but the slightest error would then spoil an upstroke. So there is more
# pull from this many mV below the foot of the spike.
_PULLS, _UPSTROKE_PULL, _UPSTROKE = (0.1, 0.005), 0.1, 3.0
# A cell that is made to fire with its reference never meets the states that an extra burst would
# bring, and might never stop firing there. So one sweep of each minibatch is imagined. It has no
# input, and bursts of these counts, with these ms free between spikes.
_BURSTS = ((6, 0.0), (20, 0.0), (10, 3.0), (300, 0.0), (60, 0.0), (40, 6.0))
# In ms after each burst: the cell must be silent until the first, and gets the next at the second.
_SILENCE, _RECOVERY = 20.0, 250.0
# In mV: the moves of the threshold that are tried.
_SHIFTS = (-1.5, -0.5, 0.25, 1.0, 2.0, 4.0)
# In ms: a model's spike this near to one of the reference's is taken to be that spike.
_SAME_SPIKE = 4.0


class _Batch(NamedTuple):
    """Some sweeps, with time as the first axis and the sweeps as the last."""

    teacher: Teacher
    opened: list[Float[Array, "bins nodes corners sweeps"]]
    """For each receptor of each kind: its mean conductance, if every corner had a gain of 1."""
    traits: Float[Array, "sweeps traits"] | None = None


def _opened(space: DendriticSpace, sweep: Sweep, bins: int) -> list[np.ndarray]:
    from scipy.signal import lfilter

    circuit, dt, found = space.circuit, float(space.model.dt), []
    shape = bins, len(space.synapses), len(circuit.leaks)
    arrived = np.zeros((*shape, CORNERS))
    for corner in range(CORNERS if sweep.arrivals else 0):
        gains = np.tile(circuit.gains * circuit.blends[:, corner], (shape[1], 1))
        arrived[..., corner] = binned(sweep.arrivals, circuit.nodes, gains, dt, shape)  # pyright: ignore[reportArgumentType]
    for number, kind in enumerate(space.places.kinds):
        for part in space.synapses[kind].receptors.values():
            means = {}
            for name, tau in part.taus.items():
                mean = -np.expm1(-dt / tau) * tau / dt
                means[name] = lfilter([mean], [1, -np.exp(-dt / tau)], arrived[:, number], axis=0)
            found.append(np.asarray(part.opened(means), np.float32))
    return found


def _with_imagined_bursts(teacher: Teacher, model: LearnedMap, first: int) -> Teacher:
    """Put as many bursts as fit, from the `first` on, in place of a minibatch's last sweep."""
    dt, bins = float(model.dt), len(teacher.voltage)
    held = math.ceil(model.refractory / dt)
    last = jax.tree.map(lambda x: np.zeros(bins, x.dtype), teacher)
    last.voltage[:], last.spike[:] = teacher.voltage[0, 0], -1
    left, start = model.refractory - dt * np.arange(1, held), 0
    for count, free in _BURSTS[first:] + _BURSTS[:first]:
        spikes = start + (held + math.ceil(free / dt)) * np.arange(count)
        for spike in spikes[spikes < bins - held]:
            last.spike[spike], last.refractory_left[spike + 1 : spike + held] = 0.0, left
        last.is_scored[spikes[-1] + 1 : spikes[-1] + round(_SILENCE / dt)] = 1
        start = spikes[-1] + round(_RECOVERY / dt)
    return jax.tree.map(lambda x, own: np.column_stack([x[:, :-1], own]), teacher, last)


class _Cell(NamedTuple):
    """A dendritic map whose tables have an axis for the sweeps, to move all its nodes at once."""

    soma: LearnedMap
    nodes: Dendrites | None
    receptors: list[Receptor]
    gains: list[Float[Array, "corners nodes 1"]]
    """For each receptor."""
    pull: Scalar

    @classmethod
    def of(cls, space: DendriticSpace, weights: Weights, batch: _Batch, pull: Scalar) -> Self:
        kinds = [own.receptors.values() for own in space.synapses_at(weights, np.s_[:, None])]
        return cls(
            space.somata(weights, batch.traits, axis=-1),  # pyright: ignore[reportArgumentType]
            jax.tree.map(lambda table: table[..., None], space.dendrites(weights)),
            [part for parts in kinds for part in parts],
            [weights.corner_gains[k].T[..., None] for k, parts in enumerate(kinds) for _ in parts],
            pull,
        )

    def _driven(self, state: State, tree: State, given: _Batch) -> tuple[State, Scalar, Scalar]:
        """Return the nodes an iteration on, and the soma's input and conductance in its units."""
        (soma, nodes, *_), drive = self, as_drive(given.teacher.inputs)
        v = soma.voltage(state)
        voltages = v[None] if nodes is None else jnp.concatenate([v[None], tree["v"]])  # pyright: ignore[reportIndexIssue]
        synapses = [
            (weighted(gains, jnp.unstack(own, axis=1)) * part.unblocked(voltages), part.reversal)
            for own, gains, part in zip(given.opened, self.gains, self.receptors, strict=True)
        ]
        current = drive.current - drive.conductance * v
        current += sum(g[0] * (reversal - v) for g, reversal in synapses)  # pyright: ignore[reportIndexIssue]
        conductance = drive.conductance + sum(g[0] for g, _ in synapses)  # pyright: ignore[reportIndexIssue]
        if nodes is not None:
            own = [(g[1:], reversal) for g, reversal in synapses]  # pyright: ignore[reportIndexIssue]
            tree = nodes.moved(tree, nodes.inflow(tree, tree["v"], v, own))
            current += (nodes.coupling * (tree["v"] - v)).sum(axis=0)
            conductance += nodes.loads.sum()
        return tree, soma.gain * current, soma.gain * soma.voltage_scale * conductance

    def _kicked(self, tree: State, fired: Flag) -> State:
        return tree if self.nodes is None else self.nodes.kicked(tree, fired)

    def iterate(self, before: tuple[State, State], given: _Batch) -> tuple[tuple, tuple]:
        """Return the next state, the voltage's error, and how far past threshold the soma gets."""
        soma, (state, tree), now = self.soma, before, given.teacher
        miss = (soma.voltage(state) - now.voltage) * _IS_REAL
        foot = jax.lax.stop_gradient(soma.voltage_offset)
        pull = self.pull + _UPSTROKE_PULL * jax.nn.sigmoid(now.voltage - foot + _UPSTROKE)
        pulled = (
            state["v"] - (now.refractory_left == 0) * pull * soma.dt / soma.voltage_scale * miss
        )
        state = state | {"v": pulled, REFRACTORY_LEFT: now.refractory_left}
        tree, *own_units = self._driven(state, tree, given)
        advance, free = soma._advance(state, *own_units), soma._free_fraction(state)
        after = soma._moved(state, advance, jnp.where(now.fires, now.spike, free), now.fires)
        del after[REFRACTORY_LEFT]
        # Without its own spikes, nothing else would stop the voltage from running away.
        after["v"] = jnp.minimum(after["v"], soma.v_peak)
        past_threshold = advance.v + free * advance.rise - advance.threshold
        return (after, self._kicked(tree, now.fires)), (miss, past_threshold * soma.voltage_scale)

    def _start(self, space: DendriticSpace, batch: _Batch) -> tuple[State, State]:
        start, nodes = batch.teacher.voltage[0], self.nodes
        offset = start - space.circuit.rests[0]
        tree = {} if nodes is None else nodes.settled_at(nodes.v_start + offset)
        return self.soma.settled_at(start), tree

    def forced(self, space: DendriticSpace, batch: _Batch) -> tuple[Array, Array]:
        soma, tree = self._start(space, batch)
        del soma[REFRACTORY_LEFT]
        return two_pass_scan(_Cell.iterate, self, (soma, tree), batch._replace(traits=None))

    def free(self, space: DendriticSpace, batch: _Batch) -> Float[Array, "bins sweeps"]:
        """Return the fraction of each iteration at which the cell fires by itself, or -1."""

        def iterate(before: tuple[State, State], given: _Batch) -> tuple[tuple, Array]:
            tree, *own_units = self._driven(*before, given)
            state, fired = self.soma.update(before[0], *own_units)
            fraction = jnp.maximum(self.soma._spike_delay(state) / self.soma.dt, 0.0)
            return (state, self._kicked(tree, fired)), jnp.where(fired, fraction, -1.0)

        return jax.lax.scan(iterate, self._start(space, batch), batch._replace(traits=None))[1]


@eqx.filter_jit
def _free_run(space: DendriticSpace, point: Array, batch: _Batch) -> Float[Array, "bins sweeps"]:
    return _Cell.of(space, space.weights_at(point), batch, 0.0).free(space, batch)


class _DendriticLoss(AbstractLoss):
    batches: list[_Batch]
    batch: ClassVar[int] = 1

    @property
    def block(self) -> int:
        return 1

    def minibatch(self, rng: np.random.Generator) -> Self:
        return dataclasses.replace(self, batches=[self.batches[rng.integers(len(self.batches))]])

    def _value(self, space: DendriticSpace, point: Array, progress: Scalar) -> Scalar:
        weights, (strongest, weakest) = space.weights_at(point), _PULLS
        total, pull = 0.0, strongest ** (1 - progress) * weakest**progress
        for batch in self.batches:
            cell, teacher = _Cell.of(space, weights, batch, pull), batch.teacher
            (miss, past_threshold), soma = cell.forced(space, batch), cell.soma
            log_hazard = past_threshold / weights.mV_per_log_hazard + _AT_THRESHOLD
            surprise = negative_log_likelihood(log_hazard, teacher.fires) * (
                _SPIKE_WEIGHT / soma.dt
            )
            counts = teacher.counts & (teacher.voltage < soma.voltage_offset + _PLATEAU)
            total += jnp.where(counts, jnp.log1p((miss / _TOLERANCE) ** 2) + surprise, 0.0).mean()
        return total / len(self.batches)

    def values(self, space: AbstractSpace, points: Points, progress: Scalar) -> Losses:
        assert isinstance(space, DendriticSpace)
        return jnp.stack([self._value(space, point, progress) for point in points])

    def slopes(self, space: AbstractSpace, points: Points, progress: Scalar) -> Slope:
        values, backwards = jax.vjp(lambda x: self.values(space, x, progress), points)
        return Slope(values, jnp.nan_to_num(*backwards(jnp.ones_like(values))))


@dataclasses.dataclass(frozen=True)
class ForcedDendrites(AbstractObjective):
    """The error of the soma's voltage and the likelihood of its spikes, with the spikes forced."""

    def loss(self, space: AbstractSpace, sweeps: Sequence[Sweep], window: float) -> AbstractLoss:
        assert isinstance(space, DendriticSpace)
        teacher, count = teacher_for(space.model, sweeps), math.ceil(len(sweeps) / (_LANES - 1))
        padding = [(0, 0), (0, -teacher.voltage.shape[1] % CHUNK)]
        teacher, batches = jax.tree.map(lambda x: np.pad(x, padding), teacher), []
        for first in range(count):
            # Each minibatch has some of every kind. Any room that is left repeats the first sweeps.
            rows = (first + count * np.arange(_LANES)) % len(sweeps)
            own = jax.tree.map(lambda x, rows=rows: np.float32(x[rows].T), teacher)
            opened = zip(
                *(_opened(space, sweeps[int(k)], len(own.voltage)) for k in rows), strict=True
            )
            opened = [np.stack(lanes, axis=-1) * _IS_REAL for lanes in opened]
            arrivals = (sweeps[int(k)].arrivals for k in rows)
            traits = np.array([own.traits if own else () for own in arrivals], np.float32)
            own = _with_imagined_bursts(own, space.model, first % len(_BURSTS))  # pyright: ignore[reportArgumentType]
            batches.append(_Batch(own, opened, traits))  # pyright: ignore[reportArgumentType]
        return _DendriticLoss(jax.device_put(batches))


@dataclasses.dataclass(frozen=True)
class StartFromTree(AbstractStage):
    """Divide the reference's tree into nodes, and start from their passive circuit."""

    def check(self, model: AbstractNeuron, choices: Choices, training: Sequence[Sweep]) -> None:
        if not isinstance(model, DendriticMap):
            raise InputError(f"This method is for a DendriticMap, not a {type(model).__name__}.")
        if any(choices):
            raise InputError(
                "A dendritic map's weights are all fitted together, so nothing can be freed, "
                "frozen or bounded."
            )
        if model.channels:
            raise InputError("A DendriticMap learns all of a cell's currents. Remove its channels.")
        require_spikes(training)

    def run(self, search: Search) -> None:
        search.report("dividing the tree", 0.0)
        model = private_copy(search.model)
        assert isinstance(model, DendriticMap)
        tree = next(sweep.arrivals.tree for sweep in search.training if sweep.arrivals)
        space = DendriticSpace.of(model, tree, search.training, search.rng)
        search.move_to(space, space.start[None])
        search.notes = [
            "The weights of a dendritic map are not determined one by one, so none is listed."
        ]


@dataclasses.dataclass(frozen=True)
class MatchCounts(AbstractStage):
    """Move the threshold until the free cell fires as often as the reference, and as late.

    The likelihood is that of a cell with noise. Without it, a cell fires as soon as it might.
    """

    finishes: ClassVar[bool] = True

    def run(self, search: Search) -> None:
        search.report("placing the threshold", 0.0)
        space, loss = search.space, search.evaluator(ForcedDendrites()).loss
        assert isinstance(space, DendriticSpace) and isinstance(loss, _DendriticLoss)
        dt = float(space.model.dt)
        # Spikes on the tree are what the cell is for, so current counts only where it has none.
        reached = [sum(np.any(x, axis=(0, 1, 2)) for x in own.opened) > 0 for own in loss.batches]
        lanes = [own if any(map(np.any, reached)) else _IS_REAL for own in reached]

        def trains(fractions: Sequence[Array]) -> list[np.ndarray]:
            tables = zip(map(np.asarray, fractions), loss.batches, lanes, strict=True)
            scored = (np.where(b.teacher.is_scored, x, -1).T[own] for x, b, own in tables)
            return [dt * (np.flatnonzero(x >= 0) + x[x >= 0]) for own in scored for x in own]

        def fired(shift: float) -> list[np.ndarray]:
            point = as_array(space.raised(search.best, shift))
            return trains([_free_run(space, point, batch) for batch in loss.batches])

        wanted = trains([batch.teacher.spike for batch in loss.batches])
        counts = np.minimum.accumulate([sum(map(len, fired(shift))) for shift in _SHIFTS])
        shift = float(np.interp(-sum(map(len, wanted)), -counts, _SHIFTS))
        pairs = zip(wanted, fired(shift), strict=True)
        leads = np.concatenate([np.subtract.outer(*pair).ravel() for pair in pairs])
        lead = np.median(np.append(leads[np.abs(leads) < _SAME_SPIKE], 0.0))
        latency = np.clip(space.model.latency + lead, 0, space.model.refractory)
        later = eqx.tree_at(lambda own: own.model.latency, space, np.asarray(latency))
        search.move_to(later, space.raised(search.best, shift)[None])

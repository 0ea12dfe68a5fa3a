"""From the engine's state to an `End`, and back."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from functools import partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from ...core.component import Parameter, is_traced
from ...core.currents import State
from ...core.errors import InputError
from ...core.numerics import Tree, as_array, as_arrays, numpy_for
from ...stepping.cell import Cell
from .assembly import Assembly
from .bundles import Bundle, PlacedProjection
from .graded import Transmitted
from .groups import Prepared
from .layout import Member, ShardLayout
from .learning import LearningLink, Memory, SpikeTimes
from .loop import Common, Local
from .request import End, Learned
from .rings import Inbox, Ring
from .spike_buffers import SILENT


def on_host(tree: Tree) -> Tree:
    """Return NumPy's arrays where possible, whose many small slices compile nothing."""
    return jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), tree)


def rows_of(tree: Tree, rows: slice) -> Tree:
    return jax.tree.map(lambda x: x[rows], tree)


def under_own_names(cell: Cell, population: Prepared) -> Cell:
    names = {population.sites[holder]: holder for holder in population.holders.values()}
    names |= {site: name for name, site in population.places.items()}

    def renamed(state: State) -> State:
        return {
            names.get(key, key): own for key, own in state.items() if key not in population.idle
        }

    earlier = None if cell.earlier is None else renamed(cell.earlier)
    return cell._replace(state=renamed(cell.state), earlier=earlier)


def _in_flight(assembly: Assembly, local: Local, step: int) -> dict[str, Array]:
    found, bundles = {}, [*assembly.links, *assembly.learning]
    for bundle, link, ring in zip(bundles, assembly.engine.spiking, local.rings, strict=True):
        ahead, seen = link.inbox.unrolled(ring, step), set()
        for projection in bundle.projections:
            for key, site in projection.flight_keys.items():
                if (projection.target, site) not in seen:
                    seen.add((projection.target, site))
                    found[key] = ahead[:, bundle.sites.index(site), projection.target.cells]
    return found


def _latest_first(now: Transmitted, step: int) -> Transmitted:
    order = (step - 1 - np.arange(slots := now.currents.shape[1])) % slots
    return now._replace(currents=now.currents[:, order], conductances=now.conductances[:, order])


def _learned(
    bundle: Bundle, link: LearningLink, memory: Memory, dates: SpikeTimes, step: int
) -> dict[str, Learned]:
    found, first = {}, 0
    for projection in bundle.projections:
        own = SpikeTimes(
            dates.sources[projection.source.cells], dates.targets[projection.target.cells]
        )
        past, ahead = (SpikeTimes(*(x[:, slots] for x in own)) for slots in link.slots_around(step))
        found[projection.name] = Learned(
            rows_of(memory, slice(first, first := first + projection.wiring.count)),
            past,
            ahead,
            as_array(projection.wiring.every_weight(projection.weights)),
            np.asarray(projection.wiring.checksum, np.uint32),  # pyright: ignore[reportArgumentType]
            projection.edition,
            link.rule,
        )
    return found


def end_of(
    assembly: Assembly,
    local: Local,
    common: Common,
    memories: list[Memory],
    seed: Parameter,
    step: int,
) -> End:
    local, common, memories = on_host((local, common._replace(logs=[]), memories))
    cells, terminals, graded, learned = {}, {}, {}, {}
    for group, own in zip(assembly.groups, local.cells, strict=True):
        for population in group:
            rows = rows_of(own, assembly.members[population.name].cells)
            cells[population.name] = under_own_names(rows, population)
    for bundle, own in zip(assembly.links, common.terminals, strict=True):
        terminals |= {s.name: rows_of(own, s.source.cells) for s in bundle.projections if own}
    for bundle, own in zip(assembly.graded, common.transmitted, strict=True):
        graded |= {
            s.name: _latest_first(rows_of(own, s.source.cells), step) for s in bundle.projections
        }
    for parts in zip(
        assembly.learning, assembly.engine.learning, memories, common.dates, strict=True
    ):
        learned |= _learned(*parts, step)
    bundles = [*assembly.links, *assembly.learning, *assembly.graded]
    return End(
        cells=cells,
        in_flight=_in_flight(assembly, local, step),
        terminals=terminals,
        graded=graded,
        learned=learned,
        seed=seed,
        holders=tuple(
            (population.name, *pair)
            for group in assembly.groups
            for population in group
            for pair in population.holders.items()
        ),
        links=tuple(
            (s.name, bundle.projections[0].name) for bundle in bundles for s in bundle.projections
        ),
        step=step,
        dt=assembly.engine.dt,
    )


def _differs(what: str) -> InputError:
    return InputError(
        f"start comes from a run in which {what}. Parameters, weights and input may change, and "
        "projections may be added. To silence one, set its weight to 0."
    )


def _like(fresh: Tree, stored: PyTree, what: str) -> Tree:
    """Return `stored` at today's precision, once it is known to have the form of `fresh`."""
    shapes = [jax.tree.map(np.shape, tree) for tree in (fresh, stored)]
    if shapes[0] != shapes[1]:
        raise _differs(what)
    return jax.tree.map(lambda new, old: old.astype(new.dtype), fresh, stored)


def _joined(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *parts: numpy_for(parts).concatenate(parts), *trees)


def _members(layout: ShardLayout) -> list[Member]:
    return [Member(0, number, layout) for number in range(len(layout.sizes))]


def _warn_of_splits(population: Prepared, fresh: Cell, start: End) -> None:
    earlier = start.holders_in(population.name)
    for name, holder in population.holders.items():
        if earlier.get(name, holder) != holder and fresh.state[holder]:
            warnings.warn(
                f"The synapses {earlier[name]!r} and {name!r} of {population.name!r} shared one "
                f"state in the earlier run, and all of it stays with {earlier[name]!r}. Record "
                "them in that run too, to keep them apart.",
                stacklevel=1,
            )
            return


def _population(population: Prepared, at_rest: Cell, start: End) -> Cell:
    if population.name not in start.cells:
        raise _differs(f"there was no population of cells {population.name!r}")
    fresh, stored = under_own_names(at_rest, population), start.cells[population.name]
    added, earlier = set(population.holders.values()), start.holders_in(population.name)
    _warn_of_splits(population, fresh, start)

    def kept(new: State | None, old: State | None) -> State | None:
        if new is None or old is None:
            return old
        own = {key: value for key, value in old.items() if key in added or key not in earlier}
        return {key: new[key] for key in added} | own

    def for_engine(state: State) -> State:
        return at_rest.state | {population.renamed(key): value for key, value in state.items()}

    stored = stored._replace(
        state=kept(fresh.state, stored.state),
        earlier=kept(fresh.earlier, stored.earlier),
        noise=stored.noise[: len(fresh.noise)] + fresh.noise[len(stored.noise) :],
    )
    cell = _like(fresh, stored, f"{population.name!r} had another size, clock or variables")
    before = None if cell.earlier is None else for_engine(cell.earlier)
    return cell._replace(state=for_engine(cell.state), earlier=before)


def _fitted(values: Array, length: int, axis: int, fill: float | None) -> Array:
    """Cut, or made longer with `fill` or else with the last value."""
    widths = [(0, 0)] * values.ndim
    widths[axis] = (0, max(length - values.shape[axis], 0))
    xp, padding = numpy_for(values), {"mode": "edge"} if fill is None else {"constant_values": fill}
    return xp.take(xp.pad(as_array(values), widths, **padding), np.arange(length), axis)


def _ring(bundle: Bundle, inbox: Inbox, start: End) -> Ring:
    def waiting(site: str, member: Member) -> Array:
        total = as_array(np.zeros((inbox.slots + 1, member.size, inbox.parts)))
        for projection in bundle.projections:
            for key, own in projection.flight_keys.items():
                if (own, projection.target.number) == (
                    site,
                    member.number,
                ) and key in start.in_flight:
                    stored = _fitted(start.in_flight[key], inbox.slots + 1, 0, 0.0)
                    total = _like(total, stored, f"{key!r} had another target") + total
        return total.swapaxes(0, 1)

    xp, members = numpy_for(start), _members(bundle.target)
    by_site = [bundle.target.joined([waiting(site, m) for m in members]) for site in bundle.sites]
    return inbox.rolled(xp.stack(by_site).transpose(2, 0, 1, 3), start.step)


def _by_cell(
    fresh: Tree, bundle: Bundle, stored: Mapping[str, PyTree], of_targets: bool = False
) -> Tree:
    """Return `fresh`, but for cells of which one of the bundle's projections has stored values."""
    layout = bundle.target if of_targets else bundle.source
    parts = [rows_of(fresh, member.cells) for member in _members(layout)]
    for projection in bundle.projections:
        if projection.name in stored:
            number = (projection.target if of_targets else projection.source).number
            what = f"{projection.name!r} had other cells or another synapse"
            parts[number] = _like(parts[number], stored[projection.name], what)
    return layout.joined(parts)


def _transmitted(bundle: Bundle, fresh: Transmitted, start: End) -> Transmitted:
    slots = fresh.currents.shape[1]
    ages = (start.step - 1 - np.arange(slots)) % slots
    stored = {
        name: own._replace(
            currents=_fitted(own.currents, slots, 1, None)[:, ages],
            conductances=_fitted(own.conductances, slots, 1, None)[:, ages],
        )
        for name, own in start.graded.items()
    }
    return _by_cell(fresh, bundle, stored)


def _dates(bundle: Bundle, link: LearningLink, fresh: SpikeTimes, start: End) -> SpikeTimes:
    past, ahead = link.slots_around(start.step)
    order = np.argsort(np.concatenate([past, ahead]))

    def in_slots(old: Array, new: Array) -> Array:
        halves = _fitted(old, len(past), 1, SILENT), _fitted(new, len(ahead), 1, SILENT)
        return numpy_for(halves).concatenate(halves, 1)[:, order]

    stored = {
        name: jax.tree.map(in_slots, own.past, own.ahead) for name, own in start.learned.items()
    }
    return SpikeTimes(
        _by_cell(fresh.sources, bundle, {name: own.sources for name, own in stored.items()}),
        _by_cell(fresh.targets, bundle, {name: own.targets for name, own in stored.items()}, True),
    )


def _memory(projection: PlacedProjection, link: LearningLink, start: End | None) -> Memory:
    wiring = projection.wiring
    xp = numpy_for((projection.weights, projection.edition, link.rule, start))
    weights = as_array(wiring.every_weight(projection.weights))
    first = Memory(weights, link.rule.initial_traces(), 0.0, 0.0)  # pyright: ignore[reportArgumentType]
    fresh = jax.tree.map(lambda x: xp.broadcast_to(as_array(x), (wiring.count,)), first)
    if start is None or projection.name not in start.learned:
        return fresh
    stored, what = (
        start.learned[projection.name],
        f"{projection.name!r} had other synapses or delays",
    )
    if xp is np and stored.checksum != wiring.checksum:
        raise _differs(what)
    memory = _like(fresh, stored.memory, what)
    if stored.rule is not None:
        # A changed rule must not act on the time that has passed. With the same rule the memory
        # is left alone, so that the run rounds as an unbroken one does.
        caught_up = dataclasses.replace(link, rule=stored.rule).up_to(memory, start.step)
        is_same = eqx.tree_equal(as_arrays(stored.rule), as_arrays(link.rule))
        memory = jax.tree.map(partial(xp.where, is_same), memory, caught_up)
    is_unchanged = xp.all(stored.began_with.astype(np.float32) == weights.astype(np.float32))
    is_unchanged &= stored.edition == projection.edition
    return memory._replace(weight=xp.where(is_unchanged, memory.weight, fresh.weight))


def first_memories(assembly: Assembly, start: End | None) -> list[Memory]:
    return [
        _joined([_memory(projection, link, start) for projection in bundle.projections])
        for bundle, link in zip(assembly.learning, assembly.engine.learning, strict=True)
    ]


def _check_nothing_is_dropped(assembly: Assembly, start: End) -> None:
    def names(bundles: Sequence[Bundle]) -> set[str]:
        return {projection.name for bundle in bundles for projection in bundle.projections}

    spiking = assembly.links + assembly.learning
    for what, earlier, now in (
        ("population", start.cells, assembly.members),
        ("plastic projection", start.learned, names(assembly.learning)),
        ("graded projection", start.graded, names(assembly.graded)),
        (
            "projection",
            dict(start.links).keys() - start.graded.keys(),
            names(spiking),
        ),
        (
            "projection",
            start.in_flight,
            {key for own in spiking for one in own.projections for key in one.flight_keys},
        ),
    ):
        if gone := set(earlier) - set(now):
            raise _differs(f"there was a {what} {min(gone)!r}")


def resumed(assembly: Assembly, local: Local, common: Common, start: End) -> tuple[Local, Common]:
    """Bring `local` and `common`, which are at rest, to where the earlier run ended."""
    _check_nothing_is_dropped(assembly, start)
    engine, logs, cells = assembly.engine, common.logs, []
    local, common, start = on_host((local, common._replace(logs=[]), start))
    for group, stepped, fresh in zip(assembly.groups, engine.cells, local.cells, strict=True):
        rows = [assembly.members[population.name].cells for population in group]
        parts = [
            _population(p, rows_of(fresh, own), start) for p, own in zip(group, rows, strict=True)
        ]
        cells.append(jax.tree.map(stepped.layout.padded, stepped.layout.joined(parts)))
    spiking = zip([*assembly.links, *assembly.learning], engine.spiking, strict=True)
    rings = [_ring(bundle, link.inbox, start) for bundle, link in spiking]
    return Local(cells, local.since_spike, rings), Common(
        step=np.asarray(start.step, np.int32),  # pyright: ignore[reportArgumentType]
        terminals=[
            _by_cell(fresh, bundle, start.terminals) if fresh else fresh
            for bundle, fresh in zip(assembly.links, common.terminals, strict=True)
        ],
        transmitted=[
            _transmitted(bundle, fresh, start)
            for bundle, fresh in zip(assembly.graded, common.transmitted, strict=True)
        ],
        dates=[
            _dates(*parts, start)
            for parts in zip(assembly.learning, engine.learning, common.dates, strict=True)
        ],
        logs=logs,
    )

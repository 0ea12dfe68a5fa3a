"""From the engine's state to an `End`."""

import jax
import numpy as np
from jaxtyping import Array

from ...core.component import Parameter, is_traced
from ...core.currents import State
from ...core.numerics import Tree, as_array
from ...stepping.cell import Cell
from .assembly import Assembly
from .bundles import Bundle
from .end import End, Learned
from .graded import Transmitted
from .groups import Prepared
from .learning import LearningLink, Memory, SpikeTimes
from .loop import Common, Local


def on_host(tree: Tree) -> Tree:
    """As NumPy's arrays where possible, whose many small slices compile nothing."""
    return jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), tree)


def rows_of(tree: Tree, rows: slice) -> Tree:
    return jax.tree.map(lambda x: x[rows], tree)


def under_own_names(cell: Cell, population: Prepared) -> Cell:
    names = {population.sites[holder]: holder for holder in population.holders.values()}

    def renamed(state: State) -> State:
        return {names.get(key, key): value for key, value in state.items()}

    earlier = None if cell.earlier is None else renamed(cell.earlier)
    return cell._replace(state=renamed(cell.state), earlier=earlier)


def _in_flight(assembly: Assembly, local: Local, step: int) -> dict[str, Array]:
    found, bundles = {}, [*assembly.links, *assembly.learning]
    for bundle, link, ring in zip(bundles, assembly.engine.spiking, local.rings, strict=True):
        ahead, seen = link.inbox.unrolled(ring, step), set()
        for projection in bundle.projections:
            if (projection.target, projection.site) not in seen:
                seen.add((projection.target, projection.site))
                found[projection.name] = ahead[
                    :, bundle.sites.index(projection.site), projection.target.cells
                ]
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

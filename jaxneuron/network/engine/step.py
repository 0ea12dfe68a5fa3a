"""One step of one group: from the slots of its rings to the spikes of its cells."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.clock import Clock
from ...core.loops import bounded_while
from ...core.types import Flag
from ...stepping.cell import Cell
from ...stepping.maps import begins_by
from ...stimuli.base import Drive
from .cells import Cells, Keys, Varying
from .layout import Block
from .rings import Inbox, Ring
from .spike_buffers import SILENT, Output


class Given(NamedTuple):
    """What a step reads of each cell, besides its parts and its rings."""

    keys: Keys
    is_real: Bool[Array, " cells"]
    arrivals: dict[str, Float[Array, " cells"]]
    """The weights that reach each site through a matrix."""
    coupling: Drive | None


class Stepping(NamedTuple):
    """What a step changes in each cell."""

    cells: Cell
    since_spike: Float[Array, " cells"] | None
    when: Output
    gradient_count: Output | None


def added(arrivals: dict[str, Array], more: dict[str, Array]) -> dict[str, Array]:
    return arrivals | {site: arrivals.get(site, 0.0) + weight for site, weight in more.items()}


def _received(
    group: Cells,
    now: Stepping,
    inboxes: dict[int, Inbox],
    rings: dict[int, Ring],
    given: Given,
    clock: Clock,
    block: Block,
) -> tuple[Stepping, dict[int, Ring]]:
    arrivals, emptied = given.arrivals, {}
    for k, ring in rings.items():
        emptied[k], arrived = inboxes[k].collect(ring, clock.step, block)
        arrivals = added(arrivals, arrived)
    count = group.surrogate_counts(now.cells, arrivals, float(clock.dt))
    cells = group.received(now.cells, given.keys, arrivals, clock)
    return now._replace(cells=cells, gradient_count=count), emptied


def _advanced(
    group: Cells, now: Stepping, given: Given, clock: Clock, shared: Clock | None
) -> Stepping:
    cells, when = group.advance(now.cells, given.keys, given.coupling, clock, shared)
    when = jnp.where(given.is_real, when, SILENT)
    since = None if now.since_spike is None else group.since_spike(now.since_spike, when)
    return now._replace(cells=cells, since_spike=since, when=when)


def _iterated_if_due(
    group: Cells, now: Stepping, given: Given, clock: Clock, shared: Clock
) -> Stepping:
    """Iterate maps that share a clock, which then does nothing at all in most steps."""

    def iterate(constants: tuple, carry: tuple[Stepping, Flag], _: bool) -> tuple[Stepping, Flag]:
        group, given, clock, shared = constants

        def in_block(
            _: Block, now: Stepping, own: tuple[Varying, Given], __: None
        ) -> tuple[Stepping, None]:
            return _advanced(group.of_rows(own[0]), now, own[1], clock, shared), None

        now, _ = group.layout.in_blocks(in_block, carry[0], (group.varying.own, given), None)
        return now, jnp.zeros((), bool)

    # XLA would copy the cells into and out of a branch, but a loop of one pass works in place.
    is_due, constants = begins_by(shared, clock), (group, given, clock, shared)
    now, _ = bounded_while(lambda _, carry: carry[1], iterate, constants, (now, is_due), 1)
    return now._replace(cells=now.cells._replace(clock=shared._replace(step=shared.step + is_due)))


def step_of(
    group: Cells,
    cells: Cell,
    since_spike: Float[Array, " cells"] | None,
    inboxes: dict[int, Inbox],
    rings: dict[int, Ring],
    given: Given,
    clock: Clock,
) -> tuple[Stepping, dict[int, Ring]]:
    """Return the group after this step, and its rings with the step's slots emptied."""

    def in_block(
        block: Block, now: Stepping, own: tuple[Varying, Given], rings: dict[int, Ring]
    ) -> tuple[Stepping, dict[int, Ring]]:
        part, given = group.of_rows(own[0]), own[1]
        now, rings = _received(part, now, inboxes, rings, given, clock, block)
        return _advanced(part, now, given, clock, None), rings

    shard = group.layout.shard
    now = Stepping(
        cells, since_spike, jnp.full(shard, SILENT, float), group.surrogate and jnp.zeros(shard)
    )
    if cells.clock is None or not group.shares_clock:
        return group.layout.in_blocks(in_block, now, (group.varying.own, given), rings)
    now = now._replace(cells=cells._replace(clock=None))
    now, rings = _received(group, now, inboxes, rings, given, clock, Block(0, shard))
    return _iterated_if_due(group, now, given, clock, cells.clock), rings

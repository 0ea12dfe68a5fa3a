"""Waveforms whose parameters may differ from cell to cell."""

from collections.abc import Sequence

import equinox as eqx
import jax

from ...stimuli.base import AbstractPieces, AbstractWaveform


def in_pieces(
    varying: Sequence[AbstractWaveform], shared: Sequence[AbstractWaveform], until: float
) -> tuple[tuple[AbstractPieces, ...], tuple[AbstractPieces, ...]]:
    """Return waveforms ready for a run to `until` ms: the halves that vary, and the shared ones."""

    def halves(own: AbstractWaveform, common: AbstractWaveform) -> tuple[AbstractPieces, ...]:
        if not jax.tree.leaves(own):
            whole = common.prepared(until)
            return jax.tree.map(lambda _: None, whole), whole
        each = jax.vmap(lambda own: eqx.combine(own, common).prepared(until))(own)
        return each, jax.tree.map(lambda _: None, each)

    both = [halves(*pair) for pair in zip(varying, shared, strict=True)]
    return tuple(own for own, _ in both), tuple(common for _, common in both)

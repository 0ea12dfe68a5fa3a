"""Measuring what cannot be read: the currents of the synapses, and the input that is played."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.types import Samples
from ..recordings.stimulus import step_means
from ..references.identify import CLAMP_STEP, Clamps
from ..references.neuron_synapses import PA_PER_NA, clamped, most_unlike
from .description import NOTHING_PLAYED, PLAYED_STEP, Played
from .model import Model, Tick, events_of

# Of a kind's links, up to this many are looked through for the most unlike synapses.
_LOOKED_AT = 400
# Two synapses give the same current if they differ by less than this share of it.
_SAME_CURRENT = 0.01
# Played input is recorded for up to so many ms, steps and numbers.
_LONGEST_PLAYED, _MOST_STEPS, _MOST_KEPT = 600_000.0, 4e5, 2e6
# In ms: it is recorded in pieces, at the model's own step or else at a coarse one.
_FINE_PIECE, _COARSE_PIECE, _COARSE_STEP = 100.0, 10_000.0, 10.0
# It has ended if nothing has happened in this last share of that time.
_QUIET_END = 0.25


class Clamped(NamedTuple):
    clamps: Clamps
    scales: Float[np.ndarray, " links"] | float
    """The factor on each of the kind's weights that makes its synapses alike."""


def _spread_of(currents: np.ndarray) -> float:
    flat = currents.reshape(len(currents), -1)
    return np.linalg.norm(flat - flat.mean(axis=0)) / (np.linalg.norm(flat) or 1.0)


class ClampSynapses(NamedTuple):
    """Measure each kind of synapse under a voltage clamp."""

    def __call__(self, model: Model, tick: Tick) -> list[Clamped]:
        h, kinds, sections = model.h, model.wired.kinds, list(model.h.allsec())
        looked = [np.arange(0, len(k.links), len(k.links) // _LOOKED_AT + 1) for k in kinds]
        # Neighbours are included, since they show whether links share a synapse.
        looked = [np.union1d(own, own[1:] - 1) for own in looked]
        netcons = {
            kind.name: [*map(model.wired.netcon, kind.links[own])]
            for kind, own in zip(kinds, looked, strict=True)
        }
        chosen = [own[most_unlike(h, x)] for own, x in zip(looked, netcons.values(), strict=True)]
        model.stop_input()
        h.CVode().active(False)
        h.dt, h.secondorder = CLAMP_STEP, 0

        def initialise() -> None:
            h.finitialize(model.system.v_init)
            model.delete(sections)

        found = []
        measured = clamped(h, netcons, initialise).values() if kinds else ()
        for kind, own, clamps in zip(kinds, chosen, measured, strict=True):
            found.append(Clamped(clamps, 1.0))
            # A parameter to which the current is proportional is a part of the weight.
            for values in (x / np.abs(x).mean() for x in kind.spread.values() if x[own].all()):
                scaled = clamps.currents / values[own, None, None]
                if _spread_of(scaled) < min(_SAME_CURRENT, _spread_of(clamps.currents)):
                    found[-1] = Clamped(clamps._replace(currents=scaled), values)
        return found


class RecordInput(NamedTuple):
    """Run the played sources and the clamps without any cell, for `duration` ms at least."""

    duration: float

    def __call__(self, model: Model, tick: Tick) -> Played:
        h, wired, sections = model.h, model.wired, list(model.h.allsec())
        clamps, relays, vectors = list(wired.processes["IClamp"].instances), [], []
        if not clamps and not len(wired.relayed):
            return NOTHING_PLAYED
        model.switch_off(np.setdiff1d(np.arange(len(wired.rows)), wired.relayed))
        for netcon in map(wired.netcon, wired.relayed):
            if netcon.pre() is None:
                # Events that are queued for it reach a cell that fires at each, which is heard.
                relays.append(relay := h.IntFire1())
                netcon.setpost(relay)
                relay.refrac, netcon.weight[0] = 0.0, 2.0
                relays.append(netcon := h.NetCon(relay, None))
            else:
                netcon.active(False)
            vectors.append(h.Vector())
            netcon.record(vectors[-1])
        for stim, is_known in zip(
            wired.processes["NetStim"].instances, wired.generators, strict=True
        ):
            stim.number *= not is_known
        model.use_fixed_steps()
        amplitudes = [h.Vector().record(clamp._ref_amp, sec=sections[0]) for clamp in clamps]
        model.system.initialise()
        if sections:
            # A clamp keeps what is played into it when it is moved, and one section must remain.
            for clamp in clamps:
                clamp.loc(sections[0](0.5))
            model.delete(sections[1:])

        currents, until = self._recorded(model, clamps, amplitudes, vectors, tick)
        return Played(events_of(vectors), currents, until)

    def _recorded(
        self, model: Model, clamps: list[Any], amplitudes: list[Any], spikes: list[Any], tick: Tick
    ) -> tuple[dict[int, Samples], float | None]:
        """Return the currents that vary, and the time reached if the input has not ended there."""
        h, held, pieces = model.h, [clamp.amp for clamp in clamps], {}
        own_step, end, changed, until = h.dt, 0.0, 0.0, None
        while end < _LONGEST_PLAYED and until is None:
            # Events are exact at any step, so only a current that varies needs the model's own.
            is_fine = bool(clamps) and end < changed + self.duration
            h.dt, length = (own_step, _FINE_PIECE) if is_fine else (_COARSE_STEP, _COARSE_PIECE)
            for vector in amplitudes:
                vector.resize(0)
            model.advance(end + length)
            moved = {k for k, x in enumerate(amplitudes) if not x.min() == held[k] == x.max()}
            if moved and not is_fine:
                until = end
                break
            for k in (moved | pieces.keys()) if is_fine else ():
                values, starts = np.array(amplitudes[k]), np.arange(0.0, length, PLAYED_STEP)
                earlier = [np.full(round(end / PLAYED_STEP), held[k])]
                pieces.setdefault(k, earlier).append(step_means(values, h.dt, starts, PLAYED_STEP))
                held[k] = values[-1]
            end += length
            changed = end if moved else changed
            kept = sum(map(len, spikes)) + len(pieces) * changed / PLAYED_STEP
            is_full = kept > _MOST_KEPT or changed / own_step > _MOST_STEPS
            until = end if is_full and end >= self.duration else None
            tick(end / _LONGEST_PLAYED)
        if until is None and events_of(spikes).times.max(initial=0) > (1 - _QUIET_END) * end:
            until = end
        return {k: _until_steady(PA_PER_NA * np.concatenate(x)) for k, x in pieces.items()}, until


def _until_steady(values: Samples) -> Samples:
    changes = np.flatnonzero(~np.isclose(values, values[-2], atol=1e-6)[:-1])
    return values[: changes.max(initial=-1) + 2]

"""Whether several files are of one cell. Cells that are much alike cannot be told apart."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from .consistency import WELL_EXPLAINED, coarse_of, is_comparable
from .holdout import repeats
from .passive import passive_fit
from .recording import Sweep

# Under like input, one cell's resistance differs by less than the first factor between files,
# unless the cell has changed, and then still by less than the second.
_BETWEEN_FILES, _SURELY_ANOTHER = 1.5, 2.5
# Its first spikes differ by less than this many mV at the peak, and this factor in width.
_PEAKS_MV, _WIDTHS = 16.0, 1.4
# Its rest differs by less than this many mV. Holding currents within this many pA are the same.
_RESTS_MV, _SAME_HOLDING = 8.0, 10.0
# A sweep shows the rest if its current is steady for its first so many ms.
_OPENING = 20
# In a sweep of fewer ms, spikes ride on the edges of a pulse, and the electrode distorts them.
_BRIEF_SWEEP = 100.0


class _Traits(NamedTuple):
    """What tells one cell from another."""

    protocol: tuple[str, int, int]
    """The kind of input, its direction, and its duration as a power of four."""
    resistance: float | None
    holding: float
    rest: float | None
    peak: float | None
    width: float | None


def _first_spike(sweep: Sweep) -> tuple[float, float]:
    """Return the first spike's peak in mV, and its width in ms halfway up from 2 ms before."""
    assert sweep.voltage is not None
    at, reach = round(sweep.spike_times[0] / sweep.dt), max(2, round(2 / sweep.dt))
    shape = sweep.voltage[max(at - reach, 0) : at + 5 * reach]
    top = int(np.argmax(shape[: 2 * reach]))
    above = shape > (shape[0] + shape[top]) / 2
    width = np.argmin(np.append(above[top:], False)) + np.argmin(
        np.append(above[:top][::-1], False)
    )
    return float(shape[top]), float(width * sweep.dt)


def _traits(sweeps: Sequence[Sweep]) -> _Traits | None:
    sweeps = [sweep for sweep in sweeps if sweep.voltage is not None and sweep.spikes is not None]
    if not sweeps:
        return None
    kind, coarse = sweeps[0].kind, [coarse_of(sweep) for sweep in sweeps]
    fit = passive_fit([c for c, s in zip(coarse, sweeps, strict=True) if is_comparable(s)])
    settled = [
        c
        for c in coarse
        if c.is_passive[:_OPENING].all() and np.ptp(c.current[:_OPENING]) < _SAME_HOLDING
    ]
    spikes = [
        _first_spike(sweep)
        for sweep in sweeps
        if len(sweep.spike_times) and sweep.dt <= 0.25 and sweep.duration >= _BRIEF_SWEEP
    ]
    # Rectification makes the resistance depend on the direction and the length of a step.
    drive = sum(np.sum(c.current - c.current[0]) for c in coarse)
    octave = round(np.log2(sweeps[0].duration) / 2)
    peak, width = np.median(spikes, axis=0) if spikes else (None, None)
    return _Traits(
        (kind, 0, 0) if kind == "noise" else (kind, int(np.sign(drive)), octave),
        fit.resistance if fit.explained > WELL_EXPLAINED else None,
        float(np.median([c.current[0] for c in settled or coarse])),
        float(np.median([c.voltage[0] for c in settled])) if settled else None,
        peak,
        width,
    )


def _rests_differ(a: _Traits, b: _Traits) -> bool:
    """Return whether two resting potentials differ by more than the holding currents explain."""
    if a.rest is None or b.rest is None:
        return False
    more_current = b.holding - a.holding
    resistances = [r for r in (a.resistance, b.resistance) if r]
    if not resistances and abs(more_current) > _SAME_HOLDING:
        return False
    expected = [more_current * resistance / 1000 for resistance in resistances or [0.0]]
    return not min(expected) - _RESTS_MV < b.rest - a.rest < max(expected) + _RESTS_MV


def _resistances_differ(a: _Traits, b: _Traits, factor: float) -> bool:
    if not (a.resistance and b.resistance and a.protocol == b.protocol):
        return False
    return max(a.resistance, b.resistance) > factor * min(a.resistance, b.resistance)


def _difference(a: _Traits, b: _Traits, step: float) -> str | None:
    if _resistances_differ(a, b, _BETWEEN_FILES):
        return f"input resistances of {a.resistance:.0f} and {b.resistance:.0f} MOhm"
    if _rests_differ(a, b):
        return "rests of " + " and ".join(f"{x.rest:.0f} mV at {x.holding:.0f} pA" for x in (a, b))
    if a.peak is not None and b.peak is not None and abs(a.peak - b.peak) > _PEAKS_MV:
        return f"spikes that peak at {a.peak:.0f} and {b.peak:.0f} mV"
    if a.width and b.width and max(a.width, b.width) - step > _WIDTHS * min(a.width, b.width):
        return f"spikes {a.width:.2g} and {b.width:.2g} ms wide"
    return None


def different_cells(
    parts: Sequence[tuple[str, Sequence[Sweep]]], must_be_one: bool = False
) -> list[str]:
    """Return a warning if these named sets of sweeps do not look like one cell.

    With `must_be_one`, sets that no drift could make so different are refused.
    """
    if len(parts) < 2:
        return []
    step = max(sweep.dt for _, sweeps in parts for sweep in sweeps)
    known = [(name, traits) for name, sweeps in parts if (traits := _traits(sweeps))]
    pairs = list(itertools.combinations(known, 2))
    for (one, a), (other, b) in pairs if must_be_one else ():
        if _resistances_differ(a, b, _SURELY_ANOTHER):
            raise InputError(
                f"{one} and {other} are not of one cell: they have {_difference(a, b, step)}. "
                "Name the files of one cell, or fit each apart with --each."
            )
    for (one, a), (other, b) in pairs:
        if difference := _difference(a, b, step):
            return [
                f"{one} and {other} may be different cells, or a cell that changed: they have "
                f"{difference}."
            ]
    return []


def check_one_cell(columns: Mapping[str, Sweep]) -> None:
    """Refuse a table whose columns of voltage answer the same current as different cells would."""
    names, sweeps = list(columns), list(columns.values())
    for group in repeats(sweeps):
        # One cell may drift from its first sweep to its last, but not from one to the next.
        known = [(names[k], traits) for k in group if (traits := _traits([sweeps[k]]))]
        for (one, a), (other, b) in itertools.pairwise(known):
            if difference := _difference(a, b, sweeps[0].dt):
                raise InputError(
                    f"The columns {one} and {other} are not of one cell: under the same current "
                    f"they have {difference}. Choose with --voltage-channel or --sweeps."
                )

"""Checking that the current explains the voltage.

These catch a wrong reading whatever its cause. Each is set to pass what healthy cells do.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from .passive import Coarse, passive_fit
from .recording import Sweep
from .remarks import Remarks
from .signals import edges_of, noise_of

# A step is judged if it is this many pA, with this many ms of steady current on either side.
_LEAST_STEP, _STEADY_MS = 10.0, 30.0
# No cell has an input resistance outside these, in MOhm.
_LEAST_RESISTANCE, _MOST_RESISTANCE = 1.0, 20_000.0
# A response of less than this many mV could be drift, and has no sign.
_DRIFT = 1.5
# A shift of this many mV within this many ms, which then lasts, is more than synapses or slow
# currents do. It is looked for this long after any change of current or spike.
_SHIFT_MV, _SHIFT_MS, _LASTING_MS, _SETTLING_MS = 4.0, 40.0, 100.0, 60.0
# The voltage starts to answer within these ms of the current. Lags are sought up to the third.
_EARLIEST, _LATEST, _LONGEST_LAG = -2.0, 3.0, 1000.0
# A lag is real if it correlates this well, and this many times better than none.
_CORRELATED, _CLEARLY_BETTER = 0.15, 2.0
# A passive fit that explains this fraction of the voltage gives a resistance worth comparing.
WELL_EXPLAINED = 0.7
# A sweep shows its resistance if over this fraction of it is clear of spikes.
_MOSTLY_PASSIVE = 0.3
# Under noise, even a cell that mostly fires has this share explained.
_UNEXPLAINED = 0.1
# A current is constant that moves less than this many pA beyond so many times its noise.
_LEAST_CHANGE, _NOISE_RANGE = 1.0, 3.0
# Rectification changes one cell's resistance by up to this factor from level to level.
_BETWEEN_SWEEPS = 4.0

# A sweep can show a fault if this fraction of it is clear of spikes.
_JUDGED_FROM = 0.7


class Fault(NamedTuple):
    """Something that no cell can do, and the option that mends the reading."""

    cause: str
    remedy: str
    is_possible_once: bool = False


_AGAINST = Fault(
    "The voltage moves against the current.", "If its sign is reversed, give --current-scale -1."
)
_OF_A_UNIT = "Give its true unit with --units, or a factor with --current-scale."
_NO_RESPONSE = Fault(
    "The current steps, but the voltage does not respond.",
    f"Name the right current with --current-channel or --steps. {_OF_A_UNIT}",
)
_LAG_REMEDY = "Move the current with --current-delay MS."


def coarse_of(sweep: Sweep) -> Coarse:
    assert sweep.voltage is not None
    return Coarse.of(sweep.current, sweep.voltage, sweep.dt, sweep.spike_times)


def _step_responses(sweep: Sweep, coarse: Coarse) -> list[tuple[float, float]]:
    """Return the change of current and of voltage across each step at which the cell does not
    fire."""
    edges = np.unique(np.round(edges_of(sweep.current) * sweep.dt / coarse.dt).astype(int))
    bounds, found = [0, *edges, len(coarse.current)], []
    for before, edge, after in zip(bounds, bounds[1:], bounds[2:], strict=False):
        reach = min(edge - before, after - edge, round(_LASTING_MS / coarse.dt))
        early, late = (
            slice(edge - reach // 3 - 1, edge - 1),
            slice(edge + reach // 2, edge + reach - 1),
        )
        if (
            reach * coarse.dt < _STEADY_MS
            or reach < 6
            or not coarse.is_passive[edge - reach : edge + reach].all()
        ):
            continue
        current, voltage = (
            np.median(x[late]) - np.median(x[early]) for x in (coarse.current, coarse.voltage)
        )
        if abs(current) >= _LEAST_STEP:
            found.append((current, voltage))
    return found


def _has_unexplained_shift(sweep: Sweep, coarse: Coarse) -> bool:
    from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

    shift, lasting, settling = (
        max(1, round(ms / coarse.dt)) for ms in (_SHIFT_MS, _LASTING_MS, _SETTLING_MS)
    )
    length = lasting + shift + lasting
    if len(coarse.voltage) < length:
        return False

    def spans(values: np.ndarray, width: int) -> np.ndarray:
        """Return the range of the `width` samples from each on."""
        origin = -(width // 2)
        return maximum_filter1d(values, width, origin=origin) - minimum_filter1d(
            values, width, origin=origin
        )

    count = len(coarse.voltage) - length + 1
    current, voltage = (
        uniform_filter1d(x, max(1, shift // 8)) for x in (coarse.current, coarse.voltage)
    )
    before = np.maximum(np.arange(count) - settling, 0)
    steady = spans(current, length + settling)[before] < max(
        _LEAST_STEP / 5, 3 * noise_of(sweep.current, sweep.dt)
    )
    steady &= (spans(1.0 * coarse.is_passive, length + settling)[before] == 0) & coarse.is_passive[
        :count
    ]
    means, wander = (
        uniform_filter1d(voltage, lasting, origin=-(lasting // 2)),
        spans(voltage, lasting),
    )
    change = np.abs(means[lasting + shift :][:count] - means[:count])
    # A small step can hide in the noise of a current, but not in its means.
    levels = uniform_filter1d(current, lasting, origin=-(lasting // 2))
    steady &= np.abs(levels[lasting + shift :][:count] - levels[:count]) < _LEAST_STEP / 5
    # It must be level before and after, which drift and slow waves are not.
    is_level = np.maximum(wander[:count], wander[lasting + shift :][:count]) < change / 3
    return bool(np.any(steady & is_level & (change > _SHIFT_MV)))


def _lag(coarse: Coarse) -> float | None:
    """Return the ms by which the voltage's changes follow the current's, if clearly not 0."""
    from scipy.signal import correlate

    both_passive = coarse.is_passive[1:] & coarse.is_passive[:-1]
    current, voltage = np.diff(coarse.current), np.diff(coarse.voltage) * both_passive
    # The voltage's second difference is as sharp as the current's first.
    bend = np.diff(voltage, prepend=voltage[:1]) * both_passive * np.roll(both_passive, 1)
    size = np.sqrt((current @ current) * (bend @ bend))
    if size == 0 or coarse.is_passive.mean() < 0.7:
        return None
    match = np.asarray(correlate(bend, current, method="fft")) / size
    # A second difference is dated one sample late.
    lags = (np.arange(len(match)) - len(current)) * coarse.dt
    prompt = (lags >= _EARLIEST) & (lags <= _LATEST)
    best = int(np.argmax(np.where(np.abs(lags) <= _LONGEST_LAG, match, -1.0)))
    chance = 6 / np.sqrt(len(current))
    is_clear = match[best] > max(_CORRELATED, chance, _CLEARLY_BETTER * np.abs(match[prompt]).max())
    if not is_clear:
        return None
    # One edge of a stimulus can match the voltage at another, but then little else does.
    places = np.arange(len(coarse.current)) - round(lags[best] / coarse.dt)
    moved = coarse._replace(current=coarse.current.take(places, mode="clip"))
    as_read, as_moved = (1 - passive_fit([one]).explained for one in (coarse, moved))
    return float(lags[best]) if as_moved * _CLEARLY_BETTER < as_read else None


def _resistances(sweeps: Mapping[int, Coarse]) -> dict[int, float]:
    fits = {
        number: passive_fit([coarse])
        for number, coarse in sweeps.items()
        if np.ptp(coarse.current) >= _LEAST_STEP and coarse.is_passive.mean() > _MOSTLY_PASSIVE
    }
    return {
        number: fit.resistance for number, fit in fits.items() if fit.explained > WELL_EXPLAINED
    }


def _fault_in(sweep: Sweep, coarse: Coarse) -> Fault | None:
    if steps := _step_responses(sweep, coarse):
        if np.mean([abs(1000 * dv / di) < _LEAST_RESISTANCE for di, dv in steps]) >= 0.5:
            return _NO_RESPONSE
        if np.mean([dv * np.sign(di) < -_DRIFT for di, dv in steps]) > 0.5:
            return _AGAINST
    if (lag := _lag(coarse)) is not None:
        size, side = float(f"{abs(lag):.2g}"), "after" if lag > 0 else "before"
        return Fault(
            f"The voltage answers about {size:g} ms {side} the current.", _LAG_REMEDY, lag > 0
        )
    return None


def _current_fires(sweeps: Sequence[Sweep]) -> bool:
    """Return whether spikes come while the current is above its mean.

    If so its sign is right, though the dips after fast spikes may lie below rest.
    """
    excess = [np.interp(s.spike_times, s.time, s.current) - np.mean(s.current) for s in sweeps]
    return bool(np.concatenate(excess).sum() > 0)


def _is_constant(means: Coarse) -> bool:
    return np.ptp(means.current) <= _NOISE_RANGE * noise_of(means.current, means.dt) + _LEAST_CHANGE


def _fault_in_all(sweeps: Sequence[Sweep], coarse: Sequence[Coarse]) -> Fault | None:
    fit = passive_fit(coarse)
    is_possible = _LEAST_RESISTANCE < abs(fit.resistance) < _MOST_RESISTANCE
    # A current in too large a unit hardly seems to move, yet the voltage follows it closely.
    moves = max(np.ptp(c.voltage[c.is_passive]) if c.is_passive.any() else 0.0 for c in coarse)
    if fit.explained > WELL_EXPLAINED and not is_possible and moves > _DRIFT:
        return Fault(f"The input resistance would be {fit.resistance:.3g} MOhm.", _OF_A_UNIT)
    is_against = fit.explained > WELL_EXPLAINED / 2 and fit.resistance < 0
    if is_against and not all(map(_is_constant, coarse)) and not _current_fires(sweeps):
        return _AGAINST
    return None


def is_comparable(sweep: Sweep) -> bool:
    """Firing changes the resistance, except under noise, where all sweeps have some."""
    return sweep.kind == "noise" or not len(sweep.spike_times)


def _doubts(
    sweeps: Mapping[int, Sweep], coarse: Mapping[int, Coarse], resistances: Mapping[int, float]
) -> Iterator[tuple[str, int | None]]:
    """Yield what is odd but possible, each with the sweep that it is about, if it is about one."""
    for number, sweep in sweeps.items():
        if _has_unexplained_shift(sweep, coarse[number]):
            yield (
                "The voltage steps where the current does not, so some input may be missing.",
                number,
            )
    every = [coarse[number] for number in sweeps]
    if all(map(_is_constant, every)):
        return
    if all(sweep.kind == "noise" for sweep in sweeps.values()):
        fit = passive_fit(every)
        if fit.tau and fit.explained < _UNEXPLAINED:
            yield "The current explains almost none of the voltage.", None
    positive = sorted(size for n, size in resistances.items() if n in sweeps and size > 0)
    if positive and positive[-1] > _BETWEEN_SWEEPS * positive[0]:
        low, high = positive[0], positive[-1]
        yield (
            f"The input resistance changes between sweeps, from {low:.0f} to {high:.0f} MOhm.",
            None,
        )


def physical_sweeps(
    sweeps: Mapping[int, Sweep], warnings: Remarks, is_vouched_for: bool
) -> dict[int, Sweep]:
    """Return the sweeps in which the current can have caused the voltage.

    A recording in which most cannot is refused, unless the user has vouched for its current.
    """
    recorded = {number: sweep for number, sweep in sweeps.items() if sweep.voltage is not None}
    if not recorded:
        return dict(sweeps)
    coarse = {number: coarse_of(sweep) for number, sweep in recorded.items()}
    faults = {n: fault for n, sweep in recorded.items() if (fault := _fault_in(sweep, coarse[n]))}
    resistances = _resistances({n: coarse[n] for n, s in recorded.items() if is_comparable(s)})
    faults = {n: _AGAINST for n, size in resistances.items() if size < 0} | faults
    judged = [
        number
        for number, means in coarse.items()
        if np.ptp(means.current) >= _LEAST_STEP and means.is_passive.mean() >= _JUDGED_FROM
    ]
    general = _fault_in_all(list(recorded.values()), list(coarse.values()))
    if general is None and 2 * len(faults) > len({*judged, *faults}):
        general = next(iter(faults.values()))
    # A plateau potential outlasts its step, so a few sweeps may answer late.
    faults = {n: fault for n, fault in faults.items() if not fault.is_possible_once}
    if is_vouched_for:
        for number, fault in ({None: general} if general else faults).items():
            warnings.add(fault.cause, number)
        faults = {}
    elif general:
        raise InputError(
            f"{general.cause} {general.remedy} If the current is right, give --current-scale 1."
        )
    for number, fault in faults.items():
        warnings.add(f"Passed over. {fault.cause}", number)
    sound = {number: sweep for number, sweep in recorded.items() if number not in faults}
    for text, number in _doubts(sound, coarse, resistances):
        warnings.add(text, number)
    return {number: sweep for number, sweep in sweeps.items() if number not in faults}

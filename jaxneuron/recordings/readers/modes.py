"""Telling voltage clamp from current clamp, where a file does not say."""

import numpy as np

from ...core.types import Samples
from ..signals import running_median
from ..stimulus import smoothed

# A voltage that moves less than this many mV shows nothing of its mode.
_LEAST_RANGE = 4.0
# A clamp completes this fraction of its range within this many ms, at most this often in a sweep,
# and then stays within this fraction.
_JUMP, _JUMP_MS, _MOST_JUMPS, _FLAT = 0.3, 0.5, 40, 0.08
# Corners are counted among this many means, where a signal leaves a line by this fraction of its
# range.
_POINTS, _OFF_THE_LINE, _MOST_CORNERS = 1000, 0.005, 24
# A signal is also followed this many times less closely.
_LOOSELY = 4
# No free membrane climbs along straight lines over this many mV to above this many.
_WIDE_RANGE, _DEPOLARISED = 50.0, -15.0
# In ms. The top of a spike is briefer than this.
_SPIKE_MS = 1.5
# A recorded voltage follows its command to within this fraction of the range, or this many mV.
_FOLLOWS, _FOLLOWS_MV = 0.1, 1.0


def _jumps_between_levels(voltage: Samples, dt: float) -> bool:
    reach, size = max(1, round(_JUMP_MS / dt)), np.ptp(voltage)
    jumps = np.flatnonzero(np.abs(voltage[reach:] - voltage[:-reach]) > _JUMP * size)
    if not 0 < len(jumps) < _MOST_JUMPS * reach:
        return False
    parts = [part[2 * reach : -reach] for part in np.split(voltage, jumps) if len(part) > 8 * reach]
    flat = all(np.subtract(*np.percentile(part, [99.5, 0.5])) < _FLAT * size for part in parts)
    return bool(parts) and flat and np.ptp([part.mean() for part in parts]) > size / 2


def _corners(means: Samples, tolerance: float) -> int:
    """How many a line of straight pieces needs to follow the signal; one more if too many."""
    index, knots = np.arange(len(means)), [0, len(means) - 1]
    for count in range(_MOST_CORNERS + 1):
        off = np.abs(means - np.interp(index, knots, means[knots]))
        if off.max() <= tolerance * np.ptp(means):
            return count
        knots = sorted([*knots, int(np.argmax(off))])
    return _MOST_CORNERS + 1


def _roughness(means: Samples) -> float:
    """How far noise takes these from a line, as a fraction of their range."""
    return 6 * float(np.median(np.abs(np.diff(means, 2)))) / (np.ptp(means) or 1.0)


def is_imposed(voltage: Samples, current: Samples | None, dt: float) -> bool | None:
    """Whether the voltage is what the rig played, and the current the answer. None if unclear."""
    if np.ptp(voltage) < _LEAST_RANGE or len(voltage) < 20:
        return None
    if _jumps_between_levels(voltage, dt):
        return True
    span = dt * len(voltage) / _POINTS
    means = smoothed(voltage, dt, span)
    # A spike is far larger than what lasts.
    lasting = min(np.ptp(means), np.ptp(running_median(voltage, dt, _SPIKE_MS)))
    if np.ptp(voltage) > 1.2 * lasting + _LEAST_RANGE:
        return False
    tolerance = max(_OFF_THE_LINE, _roughness(means))
    if current is None or tolerance > _FLAT:
        return None
    # What is played is made of a few straight lines, and the answer to it is not. A curve needs
    # ever more corners the closer it is followed.
    answer, closely = smoothed(current, dt, span), _corners(means, tolerance)
    shared = max(tolerance, _roughness(answer))
    ours, theirs = _corners(means, shared), _corners(answer, shared)
    if ours > theirs:
        return False
    if closely > min(_MOST_CORNERS, _corners(means, _LOOSELY * tolerance) + 2):
        return None
    is_out_of_reach = np.ptp(means) > _WIDE_RANGE and means.max() > _DEPOLARISED
    return True if theirs > ours + 1 or is_out_of_reach else None


def follows(voltage: Samples, command: Samples) -> bool:
    """Whether a recorded voltage is this command, but for an offset."""
    error = voltage - command
    if np.ptp(command) == 0:
        return bool(abs(np.median(error)) < _LEAST_RANGE and np.std(error) < _FOLLOWS_MV)
    return bool(np.std(error) < _FOLLOWS * np.std(command))

"""Finding spikes in a recorded voltage."""

import numpy as np
from jaxtyping import Float

_USUAL_LEVEL = -20.0
_LEAST_PROMINENCE = 12.0
_UPSTROKE_MS = 2.0
_LEAST_RISE = 16.0


def _crossing(voltage: np.ndarray, before: np.ndarray | int, level: float) -> np.ndarray:
    return before + (level - voltage[before]) / (voltage[before + 1] - voltage[before])


def detect_spikes(
    voltage: Float[np.ndarray, " samples"], dt: float, threshold: float | None = None
) -> Float[np.ndarray, " spikes"]:
    """Spike times in ms.

    A spike is a peak that stands 12 mV above its surroundings and gained 16 mV in its last 2 ms,
    or a slow one that stands 45 mV tall and passes 0 mV. No fixed level is involved, so an offset
    baseline, shrinking spikes and depolarisation block do no harm. Its time is the crossing of
    -20 mV where the upstroke has one, else of the upstroke's middle.

    With `threshold`, every upward crossing of that voltage is a spike instead.
    """
    from scipy.signal import find_peaks

    voltage = np.asarray(voltage, float)
    if threshold is not None:
        before = np.flatnonzero((voltage[:-1] < threshold) & (voltage[1:] >= threshold))
        return _crossing(voltage, before, threshold) * dt
    reach = max(2, round(_UPSTROKE_MS / dt))
    # A last spike that the end of the sweep cuts off still counts once it has risen.
    padded = np.append(voltage, voltage.min())
    peaks, shape = find_peaks(
        padded,
        height=np.percentile(voltage, 5) + _LEAST_RISE,
        distance=max(1, round(1.0 / dt)),
        prominence=_LEAST_PROMINENCE,
        wlen=50 * reach + 1,
    )
    times, previous = [], 0
    for peak, prominence, base in zip(
        peaks, shape["prominences"], shape["left_bases"], strict=True
    ):
        first = max(previous, peak - reach)
        foot = first + int(np.argmin(voltage[first : peak + 1]))
        top = voltage[peak]
        if top - voltage[foot] < _LEAST_RISE:
            if prominence < 45 or top < 0:
                continue
            foot = max(previous, base)
        elif top < -45 or (peak == len(voltage) - 1 and top < _USUAL_LEVEL):
            continue  # a step in the injected current, seen through the electrode
        if voltage[foot] > _USUAL_LEVEL and prominence < 0.3 * shape["prominences"].max():
            continue  # a ripple on the way into depolarisation block
        on_upstroke = voltage[foot] + 3 < _USUAL_LEVEL < top - 3
        level = _USUAL_LEVEL if on_upstroke else (voltage[foot] + top) / 2
        below = np.flatnonzero(voltage[foot:peak] < level)
        if len(below):
            times.append(_crossing(voltage, foot + int(below[-1]), level) * dt)
            previous = peak
    return np.array(times, float)

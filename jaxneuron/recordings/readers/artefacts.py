"""Removing the trace that each spike leaves in a recorded current.

Left in, it would hand a fit the spike times as part of the input.
"""

import numpy as np

_BEFORE_MS, _AFTER_MS = 1.5, 5.0


def _bumps(current: np.ndarray, centres: np.ndarray, dt: float) -> np.ndarray:
    """The current around each centre, less the straight line across that stretch."""
    offsets = np.arange(-round(_BEFORE_MS / dt) - 1, round(_AFTER_MS / dt) + 1)
    windows = current[np.clip(centres[:, None] + offsets, 0, len(current) - 1)]
    return windows - np.linspace(windows[:, 0], windows[:, -1], len(offsets), axis=1)


def has_artefacts(currents: list[np.ndarray], spikes: list[np.ndarray], dts: list[float]) -> bool:
    """Whether the current bends more sharply at spikes, and always alike, than elsewhere."""
    votes = total = 0
    for current, times, dt in zip(currents, spikes, dts, strict=True):
        if not len(times := times[np.isfinite(times)]):
            continue
        centres = np.round(times[:500] / dt).astype(int)
        typical = np.median(_bumps(current, centres, dt), axis=0)
        elsewhere = _bumps(current, np.linspace(0, len(current) - 1, 200).astype(int), dt)
        noise = np.median(np.abs(elsewhere).max(axis=1))
        # Noise itself pushes upward before a spike, but it has no sharp corner locked to one.
        corner = np.abs(np.diff(typical, 2)).max()
        usual_corner = np.median(np.abs(np.diff(elsewhere, 2)).max(axis=1))
        locked = np.abs(typical).max() > 3 * noise or corner > 2 * usual_corner
        votes, total = votes + len(times) * (locked and noise > 0), total + len(times)
    return votes > total / 2


def without_artefacts(current: np.ndarray, spikes: np.ndarray, dt: float) -> np.ndarray:
    """Steps become their exact levels; any other current is bridged across each spike."""
    from scipy.ndimage import median_filter

    time = np.arange(len(current)) * dt
    clean = np.searchsorted(spikes, time + _BEFORE_MS) == np.searchsorted(spikes, time - _AFTER_MS)
    if not clean.any():
        return np.full_like(current, np.median(current))
    level = median_filter(current, size=2 * round(12 / dt) + 1, mode="nearest")
    noise = np.median(np.abs(np.diff(current))) + 1e-9
    reach = max(1, round(3 / dt))
    jump = np.abs(np.roll(level, -reach) - np.roll(level, reach))
    jump[:reach] = jump[-reach:] = 0
    edges = []
    while jump.max() > max(0.3 * np.ptp(level), noise) and len(edges) <= 8:
        at = int(np.argmax(jump))
        around = slice(max(at - 2 * reach, 0), at + 2 * reach)
        near = level[around]
        passed = (near - (near[0] + near[-1]) / 2) * (near[-1] - near[0]) > 0
        edges.append(around.start + int(np.argmax(passed)))
        jump[max(at - 4 * reach, 0) : at + 4 * reach] = 0
    steps = np.empty_like(current)
    for part in np.split(np.arange(len(current)), sorted(set(edges) - {0})):
        steps[part] = np.median(current[part[clean[part]] if clean[part].any() else part])
    if np.median(np.abs(level - steps)) < max(0.02 * np.ptp(level), noise):
        return steps
    return np.interp(time, time[clean], current[clean])

"""Setting part of a recording aside."""

import numpy as np

from .recording import Sweep, smoothed
from .scores import repeats, same_input


def same_noise(a: Sweep, b: Sweep) -> bool:
    """Like `same_input`, but frozen noise is also itself when shifted, scaled or cut short."""
    if a.kind in ("steps", "ramps") or b.kind in ("steps", "ramps"):
        return same_input(a, b)
    x, y = (smoothed(sweep.current, sweep.dt, 5.0) for sweep in (a, b))
    x, y = np.diff(x[: len(y)]), np.diff(y[: len(x)])
    return len(x) > 2 and bool(min(x.std(), y.std()) > 0 and np.corrcoef(x, y)[0, 1] > 0.8)


def _period(sweep: Sweep) -> float | None:
    """The time in ms after which a sweep's noise plays again, if it does."""
    from scipy.signal import correlate

    width = max(1, round(1 / sweep.dt))
    x = np.diff(smoothed(sweep.current, sweep.dt, 1.0))
    if sweep.kind != "noise" or len(x) < 1000 or x.std() == 0:
        return None
    overlap = (
        correlate(x, x, method="fft")[len(x) - 1 :] / np.arange(len(x), 0, -1) / np.mean(x * x)
    )
    again = 200 + np.flatnonzero(overlap[200 : len(x) * 9 // 10] > 0.7)
    return float(again[0] * width * sweep.dt) if len(again) else None


def _by_time(sweeps: list[Sweep], share: float) -> tuple[list[Sweep], list[Sweep]]:
    """The same last stretch of every repeat, holding `share` of the spikes."""
    spikes = np.concatenate([sweep.scored_spikes for sweep in sweeps])
    start, end = max(s.score_from for s in sweeps), min(s.duration for s in sweeps)
    cut = (
        float(np.quantile(spikes, 1 - share)) - 3
        if len(spikes) > 3
        else end - share * (end - start)
    )
    cut = float(np.clip(cut, start + 0.1 * (end - start), end - 0.05 * (end - start)))
    return [s.between(0, cut) for s in sweeps], [
        s.between(cut, s.duration, lead=cut) for s in sweeps
    ]


def hold_out(sweeps: list[Sweep], share: float = 0.25) -> tuple[list[Sweep], list[Sweep], str]:
    """The sweeps to fit, those held out, and a sentence on how. Repeats stay on one side."""
    whole = []
    for sweep in sweeps:
        period = _period(sweep)
        starts = [0.0] if period is None else np.arange(0, sweep.duration - period / 2, period)
        whole += [sweep.between(t, t + period) if period else sweep for t in starts]
    groups = [[whole[k] for k in group] for group in repeats(whole, same_noise)]
    firing = [group for group in groups if any(len(sweep.scored_spikes) for sweep in group)]
    if len(firing) < 3:
        parts = [
            _by_time(group, share) if group in firing or not firing else (group, [])
            for group in groups
        ]
        kept, held = ([sweep for part in parts for sweep in part[side]] for side in (0, 1))
        return kept, held, "the last stretch of each stimulus, with a quarter of its spikes"
    firing.sort(key=lambda group: np.mean([len(s.scored_spikes) / s.duration for s in group]))
    count = max(1, round(share * len(firing)))
    # Evenly through the range of rates, and never its ends: the test is of interpolation.
    chosen = [firing[int((k + 0.5) / count * (len(firing) - 2)) + 1] for k in range(count)]
    held = [sweep for sweep in whole if any(sweep in group for group in chosen)]
    numbers = ", ".join(str(whole.index(sweep)) for sweep in held)
    return [s for s in whole if s not in held], held, f"sweeps {numbers} (counted from 0)"

"""The forms of learned GIF, and how each is trained. Times are in ms."""

from typing import NamedTuple

RECALLED = 15.0
"""The time constant of the filter that tells how high the voltage was before a spike."""


class Design(NamedTuple):
    dt: float
    onset: float
    """The mean spike's slope at threshold, in mV per ms."""
    filter_taus: tuple[float, ...]
    gate_taus: tuple[float, ...]
    trace_taus: tuple[float, ...]
    units: int
    starts: int
    """Networks that are trained. Of noisy ones the mean is kept, and else the best."""
    is_noisy: bool
    """Whether the voltage has noise and an electrode in it, and the spikes are partly chance."""
    regression_steps: int
    trust: float
    """How far from a passive membrane towards the regression's result the training starts."""
    hazard_ridge: float
    steps: int
    stretches: int
    """In each step."""
    stretch: float
    learning_rate: float
    rise_scale: float
    """The mV per ms that a weight's unit step adds."""
    tolerance: float
    """The error in mV beyond which a sample starts to count as an outlier."""
    spike_weight: float
    """Of one spike's log likelihood, beside the mean voltage error over an interval."""
    recalling_taus: tuple[float, ...] = ()
    """Of further traces, which jump by how high the voltage was before the spike."""
    memory: float | None = None
    """In windows: for how long the best prediction adds up its chance of firing."""


RECALLING = Design(
    dt=0.2,
    onset=15.0,
    filter_taus=(0.4, 1.2, 4.0, RECALLED, 50.0),
    gate_taus=(0.8, 3.0, 12.0, 50.0),
    trace_taus=(0.7, 2.0, 5.0, 14.0, 40.0, 120.0, 400.0),
    units=8,
    starts=4,
    is_noisy=False,
    regression_steps=40,
    trust=1.0,
    hazard_ridge=0.1,
    steps=400,
    stretches=64,
    stretch=20.0,
    learning_rate=5e-4,
    rise_scale=0.02,
    tolerance=0.3,
    spike_weight=0.0,
    recalling_taus=(200.0, 600.0),
)
"""For a simulated cell that a learned map cannot follow, as where low-threshold calcium channels
make spikes differ in what they leave behind. It follows the spike up its first few mV, the
regression does nearly all, and the training only takes out a drift."""

NOISY = Design(
    dt=1.0,
    onset=5.0,
    filter_taus=(2.0, 6.0, 15.0, 40.0, 120.0),
    gate_taus=(5.0, 20.0, 80.0),
    trace_taus=(3.0, 10.0, 30.0, 100.0, 300.0, 1000.0),
    units=8,
    starts=4,
    is_noisy=True,
    regression_steps=15,
    trust=0.5,
    hazard_ridge=3.0,
    steps=1000,
    stretches=32,
    stretch=200.0,
    learning_rate=1e-2,
    rise_scale=0.1,
    tolerance=3.0,
    spike_weight=0.15,
    memory=5.0,
)
"""For a real cell, or one with a dendrite that the soma does not show. The regression explains
noise by feedback that can run away, so it is half believed, and the training does the work."""

# Training for longer than a step to this many ms of data learns that data by heart.
_MS_PER_STEP, _FEWEST_STEPS, _MOST_STARTS = 60.0, 250, 6
STEPS_PER_CALL = 25
"""Steps are compiled this many to a call."""


def designs_for(data_ms: float, is_simulated: bool) -> list[Design]:
    """In the order in which they are tried."""
    steps = STEPS_PER_CALL * round(data_ms / _MS_PER_STEP / STEPS_PER_CALL)
    steps = min(max(steps, _FEWEST_STEPS), NOISY.steps)
    # The time that is saved goes to more networks, which are trained in pairs.
    starts = min(NOISY.starts * NOISY.steps // steps // 2 * 2, _MOST_STARTS)
    noisy = NOISY._replace(steps=steps, starts=starts)
    # A simulated cell takes no chances, so waiting near threshold brings its spike no nearer.
    return [RECALLING, noisy._replace(memory=None)] if is_simulated else [noisy]

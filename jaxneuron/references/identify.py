"""Identifying a kind of synapse from its current under a voltage clamp, whatever its code."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..core.errors import InputError
from ..synapses.compound import CompoundSynapse, Receptor, TsodyksMarkramCompound
from ..synapses.short_term import released_fractions

CLAMP_STEP = 0.025
"""In ms."""
SPIKES = np.array([5.0, 305, 355, 405, 425, 445, 455, 465, 470, 473, 573, 873])
"""In ms: one alone, a train that quickens, and two that show the recovery."""
MOST_ERROR = 0.05
"""A kind is refused if the root mean square of our error is over this share of its current's."""
_TIME = np.arange(0.0, 1000.0, CLAMP_STEP)


class Trial(NamedTuple):
    voltage: Float[np.ndarray, " samples"]
    weight: float
    """A multiple of the kind's usual weight."""


TRIALS = (
    *(
        Trial(np.full(len(_TIME), voltage), weight)
        for voltage, weight in ((-90, 1), (-70, 2), (-55, 0.5), (-40, 1), (-20, 2), (15, 0.5))
    ),
    # A block that takes time to follow the voltage shows here.
    Trial(-45 + 30 * np.sin(2 * np.pi * _TIME / 37), 1.0),
)


class Clamps(NamedTuple):
    """The currents of a few synapses of one kind."""

    weight: float
    """The usual one, in nS."""
    senders: Int[np.ndarray, " spikes"]
    """The terminal of each of the `SPIKES`."""
    currents: Float[np.ndarray, "synapses trials samples"]
    """In pA; positive depolarises."""


class Identified(NamedTuple):
    synapse: CompoundSynapse
    error: float

    def described(self, kind: str) -> str:
        parts = [
            ("" if part.tau_rise is None else f"rises in {part.tau_rise:.3g} ms, ")
            + f"decays in {part.tau_decay:.3g} ms"
            + ("" if part.v_half is None else f", is half blocked at {part.v_half:.0f} mV")
            + (
                f" and reverses at {round(float(part.reversal))} mV"
                if abs(part.reversal) < _FAR_REVERSAL
                else " and is a current"
            )
            for part in self.synapse.receptors.values()
        ]
        is_plastic = isinstance(self.synapse, TsodyksMarkramCompound)
        return (
            f"Our synapse follows the current of {kind} within {self.error:.1%}, with a receptor "
            f"that {', and one that '.join(parts)}{', and short-term plasticity' * is_plastic}."
        )


# A simpler synapse is taken if it errs by no more than this, or than this times the best one.
_EXACT, _AS_GOOD = 0.004, 1.2
# In mV. A synapse that gives a current, whatever the voltage, is taken to reverse this far off.
_FAR_REVERSAL = 1e4
# The current is compared at these ms after each spike, up to the next.
_LAGS = np.unique(np.round(np.geomspace(0.05, 300, 40) / CLAMP_STEP)).astype(int)
# The searched numbers with their bounds: the logarithms of a decay in ms and of its ratio to the
# rise; a block's middle and slope in mV; and the logarithms of use, recovery and facilitation.
_DECAY, _RISE, _BLOCK = [np.log([0.05, 3e3])], [np.log([1.03, 3e3])], [(-120, 80), (3, 60)]
_PLASTICITY = [np.log([0.005, 1.0]), np.log([0.05, 2e4]), np.log([0.05, 2e4])]
_FIRST_DECAYS = {1: [(3,), (30,)], 2: [(2, 40), (10, 200), (30, 3)], 3: [(2, 15, 100)]}
_FIRST_PLASTICITY = np.log([(0.5, 300, 10), (0.1, 30, 300)])


class _Form(NamedTuple):
    """Which features a synapse has. Its first two fields have an entry for each receptor."""

    rises: tuple[bool, ...]
    blocks: tuple[bool, ...]
    is_plastic: bool

    def laid_out(self, decays: list, rise: list, block: list, plasticity: list) -> np.ndarray:
        rows = []
        for decay, rises, is_blocked in zip(decays, self.rises, self.blocks, strict=False):
            rows += [decay, *rise * rises, *block * is_blocked]
        return np.array([*rows, *plasticity * self.is_plastic])

    def receptors(self, numbers: np.ndarray) -> list[dict[str, float]]:
        found, rest = [], iter(numbers)
        for rises, is_blocked in zip(self.rises, self.blocks, strict=True):
            own = {"tau_decay": np.exp(next(rest))}
            if rises:
                own["tau_rise"] = own["tau_decay"] / np.exp(next(rest))
            found.append(
                own | ({"v_half": next(rest), "v_slope": next(rest)} if is_blocked else {})
            )
        return found

    def plasticity(self, numbers: np.ndarray) -> dict[str, float]:
        names = ("use", "tau_recovery", "tau_facilitation")
        return dict(zip(names, np.exp(numbers[-3:]), strict=True)) if self.is_plastic else {}


class _Solution(NamedTuple):
    error: float
    form: _Form
    numbers: np.ndarray


class _Problem:
    """Least squares, in which each receptor's size and reversal are solved for directly."""

    def __init__(self, clamps: Clamps) -> None:
        firsts = np.round(SPIKES / CLAMP_STEP).astype(int)
        ends = [*firsts[1:], len(_TIME)]
        spans = zip(firsts, ends, strict=True)
        samples = np.concatenate([[firsts[0] // 2], *(a + _LAGS[a + _LAGS < b] for a, b in spans)])
        self.since, self.senders = _TIME[samples, None] - SPIKES, clamps.senders
        self.voltage = np.array([trial.voltage[samples] for trial in TRIALS])
        # A sample counts for the time that it stands for, and a trial the same at any weight.
        self.counts = np.sqrt(np.gradient(samples))
        weights = clamps.weight * np.array([trial.weight for trial in TRIALS])[:, None]
        currents = clamps.currents[..., samples] * self.counts / weights
        self.each = currents.reshape(len(currents), -1)
        self.target = self.each.mean(axis=0)

    def _columns(self, form: _Form, numbers: np.ndarray) -> np.ndarray:
        """Return, for each receptor, the current per mV of reversal and per nS."""
        released, columns = np.ones(len(SPIKES)), []
        if form.is_plastic:
            released = released_fractions(SPIKES, self.senders, **form.plasticity(numbers))
        since = np.where(self.since > 0, self.since, np.inf)
        for own in form.receptors(numbers):
            shape = np.exp(-since / own["tau_decay"])
            if "tau_rise" in own:
                shape -= np.exp(-since / own["tau_rise"])
            g = shape @ released * self.counts + 0 * self.voltage
            if "v_half" in own:
                g = g / (1 + np.exp((own["v_half"] - self.voltage) / own["v_slope"]))
            # Two currents that reverse far above and far below add up to any reversal between.
            columns += [
                g * (1 - self.voltage / _FAR_REVERSAL),
                -g * (1 + self.voltage / _FAR_REVERSAL),
            ]
        return np.reshape(columns, (len(columns), -1)).T

    def _fitted(self, form: _Form, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.optimize import nnls

        columns = self._columns(form, numbers)
        sizes, _ = nnls(columns, self.target, maxiter=200)
        return sizes, columns @ sizes

    def solved(self, form: _Form) -> _Solution:
        from scipy.optimize import least_squares

        def errors(numbers: np.ndarray) -> np.ndarray:
            return (self._fitted(form, numbers)[1] - self.target) / np.linalg.norm(self.target)

        bounds, found = form.laid_out(_DECAY * 3, _RISE, _BLOCK, _PLASTICITY).T, []
        plasticities = _FIRST_PLASTICITY[: 1 + form.is_plastic]
        for decays, plasticity in itertools.product(_FIRST_DECAYS[len(form.rises)], plasticities):
            first = form.laid_out([*np.log(decays)], [np.log(8)], [-20.0, 16.0], [*plasticity])
            fit = least_squares(errors, first, bounds=bounds, x_scale="jac", ftol=1e-3, max_nfev=40)
            found.append(_Solution(float(np.linalg.norm(fit.fun)), form, fit.x))
            if found[-1].error < _EXACT:
                break
        return min(found, key=lambda one: one.error)

    def synapse(self, solution: _Solution) -> Identified:
        _, form, numbers = solution
        (sizes, current), receptors = self._fitted(form, numbers), {}
        for own, (up, down) in zip(form.receptors(numbers), sizes.reshape(-1, 2), strict=True):
            reversal = _FAR_REVERSAL * (up - down) / ((up + down) or 1.0)
            scale = (up + down) / _FAR_REVERSAL
            receptors[str(len(receptors) + 1)] = Receptor(scale, reversal=reversal, **own)
        kind = TsodyksMarkramCompound if form.is_plastic else CompoundSynapse
        errors = np.linalg.norm(self.each - current, axis=1) / np.linalg.norm(self.target)
        return Identified(kind(receptors=receptors, **form.plasticity(numbers)), errors.max())


def _simplest(problem: _Problem) -> _Solution:
    """Add features until the current is followed, and then drop each rise that is not needed."""
    found = []
    for count, is_plastic in itertools.product((1, 2, 3), (False, True)):
        for blocked in range(min(count, 2) + 1):
            blocks = (False,) * (count - blocked) + (True,) * blocked
            if not any(one.error < _EXACT for one in found):
                found.append(problem.solved(_Form((True,) * count, blocks, is_plastic)))
    enough = max(_EXACT, _AS_GOOD * min(one.error for one in found))
    best = next(one for one in found if one.error <= enough)
    for k in range(len(best.form.rises)):
        rises = (*best.form.rises[:k], False, *best.form.rises[k + 1 :])
        if (simpler := problem.solved(best.form._replace(rises=rises))).error <= enough:
            best = simpler
    return best


def identified(kind: str, clamps: Clamps) -> Identified:
    """Return the simplest of our synapses that gives these currents, or else refuse the kind."""
    if not np.isfinite(clamps.currents).all() or np.abs(clamps.currents).max() < 1e-4:
        raise InputError(f"The synapses of {kind!r} give no current that can be measured.")
    problem = _Problem(clamps)
    solution = _simplest(problem)
    if (found := problem.synapse(solution)).error <= MOST_ERROR:
        return found
    cause = (
        "Its synapses differ from each other, so divide them into kinds that are alike."
        if solution.error <= MOST_ERROR
        else "Ours have up to three receptors, each with a rise, a decay, a reversal and a "
        "magnesium block, and Tsodyks-Markram plasticity at each NetCon. They add linearly in the "
        "weight, and do not release at random."
    )
    raise InputError(
        f"Our synapses cannot follow {kind!r}: under a voltage clamp the best is off by "
        f"{found.error:.1%} of its current, and {MOST_ERROR:.0%} is allowed. {cause}"
    )

"""Wilson's polynomials by least squares, which is how he found them.

Given the time constant of `R`, the voltage's slope is linear in all six coefficients.
"""

from collections.abc import Sequence

import numpy as np

from ...channels import WilsonPotassium, WilsonSodium
from ...core.component import Parameter
from ...core.filters import low_pass
from ...neurons.base import AbstractNeuron
from ...recordings.recording import Sweep
from ..regression import ridge_regression

# In ms: from the recovery of a squid axon to that of a cortical cell.
_TAUS = (1.5, 2.5, 4.0, 6.5)
# A sample counts half where the voltage moves this many mV per ms. A cubic cannot be right both
# at rest and through the spike, so each of these gives a start.
_FAST = (3.0, 10.0, 30.0, 100.0)
# The spike's steps need no finer sampling than this, in ms.
_STEP = 0.1


def _named(model: AbstractNeuron, kind: type) -> list[str]:
    return [name for name, part in model.currents.items() if isinstance(part, kind)]


def wilson_starts(model: AbstractNeuron, training: Sequence[Sweep]) -> list[AbstractNeuron]:
    """Cells in the recording's own units; none unless `model` has Wilson's two main currents."""
    sodiums, potassiums = _named(model, WilsonSodium), _named(model, WilsonPotassium)
    if len(sodiums) != 1 or len(potassiums) != 1 or any(s.voltage is None for s in training):
        return []
    (na,), (k,), given = sodiums, potassiums, model.parameters()
    starts = []
    for tau in _TAUS:
        rows = [_rows(s, tau, given[f"{na}.reversal"], given[f"{k}.reversal"]) for s in training]
        columns, slope = (np.concatenate(part) for part in zip(*rows, strict=True))
        for fast in _FAST:
            weights = ridge_regression(columns, slope, 1 / (1 + (slope / fast) ** 2))
            inverse_capacitance, sodium, potassium = np.split(weights, [1, 4])
            if min(inverse_capacitance.item(), sodium[-1], potassium[-1]) <= 0:
                continue
            # The cell keeps its capacitance, and the gain makes up the difference.
            size = given["capacitance"]
            values = {
                "gain": size * inverse_capacitance.item(),
                "time_scale": tau / given[f"{k}.tau"],
                "offset": 0.0,
                "voltage_scale": 1.0,
                "voltage_offset": 0.0,
            }
            values["capacitance"] = size / values["time_scale"]
            for name, coefficients in ((na, sodium), (k, potassium)):
                scaled = coefficients * size / given[f"{name}.g"]
                keys = (f"{name}.{key}" for key in ("constant", "linear", "quadratic"))
                values |= dict(zip(keys, scaled, strict=True))
            values |= {f"{name}.g": 0.0 for name in model.channels if name not in (na, k)}
            starts.append(model.with_parameters(values))
    return starts


def _rows(
    sweep: Sweep, tau: float, e_na: Parameter, e_k: Parameter
) -> tuple[np.ndarray, np.ndarray]:
    """What the slope is linear in, and the slope."""
    assert sweep.voltage is not None
    stride = max(1, round(_STEP / sweep.dt))
    dt, voltage = stride * sweep.dt, sweep.voltage[::stride]
    middle = (voltage[1:] + voltage[:-1]) / 2
    current = sweep.current[::stride][:-1]
    if sweep.conductance is not None:
        current = current - sweep.conductance[::stride][:-1] * middle
    powers = [(middle / 100) ** power for power in range(3)]
    sodium = [power * (e_na - middle) for power in powers]
    potassium = [low_pass(power, tau, dt) * (e_k - middle) for power in powers]
    return np.column_stack([current, *sodium, *potassium]), np.diff(voltage) / dt

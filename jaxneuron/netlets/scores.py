"""How well a cheap chain predicts the reference's waves."""

import dataclasses

from .chains import Wave

# A wave speed within this fraction of the reference's is called trustworthy.
_GOOD_SPEED = 0.15
# So is a number of spikes per cell within this share, or within one spike.
_GOOD_COUNT = 0.2


@dataclasses.dataclass(frozen=True)
class Prediction:
    """At one coupling strength. The field names are the keys of `netlet.json`."""

    weight_nS: float
    reference_speed: float
    model_speed: float
    speed_error: float | None
    reference_spikes_per_cell: float
    model_spikes_per_cell: float

    @classmethod
    def of(cls, weight: float, reference: Wave, model: Wave) -> "Prediction":
        error = abs(model.speed / reference.speed - 1) if reference.speed else None
        return cls(
            float(weight),
            reference.speed,
            model.speed,
            error,
            reference.spikes_per_cell,
            model.spikes_per_cell,
        )


@dataclasses.dataclass(frozen=True)
class Failure:
    """The weight in nS below which waves fail."""

    reference: float
    model: float | None


def verdict(held_out: list[Prediction], failure: Failure, speed_up: float) -> list[str]:
    worst = max((row.speed_error for row in held_out if row.speed_error is not None), default=1.0)
    counts = max(abs(row.model_spikes_per_cell - row.reference_spikes_per_cell) for row in held_out)
    most = max(row.reference_spikes_per_cell for row in held_out)
    counts_hold = all(
        abs(row.model_spikes_per_cell - row.reference_spikes_per_cell)
        <= max(_GOOD_COUNT * row.reference_spikes_per_cell, 1.0)
        for row in held_out
    )
    ours = "at every weight tried" if failure.model is None else f"below {failure.model:.3g} nS"
    return [
        f"{'Trust' if worst <= _GOOD_SPEED else 'Do not trust'} it for wave speed: "
        f"the worst of {len(held_out)} held-out strengths is off by {worst:.0%}.",
        f"{'Trust' if counts_hold else 'Do not trust'} it for spikes per cell, "
        f"which are off by up to {counts:.1f} where the reference fires up to {most:.1f}.",
        f"Waves fail below {failure.reference:.3g} nS in the reference, {ours} in the model.",
        f"The cheap chain ran {speed_up:.1f} times as fast.",
    ]

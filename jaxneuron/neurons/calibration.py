"""What a fit leaves in a model besides its parameters."""

import dataclasses
import hashlib
import zlib
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..core.component import Component, Parameter, Scalar, parameter
from ..core.errors import InputError

SPIKE_START, SPIKE_END = -2.0, 5.0
"""In ms from a spike's date. A fit does not hold a model's own voltage to the cell's in between."""
SPIKE_TIMES = np.linspace(SPIKE_START, SPIKE_END, 141)
"""The times at which a fit samples the mean spike."""


@dataclasses.dataclass(frozen=True, eq=False)
class Provenance:
    """What a model was fitted to, and the verdict with the ranges that were tested."""

    source: str = ""
    verdict: tuple[str, ...] = ()
    digest: str = ""
    """Of the parameters that the verdict is about."""

    # These words take no part in any computation. All records are equal to JAX, so that cells
    # fitted to different references share compiled code and can be stacked into a batch.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Provenance)

    def __hash__(self) -> int:
        return 0

    @property
    def checksum(self) -> float:
        """A whole number that stands for these words, and that float32 holds exactly."""
        return float(zlib.crc32(repr((self.source, self.verdict, self.digest)).encode()) % 2**24)

    def __post_init__(self) -> None:
        texts = (self.source, self.digest, *self.verdict)
        if not isinstance(self.verdict, tuple) or not all(isinstance(text, str) for text in texts):
            raise InputError("A provenance holds a source, a list of sentences and a digest.")


def digest_of(parameters: Mapping[str, Parameter]) -> str:
    """Return a fingerprint of the values, which rounding them to float32 does not change."""
    digest = hashlib.sha256()
    for name, value in parameters.items():
        digest.update(name.encode(errors="replace") + np.asarray(value, "<f4").tobytes())
    return digest.hexdigest()[:16]


class Calibration(Component):
    """What a fit has learned about a model that is no part of its equations.

    Attributes:
        dt: The longest step at which the model kept its score. It is scored and exported at this
            step. A map has none, since its step is its period.
        mean_spike: The reference's mean spike, at even intervals from 2 ms before a spike's date
            to 5 ms after. Graded synapses and gap junctions see it whenever the model fires.
        provenance: The reference's name and the verdict, which saved models and exports repeat.
    """

    dt: Parameter = parameter(None, "ms", sign="positive")
    mean_spike: Parameter = parameter(None, "mV", ndim=1)
    provenance: Provenance = eqx.field(default=Provenance(), static=True)
    checksum: Parameter = parameter(None)
    """That of its own provenance. A compiled function can return one cell's numbers with the words
    of the cell that it was compiled for, and this shows when that has happened."""

    def __post_init__(self) -> None:
        if self.checksum is None:
            object.__setattr__(self, "checksum", self.provenance.checksum)
        super().__post_init__()

    def __check_init__(self) -> None:
        if self.mean_spike is not None and self.mean_spike.shape[-1] < 2:
            raise InputError("A mean spike needs at least two samples.")


def spike_voltage(mean_spike: Parameter, since_spike: Scalar) -> Scalar:
    """Return the mean spike's voltage this many ms after its date, or else at its nearer end."""
    mean_spike, last = jnp.asarray(mean_spike), mean_spike.shape[-1] - 1
    place = jnp.clip((since_spike - SPIKE_START) * (last / (SPIKE_END - SPIKE_START)), 0, last)
    sample = jnp.minimum(place.astype(int), last - 1)
    return mean_spike[sample] + (place - sample) * (mean_spike[sample + 1] - mean_spike[sample])

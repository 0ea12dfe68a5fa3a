"""`jaxneuron stimuli`."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from ..core.checks import checked_seed, positive
from ..core.errors import InputError
from ..core.files import replacing
from ..references.protocol import blind_stimuli
from .output import Output, check_folder

# Of a cortical cell's rheobase, this much noise gives some 10 to 40 Hz.
_NOISE_OVER_RHEOBASE = 3.0


def run(options: Namespace) -> Output:
    rheobase = positive("--rheobase", options.rheobase)
    noise = _NOISE_OVER_RHEOBASE * rheobase if options.noise is None else options.noise
    stimuli = blind_stimuli(rheobase, positive("--noise", noise), checked_seed(options.seed))
    check_folder(options.out)
    files = {
        Path(options.out, part, f"{number:02}_{sweep.kind}.csv"): sweep
        for part in ("training", "test")
        for number, sweep in enumerate(getattr(stimuli, part))
    }
    # By now they may hold the answers.
    if taken := [path for path in files if path.exists()]:
        raise InputError(f"{taken[0]} exists already. Choose another --out.")
    for path, sweep in files.items():
        with replacing(path) as scratch:
            columns = np.column_stack([sweep.time, sweep.current])
            np.savetxt(scratch, columns, "%.7g", ",", header="time_ms,current_pA", comments="")
    training, test = (Path(options.out, part) for part in ("training", "test"))
    text = (
        f"Wrote {len(files)} currents of 1 s to {options.out}. Play each from rest, holding every "
        "sample until the next, and add the response to its file as a column voltage_mV. If noise "
        f"gives under 5 Hz, raise --noise from {noise:.3g} pA. Then run:\n\n"
        f"jaxneuron fit auto --to {training} --test {test}"
    )
    return {"files": list(map(str, files)), "noise_pA": noise}, text

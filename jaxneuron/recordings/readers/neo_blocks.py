"""Neo's blocks, and the patch-clamp formats that it reads."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...core.errors import optional_import
from .raw import Channel, RawSweep, check_size
from .timing import Timed, on_voltage_s_clock

if TYPE_CHECKING:
    import neo

NEO_READERS = {
    ".axgd": "AxographIO",
    ".axgx": "AxographIO",
    ".edr": "WinEdrIO",
    ".smr": "Spike2IO",
    ".wcp": "WinWcpIO",
}


def _signals(signal: "neo.AnalogSignal") -> list[Timed]:
    start = float(signal.t_start.rescale("ms"))
    dt = float(f"{float(signal.sampling_period.rescale('ms')):.9g}")
    columns = np.asarray(signal.magnitude).T
    names = signal.array_annotations.get("channel_names", [signal.name or ""] * len(columns))
    unit = signal.dimensionality.string
    return [
        Timed(Channel(str(name), unit, values), start, dt)
        for name, values in zip(names, columns, strict=True)
    ]


def read_neo(block: "neo.Block | neo.Segment") -> list[RawSweep]:
    sweeps = []
    for segment in getattr(block, "segments", [block]):
        signals = [one for signal in segment.analogsignals for one in _signals(signal)]
        if not signals:
            sweeps.append(RawSweep(None, [], unusable_because="It has no evenly sampled signal."))
            continue
        sweep = on_voltage_s_clock(signals)
        if len(segment.spiketrains) == 1:
            first = next((s for s in signals if s.channel.quantity == "voltage"), signals[0])
            (train,) = segment.spiketrains
            sweep = sweep._replace(spikes=np.asarray(train.times.rescale("ms")) - first.start)
        sweeps.append(sweep)
    return sweeps


def read_through_neo(path: Path) -> list[RawSweep]:
    # These formats store a sample in two bytes or more.
    check_size(path.stat().st_size // 2)
    reader = getattr(optional_import("neo.io", "neo"), NEO_READERS[path.suffix.lower()])
    # A file's own spike channel is some program's guess, or another cell's.
    return [sweep._replace(spikes=None) for sweep in read_neo(reader(str(path)).read_block())]

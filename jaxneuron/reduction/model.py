"""The network in NEURON, and what a job may do to it. Each job has a fork of it to itself."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.types import Samples, SpikeTimes
from ..references.identify import CLAMP_STEP
from ..references.neuron_run import RunSystem, netpyne_simulation
from ..references.neuron_synapses import PA_PER_NA
from .cells import is_section
from .description import Events
from .links import Wired

Tick = Callable[[float], None]
"""Told the fraction of a job that is done."""

PIECE = 10.0
"""In ms. A run goes in such pieces, and reports its progress after each."""
# In ms: a run that is told to stop after one step gets no further than this.
_AT_THE_START = 5.0
# BMTK's modules that drive the cells, directly or by a field. The others write files.
_BMTK_INPUTS = ("IClampMod", "SEClamp", "BioECEphysUnitsModule")
_BMTK_FIELDS = ("XStimMod", "ComsolMod")


class Model:
    """The network that a script has built, set up as for its author's own run."""

    def __init__(self, h: Any, returned: object) -> None:
        duration = float(getattr(h, "tstop", 0.0))
        if (netpyne := netpyne_simulation()) is not None:
            duration = float(netpyne.cfg.duration)
            netpyne.cfg.printRunTime = netpyne.cfg.recordDipole = False
            netpyne.cfg.recordLFP = []
        if hasattr(getattr(h, "pysim", None), "_sim_mods"):
            # BMTK attaches its clamps only as a run begins, and calls Python after every step.
            for module in h.pysim._sim_mods:
                if (name := type(module).__name__) in _BMTK_FIELDS:
                    raise InputError(f"An extracellular field ({name}) cannot be carried over.")
                if name in _BMTK_INPUTS:
                    module.initialize(h.pysim)
            h.pysim.post_fadvance = lambda: None
        h.ParallelContext().nthread(1)
        self.h, self.system = h, RunSystem(h, -65.0)
        if self.system.has("run") and hasattr(h, "tstop"):
            # Whatever the author's own run sets, such as the temperature, then holds.
            h.tstop = h.dt
            h.run()
            h.tstop = duration
        reached = h.t if self.system.has("run") else 0.0
        self.system.initialise()
        if (reached := max(reached, h.t)) > _AT_THE_START:
            raise InputError(
                f"Its own run() or init() goes on to {reached:g} ms by itself, and what it does on "
                "the way cannot be read. Give such a protocol as clamps or NetStims, and let run() "
                "only start and step."
            )
        self._stop_recording()
        self.wired = Wired(h, returned)
        self.network = self.wired.described(duration)

    def _stop_recording(self) -> None:
        """End the script's own recordings, which crash NEURON once their sections are gone."""
        self.h.frecord_init()
        # A vector that records is emptied as recording starts, and one that is played is not.
        short = [(vector, len(vector)) for vector in self.h.List("Vector") if len(vector) < 2]
        for vector, _ in short:
            vector.resize(2)
        self.h.frecord_init()
        for vector, size in short:
            vector.play_remove() if len(vector) < 2 else vector.resize(size)

    def counter(self, cell: int) -> tuple[Any, Any]:
        """Return a vector that will hold the cell's spike times, and what fills it."""
        h, cells, times = self.h, self.wired.cells, self.h.Vector()
        if not is_section(soma := cells.somata[cell]):
            counter = h.NetCon(soma, None)
        else:
            usual = next(
                own for own in self.network.detectors if own.type == cells.type_numbers[cell]
            )
            counter = h.APCount(cells.segment(cell, usual.segment))
            counter.thresh = usual.threshold
        counter.record(times)
        return times, counter

    def switch_off(self, links: np.ndarray) -> None:
        for row in self.wired.rows[links].tolist():
            self.wired.netcons.o(row).active(False)

    def stop_input(self) -> None:
        """Switch off every link, and every vector that is played."""
        self.switch_off(np.arange(len(self.wired.rows)))
        for vector in self.h.List("Vector"):
            vector.play_remove()

    def delete(self, sections: Sequence[Any]) -> None:
        """Stop simulating these. The model's own start needs them, so that has to come first."""
        for section in sections:
            self.h.delete_section(sec=section)

    def use_fixed_steps(self) -> None:
        if self.network.dt is None:
            self.h.CVode().active(False)
            self.h.dt = CLAMP_STEP

    def played_into(self, segment: Any, current: Samples, dt: float) -> tuple[Any, Any]:
        """Return a new clamp that gives these pA and then keeps the last, with its vector."""
        clamp, values = self.h.IClamp(segment), self.h.Vector(current / PA_PER_NA)
        clamp.delay, clamp.dur = 0.0, 1e15
        values.play(clamp._ref_amp, dt, sec=segment.sec)
        return clamp, values

    def run_until(self, until: float) -> None:
        """Go on by the model's own method."""
        (self.h.CVode().solve if self.network.dt is None else self.h.jaxneuron_run)(until)

    def advance(self, until: float) -> None:
        """Take bare steps, as a model that has been taken apart must."""
        self.h(f"while (t < {until!r} - dt / 2) {{ fadvance() }}")


def from_zero(vector: Any) -> SpikeTimes:
    times = np.array(vector)
    return times[times >= 0]


def events_of(vectors: Sequence[Any]) -> Events:
    trains = [*map(from_zero, vectors)]
    numbers = np.repeat(np.arange(len(trains)), [len(train) for train in trains]).astype(int)
    return Events(numbers, np.concatenate([np.zeros(0), *trains]))


def pieces_of(duration: float, tick: Tick) -> Iterator[float]:
    for end in np.arange(0.0, duration, PIECE) + PIECE:
        yield float(end)
        tick(end / duration)

"""Small NEURON networks of our own, of which all but the last three need no compiled mechanism."""

import json
import sys

import numpy as np
from neuron import h

h.load_file("stdrun.hoc")
h.dt, h.steps_per_ms, h.celsius, h.v_init = 0.05, 20, 12.0, -65.0
kept = []


class Cell:
    def __init__(self, has_dendrite, potassium=0.036):
        self.soma = h.Section(name="soma", cell=self)
        self.soma.L = self.soma.diam = 30.0
        self.soma.insert("hh")
        self.soma.gkbar_hh = potassium
        self.dend = self.soma
        if has_dendrite:
            self.dend = h.Section(name="dend", cell=self)
            self.dend.L, self.dend.diam, self.dend.nseg, self.dend.Ra = 400.0, 1.5, 5, 120.0
            self.dend.insert("pas")
            self.dend.g_pas, self.dend.e_pas = 1e-4, -65.0
            self.dend.connect(self.soma)
        kept.append(self)


def synapse(segment, excites=True):
    kept.append(own := h.Exp2Syn(segment))
    own.tau1, own.tau2, own.e = (0.3, 2.0, 0.0) if excites else (0.5, 6.0, -80.0)
    return own


def link(source, target, weight, delay=2.0, threshold=-10.0):
    if isinstance(source, Cell):
        netcon = h.NetCon(source.soma(0.5)._ref_v, target, sec=source.soma)
        netcon.threshold = threshold
    else:
        netcon = h.NetCon(source, target)
    netcon.weight[0], netcon.delay = weight, delay
    kept.append(netcon)
    return netcon


def netstim(interval, noise=1.0, start=0.0, number=1e9):
    kept.append(own := h.NetStim())
    own.interval, own.noise, own.start, own.number = interval, noise, start, number
    return own


def clamp(segment, amplitude, start=0.0, duration=1e9):
    kept.append(own := h.IClamp(segment))
    own.amp, own.delay, own.dur = amplitude, start, duration
    return own


def balanced():
    """Excitatory cells that differ in a conductance and a bias, and point-like inhibitory ones."""
    rng = np.random.default_rng(1)
    excitatory = [Cell(True, potassium) for potassium in rng.uniform(0.028, 0.044, 40)]
    inhibitory = [Cell(False) for _ in range(15)]
    for cell in excitatory:
        clamp(cell.soma(0.5), rng.uniform(0.0, 0.04))
        link(netstim(4.0), synapse(cell.dend(0.3)), 0.0016, 0.5)
        for k in rng.choice(40, 6, replace=False):
            link(excitatory[k], synapse(cell.dend(rng.random())), 0.0006, rng.uniform(2, 4))
        for k in rng.choice(15, 4, replace=False):
            link(inhibitory[k], synapse(cell.soma(0.5), False), 0.001)
    for cell in inhibitory:
        onto = synapse(cell.soma(0.5))
        link(netstim(25.0, noise=0.5), onto, 0.003, 0.5)
        for k in rng.choice(40, 10, replace=False):
            link(excitatory[k], onto, 0.0007)
    # The order is not that in which the cells were made.
    return {"E": [cell.soma for cell in excitatory[::-1]], "I": [cell.soma for cell in inhibitory]}


def _pair():
    cells = [Cell(True), Cell(True)]
    link(netstim(5.0), synapse(cells[0].soma(0.5)), 0.003)
    return cells, link(cells[0], synapse(cells[1].dend(0.5)), 0.01)


def every_input():
    """One population of two shapes, under every kind of input, and artificial cells behind it."""
    rng = np.random.default_rng(2)
    cells = [Cell(k % 2 == 0) for k in range(8)]
    kept.extend([pacer := netstim(50.0, noise=0.0, start=20.0), context := h.ParallelContext()])
    points = [h.IntFire1() for _ in range(3)]
    for number, cell in enumerate(cells):
        context.set_gid2node(number, 0)
        context.cell(number, link(cell, None, 0.0))
        # Two NetStims with one stream, as NetPyNE makes them, bring the same spikes.
        for segment in (cell.soma(0.5), cell.dend(0.9)):
            (own := netstim(8.0)).noiseFromRandom123(7, number, 0)
            link(own, synapse(segment), 0.0007, 0.5)
        link(pacer, synapse(cell.soma(0.5)), 0.0005 * number, 3.0)
    for number, point in enumerate(points):
        point.tau, point.refrac = 10.0, 4.0
        for source in range(8):
            kept.append(netcon := context.gid_connect(source, point))
            netcon.weight[0], netcon.delay = 0.3 + 0.1 * number, 2.0 + source
    times = np.sort(rng.uniform(0, 900, 60))
    queued = link(None, synapse(cells[1].soma(0.5)), 0.002)
    kept.append(h.FInitializeHandler(lambda: [queued.event(time) for time in times] and None))
    clamp(cells[2].soma(0.5), 0.1, 100.0, 300.0)
    kept.append(ramp := h.Vector(np.linspace(0.0, 0.1, 50)))
    ramp.play(clamp(cells[3].soma(0.5), 0.0)._ref_amp, 10.0)
    link(cells[0], synapse(cells[1].soma(0.5)), 1.0).active(False)
    kept.append(h.Vector().record(cells[0].soma(0.5)._ref_v, 0.1))
    return {"cells": [cell.soma for cell in cells], "points": points}


def with_late_input():
    cells, _ = _pair()
    kept.extend([values := h.Vector([0, 0.1, 0, 0.1]), times := h.Vector([0, 200, 300, 40_000])])
    values.play(clamp(cells[1].soma(0.5), 0.0)._ref_amp, times)


def unlisted():
    _pair()
    Cell(False)


def without_synapses():
    h.cvode_active(1)
    for amplitude in np.linspace(0.2, 0.5, 6):
        clamp(Cell(False).soma(0.5), amplitude)


def with_alpha_synapse():
    cells, _ = _pair()
    kept.append(h.AlphaSynapse(cells[0].soma(0.5)))


def with_voltage_clamp():
    cells, _ = _pair()
    kept.append(own := h.SEClamp(cells[0].soma(0.5)))
    own.dur1 = 50.0


def with_other_artificial_cell():
    cells, _ = _pair()
    kept.append(own := h.IntFire2())
    link(cells[0], own, 1.0)


def with_switched_netstim():
    cells, _ = _pair()
    link(cells[0], netstim(5.0, start=-1.0), 1.0)


def with_link_from_a_gate():
    cells, netcon = _pair()
    kept.append(h.NetCon(cells[0].soma(0.5)._ref_m_hh, netcon.syn(), sec=cells[0].soma))


def with_learning():
    _, netcon = _pair()

    def potentiate():
        netcon.weight[0] *= 1.01

    kept.append(h.FInitializeHandler(lambda: h.CVode().event(30.0, potentiate) and None))


def with_played_conductance():
    cells, _ = _pair()
    kept.append(values := h.Vector([0.036, 0.03]))
    values.play(cells[1].soma(0.5)._ref_gkbar_hh, 50.0)
    clamp(cells[1].soma(0.5), 0.01)


def with_second_threshold():
    cells, _ = _pair()
    link(cells[0], synapse(cells[1].dend(0.1)), 0.001)
    kept.append(h.NetCon(cells[0].dend(0.9)._ref_v, synapse(cells[1].soma(0.5)), sec=cells[0].dend))
    kept[-1].threshold = 45.0


def with_random_kinetics():
    cells, _ = _pair()
    for tau in np.linspace(2.0, 9.0, 30):
        link(cells[0], own := synapse(cells[1].dend(0.5)), 0.001)
        own.tau2 = tau


def with_passive_cell():
    cells, _ = _pair()
    cells[1].soma.gnabar_hh = 0.0
    kept.append(h.NetCon(cells[1].soma(0.5)._ref_v, None, sec=cells[1].soma))
    kept[-1].threshold = 5000.0


def with_a_protocol_in_its_run():
    _pair()
    h("proc run() { stdinit() continuerun(100) celsius = 20 continuerun(tstop) }")


def with_a_cell_twice():
    cells, _ = _pair()
    return {"a": [cells[0].soma], "b": [cells[0].dend]}


def with_cell_objects():
    return {"a": _pair()[0]}


def with_gap_junction():
    cells, _ = _pair()
    kept.append(own := h.Gap(cells[0].soma(0.5)))
    own._ref_other = cells[1].soma(0.5)._ref_v


def with_hebbian_synapse():
    cells, _ = _pair()
    kept.append(own := h.Hebb(cells[1].soma(0.5)))
    link(cells[0], own, 0.001)


def with_peaks():
    cells = [Cell(False), Cell(False)]
    for number in range(30):
        kept.append(own := h.Peaked(cells[1].soma(0.5)))
        own.peak, own.label = 1 + number / 10, 100 - number**2
        link(cells[0], own, 0.001)


if __name__ == "__main__":
    # The judge: a plain run, which prints each cell's count with a seed of its own.
    counters = {}
    for name, cells in globals()[sys.argv[1]]().items():
        counters[name] = [h.APCount(cell(0.5)) for cell in cells if hasattr(cell, "nseg")]
    h.Random().Random123_globalindex(999)
    h.tstop = float(sys.argv[2])
    h.run()
    print(json.dumps({name: [own.n for own in cells] for name, cells in counters.items()}))

"""Small NEURON networks of our own, made of the mechanisms that NEURON comes with."""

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
        link(netstim(25.0, noise=0.5), onto, 0.0008, 0.5)
        for k in rng.choice(40, 10, replace=False):
            link(excitatory[k], onto, 0.0007)
    # The order is not that in which the cells were made.
    return {"E": [cell.soma for cell in excitatory[::-1]], "I": [cell.soma for cell in inhibitory]}

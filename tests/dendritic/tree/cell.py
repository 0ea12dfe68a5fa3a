"""A small pyramidal cell of our own, for NEURON. Its mechanisms lie beside this file."""

from neuron import h

KEPT = []
# In uS.
WEIGHTS = {"glutamate": 0.0015, "gaba": 0.002}


def _section(name, length, diameter, parent=None, x=1):
    section = h.Section(name=name)
    section.L, section.diam, section.Ra = length, diameter, 150
    section.nseg = 1 + 2 * int(length / 100)
    section.insert("pas")
    section.g_pas, section.e_pas = 6e-5, -70
    if parent is not None:
        section.connect(parent(x))
    KEPT.append(section)
    return section


def cell():
    h.load_file("stdrun.hoc")
    h.dt, h.steps_per_ms, h.v_init = 0.05, 20, -70
    soma = _section("soma", 25, 25)
    soma.insert("spiking")
    trunk = _section("apic[0]", 450, 1.6, soma)
    for k in (1, 2, 3):
        _section(f"apic[{k}]", 150 + 40 * k, 0.7, trunk)
    for k in range(4):
        _section(f"dend[{k}]", 140 + 30 * k, 0.9, soma, 0)
    return soma


def synapse(kind, segment):
    if kind == "gaba":
        made = h.Exp2Syn(segment)
        made.tau1, made.tau2, made.e = 0.8, 9, -75
    else:
        made = getattr(h, {"glutamate": "Dual"}.get(kind, kind))(segment)
    KEPT.append(made)
    return made


def _netcon(target, weight, source=None):
    netcon = h.NetCon(source, target)
    netcon.weight[0] = weight
    return netcon


def build():
    """One source would fire the cell if it were left on, and most segments have no synapse."""
    soma, source = cell(), h.NetStim()
    source.start, source.interval, source.number = 0, 1, 1e6
    KEPT.append(source)
    places = [section(0.5) for section in soma.wholetree()]
    return soma, {
        kind: [_netcon(synapse(kind, place), weight, source) for place in places]
        for kind, weight in WEIGHTS.items()
    }


def _with(kind, change=lambda synapse, number: None):
    soma = cell()
    made = [synapse(kind, soma(0.5)) for _ in range(3)]
    for number, own in enumerate(made):
        change(own, number)
    return soma, {"odd": [_netcon(own, 0.001) for own in made]}


def saturating():
    return _with("Saturating")


def unlike():
    return _with("gaba", lambda synapse, number: setattr(synapse, "tau2", 6 + 3 * number))

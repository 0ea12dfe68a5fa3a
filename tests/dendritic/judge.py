"""Plays the rows of rows.json in NEURON, to the whole tree or to an exported mechanism."""

import ast
import json
import re
import runpy
import sys
from pathlib import Path

from neuron import h


def on_tree(rows):
    script = runpy.run_path("cell.py")
    soma = script["cell"]()
    sections, netcons = {section.name(): section for section in soma.wholetree()}, []
    for kind, section, x, weight, _ in rows:
        netcons.append(h.NetCon(None, script["synapse"](kind, sections[section](x))))
        netcons[-1].weight[0] = weight / 1000
    listener = h.NetCon(soma(0.5)._ref_v, None, sec=soma)
    listener.threshold = -20
    return listener, netcons, script


def on_export(rows):
    text, soma = Path("cell.mod").read_text(), h.Section()
    soma.L, soma.diam, soma.cm, h.dt = 1, 1, 0.001, 0.005
    cell, netcons = getattr(h, re.search(r"POINT_PROCESS (\w+)", text)[1])(soma(0.5)), []
    table = [ast.literal_eval(line) for line in re.findall(r"(?m)^:\| (.*)", text)]
    for kind, section, x, weight, _ in rows:
        site, gain = next(r[4:] for r in table if r[:2] == (kind, section) and r[2] <= x < r[3])
        netcons.append(h.NetCon(None, cell))
        netcons[-1].weight[0], netcons[-1].weight[1] = weight / 1000 * gain, site
    return h.NetCon(cell, None), netcons, (soma, cell)


if __name__ == "__main__":
    rows, duration = json.loads(Path("rows.json").read_text())
    listener, netcons, kept = globals()[sys.argv[1]](rows)
    listener.record(spikes := h.Vector())
    h.finitialize(-70)
    for netcon, row in zip(netcons, rows, strict=True):
        for time in row[4]:
            netcon.event(time)
    while h.t < duration:
        h.fadvance()
    Path("spikes.json").write_text(json.dumps(list(spikes)))

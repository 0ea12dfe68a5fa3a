"""Write the manual's tables of measurements from `benchmarks/results`.

A table stands between `<!-- table NAME -->` and `<!-- end -->`. Each of its columns is a title and
a format for the figures of a row; `row` is the row's own name. A cell without its figure is empty.
"""

import json
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
LAYERS = ("L23E", "L23I", "L4E", "L4I", "L5E", "L5I", "L6E", "L6I")
BESIDE_PEERS = {
    "Simulator": "{simulator}",
    "Bits": "{bits}",
    "Set-up, s": "{setup:.1f}",
    "Run, s": "{run:.3f}",
    "GB": "{memory:.2f}",
    "Error, ms": "{error:.2g}",
    "Same step": "{same_step:.1f}",
    "Equal error": "{equal_error:.1f}",
}
ACCURACY = {
    "noise": {
        "Model": "{row}",
        "Wang-Buzsaki": "{wang_buzsaki:.2f}",
        "Hodgkin-Huxley": "{hodgkin_huxley:.2f}",
        "Pospischil rs": "{pospischil_rs:.2f}",
        "Hay": "{hay:.2f}",
    },
    "auto": {
        "Reference": "`{row}`",
        "Chosen": "`{model}`",
        "Coincidence": "{coincidence:.2f}",
        "Times as cheap": "{cheaper:.1f}",
    },
    "fresh_noise": {
        "Model": "{row}",
        "Wang-Buzsaki": "{wang-buzsaki:.2f}",
        "Hodgkin-Huxley": "{hodgkin-huxley:.2f}",
        "Pospischil rs": "{pospischil-rs:.2f}",
    },
    "ablation": {
        "Model": "`{model}`",
        "Reference": "`{reference}`",
        "Without": "{without}",
        "Coincidence": "{coincidence:.2f}",
    },
    "wilson_seeds": {
        "Seed": "{row}",
        "Noise": "{noise:.2f}",
        "Strong synapses": "{strong:.2f}",
        "Rate, Hz": "{rate:.0f}",
        "Coherence": "{coherence:.2f}",
    },
    "stored_fits": {
        "Reference": "`{reference}`",
        "Model": "`{model}`",
        "Step, ms": "{step:.2g}",
        "Noise": "{noise:.2f}",
        "Synapses": "{synapses:.2f}",
        "Strong synapses": "{strong:.2f}",
        "Count error under steps": "{steps:.0%}",
    },
    "real_noise": {
        "Cell": "{row}",
        "Chosen": "`{model}`",
        "Coincidence": "{coincidence:.2f}",
        "The cell against itself": "{reliability:.2f}",
        "Md*": "{md_star:.2f}",
        "Subthreshold error, mV": "{subthreshold_error_mV:.1f}",
    },
    "real_steps": {
        "Cell and fit": "{row}",
        "Model": "`{model}`",
        "Steps": "{steps:.0%}",
        "Two-level steps": "{two_level:.0%}",
        "Ramps": "{ramps:.0%}",
        "Time constant": "{tau:.2f}",
        "Input resistance": "{resistance:.2f}",
        "Spike width, ms": "{width:.1f} for {cell_width:.1f}",
        "Excess height, mV": "{spike_height:z.0f}",
        "Excess AHP, mV": "{ahp_depth:z.0f}",
    },
    "verdicts": {
        "Cell": "{row}",
        "Chosen": "`{model}`",
        "For rates": "{said}",
        "Unseen steps": "{unseen}",
        "Their count error": "{rate_error:.0%}",
        "Each is right": "{holds}",
    },
    "coverage": {
        "Cell": "`{row}`",
        "Estimates": "{parameters}",
        "With an interval": "{intervals}",
        "That holds the truth": "{held:.0%}",
        "Median error": "{error:.2%}",
    },
    "burster": {
        "Start of the sweeps": "{row}",
        "Largest error": "{error:.2%}",
        "Intervals that hold, of 8": "{held}",
        "Held-out count error": "{rate_error:.0%}",
        "Seconds": "{seconds:.0f}",
    },
    "recovery": {
        "Cell and method": "{row}",
        "Best start": "{best:.2%}",
        "Median start": "{median:.2%}",
        "Starts that succeed": "{succeeded} of {starts}",
        "Seconds": "{seconds:.0f}",
    },
    "dendrites": {
        "Cell": "{cell}",
        "Input": "{input}",
        "Method": "{method}",
        "Spikes": "{counts}",
        "Coincidence at 2 ms": "{at_2:.2f}",
        "At 4 ms": "{at_4:.2f}",
        "Median error, mV": "{error:.1f}",
    },
    "reduced": {
        "Population": "{row}",
        "NEURON, Hz": "{rate_original:.3g} ± {spread:.2f}",
        "Copy": "{rate_copy:.3g}",
        "Before tuning": "{before:.3g}",
        "At 0.7 times the drive": "{weaker_copy:.3g} for {weaker_original:.3g}",
        "At 1.4 times": "{stronger_copy:.3g} for {stronger_original:.3g}",
        "Slow rhythm, Hz": "{slow_copy:.1f} for {slow_original:.1f}",
        "Fast rhythm, Hz": "{fast_copy:.0f} for {fast_original:.0f}",
    },
    "reduced_verdicts": {
        "Network": "{row}",
        "Its rates, by a plain run": "{outcome}",
        "The verdict": "{verdict}",
    },
    "reduced_untried": {
        "Network": "{row}",
        "Cells": "{cells}",
        "Its rates, by a plain run": "{outcome}",
        "The verdict, or the cause": "{verdict}",
    },
    "gamma": {
        "Cells": "`{cells}`",
        "Step, ms": "{step:g}",
        "IPSP, mV": "{ipsp:.1f}",
        "Rate, Hz": "{rate:.0f}",
        **{f"{spread} pA": f"{{at_{spread}:.2f}}" for spread in (0, 1, 2, 3, 5)},
    },
    "balanced": {
        "Cells": "`{cells}`",
        "Step, ms": "{step:g}",
        "Rate, Hz": "{rate:.1f}",
        "CV": "{cv:.2f}",
        "Fano factor": "{fano:.1f}",
        "Run, s": "{seconds:.2f}",
    },
    "netlets": {
        "Cheap cell": "`{row}`",
        "Speed error": "{speed_error:.0%}",
        "Error in spikes per cell": "{spike_error:.1f}",
        "Weakest coupling, nS": "{model:.1f} for {reference:.1f}",
        "Times as fast": "{speed_up:.0f}",
    },
    "published_networks": {
        "Network": "{row}",
        "Simulated, s": "{seconds:g}",
        "Peer": "{peer}",
        "Rate here and there, Hz": "{rate:.1f}, {peer_rate:.1f}",
        "CV": "{cv:.2f}, {peer_cv:.2f}",
        "Rhythm, Hz": "{rhythm:.0f}, {peer_rhythm:.0f}",
    },
    "microcircuit": {"Simulator": "{row}", **{name: f"{{{name}:.2f}}" for name in LAYERS}},
}
SPEED = {
    "accelerator": {"Task": "{row}", "Result": "{result}"},
    "commands": {
        "Command": "`{row}`",
        "Takes, s": "{seconds:.0f}",
        "Coincidence over all input": "{coincidence:.2f}",
        "Under noise": "{noise:.2f}",
        "Times as fast": "{speed_up:.0f}",
        "At equal accuracy": "{at_equal_accuracy:.1f}",
    },
    "reduced_speed": {
        "Network": "{row}",
        "Cells": "{cells:,}",
        "Links": "{links:,}",
        "NEURON, s": "{neuron:.0f}",
        "Copy, s": "{copy:.2g}",
        "Its step, ms": "{dt_ms:g}",
        "Times as fast": "{speed_up:,.0f}",
        "The command, minutes": "{minutes:.1f}",
        "GB": "{memory:.1f}",
        "Paid for after, simulated s": "{pays:.0f}",
    },
    "reduced_links": {
        "Links": "{row}",
        "Reading, s": "{seconds:.2g}",
        "Reading, MB": "{memory:,.0f}",
        "Building in NEURON, s": "{building:.2g}",
        "NEURON's own MB": "{held:,.0f}",
    },
    "dendrites_cost": {
        "Cell": "{row}",
        "Segments": "{segments}",
        "Nodes": "{nodes}",
        "Fit, minutes": "{minutes:.1f}",
        "Fit, GB": "{memory:.1f}",
        "NEURON, s": "{neuron:.2g}",
        "Neuron_Reduce, s": "{reduced:.2g}",
        "Network, µs": "{network:.0f}",
        "Batch, µs": "{batch:.0f}",
        "Times as fast as NEURON": "{network_over_neuron:,.0f}; {batch_over_neuron:,.0f}",
        "As Neuron_Reduce": "{network_over_reduced:,.0f}; {batch_over_reduced:,.0f}",
        "Times dearer than its arithmetic": "{overhead:.1f}",
    },
    "batches": {"Model": "`{model}`", **BESIDE_PEERS},
    "one_cell": BESIDE_PEERS,
    "jobs": {
        "Job": "{job}",
        "jaxneuron, s": "{ours:.2g}",
        "Peer": "{peer}",
        "The peer, s": "{theirs:.2g}",
        "Our compiling, s": "{compile:.0f}",
        "Peak GB, ours and the peer's": "{our_memory:.1f}, {their_memory:.1f}",
    },
    "model_costs": {
        "Model": "`{model}`",
        "Step, ms": "{step:g}",
        "µs per cell and second": "{cost:,.1f}",
        "Times dearer than its arithmetic": "{overhead:.1f}",
    },
    "growth": {"What": "{row}", "Takes": "{value:.2g} {unit}"},
    "network_speed": {
        "Network": "{network}",
        "Simulator": "{simulator}",
        "Build": "{build:.1f}",
        "Compile": "{compile:.1f}",
        "One simulated second": "{run:.3g}",
        "Bytes a synapse": "{bytes:.1f}",
    },
    "other_networks": {
        "Network": "{row}",
        "One simulated second, s": "{run:.2g}",
        "Peak GB": "{memory:.1f}",
    },
    "first_call": {
        "Network": "{row}",
        "Cells": "{cells:,}",
        "Projections": "{projections}",
        "The first call, s": "{first:.1f}",
        "In a second process, s": "{second:.1f}",
        "A later call, s": "{run:.2g}",
    },
    "limits": {
        "Network": "{row}",
        "Cells": "{cells:,}",
        "One simulated second, s": "{run:.2g}",
        "µs per cell and second": "{cost:.1f}",
        "Times its arithmetic": "{arithmetic:.1f}",
        "Times its memory traffic": "{traffic:.1f}",
        "Times their sum": "{both:.1f}",
    },
    "launches": {
        "Program": "`{row}`",
        "Kernel launches per simulated ms": "{launches:.0f}",
        "Waits for the host per ms": "{waits:g}",
    },
    "processes": {
        "Processes": "{row}",
        "Spikes": "{spikes:,}",
        "Their checksum": "{checksum}",
        "Peak memory of each, MB": "{peak:,.0f}",
        "Of that, for synapses": "{added:,.0f}",
    },
}


def cell(form, figures):
    try:
        return form.format(**{name: x for name, x in figures.items() if x is not None})
    except KeyError:
        return ""


def table(name):
    rows = json.loads((ROOT / f"benchmarks/results/{name}.json").read_text())
    columns = (ACCURACY | SPEED)[name]
    lines = [columns, ["---"] * len(columns)]
    lines += [
        [cell(form, {"row": row} | figures) for form in columns.values()]
        for row, figures in rows.items()
    ]
    text = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    machines = sorted({figures["machine"] for figures in rows.values()})
    return f"{text}\n\n*On {'; '.join(machines)}.*" if name in SPEED else text


def with_tables(page):
    return re.sub(
        r"<!-- table (\w+) -->.*?<!-- end -->",
        lambda found: f"<!-- table {found[1]} -->\n\n{table(found[1])}\n\n<!-- end -->",
        page,
        flags=re.DOTALL,
    )


if __name__ == "__main__":
    for path in (ROOT / "docs/accuracy.md", ROOT / "docs/speed.md"):
        path.write_text(with_tables(path.read_text("utf-8")), "utf-8")

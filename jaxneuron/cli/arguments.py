"""The command line's grammar."""

import argparse
import math
import re
from collections.abc import Callable

from .. import __version__

_MODEL = "a name from `jaxneuron models`, a saved model.json, a NeuroML .nml or an NCS .in file"
_OUT = (
    "for {}, {}.json and report.html; without it they go to out, and what was there to out/earlier"
)
_PICOAMPERES = {"": 1.0, "pa": 1.0, "na": 1e3, "ua": 1e6, "ma": 1e9, "a": 1e12}


class _NamedFolder(argparse.Action):
    """Notes that the user chose the folder, in which results may then be replaced."""

    def __call__(self, _: object, options: argparse.Namespace, folder: object, *__: object) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        options.out, options.may_replace = folder, True


def number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def current(text: str) -> float:
    """pA, or any unit written after the number."""
    match = re.fullmatch(r"(?i)\s*(.*?)\s*([pnum]?a)?\s*", text)
    assert match is not None
    return float(f"{number(match[1]) * _PICOAMPERES[(match[2] or '').lower()]:.15g}")


def sweep_numbers(text: str) -> list[int]:
    """Parse a list of sweeps, such as `3`, `0,2` or `4-9`."""
    spans = [[int(end) for end in part.split("-")] for part in text.split(",")]
    if any(span[-1] > 10**6 for span in spans):
        raise ValueError(text)
    return [k for span in spans for k in range(span[0], span[-1] + 1)]


def bound(text: str) -> tuple[str, tuple[float, float]]:
    name, limits = text.split("=")
    low, high = limits.split(":")
    return name, (number(low), number(high))


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading recordings (each overrides a guess)").add_argument
    add(
        "--voltage-channel",
        metavar="NAME",
        help="the channel or electrode: a name, or number from 0",
    )
    add("--current-channel", metavar="NAME", help="its name, or its number from 0")
    add("--units", nargs="+", metavar="UNIT", help="one per channel or column, or one for all")
    add("--rate", type=number, metavar="HZ", help="the sampling rate")
    add("--sweeps", type=sweep_numbers, metavar="LIST", help="sweeps to keep, such as 0,2,5-9")
    add("--threshold", type=number, metavar="MV", help="count crossings of this as spikes")
    add("--junction-potential", type=number, default=0.0, metavar="MV", help="subtracted from V")
    add("--steps", type=current, nargs="+", metavar="PA", help="a level per sweep, if no current")
    add("--step-start", type=number, metavar="MS", help="when those steps begin")
    add("--step-stop", type=number, metavar="MS", help="when they end")
    add("--holding", type=current, default=0.0, metavar="PA", help="the level outside the steps")
    add("--current-scale", type=number, metavar="FACTOR", help="such as -1; 1 vouches for it")
    add("--current-delay", type=number, metavar="MS", help="moves the current later")
    add("--voltage-clamp", action=argparse.BooleanOptionalAction, help="the voltage is imposed")


def _add_cell(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--cell", metavar="NAME", help="the cell to take from a NeuroML or NCS file")
    add("--temperature", type=number, metavar="C", help="of a NeuroML cell")


def _add_folder(add: Callable[..., object], model: str, scores: str) -> None:
    add("--out", action=_NamedFolder, default="out", metavar="DIR", help=_OUT.format(model, scores))


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="jaxneuron",
        description="Simulate point neurons and calibrate cheap ones. Units: mV, ms, pA, nS, pF.",
        epilog="Start with: jaxneuron fit izhikevich --to wang-buzsaki",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=__version__)
    top.set_defaults(may_replace=False)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, summary: str, models: int | str = 0, reads: bool = False
    ) -> Callable[..., object]:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        # Lets "-0.1nA" and "-1e2" be values, not flags.
        sub._negative_number_matcher = re.compile(r"-\.?\d")
        if models:
            sub.add_argument(
                "model", nargs=None if models == 1 else models, metavar="MODEL", help=_MODEL
            )
            _add_cell(sub)
        sub.add_argument("--json", action="store_true", help="print JSON only")
        if reads:
            _add_reading(sub)
        return sub.add_argument

    window = {"type": number, "default": 2.0, "metavar": "MS", "help": "coincidence window (2)"}
    seed = {"type": int, "default": 0, "metavar": "N", "help": "random seed (0)"}
    plot = {"metavar": "FILE", "help": "write a figure: .png, .pdf or .svg"}

    summary = "calibrate a model, or `auto` to have one chosen, to a reference model or recordings"
    add = command("fit", summary, "+", reads=True)
    either = commands.choices["fit"].add_mutually_exclusive_group(required=True).add_argument
    either("--to", nargs="+", metavar="REFERENCE", help="a MODEL, FILE.py:FUNCTION, or recordings")
    either("--each", nargs="+", metavar="PATH", help="many cells: a file or a folder each")
    add("--test", nargs="+", metavar="FILE", help="score on these; they never touch the fit")
    add("--window", **window)
    add("--seed", **seed)
    _add_folder(add, "model.json", "scores")
    add(
        "--prefer",
        choices=["cost", "accuracy"],
        help="of several models, the cheapest within 0.02 of the best (for auto), or the best",
    )
    add("--at-least", type=number, metavar="SCORE", help="take the cheapest that scores this")
    add(
        "--loss",
        choices=["anchored", "voltage", "features"],
        help="what is fitted: spike times, the voltage, or features (the default for real steps)",
    )
    add("--free", nargs="+", default=[], metavar="NAME", help="also fit these parameters")
    add("--freeze", nargs="+", default=[], metavar="NAME", help="leave these as they are")
    add("--bound", nargs="+", type=bound, default=[], metavar="NAME=LOW:HIGH", help="set bounds")
    add = (
        commands.choices["fit"].add_argument_group("the protocol of a reference model").add_argument
    )
    span = {"type": number, "nargs": 2, "metavar": ("LOW", "HIGH")}
    add("--rates", **span, help="the Hz that fluctuating input adds (10 35)")
    add("--strong-rates", **span, help="the Hz under strong synapses (45 125)")
    for kind, reversal, decay in (("excitatory", 0, 3), ("inhibitory", -80, 8)):
        add(f"--{kind}-reversal", type=number, metavar="MV", help=f"({reversal})")
        add(f"--{kind}-rise", type=number, metavar="MS", help="(0)")
        add(f"--{kind}-decay", type=number, metavar="MS", help=f"({decay})")

    add = command("reduce", "make a cheap copy of a NEURON network, and check it")
    add("script", metavar="FILE.py:FUNCTION", help="builds the network; may return its somata")
    add("--duration", type=number, metavar="MS", help="of each run (the script's, 2000 to 5000)")
    add("--seed", **seed)
    _add_folder(add, "network.npz", "scores")

    summary = "run a model under a step or a recorded current, or run a saved network.npz"
    add = command("simulate", summary, 1, reads=True)
    add("--step", type=current, nargs="+", metavar="PA", help="a sweep each; 0.1nA works too")
    add("--start", type=number, default=0.0, metavar="MS", help="when the step begins (0)")
    add("--stop", type=number, default=math.inf, metavar="MS", help="when it ends (never)")
    add("--duration", type=number, metavar="MS", help="by default --stop + --start, or 1000")
    add("--current", nargs="+", metavar="FILE", help="play the current of a recording")
    add("--dt", type=number, metavar="MS", help="a fixed step; by default steps adapt")
    add(
        "--trials", type=int, metavar="N", help="also give N spike trains with the model's noise on"
    )
    add("--seed", type=int, metavar="N", help="random seed of the trials (0), or of a network")
    add(
        "--out",
        metavar="FILE",
        help="the trace: .csv, .npz, .nwb; of a network: .h5 (SONATA), .npz",
    )
    add("--plot", **plot)

    add = command("score", "score a model on recordings", 1, reads=True)
    add("--on", nargs="+", required=True, metavar="FILE")
    add("--window", **window)

    add = command("inspect", "show what is read from a recording, and why", reads=True)
    add("files", nargs="+", metavar="FILE")
    add("--plot", **plot)

    add = command("features", "the standard table of features under steps", reads=True)
    add("files", nargs="+", metavar="FILE", help="one cell's recordings, or a MODEL")
    add("--csv", action="store_true", help="print CSV only")
    add("--out", metavar="FILE", help="also write the table: .csv or .json")
    _add_cell(commands.choices["features"])

    add = command("analyse", "rest, f-I curve, firing class and bifurcations of a model", 1)
    add("--plot", **plot)

    add = command(
        "netlet", "calibrate a synapse so that a chain of cheap cells acts as the reference's", 1
    )
    add("--to", required=True, metavar="REFERENCE", help="a MODEL")
    add("--cells", type=int, default=128, metavar="N", help="length of the chain (128)")
    add("--seed", **seed)
    _add_folder(add, "model.json", "netlet")

    add = command("export", "write a model for another simulator", 1)
    add("--format", required=True, choices=["brian2", "nest", "nestml", "neuroml", "nmodl"])
    add("--out", required=True, metavar="FILE")

    add = command("stimuli", "write currents to play in any other simulator, or on a rig")
    add("--rheobase", type=current, required=True, metavar="PA", help="the least step that fires")
    add("--noise", type=current, metavar="PA", help="the largest spread of noise (3 x rheobase)")
    add("--seed", **seed)
    add("--out", required=True, metavar="DIR", help="for training/ and test/")

    command("models", "list every model name")
    return top

"""Cells and channels from NCS input files."""

from __future__ import annotations

import dataclasses
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, unknown
from ...neurons.ncs import NCSCell
from ...synapses import WaveformSynapse
from ...system.files import PathLike, read_text
from . import keywords as kw
from .keywords import MOST_BYTES, Block, Token, blocks


class _Draws:
    """A block's values for one cell, or for `count`, with each Gaussian drawn once per cell."""

    def __init__(self, entries: kw.KeywordEntries, count: int | None, seed: int) -> None:
        self.numbers, self.shape = entries.numbers, () if count is None else (count,)
        own = int(self.numbers["SEED"].numbers[0]) if "SEED" in self.numbers else 0
        self.rng = np.random.default_rng([abs(seed), abs(own), zlib.crc32(entries.name.encode())])

    def _drawn(self, mean: Any, sd: float, keyword: Token) -> Any:
        if sd < 0:
            raise keyword.fault("a standard deviation cannot be negative.")
        return self.rng.normal(mean, sd, self.shape + np.shape(mean)) if sd else np.asarray(mean)

    def scalar(self, word: str, default: float | None = None) -> Any:
        if word not in self.numbers:
            return default
        keyword, numbers = self.numbers[word]
        if len(numbers) > 2:
            raise keyword.fault(
                f"expected a mean and perhaps a deviation, not {len(numbers)} numbers. "
                "The decimal mark is a point."
            )
        return self._drawn(numbers[0], numbers[1] if numbers[1:] else 0.0, keyword)

    def scalars(self, table: dict[str, tuple[str, float]]) -> dict[str, Any]:
        return {
            name: self.scalar(word) * unit
            for word, (name, unit) in table.items()
            if word in self.numbers
        }

    def listed(self, word: str) -> Any:
        spread = self.numbers.get(f"{word}_STDEV")
        keyword, numbers = self.numbers[word]
        return self._drawn(numbers, spread.numbers[0] if spread else 0.0, keyword)


def _built(
    cls: Any, values: dict[str, Any], entries: kw.KeywordEntries, table: dict[str, Any]
) -> Any:
    try:
        return cls(**values)
    except InputError as error:
        for word, (names, _) in table.items():
            names = [names] if isinstance(names, str) else names
            if word in entries.numbers and any(f".{name} " in str(error) for name in names):
                raise entries.numbers[word].keyword.fault(str(error)) from None
        raise entries.opening.fault(f"in {entries.name}, {error}") from None


@dataclasses.dataclass(frozen=True, repr=False)
class NCSFile:
    """What `read_ncs` found. `skipped` lists the kinds of block that it passed over."""

    path: str
    skipped: list[str]
    _blocks: dict[str, dict[str, Any]]
    _dt: float
    _seed: int

    def __repr__(self) -> str:
        return f"NCSFile({self.path!r}, cells={self.cells}, channels={self.channels})"

    @property
    def cells(self) -> list[str]:
        """The cell types, or the compartments if the file defines no CELL."""
        return list(self._blocks["CELL"] or self._blocks["COMPARTMENT"])

    @property
    def channels(self) -> list[str]:
        return list(self._blocks["CHANNEL"])

    def _referred(self, kind: str, name: Token) -> Any:
        if name.text not in self._blocks[kind]:
            raise name.fault(f"no {kind} has this TYPE.")
        return self._blocks[kind][name.text]

    def channel(self, name: str, count: int | None = None, seed: int | None = None) -> Any:
        """Return the named channel; with `count`, a batch of independent draws."""
        if name not in self.channels:
            raise unknown("channel", name, self.channels)
        cls, entries = self._blocks["CHANNEL"][name]
        draws = _Draws(entries, count, self._seed if seed is None else seed)
        values = draws.scalars(kw.SCALARS[cls])
        unitary, strength = kw.UNITARY_G_AND_STRENGTH[cls]
        values["g"] = 1000 * draws.scalar("UNITARY_G", unitary) * draws.scalar("STRENGTH", strength)
        for word, (target, unit) in kw.LISTS[cls].items():
            if word not in entries.numbers:
                continue
            listed = draws.listed(word) * unit
            if isinstance(target, str):
                values[target] = listed
            elif listed.shape[-1] == len(target):
                values |= dict(zip(target, np.moveaxis(listed, -1, 0), strict=True))
            else:
                raise entries.numbers[word].keyword.fault(f"expected {len(target)} number(s).")
        table = {**kw.SCALARS[cls], **kw.LISTS[cls], "STRENGTH": ("g", 1), "UNITARY_G": ("g", 1)}
        return _built(cls, values, entries, table)

    def _compartment(self, name: str | None) -> kw.KeywordEntries:
        if name is None and len(self.cells) != 1:
            choice = f"Pick one by name (--cell): {', '.join(self.cells)}." if self.cells else ""
            raise InputError(f"{self.path} defines {len(self.cells)} cell types. {choice}".strip())
        name = name or self.cells[0]
        if name in self._blocks["CELL"]:
            parts = self._blocks["CELL"][name]
            if len(parts) != 2:
                raise parts[0].fault(f"{name} has {len(parts) - 1} compartments; one is supported.")
            return self._referred("COMPARTMENT", parts[1])
        if name not in self._blocks["COMPARTMENT"]:
            raise unknown(f"cell type in {self.path}", name, self.cells)
        return self._blocks["COMPARTMENT"][name]

    def cell(
        self, name: str | None = None, count: int | None = None, seed: int | None = None
    ) -> NCSCell:
        """Return the named cell type, or the only one; with `count`, a batch of independent draws.

        `seed` replaces the BRAIN block's. The draws are NumPy's, not those that NCS would make.
        """
        entries = self._compartment(name)
        for word in ("TAU_MEMBRANE", "R_MEMBRANE", "THRESHOLD", "VMREST", "SPIKESHAPE"):
            if word not in entries.numbers and word not in entries.names:
                raise entries.opening.fault(f"{entries.name} lacks {word}.")
        draws = _Draws(entries, count, self._seed if seed is None else seed)
        values = draws.scalars(kw.COMPARTMENT_SCALARS)
        resistance = draws.scalar("R_MEMBRANE")
        if np.any(resistance <= 0):
            raise entries.numbers["R_MEMBRANE"].keyword.fault("must be positive.")
        values["g_rest"] = 1000 / resistance
        values["capacitance"] = kw.SECOND * draws.scalar("TAU_MEMBRANE") * values["g_rest"]
        shape = self._referred("SPIKESHAPE", entries.names["SPIKESHAPE"][0])
        if "VOLTAGES" not in shape.numbers:
            raise shape.opening.fault(f"{shape.name} lacks VOLTAGES.")
        currents = {}
        for reference in entries.names.get("CHANNEL", ()):
            self._referred("CHANNEL", reference)
            key = reference.text.replace(".", "_")
            while key in (*currents, "v", "calcium", "unplayed"):
                key += "+"
            currents[key] = self.channel(reference.text, count, seed)
        values |= {
            "template": shape.numbers["VOLTAGES"].numbers,
            "dt": self._dt,
            "currents": currents,
        }
        return _built(
            NCSCell, values, entries, kw.COMPARTMENT_SCALARS | {"TAU_MEMBRANE": ("capacitance", 1)}
        )


def _after(block: Block, word: str) -> list[Token]:
    return [b for a, b in zip(block.body, block.body[1:], strict=False) if a.word == word]


def _parsed(block: Block) -> tuple[str, Any]:
    """Return the name of a block that is read, and its contents."""
    kind = block.opening.word
    if kind == "CELL":
        if not (names := _after(block, "TYPE")):
            raise block.opening.fault("the block needs a TYPE to name it.")
        return names[0].text, [block.opening, *_after(block, "COMPARTMENT")]
    if kind == "CHANNEL":
        families = {name.upper(): cls for name, cls in kw.FAMILIES.items()}
        if not block.body or (cls := families.get(block.body[0].word)) is None:
            raise block.opening.fault("Km, Ka or Kahp must follow.")
        lists = {word + end for word in kw.LISTS[cls] for end in ("", "_STDEV")}
        numeric = {*kw.SCALARS[cls], *lists, "UNITARY_G", "STRENGTH", "SEED"}
        entries = kw.entries(block._replace(body=block.body[1:]), numeric, set())
        return entries.name, (cls, entries)
    if kind == "SPIKESHAPE":
        entries = kw.entries(block, {"VOLTAGES"}, set())
    else:
        unused = {"SPIKE_HALFWIDTH", "CA_EXTERNAL"}
        numeric = {*kw.COMPARTMENT_SCALARS, "TAU_MEMBRANE", "R_MEMBRANE", "SEED", *unused}
        entries = kw.entries(block, numeric, {"SPIKESHAPE", "CHANNEL"})
    return entries.name, entries


def read_ncs(path: PathLike) -> NCSFile:
    """Read the cells, channels and spike shapes of the NeoCortical Simulator, version 5.

    Args:
        path: An `.in` file.

    Returns:
        An object that builds each of them by its TYPE, and lists the blocks that were skipped.
    """
    found: dict[str, dict[str, Any]] = {
        k: {} for k in ("CELL", "COMPARTMENT", "CHANNEL", "SPIKESHAPE")
    }
    skipped, brain = {}, {"FSV": 10_000.0, "SEED": 0.0}
    for block in blocks(Path(path)):
        kind = block.opening.word
        if kind in found:
            name, contents = _parsed(block)
            if name in found[kind]:
                raise block.opening.fault(f"the TYPE {name} is defined twice.")
            found[kind][name] = contents
        elif kind == "BRAIN":
            for word in brain:
                for token in _after(block, word):
                    value = kw.as_number(token)
                    if value is None or (word == "FSV" and value <= 0):
                        raise token.fault(f"not a usable {word}.")
                    brain[word] = value
        else:
            skipped[kind] = None
    return NCSFile(str(path), list(skipped), found, kw.SECOND / brain["FSV"], int(brain["SEED"]))


def read_ncs_waveform(path: PathLike, dt: float = 0.1, **parameters: Any) -> WaveformSynapse:
    """Return the synapse that plays a PSG file of the NeoCortical Simulator.

    Args:
        path: The file.
        dt: The ms between its samples.
        parameters: Any others of `WaveformSynapse`, such as `reversal`.
    """
    samples = []
    for number, line in enumerate(read_text(path, MOST_BYTES).splitlines(), 1):
        for text in line.partition("#")[0].split():
            token = Token(text.rstrip(","), str(path), number)
            if (value := kw.as_number(token)) is None:
                raise token.fault("not a number.")
            samples.append(value)
    if len(samples) < 2:
        raise InputError(f"{path}: a waveform needs at least two samples.")
    return WaveformSynapse(samples, dt, **parameters)

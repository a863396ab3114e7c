"""A calibration table: the null replicates of each test, q and n, one Zarr array to a cell.

Replicate i of a cell is fixed by the table's seed, and a chunk only ever gains values. So new
replicates go straight into place, unseen until the manifest counts them, and whatever a killed
run wrote is there for the next.
"""

import contextlib
import math
import re
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from dasksph.batch import Floats
from dasksph.errors import InputError
from dasksph.store import arrays, files
from dasksph.store.arrays import DamagedChunk, Layout
from dasksph.store.lock import Lock
from dasksph.store.manifest import CALIBRATION, Manifest, digest

CHUNK = 1 << 14
_CELLS = "cells"
_CELL_NAME = re.compile(r"q\d+-n\d+-.*-[0-9a-f]{12}")
_FLUSH_SECONDS = 2.0
_FLUSH_VALUES = 1 << 22


@dataclass(frozen=True)
class Cell:
    """The manifest's record of one test at one q and n."""

    test: str
    identity: str
    q: int
    n: int
    path: str
    chunk: int
    replicates: int = 0
    levels: dict[str, dict[str, Any]] = field(default_factory=dict)
    """What the replicates gave at some levels, by the repr of alpha."""

    @property
    def key(self) -> tuple[str, int, int]:
        return self.identity, self.q, self.n

    @property
    def layout(self) -> Layout:
        return Layout("float64", self.chunk)


@dataclass(frozen=True)
class Table:
    """A table as it was when it was opened."""

    address: str
    seed: int
    cells: tuple[Cell, ...] = ()
    history: tuple[dict[str, Any], ...] = ()
    generation: int = 0
    """How many tables were overwritten at this address. It keeps their cells apart."""

    @classmethod
    def open(cls, address: str) -> "Table":
        """Open a finished table."""
        return cls.of(address, CALIBRATION.read(address))

    @classmethod
    def of(cls, address: str, manifest: Manifest) -> "Table":
        cells = tuple(Cell(**record) for record in manifest["cells"])
        return cls(
            address, manifest["seed"], cells, tuple(manifest["history"]), manifest["generation"]
        )

    def new_cell(self, test: str, identity: str, q: int, n: int) -> Cell:
        """Return a cell with no replicates, whose path is the same in every run."""
        readable = re.sub(r"[^a-z0-9]+", "-", identity.lower())[:24].strip("-")
        path = (
            f"{_CELLS}/q{q}-n{n}-{readable}-{digest([identity, self.seed, self.generation])[:12]}"
        )
        return Cell(test, identity, q, n, path, CHUNK)

    def replicates(self, cell: Cell) -> Iterator[Floats]:
        """Yield a cell's replicates, chunk by chunk."""
        for start, stored in self._chunks(cell, cell.replicates):
            try:
                values = cell.layout.decode(stored, 0, cell.replicates - start)
                if np.isnan(values).any():
                    raise DamagedChunk("is incomplete")
            except DamagedChunk as cause:
                last = min(start + cell.chunk, cell.replicates) - 1
                raise InputError(
                    f"{self.address}, replicates {start:,} to {last:,} of {cell.test} at "
                    f"q = {cell.q}, n = {cell.n}: chunk {cell.path}/"
                    f"{cell.layout.key(start // cell.chunk)} {cause}. Run `dasksph calibrate` on "
                    "the table, which computes them again."
                ) from None
            yield values

    def gaps(self, cell: Cell, target: int) -> list[tuple[int, int]]:
        """Return the ranges of the first `target` replicates that aren't soundly stored."""
        present = files.names(files.join(self.address, cell.path))
        indices = [int(name[2:]) for name in present if re.fullmatch(r"c\.\d+", name)]
        reach = min(target, (max(indices, default=-1) + 1) * cell.chunk)
        lacking = []
        for start, stored in self._chunks(cell, reach):
            unset = np.isnan(_salvage(cell, stored)[: target - start])
            if unset.any():
                lacking.append((start + int(unset.argmax()), start + len(unset)))
        gaps: list[tuple[int, int]] = []
        for start, stop in lacking + [(reach, target)] * (reach < target):
            gaps.append((gaps.pop()[0] if gaps and gaps[-1][1] == start else start, stop))
        return gaps

    def reserve(self) -> None:
        """Mark the address as an unfinished table and fix its seed, unless readers use it."""
        current = CALIBRATION.find(self.address)
        if current is None or not current["complete"]:
            self._write_manifest(complete=False)

    def publish(self, lock: Lock, changed: list[Cell], entry: dict[str, Any]) -> "Table":
        """Make these cells, whose replicates are all stored, part of the table in one write."""
        lock.check()
        arrays.write_group(files.join(self.address, _CELLS))
        for cell in changed:
            attributes = {"test": cell.test, "q": cell.q, "n": cell.n}
            cell.layout.describe(files.join(self.address, cell.path), cell.replicates, attributes)
        cells = {cell.key: cell for cell in (*self.cells, *changed)}
        after = replace(self, cells=tuple(cells.values()), history=(*self.history, entry))
        lock.check()
        after._write_manifest(complete=True)
        return after

    def remove_other_cells(self) -> None:
        """Remove the cells of the table that this one replaced."""
        named = {cell.path for cell in self.cells}
        with contextlib.suppress(OSError):
            for name in files.names(files.join(self.address, _CELLS)):
                if _CELL_NAME.fullmatch(name) and f"{_CELLS}/{name}" not in named:
                    files.remove(files.join(self.address, _CELLS, name))

    def _write_manifest(self, *, complete: bool) -> None:
        manifest = {name: value for name, value in asdict(self).items() if name != "address"}
        CALIBRATION.write(self.address, {"complete": complete, **manifest})

    def chunk_address(self, cell: Cell, index: int) -> str:
        return files.join(self.address, cell.path, cell.layout.key(index))

    def _chunks(self, cell: Cell, stop: int) -> Iterator[tuple[int, bytes | None]]:
        indices = range(math.ceil(stop / cell.chunk))
        with files.explained(f"read {self.address}"):
            contents = arrays.fetch([self.chunk_address(cell, index) for index in indices])
            yield from zip((index * cell.chunk for index in indices), contents, strict=True)


class ReplicateWriter:
    """Puts replicates in their chunks every few seconds, and on leaving its `with` block."""

    def __init__(self, table: Table, lock: Lock) -> None:
        self._table, self._lock = table, lock
        self._waiting: dict[tuple[str, int], tuple[Cell, Floats]] = {}
        self._flushed = time.monotonic()

    def __enter__(self) -> "ReplicateWriter":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # A second failure must not hide the first.
        with contextlib.suppress(*([Exception] if kind else [])):
            self._flush()

    def put(self, cells: list[Cell], start: int, statistics: Floats) -> None:
        """Take replicates from number `start` on, shape (replicates, cells)."""
        stop = start + len(statistics)
        for cell, values in zip(cells, statistics.T, strict=True):
            for index in range(start // cell.chunk, math.ceil(stop / cell.chunk)):
                first = index * cell.chunk
                low, high = max(start, first), min(stop, first + cell.chunk)
                blank = (cell, np.full(cell.chunk, np.nan))
                _, chunk = self._waiting.setdefault((cell.path, index), blank)
                chunk[low - first : high - first] = values[low - start : high - start]
        overdue = time.monotonic() - self._flushed > _FLUSH_SECONDS
        if overdue or len(self._waiting) * CHUNK > _FLUSH_VALUES:
            self._flush()

    def _flush(self) -> None:
        if self._waiting:
            self._lock.check()
        for (_, index), (cell, chunk) in self._waiting.items():
            address = self._table.chunk_address(cell, index)
            if np.isnan(chunk).any():
                stored = _salvage(cell, files.read_if_present(address))
                chunk = np.where(np.isnan(stored), chunk, stored)
            files.write(address, cell.layout.encode(chunk))
        self._waiting, self._flushed = {}, time.monotonic()


def _salvage(cell: Cell, stored: bytes | None) -> Floats:
    """Return a chunk's values, which are all NaN if it is missing or damaged."""
    try:
        return cell.layout.decode(stored)
    except DamagedChunk:
        return np.full(cell.chunk, np.nan)

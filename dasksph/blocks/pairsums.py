"""Sums of several kernels over pairs of points, each by the fastest loop that it has."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dasksph.batch import Floats
from dasksph.blocks import fused
from dasksph.blocks.table import KERNELS, tabulate
from dasksph.blocks.tabulated import table_sums
from dasksph.theory.projected import AndersonDarling, CramerVonMises, Rothman
from dasksph.theory.sobolev import SobolevTest

# Rough nanoseconds per pair. They are constants, since a plan must not depend on the machine.
_FUSED_COST = {"sphere_ad_cvm": 0.5, "sphere_rothman": 1.1, "circle": 1.4}
_TABLE_COST, _COORDINATE_COST = 3.0, 0.06


def _fused_path(test: SobolevTest, q: int) -> tuple[str, float | None, int] | None:
    """Return the test's closed-form loop, the t that it needs, and the column of its output."""
    if q <= 2 and isinstance(test, AndersonDarling | CramerVonMises):
        return "circle" if q == 1 else "sphere_ad_cvm", None, int(isinstance(test, CramerVonMises))
    if q == 1 and isinstance(test, Rothman):
        return "circle", test.t, 2
    # Nearer to 0 or 1/2 the running products shrink too fast, and antipodes lose digits.
    if q == 2 and isinstance(test, Rothman) and 0.01 <= test.t <= 0.45:
        return "sphere_rothman", test.t, 0
    return None


class PairSums:
    """The loops for a list of tests. A test's sums do not depend on the others in the list."""

    def __init__(self, tests: Sequence[SobolevTest], q: int, *, weighted: bool = False) -> None:
        self.q = q
        self.diagonals = np.array([test.diagonal(q) for test in tests])
        paths = {i: None if weighted else _fused_path(test, q) for i, test in enumerate(tests)}
        needed_t = {path[0]: path[1] for path in paths.values() if path and path[1]}
        self._loops: dict[tuple[str, float], list[tuple[int, int]]] = {}
        for i, path in paths.items():
            if path:
                loop, t, column = path
                self._loops.setdefault((loop, t or needed_t.get(loop) or 0), []).append((i, column))
        rest = [i for i, path in paths.items() if not path]
        groups = [rest[first : first + KERNELS] for first in range(0, len(rest), KERNELS)]
        self._tables = [(group, tabulate([tests[i] for i in group], q)) for group in groups]

    @property
    def seconds_per_pair(self) -> float:
        """A rough cost on one core."""
        tables = len(self._tables) * (_TABLE_COST + _COORDINATE_COST * self.q)
        return 1e-9 * (tables + sum(_FUSED_COST[loop] for loop, _ in self._loops))

    def __call__(
        self,
        a: Floats,
        b: Floats | None = None,
        a_weights: Floats | None = None,
        b_weights: Floats | None = None,
    ) -> Floats:
        """Return Σ wᵢ wⱼ ψ(θᵢⱼ) over i in a and j in b, or without b over i < j in a.

        a and b are stacks of samples, (samples, n, q + 1), and the result is (samples, tests).
        """
        triangle = b is None
        if b is None:
            b, b_weights = a, a_weights
        (samples, na, _), nb = a.shape, b.shape[1]
        sums = np.empty((samples, len(self.diagonals)))
        if self._loops:
            if a_weights is not None or b_weights is not None:
                raise ValueError("Weights need PairSums(..., weighted=True).")
            a_columns = fused.columns(a)
            b_columns = a_columns if triangle else fused.columns(b)
            out = np.empty((samples, 3))
            for (loop, t), targets in self._loops.items():
                getattr(fused, loop)(a_columns, na, b_columns, nb, triangle, t, out)
                for test, column in targets:
                    sums[:, test] = out[:, column]
        for group, table in self._tables:
            out = np.empty((samples, KERNELS))
            # Narrow tiles keep the dot products in cache, and wide vectors need large ones.
            tile = (32, 256) if self.q < 24 else (128, 512) if self.q < 128 else (512, 1024)
            left = _writable(a), np.ones(na) if a_weights is None else _writable(a_weights)
            right = _writable(b), np.ones(nb) if b_weights is None else _writable(b_weights)
            table_sums(*left, *right, triangle, *tile, *map(_writable, table), out)
            sums[:, group] = out[:, : len(group)]
        return sums

    def statistics(self, samples: Floats) -> Floats:
        """Return T for each of a stack of unweighted samples, shape (samples, tests)."""
        return self.diagonals + 2 * self(samples) / samples.shape[1]


def _writable(array: Any) -> Any:
    """Meet the loops' one signature. Arrays that came over a network are read-only."""
    return np.require(array, requirements=["C", "A", "W"])

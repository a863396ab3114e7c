"""From a selection to statistics: which engine computes each test, and running them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dasksph.batch import Floats
from dasksph.blocks.moments import moment_statistic
from dasksph.blocks.scoring import sort_tests
from dasksph.engine.census import Group
from dasksph.engine.job import Job
from dasksph.engine.pairs import PairPlan
from dasksph.engine.selection import Selection
from dasksph.engine.session import Session
from dasksph.engine.sorting import sorting_job
from dasksph.errors import InputError, suggest
from dasksph.theory.sobolev import Test

METHODS = ("auto", "pairs")


@dataclass(frozen=True, kw_only=True)
class MethodOptions:
    """How the statistics are computed."""

    method: str = "auto"
    block_size: int | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"Unknown method {self.method!r}. {suggest(self.method, METHODS)}")


@dataclass(frozen=True)
class Statistics:
    """One test's statistic for each group."""

    method: str
    values: Floats


def needs_second_moments(tests: Sequence[Test]) -> bool:
    """Tell whether the census must sum x xᵀ."""
    return any(test.degree == 2 for test in sort_tests(tests)[1])


class Computation:
    """The jobs that give the statistics of some tests."""

    def __init__(
        self,
        selection: Selection,
        groups: Sequence[Group],
        tests: Sequence[Test],
        options: MethodOptions,
    ) -> None:
        self.groups = groups
        self._paired, self._linear, self._sorted = sort_tests(tests)
        self.jobs: dict[str, Job] = {}
        if self._paired:
            self._pairs = PairPlan(selection, groups, self._paired, options.block_size)
            self.jobs["pairs"] = self._pairs.job()
        if self._sorted:
            self.jobs["sorting"] = sorting_job(selection, groups, self._sorted)

    def run(self, session: Session) -> dict[str, Statistics]:
        """Return the statistics by the name of their test."""
        found = {}
        for linear in self._linear:
            values = []
            for group in self.groups:
                assert group.first is not None
                values.append(moment_statistic(linear, group.first, group.second, group.weight2))
            found[linear.name] = Statistics("moments", np.array(values))
        for method, job in self.jobs.items():
            tests: Sequence[Test]
            if method == "pairs":
                tests, table = self._paired, self._pairs.statistics(session.run(job))
            else:
                tests = self._sorted
                table = np.concatenate([partial["statistics"] for partial in session.run(job)])
            found |= {test.name: Statistics(method, table[:, i]) for i, test in enumerate(tests)}
        return found

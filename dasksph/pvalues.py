"""From statistics to p-values: by the limit law, by Monte Carlo, or from a calibration table."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from dasksph.batch import Floats
from dasksph.blocks.sampling import check_count, check_seed
from dasksph.engine.census import Group
from dasksph.engine.job import Job
from dasksph.engine.replicates import MAX_REPLICATES, replicate_job
from dasksph.engine.session import Session
from dasksph.errors import InputError, suggest, warn
from dasksph.options import Address
from dasksph.theory.empirical import monte_carlo_pvalue, tie_threshold
from dasksph.theory.projection import null_mean
from dasksph.theory.sobolev import SobolevTest, Test

NULLS = ("asymptotic", "monte-carlo")
DEFAULT_REPLICATES = 9_999
SMALL_SAMPLE = 30


@dataclass(frozen=True, kw_only=True)
class NullOptions:
    """Where p-values come from. By default that is the limit law, for the tests that have one."""

    null: str | None = None
    replicates: int | None = None
    seed: int | None = None
    calibration: Address | None = None

    def __post_init__(self) -> None:
        if self.null is not None and self.null not in NULLS:
            raise InputError(f"Unknown null {self.null!r}. {suggest(str(self.null), NULLS)}")
        if self.replicates is not None:
            check_count(self.replicates, "replicates", 1, MAX_REPLICATES)
        if self.seed is not None:
            check_seed(self.seed)
        if self.calibration is not None and (self.null == "asymptotic" or self.replicates):
            raise InputError(
                "--calibration takes p-values from the table's replicates. Leave out --null and "
                "--replicates."
            )


class Nulls:
    """The null law of each test, for groups of known sizes."""

    def __init__(
        self,
        session: Session,
        tests: Sequence[Test],
        q: int,
        groups: Sequence[Group],
        options: NullOptions,
    ) -> None:
        self.tests, self.q, self.groups, self.options = tests, q, groups, options
        self.simulated = [test for test in tests if self._is_simulated(test)]
        if options.replicates and not self.simulated:
            raise InputError("--replicates is for Monte Carlo p-values. Add --null monte-carlo.")
        self.replicates = int(options.replicates or DEFAULT_REPLICATES)
        self.seed: int | None = None
        self.jobs: dict[int, Job] = {}
        sizes = sorted({group.n for group in groups})
        if self.simulated:
            self.seed = check_seed(session.recall("seed") if options.seed is None else options.seed)
            for n in sizes:
                self.jobs[n] = replicate_job(self.simulated, q, n, self.seed, 0, self.replicates)
        if options.calibration is not None:
            from dasksph.calibration import calibrated_law

            # Asking now refuses a table that cannot answer, before any long work.
            for test in tests:
                for n in {sizes[0], sizes[-1]}:
                    calibrated_law(options.calibration, test, q, n)

    def _is_simulated(self, test: Test) -> bool:
        if self.options.calibration is not None:
            return False
        if self.options.null == "monte-carlo":
            return True
        lawless = test.limit_law(self.q) is None
        if lawless and self.options.null == "asymptotic":
            raise InputError(f"{test.name} has no limit law. Use --null monte-carlo.")
        return lawless

    def pvalues(
        self, session: Session, statistics: Mapping[str, Floats]
    ) -> dict[str, list[dict[str, Any]]]:
        """Return the p-value fields of a `Result`, for each test by name and each group."""
        found = self._monte_carlo(session, statistics)
        rest = [test for test in self.tests if test.name not in found]
        pvalue = self._asymptotic if self.options.calibration is None else self._calibrated
        for test in rest:
            pairs = zip(statistics[test.name].tolist(), self.groups, strict=True)
            found[test.name] = [pvalue(test, statistic, group.n) for statistic, group in pairs]
        if self.options.calibration is None:
            _warn_of_small_groups(rest, self.q, self.groups)
        return found

    def _asymptotic(self, test: Test, statistic: float, n: int) -> dict[str, Any]:
        law = test.limit_law(self.q)
        assert law is not None
        log = float(law.logsf(test.limit_argument(statistic, n)))
        return {"null": "asymptotic", "pvalue": math.exp(log), "log10_pvalue": log / math.log(10)}

    def _calibrated(self, test: Test, statistic: float, n: int) -> dict[str, Any]:
        from dasksph.calibration import calibrated_law

        assert self.options.calibration is not None
        law = calibrated_law(self.options.calibration, test, self.q, n)
        pvalue, error = law.pvalue(statistic)
        fields = _estimated("calibration", pvalue, error, law.replicates)
        return {**fields, "interpolated": law.interpolated}

    def _monte_carlo(
        self, session: Session, statistics: Mapping[str, Floats]
    ) -> dict[str, list[dict[str, Any]]]:
        members = defaultdict(list)
        for index, group in enumerate(self.groups):
            members[group.n].append(index)
        counts = np.zeros((len(self.simulated), len(self.groups)), dtype=np.int64)
        for n, job in self.jobs.items():
            observed = [statistics[test.name][members[n]] for test in self.simulated]
            for partial in session.run(job):
                for i, column in enumerate(np.sort(partial["statistics"].T)):
                    below = np.searchsorted(column, tie_threshold(observed[i]))
                    counts[i, members[n]] += len(column) - below
        m = self.replicates
        return {
            test.name: [
                {**_estimated("monte-carlo", *monte_carlo_pvalue(k, m), m), "seed": self.seed}
                for k in row
            ]
            for test, row in zip(self.simulated, counts.tolist(), strict=True)
        }


def _estimated(null: str, pvalue: float, error: float, replicates: int) -> dict[str, Any]:
    return {
        "null": null,
        "pvalue": pvalue,
        "log10_pvalue": math.log10(pvalue),
        "pvalue_standard_error": error,
        "replicates": replicates,
    }


@lru_cache(maxsize=256)
def enough_points(test: Test, q: int) -> float:
    """Return the least n for which the limit law can be trusted.

    A sample of n adds 4 E ψ³/n to the limit's third cumulant. That is what spoils the limit for
    narrow kernels, which few pairs reach.
    """
    if not isinstance(test, SobolevTest):
        return SMALL_SAMPLE
    third = null_mean(lambda theta: test.psi(q, theta) ** 3, q)
    return max(SMALL_SAMPLE, 10 * 4 * abs(third) / test.limit_law(q).var() ** 1.5)


def _warn_of_small_groups(tests: Sequence[Test], q: int, groups: Sequence[Group]) -> None:
    needed = max((enough_points(test, q) for test in tests), default=0)
    # The effective size under weights, which is n when they are equal.
    small = [group for group in groups if group.weight2**2 / group.weight4 < needed - 1e-9]
    if small:
        which = "The sample has" if small[0].label is None else f"{list_groups(small)}:"
        warn(
            f"{which} fewer than {math.ceil(needed):,} points, so the asymptotic p-value is "
            "doubtful. --null monte-carlo is exact at any n."
        )


def list_groups(groups: Sequence[Group], limit: int = 8) -> str:
    """Name some groups in a message."""
    names = ", ".join(f"{group.label!r} (n = {group.n})" for group in groups[:limit])
    more = f" and {len(groups) - limit:,} more" if len(groups) > limit else ""
    return f"Group{'s' if len(groups) > 1 else ''} {names}{more}"

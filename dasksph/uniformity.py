"""The tests of uniformity: sample → selection → statistics → p-values → results."""

from collections.abc import Sequence
from typing import Any

from dasksph.engine.census import Census, Group, census_job, take_census
from dasksph.engine.selection import Selection, needed_columns
from dasksph.engine.session import Session
from dasksph.errors import InputError, warn
from dasksph.methods import Computation, MethodOptions, needs_second_moments
from dasksph.options import Execution, ReadOptions, refuse_rest, take
from dasksph.planning import plan, refuse_long_work
from dasksph.provenance import provenance
from dasksph.pvalues import NullOptions, Nulls, list_groups
from dasksph.results import Result, Results
from dasksph.samples import open_sample
from dasksph.theory.registry import DEFAULT_TESTS, TestLike, TestList, resolve_tests
from dasksph.theory.sobolev import SobolevTest, Test


def uniformity_test(sample: Any, test: TestLike = "ad", **options: Any) -> Result:
    """Test whether the points of a sample are uniform on their sphere.

    The default is the projected Anderson–Darling test. The sample and the options are those of
    `uniformity_tests`, but for `by` and `dry_run`.

    >>> import numpy as np
    >>> north = np.abs(np.random.default_rng(1).standard_normal((100, 3)))
    >>> uniformity_test(north, normalize=True).pvalue < 1e-50
    True
    """
    if options.get("by") is not None or options.get("dry_run") or len(resolve_tests(test)) > 1:
        raise InputError("For several tests, groups or a dry run, call uniformity_tests.")
    result: Result = uniformity_tests(sample, test, **options).results[0]
    return result


def uniformity_tests(
    sample: Any,
    tests: TestList = DEFAULT_TESTS,
    *,
    by: str | None = None,
    weights: str | None = None,
    dry_run: bool = False,
    **options: Any,
) -> Any:
    """Run several tests in one pass, and return `Results`, or a `Plan` for a dry run.

    `sample` is an (n, q + 1) NumPy, Dask or Zarr array of unit vectors, a `SkyCoord`, a table, or
    the path or URL of a store or a catalog. `by` names a column of groups, and `weights` one of
    row weights. The other options are the flags of `dasksph test`, with underscores for hyphens.
    """
    tests = resolve_tests(tests)
    given = {"tests": [test.name for test in tests], **options}
    reading, execution = take(ReadOptions, options), take(Execution, options)
    method, null = take(MethodOptions, options), take(NullOptions, options)
    refuse_rest(options, ReadOptions, Execution, MethodOptions, NullOptions)
    _check_weights(tests, weights, null)
    with Session(execution) as session:
        opened = open_sample(sample, reading, needed_columns(None, by, weights), session)
        source = opened.source
        selection = Selection(source, opened.where, by, weights)
        chosen = resolve_tests(tests, source.q)
        second = needs_second_moments(chosen)

        def prepare(groups: Sequence[Group]) -> tuple[Computation, Nulls, list[Any]]:
            computation = Computation(selection, groups, chosen, method)
            nulls = Nulls(session, chosen, source.q, groups, null)
            jobs = [*computation.jobs.values(), *nulls.jobs.values()]
            if method.method == "auto" and not dry_run:
                refuse_long_work(
                    session,
                    sum(job.seconds for job in jobs),
                    f"Testing {sum(group.n for group in groups):,} points",
                    "To start it, pass --method pairs, best with --checkpoint and a cluster.",
                )
            return computation, nulls, jobs

        # Where the size is known, a plan or a refusal needs no pass over the data.
        if selection.whole and (dry_run or source.n > 10**6):
            computation, nulls, jobs = prepare([Group(None, source.n)])
        if not (selection.whole and dry_run):
            session.check_readable(lambda: source.read(0, 1), source.name)
            census = take_census(session, selection, second=second)
            groups = _testable_groups(selection, census)
            computation, nulls, jobs = prepare(groups)
        if dry_run:
            engine = " and ".join(computation.jobs) or "moments"
            return plan(session, engine, [census_job(selection, second=second), *jobs])
        session.bind(
            {
                "command": "test",
                "data": census.digest,
                "tests": [test.identity for test in chosen],
                "method": vars(method),
                "null": [null.null, nulls.replicates],
                "seed": nulls.seed,
            }
        )
        statistics = computation.run(session)
        pvalues = nulls.pvalues(session, {name: s.values for name, s in statistics.items()})
    results = tuple(
        Result(
            test=test.name,
            group=group.label,
            n=group.n,
            dropped=group.dropped,
            q=source.q,
            statistic=float(statistics[test.name].values[index]),
            method=statistics[test.name].method,
            **pvalues[test.name][index],
        )
        for index, group in enumerate(groups)
        for test in chosen
    )
    given |= {"by": by, "weights": weights, "progress": None, "processes": None}
    return Results(results, provenance(source.name, given, nulls.seed))


def _check_weights(tests: Sequence[Test], weights: str | None, null: NullOptions) -> None:
    if weights is None:
        return
    for test in tests:
        if not isinstance(test, SobolevTest):
            raise InputError(f"{test.name} cannot take weights. ad, cvm and rothman can.")
    if null.null == "monte-carlo" or null.calibration is not None:
        raise InputError("Weights need asymptotic p-values.")


def _testable_groups(selection: Selection, census: Census) -> list[Group]:
    """Return the groups that have two points or more, and warn of all that is left out."""
    name = selection.source.name
    groups = [group for group in census.groups if group.n >= 2 and group.weight2 > 0]
    if not groups:
        largest = max((group.n for group in census.groups), default=0)
        if largest >= 2:
            raise InputError(f"{name}: every weight in {selection.weights} is 0.")
        subject = "the selection has" if selection.by is None else "the largest group has"
        raise InputError(
            f"{name}: {subject} {largest} point(s), and a test needs at least two points. "
            "Loosen the filter or the grouping."
        )
    if skipped := sum(group.skipped for group in census.groups):
        warn(f"{name}: skipped {skipped:,} row(s) with an empty coordinate. See `dropped`.")
    if len(groups) < len(census.groups):
        tested = {group.label for group in groups}
        left_out = [group for group in census.groups if group.label not in tested]
        warn(f"{list_groups(left_out)}: fewer than two points, or no weight, so not tested.")
    return groups

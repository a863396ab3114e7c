"""`dasksph test`."""

from typing import Any

import click

import dasksph
from dasksph.cli import flags
from dasksph.cli.command import INTERACTIVE, Command, plan_outcome
from dasksph.cli.output import Outcome


@click.command(cls=Command)
@click.argument("source", nargs=-1, required=True)
@flags.tests
@flags.reading
@click.option("--by", metavar="COLUMN", help="Give one result for each value of this column.")
@click.option("--weights", metavar="COLUMN", help="Weight each row.")
@click.option("--method", type=flags.choice("auto", "pairs"), help="The engine. [default: auto]")
@click.option("--block-size", type=flags.COUNT, help="Points in a block of the pair engine.")
@click.option(
    "--null",
    type=flags.choice("asymptotic", "monte-carlo"),
    help="Where p-values come from. [default: asymptotic, for tests that have a limit law]",
)
@click.option("--replicates", type=flags.COUNT, help="For Monte Carlo p-values. [default: 9999]")
@flags.seed
@click.option("--calibration", metavar="TABLE", help="Take p-values from a calibration table.")
@flags.execution
@flags.dry_run
@flags.output
def test(source: tuple[str, ...], **options: Any) -> Outcome:
    """Test catalogs or a Zarr store for uniformity.

    SOURCE is a file, directory, glob or URL, or - for standard input. Several are tested as one
    sample. Coordinate columns are found automatically where that is unambiguous.
    """
    results = dasksph.uniformity_tests(list(source), **options, **INTERACTIVE)
    if options.get("dry_run"):
        return plan_outcome(results, source, options)
    return Outcome(results.results, repr(results), results.provenance)

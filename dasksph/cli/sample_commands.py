"""The commands that write and inspect stores."""

from typing import Any

import click

import dasksph
from dasksph.cli import flags
from dasksph.cli.command import INTERACTIVE, Command, record_outcome
from dasksph.cli.output import Outcome


@click.command(cls=Command)
@click.argument("source", nargs=-1, required=True)
@click.argument("store")
@flags.reading
@flags.listed("--keep", click.STRING, "Columns to store for --where, --by and --weights.")
@click.option("--append", is_flag=True, help="Add the rows to an existing sample, atomically.")
@flags.overwrite
@flags.execution
@flags.dry_run
@flags.output
def ingest(source: tuple[str, ...], store: str, **options: Any) -> Outcome:
    """Stream catalogs into a Zarr sample."""
    written = dasksph.ingest(list(source), store, **options, **INTERACTIVE)
    return record_outcome(written, source, options)


@click.command(cls=Command)
@click.argument("store")
@click.option("--n", type=flags.COUNT, required=True, help="The number of points.")
@click.option("--q", type=flags.COUNT, help="The sphere's dimension. [default: 2, the sky]")
@click.option(
    "--alternative",
    metavar="NAME",
    help="vmf, watson, small-circle, cvm, ad, rothman[:T] or semicircle. [default: uniform]",
)
@click.option("--kappa", type=float, help="The alternative's distance from uniformity.")
@flags.seed
@flags.overwrite
@flags.execution
@flags.dry_run
@flags.output
def simulate(store: str, **options: Any) -> Outcome:
    """Write a synthetic sample, in parallel."""
    return record_outcome(dasksph.simulate(store, **options, **INTERACTIVE), None, options)


@click.command(cls=Command)
@click.argument("path")
@flags.placement
@flags.output
def info(path: str, **options: Any) -> Outcome:
    """Describe and verify a sample, table or checkpoint."""
    return record_outcome(dasksph.info(path, **options, **INTERACTIVE), path, options)

"""Option types, and the groups of options that several commands share."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import click

Decorator = Callable[[Any], Any]


class _Count(click.ParamType):
    """A whole number, which may be written 1000000, 1_000_000, 1e6 or 10^6."""

    name = "N"

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        text = re.sub(r"^10(\^|\*\*)", "1e", str(value).strip().lower().replace("_", ""))
        if not re.fullmatch(r"[-+]?\d{1,40}(\.\d{0,40})?(e\+?\d{1,2})?", text) or (
            Decimal(text) != int(Decimal(text))
        ):
            self.fail(f"{value!r} is not a whole number, such as 5000 or 1e6.", param, ctx)
        return int(Decimal(text))


COUNT = _Count()


def listed(name: str, kind: click.ParamType, help: str, **settings: Any) -> Decorator:
    """Return an option that takes values between commas, and may be repeated."""

    def split(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> Any:
        words = [word for text in texts for word in text.split(",") if word.strip()]
        if texts and not words:
            raise click.BadParameter("the list is empty.")
        return [kind.convert(word.strip(), param, ctx) for word in words] or None

    return click.option(name, multiple=True, callback=split, metavar="LIST", help=help, **settings)


def together(*options: Decorator) -> Decorator:
    """Return one decorator that adds all these options, in this order."""

    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def choice(*values: str) -> click.Choice:
    """Return a choice that ignores letter case."""
    return click.Choice(values, case_sensitive=False)


def _column(name: str, help: str) -> Decorator:
    return click.option(name, metavar="COLUMN", help=help)


tests = click.option(
    "--tests",
    metavar="LIST",
    multiple=True,
    callback=lambda ctx, param, texts: list(texts) or None,
    help="From ad, cvm, rothman[:T], beta:A:B, sobolev:W1:W2:..., rayleigh, bingham, ajne, "
    "gine-gn, gine-fn, bakshaev, ccf09, and on the circle watson, kuiper and ilrt:KAPPA. "
    "[default: ad,cvm,rothman]",
)
seed = click.option("--seed", type=COUNT, help="Without one, a seed is drawn and reported.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace an existing store.")
dry_run = click.option(
    "--dry-run", is_flag=True, help="Print the plan, with its time and memory, and stop."
)

reading = together(
    _column("--lon", "Longitude or right ascension. col1, col2, ... count columns by position."),
    _column("--lat", "Latitude or declination."),
    _column("--angle", "An angle on the circle."),
    click.option("--vectors", metavar="C,C,...", help="The columns of unit vectors."),
    _column("--inclination", "With --node: test the normals of orbits."),
    _column("--node", "Longitude of the ascending node."),
    click.option(
        "--units",
        type=choice("deg", "rad", "hour"),
        help="If the file doesn't say. hour applies to the longitude alone.",
    ),
    click.option(
        "--frame", type=choice("icrs", "galactic", "ecliptic"), help="If the file doesn't say."
    ),
    click.option("--table", metavar="NAME", help="Which table, in a file that has several."),
    click.option("--where", metavar="EXPR", help="Keep the rows that pass, as in 'mag < 20'."),
    click.option("--normalize", is_flag=True, help="Scale vectors of any length to length 1."),
    click.option("--encoding", metavar="NAME", help="The code page of text that is not Unicode."),
    click.option("--as-text", metavar="C,C,...", help="Columns to keep as text, not numbers."),
)

placement = together(
    click.option("--workers", type=COUNT, help="Worker processes. [default: all cores, if useful]"),
    click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask scheduler."),
    click.option("--scheduler-file", metavar="FILE", help="The same, by its scheduler file."),
    click.option("--cluster", metavar="FILE", help="Start the cluster that this file describes."),
    click.option("--wait", type=float, metavar="SECONDS", help="How long to wait for a worker."),
    click.option("--scratch", metavar="DIR", help="Temporary space that all workers can reach."),
)
execution = together(
    placement,
    click.option("--checkpoint", metavar="DIR", help="Save progress here, and resume from it."),
)

output = together(
    click.option("--json", is_flag=True, help="Print JSON instead of a table."),
    click.option("--output", metavar="FILE", help="Also write the results to .json or .csv."),
)

"""The `dasksph` program: its commands, its messages and its exit status."""

import logging
import os
import sys
import warnings
from typing import Any, NoReturn

import click

from dasksph.cli.jobfile import run
from dasksph.cli.sample_commands import info, ingest, simulate
from dasksph.cli.study_commands import calibrate, critical_values, power
from dasksph.cli.test_command import test
from dasksph.errors import DasksphWarning, InputError, JobError
from dasksph.version import __version__


class _Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        # Inside click's own handlers, which would report an interruption as "Aborted!".
        try:
            return super().invoke(ctx)
        except InputError as error:
            _stop(f"error: {error}", 2)
        except BrokenPipeError:
            raise
        except (JobError, OSError, MemoryError) as error:
            _stop(f"error: {str(error) or 'Out of memory.'}", 1)
        except KeyboardInterrupt as error:
            _stop(str(error) or "Interrupted.", getattr(error, "exit_status", 130))


def _stop(message: str, status: int) -> NoReturn:
    click.echo(message, err=True)
    raise click.exceptions.Exit(status)


@click.group(
    cls=_Program,
    commands=[test, ingest, simulate, calibrate, critical_values, power, run, info],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="dasksph")
def program() -> None:
    """Test whether points are uniform on the circle, the sphere or a hypersphere.

    \b
    Start with:  dasksph test stars.csv
    Exit status: 0 if the job ran, whatever the verdict; 2 for bad input; 1 for a failure.
    """


def main() -> None:
    """Run the command line."""
    # Tasks are the unit of parallelism, and idle BLAS threads would only spin.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    log = logging.getLogger("dasksph")
    log.addHandler(_Notes())
    log.setLevel(logging.INFO)
    log.propagate = False
    warnings.simplefilter("always", DasksphWarning)
    warnings.showwarning = _show_warning
    program(prog_name="dasksph")


class _Notes(logging.Handler):
    """Writes to whatever standard error is at the time, since a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


def _show_warning(message: Warning | str, *place: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)

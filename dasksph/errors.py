"""Errors and warnings that any layer may raise."""

import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path


class InputError(ValueError):
    """The data or the options are wrong. The command line exits with status 2."""


class JobError(RuntimeError):
    """A valid job could not finish. The command line exits with status 1."""


class DasksphWarning(UserWarning):
    """The job ran, but its result needs a second look."""


def warn(message: str) -> None:
    """Issue a `DasksphWarning`, attributed to the first caller outside the package."""
    import inspect

    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DasksphWarning, stacklevel=level)


def suggest(name: str, choices: Iterable[str], limit: int = 20) -> str:
    """Return a sentence with the near matches of `name`, or else with the choices."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(name.lower(), by_lower, n=3, cutoff=0.5)
    if near:
        return f"Did you mean {' or '.join(by_lower[match] for match in near)}?"
    listed = list(by_lower.values())
    more = f" and {len(listed) - limit} more" if len(listed) > limit else ""
    return f"Choose from {', '.join(listed[:limit])}{more}."

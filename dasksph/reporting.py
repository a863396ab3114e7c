"""The `report` option: check the address before the work, and write the page after it."""

import os
from collections.abc import Sequence

from dasksph.errors import InputError, JobError
from dasksph.findings import Evidence
from dasksph.options import Address
from dasksph.results import Results
from dasksph.store import files


def check_report(address: Address) -> None:
    """Refuse a page that could not be written, or whose name could be that of some data."""
    if not isinstance(address, str | os.PathLike):
        raise InputError(f'report is {address!r}, but must name a file, such as "report.html".')
    path = files.absolute(address)
    if not path.lower().endswith((".html", ".htm")):
        raise InputError(f"{address}: the name of a report must end in .html.")
    if files.is_local(path):
        folder = os.path.dirname(path)
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        if os.path.isdir(path) or not os.path.isdir(folder) or not os.access(folder, os.W_OK):
            raise InputError(f"{address} cannot be written. Choose a file in a writable directory.")


def write_report(address: Address, results: Results, evidence: Sequence[Evidence]) -> None:
    """Write the page. If that fails, the error carries the results, so that they are not lost."""
    from dasksph.report.page import render_page

    page = render_page(results, evidence).encode("utf-8", "backslashreplace")
    try:
        with files.explained(f"write {address}"):
            files.write(files.absolute(address), page)
    except JobError as error:
        raise JobError(f"{error}\nThe results were:\n{results}") from error

"""A pair job that lasts long enough to be disturbed, with its undisturbed result."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.processes import Processes


@dataclass(frozen=True)
class LongJob:
    store: Path
    results: list

    @property
    def command(self):
        return ["test", self.store, "--method", "pairs"]

    def copied_to(self, store):
        return LongJob(shutil.copytree(self.store, store), self.results)


def saved_segments(checkpoint):
    return list(Path(checkpoint).glob("segments/pairs-*/*.part"))


def resumed_tasks(stderr):
    """Return how many tasks a run took from its checkpoint, and how many there were."""
    found = re.findall(r"block pairs: (\d+) of (\d+) tasks are in the checkpoint", stderr)
    assert found, stderr
    return tuple(map(int, found[-1]))


@pytest.fixture(scope="session")
def long_job(tmp_path_factory):
    directory = tmp_path_factory.getbasetemp() / "long-job"
    # Each module that imports this fixture would otherwise make its own.
    if directory not in _MADE:
        directory.mkdir()
        job = LongJob(directory / "sky.zarr", [])
        with Processes(directory) as processes:
            processes.results("simulate", job.store, "--n", 60_000, "--q", 2, "--seed", 1)
            job.results.extend(processes.results(*job.command))
        _MADE[directory] = job
    return _MADE[directory]


_MADE = {}

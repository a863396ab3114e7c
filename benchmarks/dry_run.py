"""The estimates of --dry-run beside the real runs, and the cost of planning 10^8 points.

python -m benchmarks.dry_run
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.csv
import zarr

from benchmarks.processes import run_dasksph


def compare(name: str, *command: object) -> None:
    plan = run_dasksph(*command, "--dry-run").document["plan"]
    run = run_dasksph(*command)
    print(
        f"{name:<22}{plan['tasks']:>6}{plan['seconds']:>10.1f}{run.seconds:>8.1f}"
        f"{plan['seconds'] / run.seconds - 1:>+8.0%}{plan['memory_per_worker'] >> 20:>11}"
        f"{run.worker_mb or run.client_mb:>8}"
    )


def compare_commands(directory: Path, scale: float) -> None:
    def sample(n: float, q: int = 2) -> Path:
        store = directory / f"{n:.0f}-{q}.zarr"
        run_dasksph("simulate", store, "--n", int(n), "--q", q, "--seed", 1)
        return store

    print(f"{'':<22}{'tasks':>6}{'plan, s':>10}{'run, s':>8}{'error':>8}{'plan, MB':>11}{'run':>8}")
    two = ["--workers", 2]
    compare("pairs, q = 2", "test", sample(2e5 * scale**0.5), "--method", "pairs", *two)
    if scale < 1:
        return
    compare("pairs, q = 10, threads", "test", sample(7e4, 10), "--method", "pairs")
    large = directory / "large.zarr"
    compare("simulate", "simulate", large, "--n", 10**8, "--q", 2, "--seed", 1, *two)
    compare("spectral", "test", large, "--method", "spectral", *two)
    grid = [
        "--tests",
        "ad,cvm,rothman",
        "--q",
        2,
        "--n",
        100,
        "--replicates",
        3 * 10**6,
        "--seed",
        1,
    ]
    compare("calibrate", "calibrate", directory / "table.zarr", *grid, *two)
    ra, dec = np.random.default_rng(1).uniform([[0], [-90]], [[360], [90]], (2, 2 * 10**6))
    pyarrow.csv.write_csv(pyarrow.table({"ra": ra, "dec": dec}), directory / "night.csv")
    for night in range(30):
        (directory / f"night-{night}.csv").hardlink_to(directory / "night.csv")
    compare("ingest", "ingest", directory / "night-*.csv", directory / "nights.zarr", *two)


def plan_large_pair_job(directory: Path, n: int) -> None:
    """Plan a store of n rows. All its chunks are one file, so that it needs no disk."""
    store, rows = directory / "huge.zarr", 100_000
    array = zarr.create_array(store, shape=(n, 3), chunks=(rows, 3), dtype="f8", compressors=None)
    points = np.random.default_rng(1).standard_normal((rows, 3))
    array[:rows] = points / np.linalg.norm(points, axis=1, keepdims=True)
    for chunk in range(1, n // rows):
        (store / "c" / str(chunk)).mkdir()
        (store / "c" / str(chunk) / "0").hardlink_to(store / "c" / "0" / "0")
    run = run_dasksph("test", store, "--method", "pairs", "--dry-run")
    plan = run.document["plan"]
    print(
        f"planning pairs at n = {n:,}: {run.seconds:.1f} s and {run.client_mb} MB "
        f"(targets 10 s and 1 GB); {plan['tasks']:,} tasks of "
        f"{plan['core_seconds'] / plan['tasks']:.1f} s, {plan['core_seconds']:.3g} core seconds"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true")
    tiny = parser.parse_args().tiny
    with tempfile.TemporaryDirectory() as directory:
        compare_commands(Path(directory), 1e-4 if tiny else 1)
        plan_large_pair_job(Path(directory), 10**6 if tiny else 10**8)


if __name__ == "__main__":
    main()

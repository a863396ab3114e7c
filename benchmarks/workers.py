"""The command line as a whole: two workers against one core, memory, and start-up.

python -m benchmarks.workers
"""

import argparse
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from distributed import Client

import dasksph
from benchmarks.peers import best_seconds
from benchmarks.processes import run_dasksph
from dasksph.blocks.pairsums import PairSums
from dasksph.theory.registry import DEFAULT_TESTS, resolve_tests


def kernel_rate(n: int, repeats: int) -> float:
    """Return the mean pairs per second of the bare loops on one core."""
    sums, x = PairSums(resolve_tests(DEFAULT_TESTS), 2), dasksph.random_sample(n, seed=1)[None]
    sums(x[:, :10])
    start = time.perf_counter()
    for _ in range(repeats):
        sums(x)
    return repeats * n * (n - 1) / 2 / (time.perf_counter() - start)


def local_client(workers: int) -> Client:
    return Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def pair_scaling(directory: Path, n: int) -> None:
    rate = kernel_rate(n // 10, 15)
    print(f"one core, bare loops: {rate / 1e6:.0f} M pairs/s")
    for size in (n // 2, n, 2 * n):
        store = dasksph.simulate(directory / f"{size}.zarr", n=size, seed=1).store
        run = run_dasksph("test", store, "--method", "pairs", "--workers", 2)
        share = size * (size - 1) / 2 / run.seconds / (2 * rate)
        print(
            f"n = {size:,}, whole command: {run.seconds:.1f} s, {share:.0%} of twice that, "
            f"{run.worker_mb} MB a worker"
        )
    with local_client(2):
        dasksph.uniformity_tests(directory / f"{n // 2}.zarr", method="pairs")
        start = time.perf_counter()
        dasksph.uniformity_tests(directory / f"{n}.zarr", method="pairs")
        seconds = time.perf_counter() - start
    share = n * (n - 1) / 2 / seconds / (2 * rate)
    print(f"n = {n:,}, running workers: {seconds:.1f} s, {share:.0%} of twice that (target 90%)")


def replicate_scaling(directory: Path, replicates: int) -> None:
    seconds = {}
    for workers in (1, 2):
        with local_client(workers):
            run = partial(dasksph.simulate_null, q=2, n=100, seed=1)
            run(replicates=replicates // 20)
            start = time.perf_counter()
            run(replicates=replicates)
            seconds[workers] = time.perf_counter() - start
    print(f"{replicates:,} replicates: two workers are {seconds[1] / seconds[2]:.2f}x one (1.8)")
    for count in (replicates // 2, 5 * replicates):
        grid = ["--q", 2, "--n", 100, "--replicates", count, "--workers", 2]
        done = run_dasksph("calibrate", directory / f"table-{count}.zarr", *grid)
        print(
            f"calibrate, {count:,} replicates: {done.seconds:.1f} s, {done.worker_mb} MB a worker, "
            f"{done.client_mb} MB in the client"
        )


def start_up(directory: Path, repeats: int) -> None:
    rows = np.random.default_rng(1).uniform([0, -90], [360, 90], (1000, 2))
    np.savetxt(directory / "small.csv", rows, delimiter=",", header="ra,dec", comments="")
    for arguments, target in ((["--help"], 0.5), (["test", str(directory / "small.csv")], 3)):
        command = [sys.executable, "-m", "dasksph", *arguments]
        run = partial(subprocess.run, command, capture_output=True, check=True)
        print(f"dasksph {arguments[0]}: {best_seconds(run, repeats):.2f} s (target {target} s)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true")
    tiny = parser.parse_args().tiny
    with tempfile.TemporaryDirectory() as directory:
        start_up(Path(directory), 1 if tiny else 5)
        pair_scaling(Path(directory), 2000 if tiny else 200_000)
        replicate_scaling(Path(directory), 4000 if tiny else 2_000_000)


if __name__ == "__main__":
    main()

"""The spectral engine from Zarr to p-value, beside a bare loop of Zarr, NumPy and ducc0.

    python -m benchmarks.spectral [--billion] [--directory DIR]

Both run on two worker processes, whose start is not timed. Each store is written, measured and
deleted in turn: 10⁸ points take 2.4 GB of disk, and 10⁹ take 24 GB.
"""

import argparse
import math
import multiprocessing
import resource
import shutil
import sys
import tempfile
import time
from functools import partial
from itertools import pairwise
from pathlib import Path

import ducc0
import numpy as np
import zarr
from distributed import Client

import dasksph

WORKERS = 2
BARE_ROWS = 10**7


def bare_block(store: str, lmax: int, rows: tuple[int, int]) -> np.ndarray:
    """Read some rows, convert them to angles and transform them, with no checks."""
    (start, stop), first = rows, 0
    angles = np.empty((stop - start, 2))
    for part in zarr.open_group(store, mode="r").attrs["manifest"]["parts"]:
        low, high = max(start, first), min(stop, first + part["rows"])
        if low < high:
            points = zarr.open_array(f"{store}/{part['path']}/points", mode="r")
            x, out = points[low - first : high - first], angles[low - start : high - start]
            out[:, 0], out[:, 1] = np.arccos(x[:, 2]), np.arctan2(x[:, 1], x[:, 0]) % (2 * math.pi)
        first += part["rows"]
    return ducc0.sht.adjoint_synthesis_general(
        map=np.ones((1, stop - start)), spin=0, lmax=lmax, loc=angles, epsilon=1e-10
    )


def bare_seconds(store: str, n: int, lmax: int) -> float:
    edges = np.linspace(0, n, WORKERS * math.ceil(n / WORKERS / BARE_ROWS) + 1).astype(int).tolist()
    block = partial(bare_block, store, lmax)
    with multiprocessing.get_context("spawn").Pool(WORKERS) as pool:
        pool.map(block, [(0, 100)] * 2 * WORKERS, chunksize=1)
        start = time.perf_counter()
        sum(pool.imap(block, pairwise(edges)))
        return time.perf_counter() - start


def peak_memory() -> int:
    """Return the most bytes that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def engine_seconds(store: str, lmax: int) -> tuple[float, int, dasksph.Result]:
    """Return the time, the peak memory of any worker, and the result."""
    with Client(
        n_workers=WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        few = dasksph.random_sample(n=1000, q=2, seed=0)
        dasksph.uniformity_tests(few, lmax=lmax, block_size=250)
        start = time.perf_counter()
        results = dasksph.uniformity_tests(store, lmax=lmax)
        return time.perf_counter() - start, max(client.run(peak_memory).values()), results["ad"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--billion", action="store_true", help="also run 10⁹ points")
    parser.add_argument("--directory", help="where to write the stores")
    parser.add_argument("--tiny", action="store_true", help="a smoke run of a few seconds")
    options = parser.parse_args()
    sizes, lmax = ([10**7, 10**8, 10**9][: 2 + options.billion], 1024)
    if options.tiny:
        sizes, lmax = [10**5], 128
    print(f"AD, CvM and Rothman at lmax = {lmax}, on {WORKERS} worker processes.\n")
    print("| n | Engine | Per point | Bare loop | Rate ÷ bare | Peak per worker | AD's p |")
    print("|---|---|---|---|---|---|---|")
    for n in sizes:
        with tempfile.TemporaryDirectory(dir=options.directory) as directory:
            if shutil.disk_usage(directory).free < 26 * n:
                print(f"| {n:,} | not run: it needs {26 * n / 1e9:.0f} GB of disk | | | | | |")
                continue
            store = str(Path(directory) / "sky.zarr")
            dasksph.simulate(store, n=n, q=2, seed=1, workers=WORKERS)
            bare = bare_seconds(store, n, lmax)
            seconds, memory, result = engine_seconds(store, lmax)
        print(
            f"| {n:,} | {seconds:.1f} s | {1e9 * seconds / n:.0f} ns | {bare:.1f} s "
            f"| {bare / seconds:.2f} | {memory / 2**20:,.0f} MB | {result.pvalue:.3f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

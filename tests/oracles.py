"""Slow, plain computations that share no code with the fast paths."""

import csv
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

import dasksph


def reference(name):
    with open(Path(__file__).parent / "reference" / f"{name}.csv", newline="") as file:
        return list(csv.DictReader(file))


def uniform(n, q, seed=0):
    x = np.random.default_rng(seed).standard_normal((n, q + 1))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def angles(a, b):
    return 2 * np.arctan2(cdist(a, b), cdist(a, -b))


def double_sum(x, test, weights=None):
    """T as the plain sum of the kernel over all pairs."""
    w = np.ones(len(x)) if weights is None else weights
    return w @ dasksph.kernel(test, x.shape[1] - 1)(angles(x, x)) @ w / (w @ w)

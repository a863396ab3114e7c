"""Seeded points for tests of reading and storing."""

import numpy as np

from dasksph.coordinates import unit_vectors


def sphere(n, q=2, seed=0):
    """Return n uniform points of the q-sphere."""
    normal = np.random.default_rng([seed, n, q]).standard_normal((n, q + 1))
    return unit_vectors(normal, normalize=True)

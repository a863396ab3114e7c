"""The dipole d of a density ∝ p₀(x) (1 + d · x), by the method of moments.

The mean x̄ of such a density satisfies x̄ − μ = (M − x̄ μᵀ) d, where μ and M are the first and
second moments of the null p₀. Unlike a likelihood, this needs only sums, and so one pass.
"""

from dataclasses import dataclass

import numpy as np

from dasksph.batch import Floats

# Beyond this, rounding in the moments decides the component along a tiny field's line of sight.
_MAX_CONDITION = 1e11


@dataclass(frozen=True)
class Moments:
    """E x and E x xᵀ."""

    mean: Floats
    second: Floats

    def about(self, centre: Floats) -> Floats:
        """Return E (x − centre)(x − centre)ᵀ."""
        cross = np.outer(self.mean, centre)
        return self.second - cross - cross.T + np.outer(centre, centre)


def fit_dipole(mean: Floats, covariance: Floats, null: Moments) -> tuple[Floats, Floats] | None:
    """Return d and its covariance, given x̄ and its covariance. None if d is undetermined."""
    response = null.second - np.outer(mean, null.mean)
    if not np.linalg.cond(response) < _MAX_CONDITION:
        return None
    inverse = np.linalg.inv(response)
    dipole = inverse @ (mean - null.mean)
    slope = inverse * (1 + null.mean @ dipole)
    return dipole, slope @ covariance @ slope.T

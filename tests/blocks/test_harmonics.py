import numpy as np
import pytest
from scipy import special

from dasksph.blocks import harmonics
from tests.oracles import angles, uniform


def zonal(q, degree, theta):
    return np.cos(degree * theta) if q == 1 else special.eval_legendre(degree, np.cos(theta))


@pytest.mark.parametrize("q", [1, 2])
def test_power_is_the_double_sum_of_zonal_harmonics_poles_and_seam_included(q):
    seam = np.eye(q + 1)[:1] - 1e-17 * np.eye(q + 1)[1]
    x = np.vstack([uniform(40, q), np.eye(q + 1), -np.eye(q + 1), seam])
    w = np.random.default_rng(0).random(len(x))
    power = harmonics.degree_power(harmonics.transform(harmonics.to_angles(x), w, 20), q, 20)
    expected = [w @ zonal(q, degree, angles(x, x)) @ w for degree in range(1, 21)]
    np.testing.assert_allclose(power, expected, rtol=1e-10)


@pytest.mark.parametrize("q", [1, 2])
def test_zonal_series_is_the_plain_sum(q):
    masses, theta = np.random.default_rng(0).normal(size=30), np.linspace(0, np.pi, 17)
    expected = sum(mass * zonal(q, k, theta) for k, mass in enumerate(masses, start=1))
    np.testing.assert_allclose(harmonics.zonal_series(masses, q, theta), expected, atol=1e-11)


def test_cut_coefficients_are_those_of_a_lower_transform():
    where = harmonics.to_angles(uniform(30, 2))
    cut = harmonics.cut_degrees(harmonics.transform(where, None, 12), 12, 5)
    np.testing.assert_allclose(cut, harmonics.transform(where, None, 5), atol=1e-10)

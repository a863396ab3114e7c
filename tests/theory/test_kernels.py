import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

import dasksph
from dasksph.theory.projection import null_mean
from tests.oracles import reference

THETA = np.concatenate([[0, 1e-9, 1e-4], np.linspace(0.01, math.pi, 60)])
SOBOLEV = ["ad", "cvm", "rothman", "rothman:0.05", "ajne", "gine-gn", "gine-fn", "bakshaev"]


def coordinate_law(q):
    return stats.beta(q / 2, q / 2, loc=-1, scale=2)


def paper_cap_intersection(theta, x, q):
    if x < 0:
        return paper_cap_intersection(theta, -x, q) + 1 - 2 * coordinate_law(q).cdf(-x)
    if q == 1:
        return 1 - 2 * math.acos(x) / math.pi + max(math.acos(x) - theta / 2, 0) / math.pi
    if theta >= 2 * math.acos(x):
        return 2 * coordinate_law(q).cdf(x) - 1

    def integrand(t):
        inner = special.betainc(
            (q - 1) / 2, (q - 1) / 2, (1 + t * math.tan(theta / 2) / math.sqrt(1 - t * t)) / 2
        )
        return inner * (1 - t * t) ** (q / 2 - 1) / special.beta(0.5, q / 2)

    return 0.5 - theta / (2 * math.pi) + 2 * integrate.quad(integrand, 0, x, epsabs=1e-13)[0]


def test_kernels_match_the_integrals_at_30_digits():
    for row in reference("kernels"):
        psi = dasksph.kernel(row["test"], int(row["q"]))(float(row["theta"]))
        assert psi == pytest.approx(float(row["psi"]), abs=1e-13), row


@pytest.mark.parametrize("q", [1, 2, 3, 4, 10, 767, 4096])
@pytest.mark.parametrize("test", [*SOBOLEV, "beta:0.5:3"])
def test_a_kernel_has_mean_zero_and_its_square_gives_the_variance_of_the_law(test, q):
    t = {"rothman": 1 / 3, "rothman:0.05": 0.05}.get(test)
    breaks = [] if t is None else [2 * math.acos(coordinate_law(q).isf(t))]
    psi, law = dasksph.kernel(test, q), dasksph.null_distribution(test, q)
    assert abs(null_mean(psi, q, breaks)) < 1e-14
    assert law.mean() == pytest.approx(psi(0), rel=1e-12)
    assert law.var() == pytest.approx(2 * null_mean(lambda x: psi(x) ** 2, q, breaks), rel=1e-8)


@pytest.mark.parametrize("q", [1, 2, 3, 7, 60])
def test_cap_intersection_is_the_papers_integral(q):
    for theta in (0, 0.3, 1.7, 3.0, math.pi):
        for x in (-0.8, -0.1, 0, 0.05, 0.5, 0.95, 1):
            expected = paper_cap_intersection(theta, x, q)
            assert dasksph.cap_intersection(theta, x, q) == pytest.approx(expected, abs=1e-10)
    assert dasksph.cap_intersection(THETA[:, None], [0.1, 0.2], q).shape == (len(THETA), 2)


@pytest.mark.parametrize("q", [2, 3, 5, 4096])
@pytest.mark.parametrize("t", [1e-4, 0.25, 0.499, 0.9])
def test_rothmans_kernel_is_a_cap_intersection(t, q):
    x = coordinate_law(q).isf(t)
    expected = [paper_cap_intersection(theta, x, q) - (1 - t) ** 2 for theta in THETA[::6]]
    assert dasksph.kernel(f"rothman:{t}", q)(THETA[::6]) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("q", [1, 2, 3, 10, 500])
def test_projected_uniform_is_a_stretched_beta(q):
    ours, beta = dasksph.projected_uniform(q), coordinate_law(q)
    x, u = np.linspace(-0.99, 0.99, 23), np.linspace(0, 1, 11)
    assert ours.cdf(x) == pytest.approx(beta.cdf(x), rel=1e-10, abs=0)
    assert ours.sf(x) == pytest.approx(beta.sf(x), rel=1e-10, abs=0)
    assert ours.pdf(x) == pytest.approx(beta.pdf(x), rel=1e-10)
    assert ours.ppf(u) == pytest.approx(beta.ppf(u), abs=1e-12)
    assert (ours.cdf(-2), ours.cdf(2), ours.pdf(2)) == (0, 1, 0)


@pytest.mark.parametrize("q", [2, 3, 4, 10, 31])
def test_cvm_coefficients_are_the_papers_4f3(q):
    def closed(k):
        g, half = mpmath.gamma, mpmath.mpf(1) / 2
        front = (q - 1) ** 2 * (2 * k + q - 1) * g((q - 1) * half) ** 3 * g(3 * q * half)
        front /= 8 * mpmath.pi * q**2 * g(q * half) ** 3 * g((3 * q + 1) * half)
        upper = [1 - k, q + k, (q + 1) * half, 3 * q * half]
        return float(front * mpmath.hyper(upper, [q + 1, q * half + 1, (3 * q + 1) * half], 1))

    with mpmath.workdps(50):
        expected = [closed(k) for k in range(1, 13)]
    assert dasksph.gegenbauer_coefficients("cvm", q, 12) == pytest.approx(
        expected, rel=1e-10, abs=0
    )


def test_other_coefficients_are_the_papers_closed_forms():
    b, k = dasksph.gegenbauer_coefficients, np.arange(1, 21)
    cvm3 = (3 * k**2 + 6 * k + 4) / (2 * math.pi**2 * k**2 * (k + 1) * (k + 2) ** 2)
    assert b("cvm", 3, 20) == pytest.approx([35 / (72 * math.pi**2), *cvm3[1:]], rel=1e-11)
    assert b("rothman", 1, 20) == pytest.approx(2 * (np.sin(k * math.pi / 3) / (k * math.pi)) ** 2)
    for degree in (1, 2, 7):
        area = integrate.quad(
            lambda t, j=degree: (1 - math.cos(2 * j * t)) / ((math.pi - t) * t), 0, math.pi
        )[0]
        assert b("ad", 1, 7)[degree - 1] == pytest.approx(area / (math.pi * degree**2))


@pytest.mark.parametrize("q", [1, 2, 5])
@pytest.mark.parametrize("test", [*SOBOLEV, "bingham"])
def test_the_gegenbauer_series_sums_to_the_kernel(test, q):
    k, theta = np.arange(1, 1501)[:, None], np.array([0.9, 1.3, 2.0])
    basis = np.cos(k * theta) if q == 1 else special.eval_gegenbauer(k, (q - 1) / 2, np.cos(theta))
    series = dasksph.gegenbauer_coefficients(test, q, 1500) @ basis
    assert series == pytest.approx(dasksph.kernel(test, q)(theta), abs=1e-5)


@pytest.mark.parametrize("q", [1, 2, 3, 10])
@pytest.mark.parametrize(
    ("measure", "test"),
    [
        ({"cdf": lambda u: u}, "cvm"),
        ({"density": lambda u: 1}, "cvm"),
        ({"density": lambda u: 2 * u}, "cvm"),
        ({"density": lambda u: 1 / (u * (1 - u))}, "ad"),
        ({"cdf": lambda u: math.log(u / (1 - u))}, "ad"),
        ({"points": [2 / 3]}, "rothman"),
        ({"points": [0.2, 0.8], "masses": [1.5, -0.5]}, "rothman:0.2"),
        ({"points": 0.5}, "ajne"),
        ({"cdf": lambda u: float(u >= 0.3)}, "rothman:0.3"),
        ({"cdf": stats.beta(2, 5).cdf}, "beta:2:5"),
        ({"density": stats.beta(0.5, 0.5).pdf}, "beta:0.5:0.5"),
    ],
)
def test_a_users_measure_reproduces_the_named_test(measure, test, q):
    own = dasksph.projected_test(**measure)
    assert dasksph.kernel(own, q)(THETA) == pytest.approx(dasksph.kernel(test, q)(THETA), abs=1e-11)
    weights = dasksph.sobolev_weights(test, q, 30)
    assert dasksph.sobolev_weights(own, q, 30) == pytest.approx(weights, abs=1e-12)


@pytest.mark.parametrize("q", [1, 2, 3])
def test_a_cdf_with_jumps_is_its_smooth_part_plus_point_masses(q):
    mixed = dasksph.projected_test(cdf=lambda u: u + 2 * (u >= 0.5) - 0.01 * (u > 0.85))
    cvm, ajne, rothman = (dasksph.kernel(t, q)(THETA) for t in ("cvm", "ajne", "rothman:0.15"))
    expected = cvm + 2 * ajne - 0.01 * rothman
    assert dasksph.kernel(mixed, q)(THETA) == pytest.approx(expected, abs=1e-11)


def test_a_density_with_jumps_is_an_average_of_rothman_tests():
    box = dasksph.projected_test(density=lambda u: ((u > 0.11) & (u < 0.37)) / 0.26)

    def average(theta):
        corner = (1 - math.cos(theta / 2)) / 2
        return integrate.quad(
            lambda t: dasksph.kernel(f"rothman:{t}", 2)(theta) / 0.26, 0.11, 0.37, points=[corner]
        )[0]

    expected = [average(theta) for theta in (0, 0.5, 1.8, 3)]
    assert dasksph.kernel(box, 2)([0, 0.5, 1.8, 3]) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("k", "test"), [(1, "rayleigh"), (2, "bingham")])
def test_the_papers_signed_weights_give_half_of_rayleigh_and_bingham(k, test):
    own = dasksph.projected_test(
        density=lambda u: -2 * (np.pi * k) ** 2 * np.cos(2 * k * np.pi * u)
    )
    assert 2 * dasksph.kernel(own, 1)(THETA) == pytest.approx(
        dasksph.kernel(test, 1)(THETA), abs=1e-11
    )
    x = np.array([0.01, 1, 30, 5000])
    assert dasksph.null_distribution(own, 1).logsf(x) == pytest.approx(-x, rel=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dasksph.kernel("adx", 2), "Did you mean ad"),
        (lambda: dasksph.kernel("ad", 0), "q is 0"),
        (lambda: dasksph.kernel("ad", 2.5), "whole number"),
        (lambda: dasksph.kernel("ad", 2)(90), "radians"),
        (lambda: dasksph.kernel("rothman:1.5", 2), "between"),
        (lambda: dasksph.kernel("rothman:nan", 2), "must be a number"),
        (lambda: dasksph.kernel("beta:2", 2), "beta:2:3"),
        (lambda: dasksph.kernel("watson", 2), "on the circle"),
        (lambda: dasksph.kernel("kuiper", 1), "no kernel"),
        (lambda: dasksph.null_distribution("ccf09", 2), "no known limit law"),
        (lambda: dasksph.sobolev_test([0, 0]), "not all zero"),
        (lambda: dasksph.projected_test(), "Give W"),
        (lambda: dasksph.projected_test(points=[0]), "strictly inside"),
        (lambda: dasksph.projected_test(density=lambda u: 0), "vanishes"),
        (lambda: dasksph.projected_test(density=lambda u: u - 0.5), "vanishes"),
        (lambda: dasksph.projected_test(points=[0.25, 0.75], masses=[1, -1]), "vanishes"),
        (lambda: dasksph.projected_test(density=lambda u: u**-2.0), "too heavy"),
        (lambda: dasksph.projected_test(density=lambda u: np.nan * u), "not finite"),
        (lambda: dasksph.projected_test(density=lambda u: np.floor(99 * u) % 2), "jumps or kinks"),
    ],
)
def test_bad_definitions_are_refused_with_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()

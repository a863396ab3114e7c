import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import dasksph

EXPONENTS = {
    "vmf": lambda z: z,
    "watson": lambda z: 2.5 * z**2,
    "small-circle": lambda z: -1.5 * (z - 0.5) ** 2,
}


def cdf_of(density, q, z):
    def mass(low):
        return integrate.quad(
            lambda a: density(math.cos(a)) * math.sin(a) ** (q - 1), low, math.pi, limit=200
        )[0]

    return [mass(math.acos(one)) / mass(0) for one in z]


@pytest.mark.parametrize("q", [1, 2, 10])
@pytest.mark.parametrize("kappa", [0.75, -4])
@pytest.mark.parametrize("name", EXPONENTS)
def test_exponential_alternatives_have_the_papers_densities(name, kappa, q):
    z = np.linspace(-0.95, 0.95, 7)
    expected = cdf_of(lambda one: math.exp(kappa * EXPONENTS[name](one)), q, z)
    assert dasksph.alternative_cdf(name, kappa, q)(z) == pytest.approx(expected, abs=1e-8)


def test_the_cvm_alternative_on_the_circle_is_the_papers_closed_form():
    z = np.linspace(-0.95, 0.95, 7)
    expected = cdf_of(lambda x: 1 - math.sqrt(2) * math.log(2 * (1 - x)) / (2 * math.pi), 1, z)
    assert dasksph.alternative_cdf("cvm", 1, 1)(z) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("q", [1, 2, 3, 10])
@pytest.mark.parametrize("name", ["cvm", "ad"])
def test_a_local_alternative_has_the_roots_of_its_tests_weights(name, q):
    edges = np.cos(np.linspace(math.pi, 0, 20001))
    mass, z = np.diff(dasksph.alternative_cdf(name, 0.5, q)(edges)), (edges[1:] + edges[:-1]) / 2
    means = [mass @ special.eval_jacobi(k, q / 2 - 1, q / 2 - 1, z) for k in (1, 2, 3)]
    at_one = special.eval_jacobi([1, 2, 3], q / 2 - 1, q / 2 - 1, 1.0)
    assert means / at_one == pytest.approx(
        0.5 * dasksph.sobolev_weights(name, q, 3) ** 0.5, abs=1e-6
    )


def test_the_rothman_alternative_is_the_papers_step():
    rim = dasksph.projected_uniform(3).ppf(1 / 3)
    assert dasksph.alternative_cdf("rothman", 1, 3)(rim) == pytest.approx(1 / 9)
    assert dasksph.alternative_cdf("semicircle", 0.4, 1)(0) == pytest.approx(0.4)


@pytest.mark.parametrize(("q", "kappa"), [(1, 2), (2, 1e6), (40, 30)])
def test_vmf_samples_agree_with_scipys(q, kappa):
    ours = dasksph.random_sample(20000, q=q, alternative="vmf", kappa=kappa, seed=1)
    theirs = stats.vonmises_fisher(np.eye(q + 1)[-1], kappa, seed=1).rvs(20000)
    assert np.linalg.norm(ours, axis=1) == pytest.approx(1, abs=1e-14)
    for axis in (0, q):
        assert stats.ks_2samp(ours[:, axis], theirs[:, axis]).pvalue > 1e-3


def test_a_tight_watson_sample_fills_both_poles():
    z = dasksph.random_sample(20000, alternative="watson", kappa=1e5, seed=1)[:, 2]
    assert abs(np.sign(z).mean()) < 0.03
    assert stats.kstest(5e5 * (1 - np.abs(z)), "expon").pvalue > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alternative": "vnf", "kappa": 1}, "Did you mean vmf"),
        ({"alternative": "vmf"}, "needs --kappa"),
        ({"alternative": "ad", "kappa": 2}, r"\[0, 1\]"),
        ({"alternative": "vmf", "kappa": math.nan}, "kappa is nan"),
        ({"kappa": 1}, "takes no kappa"),
        ({"seed": -1}, "seed is -1"),
    ],
)
def test_bad_alternatives_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dasksph.random_sample(10, **options)

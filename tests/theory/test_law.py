import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import dasksph
from dasksph.theory.empirical import EmpiricalLaw
from dasksph.theory.law import ChiSquareMixture
from tests.oracles import reference


def test_tails_match_contour_integration():
    for row in reference("tails"):
        law = dasksph.null_distribution(row["test"], int(row["q"]))
        expected = float(row["log10_pvalue"])
        ours = law.logsf(float(row["statistic"])) / math.log(10)
        assert abs(ours - expected) <= 1e-5 + 1e-9 * abs(expected), row


def test_critical_values_match_contour_integration():
    for row in reference("critical-values"):
        law = dasksph.null_distribution(row["test"], int(row["q"]))
        assert law.isf(float(row["alpha"])) == pytest.approx(float(row["critical_value"]), abs=1e-6)


@pytest.mark.parametrize("u2", [0.02, 0.08, 0.3, 5, 1e3, 1e9])
def test_watsons_law_is_his_series(u2):
    k = np.arange(1, 60)
    expected = special.logsumexp(-2 * k**2 * math.pi**2 * u2, b=2 * (-1.0) ** (k - 1))
    assert dasksph.null_distribution("watson", 1).logsf(u2) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("dof", [1, 2, 7, 4097, 8e6])
def test_one_term_is_a_chi_square_in_both_tails(dof):
    law, exact = ChiSquareMixture([0.5], [dof]), stats.chi2(dof, scale=0.5)
    for p in (1e-100, 1e-5, 0.4) if dof < 1e6 else (1e-3, 0.4):
        assert law.logsf(exact.isf(p)) == pytest.approx(math.log(p), rel=1e-8)
        assert law.logcdf(exact.ppf(max(p, 1e-9))) == pytest.approx(
            math.log(max(p, 1e-9)), rel=1e-8
        )
        assert law.isf(p) == pytest.approx(exact.isf(p), rel=1e-9)


@given(
    st.lists(st.integers(-12, 12).filter(bool), min_size=1, max_size=4, unique=True),
    st.floats(-4, 12),
)
def test_signed_weights_of_two_degrees_give_a_sum_of_exponentials(powers, sigmas):
    weights = np.array([math.copysign(2.0 ** abs(power), power) for power in powers])
    law = ChiSquareMixture(weights, 2)
    for x in (law.mean() + sigmas * law.std(), 0.0):
        side = [w for w in weights if (w > 0) == (x >= 0)]
        tail = sum(
            math.exp(-x / (2 * w)) * math.prod(w / (w - v) for v in weights if v != w) for w in side
        )
        assert (law.sf(x) if x >= 0 else law.cdf(x)) == pytest.approx(tail, rel=1e-8, abs=1e-14)


@pytest.mark.parametrize(("test", "q"), [("ad", 1), ("cvm", 4096), ("rothman", 3), ("kuiper", 1)])
def test_the_methods_of_a_law_agree_with_each_other(test, q):
    law, u = dasksph.null_distribution(test, q), np.array([[1e-6, 0.3], [0.5, 0.999]])
    assert law.cdf(law.ppf(u)) == pytest.approx(u, rel=1e-8)
    assert law.sf(law.isf(1e-200)) == pytest.approx(1e-200, rel=1e-7, abs=0)
    assert law.cdf(law.mean()) + law.sf(law.mean() + 1e-13) == pytest.approx(1, abs=1e-9)
    assert law.sf([-1, 0, math.inf]).tolist() == [1, 1, 0]
    assert math.isnan(law.sf(math.nan))
    assert law.isf(0) == math.inf
    assert np.isfinite(law.logsf(1e12))


def test_kuipers_law_has_the_published_critical_values():
    law = dasksph.null_distribution("kuiper", 1)
    assert law.isf([0.1, 0.05, 0.01]) == pytest.approx([1.620, 1.747, 2.001], abs=5e-4)


def test_monte_carlo_pvalues_count_ties_and_the_sample_itself():
    law = EmpiricalLaw(np.arange(999.0))
    assert law.pvalue(1e9) == (0.001, pytest.approx(math.sqrt(0.001 * 0.999 / 999)))
    assert law.pvalue(990.0)[0] == 0.01
    assert law.pvalue(-1.0) == (1, 0)
    value = law.critical_value(0.05)[0]
    assert law.pvalue(value + 0.5)[0] <= 0.05 < law.pvalue(value)[0]


def test_a_critical_values_standard_error_is_its_spread():
    draws = np.random.default_rng(0).exponential(size=(500, 4000))
    values, errors = np.array([EmpiricalLaw(row).critical_value(0.05) for row in draws]).T
    assert errors.mean() == pytest.approx(values.std(), rel=0.1)
    assert values.mean() == pytest.approx(-math.log(0.05), abs=0.015)


def test_an_unresolved_level_is_refused_with_the_replicates_it_needs():
    with pytest.raises(ValueError, match="at least 10000 replicates"):
        EmpiricalLaw(np.arange(500.0)).critical_value(0.001)

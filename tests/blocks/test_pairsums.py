import math
import os
import platform
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dasksph.blocks import fused, tabulated
from dasksph.blocks.jit import cpu_features
from dasksph.blocks.pairsums import PairSums
from dasksph.theory.projection import angle_density, cap_radius
from dasksph.theory.quadrature import gauss_legendre, graded_edges
from dasksph.theory.registry import resolve_tests
from tests.oracles import angles, uniform

NAMES = "ad,cvm,rothman,rothman:0.01,rothman:0.45,rothman:0.499,ajne,gine-gn,bakshaev"
TESTS = resolve_tests(NAMES)


def on_a_circle(theta, q):
    """A point, and points at these angles from it, in a plane that favours no axis."""
    u, v = np.linalg.qr(uniform(2, q).T)[0].T
    others = np.outer(np.cos(theta), u) + np.outer(np.sin(theta), v)
    return np.tile(u, (len(theta), 1, 1)), others[:, None]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("q", [1, 2, 3, 10, 767])
def test_fast_kernels_are_within_1e_10_everywhere(q, weighted):
    corners = 2 * cap_radius(q, [0.01, 1 / 3, 0.45, 0.499])
    theta = graded_edges(0, math.pi, 1500, [0, math.pi, *corners])
    fast = PairSums(TESTS, q, weighted=weighted)(*on_a_circle(theta, q))
    assert np.abs(fast - np.transpose([test.psi(q, theta) for test in TESTS])).max() < 1e-10


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("q", [1, 2, 3, 10, 200])
def test_fast_kernels_have_a_mean_error_below_1e_13(q, weighted):
    theta, weights = gauss_legendre(np.linspace(0, math.pi, 20001), order=2)
    fast = PairSums(TESTS, q, weighted=weighted)(*on_a_circle(theta, q))
    errors = fast - np.transpose([test.psi(q, theta) for test in TESTS])
    assert np.abs((weights * angle_density(q, theta)) @ errors).max() < 1e-13


@pytest.mark.parametrize("q", [1, 2, 3])
def test_long_runs_keep_the_mean_error_below_1e_13(q):
    a, b = uniform(900, q, 1), uniform(1100, q, 2)
    theta = angles(a, b).ravel()
    exact = [math.fsum(test.psi(q, theta)) for test in TESTS[:3]]
    assert PairSums(TESTS[:3], q)(a[None], b[None])[0] == pytest.approx(
        exact, abs=1e-14 * theta.size
    )


@given(st.sampled_from([1, 2, 4, 30, 130]), st.integers(1, 70), st.integers(1, 600), st.booleans())
def test_any_shape_gives_the_plain_double_sum(q, na, nb, weighted):
    a, b = uniform(na, q, na), uniform(nb, q, nb + 1000)
    b[:: nb // 2 + 1], b[-1] = a[0], -a[0]
    wa, wb = (
        (np.arange(na) % 3.0, 1 + np.arange(nb) / nb) if weighted else (np.ones(na), np.ones(nb))
    )
    given_weights = (wa, wb) if weighted else (None, None)
    sums = PairSums(TESTS[:3], q, weighted=weighted)
    across = [wa @ test.kernel(q)(angles(a, b)) @ wb for test in TESTS[:3]]
    within = [wb @ np.triu(test.kernel(q)(angles(b, b)), 1) @ wb for test in TESTS[:3]]
    assert sums(a[None], b[None], *given_weights)[0] == pytest.approx(across, abs=1e-8)
    assert sums(b[None], None, given_weights[1])[0] == pytest.approx(within, abs=1e-8)


@pytest.mark.parametrize("q", [1, 2, 3])
@pytest.mark.parametrize("theta", [0, 1e-7, 1.0, 2 * math.acos(1 / 3), math.pi])
def test_running_products_survive_a_million_equal_pairs(theta, q):
    a, b = (np.tile(point[0], (1, 1000, 1)) for point in on_a_circle(np.array([theta]), q))
    expected = [test.kernel(q)(theta) for test in TESTS]
    assert PairSums(TESTS, q)(a, b)[0] / 1e6 == pytest.approx(expected, abs=2e-11)


@pytest.mark.parametrize("q", [1, 2, 3])
def test_a_tests_sum_has_the_same_bits_in_any_company(q):
    x = uniform(300, q)[None]
    alone = [PairSums([test], q)(x)[0, 0] for test in TESTS]
    assert PairSums(TESTS, q)(x)[0].tolist() == alone


@pytest.mark.skipif("avx2" not in cpu_features(), reason="the mnemonics are those of x86 with AVX2")
@pytest.mark.parametrize(
    "loop", [fused.sphere_ad_cvm, fused.sphere, fused.circle, tabulated.table_sums]
)
def test_the_hot_loops_are_vectorised_and_call_nothing(loop):
    dispatcher = loop.uncached()
    assembly = dispatcher.inspect_asm(dispatcher.signatures[0])
    register = "zmm" if "avx512f" in cpu_features() else "ymm"
    loops = re.findall(r"^(\.LBB\w+):\n((?:(?!^\.LBB).*\n)*?)\s+j\w+\s+\1\n", assembly, re.M)
    hot = [body for _, body in loops if re.search(rf"vfn?madd\d+pd.*{register}", body)]
    assert hot
    assert not any(re.search(r"call|v(sqrt|mul|div)sd", body) for body in hot)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the processors named are x86")
@pytest.mark.parametrize(("cpu", "features"), [("haswell", "+avx,+avx2,+fma"), ("generic", "")])
def test_the_loops_are_right_without_avx512(cpu, features, tmp_path):
    if not {name[1:] for name in features.split(",") if name} <= cpu_features():
        pytest.skip(f"this processor cannot run code for {cpu}")
    code = (
        "import dasksph; from dasksph.blocks.jit import cpu_features;"
        "from tests.oracles import *\n"
        "assert 'avx512f' not in cpu_features()\n"
        "for q in 1, 2, 3:\n"
        "    for name, r in dasksph.uniformity_tests(x := uniform(333, q)).items():\n"
        "        assert abs(r.statistic - double_sum(x, name)) < 1e-11"
    )
    settings = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    environment = {**os.environ, **settings, "NUMBA_CACHE_DIR": str(tmp_path)}
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    subprocess.run([sys.executable, "-c", code], env=environment, cwd=root, check=True)

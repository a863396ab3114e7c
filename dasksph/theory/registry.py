"""From the names that users type to tests."""

import math
import re
from collections.abc import Callable, Iterable
from fractions import Fraction

from dasksph.errors import InputError, suggest
from dasksph.theory import classical
from dasksph.theory.measures import beta_measure
from dasksph.theory.projected import AndersonDarling, CramerVonMises, ProjectedTest, Rothman
from dasksph.theory.projection import check_dimension
from dasksph.theory.sobolev import MAX_FINITE_DEGREE, FiniteSobolev, Test

TestLike = str | Test
TestList = TestLike | Iterable[TestLike]

DEFAULT_TESTS = ("ad", "cvm", "rothman")
ALIASES = {"pad": "ad", "pcvm": "cvm", "prt": "rothman"}


def _beta(a: float, b: float) -> Test:
    if not (1e-3 <= a <= 1e4 and 1e-3 <= b <= 1e4):
        raise InputError(f"beta:{a:g}:{b:g}: both parameters must lie in [0.001, 10000].")
    return ProjectedTest(beta_measure(a, b), spell("beta", a, b))


def _random_projections(seed: float = 0) -> Test:
    if seed != int(seed) or not 0 <= seed < 2**32:
        raise InputError(f"ccf09:{seed:g}: the directions' seed must be a whole number below 2^32.")
    return classical.RandomProjections(int(seed))


# name: (maker, fewest parameters, most parameters, example)
_MAKERS: dict[str, tuple[Callable[..., Test], int, int, str]] = {
    "ad": (AndersonDarling, 0, 0, "ad"),
    "cvm": (CramerVonMises, 0, 0, "cvm"),
    "rothman": (Rothman, 0, 1, "rothman:0.25"),
    "beta": (_beta, 2, 2, "beta:2:3"),
    "sobolev": (
        lambda *weights: FiniteSobolev(weights, spell("sobolev", *weights)),
        1,
        MAX_FINITE_DEGREE,
        "sobolev:1:0.5",
    ),
    "rayleigh": (lambda: classical.RAYLEIGH, 0, 0, "rayleigh"),
    "bingham": (lambda: classical.BINGHAM, 0, 0, "bingham"),
    "ajne": (lambda: classical.AJNE, 0, 0, "ajne"),
    "gine-gn": (classical.GineGn, 0, 0, "gine-gn"),
    "gine-fn": (lambda: classical.GINE_FN, 0, 0, "gine-fn"),
    "bakshaev": (classical.Bakshaev, 0, 0, "bakshaev"),
    "ccf09": (_random_projections, 0, 1, "ccf09:7"),
    "watson": (classical.Watson, 0, 0, "watson"),
    "kuiper": (classical.Kuiper, 0, 0, "kuiper"),
    "ilrt": (classical.SemicircleLikelihoodRatio, 1, 1, "ilrt:0.5"),
}


def spell(family: str, *parameters: float) -> str:
    """Return the name of a family's member, such as beta:2:3."""
    return ":".join([family, *(repr(float(one)).removesuffix(".0") for one in parameters)])


def split_names(names: TestList) -> list[TestLike]:
    """Return the single items of a list, whose strings may hold several between commas."""
    items = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
    found: list[TestLike] = []
    for item in items:
        if isinstance(item, str):
            # A comma before a number belongs to the name, as in beta:2,3.
            found += filter(None, map(str.strip, re.split(r",(?!\s*[-+.\d])", item)))
        else:
            found.append(item)
    return found


def parse_name(name: str) -> tuple[str, list[float]]:
    """Split a name such as Rothman:1/4 or beta(2,3) into its family and its numbers."""
    family, *words = re.split(r"\s*[:,(]\s*", name.strip().lower().removesuffix(")"))
    try:
        numbers = [float(Fraction(word) if "/" in word else word) for word in words]
    except (ValueError, ZeroDivisionError, OverflowError):
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"{name!r}: what follows the colon must be a number, as in rothman:0.25.")
    return family.replace("_", "-"), numbers


def resolve_test(test: TestLike, q: int | None = None) -> Test:
    """Return the test with this name, after checking that it exists on the q-sphere."""
    if isinstance(test, str):
        family, numbers = parse_name(test)
        family = ALIASES.get(family, family)
        if family not in _MAKERS:
            raise InputError(f"Unknown test {test!r}. {suggest(family, _MAKERS)}")
        maker, fewest, most, example = _MAKERS[family]
        if not fewest <= len(numbers) <= most:
            raise InputError(f"{test!r} has the wrong number of parameters. Write it as {example}.")
        test = maker(*numbers)
    elif not isinstance(test, Test):
        raise InputError(
            f"{test!r} is not a test. Give a name, or what projected_test or sobolev_test returns."
        )
    if q is not None and check_dimension(q) > 1 and test.circle_only:
        raise InputError(
            f"{test.name} is a test on the circle, but q is {q}. Use cvm or ad, or choose one "
            "column with --angle."
        )
    return test


def resolve_tests(tests: TestList, q: int | None = None) -> tuple[Test, ...]:
    """Return the tests with these names, in order, each once."""
    by_name: dict[str, Test] = {}
    for test in (resolve_test(item, q) for item in split_names(tests)):
        if by_name.setdefault(test.name, test) != test:
            raise InputError(f"Two different tests are called {test.name!r}. Rename one.")
    if not by_name:
        raise InputError("No test was named. The default is ad,cvm,rothman.")
    return tuple(by_name.values())

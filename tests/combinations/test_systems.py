"""The first seeds of the random systems, which are in soak_systems.py. None of them is left out.

The last tests check the reference itself, by a second method.
"""

import numpy as np
import pytest
from drawn import Draws
from scipy import special
from soak_systems import time_limit
from systems.caputo import mittag_leffler
from systems.kinds import IN_TIME, KINDS, drawn_problem, kind_of, porous, semilinear
from systems.verdict import Reference, run

SEEDS = range(4 * len(KINDS))  # each kind comes once in the quick suite, and four times in all
# Later seeds that have each shown a fault.
FAULTY = (
    204,
    214,
    282,
    327,
    10136,
    10349,
    11087,
    20061,
    20302,
    30151,
    30553,
    40241,
    40300,
    43175,
    43957,
)
SECONDS = 120  # after which a case that crawls fails, with its draws


@pytest.mark.drawn
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(
            k, marks=[pytest.mark.slow] * (k >= len(KINDS)), id=f"{k}-{kind_of(k).__name__}"
        )
        for k in (*SEEDS, *FAULTY)
    ],
)
def test_a_drawn_system(seed):
    with time_limit(seed, SECONDS):
        verdict = run(seed)
    assert verdict.outcome == "ok", f"{verdict}\n{verdict.trace}"


def gap(problem, method):
    """Return the distance between LSODA's reference and another, in units of rtol."""
    first, second = Reference(problem, method="LSODA"), Reference(problem, method=method)
    return max(second.errors(time, first.exact(time)).max() for time in problem.schedule.times)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("seed", [k for k in range(2 * len(KINDS)) if kind_of(k) in IN_TIME])
def test_radau_agrees_with_the_reference(seed):
    problem = drawn_problem(Draws(seed))
    problem.order = np.ceil(problem.order)
    assert gap(problem, "Radau") < 0.1


@pytest.mark.serial
@pytest.mark.parametrize("kind", [kind for kind in IN_TIME if kind not in (porous, semilinear)])
def test_the_closed_form_agrees_with_the_reference_at_a_whole_order(kind):
    seeds = range(KINDS.index(kind), 100 * len(KINDS), len(KINDS))
    problem = next(one for one in map(drawn_problem, map(Draws, seeds)) if one.is_caputo)
    problem.order = np.ceil(problem.order)
    assert gap(problem, "closed form") < 0.1


@pytest.mark.serial
def test_mittag_leffler_has_its_known_cases():
    x = np.geomspace(1e-3, 30, 40)
    np.testing.assert_allclose(mittag_leffler(0.5, 1, -x), special.erfcx(x), rtol=1e-10)
    np.testing.assert_allclose(mittag_leffler(2, 2, -(x**2)), np.sin(x) / x, atol=1e-11)

"""The first seeds of the random test, which is in soak.py. None is chosen or left out."""

import pytest
from soak import CALLS, run

SEEDS = range(3 * len(CALLS))  # each call comes once in the quick suite, and three times in all


@pytest.mark.drawn
@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.slow] * (k >= len(CALLS))) for k in SEEDS]
)
def test_a_drawn_problem(seed):
    run(seed)

"""The first seeds of the random test, which is in soak.py."""

import pytest
from soak import run

QUICK_CASES, ALL_CASES = 15, 45  # one and three of each call


@pytest.mark.drawn
@pytest.mark.parametrize(
    "seed",
    [pytest.param(k, marks=[pytest.mark.slow] * (k >= QUICK_CASES)) for k in range(ALL_CASES)],
)
def test_a_drawn_problem(seed):
    run(seed)


@pytest.mark.drawn
def test_an_estimate_on_a_mesh_that_is_one_cell_thick():
    run(20544)

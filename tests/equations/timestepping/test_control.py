"""The controllers and the loan for a start from zero, on made-up errors."""

import numpy as np
import pytest

from fraclap_dolfinx.equations.dae._state import State
from fraclap_dolfinx.equations.steppers._stepper import Candidate
from fraclap_dolfinx.equations.timestepping._controller import (
    AdaptiveController,
    FixedController,
    Proposal,
)
from fraclap_dolfinx.equations.timestepping._onset import Loan

pytestmark = pytest.mark.serial


def march(controller, first, error_of, end=1.0, order=4):
    """Return the accepted steps with their scaled errors, and the number of rejections."""
    proposal, time, accepted, rejections = Proposal(first), 0.0, [], 0
    while time < end:
        step = controller.fit(proposal, end - time, np.inf, time)
        error = error_of(time, step)
        proposal = controller.judge(proposal, step, error, order)
        rejections += bool(proposal.rejections)
        if not proposal.rejections:
            time = end if step == end - time else time + step
            accepted.append((step, error))
    return *np.transpose(accepted), rejections


@pytest.mark.parametrize("order", [3, 4])
@pytest.mark.parametrize("first", [1e-9, 1.0])
def test_the_steps_settle_just_under_the_tolerance(order, first):
    counts = []
    for tolerance in (1e-8, 1e-8 / 2**order):
        error_of = lambda _, h, tolerance=tolerance: h**order / tolerance  # noqa: E731
        steps, errors, rejections = march(AdaptiveController(), first, error_of, order=order)
        assert errors.max() <= 1 and np.median(errors) > 0.5 and rejections <= 4
        counts.append(np.count_nonzero(errors > 0.5))
    assert counts[1] / counts[0] == pytest.approx(2, rel=0.1)


def test_a_shrinking_time_scale_causes_few_rejections():
    steps, _, rejections = march(
        AdaptiveController(), 0.1, lambda t, h: (6 * h / (1 + 1e-9 - t)) ** 4
    )
    assert len(steps) > 100 and rejections <= 3


def test_one_small_estimate_leads_to_no_long_step():
    steady = Proposal(1.0, predicted=1.0)
    assert AdaptiveController().judge(steady, 1.0, 0.01, 4).step < 0.6 * 0.9 * 0.01**-0.25


def test_a_step_that_was_shortened_to_fit_leaves_the_next_one_long():
    assert AdaptiveController().judge(Proposal(1.0, 1.0), 1e-6, 0.0, 4).step == 1


def test_a_failure_is_never_accepted():
    for controller in (AdaptiveController(accepts_all=True, min_step=1.0), FixedController(1.0)):
        assert controller.judge(Proposal(1.0), 1.0, np.inf, 4).rejections
        assert not controller.judge(Proposal(1.0), 1.0, 1e9, 4).rejections


@pytest.mark.parametrize("end, expected", [(0.3, [0.1] * 3), (0.31, [0.1, 0.1, 0.1, 0.01])])
def test_fixed_steps_are_shortened_only_to_arrive(end, expected):
    steps, _, rejections = march(FixedController(0.1), 0.1, lambda *_: 1e6, end)
    assert steps == pytest.approx(expected) and not rejections


def state(time, *norms):
    return State(time, np.zeros(0), np.array(norms, dtype=float))


@pytest.mark.parametrize(
    "time, norm, holds", [(1.0, 0.5, True), (0.5, 0.03, True), (1.0, 1e-3, False), (0.01, 2, False)]
)
def test_a_loan_is_checked_against_the_growth_that_follows(time, norm, holds):
    start = state(0.0, 5, 0)
    loan = Loan.none(start).extended(
        start, 1.0, Candidate(state(1.0, 5, 1), np.array([0, 0.3])), start.norms == 0
    )
    assert list(loan.atol(1e-4) > 0) == [False, True] and loan.atol(1e-4).max() < 1e-6
    assert loan.settled(state(time, 5, norm), is_due=False) is not None  # it was not used
    used = loan._replace(is_used=True)
    assert (used.settled(state(time, 5, norm), is_due=False) is not None) == holds

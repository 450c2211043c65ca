"""An absolute tolerance on loan, for a quantity that starts from zero.

If a quantity sets in like a high power of the time, then its first step has a large relative error,
however short that step is. The error is harmless if the quantity soon outgrows it. A rejected step
suggests how large the quantity will be at that step's end. Until then, it may make errors that are
far under the tolerance for that size.

The suggestion is only a guess, so it is checked. If the quantity turns out much smaller, or grows
much sooner, the steps that have used the loan are discarded.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..dae._state import State
from ..steppers._stepper import Candidate

# The loan is this fraction of `rtol` times the expected norm.
_LOAN_FRACTION = 1e-3
# The norm may differ from the expected one by this factor. The loan then stays under the tolerance.
_MAX_SURPRISE = 100.0
# The expected norm must not be reached within this fraction of the time. Such a growth could be an
# instability, which would amplify the early errors too.
_MIN_RISE_FRACTION = 1 / 30
# A rejected step suggests nothing if the other quantities err by over this fraction of their norms.
_MAX_OTHER_ERROR = 0.1


class Loan(NamedTuple):
    """The absolute tolerances that the controlled quantities have borrowed.

    Attributes:
        state: The state at which the first of them was borrowed.
        expected: The norm that each quantity should reach, or 0 if it has borrowed nothing.
        starts: The local time at which each has borrowed.
        spans: The time within which each should reach that norm.
        is_used: Whether an accepted step has needed the loan.
    """

    state: State
    expected: Array
    starts: Array
    spans: Array
    is_used: bool = False

    @classmethod
    def none(cls, state: State) -> "Loan":
        """Return the record of no loan."""
        return cls(state, *np.zeros((3, len(state.norms))))

    def atol(self, rtol: float) -> Array:
        """Return the borrowed tolerances."""
        return _LOAN_FRACTION * rtol * self.expected

    def extended(self, state: State, step: float, rejected: Candidate, sets_in: Array) -> "Loan":
        """Return the loan with the quantities added that set in within a rejected step."""
        norms = np.where(rejected.state.norms > 0, rejected.state.norms, rejected.errors)
        if rejected.stiffness > 1 or (rejected.errors > _MAX_OTHER_ERROR * norms)[~sets_in].any():
            return self
        is_new = sets_in & (self.expected == 0)
        return self._replace(
            state=self.state if self.is_used else state,
            expected=np.where(is_new, norms, self.expected),
            starts=np.where(is_new, state.time, self.starts),
            spans=np.where(is_new, step, self.spans),
        )

    def settled(self, state: State, is_due: bool) -> "Loan | None":
        """Return what is left of the loan at a new state, or None if the expectation was wrong.

        `is_due` says that all of it is due now, as at an output time.
        """
        elapsed, has_loan = state.time - self.starts, self.expected > 0
        is_over = (elapsed >= self.spans) | is_due
        limits = np.where(elapsed < _MIN_RISE_FRACTION * self.spans, 1.0, _MAX_SURPRISE)
        is_wrong = np.where(
            is_over,
            _MAX_SURPRISE * state.norms < self.expected,
            state.norms > limits * self.expected,
        )
        if self.is_used and (is_wrong & has_loan).any():
            return None
        expected = np.where(is_over | is_wrong, 0.0, self.expected)
        return self._replace(expected=expected, is_used=self.is_used and bool(expected.any()))

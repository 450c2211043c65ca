"""The controllers, which accept or reject a step and choose the size of the next.

A controller sees only the *scaled error*: the largest ratio of a quantity's estimated error to its
allowed error. It is infinite for a step that has failed. The adaptive controller takes the error to
grow like a power of the step size (Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, Springer, 1993, section II.4).
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import EPS
from ..nonlinear._problem import ALMOST_ZERO
from ..steppers._stepper import NeedsImplicitSteps

# The usual safety factor on the predicted step size, which makes a rejection less likely.
_SAFETY = 0.9
# The step size shrinks at most to this fraction, so that one huge error estimate does not ruin it.
_MIN_FACTOR = 0.1
# It grows by at most this factor, since the error estimate says little about a much longer step.
_MAX_FACTOR = 4.0
# A falling trend shortens the next step at most to this fraction, since it may be chance.
_MIN_TREND = 0.6
# A step that fails without an error estimate is retried at this fraction of its length.
_FAILED_STEP_FACTOR = 0.25
# A scaled error above this value, right after an accepted step, suggests a switch within the step.
# An error estimate may underrate a switch by about this factor.
_SWITCH_ERROR = 20.0
# A step may be stretched by this factor to reach an output time, which avoids a tiny last step.
_MAX_STRETCH = 1.1
# The relative round-off of a sum of steps, by which any step may be stretched.
_SUM_ROUNDOFF = 1e-9


class Proposal(NamedTuple):
    """The size of the next step, with what the controller remembers of the steps before.

    Attributes:
        predicted: The size that the last accepted step has predicted, or inf if that is unknown.
        rejections: The number of rejections since the last accepted step.
        suspect_span: The time ahead in which the equation may switch.
    """

    step: float
    predicted: float = np.inf
    rejections: int = 0
    suspect_span: float = 0.0

    @property
    def tolerance_fraction(self) -> float:
        """The fraction of the user's tolerance that the next step may use."""
        return 1 / _SWITCH_ERROR if self.suspect_span > 0 else 1.0


class AdaptiveController(NamedTuple):
    """The controller that accepts a step if its scaled error is at most 1.

    Attributes:
        min_step: A step of at most this size is accepted with any finite error.
        accepts_all: Whether that holds for every step.
    """

    safety: float = _SAFETY
    min_factor: float = _MIN_FACTOR
    max_factor: float = _MAX_FACTOR
    min_step: float = 0.0
    accepts_all: bool = False

    def fit(self, proposal: Proposal, remaining: float, longest: float, time: float) -> float:
        """Return the size of a step at this time, so that the steps end just after `remaining`."""
        step = min(proposal.step, longest)
        stretch = 1.0 if proposal.rejections or step <= self.min_step else _MAX_STRETCH
        if remaining <= min(stretch * step, (1 + 4 * EPS) * longest):
            return remaining
        return min(step, remaining / 2)  # two equal steps avoid a tiny last one

    def judge(self, last: Proposal, step: float, error: float, order: int) -> Proposal:
        """Return the next proposal. The step is accepted if that has no `rejections`.

        The step may be shorter than the `last` proposal, to reach an output time.
        """
        if error == np.inf:
            return last._replace(step=_FAILED_STEP_FACTOR * step, rejections=last.rejections + 1)
        factor = self.safety * (error + ALMOST_ZERO) ** (-1 / order)
        size = max(float(np.clip(factor, self.min_factor, self.max_factor)) * step, self.min_step)
        if error > 1 and not self.accepts_all and min(step, last.step) > self.min_step:
            is_sudden = error > _SWITCH_ERROR and last.suspect_span < 0 and not last.rejections
            span = step if is_sudden else last.suspect_span
            return Proposal(size, last.predicted, last.rejections + 1, span)
        # One error estimate can be small by chance. So growth is limited to the geometric mean of
        # two predictions (Söderlind, Digital filters in adaptive time-stepping, ACM TOMS, 2003).
        limited = min(size, max(step, float(np.sqrt(last.predicted) * np.sqrt(size))))
        # If the predictions fall, they are taken to go on falling (Gustafsson's predictive
        # control).
        if size < last.predicted < np.inf:
            limited = max(size * max(size / last.predicted, _MIN_TREND), self.min_step)
        # A step that was shortened only to fit must not reduce the next one.
        if step < last.step and size >= step and not last.rejections:
            limited = max(limited, last.step)
        predicted = size if factor < self.max_factor else np.inf
        return Proposal(limited, predicted, 0, last.suspect_span - step)


class FixedController(NamedTuple):
    """The controller that accepts every step that has a result, and keeps one step size."""

    step: float

    def fit(self, proposal: Proposal, remaining: float, longest: float, time: float) -> float:
        """Return the fixed size, or `remaining` if that is no longer up to round-off."""
        reach = (1 + _SUM_ROUNDOFF) * self.step + 8 * EPS * abs(time)
        if min(remaining, self.step) > longest:
            raise NeedsImplicitSteps("the linear part grows too fast for these steps")
        return remaining if remaining <= reach else self.step

    def judge(self, last: Proposal, step: float, error: float, order: int) -> Proposal:
        """Return the next proposal, as `AdaptiveController.judge` does."""
        return Proposal(self.step, rejections=int(error == np.inf))

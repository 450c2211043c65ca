"""Breaks: the times at which the data jump or bend, whether the user declares them or not.

A step's own error estimate assumes smooth data, and may underrate a jump many times over. So the
residual of one frozen state is sampled at five equally spaced times in the step. Their fourth
difference is at least the size of a jump anywhere between them. For smooth data it is of the order
of the error of Simpson's rule, and so as small as the step's own error.

If that difference is too large, bisection looks for a jump. One that it finds becomes a break.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import EPS, Array
from ..dae._clock import SAME_TIME_ULPS, Clock
from ..dae._state import State
from ._stepper import Stepper

# A jump within a step causes an error of up to about this fraction of its effect over a whole step.
_JUMP_WEIGHT = 1 / 3
# Bisection goes on while one half has at least this fraction of the change over both. For smooth
# data that fraction tends to 1/2, and for a jump to 1.
_MIN_CONCENTRATION = 0.7


class Break(NamedTuple):
    """A user's time at which a step must end, and the nearest times that lie on its two sides."""

    time: float
    before: float
    after: float

    @classmethod
    def declared(cls, time: float) -> "Break":
        """Return the break at a time that the data may compute with some round-off."""
        margin = SAME_TIME_ULPS * float(np.spacing(abs(time)))
        return cls(time, time - margin, time + margin)


def sample_data(stepper: Stepper, state: State, step: float) -> Array:
    """Return the residual of a state at five equally spaced times in a step. Collective."""
    return np.array([stepper.residual(state, state.time + step * k / 4) for k in range(5)])


def time_derivative(samples: Array, step: float) -> Array:
    """Return the derivative at the first of the five samples, by a difference of order 4."""
    # Neighbours are subtracted first, so that constant data give exactly zero.
    return np.array([25, -23, 13, -3]) @ np.diff(samples, axis=0) / (3 * step)


def error_from_data(stepper: Stepper, state: State, step: float, samples: Array) -> Array:
    """Estimate the error that data which are not smooth cause in a step. Collective."""
    return _JUMP_WEIGHT * stepper.response(state, step, np.diff(samples, 4, axis=0)[0])


def find_jump(
    stepper: Stepper, clock: Clock, state: State, step: float, allowed: Array
) -> Break | None:
    """Return a jump in the data that matters within a step from this state, or None. Collective."""

    def sample(time: float) -> tuple[float, Array]:
        return clock.user_time(time), stepper.residual(state, time)

    def size(first: tuple[float, Array], second: tuple[float, Array]) -> float:
        with np.errstate(over="ignore"):
            return float((stepper.response(state, step, second[1] - first[1]) / allowed).max())

    low, high = state.time, state.time + step
    left, right = sample(low), sample(high)
    while high - low > EPS * step and np.nextafter(left[0], np.inf) < right[0]:
        half = (low + high) / 2
        if not low < half < high:
            break
        middle = sample(half)
        sizes = size(left, middle), size(middle, right)
        if max(sizes) <= max(1.0, _MIN_CONCENTRATION * sum(sizes)) and max(sizes) < np.inf:
            return None
        if sizes[0] >= sizes[1]:
            high, right = half, middle
        else:
            low, left = half, middle
    # No step is left before a jump that follows the state at once.
    time = right[0] if low > state.time else min(clock.origin + low, right[0])
    return Break(time, left[0], right[0]) if left[0] < right[0] else None

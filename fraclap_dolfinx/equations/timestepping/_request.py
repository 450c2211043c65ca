"""The checked arguments of one call of `steps`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._arrays import Array
from ...algebra.runtime._progress import Progress
from ..dae._clock import SAME_TIME_ULPS

# The longest span of time. It leaves room for a few factors before overflow.
_MAX_SPAN = 1e300
# The shortest interval. Its shortest step, and the inverse of that, leave room for a few factors.
_MIN_INTERVAL = 1e-250


class StepsRequest(NamedTuple):
    """The arguments of `Equation.steps`, with `times` and `breaks` in ascending order."""

    times: list[float]
    rtol: float
    atol: Array
    t: fem.Constant | None
    update: Callable[[float], object] | None
    rates: Sequence[fem.Function | None]
    implicit: bool
    max_step: float
    breaks: list[float]
    dt: float | None
    progress: Progress

    def shortest_gap(self, start: float) -> float:
        """Return the shortest time that the call must resolve, or raise if it is out of range."""
        gaps = np.diff([start, *self.times])
        if self.times[-1] - start > _MAX_SPAN or gaps[gaps > 0].min(initial=1.0) < _MIN_INTERVAL:
            raise ValueError(
                f"times must lie between {_MIN_INTERVAL:g} and {_MAX_SPAN:g} apart, for "
                "double precision to hold the steps and their inverses: rescale the time"
            )
        breaks = [time for time in self.breaks if start < time < self.times[-1]]
        moments = np.unique([start, *self.times, *breaks])
        gaps = np.diff(moments)
        gaps = gaps[gaps > 2 * SAME_TIME_ULPS * np.spacing(np.abs(moments[1:]))]
        return float(gaps.min(initial=min(self.max_step, self.dt or np.inf)))

"""Warn early if the steps are so short that the next output time is very far away."""

from ..._errors import SlownessWarning, warn

# The number of steps in a window, over which the step size is averaged. It is large enough to
# smooth out the controller's fluctuations.
_WINDOW_STEPS = 500
# If two successive windows cover spans of time within this factor, the step size is steady. It is
# then neither a start-up nor a blow-up, and can be extrapolated.
_MAX_WINDOW_RATIO = 2.0
# The warning is given if more steps than this remain. They take minutes on the smallest mesh, and
# days on a large one.
_MAX_STEPS_TO_GO = 20_000


class SlowProgressMonitor:
    """A monitor of the steps towards one output time, which warns at most once."""

    def __init__(self, start: float, target: float, max_step: float) -> None:
        self._start, self._interval_length, self._max_step = start, target - start, max_step
        self._steps = 0
        self._window_ends = [0.0]
        self._has_warned = False

    def record_step(self, origin: float, since_origin: float) -> None:
        """Record a step, given the clock's origin and the local time after the step."""
        local_time, time = (origin - self._start) + since_origin, origin + since_origin
        self._steps += 1
        if self._steps % _WINDOW_STEPS or self._has_warned:
            return
        self._window_ends = [*self._window_ends[-2:], local_time]
        if len(self._window_ends) < 3:
            return
        earlier = self._window_ends[1] - self._window_ends[0]
        latest = local_time - self._window_ends[1]
        is_steady = earlier / _MAX_WINDOW_RATIO < latest < earlier * _MAX_WINDOW_RATIO
        if not is_steady:
            return
        remaining = _WINDOW_STEPS * (self._interval_length - local_time) / latest
        if remaining > _MAX_STEPS_TO_GO:
            self._has_warned = True
            step = latest / _WINDOW_STEPS
            is_capped = step * _MAX_WINDOW_RATIO > self._max_step
            advice = "Raise max_step or dt" if is_capped else "Loosen rtol, pass atol"
            warn(
                f"at t = {time:.9g} the steps are about {step:.2g} long, so the next output time "
                f"is {remaining:.1g} steps away. {advice}, or for the end state use solve",
                SlownessWarning,
            )

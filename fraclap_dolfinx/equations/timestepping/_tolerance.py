"""The local error that a time step may make in each controlled quantity.

The *controlled quantities* are the fields, followed by the first time derivative of each field
whose order in time is above 1. The allowed error in a quantity y is

    rtol ‖y‖ + atol + the round-off of its own equation,

where ‖y‖ is its norm after the step. Neither the other fields nor the largest norm so far enter, so
the control does not depend on the units of any field. `StepTolerance.allowed` adds a few terms for
quantities that start or end at zero, and for u′. Only `relax_vanished_fields` uses the largest
norm, after the step size has collapsed.
"""

import numpy as np

from ..._arrays import EPS, Array
from ..nonlinear._problem import ALMOST_INFINITE, ALMOST_ZERO, Tolerances

# A smaller norm counts as zero. It is far enough above underflow to be multiplied by `rtol`.
_UNDERFLOW = 1e-290
# A step that ends near zero has a round-off of about this fraction of the norm before the step.
_CANCELLATION_FRACTION = 100 * EPS
# A constant quantity sets in if a step starts from under this fraction of its new norm.
_ONSET_FRACTION = 1e-3
# Even at an onset, the error may be at most this many times the norm. A larger error is a
# sign of instability.
_MAX_RELATIVE_ERROR = 1e3
# The round-off that was measured for one step is scaled linearly to steps up to this many times
# longer. Beyond that the scaling is unreliable, and the round-off is measured again if it matters.
_MAX_ROUNDOFF_EXTRAPOLATION = 16.0
# A safety factor on the measured round-off, since a step's error estimate amplifies round-off. It
# is also the distance from the tolerance at which round-off begins to matter.
_ROUNDOFF_MARGIN = 30.0
# Round-off, with that margin, gives a warning from this many times the tolerance on. The
# measurement is pessimistic by about this factor.
_MAX_SILENT_ROUNDOFF = 10.0
# A quantity under this fraction of that level counts as zero. Round-off alone can make it so large.
_ZERO_FRACTION = 1 / 6
# A field under this fraction of its largest norm so far has nearly vanished. Its relative tolerance
# may then be the reason why the step size collapses.
_VANISHED_FRACTION = 1e-6
# Round-off is first measured after this many attempts, unless rejections call for it earlier. That
# compiles a form, which short runs are spared.
_FIRST_ROUNDOFF_CHECK = 128
# The attempts between later measurements, each of which costs several residuals.
_ROUNDOFF_CHECK_PERIOD = 64
# The attempts between measurements while round-off is close to the tolerance, and so must be up to
# date. It is also measured after this many rejections of one step, which it may have caused.
_SHORT_ROUNDOFF_CHECK_PERIOD = 8


class StepTolerance:
    """The allowed local errors of the controlled quantities, with the history that they need.

    A quantity's *onset* is the last moment at which it was zero to round-off, or constant and
    negligible beside its norm one step later. No method is collective.

    Attributes:
        fields: The index of each quantity's field. The fields themselves come first.
        norms: The norm of each quantity at the last accepted step.
        largest_norms: The largest of those norms so far.
        time_resolution: The uncertainty of the present time, which the integrator sets.
    """

    def __init__(self, tolerances: Tolerances, time_orders: list[int], horizons: Array) -> None:
        """`horizons` has a span of time for each field.

        The error in u′ may be as large as the allowed error in u divided by that span. The span is
        infinite if the user has asked for u′ itself.
        """
        self.fields = np.r_[np.arange(len(time_orders)), np.flatnonzero(np.equal(time_orders, 2))]
        self.rtol, self.time_resolution = tolerances.rtol, 0.0
        self._num_fields = len(time_orders)
        self._horizons = horizons[self.fields[len(time_orders) :]]
        count = len(self.fields)
        self._atol = np.r_[tolerances.atol, np.zeros(count - len(time_orders))]
        self.norms, self.largest_norms, self._measured_roundoff = np.zeros((3, count))
        self._roundoff_step, self._attempts_until_check = np.inf, _FIRST_ROUNDOFF_CHECK
        self._roundoff_norms = np.ones(count)
        self._times_from_onset = np.full(count, np.inf)
        self._onset_uncertainties, self._is_constant = np.zeros(count), np.zeros(count, dtype=bool)

    def sets_in(self, norms: Array) -> Array:
        """Return whether each quantity has its onset in a step that leads to these norms."""
        is_negligible = self._is_constant & (self.norms < _ONSET_FRACTION * norms)
        return (self._times_from_onset == 0) | is_negligible

    def _onsets(self, norms: Array, step: float) -> tuple[Array, Array]:
        """Return the times from the onsets after a step to these norms, and their uncertainties."""
        sets_in = self.sets_in(norms)
        times = np.where(sets_in & (step > 0), 0.0, self._times_from_onset) + step
        return times, np.where(sets_in, self.time_resolution, self._onset_uncertainties)

    def accept(self, norms: Array, step: float) -> None:
        """Record the norms at the end of an accepted step, and update the onsets."""
        times, self._onset_uncertainties = self._onsets(norms, step)
        is_at_rest = norms <= np.maximum(self._measured_roundoff, _UNDERFLOW)
        self._times_from_onset = np.where(is_at_rest, 0.0, times)
        if step:
            self._is_constant = abs(norms - self.norms) <= _CANCELLATION_FRACTION * norms
        self.norms = norms
        self.largest_norms = np.maximum(self.largest_norms, norms)

    def roundoff_levels(self, step: float) -> Array:
        """Return the round-off of a step of this length, scaled from the last measurement."""
        # Round-off falls with a quantity's norm, but is not assumed to rise with it.
        smaller_norms = np.minimum(self.norms, self._roundoff_norms)
        norm_ratios = (smaller_norms + ALMOST_ZERO) / (self._roundoff_norms + ALMOST_ZERO)
        step_ratio = min(step / self._roundoff_step, _MAX_ROUNDOFF_EXTRAPOLATION)
        return self._measured_roundoff * norm_ratios * step_ratio

    def set_roundoff(self, roundoff_levels: Array, step: float) -> None:
        """Record the round-off that was measured for a step of this length, times its margin."""
        self._roundoff_step, self._roundoff_norms = step, self.norms
        self._measured_roundoff = _ROUNDOFF_MARGIN * roundoff_levels
        is_close = self.roundoff_matters(step)
        period = _SHORT_ROUNDOFF_CHECK_PERIOD if is_close else _ROUNDOFF_CHECK_PERIOD
        self._attempts_until_check = period

    def roundoff_matters(self, step: float) -> bool:
        """Return whether the round-off is within `_ROUNDOFF_MARGIN` of any requested error."""
        levels = self.roundoff_levels(step)
        return bool((levels > self.requested_errors(self.norms) / _ROUNDOFF_MARGIN).any())

    def is_roundoff_due(self, step: float, rejections: int) -> bool:
        """Count an attempt, and return whether round-off should be measured before it."""
        self._attempts_until_check -= _SHORT_ROUNDOFF_CHECK_PERIOD if rejections else 1
        is_stuck = (rejections + 1) % _SHORT_ROUNDOFF_CHECK_PERIOD == 0
        is_far_longer = step > _MAX_ROUNDOFF_EXTRAPOLATION * self._roundoff_step
        is_outdated = is_far_longer and self.roundoff_matters(step)
        return self._attempts_until_check <= 0 or is_stuck or is_outdated

    def is_near_roundoff(self) -> Array:
        """Return for each quantity whether round-off exceeds the error that the user asks for.

        A quantity whose norm is under its round-off counts as zero, and gives false.
        """
        levels = self.roundoff_levels(min(self._roundoff_step, ALMOST_INFINITE))
        exceeds_request = levels > _MAX_SILENT_ROUNDOFF * self.requested_errors(self.norms)
        return exceeds_request & (self.norms > _ZERO_FRACTION * levels)

    def requested_errors(self, norms: Array) -> Array:
        """Return the errors that the user asks for, at these norms."""
        return self.rtol * norms + self._atol

    def allowed(self, norms: Array, step: float, fraction: float = 1.0) -> Array:
        """Return the errors that a step may make, if it leads to these norms.

        Only this `fraction` of the errors that the user asks for is used.

        A quantity that starts from zero like a high power of the time has a large relative error in
        its first step, however short that is. But its onset is known only to the resolution δt of
        the clock. At a time τ after the onset, a relative error δt / τ is therefore allowed too.
        """
        times, uncertainties = self._onsets(norms, step)
        relative = np.minimum(uncertainties / times, _MAX_RELATIVE_ERROR)
        allowed = (
            fraction * self.requested_errors(norms) + relative * norms + self.roundoff_levels(step)
        )
        allowed += _CANCELLATION_FRACTION * self.norms + self.rtol * _UNDERFLOW
        if len(self._horizons):
            rates = slice(self._num_fields, None)
            of_fields = allowed[self.fields[rates]]
            allowed[rates] = np.maximum(allowed[rates], of_fields / self._horizons)
        return allowed

    def relax_vanished_fields(self) -> Array:
        """Give nearly vanished quantities an atol, if they have none. Return their `fields`."""
        has_vanished = (self.norms < _VANISHED_FRACTION * self.largest_norms) & (self._atol == 0)
        self._atol = np.where(
            has_vanished, self.rtol * _VANISHED_FRACTION * self.largest_norms, self._atol
        )
        return self.fields[has_vanished]

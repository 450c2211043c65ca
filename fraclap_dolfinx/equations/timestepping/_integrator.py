"""The integrator: the loop over a stepper and a controller, from one output time to the next.

It ends a step at each break, and makes the state consistent there. It also handles a step size that
*collapses*, which means that it shrinks to the resolution of the time. See "Steps in time" in
docs/method_equations.md.
"""

import numpy as np

from ..._arrays import EPS, Array
from ..._errors import ConvergenceError, warn_accuracy
from ..dae._dae import FirstOrderDAE, StepFailure
from ..dae._state import State
from ..steppers._breaks import Break, find_jump
from ..steppers._stepper import Candidate, NeedsImplicitSteps
from ._audit import ErrorAudit
from ._controller import FixedController, Proposal
from ._methods import MethodChoice
from ._onset import Loan
from ._request import StepsRequest
from ._slow_progress import SlowProgressMonitor
from ._tolerance import StepTolerance

# The effect of the powers' errors is measured once in this many steps. It changes slowly.
_POWERS_CHECK_PERIOD = 8
# A step under this fraction of the local time has collapsed, since it hardly changes that time.
_MIN_STEP_OF_TIME = 8 * EPS
# A step under this fraction of the interval has collapsed too. This limit applies near the local
# time 0, where the first one vanishes, and is tiny so as to allow fast initial transients.
_MIN_STEP_OF_INTERVAL = 1e-30
# A moment is uncertain by this many shortest steps. See `StepTolerance.allowed`.
_RESOLUTION_IN_STEPS = 128
# After a collapse, the step size restarts at this many shortest steps, which leaves room for a mild
# rejection before the next collapse.
_RESTART_IN_STEPS = 16
# A gap of round-off between two times is skipped if it is under this fraction of `rtol` times a
# step, since the solution hardly changes in it.
_NEGLIGIBLE_GAP_FRACTION = 1e-3
# If the step size may grow by this factor, the solution is smooth up to that point. A collapse
# right after such a step is taken for a switch in the equation, and not for a blow-up.
_SMOOTH_GROWTH = 2.0
# After a loan has failed, the next step is this fraction of the one that suggested it.
_RETRY_FRACTION = 0.1
# The usual reason for rejecting a step, worded for an error message.
_INACCURATE = "the error stays above rtol"


def _scaled(errors: Array | float, allowed: Array) -> float:
    """Return the largest ratio of an error to its limit. It is finite, as inf means a failure."""
    with np.errstate(over="ignore"):
        return min(float(np.nan_to_num(errors / allowed, nan=np.inf).max()), 1 / EPS)


class Integrator:
    """The step loop for one call of `steps`.

    Every method is collective.

    Attributes:
        state: The last accepted state. The caller sets it before each `run`.
    """

    state: State

    def __init__(
        self,
        dae: FirstOrderDAE,
        methods: MethodChoice,
        tolerance: StepTolerance,
        request: StepsRequest,
        start: float,
    ) -> None:
        self._dae, self._system, self._clock = dae, dae.system, dae.clock
        self._methods, self._tolerance, self._request = methods, tolerance, request
        self._audit = ErrorAudit(dae, methods, tolerance)
        self._breaks = [Break.declared(time) for time in request.breaks if time >= start]
        first = next((time for time in request.times if time > start), start + 1.0)
        self._controller, self._proposal = methods.controller(first - start)
        self._start, self._count = start, 0

    @property
    def time(self) -> float:
        """The user's time at the last accepted step."""
        return self._clock.origin + self.state.time

    @property
    def _step(self) -> float:
        """The size of the next step, unless a time or a break shortens it."""
        return min(self._proposal.step, self._methods.max_step)

    @property
    def _shortest(self) -> float:
        """The step size under which the steps have collapsed."""
        return max(_MIN_STEP_OF_TIME * self.state.time, _MIN_STEP_OF_INTERVAL * self._interval)

    def run(self, target: float, is_new: bool) -> None:
        """Step from the clock's origin to an output time. `is_new` says that the start is new."""
        self._interval = target - self._clock.origin
        longest = self._request.dt or self._methods.max_step
        self._monitor = SlowProgressMonitor(self._clock.origin, target, longest)
        is_algebraic = np.equal(self._system.time_orders, 0)[self._tolerance.fields]
        try:
            self._begin(is_new)
            self._cross_breaks_to(target)
            self._clock.move_origin(target, -np.inf)
            self.state = self.state._replace(time=0.0)
            norms = self.state.norms * is_algebraic
            while norms.any() and self._audit.refit_powers(self.state, self._step, norms):
                self._begin()
            self._audit.warn_of_roundoff(self.state, self._step)
            self._clock.set_time(target)
        finally:
            self._methods.destroy()
        text = f"t = {target:g} after {self._count} steps, now of {self._step:.2g}"
        self._request.progress.say(text)

    def _begin(self, may_have_jumped: bool = True) -> None:
        """Start afresh from the present state, which is made consistent if it may not be."""
        self._methods.destroy()
        self._clock.set_local_time(self.state.time)
        if may_have_jumped:
            self.state, has_missed = self._methods.consistent(self.state, self._step)
        self._tolerance.accept(self.state.norms, 0.0)
        if may_have_jumped and has_missed:
            self._audit.measure_roundoff(self.state, self._step)
        self._was_smooth, self._reason = True, _INACCURATE
        step = max(self._proposal.step, _RESTART_IN_STEPS * self._shortest)
        self._proposal = Proposal(step, rejections=self._proposal.rejections)

    def _cross_breaks_to(self, target: float) -> None:
        """Step to the target, and start afresh at each break on the way."""
        clock, self._loan = self._clock, Loan.none(self.state)
        while True:
            upcoming = self._breaks[0] if self._breaks and self._breaks[0].time <= target else None
            end = upcoming.time if upcoming else target
            clock.latest = upcoming.before if upcoming else target
            negligible = _NEGLIGIBLE_GAP_FRACTION * self._request.rtol * self._step
            gap = (end - clock.origin) - self.state.time
            if self._system.rates and gap > min(_MIN_STEP_OF_TIME * abs(end), negligible):
                try:
                    self._advance(end - clock.origin)
                except NeedsImplicitSteps as reason:
                    self._methods.switch_to_implicit(self.time, str(reason))
                    self._begin()
            elif self._settle_loan(is_due=True):
                # A step that has ended at the target has read the data there.
                if upcoming is None and self._system.rates and not gap and clock.earliest <= end:
                    return
                # At an output time the data are those of that time itself. The break comes again.
                clock.move_origin(end, -np.inf if end == target else self._breaks.pop(0).after)
                self.state = self.state._replace(time=0.0)
                self._begin()
                if end == target:
                    return

    def _advance(self, end: float) -> None:
        """Attempt one step towards a local time, and have the controller judge it."""
        state, stepper, remaining = self.state, self._methods.stepper, end - self.state.time
        if self._proposal.step < min(self._shortest, remaining):
            return self._recover(remaining)
        if self._count >= self._methods.max_count:
            raise ConvergenceError(
                f"ts_max_steps was reached at t = {self.time:.9g}. u is at that time"
            )
        longest = min(self._methods.max_step, stepper.longest_step)
        step = self._controller.fit(self._proposal, remaining, longest, self.time)
        try:
            candidate, error = self._attempt(step)
            self._reason = _INACCURATE
        except StepFailure as failure:
            candidate, error, self._reason = None, np.inf, str(failure)
        self._clock.check_orders()
        if isinstance(self._controller, FixedController):
            self._check_fixed_step(step, candidate)
        if candidate is None and error < np.inf:  # a jump was found, so the step is fitted anew
            self._proposal = self._proposal._replace(rejections=self._proposal.rejections + 1)
        else:
            self._proposal = self._controller.judge(self._proposal, step, error, stepper.order)
        if candidate and not self._proposal.rejections:
            self.state = candidate.state._replace(
                time=min(state.time + step, end) if step < remaining else end
            )
            return self._accept(state, step, candidate.stiffness)
        self._system.counts.rejected += 1
        if candidate:
            sets_in = self._tolerance.sets_in(np.maximum(candidate.state.norms, candidate.errors))
            self._loan = self._loan.extended(state, step, candidate, sets_in)
        return None

    def _attempt(self, step: float) -> tuple[Candidate | None, float]:
        """Return a step's result and its scaled error. A jump in the data leaves no result."""
        state, stepper, tolerance = self.state, self._methods.stepper, self._tolerance
        is_adaptive = not isinstance(self._controller, FixedController)
        if is_adaptive and tolerance.is_roundoff_due(step, self._proposal.rejections):
            self._audit.measure_roundoff(state, step)
        # Data that depend on time see it only to the precision of the user's time.
        tolerance.time_resolution = _RESOLUTION_IN_STEPS * self._shortest
        tolerance.time_resolution += 2 * float(np.spacing(abs(self.time))) * self._clock.matters
        fraction, borrowed = self._proposal.tolerance_fraction, self._loan.atol(tolerance.rtol)
        try:
            candidate = stepper.attempt(
                state, step, lambda y: tolerance.allowed(y, step, fraction) + borrowed
            )
        except StepFailure:
            if is_adaptive and self._finds_jump(step, tolerance.allowed(state.norms, step)):
                return None, 0.0
            raise
        allowed = tolerance.allowed(candidate.state.norms, step, fraction)
        errors = np.maximum(candidate.errors, candidate.data_errors)
        error = _scaled(errors, allowed + borrowed)
        # A jump can make the new norms far too large.
        least = tolerance.allowed(np.minimum(state.norms, candidate.state.norms), step) + borrowed
        if is_adaptive and error > 1 and _scaled(candidate.data_errors, least) > 1:
            if self._finds_jump(step, least):
                return None, 0.0
        if error <= 1 or not is_adaptive:
            self._audit.check_poles(state, candidate.state)
        if error <= 1 < _scaled(errors, allowed):
            self._loan = self._loan._replace(is_used=True)
        return candidate, error

    def _finds_jump(self, step: float, allowed: Array) -> bool:
        """Look for a jump in the data within a step. Make it the next break, if there is one."""
        stepper, clock = self._methods.stepper, self._clock
        jump = find_jump(stepper, clock, self.state, step, allowed) if clock.matters else None
        if jump is None or (self._breaks and self._breaks[0].time <= jump.time):
            return False
        self._breaks.insert(0, jump)
        return True

    def _accept(self, before: State, step: float, stiffness: float) -> None:
        """Record the step from `before` to the present state, and audit it now and then."""
        self._system.counts.steps += 1
        self._count += 1
        self._was_smooth = self._proposal.step >= _SMOOTH_GROWTH * step
        self._tolerance.accept(self.state.norms, step)
        self._monitor.record_step(self._clock.origin, self.state.time)
        remaining = self._request.times[-1] - self.time
        if remaining > 0:
            done = self.time - self._start
            self._request.progress.show(done / (done + remaining), f"t = {self.time:g}")
        if not self._settle_loan(is_due=False):
            return
        norms = np.maximum(before.norms, self.state.norms)
        if self._count % _POWERS_CHECK_PERIOD == 1 and self._audit.refit_powers(
            self.state, step, norms
        ):
            self.state = before
            self._begin()
        elif not isinstance(self._controller, FixedController):
            self._methods.record_stiffness(stiffness, remaining / step)

    def _settle_loan(self, is_due: bool) -> bool:
        """Return whether the loan holds so far. If not, go back to where it was taken."""
        loan = self._loan.settled(self.state, is_due)
        if loan is None:
            self.state = self._loan.state
            self._proposal = Proposal(
                _RETRY_FRACTION * self._loan.spans[self._loan.expected > 0].min()
            )
            self._begin(may_have_jumped=False)
        self._loan = loan or Loan.none(self.state)
        return loan is not None

    def _check_fixed_step(self, step: float, candidate: Candidate | None) -> None:
        """Leave explicit steps that are unstable, and name a fixed step that is far too long."""
        if self._methods.is_explicit and (candidate is None or candidate.stiffness > 1):
            raise NeedsImplicitSteps("explicit steps of this size are unstable")
        if candidate is None:
            raise ConvergenceError(
                f"a fixed step of {step:g} failed at t = {self.time:.9g}, because {self._reason}. "
                "Try a shorter one. u is at that time"
            )
        self._audit.warn_of_long_step(self.state, step, candidate)

    def _recover(self, remaining: float) -> None:
        """Go on after a collapse of the step size, or raise a `ConvergenceError`.

        The remedies are to give a vanished field an absolute tolerance, to switch to implicit
        steps, and to cross a switch in the equation by a tiny explicit Euler step.
        """
        if not self._settle_loan(is_due=True):
            return None
        dae, state, tolerance = self._dae, self.state, self._tolerance
        for i in tolerance.relax_vanished_fields()[:1]:
            warn_accuracy(
                f"rtol={tolerance.rtol:g} was not reached: u{self._system.fields[i].label} "
                f"vanishes at t = {self.time:.9g}, and from there on its error is only small "
                "beside its earlier size. Pass atol"
            )
            return self._begin(may_have_jumped=False)
        if self._methods.is_explicit:
            raise NeedsImplicitSteps("the explicit steps have collapsed")
        step = min(_RESTART_IN_STEPS * self._shortest, remaining)
        change = -step * dae.residual(state.vector, 0 * state.vector, np.zeros(self._system.size))
        is_small = dae.norms(change) <= tolerance.allowed(state.norms, step)
        self._clock.set_local_time(state.time + step)
        is_finite = self._system.residual(dae.inputs(dae.unpack(state.vector + change))) is not None
        if not (self._was_smooth and is_finite and is_small[state.norms > 0].all()):
            has_grown = bool((state.norms >= tolerance.largest_norms).any())
            raise ConvergenceError(
                f"the time step collapsed at t = {self.time:.13g}, because {self._reason}. "
                f"{self._methods.cause_of_collapse(self._reason, has_grown)}. u is at that time"
            )
        self.state = dae.state(state.time + step, state.vector + change)
        self._begin()
        self._was_smooth = False
        return None

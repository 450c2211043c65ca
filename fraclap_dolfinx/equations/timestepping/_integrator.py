"""The integrator: the loop over a stepper and a controller, from one output time to the next.

It fits the steps to the output times and the breaks, and makes the state consistent after a break.
It also handles a step size that *collapses*, which means that it shrinks to the resolution of the
time. See "Steps in time" in docs/method_equations.md.
"""

from bisect import insort

import numpy as np

from ..._arrays import EPS, Array
from ..._errors import ConvergenceError, warn_accuracy
from ...algebra.runtime._options import Options
from ..dae._clock import Clock
from ..dae._dae import FirstOrderDAE, StepFailure
from ..dae._initialisation import check_index, consistent_start
from ..dae._state import Checkpoint
from ..nonlinear._krylov import Linearisation
from ..nonlinear._options import options_clause, positive_option
from ..nonlinear._problem import Tolerances
from ..steppers._breaks import Break, find_jump
from ..steppers._etdrk4 import PhiFunctionCache
from ..steppers._stepper import Candidate, NeedsImplicitSteps
from ..system._data import CheckedUpdate, read_data
from ..system._diagnostics import DirichletMismatchCheck
from ._controller import FixedController, Proposal
from ._methods import MethodChoice, controller_for
from ._request import StepsRequest
from ._slow_progress import SlowProgressMonitor
from ._tolerance import StepTolerance

# The tolerance of the powers' rational approximants, as a fraction of `rtol`. Their error is then
# small beside that of a step, unless the equation amplifies it.
_POWERS_FRACTION = 0.1
# The loosest tolerance of the powers. Their error is systematic, and no step's estimate sees it.
_MAX_POWERS_RTOL = 1e-5
# The effect of the powers' errors is measured once in this many steps. It changes slowly.
_POWERS_CHECK_PERIOD = 8
# If that effect exceeds the tolerance, the powers are refitted this much closer. A refit is costly,
# so it leaves room for a further growth.
_REFIT_FACTOR = 1e-3
# The first step, as a fraction of the first interval. A rejection soon corrects a poor guess.
_FIRST_STEP_FRACTION = 1e-2
# A step may be stretched by this factor to reach an output time, which avoids a tiny last step.
_MAX_STRETCH = 1.1
# A fixed step may be stretched by this factor, which only makes up for round-off in the times.
_MAX_FIXED_STRETCH = 1 + 1e-9
# A step under this fraction of the local time has collapsed, since it hardly changes that time.
_MIN_STEP_OF_LOCAL_TIME = 8 * EPS
# A step under this fraction of the interval has collapsed too. This limit applies near the local
# time 0, where the first one vanishes, and is tiny so as to allow fast initial transients.
_MIN_STEP_OF_INTERVAL = 1e-30
# The uncertainty of a moment, as a fraction of the interval. It is many shortest steps.
# `StepTolerance.allowed` uses it for a quantity that starts from zero.
_TIME_RESOLUTION = 1024 * EPS
# A gap of round-off between two times is skipped if it is under this fraction of `rtol` times a
# step, since the solution hardly changes in it.
_NEGLIGIBLE_GAP_FRACTION = 1e-3
# If the step size may grow by this factor, the solution is smooth up to that point. A collapse
# right after such a step is taken for a switch in the equation, and not for a blow-up.
_SMOOTH_GROWTH = 2.0
# After a collapse, the step size restarts at this many shortest steps, which leaves room for a mild
# rejection before the next collapse.
_RESTART_STEP_FACTOR = 16
INACCURATE = "the error stays above rtol"


class Integrator:
    """The step loop for one call of `steps`, on one system.

    Every method is collective.

    Attributes:
        checkpoint: What a later call needs, at the time that the user's functions hold.
    """

    def __init__(
        self,
        linearisation: Linearisation,
        phi_cache: PhiFunctionCache,
        checkpoint: Checkpoint,
        request: StepsRequest,
        options: Options,
        start: float,
    ) -> None:
        self.system = system = linearisation.system
        self._linearisation, self._request, self._options = linearisation, request, options
        rtol, self._start, self._span = request.rtol, start, request.times[-1] - start
        check_index(system)
        self._breaks = [Break.declared(time) for time in request.breaks if time >= start]
        self._max_step = min(
            request.max_step, positive_option(options, "ts_adapt_dt_max") or np.inf
        )
        self.checkpoint = checkpoint.with_memory(
            system, request.shortest_gap(start), self._span, rtol
        )
        update = None if request.update is None else CheckedUpdate(system, request.update, rtol)
        self._clock = Clock(system, request.t, update)
        self._dae = FirstOrderDAE(system, self._clock, self.checkpoint)
        self._methods = MethodChoice(self._dae, linearisation, phi_cache, request, options, start)
        self._first_step = request.dt or positive_option(options, "ts_dt", "ts_time_step")
        self._proposal: Proposal | None = None
        volumes = np.array([field.volume for field in system.fields])
        self._tolerances = Tolerances(rtol, request.atol * np.sqrt(volumes))
        # The span of time over which an error in u′ adds up in u. See `StepTolerance`.
        horizon = checkpoint.elapsed + self._span or 1.0
        horizons = np.array([horizon if rate is None else np.inf for rate in request.rates])
        self._tolerance = StepTolerance(self._tolerances, system.time_orders, horizons)
        self._mismatch_check = DirichletMismatchCheck(system)
        self._first_count = system.counts.steps
        self._max_count = positive_option(options, "ts_max_steps") or np.inf
        self._data: list[Array] = []  # the user's data, as the last output has left them
        self._has_warned = False

    @property
    def _time(self) -> float:
        """The user's time at the last accepted step."""
        return self._clock.origin + self._state.time

    def _read(self) -> bool:
        """Take the state from the user's `u` and `rates`. Return whether anything is new."""
        system, old = self.system, self.checkpoint.derivatives.vector()
        vector = np.array(old)
        stacks, values = self._dae.unpack(vector).stacks, system.split(system.read())
        for i, rate in enumerate(self._request.rates):
            stacks[i][0] = values[i]
            if rate is not None and not self.checkpoint.is_loaded:
                stacks[i][1] = system.fields[i].read(rate, "rates")
        self._state = self._dae.state(0.0, vector)
        pairs = zip([old, *self._data], [vector, *read_data(system)], strict=False)
        return system.comm.any([not self._data, *(not np.array_equal(*pair) for pair in pairs)])

    def _write(self, time: float, elapsed: float) -> None:
        """Put the state and the time into the checkpoint, and the user's `u`, `rates` and `t`."""
        derivatives = self._dae.unpack(self._state.vector)
        self.checkpoint = self.checkpoint._replace(
            derivatives=derivatives, time=time, elapsed=elapsed, is_loaded=False
        )
        self._clock.write(time)
        for field, stack, rate in zip(
            self.system.fields, derivatives.stacks, self._request.rates, strict=True
        ):
            field.write(stack[0], field.u)
            if rate is not None:
                field.write(stack[1], rate)

    def advance_to(self, start: float, target: float) -> None:
        """Integrate from `start` to `target`, and write the result into the user's functions.

        After a failure, those functions hold the last accepted step.
        """
        system, clock, rtol = self.system, self._clock, self._request.rtol
        system.set_tolerance(
            min(_POWERS_FRACTION * rtol, _MAX_POWERS_RTOL, self.checkpoint.powers_rtol)
        )
        clock.start(start)
        is_new, self._data = self._read(), []
        self._interval_start, self._interval = start, target - start
        if self._proposal is None and self._interval:
            first = self._first_step or _FIRST_STEP_FRACTION * self._interval
            self._controller = controller_for(self._request, self._options, first)
            self._proposal = Proposal(first)
        self._slow_progress = SlowProgressMonitor(
            self._interval, self._request.dt or self._max_step
        )
        time = None
        try:
            self._begin(is_new)
            self._run(target)
            clock.set_time(target)
            while 0 in system.time_orders and self._refit_powers(np.equal(system.time_orders, 0)):
                self._begin()
            self._warn_of_roundoff(target)
            time = target
        except ConvergenceError:
            clock.set_local_time(self._state.time)
            raise
        finally:
            self._methods.destroy()
            time = self._time if time is None else time
            self._write(time, self.checkpoint.elapsed + (time - start))
            if time != target:
                self._proposal = None
        self._mismatch_check.warn(system.split(self._dae.values(self._state.vector)))
        self._data = read_data(system)
        count = system.counts.steps - self._first_count
        self._request.progress.say(f"t = {target:g} after {count} steps, now of {self._step:.2g}")

    @property
    def _step(self) -> float:
        """The size of the next step, unless a time or a break shortens it."""
        fallback = _FIRST_STEP_FRACTION * (self._span or 1.0)
        return min(self._proposal.step if self._proposal else fallback, self._max_step)

    def _begin(self, may_have_jumped: bool = True) -> None:
        """Start afresh from the present state, which is made consistent if it may not be."""
        system, dae, state = self.system, self._dae, self._state
        self._methods.destroy()
        self._clock.set_local_time(state.time)
        gaps = system.is_dirichlet & (dae.values(state.vector) != system.dirichlet_values)
        if may_have_jumped and (system.comm.any(gaps) or self._methods.needs_consistent_start):
            arguments = self._step, self._tolerances, self._options
            self._state = consistent_start(dae, self._linearisation, state, *arguments)
        # Data that depend on time see it only to the precision of the user's time.
        clock_resolution = 2 * float(np.spacing(abs(self._time))) * self._clock.matters
        self._tolerance.restart(
            self._state.norms, _TIME_RESOLUTION * self._interval + clock_resolution
        )
        self._was_smooth, self._reason = True, INACCURATE
        if self._proposal:
            step = max(self._proposal.step, _RESTART_STEP_FACTOR * self._shortest)
            self._proposal = Proposal(step, rejections=self._proposal.rejections)

    @property
    def _shortest(self) -> float:
        """The step size under which the steps have collapsed."""
        return max(
            _MIN_STEP_OF_LOCAL_TIME * self._state.time, _MIN_STEP_OF_INTERVAL * self._interval
        )

    def _run(self, target: float) -> None:
        """Step to the target, and start afresh at each break on the way."""
        clock = self._clock
        while True:
            upcoming = self._breaks[0] if self._breaks and self._breaks[0].time <= target else None
            end = upcoming.time if upcoming else target
            clock.latest = upcoming.before if upcoming else np.inf
            remaining = (end - clock.origin) - self._state.time
            resolution = min(
                _MIN_STEP_OF_LOCAL_TIME * max(abs(end), self._step),
                _NEGLIGIBLE_GAP_FRACTION * self._request.rtol * self._step,
            )
            is_negligible = remaining <= resolution * (
                upcoming is not None
                or clock.earliest > -np.inf
                or remaining <= _MIN_STEP_OF_LOCAL_TIME * abs(end)
            )
            if self.system.rates and not is_negligible:
                try:
                    self._advance(end - clock.origin)
                except NeedsImplicitSteps as reason:
                    self._methods.switch_to_implicit(self._time, str(reason))
                    self._begin()
                continue
            self._state = self._state._replace(time=end - clock.origin)
            if upcoming is None and self.system.rates:
                return
            # At an output time the data are those of that time itself. The break then comes again.
            clock.move_origin(end, -np.inf if end == target else self._breaks.pop(0).after)
            self._state = self._state._replace(time=0.0)
            self._begin()
            if end == target:
                return

    def _fitted_step(self, remaining: float) -> float:
        """Return the size of the next step, so that the steps end just after `remaining`."""
        assert self._proposal is not None
        limit = min(
            self._max_step * (1 + 4 * EPS), self._methods.stepper.longest_step * _MAX_STRETCH
        )
        if isinstance(self._controller, FixedController):
            if self._step > limit:
                raise NeedsImplicitSteps("the linear part grows too fast for these steps")
            slack = _MIN_STEP_OF_LOCAL_TIME * abs(self._time)
            return remaining if remaining <= _MAX_FIXED_STRETCH * self._step + slack else self._step
        step = min(self._step, limit / _MAX_STRETCH if limit < self._max_step else limit)
        is_tight = self._proposal.rejections or step <= self._controller.min_step
        if remaining <= min(step * (1.0 if is_tight else _MAX_STRETCH), limit):
            return remaining
        return min(step, remaining / 2)  # two equal steps avoid a tiny last one

    def _advance(self, end: float) -> None:
        """Attempt one step towards a local time, and have the controller judge it."""
        assert self._proposal is not None
        state, counts, stepper = self._state, self.system.counts, self._methods.stepper
        if self._proposal.step < min(self._shortest, end - state.time):
            return self._recover(end)
        if counts.steps - self._first_count >= self._max_count:
            raise ConvergenceError(
                f"ts_max_steps was reached at t = {self._time:.9g}. u is at that time"
            )
        step, error, candidate = self._fitted_step(end - state.time), np.inf, None
        is_fixed = isinstance(self._controller, FixedController)
        try:
            if not is_fixed and self._tolerance.is_roundoff_due(step, self._proposal.rejections):
                self._measure_roundoff(step)
            candidate, error, jump = self._attempt(step, checks_data=not is_fixed)
            self._reason = INACCURATE
            if jump and (not self._breaks or jump.time < self._breaks[0].time):
                counts.rejected += 1
                self._proposal = self._proposal._replace(rejections=self._proposal.rejections + 1)
                return insort(self._breaks, jump)
        except StepFailure as failure:
            self._reason = str(failure)
        self._clock.check_orders()
        if is_fixed:
            self._check_fixed_step(candidate, step)
        self._proposal = self._controller.judge(self._proposal, step, error, stepper.order)
        if self._proposal.rejections or candidate is None:
            counts.rejected += 1
            return None
        counts.steps += 1
        self._state = candidate.state._replace(
            time=end if step >= end - state.time else state.time + step
        )
        self._was_smooth = self._proposal.step >= _SMOOTH_GROWTH * step
        self._tolerance.accept(self._state.norms, step)
        self._slow_progress.record_step(
            self._clock.origin - self._interval_start + self._state.time, self._time
        )
        if self._state.time < end:
            self._request.progress.show(
                (self._time - self._start) / self._span, f"t = {self._time:g}"
            )
        if (counts.steps - self._first_count) % _POWERS_CHECK_PERIOD == 1:
            if self._refit_powers(np.full(len(self.system.fields), True), step, state.norms):
                self._state = state
                return self._begin()
        remaining = self._request.times[-1] - self._time
        return self._methods.record_stiffness(candidate.stiffness, remaining / step)

    def _attempt(self, step: float, checks_data: bool) -> tuple[Candidate, float, Break | None]:
        """Return a step's result, its scaled error, and any jump in the data that spoils it."""
        assert self._proposal is not None
        state, stepper, fraction = (
            self._state,
            self._methods.stepper,
            self._proposal.tolerance_fraction,
        )

        def allowed(norms: Array) -> Array:
            return self._tolerance.allowed(norms, step, fraction)

        candidate = stepper.attempt(state, step, allowed)
        limits, jump = allowed(candidate.state.norms), None
        with np.errstate(over="ignore"):
            error = min(float((candidate.errors / limits).max()), 1 / EPS)
            data_error = min(float((candidate.data_errors / limits).max()), 1 / EPS)
        if checks_data and data_error > 1:
            jump = find_jump(stepper, self._clock, state, step, limits)
        error = max(error, data_error)
        return candidate, error, jump

    def _check_fixed_step(self, candidate: Candidate | None, step: float) -> None:
        """Leave explicit steps that are unstable, and name a fixed step that is far too long."""
        if self._methods.is_explicit and (candidate is None or candidate.stiffness > 1):
            raise NeedsImplicitSteps("explicit steps of this size are unstable")
        if candidate is None:
            raise ConvergenceError(
                f"a fixed step of {step:g} failed at t = {self._time:.9g}, because {self._reason}. "
                "Try a shorter one. u is at that time"
            )
        norms = self._state.norms
        is_lost = (candidate.errors > np.maximum(norms, candidate.state.norms)) & (norms > 0)
        if is_lost.any() and not self._has_warned:
            self._measure_roundoff(step)
            is_lost &= candidate.errors > self._tolerance.allowed(norms, step)
            for i in self._tolerance.fields[is_lost][:1]:
                self._has_warned = True
                warn_accuracy(
                    f"a fixed step of {step:g} is far too long at t = {self._time:.9g}: its "
                    f"estimated error exceeds u{self.system.fields[i].label} itself"
                )

    def _inputs(self) -> list[Array]:
        """Set the clock to the last accepted step, and return the system's inputs there."""
        self._clock.set_local_time(self._state.time)
        return self._dae.inputs(self._dae.unpack(self._state.vector))

    def _effect(self, loads: list[Array], step: float) -> Array:
        """Return the errors that some loads in the residual cause in a step from the last one."""
        stepper, state = self._methods.stepper, self._state
        try:
            return sum((stepper.response(state, step, load) for load in loads), 0 * state.norms)
        except StepFailure:  # the next step fails too, and names the cause
            return 0 * state.norms

    def _measure_roundoff(self, step: float) -> None:
        perturb_time = self._clock.time_perturbation(self._state.time)
        loads = self.system.roundoff(self._inputs(), self._methods.stepper.omitted, perturb_time)
        self._tolerance.set_roundoff(self._effect(loads, step), step)

    def _refit_powers(
        self, is_judged: Array, step: float = 0.0, before: Array | float = 0.0
    ) -> bool:
        """Tighten the powers if their errors matter to the judged fields. Return whether they do."""
        system, step = self.system, step or self._step
        loads = system.approximation_loads(self._inputs(), self._methods.stepper.omitted)
        norms = np.maximum(self._state.norms, before)
        is_missed = (self._effect(loads, step) > self._tolerance.allowed(norms, step)) & (norms > 0)
        is_missed &= is_judged[self._tolerance.fields]
        if not is_missed.any() or not system.set_tolerance(_REFIT_FACTOR * system.rtol):
            return False
        self.checkpoint = self.checkpoint._replace(powers_rtol=system.rtol)
        return True

    def _warn_of_roundoff(self, target: float) -> None:
        """Warn once if round-off exceeds the tolerance."""
        tolerance = self._tolerance
        if tolerance.is_near_roundoff().any() and not self._has_warned:
            self._measure_roundoff(self._step)  # the last measurement is too old to warn by
            for i in np.flatnonzero(tolerance.is_near_roundoff()[: len(self.system.fields)])[:1]:
                self._has_warned = True
                warn_accuracy(
                    f"rtol={tolerance.rtol:g} was not reached at t = {target:g}: "
                    f"u{self.system.fields[i].label} is near the round-off of its equation"
                )

    def _recover(self, end: float) -> None:
        """Go on after a collapse of the step size, or raise a `ConvergenceError`.

        The remedies are to give a vanished field an absolute tolerance, to switch to implicit
        steps, and to cross a switch in the equation by a tiny explicit Euler step.
        """
        system, state = self.system, self._state
        if len(vanished := self._tolerance.relax_vanished_fields()):
            warn_accuracy(
                f"rtol={self._tolerance.rtol:g} was not reached: u{system.fields[vanished[0]].label} "
                f"vanishes at t = {self._time:.9g}, and from there on its error is only small "
                "beside its earlier size. Pass atol"
            )
            return self._begin(may_have_jumped=False)
        if self._methods.is_explicit:
            raise NeedsImplicitSteps("the explicit steps have collapsed")
        if self._was_smooth and self._reason == INACCURATE:
            step = min(_RESTART_STEP_FACTOR * self._shortest, end - state.time)
            change = -step * self._dae.residual(
                state.vector, 0 * state.vector, np.zeros(system.size)
            )
            allowed = self._tolerance.allowed(state.norms, step)
            if (self._dae.norms(change) <= allowed)[state.norms > 0].all():
                self._state = self._dae.state(state.time + step, state.vector + change)
                self._begin()
                self._was_smooth = False
                return None
        cause = "The solution may blow up there"
        if "linear system" in self._reason or system.is_linear_in(system.inputs):
            cause = self._linearisation.obstacle or "F or its data may be singular there"
        raise ConvergenceError(
            f"the time step collapsed at t = {self._time:.13g}, because {self._reason}. {cause}"
            f"{options_clause(self._options)}. u is at that time"
        )

"""The choice of a stepper and of a controller, from the equation and the user's options.

Steps start explicit if the equation is semilinear. They become implicit for the rest of the call
once the explicit ones cannot go on, or are limited by stiffness.
"""

import logging

import numpy as np

from ...algebra.runtime._options import Options
from ...algebra.runtime._ownership import Slot
from ..dae._dae import FirstOrderDAE
from ..dae._initialisation import consistent_start
from ..dae._state import State
from ..nonlinear._krylov import UNSOLVED, Linearisation
from ..nonlinear._options import (
    options_clause,
    options_that_fix_steps,
    positive_option,
    positive_options,
)
from ..nonlinear._problem import Tolerances
from ..steppers._etdrk4 import ETDRK4, PhiFunctionCache
from ..steppers._petsc_ts import TSStepper
from ..steppers._rosenbrock import Rosenbrock
from ..steppers._stages import StageSolver
from ..steppers._stepper import NeedsImplicitSteps, Stepper
from ._controller import AdaptiveController, FixedController, Proposal
from ._request import StepsRequest

logger = logging.getLogger("fraclap_dolfinx")

# The starts of the options of TS that only concern the sizes and the number of the steps.
_CONTROL_OPTIONS = "ts_adapt", "ts_dt", "ts_time_step", "ts_max", "ts_rtol", "ts_atol", "ts_init"
# The first step, as a fraction of the first interval. A rejection soon corrects a poor guess.
_FIRST_STEP_FRACTION = 1e-2
# The largest safety factor that an option can set. With a larger one, a rejected step might not
# shrink.
_MAX_SAFETY = 0.95
# A step counts as limited by stiffness if it is over this fraction of the longest stable one.
_STIFF_FRACTION = 0.5
# The equation counts as stiff once the count of such steps reaches this number. Each non-stiff step
# lowers the count by one, so that a short transient does not cause a switch.
_MAX_STIFF_STEPS = 15
# A stiff equation switches to implicit steps only if more explicit steps than this remain. An
# implicit step costs much more than an explicit one.
_MAX_REMAINING_STEPS = 1000


class MethodChoice:
    """The methods of one call of `steps`, over a `span` of time.

    The stepper is made on demand, for the present coefficients. Every method is collective.

    Attributes:
        max_step: The longest step that the user allows.
        max_count: The most steps that the user allows.
    """

    def __init__(
        self,
        dae: FirstOrderDAE,
        linearisation: Linearisation,
        phi_cache: PhiFunctionCache,
        request: StepsRequest,
        tolerances: Tolerances,
        options: Options,
        span: float,
    ) -> None:
        self._dae, self._linearisation, self._phi_cache = dae, linearisation, phi_cache
        self._tolerances, self._options, self._span, self._dt = (
            tolerances,
            options,
            span,
            request.dt,
        )
        self.max_step = min(request.max_step, positive_option(options, "ts_adapt_dt_max") or np.inf)
        self.max_count = positive_option(options, "ts_max_steps") or np.inf
        self._is_fixed = bool(request.dt or options_that_fix_steps(options))
        self._uses_ts = options.get("ksp_type") == "preonly" or any(
            key.startswith("ts_") and not key.startswith(_CONTROL_OPTIONS) for key in options.keys()
        )
        self._may_be_explicit = not request.implicit and not options.mentions("ts_")
        self._stepper = Slot[Stepper]()
        self._stiff_steps = 0

    def controller(self, interval: float) -> tuple[AdaptiveController | FixedController, Proposal]:
        """Return the controller and its first proposal, given the time to the first output."""
        options, default = self._options, AdaptiveController()
        first = self._dt or positive_option(options, "ts_dt", "ts_time_step")
        first = min(first or _FIRST_STEP_FRACTION * interval, self.max_step)
        if self._is_fixed:
            return FixedController(first), Proposal(first)
        limits = positive_options(options, "ts_adapt_clip") or [
            default.min_factor,
            default.max_factor,
        ]
        controller = AdaptiveController(
            min(positive_option(options, "ts_adapt_safety") or default.safety, _MAX_SAFETY),
            min(limits[0], default.safety),
            max(limits[-1], 1.0),
            positive_option(options, "ts_adapt_dt_min") or 0.0,
            options.get("ts_adapt_always_accept") not in (None, "0", "false", "False", "no"),
        )
        return controller, Proposal(first)

    def _make(self) -> Stepper:
        dae = self._dae
        if self._may_be_explicit:
            try:
                return ETDRK4(dae, self._phi_cache, self._tolerances.rtol, self._span or 1.0)
            except NeedsImplicitSteps as reason:
                self.switch_to_implicit(dae.clock.time, str(reason))
        stages = StageSolver(dae, self._linearisation, self._options, self._tolerances.rtol)
        if self._uses_ts:
            return TSStepper(dae, stages, self._options, doubles_steps=not self._is_fixed)
        return Rosenbrock(dae, stages)

    @property
    def stepper(self) -> Stepper:
        """The present stepper."""
        return self._stepper.get(self._make)

    @property
    def is_explicit(self) -> bool:
        """Whether the present stepper is the explicit one."""
        return isinstance(self.stepper, ETDRK4)

    def consistent(self, state: State, step: float) -> tuple[State, bool]:
        """Return a state made consistent with the present data, before steps of about this size.

        That takes no work for a plain ODE without a jump in its Dirichlet values, except that
        PETSc's TS may need the true time derivatives. The flag is that of `consistent_start`.
        """
        dae, system = self._dae, self._dae.system
        jumps = system.is_dirichlet & (dae.values(state.vector) != system.dirichlet_values)
        is_plain = self.is_explicit or (not self._uses_ts and dae.is_plain_ode())
        if is_plain and not system.comm.any(jumps):
            return state, False
        arguments = state, step, self._tolerances, self._options
        return consistent_start(dae, self._linearisation, *arguments)

    def cause_of_collapse(self, reason: str, has_grown: bool) -> str:
        """Return the probable cause of a collapse of the step size, given the last rejection's."""
        system, cause = self._dae.system, "F or its Jacobian may be singular there"
        if UNSOLVED in reason:
            cause = self._linearisation.obstacle or "The equation may leave a field undetermined"
        elif system.is_linear_in(system.inputs):
            cause = "The equation is linear, so it overflows there, or has data that it cannot meet"
        elif has_grown:
            cause = "The solution may blow up there"
        return cause + options_clause(self._options)

    def switch_to_implicit(self, time: float, reason: str) -> None:
        """Make all further steps implicit."""
        self._may_be_explicit = False
        self.destroy()
        if self._dae.system.comm.mpi.rank == 0:
            logger.info("steps are implicit from t = %g on, as %s", time, reason)

    def record_stiffness(self, stiffness: float, remaining_steps: float) -> None:
        """Count a step that stiffness limits, and raise `NeedsImplicitSteps` if they are many."""
        is_stiff = stiffness > _STIFF_FRACTION
        self._stiff_steps = self._stiff_steps + 1 if is_stiff else max(self._stiff_steps - 1, 0)
        if (
            is_stiff
            and self._stiff_steps >= _MAX_STIFF_STEPS
            and remaining_steps > _MAX_REMAINING_STEPS
        ):
            raise NeedsImplicitSteps("F is stiff")

    def destroy(self) -> None:
        """Free the stepper. The next use makes a new one."""
        self._stepper.destroy()

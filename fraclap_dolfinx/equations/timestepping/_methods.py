"""The choice of a stepper and of a controller, from the equation and the user's options.

Steps start explicit if the equation is semilinear. They become implicit for the rest of the call
once the explicit ones cannot go on, or are limited by stiffness.
"""

import logging

from ...algebra.runtime._options import Options
from ...algebra.runtime._ownership import Slot
from ..dae._dae import FirstOrderDAE
from ..nonlinear._krylov import Linearisation
from ..nonlinear._options import options_that_fix_steps, positive_option, positive_options
from ..steppers._etdrk4 import ETDRK4, PhiFunctionCache
from ..steppers._petsc_ts import TSStepper
from ..steppers._rosenbrock import Rosenbrock
from ..steppers._stages import StageSolver
from ..steppers._stepper import NeedsImplicitSteps, Stepper
from ._controller import AdaptiveController, FixedController
from ._request import StepsRequest

logger = logging.getLogger("fraclap_dolfinx")

# The starts of the options of TS that only concern the sizes and the number of the steps.
_CONTROL_OPTIONS = "ts_adapt", "ts_dt", "ts_time_step", "ts_max", "ts_rtol", "ts_atol", "ts_init"
# A step counts as limited by stiffness if it is over this fraction of the longest stable one.
_STIFF_FRACTION = 0.5
# The equation counts as stiff once the count of such steps reaches this number. Each non-stiff step
# lowers the count by one, so that a short transient does not cause a switch.
_MAX_STIFF_STEPS = 15
# A stiff equation switches to implicit steps only if more explicit steps than this remain. An
# implicit step costs much more than an explicit one.
_MAX_REMAINING_STEPS = 1000


def controller_for(
    request: StepsRequest, options: Options, first_step: float
) -> AdaptiveController | FixedController:
    """Return the controller that the arguments and PETSc's options of `TSAdapt` ask for."""
    if request.dt or options_that_fix_steps(options):
        return FixedController(first_step)
    default = AdaptiveController()
    limits = positive_options(options, "ts_adapt_clip") or [default.min_factor, default.max_factor]
    accepts_all = options.get("ts_adapt_always_accept") not in (None, "0", "false", "False", "no")
    return AdaptiveController(
        min(positive_option(options, "ts_adapt_safety") or default.safety, 1.0),
        min(limits[0], default.safety),
        max(limits[-1], 1.0),
        positive_option(options, "ts_adapt_dt_min") or 0.0,
        accepts_all,
    )


class MethodChoice:
    """The stepper of one call of `steps`. It is made on demand, for the present coefficients.

    Every method is collective.
    """

    def __init__(
        self,
        dae: FirstOrderDAE,
        linearisation: Linearisation,
        phi_cache: PhiFunctionCache,
        request: StepsRequest,
        options: Options,
        start: float,
    ) -> None:
        self._dae, self._linearisation, self._phi_cache = dae, linearisation, phi_cache
        self._options, self._rtol, self._horizon = options, request.rtol, request.times[-1] - start
        self._is_fixed = bool(request.dt or options_that_fix_steps(options))
        self._uses_ts = options.get("ksp_type") == "preonly" or any(
            key.startswith("ts_") and not key.startswith(_CONTROL_OPTIONS) for key in options.keys()
        )
        self._may_be_explicit = not request.implicit and not options.mentions("ts_")
        self._stepper = Slot[Stepper]()
        self._stiff_steps = 0

    def _make(self) -> Stepper:
        dae = self._dae
        if self._may_be_explicit:
            try:
                return ETDRK4(dae, self._phi_cache, self._rtol, self._horizon or 1.0)
            except NeedsImplicitSteps as reason:
                self.switch_to_implicit(dae.clock.time, str(reason))
        stages = StageSolver(dae, self._linearisation, self._options, self._rtol)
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

    @property
    def needs_consistent_start(self) -> bool:
        """Whether the equation has constraints, or the stepper needs the true time derivatives."""
        return not self.is_explicit and (self._uses_ts or not self._dae.is_plain_ode())

    def switch_to_implicit(self, time: float, reason: str) -> None:
        """Make all further steps implicit."""
        self._may_be_explicit = False
        self.destroy()
        if self._dae.system.comm.mpi.rank == 0:
            logger.info("steps are implicit from t = %g on, as %s", time, reason)

    def record_stiffness(self, stiffness: float, remaining_steps: float) -> None:
        """Count a step that stiffness limits, and raise `NeedsImplicitSteps` if they are many."""
        is_stiff = stiffness > _STIFF_FRACTION and not self._is_fixed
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

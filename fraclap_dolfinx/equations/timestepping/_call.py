"""One call of `steps`: it moves the state between the user's functions and the integrator."""

import numpy as np

from ..._arrays import Array
from ..._errors import ConvergenceError
from ...algebra.runtime._options import Options
from ..dae._clock import Clock
from ..dae._dae import FirstOrderDAE
from ..dae._initialisation import check_index
from ..dae._state import Checkpoint, State
from ..nonlinear._krylov import Linearisation
from ..nonlinear._problem import Tolerances
from ..steppers._etdrk4 import PhiFunctionCache
from ..system._data import CheckedUpdate, read_data
from ..system._diagnostics import DirichletMismatchCheck, warn_of_inexact_operators
from ._integrator import Integrator
from ._methods import MethodChoice
from ._request import StepsRequest
from ._tolerance import StepTolerance

# The tolerance of the powers' rational approximants, as a fraction of `rtol`. Their error is then
# small beside that of a step, unless the equation amplifies it.
_POWERS_FRACTION = 0.1
# The loosest tolerance of the powers. Their error is systematic, and no step's estimate sees it.
_MAX_POWERS_RTOL = 1e-5


class StepsCall:
    """The progress of one call of `steps` on one system, from output time to output time.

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
        self._request, rtol, span = request, request.rtol, request.times[-1] - start
        check_index(system)
        warn_of_inexact_operators(system, rtol)
        self.checkpoint = checkpoint.with_memory(system, request.shortest_gap(start), span, rtol)
        update = None if request.update is None else CheckedUpdate(system, request.update, rtol)
        self._dae = dae = FirstOrderDAE(system, Clock(system, request.t, update), self.checkpoint)
        tolerances = Tolerances(rtol, request.atol * np.sqrt([f.volume for f in system.fields]))
        # The span of time over which an error in u′ adds up in u. See `StepTolerance`.
        horizon = checkpoint.elapsed + span or 1.0
        horizons = np.array([horizon if rate is None else np.inf for rate in request.rates])
        methods = MethodChoice(dae, linearisation, phi_cache, request, tolerances, options, span)
        tolerance = StepTolerance(tolerances, system.time_orders, horizons)
        self._integrator = Integrator(dae, methods, tolerance, request, start)
        self._mismatch_check = DirichletMismatchCheck(system)
        self._data: list[Array] = []  # the user's data, as the last output has left them

    def _read(self) -> tuple[State, bool]:
        """Return the state with the user's `u` and `rates`, and whether anything is new."""
        system, old = self.system, self.checkpoint.derivatives.vector()
        vector = np.array(old)
        stacks, values = self._dae.unpack(vector).stacks, system.split(system.read())
        for i, rate in enumerate(self._request.rates):
            stacks[i][0] = values[i]
            if rate is not None and not self.checkpoint.is_loaded:
                stacks[i][1] = system.fields[i].read(rate, "rates")
        pairs = zip([old, *self._data], [vector, *read_data(system)], strict=False)
        is_new = system.comm.any([not self._data, *(not np.array_equal(*pair) for pair in pairs)])
        return self._dae.state(0.0, vector), is_new

    def _write(self, state: State, time: float, elapsed: float, powers_rtol: float) -> None:
        """Put a state and its time into the checkpoint, and the user's `u`, `rates` and `t`."""
        derivatives, exponentials = self._dae.unpack(state.vector), self.checkpoint.exponentials
        self.checkpoint = Checkpoint(derivatives, time, elapsed, exponentials, powers_rtol)
        self._dae.clock.write(time)
        triples = zip(self.system.fields, derivatives.stacks, self._request.rates, strict=True)
        for field, stack, rate in triples:
            field.write(stack[0], field.u)
            if rate is not None:
                field.write(stack[1], rate)

    def advance_to(self, start: float, target: float) -> None:
        """Integrate from `start` to `target`, and write the result into the user's functions.

        After a failure, those functions hold the last accepted step.
        """
        system, integrator, old = self.system, self._integrator, self.checkpoint
        usual_rtol = min(_POWERS_FRACTION * self._request.rtol, _MAX_POWERS_RTOL)
        system.set_tolerance(min(usual_rtol, old.powers_rtol))
        first_rtol = system.rtol
        self._dae.clock.start(start)
        (integrator.state, is_new), self._data, time = self._read(), [], None
        try:
            integrator.run(target, is_new)
            time = target
        except ConvergenceError:
            self._dae.clock.set_local_time(integrator.state.time)
            self._mismatch_check.warn(system.split(self._dae.values(integrator.state.vector)))
            raise
        finally:
            time = integrator.time if time is None else time
            powers_rtol = system.rtol if system.rtol < first_rtol else old.powers_rtol
            self._write(integrator.state, time, old.elapsed + (time - start), powers_rtol)
        self._mismatch_check.warn(system.split(self._dae.values(integrator.state.vector)))
        self._data = read_data(system)

"""The errors that no step's estimate sees: round-off, the powers' approximants, and poles in F.

The first two are each a small load in the residual. The stepper's `response` turns that load into
an error of each controlled quantity, which may be far larger than the load suggests, as for a small
difference of large fields.
"""

import numpy as np

from ..._arrays import Array
from ..._errors import warn_accuracy
from ..dae._dae import FirstOrderDAE, StepFailure
from ..dae._state import State
from ..steppers._stepper import Candidate
from ..system._denominators import DenominatorSigns
from ._methods import MethodChoice
from ._tolerance import StepTolerance

# If the powers' effect exceeds the tolerance, they are refitted this much closer. A refit is
# costly, so it leaves room for a further growth.
_REFIT_FACTOR = 1e-3
# A fixed step gives a warning if its estimated error is over this fraction of a quantity's largest
# norm so far. Such an estimate no longer says how large the error is.
_MAX_FIXED_STEP_ERROR = 0.05


class ErrorAudit:
    """The measurements of those errors for one call of `steps`, with their warning.

    Every method is collective.
    """

    def __init__(self, dae: FirstOrderDAE, methods: MethodChoice, tolerance: StepTolerance) -> None:
        self._dae, self._system = dae, dae.system
        self._methods, self._tolerance = methods, tolerance
        self._has_warned = False
        self._signs = DenominatorSigns(dae.system)

    def _inputs(self, state: State) -> list[Array]:
        """Set the clock to a state's time, and return the system's inputs there."""
        self._dae.clock.set_local_time(state.time)
        return self._dae.inputs(self._dae.unpack(state.vector))

    def _effect(self, loads: list[Array], state: State, step: float) -> Array:
        stepper = self._methods.stepper
        try:
            return sum((stepper.response(state, step, load) for load in loads), 0 * state.norms)
        except StepFailure:  # the next step fails too, and names the cause
            return 0 * state.norms

    def check_poles(self, before: State, after: State) -> None:
        """Raise a `StepFailure` if a step has crossed a pole of F."""
        if self._signs.differ(self._dae.values(before.vector), self._dae.values(after.vector)):
            raise StepFailure("a denominator in F changes its sign")

    def measure_roundoff(self, state: State, step: float) -> None:
        """Give the tolerance the round-off of a step from this state."""
        omitted, clock = self._methods.stepper.omitted, self._dae.clock
        loads = self._system.roundoff(
            self._inputs(state), omitted, clock.time_perturbation(state.time)
        )
        self._tolerance.set_roundoff(self._effect(loads, state, step), step)

    def refit_powers(self, state: State, step: float, norms: Array) -> bool:
        """Tighten the powers if they spoil quantities of these norms. Return whether they were.

        A quantity with the norm 0 is not judged.
        """
        system = self._system
        loads = system.approximation_loads(self._inputs(state), self._methods.stepper.omitted)
        is_missed = self._effect(loads, state, step) > self._tolerance.allowed(norms, step)
        return bool(is_missed[norms > 0].any()) and system.set_tolerance(
            _REFIT_FACTOR * system.rtol
        )

    def _warn(self, is_chosen: Array, message: str) -> None:
        """Warn once, with the label of the first chosen quantity's field for the braces."""
        for i in self._tolerance.fields[is_chosen][:1]:
            self._has_warned = True
            warn_accuracy(message.format(self._system.fields[i].label))

    def warn_of_roundoff(self, state: State, step: float) -> None:
        """Warn if round-off exceeds the tolerance of a field at an output time."""
        tolerance = self._tolerance
        if tolerance.is_near_roundoff().any() and not self._has_warned:
            self.measure_roundoff(state, step)  # the last measurement is too old to warn by
            self._warn(
                tolerance.is_near_roundoff()
                & (np.arange(len(state.norms)) < len(self._system.fields)),
                f"rtol={tolerance.rtol:g} was not reached at t = {self._dae.clock.time:g}: u{{}} "
                "is near the round-off of its equation",
            )

    def warn_of_long_step(self, state: State, step: float, candidate: Candidate) -> None:
        """Warn if a fixed step's estimated error is a large part of a quantity's size."""
        largest = np.maximum(self._tolerance.largest_norms, candidate.state.norms)
        sizes = np.where(state.norms > 0, _MAX_FIXED_STEP_ERROR * largest, np.inf)
        if (candidate.errors > sizes).any() and not self._has_warned:
            self.measure_roundoff(state, step)
            self._warn(
                candidate.errors > sizes + self._tolerance.allowed(state.norms, step),
                f"a fixed step of {step:g} is far too long at t = {self._dae.clock.time:.9g}: its "
                f"estimated error is over {_MAX_FIXED_STEP_ERROR:.0%} of u{{}}",
            )

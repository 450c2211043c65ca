"""The interface between the integrator and a method that takes single time steps.

A stepper neither accepts a step nor chooses its size, and it keeps no state of the solution. Times
are local (see `_clock.py`), and errors are those of the controlled quantities (see
`_tolerance.py`).
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

from ..._arrays import Array
from ..dae._state import State
from ..forms._linear_form import Functions

# The map from the controlled quantities' norms after a step to their allowed errors.
AllowedErrors: TypeAlias = Callable[[Array], Array]


class Candidate(NamedTuple):
    """The result of a step.

    Attributes:
        errors: The estimated local error of each controlled quantity.
        data_errors: The further errors from data that are not smooth (see `_breaks.py`).
        stiffness: For an explicit method, the step size over the longest stable one.
    """

    state: State
    errors: Array
    data_errors: Array | float = 0.0
    stiffness: float = 0.0


class NeedsImplicitSteps(Exception):
    """The signal that an implicit method must take over, with the reason."""


class Stepper(Protocol):
    """A one-step method.

    Every method is collective, and may raise `StepFailure` or `NeedsImplicitSteps`.

    Attributes:
        order: The power of the step size with which the error estimate falls.
        longest_step: The longest step that the method can take.
        omitted: The time derivatives and the powers that the method treats exactly.
    """

    order: int
    longest_step: float
    omitted: Functions

    def attempt(self, state: State, step: float, allowed: AllowedErrors) -> Candidate:
        """Take one step from a state. `allowed` sets the accuracy of the solves within it."""

    def residual(self, state: State, time: float) -> Array:
        """Return the residual of a state for the data at another time, without `omitted` terms.

        Only its changes with the time are read, so it may lack any term that has none.
        """

    def response(self, state: State, step: float, load: Array) -> Array:
        """Return about the errors that a constant load in the residual causes within a step."""

    def destroy(self) -> None:
        """Free the PETSc objects."""

"""The time as the user's forms and boundary conditions see it.

The steppers count a *local time* from the last output time or break, since a short step would be
lost to round-off if it were added to a large time.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from ..._arrays import EPS, Array
from ...discrete._operator import update_dirichlet_values
from ..forms._linear_form import Functions, LinearForm
from ..system._data import CheckedUpdate
from ..system._system import System

# Two times this many units in the last place apart count as one. That covers the different ways to
# compute a time, such as 3 * 0.1 and 0.3.
SAME_TIME_ULPS = 4
# The increment of a finite difference in time, as a fraction of the step. It balances truncation
# against round-off.
_DIFFERENCE_FRACTION = 1e-5
_CONSTANT_OPERATOR_ADVICE = (
    "which would change the operator within a step. Put a factor that depends on the time in front "
    "of the power, or change the operator at an output time"
)


class Clock:
    """The map from the steppers' local time to the user's `t`, `update` and Dirichlet values.

    Every method that sets a time is collective, except for `write`.

    Attributes:
        origin: The user's time at which the local time is 0.
        earliest, latest: The limits of the user's time, which keep the data on one side of a break.
        time: The user's time that was set last, or NaN while it is being set.
        matters: Whether the user gave `t` or `update`, so that data can depend on time.
    """

    def __init__(
        self, system: System, t: fem.Constant | None, update: CheckedUpdate | None
    ) -> None:
        self._system, self._t, self._update = system, t, update
        self.matters = t is not None or update is not None
        for operator in system.operators if t is not None else ():
            if any(t is original for original in operator.discrete.frozen.originals):
                raise ValueError(f"t is in a form of an operator, {_CONSTANT_OPERATOR_ADVICE}")

    def start(self, origin: float) -> None:
        """Set the origin, and call `set_time`, which runs the user's `update` and may raise.

        If there is an `update`, the operators' coefficients are recorded first, to detect changes.
        """
        operators = self._system.operators if self._update else ()
        self._snapshots = [
            operator.discrete.snapshot.with_current_values() for operator in operators
        ]
        self.time = np.nan
        self.move_origin(origin, -np.inf)
        self.set_time(origin)

    def move_origin(self, origin: float, earliest: float) -> None:
        """Count the local time from a new origin, and read no data from before `earliest`."""
        self.origin, self.earliest, self.latest = origin, earliest, np.inf

    def user_time(self, local_time: float) -> float:
        """Return the time at which the data are read for a local time."""
        if local_time >= (1 - SAME_TIME_ULPS * EPS) * (self.latest - self.origin):
            return self.latest  # the sum below could miss it by round-off
        return min(max(self.origin + local_time, self.earliest), self.latest)

    def set_local_time(self, local_time: float) -> None:
        """Call `set_time` for a local time."""
        self.set_time(self.user_time(local_time))

    def set_time(self, time: float) -> None:
        """Set `t`, call `update`, and reread the Dirichlet values. Raise if an operator changes.

        This is skipped if the time is unchanged, or if the user gave neither `t` nor `update`.
        """
        if time == self.time or not self.matters:
            self.time = time
            return
        self.time, system = np.nan, self._system
        self.write(time)
        if self._update is not None:
            self._update(time)
        is_new = any(operator.discrete.A_h is not operator.A_h for operator in system.operators)
        if is_new or any(snapshot.has_new_coefficients() for snapshot in self._snapshots):
            raise ValueError(
                f"update has changed a coefficient of an operator, {_CONSTANT_OPERATOR_ADVICE}"
            )
        for operator in system.operators:
            update_dirichlet_values(operator.A)
        system.read_dirichlet_values()
        self.time = time

    def constant_rows(self, omitted: Functions) -> list[LinearForm]:
        """Return the equations that plainly don't depend on time, without the `omitted` terms."""
        powers = [p.function for p in self._system.powers if p.function not in omitted]
        return [
            row
            for row in (self._system.rows if self._update is None else ())
            if not row.has(powers)
            and not (row.form and any(c is self._t for c in row.form.constants()))
        ]

    def write(self, time: float) -> None:
        """Put a time into the user's constant, and do nothing else."""
        if self._t is not None:
            self._t.value = time

    def check_orders(self) -> None:
        """Raise if a power's order, or its function φ, has changed since the system was made.

        This is checked only if the data depend on time, since nothing else changes within a step.
        """
        if self.matters and any(power.has_changed() for power in self._system.powers):
            raise ValueError(
                f"the order s of a power depends on the time, {_CONSTANT_OPERATOR_ADVICE}"
            )

    def derivative(self, f: Callable[[float], Array], time: float, step: float) -> Array | float:
        """Return the derivative of f just after a local time, by a finite difference.

        The data may jump at that time itself, so f is not evaluated there.
        """
        if not self.matters:
            return 0.0
        ulps = SAME_TIME_ULPS * float(np.spacing(abs(self.origin + time)))
        first, second = (time + k * max(_DIFFERENCE_FRACTION * step, ulps) for k in (1, 2))
        gap = self.user_time(second) - self.user_time(first)
        return -(f(first) - f(second)) / gap if gap else 0.0

    def time_perturbation(self, local_time: float) -> Callable[[int], None]:
        """Return a function of k that calls `set_time` for k floating-point numbers later."""
        time = self.user_time(local_time)
        return lambda count: self.set_time(time + count * float(np.spacing(abs(time))))

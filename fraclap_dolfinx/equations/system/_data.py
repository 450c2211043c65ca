"""The data of an equation, and warnings of data that the solvers cannot follow.

The *data* are the user's functions and constants that the forms and the Dirichlet conditions read.
The solvers take them to depend on the time alone. Data that depend on an unknown, or on chance,
would give a wrong result that no error estimate sees.
"""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array
from ..._errors import StaleWarning, warn, warn_accuracy
from ...discrete._operator import dirichlet_sources
from ...discrete.mesh._environment import cpp_object
from ...discrete.spaces._views import is_alias
from ._system import System


def warn_of_frozen_unknowns(system: System) -> None:
    """Warn of each unknown that an operator's form or a Dirichlet value reads.

    A condition that takes its values from the field that it constrains gives no warning. It only
    keeps that field's own values, so it stays true.
    """
    for field in system.fields:
        coefficients = [
            coefficient
            for operator in system.operators
            for coefficient in operator.discrete.frozen.originals
        ]
        values = [bc.g for other in system.fields if other is not field for bc in other.bcs]
        for operator in system.operators:
            if operator not in field.constraining_operators:
                values += dirichlet_sources(operator.A)
        if any(is_alias(field.u, coefficient) for coefficient in coefficients):
            warn(
                f"u{field.label} is in a form of an operator, which keeps the values that it had "
                "when the operator was made or updated. Move the nonlinearity into F, or call "
                "A.update() and solve again until the result stays the same",
                StaleWarning,
            )
        if any(is_alias(field.u, value) for value in values):
            warn(
                f"u{field.label} is a Dirichlet value, which is read as data and does not follow "
                "the solution. Couple the fields by a term on the boundary in F",
                StaleWarning,
            )


def read_data(system: System) -> list[Array]:
    """Return a copy of the values of each coefficient, constant and Dirichlet condition."""
    data = [power.source for power in system.powers if power.source is not None]
    for linear_form in (*system.rows, *system.arguments):
        if linear_form.form:
            data += [*linear_form.form.coefficients(), *linear_form.form.constants()]
    data += [bc.g for field in system.fields for bc in field.bcs]
    data += [value for operator in system.operators for value in dirichlet_sources(operator.A)]
    objects = map(cpp_object, data)
    return [np.array(one.x.array if hasattr(one, "x") else one.value) for one in objects]


class CheckedUpdate:
    """A user's `update`, with a test that it is a function of the time alone.

    The calls number 1, 2, 4, 8 and so on are repeated with the same time. So the test costs next to
    nothing, and still finds noise that sets in late. A call is collective.
    """

    def __init__(self, system: System, update: Callable[[float], object], rtol: float) -> None:
        """A repeated call may change each datum by `rtol` times its largest value."""
        self._system, self._update, self._rtol = system, update, rtol
        self._calls = 0
        self._has_warned = False

    def __call__(self, time: float) -> None:
        comm = self._system.comm
        comm.run_callback(self._update, time)
        self._calls += 1
        if self._has_warned or self._calls.bit_count() > 1:
            return
        before = read_data(self._system)
        comm.run_callback(self._update, time)
        for first, second in zip(before, read_data(self._system), strict=True):
            # A value that is not finite is left to the residual's own check.
            is_finite = np.isfinite(first) & np.isfinite(second)
            first, second = first[is_finite], second[is_finite]
            if comm.max(np.abs(second - first)) > self._rtol * comm.max(np.abs(first)):
                self._has_warned = True
                warn_accuracy(
                    f"update gave different data in two calls with t = {time:.9g}, so rtol may be "
                    "missed. It must depend on the time alone: draw any noise between two output "
                    "times"
                )
                return

"""`FractionalProblem`, a shorthand for the semilinear `Equation` u′ + Aˢu + F(u) = 0.

A is an elliptic operator, s its order, u′ the time derivative, and F the user's residual form.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from .._errors import warn_accuracy
from ..discrete._operator import EllipticOperator, discretisation_of
from ..discrete.assembly._forms import FormCompiler
from ..discrete.spaces._space import Space
from ..scalar._user import Phi
from . import _arguments as arguments
from ._equation import Equation
from .forms._lowering import Row, is_in_space
from .forms._markers import read_order
from .forms._nodes import PowerMarker, RateMarker


def _row(label: str, given: Mapping[str, Any]) -> Row:
    """Check one field's arguments, and return its equation. Collective."""
    A, s, F, u = given["A"], given["s"], given["F"], given["u"]
    discrete = None if A is None else discretisation_of(A)
    space = Space(u.function_space) if discrete is None else discrete.space
    with space.comm.collective_errors():
        if not is_in_space(u, space):
            raise ValueError(f"u{label} must be a real Function in the space of A{label}")
        if A is not None:
            read_order(f"s{label}", s, minimum=0)
        is_zero = F is None or (isinstance(F, int | float) and F == 0)
        form = None if is_zero else arguments.checked_form(label, F)
    if A is None and s is not None and not (isinstance(s, int | float) and s == 0):
        warn_accuracy(
            f"s{label} is ignored, since A{label} is None: pass an operator, or None as the order"
        )
    compiler = FormCompiler(space, None, None) if discrete is None else discrete.compiler
    # The terms u′ and Aˢu, which are multiplied by the mass matrix and added to F.
    mass_terms = [RateMarker(u, 1.0), *([] if A is None else [PowerMarker(A, s, u, label, True)])]
    return Row(label, u, space, compiler, form, given["bcs"], mass_terms, may_be_periodic=False)


class FractionalProblem(Equation):
    """The `Equation` m(u′, v) + m(Aˢu, v) + F(u; v) = 0, where m is the operator's mass.

    For a system, `A`, `s`, `F`, `u` and any `bcs` are lists with an entry for each field. Where
    `A[i]` is None, that field has no fractional term, and no conditions but its `bcs`.

    Args:
        A: The operator. With non-zero Dirichlet values, the power acts on u minus their lifting.
        s: The order, as a number or a `Constant`, or a vectorised function φ(λ) that stands for λˢ.
        F: Any UFL residual, as for DOLFINx's `NonlinearProblem`. It is compiled with A's options.
        u: The function that holds the initial value or guess, and then the result.
        bcs: Dirichlet conditions on further dofs of u. They are not part of A, which still acts on
            the values of u there.
        petsc_options: Options for the SNES, the TS and their KSP.
        petsc_options_prefix: Their prefix, by default `"fraclap_problem_"`.

    Example:
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> with fl.FractionalProblem(A, 0.75, (u**3 - 1) * v * ufl.dx, u) as problem:
        ...     times = list(problem.steps([0.1, 0.2]))
        ...     record = problem.solve()
    """

    def __init__(
        self,
        A: EllipticOperator | Sequence[EllipticOperator | None],
        s: Phi | fem.Constant | Sequence[Phi | fem.Constant | None],
        F: ufl.Form | Sequence[ufl.Form],
        u: fem.Function | Sequence[fem.Function],
        *,
        bcs: Sequence[fem.DirichletBC] | Sequence[Sequence[fem.DirichletBC]] = (),
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        comm, fields = arguments.arguments_by_field(u, bcs, A=A, s=s, F=F)
        with comm.collective_errors():
            # Only a system may have None for A. For a single field, `discretisation_of` refuses it.
            operators = [
                given["A"] for label, given in fields.items() if given["A"] is not None or not label
            ]
            periodic = [discretisation_of(operator).dofs.periodic for operator in operators]
        comm.assert_same(A=[given["A"] is None for given in fields.values()])
        rows = [_row(label, given) for label, given in fields.items()]
        for row, given in zip(rows, fields.values(), strict=True):
            if any(periodic) and given["A"] is None and not row.space.V.ufl_element().discontinuous:
                warn_accuracy(
                    f"u{row.label} is not periodic, since A{row.label} is None. To make it so, "
                    "pass a periodic operator with the function lambda lam: 0 * lam as its order"
                )
        self._set_up(rows, petsc_options, petsc_options_prefix)

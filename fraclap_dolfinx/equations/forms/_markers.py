"""The two symbols that UFL lacks: a power of an operator, and a derivative in time.

Each returns a *marker*: a node of UFL, defined in `_nodes.py`, that `_lowering.py` later replaces
by a `Function`.
"""

from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments

from ... import _checks as check
from ...algebra.runtime._communicator import communicator_of
from ...discrete._operator import EllipticOperator, discretisation_of
from ...scalar._user import Phi
from ._nodes import PowerMarker, RateMarker


def read_order(name: str, s: Any, minimum: float = -float("inf")) -> Phi:
    """Return `s` if it is a function of λ, and otherwise its present value.

    A value under `minimum` is refused, and so is any UFL expression but a `Constant`.
    """
    if isinstance(s, fem.Constant):
        return check.real(name, s.value, minimum=minimum)
    if isinstance(s, ufl.classes.Expr):
        raise TypeError(
            f"{name} must be a number, a Constant or a function of λ, not another UFL expression"
        )
    return s if callable(s) else check.real(name, s, minimum=minimum)


def power(A: EllipticOperator, s: Phi | fem.Constant, e: Any) -> ufl.classes.Expr:
    """Return Aˢe, as a UFL expression for the residual of an `Equation`. Collective.

    The expression e is first projected into A's space, in A's mass. For a positive power, A's
    Dirichlet values are those of e, as in `apply_power`. For a negative one they are those of the
    result, as in `solve`, and a part of e in A's null space is dropped.

    `ufl.replace` reaches e and a `Constant` s. `ufl.derivative` differentiates through the power,
    so it turns an energy into its residual.

    Args:
        A: The operator.
        s: Any real number, a `Constant`, or a vectorised function φ(λ) that stands for λˢ. A φ
            whose absolute value is smaller at the top of the spectrum than at the bottom counts as
            a negative power.
        e: A UFL expression. It may contain the unknowns, `Dt` and other powers.

    Example:
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> F = (fl.Dt(u) + fl.power(A, 0.5, u**2)) * v * ufl.dx
    """
    with discretisation_of(A).comm.collective_errors():
        read_order("s", s)
        if not isinstance(e, ufl.classes.Expr):
            if isinstance(e, ufl.Form) or callable(e):
                raise TypeError(f"e must be a UFL expression, not a {type(e).__name__}")
            values = check.reals("e", e)
            e = ufl.as_tensor(values.tolist()) if values.ndim else ufl.as_ufl(float(values))
        if extract_arguments(e):
            raise ValueError(
                "power cannot act on a test or trial function: let the whole power act on the "
                "unknown, as in power(A, s, u) * v"
            )
        if e.ufl_shape != tuple(A.V.value_shape) or e.ufl_free_indices:
            raise ValueError(
                f"power needs an expression of A's shape {tuple(A.V.value_shape)}, without free "
                f"indices, and e has the shape {e.ufl_shape}"
            )
        return PowerMarker(A, s, e)


def Dt(u: fem.Function, order: float = 1) -> ufl.classes.Expr:
    """Return a derivative of an unknown in time, for the residual of an `Equation`. Collective.

    `ufl.derivative` takes it to be independent of u, and accepts it as the variable.

    Args:
        u: The unknown itself. Write `Dt(u)[0]` for a component, and `grad(Dt(u))` for a gradient.
        order: A number above 0 and at most 2. If it is not whole, the derivative is Caputo's.

    Example:
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> F = (fl.Dt(u, 2) + fl.power(A, 0.5, u + fl.Dt(u))) * v * ufl.dx
    """
    if not isinstance(u, fem.Function):
        raise TypeError(
            f"Dt takes an unknown Function, not {type(u).__name__}: move Dt inside the expression "
            "by the chain rule, and write Dt(u, 2) for a second derivative"
        )
    with communicator_of(u.function_space.mesh.comm).collective_errors():
        if isinstance(order, ufl.classes.Expr):
            raise TypeError("Dt's order must be a plain number, not a Constant or an expression")
        order = check.real("Dt's order", order)
        if not 0 < order <= 2:
            raise ValueError(f"Dt's order must be above 0 and at most 2, not {order:g}")
    return RateMarker(u, order)

"""Solve for a steady state by Newton's method, and estimate its error.

In each field the estimate is the sum of two parts. Newton's method gives the first. The second is
the effect of the powers' rational approximants: the Newton correction for the load that an error
of their size would cause. If that part is too large, they are refitted.
"""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, euclidean_norm
from ..._errors import ConvergenceError, warn_accuracy
from ...algebra.runtime._options import Options
from ...algebra.runtime._progress import Progress
from ..system._diagnostics import DirichletMismatchCheck
from ._krylov import JacobianSolver, Linearisation
from ._newton import Newton, Root
from ._problem import ALMOST_ZERO, AffineInputs, AlgebraicProblem, Iterate, Tolerances

# The powers' first tolerance, as a fraction of `rtol`. It leaves room for a Jacobian that amplifies
# their errors, so that they seldom need a second fit. That fit aims at this fraction of its limit.
_POWERS_FRACTION = 1e-2
# In the powers' first tolerance, `rtol` is capped at this value. That limits their systematic error
# in the residual and the Jacobian.
_MAX_RTOL_FOR_POWERS = 1e-3
# The powers are refitted if their effect exceeds this fraction of the tolerance. With the half that
# Newton's method takes, the sum stays under the tolerance.
_MAX_APPROXIMATION_FRACTION = 0.4


@dataclass(frozen=True)
class SteadyState:
    """The record of `Equation.solve`. The result itself is in `u`.

    Attributes:
        iterations: The steps of Newton's method.
        krylov_iterations: The iterations of all their linear solves.
        num_solves: All shifted solves with the operators, those for the residuals included.
        error_estimate: An estimate, not a bound, of the distance from the solution on this mesh. It
            is absolute, in the norm of `m`, and for a system over all fields together.
    """

    iterations: int
    krylov_iterations: int
    num_solves: int
    error_estimate: float


def _refined_root(
    newton: Newton, problem: AlgebraicProblem, tolerances: Tolerances, x: Array
) -> Root:
    """Find a root with approximants that are close enough, and add their effect to its errors."""
    system = problem.system

    def effect(iterate: Iterate, is_rough: bool) -> Array:
        """Return the effect of all powers by one solve. Unequal weights prevent cancelling."""
        inputs = problem.inputs(iterate.x)
        loads = system.approximation_loads(inputs)
        loads += system.approximation_loads(inputs, is_rough=True) if is_rough else []
        total = sum((load * (1 + k) ** 0.5 for k, load in enumerate(loads)), np.zeros(system.size))
        return newton.correction(iterate, total).norms

    while not (root := newton.solve(x)).failure and root.iterate.is_finite:
        x = root.iterate.x
        # The error is not local, and an unsymmetric Jacobian may amplify it most where u is small.
        effects = effect(root.iterate, not problem.linearisation.preconditioner.is_definite)
        allowed = _MAX_APPROXIMATION_FRACTION * tolerances.at(root.iterate.norms)
        with np.errstate(over="ignore"):
            excess = (effects / (allowed + ALMOST_ZERO)).max()
        if excess <= 1:
            return root._replace(errors=root.errors + effects)
        if not system.set_tolerance(_POWERS_FRACTION * system.rtol / excess):
            # Noise overrates the error where F takes a power's gradient, so it gives no warning.
            return root._replace(errors=root.errors + effect(root.iterate, is_rough=False))
    return root


def _are_zero(problem: AlgebraicProblem, iterate: Iterate, is_chosen: Array) -> bool:
    """Return whether the equations hold up to round-off if the chosen fields are set to zero."""
    system = problem.system
    x = np.where(system.expand(is_chosen), 0.0, iterate.x)
    loads = [*system.roundoff(problem.inputs(x)), *system.approximation_loads(problem.inputs(x))]
    return problem.is_roundoff(np.where(iterate.is_inactive, problem.residual(x), 0.0), loads)


def steady_state(
    linearisation: Linearisation,
    tolerances: Tolerances,
    bounds: Array | None,
    options: Options,
    progress: Progress,
) -> SteadyState:
    """Solve from the user's functions, and leave the last iterate in them. Collective."""
    system, counts = linearisation.system, linearisation.system.counts
    before = counts.krylov_iterations, counts.num_solves
    system.set_tolerance(_POWERS_FRACTION * min(tolerances.rtol, _MAX_RTOL_FOR_POWERS))
    x = system.read()
    # F's inputs are the fields and then their time derivatives. Newton's unknown x gives the
    # fields as 1 · x, and the derivatives as 0 · x.
    coefficients = [1.0] * len(system.fields) + [0.0] * len(system.rates)
    inputs = AffineInputs([0.0] * len(coefficients), coefficients)
    problem = AlgebraicProblem(linearisation, inputs, bounds)
    mismatch_check = DirichletMismatchCheck(system)
    try:
        with JacobianSolver(linearisation) as solver:
            newton = Newton(problem, solver, tolerances, options, progress)
            iterate, errors, failure = _refined_root(newton, problem, tolerances, x)
        if failure:
            advice = (
                "The equation may have no solution near the start: try another start, or approach "
                "a solution by steps()"
            )
            if system.is_linear_in(system.inputs):
                advice = "The equation is linear, so its matrix may be singular, or nearly so"
            raise ConvergenceError(
                f"Newton's method failed after {newton.iterations} steps with {failure}. u is its "
                f"last iterate. {linearisation.obstacle or advice}"
            )
        # A field that is zero up to round-off has no relative error to speak of. But with an
        # inexact operator any field may seem so.
        is_missed = errors > tolerances.at(iterate.norms)
        if is_missed.any() and system.operators_roundoff <= tolerances.rtol:
            is_missed &= not _are_zero(problem, iterate, is_missed)
    finally:
        latest = problem.latest
        system.write(system.split(latest.x if latest and system.is_finite(latest.x) else x))
    progress.show(1.0, f"{newton.iterations} steps")
    mismatch_check.warn(system.split(iterate.x))
    for i in np.flatnonzero(is_missed)[:1]:
        warn_accuracy(
            f"rtol={tolerances.rtol:g} was not reached: round-off, or a nearly singular Jacobian, "
            f"leaves an estimated error of {errors[i] / (iterate.norms[i] or 1.0):.2g} times the "
            f"norm of u{system.fields[i].label}"
        )
    work = counts.krylov_iterations - before[0], counts.num_solves - before[1]
    return SteadyState(newton.iterations, *work, euclidean_norm(errors))

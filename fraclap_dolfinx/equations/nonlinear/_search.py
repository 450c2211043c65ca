"""The search for a root, by PETSc's SNES. It only proposes a point, which `_newton.py` then tests.

SNES runs an inexact Newton method with flexible GMRES. The linear tolerances are those of Eisenstat
and Walker (Choosing the forcing terms in an inexact Newton method, SIAM J. Sci. Comput., 1996). It
uses a backtracking line search, or its reduced-space active-set method if there are bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..._arrays import Array
from ...algebra.runtime._failures import reason_name
from ...algebra.runtime._options import Options
from ...algebra.runtime._ownership import ResourceOwner
from ...algebra.runtime._shell import set_preconditioner
from ._krylov import KRYLOV_SETTINGS, shell_matrix
from ._options import explaining_petsc_errors
from ._problem import ALMOST_INFINITE, AlgebraicProblem, Iterate

_SETTINGS = {
    **KRYLOV_SETTINGS,
    "ksp_type": "fgmres",  # iterative solves make the preconditioner vary
    "snes_linesearch_type": "bt",
    "snes_ksp_ew": None,  # Eisenstat and Walker's tolerances: no solve is tighter than it need be
    "snes_ksp_ew_rtol0": 0.05,
    "snes_ksp_ew_rtolmax": 0.1,
    "snes_stol": 0.0,
    "snes_divergence_tolerance": ALMOST_INFINITE,
}
# Before version 3.24, PETSc limits the norm of a step to 1e8, whatever the units.
if PETSc.Sys.getVersion() < (3, 24):
    _SETTINGS["snes_linesearch_maxstep"] = ALMOST_INFINITE
# The zero tolerance of the active-set method is 0, since an iterate on a bound lies exactly on it.
_WITH_BOUNDS = {"snes_type": "vinewtonrsls", "snes_vi_zero_tolerance": 0.0}
_REASONS = PETSc.SNES.ConvergedReason
# A step has stalled if it leaves more than this fraction of the residual.
_STALL_RATIO = 0.9
# The search pauses after this many stalled steps in a row, since round-off may be the cause. A
# single stalled step is common far from the root.
_MAX_STALLS = 3
# The failed linear solves that the search puts up with, if no stronger preconditioner is left.
_MAX_FAILED_SOLVES = 3


class SearchResult(NamedTuple):
    """The end of a search.

    Attributes:
        failure: PETSc's name for the reason why the search has failed, or "".
        reduction: The last norm of the scaled residual over the first.
    """

    iterate: Iterate
    iterations: int
    failure: str
    reduction: float


def _row_divisors(problem: AlgebraicProblem, start: Iterate) -> Array:
    """Return divisors that scale all equations to one size, so that the line search sees each."""
    system, linearisation = problem.system, problem.linearisation
    sizes = system.load_norms(start.residual)
    if len(sizes) > 1:
        # An equation may start with a tiny residual, so the size of its terms counts too: the
        # Jacobian times each field in turn, or times its step if that is the larger.
        step = linearisation.precondition(start.residual)
        exceeds_step = system.expand(start.norms > system.norms(step))
        typical = np.where(exceeds_step, start.x, step) * problem.is_free
        for field_selector in np.eye(len(sizes)) if system.is_finite(step) else ():
            terms = linearisation.jacobian(typical * system.expand(field_selector))
            sizes = np.maximum(sizes, system.load_norms(terms))
        if not sizes.all():
            after_step = system.load_norms(problem.residual(start.x - step))
            sizes = np.where(sizes > 0, sizes, after_step)
    return system.weights * system.expand(np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0))


def search(
    problem: AlgebraicProblem,
    start: Iterate,
    reduction: float,
    max_iterations: int,
    options: Options,
    report: Callable[[int, float], None],
) -> SearchResult:
    """Run SNES from the problem's latest iterate, until the residual has fallen by `reduction`.

    `report` gets the number of steps, and the residual over its target. Collective.
    """
    system, linearisation, bounds = problem.system, problem.linearisation, problem.bounds
    divisors = _row_divisors(problem, start)
    first = float(system.comm.euclidean_norms([start.residual * start.is_inactive / divisors])[0])
    history: list[float] = []
    nullity = len(linearisation.null_vectors.vectors)

    def point(x: PETSc.Vec) -> Array:
        """Return x with the start's Dirichlet values, which a failed line search may lose."""
        return np.where(problem.is_free, x.array_r, start.x)

    def adopt(x: PETSc.Vec) -> Iterate:
        latest = problem.latest
        is_known = latest is not None and not system.comm.any(point(x) != latest.x)
        return latest if latest and is_known else problem.iterate_at(point(x))

    def residual(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array[:] = problem.residual(point(x)) / divisors

    def linearise(snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        adopt(x)
        J.assemble()

    def product(x: Array) -> Array:
        return linearisation.jacobian(x * problem.is_free) / divisors

    def precondition(r: Array) -> Array:
        if bounds is None:
            return linearisation.precondition(r * divisors)
        # The active-set method passes only the inactive entries, and numbers them globally.
        is_inactive, whole = np.zeros(system.size, dtype=bool), np.zeros(system.size)
        is_inactive[snes.getVIInactiveSet().indices - x.owner_range[0]] = True
        whole[is_inactive] = r * divisors[is_inactive]
        return linearisation.precondition(whole, is_inactive & problem.is_free)[is_inactive]

    def test(snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        history.append(norms[2])
        report(iteration, norms[2] / (reduction * first or 1.0))
        recent = np.array(history[-_MAX_STALLS - 1 :])
        has_stalled = np.count_nonzero(recent[1:] > _STALL_RATIO * recent[:-1]) == _MAX_STALLS
        if norms[2] <= reduction * first or has_stalled:
            return int(_REASONS.CONVERGED_ITS)
        if not adopt(snes.getSolution()).is_finite:
            return int(_REASONS.DIVERGED_JACOBIAN_DOMAIN)
        return int(_REASONS.DIVERGED_MAX_IT if iteration >= max_iterations else _REASONS.ITERATING)

    preconditioner = linearisation.preconditioner
    settings = {
        **_SETTINGS,
        **({} if bounds is None else _WITH_BOUNDS),
        "ksp_atol": reduction * first / 2,
        "ksp_max_it": preconditioner.max_iterations,
        "snes_max_it": max_iterations,
        "snes_max_linear_solve_fail": 1 if preconditioner.can_strengthen else _MAX_FAILED_SOLVES,
    }
    with ResourceOwner() as owner:
        snes = owner.own(PETSc.SNES().create(system.comm.mpi))
        J = owner.own(shell_matrix(system, product))
        vectors = []
        for values in (start.x, 0.0, *(() if bounds is None else bounds)):
            vectors.append(owner.own(J.createVecRight()))
            vectors[-1].array[:] = values
        x, f, *limits = vectors
        with explaining_petsc_errors("Newton's method failed", options), options.active(settings):
            snes.setOptionsPrefix(options.prefix)
            snes.setFunction(residual, f)
            snes.setJacobian(linearise, J)
            set_preconditioner(snes.getKSP(), lambda r, out: np.copyto(out, precondition(r)))
            snes.setFromOptions()
            if limits:
                snes.setVariableBounds(*limits)
            snes.setConvergenceTest(test)
            snes.solve(None, x)
        system.counts.krylov_iterations += snes.getLinearSolveIterations()
        reason = snes.getConvergedReason()
        end = adopt(x) if system.is_finite(x.array_r) else problem.iterate_at(start.x)
        if 0 < nullity == len(linearisation.null_vectors.vectors):
            # For a load that nothing balances, GMRES amplifies round-off along the null vectors.
            end = problem.iterate_at(end.x - linearisation.null_vectors.part_of(end.x - start.x))
        failure = reason_name(PETSc.SNES, reason) if reason < 0 else ""
        return SearchResult(end, snes.its, failure, history[-1] / first if history and first else 1)

"""Newton's method by PETSc's SNES, stopped by an estimate of the error and not by the residual.

The preconditioned residual P⁻¹R would be the error if P were the Jacobian. The steps δ show how far
it falls short. So the estimate is max ‖δ‖/‖P⁻¹R‖ over the last steps, times the present ‖P⁻¹R‖.
"""

from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from .._arrays import EPS, Array, length
from .._errors import ConvergenceError, warn_accuracy
from ..algebra._failures import cause_of, reason_name
from ..algebra._options import Options
from ._krylov import KRYLOV, jacobian_matrix, set_preconditioner
from ._system import JACOBIAN_RTOL, System

_SETTINGS = {
    **KRYLOV,
    "snes_linesearch_type": "bt",
    "snes_ksp_ew": None,  # Eisenstat and Walker's tolerances: no solve is tighter than it need be
    "snes_ksp_ew_rtol0": 0.05,
    "snes_ksp_ew_rtolmax": 0.1,
    "snes_max_linear_solve_fail": 3,
    "snes_max_it": 50,
    "snes_stol": 0.0,
    "snes_divergence_tolerance": 1e300,
}
if PETSc.Sys.getVersion() < (3, 24):  # which cuts a step's norm to 1e8, whatever the units
    _SETTINGS["snes_linesearch_maxstep"] = 1e300
# The edge of a contact set moves a few cells in a step. A state on a bound lies exactly on it.
_WITH_BOUNDS = {"snes_type": "vinewtonrsls", "snes_max_it": 500, "snes_vi_zero_tolerance": 0.0}
_OPERATOR_SHARE, _FINEST = 1e-2, 1e-13  # of `rtol` goes to the fractional term, down to round-off
_UNMEASURED = 30.0  # the error over ‖P⁻¹R‖, until a step has shown it
_MEASURED_STEPS = 3
_AIM = 0.5  # of `rtol`
_LAST_SOLVE = 0.1  # of the aim, since a residual and an error do not fall quite alike


@dataclass(frozen=True)
class SteadyState:
    """The record of `FractionalProblem.solve`. The result itself is in `u`.

    Attributes:
        iterations: The steps of Newton's method.
        krylov_iterations: The iterations of all their linear solves.
        num_solves: The shifted solves with the operators that those took.
        error_estimate: An estimate, not a bound, of the distance from the solution on this mesh. It
            is absolute, in the norm of `m`, and for a system over all fields together.
    """

    iterations: int
    krylov_iterations: int
    num_solves: int
    error_estimate: float


class _Judge:
    """The test of convergence. It also linearises, since it needs the preconditioner."""

    def __init__(self, system: System, start: Array, rtol: float, bounds: Array | None) -> None:
        self._system, self._rtol, self._bounds = system, rtol, bounds
        self._start = length(system.norms(start))
        self._last: tuple[Array, float] | None = None
        self._ratios: list[float] = []
        self.state, self.estimate, self.norm, self.is_finite = start, np.inf, self._start, True

    def _active(self, state: Array, residual: Array) -> Array | None:
        """Return the unknowns that the residual presses against their bounds."""
        if self._bounds is None:
            return None
        lower, upper = self._bounds
        return (
            (state <= lower) & (residual > 0) | (state >= upper) & (residual < 0) | (lower == upper)
        )

    def __call__(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        system, reasons = self._system, PETSc.SNES.ConvergedReason
        state, residual = (
            np.array(snes.getSolution().array_r),
            np.array(snes.getFunction()[0].array_r),
        )
        self.is_finite = system.linearise(state)
        errors = np.zeros(len(system.unknowns))
        if self.is_finite:
            errors = system.norms(system.precondition(residual, self._active(state, residual)))
        elif norms[2]:
            return int(reasons.DIVERGED_JACOBIAN_DOMAIN)
        if self._last is not None and self._last[1]:
            self._ratios.append(length(system.norms(state - self._last[0])) / self._last[1])
        self._last, sizes = (state, length(errors)), system.norms(state)
        gain = max([1.0, *self._ratios[-_MEASURED_STEPS:]]) if self._ratios else _UNMEASURED
        self.state, self.norm = state, length(sizes)
        self.estimate = gain * (length(errors) + system.rtol * self.norm)
        # A field that tends to zero has no relative error to speak of.
        references = np.maximum(sizes, self._rtol * max(self.norm, self._start))
        excess = float(
            (
                gain * errors / np.maximum(_AIM * self._rtol * references, EPS * errors + 1e-300)
            ).max()
        )
        if excess <= 1:
            return int(reasons.CONVERGED_FNORM_RELATIVE)
        # The next solve stops where it would end the iteration, or the Jacobian's own error begins.
        snes.getKSP().atol = norms[2] * max(_LAST_SOLVE / excess, JACOBIAN_RTOL)
        return int(
            reasons.DIVERGED_MAX_IT if iteration >= snes.getTolerances()[3] else reasons.ITERATING
        )


def _run(snes: PETSc.SNES, system: System, judge: _Judge, bounds: Array | None) -> None:
    def residual(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array[:] = system.residual(x.array_r)

    def precondition(r: Array) -> Array:
        if bounds is None:
            return system.precondition(r)
        is_active, whole = np.ones(system.size, dtype=bool), np.zeros(system.size)
        is_active[snes.getVIInactiveSet().indices - x.owner_range[0]] = False
        whole[~is_active] = r
        return system.precondition(whole, is_active)[~is_active]

    x, f, J = system.vector(judge.state), system.vector(0 * judge.state), jacobian_matrix(system)
    limits = [] if bounds is None else list(map(system.vector, bounds))
    try:
        snes.setFunction(residual, f)
        snes.setJacobian(lambda snes, x, J, P: J.assemble(), J)
        set_preconditioner(snes.getKSP(), precondition)
        snes.setFromOptions()
        if limits:
            snes.setVariableBounds(*limits)
        snes.setConvergenceTest(judge)
        snes.solve(None, x)
    finally:
        for thing in (x, f, J, *limits):
            thing.destroy()


def _rounding(system: System) -> float:
    """Return the relative error that round-off may leave: ε times the largest condition number."""
    intervals = [one.problem.interval() for one in system.unknowns if one.phi]
    return max([1e3 * _FINEST, *(1e2 * EPS * i.upper / i.lower for i in intervals)])


def newton(system: System, rtol: float, bounds: Array | None, options: Options) -> SteadyState:
    """Solve from the user's functions, and leave them at the last iterate. Collective."""
    system.set_tolerance(max(_OPERATOR_SHARE * rtol, _FINEST))
    start, before = system.read(), sum(one.num_solves for one in system.unknowns)
    judge = _Judge(system, start if bounds is None else np.clip(start, *bounds), rtol, bounds)
    snes = PETSc.SNES().create(system.team.comm)
    snes.setOptionsPrefix(options.prefix)
    try:
        with options.active({**_SETTINGS, **({} if bounds is None else _WITH_BOUNDS)}):
            _run(snes, system, judge, bounds)
        reason, steps, linear = snes.getConvergedReason(), snes.its, snes.getLinearSolveIterations()
    except PETSc.Error as error:
        raise cause_of("Newton's method failed", error) from None
    finally:
        system.write(judge.state)
        snes.destroy()
    if reason < 0 and not judge.estimate <= max(rtol, _rounding(system)) * judge.norm:
        cause = reason_name(PETSc.SNES, reason)
        if not judge.is_finite or np.isinf(judge.estimate):
            cause += ", as F or its derivative is not finite"
        raise ConvergenceError(
            f"Newton's method failed after {steps} steps with {cause}. u is its last iterate. The "
            "equation may have no solution near the start: try another, or steps() towards one"
        )
    if reason < 0 and judge.estimate > rtol * judge.norm or system.rtol > rtol:
        warn_accuracy(
            f"rtol={rtol:g} was not reached: round-off leaves an estimated error of "
            f"{judge.estimate / (judge.norm or 1.0):.2g} times the norm"
        )
    solves = sum(one.num_solves for one in system.unknowns) - before
    return SteadyState(steps, linear, solves, float(judge.estimate))

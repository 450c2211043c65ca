"""Implicit steps by PETSc's TS, on the steady solver's residual and Jacobian.

The default is the Rosenbrock method RA34PW2 (Rang and Angermann, 2005). It has order 3, is
L-stable, takes held dofs as algebraic equations, and keeps its order with an approximate Jacobian.
"""

from petsc4py import PETSc

import numpy as np

from .._arrays import Array
from .._errors import ConvergenceError
from ..algebra._failures import cause_of, reason_name
from ..algebra._options import Options
from ._krylov import KRYLOV, jacobian_matrix, set_preconditioner
from ._stepping import Scale
from ._system import System

_OPERATOR_SHARE = 0.1  # of `rtol` goes to the fractional term
_LOOSEST_SOLVE = 1e-3  # a stage is solved to `rtol`, as it is far smaller than the state
_SHRINKING = 0.25  # after a step that failed


class Implicit:
    """The implicit stepper. Every method is collective."""

    def __init__(self, system: System, rtol: float, horizon: float, options: Options) -> None:
        self._system, self._rtol, self._horizon, self._options = system, rtol, horizon, options
        self._settings = {
            **KRYLOV,
            "ksp_rtol": min(rtol, _LOOSEST_SOLVE),
            "ts_type": "rosw",
            "ts_rosw_type": "ra34pw2",
            "ts_adapt_dt_min": 1e-300,
            "ts_adapt_dt_max": 1e300,
            "ts_adapt_clip": "0.1,4",
        }
        self.state, self.obstacle, self._scale = np.zeros(0), "", Scale()
        self._x, self._f, self._atol = (system.vector(np.zeros(system.size)) for _ in range(3))
        self._J, self._ts = jacobian_matrix(system), PETSc.TS().create(system.team.comm)
        ts = self._ts
        ts.setOptionsPrefix(options.prefix)
        ts.setEquationType(ts.EquationType.IMPLICIT)
        ts.setIFunction(self._residual, self._f)
        ts.setIJacobian(self._jacobian, self._J)
        ts.setSolution(self._x)
        ts.setMaxTime(1e300)
        ts.setMaxSteps(2**30)
        ts.setExactFinalTime(ts.ExactFinalTime.STEPOVER)
        ts.setErrorIfStepFails(False)
        ts.setMaxStepRejections(0)  # `March` tries again, so that it knows of every step
        ts.setMaxSNESFailures(-1)
        try:
            with options.active(self._settings):
                ts.setType("rosw")
                set_preconditioner(ts.getSNES().getKSP(), system.precondition)
                ts.setFromOptions()
        except PETSc.Error as error:
            self.destroy()
            raise ValueError(f"PETSc refuses petsc_options: {error}") from None

    def _residual(
        self, ts: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, f: PETSc.Vec
    ) -> None:
        residual = self._system.residual(x.array_r, t, rate.array_r)
        self._is_finite &= self._system.is_finite(residual)
        f.array[:] = residual

    def _jacobian(
        self,
        ts: PETSc.TS,
        t: float,
        x: PETSc.Vec,
        rate: PETSc.Vec,
        shift: float,
        J: PETSc.Mat,
        P: PETSc.Mat,
    ) -> None:
        if not self._system.linearise(x.array_r, t, shift):
            raise ConvergenceError(f"the derivative of F is not finite at t = {t:.9g}")
        J.assemble()

    def restart(self, state: Array, time: float) -> None:
        system = self._system
        system.set_tolerance(_OPERATOR_SHARE * self._rtol)
        if not system.is_finite(system.nonlinear(state, time)) or not system.linearise(state, time):
            raise ConvergenceError(
                f"F or its derivative is not finite at t = {time:.9g}. u is at that time"
            )
        self.state = state
        self._ts.restartStep()

    def _set_tolerances(self, step: float) -> None:
        """Make the root mean square that TS takes the error of each field in L², over its norm."""
        system = self._system
        norms = np.sqrt(system.team.sum([part @ part for _, part in system.split(self.state)]))
        self._scale.note(norms)
        references = self._scale.of(norms)
        if self._scale.is_at_rest:  # a start from zero has no relative error, so it is short
            references[:] = 1e100 if step < self._rtol**2 * self._horizon else 1e-100
        each = self._rtol * references / np.sqrt(max(system.total, 1))
        self._atol.array[:] = np.repeat(each, [unknown.size for unknown in system.unknowns])
        self._ts.setTolerances(rtol=0.0, atol=self._atol)

    def attempt(self, time: float, step: float) -> tuple[bool, float]:
        ts, self._is_finite = self._ts, True
        self._x.array[:] = self.state
        self._set_tolerances(step)
        ts.setTime(time)
        ts.setTimeStep(step)
        ts.setConvergedReason(ts.ConvergedReason.ITERATING)
        try:
            with self._options.active(self._settings):
                ts.step()
        except PETSc.Error as error:
            raise cause_of(f"the implicit step failed at t = {time:.9g}", error) from None
        following = float(ts.getTimeStep())
        if ts.getConvergedReason() >= 0 and self._system.is_finite(self._x.array_r):
            self.state = np.array(self._x.array_r)
            return True, following
        reason = ts.getSNES().getConvergedReason()
        self.obstacle = "the error stays above rtol"
        if not self._is_finite:
            self.obstacle = "the values stop being finite"
        elif reason < 0:
            self.obstacle = f"the solver fails with {reason_name(PETSc.SNES, reason)}"
        return False, following if following < step else _SHRINKING * step

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for thing in (self._ts, self._J, self._x, self._f, self._atol):
            thing.destroy()

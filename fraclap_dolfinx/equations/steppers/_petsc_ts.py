"""Implicit time steps by a type of PETSc's TS that the user's options have chosen.

TS takes single steps on the DAE of `_dae.py`, with the time as one more unknown. It sees the whole
solve of `_stages.py` as a preconditioner that it applies once. petsc4py does not give TS's own
error estimate field by field. So the error is estimated by step doubling, as the difference between
one step and two of half its size (Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, Springer, 1993, section II.4).
"""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from ..._arrays import Array
from ...algebra.runtime._options import Options
from ...algebra.runtime._shell import set_preconditioner
from ..dae._dae import FirstOrderDAE, StepFailure
from ..dae._state import State
from ..nonlinear._krylov import shell_matrix
from ..nonlinear._options import RefusedOptions, explaining_petsc_errors
from ..nonlinear._problem import ALMOST_INFINITE
from ._breaks import error_from_data, sample_data, time_derivative
from ._rosenbrock import Rosenbrock
from ._stages import StageSolver
from ._stepper import AllowedErrors, Candidate

_SETTINGS = {
    "ts_type": "rosw",
    "ts_rosw_type": "rodaspr",
    "ts_rosw_recompute_jacobian": True,  # `_jacobian` itself keeps that of the first stage
    "ts_adapt_type": "none",
    "ts_adapt_dt_min": 0.0,
    "ts_adapt_dt_max": ALMOST_INFINITE,
    "snes_linesearch_type": "basic",
    "snes_max_it": 10,
}
# With `ksp_type=preonly` the Jacobian is only approximate. This W-method keeps its order then.
_WITHOUT_KRYLOV = {"ts_rosw_type": "ra34pw2"}
# In a method with nonlinear stages, Newton's method stops once its update is under this fraction of
# the allowed error, and so is small beside the step's own error.
_STAGE_FRACTION = 0.1
# A larger shift times the step is TS's way to ask for y′ at the start, by the limit of a stage.
_MAX_STAGE_SHIFT = 1e3
# TS's limit on the number of steps. It is out of reach, since the integrator counts them itself.
_TS_MAX_STEPS = 2**30


class TSStepper(Rosenbrock):
    """The `Stepper` for the user's options of TS. It differs from `Rosenbrock` in its steps alone.

    Every method is collective.
    """

    order = 3  # most types have order 2 or more

    def __init__(
        self, dae: FirstOrderDAE, stages: StageSolver, options: Options, doubles_steps: bool
    ) -> None:
        """Without `doubles_steps` there is no error estimate, as fixed steps need none."""
        super().__init__(dae, stages)
        self._users_options, self._doubles_steps = options, doubles_steps
        keys = [key for key in options.keys() if key.startswith(("ts_", "snes_"))]
        self._options = options.subset([k for k in keys if not k.startswith("ts_adapt")], "own_")
        is_preonly = options.get("ksp_type") == "preonly"
        self._settings = _SETTINGS | _WITHOUT_KRYLOV if is_preonly else _SETTINGS
        self._ts: PETSc.TS | None = None
        # These describe the present step of TS.
        self._failure: StepFailure | None = None
        self._dF_dt: Array | float = 0.0
        self._shift, self._has_converged = 0.0, False

    def _create(self, size: int) -> PETSc.TS:
        def refuse(x: Array) -> Array:
            raise RefusedOptions("petsc_options name a type of TS with explicit stages")

        ts = self.own(PETSc.TS().create(self._dae.system.comm.mpi))
        J = self.own(shell_matrix(self._dae.system, refuse, size))
        self._x, f = map(self.own, J.createVecs())
        ts.setOptionsPrefix(self._options.prefix)
        ts.setIFunction(self._residual, f)
        ts.setIJacobian(self._jacobian, J)
        ts.setSolution(self._x)
        snes = ts.getSNES()
        snes.getKSP().setType("preonly")
        set_preconditioner(snes.getKSP(), self._solve)
        ts.setFromOptions()
        # An explicit first stage takes y′ from G(t, y, 0). That is right for this DAE, and PETSc's
        # other way needs the entries of the Jacobian.
        if ts.getType() not in ("dirk", "arkimex"):
            ts.setEquationType(ts.EquationType.IMPLICIT)
        self._is_rosenbrock = ts.getType() == "rosw"
        snes.setType("ksponly" if self._is_rosenbrock else "newtonls")
        snes.setConvergenceTest(self._test_stage)
        ts.setMaxTime(ALMOST_INFINITE)
        ts.setMaxSteps(_TS_MAX_STEPS)
        ts.setExactFinalTime(ts.ExactFinalTime.STEPOVER)
        return ts

    def _unless_failed(self, work: Callable[..., None], *arguments: object) -> None:
        """Do some work in a callback, and record a failure. PETSc then ends the step on zeros."""
        try:
            if self._failure is None:
                work(*arguments)
        except StepFailure as failure:
            self._failure = failure

    def _residual(
        self, ts: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, f: PETSc.Vec
    ) -> None:
        def evaluate(y: Array) -> None:
            self._stage = self._dae.state(t, y)
            G = self._dae.residual(y, rate.array_r[:-1], self._dae.equations(t, y))
            f.array[:] = np.r_[G, rate.array_r[-1] - 1]

        f.array[:] = 0
        self._unless_failed(evaluate, np.array(x.array_r[:-1]))

    def _jacobian(self, ts: PETSc.TS, t: float, *arguments: PETSc.Mat) -> None:
        def linearise(shift: float) -> None:
            self._shift = shift
            self._wants_rate = shift * step > _MAX_STAGE_SHIFT
            if not self._wants_rate:
                self._stages.linearise(shift)
            if self._is_rosenbrock and self._dae.clock.matters:
                self._dF_dt = time_derivative(sample_data(self, self._stage, step), step)

        (shift, J), step = arguments[2:4], ts.getTimeStep()
        if not (self._is_rosenbrock and self._shift):
            self._unless_failed(linearise, shift)
        J.assemble()

    def _solve(self, residual: Array, out: Array) -> None:
        def solve(dae: FirstOrderDAE) -> None:
            if self._wants_rate:  # G is y′ plus other terms, except in the rows of F
                out[:], self._has_converged = residual, True
                for stack in dae.unpack(out[:-1]).stacks:
                    stack[-1] = 0
                return
            out[-1] = residual[-1] / self._shift
            zero, load = np.zeros(len(out) - 1), np.zeros(dae.system.size) + out[-1] * self._dF_dt
            G = residual[:-1] - dae.residual(zero, zero, load)
            out[:-1] = self._stages.solve(G, self._allowed(self._stage.norms))
            allowed = self._allowed(dae.norms(self._stage.vector - out[:-1]))
            self._has_converged = bool((dae.norms(out[:-1]) <= _STAGE_FRACTION * allowed).all())

        out[:] = 0
        self._unless_failed(solve, self._dae)

    def _test_stage(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        reasons = PETSc.SNES.ConvergedReason
        has_converged = iteration and self._has_converged
        if not has_converged and iteration >= snes.getTolerances()[3] - 1:
            self._failure = self._failure or StepFailure("Newton's method fails in a stage")
        return int(reasons.CONVERGED_ITS if self._failure or has_converged else reasons.ITERATING)

    def _step(self, time: float, vector: Array, step: float) -> Array:
        """Return the vector after one step of TS, which starts afresh."""
        self._failure, self._shift, self._dF_dt, self._has_converged = None, 0.0, 0.0, False
        with (
            explaining_petsc_errors("the implicit step failed", self._users_options),
            self._options.active(self._settings),
        ):
            ts = self._ts = self._ts or self._create(len(vector) + 1)
            self._x.array[:] = np.r_[vector, time]
            ts.setTime(time)
            ts.setTimeStep(step)
            ts.restartStep()
            ts.step()
        if self._failure:
            raise self._failure
        return np.array(self._x.array_r[:-1])

    def attempt(self, state: State, step: float, allowed: AllowedErrors) -> Candidate:
        dae, self._allowed = self._dae, allowed
        vector = whole = self._step(state.time, state.vector, step)
        if self._doubles_steps:
            vector = self._step(state.time, state.vector, step / 2)
            vector = self._step(state.time + step / 2, vector, step / 2)
        errors = dae.error_norms(vector - whole)
        # BDF starts afresh with an Euler step, so it needs Richardson's extrapolation for order 2.
        is_bdf = self._options.get("ts_type") == "bdf"
        new = dae.state(state.time + step, 2 * vector - whole if is_bdf else vector)
        if (errors <= allowed(new.norms)).all():
            errors = np.maximum(errors, self._newton_correction(new, self._shift))
            assert self._ts is not None
            self._ts.monitor(dae.system.counts.steps + 1, dae.clock.origin + new.time, self._x)
        if not dae.clock.matters or not self._doubles_steps:
            return Candidate(new, errors)
        return Candidate(
            new, errors, error_from_data(self, state, step, sample_data(self, state, step))
        )

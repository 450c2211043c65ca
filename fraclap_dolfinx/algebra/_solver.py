"""Truth solves of (a S + b M) x = r, each by the solver that suits its shift."""

import logging

import numpy as np

from .._arrays import Array
from .._errors import ConvergenceError
from ._kernel import Kernel
from ._ksp import (
    ANY_PIVOT,
    CG,
    CHEAP,
    SWEEPS,
    ShiftedKSP,
    ShiftedMatrix,
    SolveFailure,
    direct_settings,
)
from ._multigrid import Multigrid, attach_near_nullspace
from ._options import Options
from ._pencil import Pencil

logger = logging.getLogger("fraclap_dolfinx")

_SMALL = 1500  # up to here a factorisation costs about as much as an iterative solve
_FACTORABLE = {1: np.inf, 2: 5e6, 3: 4e5}  # by dimension: the most dofs to fall back on one for
_MAX_ITERATIONS = 10_000
_EASY_SHIFT = 1 / 30  # of the largest Sᵢᵢ/Mᵢᵢ: above it, incomplete Cholesky beats multigrid
_BRIEF = 1e-6  # for a looser tolerance, sweeps beat that factor
# Iterations before a sturdier solver takes over. Fewer risk a needless set-up; more waste time.
_CHEAP_PATIENCE, _QUICK_PATIENCE, _STURDY_PATIENCE = 300, 80, 150
_DOFS_PER_ITERATION = 200  # a large factorisation in 3D costs one iteration for this many dofs


class Solver:
    """The solvers of one pencil, made when they are first needed. Every method is collective.

    By default large shifts go to CG with incomplete Cholesky, and the others to multigrid, or to a
    factorisation if the problem is small or multigrid stalls. If the user names a preconditioner,
    that serves all shifts. If the user sets the Krylov method or its iteration limit, a failure is
    final.
    """

    def __init__(
        self, pencil: Pencil, kernel: Kernel, options: Options, *, factor: bool = False
    ) -> None:
        self.pencil, self.kernel, self._options = pencil, kernel, options
        self._dimension = pencil.hints.dimension
        self._is_users = options.get("pc_type") is not None
        self._is_final = any(map(options.get, ("pc_type", "ksp_type", "ksp_max_it")))
        self._direct = None if self._is_final else direct_settings(pencil)
        if pencil.total > _FACTORABLE[self._dimension] and not factor:
            self._direct = None
        is_small = self._dimension == 1 or pencil.total <= _SMALL
        self.is_direct = self._direct is not None and (factor or is_small)
        self._is_sturdy = self._is_final  # without a fallback, start with the safer multigrid
        self._easy_shift = pencil.team.max(pencil.S.diagonal / pencil.M.diagonal) * _EASY_SHIFT
        # With a kernel S is singular. This shift makes it regular, and refinement removes it.
        self.least_shift = kernel.least_shift
        self._matrix = ShiftedMatrix(pencil)
        attach_near_nullspace(self._matrix.K, pencil)
        self._cheap: dict[str, ShiftedKSP] = {}
        self._main: ShiftedKSP | None = None
        self.iterations = 0

    @property
    def is_default(self) -> bool:
        """Whether the library chooses the solvers."""
        return not self._is_final and self._options.get("ksp_rtol") is None

    def main(self) -> ShiftedKSP:
        """Return the solver for small shifts."""
        if self._main is None:
            matrix, options = self._matrix, self._options
            if self._is_users:
                settings = {**CG, **ANY_PIVOT}
                self._main = ShiftedKSP("petsc_options", matrix, options, settings, _MAX_ITERATIONS)
                if options.get("pc_type") == "gamg":  # it keeps its first hierarchy: make that S's
                    self._main.prepare(1.0, self.least_shift)
            elif self.is_direct and self._direct is not None:
                self._main = ShiftedKSP("Cholesky", matrix, options, self._direct, 1)
            else:
                limit = self._patience()
                self._main = Multigrid(matrix, options, limit, self.least_shift, self._is_sturdy)
        return self._main

    def _patience(self) -> int:
        """Return the iterations after which multigrid counts as stalled."""
        if not self._is_sturdy:
            return _QUICK_PATIENCE
        if self._direct is None:
            return _MAX_ITERATIONS
        return max(_STURDY_PATIENCE, self.pencil.total // _DOFS_PER_ITERATION)

    def fall_back(self, reason: object) -> bool:
        """Replace multigrid by the next sturdier solver for good. Return whether there is one."""
        if self.is_direct or (self._is_sturdy and self._direct is None):
            return False
        is_plane = self._dimension < 3
        factorises = self._direct is not None and (self._is_sturdy or is_plane)
        if self.pencil.team.comm.rank == 0:
            sturdier = "a direct solver" if factorises else "multigrid on strong couplings only"
            logger.warning("%s: falling back to %s", reason, sturdier)
        if self._main is not None:
            self._main.destroy()
        self.is_direct, self._is_sturdy, self._main = factorises, True, None
        return True

    def _run(self, ksp: ShiftedKSP, a: float, b: float, rhs: Array, rtol: float) -> Array:
        x = ksp.solve(a, max(b, a * self.least_shift), rhs, rtol)
        self.iterations += ksp.ksp.getIterationNumber()
        return self.kernel.remove(x)

    def _cheap_solver(self, rtol: float) -> ShiftedKSP:
        """Return the solver for large shifts. For a few steps a factor is not worth making."""
        name, settings = ("CG with SSOR", SWEEPS) if rtol > _BRIEF else ("CG with ICC", CHEAP)
        if name not in self._cheap:
            limit = _MAX_ITERATIONS if self._is_final else _CHEAP_PATIENCE
            self._cheap[name] = ShiftedKSP(name, self._matrix, self._options, settings, limit)
        return self._cheap[name]

    def is_easy(self, a: float, b: float) -> bool:
        """Return whether the shift is large enough for incomplete Cholesky."""
        return not self._is_users and b > a * self._easy_shift

    def solve(self, a: float, b: float, rhs: Array, rtol: float) -> Array:
        """Return x, orthogonal to the kernel, with a relative residual of about `rtol`."""
        rtol = min(max(rtol, 1e-15), 0.5)
        if self.kernel.dim:
            rhs = rhs.copy()
            self.kernel.remove_from_load(rhs)
        if self.is_easy(a, b):
            try:
                return self._run(self._cheap_solver(rtol), a, b, rhs, rtol)
            except SolveFailure as failure:
                if self._is_final:
                    raise
                if self.pencil.team.comm.rank == 0:
                    logger.warning("%s: falling back to the solver for small shifts", failure)
                self._easy_shift = 4 * b / a if a else np.inf
        while True:
            try:
                return self._run(self.main(), a, b, rhs, rtol)
            except ConvergenceError as failure:
                if not self.fall_back(failure):
                    raise

    def precondition(self, rhs: Array) -> Array:
        """Apply one multigrid cycle for S, or its inverse if that is factorised."""
        main = self.main()
        main.prepare(1.0, self.least_shift)
        return self.kernel.remove(main.precondition(rhs))

    def product(self, a: float, b: float, x: Array) -> Array:
        """Return (a S + b M) x, by the matrix that the next solve with this shift needs anyway."""
        self._matrix.update(a, b)
        return self.pencil.times(self._matrix.K, x / self._matrix.multiple)

    def refine(self, a: float, b: float, rhs: Array, target: float) -> tuple[Array, float, float]:
        """Solve until the true residual's M⁻¹ norm is under `target`, or stops falling.

        Returns:
            The solution, a bound on that norm, and a bound on the round-off in it.
        """
        pencil = self.pencil
        x, residual, size, noise = np.zeros_like(rhs), rhs, pencil.dual_norm(rhs), 0.0
        for attempt in range(40):
            if size <= max(target, noise):
                break
            better = x + self.solve(a, b, residual, max(0.5 * max(target, noise) / size, 1e-13))
            residual = rhs - a * pencil.stiffness(better) - b * pencil.mass(better)
            self.kernel.remove_from_load(residual)
            reached = pencil.dual_norm(residual)
            if not np.isfinite(reached):
                raise ConvergenceError("the linear solver returned values that are not finite")
            has_stalled = attempt > 0 and reached > 0.7 * size
            if not has_stalled or reached < size:
                x, size, noise = better, reached, float(pencil.noise(better) @ [a, b])
            if has_stalled:
                break
        return x, size, noise

    def release(self) -> None:
        """Free the incomplete factor, which is cheap to make again."""
        while self._cheap:
            self._cheap.popitem()[1].destroy()

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.release()
        if self._main is not None:
            self._main.destroy()
        self._matrix.K.destroy()

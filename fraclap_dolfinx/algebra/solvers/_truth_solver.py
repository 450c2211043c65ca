"""Truth solves: shifted systems (a S + b M) x = r on the whole mesh, not in a reduced basis.

S is the stiffness matrix, M the mass matrix, and b/a the shift. A mass-dominated shift is solved by
CG with SSOR. Any other shift goes to the main solver, which is CG with algebraic multigrid (AMG), a
Cholesky factor or the user's choice. If that solver stalls, a more robust one replaces it, in the
order that `_policy.py` gives. With AMG, up to eight systems can be solved at once in SIMD lanes
(`_lanes.py`).

If S is singular, the null space is projected out of each right-hand side and each solution. See
"Shifted solves" in docs/method.md.
"""

import logging
from collections.abc import Sequence

import numpy as np

from ..._arrays import Array
from ..._errors import ConvergenceError
from ..pencil._nullspace import NullSpace
from ..pencil._pencil import Pencil
from ..runtime._options import Options
from ..runtime._ownership import OwnedDict, ResourceOwner, Slot
from . import _policy as policy
from ._amg import AMGHierarchy, ShiftedAMG, attach_near_nullspace
from ._compile import kernels
from ._ksp import ShiftedKSP, ShiftedMatrix, SolveFailure
from ._lanes import LaneSolver
from ._policy import SolverKind
from ._v_cycle import LANES, LaneVCycle, UnsupportedHierarchy

logger = logging.getLogger("fraclap_dolfinx")

# `refine` asks the KSP for this fraction of the target residual. That is a margin, since the KSP
# measures the Euclidean norm, and the target is in the M⁻¹ norm.
_TARGET_FRACTION = 0.5
# The smallest relative tolerance for one solve towards a target residual. Below it, CG's recursive
# residual no longer follows the true one, so further digits must come from iterative refinement.
MIN_RTOL = 1e-13
# Iterative refinement has stagnated if a step after the first leaves more than this fraction of the
# residual. A step that round-off does not limit gains at least a factor of about two.
_STAGNATION_RATIO = 0.7
# The most steps of iterative refinement. Many are needed only if the user's solver is inexact.
_MAX_REFINEMENTS = 40
# Every relative tolerance is clipped to this range. A smaller one is below round-off, and a larger
# one would let a solve return with hardly any progress.
_RTOL_RANGE = 1e-15, 0.5
# If SSOR stalls at a shift, only shifts this many times larger count as mass-dominated afterwards.
# The margin keeps SSOR from stalling again at a neighbouring shift.
_THRESHOLD_GROWTH_FACTOR = 4
# The C and NumPy types of the lanes' V-cycle, in the order in which they are tried.
_PRECISIONS = ("float", np.float32), ("double", np.float64)
# Lanes that are set up already are used for this many systems or more. An iteration of all eight
# costs about as much as 1 to 1.5 of PETSc's for one system.
_MIN_SYSTEMS_ONCE_SET_UP = 2
# The lanes smooth by Gauss-Seidel, so they cannot stand in for robust AMG.
_KINDS_WITH_LANES = SolverKind.REUSED_AMG, SolverKind.AMG


def order_by_shift(shifts: Array) -> Array:
    """Return the indices that sort pairs (a, b) by the shift b/a.

    Neighbouring shifts take similar numbers of iterations, so they are best solved together.
    """
    return np.argsort(np.arctan2(shifts[:, 1], shifts[:, 0]), kind="stable")


class TruthSolver(ResourceOwner):
    """A solver for all shifted systems of one pencil, which sets up each KSP on first use.

    Every method is collective.

    Attributes:
        iterations: The Krylov iterations of all successful solves so far. An iteration of the lanes
            counts once.
    """

    def __init__(
        self, pencil: Pencil, nullspace: NullSpace, options: Options, *, factor: bool = False
    ) -> None:
        """`factor` asks for a Cholesky factor as the main solver, if `options` allow it."""
        self.pencil, self.nullspace, self._options = pencil, nullspace, options
        # The main solver, followed by its remaining fallbacks.
        self._kinds = policy.truth_solver_kinds(pencil, options, factor)
        self._forbids_fallback = policy.forbids_fallback(options)
        largest_ratio = pencil.comm.max(pencil.S.diagonal / pencil.M.diagonal)
        self._mass_dominated_shift = policy.MASS_DOMINATED_FRACTION * largest_ratio
        # If S is singular, smaller shifts are raised to this one. `refine` corrects for the change.
        self.regularising_shift = nullspace.regularising_shift
        self._matrix = self.own(ShiftedMatrix(pencil))
        attach_near_nullspace(self._matrix.K, pencil)
        self._ksps = self.own(OwnedDict[SolverKind, ShiftedKSP]())
        self._reused_hierarchy: AMGHierarchy | None = None
        self._lanes = self.own(Slot[LaneSolver]())
        self._precisions = list(_PRECISIONS) if policy.allows_lanes(options) else []
        if not self._precisions and policy.lanes_are_worthwhile(pencil):
            self._log_info("shifts are solved one by one, as petsc_options ask for PETSc's solvers")
        self.iterations = 0

    @property
    def is_direct(self) -> bool:
        """Whether the main solver is the library's own Cholesky factorisation."""
        return self._kinds[0] is SolverKind.CHOLESKY

    def _make_ksp(self, kind: SolverKind) -> ShiftedKSP:
        pencil, matrix, options = self.pencil, self._matrix, self._options
        is_last = self._forbids_fallback or kind is self._kinds[-1]
        max_iterations = policy.max_iterations(kind, pencil, is_last)
        if kind in (SolverKind.REUSED_AMG, SolverKind.AMG, SolverKind.ROBUST_AMG):
            reused, self._reused_hierarchy = self._reused_hierarchy, None
            shift, is_robust = self.regularising_shift, kind is SolverKind.ROBUST_AMG
            return ShiftedAMG(matrix, options, max_iterations, shift, is_robust, reused)
        ksp = ShiftedKSP(kind.value, matrix, options, policy.settings(kind, pencil), max_iterations)
        # A user's GAMG keeps the hierarchy of the first matrix that it sees, which should be S.
        if options.get("pc_type") == "gamg":
            ksp.prepare(1.0, self.regularising_shift)
        return ksp

    def inherit(self, old: "TruthSolver") -> None:
        """Reuse an earlier solver's AMG prolongations, if S has changed only a little."""
        main = old._ksps.get(old._kinds[0])
        hierarchy = main.hierarchy if isinstance(main, ShiftedAMG) else old._reused_hierarchy
        if (
            hierarchy
            and hierarchy.restrictions
            and self._kinds[0] is SolverKind.AMG
            and old._kinds[0] is not SolverKind.ROBUST_AMG
        ):
            if policy.can_reuse_prolongations(self.pencil, hierarchy.diagonal):
                self._reused_hierarchy = self.own(hierarchy.new_reference())
                self._kinds.insert(0, SolverKind.REUSED_AMG)

    def _ksp(self, kind: SolverKind) -> ShiftedKSP:
        if kind not in self._ksps:
            self._ksps[kind] = self._make_ksp(kind)
        return self._ksps[kind]

    def main(self) -> ShiftedKSP:
        """Return the main solver, which serves the shifts that are not mass-dominated."""
        return self._ksp(self._kinds[0])

    def _log_fallback(self, reason: object, successor: str) -> None:
        if self.pencil.comm.mpi.rank == 0:
            logger.warning("%s: falling back to %s", reason, successor)

    def _log_info(self, message: str) -> None:
        if self.pencil.comm.mpi.rank == 0:
            logger.info(message)

    def fall_back(self, reason: object) -> bool:
        """Replace the main solver permanently by the next more robust one, or return False."""
        if len(self._kinds) == 1:
            return False
        self._lanes.destroy()
        stalled = self._kinds.pop(0)
        self._log_fallback(reason, self._kinds[0].value)
        self._ksps.discard(stalled)
        return True

    def _run(self, ksp: ShiftedKSP, a: float, b: float, rhs: Array, rtol: float) -> Array:
        x = ksp.solve(a, max(b, a * self.regularising_shift), rhs, rtol)
        self.iterations += ksp.ksp.getIterationNumber()
        return self.nullspace.remove(x)

    def is_mass_dominated(self, a: float, b: float) -> bool:
        """Return whether the shift is large enough for SSOR. With a user's `pc_type`, none is."""
        return self._kinds[0] is not SolverKind.USER_DEFINED and b > a * self._mass_dominated_shift

    def solve(self, a: float, b: float, rhs: Array, rtol: float) -> Array:
        """Return x, M-orthogonal to the null space, with a relative residual near `rtol`.

        A shift under `regularising_shift` is raised to it. A solver that fails is replaced for
        later solves too: the main solver altogether, and SSOR for shifts near this one or under it.
        """
        rtol = min(max(rtol, _RTOL_RANGE[0]), _RTOL_RANGE[1])
        if self.nullspace.dim:
            rhs = rhs.copy()
            self.nullspace.remove_from_load(rhs)
        if self.is_mass_dominated(a, b):
            try:
                return self._run(self._ksp(SolverKind.SSOR), a, b, rhs, rtol)
            except SolveFailure as failure:
                if self._forbids_fallback:
                    raise
                self._log_fallback(failure, "the solver for small shifts")
                self._mass_dominated_shift = _THRESHOLD_GROWTH_FACTOR * b / a if a else np.inf
        while True:
            try:
                return self._run(self.main(), a, b, rhs, rtol)
            except ConvergenceError as failure:
                if not self.fall_back(failure):
                    raise

    def _new_lanes(self) -> LaneSolver | None:
        """Return a `LaneSolver` in the first precision that has not stalled.

        Return None if the kernels do not compile, or AMG's levels do not suit them.
        """
        main = self.main()
        c_type, dtype = self._precisions[0]
        assert isinstance(main, ShiftedAMG)
        cache_dir = self.pencil.hints.cache_dir
        compiled = kernels(self.pencil.comm, c_type, cache_dir) if main.levels else None
        if compiled is None:
            return None
        if main.levels[-1].K.size[0] > policy.MAX_LANE_COARSEST_SIZE:
            self._log_info("shifts are solved one by one, as multigrid's coarsest level is large")
            return None
        try:
            cycle = LaneVCycle(compiled, dtype, self.pencil, main, self.nullspace.dim)
        except UnsupportedHierarchy as reason:
            self._log_fallback(reason, "one shift at a time")
            return None
        return LaneSolver(self.pencil, cycle)

    @property
    def lane_count(self) -> int:
        """The number of systems that `solve_many` expects to solve at once."""
        return LANES if self._precisions and self._kinds[0] in _KINDS_WITH_LANES else 1

    def _lane_solver(self) -> LaneSolver | None:
        """Return the `LaneSolver`, which is made on first use, or None if lanes are unavailable."""
        if self._lanes.value is None and self.lane_count > 1:
            self._lanes.value = self._new_lanes()
            if self._lanes.value is None:
                self._precisions.clear()
        return self._lanes.value

    def _lanes_for(self, count: int) -> LaneSolver | None:
        """Return the `LaneSolver` if it is available, and pays for this many systems."""
        if count >= policy.MIN_ACTIVE_LANES:
            return self._lane_solver()
        return self._lanes.value if count >= _MIN_SYSTEMS_ONCE_SET_UP else None

    def _solve_in_lanes(
        self, shifts: Array, loads: list[Array], rtols: Array, out: list[Array]
    ) -> bool:
        """Solve up to eight systems at once, into `out`.

        Return False if the systems are too few, or if the lanes are unavailable or have stalled in
        every precision.
        """
        is_mass_dominated = all(self.is_mass_dominated(a, b) for a, b in shifts)
        while lanes := self._lanes_for(len(loads)):
            try:
                self.iterations += lanes.solve(shifts, loads, rtols, out, is_mass_dominated)
                return True
            except SolveFailure as failure:
                self._lanes.destroy()
                # Try one system without lanes. If AMG itself is at fault, that solve falls back to
                # another solver. If AMG works, the lanes' precision is at fault.
                kind = self._kinds[0]
                self.solve(shifts[0, 0], shifts[0, 1], loads[0], rtols[0])
                if self._kinds[0] is kind:
                    self._precisions.pop(0)
                    successor = "double precision" if self._precisions else "one shift at a time"
                    self._log_info(f"{failure}: going on with {successor}")
        return False

    def solve_many(self, shifts: Array, loads: Sequence[Array], rtols: Array) -> Array:
        """Solve for each pair (a, b) with its own load and tolerance. Return a row for each."""
        x = np.empty((len(loads), self.pencil.size))
        rtols = np.clip(rtols, *_RTOL_RANGE)
        a, b = shifts[:, 0], shifts[:, 1]
        shifts = np.c_[a, np.maximum(b, a * self.regularising_shift)]
        if self.nullspace.dim and len(loads):
            projected = np.array(loads)
            self.nullspace.remove_from_load(projected)
            loads = list(projected)
        num_groups = -(-len(shifts) // LANES) or 1  # rounded up
        for group in np.array_split(order_by_shift(shifts), num_groups):
            group_loads = [loads[k] for k in group]
            out = [x[k] for k in group]
            if not self._solve_in_lanes(shifts[group], group_loads, rtols[group], out):
                for k in group:
                    x[k] = self.solve(shifts[k, 0], shifts[k, 1], loads[k], rtols[k])
        return self.nullspace.remove(x)

    def precondition(self, rhs: Array) -> Array:
        """Apply the main solver's preconditioner for S: an AMG cycle, or a solve with a factor."""
        main = self.main()
        main.prepare(1.0, self.regularising_shift)
        return self.nullspace.remove(main.precondition(rhs))

    def product(self, a: float, b: float, x: Array) -> Array:
        """Return (a S + b M) x, by the matrix that a solve at this shift assembles anyway."""
        self._matrix.update(a, b)
        return self._matrix.times(x)

    def petsc_products(self, shifts: Array, rows: Array) -> Array:
        """Return (a S + b M) x for each pair (a, b), with its row x. A bound may rest on them."""
        if len(rows) == 1:
            return self.product(shifts[0, 0], shifts[0, 1], rows[0])[None]
        products, mass_products = self.pencil.stiffness(rows), self.pencil.mass(rows)
        products *= shifts[:, :1]
        mass_products *= shifts[:, 1:]
        return np.add(products, mass_products, out=products)

    def products(self, shifts: Array, rows: Array) -> Array:
        """Return the same as `petsc_products`, for up to `lane_count` rows.

        The products may come from the lanes' C kernels, so no error bound may rest on them.
        """
        if lanes := self._lanes_for(len(rows)):
            return lanes.products(shifts, rows)
        return self.petsc_products(shifts, rows)

    def residuals(self, shifts: Array, loads: Sequence[Array], rows: Array) -> Array:
        """Return load − (a S + b M) x for each pair (a, b), load and row x, by `products`."""
        products = self.products(shifts, rows)
        for load, product in zip(loads, products, strict=True):
            np.subtract(load, product, out=product)
        return products

    def refine(self, a: float, b: float, rhs: Array, target: float) -> tuple[Array, float, float]:
        """Solve by iterative refinement, until the true residual meets `target` or stagnates.

        It also stops at the level of round-off, and after `_MAX_REFINEMENTS` steps. A missed target
        raises no error, so the caller must check the residual.

        Returns:
            The solution, a bound on the M⁻¹ norm of its residual, and a bound on the round-off in
                that residual.
        """
        pencil = self.pencil
        x = np.zeros_like(rhs)
        residual = rhs
        residual_norm = pencil.dual_norm(rhs)
        roundoff = 0.0
        for attempt in range(_MAX_REFINEMENTS):
            if residual_norm <= max(target, roundoff):
                break
            rtol = max(_TARGET_FRACTION * max(target, roundoff) / residual_norm, MIN_RTOL)
            candidate = x + self.solve(a, b, residual, rtol)
            residual = rhs - a * pencil.stiffness(candidate) - b * pencil.mass(candidate)
            self.nullspace.remove_from_load(residual)
            candidate_norm = pencil.dual_norm(residual)
            if not np.isfinite(candidate_norm):
                raise ConvergenceError("the linear solver returned values that are not finite")
            has_stalled = attempt > 0 and candidate_norm > _STAGNATION_RATIO * residual_norm
            if not has_stalled or candidate_norm < residual_norm:
                x, residual_norm = candidate, candidate_norm
                roundoff = float(pencil.roundoff(candidate) @ [a, b])
            if has_stalled:
                break
        return x, residual_norm, roundoff

    def release(self) -> None:
        """Free the lanes' work vectors, which are cheap to make again."""
        if self._lanes.value is not None:
            self._lanes.value.destroy()

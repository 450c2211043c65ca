"""CG with algebraic multigrid (AMG), with one hierarchy for all shifted matrices S + tM.

The AMG is PETSc's GAMG, which uses smoothed aggregation (Vaněk, Mandel and Brezina, Algebraic
multigrid by smoothed aggregation for second and fourth order elliptic problems, Computing, 1996).
Its set-up is expensive, so the prolongations P are built once, for the stiffness matrix S. The
finest level has the exact S + tM. Each coarse level has the Galerkin product PᵀS P plus t times a
lumped version of the mass matrix M, so a new shift t changes only its diagonal. If S is singular,
the set-up uses S + t₀M in place of S, with a tiny shift t₀.

For elements of higher degree, the first coarse level is the space of degree 1 (p-multigrid), except
in robust AMG. K is the matrix of any one level. See "Shifted solves" in docs/method.md.
"""

from collections.abc import Iterable
from contextlib import nullcontext
from copy import copy
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..._arrays import EPS, Array
from ..._errors import ConvergenceError
from ..pencil._gram_schmidt import OrthonormalBasis
from ..pencil._pencil import Pencil, not_positive
from ..runtime._options import Options, Settings
from ..runtime._ownership import ResourceOwner
from ._ksp import MAX_SHIFT, ShiftedKSP, ShiftedMatrix
from ._policy import CG

_GAMG_SETTINGS = {
    **CG,
    "pc_type": "gamg",
    "pc_gamg_aggressive_square_graph": False,  # in 3D, squaring the graph doubles the set-up
    # A rough eigenvalue estimate is enough: it only sets the damping of the prolongation smoother.
    "pc_gamg_esteig_ksp_max_it": 4,
    # Gauss-Seidel needs no eigenvalue estimates, which would have to be redone for each shift.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    # The cycle must be positive definite even if S is not, or LOBPCG could miss a negative mode.
    "mg_coarse_sub_pc_type": "cholesky",
    "mg_coarse_sub_pc_factor_shift_type": "positive_definite",
    "mg_coarse_sub_pc_factor_mat_ordering_type": "nd",
}
# One forward sweep as the pre-smoother and one backward sweep as the post-smoother keep the cycle
# symmetric. They are not used with a user's smoother options, which would reach only the former.
_SINGLE_SWEEPS = {
    "pc_mg_distinct_smoothup": None,
    "mg_levels_pc_sor_local_forward": None,
    "mg_levels_up_ksp_type": "richardson",
    "mg_levels_up_ksp_max_it": 1,
    "mg_levels_up_pc_type": "sor",
    "mg_levels_up_pc_sor_local_backward": None,
}
# On several ranks, PETSc squares the finest graph G as GᵀG by outer products, which takes longer on
# two ranks than on one. With an explicit transpose it takes half as long. The option is an error
# unless PETSc forms GᵀG and not G G, so it is set only for the versions that are known to do so.
_PARALLEL_SQUARING = (
    {"pc_gamg_square_0_mat_product_algorithm": "at*b"}
    if (3, 24) <= PETSc.Sys.getVersion() < (3, 26)
    else {}
)
# On one rank in 3D, PETSc forms PᵀK P faster as Pᵀ(K P) than by its default of outer products. That
# saves a tenth of the set-up, or a quarter for elasticity. But it keeps K P, which in 2D would be
# larger than K. PETSc reads this option without any prefix.
_SERIAL_GALERKIN_3D = {"matptap_via": "rap"}
# The coarse solver where the levels are passed to PCMG. They still come from GAMG, which gathers
# its coarsest level on one rank, so block Jacobi solves that level exactly.
_COARSE_SOLVER = {"mg_coarse_ksp_type": "preonly", "mg_coarse_pc_type": "bjacobi"}
# Coarsening stops at this many unknowns, for which a factor is faster than another level.
_MAX_COARSEST_SIZE = 200
# Aggregation ignores couplings weaker than this. A larger value gives smaller aggregates and more
# expensive levels, and a smaller value gives more iterations.
_STRENGTH_THRESHOLD = 0.01
# A near-null-space vector is dropped if less than this fraction of its norm is independent of the
# others. It is well above round-off, but keeps rotations about a distant origin.
_MODE_DROP_TOLERANCE = EPS**0.75
# A coarse diagonal entry is pᵀS p for some vector p. If it is negative by more than this fraction
# of the largest, which is far beyond round-off, then S is indefinite.
_NEGATIVE_DIAGONAL_TOLERANCE = 1e-10
# The level of degree 1 is used only if it has at least this many unknowns. With fewer, it would
# leave too much of the error to the smoother.
_MIN_P1_LEVEL_SIZE = 50


def attach_near_nullspace(K: PETSc.Mat, pencil: Pencil, rows: Array | slice = slice(None)) -> None:
    """Give AMG the near-null space of a vector-valued problem, restricted to `rows`. Collective."""
    comm, near_nullspace = pencil.comm, pencil.hints.near_nullspace
    if near_nullspace is not None:
        restricted_modes = [mode[rows] for mode in near_nullspace()]
        vectors = []
        basis = OrthonormalBasis(comm, len(restricted_modes[0]), np.asarray)
        for mode in basis.extend_in_order(restricted_modes, _MODE_DROP_TOLERANCE):
            vectors.append(K.createVecRight())
            vectors[-1].array[:] = mode
        modes = PETSc.NullSpace().create(vectors=vectors, comm=comm.mpi)
        K.setNearNullSpace(modes)
        for petsc_object in (modes, *vectors):
            petsc_object.destroy()


def _settings(pencil: Pencil, options: Options, is_robust: bool) -> dict[str, object]:
    """Return PETSc's options for CG with GAMG, in its default or its robust variant."""
    settings = {**_GAMG_SETTINGS, "pc_gamg_coarse_eq_limit": _MAX_COARSEST_SIZE}
    hints = pencil.hints
    # Gauss-Seidel sweeps are local to a rank, and a single sweep can diverge where the ranks are
    # coupled strongly. So in parallel, single sweeps are only for scalar elements of degree 1.
    is_simple = hints.near_nullspace is None and hints.degree == 1
    # Chebyshev smoothing converges for any partition and inner preconditioner, but needs new
    # eigenvalue estimates for each shift.
    if is_robust or options.get("mg_levels_pc_type") not in (None, "sor"):
        settings |= {"mg_levels_ksp_type": "chebyshev", "pc_gamg_use_sa_esteig": False}
    elif (is_simple or pencil.comm.mpi.size == 1) and not options.mentions("mg_"):
        settings |= _SINGLE_SWEEPS
    if hints.dimension < 3:  # squaring the graph makes rounder aggregates, and is cheap in 2D
        settings["pc_gamg_aggressive_square_graph"] = True
        settings["pc_gamg_aggressive_coarsening"] = 0 if is_robust else 1
        settings["pc_gamg_mis_k_minimum_degree_ordering"] = True
        if pencil.comm.mpi.size > 1:
            settings |= _PARALLEL_SQUARING
    else:  # in 3D a strength threshold on the coarse levels can make them nearly dense
        settings["pc_gamg_threshold_scale"] = 0
    # A strength threshold keeps aggregates from crossing jumps in the coefficient, and from growing
    # in the weak direction of an anisotropy. In 3D it doubles the set-up, so only robust AMG has
    # it.
    if is_robust or hints.dimension < 3:
        settings["pc_gamg_threshold"] = _STRENGTH_THRESHOLD
    return settings


def _p1_levels(
    matrix: ShiftedMatrix, options: Options, settings: Settings
) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
    """Return the level of degree 1 and GAMG's levels below it, the coarsest first.

    Aggregation works badly on elements of high degree, so it starts from degree 1. Each level is a
    pair of its matrix and its prolongation. The list is empty if the space of degree 1 is too
    small.
    """
    pencil = matrix.pencil
    assert pencil.hints.p1_interpolation is not None
    prolongation, rows = pencil.hints.p1_interpolation(matrix.K.block_size)
    if prolongation.size[1] < _MIN_P1_LEVEL_SIZE:
        prolongation.destroy()
        return []
    K = matrix.K.ptap(prolongation)
    pc = PETSc.PC().create(pencil.comm.mpi)
    K.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    attach_near_nullspace(K, pencil, rows)
    pc.setOptionsPrefix(options.prefix)
    pc.setOperators(K)
    try:
        with options.active(settings):
            pc.setFromOptions()
            pc.setUp()
        coarse_levels = range(pc.getMGLevels() - 1)
        pairs = [
            (pc.getMGSmoother(i).getOperators()[0], pc.getMGInterpolation(i + 1))
            for i in coarse_levels
        ]
    except PETSc.Error as error:
        raise ConvergenceError(f"the linear solver (multigrid) failed: {error}") from None
    finally:
        pc.destroy()
    return [*pairs, (K, prolongation)]


def _absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a new matrix with the absolute values of the entries."""
    pointers, columns, values = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(
        matrix.getSizes(), csr=(pointers, columns, np.abs(values)), comm=matrix.getComm()
    )


class AMGHierarchy(ResourceOwner):
    """The transfer operators of an AMG hierarchy, which can be reused after S has changed.

    Attributes:
        restrictions: The restriction Pᵀ from each level to the next coarser, the finest first.
        diagonal: The diagonal of the S for which they were built.
    """

    def __init__(self, restrictions: Iterable[PETSc.Mat], diagonal: Array) -> None:
        self.restrictions = list(map(self.own, restrictions))
        self.diagonal = diagonal

    def new_reference(self) -> "AMGHierarchy":
        """Return new references to the same matrices, so that each owner can free its own."""
        return AMGHierarchy(map(copy, self.restrictions), self.diagonal)

    def galerkin_levels(self, K: PETSc.Mat) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
        """Return each coarse matrix PᵀK P with its P, the coarsest first, and destroy `self`."""
        levels = []
        for restriction in self.restrictions:
            prolongation = restriction.transpose(PETSc.Mat())
            K = K.ptap(prolongation)
            K.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            levels.append((K, prolongation))
        self.destroy()
        return levels[::-1]


class CoarseLevel(NamedTuple):
    """A coarse level's matrix K, with what is needed to shift it.

    For the shift t, the diagonal of K is `stiffness + (t − t₀) · mass`, where t₀ is the shift of
    the set-up, `stiffness` is the diagonal at t₀, and `mass` is that of the lumped mass matrix.
    `diagonal` is a work vector for the sum.
    """

    K: PETSc.Mat
    diagonal: PETSc.Vec
    stiffness: Array
    mass: Array


def _coarse_mass(prolongation: PETSc.Mat, mass: Array, has_both_signs: bool) -> Array:
    """Return the lumped coarse mass matrix: the row sums of Pᵀ diag(mass) P.

    Rotations in the near-null space give P entries of both signs, whose sums could cancel. With
    `has_both_signs`, |P| is therefore used in place of P. Without it, the caller's reference
    `prolongation` is destroyed.
    """
    P = _absolute(prolongation) if has_both_signs else prolongation
    coarse, fine = P.createVecs()
    coarse.set(1.0)
    P.mult(coarse, fine)
    fine.array[:] *= mass
    P.multTranspose(fine, coarse)
    sums = np.abs(coarse.array)
    for petsc_object in (P, coarse, fine):
        petsc_object.destroy()
    return sums


class ShiftedAMG(ShiftedKSP):
    """A CG solver with a GAMG preconditioner, which is set up once and serves every shift.

    On the coarse levels the mass matrix is lumped, so a new shift only changes their diagonals.
    Lumping costs no iterations: if the mass dominates on a level, the smoothers of the finer levels
    already reduce the error that this level would correct.

    Attributes:
        levels: The coarse levels, the finest first.
        hierarchy: The restrictions to those levels.
    """

    def __init__(
        self,
        matrix: ShiftedMatrix,
        options: Options,
        max_it: int,
        shift: float,
        is_robust: bool,
        reused: AMGHierarchy | None = None,
    ) -> None:
        """Set up the levels for S + shift · M. A `reused` hierarchy supplies P, and is used up."""
        settings = _settings(matrix.pencil, options, is_robust)
        coarse_levels = []
        distinct = "pc_mg_distinct_smoothup"
        self._has_two_smoothers = distinct in settings or options.get(distinct) is not None
        self.levels: list[CoarseLevel] = []
        self._shift = np.nan
        self._setup_shift = shift
        setup_diagonal = reused.diagonal if reused else matrix.pencil.S.diagonal
        self.hierarchy = self.own(AMGHierarchy([], setup_diagonal))
        matrix.update(1.0, shift)
        if reused:
            coarse_levels = reused.galerkin_levels(matrix.K)
        elif matrix.pencil.hints.p1_interpolation is not None and not is_robust:
            coarse_levels = _p1_levels(matrix, options, settings)
        if coarse_levels:
            settings |= {"pc_type": "mg", "pc_mg_levels": len(coarse_levels) + 1, **_COARSE_SOLVER}
        super().__init__("multigrid", matrix, options, settings, max_it)
        self._set_coarse_levels(coarse_levels)
        is_serial_3d = matrix.pencil.comm.mpi.size == 1 and matrix.pencil.hints.dimension == 3
        with Options("").active(_SERIAL_GALERKIN_3D) if is_serial_3d else nullcontext():
            super().prepare(1.0, shift)
        self._record_coarse_levels()

    def _set_coarse_levels(self, coarse_levels: list[tuple[PETSc.Mat, PETSc.Mat]]) -> None:
        """Pass precomputed matrices and prolongations to PETSc's generic multigrid, PCMG."""
        for level, (K, prolongation) in enumerate(coarse_levels):
            self.ksp.getPC().getMGSmoother(level).setOperators(K)
            self.ksp.getPC().setMGInterpolation(level + 1, prolongation)
            K.destroy()
            prolongation.destroy()

    def _record_coarse_levels(self) -> None:
        """Fill `levels` and `hierarchy`, and stop GAMG from rebuilding its levels for a new shift.

        Raises:
            ValueError: If a coarse diagonal shows that S is indefinite.
        """
        pencil = self.matrix.pencil
        pc = self.ksp.getPC()
        mass = pencil.M.diagonal * pencil.lumping_factor
        for level in range(pc.getMGLevels() - 1, 0, -1):  # PETSc's level 0 is the coarsest
            K = pc.getMGSmoother(level - 1).getOperators()[0]
            prolongation = pc.getMGInterpolation(level)
            # PETSc accepts P or Pᵀ for both transfers. Pᵀ has longer rows, and is twice as fast.
            transposed = prolongation.transpose(PETSc.Mat())
            pc.setMGInterpolation(level, transposed)
            pc.setMGRestriction(level, transposed)
            self.hierarchy.restrictions.append(self.hierarchy.own(transposed))
            mass = _coarse_mass(prolongation, mass, pencil.hints.near_nullspace is not None)
            diagonal = K.getDiagonal()
            # An aggregate with fewer dofs than rigid motions leaves empty rows, which get a 1.
            stiffness = np.where(diagonal.array == 0, 1.0, diagonal.array)
            self.levels.append(CoarseLevel(self.own(K), self.own(diagonal), stiffness, mass))
            largest = pencil.comm.max(diagonal.array)
            if pencil.comm.any(stiffness < -_NEGATIVE_DIAGONAL_TOLERANCE * largest):
                raise not_positive("a")
        pc.setReusePreconditioner(bool(self.levels))

    def prepare(self, a: float, b: float) -> None:
        super().prepare(a, b)
        shift = min(b / a, MAX_SHIFT) if a else MAX_SHIFT
        if shift != self._shift:
            for K, diagonal, stiffness, mass in self.levels:
                diagonal.array[:] = stiffness + (shift - self._setup_shift) * mass
                K.setDiagonal(diagonal)
            self._update_smoothers()
            self._shift = shift

    def _update_smoothers(self) -> None:
        """Make each smoother set itself up again for its shifted matrix, eigenvalues included."""
        pc = self.ksp.getPC()
        for level in range(1, len(self.levels) + 1):
            # `getMGSmootherUp` would create a separate post-smoother if there were none.
            getters = [pc.getMGSmoother]
            if self._has_two_smoothers:
                getters.append(pc.getMGSmootherUp)
            for smoother in (getter(level) for getter in getters):
                # PETSc 3.24 passes GAMG's reuse flag down to the smoothers.
                smoother.getPC().setReusePreconditioner(False)
                smoother.setOperators(*smoother.getOperators())

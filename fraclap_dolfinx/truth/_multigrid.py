"""One algebraic multigrid hierarchy for every shift."""

from petsc4py import PETSc

import numpy as np

from .._checks import Array
from ._ksp import CG, ShiftedKSP, ShiftedMatrix, combine
from ._options import Options
from ._pencil import not_positive
from ._space import Space

_SETTINGS = {
    **CG,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,  # keeps aggregates from crossing jumps and weak directions
    "pc_gamg_coarse_eq_limit": 200,
    # Gauss-Seidel needs no eigenvalue estimates, which would have to be redone for each shift.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    # The cycle must stay positive definite even if `a` is not, or LOBPCG could miss that.
    "mg_coarse_sub_pc_type": "cholesky",
    "mg_coarse_sub_pc_factor_shift_type": "positive_definite",
    "mg_coarse_sub_pc_factor_mat_ordering_type": "nd",
}
_UNKNOWN = PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN


def _rigid_motions(space: Space) -> Array:
    """Return translations and, for a displacement field, rotations, as orthonormal free vectors."""
    node, component = np.divmod(space.free, space.block)
    modes = [(component == i) * 1.0 for i in range(space.block)]
    if space.V.value_shape == (space.mesh.geometry.dim,):
        x = space.V.tabulate_dof_coordinates()[node]
        for i in range(space.block):
            modes += [modes[i] * x[:, j] - modes[j] * x[:, i] for j in range(i)]
    basis = np.zeros((0, len(node)))
    for mode in modes:
        before = space.team.sum(mode @ mode)
        for _ in range(2):
            mode = mode - space.team.sum(basis @ mode) @ basis
        after = space.team.sum(mode @ mode)
        if after > 1e-24 * before:
            basis = np.vstack([basis, mode / np.sqrt(after)])
    return basis


def attach_near_nullspace(matrix: ShiftedMatrix) -> None:
    """Tell multigrid the low-energy modes of a vector-valued problem. Collective."""
    space = matrix.pencil.space
    if space.block > 1:
        vectors = []
        for mode in _rigid_motions(space):
            vectors.append(matrix.K.createVecRight())
            vectors[-1].array[:] = mode
        modes = PETSc.NullSpace().create(vectors=vectors, comm=space.team.comm)
        matrix.K.setNearNullSpace(modes)
        for thing in (modes, *vectors):
            thing.destroy()


class Multigrid(ShiftedKSP):
    """CG with GAMG, set up once for S. A new shift only adds two small matrices on each level."""

    def __init__(self, matrix: ShiftedMatrix, options: Options, max_it: int, shift: float) -> None:
        super().__init__("multigrid", matrix, options, _SETTINGS, max_it)
        super().prepare(1.0, shift)
        self._shift, self._levels = (1.0, shift), []
        pc, M = self.ksp.getPC(), matrix.pencil.M.matrix
        for level in range(pc.getMGLevels() - 1, 0, -1):
            K = pc.getMGSmoother(level - 1).getOperators()[0]
            M = M.ptap(pc.getMGInterpolation(level))
            S = K.copy()
            S.axpy(-shift, M, _UNKNOWN)
            self._levels.append((K, S, self._compact(M, K)))
            M = self._levels[-1][2]
            diagonal = K.getDiagonal()
            smallest, largest = diagonal.min()[1], diagonal.max()[1]
            diagonal.destroy()
            if smallest < -1e-10 * largest:
                raise not_positive("a")
        # From here on GAMG keeps its levels, whose smoothers still notice their changed matrices.
        self._frozen = bool(self._levels)
        pc.setReusePreconditioner(self._frozen)

    @staticmethod
    def _compact(product: PETSc.Mat, K: PETSc.Mat) -> PETSc.Mat:
        """Return a product on K's pattern, with unknowns that no fine dof uses kept regular."""
        M = K.duplicate()
        M.axpy(1.0, product, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        product.destroy()
        diagonal = M.getDiagonal()
        diagonal.array[diagonal.array == 0] = 1.0
        M.setDiagonal(diagonal)
        diagonal.destroy()
        return M

    def prepare(self, a: float, b: float) -> None:
        if (a, b) != self._shift:
            for K, S, M in self._levels:
                combine(K, a, S, b, M)
            self._shift = a, b
        super().prepare(a, b)

    def cycle(self, rhs: Array) -> Array:
        """Apply one V-cycle for the shift last prepared. Collective."""
        x = np.empty_like(rhs)
        with self.matrix.pencil.as_petsc(rhs, x) as vectors:
            self.ksp.getPC().apply(*vectors)
        return x

    def destroy(self) -> None:
        for level in getattr(self, "_levels", []):
            for matrix in level:
                matrix.destroy()
        super().destroy()

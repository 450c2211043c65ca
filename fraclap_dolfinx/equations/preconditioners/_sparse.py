"""A preconditioner from an assembled matrix K, which `_extended.py` builds for some of the fields.

K gets an LU factorisation by MUMPS. If it has no powers, it gets algebraic multigrid (AMG) instead
where it is large and in 3D, or where MUMPS is not available.

K may be singular, as for a pressure that is free up to a constant. So its diagonal is increased a
little, relative to each field's own terms.
"""

from collections.abc import Callable, Sequence

from petsc4py import PETSc

import numpy as np

from ..._arrays import Array
from ...algebra.runtime._options import Options, Settings
from ...algebra.runtime._ownership import ResourceOwner
from ..system._jacobian import Jacobian
from ..system._null_vectors import NullVectors
from ._extended import ExtendedMatrix, PowerFits

# The diagonal is increased by this fraction, a little above round-off, so that a singular matrix
# can be factorised.
_REGULARISATION = 1e-14
# If a field has a null vector, its diagonal is increased by about this fraction of the lowest
# non-zero eigenvalue. Less would amplify round-off into a drift of the field's mean.
_NULLSPACE_REGULARISATION = 1e-3
# The diagonal of a field that has no terms at all. It only keeps the factorisation from failing.
_ALMOST_ZERO_PIVOT = 1e-140


class SparsePreconditioner(ResourceOwner):
    """An approximate inverse of the Jacobian's diagonal block for some fields.

    It includes the powers that have an entry in `fits`. Every method is collective.

    Attributes:
        jacobian: The Jacobian that the next factorisation takes.
    """

    def __init__(
        self, jacobian: Jacobian, field_indices: Sequence[int], fits: PowerFits, settings: Settings
    ) -> None:
        self.jacobian, self._system = jacobian, jacobian.system
        self._field_indices, self._fits, self._settings = field_indices, fits, settings
        self._is_member = np.isin(np.arange(len(self._system.fields)), field_indices)
        self._is_included = self._system.expand(self._is_member)
        self._cached: tuple[Array, PETSc.KSP] | None = None

    def _apply(self, action: Callable[[PETSc.Vec, PETSc.Vec], None], x: Array) -> Array:
        """Apply K or its inverse to a state, with zeros for the powers' unknowns."""
        right, left = self._vectors
        count = np.count_nonzero(self._is_included)
        right.array[:count] = x[self._is_included]
        action(right, left)
        result = np.zeros(len(x))
        result[self._is_included] = left.array_r[:count]
        return result

    def _regularise(self, K: PETSc.Mat, is_free: Array) -> None:
        """Increase the diagonal of K, and make it 1 for the entries that are not free."""
        system, jacobian = self._system, self.jacobian
        products: list[Callable[[Array], Array]] = [lambda x: self._apply(K.mult, x), jacobian]
        products = products[: 1 + bool(self._fits or jacobian.diagonal is not None)]
        floating = NullVectors(system, is_free & self._is_included, products).has_field
        diagonal = K.getDiagonal()
        ends = np.cumsum([system.fields[i].size for i in self._field_indices])
        for i, values in zip(self._field_indices, np.split(diagonal.array, ends), strict=False):
            field, mask = system.fields[i], system.split(is_free)[i]
            fraction = _REGULARISATION
            if floating[i]:
                # The lowest non-zero eigenvalue is about the diagonal over the square of the number
                # of cells across the domain.
                cells_across = field.dofs.total ** (1 / field.space.mesh.topology.dim)
                fraction = _NULLSPACE_REGULARISATION / cells_across**2
            if jacobian.diagonal is not None:
                values += system.split(jacobian.diagonal)[i]
            values *= 1 + _REGULARISATION
            if floating[i] or system.comm.any(mask & (values == 0)):
                # What fields outside K contribute to the Schur complement is added in full.
                sizes = jacobian.schur_diagonal(i, is_free)
                values += (np.where(self._is_member, fraction, 1.0) @ sizes) * field.weights**2
            values[values == 0] = _ALMOST_ZERO_PIVOT
            values[~mask] = 1.0
        K.setDiagonal(diagonal)
        diagonal.destroy()

    def set_up(self, is_free: Array) -> PETSc.KSP:
        """Return the solver for these free entries. It is kept until they change."""
        comm = self._system.comm
        if self._cached is None or comm.any(self._cached[0] != is_free):
            self._cached = None
            self.destroy()  # frees the previous solver
            extended = ExtendedMatrix(self.jacobian, self._field_indices, self._fits, is_free)
            K = self.own(extended.assembled())
            self._vectors = [self.own(vector) for vector in K.createVecs()]
            self._regularise(K, is_free)
            options = Options("fraclap_sparse_")
            ksp = self.own(PETSc.KSP().create(comm.mpi))
            ksp.setOptionsPrefix(options.prefix)
            ksp.setOperators(K)
            with options.active(self._settings):
                ksp.setFromOptions()
                ksp.setUp()
            self._cached = is_free, ksp
        return self._cached[1]

    def __call__(self, residual: Array, is_free: Array) -> Array:
        """Return the correction for a residual. Both are states, zero outside these fields."""
        return self._apply(self.set_up(is_free).solve, residual * is_free)

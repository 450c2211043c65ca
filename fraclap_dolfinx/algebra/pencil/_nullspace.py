"""The null space of the stiffness matrix S, and the projections that remove it.

It is spanned by the piecewise constants that S maps to zero, as in a pure Neumann problem, and by
any vectors that the user gives, such as rigid motions. Let the columns of Z be a basis that is
orthonormal in the mass matrix M. A solution x is projected to x − Z ZᵀM x, and a load b to
b − M Z Zᵀb.
"""

from collections.abc import Sequence

import numpy as np

from ..._arrays import EPS, Array
from ..._margins import CANCELLATION_TOLERANCE
from ._gram_schmidt import OrthonormalBasis
from ._pencil import Pencil

# A vector counts as dependent on the others if less than this fraction of its norm is orthogonal to
# them. The value is small because, far from the origin as in map coordinates, a rotation is nearly
# a constant. It is also the relative tolerance in the check that S z = 0 for a user's vector z.
_DROP_TOLERANCE = 1e-11
# The regularising shift is this times Σᵢ zᵢ² Σⱼ |Sᵢⱼ|, for the worst basis vector z. That is well
# above the round-off in zᵀS z, which could make S slightly indefinite.
_REGULARISATION_FACTOR = 64 * EPS
# The entries of a rotation may err by this multiple of the round-off in one coordinate. They are
# made from the coordinates of dofs, each of which is a weighted sum over a few mesh nodes.
COORDINATE_ROUNDOFF_FACTOR = 16
# The vectors of memory for each constant: its indicator, its basis vector z, M z, and a temporary.
_VECTORS_PER_CONSTANT = 4


def piecewise_constants(pencil: Pencil, parts: Array, components: Array) -> list[Array]:
    """Return the piecewise constant vectors that S maps to zero. Collective.

    Each is the indicator of one component of the solution on one connected part of the mesh.
    `parts` and `components` give the connected part and the component of each row.
    """
    comm = pencil.comm
    floating = []  # the parts on which no Dirichlet, Robin or reaction term anchors the constant
    for component in range(int(comm.max(components)) + 1):
        mask = components == component
        product = pencil.stiffness(mask * 1.0)
        is_anchored = np.abs(product) > CANCELLATION_TOLERANCE * pencil.S.row_sizes
        # A part may span several ranks, and is anchored if any of its rows is.
        local = set(np.unique(parts[mask]).tolist()), set(np.unique(parts[is_anchored]).tolist())
        by_rank = comm.mpi.allgather(local)
        present, anchored = (set().union(*sets) for sets in zip(*by_rank, strict=True))
        floating += [(mask, label) for label in sorted(present - anchored)]
    comm.check_memory(
        _VECTORS_PER_CONSTANT * len(floating) * pencil.largest,
        f"the null space of {len(floating):,} constants",
        "solve on the mesh's disconnected parts separately, or use more machines",
    )
    return [(mask & (parts == label)) * 1.0 for mask, label in floating]


class NullSpace:
    """An M-orthonormal basis of the null space of S.

    Attributes:
        rows: The basis vectors, each with an entry for each of this rank's rows of the pencil.
        duals: Their products with M.
        dim: Their number.
        defect: A bound on ‖S z‖ in the M⁻¹ norm, for any z of norm 1 in their span.
        regularising_shift: A small t for which S + tM is non-singular in spite of round-off. It is
            0 if there is no null space.
    """

    def __init__(
        self,
        pencil: Pencil,
        known_vectors: Sequence[Array],
        user_vectors: Sequence[Array] = (),
        coordinate_roundoff: float = 0.0,
    ) -> None:
        """Orthonormalise `known_vectors` and `user_vectors`, after checking the user's.

        The user's vectors must be scaled to entries of size 1. Those entries may err by a few times
        `coordinate_roundoff`. The residual S z that such errors cause is included in `defect`.
        """
        self._pencil = pencil
        comm = pencil.comm
        tolerance = _DROP_TOLERANCE + COORDINATE_ROUNDOFF_FACTOR * coordinate_roundoff
        for index, z in enumerate(user_vectors):
            if comm.any(np.abs(pencil.stiffness(z)) > tolerance * pencil.S.row_sizes):
                raise ValueError(f"nullspace[{index}] is not in the null space of a")
        basis = OrthonormalBasis(comm, pencil.size, pencil.mass)
        self.rows = basis.extend_in_order([*known_vectors, *user_vectors], _DROP_TOLERANCE)
        self.dim = len(self.rows)
        self.duals = np.reshape([pencil.mass(z) for z in self.rows], self.rows.shape)
        defects = [pencil.dual_norm(pencil.stiffness(z)) + pencil.roundoff(z)[0] for z in self.rows]
        self.defect = float(np.linalg.norm(defects))
        magnitudes = comm.sum(self.rows**2 @ pencil.S.row_sizes)
        self.regularising_shift = _REGULARISATION_FACTOR * comm.max(magnitudes)

    def remove(self, x: Array) -> Array:
        """Make a vector, or each row of x, M-orthogonal to the null space, in place. Collective."""
        if self.dim:
            x -= self._pencil.comm.sum(x @ self.duals.T) @ self.rows
        return x

    def remove_from_load(self, b: Array) -> Array:
        """Remove a load's null-space component in place, and return Zᵀb. Collective."""
        if not self.dim:
            return np.zeros(0)
        coefficients = self._pencil.comm.sum(b @ self.rows.T)
        b -= coefficients @ self.duals
        return coefficients

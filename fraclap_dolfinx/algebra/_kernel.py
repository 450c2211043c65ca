"""The kernel of the stiffness matrix: constants that it annihilates, and the user's vectors."""

from collections.abc import Iterable
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._arrays import EPS, Array
from ..discrete._environment import compiled
from ..discrete._space import Space
from ._pencil import Pencil

_NEW = 1e-11  # a given vector of size 1 that is nearer than this to the constants repeats them


def _constants(pencil: Pencil, labels: Array) -> list[Array]:
    """Return the indicator of each connected part, per component, on which S vanishes."""
    space, team = pencil.space, pencil.team
    found = []
    for component in range(space.block):
        mask = space.free % space.block == component
        is_held = np.abs(pencil.stiffness(mask * 1.0)) > 256 * EPS * pencil.S.row_sizes
        local = set(np.unique(labels[mask]).tolist()), set(np.unique(labels[is_held]).tolist())
        present, held = (
            set().union(*sets) for sets in zip(*team.comm.allgather(local), strict=True)
        )
        found += [(mask, label) for label in sorted(present - held)]
    team.check_memory(
        4 * len(found) * space.largest_size,
        f"the kernel of {len(found):,} constants",
        "solve on the mesh's disconnected parts separately, or use more machines",
    )
    return [(mask & (labels == label)) * 1.0 for mask, label in found]


def _user_vectors(space: Space, nullspace: Any) -> list[Array]:
    """Return the user's kernel as arrays on the owned dofs."""
    if nullspace is None:
        return []
    if isinstance(nullspace, PETSc.NullSpace):
        constant = [np.ones(space.owned)] if nullspace.hasConstant() else []
        nullspace = [*constant, *nullspace.getVecs()]
    if isinstance(nullspace, fem.Function) or not isinstance(nullspace, Iterable):
        nullspace = [nullspace]
    vectors = []
    for item in nullspace:
        if isinstance(item, fem.Function):
            if compiled(item.function_space) is not compiled(space.V):
                raise ValueError("nullspace has a Function of another space than V")
            item = item.x
        values = item.array_r if isinstance(item, PETSc.Vec) else getattr(item, "array", item)
        if not isinstance(values, np.ndarray) or values.dtype != np.float64:
            raise TypeError(f"nullspace must hold real Functions in V, not {type(item).__name__}")
        if values.shape not in ((space.owned,), (space.size,)) or not np.isfinite(values).all():
            raise ValueError("nullspace has a vector that is not finite or not of V's size")
        vectors.append(np.array(values[: space.owned]))
    return vectors


class Kernel:
    """An M-orthonormal basis of the kernel.

    Attributes:
        rows: The basis, as free vectors.
        defect: A bound on ‖S z‖ in the M⁻¹ norm, for any z of norm 1 in its span.
        least_shift: A shift t just large enough that S + tM is regular in spite of round-off.
    """

    def __init__(self, pencil: Pencil, labels: Array, nullspace: Any) -> None:
        self._pencil, team = pencil, pencil.team
        with team.together():
            given = _user_vectors(pencil.space, nullspace)
        team.agree(nullspace=len(given))
        self.rows = np.zeros((0, len(labels)))
        self._extend(_constants(pencil, labels))
        # In map coordinates a rotation is nearly a constant, which a Gram matrix cannot tell apart.
        rests = [self.remove(self.remove(self._checked(i, z))) for i, z in enumerate(given)]
        self._extend([z for z in rests if team.max(np.abs(z)) > _NEW])
        defects = [pencil.dual_norm(pencil.stiffness(z)) + pencil.noise(z)[0] for z in self.rows]
        self.defect = float(np.linalg.norm(defects))
        self.least_shift = 64 * EPS * team.max(team.sum(self.rows**2 @ pencil.S.row_sizes))

    def _extend(self, vectors: list[Array]) -> None:
        team, self.rows = self._pencil.team, np.vstack([self.rows, *vectors])
        for _ in range(2 if vectors else 0):
            gram = team.sum(self._with_mass() @ self.rows.T)
            self.rows = team.on_root(_orthonormaliser, gram) @ self.rows
        self.dim, self._duals = len(self.rows), self._with_mass()

    def _checked(self, index: int, owned: Array) -> Array:
        pencil, team = self._pencil, self._pencil.team
        size = team.max(np.abs(owned))
        if not size:
            raise ValueError(f"nullspace[{index}] is zero")
        if team.max(np.abs(owned[~pencil.space.is_free])) > 1e-12 * size:
            raise ValueError(f"nullspace[{index}] is not zero where bcs constrain the solution")
        z = owned[pencil.space.free] / size
        if team.any(np.abs(pencil.stiffness(z)) > 1e-11 * pencil.S.row_sizes):
            raise ValueError(f"nullspace[{index}] is not in the kernel of a")
        return z

    def _with_mass(self) -> Array:
        return np.array([self._pencil.mass(z) for z in self.rows]).reshape(self.rows.shape)

    def remove(self, x: Array) -> Array:
        """Make a vector M-orthogonal to the kernel, in place, and return it. Collective."""
        if self.dim:
            x -= self._pencil.team.sum(self._duals @ x) @ self.rows
        return x

    def remove_from_load(self, b: Array) -> Array:
        """Take the kernel's part out of a load, in place. Return its coefficients. Collective."""
        if not self.dim:
            return np.zeros(0)
        coefficients = self._pencil.team.sum(self.rows @ b)
        b -= coefficients @ self._duals
        return coefficients


def _orthonormaliser(gram: Array) -> Array:
    """Return the combinations of some vectors that are an orthonormal basis of their span."""
    scale = 1 / np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    keep = values > 1e-13 * values[-1]
    return (vectors[:, keep] / np.sqrt(values[keep])).T * scale

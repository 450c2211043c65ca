"""White noise whose covariance is exactly the mass matrix."""

import numpy as np
import ufl
from dolfinx import fem
from scipy.special import ndtri

from .._arrays import Array
from ..discrete._environment import cell_nodes
from ..discrete._keys import Keys, mix
from ..discrete._reference import reference_basis, reference_mass
from ..discrete._space import Space


def _square_root(matrices: Array) -> Array:
    """Return symmetric roots, which unlike Cholesky factors ignore the order of a cell's dofs."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(values)[..., None, :] @ np.swapaxes(vectors, -1, -2)


def volume_factors(space: Space, points: Array) -> Array:
    """Return |det J| at reference points, with a row per owned cell."""
    geometry = space.mesh.ufl_domain().ufl_coordinate_element().basix_element
    gradients = geometry.tabulate(1, points)[1:, :, :, 0]
    x = space.mesh.geometry.x[cell_nodes(space.mesh)]
    x = x - x[:, :1]
    factors = np.empty((len(x), len(points)))
    for index in range(len(points)):
        tangents = np.moveaxis(gradients[:, index] @ x, 1, 0)
        normal = tangents[0] if len(tangents) == 1 else np.cross(tangents[0], tangents[1])
        is_solid = len(tangents) == 3
        volume = (
            np.sum(normal * tangents[2], axis=1) if is_solid else np.linalg.norm(normal, axis=1)
        )
        factors[:, index] = np.abs(volume)
    return factors


class WhiteNoise:
    """Draws b = Σ Mₑ^½ ξₑ over the cells (Croci et al., 2018), so that E[b bᵀ] = Σ Mₑ = M.

    Each normal number is a function of the seed and of its place in the mesh, not of the rank.

    Attributes:
        mass_form: The form whose matrix is that M, or None for the default.
    """

    def __init__(self, space: Space, density: fem.Function | None = None) -> None:
        """`density` weights the mass, and is constant on each cell."""
        self._space = space
        components = np.arange(space.block, dtype=np.uint64)
        self._keys = mix(Keys(space).cell_dofs[:, :, None] + components)
        cells = len(self._keys)
        self._dofs = space.V.dofmap.list[:cells, :, None] * space.block + np.arange(space.block)
        element = space.V.element.basix_element
        dx, self._scale = ufl.dx(space.mesh), np.ones((cells, 1, 1))
        if space.geometry.is_affine:
            self._scale = np.sqrt(volume_factors(space, element.points[:1]))[:, :, None]
            self._roots = _square_root(reference_mass(space))
        else:
            degree = 2 * element.degree + space.mesh.topology.dim * space.geometry.degree - 1
            points, weights, basis = reference_basis(space, degree)
            products = np.einsum("q,qi,qj->qij", weights, basis, basis)
            self._roots = _square_root(np.tensordot(volume_factors(space, points), products, 1))
            rule = {"quadrature_rule": "custom", "quadrature_points": points}
            dx = dx(metadata={**rule, "quadrature_weights": weights})
        product = ufl.inner(ufl.TrialFunction(space.V), ufl.TestFunction(space.V))
        if density is not None:
            own = density.function_space.dofmap.list[:cells]
            self._scale, product = (
                self._scale * density.x.array[own, None] ** 0.5,
                density * product,
            )
        self.mass_form = None if space.geometry.is_affine and density is None else product * dx

    def load(self, normals: Array) -> Array:
        """Return the load on the owned dofs, from numbers per cell, dof and component."""
        if self._roots.ndim == 2:  # one product for all cells is far faster than one for each
            values = self._scale * np.tensordot(normals, self._roots, (1, 1)).transpose(0, 2, 1)
        else:
            values = self._scale * (self._roots @ normals)
        local = np.bincount(self._dofs.ravel(), values.ravel(), minlength=self._space.size)
        return self._space.accumulate(local)

    def draw(self, seed: int, index: int) -> Array:
        """Return the load of one sample, on the owned dofs. Collective."""
        first, second = np.random.SeedSequence(seed, spawn_key=[index]).generate_state(2, np.uint64)
        bits = mix(mix(self._keys ^ first) + second) >> np.uint64(12)
        return self.load(ndtri((bits + 0.5) / 2.0**52))

"""The covariance of observations for any Matérn parameters, after one stage of PDE solves.

With shared poles, it is Σₖ wₖ(ν, length) Gₖ, and each Gₖ = B (S + tₖM)⁻¹Bᵀ is computed once. B
gives the values at the points.
"""

import numpy as np
from scipy import sparse

from .._arrays import Array
from ..algebra._algebra import Algebra
from ..algebra._progress import Progress
from ..discrete._discretisation import Discretisation
from ..poles._family import FamilyFit
from ..poles._solver import PoleSolver
from ._prior import Law, kernel_fields

_FIT = 1e-6  # the poles' error in the covariance, over the variance
_RAISED = 4 * _FIT  # the spectrum is raised by this, so that the poles' error leaves it positive
_WORKING_COPIES = 12  # of the observations' covariance, beside one for each pole
_TRIED = 4  # values of ν and of the length, across their ranges, that the poles must fit
_BLOCK = 64  # points at a time

Ranges = dict[str, tuple[float, float]]


def _spectrum(law: Law, lam: Array) -> tuple[Array, Array]:
    """Return the covariance as a function of λ, over its first value, and the size of its errors.

    The modes up to λ number about λ^(d/2), so errors must fall as fast for the variance to be
    right.
    """
    ratios = (law.kappa**2 + lam[0]) / (law.kappa**2 + lam)
    return ratios ** (law.nu + law.dim / 2), ratios ** max(law.dim / 2, 1.0) + ratios ** (
        law.nu + law.dim / 2
    )


def _shared_poles(algebra: Algebra, ranges: Ranges, dim: int) -> FamilyFit:
    """Return poles that serve every ν and length in their ranges."""
    nus, lengths = (np.unique(np.geomspace(*ranges[name], _TRIED)) for name in ("nu", "length"))

    def family(lam: Array) -> tuple[Array, Array]:
        # A length beyond the lowest mode's is hard to fit, but leaves all modes little variance.
        laws = [
            Law(nu, min(length, (2 * nu / lam[0]) ** 0.5), 1.0, dim)
            for nu in nus
            for length in lengths
        ]
        values, sizes = zip(*(_spectrum(law, lam) for law in laws), strict=True)
        return np.array(values), np.array(sizes)

    return FamilyFit(algebra, family, _FIT)


def _blocks(count: int) -> list[slice]:
    return [slice(start, min(start + _BLOCK, count)) for start in range(0, count, _BLOCK)]


def _point_loads(
    discrete: Discretisation, poles: PoleSolver, at: sparse.csr_matrix
) -> sparse.csr_matrix:
    """Return B, whose rows are the points' loads as the pole solver takes them."""
    units, parts = discrete.algebra.pencil.units, []
    for block in _blocks(at.shape[0]):
        owned = map(discrete.space.accumulate, at[block].toarray())
        loads = np.array([discrete.dofs.restrict(load) for load in owned])
        parts.append(sparse.csr_matrix(poles.gather(units.scaled_load(loads))))
    return sparse.vstack(parts, format="csr")


def _responses(
    algebra: Algebra, poles: PoleSolver, B: sparse.csr_matrix, progress: Progress
) -> Array:
    """Return each Gₖ."""
    count = B.shape[0]
    G = np.zeros((len(poles), count, count))
    for block in _blocks(count):
        for k, solutions in poles.each(B[block].toarray()) if algebra.rank else ():
            G[k, block] = (B @ solutions.T).T
        progress.show(block.stop / count, f"{block.stop:,} of {count:,} points")
    for matrix in G:
        matrix[:] = algebra.team.sum((matrix + matrix.T) / 2)
    return G


class Covariances:
    """The offline stage. Only the constructor is collective.

    Attributes:
        levels: The covariance of the field's constants on the parts of the mesh, over its
            amplitude².
    """

    def __init__(
        self,
        discrete: Discretisation,
        at: sparse.csr_matrix,
        observations: int,
        ranges: Ranges,
        progress: Progress,
    ) -> None:
        """`at` has a row for each distinct point, and `observations` counts the repeats too."""
        algebra, team = discrete.algebra, discrete.team
        self._fit = _shared_poles(algebra, ranges, discrete.space.mesh.topology.dim)
        poles = PoleSolver(algebra, self._fit.fractions)
        team.check_memory(
            len(poles) * at.shape[0] ** 2 + _WORKING_COPIES * observations**2,
            f"a fit to {observations:,} observations",
            "thin them, or average those that lie close together",
        )
        try:
            self._G = _responses(algebra, poles, _point_loads(discrete, poles, at), progress)
        finally:
            poles.destroy()
        levels = team.sum(at @ kernel_fields(discrete).T)
        self.levels: Array = levels @ levels.T

    def __call__(self, law: Law) -> Array:
        """Return the covariance of the field on the mesh at the points, without the levels."""
        values, sizes = _spectrum(law, self._fit.lam)
        (weights,) = self._fit.weights((values + _RAISED * sizes)[None], sizes)
        weights *= law.power(2)(self._fit.lam[0])
        return np.tensordot(law.amplitude**2 * weights, self._G, 1)

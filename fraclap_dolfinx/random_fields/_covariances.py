"""The covariance of observations for any Matérn parameters, after one stage of PDE solves.

With shared poles, it is Σₖ wₖ(ν, length) Gₖ, and each Gₖ = B (S + tₖM)⁻¹Bᵀ is computed once. B
gives the values at the points.
"""

import sys

import numpy as np
from scipy import sparse

from .._arrays import Array
from ..discrete._discretisation import Discretisation
from ..poles._family import FamilyFit
from ..poles._solver import PoleSolver
from ._prior import Law

_FIT = 1e-6  # the poles' error in the covariance, over the variance
_RAISED = 4 * _FIT  # the spectrum is raised by this, so that the poles' error leaves it positive
_WORKING_COPIES = 12  # of the observations' covariance, beside one for each pole
_BLOCK = 64  # points at a time


def _spectrum(law: Law, lam: Array) -> tuple[Array, Array]:
    """Return the covariance as a function of λ, over its first value, and the size of its errors.

    The modes up to λ number about λ^(d/2), so errors must fall as fast for the variance to be
    right.
    """
    ratios = (law.kappa**2 + lam[0]) / (law.kappa**2 + lam)
    return ratios ** (law.nu + law.dim / 2), ratios ** max(law.dim / 2, 1.0) + ratios ** (
        law.nu + law.dim / 2
    )


class Covariances:
    """The offline stage. Only the constructor is collective."""

    def __init__(
        self,
        discrete: Discretisation,
        at: sparse.csr_matrix,
        observations: int,
        ranges: dict[str, tuple[float, float]],
        progress: bool,
    ) -> None:
        """`at` has a row for each distinct point, and `observations` counts the repeats too."""
        problem, self._dim, count = discrete.problem, discrete.space.mesh.topology.dim, at.shape[0]
        nus, lengths = (np.unique(np.geomspace(*ranges[name], 4)) for name in ("nu", "length"))

        def family(lam: Array) -> tuple[Array, Array]:
            # A length beyond the lowest mode's is hard to fit, but leaves all modes little
            # variance.
            laws = [
                Law(nu, min(length, (2 * nu / lam[0]) ** 0.5), 1.0, self._dim)
                for nu in nus
                for length in lengths
            ]
            pairs = [_spectrum(law, lam) for law in laws]
            return np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs])

        self._fit = FamilyFit(problem, family, _FIT)
        poles = PoleSolver(problem, self._fit.fractions)
        discrete.team.check_memory(
            len(poles) * count**2 + _WORKING_COPIES * observations**2,
            f"a fit to {observations:,} observations",
            "thin them, or average those that lie close together",
        )
        blocks = [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]

        def loads(block: slice) -> Array:
            rows = [
                discrete.dofs.restrict(discrete.space.accumulate(row))
                for row in at[block].toarray()
            ]
            return poles.gather(problem.pencil.units.scaled_load(np.array(rows)))

        try:
            B = sparse.vstack([sparse.csr_matrix(loads(block)) for block in blocks], format="csr")
            self._G = np.zeros((len(poles) + 1, count, count))
            for number, block in enumerate(blocks, 1):
                for k, solutions in poles.each(B[block].toarray()) if problem.rank else ():
                    self._G[k, block] = (B @ solutions.T).T
                if progress and discrete.team.comm.rank == 0:
                    sys.stderr.write(
                        f"fit_matern: solved for {min(number * _BLOCK, count)} of {count} points\n"
                    )
        finally:
            poles.destroy()
        for matrix in self._G:
            matrix[:] = discrete.team.sum((matrix + matrix.T) / 2)
        fields = np.reshape(
            [discrete.field(z) for z in problem.kernel.rows],
            (problem.kernel.dim, discrete.space.size),
        )
        levels = discrete.team.sum(at @ fields.T)
        self._G[-1] = levels @ levels.T

    @property
    def levels(self) -> Array:
        """The covariance of the field's constants on the parts of the mesh, over its amplitude²."""
        return self._G[-1]

    def __call__(self, law: Law) -> Array:
        """Return the covariance of the field on the mesh at the points, without the levels."""
        values, sizes = _spectrum(law, self._fit.lam)
        (weights,) = self._fit.weights((values + _RAISED * sizes)[None], sizes)
        weights *= law.power(2)(self._fit.lam[0])
        return np.tensordot(law.amplitude**2 * weights, self._G[:-1], 1)

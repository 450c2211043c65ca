"""The likelihood of observations for any Matérn parameters, after one stage of PDE solves.

With shared poles, the observations' covariance is Σₖ wₖ(ν, length) Gₖ, and each Gₖ = B (S +
tₖM)⁻¹Bᵀ is computed once. B gives the values at the points.
"""

import copy
import sys
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._arrays import Array
from ..discrete._discretisation import Discretisation
from ..poles._family import FamilyFit
from ..poles._solver import PoleSolver
from ._data import Data
from ._lost import Lost
from ._places import Places
from ._prior import Law

_FIT = 1e-6  # the poles' error in the covariance, over the variance
_RAISED = 4 * _FIT  # the spectrum is raised by this, so that the poles' error leaves it positive
_JITTER = 1e-9  # of the largest variance is added at each site, so that none determines another
# An observation counts if the others leave it so many times the jitter's variance. One that is all
# jitter to the model, and has none in truth, would pull σ and the length down.
_TELLING = 100.0
_LEAST_NOISE = 1e-12  # of σ²: a smaller variance would be lost in the sum, where points repeat
_WORKING_COPIES = 12  # of the observations' covariance, beside one for each pole
_BLOCK = 64  # points at a time


class Parameters(NamedTuple):
    """What a fit finds."""

    nu: float
    length: float
    sigma: float
    noise: float


def _spectrum(law: Law, lam: Array) -> tuple[Array, Array]:
    """Return the covariance as a function of λ, over its first value, and the size of its errors.

    The modes up to λ number about λ^(d/2), so errors must fall as fast for the variance to be
    right.
    """
    ratios = (law.kappa**2 + lam[0]) / (law.kappa**2 + lam)
    return ratios ** (law.nu + law.dim / 2), ratios ** max(law.dim / 2, 1.0) + ratios ** (
        law.nu + law.dim / 2
    )


def _jitter(on_mesh: Array, law: Law) -> float:
    return float(_JITTER * on_mesh.diagonal().max() + _LEAST_NOISE * law.sigma**2)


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


class Regression(NamedTuple):
    """The best trend for one covariance, and what the likelihood needs.

    Attributes:
        coefficients: Those of the trend.
        spread: A root of their covariance: its product with its transpose.
        squares: The squared norm of the whitened misfits.
        log_determinant: That of the observations' covariance.
    """

    coefficients: Array
    spread: Array
    squares: float
    log_determinant: float


class Likelihood:
    """The observations' density, with the trend at its best. It is serial."""

    def __init__(
        self,
        covariances: Covariances,
        kind: tuple[str, int],
        places: Places,
        data: Data,
        misfits: Array,
        dim: int,
    ) -> None:
        """`places` are the sites, and `misfits` the values less the field's mean."""
        self._covariances, self._kind, self._places, self._dim = covariances, kind, places, dim
        self._sites, self.count = data.sites, len(misfits)
        # Large values would lose digits in each factorisation, so most of the trend goes first.
        self._first_fit = np.linalg.lstsq(data.rows, misfits, rcond=None)[0]
        self._columns = np.c_[data.rows, misfits - data.rows @ self._first_fit]

    def parts(self, law: Law) -> tuple[Array, Array]:
        """Return the sites' covariance on the mesh without the levels, and what that lacks."""
        on_mesh, lost = self._covariances(law), Lost(self._kind, self._places, law).covariance()
        lost[np.diag_indices_from(lost)] += _jitter(on_mesh, law)
        return on_mesh, lost

    def _covariance(self, parameters: Parameters) -> Array:
        """Return that of the observations."""
        law, sites = Law(*parameters[:3], self._dim), self._sites
        K = np.add(*self.parts(law)) + law.amplitude**2 * self._covariances.levels
        K = K if np.array_equal(sites, np.arange(len(K))) else K[np.ix_(sites, sites)]
        K[np.diag_indices_from(K)] += parameters.noise**2 + _LEAST_NOISE * law.sigma**2
        return K

    def telling(self, parameters: Parameters) -> Array:
        """Return the numbers of some observations that determine all the others."""
        law = Law(*parameters[:3], self._dim)
        least = _TELLING * _jitter(self._covariances(law), law)
        _, order, rank, _ = linalg.lapack.dpstrf(self._covariance(parameters), tol=least)
        return np.sort(order[:rank] - 1)

    def of(self, which: Array) -> "Likelihood":
        """Return the density of some of the observations."""
        some = copy.copy(self)
        some._sites, some._columns, some.count = (
            self._sites[which],
            self._columns[which],
            len(which),
        )
        return some

    def regression(self, parameters: Parameters) -> Regression:
        """Return the generalised least-squares fit of the trend."""
        K = self._covariance(parameters)
        lower = linalg.cholesky(K, lower=True, overwrite_a=True, check_finite=False)
        R = np.linalg.qr(linalg.solve_triangular(lower, self._columns, lower=True), mode="r")
        inverse = np.linalg.inv(R[:-1, :-1])
        return Regression(
            self._first_fit + inverse @ R[:-1, -1],
            inverse * np.sign(inverse.diagonal()),
            R[-1, -1] ** 2,
            2 * np.log(lower.diagonal()).sum(),
        )

    def __call__(self, parameters: Parameters, scales: bool = False) -> tuple[float, Parameters]:
        """Return the log-likelihood. With `scales`, σ and the noise get their best factor."""
        fit, n = self.regression(parameters), self.count
        variance = fit.squares / n if scales else 1.0
        value = (
            -(n * np.log(2 * np.pi * variance) + fit.log_determinant + fit.squares / variance) / 2
        )
        nu, length, sigma, noise = parameters
        return float(value), Parameters(nu, length, sigma * variance**0.5, noise * variance**0.5)

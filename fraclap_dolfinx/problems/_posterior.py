"""A Gaussian field conditioned on values at points: kriging."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from .. import _checks as check
from .._arrays import Array
from .._errors import TooLargeError
from ..algebra._parallel import one_thread
from ..discrete._points import as_points, point_functionals
from ._prior import Prior

MAX_OBSERVATIONS = 10_000  # each costs a load, and their dense covariance then takes 0.8 GB
_DETERMINED = 1e-10  # an observation with less of the largest variance left says nothing new
_DEVIATIONS = 6  # of what is left: a determined value that is further off contradicts the others


def _independent_factor(covariance: Array, misfits: Array, block: int) -> tuple[Array, Array]:
    """Return the observations that the others do not determine, and their Cholesky factor."""
    if not len(misfits):
        return np.zeros(0, dtype=int), covariance
    floor = _DETERMINED * covariance.diagonal().max()
    factor, pivots, rank, _ = linalg.lapack.dpstrf(covariance, tol=floor, lower=1)
    kept, dropped = pivots[:rank] - 1, pivots[rank:] - 1
    lower = np.tril(factor[:rank, :rank])
    off = misfits[dropped] - factor[rank:, :rank] @ _lower_solve(lower, misfits[kept])
    for index in dropped[
        np.abs(off) > _DEVIATIONS * np.sqrt(floor) + 1e-12 * np.abs(misfits).max()
    ]:
        raise ValueError(
            f"values[{index // block}] contradicts what the other values and the boundary "
            "conditions fix at its point, as for a repeated point or too many in one cell: "
            "pass noise="
        )
    return kept, lower


def _lower_solve(lower: Array, rhs: Array, trans: str = "N") -> Array:
    if not len(lower):
        return rhs
    return linalg.solve_triangular(lower, rhs, trans=trans, lower=True, check_finite=False)


class Posterior:
    """A field given some observations, from `MaternField.condition`. Every call is collective.

    Attributes:
        mean: The mean, as a function.
        log_likelihood: The logarithm of the observations' density under the prior. One that the
            others determine, such as a repeat without noise, does not count.
    """

    def __init__(
        self, prior: Prior, points: ArrayLike, values: ArrayLike, noise: ArrayLike
    ) -> None:
        """Not for users."""
        self._prior, self._space, team = prior, prior.discrete.space, prior.discrete.team
        with team.together():
            observed, levels = self._checked(points, values, noise)
        team.agree(values=observed.tobytes(), noise=levels.tobytes())
        at, mean = point_functionals(self._space, points), prior.mean
        team.check_memory(3 * len(observed) ** 2, f"{len(observed):,} observations", "thin them")
        covariance = team.sum([at @ field for field in self._columns(at)]).reshape(
            len(observed), len(observed)
        )
        covariance = (covariance + covariance.T) / 2 + np.diag(levels**2)
        misfits = observed - team.sum(at @ mean)
        kept, self._lower = team.on_root(
            _independent_factor, covariance, misfits, self._space.block
        )
        self._at, self._observed, self._levels = at[kept], observed[kept], levels[kept]

        whitened, spread = _lower_solve(self._lower, misfits[kept]), self._lower.diagonal()
        density = -(whitened @ whitened + len(kept) * np.log(2 * np.pi)) / 2 - np.log(spread).sum()
        self.log_likelihood: float = team.comm.bcast(float(density))
        (change,) = self._corrections(misfits[kept][None])
        self.mean: fem.Function = self._space.function(mean + change)

    def _checked(
        self, points: ArrayLike, values: ArrayLike, noise: ArrayLike
    ) -> tuple[Array, Array]:
        """Return the observations and their noise, with an entry for each point and component."""
        shape = len(as_points(points, self._space.mesh.geometry.dim)), *self._space.V.value_shape
        if np.prod(shape) > MAX_OBSERVATIONS:
            raise TooLargeError(
                f"points has {np.prod(shape):,} observations, over the limit of "
                f"{MAX_OBSERVATIONS:,}: average those that lie close together"
            )
        observed, levels = check.reals("values", values), check.reals("noise", noise, minimum=0)
        if observed.shape != shape and (observed.size or shape[0]):
            raise ValueError(f"values must have the shape {shape}, not {observed.shape}")
        if levels.shape not in ((), shape[:1], shape):
            raise ValueError(
                f"noise must be one number or one per point, not of shape {levels.shape}"
            )
        return observed.ravel(), np.broadcast_to(levels.T, shape[::-1]).T.ravel()

    def _columns(self, at: sparse.csr_matrix) -> Iterator[Array]:
        """Yield the covariance with each row's point."""
        accumulate = self._space.accumulate
        return self._prior.covariances(at.shape[0], lambda i: accumulate(at[i].toarray()[0]))

    def _corrections(self, misfits: Array) -> Iterator[Array]:
        """Yield the field that kriging makes of each row of misfits at the points."""
        weights = _lower_solve(self._lower, _lower_solve(self._lower, misfits.T), "T").T
        accumulate, loads = self._space.accumulate, self._at.T
        return self._prior.covariances(len(weights), lambda i: accumulate(loads @ weights[i]))

    def sample(self, num_samples: int = 1, *, seed: int | None = None) -> list[fem.Function]:
        """Return samples: each is one of the prior, corrected by kriging (Matheron's rule)."""
        count, seed = self._prior.request(num_samples, seed)
        with one_thread():
            samples = [self._space.function(field) for field in self._prior.samples(count, seed)]
            errors = np.random.default_rng([seed, 1]).normal(size=(count, len(self._levels)))
            seen = self._space.team.sum([self._at @ u.x.array for u in samples])
            misfits = self._observed - self._levels * errors - seen.reshape(errors.shape)
            for u, change in zip(samples, self._corrections(misfits), strict=True):
                u.x.array[:] += change
        return samples

    def variance(self, points: ArrayLike) -> Array:
        """Return the field's variance at some points, without the noise. Each costs one load."""
        at, variances = point_functionals(self._prior.discrete.space, points), []
        with one_thread():
            for index, field in enumerate(self._columns(at)):
                products = self._space.team.sum(np.r_[at[index] @ field, self._at @ field])
                explained = _lower_solve(self._lower, products[1:])
                variances.append(max(products[0] - explained @ explained, 0.0))
        return np.reshape(variances, (-1, *self._space.V.value_shape))

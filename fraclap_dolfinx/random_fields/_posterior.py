"""A Gaussian field conditioned on values at points: kriging."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from .. import _checks as check
from .._arrays import TINY, Array
from .._errors import StaleWarning, TooLargeError, warn, warn_accuracy
from ..algebra._threads import one_thread
from ..discrete._discretisation import Discretisation
from ..discrete._operator import has_changed
from ..discrete._points import as_points, point_functionals
from ._evidence import DETERMINED, Evidence
from ._lost import Lost
from ._places import Places
from ._prior import Prior

MAX_OBSERVATIONS = 10_000  # each costs a load, and their dense covariance then takes 0.8 GB
_MOST_LOST = 0.2  # of an observation's variance: error bars are then a tenth too small
_BLOCK = 256  # points whose covariances are held at a time
_WORKING_COPIES = 8  # of the observations' covariance
_LOUDEST = 1e100  # noise beyond this would overflow in its square, and says as little


def _noise_order(field: Array, noise: Array, levels: Array) -> Array:
    """Return the observations in the order in which a seed's numbers go to their noise.

    It is that of a pivoted Cholesky factor. Another would do as well, but change users' samples.
    """
    if not noise.any():
        return np.zeros(0, dtype=int)
    covariance = (field + field.T) / 2 + levels @ levels.T + np.diag(noise**2)
    floor = DETERMINED * covariance.diagonal().max()
    _, pivots, rank, _ = linalg.lapack.dpstrf(covariance, tol=floor, lower=1, overwrite_a=1)
    return pivots[: None if noise[pivots[rank:] - 1].any() else rank] - 1


class Posterior:
    """A field given some observations, from `MaternField.condition`. Every call is collective.

    Attributes:
        mean: The mean, as a function.
        log_likelihood: The logarithm of the observations' density under the prior. One that the
            others determine, such as a repeat without noise, does not count.

    Example:
        >>> field = fl.MaternField(V, nu=1.5, length=0.4)
        >>> posterior = field.condition([[0.2, 0.2], [0.7, 0.5]], [1.0, -0.5], noise=0.1)
        >>> variances = posterior.variance([[0.5, 0.5]])
    """

    def __init__(
        self,
        prior: Prior,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike,
        known: tuple[Array, Array] | None = None,
    ) -> None:
        """Not for users. A fit knows the covariance on the mesh, and that of what it loses."""
        self._prior, self._space, team = prior, prior.discrete.space, prior.discrete.team
        with team.together():
            observed, noise, given = self._checked(points, values, noise)
        team.agree(values=(observed.tobytes(), given.tobytes()), noise=noise.tobytes())
        at = point_functionals(self._space, points)
        self._at = at[given]
        self._observed, self._noise, count = observed[given], noise[given], len(given)
        team.check_memory(_WORKING_COPIES * count**2, f"{count:,} observations", "thin them")
        if known is None:
            covariance, _, levels = self._covariances(self._at)
            self._lost = None
        else:
            covariance, levels = known[0] + known[1], team.sum(self._at @ prior.levels.T)
            self._lost = known[1]
        self._misfits = self._observed - team.sum(self._at @ prior.mean)
        self._noise_order = team.on_root(_noise_order, covariance, self._noise, levels)
        self._evidence = team.on_root(
            Evidence.of,
            (covariance + covariance.T) / 2,
            self._noise,
            levels,
            self._misfits,
            given // self._space.block,
        )
        self.log_likelihood: float = team.on_root(self._evidence.log_density, self._misfits)
        (change,) = self._corrections(self._misfits[None])
        self.mean: fem.Function = self._space.function(prior.mean + change)
        self._places = None
        if self._space.V.element.basix_element.interpolation_is_identity:  # else it has no nodes
            self._places = prior.grain.places(at)[given // self._space.block]
        if known is None and self._places:
            self._judge_observations(self._places, given % self._space.block)

    def _in_use(self) -> Discretisation:
        """Return the discretisation as a user's call starts, and warn if it is stale."""
        if has_changed(self._prior.A):
            warn(
                "the field's length or Dirichlet values have changed, and this call uses the old "
                "ones: condition or fit it again",
                StaleWarning,
            )
        return self._prior.discrete

    def _warn_of_loss(self, share: float, size: float, what: str, remedy: str) -> None:
        if self._space.team.any(share > _MOST_LOST):
            rate = 2 * min(self._prior.law.nu, self._space.V.element.basix_element.degree + 1)
            warn_accuracy(
                f"cells of size {size:.2g} lose variance that is {share:.0%} of {what}. Cells of "
                f"size {size * (_MOST_LOST / 2 / share) ** (1 / rate):.2g} may do, and {remedy}"
            )

    def _judge_observations(self, places: Places, components: Array) -> None:
        """The loss matters beside the variance that the other observations leave of each one."""
        first, numbers = places.distinct()
        lost = Lost(self._prior.grain.kind, places[first], self._prior.law).covariance()
        lost = lost[np.ix_(numbers, numbers)] * (components == components[:, None])
        count = len(np.unique(numbers * self._space.block + components))
        self._warn_of_loss(
            self._space.team.on_root(self._evidence.weight_of, lost) / count,
            float(np.median(places.sizes)),
            "what the observations leave, so the variances are too small and the log-likelihood "
            "is off",
            "fit_matern allows for the loss",
        )

    def _judge_variances(self, at: sparse.csr_matrix, variances: Array) -> None:
        """The loss matters at a point as far as the nearest observation does not share it."""
        if self._places is None or not len(variances):
            return
        grain, law = self._prior.grain, self._prior.law
        places = grain.places(at)
        lost = Lost(grain.kind, places, law)
        left = lost.variances.copy()
        if self._places:
            seen = Lost(grain.kind, self._places, law)
            for start in range(0, len(places), _BLOCK):
                part = slice(start, start + _BLOCK)
                shared = Lost(grain.kind, places[part], law).correlation(seen).max(axis=1)
                left[part] *= 1 - shared**2
            left[places.among(self._places) >= 0] = 0
        whole = left + variances.reshape(len(left), -1).max(axis=1) + DETERMINED * law.sigma**2
        worst = int(np.argmax(left / (whole + TINY)))
        self._warn_of_loss(
            float(left[worst] / (whole[worst] + TINY)),
            float(places.sizes[worst]),
            f"the whole at points[{worst}], and the result lacks it",
            "a fit's predict allows for the loss",
        )

    def _checked(
        self, points: ArrayLike, values: ArrayLike, noise: ArrayLike
    ) -> tuple[Array, Array, Array]:
        """Return a value and its noise for each point and component, and those not masked."""
        shape = len(as_points(points, self._space.mesh.geometry.dim)), *self._space.V.value_shape
        if np.prod(shape) > MAX_OBSERVATIONS:
            raise TooLargeError(
                f"points has {np.prod(shape):,} observations, over the limit of "
                f"{MAX_OBSERVATIONS:,}: average those that lie close together"
            )
        (filled, is_missing), (loudness, is_unknown) = (
            check.with_mask(values),
            check.with_mask(noise),
        )
        observed, levels = check.reals("values", filled), check.reals("noise", loudness, minimum=0)
        if observed.shape != shape and (observed.size or shape[0]):
            raise ValueError(f"values must have the shape {shape}, not {observed.shape}")
        if levels.shape not in ((), shape[:1], shape):
            raise ValueError(
                f"noise must be one number or one per point, not of shape {levels.shape}"
            )

        def each(per_point: object) -> Array:
            return np.broadcast_to(np.asarray(per_point).T, shape[::-1]).T.ravel()

        given = np.flatnonzero(np.logical_not(np.asarray(is_missing)))
        if each(is_unknown)[given].any():
            raise ValueError("noise has masked entries where values has none")
        return observed.ravel(), np.minimum(each(levels), _LOUDEST), given

    def _columns(self, at: sparse.csr_matrix) -> Iterator[Array]:
        """Yield the covariance with each row's point, without the levels."""
        accumulate, count = self._space.accumulate, at.shape[0]
        return self._prior.covariances(
            count, lambda i: accumulate(at[i].toarray()[0]), with_levels=False
        )

    def _covariances(self, at: sparse.csr_matrix) -> tuple[Array, Array, Array]:
        """Return some points' covariance and that with the observations, and their levels apart."""
        team, count = self._space.team, at.shape[0]
        both = at if at is self._at else sparse.vstack([at, self._at], format="csr")
        rows = team.sum([both @ field for field in self._columns(at)])
        rows = rows.reshape(count, both.shape[0])
        cross = rows if at is self._at else rows[:, count:]
        return rows[:, :count], cross, team.sum(at @ self._prior.levels.T)

    def _corrections(self, misfits: Array) -> Iterator[Array]:
        """Yield the field that kriging makes of each row of misfits at the points."""
        weights, of_levels = self._space.team.on_root(self._evidence.weights, misfits)
        accumulate, loads = self._space.accumulate, self._at.T
        fields = self._prior.covariances(
            len(weights), lambda i: accumulate(loads @ weights[i]), with_levels=False
        )
        for field, amounts in zip(fields, of_levels, strict=True):
            yield field + amounts @ self._prior.levels

    def sample(self, num_samples: int = 1, *, seed: int | None = None) -> list[fem.Function]:
        """Return samples: each is one of the prior, corrected by kriging (Matheron's rule).

        They lack the variance that the cells lose, which `MaternFit.sample` has.
        """
        team = self._in_use().team
        count, seed = self._prior.request(num_samples, seed)
        with one_thread():
            samples = [self._space.function(field) for field in self._prior.samples(count, seed)]
            errors, order = np.zeros((count, len(self._noise))), self._noise_order
            errors[:, order] = np.random.default_rng([seed, 1]).normal(size=(count, len(order)))
            errors *= self._noise
            if self._lost is not None:
                normals = np.random.default_rng([seed, 3]).normal(size=errors.shape)
                errors += normals @ team.on_root(np.linalg.cholesky, self._lost).T
            seen = team.sum([self._at @ u.x.array for u in samples])
            misfits = self._observed - errors - seen.reshape(errors.shape)
            for u, change in zip(samples, self._corrections(misfits), strict=True):
                u.x.array[:] += change
        return samples

    def variance(self, points: ArrayLike) -> Array:
        """Return the variance of the field on the mesh at some points, without the noise.

        Each point costs one load. It warns where it estimates that the cells lose a fifth of the
        variance. Within a cell of an observation they may lose a third without a warning.
        """
        at, variances = point_functionals(self._in_use().space, points), []
        with one_thread():
            for start in range(0, at.shape[0], _BLOCK):
                left = self._evidence.covariance(*self._covariances(at[start : start + _BLOCK]))
                variances += np.maximum(left.diagonal(), 0).tolist()
            self._judge_variances(at, np.array(variances))
        return np.reshape(variances, (-1, *self._space.V.value_shape))

"""An estimate of the variance at every dof, before or after observations.

A field less its mean is F z, for independent numbers z of variance 1: the white noise, and the
observations' errors. For any orthonormal directions wⱼ among those numbers,

    variance = Σ (F wⱼ)² + E (F (z − Σ wⱼ wⱼᵀ z))².

The sum is computed, for directions that hold the field's largest scales, and only the rest is
sampled (as in Hutch++ of Meyer, Musco, Musco and Woodruff, 2021). That rest is small or varies from
place to place, so its errors average out over the mesh. Nothing is subtracted, so a small variance
beside an observation is as accurate as a large one. If there are fewer dofs than it would take
samples, each gets a load of its own instead.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from .. import _checks as check
from .._arrays import TINY, Array
from ..algebra._gram_schmidt import orthonormalise
from ..algebra._progress import Progress
from ..algebra._team import Team
from ._kriging import Kriging, blocks
from ._prior import Prior
from ._spde import Accuracy

_LEADING = 48  # directions for each component: more would cost more than the samples they save
_DEPENDENT = 1e-9  # a direction with less than this share new is left to the samples
_BATCH = 64  # samples are held at a time
_AIM = 0.88  # of rtol is the expected error if all is sampled; it varies little then
_FOR_POLES = 0.05  # of rtol may each sample err: twice that in the variance is not felt beside it
_FINEST = 1e-4  # a finer rtol takes more samples than any mesh has dofs, and needs no finer poles
_MOST_COLUMNS = 1500  # observations' covariances are kept; with more, a load per sample is quicker
_ROOM_SHARE = 0.5  # of the free memory may go to them
_WORKING_COPIES = 4  # of the directions and of a batch


def _exact(kriging: Kriging, progress: Progress) -> Array:
    """Return the variances on the owned dofs, by a load for each dof."""
    space, parts = kriging.space, []
    counts = space.team.comm.allgather(space.owned)
    first = sum(counts[: space.team.comm.rank])
    for block in blocks(sum(counts), progress, "dofs"):
        dofs = np.arange(block.start, block.stop) - first
        (rows,) = np.nonzero((dofs >= 0) & (dofs < space.owned))
        entries = np.ones(len(rows)), (rows, dofs[rows])
        parts.append(kriging.variances(sparse.csr_matrix(entries, (len(dofs), space.size)))[rows])
    return np.concatenate(parts)


def _corrector(kriging: Kriging) -> Callable[[Array], Array]:
    """Return the kriging's `corrections` as an array, by the quicker way that fits."""
    prior, team, count = kriging.prior, kriging.space.team, len(kriging.misfits)
    if count > min(_MOST_COLUMNS, _ROOM_SHARE * team.room() / kriging.space.largest_size):
        return lambda misfits: np.array(list(kriging.corrections(misfits)))
    fields = np.empty((count + len(prior.levels), kriging.space.size))
    for row, column in zip(fields, kriging.columns(kriging.seen.at), strict=False):
        row[:] = column
    fields[count:] = prior.levels
    return lambda misfits: np.hstack(team.on_root(kriging.evidence.weights, misfits)) @ fields


class _Root:
    """The prior's map from white noise to fields, roughly. Every method is collective.

    Attributes:
        leading: The loads of the leading directions, by rows.
    """

    def __init__(self, prior: Prior, rtol: float) -> None:
        self._prior, self._dofs, self._phi = prior, prior.discrete.dofs, prior.law.power(1)
        self._accuracy = Accuracy(_FOR_POLES * rtol, linearity=1.0)
        self._directions = self._smooth_fields(_LEADING * self._dofs.space.block)
        self.leading = self._masses(self._directions)

    def _mass(self, x: Array) -> Array:
        pencil = self._prior.discrete.algebra.pencil
        return pencil.units.mass * pencil.mass(x)

    def _masses(self, rows: Array) -> Array:
        return np.reshape([self._mass(x) for x in rows], rows.shape)

    def _white(self, numbers: range) -> Array:
        noise = self._prior.spde.noise
        return np.array([self._dofs.restrict(noise.load(noise.signs(k))) for k in numbers])

    def _solved(self, loads: Array, with_levels: bool) -> Array:
        fields = self._prior.spde.apply(
            self._phi, self._accuracy, len(loads), loads.__getitem__, with_levels=with_levels
        )
        return np.reshape(list(fields), (len(loads), self._dofs.space.size))

    def _smooth_fields(self, count: int) -> Array:
        """Return the levels and the covariance of some noise, as orthonormal free vectors."""
        free, kernel = self._dofs.positions, self._prior.discrete.algebra.kernel.rows
        once = self._solved(self._white(range(-count, 0)), with_levels=False).take(free, axis=1)
        twice = self._solved(self._masses(once), with_levels=False).take(free, axis=1)
        vectors = np.r_[kernel, twice]
        return orthonormalise(self._dofs.space.team, vectors, vectors.shape, self._mass, _DEPENDENT)

    def rest(self, numbers: range) -> Array:
        """Return the loads of some samples of noise, without the leading directions."""
        loads = self._white(numbers)
        return loads - self._dofs.space.team.sum(loads @ self._directions.T) @ self.leading

    def __call__(self, loads: Array) -> Array:
        """Return the field of each load."""
        factors = self._prior.law.amplitude * self._prior.profile.scales
        return factors * self._solved(loads, with_levels=True)

    def release(self) -> None:
        """Free the factors."""
        self._prior.spde.forget(self._phi, self._accuracy.rtol)


class _Errors:
    """The map from white noise to the observations' errors, with leading directions. It is serial.

    Attributes:
        leading: The errors of those directions, by rows.
    """

    def __init__(self, noise: Array, lost: Array | None, readings: Array) -> None:
        """`readings` are the observations of the prior's leading fields, by rows."""
        root = sparse.diags(noise) if lost is None else np.linalg.cholesky(lost + np.diag(noise**2))
        deviations = np.where(root.diagonal() > 0, root.diagonal(), np.inf)
        self._root, self._directions = root, np.linalg.qr((readings / deviations).T)[0].T
        self.leading = (root @ self._directions.T).T

    def rest(self, numbers: range) -> Array:
        """Return some samples without the leading directions, by rows."""
        shape = len(numbers), self._root.shape[0]
        signs = np.random.default_rng(numbers.start).choice([-1.0, 1.0], shape)
        return (self._root @ (signs - signs @ self._directions.T @ self._directions).T).T


def _samples_needed(team: Team, computed: Array, sampled: Array, rtol: float) -> int:
    """Return how many samples keep the error within `rtol`, each dof's own and that of their sum.

    N samples leave the error share · √(2/N), where `share` is the sampled part of a variance. The
    smaller that is, the fewer places average out the error, so its root is used in its place.
    """
    whole = computed + sampled
    unit = team.max(whole) + TINY
    shares = sampled[whole > 0] / whole[whole > 0]
    sums = team.sums(
        shares=shares @ shares,
        count=len(shares),
        sampled=np.sum((sampled / unit) ** 2),
        whole=np.sum((whole / unit) ** 2),
    )
    squared = max(sums["shares"] / max(sums["count"], 1), sums["sampled"] / (sums["whole"] + TINY))
    return math.ceil(2 * squared**0.5 / (_AIM * rtol) ** 2)


def _sampled(
    kriging: Kriging, root: _Root, rtol: float, most: int, progress: Progress
) -> Array | None:
    """Return the estimate on the owned dofs, or None if it needs more than so many samples."""
    team, owned, correct = kriging.space.team, kriging.space.owned, _corrector(kriging)

    def read(fields: Array) -> Array:
        return team.sum(kriging.seen.at @ fields.T).T

    def squares(fields: Array, errors: Array | float) -> Array:
        """Sum those of what kriging leaves of some fields of the prior, observed with errors."""
        if len(kriging.misfits):
            fields = fields - correct(read(fields) + errors)
        return np.einsum("ki,ki->i", fields, fields)[:owned]

    fields = root(root.leading)
    errors = team.on_root(_Errors, kriging.seen.noise, kriging.lost, read(fields))
    computed = squares(fields, 0.0) + squares(0 * fields[: len(errors.leading)], errors.leading)
    total, count, needed = np.zeros(owned), 0, 1
    while count < needed <= most:
        numbers = range(count, count + _BATCH)
        total += squares(root(root.rest(numbers)), errors.rest(numbers))
        count += _BATCH
        needed = _samples_needed(team, computed, total / count, rtol)
        progress.show(min(count / max(needed, 1), 1.0), f"{count:,} samples")
    return computed + total / count if count >= needed else None


def estimate_variance(kriging: Kriging, rtol: object, progress: Progress) -> Array:
    """Return the field of the variances, for a user's tolerance. Collective."""
    space, prior = kriging.space, kriging.prior
    with space.team.together():
        wanted = check.fraction("rtol", rtol)
        if not space.is_nodal:
            raise ValueError(
                "the dofs of V are no values at points: ask for the variance at points"
            )
    space.team.agree(rtol=wanted)
    if not prior.law.sigma:
        return np.zeros(space.size)
    held, variances = _LEADING * space.block + _BATCH, None
    if prior.discrete.dofs.total > _WORKING_COPIES * held:
        doubles = _WORKING_COPIES * held * space.largest_size
        space.team.check_memory(doubles, "the variance at every dof", "ask for it at points")
        root = _Root(prior, max(wanted, _FINEST))
        variances = _sampled(kriging, root, wanted, int(space.team.sum(space.owned)), progress)
        root.release()
    return space.with_ghosts(_exact(kriging, progress) if variances is None else variances)

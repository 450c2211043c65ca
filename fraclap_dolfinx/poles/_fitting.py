"""Rational approximation of a sampled function g on 1 ≤ x ≤ κ, with real poles at x = −tₖ ≤ 0.

The numbers tₖ are called shifts, and κ is the ratio of the ends of the spectrum's enclosure. There
are two forms:

- `partial_fractions` returns Σ ωₖ / (x + tₖ), with the residues ωₖ. The poles come from vector
  fitting (Gustavsen and Semlyen, Rational approximation of frequency domain responses by vector
  fitting, IEEE Trans. Power Delivery, 1999). Lawson's iteratively reweighted least squares moves
  the fit towards the minimax approximant.
- `product_form` returns Σ ωₖ ρₖ(x) in a rational Newton basis, ρ₁ = 1 / (x + t₁) and
  ρₖ = ρₖ₋₁ (x − μₖ) / (x + tₖ), scaled to the maximum 1. The zeros μₖ are weighted Leja points, and
  the coefficients ωₖ come from least squares.

Both seek a small maximum of `weight` · |error| on the samples. Neither bounds the error between
them: `_approximation.py` does that. See "Finding the approximant" in docs/method.md.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .._arrays import EPS, Array
from ..scalar._rational import RationalApproximant, RecurrenceTerm

# The steps of vector fitting, or pole relocations, for each number of poles. By then the error is
# within a third of the best. More steps would trade the time of the fit against the solves saved.
_RELOCATIONS = 8
# Up to this many times as many steps are taken if the error is just over the tolerance, because
# they may save a pole.
_EXTRA_RELOCATIONS_FACTOR = 5
# "Just over" means by less than this factor. A larger one costs time in the fit.
_NEAR_MISS_FACTOR = 1.5
# In Lawson's iteration, each sample's weight is multiplied by this plus the sample's error relative
# to the largest. It keeps a weight from vanishing where the error changes its sign.
_LAWSON_DAMPING = 0.1
# Partial fractions have fewer poles than this, which limits the time of a fit that fails.
_MAX_POLES = 80
# One more pole counts as progress if it lowers the error to under this fraction of the best so far.
_STAGNATION_FACTOR = 0.8
# The search ends after more than this many poles in a row without progress. A larger number trades
# the time of the fit against the chance of a better one.
_MAX_STAGNANT_POLES = 3
# The limit on weight · Σ |ωₖ| / (x + tₖ). Terms that cancel amplify each solve's error by as much.
_MAX_CANCELLATION = 100
# The most terms of a product form or an integer power. Each costs a solve for each load.
MAX_RECURRENCE_LENGTH = 300
# The lengths of the Newton bases to try. The long one is slower to fit, so it is tried only if no
# set of poles meets the tolerance with the short one.
_RECURRENCE_LENGTHS = (64, MAX_RECURRENCE_LENGTH)
# The most samples in a fit: a dozen for each term of the longest product form, which cannot follow
# finer detail.
_MAX_SAMPLES = 4000
# The numbers of distinct poles to try in a product form. They are few, as each may need a factor.
_DISTINCT_POLES = (1, 2, 4, 8)
# One more Cholesky factor is worth its memory if it saves this many solves for each load.
_FACTOR_COST = 0.5
# The fractions of g's total variation that mark the start, the middle and the end of the range in
# which it varies. The last is so near 1 because the tail of a decay must be fitted too.
_VARIATION_QUANTILES = (1e-2, 0.5, 1 - 1e-6)
# One candidate for a single shift is this multiple of that middle. The candidates are heuristic,
# and the best fit among them is taken.
_SINGLE_SHIFT_FACTOR = 8
# One candidate for several shifts reaches up to this multiple of κ.
_SHIFT_RANGE_FACTOR = 4
# A Newton basis has at least this many samples for each term. With fewer, the fit could oscillate
# between them.
_MIN_SAMPLES_PER_TERM = 3
# A product form with this error, relative to the largest weight times max |g|, is accepted for any
# tolerance, because it is close to round-off.
_ROUNDOFF_ERROR = 1e3 * EPS
# LAPACK's workspace for each column of a system, which is ample for its blocked algorithms.
_WORK_PER_COLUMN = 80
# This is added to a number that may be zero, before a division by it or its logarithm.
_ZERO_GUARD = 1e-300


def pivoted_qr_solve(matrix: Array, targets: Array, rank_threshold: float) -> Array:
    """Return the least-squares solution for a tall matrix, by LAPACK's `gelsy`.

    SciPy's `lstsq` does the same, but on these small systems its checks take as long again.
    """
    if not (np.isfinite(matrix).all() and np.isfinite(targets).all()):
        raise ValueError("a function to be fitted has values that are not finite")
    rows, count = matrix.shape
    if rows < count:  # the solution needs more room than the targets have
        return linalg.lstsq(matrix, targets, rank_threshold, lapack_driver="gelsy")[0]
    pivots, work = np.zeros(count, np.intc), _WORK_PER_COLUMN * (count + targets.size // rows)
    return lapack.dgelsy(matrix, targets, pivots, rank_threshold, work)[1][:count]


def least_squares(columns: Array, target: Array) -> Array:
    """Return the c that minimises ‖columns @ c − target‖. The columns are equilibrated first."""
    scale = np.linalg.norm(columns, axis=0) + _ZERO_GUARD
    return pivoted_qr_solve(columns / scale, target, EPS) / scale


def _subsampled(x: Array, g: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Return evenly chosen samples, the ends included, so that a fit's memory is bounded."""
    indices = np.linspace(0, len(x) - 1, min(len(x), _MAX_SAMPLES)).round().astype(int)
    return x[indices], g[indices], weight[indices]


def _relocate_poles(x: Array, g: Array, weight: Array, shifts: Array) -> Array:
    """Return better shifts by a step of vector fitting (Gustavsen and Semlyen, 1999), kept real."""
    basis = weight[:, None] / (x[:, None] + shifts)
    # Fit σ g by partial fractions with the present poles, for σ = 1 + Σ residues / (x + shifts).
    solution = least_squares(np.hstack([basis, -g[:, None] * basis]), weight * g)
    sigma_residues = solution[len(shifts) :]
    # The new poles are the zeros of σ, which are minus the eigenvalues of a diagonal matrix plus
    # one of rank 1. That matrix is balanced, and has its largest entries first, so that the small
    # eigenvalues keep their digits.
    shifts, sigma_residues = shifts[::-1], sigma_residues[::-1]
    balancing = np.sqrt(1 + shifts)
    eigenvalues = linalg.eigvals(np.diag(shifts) + np.outer(sigma_residues / balancing, balancing))
    # The modulus moves a complex or positive pole onto the negative axis.
    return np.sort(np.abs(eigenvalues))


def _vector_fit(
    x: Array, g: Array, weight: Array, shifts: Array, tolerance: float
) -> tuple[float, Array, Array]:
    """Run vector fitting from these shifts, and return the best error, shifts and residues.

    Fits whose terms cancel too much are ignored. If all do, the error is infinite.
    """
    best = (np.inf, shifts, np.zeros_like(shifts))
    lawson_weights = np.ones_like(x)
    for step in range(_EXTRA_RELOCATIONS_FACTOR * _RELOCATIONS):
        if step >= _RELOCATIONS and not tolerance < best[0] < _NEAR_MISS_FACTOR * tolerance:
            break
        shifts = _relocate_poles(x, g, weight * np.sqrt(lawson_weights), shifts)
        basis = 1 / (x[:, None] + shifts)
        row_weights = weight * np.sqrt(lawson_weights)
        residues = least_squares(basis * row_weights[:, None], row_weights * g)
        errors = weight * np.abs(basis @ residues - g)
        if errors.max() < best[0] and (weight * (basis @ abs(residues))).max() < _MAX_CANCELLATION:
            best = float(errors.max()), shifts, residues
        # Lawson's reweighting moves the least-squares fit towards the minimax one.
        lawson_weights = lawson_weights * (_LAWSON_DAMPING + errors / (errors.max() + _ZERO_GUARD))
        lawson_weights /= lawson_weights.max()
    return best


def partial_fractions(
    x: Array, g: Array, weight: Array, tolerance: float
) -> tuple[RationalApproximant, float]:
    """Return partial fractions for g, and their largest weighted error on the samples.

    Poles are added one by one until the tolerance is met. If the error stagnates before that, or
    `_MAX_POLES` is reached, the best fit is returned.
    """
    x, g, weight = _subsampled(x, g, weight)
    best = (np.inf, np.zeros(0), np.zeros(0))  # the error, the shifts and the residues
    stagnant = 0
    for count in range(1, _MAX_POLES):
        # The initial shifts interpolate those of the best fit so far, in the logarithm. Until that
        # fit has three shifts, they are spread over a little more than the whole interval.
        ends = np.log([0.5, 2 * x[-1]])
        log_shifts = np.log(best[1] + _ZERO_GUARD) if len(best[1]) > 2 else ends
        positions = np.linspace(0, len(log_shifts) - 1, count) if count > 1 else [0.5]
        start = np.exp(np.interp(positions, range(len(log_shifts)), log_shifts))
        candidate = _vector_fit(x, g, weight, start, tolerance)
        # No progress is expected until there is a pole for each factor e² of the interval.
        if candidate[0] < _STAGNATION_FACTOR * best[0] or count < np.ptp(ends) / 2:
            stagnant = 0
        else:
            stagnant += 1
        best = min(best, candidate, key=lambda fit: fit[0])
        if best[0] <= tolerance or stagnant > _MAX_STAGNANT_POLES:
            break
    return RationalApproximant.of(1.0, best[1], best[2]), best[0]


def _shift_sets(x: Array, g: Array) -> Iterator[Array]:
    """Yield candidate sets of shifts for a product form, each in the order of its use.

    They lie about where g varies, as measured by quantiles of its total variation.
    """
    variation = np.cumsum(np.abs(np.diff(g, prepend=g[0])))
    levels = variation[-1] * np.array(_VARIATION_QUANTILES)
    low, middle, high = x[np.searchsorted(variation, levels)]
    for count in _DISTINCT_POLES:
        if count == 1:
            yield from np.array([[middle], [high], [_SINGLE_SHIFT_FACTOR * middle]])
            continue
        # In bit-reversed order, the first few shifts are already spread over the whole range.
        order = np.argsort([format(i, "08b")[::-1] for i in range(count)])
        for ends in {(low, high), (low, _SHIFT_RANGE_FACTOR * x[-1]), (1.0, x[-1])}:
            # The midpoints of `count` equal parts of the range, in the logarithm.
            yield np.geomspace(*ends, 2 * count + 1)[1::2][order]


def _newton_basis(x: Array, weight: Array, shifts: Array, length: int) -> RationalApproximant:
    """Return a rational Newton basis of this length, which cycles through the shifts.

    Each new zero is a weighted Leja point: the sample at which the previous basis function, times
    the weight, is largest.
    """
    beta = np.resize(shifts, length)
    recurrence = {}
    column = 1 / (x + beta[0])
    for k in range(1, length):
        zero = x[np.abs(weight * column).argmax()]
        column = column * (x - zero) / (x + beta[k])
        scale = 1 / (np.abs(column).max() or 1.0)
        column *= scale
        recurrence[k] = RecurrenceTerm(k - 1, scale, -zero * scale)
    return RationalApproximant(np.ones(length), beta, np.zeros(length), recurrence)


def _fit_newton_basis(
    x: Array, g: Array, weight: Array, tolerance: float, shifts: Array, length: int
) -> tuple[RationalApproximant, float]:
    """Return a least-squares fit of g in a Newton basis, and its largest weighted error.

    One QR factorisation gives the error of every truncation of the basis. The shortest one is taken
    that meets the tolerance, or is within a factor 2 of the best.
    """
    basis = _newton_basis(x, weight, shifts, min(length, len(x) // _MIN_SAMPLES_PER_TERM))
    Q, R = linalg.qr(basis.values(x).T * weight[:, None], mode="economic")
    projections = (weight * g) @ Q
    # Column k of the cumulative sum is the weighted fit with the first k + 1 basis functions.
    errors = np.abs((weight * g)[:, None] - np.cumsum(Q * projections, axis=1)).max(axis=0)
    count = 1 + int(np.argmax(errors <= max(tolerance, 2 * errors.min())))
    omega = least_squares(R[:count, :count], projections[:count])
    recurrence = {k: basis.recurrence[k] for k in range(1, count)}
    approximant = RationalApproximant(basis.alpha[:count], basis.beta[:count], omega, recurrence)
    return approximant, float((weight * np.abs(approximant(x) - g)).max())


def product_form(
    x: Array, g: Array, weight: Array, tolerance: float
) -> tuple[RationalApproximant, float]:
    """Return a product form for g, and its largest weighted error on the samples.

    It is the cheapest one that meets the tolerance, or else the most accurate one. It uses a few
    poles over and over. Unlike those of partial fractions with real poles, its terms hardly cancel
    for an exponential, a peak or a steep decay.
    """
    x, g, weight = _subsampled(x, g, weight)

    def cost(fit: tuple[RationalApproximant, float]) -> tuple[float, float]:
        return max(fit[1], tolerance), len(fit[0]) + _FACTOR_COST * len(set(fit[0].shifts))

    for length in _RECURRENCE_LENGTHS:
        candidates = _shift_sets(x, g)
        fits = (_fit_newton_basis(x, g, weight, tolerance, shifts, length) for shifts in candidates)
        best = min(fits, key=cost)
        if best[1] <= max(tolerance, _ROUNDOFF_ERROR * weight.max() * np.abs(g).max()):
            break
    return best

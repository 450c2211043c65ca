"""Rational approximation of a whole family of functions with one set of poles, by least squares.

Each function is approximated by partial fractions,

    φ(λ) ≈ Σ ωₖ (λ_min + tₖ) / (λ + tₖ),

where λ_min is the lower end of the spectrum's enclosure, so that each fraction has the maximum 1.
The shifts tₖ are evenly spaced in log λ, as in the sinc quadrature of Bonito and Pasciak (Math.
Comp., 2015). Such poles fit any function that is smooth in log λ and levels off beyond the
spectrum. So a new time step, fractional order or correlation length changes only the weights ωₖ,
and the Cholesky factors of the shifted matrices stay valid.

The weights solve a linear least-squares problem with Tikhonov regularisation. Its errors are
measured on samples of λ, so they are estimates and not bounds.
"""

from collections.abc import Callable

import numpy as np

from .._arrays import EPS, Array
from ..algebra._discrete_operator import DiscreteOperator
from ..scalar._interval import Interval
from ..scalar._rational import RationalApproximant
from ._fitting import pivoted_qr_solve

# The shifts reach past both ends of the spectrum by this factor. A wider range costs more poles.
_POLE_RANGE_FACTOR = 3.0
# The most poles for each factor e in λ. Denser fractions are linearly dependent to round-off.
_MAX_POLES_PER_E = 8
# The density of the samples, as in `Interval.samples`. It gives each pole two samples or more.
_SAMPLE_DENSITY = 2.0
# A solve's relative round-off, as a fraction of its worst case, ε times the condition number. Large
# weights that cancel amplify this round-off, so it counts in the fit's error.
_ROUNDOFF_FRACTION = 0.1
# The least-squares solver's threshold for the numerical rank. It is under the machine precision ε,
# so that the Tikhonov terms regularise the fit, and not a truncation.
_RANK_THRESHOLD = 1e-17
# The number of poles grows by 1, and by 1 more for each this many that it has. That saves fits, and
# costs a few per cent more poles.
_POLES_PER_EXTRA_STEP = 16

# A family maps samples of λ to a pair: the values of its functions, by rows, and the *sizes*, by
# which their errors are divided. The sizes are one number, one for each sample, or one for each
# function and sample.
Family = Callable[[Array], tuple[Array, Array | float]]


def _basis_functions(shifts: Array, lam: Array) -> Array:
    """Return the fractions (λ_min + t) / (λ + t) on the samples, one column for each shift t."""
    return (lam[0] + shifts) / (lam[:, None] + shifts)


def _roundoff(shifts: Array, lam: Array) -> Array:
    """Return the relative round-off of each pole's solve."""
    return EPS * (1 + _ROUNDOFF_FRACTION * (lam[-1] + shifts) / (lam[0] + shifts))


class _LeastSquares:
    """The least-squares problem for one set of shifts, on the samples `lam`.

    Further rows of its system penalise each weight by its solve's round-off.
    """

    def __init__(self, shifts: Array, lam: Array) -> None:
        self._basis = _basis_functions(shifts, lam).T.copy()
        self._penalties = np.diag(_roundoff(shifts, lam))

    def _solve(self, values: Array, sizes: Array | float) -> tuple[Array, Array, Array, Array]:
        """Return the transposed system, right-hand sides and solutions, and the columns' scales."""
        count, samples = self._basis.shape
        weighted = self._basis / sizes
        scales = np.abs(weighted).max(axis=1)
        system = np.concatenate([weighted / scales[:, None], self._penalties], axis=1)
        targets = np.zeros((len(values), samples + count))
        np.divide(values, sizes, out=targets[:, :samples])
        return system, targets, pivoted_qr_solve(system.T, targets.T, _RANK_THRESHOLD).T, scales

    def weights(self, values: Array, sizes: Array | float) -> Array:
        """Return the weights that fit each row of `values`."""
        if np.ndim(sizes) == 2:
            return self.weights_and_error(values, sizes)[0]
        _, _, solutions, scales = self._solve(values, sizes)
        return solutions / scales

    def weights_and_error(self, values: Array, sizes: Array | float) -> tuple[Array, float]:
        """Also return the largest |error| / sizes, or the largest penalty if that is more."""
        if np.ndim(sizes) == 2:  # each function has its own sizes, and so its own system
            rows = map(self.weights_and_error, values[:, None], np.asarray(sizes))
            weights, errors = zip(*rows, strict=True)
            return np.vstack(weights), max(errors)
        system, targets, solutions, scales = self._solve(values, sizes)
        return solutions / scales, float(np.abs(solutions @ system - targets).max())


def _fewest_shifts(
    interval: Interval, family: Family, tolerance: float, min_poles: int, max_poles_per_e: float
) -> tuple[Array, float]:
    """Return about the fewest shifts that fit a family to the tolerance, and the fit's error.

    If no number of shifts within the limits meets the tolerance, the best set is returned.
    """
    lam = interval.samples(_SAMPLE_DENSITY)
    ends = interval.lower / _POLE_RANGE_FACTOR, interval.upper * _POLE_RANGE_FACTOR
    values, sizes = family(lam)
    best = np.zeros(0), np.inf  # the shifts and their error
    width = np.log(ends[1] / ends[0])
    # The search starts from a pole for each factor e², and makes one fit even beyond the limit.
    count = max(int(width / 2), min_poles)
    while best[1] > tolerance and (count <= max_poles_per_e * width or not len(best[0])):
        shifts = np.geomspace(*ends, count)
        _, error = _LeastSquares(shifts, lam).weights_and_error(values, sizes)
        best = min(best, (shifts, error), key=lambda fit: fit[1])
        count += 1 + count // _POLES_PER_EXTRA_STEP
    return best


def _interval(A_h: DiscreteOperator) -> Interval:
    """Return an enclosure of the spectrum, widened to a ratio of at least 2. Collective."""
    enclosure = A_h.interval()
    return Interval(enclosure.lower, max(enclosure.upper, 2 * enclosure.lower))


def family_samples(A_h: DiscreteOperator) -> Array:
    """Return the samples of λ that every `SharedPoleFit` of this operator uses. Collective."""
    return _interval(A_h).samples(_SAMPLE_DENSITY)


class SharedPoleFit:
    """One set of poles for a family of functions, which gives the weights for any member.

    Only the constructor is collective.

    Attributes:
        lam: The samples of λ at which a function's values must be given.
        error: The largest error of the family's fits, relative to the family's sizes.
        fractions: The fractions (λ_min + tₖ) / (λ + tₖ), as an approximant for a `PoleSolver`.
    """

    def __init__(
        self,
        A_h: DiscreteOperator,
        family: Family,
        tolerance: float,
        *,
        min_poles: int = 2,
        max_poles_per_e: float = _MAX_POLES_PER_E,
    ) -> None:
        """Choose the poles.

        The keywords give the least number of poles, and the most for each factor e in λ.
        """
        interval, self.lam = _interval(A_h), family_samples(A_h)
        shifts, self.error = A_h.comm.on_root(
            _fewest_shifts, interval, family, tolerance, min_poles, max_poles_per_e
        )
        self.fractions = RationalApproximant.of(1.0, shifts, interval.lower + shifts)
        self._least_squares = _LeastSquares(shifts, self.lam)

    def weights(self, values: Array, sizes: Array | float = 1.0) -> Array:
        """Return the fractions' weights for functions that are given by rows on `lam`."""
        return self._least_squares.weights(values, sizes)

    def weights_and_error(self, values: Array, sizes: Array) -> tuple[Array, float]:
        """Return the same weights as `weights`, and the largest error relative to `sizes`."""
        return self._least_squares.weights_and_error(values, sizes)

"""φ(A) f by a rational approximant with fixed poles, with an a posteriori bound for each load f.

A is the discrete operator, and φ a scalar function of its eigenvalue λ. The approximant ρ of φ is
prepared once, and the map f ↦ ρ(A) f is linear and symmetric. It is a sum of shifted solves. If
solve k leaves the residual rₖ, the error of the computed sum u is at most

    ‖(φ − ρ)(A) f‖ + Σ wₖ (‖rₖ‖ + the round-off in rₖ) + sup |φ| · (the round-off in f).

The residual weight wₖ is the largest factor by which rₖ is amplified in u. The first term is
bounded from the approximant's relative error and ‖u‖. If A has a null space, a further term
accounts for the error in its computed basis. See "With fixed poles" in docs/bounds.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import TINY, Array, euclidean_norm
from .._margins import SAMPLE_MARGIN
from ..algebra._discrete_operator import DiscreteOperator
from ..algebra.multishift._sums import ShiftedSum
from ..algebra.pencil._scaled_load import ScaledLoad
from ..algebra.runtime._ownership import ResourceOwner
from ..offline._tolerance_check import ToleranceCheck
from ..online._expansion import check_range
from ..online.certificate._error_parts import ErrorParts
from ..scalar._functions import SpectralFunction
from ._approximation import FIT_ROUNDOFF, CertifiedFit, OutOfReachError, approximate
from ._solver import PoleSolver, will_factorise

# The fraction of `rtol` that the approximant's error may take, if the solves use Cholesky factors.
# A larger one saves poles, but leaves less for round-off.
_FIT_FRACTION_DIRECT = 0.9
# The same for iterative solves. It is smaller, because their residuals need a part of `rtol` too.
_FIT_FRACTION_ITERATIVE = 0.6
# The expected round-off is subtracted from those fractions, down to this one. A still tighter fit
# would cost poles, and hardly lower the total error.
_MIN_FIT_FRACTION = 0.1
# Iterative solves get this fraction of the tolerance that the approximant leaves. The rest is a
# margin for round-off.
_SOLVES_FRACTION = 0.8
# With a warm start, a result's norm is predicted as this fraction of the last one. A prediction
# that is too large may cost a second round of solves.
_LAST_NORM_FRACTION = 0.8
# For the fit, a looser `rtol` is lowered to this. Otherwise the approximant of a positive φ might
# not be positive.
_MAX_FIT_TOLERANCE = 0.1
# Round-off can explain an error of the approximant up to this fraction of max |φ|. A fraction that
# exceeds both this and `rtol` means that real poles cannot approximate φ.
_MAX_ROUNDOFF_FIT_ERROR = 1e-9
# With iterative solves, the map f ↦ u is linear only up to their tolerance. The next three numbers
# are limits on that tolerance, for the argument `linearity`. This default holds however loose
# `rtol` is.
NEARLY_LINEAR = 1e-6
# The limit inside CG, MINRES and kriging, which amplify any deviation from linearity.
LINEAR = 1e-11
# The limit where the map must agree with its transpose or its inverse: all attainable digits.
TO_ROUND_OFF = 1e-14
# The tolerance of the solve that estimates a result's norm, for which one digit is enough.
_NORM_GUESS_TOLERANCE = 0.1


class CertifiedResult(NamedTuple):
    """The result for one load, with its error bound.

    Attributes:
        vector: The result on the free dofs, divided by `scale`.
        scale: The factor by which the load was divided.
        norm: The norm of the result, `scale` included.
        parts: The error bound, split by the source of the error.
        tolerance_check: The record from which the caller decides whether `rtol` was met.
    """

    vector: Array
    scale: float
    norm: float
    parts: ErrorParts
    tolerance_check: ToleranceCheck


class CertifiedFunction(ResourceOwner):
    """A rational approximation of φ(A), which gives an error bound for each load.

    Every method that solves is collective, and so is the constructor. That raises an
    `OutOfReachError` if no approximant meets `rtol`, even relative to max |φ|.

    Attributes:
        at_zero: φ(0), which acts on the null space. It is None if φ(0) is not finite, and 0 if
            there is no null space.
        solver: The solver for the approximant's shifted systems.
    """

    def __init__(
        self,
        A_h: DiscreteOperator,
        phi: SpectralFunction,
        rtol: float,
        factorise: bool | None = None,
    ) -> None:
        self.A_h = A_h
        self._pencil = A_h.pencil
        self._comm = A_h.comm
        self.phi = phi
        self.rtol = rtol
        self.at_zero = phi.at_zero if A_h.nullspace.dim else 0.0
        self._interval = interval = A_h.interval(phi.enclosure_accuracy)
        self._lam = interval.samples(phi.shape_density)
        with self._comm.collective_errors():
            check_range(phi, interval, 1.0)
            self._phi_values = phi(self._lam)
        is_direct = will_factorise(A_h, factorise)
        fit_fraction = _FIT_FRACTION_DIRECT if is_direct else _FIT_FRACTION_ITERATIVE
        roundoff_fraction = FIT_ROUNDOFF * interval.upper / interval.lower / rtol
        fit_fraction = max(fit_fraction - roundoff_fraction, _MIN_FIT_FRACTION)
        self._solves_fraction = _SOLVES_FRACTION * (1 - fit_fraction)
        fit_tolerance = fit_fraction * min(rtol, _MAX_FIT_TOLERANCE)
        self._fit = fit = self._comm.on_root(approximate, phi, interval, fit_tolerance)
        if not fit.absolute <= max(rtol, _MAX_ROUNDOFF_FIT_ERROR) * fit.largest:
            raise OutOfReachError(
                f"phi cannot be approximated to rtol={rtol:g} with real poles on "
                f"[{interval.lower:.6g}, {interval.upper:.6g}], only to "
                f"{fit.absolute / fit.largest:.1e} of its size: loosen rtol, or use apply"
            )
        self.solver = PoleSolver(A_h, fit.rational, factorise)
        self.own(self.solver)
        self._last_norm = 0.0

    def _norms(self, rows: Array) -> Array:
        """Return the norm of each row in the inner product of the mass matrix."""
        return np.sqrt(self._comm.sum([x @ self._pencil.mass(x) for x in rows]))

    def _guess_norms(self, loads: Sequence[ScaledLoad]) -> Array:
        """Return an approximate lower bound on the norm of each load's result.

        A rough solve with the shift λ_min gives a smooth vector. The estimate is the load's
        component along that vector, times the approximant at the vector's Rayleigh quotient.
        """
        shift = self._pencil.units.normalised_shift(1.0, self._interval.lower)[:2]
        shifts = np.array([shift] * len(loads))
        rtols = np.full(len(loads), _NORM_GUESS_TOLERANCE)
        rows = self.A_h.solver.solve_many(shifts, [load.vector for load in loads], rtols)
        theta, overlaps = np.transpose(list(map(self.A_h.rayleigh, rows, loads)))
        return np.abs(self._fit.rational(theta)) * overlaps

    def _sum(
        self, loads: Sequence[ScaledLoad], linearity: float, warm_start: bool
    ) -> tuple[ShiftedSum, Array]:
        """Return the sum of the shifted solves for each load, and the norms of those sums.

        The tolerance of iterative solves is relative to a norm that is not yet known. So the norms
        are guessed first, and the solves are repeated once if a guess was too large. With a warm
        start, the norm is stored as the next call's guess. The sums are for φ divided by the fit's
        `size`.
        """
        rows = np.array([load.vector for load in loads])
        count = len(loads)
        if not self.A_h.range_dim or all(load.is_zero for load in loads):
            return ShiftedSum(0 * rows, *np.zeros((2, count))), np.zeros(count)
        solves_rtol = self._solves_fraction * min(self.rtol, linearity)
        warm_start = warm_start and count == 1
        if factors := self.solver.factors(count):  # direct solves need no tolerance
            result = factors.sum(self._fit.residual_weights, rows)
            return result, self._norms(result.rows)
        if warm_start and self._last_norm:
            norms = np.array([_LAST_NORM_FRACTION * self._last_norm])
        else:
            norms = self._guess_norms(loads)
        cache_key = 0 if warm_start else None
        for _ in range(2):
            allowed = solves_rtol * norms
            result = self.solver.sum(self._fit.residual_weights, rows, allowed, cache_key)
            norms = self._norms(result.rows)
            has_missed = result.solves > np.maximum(solves_rtol * norms, result.rounding)
            # A repeat helps only where the solves met a tolerance that was too loose.
            if not np.any(has_missed & (result.solves <= allowed)):
                break
        self._last_norm = norms[0] if warm_start else self._last_norm
        return result, norms

    def apply(
        self,
        loads: Sequence[ScaledLoad],
        *,
        on_nullspace: float | None = None,
        linearity: float = NEARLY_LINEAR,
        warm_start: bool = False,
    ) -> list[CertifiedResult]:
        """Return φ(A) f with its error bound, for each load f.

        Args:
            loads: A single load, or the loads of one of the blocks from `solver.blocks`.
            on_nullspace: The value to use in place of φ(0). By default it is φ(0), or zero if that
                is not finite.
            linearity: Iterative solves get a fraction of the smaller of this and `rtol` as their
                relative tolerance.
            warm_start: Whether iterative solves for a single load start from the solutions of the
                last few calls that had a warm start.
        """
        (rows, solve_errors, roundoff), norms = self._sum(loads, linearity, warm_start)
        if on_nullspace is None:
            on_nullspace = self.at_zero or 0.0
        per_load = zip(loads, rows, norms, solve_errors, roundoff, strict=True)
        return [self._with_bound(on_nullspace, *arguments) for arguments in per_load]

    def times(self, b: Array) -> tuple[Array, float]:
        """Return φ(A) f for a load vector in the user's units, but skip the error bound.

        The results are as the `vector` and the `scale` of `apply`. The scale of a zero load is 0.
        """
        nullspace = self.A_h.nullspace
        if not (largest := self._comm.max(np.abs(b))):
            return np.zeros(len(b)), 0.0
        if factors := self.solver.factors():
            b, scale = b / largest, self._pencil.units.scaled_load(largest)
            # The second pass removes the round-off of the first.
            in_nullspace = nullspace.remove_from_load(b) + nullspace.remove_from_load(b)
            x = factors.times(b[None])[0]
        else:
            load = self.A_h.load(b)
            x = self._sum([load], NEARLY_LINEAR, warm_start=False)[0].rows[0]
            scale, in_nullspace = load.scale, load.nullspace
        x *= self._fit.size
        if self.at_zero:
            x += (self.at_zero * in_nullspace).dot(nullspace.rows)
        return x, scale

    @property
    def fit(self) -> CertifiedFit:
        """The rational approximant, with the bounds on its error."""
        return self._fit

    @property
    def relative_error(self) -> float:
        """An estimate of the largest relative error of the result for an eigenvector of A."""
        return min(self._fit.relative, self.rtol)

    def _nullspace_error(self, on_nullspace: float, load: ScaledLoad, result_norm: float) -> float:
        """Bound the error that an inexact basis of the null space causes.

        The defect is a bound on ‖A z‖ for unit vectors z in the computed null space. It mixes the
        eigenvector of λ with the null space by defect / λ, which changes the result by
        defect · (φ(λ) − φ(0)) / λ. For the load's part outside the null space, the norm of
        φ(A) A⁻¹ f is also at most `result_norm` / λ_min, where `result_norm` bounds the norm of the
        exact result. `on_nullspace` stands for φ(0).
        """
        if not self.A_h.nullspace.dim or not self.A_h.range_dim:
            return 0.0
        slope = SAMPLE_MARGIN * float((np.abs(self._phi_values - on_nullspace) / self._lam).max())
        by_result = (result_norm + abs(on_nullspace) * load.size) / self._interval.lower
        amplification = min(slope * load.size, by_result) + slope * euclidean_norm(load.nullspace)
        return self.A_h.nullspace_defect * amplification

    def _with_bound(
        self,
        on_nullspace: float,
        load: ScaledLoad,
        x: Array,
        norm: float,
        solve_error: float,
        roundoff: float,
    ) -> CertifiedResult:
        """Scale a sum x of solves in place, add the null space's part, and bound the error.

        `norm` is the norm of x. `solve_error` and `roundoff` bound its errors from the solves'
        residuals and from round-off.
        """
        fit = self._fit
        nullspace_norm = euclidean_norm(load.nullspace)
        norm, solve_error, roundoff = fit.size * norm, fit.size * solve_error, fit.size * roundoff
        if self.A_h.range_dim:
            roundoff += fit.largest * load.roundoff + self.phi.unresolved_error
        fit_error = fit.largest * load.size  # if x is zero, all of φ(A) f is the error
        if norm:
            fit_error = fit.error(load.size, norm + solve_error + roundoff)
        max_exact_norm = norm + solve_error + roundoff + fit_error
        roundoff += self._nullspace_error(on_nullspace, load, max_exact_norm)
        roundoff += abs(on_nullspace) * load.nullspace_roundoff
        underflow = TINY if norm or nullspace_norm else 0.0
        parts = ErrorParts(
            quadrature=float(load.scale * fit_error),
            solves=float(load.scale * solve_error),
            rounding=float(load.scale * roundoff + underflow),
        )
        x *= fit.size
        if on_nullspace and nullspace_norm:
            x += on_nullspace * load.nullspace @ self.A_h.nullspace.rows
        norm = float(load.scale * np.hypot(norm, on_nullspace * nullspace_norm))
        tolerance_check = ToleranceCheck.of(parts, norm, load.scale)
        return CertifiedResult(x, load.scale, norm, parts, tolerance_check)

    def removed_fraction(self, load: ScaledLoad) -> float:
        """Return the fraction of a load that is in the null space, if φ(0) is not finite, or 0."""
        return 0.0 if self.at_zero is not None else self.A_h.nullspace_fraction(load)

    @property
    def definite_at_zero(self) -> float:
        """A value on the null space that keeps the map non-singular.

        It is φ(0), unless that is zero or not finite. Then it is φ at the enclosure's lower end.
        """
        return self.at_zero or float(self._phi_values[0])

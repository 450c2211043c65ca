"""One load on one reduced basis: its Ritz values, and the certificate of any function of them.

For any vectors zⱼ and numbers θⱼ, cⱼ, with rⱼ = S zⱼ − θⱼ M zⱼ and r₀ = b − M Σ cⱼ zⱼ,

    φ(A) M⁻¹b − Σ φ(θⱼ) cⱼ zⱼ  =  φ(A) M⁻¹r₀ + Σ cⱼ φ[A, θⱼ] M⁻¹rⱼ.

Nothing in it asks the basis to be orthonormal or the solves to be exact.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._arrays import TINY, Array, length
from .._margins import ARITHMETIC, SAMPLE_MARGIN
from ..scalar._functions import SpectralFunction
from ..scalar._interval import Interval, supremum
from ._parts import ErrorParts


def ritz_pairs(matrix: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues and the eigenvectors of a reduced stiffness matrix.

    `eigh` errs by ε times the largest eigenvalue. Where that would show in the smallest, a Jacobi
    SVD of the Cholesky factor keeps its relative accuracy (Demmel and Veselić, 1992).
    """
    values, vectors = np.linalg.eigh(matrix)
    if len(values) > 1 and values[0] < 1e-4 * values[-1]:
        factor, failed = lapack.dpotrf(matrix, clean=1)
        if not failed:
            roots, _, right, work, _, failed = lapack.dgejsv(factor, joba=0, jobu=3, jobv=0, jobp=0)
            if not failed:
                values, vectors = (roots[::-1] * work[0] / work[1]) ** 2, right[:, ::-1]
        # An error of ε in a low vector's share of a high one leaves a residual of ε times the high
        # value. A step of perturbation theory between well separated pairs removes it.
        coupling, gaps = vectors.T @ (matrix @ vectors), values - values[:, None]
        is_apart = np.abs(coupling) < 1e-9 * -gaps
        turn = np.divide(coupling, gaps, out=np.zeros_like(gaps), where=is_apart)
        vectors = vectors + vectors @ (turn - turn.T)
    return values, vectors


def triangle(columns: Array) -> Array:
    """Return the square triangle of a QR factorisation, for any number of rows."""
    rows, width = columns.shape
    result = np.zeros((width, width))
    if rows:
        factored = lapack.dgeqrt(min(rows, width, 8), columns)[0]
        result[:rows] = np.triu(factored[:width])
    return result


@dataclass(frozen=True)
class Projection:
    """What the online stage keeps of a load and its basis.

    Attributes:
        theta: The Ritz values θⱼ.
        load: The cⱼ, for the load divided by `scale`.
        triangle: A matrix T with ‖T v‖ ≥ ‖[r₁/θ₁ … rₙ/θₙ r₀] v‖ in the M⁻¹ norm, for every v.
        noise: For each of those columns, a bound on what round-off hides in it.
        scale: The size of the load.
    """

    theta: Array
    load: Array
    triangle: Array
    noise: Array
    scale: float

    @classmethod
    def empty(cls, residual: float = 0.0, scale: float = 0.0) -> "Projection":
        """Return the projection onto no basis, of a load that is zero up to round-off."""
        return cls(np.zeros(0), np.zeros(0), np.zeros((1, 1)), np.array([residual]), scale)

    @property
    def dim(self) -> int:
        return len(self.theta)

    @cached_property
    def _column_norms(self) -> Array:
        return np.linalg.norm(self.triangle, axis=0)

    def coefficients(self, phi: SpectralFunction, interval: Interval) -> Array:
        """Return the coefficients of φ(A) f in the Ritz vectors."""
        return self.scale * self.load * phi(self.theta)

    def terms(self, phi: SpectralFunction, lam: Array) -> Array:
        """Return the factors of the residual columns in the error, with a column per λ."""
        return np.vstack([self.load[:, None] * phi.differences(lam, self.theta), phi(lam)])

    def rounding(self, phi: SpectralFunction, terms: Array) -> float:
        """Return the allowance for round-off, for the load divided by `scale`."""
        values = np.abs(self.load * phi(self.theta))
        largest = SAMPLE_MARGIN * np.abs(terms).max(axis=1)
        in_terms = phi.precision * self._column_norms @ (largest + np.r_[values, 0.0])
        return float(self.noise @ largest + in_terms + ARITHMETIC * values.sum() + TINY)

    def error(self, phi: SpectralFunction, interval: Interval) -> ErrorParts:
        """Bound the distance of `coefficients` from φ(A) f.

        With the residuals written as Q T, the error is Σₖ gₖ(A) M⁻¹qₖ for g = T·terms, and for any
        σₖ > 0 its square is at most Σ σₖ · sup Σ gₖ²/σₖ. With σₖ = sup |gₖ| that is no more than
        (Σ sup |gₖ|)². It holds after any rotation of Q; the principal axes of g make it small.
        """
        if not self.scale or phi.is_zero:
            return ErrorParts()
        terms = self.terms(phi, interval.samples(phi.density))
        g = self.triangle @ terms
        size = max(np.abs(g).max(), TINY)
        g /= size
        g = np.linalg.eigh(g @ g.T)[1].T @ g
        sigma = np.abs(g).max(axis=1) + 1e-100
        squared = sigma.sum() * supremum((1 / sigma) @ g**2)
        return ErrorParts(
            reduction=float(self.scale * size * np.sqrt(squared)),
            rounding=self.scale * self.rounding(phi, terms) + TINY,
        )

    def norm(self, phi: SpectralFunction) -> float:
        """Return the norm of the reduced φ(A) f."""
        return self.scale * length(self.load * phi(self.theta))

    def residuals(self, alpha: Array, beta: Array) -> tuple[Array, Array]:
        """Return the residual norms of reduced solves with αS + βM, and their round-off.

        Both are for the load divided by `scale`.
        """
        stiff = self.theta[:, None] * alpha
        terms = np.vstack([-self.load[:, None] * stiff / (stiff + beta), np.ones_like(alpha)])
        hidden = (self.noise + ARITHMETIC * self._column_norms) @ np.abs(terms)
        return np.linalg.norm(self.triangle @ terms, axis=0), hidden

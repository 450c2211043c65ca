"""The nonlinear algebraic problem R(x) = 0 that Newton's method solves, and its iterates.

R is the system's residual, with inputs that are affine in x. That covers a steady state, in which x
holds the fields, and an implicit Euler step, in which x holds their increments. With bounds, R must
vanish only where x does not press against one of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ._krylov import Linearisation

# A stand-in for zero that keeps a divisor positive, and whose inverse does not overflow.
ALMOST_ZERO = 1e-300
# A stand-in for infinity, where a limit must be a finite number, as in PETSc's options.
ALMOST_INFINITE = 1e300
# The relative error of the iterative solves in the preconditioner. It can be loose, since each
# Newton step corrects the one before.
_PRECONDITIONER_TOLERANCE = 1e-2
# A residual within this factor of its round-off counts as round-off, which is only sampled.
_ROUNDOFF_FACTOR = 100.0


class AffineInputs(NamedTuple):
    """The affine map from the unknown x to the inputs: offset + coefficient · x.

    The *inputs* of a `System` are its fields, followed by their time derivatives.

    Attributes:
        offsets: The constant part of each input.
        coefficients: For each input, the factor on its field's part of x.
    """

    offsets: Sequence[Array | float]
    coefficients: Sequence[float]


class Tolerances(NamedTuple):
    """The relative tolerance, and each field's absolute tolerance in that field's norm."""

    rtol: float
    atol: Array

    def at(self, norms: Array) -> Array:
        """Return the error that each field may have, if the fields have these norms."""
        return self.rtol * norms + self.atol


class Iterate(NamedTuple):
    """A point x, with what is known there.

    Attributes:
        norms: The norm of each field of x.
        residual: R(x) on the free entries, or infinities if that is not finite.
        is_inactive: Whether each entry is free, and does not press against a bound.
        is_finite: Whether the residual and the Jacobian are finite.
    """

    x: Array
    norms: Array
    residual: Array
    is_inactive: Array
    is_finite: bool


class AlgebraicProblem:
    """The problem R(x) = 0 for the entries without a Dirichlet value, within optional bounds.

    Every method is collective.

    Attributes:
        bounds: The lower and the upper bounds on x as two rows, or None.
        latest: The last result of `iterate_at`, at which `linearisation` stands.
    """

    def __init__(
        self, linearisation: Linearisation, inputs: AffineInputs, bounds: Array | None = None
    ) -> None:
        self.linearisation, self.system = linearisation, linearisation.system
        self._affine, self.bounds = inputs, bounds
        self.is_free = self.system.is_free
        self.latest: Iterate | None = None

    def inputs(self, x: Array) -> list[Array]:
        """Return the system's inputs at x."""
        parts = self.system.split(x)
        triples = zip(*self._affine, self.system.input_fields, strict=True)
        return [offset + coefficient * parts[i] for offset, coefficient, i in triples]

    def residual(self, x: Array) -> Array:
        """Return R(x), or infinities if it is not finite."""
        residual = self.system.residual(self.inputs(x))
        return np.full(len(x), np.inf) if residual is None else residual

    def iterate_at(self, x: Array) -> Iterate:
        """Evaluate and linearise at x, after clipping it to the bounds."""
        x = np.array(x) if self.bounds is None else np.clip(x, *self.bounds)
        r, is_inactive = self.residual(x), self.is_free
        if self.bounds is not None:
            # A bound is active where x lies on it and the direction −R points across it.
            lower, upper = self.bounds
            is_active = (x <= lower) & (r > 0) | (x >= upper) & (r < 0) | (lower == upper)
            is_inactive = is_inactive & ~is_active
        is_finite = self.system.is_finite(r) and self.linearisation.linearise(
            self._affine.coefficients, _PRECONDITIONER_TOLERANCE
        )
        if is_finite:
            self.linearisation.find_null_vectors(is_inactive)
        self.latest = Iterate(x, self.system.norms(x), r, is_inactive, is_finite)
        return self.latest

    def is_roundoff(self, residual: Array, loads: Sequence[Array]) -> bool:
        """Return whether each field's residual is about as small as these loads of round-off."""
        levels = np.sum([self.system.load_norms(load) for load in loads], axis=0)
        return bool((self.system.load_norms(residual) <= _ROUNDOFF_FACTOR * levels).all())

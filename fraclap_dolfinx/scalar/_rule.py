"""A sum of shifted inverses, such as a quadrature rule for Kato's formula."""

from dataclasses import dataclass

import numpy as np

from .._arrays import EPS, Array
from ._functions import SpectralFunction
from ._interval import Interval, supremum

SAMPLING = 2.0  # a rule's error oscillates, so it is sampled more densely than a divided difference


@dataclass(frozen=True)
class Rule:
    """The rational function Σ weights / (alpha λ + beta)."""

    alpha: Array
    beta: Array
    weights: Array

    def __add__(self, other: "Rule") -> "Rule":
        return Rule(
            np.r_[self.alpha, other.alpha],
            np.r_[self.beta, other.beta],
            np.r_[self.weights, other.weights],
        )

    def __call__(self, lam: Array) -> Array:
        return 1 / (lam[:, None] * self.alpha + self.beta) @ self.weights

    def gains(self, interval: Interval) -> Array:
        """Return, per node, the most that a unit residual of its solve adds to the error."""
        return np.abs(self.weights) / (self.alpha * interval.lower + self.beta)

    def error(self, phi: SpectralFunction, interval: Interval) -> float:
        """Bound the distance from φ over the interval, round-off included."""
        lam = interval.samples(SAMPLING)
        return float(supremum(self(lam) - phi(lam)) + 8 * EPS * self.gains(interval).sum())

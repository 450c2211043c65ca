"""Caputo's derivative as a sum of exponentials, so that its memory does not grow with the steps.

For an order 0 < α < 1, the derivative of u has the diffusive representation

    (sin πα / π) ∫ ξ^(α−1) z(ξ) dξ   over ξ > 0,

where each *memory variable* z(ξ) starts at zero and obeys z′ = −ξ z + u′ (Yuan and Agrawal, A
numerical scheme for dynamic systems containing fractional derivatives, J. Vib. Acoust., 2002).

The trapezoidal rule in log ξ converges exponentially, and only finitely many of its decay rates ξ
are kept. In the slow tail (small ξ), z is about linear in ξ. In the fast tail (large ξ), z is about
u′/ξ. So both tails of the rule are geometric series, which are summed in closed form.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array

# The spacing of the rule is chosen for at least this accuracy. It cannot be refined later, and the
# memory may have to serve a later call with a tighter tolerance.
_MAX_TOLERANCE = 1e-6
# The solution may change this much faster than the output times follow each other. A generous
# factor is cheap, since the number of exponentials grows with its logarithm.
_FAST_SCALE_FACTOR = 1e4


class SumOfExponentials(NamedTuple):
    """The trapezoidal rule in log ξ, with the nodes ξ = unit · exp(k · spacing) and ξ = 0.

    The integer k runs from `first` to `last`.
    """

    tolerance: float
    unit: float
    first: int = 0
    last: int = 0

    @classmethod
    def at(cls, tolerance: float, time: float) -> "SumOfExponentials":
        """Return a rule with the one positive node 1 / `time`, for `covering` to extend."""
        return cls(min(tolerance, _MAX_TOLERANCE), 1 / time)

    @property
    def spacing(self) -> float:
        """The spacing in log ξ, for which the error 20 exp(−π²/spacing) equals the tolerance."""
        return float(np.pi**2 / np.log(20 / self.tolerance))

    @property
    def decay_rates(self) -> Array:
        """The nodes ξ in ascending order, starting with 0."""
        return np.r_[0, self.unit * np.exp(self.spacing * np.arange(self.first, self.last + 1))]

    def covering(
        self, shortest: float, longest: float, order: float, tolerance: float
    ) -> "SumOfExponentials":
        """Return the rule extended to these time scales, for fractional orders up to `order`."""
        # The tails' asymptotic forms have relative errors of about (ξ · longest)² at the slow end,
        # and (ξ · shortest)^(order − 2) at the fast end. Both must be under the tolerance.
        slowest = tolerance**0.5 / longest
        fastest = _FAST_SCALE_FACTOR * tolerance ** (-1 / (2 - order)) / shortest
        first, last = np.log(np.array([slowest, fastest]) / self.unit) / self.spacing
        return self._replace(
            first=min(int(first) - 1, self.first), last=max(int(last) + 1, self.last)
        )

    def weights(self, order: float) -> tuple[Array, float]:
        """Return the weights wₖ and c for which the derivative of this order is Σ wₖ zₖ + c u′."""
        decay_rates, spacing = self.decay_rates, self.spacing
        weights = np.sin(np.pi * order) / np.pi * spacing * decay_rates**order
        # Below the first positive node ξ₁, z is interpolated between the nodes 0 and ξ₁. `slow`
        # sums the weights of the omitted nodes there, and `slope` sums those weights times ξ/ξ₁.
        slow, slope = weights[1] / np.expm1(spacing * np.array([order, order + 1]))
        fast = weights[-1] / decay_rates[-1] / np.expm1(spacing * (1 - order))
        weights[:2] += slow - slope, slope
        return weights, float(fast)

    def extended_memory(self, memory: Array, old: "SumOfExponentials") -> Array:
        """Extend the memory variables of the narrower rule `old` to this rule's nodes.

        The new rows follow from the asymptotic forms of z in the two tails.
        """
        decay_rates = self.decay_rates[:, None]
        # The old positive nodes become the rows from `start` to before `end`. Row 0 is ξ = 0.
        start = 1 + old.first - self.first
        end = start + len(memory) - 1
        slow = memory[0] + decay_rates[:start] / decay_rates[start] * (memory[1] - memory[0])
        return np.vstack([slow, memory[1:], decay_rates[end - 1] / decay_rates[end:] * memory[-1]])

"""The mesh's error, estimated as the distance from a reduced solution in a richer space.

Both solutions are written in one orthonormal set of vectors, so their distance needs no mesh and
suffers no cancellation. It is an estimate and no bound: the richer space has an error too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import TINY, Array
from ..scalar._functions import SpectralFunction

# The estimate is raised to this share of a layer's error, but at most by this factor, since it
# sees all of a smooth error.
_LEAST_SEEN, _MOST_GAIN = 0.78, 1.2


@dataclass(frozen=True)
class MeshEstimate:
    """The richer space's Ritz pairs, followed by its kernel.

    Attributes:
        theta: The Ritz values.
        loads: Each load's coefficients in the vectors, by rows.
        fields: The coefficients of each of an expansion's fields, by rows. Those of the lifting are
            of its difference from the richer space's own.
        degree: That of the elements in the operator's own space.
    """

    theta: Array
    loads: Array
    fields: Array
    degree: int

    def difference(
        self, phis: Sequence[SpectralFunction], weights: Array, coefficients: Array
    ) -> Array:
        """Return the richer solution less the one with these coefficients of the fields."""
        difference, n = -coefficients @ self.fields, len(self.theta)
        for phi, load in zip(phis, weights[:, None] * self.loads, strict=True):
            difference[:n] += phi(self.theta) * load[:n]
            if len(load) > n:
                difference[n:] += (phi.at_zero or 0.0) * load[n:]
        return difference * self._gain(phis[0])

    def _gain(self, phi: SpectralFunction) -> float:
        """Return the factor that makes up for what the richer space misses of a layer.

        Where φ falls like λ^-s, a jump in the load leaves a layer whose error falls like
        (degree + 1)^-(1 + 4s). For small s one more degree then sees too little of it.
        """
        before, last = (np.abs(phi(self.theta[-1:] / factor)).sum() for factor in (np.e, 1))
        s = float(np.clip(np.log(before + TINY) - np.log(last), 0, 1)) if last else 1.0
        seen = np.sqrt(1 - ((self.degree + 1) / (self.degree + 2)) ** (2 + 8 * s))
        return float(np.clip(_LEAST_SEEN / seen, 1, _MOST_GAIN))

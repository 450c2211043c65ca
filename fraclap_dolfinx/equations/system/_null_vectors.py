"""The null vectors of a Jacobian, such as the constant that can be added to a pressure.

A Krylov method would let a solution drift along them without limit. A tolerance that is relative to
the solution's norm would then accept anything. So they are found, and kept out of every step.

Each field without a Dirichlet condition offers *candidates*: the null space of its operator, or
else its constants. A null vector is a combination of candidates, of one field or of several.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._arrays import TINY, Array
from ..._margins import CANCELLATION_TOLERANCE
from ._system import System

# The products are compressed to this many more random sums than there are candidates. A vector that
# is not null then has all its sums near zero only by a rare chance, and it is tested in any case.
_EXTRA_SUMS = 4
# A combination is tested if its sums are under this fraction of those of its terms.
_SUSPECT_FRACTION = 1e-10
# A coefficient under this fraction of the largest is round-off of the singular value decomposition.
_NEGLIGIBLE_COEFFICIENT = 1e-7


def _candidates(system: System, is_free: Array) -> list[Array]:
    candidates = []
    for i, (field, mask) in enumerate(zip(system.fields, system.split(is_free), strict=True)):
        rows = np.tile(np.eye(field.space.block), field.size // field.space.block)
        for operator in field.constraining_operators[:1]:
            rows = operator.A_h.nullspace.rows
        for row in () if system.comm.any(~mask) else rows:
            candidates.append(np.zeros(system.size))
            system.split(candidates[-1])[i][:] = row
    return candidates


def _combinations(sums: Array) -> Array:
    """Return the coefficients, by rows, of the combinations of columns that nearly vanish."""
    _, values, vectors = np.linalg.svd(sums, full_matrices=False)
    vectors = vectors[values <= _SUSPECT_FRACTION]
    return np.where(np.abs(vectors) > _NEGLIGIBLE_COEFFICIENT, vectors, 0.0)


class NullVectors:
    """The combinations of candidates that some linear maps all send to zero.

    Every method is collective.

    Attributes:
        vectors: The null vectors, as states.
        has_field: Whether each field has a part in any of them.
    """

    def __init__(
        self, system: System, is_free: Array, products: Sequence[Callable[[Array], Array]]
    ) -> None:
        """Only a field whose entries are all free offers candidates."""
        self._system, self.vectors = system, _candidates(system, is_free)
        for product in products:
            self.vectors = self._null_combinations(product) if self.vectors else []
        norms = np.reshape(list(map(system.norms, self.vectors)), (-1, len(system.fields)))
        self.has_field = norms.any(axis=0)
        # In these duals each field counts relative to its own part, so that its units do not.
        weights = system.expand(1 / np.where(self.has_field, norms.max(axis=0, initial=0.0), 1.0))
        self._duals = [weights * system.times_mass(weights * x) for x in self.vectors]

    def _null_combinations(self, product: Callable[[Array], Array]) -> list[Array]:
        """Return the combinations of `vectors` whose products cancel to round-off."""
        system, X = self._system, np.array(self.vectors)
        images = np.array([product(x) for x in X]) / system.weights
        # With random factors nothing cancels, so these are the sizes of the terms, by vector and
        # row.
        sizes = np.array([system.load_norms(product(x * system.random_state)) for x in X])
        if not system.is_finite(images, sizes):
            return []
        columns = 1 / np.where(sizes.any(axis=1), sizes.max(axis=1), 1.0)
        rows = 1 / ((columns[:, None] * sizes).max(axis=0) + TINY)
        rng = np.random.default_rng(system.comm.mpi.rank)
        sketch = rng.standard_normal((len(X) + _EXTRA_SUMS, system.size))
        sums = system.comm.sum(sketch @ (columns[:, None] * images * system.expand(rows)).T)
        found = []
        for coefficients in system.comm.on_root(_combinations, sums) * columns:
            remainders = system.comm.euclidean_norms(system.split(coefficients @ images))
            if (remainders <= CANCELLATION_TOLERANCE * np.abs(coefficients) @ sizes).all():
                vector = coefficients @ X
                found.append(vector / system.comm.max(np.abs(vector)))
        return found

    def part_of(self, x: Array) -> Array:
        """Return the part of a state that lies along the null vectors."""
        if not self.vectors or not self._system.is_finite(x):
            return np.zeros(len(x))
        products = self._system.comm.sum(np.array(self._duals) @ np.array([*self.vectors, x]).T)
        return np.linalg.solve(products[:, :-1], products[:, -1]) @ np.array(self.vectors)

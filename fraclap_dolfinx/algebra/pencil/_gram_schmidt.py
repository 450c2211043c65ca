"""Gram–Schmidt orthogonalisation of distributed vectors, which are stored as rows.

- `make_independent` orthogonalises one vector against a basis, but only if the basis would
  otherwise become ill-conditioned.
- `OrthonormalBasis` keeps a basis orthonormal, by block classical Gram–Schmidt with
  reorthogonalisation. Within a block it uses SVQB, which orthonormalises vectors by the
  eigendecomposition of their Gram matrix.

Both are collective.

Reference: Stathopoulos and Wu, A block orthogonalization procedure with constant synchronization
requirements, SIAM J. Sci. Comput., 2002.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._arrays import EPS, Array
from ..._errors import ConvergenceError
from ...online.certificate._dense import bordered
from ..runtime._communicator import Communicator

# The most Gram–Schmidt passes for one vector; a block gets twice as many. Two passes are enough,
# unless the first leaves little but round-off.
_MAX_PASSES = 4
# `make_independent` orthogonalises if the Gram matrix would get an eigenvalue under this. A smaller
# value saves passes. But the Ritz vectors err by the machine epsilon over this value, and a larger
# error would force the error bound to be computed a second time. A vector whose projection onto the
# basis has under this fraction of its squared norm is left alone, since a pass would not help.
_MIN_GRAM_EIGENVALUE = 1e-4
# The storage of a basis grows by this factor when it is full, so that it is seldom copied.
_CAPACITY_GROWTH_FACTOR = 3
# If orthogonalisation leaves less than this fraction of a vector's norm, the rest is round-off.
_MIN_DROP_TOLERANCE = 1e-14
# If a third or later pass still shortens a unit vector to this norm, the vector is round-off too.
_MIN_REORTHOGONALISED_NORM = 1e-2
# The smallest eigenvalue that can be told from round-off in a Gram matrix of unit vectors.
_GRAM_ROUNDOFF_LEVEL = 1e-12
# A block needs no further pass if its defect (its loss of orthonormality, see `_defect`) is under
# this, which is the level of round-off.
_DEFECT_TOLERANCE = 16 * EPS
# In the last passes, a block is accepted with a defect up to this. The basis is then still well
# conditioned, and `OrthonormalBasis.defect` records the loss.
_MAX_FINAL_DEFECT = 0.1
# If a block's defect was under this before a reorthogonalisation pass, it is smaller afterwards,
# and is not measured again. That saves two reductions.
_MAX_UNCHECKED_DEFECT = 1e-4


@dataclass(frozen=True)
class InnerProducts:
    """The inner products of a vector w with a basis and with itself.

    Attributes:
        overlaps: The inner product of w with each basis vector.
        square: The squared norm of w.
    """

    overlaps: Array
    square: float


def _dependent_part(gram: Array, overlaps: Array, square: float) -> Array | None:
    """Return the coefficients of a vector's projection onto a basis with this Gram matrix.

    Return None if the vector can be appended as it is: either the extended Gram matrix is well
    conditioned, or the vector is already nearly orthogonal to the basis.
    """
    extended_gram = bordered(gram, overlaps / np.sqrt(square), 1.0)
    if np.linalg.eigvalsh(extended_gram)[0] > _MIN_GRAM_EIGENVALUE:
        return None
    coefficients = np.linalg.solve(gram, overlaps)
    return None if coefficients @ overlaps < _MIN_GRAM_EIGENVALUE * square else coefficients


def make_independent(
    comm: Communicator,
    w: Array,
    gram: Array,
    measure: Callable[[Array], InnerProducts],
    combine: Callable[[Array], Array],
    drop_tolerance: float = 0.0,
) -> InnerProducts | None:
    """Orthogonalise w in place against a basis, but only if w is nearly dependent on the basis.

    Needless orthogonalisation would cost time, and would mix oscillatory basis vectors, with their
    round-off, into smooth ones. See "Round-off in the basis" in docs/method.md.

    Args:
        comm: The ranks over which the vectors are distributed.
        w: The new vector.
        gram: The Gram matrix of the basis, whose vectors have norm 1.
        measure: Returns a vector's inner products with the basis and with itself.
        combine: Returns the linear combination of the basis with the given coefficients.
        drop_tolerance: w counts as dependent if no more than this fraction of its norm is left.

    Returns:
        The inner products of the final w, or None if w should be dropped: it is dependent, not
        finite, or still nearly dependent after `_MAX_PASSES` passes.
    """
    products = measure(w)
    min_square = drop_tolerance**2 * products.square
    for _ in range(_MAX_PASSES):
        if not min_square < products.square < np.inf:
            break
        coefficients = comm.on_root(_dependent_part, gram, products.overlaps, products.square)
        if coefficients is None:
            return products
        w -= combine(coefficients)
        products = measure(w)
    return None


class OrthonormalBasis:
    """A growing orthonormal basis, in the inner product (x, y) = xᵀ metric(y).

    Vectors are added in blocks, so that the basis is read from memory once for each block and pass,
    and not once for each vector.

    Attributes:
        rows: The basis vectors.
        defect: A bound on ‖G − I‖, where G is their Gram matrix, from measured inner products.
    """

    def __init__(
        self,
        comm: Communicator,
        size: int,
        metric: Callable[[Array], Array],
        project: Callable[[Array], Array] = np.asarray,
        description: str = "an orthonormal basis",
        tolerance: float = _DEFECT_TOLERANCE,
    ) -> None:
        """Start an empty basis.

        Args:
            comm: The ranks over which the vectors are distributed.
            size: The number of entries of a vector on this rank.
            metric: Applies the matrix of the inner product, such as M, to a vector.
            project: Projects rows onto the subspace in which the basis must stay despite round-off.
            description: The name of the basis in the error for too little memory.
            tolerance: The defect that each block may add. A larger one saves passes.
        """
        self._project = project
        self._tolerance = tolerance
        self._comm = comm
        self._metric = metric
        self._description = description
        self._storage = np.empty((0, size))
        self.rows = self._storage
        self.defect = 0.0

    def _duals(self, block: Array) -> Array:
        """Return the product of the inner product's matrix with each row."""
        return np.reshape([self._metric(w) for w in block], block.shape)

    def _reserve(self, capacity: int) -> None:
        self._storage = np.empty(
            (capacity, self._storage.shape[1])
        )  # untouched rows take no memory
        self._storage[: len(self.rows)] = self.rows

    def _append(self, block: Array) -> None:
        old_count = len(self.rows)
        count = len(self.rows) + len(block)
        size = block.shape[1]
        if count > len(self._storage):
            max_local_size = self._comm.max(size)
            self._comm.check_memory(
                (old_count + count) * max_local_size,
                self._description,
                "loosen rtol, narrow the ranges, or use more machines",
            )
            self._reserve(_CAPACITY_GROWTH_FACTOR * count)
        self._storage[old_count:count] = block
        self.rows = self._storage[:count]

    def extend(self, vectors: Array, drop_tolerance: float) -> Array:
        """Extend the basis to span the vectors. Return their coefficients in it, by rows.

        A direction is dropped if it makes up less than the fraction `drop_tolerance` of the norm of
        every vector, or if it is only round-off.
        """
        comm = self._comm
        old_count = len(self.rows)
        block, duals = vectors, self._duals(vectors)
        norms = np.sqrt(np.abs(comm.sum(np.einsum("ij,ij->i", block, duals))))
        negligible = max(drop_tolerance, _MIN_DROP_TOLERANCE) * norms
        # The loop's invariant is: vectors = coefficients @ self.rows + block_coefficients @ block.
        coefficients = np.zeros((len(block), old_count))
        block_coefficients = np.eye(len(block))
        overlaps = comm.sum(duals @ self.rows.T)
        for attempt in range(2 * _MAX_PASSES):
            block = self._project(block - overlaps @ self.rows)
            coefficients += block_coefficients @ overlaps
            duals = self._duals(block)
            min_norm = _MIN_REORTHOGONALISED_NORM if attempt > 1 else 0.0
            gram = comm.sum(block @ duals.T)
            transform, inverse = comm.on_root(_svqb, gram, block_coefficients, negligible, min_norm)
            block = transform @ block
            duals = transform @ duals
            block_coefficients = block_coefficients @ inverse
            # This is the defect before the pass. If it was small, the pass has made it smaller
            # still, and it need not be measured again.
            defect = _defect(overlaps, gram)
            if not attempt or defect > _MAX_UNCHECKED_DEFECT:
                overlaps = comm.sum(duals @ self.rows.T)
                defect = _defect(overlaps, comm.sum(block @ duals.T))
                is_tolerable = attempt > _MAX_PASSES and defect < _MAX_FINAL_DEFECT
                is_done = defect < self._tolerance or is_tolerable
            else:
                is_done = True
            if is_done:
                self.defect = float(np.hypot(self.defect, defect))
                self._append(block)
                coefficients = np.hstack([coefficients, block_coefficients])
                break
        else:
            raise ConvergenceError(f"{self._description} could not be orthonormalised")
        # A row that was dropped as round-off may have carried a small part of the vectors.
        if attempt > 1:
            coefficients += comm.sum(self._duals(vectors - coefficients @ self.rows) @ self.rows.T)
        return coefficients

    def extend_in_order(self, vectors: Sequence[Array] | Array, drop_tolerance: float) -> Array:
        """Add vectors one by one, so that none is mixed with a later one. Return the whole basis.

        `drop_tolerance` is that of `extend`.
        """
        self._reserve(len(self.rows) + len(vectors))
        for vector in vectors:
            self.extend(vector[None], drop_tolerance)
        return self.rows


def _defect(overlaps: Array, gram: Array) -> float:
    """Return a block's contribution to the Frobenius norm of G − I, for the Gram matrix G.

    `overlaps` has the block's inner products with the basis, and `gram` those within the block. The
    overlaps occur twice in G, above and below its diagonal.
    """
    return float(np.sqrt(2 * np.sum(overlaps**2) + np.sum((gram - np.eye(len(gram))) ** 2)))


def _svqb(
    gram: Array, block_coefficients: Array, negligible: Array, min_norm: float
) -> tuple[Array, Array]:
    """Return the matrix that orthonormalises a block with this Gram matrix, and the inverse map.

    This is one step of SVQB. The block's contribution to the original vectors is
    `block_coefficients @ block`. A row of the block is dropped if it contributes at most
    `negligible[i]` to every vector i, or if its norm is at most `min_norm`. A direction whose
    eigenvalue is at the round-off level of the Gram matrix comes out with a norm under 1, which the
    next pass measures.
    """
    norms = np.sqrt(np.abs(np.diag(gram)))
    contributes = (np.abs(block_coefficients) * norms > negligible[:, None]).any(axis=0)
    is_kept = contributes & (norms > min_norm)
    scaling = np.eye(len(norms))[is_kept] / norms[is_kept, None]
    eigenvalues, eigenvectors = np.linalg.eigh(scaling @ gram @ scaling.T)
    singular_values = np.sqrt(np.maximum(eigenvalues, _GRAM_ROUNDOFF_LEVEL))
    transform = eigenvectors.T / singular_values[:, None] @ scaling
    # `scaling` selects the kept rows and divides them by their norms. Times norms², it multiplies.
    inverse = (scaling * norms**2).T @ eigenvectors * singular_values
    return transform, inverse

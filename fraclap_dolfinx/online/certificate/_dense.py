"""Small dense eigenproblems and QR factorisations for the Rayleigh–Ritz projection.

A reduced stiffness matrix is graded: its eigenvalues span many orders of magnitude, and the lowest
matter most. The usual symmetric eigensolver loses their relative accuracy. Jacobi's method keeps it
(Demmel and Veselić, Jacobi's method is more accurate than QR, SIAM J. Matrix Anal. Appl., 1992).
"""

import numpy as np
from scipy.linalg import lapack

from ..._arrays import Array

# Under this ratio of the extreme eigenvalues, `eigh` loses four digits of the smallest.
_GRADED_RATIO = 1e-4
# An off-diagonal entry under this fraction of its eigenvalue gap has a square below round-off.
_MAX_COUPLING_FRACTION = 1e-9
# The columns in a block of LAPACK's QR factorisation. It affects the speed, and not the accuracy.
_QR_BLOCK_SIZE = 8
# Up to this many columns, blocks cost more than they save: for 20, they take 70% longer.
_MAX_UNBLOCKED_COLUMNS = 48


def ritz_pairs(matrix: Array, graded_ratio: float = _GRADED_RATIO) -> tuple[Array, Array]:
    """Return the ascending eigenvalues and the eigenvectors of a reduced stiffness matrix.

    `eigh` errs by the machine precision ε times the largest eigenvalue. If the smallest eigenvalue
    is under `graded_ratio` times the largest, the pairs are computed again by a Jacobi SVD of the
    Cholesky factor, which keeps the relative accuracy of each. If that fails, those of `eigh` stay.
    """
    values, vectors = np.linalg.eigh(matrix)
    if len(values) > 1 and values[0] < graded_ratio * values[-1]:
        factor, failed = lapack.dpotrf(matrix, clean=1)
        if not failed:
            # The options ask for high relative accuracy, and for the right singular vectors only.
            # The singular values `sigma` descend, and `work` has a scaling against overflow.
            sigma, _, right, work, _, failed = lapack.dgejsv(factor, joba=0, jobu=3, jobv=0, jobp=0)
            if not failed:
                values = (sigma[::-1] * work[0] / work[1]) ** 2
                vectors = right[:, ::-1]
        # If a low eigenvector has a spurious component ε along a high one, its residual is ε times
        # the high eigenvalue. First-order perturbation theory removes such components, for the
        # pairs that are well separated. Only the lower triangle has negative gaps, so each pair
        # gets one angle, and `angles - angles.T` is a rotation to first order.
        coupling = vectors.T @ (matrix @ vectors)
        gaps = values - values[:, None]
        is_separated = np.abs(coupling) < _MAX_COUPLING_FRACTION * -gaps
        angles = np.divide(coupling, gaps, out=np.zeros_like(gaps), where=is_separated)
        vectors = vectors + vectors @ (angles - angles.T)
    return values, vectors


def pencil_pairs(stiffness: Array, mass: Array) -> tuple[Array, Array]:
    """Return the eigenvalues θ and eigenvectors y of `stiffness` y = θ `mass` y.

    These are the Ritz pairs for a basis whose vectors have norm 1 and are linearly independent, but
    need not be orthogonal.
    """
    if not len(mass):
        return np.zeros(0), mass
    # Orthonormalise in the order of rising Rayleigh quotients. The matrix then stays graded, which
    # `ritz_pairs` needs for its relative accuracy.
    order = np.argsort(np.diag(stiffness))
    basis = np.empty_like(mass)
    basis[order] = lapack.dtrtri(np.linalg.cholesky(mass[np.ix_(order, order)]).T)[0]
    reduced = basis.T @ stiffness @ basis
    values, rotation = ritz_pairs((reduced + reduced.T) / 2)
    return values, basis @ rotation


def bordered(matrix: Array, column: Array, corner: float) -> Array:
    """Return a symmetric matrix extended by a last row and column, which meet in `corner`."""
    result = np.empty((len(matrix) + 1,) * 2)
    result[:-1, :-1], result[-1, -1] = matrix, corner
    result[-1, :-1] = result[:-1, -1] = column
    return result


def r_factor(columns: Array) -> Array:
    """Return the factor R of a QR factorisation, padded with zero rows to be square."""
    rows, width = columns.shape
    result = np.zeros((width, width))
    if rows:
        if width <= _MAX_UNBLOCKED_COLUMNS:
            factored = lapack.dgeqrf(columns)[0]
        else:
            factored = lapack.dgeqrt(min(rows, _QR_BLOCK_SIZE), columns)[0]
        result[:rows] = np.triu(factored[:width])
    return result

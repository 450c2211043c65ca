"""The algebra, on matrices built by hand: linear elements on a path, and their tensor products."""

from mpi4py import MPI

from petsc4py import PETSc

import numpy as np
import pytest
from scipy import linalg, sparse

from fraclap_dolfinx import ConvergenceError
from fraclap_dolfinx.algebra._discrete_operator import DiscreteOperator
from fraclap_dolfinx.algebra.eigen._mass_bound import computed_mass_bound
from fraclap_dolfinx.algebra.pencil._gram_schmidt import OrthonormalBasis
from fraclap_dolfinx.algebra.pencil._nullspace import NullSpace, piecewise_constants
from fraclap_dolfinx.algebra.pencil._pencil import Pencil, ScaledMatrix, SolverHints
from fraclap_dolfinx.algebra.pencil._units import power_of_four_near
from fraclap_dolfinx.algebra.runtime._communicator import communicator_of
from fraclap_dolfinx.algebra.runtime._options import Options

COMM = MPI.COMM_WORLD


def path(n, dirichlet=True):
    """Return S and M on n cells of the unit interval, with Dirichlet or Neumann ends."""
    ends = np.r_[1, np.full(n - 1, 2), 1]
    S = sparse.diags([-np.ones(n), 1.0 * ends, -np.ones(n)], [-1, 0, 1], format="csr") * n
    M = sparse.diags([np.ones(n), 2.0 * ends, np.ones(n)], [-1, 0, 1], format="csr") / (6 * n)
    return (S[1:-1, 1:-1], M[1:-1, 1:-1]) if dirichlet else (S, M)


def square(n):
    S, M = path(n)
    return sparse.kron(S, M) + sparse.kron(M, S), sparse.kron(M, M)


def local_rows(n):
    return np.array_split(np.arange(n), COMM.size)[COMM.rank]


def gathered(x):
    return np.concatenate(COMM.allgather(x))


def scaled(matrix):
    n, sizes = matrix.shape[0], np.ravel(abs(matrix).sum(axis=1))
    unit = power_of_four_near(sizes.max())
    rows, size = sparse.csr_matrix(matrix)[local_rows(n)] / unit, (len(local_rows(n)), n)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    distributed = PETSc.Mat().createAIJ((size, size), csr=csr, comm=communicator_of(COMM).mpi)
    return ScaledMatrix(distributed, unit, sizes[local_rows(n)] / unit)


def operator_of(S, M, dimension=1, parts=None):
    pencil = Pencil(communicator_of(COMM), scaled(S), scaled(M), SolverHints(dimension))
    pencil.set_mass_lower_bound(computed_mass_bound(pencil))
    same = np.zeros(pencil.size, dtype=int)
    found = piecewise_constants(
        pencil, same if parts is None else parts[local_rows(len(parts))], same
    )
    return DiscreteOperator(pencil, NullSpace(pencil, found), Options())


def test_the_enclosure_holds_the_closed_form(either_solver):
    A_h, angles = operator_of(*square(24), dimension=2), np.pi / 24 * np.array([1, 23])
    smallest, largest = 24 * 24**2 * np.sin(angles / 2) ** 2 / (2 + np.cos(angles))
    interval = A_h.interval()
    assert 0.5 * smallest < interval.lower <= smallest and largest <= interval.upper < 4 * largest
    assert A_h.eigensolver.spectrum().lambda_min == pytest.approx(smallest, rel=1e-6)


@pytest.mark.parametrize("alpha, beta", [(1, 0), (0, 1), (2, 300), (1e-6, 1)])
def test_shifted_solves_match_dense_ones(alpha, beta, either_solver):
    S, M = square(24)
    A_h, b = operator_of(S, M, dimension=2), np.cos(np.arange(23**2) ** 2)
    load = A_h.load(b[local_rows(len(b))])
    x = A_h.solve_shifted(alpha, beta, load) * A_h.pencil.units.field(load.scale)
    exact = np.linalg.solve((alpha * S + beta * M).toarray(), b)
    np.testing.assert_allclose(gathered(x), exact, atol=1e-10 * abs(exact).max())


def test_both_residual_norms_bound_the_true_one():
    S, M = square(10)
    pencil = operator_of(S, M, dimension=2).pencil
    for r in (np.ones(81), np.cos(np.arange(81) ** 2), (-1.0) ** np.arange(81)):
        exact = np.sqrt(r @ np.linalg.solve(M.toarray() / pencil.M.unit, r))
        local = r[local_rows(81)]
        rough = pencil.dual_norm(local)
        pencil.apply_inverse_root_mass(local)
        assert exact <= np.linalg.norm(gathered(local)) <= min(rough, 2 * exact)


@pytest.mark.partition
@pytest.mark.parametrize("min_rows", [0, np.inf])
@pytest.mark.parametrize("cells", [2, 3, 10])  # with the first two, a rank may own no row
def test_the_products_with_a_block_of_vectors_are_those_of_scipy(cells, min_rows, monkeypatch):
    monkeypatch.setattr("fraclap_dolfinx.algebra.pencil._pencil._MIN_BLOCK_PRODUCT_ROWS", min_rows)
    S, M = square(cells)
    pencil, mine = operator_of(S, M, dimension=2).pencil, local_rows(S.shape[0])
    for count in range(10):
        x = np.random.default_rng(count).random((count, S.shape[0]))
        local, out = x[:, mine].copy(), np.full((count + 1, pencil.size), np.nan)
        pencil.stiffness(local, out[1:])
        np.testing.assert_allclose(out[1:] * pencil.S.unit, (x @ S)[:, mine], atol=1e-14)
        np.testing.assert_allclose(pencil.mass(local) * pencil.M.unit, (x @ M)[:, mine], rtol=1e-14)
        assert np.isnan(out[0]).all() and np.array_equal(local, x[:, mine])


@pytest.mark.partition
def test_only_the_parts_that_float_are_in_the_null_space():
    pairs = path(9, dirichlet=False), path(8), path(12, dirichlet=False)
    S, M = (sparse.block_diag(matrices) for matrices in zip(*pairs, strict=True))
    A_h = operator_of(S, M, parts=np.repeat([0, 1, 2], [10, 7, 13]))
    values = linalg.eigvalsh(S.toarray(), M.toarray())
    assert (A_h.nullspace.dim, A_h.range_dim) == (2, 28)
    assert A_h.eigensolver.spectrum().lambda_min == pytest.approx(values[2], rel=1e-6)


def test_matrices_that_are_not_symmetric_positive_are_refused():
    S, M = path(20)
    with pytest.raises(ValueError, match="a is not symmetric"):
        operator_of(S + sparse.eye(19, k=1), M)
    with pytest.raises(ValueError, match="a is not positive"):
        operator_of(S - 12 * M, M).interval()


def test_vectors_that_cannot_be_orthonormalised_are_not_dropped_in_silence():
    def spoil(block):
        return block + basis.rows.sum(axis=0)

    basis = OrthonormalBasis(communicator_of(COMM), 2, np.copy, project=spoil)
    basis.extend(np.array([[1.0, 0.0]]), 0.0)
    with pytest.raises(ConvergenceError, match="orthonormalised"):
        basis.extend(np.array([[0.0, 1.0]]), 0.0)

"""The choice of Cholesky factors for a fixed set of matrices αS + βM, and PETSc's such factors.

A shift is the pair (α, β), and S and M are the stiffness and mass matrices. The factors in lanes of
`_lane_factors.py` come first. PETSc's serve where the kernels do not compile, or the user's options
concern the direct solver. Both have the *redundant* layout, in which a rank factorises serial
copies of whole matrices. If those do not fit into memory, MUMPS spreads each factor over all ranks.
That *distributed* layout solves more slowly.

A matrix that a null space makes singular, or nearly so, is factorised with a larger β. One step of
iterative refinement corrects for that. See "Factors or iterations" in docs/method.md.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from .._arrays import Array
from .._errors import ConvergenceError
from ..algebra._discrete_operator import DiscreteOperator
from ..algebra.multishift._sums import ShiftedSolution, ShiftedSum, ShiftSolver, shifted_sum
from ..algebra.pencil._pencil import Pencil
from ..algebra.runtime._communicator_budget import has_communicators_for_mumps
from ..algebra.runtime._options import Options, Settings
from ..algebra.runtime._ownership import ResourceOwner
from ..algebra.solvers import _policy as policy
from ..algebra.solvers._ksp import ShiftedKSP, ShiftedMatrix
from ..algebra.solvers._v_cycle import LANES
from ..scalar._rational import RationalApproximant, Shift
from ._lane_factors import LaneFactors, assignment
from ._redundant import RedundantPencil

logger = logging.getLogger("fraclap_dolfinx")

# The fraction of the free memory that factors may take. The rest is a margin, because their size is
# only estimated.
_MEMORY_FRACTION = 0.5
# With nested dissection, a factor of n rows has O(log n) entries in each row in 2D. They are
# estimated as this times log₂ n times the square root of the matrix's entries in a row.
_FILL_FACTOR_2D = 1.2
# The same in 3D, where n^(1/3) takes the place of log₂ n.
_FILL_FACTOR_3D = 2.5
# A sparse entry takes a double and a 32-bit index.
_DOUBLES_PER_ENTRY = 1.5


class FactorisationPlan(NamedTuple):
    """A choice of the direct solver and of the parallel layout, for a set of factors.

    Attributes:
        settings: The PETSc options of the direct solver, or None for factors in lanes.
        is_redundant: Whether the layout is the redundant one, and not the distributed one.
        doubles: The estimated memory on each rank, as a number of double-precision values.
    """

    settings: Settings | None
    is_redundant: bool
    doubles: float


def _factor_entries(pencil: Pencil) -> float:
    """Estimate the entries of one factor, from nested dissection's fill."""
    n, dimension = max(pencil.total, 2), pencil.hints.dimension
    per_row = pencil.entries / n
    fill_2d = _FILL_FACTOR_2D * np.log2(n) * per_row**0.5
    fill_3d = _FILL_FACTOR_3D * n ** (1 / 3) * per_row**0.5
    return float(n * [per_row, fill_2d, fill_3d][dimension - 1])


def _lane_doubles(pencil: Pencil, rational: RationalApproximant) -> float:
    """Estimate the memory of the factors in lanes on rank 0, which has the most."""
    shifts, part = rational.shifts, assignment(rational, 0, pencil.comm.mpi.size)
    count = len({shifts[k] for k in (*part.terms, *part.sources)})
    block_work = LANES * min(count, LANES) * pencil.total
    # The copies of S and M, and the pattern of the factors, take about as much as one more factor.
    return (count + 1) * _factor_entries(pencil) + block_work


def _settings(A_h: DiscreteOperator, local_count: int, is_serial: bool) -> Settings | None:
    """Return the options of a direct solver that can make `local_count` factors on each rank.

    Each MUMPS factor uses up MPI communicators. If too few are left, PETSc's own serial Cholesky
    factorisation takes over where it can. Otherwise the result is None.
    """
    pencil, options = A_h.pencil, A_h.options
    settings = policy.pole_factor(pencil, options, is_serial=is_serial)
    # Settings that name an ordering for PETSc are taken to be for its own factorisation.
    may_be_mumps = settings is not None and settings.get("pc_factor_mat_ordering_type") is None
    if not may_be_mumps or has_communicators_for_mumps(A_h.comm, local_count):
        return settings
    is_free_to_choose = is_serial and not policy.names_factorisation(options)
    return policy.native_factorisation(pencil) if is_free_to_choose else None


def plans(A_h: DiscreteOperator, rational: RationalApproximant) -> Iterator[FactorisationPlan]:
    """Yield the possible plans for an approximant's factors, the fastest first. Collective."""
    pencil, ranks, count = A_h.pencil, A_h.comm.mpi.size, len(set(rational.shifts))
    petsc_doubles = _DOUBLES_PER_ENTRY * (_factor_entries(pencil) + pencil.entries)
    local_count = math.ceil(count / ranks)
    if policy.allows_lane_factors(A_h.options) and A_h.cholesky_kernels:
        yield FactorisationPlan(None, True, _lane_doubles(pencil, rational))
    elif settings := _settings(A_h, local_count, True):
        # The copies of S and M, and a block of loads, take about as much as one more factor.
        yield FactorisationPlan(settings, True, (local_count + 1) * petsc_doubles)
    if ranks > 1 and (settings := _settings(A_h, count, False)):
        yield FactorisationPlan(settings, False, count * petsc_doubles / ranks)


def factorise(
    A_h: DiscreteOperator, rational: RationalApproximant, is_demanded: bool
) -> "LaneFactors | PetscFactors | None":
    """Return the fastest factors that fit into a fraction of the free memory, or None. Collective.

    If the user demands factors, the smallest plan may take all the free memory. An error is raised
    if even that does not fit, or if there is no plan at all.
    """
    available, too_large = _MEMORY_FRACTION * A_h.comm.free_doubles(), []
    for plan in plans(A_h, rational):
        if plan.doubles < available:
            break
        too_large.append(plan)
    else:
        if not is_demanded:
            return None
        if not too_large:
            raise ValueError(
                "MPI has no communicators left for these factors: close() some other "
                "OperatorFunctions, or pass factorise=False"
            )
        plan = min(too_large, key=lambda choice: choice.doubles)
        remedy = "pass factorise=False, or use more machines"
        A_h.comm.check_memory(plan.doubles, f"{len(set(rational.shifts))} factors", remedy)
    if A_h.comm.mpi.rank == 0:
        logger.info("making factors of %d poles", len(set(rational.shifts)))
    if plan.settings is None:
        return LaneFactors(A_h, rational)
    return PetscFactors(A_h, rational, plan.settings, plan.is_redundant)


class PetscFactors(ShiftSolver, ResourceOwner):
    """The direct solver for a rational approximant, with PETSc's factors.

    It keeps a factor for each distinct shift, so its solves are linear to round-off. A solve is
    identified by its `number`, the index of its term in the approximant. The solves are collective
    on the ranks of `pencil`. The methods that `LaneFactors` has too are described there.

    Attributes:
        pencil: The matrices that are factorised. In the redundant layout they are serial copies.
        nullspace: The null space, in the layout of `pencil`.
    """

    def __init__(
        self,
        A_h: DiscreteOperator,
        rational: RationalApproximant,
        settings: Settings,
        is_redundant: bool,
    ) -> None:
        """Factorise. The approximant must be in the pencil's units."""
        self._comm, self._rational, self._settings = A_h.comm, rational, settings
        self._redundant = None
        self._shifts = shifts = rational.shifts
        distinct = list(dict.fromkeys(shifts))
        self.pencil, self.nullspace = A_h.pencil, A_h.nullspace
        self._solvers: dict[Shift, ShiftedKSP] = {}
        if is_redundant:
            self._redundant = self.own(RedundantPencil(A_h, distinct))
            self.pencil, self.nullspace = self._redundant.pencil, self._redundant.nullspace
        # A user may ask for factors and also have options for an iterative solver. Those options
        # must not reach the factors, which get another prefix.
        options = A_h.options
        if not policy.names_factorisation(options) and not policy.is_default(options):
            options = Options("fraclap_poles_")
        with self.destroyed_on_error(), A_h.comm.collective_errors():
            for shift in distinct:
                if self.has(shifts.index(shift)):
                    self._factorise(shift, options)

    def _factorise(self, shift: Shift, options: Options) -> None:
        matrix = self.own(ShiftedMatrix(self.pencil))
        alpha, beta = shift
        solver = ShiftedKSP("a factor", matrix, options, self._settings, policy.MAX_ITERATIONS)
        self._solvers[shift] = self.own(solver)
        solver.prepare(alpha, max(beta, alpha * self.nullspace.regularising_shift))
        if self.pencil.comm.any(solver.ksp.getPC().getFailedReason()):
            raise ConvergenceError("a factorisation failed: pass factorise=False")

    def has(self, number: int) -> bool:
        return self._redundant is None or self._redundant.has(self._shifts[number])

    def broadcast(self, number: int, x: Array) -> Array:
        return x if self._redundant is None else self._redundant.broadcast(self._shifts[number], x)

    def gather(self, rows: Array) -> Array:
        return rows if self._redundant is None else self._redundant.gather(rows)

    def _collect(self, rows: Array) -> Array:
        """Return distributed vectors, each the sum of the ranks' partial sums in `rows`."""
        return rows if self._redundant is None else self._redundant.collect(rows)

    def times(self, loads: Array) -> Array:
        unchecked = np.full(len(self._shifts), np.inf)
        weights = np.zeros(len(self._shifts))
        partial = shifted_sum(self, self._rational, weights, self.gather(loads), unchecked)
        return self._collect(partial.rows)

    def sum(self, residual_weights: Array, loads: Array) -> ShiftedSum:
        targets = np.zeros(len(self._shifts))
        partial = shifted_sum(self, self._rational, residual_weights, self.gather(loads), targets)
        if self._redundant is None:
            return partial
        # Each rank has the errors of its own solves only.
        return ShiftedSum(self._collect(partial.rows), *self._comm.sum(partial[1:]))

    def _weighted_solves(self, load_weights: Array, loads: Array, result_weights: Array) -> Array:
        """Return `result_weights @ X`, where row k of X is ωₖ xₖ for `load_weights[k] @ loads`."""
        local_solves = list(filter(self.has, range(len(load_weights))))
        x = load_weights[local_solves] @ self.gather(loads)
        for k, row in zip(local_solves, x, strict=True):
            row[:] = self._rational.weights[k] * self.solve(k, row[None])
        return self._collect(self.nullspace.remove(result_weights[:, local_solves] @ x))

    def combine(self, weights: Array, loads: Array) -> Array:
        return self._weighted_solves(weights.T, loads, np.ones((1, len(self._shifts))))[0]

    def separate(self, weights: Array, load: Array) -> Array:
        return self._weighted_solves(np.ones((len(self._shifts), 1)), load[None], weights)

    def solve_each(self, loads: Array) -> Iterator[tuple[int, slice, Array]]:
        self.nullspace.remove_from_load(loads)
        for k in filter(self.has, range(len(self._shifts))):
            yield k, slice(None), self._rational.weights[k] * self.solve(k, loads)

    def _is_regularised(self, shift: Shift) -> bool:
        """Return whether the factor has a larger β than the shift, because of a null space."""
        return shift[1] < shift[0] * self.nullspace.regularising_shift

    def _substitute(self, shift: Shift, rhs: Array) -> Array:
        """Apply a shift's factor to each row of `rhs`, by forward and backward substitution.

        If the factor is regularised, the results' components in the null space are removed.
        """
        solver = self._solvers[shift]
        pencil = self.pencil
        x = np.empty_like(rhs)
        if len(rhs) == 1:
            with pencil.as_petsc(rhs[0], x[0]) as vectors:
                solver.ksp.solve(*vectors)
        else:
            # PETSc's dense matrices are stored by columns, so each row here is a column there, and
            # the matrices use the arrays' memory.
            sizes = ((pencil.size, pencil.total), (PETSc.DECIDE, len(rhs)))
            mpi_comm = pencil.comm.mpi
            blocks = [
                PETSc.Mat().createDense(sizes, array=rows.ravel(), comm=mpi_comm)
                for rows in (rhs, x)
            ]
            solver.ksp.matSolve(*blocks)
            for block in blocks:
                block.destroy()
        if solver.matrix.multiple != 1:  # the factorised matrix is this multiple of αS + βM
            x *= solver.matrix.multiple
        return self.nullspace.remove(x) if self._is_regularised(shift) else x

    def solve(self, number: int, rhs: Array) -> Array:
        """Return the solutions of one shifted system, for right-hand sides from `gather`."""
        shift = self._shifts[number]
        x = self._substitute(shift, rhs)
        if self._is_regularised(shift):  # one step of iterative refinement
            x += self._substitute(shift, rhs - [self._product(shift, row) for row in x])
        return x

    def solved(
        self, numbers: Sequence[int], loads: Array, targets: Array
    ) -> Iterator[ShiftedSolution]:
        """Yield the solution of each of these solves for each load, with its residual.

        `targets` has one entry for each solve, and not a row for each load as in `ShiftSolver`.
        Where it is infinite, no residual is computed. Its values have no other effect.
        """
        for k in numbers:
            for i, x in enumerate(self.solve(k, loads)):
                if np.isinf(targets[k]):
                    yield ShiftedSolution(k, i, x, 0.0)
                    continue
                residual = self._product(self._shifts[k], x)
                residual -= loads[i]
                self.nullspace.remove_from_load(residual)
                yield ShiftedSolution(k, i, x, self.pencil.local_dual_norm_squared(residual))

    def _product(self, shift: Shift, x: Array) -> Array:
        """Return (αS + βM) x for the exact shift, even if its factor is regularised."""
        pencil, matrix = self.pencil, self._solvers[shift].matrix
        if self._is_regularised(shift):
            return pencil.shifted(*shift, x)
        return matrix.times(x)

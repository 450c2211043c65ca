"""Preconditioned CG for up to eight shifted systems (a S + b M) x = r at once.

A sparse product is limited by memory bandwidth, and all the systems have the same stiffness and
mass matrices S and M. So their vectors are interleaved, with one *lane* of a SIMD register for each
system, and each matrix entry is read once for all eight. Each lane runs its own conjugate gradient
method (Hestenes and Stiefel, Methods of conjugate gradients for solving linear systems, J. Res.
Natl. Bur. Stand., 1952). For the matrix K and the V-cycle B of `_v_cycle.py`, an iteration is

    z = B r,    ρ = rᵀz,    p ← z + (ρ / the last ρ) p,
    α = ρ / pᵀK p,    x ← x + α p,    r ← r − α K p.

Each inner product is summed by the kernel that writes one of its vectors, and x is updated together
with the next p. The direction p is rounded to the V-cycle's precision. That limits no accuracy,
since x and r are both updated in double, by the same rounded p.

No error bound rests on this solver, since the residuals are recomputed by PETSc. Every method is
collective. See "Lanes" in docs/method.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..pencil._pencil import Pencil
from ._ksp import SolveFailure
from ._v_cycle import LANES, LaneVCycle, zeros_in_lanes

# The iterations after which CG counts as stalled. This is twice the limit of AMG for one shift,
# since the lanes' V-cycle smooths less where that AMG makes symmetric sweeps.
_MAX_LANE_ITERATIONS = 160
# A lane stops once its residual is this fraction of its tolerance, and waits for the others. It
# then uses little of their common allowance, and does not iterate on round-off.
_FINISHED_FRACTION = 0.03


class _Vectors(NamedTuple):
    """CG's vectors in lanes. `x` and `p` have ghost rows.

    Attributes:
        x: The solution.
        r: The residual.
        rounded: The residual in the V-cycle's precision.
        p: The search direction, in the V-cycle's precision.
        q: The matrix times p.
    """

    x: Array
    r: Array
    rounded: Array
    p: Array
    q: Array


def _quotients(numerators: Array, denominators: Array, is_active: Array) -> Array:
    """Return the quotients in the active lanes, and 0 in the others."""
    return np.divide(numerators, denominators, out=np.zeros(LANES), where=is_active)


class LaneSolver:
    """A CG solver for eight systems, preconditioned by a `LaneVCycle`.

    Its work vectors are made on first use, and `destroy` frees them until the next.
    """

    def __init__(self, pencil: Pencil, cycle: LaneVCycle) -> None:
        self._comm, self._size = pencil.comm, pencil.size
        self.cycle = cycle
        self._vectors: _Vectors | None = None

    def _work_vectors(self) -> _Vectors:
        if self._vectors is None:
            owned, with_ghosts, dtype = self._size, self.cycle.num_columns, self.cycle.dtype
            self._vectors = _Vectors(
                x=zeros_in_lanes(with_ghosts, np.float64),
                r=zeros_in_lanes(owned, np.float64),
                rounded=zeros_in_lanes(owned, dtype),
                p=zeros_in_lanes(with_ghosts, dtype),
                q=zeros_in_lanes(owned, np.float64),
            )
        return self._vectors

    def _to_lanes(self, rows: list[Array], factors: Array, x: Array) -> None:
        """Interleave eight vectors: write `factors[k] * rows[k]` into lane k of x."""
        pointers = self.cycle.pointers
        self.cycle.kernels.lib.to_lanes(self._size, pointers(*rows), *pointers(factors, x))

    def _to_rows(self, x: Array, factors: Array, rows: list[Array]) -> None:
        """Write `factors[k]` times lane k of x into `rows[k]`, for each of up to eight rows."""
        pointers = self.cycle.pointers
        self.cycle.kernels.lib.to_rows(
            self._size, *pointers(x, factors), len(rows), pointers(*rows)
        )

    def _update_residual(self, steps: Array, q: Array | None) -> Array:
        """Subtract `steps` times q, if any, from r. Round r, and return rᵀr for each lane."""
        vectors, sums = self._work_vectors(), np.empty(LANES)
        arrays = self.cycle.pointers(steps, q, vectors.r, vectors.rounded, sums)
        self.cycle.kernels.lib.update_residual(self._size, *arrays)
        return self._comm.sum(sums)

    def _update_direction(self, steps: Array, weights: Array, z: Array | None) -> None:
        """Add `steps` times p to x. If there is a z, p then becomes z + `weights` times p."""
        vectors = self._work_vectors()
        arrays = self.cycle.pointers(steps, weights, z, vectors.p, vectors.x)
        self.cycle.kernels.lib.update_direction(self._size, *arrays)

    def _iterate(self, ab: Array, is_mass_dominated: bool) -> int:
        """Run CG from x = 0, until the residuals of all lanes together have a 2-norm of at most 1.

        The work vector r holds the loads. Return the number of iterations.
        """
        x, _, rounded, p, q = self._work_vectors()
        x[:] = p[:] = 0
        steps, last_rz = np.zeros(LANES), np.full(LANES, np.inf)
        squares = self._update_residual(steps, None)
        iterations = 0
        while not squares.sum() <= 1:
            if iterations == _MAX_LANE_ITERATIONS:
                raise SolveFailure("lanes", "DIVERGED_ITS", iterations)
            is_active = ~(squares <= _FINISHED_FRACTION**2)
            z, local_rz = self.cycle.apply(ab, rounded, is_mass_dominated=is_mass_dominated)
            rz = self._positive_sums(local_rz, is_active, iterations)
            self._update_direction(steps, _quotients(rz, last_rz, is_active), z)
            pq = self._positive_sums(self.cycle.direction_product(ab, p, q), is_active, iterations)
            steps, last_rz = _quotients(rz, pq, is_active), rz
            squares = self._update_residual(steps, q)
            iterations += 1
        self._update_direction(steps, steps, None)
        return iterations

    def _positive_sums(self, local: Array, is_active: Array, iterations: int) -> Array:
        """Sum an inner product over the ranks, and raise `SolveFailure` if CG has broken down."""
        sums = self._comm.sum(local)
        if not (np.isfinite(sums).all() and (sums[is_active] > 0).all()):
            raise SolveFailure("lanes", "DIVERGED_BREAKDOWN", iterations)
        return sums

    def solve(
        self,
        shifts: Array,
        loads: Sequence[Array],
        rtols: Array,
        out: list[Array],
        is_mass_dominated: bool,
    ) -> int:
        """Solve for each pair (a, b) with its own load and tolerance, and write into `out`.

        Returns:
            The number of iterations.

        Raises:
            SolveFailure: If CG stalls or breaks down.
        """
        count, vectors = len(loads), self._work_vectors()
        load_norms = np.sqrt(self._comm.sum([load @ load for load in loads]))
        # Each matrix is divided by a + b, which keeps it within the range of single precision.
        a_plus_b = shifts.sum(axis=1)
        # Each load is scaled so that its tolerance becomes an absolute residual of 1. Unused lanes
        # repeat the last matrix, with a load of zero.
        load_scales = np.zeros(LANES)
        system_of_lane = np.minimum(np.arange(LANES), count - 1)
        np.divide(1, load_norms * rtols, out=load_scales[:count], where=load_norms > 0)
        ab = np.ascontiguousarray((shifts.T / a_plus_b)[:, system_of_lane])
        self._to_lanes([loads[lane] for lane in system_of_lane], load_scales, vectors.r)
        iterations = self._iterate(ab, is_mass_dominated)
        self._to_rows(vectors.x, load_norms * rtols / a_plus_b, out)
        return iterations

    def products(self, shifts: Array, rows: Array) -> Array:
        """Return (a S + b M) x for each pair (a, b) and its row."""
        vectors = self._work_vectors()
        system_of_lane = np.minimum(np.arange(LANES), len(rows) - 1)
        ones = np.ones(LANES)
        self._to_lanes([rows[lane] for lane in system_of_lane], ones, vectors.x)
        self.cycle.product(shifts[system_of_lane].T.copy(), vectors.x, vectors.q)
        products = np.empty_like(rows)
        self._to_rows(vectors.q, ones, list(products))
        return products

    def destroy(self) -> None:
        """Free the work vectors, which the next solve makes again."""
        self._vectors = None

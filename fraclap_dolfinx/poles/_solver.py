"""The shifted solves of a rational approximant, by Cholesky factors or by preconditioned CG.

Factors are expensive to make and cheap to use. CG needs no such set-up for each pole, and can solve
eight shifted systems at once, in the SIMD *lanes* of `algebra/solvers/_lanes.py`. So a large
problem starts with CG, and changes to factors once they would have saved their own cost. This is
the break-even rule of the ski rental problem. Costs are counted in CG iterations and not in
seconds, so that all ranks and all runs decide alike. See "Factors or iterations" in docs/method.md.
"""

from collections.abc import Iterator

import numpy as np

from .._arrays import TINY, Array
from ..algebra._discrete_operator import DiscreteOperator
from ..algebra.multishift._iterative import IterativeShiftSolver
from ..algebra.multishift._sums import ShiftedSum, shifted_sum, to_pencil_units
from ..algebra.multishift._warm_start import WarmStartCache
from ..algebra.runtime._garbage import free_dropped
from ..algebra.runtime._ownership import ResourceOwner, Slot
from ..algebra.solvers import _policy as policy
from ..scalar._rational import RationalApproximant
from ._factors import PetscFactors, factorise
from ._lane_factors import LaneFactors

# The most loads in one call with factors. Larger blocks are no faster, and take more memory.
_BLOCK_SIZE = 32
# Fewer loads than this are solved for one by one in CG, where they then get warm starts.
_MIN_BLOCK_SIZE = 4
# The typical cost of one shifted solve for one load, in iterations of all eight lanes together. It
# predicts what factors would save on the loads that are still to come.
_TYPICAL_ITERATIONS = 1.3


def will_factorise(A_h: DiscreteOperator, factorise: bool | None) -> bool:
    """Return whether the shifted matrices get factors sooner or later, if memory allows."""
    if factorise is not None or not A_h.range_dim:
        return bool(factorise)
    return policy.factors_are_worthwhile(A_h.pencil, A_h.options)


class PoleSolver(ResourceOwner):
    """The solver for the shifted systems of one rational approximant, for any number of loads.

    Its length is the number of solves for each load. Loads and results are the rows of arrays, on
    the free dofs. Every method that may solve or factorise is collective.

    `sum` applies the approximant itself. `combine`, `separate` and `solve_each_pole` are for
    partial fractions from a `SharedPoleFit`. They apply its terms ρₖ(λ) = (λ_min + tₖ) / (λ + tₖ),
    with the shifts tₖ, and give no error bound. In their formulas, M is the mass matrix and A the
    discrete operator.
    """

    def __init__(
        self, A_h: DiscreteOperator, rational: RationalApproximant, factorise: bool | None = None
    ) -> None:
        """`factorise` is True for factors, False for iterations, or None to choose by the cost."""
        free_dropped(A_h.comm)
        self._A_h, self._factorise = A_h, factorise
        self._rational = scaled = to_pencil_units(A_h.pencil, rational)
        self._num_distinct_shifts = len(set(scaled.shifts))
        # Whether most solves need the result of the previous one, as in a product form.
        sources = {term.source for term in scaled.recurrence.values()}
        self._is_sequential = len(sources) > len(scaled) / 2
        self._factors = self.own(Slot[LaneFactors | PetscFactors]())
        self._has_tried_factors = False
        self._missed_savings = 0.0  # the iterations that factors would have saved so far
        self._warm_starts: dict[int, WarmStartCache] = {}

    def __len__(self) -> int:
        return len(self._rational)

    def allow_factors(self, is_allowed: bool) -> None:
        """Leave new factors to the choice by cost, or forbid them. Existing ones stay.

        This replaces the constructor's `factorise`.
        """
        self._factorise = None if is_allowed else False

    def _substitution_cost(self, loads: int) -> float:
        """Return the cost of all solves for a number of loads with factors, in iterations."""
        return loads * len(self) * policy.substitution_cost(self._A_h.pencil, is_block=loads > 1)

    def _wants_factors(self, upcoming: int) -> bool:
        """Return whether to make factors at this point, if `upcoming` loads are known to follow."""
        A_h = self._A_h
        if not A_h.range_dim or not will_factorise(A_h, self._factorise):
            return False
        if self._factorise or not policy.lanes_come_first(A_h.pencil):
            return True
        if A_h.solver.lane_count == 1:
            return True  # there are no lanes
        if upcoming <= 1 and (self._is_sequential or len(self) < policy.MIN_ACTIVE_LANES):
            return True  # one load cannot fill the lanes
        saving = upcoming * len(self) * _TYPICAL_ITERATIONS - self._substitution_cost(upcoming)
        cost = policy.factorisation_cost(A_h.pencil, self._num_distinct_shifts)
        return self._missed_savings + max(saving, 0.0) >= cost

    def _make_factors(self) -> None:
        self._factors.value = factorise(self._A_h, self._rational, bool(self._factorise))
        self._has_tried_factors = True
        if self._factors.value:
            self._warm_starts.clear()

    def factors(self, upcoming: int = 1) -> LaneFactors | PetscFactors | None:
        """Return the factors, or None if the solves are iterative.

        This call may factorise, if that has become worthwhile. `upcoming` is the number of loads
        that are known to follow in blocks.
        """
        if not self._has_tried_factors and self._wants_factors(upcoming):
            self._make_factors()
        return self._factors.value

    def blocks(self, count: int) -> list[range]:
        """Split `count` loads into ranges, of about the size that is fastest in `sum`.

        This may make the factors.
        """
        if self._factors.value or (count >= _MIN_BLOCK_SIZE and self.factors(count)):
            return [range(i, min(i + _BLOCK_SIZE, count)) for i in range(0, count, _BLOCK_SIZE)]
        size = 1
        if self._A_h.range_dim and count >= _MIN_BLOCK_SIZE:
            size = self._A_h.solver.lane_count
        num_blocks = -(-count // size)  # rounded up
        ends = np.linspace(0, count, num_blocks + 1).round().astype(int).tolist()
        return [range(*pair) for pair in zip(ends, ends[1:], strict=False)]

    def _iterative_solver(self, cache_key: int | None) -> IterativeShiftSolver:
        """Return an iterative solver, with the warm-start cache of `cache_key` if that is given."""
        if cache_key is not None and cache_key not in self._warm_starts:
            self._warm_starts[cache_key] = WarmStartCache(self._A_h.pencil, len(self))
        warm_start = None if cache_key is None else self._warm_starts[cache_key]
        return IterativeShiftSolver(self._A_h, self._rational.shifts, warm_start)

    def _record_savings(self, loads: int, iterations_before: int) -> None:
        """Record what factors would have saved on the iterations after `iterations_before`."""
        spent = self._A_h.solver.iterations - iterations_before
        # Loads for which CG was the cheaper one do not count against later ones.
        self._missed_savings = max(self._missed_savings + spent - self._substitution_cost(loads), 0)

    def sum(
        self, residual_weights: Array, loads: Array, allowed: Array, cache_key: int | None = None
    ) -> ShiftedSum:
        """Apply the rational approximant to each load, and bound the errors of the solves.

        Args:
            residual_weights: For each solve, the most that its residual is amplified in the result.
            loads: The load vectors, by rows.
            allowed: For each load, about the error that iterative solves may add to its result.
            cache_key: Selects a warm-start cache. Iterative solves for a single load then start
                from their solutions in the last few calls with the same key.
        """
        if factors := self.factors(len(loads)):
            return factors.sum(residual_weights, loads)
        # Each solve gets an equal part of the allowed error.
        targets = allowed[:, None] / len(self) / np.maximum(residual_weights, TINY)
        iterations_before = self._A_h.solver.iterations
        solver = self._iterative_solver(cache_key if len(loads) == 1 else None)
        result = shifted_sum(solver, self._rational, residual_weights, loads, targets)
        self._record_savings(len(loads), iterations_before)
        return result

    def combine(
        self, weights: Array, loads: Array, allowed: float, cache_key: int | None = None
    ) -> Array:
        """Return Σⱼ φⱼ(A) M⁻¹ loads[j], for the functions φⱼ = Σₖ weights[j, k] ρₖ.

        This takes one solve for each pole, however many loads there are. The loads must have no
        part in the null space. `allowed` is about the error that iterative solves may add to the
        result, and `cache_key` is as in `sum`.
        """
        if factors := self.factors():
            return factors.combine(weights, loads)
        result_weights = np.ones((1, len(self)))
        return self._weighted_solves(weights.T, loads, result_weights, allowed, cache_key)[0]

    def separate(self, weights: Array, load: Array, allowed: float) -> Array:
        """Return φⱼ(A) M⁻¹ load for each j, by rows. The functions φⱼ are as in `combine`."""
        if factors := self.factors():
            return factors.separate(weights, load)
        # Each solve's load is scaled by its largest weight, so that no result amplifies its error.
        largest = np.maximum(np.abs(weights).max(axis=0), TINY)
        return self._weighted_solves(largest[:, None], load[None], weights / largest, allowed, None)

    def _weighted_solves(
        self,
        load_weights: Array,
        loads: Array,
        result_weights: Array,
        allowed: float,
        cache_key: int | None,
    ) -> Array:
        """Return `result_weights @ X`, where row k of X is ρₖ(A) M⁻¹ (load_weights[k] @ loads).

        The solves are iterative.
        """
        A_h, residues = self._A_h, self._rational.weights
        if not A_h.range_dim:
            return np.zeros((len(result_weights), loads.shape[1]))
        load_weights = load_weights * residues[:, None]
        iterations_before = A_h.solver.iterations
        # The residues are λ_min + tₖ, so solve k amplifies its residual by at most 1 / residues[k].
        targets = allowed / len(self) * residues
        x = self._iterative_solver(cache_key).combine(load_weights, loads, result_weights, targets)
        self._record_savings(1, iterations_before)
        return A_h.nullspace.remove(x)

    def _factors_for_each(self) -> LaneFactors | PetscFactors | None:
        """Return the factors for `solve_each_pole`, or None if options or memory forbid them.

        They are made at once, because its hundreds of loads repay any factorisation. The
        constructor's `factorise=False` does not prevent that.
        """
        A_h = self._A_h
        if not self._has_tried_factors and A_h.range_dim and policy.allows_factors(A_h.options):
            self._make_factors()
        return self._factors.value

    def gather(self, rows: Array) -> Array:
        """Return distributed rows as `solve_each_pole` takes them, which may be serial copies."""
        factors = self._factors_for_each()
        return rows if factors is None else factors.gather(rows)

    def solve_each_pole(self, loads: Array) -> Iterator[tuple[int, slice, Array]]:
        """Yield k, a slice of the loads, and ρₖ(A) M⁻¹ times those, for this rank's terms k.

        The loads come from `gather`, and the results have the same layout. The loads' parts in the
        null space may be removed in place.
        """
        if factors := self._factors_for_each():
            yield from factors.solve_each(loads)
            return
        self._A_h.nullspace.remove_from_load(loads)
        targets = np.zeros((len(loads), len(self)))  # the tightest tolerance
        for k, residue in enumerate(self._rational.weights):
            solved = self._iterative_solver(None).solved([k], loads, targets)
            yield k, slice(None), residue * np.array([solution.x for solution in solved])

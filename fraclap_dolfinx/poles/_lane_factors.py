"""A rational approximant's shifted solves, by the factors in lanes of `solvers/_cholesky.py`.

The terms are arranged in *stages*: runs of up to eight terms with the same right-hand side, which
one call of a kernel solves together. Each rank has serial factors for its own stages only. A term
whose solution a later one needs is a *source*. The first rank of a *group* solves for the sources,
and the other terms are divided among the group's ranks. If there are more ranks than such terms, as
in a product form, there may be several groups, which divide the loads of a block.

A matrix that a null space makes singular, or nearly so, is factorised with a larger shift. One step
of iterative refinement corrects for that. See "Factors in lanes" in docs/method.md.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..algebra._discrete_operator import DiscreteOperator
from ..algebra.multishift._sums import ShiftedSum
from ..algebra.solvers._cholesky import LaneCholesky, SymbolicFactor
from ..algebra.solvers._v_cycle import LANES, zeros_in_lanes
from ..scalar._rational import RationalApproximant, RecurrenceTerm, Shift

# The most groups of ranks. A block has up to 32 loads, and each group solves for eight at once.
_MAX_GROUPS = 4
_ONE = np.ones(1)


class RankAssignment(NamedTuple):
    """The part of the work that one rank does.

    Attributes:
        terms: The terms other than sources that it solves for. A spare rank has none.
        sources: The sources that it solves for if it is the leader, and receives if not.
        group: The index of its group.
        groups: The number of groups.
        is_leader: Whether it is the first of its group.
        shares_sources: Whether all ranks form one group, whose leader broadcasts the sources.
    """

    terms: list[int]
    sources: set[int]
    group: int
    groups: int
    is_leader: bool
    shares_sources: bool


def assignment(rational: RationalApproximant, rank: int, ranks: int) -> RankAssignment:
    """Return a rank's part. The terms other than sources are divided evenly within each group.

    The solves run at the speed of the memory, so a rank with half the lanes takes half the time.
    """
    sources = {term.source for term in rational.recurrence.values()}
    others = [k for k in range(len(rational)) if k not in sources]
    shares_sources = bool(sources) and min(ranks, len(others)) > 1
    group_size = ranks if shares_sources else min(ranks, len(others))
    groups = min(ranks // group_size, _MAX_GROUPS)
    group, member = divmod(rank, group_size)
    if group >= groups:
        return RankAssignment([], set(), group, groups, False, False)
    terms = np.array_split(others, group_size)[member].tolist()
    return RankAssignment(terms, sources, group, groups, member == 0, shares_sources)


class _RegularisedFactor:
    """A solver for one nearly singular shift, with the methods of `LaneCholesky`."""

    def __init__(self, symbolic: SymbolicFactor, shift: Shift, work: Array) -> None:
        self._symbolic, self._shift = symbolic, shift
        regularised = shift[0], shift[0] * symbolic.pencil.regularising_shift
        self._factor = LaneCholesky(symbolic, [regularised], work)

    def _solve(self, loads: Array) -> Array:
        x, residuals = np.zeros(loads.shape), loads
        for is_first in (True, False):
            self._factor.add(_ONE, residuals, x, is_measured=False)
            self._symbolic.pencil.remove_nullspace(x)
            if is_first:
                residuals = loads - self._symbolic.multiply(*self._shift, x)
        return x

    def combine(self, weights: Array, loads: Array, result: Array) -> None:
        result += self._solve(weights.T @ loads)

    def separate(self, weights: Array, load: Array, results: Array) -> None:
        results += weights * self._solve(load)

    def add(self, weights: Array, loads: Array, results: Array, is_measured: bool) -> Array | None:
        x, pencil = self._solve(loads), self._symbolic.pencil
        results += weights * x
        if not is_measured:
            return None
        residuals = self._symbolic.multiply(*self._shift, x) - loads
        weighted = pencil.remove_nullspace_from_loads(residuals) * pencil.row_weights[0]
        return np.c_[(weighted**2).sum(axis=1), x**2 @ pencil.row_weights[1:].T][:, None]

    def solutions(self, loads: Array) -> Iterator[tuple[int, slice, Array]]:
        yield 0, slice(None), self._solve(loads)


class _Stage(NamedTuple):
    """A run of terms, with their factors and their right-hand side, which is None for the load.

    The factor is None for a source that another rank solves for.
    """

    terms: slice
    factor: LaneCholesky | _RegularisedFactor | None
    rhs: RecurrenceTerm | None
    is_source: bool
    weights: Array


def _runs(rational: RationalApproximant, terms: Sequence[int], alone: set[int]) -> Iterator[slice]:
    """Split the terms into stages. Each term in `alone` gets a stage of its own."""

    def key(pair: tuple[int, int]) -> tuple[object, ...]:
        index, k = pair
        return k - index, rational.recurrence.get(k), k if k in alone else None

    for _, pairs in groupby(enumerate(terms), key):
        run = [k for _, k in pairs]
        for start in run[::LANES]:
            yield slice(start, min(start + LANES, run[-1] + 1))


class LaneFactors:
    """The direct solver for a rational approximant, with factors in lanes.

    Its solves are linear to round-off. Loads and results are distributed vectors, by rows, and the
    results have no part in the null space. Every method but `solve_each` is collective.
    """

    def __init__(self, A_h: DiscreteOperator, rational: RationalApproximant) -> None:
        """Factorise. The approximant must be in the pencil's units."""
        self._comm, self._symbolic = A_h.comm, A_h.symbolic_factor
        self._pencil, self._length = self._symbolic.pencil, len(rational)
        self._part = part = assignment(rational, A_h.comm.mpi.rank, A_h.comm.mpi.size)
        is_singular = rational.beta < rational.alpha * self._pencil.regularising_shift
        alone = part.sources | set(np.flatnonzero(is_singular).tolist())
        work = zeros_in_lanes(self._symbolic.size, float)
        factors: dict[tuple[Shift, ...], LaneCholesky | _RegularisedFactor] = {}
        self._stages: list[_Stage] = []
        with A_h.comm.collective_errors():
            for terms in _runs(rational, sorted([*part.terms, *part.sources]), alone):
                k, shifts = terms.start, tuple(rational.shifts[terms])
                is_source = k in part.sources
                is_own = part.is_leader or not is_source
                if is_own and shifts not in factors:
                    factors[shifts] = (
                        _RegularisedFactor(self._symbolic, shifts[0], work)
                        if is_singular[k]
                        else LaneCholesky(self._symbolic, shifts, work)
                    )
                factor = factors[shifts] if is_own else None
                rhs, weights = rational.recurrence.get(k), np.array(rational.weights[terms], float)
                self._stages.append(_Stage(terms, factor, rhs, is_source, weights))
        # This rank's terms, factors and weights for partial fractions, which only group 0 applies.
        self._fractions = [
            (stage.terms, stage.factor, stage.weights)
            for stage in self._stages
            if stage.factor and part.group == 0
        ]
        # For the round-off: each solve's (α, β), and its right-hand side's source and (p, q).
        self._shift_sizes = np.abs(np.c_[rational.alpha, rational.beta])
        recurrence = [rational.recurrence.get(k, (k, 0, 0)) for k in range(len(rational))]
        self._rhs_sources = np.array([term[0] for term in recurrence])
        self._rhs_sizes = np.abs([term[1:] for term in recurrence])

    def _distributed(self, results: Array) -> Array:
        return self._pencil.collect(self._pencil.remove_nullspace(results))

    def _add_terms(self, loads: Array, results: Array, squares: Array | None) -> None:
        """Add this rank's terms to the results, and write their `LaneCholesky.add` squares."""
        sources: dict[int, Array] = {}
        rhs, rhs_term = loads, None
        for terms, factor, term, is_source, weights in self._stages:
            x = np.zeros(loads.shape) if is_source else results
            if factor is not None:
                if term is None:
                    rhs = loads
                elif term != rhs_term:
                    rhs = self._symbolic.multiply(term.p, term.q, sources[term.source])
                    self._pencil.remove_nullspace_from_loads(rhs)
                rhs_term = term
                measured = factor.add(_ONE if is_source else weights, rhs, x, squares is not None)
                if squares is not None:
                    squares[:, terms] = measured
                if is_source and weights[0]:
                    results += weights[0] * x
            if is_source:
                if self._part.shares_sources:
                    self._comm.mpi.Bcast(x)
                sources = {terms.start: x}  # a recurrence reads only the latest source

    def _sum(self, loads: Array, squares: Array | None) -> Array:
        loads, part = self._pencil.gather(loads), self._part
        results = np.zeros(loads.shape)
        size = -(-len(loads) // part.groups)  # rounded up
        own = slice(part.group * size, (part.group + 1) * size)
        if own.start < len(loads):
            self._add_terms(loads[own], results[own], None if squares is None else squares[own])
        return self._distributed(results)

    def times(self, loads: Array) -> Array:
        """Apply the approximant to each load, and measure nothing."""
        return self._sum(loads, None)

    def sum(self, residual_weights: Array, loads: Array) -> ShiftedSum:
        """Apply the approximant to each load, with the error bounds of `multishift/_sums.py`.

        The residuals keep their parts in the null space, which can only raise their M⁻¹ norms.
        """
        squares = np.zeros((len(loads), self._length, 3))
        rows = self._sum(loads, squares)
        norms = np.sqrt(self._comm.sum(squares))
        of_products = norms[:, :, 1:]  # the round-off in S x and in M x
        roundoff = of_products * self._shift_sizes
        roundoff += of_products[:, self._rhs_sources] * self._rhs_sizes
        solves = norms[:, :, 0].dot(residual_weights)
        return ShiftedSum(rows, solves, roundoff.sum(axis=2).dot(residual_weights))

    def combine(self, weights: Array, loads: Array) -> Array:
        """Return Σₖ ωₖ xₖ, where xₖ solves for Σⱼ weights[j, k] loads[j].

        This and the next methods are for partial fractions, whose own weights are the ωₖ.
        """
        loads = self._pencil.gather(loads)
        if weights.shape != (len(loads), self._length):
            raise ValueError("each load needs a weight for each pole")
        result = np.zeros((1, loads.shape[1]))
        for terms, factor, own in self._fractions:
            factor.combine(np.multiply(weights[:, terms], own, order="C"), loads, result)
        return self._distributed(result)[0]

    def separate(self, weights: Array, load: Array) -> Array:
        """Return Σₖ weights[j, k] ωₖ xₖ for each j, where xₖ solves for the load."""
        load = self._pencil.gather(load[None])
        results = np.zeros((len(weights), load.shape[1]))
        for terms, factor, own in self._fractions:
            factor.separate(np.multiply(weights[:, terms], own, order="C"), load, results)
        return self._distributed(results)

    def gather(self, rows: Array) -> Array:
        """Return distributed vectors as `solve_each` takes them."""
        return self._pencil.gather(rows)

    def solve_each(self, loads: Array) -> Iterator[tuple[int, slice, Array]]:
        """Yield k, a slice of the loads, and their ωₖ xₖ, for this rank's terms k."""
        loads = self._pencil.remove_nullspace_from_loads(np.ascontiguousarray(loads, float))
        for terms, factor, own in self._fractions:
            for index, block, x in factor.solutions(loads):
                yield terms.start + index, block, own[index] * x

    def destroy(self) -> None:
        """Free the factors."""
        self._stages.clear()
        self._fractions.clear()

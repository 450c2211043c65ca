"""Serial sparse Cholesky factors L D Lᵀ of up to eight matrices a S + b M at once.

S is the stiffness matrix, and M the mass matrix. All shifts (a, b) share one ordering, one
elimination tree and one pattern of L, which `SymbolicFactor` finds. A `LaneCholesky` stores its
factors side by side, so that one pass over the pattern solves with them all, each in a *lane* of a
SIMD register. For a block of loads, the lanes hold eight loads instead.

The method is the left-looking supernodal one (Ng and Peyton, Block sparse Cholesky algorithms on
advanced uniprocessor computers, SIAM J. Sci. Comput., 1993), in the kernels of `_cholesky.c`. No
error bound rests on the factors, since the residuals are computed from S and M. All vectors are
serial, and are the rows of contiguous arrays. See "Factors in lanes" in docs/method.md.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..._arrays import Array
from ..._errors import ConvergenceError
from ...scalar._rational import Shift
from ..pencil._serial import SerialPencil
from ._compile import Kernels
from ._v_cycle import LANES, zeros_in_lanes

# Fewer loads than this are solved for one by one. A block of eight costs about as much as they do.
_MIN_BLOCK_LOADS = 4
# PETSc's name for nested dissection. That of METIS has less fill than PETSc's own.
_DISSECTION = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"


def _fill_reducing_order(pencil: SerialPencil) -> Array:
    """Return the unknowns in the order of nested dissection, or along the curve in 1D."""
    n = len(pencil.start) - 1
    start, columns = (x.astype(PETSc.IntType, copy=False) for x in (pencil.start, pencil.columns))
    graph = PETSc.Mat().createAIJWithArrays(n, (start, columns, pencil.mass), comm=PETSc.COMM_SELF)
    graph.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    permutations = graph.getOrdering("rcm" if pencil.dimension == 1 else _DISSECTION)
    order = np.array(permutations[0].indices, np.intc)
    for petsc_object in (*permutations, graph):
        petsc_object.destroy()
    return order


def _supernode_starts(parent: Array, counts: Array) -> Array:
    """Return the first column of each supernode, followed by the number of columns.

    A column continues the one before if it is its parent, and has all its other rows. `counts` has
    the number of rows under each column's diagonal. Longer runs are cut after every eight columns.
    """
    columns = np.arange(len(parent))
    continues = np.r_[False, (parent[:-1] == columns[1:]) & (counts[:-1] == counts[1:] + 1)]
    run_starts = np.maximum.accumulate(np.where(continues, 0, columns))
    return np.r_[np.flatnonzero((columns - run_starts) % LANES == 0), len(parent)]


class SymbolicFactor:
    """The ordering and the pattern of L, as the C struct `Structure` of `_cholesky.c`.

    Only the constructor is collective.

    Attributes:
        size: The number of unknowns.
        position: The step in which each unknown is eliminated.
        entries: The number of entries of L, with its diagonal.
        max_height: The most rows under any supernode.
    """

    def __init__(self, kernels: Kernels, pencil: SerialPencil) -> None:
        self.kernels, self.pencil = kernels, pencil
        self.size = n = len(pencil.start) - 1
        self.struct = kernels.ffi.new("Structure *", {"n": n})
        self._buffers: dict[str, Any] = {}  # these keep the arrays alive for the struct's pointers
        self._set("int[]", start=pencil.start, column=pencil.columns)
        self._set("double[]", s=pencil.stiffness, m=pencil.mass)
        order = pencil.comm.on_root(_fill_reducing_order, pencil)
        parent, counts, labels, work = np.zeros((4, n + 1), np.intc)
        c_parent, c_counts, c_labels, c_work = (
            kernels.ffi.from_buffer("int[]", x) for x in (parent, counts, labels, work)
        )
        # A postorder of the tree has the same fill, and makes the columns of a supernode adjacent.
        self._set_order(order)
        kernels.lib.elimination_tree(self.struct, c_parent, c_work)
        kernels.lib.postorder(n, c_parent, c_labels, c_work)
        self._set_order(order[np.argsort(labels[:n])])
        kernels.lib.elimination_tree(self.struct, c_parent, c_work)
        kernels.lib.column_counts(self.struct, c_parent, c_counts, c_work)
        self._set_supernodes(_supernode_starts(parent[:n], counts[:n]), counts)
        work[:] = 0
        kernels.lib.supernode_rows(self.struct, c_parent, c_work)

    def _set(self, c_type: str, **members: Array) -> None:
        dtype = {"int[]": np.intc, "int64_t[]": np.int64, "double[]": np.float64}[c_type]
        for name, values in members.items():
            array = np.ascontiguousarray(values, dtype)
            self._buffers[name] = self.kernels.ffi.from_buffer(c_type, array)
            setattr(self.struct, name, self._buffers[name])

    def _set_order(self, order: Array) -> None:
        self.position = np.argsort(order).astype(np.intc)
        self._set("int[]", order=order, position=self.position)

    def _set_supernodes(self, first: Array, counts: Array) -> None:
        widths, heights = np.diff(first), counts[first[1:] - 1].astype(np.int64)
        row_start = np.r_[0, np.cumsum(heights)]
        entry_start = np.r_[0, np.cumsum(widths * (widths + 1) // 2 + widths * heights)]
        self.entries, self.max_height = int(entry_start[-1]), int(heights.max())
        self.struct.supernodes = len(widths)
        supernode = np.arange(len(widths)).repeat(widths)
        self._set("int[]", first=first, supernode=supernode, rows=np.empty(row_start[-1], np.intc))
        self._set("int64_t[]", row_start=row_start, entry_start=entry_start)

    def multiply(self, a: float, b: float, rows: Array) -> Array:
        """Return (a S + b M) x for each row x."""
        products, pointer = np.empty(rows.shape), self.kernels.ffi.from_buffer
        self.kernels.lib.multiply(
            self.struct, a, b, len(rows), pointer("double[]", rows), pointer("double[]", products)
        )
        return products


class LaneCholesky:
    """The factors of a S + b M for up to eight shifts (a, b). It does not communicate.

    The methods check no shapes, and hand their arrays of doubles straight to C.
    """

    def __init__(self, symbolic: SymbolicFactor, shifts: Sequence[Shift], work: Array) -> None:
        """Factorise. `work` is from `zeros_in_lanes`, and may be shared with other factors.

        Raises:
            ConvergenceError: If a pivot is zero or not finite.
        """
        self._symbolic, self._count = symbolic, len(shifts)
        ffi, self._lib = symbolic.kernels
        self._pointer = pointer = partial(ffi.from_buffer, ffi.typeof("double[]"))
        self._values = pointer(zeros_in_lanes(symbolic.entries * len(shifts) // LANES + 2, float))
        self._work, self._row_weights = pointer(work), pointer(symbolic.pencil.row_weights)
        self._ones = pointer(np.ones(LANES))
        a, b = zip(*shifts, strict=True)
        members = {"structure": symbolic.struct, "count": len(shifts), "a": a, "b": b}
        self._struct = ffi.new("Factors *", members | {"l": self._values})
        panel = zeros_in_lanes((LANES + symbolic.max_height) * len(shifts), float)
        integers = ffi.from_buffer("int[]", np.empty(4 * symbolic.size, np.intc))
        if not self._lib.factorise(self._struct, self._work, pointer(panel), integers):
            raise ConvergenceError("a factorisation failed: pass factorise=False")

    def combine(self, weights: Array, loads: Array, result: Array) -> None:
        """Add Σₚ xₚ to `result`, where xₚ solves with shift p for Σⱼ weights[j, p] loads[j]."""
        pointer = self._pointer
        inputs = len(loads), pointer(loads), pointer(weights)
        self._lib.solve(self._struct, *inputs, 1, self._ones, pointer(result), self._work)

    def separate(self, weights: Array, load: Array, results: Array) -> None:
        """Add Σₚ weights[j, p] xₚ to each `results[j]`, where xₚ solves with shift p for `load`."""
        pointer = self._pointer
        outputs = len(results), pointer(weights), pointer(results)
        self._lib.solve(self._struct, 1, pointer(load), self._ones, *outputs, self._work)

    def add(self, weights: Array, loads: Array, results: Array, is_measured: bool) -> Array | None:
        """Add Σₚ weights[p] xₚ to each load's result, where xₚ solves with shift p for that load.

        Returns:
            If `is_measured`, three squares for each load and shift. They are those of
            `Pencil.dual_norm` of the residual, and of the two norms of `Pencil.roundoff` of xₚ.
        """
        lib, pointer, struct = self._lib, self._pointer, self._struct
        squares = np.empty((len(loads), self._count, 3)) if is_measured else None
        c_weights, block_work, start = pointer(weights), None, 0
        while start < len(loads):
            is_block = len(loads) - start >= _MIN_BLOCK_LOADS
            count = min(len(loads) - start, LANES) if is_block else 1
            c_loads, c_results = pointer(loads[start:]), pointer(results[start:])
            if is_block:
                x = block_work = block_work or pointer(self._block_work())
                lib.solve_block(struct, count, c_loads, x)
                lib.add_block(struct, count, c_weights, x, c_results)
            else:
                x = self._work
                lib.solve(struct, 1, c_loads, self._ones, 1, c_weights, c_results, x)
            if squares is not None:
                c_squares = pointer(squares[start:])
                lib.measure(struct, is_block, count, c_loads, x, self._row_weights, c_squares)
            start += count
        return squares

    def _block_work(self) -> Array:
        return zeros_in_lanes(self._symbolic.size * self._count, float)

    def solutions(self, loads: Array) -> Iterator[tuple[int, slice, Array]]:
        """Yield the index of a shift, a slice of the loads, and the solutions for those loads."""
        x = self._block_work().reshape(-1, self._count, LANES)
        for start in range(0, len(loads), LANES):
            block = loads[start : start + LANES]
            self._lib.solve_block(self._struct, len(block), self._pointer(block), self._pointer(x))
            for index in range(self._count):
                solutions = x[self._symbolic.position, index, : len(block)].T
                yield index, slice(start, start + len(block)), solutions

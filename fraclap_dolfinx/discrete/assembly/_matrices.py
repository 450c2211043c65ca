"""Assemble the stiffness and mass matrices on one sparsity pattern, restricted to the free dofs.

A form's matrix K on all dofs becomes the PETSc matrix PᵀK P, where P maps the free dofs to all dofs
(`constraints/_free_dofs.py`). It is divided by its *unit*, a power of four that brings its largest
rows to a size of about 1. The rows of K at the constrained dofs are kept separately, for products
with fields that have Dirichlet values or are not periodic.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from ..._arrays import Array
from ..._margins import ENTRY_ROUNDOFF, ROUNDOFF_PER_ENTRY
from ...algebra.pencil._pencil import ScaledMatrix, SplitCSR
from ...algebra.pencil._units import power_of_four_near
from ..constraints._free_dofs import FreeDofs
from ._components import label_components
from ._forms import FormCompiler, form_ghosts_updated


@dataclass(frozen=True)
class AssembledForm:
    """The matrix K of a symmetric form, divided by its unit, in a free and a constrained part.

    Attributes:
        scaled: The matrix PᵀK P on the free dofs.
        dofs: The free dofs, which define P.
        constrained_rows: The rows of K at the owned constrained dofs. By symmetry they are also its
            columns there.
        columns: A work vector with an entry for each local column of K, ghosts included.
    """

    scaled: ScaledMatrix
    dofs: FreeDofs
    constrained_rows: sparse.csr_matrix
    columns: la.Vector

    @cached_property
    def _constrained_columns(self) -> sparse.csc_matrix:
        return self.constrained_rows.T

    def constrained_product(self, field: Array) -> Array:
        """Return K r on the owned dofs, where r is `dofs.remainder(field)`. Collective.

        r is the part of the field that no free vector represents, such as its Dirichlet values.
        """
        self.columns.array[:] = self._constrained_columns @ self.dofs.remainder(field)
        self.columns.scatter_reverse(la.InsertMode.add)
        return np.array(self.columns.array[: self.dofs.space.owned])

    def times(self, field: Array, free_product: Callable[[Array], Array]) -> Array:
        """Return PᵀK times a field, given the function that multiplies by PᵀK P. Collective."""
        free_part = free_product(self.dofs.to_free(field))
        return free_part + self.dofs.restrict(self.constrained_product(field))


def _short_row_errors(rows: sparse.csr_matrix, row_sizes: Array) -> Array:
    """Return a bound on the round-off of each row's product with a vector of size 1.

    `row_sizes` are the sums of the absolute values in each row. The general bound is
    `ENTRY_ROUNDOFF` times that. A row with few entries that sum to zero, as in a 1D stiffness
    matrix, has a smaller one: its computed sum, plus an allowance per entry (`_margins.py`).
    """
    row_sums = np.abs(rows.astype(np.longdouble) @ np.ones(rows.shape[1], dtype=np.longdouble))
    lengths = np.diff(rows.indptr)
    short_row_bound = (
        row_sums.astype(float)
        + lengths * (ROUNDOFF_PER_ENTRY + np.finfo(np.longdouble).eps) * row_sizes
    )
    return np.minimum(short_row_bound, ENTRY_ROUNDOFF * row_sizes)


class _BlockPattern(NamedTuple):
    """The CSR structure of some columns of the free rows, and where K stores their values.

    Attributes:
        entries: The block's entries, as a mask or as indices into the values of K's owned rows.
        pointers: The row pointers.
        columns: The column of each entry. They ascend in each row.
    """

    entries: Array
    pointers: Array
    columns: Array


class Assembler:
    """The assembler of the stiffness form `a` and the mass form `m`, on a common sparsity pattern.

    It assembles in DOLFINx's own CSR format, which is faster than inserting into a PETSc matrix.
    """

    def __init__(self, dofs: FreeDofs, compiler: FormCompiler, a: ufl.Form, m: ufl.Form) -> None:
        """Compile the forms, and build their sparsity pattern. Collective."""
        self._dofs = dofs
        self._space = dofs.space
        self._forms = {"a": compiler("a", a), "m": compiler("m", m)}
        pattern = fem.create_sparsity_pattern(self._forms["m"])
        # If m is integrated over all cells, its pattern couples all dofs of each cell, and so
        # contains the pattern of a's cell and boundary integrals. Integrals over interior facets
        # add entries. So may those over vertices or ridges, which may be evaluated in a ghost cell.
        covers_all_cells = any(
            part.subdomain_id() == "everywhere" for part in m.integrals_by_type("cell")
        )
        integral_types = {part.integral_type() for part in a.integrals()}
        if not covers_all_cells or integral_types - {"cell", "exterior_facet"}:
            fem.build_sparsity_pattern(pattern, self._forms["a"])
        pattern.finalize()
        self._csr = la.matrix_csr(pattern, dtype=np.float64)
        self._columns = la.vector(self._csr.index_map(1), dofs.space.block, dtype=np.float64)
        self._cached_patterns: tuple[_BlockPattern, _BlockPattern] | None = None
        # With a block size, PETSc's AMG (GAMG) aggregates the components of a node together. That
        # is possible only if no node has Dirichlet values for just some of its components.
        nodes = dofs.is_dirichlet.reshape(-1, dofs.space.block)
        self._block = 1 if dofs.space.comm.any(nodes != nodes[:, :1]) else dofs.space.block

    def _column_numbers(self) -> Array:
        """Return the global number of each local column's unknown, or −1 for a Dirichlet dof.

        The first columns are the owned dofs, so the result also numbers the rows.
        """
        self._columns.array[: self._space.owned] = self._dofs.numbers()
        self._columns.scatter_forward()
        return self._columns.array.astype(PETSc.IntType)

    def _periodic_matrix(self, rows: sparse.csr_matrix, unit: float) -> PETSc.Mat:
        """Return PᵀK P / `unit` under periodic constraints, from the owned `rows` of K.

        PETSc's COO assembly sums the entries of periodic partners, also across ranks, and drops the
        entries whose row or column is −1.
        """
        numbers = self._column_numbers()
        row_counts = (len(self._dofs.positions), self._dofs.total)
        entries = rows.tocoo()
        matrix = PETSc.Mat().create(self._space.comm.mpi)
        matrix.setSizes((row_counts, row_counts), bsize=self._block)
        matrix.setType("aij")
        matrix.setPreallocationCOO(numbers[entries.row], numbers[entries.col])
        matrix.setValuesCOO(entries.data / unit)
        return matrix

    def _free_patterns(self, rows: sparse.csr_matrix) -> tuple[_BlockPattern, _BlockPattern]:
        """Return the patterns of the two blocks in which PETSc stores a rank's rows.

        The diagonal block has the free columns that this rank owns, by their local numbers. The
        off-diagonal block has the other free columns, by their global numbers.
        """
        if self._cached_patterns is None:
            dofs, owned = self._dofs, self._space.owned
            free_rows = np.r_[dofs.positions, owned]  # with the end of the last
            local_numbers = np.full(rows.shape[1], -1, dtype=PETSc.IntType)
            local_numbers[dofs.positions] = np.arange(len(dofs.positions))
            columns = local_numbers[rows.indices]
            is_kept = (columns >= 0) & np.repeat(~dofs.is_dirichlet, np.diff(rows.indptr))
            # Each row pointer moves back by the number of entries dropped before it. The Dirichlet
            # rows are then empty, so their pointers can be left out.
            dropped = np.flatnonzero(~is_kept)
            pointers = (rows.indptr - np.searchsorted(dropped, rows.indptr))[free_rows]
            diagonal = _BlockPattern(is_kept, pointers.astype(PETSc.IntType), columns[is_kept])

            entries = dropped[rows.indices[dropped] >= owned]  # those in ghost columns
            entry_rows = np.searchsorted(rows.indptr, entries, side="right") - 1
            columns = self._column_numbers()[rows.indices[entries]]
            kept = np.flatnonzero((columns >= 0) & ~dofs.is_dirichlet[entry_rows])
            kept = kept[np.lexsort((columns[kept], entry_rows[kept]))]
            pointers = np.searchsorted(entry_rows[kept], free_rows).astype(PETSc.IntType)
            self._cached_patterns = diagonal, _BlockPattern(entries[kept], pointers, columns[kept])
        return self._cached_patterns

    def _free_submatrix(
        self, rows: sparse.csr_matrix, unit: float
    ) -> tuple[PETSc.Mat, SplitCSR | None]:
        """Return PᵀK P / `unit` without periodic constraints, from the owned `rows` of K.

        The second result has the arrays that PETSc uses without a copy, unless there is no row.
        """
        diagonal, off_diagonal = self._free_patterns(rows)
        values = rows.data[diagonal.entries]
        values /= unit
        csr = (diagonal.pointers, diagonal.columns, values)
        row_counts = (len(self._dofs.positions), self._dofs.total)
        sizes, mpi_comm = (row_counts, row_counts), self._space.comm.mpi
        if not self._dofs.total:
            return PETSc.Mat().createAIJ(sizes, bsize=self._block, csr=csr, comm=mpi_comm), None
        entries, pointers, columns = off_diagonal
        off_values = rows.data[entries] / unit
        # PETSc renumbers the off-diagonal columns in place, so it gets a copy of them.
        arrays = csr if mpi_comm.size == 1 else (csr, (pointers, columns.copy(), off_values))
        matrix = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=mpi_comm)
        matrix.setBlockSize(self._block)  # `createAIJWithArrays` ignores its argument `bsize`
        return matrix, SplitCSR(csr, (pointers, columns, off_values))

    def __call__(self, name: str, unit: float | None = None) -> AssembledForm:
        """Assemble the form named "a" or "m", and divide the matrix by `unit`. Collective.

        The default unit is a power of four near the largest sum of absolute values in a row.
        """
        form = self._forms[name]
        self._csr.set_value(0.0)
        with self._space.geometry.centred(), form_ghosts_updated(form):
            fem.assemble_matrix(self._csr, form)
        self._csr.scatter_reverse()
        rows = self._csr.to_scipy().tocsr()
        magnitudes = sparse.csr_matrix((np.abs(rows.data), rows.indices, rows.indptr), rows.shape)
        row_sizes = magnitudes @ np.ones(rows.shape[1])
        del magnitudes
        largest = self._space.comm.max(row_sizes)
        if not np.isfinite(largest):
            raise ValueError(
                f"{name} has entries that are not finite: check its coefficients, and that no "
                "cell is collapsed"
            )
        unit = unit or power_of_four_near(largest)
        dofs = self._dofs
        if dofs.periodic:
            matrix, shared_csr = self._periodic_matrix(rows, unit), None
        else:
            matrix, shared_csr = self._free_submatrix(rows, unit)
        row_errors = None
        # Only in 1D are the rows short enough for the sharper bound on their round-off.
        if self._space.mesh.topology.dim == 1 and not dofs.periodic:
            row_errors = dofs.restrict(_short_row_errors(rows, row_sizes)) / unit
        scaled = ScaledMatrix(matrix, unit, dofs.restrict(row_sizes) / unit, row_errors, shared_csr)
        return AssembledForm(scaled, dofs, rows[dofs.constrained] / unit, self._columns)

    def components(self) -> Array:
        """Return a label for each free dof that identifies its connected component. Collective."""
        labels = label_components(self._csr, self._space.comm, self._dofs.periodic)
        return labels[self._dofs.positions // self._space.block]

"""Assemble bilinear forms on one sparsity pattern, restricted to the free dofs."""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from .._arrays import Array
from ._components import label_components
from ._forms import owners_values
from ._space import Space


@dataclass(frozen=True)
class Assembled:
    """A matrix on the free dofs, divided by `unit` so that its largest rows are of size 1.

    Attributes:
        matrix: The distributed matrix.
        unit: A power of four, so that neither it nor its root adds round-off.
        diagonal: The diagonal, as a free vector.
        row_sizes: The sums of the absolute values along the whole rows, as a free vector.
        on_boundary: The unrestricted matrix times the Dirichlet values, on all owned dofs, for
            values scaled to a largest of 1. None if they are all zero.
    """

    matrix: PETSc.Mat
    unit: float
    diagonal: Array
    row_sizes: Array
    on_boundary: Array | None


class Assembler:
    """Assembles in DOLFINx's own CSR format, which is faster than through PETSc's insertion."""

    def __init__(self, space: Space, forms: list[fem.Form]) -> None:
        self._space = space
        pattern = fem.create_sparsity_pattern(forms[0])
        for form in forms[1:]:
            fem.build_sparsity_pattern(pattern, form)
        pattern.finalize()
        self._csr = la.matrix_csr(pattern, dtype=np.float64)
        self._layout: tuple[Array, Array, Array] | None = None
        size = space.team.max(np.abs(space.boundary))
        self._boundary = self._on_columns(space.boundary[: space.owned] / size) if size else None
        # GAMG keeps the components of a node together, if no node is partly constrained.
        nodes = space.is_free.reshape(-1, space.block)
        self._block = 1 if space.team.any(nodes != nodes[:, :1]) else space.block

    def _on_columns(self, owned: Array) -> Array:
        vector = la.vector(self._csr.index_map(1), self._space.block, dtype=owned.dtype)
        vector.array[: len(owned)] = owned
        vector.scatter_forward()
        return np.array(vector.array)

    def _restriction(self, rows: Any) -> tuple[Array, Array, Array]:
        """Return which entries couple two free dofs, and their CSR structure in free numbering."""
        if self._layout is None:
            space = self._space
            numbers = np.full(space.owned, -1, dtype=PETSc.IntType)
            numbers[space.free] = space.offset + np.arange(len(space.free))
            columns = self._on_columns(numbers)[rows.indices]
            lengths = np.diff(rows.indptr)
            keep = (columns >= 0) & np.repeat(space.is_free, lengths)
            dropped = np.searchsorted(np.flatnonzero(~keep), rows.indptr)
            pointers = (rows.indptr - dropped)[np.r_[space.free, space.owned]]
            self._layout = keep, pointers.astype(PETSc.IntType), columns[keep]
        return self._layout

    def __call__(self, name: str, form: fem.Form) -> Assembled:
        """Assemble one form. Collective."""
        space = self._space
        self._csr.set_value(0.0)
        with space.geometry.centred(), owners_values(form):
            fem.assemble_matrix(self._csr, form)
        self._csr.scatter_reverse()
        rows = self._csr.to_scipy().tocsr()
        keep, pointers, columns = self._restriction(rows)
        values = rows.data[keep]
        on_boundary = None if self._boundary is None else rows @ self._boundary

        np.abs(rows.data, out=rows.data)
        row_sizes = rows @ np.ones(rows.shape[1])
        largest = space.team.max(row_sizes)
        if not np.isfinite(largest):
            raise ValueError(f"{name} has entries that are not finite: check its coefficients")
        unit = 4.0 ** (np.frexp(largest)[1] // 2)
        values /= unit
        size = len(space.free), space.num_free
        # On one rank PETSc can adopt the arrays; on more it must split them by owner.
        comm, matrix = space.team.comm, PETSc.Mat()
        create = matrix.createAIJWithArrays if comm.size == 1 and len(values) else matrix.createAIJ
        create((size, size), bsize=self._block, csr=(pointers, columns, values), comm=comm)
        diagonal = matrix.getDiagonal()
        result = Assembled(
            matrix,
            float(unit),
            diagonal.array.copy(),
            row_sizes[space.free] / unit,
            None if on_boundary is None else on_boundary / unit,
        )
        diagonal.destroy()
        return result

    def components(self) -> Array:
        """Return, per free dof, a number that names its connected part of the mesh. Collective."""
        labels = label_components(self._csr, self._space.team)
        return labels[self._space.free // self._space.block]

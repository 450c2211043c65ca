"""The elements of degree 1 within a space of higher degree: the first coarse level of multigrid."""

from petsc4py import PETSc

import basix
import numpy as np
from scipy import sparse

from .._arrays import Array
from ._free import FreeDofs
from ._space import Space


def nodal_matrix(space: Space, local: Array, columns: Array, width: int) -> sparse.csr_matrix:
    """Return a row for each owned node, from an interpolation that is the same on every cell.

    `local` has a row for each node of a cell, and `columns` numbers its columns in each cell.
    """
    nodes = space.V.dofmap.list
    place = np.empty(space.size // space.block, dtype=np.int64)  # any one cell of each node
    place[nodes.ravel()] = np.arange(nodes.size)
    cells, rows = np.divmod(place[: space.owned // space.block], nodes.shape[1])
    weights = sparse.csr_matrix(np.where(np.abs(local) < 1e-14, 0.0, local))[rows]
    indices = columns[np.repeat(cells, np.diff(weights.indptr)), weights.indices]
    return sparse.csr_matrix((weights.data, indices, weights.indptr), (len(rows), width))


def has_linear_level(dofs: FreeDofs) -> bool:
    """Return whether `linear_level` applies."""
    element = dofs.space.V.element.basix_element
    return element.degree > 1 and element.interpolation_is_identity and not element.discontinuous


def linear_level(dofs: FreeDofs, block: int) -> tuple[PETSc.Mat, Array]:
    """Return the interpolation from the free dofs at vertices, and their places. Collective."""
    space, team, element = dofs.space, dofs.space.team, dofs.space.V.element.basix_element
    corners = space.V.dofmap.list[:, np.ravel(element.entity_dofs[0])]
    is_vertex = np.zeros((space.size // space.block, space.block), dtype=bool)
    is_vertex[corners] = True
    places = np.flatnonzero(dofs.pick(is_vertex.ravel()))
    counts = np.zeros(len(dofs.positions))  # each one's number from 1, so that a fixed dof gets −1
    counts[places] = team.comm.scan(len(places)) - np.arange(len(places))[::-1]
    numbers = dofs.spread(counts).astype(PETSc.IntType) - 1

    linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    nodal = nodal_matrix(
        space, linear.tabulate(0, element.points)[0, :, :, 0], corners, len(is_vertex)
    )
    entries = sparse.kron(nodal, sparse.identity(space.block), format="csr")[dofs.positions].tocoo()
    keep, total = numbers[entries.col] >= 0, int(team.sum(len(places)))
    place = entries.row[keep], numbers[entries.col][keep]
    rows = sparse.csr_matrix((entries.data[keep], place), (len(counts), max(total, 1)))
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = (len(counts), dofs.total), (len(places), total)
    return PETSc.Mat().createAIJ(sizes, bsize=block, csr=csr, comm=team.comm), places

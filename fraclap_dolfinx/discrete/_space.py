"""The function space split into free and constrained dofs. It holds no PETSc object."""

from collections.abc import Iterable
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la

from .._arrays import Array
from ..algebra._parallel import team_of
from ._boundary import boundary_facets
from ._environment import compiled
from ._geometry import Geometry

_SMALL_LOSS = 1e-12  # up to here the worst cell's loss may stand for all, which saves a pass


def check_space(V: Any) -> None:
    """Refuse a space that the library does not support, by name."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a dolfinx.fem.FunctionSpace, not {type(V).__name__}")
    check_mesh(V.mesh)
    if len(V.component()):
        raise ValueError("V is a view of a subspace: pass V.collapse()[0]")
    element = V.ufl_element()
    if (
        element.is_mixed
        or element.element_family != basix.ElementFamily.P
        or V.element.needs_dof_transformations
        or V.dofmap.index_map_bs != np.prod(V.value_shape, dtype=int)
    ):
        raise ValueError(f"V must be a scalar or vector Lagrange space, not {element}")


def check_mesh(msh: Any) -> None:
    """Refuse a mesh that the library does not support, by name."""
    kinds = [kind.name for kind in msh.topology.entity_types[-1]]
    if len(kinds) > 1:
        raise ValueError(f"the mesh has mixed cell types ({', '.join(kinds)}): use one type")
    if kinds[0] in ("point", "prism", "pyramid"):
        raise ValueError(f"the mesh has {kinds[0]} cells, which are not supported")
    if msh.geometry.x.dtype != np.float64:
        raise ValueError(
            f"the mesh has single-precision ({msh.geometry.x.dtype}) coordinates: use float64"
        )


def zero_boundary(V: fem.FunctionSpace) -> fem.DirichletBC:
    """Return the zero Dirichlet condition on the whole boundary. Collective."""
    check_space(V)
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, boundary_facets(V.mesh))
    return fem.dirichletbc(np.zeros(V.value_shape), dofs, V)


class Space:
    """A space with its Dirichlet conditions, as they were when it was made.

    A *field* is laid out as `u.x.array`, ghosts included. A *free vector* has an entry for each
    unconstrained dof that this rank owns.

    Attributes:
        free: The positions of a free vector's entries in a field.
        boundary: The field with the Dirichlet values, zero on the free dofs.
        shared: The positions in a field that another rank has too.
    """

    def __init__(self, V: fem.FunctionSpace, bcs: Iterable[fem.DirichletBC]) -> None:
        check_space(V)
        self.V, self.mesh, self.team = V, V.mesh, team_of(V.mesh.comm)
        self.block = V.dofmap.index_map_bs
        self.owned = V.dofmap.index_map.size_local * self.block
        self._template = fem.Function(V, name="u")
        self._scratch = self._template.x
        self.size = len(self._scratch.array)
        self.geometry = Geometry(self.mesh, self.team)

        self.is_free, self.boundary = np.ones(self.size, dtype=bool), np.zeros(self.size)
        with self.team.together():
            for bc in self._checked(bcs):
                self.is_free[bc.dof_indices()[0]] = False
                bc.set(self.boundary)
            if not np.isfinite(self.boundary[: self.owned]).all():
                raise ValueError("bcs has values that are not finite")
        self.is_free = self.is_free[: self.owned]
        self.free = np.flatnonzero(self.is_free)
        self.update_ghosts(self.boundary)
        self.num_free = int(self.team.sum(len(self.free)))
        self.offset = self.team.comm.scan(len(self.free)) - len(self.free)
        copies = self.accumulate(np.ones(self.size))
        self.shared = np.r_[np.flatnonzero(copies > 1), self.owned : self.size]
        self.largest_size = int(self.team.max(self.size))

    def _checked(self, bcs: Iterable[fem.DirichletBC]) -> list[fem.DirichletBC]:
        items = list(bcs) if isinstance(bcs, Iterable) else [None]
        if not all(isinstance(bc, fem.DirichletBC) for bc in items):
            raise TypeError("bcs must be a list of DirichletBC; [] gives natural conditions")
        if not all(compiled(self.V).contains(compiled(bc.function_space)) for bc in items):
            raise ValueError("bcs has a condition on another function space than V")
        return items

    def assembly_loss(self, *, centred: bool = True) -> Array:
        """Return the relative error that the cells' Jacobians leave, per free dof. Collective."""
        loss, total = self.geometry.loss(centred=centred), np.zeros(self.size)
        if loss is None:
            return total[self.free]
        largest = self.team.max(loss)
        if largest < _SMALL_LOSS:
            return np.full(len(self.free), largest)
        dofs = self.V.dofmap.list[: len(loss)]
        np.maximum.at(total.reshape(-1, self.block), dofs, loss[:, None, None])
        return self.accumulate(total)[self.free]

    def update_ghosts(self, field: Array) -> None:
        """Copy the owners' values to the ghosts of a field. Collective."""
        if self.team.comm.size > 1:
            self._scratch.array[:] = field
            self._scratch.scatter_forward()
            field[self.owned :] = self._scratch.array[self.owned :]

    def accumulate(self, contributions: Array) -> Array:
        """Return the owned entries of a local assembly, with those of other ranks. Collective."""
        self._scratch.array[:] = contributions
        self._scratch.scatter_reverse(la.InsertMode.add)
        return np.array(self._scratch.array[: self.owned])

    def spread(self, values: Array, field: Array) -> None:
        """Write a free vector into a field, and update its ghosts. Collective."""
        field[self.free] = values
        self.update_ghosts(field)

    def function(self, field: Array | float, into: Any = None) -> fem.Function:
        """Return a field as a new `Function`, or in the given one."""
        # A copy shares its template's communicators, of which MPICH has only about 2,000.
        u = into
        if u is None:
            u = self._template.copy()
            u.name = self._template.name  # a copy loses it in DOLFINx 0.10
        u.x.array[:] = field
        return u

    def check_target(self, u: Any) -> None:
        """Refuse a `u=` that cannot hold a result."""
        if u is None:
            return
        if not isinstance(u, fem.Function):
            raise TypeError(f"u must be a Function, not {type(u).__name__}")
        W = u.function_space
        same = W.mesh is self.mesh and W.ufl_element() == self.V.ufl_element()
        if not same or len(W.component()) or u.x.array.dtype != np.float64:
            raise ValueError("u must be a real Function in the operator's space V")
        if compiled(W) is not compiled(self.V) and not np.array_equal(
            W.dofmap.list, self.V.dofmap.list
        ):
            raise ValueError("u must be a Function in the operator's space V: its dofs differ")

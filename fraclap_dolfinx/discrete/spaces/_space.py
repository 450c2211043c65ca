"""A wrapper of a DOLFINx Lagrange space, for working with its functions as NumPy arrays.

A *field* is the array of a function's dofs, laid out as `u.x.array`: first the entries that this
rank owns, and then the ghosts. A *node* is a dof of the scalar element. In a vector space, a field
has one consecutive entry per component at each node.

The module also checks that a space and its mesh are supported, and has the public `zero_boundary`.
"""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem, la, mesh

from ..._arrays import Array
from ...algebra.runtime._communicator import communicator_of
from ..mesh._boundary import boundary_facets
from ..mesh._environment import cell_nodes, cpp_object
from ..mesh._geometry import Geometry


def check_space(V: fem.FunctionSpace) -> None:
    """Raise an error that names the reason, unless V is a supported Lagrange space."""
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
        or V.dofmap.index_map_bs != np.prod(V.value_shape, dtype=int)  # as for symmetric tensors
    ):
        raise ValueError(f"V must be a scalar or vector Lagrange space, not {element}")


def check_mesh(msh: mesh.Mesh) -> None:
    """Raise a `ValueError` that names the reason, if the mesh is not supported."""
    cell_types = [cell_type.name for cell_type in msh.topology.entity_types[-1]]
    if len(cell_types) > 1:
        raise ValueError(f"the mesh has mixed cell types ({', '.join(cell_types)}): use one type")
    if cell_types[0] in ("point", "prism", "pyramid"):
        raise ValueError(f"the mesh has {cell_types[0]} cells, which are not supported")
    if msh.geometry.x.dtype != np.float64:
        raise ValueError(
            f"the mesh has single-precision ({msh.geometry.x.dtype}) coordinates: use float64"
        )


def describe(V: fem.FunctionSpace) -> str:
    """Return the number of dofs and the degree of V as text, for a `repr`. Not collective."""
    dofs = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
    element = V.element.basix_element
    return f"{dofs:,} dofs of degree {element.degree}"


def zero_boundary(V: fem.FunctionSpace) -> fem.DirichletBC:
    """Return the zero Dirichlet condition on the whole boundary. Collective.

    Example:
        >>> A = fl.EllipticOperator(V, [fl.zero_boundary(V)])
    """
    check_space(V)
    element = V.element.basix_element
    if element.discontinuous:
        raise ValueError(
            "V is a discontinuous space, which has no dofs on the boundary to constrain: impose "
            "the condition by a penalty in the form a"
        )
    communicator_of(V.mesh.comm).sync_errors()
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, boundary_facets(V.mesh))
    if not element.interpolation_is_identity or V.value_shape == (1,):
        # DOLFINx accepts no constant as the Dirichlet value in these spaces.
        return fem.dirichletbc(fem.Function(V), dofs)
    return fem.dirichletbc(np.zeros(V.value_shape), dofs, V)


class Space:
    """A supported function space, with the parallel operations on its fields.

    The constructor is collective. A `Space` holds no PETSc object, so it need not be destroyed.

    Attributes:
        block: The number of components at each node.
        is_nodal: Whether each dof is the value at a point.
        owned: The number of a field's entries that this rank owns.
        size: The length of a field on this rank, ghosts included.
        largest_size: The largest `size` on any rank.
        shared_indices: The indices of the entries of a field that another rank has too.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        check_space(V)
        self.V = V
        self.mesh = V.mesh
        self.comm = communicator_of(V.mesh.comm)
        self.comm.sync_errors()
        self.block = V.dofmap.index_map_bs
        self.is_nodal: bool = V.element.basix_element.interpolation_is_identity
        self.owned = V.dofmap.index_map.size_local * self.block
        self._template = fem.Function(V, name="u")
        # The template's vector is the work space for communication, so its values are arbitrary.
        self._scratch = self._template.x
        self.size = len(self._scratch.array)
        self.geometry = Geometry(self.mesh, self.comm)
        multiplicity = self.accumulate(np.ones(self.size))
        self.shared_indices = np.r_[np.flatnonzero(multiplicity > 1), self.owned : self.size]
        self.largest_size = int(self.comm.max(self.size))

    def update_ghosts(self, field: Array) -> None:
        """Copy the owners' values to the ghosts of a field. Collective."""
        if self.comm.mpi.size > 1:
            self._scratch.array[:] = field
            self._scratch.scatter_forward()
            field[self.owned :] = self._scratch.array[self.owned :]

    def with_ghosts(self, owned: Array) -> Array:
        """Return a new field with these owned entries, and up-to-date ghosts. Collective."""
        field = np.zeros(self.size)
        field[: self.owned] = owned
        self.update_ghosts(field)
        return field

    def accumulate(self, contributions: Array) -> Array:
        """Return the owned entries of a locally assembled vector, summed over the ranks.

        Collective. Each ghost entry of `contributions` is added to its owner's entry.
        """
        if self.comm.mpi.size == 1:
            return np.array(contributions, dtype=float)
        self._scratch.array[:] = contributions
        self._scratch.scatter_reverse(la.InsertMode.add)
        return np.array(self._scratch.array[: self.owned])

    @cached_property
    def cell_dofs(self) -> Array:
        """The index into a field, for each owned cell, each of its nodes and each component."""
        nodes = self.V.dofmap.list[: len(cell_nodes(self.mesh))]
        return nodes[:, :, None] * self.block + np.arange(self.block)

    def sum_cells(self, values: Array) -> Array:
        """Assemble values shaped like `cell_dofs`, and return the owned entries. Collective."""
        return self.accumulate(np.bincount(self.cell_dofs.ravel(), values.ravel(), self.size))

    @cached_property
    def _complex_template(self) -> fem.Function:
        return fem.Function(self.V, dtype=np.complex128)

    def function(self, field: Array | float, into: fem.Function | None = None) -> fem.Function:
        """Return a `Function` with the values of a field: a new one, or `into` if it is given."""
        # Each `fem.Function(V)` takes new MPI communicators, of which MPICH has only about 2,000. A
        # copy of a template shares the template's communicators.
        u = into
        if u is None:
            u = (self._complex_template if np.iscomplexobj(field) else self._template).copy()
            u.name = self._template.name  # a copy loses the name in DOLFINx 0.10
        u.x.array[:] = field
        return u

    def contains(self, u: object) -> bool:
        """Return whether `u` is a `Function` whose `x.array` is a field of this space."""
        if not isinstance(u, fem.Function):
            return False
        W = u.function_space
        if W.mesh is not self.mesh or W.ufl_element() != self.V.ufl_element() or len(W.component()):
            return False
        return cpp_object(W) is cpp_object(self.V) or np.array_equal(
            W.dofmap.list, self.V.dofmap.list
        )

    def check_function(self, name: str, u: object) -> None:
        """Raise an error about the argument `name`, unless `u` is a `Function` in this space."""
        if not isinstance(u, fem.Function):
            raise TypeError(f"{name} must be a Function, not {type(u).__name__}")
        if not self.contains(u):
            raise ValueError(f"{name} must be a Function in the space V: its mesh or dofs differ")

    def check_target(self, u: fem.Function | None, is_complex: bool = False) -> None:
        """Raise an error unless the output argument `u` is None or can store the result."""
        if u is None:
            return
        if not isinstance(u, fem.Function):
            raise TypeError(f"u must be a Function, not {type(u).__name__}")
        if not self.contains(u) or u.dtype != (np.complex128 if is_complex else np.float64):
            kind = "complex" if is_complex else "real"
            raise ValueError(f"u must be a {kind} Function in the operator's space V")

"""The elimination of Dirichlet and periodic constraints: the map from free vectors to fields.

A *field* is laid out as `u.x.array`, ghosts included. A *free vector* has an entry for each unknown
that this rank owns. Let P be the matrix that maps a free vector x to a field. P has a row of zeros
for a Dirichlet dof, and equal rows for dofs that periodic constraints identify with each other.
Then a solution is u = P x + g, where the field g has the Dirichlet values. A load vector b becomes
Pᵀb, and a matrix K becomes PᵀK P.
"""

from collections.abc import Iterable
from copy import copy

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..._arrays import Array
from ..mesh._environment import cpp_object
from ..spaces._space import Space
from ._periodic import PeriodicConstraints


def _checked(V: fem.FunctionSpace, bcs: Iterable[fem.DirichletBC]) -> list[fem.DirichletBC]:
    """Return `bcs` as a list, after checking that each item is a Dirichlet condition on V."""
    items = list(bcs) if isinstance(bcs, Iterable) else [None]
    if not all(isinstance(bc, fem.DirichletBC) for bc in items):
        raise TypeError("bcs must be a list of DirichletBC; [] gives natural conditions")
    if not all(cpp_object(V).contains(cpp_object(bc.function_space)) for bc in items):
        raise ValueError("bcs has a condition on another function space than V")
    return items


def dirichlet_values(space: Space, bcs: Iterable[fem.DirichletBC]) -> tuple[Array, Array]:
    """Return a mask of the owned Dirichlet dofs, and their values as a field. Collective."""
    is_dirichlet = np.zeros(space.size, dtype=bool)
    values = np.zeros(space.size)
    with space.comm.collective_errors():
        bcs = _checked(space.V, bcs)
        for bc in bcs:
            is_dirichlet[bc.dof_indices()[0]] = True
            bc.set(values)
        if not np.isfinite(values[: space.owned]).all():
            raise ValueError("bcs has values that are not finite")
    # Constant values must be the same on all ranks. But a rank may list only the conditions on its
    # own dofs, so the values are compared only if all ranks list equally many.
    constants = [np.ravel(bc.g.value) for bc in bcs if hasattr(bc.g, "value")]
    if space.comm.mpi.size > 1 and len(set(space.comm.mpi.allgather(len(constants)))) == 1:
        for constant in constants:
            space.comm.assert_close("a number or Constant in bcs", constant)
    space.update_ghosts(values)
    return is_dirichlet[: space.owned], values


class FreeDofs:
    """The unknowns of a space under its constraints, with the products by P and Pᵀ.

    The constructor and all methods but `to_free` and `averaged` are collective. The object holds no
    PETSc object.

    Attributes:
        is_dirichlet: Whether each owned dof has a Dirichlet value.
        dirichlet_values: The field g, which is zero on all other dofs.
        max_dirichlet_value: The largest |g| on any rank.
        periodic: The periodic constraints, or None.
        positions: For each entry of a free vector, its index in a field.
        constrained: The indices of all other owned dofs. These have a Dirichlet value, or take
            their value from a periodic partner.
        total: The number of unknowns on all ranks.
        repeated: The indices of the entries of a field whose value is also stored elsewhere: on
            another rank, or at a periodic partner.
    """

    def __init__(
        self, space: Space, is_dirichlet: Array, values: Array, translations: Array | None = None
    ) -> None:
        self.space = space
        self.repeated = space.shared_indices
        self.periodic: PeriodicConstraints | None = None
        if translations is not None and len(translations):
            self.periodic = PeriodicConstraints(space, translations)
        if self.periodic:
            is_dirichlet, values = self.periodic.extend_dirichlet(is_dirichlet, values)
            self._class_sizes = self.periodic.totals(np.ones(space.owned))
            self.repeated = np.union1d(space.shared_indices, np.flatnonzero(self._class_sizes > 1))
        self.is_dirichlet = is_dirichlet
        self.dirichlet_values = values
        self.max_dirichlet_value = space.comm.max(np.abs(values))
        self._find_free_dofs()

    def _find_free_dofs(self) -> None:
        is_constrained = self.is_dirichlet.copy()
        if self.periodic:
            is_constrained.reshape(-1, self.space.block)[self.periodic.dependent_nodes] = True
        self.positions = np.flatnonzero(~is_constrained)
        self.constrained = np.flatnonzero(is_constrained)
        self.total = int(self.space.comm.sum(len(self.positions)))
        # A slice is copied several times as fast as the same entries by their indices.
        self._index = self.positions if len(self.constrained) else slice(len(self.positions))

    def with_values(self, is_dirichlet: Array, values: Array) -> "FreeDofs":
        """Return a copy with new Dirichlet values, which must be on the same dofs as before."""
        new = copy(self)
        if self.periodic:
            _, values = self.periodic.extend_dirichlet(is_dirichlet, values)
        new.dirichlet_values = values
        new.max_dirichlet_value = self.space.comm.max(np.abs(new.dirichlet_values))
        return new

    def without_dirichlet(self) -> "FreeDofs":
        """Return a copy that has the periodic constraints, but no Dirichlet conditions."""
        new = copy(self)
        space = self.space
        new.is_dirichlet = np.zeros(space.owned, dtype=bool)
        new.dirichlet_values = np.zeros(space.size)
        new.max_dirichlet_value = 0.0
        new._find_free_dofs()
        return new

    def numbers(self) -> Array:
        """Return the global number of each owned dof's unknown, or −1 for a Dirichlet dof."""
        count = len(self.positions)
        numbers = np.full(self.space.owned, -1, dtype=PETSc.IntType)
        numbers[self.positions] = self.space.comm.mpi.scan(count) - count + np.arange(count)
        if self.periodic:
            self.periodic.scatter(numbers)
        return numbers

    def restrict(self, load: Array) -> Array:
        """Return the free vector Pᵀb, for a load vector b on the owned dofs."""
        if self.periodic:
            load = load.copy()
            self.periodic.gather(load)
        return self.to_free(load)

    def restrict_rows(self, loads: Array) -> Array:
        """Return `restrict` of each row. That may be a view of the rows."""
        if self.periodic:
            return np.reshape(list(map(self.restrict, loads)), (len(loads), len(self.positions)))
        return loads.take(self.positions, axis=1) if len(self.constrained) else loads

    def to_free(self, field: Array) -> Array:
        """Return the field's entries at the free dofs. Not collective.

        If the field is P x for some x, the result is that x.
        """
        return field[self._index] if len(self.constrained) else field[self._index].copy()

    def remainder(self, field: Array) -> Array:
        """Return field − P `to_free(field)` at the `constrained` dofs. It is zero elsewhere."""
        if not self.periodic:
            return field[self.constrained]
        return field[self.constrained] - self.to_field(self.to_free(field))[self.constrained]

    def averaged(self, values: Array) -> Array:
        """Return (PᵀP)⁻¹ times a free vector: each entry over the number of dofs that share it."""
        return values / self.to_free(self._class_sizes) if self.periodic else values

    def to_owned(self, x: Array) -> Array:
        """Return P x on the owned dofs. That is x itself if there are no constraints."""
        if not len(self.constrained) and not self.periodic:
            return x
        values = np.zeros(self.space.owned)
        values[self.positions] = x
        if self.periodic:
            self.periodic.scatter(values)
        return values

    def to_field(self, x: Array, field: Array | None = None) -> Array:
        """Write P x into a field, by default a new one of zeros, and update its ghosts.

        A given field keeps its Dirichlet values, so the field g becomes P x + g.
        """
        field = np.zeros(self.space.size) if field is None else field
        field[self._index] = x
        if self.periodic:
            self.periodic.scatter(field)
        self.space.update_ghosts(field)
        return field

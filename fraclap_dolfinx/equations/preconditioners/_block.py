"""A block Gauss–Seidel preconditioner for the Jacobian J, over groups of fields.

Fields that are associated with an operator are grouped by function space, and each group gets a
symbol preconditioner. All other fields form one last group, which gets a sparse solver. The
coupling to earlier groups includes only the sparse terms, and not the powers.

An entry of the state is *free* if the solver may change it. Fields with no free entry are skipped.
"""

import numpy as np

from ..._arrays import Array
from ...algebra.runtime._ownership import ResourceOwner, Slot
from ...algebra.solvers import _policy as policy
from ..forms._lowering import is_in_space
from ..system._jacobian import Jacobian
from ..system._powers import Operator
from ..system._system import System
from ._sparse import SparsePreconditioner
from ._symbol import Symbol
from ._symbol_inverse import PreconditionerPoles, SymbolField, SymbolPreconditioner


def _operator_of(system: System, field_index: int) -> Operator | None:
    """Return the operator in whose eigenvalues a field's symbol is written, or None.

    The first choice is an operator that constrains the field. The second is an operator in the
    field's space whose power depends on the field, or occurs in the field's equation. If the
    field's diagonal block of J has no gradients, the third is any operator in its space.
    """
    field, row = system.fields[field_index], system.rows[field_index]
    if field.constraining_operators:
        return field.constraining_operators[0]
    inputs = system.inputs_of(field_index)
    dependent = system.with_dependent_powers(inputs)
    in_same_space = [power for power in system.powers if is_in_space(field.u, power.operator.space)]
    for power in in_same_space:
        if power.function in dependent or row.has([power.function]):
            return power.operator
    # A field's own diffusion or advection need not resemble any operator, so it gets the sparse
    # solver.
    has_no_gradients = not any(
        partial.block.has_gradients for partial in row.partial_derivatives(inputs)
    )
    return in_same_space[0].operator if in_same_space and has_no_gradients else None


class BlockPreconditioner(ResourceOwner):
    """An approximate inverse of the whole Jacobian, which keeps its poles between Jacobians.

    Every method is collective.

    Attributes:
        is_definite: Whether all fields form one group with a definite scalar symbol, and a null
            space of at most one dimension. The Jacobian then cannot be much closer to singular than
            the preconditioner assumes. `prepare` sets this and the other attributes.
        underestimation: The largest `Symbol.underestimation` of the groups.
        num_groups: The number of groups.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._operators = [_operator_of(system, i) for i in range(len(system.fields))]
        self._poles: dict[Operator, PreconditionerPoles] = {}
        self._sparse = self.own(Slot[SparsePreconditioner]())
        self._symbol_groups: list[tuple[list[int], SymbolPreconditioner]] = []

    def _symbol_preconditioner(
        self, field_indices: list[int], masks: list[Array], accuracy: float
    ) -> SymbolPreconditioner:
        """Return the preconditioner of one group. `masks` marks every field's free entries."""
        system, members = self._system, []
        for i in field_indices:
            operator = self._operators[i]
            assert operator is not None
            if operator not in self._poles:
                self._poles[operator] = self.own(PreconditionerPoles(operator, system.counts))
            members.append(SymbolField(i, system.fields[i], self._poles[operator]))
        space = members[0].field.space
        # A node is free if any component of any of the group's fields is free there.
        marks = np.sum([field.dofs.to_owned(masks[i] * 1.0) for i, field, _ in members], axis=0)
        is_free = marks.reshape(-1, space.block).any(axis=1)
        symbol = Symbol(self._jacobian, field_indices, members[0].poles.operator, is_free)
        return SymbolPreconditioner(symbol, members, accuracy)

    def prepare(self, jacobian: Jacobian, is_free: Array, accuracy: float) -> None:
        """Set up for a new Jacobian. Iterative solves may leave the relative error `accuracy`."""
        self._symbol_groups = []
        self._is_free: Array | None = None  # the mask that the groups have
        self._sparse.destroy()
        system, self._jacobian = self._system, jacobian
        masks = system.split(is_free)
        free_counts = system.comm.sum([mask.sum() for mask in masks])
        remaining = [i for i, count in enumerate(free_counts) if count and self._operators[i]]
        while remaining:
            space = system.fields[remaining[0]].space
            group = [i for i in remaining if is_in_space(system.fields[i].u, space)]
            remaining = [i for i in remaining if i not in group]
            self._symbol_groups.append((group, self._symbol_preconditioner(group, masks, accuracy)))
        sparse_fields = [
            i for i, count in enumerate(free_counts) if count and not self._operators[i]
        ]
        if sparse_fields:
            size = int(free_counts[sparse_fields].sum())
            settings = policy.nonsymmetric_solver(system.fields[0].space.mesh.topology.dim, size)
            self._sparse.get(lambda: SparsePreconditioner(jacobian, sparse_fields, {}, settings))
        groups = [group for _, group in self._symbol_groups]
        self.num_groups = len(groups) + bool(sparse_fields)
        self.underestimation = max((group.underestimation for group in groups), default=1.0)
        self.is_definite = self.num_groups == len(groups) == 1 and groups[0].is_definite

    def __call__(self, residual: Array, is_free: Array) -> Array:
        """Return about J⁻¹ times a residual, with zero on the entries that are not free.

        Calls with the very same array `is_free` share their set-up, so it must never be changed.
        """
        system, x = self._system, np.zeros(len(residual))
        parts = system.split(x)  # views, through which x is filled
        for index, (field_indices, inverse) in enumerate(self._symbol_groups):
            if is_free is not self._is_free:
                masks = system.split(is_free)
                inverse.restrict_to([masks[i] for i in field_indices])
            rest = system.split(residual - self._sparse_product(x) if index else residual)
            changes = inverse([rest[i] for i in field_indices])
            for i, change in zip(field_indices, changes, strict=True):
                parts[i][:] = change
        self._is_free = is_free
        if sparse := self._sparse.value:
            coupling = self._sparse_product(x) if self._symbol_groups else 0.0
            x += sparse(residual - coupling, is_free)
        return x

    def _sparse_product(self, x: Array) -> Array:
        """Return J x without the powers' terms, which couples later groups to earlier ones."""
        return self._jacobian.apply_rows(self._jacobian.changes(x))

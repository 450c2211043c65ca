"""One unknown of an equation, with its boundary conditions and its norm.

A field's *state* is its part of the solver's vector. It has one value for each owned dof, except
that dofs which periodic constraints identify share one value. The Dirichlet dofs are included,
since their values may change in time.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from ..._arrays import Array
from ...algebra.runtime._ownership import ResourceOwner
from ...discrete.constraints._free_dofs import FreeDofs, dirichlet_values
from ..forms._blocks import SparseBlock
from ..forms._lowering import Row
from ._powers import Operator

# The Dirichlet values of two operators, or of an operator and `bcs`, may differ on a dof by about
# this fraction of the largest value, which allows for round-off. Within `bcs`, the last one counts.
_DIRICHLET_TOLERANCE = 1e-9


# A squared norm in this range has lost nothing to underflow or overflow.
_SAFE_SQUARES = 1e-200, 1e200


def unweighted_mass(V: fem.FunctionSpace) -> ufl.Form:
    """Return the L² inner product ∫ u·v dx, as a bilinear form."""
    return ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(V.mesh)


def translations_of(dofs: FreeDofs) -> list[list[float]]:
    """Return the translation vectors of the periodic constraints, sorted for comparison."""
    return sorted(dofs.periodic.translations.tolist()) if dofs.periodic else []


class Field(ResourceOwner):
    """One unknown function, with its constraints and its mass matrix M.

    Every method is collective.

    Attributes:
        mass: M, which is the mass of the first constraining operator, or else the L² product.
        bcs: The Dirichlet conditions that the equation gives the field, apart from any operator's.
        constraining_operators: The operators whose boundary conditions apply to the field.
        dofs: The map between the function's dofs and the state.
        size: The length of the state on this rank.
        weights: The square roots of the diagonal of M. An entry of the diagonal that is not
            positive is first replaced by the largest one.
        volume: The sum of all entries of M, divided by the number of components. For an unweighted
            mass, this is the domain's volume.
        lumping_factor: The sum of all entries of M over its trace. The diagonal times this factor
            is a lumped mass matrix.
        is_dirichlet: Whether each entry of the state has a Dirichlet condition.
        dirichlet_values: The prescribed values of those entries, and zero elsewhere.
    """

    def __init__(
        self, row: Row, constraining_operators: Sequence[Operator], translations: Array | None
    ) -> None:
        """`translations` gives the periodic constraints, if no operator constrains the field."""
        self.label = row.label
        self.u = row.u
        self.space = row.space
        self.bcs = row.bcs
        self.constraining_operators = constraining_operators
        self.comm = row.space.comm
        space = row.space
        if constraining_operators:
            first, *others = (operator.discrete.dofs for operator in constraining_operators)
            if any(translations_of(dofs) != translations_of(first) for dofs in others):
                raise ValueError(
                    f"u{self.label} is constrained by operators with different periodic sides"
                )
            self.dofs = first.without_dirichlet()
            self.mass = constraining_operators[0].mass
        else:
            is_dirichlet = np.zeros(space.owned, bool)
            self.dofs = FreeDofs(space, is_dirichlet, np.zeros(space.size), translations)
            compiler = row.compiler.without_quadrature(space)
            mass = SparseBlock("the mass", unweighted_mass(space.V), space, compiler)
            self.mass = self.own(mass).assemble()
        self.size = len(self.dofs.positions)
        self.volume = float(self.comm.sum(self.times_mass(np.ones(self.size)).sum())) / space.block
        self._operators_dofs: list[FreeDofs] | None = None  # as they were read last
        self.read_dirichlet_values()
        diagonal = self.dofs.restrict(self.mass.diagonal.ravel())
        self.weights = np.sqrt(np.where(diagonal > 0, diagonal, self.comm.max(diagonal)))
        self.lumping_factor = self.volume * space.block / float(self.comm.sum(diagonal.sum()))

    def read_dirichlet_values(self) -> bool:
        """Set `is_dirichlet` and `dirichlet_values` from the operators and `bcs`, as they are now.

        Return whether they may have changed. Raise a `ValueError` if two conditions give different
        values to one dof.
        """
        dofs, space = self.dofs, self.space
        of_operators = [operator.discrete.dofs for operator in self.constraining_operators]
        if of_operators == self._operators_dofs and not self.bcs:
            return False
        conditions = [(own.is_dirichlet, own.dirichlet_values) for own in of_operators]
        if self.bcs:
            of_bcs = dirichlet_values(space, self.bcs)
            conditions.append(dofs.periodic.extend_dirichlet(*of_bcs) if dofs.periodic else of_bcs)
        is_dirichlet = np.zeros(self.size, dtype=bool)
        prescribed = np.zeros(self.size)
        for index, (mask, values) in enumerate(conditions):
            mask = dofs.to_free(mask)
            values = dofs.to_free(values)
            if index:
                largest = self.comm.max(np.abs(values) + np.abs(prescribed))
                differences = np.abs(values - prescribed)[mask & is_dirichlet]
                if self.comm.any(differences > _DIRICHLET_TOLERANCE * largest):
                    is_bcs = index == len(self.constraining_operators)
                    other = "bcs" if is_bcs else "a second operator"
                    raise ValueError(
                        f"{other} has other values for u{self.label} than A's own conditions"
                    )
            prescribed = np.where(mask & ~is_dirichlet, values, prescribed)
            is_dirichlet = is_dirichlet | mask
        self.is_dirichlet, self.dirichlet_values = is_dirichlet, prescribed
        self._operators_dofs = of_operators
        return True

    def read(self, function: fem.Function, name: str) -> Array:
        """Return the state of a user's function, or raise a `ValueError` if it is not finite."""
        state = self.dofs.to_free(function.x.array)
        if self.comm.any(~np.isfinite(state)):
            raise ValueError(f"{name}{self.label} has values that are not finite (NaN or infinite)")
        return state

    def write(self, state: Array, function: fem.Function) -> None:
        """Put a state into a function."""
        self.dofs.to_field(state, function.x.array)

    def times_mass(self, state: Array) -> Array:
        """Return M times a state."""
        load = self.mass.times(self.dofs.to_owned(state))
        return self.dofs.restrict(load) if self.dofs.periodic else load

    def norm(self, state: Array) -> float:
        """Return the M-norm of a state, which is scaled first to avoid overflow and underflow."""
        largest = self.comm.max(np.abs(state))
        if not 0 < largest < np.inf:
            return largest
        unit = state / largest
        return largest * float(self.comm.sum(unit @ self.times_mass(unit))) ** 0.5


def mass_norms(fields: Sequence[Field], states: Sequence[Array]) -> Array:
    """Return the `Field.norm` of each state, by one reduction in most cases. Collective."""
    pairs = list(zip(fields, states, strict=True))
    with np.errstate(all="ignore"):
        squares = fields[0].comm.sum([x @ field.times_mass(x) for field, x in pairs]).tolist()
    low, high = _SAFE_SQUARES
    return np.array(
        [
            square**0.5 if low < square < high else field.norm(x)
            for square, (field, x) in zip(squares, pairs, strict=True)
        ]
    )

"""Warn of equations that can be solved, but that are probably not what the user means."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..._arrays import Array
from ..._errors import warn_accuracy
from ...discrete.mesh._boundary import boundary_facets
from ...scalar._functions import InversePower
from ..forms._lowering import is_in_space
from ._field import Field
from ._system import System

# A change of a field on the boundary gives a warning if it exceeds this fraction of the field's
# largest value. A smaller change may be only discretisation error.
_MISMATCH_TOLERANCE = 1e-2


class DirichletMismatchCheck:
    """A check that the Dirichlet values of each positive power fit the power's argument.

    A positive power assumes that its argument has the operator's Dirichlet values. Two mistakes
    break that assumption. First, the argument may be an expression such as u², so that the
    operator's conditions do not constrain u, and u may then drift on the boundary. Second, the
    argument may be an expression of time derivatives, which gets non-zero values that were meant
    for u.

    Every method is collective.
    """

    def __init__(self, system: System) -> None:
        rates = [rate.function for rate in system.rates]
        positive = [
            (power, argument)
            for power, argument in zip(system.powers, system.arguments, strict=True)
            if power.is_positive and not power.is_homogeneous
        ]
        self._operators_on_rates = [
            power.operator for power, argument in positive if argument.vanishes_with(rates)
        ]
        # Each entry has a field's index, the field, the mask of its unconstrained dofs on the
        # operator's Dirichlet boundary, and two rows: its initial values and the operator's.
        self._watched: list[tuple[int, Field, Array, Array]] = []
        for i, field in enumerate(system.fields):
            inputs = system.inputs_of(i)
            for power, argument in positive:
                dofs = power.operator.discrete.dofs
                if argument.has(inputs) and is_in_space(field.u, dofs.space):
                    is_unconstrained = field.dofs.to_free(dofs.is_dirichlet) & ~field.is_dirichlet
                    if field.comm.any(is_unconstrained):
                        initial = field.dofs.to_free(field.u.x.array)
                        prescribed = field.dofs.to_free(dofs.dirichlet_values)
                        references = np.array([initial, prescribed])
                        self._watched.append((i, field, is_unconstrained, references))

    def warn(self, states: Sequence[Array]) -> None:
        """Warn once of each mistake, given the present state of each field.

        A field has drifted if, at an unconstrained dof on the operator's Dirichlet boundary, it
        differs both from its initial value and from the operator's value.
        """
        if any(operator.discrete.has_lifting for operator in self._operators_on_rates):
            self._operators_on_rates = []
            warn_accuracy(
                "an operator's Dirichlet values are not zero, and are taken for those of a power's "
                "argument, though that is made of derivatives in time. They are differentiated "
                "only for the argument Dt(u) itself: put its factors in front of the power"
            )
        for i, field, is_unconstrained, references in self._watched:
            distances = np.abs(states[i] - references).min(axis=0)[is_unconstrained]
            if field.comm.max(distances) > _MISMATCH_TOLERANCE * field.comm.max(np.abs(states[i])):
                self._watched = []
                warn_accuracy(
                    f"u{field.label} has moved where an operator has Dirichlet values. They "
                    "constrain only an unknown that is itself the argument of a power: pass them "
                    "as bcs too"
                )
                return


def warn_of_inexact_operators(system: System, rtol: float) -> None:
    """Warn if round-off in an operator's matrix exceeds the tolerance of time steps. Collective.

    That error is the same in every residual, so no step's estimate sees it.
    """
    if (roundoff := system.operators_roundoff) > rtol:
        warn_accuracy(
            f"rtol={rtol:g} may be missed: round-off in an operator's matrix changes its lowest "
            f"eigenvalue by about {roundoff:.1g} of itself. Lower the contrast in its coefficients"
        )


def _constrains_whole_boundary(field: Field) -> bool:
    """Return whether a field's Dirichlet dofs are exactly the dofs on the boundary."""
    space, comm = field.space, field.comm
    if not comm.any(field.is_dirichlet):
        return False
    nodes = fem.locate_dofs_topological(
        space.V, space.mesh.topology.dim - 1, boundary_facets(space.mesh)
    )
    is_on_boundary = np.zeros((space.size // space.block, space.block), dtype=bool)
    is_on_boundary[nodes] = True
    return not comm.any(field.dofs.to_free(is_on_boundary.ravel()) != field.is_dirichlet)


def warn_of_misplaced_conditions(system: System) -> None:
    """Warn if `bcs` were probably meant for an operator that has no conditions. Collective.

    The power of the Neumann operator with Dirichlet conditions on u differs from the power of the
    Dirichlet operator, except for the orders 0 and 1. `InversePower(-s)` stands for λˢ.
    """
    for power, argument in zip(system.powers, system.arguments, strict=True):
        dofs = power.operator.discrete.dofs
        is_order_0_or_1 = power.phi == InversePower(-1.0) or power.phi == InversePower(0.0)
        if is_order_0_or_1 or power.is_homogeneous or system.comm.any(dofs.is_dirichlet):
            continue
        for field in system.fields:
            if argument.has([field.u]) and _constrains_whole_boundary(field):
                warn_accuracy(
                    f"bcs{field.label} constrain the whole boundary, but the operator has no "
                    "conditions, so this is a power of the operator with natural ones. For that of "
                    "the Dirichlet operator, give the conditions to EllipticOperator"
                )
                return

"""Warn of equations that can be solved, but that are probably not what the user means."""

import numpy as np
from dolfinx import fem

from .._errors import warn_accuracy
from ..discrete._boundary import boundary_facets
from ..scalar._functions import Power
from ._field import Field
from ._system import System


def _holds_the_boundary(field: Field) -> bool:
    """Return whether a field's conditions hold the whole boundary, and nothing else."""
    space, team = field.space, field.team
    if not team.any(field.is_held):
        return False
    nodes = fem.locate_dofs_topological(
        space.V, space.mesh.topology.dim - 1, boundary_facets(space.mesh)
    )
    is_outer = np.zeros((space.size // space.block, space.block), dtype=bool)
    is_outer[nodes] = True
    return not team.any(field.dofs.pick(is_outer.ravel()) != field.is_held)


def warn_of_idle_conditions(system: System) -> None:
    """Warn where `bcs` look meant for an operator, whose power depends on them. Collective."""
    for power, argument in zip(system.powers, system.arguments, strict=True):
        dofs = power.operator.discrete.dofs
        if power.phi == Power(-1.0) or power.phi == Power(0.0) or system.team.any(dofs.is_fixed):
            continue
        for field in system.fields:
            if argument.has([field.u]) and _holds_the_boundary(field):
                warn_accuracy(
                    f"bcs{field.label} hold the whole boundary, but the operator has no "
                    "conditions, so this is a power of the operator with natural ones. For that of "
                    "the Dirichlet operator, give the conditions to EllipticOperator"
                )
                return

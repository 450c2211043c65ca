"""Recognise a semilinear equation, which the exponential integrator needs.

The equation of each field must have the form

    c (m(u′, v) + m(φ(A) u, v)) + N(u; v) = 0,

where v is the test function, c is a constant, and φ is a linear combination of positive powers of
one operator A. The form m is the field's mass, or any lumped one, whose matrix is diagonal. The
remainder N may be nonlinear and couple the fields. It
must contain no time derivative, and no positive power that depends on the unknowns. The field's
Dirichlet dofs must be exactly those of A, and without A it must have none.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from dolfinx import fem

from ..._arrays import TINY, Array
from ..forms._blocks import SparseBlock
from ..system._field import Field
from ..system._powers import OperatorPower
from ..system._system import System

# A block counts as a multiple of another if it differs from one by this fraction of `rtol`.
# The difference is then negligible beside the error of a step.
_MASS_MULTIPLE_FRACTION = 1e-2

LinearPart: TypeAlias = tuple[tuple[float, OperatorPower], ...]


class Semilinear(NamedTuple):
    """The splitting of a system into its linear parts and the remainder N.

    Attributes:
        parts: The powers in each field's φ, each with its coefficient.
        capacities: For each field, c if m is its mass, and otherwise the diagonal of c m.
        omitted: The functions that are set to zero in the residual to leave N.
        blocks: The matrices of the linear parts. The splitting is valid while they do not change.
    """

    parts: list[LinearPart]
    capacities: list[Array | float]
    omitted: frozenset[fem.Function]
    blocks: list[SparseBlock]


def _only_block(system: System, function: fem.Function, field_index: int) -> SparseBlock | None:
    """Return the block by which a function enters the system, or None.

    The function must occur only in this field's equation, and only linearly, with a coefficient
    that does not depend on the unknowns.
    """
    others = [*system.arguments, *system.rows[:field_index], *system.rows[field_index + 1 :]]
    if any(form.has([function]) for form in others):
        return None
    partials = system.rows[field_index].partial_derivatives([function])
    changing = system.with_dependent_powers(system.inputs)
    if len(partials) != 1 or not set(partials[0].block.form.coefficients()).isdisjoint(changing):
        return None
    return partials[0].block


def _multiple(
    field: Field, block: SparseBlock, other: SparseBlock | None, rtol: float
) -> float | None:
    """Return c if a block is c times another, or else None. It is tested on a random vector.

    Without another block, the block's own diagonal takes that place.
    """
    if block is other:
        return 1.0
    comm, block = field.comm, block.assemble()
    probe = np.random.default_rng(comm.mpi.rank).uniform(1, 2, field.space.owned)
    diagonal = (other or block).assemble().diagonal.ravel()
    product, reference = block.times(probe), other.times(probe) if other else diagonal * probe
    factor = float(np.divide(*comm.sum([product.sum(), reference.sum() + TINY])))
    limits = _MASS_MULTIPLE_FRACTION * rtol * np.abs(factor * diagonal)
    return None if comm.any(~(np.abs(product - factor * reference) <= limits)) else factor


def _capacity(field: Field, block: SparseBlock, rtol: float) -> Array | float | None:
    """Return a field's entry of `Semilinear.capacities` for the block of its `Dt`, or None."""
    if factor := _multiple(field, block, field.mass, rtol):
        return factor
    diagonal = field.dofs.restrict(block.assemble().diagonal.ravel())
    is_regular = not field.comm.any((diagonal == 0) & ~field.is_dirichlet)
    is_lumped = is_regular and _multiple(field, block, None, rtol)
    return np.where(field.is_dirichlet, 1.0, diagonal) if is_lumped else None


def semilinear(system: System, rtol: float) -> Semilinear | None:
    """Return the splitting at the present coefficients, or None if there is none. Collective."""
    rates = sorted(system.rates, key=lambda rate: rate.field)
    if [(rate.field, rate.order) for rate in rates] != [(i, 1) for i in range(len(system.fields))]:
        return None
    parts, capacities = [], []
    blocks = dict[fem.Function, SparseBlock | None]()
    for (rate, i, _), field in zip(rates, system.fields, strict=True):
        operators = field.constraining_operators
        fixed = field.dofs.to_free(operators[0].discrete.dofs.is_dirichlet) if operators else False
        if len(operators) > 1 or system.comm.any(field.is_dirichlet != fixed):
            return None
        powers = [power for power in system.powers if power.is_positive and power.source is field.u]
        functions = [rate, *(power.function for power in powers)]
        blocks |= {function: _only_block(system, function, i) for function in functions}
        mass, *others = own = [blocks[function] for function in functions]
        if mass is None or None in own or (capacity := _capacity(field, mass, rtol)) is None:
            return None
        multiples = [_multiple(field, block, mass, rtol) for block in filter(None, others)]
        factors = [factor for factor in multiples if factor is not None]
        if len(factors) < len(powers):
            return None
        parts.append(tuple(zip(factors, powers, strict=True)))
        capacities.append(capacity)
    changing = set(system.with_dependent_powers(system.inputs)) - set(blocks)
    if any(power.is_positive and power.function in changing for power in system.powers):
        return None
    return Semilinear(parts, capacities, frozenset(blocks), list(filter(None, blocks.values())))

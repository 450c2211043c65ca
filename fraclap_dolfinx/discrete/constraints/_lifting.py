"""The lifting: the discrete harmonic extension of non-zero Dirichlet values.

The lifting is the function w that has the Dirichlet values and satisfies a(w, v) = 0 for all test
functions v. A fractional power of the operator then acts on u − w, which has zero Dirichlet values
(docs/operators.md). With the field g of Dirichlet values and the map P from the free dofs to all
dofs, w = g + P x, where x solves PᵀS P x = −PᵀS g for the stiffness matrix S on all dofs.
The mass matrix M is on all dofs too, and a and m are the forms of S and M.

*The pencil's units* are those of the stiffness and mass matrices after their scaling to entries of
about 1, as in `algebra/pencil/_units.py`.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array
from ..._margins import ENTRY_ROUNDOFF
from ...algebra._discrete_operator import DiscreteOperator
from ._free_dofs import FreeDofs


@dataclass(frozen=True)
class Lifting:
    """The lifting w, with its load and its error. All but `direction` are in the user's units.

    Attributes:
        field: w divided by its norm.
        norm: The norm of w in the mass form m, which by default is the L² norm.
        load: The load vector m(w, v), as a free vector.
        direction: The load vector of `field`, in the pencil's units. Its dot product with a free
            vector is the inner product in m of that vector and `field`.
        residual: A bound on the norm of A e, where e is the error of w and A is the operator.
    """

    field: Array
    norm: float
    load: Array
    direction: Array
    residual: float

    def scaled(self, factor: float) -> "Lifting":
        """Return the lifting of a positive multiple of the Dirichlet values."""
        sizes = {name: factor * getattr(self, name) for name in ("norm", "load", "residual")}
        return replace(self, **sizes)


def lift(dofs: FreeDofs, A_h: DiscreteOperator, Sg: Array, Mg: Array) -> Lifting:
    """Compute the lifting of g / max |g|, with iterative refinement down to round-off. Collective.

    `Sg` and `Mg` are the products of the stiffness and mass matrices on all dofs with g / max |g|.
    They are given on the owned dofs, in the pencil's units.
    """
    pencil = A_h.pencil
    g = dofs.dirichlet_values / dofs.max_dirichlet_value
    x = np.zeros(pencil.size)
    residual = 0.0
    g_mass = g[: len(Mg)] @ Mg
    g_load = dofs.restrict(Mg)
    rhs = -dofs.restrict(Sg)
    if A_h.range_dim:
        A_h.interval()  # enclosing the spectrum raises an error if the form is indefinite
        x, residual, roundoff = A_h.solver.refine(1.0, 0.0, rhs, 0.0)
        residual += roundoff + ENTRY_ROUNDOFF * pencil.dual_norm(rhs)
    Mw = pencil.mass(x) + g_load
    # With Mw = PᵀM w, the square of the norm is wᵀM w = xᵀ(Mw + PᵀM g) + gᵀM g.
    norm = float(np.sqrt(A_h.comm.sum(x @ (Mw + g_load) + g_mass)))
    units = pencil.units
    scale = units.scaled_field(1.0)  # converts the norm to the user's units
    return Lifting(
        field=dofs.to_field(x, g) * units.field(1 / norm),
        norm=norm * scale,
        load=Mw * units.load(scale),
        direction=Mw / norm,
        residual=units.eigenvalue(residual * scale),
    )

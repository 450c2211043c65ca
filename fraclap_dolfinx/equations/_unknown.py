"""One field of an equation, with its terms m(φ(A)(u − w), v) and F(u; v).

Its *state* is the vector of its free values, each times the root of its diagonal entry in M. Loads
are divided by the same. So Euclidean norms are about those of L², on any mesh.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from .._arrays import Array
from ..algebra._load import ScaledLoad
from ..discrete._discretisation import Discretisation
from ..discrete._free import dirichlet_values
from ..poles._bounded import BoundedFunction
from ..scalar._functions import SpectralFunction

_SAME_VALUE = 1e-9  # two conditions on one dof may differ by this share of the largest value


class Unknown:
    """A field's operator, residual and conditions. Every method is collective.

    Attributes:
        phi: The function of A in its equation, or None if it has no such term.
        at_zero: φ on the kernel.
        num_solves: The shifted solves so far.
    """

    def __init__(
        self,
        name: str,
        discrete: Discretisation,
        phi: SpectralFunction | None,
        F: ufl.Form | None,
        u: fem.Function,
        bcs: Iterable[fem.DirichletBC],
    ) -> None:
        """`name` is what follows an argument's name in messages, such as "[1]"."""
        self.name, self.discrete, self.phi, self.F, self.u = name, discrete, phi, F, u
        self.problem, self.dofs, self.team = discrete.problem, discrete.dofs, discrete.team
        self._bcs, self.num_solves = bcs, 0
        at_zero = phi.at_zero if phi and self.problem.kernel.dim else 0.0
        if at_zero is None:
            raise ValueError(f"s{name} must be finite at 0, since A{name} has a kernel")
        self.at_zero = at_zero
        pencil = self.problem.pencil
        self.size = pencil.size
        self._root = np.sqrt(pencil.M.diagonal)
        self.weights = pencil.units.scaled_field(self._root)
        self._compiled = None if F is None else discrete.compiler(f"F{name}", F)
        self._poles: dict[float, BoundedFunction] = {}
        self.is_held = self.held()[0]

    def state_of(self, field: Array) -> Array:
        """Return the state of a field."""
        return self.dofs.pick(field) * self.weights

    def field_of(self, state: Array) -> Array:
        """Return the field of a state, with zero Dirichlet values."""
        return self.dofs.spread(state / self.weights)

    def write(self, state: Array) -> None:
        """Put a state into u, with the Dirichlet values."""
        self.u.x.array[:] = self.dofs.spread(state / self.weights, self.dofs.boundary.copy())

    @cached_property
    def lifting(self) -> Array:
        """The state of w."""
        lifting = self.discrete.lifting
        return self.state_of(lifting.norm * lifting.field) if lifting else np.zeros(self.size)

    def held(self) -> tuple[Array, Array]:
        """Return which unknowns `bcs` hold, and the state of their present values."""
        if not self._bcs:
            return np.zeros(self.size, dtype=bool), np.zeros(self.size)
        dofs = self.dofs
        is_held, values = dirichlet_values(dofs.space, self._bcs)
        if dofs.ties:
            is_held, values = dofs.ties.share_conditions(is_held, values)
        gaps = np.abs(values - dofs.boundary)[: len(is_held)][is_held & dofs.is_fixed]
        if (
            self.team.max(gaps)
            > _SAME_VALUE * self.team.max(np.abs(values)) + _SAME_VALUE * dofs.boundary_size
        ):
            raise ValueError(f"bcs{self.name} has other values than A{self.name}'s own conditions")
        return dofs.pick(is_held), self.state_of(values)

    def residual(self) -> Array:
        """Return F at the present u."""
        if self._compiled is None:
            return np.zeros(self.size)
        return self.scaled(self.discrete.compiler.vector(self._compiled))

    def scaled(self, owned: Array) -> Array:
        """Return a load on the owned dofs as one for the states."""
        with np.errstate(invalid="ignore", over="ignore"):
            return self.dofs.restrict(owned) / self.weights

    def mass(self, state: Array) -> Array:
        """Return m(state, v)."""
        return self.problem.pencil.mass(state / self._root) / self._root

    def norm(self, state: Array) -> float:
        """Return the norm in `m`, without the Dirichlet values."""
        size = self.team.max(np.abs(state)) or 1.0
        return size * float(self.team.sum(state / size @ self.mass(state / size))) ** 0.5

    def to_pencil(self, loads: Array) -> Array:
        """Return loads as the algebra takes them."""
        return loads * self._root

    def from_pencil(self, x: Array) -> Array:
        """Return the state of one of the algebra's vectors."""
        return x * self._root

    def fractional(self, state: Array, rtol: float) -> Array:
        """Return m(φ(A) state, v), to a relative tolerance in every mode."""
        if self.phi is None:
            return np.zeros(self.size)
        if rtol not in self._poles:
            self._poles[rtol] = BoundedFunction(self.problem, self.phi, rtol)
        load: ScaledLoad = self.problem.load(self.mass(state) * self.weights)
        (result,) = self._poles[rtol].apply([load])
        self.num_solves += len(self._poles[rtol].solver)
        return result.scale * self.mass(self.from_pencil(result.vector))

    def release(self, keep: Iterable[float] = ()) -> None:
        """Free the factors, but for those of some tolerances."""
        for rtol in sorted(set(self._poles) - set(keep)):
            self._poles.pop(rtol).solver.destroy()

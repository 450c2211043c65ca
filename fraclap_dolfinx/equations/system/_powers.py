"""The operators of an equation, and the evaluation of their powers w = φ(A) M⁻¹ b.

Here A = M⁻¹S for the stiffness matrix S and the mass matrix M, and b is the load of the power's
argument. φ is a function of A's eigenvalue λ, such as λˢ. It is replaced by a rational approximant,
which takes one shifted solve for each pole. See "Fixed poles" in docs/method.md.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ...algebra.runtime._ownership import OwnedDict, ResourceOwner
from ...discrete._discretisation import Discretisation
from ...discrete._operator import EllipticOperator, discretisation_of
from ...online._expansion import check_range
from ...poles._certified import CertifiedFunction
from ...scalar._functions import SpectralFunction
from ...scalar._user import Phi
from ..forms._blocks import SparseBlock
from ..forms._lowering import PowerTerm
from ..forms._markers import read_order


@dataclass
class Counts:
    """The running totals of the work, named as in the public `Statistics`."""

    steps: int = 0
    rejected: int = 0
    krylov_iterations: int = 0
    num_solves: int = 0


class DiagonalRatios(NamedTuple):
    """The ratios Sᵢᵢ/Mᵢᵢ of an operator, which measure the size of its largest eigenvalues.

    Attributes:
        by_node: The ratios by owned node and component. The mean stands in at Dirichlet dofs, and
            for any ratio that is not positive.
        mean: The mean over the free dofs, or 1 if that is zero.
    """

    by_node: Array
    mean: float


class Operator(ResourceOwner):
    """An `EllipticOperator` whose matrices are fixed, while its Dirichlet values may change."""

    def __init__(self, A: EllipticOperator) -> None:
        discrete = discretisation_of(A)
        self.A = A
        self.A_h = discrete.A_h
        self.space = discrete.space
        mass = SparseBlock("m", discrete.m, discrete.space, discrete.compiler)
        self.mass = self.own(mass).assemble()
        self._rtol = 0.0
        self._approximants = self.own(OwnedDict[SpectralFunction, CertifiedFunction]())

    def set_tolerance(self, rtol: float) -> None:
        """Set the approximants' relative error in every eigenmode. A change frees their factors."""
        if rtol != self._rtol:
            self._approximants.destroy()
            self._rtol = rtol

    def approximant(self, phi: SpectralFunction) -> CertifiedFunction:
        """Return the approximant of φ(A) with its solver. The first use is collective."""
        if phi not in self._approximants:
            self._approximants[phi] = CertifiedFunction(self.A_h, phi, self._rtol)
        return self._approximants[phi]

    @property
    def discrete(self) -> Discretisation:
        """The discretisation with the present Dirichlet values."""
        return discretisation_of(self.A)

    @cached_property
    def diagonal_ratios(self) -> DiagonalRatios:
        """The ratios Sᵢᵢ/Mᵢᵢ, in the user's units. The first use is collective."""
        pencil, dofs = self.A_h.pencil, self.discrete.dofs
        ratios = pencil.units.eigenvalue(pencil.S.diagonal / pencil.M.diagonal)
        mean = float(pencil.comm.sum(ratios.sum())) / max(pencil.total, 1) or 1.0
        owned = dofs.to_field(ratios)[: self.space.owned]
        return DiagonalRatios(np.where(owned > 0, owned, mean).reshape(-1, self.space.block), mean)

    @cached_property
    def roundoff(self) -> float:
        """The relative round-off of the lowest eigenvalue. The first use is collective."""
        return self.A_h.eigensolver.lowest_roundoff() if self.A_h.range_dim else 0.0

    @cached_property
    def mass_without_lifting(self) -> SparseBlock:
        """The mass matrix for an argument that has Dirichlet values of its own."""
        return self.own(MassWithoutLifting(self)).assemble()

    def noise_like(self, values: Array) -> Array:
        """Return noise as large as these dof values, and orthogonal to them. Collective."""
        dofs, comm = self.discrete.dofs, self.space.comm
        rng, size = np.random.default_rng(comm.mpi.rank), comm.max(np.abs(values))
        noise, unit = (
            dofs.to_field(rng.standard_normal(len(dofs.positions))),
            values / (size or 1.0),
        )
        load = self.mass.times(unit)
        overlap, square = comm.sum([load @ x[: len(load)] for x in (noise, unit)])
        return size * (noise - overlap / (square or 1.0) * unit)

    @cached_property
    def null_modes(self) -> tuple[Array, Array]:
        """The M-orthonormal null vectors on the owned dofs, by rows, and M times them.

        The first use is collective.
        """
        shape = self.A_h.nullspace.dim, self.space.owned
        modes = [self.discrete.field(z)[: shape[1]] for z in self.A_h.nullspace.rows]
        return np.reshape(modes, shape), np.reshape(list(map(self.mass.times, modes)), shape)

    def to_pencil_load(self, load: Array) -> Array:
        """Restrict a load from the owned to the free dofs, in the pencil's units. Collective."""
        return self.A_h.pencil.units.scaled_load(self.discrete.dofs.restrict(load))


class MassWithoutLifting(SparseBlock):
    """An operator's mass matrix, applied to a function minus the lifting of its boundary values."""

    def __init__(self, operator: Operator) -> None:
        discrete, self._operator = operator.discrete, operator
        super().__init__("m", discrete.m, discrete.space, discrete.compiler)

    def times(self, values: Array) -> Array:
        owned = slice(self._operator.space.owned)
        return super().times(values[owned] - self._operator.discrete.extension(values)[owned])


class OperatorPower:
    """One power w = φ(A) M⁻¹ b in an equation, with its rational approximant.

    Every method is collective.

    Attributes:
        function: The auxiliary function that holds w.
        source: The function e for which b = M e, or None if the linear form `form` gives b.
        is_positive: Whether φ counts as a positive power. A's Dirichlet values are then those of
            the argument, and otherwise those of w.
        is_homogeneous: Whether the power comes from `ufl.derivative`, so that it takes A's
            Dirichlet values to be zero.
        acts_on_rate: Whether the power is positive, A has Dirichlet dofs, and the argument is a
            time derivative of a field that is constrained on all of them. The argument's own
            boundary values then replace A's. `System` sets this.
    """

    def __init__(self, term: PowerTerm, operator: Operator, counts: Counts) -> None:
        self.function, self._marker, self.source, form = term
        self.form = form and operator.discrete.compiler.with_fixed_quadrature(form)
        self.operator = operator
        self._counts = counts
        A_h = operator.A_h
        self._name, self._comm = f"s{self._marker.label}", A_h.comm
        self._order = self._read_order()
        self.phi = A_h.function(self._name, self._order)
        interval = A_h.interval()
        with self._comm.collective_errors():
            check_range(self.phi, interval, 1.0)
        if callable(self._order):
            low, high = np.abs(self._comm.on_root(self.phi, interval.samples()[[0, -1]]))
            self.is_positive = bool(self._marker.is_order or high >= low)
        else:
            self.is_positive = self._order >= 0
        if self.is_positive and A_h.nullspace.dim and self.phi.at_zero is None:
            raise ValueError(
                f"{self._name} must be finite at 0, since A{self._marker.label} has a null space"
            )
        self.is_homogeneous = self._marker.base is not None
        self.acts_on_rate = False
        self._last: tuple[Array, Array] | None = None  # a load and its result
        self._values: dict[bytes, Array] = {}  # the cache of `values`

    def _read_order(self) -> Phi:
        with self._comm.collective_errors():
            return read_order(self._name, self._marker.s, 0 if self._marker.is_order else -np.inf)

    def has_changed(self) -> bool:
        """Return whether the user's order or function φ has changed since construction."""
        if callable(self._order):
            return self.operator.A_h.has_changed(self.phi)
        return self._comm.any(self._read_order() != self._order)

    @property
    def at_zero(self) -> float:
        """The value of φ on the null space, or 0 if there is no null space or no such value."""
        return (self.phi.at_zero or 0.0) if self.operator.A_h.nullspace.dim else 0.0

    def values(self, lam: Array) -> Array:
        """Return φ(λ), with λ clipped to the spectrum. On a null space, λ = 0 gives `at_zero`."""
        if lam.tobytes() not in self._values:
            A_h = self.operator.A_h
            interval = A_h.interval()
            values = self._comm.on_root(self.phi, np.clip(lam, interval.lower, interval.upper))
            is_nullspace = (lam == 0) & bool(A_h.nullspace.dim)
            self._values[lam.tobytes()] = np.where(is_nullspace, self.at_zero, values)
        return self._values[lam.tobytes()]

    def forget(self) -> None:
        """Drop the last result, as the approximant has changed."""
        self._last = None

    @property
    def poles(self) -> CertifiedFunction:
        """The rational approximant of φ(A), which equal powers of one operator share."""
        return self.operator.approximant(self.phi)

    def _apply_to_free_load(self, b: Array) -> Array:
        """Return φ(A) M⁻¹ b as a free vector, in the user's units."""
        x, scale = self.poles.times(b)
        self._counts.num_solves += len(self.poles.solver) * bool(scale)
        return self.operator.A_h.pencil.units.field(scale) * x

    def apply(self, load: Array) -> Array:
        """Return φ(A) M⁻¹ load on the owned dofs, which is zero at A's Dirichlet dofs."""
        dofs = self.operator.discrete.dofs
        return dofs.to_owned(self._apply_to_free_load(dofs.restrict(load)))

    def evaluate(self, load: Array, incremental: bool) -> None:
        """Compute w for a load on the owned dofs, and write it into `function`.

        With `incremental`, φ(A) is applied only to the change from the last load. The solver's
        error is then relative to that change, as a finite difference of two results needs. An
        unchanged load takes no solves in either case.
        """
        discrete = self.operator.discrete
        b = discrete.dofs.restrict(load)
        # The lifting of A's Dirichlet values is subtracted from the argument of a positive power,
        # and added to the result of a negative one.
        lifting = None if self.is_homogeneous else discrete.lifting
        if lifting and self.is_positive and not self.acts_on_rate:
            b -= lifting.load
        if self._last is None or self._comm.any(b != self._last[0]):
            if incremental and self._last is not None:
                self._last = b, self._last[1] + self._apply_to_free_load(b - self._last[0])
            else:
                self._last = b, self._apply_to_free_load(b)
        self.function.x.array[:] = discrete.dofs.to_field(self._last[1])
        if lifting and not self.is_positive:
            self.function.x.array[:] += lifting.norm * lifting.field

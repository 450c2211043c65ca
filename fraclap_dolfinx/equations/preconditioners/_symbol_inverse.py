"""The symbol preconditioner: the inverse of the Jacobian's symbol, applied as a function of A.

`_symbol.py` gives a symbol σ_b(λ) for each bin b, where λ is an eigenvalue of the operator A. The
diagonal matrix χ_b has the nodes' memberships in that bin. With the mass matrix M, the
preconditioner maps a residual r to

    Σ_b σ_b(A)⁻¹ M⁻¹ χ_b r,   or to   Σ_b χ_b σ_b(A)⁻¹ M⁻¹ r

if the bins apply to the result. Each entry of σ_b⁻¹ is fitted by a sum Σ_k ω_k / (λ + t_k). All
fits share the shifts t_k, so each field takes one shifted solve for each pole, however many bins
there are. See "Shared poles" in docs/method_equations.md.

Dofs that the solver must not change are removed from A itself, and the memberships overlap. In
both cases a sharp cut-off would add high frequencies on which a power acts, and so cost more
iterations on every finer mesh.

Loads and results are arrays with a row for each component of each field, and a column for each
node.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import TINY, Array
from ..._errors import warn_accuracy
from ...algebra._discrete_operator import DiscreteOperator
from ...algebra.runtime._ownership import OwnedDict, ResourceOwner
from ...poles._shared_poles import SharedPoleFit, family_samples
from ...poles._solver import PoleSolver
from ...scalar._rational import RationalApproximant
from ..system._field import Field
from ..system._powers import Counts, Operator
from ._symbol import NullSpaceInverse, Symbol, ValueAndMagnitude

# The relative error of the rational fit. A closer fit costs more in poles than it saves in
# iterations.
_FIT_TOLERANCE = 0.1
# The poles are kept for a new symbol until their error exceeds the tolerance by this factor, since
# new poles need new factorisations.
_REFIT_FACTOR = 2.0
# The number of poles then grows by at least this factor, so that it changes only a few times.
_MIN_POLE_GROWTH = 1.25
# The most poles for each factor e in λ. It limits the cost of a symbol that is hard to fit. Once a
# fit has missed the tolerance at this limit, its poles are kept for all later symbols.
_MAX_POLES_PER_E = 1.6
# A sum of poles cannot follow a symbol that rises or falls faster than this power of λ. The fit
# then misses some modes almost entirely, and so do the error estimates, which use the
# preconditioned residual.
_MAX_SYMBOL_ORDER = 4.5
# Such a symbol gives a warning if it varies by more than this factor over the spectrum. From here
# on, errors of ten times `rtol` and more went unnoticed on small meshes.
_MAX_SILENT_SYMBOL_RANGE = 1e12
# It is refused if it varies by more than this factor. The iterations then stall, or end far from
# the solution.
_MAX_SYMBOL_RANGE = 1e20


class _FittedInverse(NamedTuple):
    """The rational fits of the non-zero entries of the bins' inverse symbols.

    Attributes:
        indices: The bin, the row and the column of each entry.
        scales: The largest magnitude of each entry over λ, by which it is divided before the fit.
        weights: The weights of the poles, with a row for each entry.
        lowest: The scaled value of each entry at the lowest eigenvalue.
        typical: The geometric mean of the largest scaled magnitude, which is 1, and the smallest.
            It scales the error that iterative solves may leave.
    """

    indices: Array
    scales: Array
    weights: Array
    lowest: Array
    typical: float

    def where(self, is_kept: Array) -> "_FittedInverse":
        """Return the fits of only the marked entries."""
        return _FittedInverse(*(part[is_kept] for part in self[:-1]), self.typical)  # type: ignore[call-arg,arg-type]


class _SubsetSolver(ResourceOwner):
    """The pole solver for the operator on some of its free dofs, or on all of them."""

    def __init__(self, A_h: DiscreteOperator, is_free: Array, fit: SharedPoleFit) -> None:
        self.is_free = is_free
        self.A_h = self.own(A_h.restricted_to(is_free)) if A_h.comm.any(~is_free) else A_h
        self.solver = self.own(PoleSolver(self.A_h, fit.fractions))


class PreconditionerPoles(ResourceOwner):
    """The shared poles of one operator, with solvers on all or on some of its free dofs.

    Every method is collective.
    """

    def __init__(self, operator: Operator, counts: Counts) -> None:
        self.operator = operator
        self._counts = counts
        self._comm = operator.A_h.comm
        self.lam = family_samples(operator.A_h)
        self._fit: SharedPoleFit | None = None
        self._has_max_poles = False
        self._has_warned = False
        self._solvers = self.own(OwnedDict[int | None, _SubsetSolver]())
        self._last_used: dict[int, tuple[Array, _SubsetSolver]] = {}  # by field, with its mask

    def fit(self, inverse: ValueAndMagnitude) -> _FittedInverse:
        """Fit an inverse symbol that is sampled at `lam`, with more poles if it needs them.

        New poles destroy the cached solvers. Too steep a symbol gives a warning or an error.
        """
        largest = inverse.magnitude.max(axis=1)
        indices = np.argwhere(largest > 0)
        scales = largest[largest > 0]
        # Both arrays get a row for each non-zero entry, and a column for each λ.
        values, magnitudes = (np.moveaxis(x, 1, -1)[largest > 0] / scales[:, None] for x in inverse)
        magnitudes = np.where(magnitudes > 0, magnitudes, 1.0)
        self._check_range(magnitudes)
        error = np.inf
        if self._fit:
            weights, error = self._comm.on_root(self._fit.weights_and_error, values, magnitudes)
        if error > _REFIT_FACTOR * _FIT_TOLERANCE and not self._has_max_poles:
            min_poles = (
                int(np.ceil(_MIN_POLE_GROWTH * len(self._fit.fractions))) if self._fit else 2
            )
            self._solvers.destroy()
            self._fit = fit = SharedPoleFit(
                self.operator.A_h,
                lambda _: (values, magnitudes),
                _FIT_TOLERANCE,
                min_poles=min_poles,
                max_poles_per_e=_MAX_POLES_PER_E,
            )
            self._has_max_poles = fit.error > _FIT_TOLERANCE
            weights = self._comm.on_root(fit.weights, values, magnitudes)
        typical = float(np.sqrt(magnitudes.min()))
        return _FittedInverse(indices, scales, weights, values[:, 0], typical)

    def _check_range(self, magnitudes: Array) -> None:
        """Refuse, or warn of, an inverse symbol that is both steep and of too wide a range.

        `magnitudes` has a row for each entry, scaled so that its largest value is 1.
        """
        logs = np.log(magnitudes)
        is_steep = np.abs(np.diff(logs)) > _MAX_SYMBOL_ORDER * np.diff(np.log(self.lam))
        log_range = self._comm.max(-logs[is_steep.any(axis=1)].min(initial=0.0))
        cause = (
            f"the equation's terms in A vary by a factor of 1e{log_range / np.log(10):.0f} over "
            "the spectrum, so round-off hides some modes: use a smaller s, or for a linear problem "
            "fl.solve, fl.apply or fl.evolve"
        )
        if log_range > np.log(_MAX_SYMBOL_RANGE):
            raise ValueError(cause)
        if log_range > np.log(_MAX_SILENT_SYMBOL_RANGE) and not self._has_warned:
            self._has_warned = True
            warn_accuracy(f"rtol may be missed, as {cause}")

    def solver(self, field_index: int, is_free: Array) -> tuple[DiscreteOperator, PoleSolver]:
        """Return the operator restricted to the marked free dofs, and its pole solver.

        One restriction is cached for each field. Fields with equal masks share a solver. Each call
        adds one solve for each pole to the work counts.
        """
        assert self._fit is not None
        mask, subset = self._last_used.get(field_index, (None, None))
        cached = self._solvers.values()
        if mask is not is_free or subset not in cached:
            key = field_index if self._comm.any(~is_free) else None
            subset = next((s for s in cached if not self._comm.any(s.is_free != is_free)), None)
        if subset is None:
            self._solvers.discard(key)
            subset = self._solvers[key] = _SubsetSolver(self.operator.A_h, is_free, self._fit)
        self._last_used[field_index] = is_free, subset
        self._counts.num_solves += len(subset.solver)
        return subset.A_h, subset.solver

    @cached_property
    def _mass(self) -> PoleSolver:
        """The solver with M, which is the pole solver for the constant function 1."""
        return self.own(PoleSolver(self.operator.A_h, RationalApproximant.of(0, 1, 1)))

    def project(self, load: Array) -> Array:
        """Solve M x = load on A's free dofs, and return x on all owned dofs."""
        operator = self.operator
        b = self.operator.to_pencil_load(load)[None]
        nullspace = operator.A_h.nullspace
        in_nullspace = nullspace.remove_from_load(b[0]) @ nullspace.rows
        self._counts.num_solves += 1
        x = self._mass.combine(np.ones((1, 1)), b, 0.0) + in_nullspace
        return operator.discrete.field(x)[: operator.space.owned]


class SymbolField(NamedTuple):
    """One field of a group: its index in the system, and the poles of its operator."""

    field_index: int
    field: Field
    poles: PreconditionerPoles


class _FreeEntries(NamedTuple):
    """The entries of one field that the preconditioner may change.

    Attributes:
        in_field: The mask of them in the field's state.
        in_operator: Their mask among the free dofs of the field's operator.
        chosen: The same, or a slice if that mask has them all, which is faster as an index.
        has_inside, has_outside: Whether any of them is free in the operator, and any is not.
    """

    in_field: Array
    in_operator: Array
    chosen: Array | slice
    has_inside: bool
    has_outside: bool


class SymbolPreconditioner:
    """An approximate inverse of the Jacobian's diagonal block for the fields in one space.

    Every method is collective. A field's `position` is its index in `members`.
    """

    def __init__(self, symbol: Symbol, members: Sequence[SymbolField], accuracy: float) -> None:
        """`accuracy` is about the relative error that iterative solves may leave."""
        self._symbol, self._members, self._accuracy = symbol, members, accuracy
        self._comm = members[0].field.comm
        self._num_components = members[0].field.space.block
        self._fits = {
            poles: poles.fit(symbol.inverse(poles.operator, poles.lam))
            for poles in dict.fromkeys(member.poles for member in members)
        }
        dimensions = [member.poles.operator.A_h.nullspace.dim for member in members]
        self._nullspace: NullSpaceInverse | None = (
            symbol.on_nullspace() if all(dimensions) else None
        )
        # Each field's solves take the entries in its columns of the symbol, or else in its rows.
        axis = 2 if symbol.bins_apply_to_result else 1
        fits = (self._fits[member.poles] for member in members)
        self._own_fits = [
            fit.where(fit.indices[:, axis] // self._num_components == position)
            for position, fit in enumerate(fits)
        ]
        self.underestimation = symbol.underestimation()
        self.is_definite = symbol.is_definite and dimensions[0] <= 1

    def _rows_of(self, position: int) -> slice:
        """Return the rows of one field's components in the loads and the results."""
        return slice(position * self._num_components, (position + 1) * self._num_components)

    def _by_component(self, owned: Array) -> Array:
        """Reshape values on the owned dofs to a row for each component."""
        return owned.reshape(-1, self._num_components).T

    def restrict_to(self, masks: Sequence[Array]) -> None:
        """Set the mask of each field's free entries, for the calls that follow."""
        in_operators = [
            poles.operator.discrete.dofs.to_free(field.dofs.to_owned(mask * 1.0)) > 0
            for (_, field, poles), mask in zip(self._members, masks, strict=True)
        ]
        pairs = list(zip(masks, in_operators, strict=True))
        counts = self._comm.sum([[mask.sum(), own.sum(), len(own)] for mask, own in pairs])
        self._free = [
            _FreeEntries(mask, own, slice(None) if own.all() else own, both > 0, count > both)
            for (mask, own), (count, both, _) in zip(pairs, counts, strict=True)
        ]
        # An operator from which dofs are removed no longer has the same null space.
        self._keeps_nullspace = bool((counts[:, 1] == counts[:, 2]).all())

    def _extend(self, position: int, x: Array) -> Array:
        """Extend x from a field's free entries to all owned dofs, with a row for each component."""
        operator = self._members[position].poles.operator
        whole = np.zeros(operator.A_h.pencil.size)
        whole[self._free[position].chosen] = operator.A_h.pencil.units.field(x)
        return self._by_component(operator.discrete.dofs.to_owned(whole))

    def _normalised(
        self, b: Array, fit: _FittedInverse, A_h: DiscreteOperator, solver: PoleSolver
    ) -> tuple[float, float]:
        """Scale loads in place for iterative solves. Return the divisor, and the allowed error."""
        if solver.factors():
            return 1.0, 0.0
        sizes = np.abs(b).sum(axis=0)
        largest = self._comm.max(sizes) or 1.0
        b /= largest
        return largest, self._accuracy * fit.typical * A_h.pencil.dual_norm(sizes / largest)

    def _solve_binned_residual(self, position: int, loads: Array) -> Array:
        """Return one field's rows of Σ_b σ_b(A)⁻¹ M⁻¹ χ_b r, where r is `loads`."""
        (field_index, _, poles), free = self._members[position], self._free[position]
        fit, components = self._own_fits[position], self._num_components
        A_h, solver = poles.solver(field_index, free.in_operator)
        # The entry (i, j) of a bin's inverse gives one load: row j of χ_b r, moved to component i.
        bins, rows, columns = fit.indices.T
        parts = self._symbol.memberships[bins] * loads[columns]
        parts *= A_h.pencil.units.scaled_load(fit.scales[:, None])
        if components > 1:
            parts = parts[..., None] * np.eye(components)[rows % components, None]
            parts = parts.reshape(len(bins), loads.shape[1] * components)
        b = poles.operator.discrete.dofs.restrict_rows(parts)[:, free.chosen]
        in_nullspace = A_h.nullspace.remove_from_load(b)
        largest, allowed = self._normalised(b, fit, A_h, solver)
        x = largest * solver.combine(fit.weights, b, allowed)
        # The null space gets the inverse at the lowest λ. `_correct_nullspace` may improve on that.
        if A_h.nullspace.dim:
            x += fit.lowest @ in_nullspace @ A_h.nullspace.rows
        return self._extend(position, x)

    def _add_binned_results(self, position: int, loads: Array, results: Array) -> None:
        """Add Σ_b χ_b σ_b(A)⁻¹ M⁻¹ r to `results`, where r is one field's part of `loads`."""
        (field_index, _, poles), free = self._members[position], self._free[position]
        fit, components = self._own_fits[position], self._num_components
        A_h, solver = poles.solver(field_index, free.in_operator)
        b = poles.operator.to_pencil_load(loads[self._rows_of(position)].T.ravel())[free.chosen]
        in_nullspace = A_h.nullspace.remove_from_load(b) @ A_h.nullspace.rows
        largest, allowed = self._normalised(b[None], fit, A_h, solver)
        rows = largest * solver.separate(fit.weights, b, allowed)
        rows += fit.lowest[:, None] * in_nullspace
        for x, (bin_index, i, j), scale in zip(rows, fit.indices.tolist(), fit.scales, strict=True):
            values = self._extend(position, scale * x)[j % components]
            results[i] += self._symbol.memberships[bin_index] * values

    def _nullspace_component(self, rows: Array, are_loads: bool) -> Array:
        """Return the null-space component of each field's rows, or of M⁻¹ times them."""
        parts = []
        for position, member in enumerate(self._members):
            modes, duals = member.poles.operator.null_modes
            overlaps = (modes if are_loads else duals) @ rows[self._rows_of(position)].T.ravel()
            parts.append(self._by_component(self._comm.sum(overlaps) @ modes))
        return np.concatenate(parts)

    def _correct_nullspace(self, nullspace: NullSpaceInverse, loads: Array, results: Array) -> None:
        """Correct the null-space component of `results`, for which the fit used the lowest λ.

        If all bins have the same symbol at λ = 0, the component becomes exact. The preconditioner
        then keeps a conserved total, such as the mass.
        """
        of_loads = self._nullspace_component(loads, are_loads=True)
        if nullspace.is_uniform:
            of_results = self._nullspace_component(results, are_loads=False)
            results += nullspace.inverse @ of_loads - of_results
        else:
            results += (nullspace.inverse - nullspace.at_lowest) @ of_loads

    @cached_property
    def _local(self) -> Array:
        """The diagonal of the symbol without powers and diffusion, by component and node."""
        return self._symbol.local().T

    def _solve_outside_operator(self, position: int, load: Array, is_free: Array) -> Array:
        """Return the correction for dofs that are free in a field, but constrained in its operator.

        No power acts on those dofs, so this is a Jacobi step with the symbol's local terms. The
        result is M-orthogonal to the functions that satisfy the operator's constraints.
        """
        _, field, poles = self._members[position]
        components = self._num_components
        mass, dofs = poles.operator.mass, field.dofs
        local = self._local[self._rows_of(position)]
        local = np.broadcast_to(local, (components, len(load) // components))
        local = dofs.to_free(local.T.ravel())
        # This is the part of the load that the operator's free dofs cannot represent.
        rest = dofs.restrict(load - mass.times(poles.project(load))) * is_free
        divisor = dofs.restrict(mass.diagonal.ravel()) * np.where(local == 0, 1.0, local)
        rest /= np.where(np.abs(divisor) > TINY, divisor, 1.0)
        return rest - dofs.to_free(poles.project(mass.times(dofs.to_field(rest))))

    def __call__(self, residuals: Sequence[Array]) -> list[Array]:
        """Return each field's correction for its residual, with zeros where it is not free."""
        owned_loads = []
        for (_, field, _), residual, free in zip(self._members, residuals, self._free, strict=True):
            load = residual * free.in_field
            if field.dofs.periodic:
                load, values = np.zeros(field.space.owned), load
                load[field.dofs.positions] = values
            owned_loads.append(load)
        loads = np.concatenate(list(map(self._by_component, owned_loads)))
        results = np.zeros(loads.shape)
        for position, free in enumerate(self._free):
            if free.has_inside and self._symbol.bins_apply_to_result:
                self._add_binned_results(position, loads, results)
            elif free.has_inside:
                results[self._rows_of(position)] = self._solve_binned_residual(position, loads)
        if self._nullspace and self._keeps_nullspace:
            self._correct_nullspace(self._nullspace, loads, results)
        changes = []
        for position, ((_, field, _), free) in enumerate(
            zip(self._members, self._free, strict=True)
        ):
            change = field.dofs.to_free(results[self._rows_of(position)].T.ravel())
            if free.has_outside:
                change += self._solve_outside_operator(
                    position, owned_loads[position], free.in_field
                )
            changes.append(np.where(free.in_field, change, 0.0))
        return changes

"""The semi-discrete system: the states of all fields as one vector, with its residual.

The *inputs* are the functions that a solver fills: first the unknowns, and then their time
derivatives. Each power is computed from the inputs and from earlier powers. The residual F is then
assembled from the lowered forms, and set to zero on the Dirichlet dofs. M is a field's mass matrix.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import ufl
from dolfinx import fem
from scipy.linalg import blas
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_type

from ..._arrays import EPS, Array
from ...algebra.runtime._ownership import ResourceOwner
from ..forms._linear_form import Functions, LinearForm
from ..forms._lowering import LoweredForms, Row
from ._field import Field, mass_norms, translations_of
from ._powers import Counts, Operator, OperatorPower

# A vector with a larger absolute sum counts as not finite, since its square is close to overflow.
_MAX_VALUE = 1e150
# A relative change of the inputs by a few units in the last place. It changes the rounding errors
# in the residual, and little else.
_PERTURBATION = 3 * EPS
# The relative change of a power in the finite difference for its effect on the residual. It is far
# above round-off, and small enough for the effect to be linear.
_POWER_PERTURBATION = 1e-6
# The tightest tolerance for the powers, which is close to round-off.
_MIN_POWERS_RTOL = 1e-13
# The typical relative round-off of a power is this, times the root of the condition number.
_SOLVE_ROUNDOFF = 4 * EPS


class System(ResourceOwner):
    """The fields, powers and forms of an equation, which together evaluate its residual.

    Every method that evaluates or measures something is collective.

    Attributes:
        rows: The linear form of each field's equation.
        arguments: The linear form of each power's argument.
        inputs: The unknowns, followed by the functions for their time derivatives.
        input_fields: The index of the field to which each input belongs.
        size: The length of the state vector on this rank.
        total: The length of the state vector over all ranks.
        weights: The square roots of the diagonals of the fields' mass matrices.
        is_dirichlet, is_free: Whether each entry has a Dirichlet value, and whether it has none.
        dirichlet_values: The state that has those values, and zeros elsewhere.
        rtol: The relative tolerance of the powers' rational approximants.
    """

    def __init__(self, lowered: LoweredForms, counts: Counts) -> None:
        self._lowered = lowered
        self.counts = counts
        self.rates = lowered.rates
        self.comm, self.rtol = lowered.rows[0].space.comm, 0.0
        self.operators: list[Operator] = []
        self.powers: list[OperatorPower] = []
        self.fields: list[Field] = []
        self.arguments: list[LinearForm] = []
        self.rows: list[LinearForm] = []
        with self.destroyed_on_error():
            self._add_powers()
            self._add_fields()
            self._add_arguments()

        self.inputs = [row.u for row in lowered.rows] + [rate.function for rate in self.rates]
        self.input_fields = [*range(len(self.fields)), *(rate.field for rate in self.rates)]
        self._sizes = np.array([field.size for field in self.fields])
        self._parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *self._sizes]).tolist())]
        self.size = int(self._sizes.sum())
        self.total = int(self.comm.sum(self.size))
        self.weights = np.concatenate([field.weights for field in self.fields])
        self.is_dirichlet = np.concatenate([field.is_dirichlet for field in self.fields])
        self.is_free, self._dirichlet_indices = (
            ~self.is_dirichlet,
            np.flatnonzero(self.is_dirichlet),
        )
        self.dirichlet_values = np.concatenate([field.dirichlet_values for field in self.fields])

    def _add_powers(self) -> None:
        for term in self._lowered.powers:
            A = term.marker.A
            if not any(operator.A is A for operator in self.operators):
                self.operators.append(self.own(Operator(A)))
            operator = next(operator for operator in self.operators if operator.A is A)
            self.powers.append(OperatorPower(term, operator, self.counts))

    def _acts_on_constrained_rate(self, power: OperatorPower) -> bool:
        """Return whether a power's argument is a time derivative with Dirichlet values of its own.

        The operator must have Dirichlet dofs, and the field must be constrained on all of them.
        """
        dofs = power.operator.discrete.dofs
        for rate in self.rates:
            if rate.function is power.source:
                field = self.fields[rate.field]
                is_unconstrained = field.dofs.to_free(dofs.is_dirichlet) & ~field.is_dirichlet
                return self.comm.any(dofs.is_dirichlet) and not self.comm.any(is_unconstrained)
        return False

    def _add_arguments(self) -> None:
        for power in self.powers:
            operator = power.operator
            sources = [] if power.source is None else [power.source]
            power.acts_on_rate = power.is_positive and self._acts_on_constrained_rate(power)
            mass = operator.mass_without_lifting if power.acts_on_rate else operator.mass
            name, compiler = "the argument of a power", operator.discrete.compiler
            argument = LinearForm(name, power.form, sources, mass, operator.space, compiler)
            self.arguments.append(self.own(argument))

    def _operators_of(self, functions: Functions) -> list[Operator]:
        """Return the operators of the positive powers whose argument is one of these functions."""
        powers = (power for power in self.powers if any(power.source is f for f in functions))
        return list(dict.fromkeys(power.operator for power in powers if power.is_positive))

    def _add_fields(self) -> None:
        """Create each field, and the linear form of its equation.

        An operator constrains a field that is the argument of one of its positive powers. A field
        with no such operator and no `bcs` takes the operators of its time derivatives instead.
        """
        for index, row in enumerate(self._lowered.rows):
            operators = self._operators_of([row.u])
            if not operators and not row.bcs:
                rates = [rate.function for rate in self.rates if rate.field == index]
                operators = self._operators_of(rates)
            translations = None if operators else self._periodic_translations(row)
            field = self.own(Field(row, operators, translations))
            self.fields.append(field)
            form = row.form and row.compiler.with_fixed_quadrature(row.form)
            name = f"F{row.label}"
            equation = LinearForm(name, form, row.mass_terms, field.mass, row.space, row.compiler)
            self.rows.append(self.own(equation))

    def _periodic_translations(self, row: Row) -> Array | None:
        """Return the periodic translations that a field inherits from the operators, or None.

        A continuous field that `may_be_periodic` inherits them if all operators have the same
        translations, and some form has a gradient of the field or of its test function.
        """
        translations = [translations_of(operator.discrete.dofs) for operator in self.operators]
        if not (
            row.may_be_periodic
            and translations
            and translations[0]
            and translations.count(translations[0]) == len(translations)
        ):
            return None
        if row.space.V.ufl_element().discontinuous:
            return None
        for form in self._lowered.forms:
            for g in extract_type(expand_derivatives(form), ufl.classes.Grad):
                if row.u in extract_coefficients(g) or (form is row.form and extract_arguments(g)):
                    return np.array(translations[0])
        return None

    def inputs_of(self, field_index: int) -> list[fem.Function]:
        """Return a field's inputs: its unknown, and the functions for its time derivatives."""
        pairs = zip(self.inputs, self.input_fields, strict=True)
        return [function for function, index in pairs if index == field_index]

    def with_dependent_powers(self, functions: Functions) -> list[fem.Function]:
        """Return the given functions, followed by those of all powers that depend on them."""
        dependent = list(functions)
        for power, argument in zip(self.powers, self.arguments, strict=True):
            if argument.has(dependent):
                dependent.append(power.function)
        return dependent

    @cached_property
    def time_orders(self) -> list[int]:
        """Each field's highest order of `Dt`, rounded up. It is 0 for an algebraic field."""
        orders = (
            [rate.order for rate in self.rates if rate.field == i] for i in range(len(self.fields))
        )
        return [int(np.ceil(max(of_field, default=0))) for of_field in orders]

    @property
    def operators_roundoff(self) -> float:
        """The largest `Operator.roundoff`."""
        return max((operator.roundoff for operator in self.operators), default=0.0)

    @cached_property
    def has_switches(self) -> bool:
        """Whether a form has a condition on an input or a power, at which it may jump."""
        changing = set(self.with_dependent_powers(self.inputs))
        return any(
            not changing.isdisjoint(extract_coefficients(condition))
            for form in self._lowered.forms
            for condition in extract_type(form, ufl.classes.Condition)
        )

    def split(self, vector: Array) -> list[Array]:
        """Return each field's part of a vector."""
        return [vector[part] for part in self._parts]

    def expand(self, values: Array | Sequence[float]) -> Array:
        """Expand one value for each field to a state vector that is constant on each field."""
        return np.asarray(values).repeat(self._sizes)

    def read_dirichlet_values(self) -> None:
        """Update the Dirichlet values of the fields and of the system."""
        if sum(field.read_dirichlet_values() for field in self.fields):
            self.dirichlet_values = np.concatenate([f.dirichlet_values for f in self.fields])

    def read(self) -> Array:
        """Return the state of the user's functions, with the present Dirichlet values.

        This updates each field's Dirichlet values, and checks that the mesh has not moved.
        """
        self.fields[0].space.geometry.check()
        self.read_dirichlet_values()
        return np.concatenate(
            [np.where(f.is_dirichlet, f.dirichlet_values, f.read(f.u, "u")) for f in self.fields]
        )

    def write(self, inputs: Sequence[Array]) -> None:
        """Write states into the first `len(inputs)` input functions."""
        for state, function, field_index in zip(
            inputs, self.inputs, self.input_fields, strict=False
        ):
            self.fields[field_index].write(state, function)

    def is_finite(self, *vectors: Array) -> bool:
        """Return whether these vectors are finite, and far from overflow."""
        return float(self.comm.sum(sum(blas.dasum(x) for x in vectors if len(x)))) < _MAX_VALUE

    def norms(self, state: Array) -> Array:
        """Return the norm of each field."""
        return mass_norms(self.fields, self.split(state))

    def load_norms(self, load: Array) -> Array:
        """Return each field's M-norm of M⁻¹ times its load, with M replaced by its diagonal."""
        return self.comm.euclidean_norms(self.split(load / self.weights))

    def times_mass(self, state: Array) -> Array:
        """Return each field's mass matrix times its part of a state."""
        pairs = zip(self.fields, self.split(state), strict=True)
        return np.concatenate([field.times_mass(x) for field, x in pairs])

    @cached_property
    def random_state(self) -> Array:
        """A state with random signs, and sizes from 1/2 to 1. It is the same in every run."""
        rng = np.random.default_rng(self.comm.mpi.rank)
        return rng.choice([-1.0, 1.0], self.size) * rng.uniform(0.5, 1, self.size)

    def probe(self, field_index: int) -> Array:
        """Return `random_state` in one field, and zeros elsewhere. Not collective."""
        return self.random_state * self.expand(np.arange(len(self.fields)) == field_index)

    def is_linear_in(self, functions: Functions) -> bool:
        """Return whether F's derivatives in these inputs depend on no input at all."""
        changing = set(self.with_dependent_powers(self.inputs))
        return all(
            changing.isdisjoint(partial.block.form.coefficients())
            for form in (*self.rows, *self.arguments)
            for partial in form.partial_derivatives(self.with_dependent_powers(functions))
        )

    def set_tolerance(self, rtol: float) -> bool:
        """Set the relative tolerance of the powers' approximants. Return whether it has changed."""
        before, self.rtol = self.rtol, max(rtol, _MIN_POWERS_RTOL)
        for operator in self.operators:
            operator.set_tolerance(self.rtol)
        for power in self.powers if self.rtol != before else ():
            power.forget()
        return self.rtol != before

    def evaluate(
        self,
        inputs: Sequence[Array],
        omitted: Functions = (),
        incremental: bool = False,
        errors: Mapping[OperatorPower, Array] | None = None,
    ) -> bool:
        """Write the inputs, and compute all powers that are not `omitted`.

        Return whether the inputs and the powers' loads are finite. For `incremental`, see
        `OperatorPower.evaluate`. Any `errors` are added to their powers.
        """
        if not self.is_finite(*inputs):
            return False
        self.write(inputs)
        for power, argument in zip(self.powers, self.arguments, strict=True):
            if power.function not in omitted:
                if not self.is_finite(load := argument()):
                    return False
                power.evaluate(load, incremental)
                if errors and power in errors:
                    power.function.x.array[:] += errors[power]
        return True

    def join_loads(self, loads: Sequence[Array]) -> Array:
        """Join the fields' loads on their owned dofs into one vector, zero on Dirichlet dofs."""
        with np.errstate(invalid="ignore", over="ignore"):
            pairs = zip(self.fields, loads, strict=True)
            joined = np.concatenate(
                [f.dofs.restrict(b) if f.dofs.periodic else b for f, b in pairs]
            )
        joined[self._dirichlet_indices] = 0.0
        return joined

    def residual(
        self,
        inputs: Sequence[Array],
        omitted: Functions = (),
        incremental: bool = False,
        skipped: Sequence[LinearForm] = (),
    ) -> Array | None:
        """Return the residual with the `omitted` functions set to zero, or None if not finite.

        It is zero in the `skipped` rows.
        """
        if not self.evaluate(inputs, omitted, incremental):
            return None
        residual = self.join_loads(
            [np.zeros(row.space.owned) if row in skipped else row(omitted) for row in self.rows]
        )
        return residual if self.is_finite(residual) else None

    def approximation_loads(
        self, inputs: Sequence[Array], omitted: Functions = (), is_rough: bool = False
    ) -> list[Array]:
        """Return, for each power, the residual's change by an error of its approximant's size.

        The error is a multiple of the power, or with `is_rough` noise of that size on the whole
        mesh.
        """
        loads = []
        powers = [power for power in self.powers if power.function not in omitted]
        if powers and (residual := self.residual(inputs, omitted)) is not None:
            shapes = [np.array(power.function.x.array) for power in powers]
            for power, shape in zip(powers, shapes, strict=True):
                shape = power.operator.noise_like(shape) if is_rough else shape
                errors = {power: _POWER_PERTURBATION * shape}
                self.evaluate(inputs, omitted, incremental=True, errors=errors)
                change = self.join_loads([row(omitted) for row in self.rows]) - residual
                interval = power.operator.A_h.interval()
                error = _SOLVE_ROUNDOFF * (interval.upper / interval.lower) ** 0.5
                error = max(error, power.operator.roundoff) + power.poles.relative_error
                loads.append(error / _POWER_PERTURBATION * change)
            self.evaluate(inputs, omitted, incremental=True)
        return loads

    def roundoff(
        self,
        inputs: Sequence[Array],
        omitted: Functions = (),
        perturb_time: Callable[[int], None] = lambda _: None,
    ) -> list[Array]:
        """Return two loads that estimate the round-off in the residual.

        The first is the residual's change when the inputs change in their last digits.
        `perturb_time(k)` moves the time by k units in its last place too. Of two successive changes
        each field takes the smaller, since a discontinuity of F lies in at most one of them. The
        second load is `term_roundoff`. If a residual is not finite, the result is one load of
        zeros. The last evaluation is at the unperturbed inputs and time.
        """
        evaluations = []
        for count in (2, 1, 0):
            perturb_time(count)
            perturbed = [x * (1 + count * _PERTURBATION) for x in inputs]
            evaluations.append(self.residual(perturbed, omitted))
        residuals = [residual for residual in evaluations if residual is not None]
        if len(residuals) < len(evaluations):
            return [np.zeros(self.size)]
        first, second = residuals[1] - residuals[0], residuals[2] - residuals[1]
        is_first = self.expand(self.load_norms(first) < self.load_norms(second))
        return [np.where(is_first, first, second), self.term_roundoff(omitted)]

    def term_roundoff(self, omitted: Functions = ()) -> Array:
        """Return the machine epsilon times the magnitude of the residual's present terms.

        An entry that is not finite becomes zero.
        """
        magnitudes = self.join_loads([row(omitted, as_magnitude=True) for row in self.rows])
        terms = EPS * np.abs(magnitudes)
        return np.where(np.isfinite(terms), terms, 0.0)

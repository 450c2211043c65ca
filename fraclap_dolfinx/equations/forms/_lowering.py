"""Lower a user's residuals to plain UFL: replace each marker by an auxiliary `Function`.

A marker is the placeholder that `power` or `Dt` returns. Lowering records what each auxiliary
function stands for, so that a solver can fill it before the residual is assembled.

`ufl.derivative` leaves terms G(φ(A) e(v)), where G and e are linear and v is the test function. As
A is self-adjoint in its mass form m, such a term equals m(e(v), w) for the *adjoint power*
w = φ(A) M⁻¹ g. Here M is the matrix of m, and g is the load of G on A's space.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.traversal import iter_expressions

from ...discrete._discretisation import Discretisation
from ...discrete._operator import discretisation_of
from ...discrete.assembly._forms import FormCompiler, Marker, check_form, check_terminals, is_zero
from ...discrete.spaces._space import Space
from ...discrete.spaces._views import in_terms_of, is_alias
from ._multiples import constant_ratio
from ._nodes import PowerMarker, RateMarker


class Row(NamedTuple):
    """One unknown u with its equation: `form`(v) + Σ m(w, v) = 0, summed over `mass_terms`.

    Attributes:
        label: The suffix that identifies the unknown in messages, as "[1]" in "F[1]".
        mass_terms: The markers w, or after lowering their functions. m is the bilinear form of u's
            mass matrix, and v is the test function.
        may_be_periodic: Whether u may inherit the periodic constraints of the equation's operators,
            even if it is not the argument of any power.
    """

    label: str
    u: fem.Function
    space: Space
    compiler: FormCompiler
    form: ufl.Form | None
    bcs: Sequence[fem.DirichletBC]
    mass_terms: Sequence[Any] = ()
    may_be_periodic: bool = True


class Rate(NamedTuple):
    """A time derivative: the auxiliary function, the index of its unknown, and its order."""

    function: fem.Function
    field: int
    order: float


class PowerTerm(NamedTuple):
    """A power φ(A) e of an operator A, with the auxiliary function that stands for it.

    Attributes:
        source: The argument e if it is a function in A's space, and otherwise None.
        form: The linear form m(e, v) in A's mass m, or G for an adjoint power. It is None if it is
            zero, or if there is a `source`.
    """

    function: fem.Function
    marker: PowerMarker
    source: fem.Function | None
    form: ufl.Form | None


def is_in_space(function: Any, space: Space) -> bool:
    """Return whether an object is a real `Function` with the dofs of this space."""
    try:
        space.check_target(function)
    except (TypeError, ValueError):
        return False
    return function is not None


def _markers(expression: Any) -> list[Marker]:
    """Return the markers that are not inside another, in the same order on all ranks."""
    stack = list(iter_expressions(expression))
    seen = set(stack)
    while stack:
        if not isinstance(node := stack.pop(), Marker):
            stack += set(node.ufl_operands) - seen
            seen.update(node.ufl_operands)
    return sorted((node for node in seen if isinstance(node, Marker)), key=Marker.count)


def _expanded(name: str, expression: Any) -> Any:
    """Return a form or an expression without any `ufl.derivative` or `ufl.diff` of a power."""
    nodes = extract_type(expression, (classes.CoefficientDerivative, classes.VariableDerivative))
    nodes = [node for node in nodes if extract_type(node, PowerMarker)]
    if any(isinstance(node, classes.CoordinateDerivative) for node in nodes):
        raise ValueError(f"{name} has a power inside ufl.derivative by the mesh's coordinates")
    return expand_derivatives(expression) if nodes else expression


class LoweredForms:
    """The equations without markers, and what their auxiliary functions stand for.

    Equal markers share one function. No method is collective.

    Attributes:
        rows: The lowered equation of each unknown.
        rates: The time derivatives.
        powers: The powers. Each comes after all powers that occur in its argument.
    """

    def __init__(self, rows: Sequence[Row]) -> None:
        self._given = rows
        self._rates: dict[tuple[int, float], Rate] = {}
        self._powers: dict[ufl.Coefficient, PowerTerm] = {}
        self.rows = [self._row(row) for row in rows]
        self.rates = list(self._rates.values())
        self.powers = list(self._powers.values())

    @property
    def forms(self) -> list[ufl.Form]:
        """The forms of the rows and of the powers' arguments."""
        forms = [row.form for row in self.rows] + [power.form for power in self.powers]
        return [form for form in forms if form is not None]

    def has(self, function: fem.Function) -> bool:
        """Return whether a function is in a form, or is the argument of a power."""
        is_source = any(power.source is function for power in self.powers)
        return is_source or any(function in form.coefficients() for form in self.forms)

    def _row(self, row: Row) -> Row:
        name = f"F{row.label}"
        form = row.form and self._form(name, row.form, row.space, row.compiler)
        mass_terms = [self._function(name, marker) for marker in row.mass_terms]
        return row._replace(form=form, mass_terms=mass_terms)

    def _checked_form(self, name: str, form: ufl.Form, space: Space) -> ufl.Form | None:
        """Check a linear form, and replace aliases of the unknowns in it. Return None if zero."""
        if is_zero(form):
            return None
        check_form(name, form, 1, space)
        for row in self._given:
            form = in_terms_of(row.u, form)
        return form

    def _form(
        self, name: str, form: ufl.Form, space: Space, compiler: FormCompiler
    ) -> ufl.Form | None:
        """Return a linear form without markers, or None if it is zero."""
        form = _expanded(name, form)
        # Each power of the test function gets a plain coefficient, so that UFL can't look into it.
        stand_ins = {m: ufl.Coefficient(m.A.V) for m in _markers(form) if extract_arguments(m)}
        if stand_ins and len(form.arguments()) != 1:
            check_form(name, form, 1, space)  # raises
        form = self._replace_markers(name, form, stand_ins)
        zeros = {f: ufl.zero(*f.ufl_shape) for f in stand_ins.values()}
        parts = [self._checked_form(name, ufl.replace(form, zeros) if zeros else form, space)]
        for marker, stand_in in stand_ins.items():
            G = expand_derivatives(ufl.derivative(form, stand_in, ufl.TestFunction(marker.A.V)))
            if not zeros.keys().isdisjoint(G.coefficients()):
                raise ValueError(f"{name} is not linear in its test function")
            parts.append(self._moved_across(name, marker, G, space, compiler))
        return sum(filter(None, parts)) or None

    def _moved_across(
        self, name: str, marker: PowerMarker, G: ufl.Form, space: Space, compiler: FormCompiler
    ) -> ufl.Form | None:
        """Return the lowered form m(e(v), w) for the term G(φ(A) e(v)), or None if it is zero."""
        discrete = self._discretisation(name, marker)
        if (G := self._checked_form(name, G, discrete.space)) is None:
            return None
        w = None
        # The power that was differentiated may constrain an unknown, even if it is no longer in F.
        if isinstance(marker.base, RateMarker) or self._unknown_index(marker.base) is not None:
            term = self._power(name, marker.of(marker.base))
            is_comparable = compiler.quadrature == discrete.compiler.quadrature
            if is_comparable and self._unknown_index(term.source) is not None:
                w = self._reused(name, term, G)
        if w is None:
            w = discrete.space.function(0.0)
            self._powers[w] = PowerTerm(w, marker, None, compiler.with_own_rules(G))
        test, trial = discrete.m.arguments()
        moved = ufl.replace(discrete.m, {test: marker.e, trial: w})
        form = self._form(name, moved, space, discrete.compiler)
        return form and discrete.compiler.with_own_rules(form)

    def _reused(self, name: str, term: PowerTerm, G: ufl.Form) -> Any:
        """Return the adjoint power in terms of the power of u, if G = c m(u, ·). Otherwise None.

        The energy m(u, φ(A) u) / 2 then needs only one power, and its flow is semilinear. The power
        of zero takes away the part that is due to A's Dirichlet values.
        """
        m = discretisation_of(term.marker.A).m
        c = constant_ratio(G, ufl.replace(m, {m.arguments()[1]: term.source}))
        if c is None:
            return None
        of_zero = self._power(name, term.marker.of(ufl.zero(*term.function.ufl_shape)))
        return c * (term.function - of_zero.function)

    def _replace_markers(self, name: str, expression: Any, stand_ins: Mapping[Any, Any]) -> Any:
        """Return a form or an expression with a function, or a stand-in, for each marker."""
        functions = {
            marker: stand_ins[marker] if marker in stand_ins else self._function(name, marker)
            for marker in _markers(expression)
        }
        return ufl.replace(expression, functions) if functions else expression

    def _function(self, name: str, marker: Marker) -> fem.Function:
        """Return the auxiliary function of a marker."""
        if isinstance(marker, RateMarker):
            return self._rate(name, marker).function
        assert isinstance(marker, PowerMarker)
        return self._power(name, marker).function

    def _rate(self, name: str, marker: RateMarker) -> Rate:
        index = self._unknown_index(marker.u)
        if index is None:
            kind = "a Function" if isinstance(marker.u, fem.Function) else "an expression"
            raise ValueError(f"{name} has Dt of {kind} that is not one of the unknowns u")
        if (index, marker.order) not in self._rates:
            function = self._given[index].space.function(0.0)
            self._rates[index, marker.order] = Rate(function, index, marker.order)
        return self._rates[index, marker.order]

    def _unknown_index(self, e: Any) -> int | None:
        """Return the index of the unknown that `e` is, or is an alias of. Otherwise None."""
        rows = enumerate(self._given)
        return next(
            (i for i, row in rows if is_in_space(e, row.space) and is_alias(e, row.u)), None
        )

    def _discretisation(self, name: str, marker: PowerMarker) -> Discretisation:
        discrete = discretisation_of(marker.A)
        if discrete.space.mesh is not self._given[0].space.mesh:
            raise ValueError(f"{name} has a power of an operator on another mesh than u")
        return discrete

    def _power(self, name: str, marker: PowerMarker) -> PowerTerm:
        """Return the term of a power, after lowering the markers in its argument."""
        discrete = self._discretisation(name, marker)
        e = self._replace_markers(name, _expanded(name, marker.e), {})
        name = f"the argument of a power in {name}"
        index = self._unknown_index(e)
        check_terminals(name, e, discrete.space)
        e = e if index is None else self._given[index].u
        key = marker.of(e, marker.base)
        if key not in self._powers:
            source, form = e, None
            # A `source` would get A's Dirichlet values, which the argument of a derivative lacks.
            if marker.base is not None or not is_in_space(e, discrete.space):
                load = ufl.replace(discrete.m, {discrete.m.arguments()[1]: e})
                source = None
                form = self._checked_form(name, load, discrete.space)
            self._powers[key] = PowerTerm(discrete.space.function(0.0), marker, source, form)
        return self._powers[key]

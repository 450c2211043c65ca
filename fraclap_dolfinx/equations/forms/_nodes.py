"""The markers as nodes of UFL's expression trees, with their rules of differentiation.

A marker is a `Coefficient` that has operands. As a coefficient it can be split, restricted and
differentiated in space, and can be the variable of `ufl.derivative`. Through its operands,
`ufl.replace` and UFL's other traversals reach its argument. UFL gets no new type code, and the
rules below change nothing in a form without markers.

A power is affine in its argument e. So its derivative is the same power of e's derivative, but with
zero Dirichlet values.
"""

import itertools
import weakref
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.analysis import has_type
from ufl.algorithms.apply_derivatives import (
    GateauxDerivativeRuleset,
    VariableRuleset,
)
from ufl.algorithms.renumbering import renumber_indices
from ufl.algorithms.signature import compute_expression_signature
from ufl.corealg.traversal import unique_pre_traversal

from ...discrete._operator import EllipticOperator
from ...discrete.assembly._forms import Marker

_next_serial = itertools.count()
# For the id of each operator and function φ: its serial number, and the object itself if there is
# no way to learn when it is freed.
_serials: dict[int, tuple[int, Any]] = {}
# For the hash of each marker made so far: its count, by which UFL sorts coefficients. No entry is
# dropped, since the garbage collector would drop it at different times on different ranks.
_counts: dict[int, int] = {}


def _serial(thing: Any) -> int:
    """Return a number for an object. Unlike an id, it is not reused and not random."""
    key = id(thing)
    if key not in _serials:
        try:
            weakref.finalize(thing, _serials.pop, key)
            kept = None
        except TypeError:  # as for NumPy's ufuncs
            kept = thing
        _serials[key] = next(_next_serial), kept
    return _serials[key][0]


class MarkerNode(Marker):
    """A marker with operands. Two are equal if their operands and their other `data` are.

    Operands are compared in a canonical form, so that a marker stays equal to itself when UFL
    rewrites its argument in index notation.
    """

    def __init__(self, V: fem.FunctionSpace, data: tuple[Any, ...], *operands: Any) -> None:
        self._key = data, tuple(renumber_indices(expand_derivatives(e)) for e in operands)
        digest = hash((repr(data), self._key[1]))
        super().__init__(V, _counts.get(digest))
        self._hash, _counts[digest] = digest, self.count()
        # UFL does not look for derivatives inside a coefficient, and cannot replace inside one.
        self.ufl_operands = tuple(
            expand_derivatives(e) if has_type(e, classes.CoefficientDerivative) else e
            for e in operands
        )

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MarkerNode) and self._key == other._key

    def _ufl_signature_data_(self, renumbering: Any) -> tuple[Any, ...]:
        operands = [compute_expression_signature(e, renumbering) for e in self.ufl_operands]
        return *super()._ufl_signature_data_(renumbering), self._key[0], operands


class RateMarker(MarkerNode):
    """The marker of a time derivative of u, which `ufl.derivative` takes as independent of u."""

    def __init__(self, u: Any, order: float, V: fem.FunctionSpace | None = None) -> None:
        """`V` is the marker's space if `ufl.replace` has made u something else than a function."""
        super().__init__(getattr(u, "function_space", V), ("Dt", order), u)
        self.u, self.order = u, order

    def _ufl_expr_reconstruct_(self, u: Any) -> "RateMarker":
        return RateMarker(u, self.order, self.ufl_function_space())

    def __str__(self) -> str:
        return f"Dt({self.u}, {self.order:g})"


class PowerMarker(MarkerNode):
    """The marker of φ(A) e: a function of the operator A, applied to the expression e.

    For an eigenvalue λ, φ(λ) is λˢ, or s(λ) if `s` is a Python function.

    Attributes:
        label: The suffix of "s" and "A" in messages, as "[1]" in "s[1]".
        is_order: Whether `s` is the order of a `FractionalProblem`. The power then counts as
            positive whatever φ is, and a negative s is refused.
        base: If this is the derivative of a power, that power's argument. Otherwise None. A
            derivative takes A's Dirichlet values to be zero, and its e may hold a test function.
    """

    def __init__(
        self,
        A: EllipticOperator,
        s: Any,
        e: Any,
        label: str = "",
        is_order: bool = False,
        base: Any = None,
    ) -> None:
        if isinstance(s, classes.RealValue | classes.Zero):  # from `ufl.replace` of a `Constant`
            s = float(s)
        operands = [e] if base is None else [e, base]
        if isinstance(s, classes.Expr):
            order: Any = None
            operands.append(s)
        else:
            order = ("φ", _serial(s)) if callable(s) else float(s) + 0.0  # −0 becomes 0
        super().__init__(A.V, (_serial(A), order, label, is_order, base is None), *operands)
        self.A, self.s, self.label, self.is_order, self.base = A, s, label, is_order, base
        self.e = self.ufl_operands[0]

    def of(self, e: Any, base: Any = None, s: Any = None) -> Any:
        """Return the same power of another argument, or with a `base` its derivative there."""
        if base is not None and isinstance(e, classes.Zero):
            return e
        return PowerMarker(self.A, self.s if s is None else s, e, self.label, self.is_order, base)

    def _ufl_expr_reconstruct_(self, e: Any, *others: Any) -> Any:
        return self.of(e, None, *others) if self.base is None else self.of(e, *others)

    def is_cellwise_constant(self) -> bool:
        return bool(self.A.V.ufl_element().is_cellwise_constant())

    def ufl_element(self) -> Any:
        """Return the element, or refuse a power of a test function to the form compiler.

        The compiler would go on to raise `ArityMismatch`, which leaves the other ranks waiting.
        """
        if self.base is not None and extract_arguments(self.e):
            raise TypeError(f"a form or an expression {self.misuse_message}")
        return super().ufl_element()

    def __str__(self) -> str:
        return f"power(A, {self.s}, {self.e})"


def _gateaux_rule(rules: GateauxDerivativeRuleset, power: PowerMarker) -> Any:
    """Return a power's derivative by the chain rule, unless the power is itself a variable."""
    if power in rules._w2v or power in rules._cd:
        return rules._process_coefficient(power)
    base = power.e if power.base is None else power.base
    return power.of(rules(expand_derivatives(power.e)), base)


def _check_independent(power: PowerMarker, variable: Any) -> None:
    """Raise an error if the variable of `ufl.diff` is inside a power."""
    target = variable.label() if isinstance(variable, classes.Variable) else variable
    if any(target in unique_pre_traversal(e) for e in power.ufl_operands):
        raise ValueError(
            "ufl.diff cannot differentiate through a power, whose value at a point depends on its "
            "argument everywhere: use ufl.derivative, or make the whole power the variable"
        )


def _variable_rule(rules: VariableRuleset, power: PowerMarker) -> Any:
    """Return `ufl.diff` of a power, as of any coefficient."""
    _check_independent(power, rules._variable)
    return rules._Id if power == rules._variable else rules.independent_terminal(power)


def _new_diff(cls: type, f: Any, v: Any, usual: Any = classes.VariableDerivative.__new__) -> Any:
    """Make the node of `ufl.diff`, which for a bare coefficient is zero without any rule."""
    if isinstance(f, PowerMarker):
        _check_independent(f, v)
    return usual(cls, f, v)


def _without_gradients(node: Any) -> tuple[Any, int]:
    """Return f and n for the n-th gradient of f."""
    count = 0
    while isinstance(node, classes.Grad):
        node, count = node.ufl_operands[0], count + 1
    return node, count


def _register(ruleset: Any, rule: Any) -> None:
    """Give one of UFL's rule sets a rule for powers, which it also follows under gradients."""
    process = vars(ruleset)["process"]
    usual_rule = process.dispatcher.dispatch(classes.Grad)

    def gradient_rule(rules: Any, gradient: classes.Grad) -> Any:
        power, count = _without_gradients(gradient)
        change = rules(power) if isinstance(power, PowerMarker) else None
        if not isinstance(change, PowerMarker):
            return usual_rule(rules, gradient)
        for _ in range(count):
            change = ufl.grad(change)
        return change

    process.register(PowerMarker, rule)
    process.register(classes.Grad, gradient_rule)


_register(GateauxDerivativeRuleset, _gateaux_rule)
_register(VariableRuleset, _variable_rule)
classes.VariableDerivative.__new__ = staticmethod(_new_diff)

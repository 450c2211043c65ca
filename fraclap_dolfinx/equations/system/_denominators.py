"""The signs of the denominators in an equation, by which a time step over a pole is recognised.

A term such as c / (K + c) is nearly constant on both sides of its pole. A step can leap from one
side to the other, and its error estimate then sees nothing. The true solution never crosses a pole.

Only quotients of rational expressions are watched, and only outside conditionals. Others often have
a removable singularity, as the rates of Hodgkin and Huxley do.
"""

from collections.abc import Iterator

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_type

from ..._arrays import Array
from ._system import System


def _denominators(node: classes.Expr, seen: set[classes.Expr]) -> Iterator[classes.Expr]:
    """Yield the denominators of the watched quotients in an expression."""
    if node not in seen and not isinstance(node, classes.Conditional):
        seen.add(node)
        for operand in node.ufl_operands:
            yield from _denominators(operand, seen)
        if isinstance(node, classes.Division) and not extract_type(node, classes.MathFunction):
            yield node.ufl_operands[1]


class DenominatorSigns:
    """A measure of where the denominators that depend on the unknowns are negative.

    Every method is collective.
    """

    def __init__(self, system: System) -> None:
        self._system, self._forms = system, []
        unknowns = {field.u for field in system.fields}
        computed = set(system.with_dependent_powers(system.inputs)) - unknowns
        for linear_form in (*system.rows, *system.arguments):
            integrals = expand_derivatives(linear_form.form).integrals() if linear_form.form else ()
            terms: list[ufl.Integral] = []
            for integral in integrals:
                for d in _denominators(integral.integrand(), set()):
                    functions = set(extract_coefficients(d))
                    is_watched = functions & unknowns and not functions & computed
                    if (
                        is_watched
                        and not extract_arguments(d)
                        and "interior" not in integral.integral_type()
                    ):
                        # Each has another irrational weight, so that two changes do not cancel.
                        weight = (len(terms) + 2) ** 0.3
                        terms.append(integral.reconstruct(ufl.conditional(d < 0, weight, 0.0)))
            if terms:
                compiler = linear_form.compiler
                self._forms.append((compiler, compiler("a denominator", ufl.Form(terms))))

    def differ(self, first: Array, second: Array) -> bool:
        """Return whether a denominator has another sign somewhere, in two states of the fields."""
        measures = []
        for state in (first, second) if self._forms else ():
            self._system.write(self._system.split(state))
            for compiler, form in self._forms:
                with compiler.assembling(form):
                    measures.append(fem.assemble_scalar(form))
        count = len(self._forms)
        return bool(count) and self._system.comm.any(measures[:count] != measures[count:])

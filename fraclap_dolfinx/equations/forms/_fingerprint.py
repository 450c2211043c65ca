"""A fingerprint of an equation's terms, by which a saved state is matched with its equation.

It is a hash of the expression trees as the user wrote them. Numbers count with their values. The
values of a `Function` or a `Constant` do not, since the user may change them between two calls.
UFL's own signature cannot serve, as it depends on the order in which the user made the objects.
"""

import hashlib
from collections.abc import Sequence
from functools import cache

import ufl
from ufl import classes

from ...discrete._operator import discretisation_of
from ...discrete.spaces._views import is_alias
from ._lowering import Row
from ._nodes import PowerMarker, RateMarker


def fingerprint(rows: Sequence[Row]) -> str:
    """Return a hash of the equations with their markers. It is a part of the saved format."""

    def hashed(*parts: object) -> str:
        return hashlib.sha256(" ".join(map(str, parts)).encode()).hexdigest()

    def of_form(form: ufl.Form | None) -> str:
        integrals = form.integrals() if form else ()
        terms = ((i.integral_type(), i.subdomain_id(), of_node(i.integrand())) for i in integrals)
        return hashed(*sorted(hashed(*term) for term in terms))

    @cache
    def of_node(node: classes.Expr) -> str:
        operands = [of_node(operand) for operand in node.ufl_operands]
        if isinstance(node, RateMarker):
            return hashed("Dt", node.order, *operands)
        if isinstance(node, PowerMarker):
            order = float(node.s) if isinstance(node.s, int | float) else "variable"
            operator = map(of_form, discretisation_of(node.A).frozen.given)
            return hashed("power", order, *operator, *operands)
        if isinstance(node, classes.Coefficient):
            return hashed("function", [is_alias(row.u, node) for row in rows])
        if isinstance(node, classes.RealValue):
            return hashed(float(node))
        if isinstance(node, classes.MultiIndex):
            return hashed(*(int(i) if isinstance(i, classes.FixedIndex) else "i" for i in node))
        is_commutative = isinstance(node, classes.Sum | classes.Product | classes.Inner)
        return hashed(type(node).__name__, *(sorted(operands) if is_commutative else operands))

    return hashed(*(hashed(of_form(row.form), *map(of_node, row.mass_terms)) for row in rows))

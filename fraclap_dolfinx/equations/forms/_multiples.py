"""Recognise that one form is a constant multiple of another, by comparing their factors."""

import math
from collections import Counter
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes


def _factors(e: Any) -> list[Any]:
    if isinstance(e, classes.Product):
        return [factor for operand in e.ufl_operands for factor in _factors(operand)]
    if isinstance(e, classes.Division):
        return [*_factors(e.ufl_operands[0]), 1 / e.ufl_operands[1]]
    return [e]


def _parts(form: ufl.Form) -> tuple[Any, Any]:
    """Return the constant factor of a form with one integral, and all else that defines it."""
    (integral,) = form.integrals()
    factors = _factors(
        expand_indices(remove_complex_nodes(expand_derivatives(integral.integrand())))
    )
    varying = Counter(
        f for f in factors if extract_type(f, (classes.FormArgument, classes.GeometricQuantity))
    )
    constant = math.prod(f for f in factors if f not in varying)
    return constant, (varying, integral.reconstruct(ufl.as_ufl(1)))


def constant_ratio(form: ufl.Form, other: ufl.Form) -> Any:
    """Return an expression c of numbers and constants with `form` = c `other`.

    Return None if there is none, or if it is not plain from the factors of a single integral.
    """
    if len(form.integrals()) != 1 or len(other.integrals()) != 1:
        return None
    (c, rest), (other_c, other_rest) = _parts(form), _parts(other)
    return c / other_c if rest == other_rest else None

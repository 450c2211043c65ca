"""Lumped terms, evaluated once for each node.

On elements of degree 1, the vertex rule turns the integral of f v into

    wᵢ f(xᵢ),    with the lumped mass wᵢ = ∫ vᵢ dx,

if f has one value at the node xᵢ (Thomée, Galerkin Finite Element Methods for Parabolic Problems,
Springer, 2006, chapter 15). Assembly would evaluate f there once for each cell around the node.
Here NumPy evaluates it on the arrays of the coefficients, and no form is compiled for it.

A term is left to assembly if it has a gradient, a coefficient in another space, or any operation
that `_OPERATIONS` lacks.
"""

import operator
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from ..._arrays import Array
from ...discrete.assembly._forms import FormCompiler, ghosts_updated
from ...discrete.mesh._environment import cell_vertices, cpp_object
from ...discrete.spaces._space import Space

# The nodes that are evaluated together. Their intermediate results then fit into the CPU's cache.
_BATCH_SIZE = 4096
# Powers up to this whole exponent are products, since NumPy's own are slow for negative numbers.
_MAX_PRODUCT_EXPONENT = 4


def _power(base: Any, exponent: Any) -> Any:
    if np.ndim(exponent) or exponent not in range(2, _MAX_PRODUCT_EXPONENT + 1):
        return base**exponent
    return base * (base if exponent == 2 else _power(base, exponent - 1))


# What FFCx's code does for each kind of node.
_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: _power,
    classes.Abs: abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.MinValue: np.fmin,
    classes.MaxValue: np.fmax,
    classes.Conditional: np.where,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
    classes.AndCondition: operator.and_,
    classes.OrCondition: operator.or_,
    classes.NotCondition: np.logical_not,
    classes.Indexed: operator.getitem,
}
# The terminals with one value at each node. A function is one only in a space like the form's.
_TERMINALS = (
    classes.RealValue,
    classes.Zero,
    classes.Constant,
    classes.Argument,
    classes.SpatialCoordinate,
    classes.MultiIndex,
)
# The terminals whose value differs from node to node.
_VARYING = fem.Function, classes.SpatialCoordinate


def _is_linear_lagrange(V: fem.FunctionSpace) -> bool:
    """Return whether the dofs of a space are its components' values at the vertices."""
    element = V.ufl_element()
    return (
        not element.is_mixed
        and element.family_name == "P"
        and element.degree == 1
        and not element.discontinuous
        and not len(V.component())
        and V.dofmap.index_map_bs == np.prod(V.value_shape, dtype=int)
    )


def _nodal_functions(form: ufl.Form, space: Space) -> set[fem.Function]:
    """Return the coefficients whose nodes are those of the space, in its order. Collective."""
    functions = form.coefficients()
    differs = [
        not _is_linear_lagrange(V) or not np.array_equal(V.dofmap.list, space.V.dofmap.list)
        for V in (f.function_space for f in functions)
    ]
    return {f for f, count in zip(functions, space.comm.sum(differs), strict=True) if not count}


def _summands(node: classes.Expr) -> Iterator[classes.Expr]:
    """Yield the terms of a sum. A sum times the test function counts as one too."""
    stack = [node]
    while stack:
        node = stack.pop()
        sums = [operand for operand in node.ufl_operands if isinstance(operand, classes.Sum)]
        if isinstance(node, classes.Sum):
            stack += node.ufl_operands
        elif isinstance(node, classes.Product) and len(sums) == 1:
            (factor,) = (operand for operand in node.ufl_operands if operand is not sums[0])
            if isinstance(factor, classes.Argument):
                stack += [term * factor for term in sums[0].ufl_operands]
            else:
                yield node
        else:
            yield node


def _is_nodal(term: classes.Expr, functions: Collection[fem.Function]) -> bool:
    return all(
        type(node) in _OPERATIONS or isinstance(node, _TERMINALS) or node in functions
        for node in unique_pre_traversal(term)
    )


class LumpedTerm:
    """A lumped integral of nodal terms, as a list of NumPy operations.

    Every scalar value has an axis for the test function's components, and then one for the nodes,
    where either may be broadcast. Calls are collective.
    """

    def __init__(self, name: str, integral: ufl.Integral, space: Space, compiler: FormCompiler):
        form, self._space = ufl.Form([integral]), space
        (v,) = form.arguments()
        ones = ufl.Form([integral.reconstruct(sum(v[i] for i in np.ndindex(v.ufl_shape)))])
        self._masses = compiler.vector(compiler(name, ones)).reshape(-1, space.block)
        # Outside the integral's subdomain the terms need not be finite.
        self._is_outside = np.flatnonzero(self._masses[:, 0] == 0)
        self._constants = list(map(cpp_object, form.constants()))
        nodes = list(unique_post_traversal(integral.integrand()))
        terminals = [node for node in nodes if not node.ufl_operands]
        others = [node for node in nodes if node.ufl_operands]
        slots = {node: slot for slot, node in enumerate(terminals + others)}
        self._program = [
            (_OPERATIONS[type(node)], [slots[operand] for operand in node.ufl_operands])
            for node in others
        ]
        self._result = slots[integral.integrand()]
        values = [(self._value(node), isinstance(node, _VARYING)) for node in terminals]
        self._batches = [
            (batch, [value[..., batch] if varies else value for value, varies in values])
            for start in range(0, len(self._masses), _BATCH_SIZE)
            for batch in [slice(start, start + _BATCH_SIZE)]
        ]

    def _value(self, node: classes.Expr) -> Any:
        """Return a terminal's value. That of a coefficient is a view, which follows its changes."""
        space, count = self._space, len(self._masses)
        if isinstance(node, classes.MultiIndex):
            return tuple(map(int, node))
        if isinstance(node, classes.Constant):
            return node.value
        if isinstance(node, classes.Argument):
            return np.eye(space.block).reshape(*node.ufl_shape, -1, 1) if node.ufl_shape else 1.0
        if isinstance(node, classes.SpatialCoordinate):
            x = np.zeros((space.size // space.block, 3))
            x[space.V.dofmap.list] = space.mesh.geometry.x[cell_vertices(space.mesh, ghosts=True)]
            return x[:count].T.copy()
        if isinstance(node, fem.Function):
            block = node.function_space.dofmap.index_map_bs
            values = node.x.array[: count * block].reshape(count, *node.ufl_shape)
            return np.moveaxis(values, 0, -1)
        return np.float64(float(node))

    def __call__(self) -> Array:
        """Return the load on the owned dofs."""
        load = np.empty(self._masses.shape)
        check = ghosts_updated(self._space.mesh.comm, (), self._constants, "a load or a form")
        with check, np.errstate(all="ignore"):
            for batch, terminals in self._batches:
                values = list(terminals)
                for operation, slots in self._program:
                    values.append(operation(*[values[slot] for slot in slots]))
                load[batch].T[...] = values[self._result]
            load *= self._masses
        load[self._is_outside] = 0.0
        return load.ravel()


def split_lumped(
    name: str, form: ufl.Form, space: Space, compiler: FormCompiler
) -> tuple[list[LumpedTerm], ufl.Form]:
    """Return the nodal terms of a linear form's lumped integrals, and its rest. Collective."""
    lumped, rest = [], []
    for integral in form.integrals():
        rule = integral.integral_type(), integral.metadata().get("quadrature_rule")
        if rule != ("cell", "vertex") or not _is_linear_lagrange(space.V):
            rest.append(integral)
            continue
        functions = _nodal_functions(form, space)
        integrand = strip_variables(expand_derivatives(integral.integrand()))
        integrand = expand_indices(remove_complex_nodes(integrand))
        terms = [term for term in _summands(integrand) if not isinstance(term, classes.Zero)]
        nodal = [term for term in terms if _is_nodal(term, functions)]
        # A sum that is all nodal stays as it is, with fewer products.
        if nodal:
            nodal = [integrand] if len(nodal) == len(terms) else nodal
            lumped.append(LumpedTerm(name, integral.reconstruct(sum(nodal)), space, compiler))
        if others := [term for term in terms if not _is_nodal(term, functions)]:
            rest.append(integral.reconstruct(sum(others)) if nodal else integral)
    return lumped, ufl.Form(rest)

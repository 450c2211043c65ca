"""Turn each kind of load into a vector."""

import numbers
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .. import _checks as check
from .._arrays import Array
from ._environment import compiled
from ._forms import Compiler, check_form, check_ingredients, owners_values
from ._space import Space

_UFL = ufl.Form | ufl.core.expr.Expr


def is_load_list(f: object, space: Space) -> bool:
    """Return whether `f` is several loads, and not the components of one constant vector."""
    if not isinstance(f, list | tuple):
        return False
    try:
        return check.reals("f", f).shape != space.V.value_shape if _is_numeric(f) else True
    except ValueError:
        return True


def _is_numeric(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_numeric, value))
    return isinstance(value, numbers.Number | np.ndarray)


class LoadAssembler:
    """Assembles b = m(f, v) for a field f, and a linear form as it stands."""

    def __init__(self, space: Space, compiler: Compiler, m: ufl.Form) -> None:
        self._space, self._compile, self._m = space, compiler, m

    @cached_property
    def _interpolant(self) -> fem.Function:
        return self._space.function(0.0)

    def __call__(self, name: str, f: object) -> Array:
        """Return the load vector on all owned dofs. Collective."""
        space = self._space
        space.geometry.check()
        with space.team.together():
            form = self._form(name, f)
        is_zero = form is None
        if space.team.any(is_zero) and space.team.any(not is_zero):
            raise ValueError(f"{name} must be the same on every rank")
        if is_zero:
            return np.zeros(space.owned)
        contributions, is_compiled = np.zeros(space.size), isinstance(form, fem.Form)
        form = form if is_compiled else self._compile(name, form)
        with nullcontext() if is_compiled else space.geometry.centred(), owners_values(form):
            fem.assemble_vector(contributions, form)
        b = space.accumulate(contributions)
        if space.team.any(~np.isfinite(b)):
            raise ValueError(f"{name} has values that are not finite (NaN or infinite)")
        return b

    def _form(self, name: str, f: Any) -> Any:
        """Return the linear form of a load, or None if it is symbolically zero."""
        space = self._space
        if isinstance(f, fem.Form):
            if f.rank != 1 or compiled(f.function_spaces[0]) is not compiled(space.V):
                raise ValueError(f"{name} must be a linear form on V")
            return f
        if isinstance(f, ufl.Form):
            if f.empty() or all(isinstance(i.integrand(), ufl.classes.Zero) for i in f.integrals()):
                return None
            check_form(name, f, 1, space)
            return f
        field = self._field(name, f)
        if isinstance(field, ufl.classes.Zero):
            return None
        return ufl.replace(self._m, {self._m.arguments()[1]: field})

    def _field(self, name: str, f: Any) -> Any:
        space, shape = self._space, self._space.V.value_shape
        if _is_numeric(f):
            values = check.reals(name, f)
            if values.shape != shape and values.shape in ((space.size,), (space.owned,)):
                raise ValueError(
                    f"{name} is a plain array with the shape of V's dofs, which could mean two "
                    "things: copy a field's values into u.x.array and pass that Function"
                )
            is_zero = values.ndim == 0 and values == 0
            f = fem.Constant(space.mesh, np.zeros(shape) if is_zero else values)
        elif isinstance(f, ufl.core.expr.Expr):
            if ufl.algorithms.extract_arguments(f):
                raise ValueError(f"{name} has a test or trial function: multiply it by a measure")
            check_ingredients(name, f, space)
        elif callable(f):
            return self._interpolated(name, f)
        else:
            raise TypeError(
                f"{name} must be a number, a Constant, a Function, a UFL expression, a callable of "
                f"x or a linear form, not {type(f).__name__}"
            )
        if f.ufl_shape != shape or f.ufl_free_indices:
            raise ValueError(f"{name} has the shape {f.ufl_shape}, but V has the shape {shape}")
        return f

    def _interpolated(self, name: str, f: Any) -> fem.Function:
        block = self._space.block

        def checked(x: Array) -> Array:
            values = np.asarray(f(x))
            if values.dtype.kind not in "iufb":
                raise TypeError(f"{name} must return real numbers, not {values.dtype}")
            if block == 1 and values.shape in ((), x.shape[1:]):
                return np.broadcast_to(values, x.shape[1:]).astype(float)
            if values.shape not in ((block, x.shape[1]), (*self._space.V.value_shape, x.shape[1])):
                raise ValueError(
                    f"{name} returned the shape {values.shape} for {x.shape[1]} points, but V has "
                    f"the shape {self._space.V.value_shape}"
                )
            return np.ascontiguousarray(values.reshape(block, x.shape[1]), dtype=float)

        self._interpolant.interpolate(checked)
        return self._interpolant

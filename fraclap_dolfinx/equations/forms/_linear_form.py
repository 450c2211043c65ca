"""A linear form of an equation, with its derivatives and the magnitude of its terms."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from ..._arrays import Array
from ...algebra.runtime._ownership import OwnedDict, ResourceOwner
from ...discrete.assembly._forms import FormCompiler, is_zero
from ...discrete.spaces._space import Space
from ._blocks import SparseBlock
from ._lumped import split_lumped
from ._magnitude import magnitude

Functions: TypeAlias = Collection[fem.Function]


class PartialDerivative(NamedTuple):
    """The derivative of a linear form with respect to one function, as a sparse block."""

    function: fem.Function
    block: SparseBlock


class LinearForm(ResourceOwner):
    """The linear form `form`(v) + Σ m(f, v), summed over the functions f in `mass_terms`.

    Here v is the test function, and m is the bilinear form of `mass`, so those terms need only a
    matrix-vector product. Every method that compiles or assembles is collective.
    """

    def __init__(
        self,
        name: str,
        form: ufl.Form | None,
        mass_terms: Sequence[fem.Function],
        mass: SparseBlock,
        space: Space,
        compiler: FormCompiler,
    ) -> None:
        self._name, self.form, self._mass_terms, self.mass = name, form, mass_terms, mass
        self.space, self.compiler = space, compiler
        self._coefficients = form.coefficients() if form else ()
        self._functions = {*mass_terms, *self._coefficients}
        self._compiled: dict[tuple[frozenset[fem.Function], bool], list[Callable[[], Array]]] = {}
        self._blocks = self.own(OwnedDict[fem.Function, SparseBlock | None]())

    def has(self, functions: Functions) -> bool:
        """Return whether any of these functions occurs in the form or in the mass terms."""
        return not self._functions.isdisjoint(functions)

    def vanishes_with(self, functions: Functions) -> bool:
        """Return whether `form` has some of these functions, and simplifies to 0 if they are 0."""
        zeros = {f: ufl.zero(*f.ufl_shape) for f in self._coefficients if f in set(functions)}
        try:
            return bool(zeros) and is_zero(ufl.replace(self.form, zeros))
        except (ArithmeticError, ValueError):  # as for a division by one of them
            return False

    def _compile(self, dropped: Functions, as_magnitude: bool) -> list[Callable[[], Array]]:
        """Return functions whose loads add up to that of `form`, as in `__call__`."""
        zeros = {function: ufl.zero(*function.ufl_shape) for function in dropped}
        form = ufl.replace(self.form, zeros) if zeros else self.form
        if not form or is_zero(form):
            return []
        form = magnitude(form) if as_magnitude else form
        lumped, rest = split_lumped(self._name, form, self.space, self.compiler)
        if is_zero(rest):
            return [*lumped]
        return [*lumped, partial(self.compiler.vector, self.compiler(self._name, rest))]

    def __call__(self, omitted: Functions = (), as_magnitude: bool = False) -> Array:
        """Assemble the load on the owned dofs, with the `omitted` functions set to zero.

        With `as_magnitude`, sum the absolute values of the terms instead.
        """
        key = frozenset(self._functions.intersection(omitted)), as_magnitude
        if key not in self._compiled:
            self._compiled[key] = self._compile(*key)
        total = np.zeros(self.space.owned)
        for part in self._compiled[key]:
            total += part()
        for function in self._mass_terms:
            if function not in omitted:
                values = abs(function.x.array) if as_magnitude else function.x.array
                total += self.mass.times(values)
        return total

    def partial_derivatives(self, functions: Functions) -> list[PartialDerivative]:
        """Return the non-zero derivatives with respect to these functions, without assembling them.

        A function that is both in the mass terms and in `form` gets a derivative for each.
        """
        partials = [
            PartialDerivative(function, self.mass)
            for function in self._mass_terms
            if function in functions
        ]
        for function in functions:
            if self.form and function not in self._blocks:
                self._blocks[function] = SparseBlock.derivative(
                    self._name, self.form, function, self.space, self.compiler
                )
            if block := self._blocks.get(function):
                partials.append(PartialDerivative(function, block))
        return partials

"""A linear form of an equation, with its derivatives and the magnitude of its terms."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from ..._arrays import Array
from ...algebra.runtime._ownership import OwnedDict, ResourceOwner
from ...discrete.assembly._forms import FormCompiler, is_zero
from ...discrete.spaces._space import Space
from ._blocks import SparseBlock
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
        self._compiled: dict[tuple[frozenset[fem.Function], bool], fem.Form | None] = {}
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

    def _compile(self, omitted: Functions, as_magnitude: bool) -> fem.Form | None:
        """Return the compiled form for `__call__`, or None if it is zero. Forms are cached."""
        dropped = frozenset(omitted).intersection(self._coefficients)
        if self.form and (dropped, as_magnitude) not in self._compiled:
            zeros = {function: ufl.zero(*function.ufl_shape) for function in dropped}
            form = ufl.replace(self.form, zeros) if zeros else self.form
            self._compiled[dropped, as_magnitude] = None
            if not is_zero(form):
                form = magnitude(form) if as_magnitude else form
                self._compiled[dropped, as_magnitude] = self.compiler(self._name, form)
        return self._compiled.get((dropped, as_magnitude))

    def __call__(self, omitted: Functions = (), as_magnitude: bool = False) -> Array:
        """Assemble the load on the owned dofs, with the `omitted` functions set to zero.

        With `as_magnitude`, sum the absolute values of the terms instead.
        """
        form = self._compile(omitted, as_magnitude)
        total = np.zeros(self.space.owned) if form is None else self.compiler.vector(form)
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

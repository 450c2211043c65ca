"""The Jacobian of the residual, applied matrix-free by the chain rule.

Let w = φ(A) M⁻¹ b(u) be a power: a function φ of an operator A with the mass matrix M, where b is
the load of the power's argument. The Jacobian of the residual F(u, w) then maps δu to

    ∂F/∂u δu + ∂F/∂w φ(A) M⁻¹ ∂b/∂u δu,

where the three partial derivatives are sparse matrices.

A solver has one unknown x for each field. A change δx changes each input of the system (the field
or one of its time derivatives) by c δx, where c is the *input coefficient*. In a steady solve, c is
1 for the field and 0 for a time derivative. In an implicit step of length h, c is about h⁻ᵏ for a
derivative of order k.
"""

from collections.abc import Mapping, Sequence
from copy import copy

import numpy as np
from dolfinx import fem

from ..._arrays import Array
from ..forms._linear_form import PartialDerivative
from ._system import System

# From this input coefficient on, the Jacobian counts as not finite. Such a coefficient comes from a
# tiny time step, and could overflow in a product.
MAX_INPUT_COEFFICIENT = 1e200


def _product(
    partials: Sequence[PartialDerivative], changes: Mapping[fem.Function, Array]
) -> Array | None:
    """Return the sum of each partial derivative times its function's change, or None if empty."""
    loads = [block.times(changes[function]) for function, block in partials if function in changes]
    return sum(loads[1:], loads[0]) if loads else None


class Jacobian:
    """The Jacobian at the present values of the inputs and the powers.

    The constructor assembles the sparse blocks. All Jacobians of a system share those blocks, so an
    earlier one changes too. Every method is collective.

    Attributes:
        input_coefficients: For each input with a non-zero coefficient, the index of its field and
            that coefficient.
        arguments: The partial derivatives of each power's argument.
        rows: The partial derivatives of each field's equation.
        blocks: All those sparse blocks.
        block_norms: Their Frobenius norms.
        diagonal: A diagonal matrix that is added to the derivative, or None.
        is_finite: Whether those norms are finite, and no input coefficient is near overflow.
    """

    def __init__(self, system: System, input_coefficients: Sequence[float]) -> None:
        self.system = system
        triples = zip(system.inputs, system.input_fields, input_coefficients, strict=True)
        self.input_coefficients = {
            function: (field_index, coefficient)
            for function, field_index, coefficient in triples
            if coefficient
        }
        changing = system.with_dependent_powers(self.input_coefficients)
        self.arguments = [form.partial_derivatives(changing) for form in system.arguments]
        self.rows = [form.partial_derivatives(changing) for form in system.rows]
        self.blocks = blocks = [
            partial.block.assemble()
            for partials in (*self.arguments, *self.rows)
            for partial in partials
        ]
        self.block_norms = np.array([block.frobenius_norm for block in blocks])
        self._version = system.rtol, [(block, block.version) for block in blocks]
        self._coefficients = input_coefficients
        self.diagonal: Array | None = None
        self.is_finite = bool(
            np.isfinite(self.block_norms).all()
            and np.max(input_coefficients) < MAX_INPUT_COEFFICIENT
        )

    def plus_diagonal(self, diagonal: Array) -> "Jacobian":
        """Return this Jacobian with a diagonal matrix added."""
        result = copy(self)
        result.diagonal = diagonal
        return result

    def resembles(self, other: "Jacobian", tolerance: float) -> bool:
        """Return whether another one differed only in its input coefficients, by this fraction."""
        pairs = zip(self._coefficients, other._coefficients, strict=True)
        is_close = all(abs(new - old) <= tolerance * abs(old) for new, old in pairs)
        is_plain = self.diagonal is None and other.diagonal is None
        return is_close and is_plain and self._version == other._version

    def schur_diagonal(self, index: int, is_free: Array) -> Array:
        """Estimate each field's part in the diagonal of one field's Schur complement.

        The parts are multiples of the mass matrix's diagonal D, from Rayleigh quotients of random
        vectors. If the field's own block is not zero, that is the only part. Otherwise the part of
        the field k is that of −Jᵢₖ Jₖₖ⁻¹ Jₖᵢ, with Jₖₖ replaced by a multiple of D too.
        """
        system, weights = self.system, self.system.weights**2
        selectors = np.eye(len(system.fields))

        def quotient(z: Array, load: Array) -> float:
            numerator, denominator = system.comm.sum([z @ load, z @ (weights * z)])
            return float(numerator / denominator) if denominator else 0.0

        probes = [system.probe(k) * is_free for k in range(len(selectors))]
        loads = self(probes[index]) * is_free
        parts = selectors[index] * quotient(probes[index], loads)
        for k in np.flatnonzero(system.load_norms(loads) * (not parts.any())):
            if own := quotient(probes[k], self(probes[k])):
                response = system.expand(selectors[k]) * loads / (own * weights)
                parts[k] = -quotient(probes[index], self(response))
        return parts

    def residual_change(self, changes: Mapping[fem.Function, Array]) -> Array:
        """Return the residual's linearised change, for changes of inputs on the owned dofs.

        The changes also propagate through every power that depends on them.
        """
        system, changes = self.system, dict(changes)
        for power, partials in zip(system.powers, self.arguments, strict=True):
            if (load := _product(partials, changes)) is not None:
                changes[power.function] = power.apply(load)
        return self.apply_rows(changes)

    def apply_rows(self, changes: Mapping[fem.Function, Array]) -> Array:
        """Return the residual's linearised change, without propagating through the powers."""
        loads = [_product(partials, changes) for partials in self.rows]
        pairs = zip(loads, self.system.fields, strict=True)
        return self.system.join_loads(
            [np.zeros(f.space.owned) if b is None else b for b, f in pairs]
        )

    def changes(self, x: Array) -> dict[fem.Function, Array]:
        """Return the change of each input on its owned dofs, if the unknown changes by x."""
        pairs = zip(self.system.fields, self.system.split(x), strict=True)
        dof_values = [field.dofs.to_owned(part) for field, part in pairs]
        return {
            function: coefficient * dof_values[field_index]
            for function, (field_index, coefficient) in self.input_coefficients.items()
        }

    def __call__(self, x: Array) -> Array:
        """Return the Jacobian times x, zero on the Dirichlet dofs. It is inf if x is not finite."""
        if not self.system.is_finite(x):
            return np.full(len(x), np.inf)
        product = self.residual_change(self.changes(x))
        return product if self.diagonal is None else product + self.diagonal * x

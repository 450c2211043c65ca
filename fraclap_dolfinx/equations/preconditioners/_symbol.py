"""The symbol of the Jacobian: a small matrix function of A's eigenvalue λ and the position x.

This is a frozen-coefficient approximation for the fields in one function space. Each sparse block
is approximated by c₀(x) M + c₁(x) S, where M and S are A's mass and stiffness matrices, and the
coefficients come from the block's diagonal. On an eigenvector of A the block then acts as c₀ + c₁λ,
and a power acts as φ(λ). The chain rule combines these into the *symbol* σ(λ, x), which has a row
and a column for each component of each field. For example, Aˢu + u³ has the symbol λˢ + 3u(x)².

The nodes are sorted into *bins* by the size of σ, and each bin gets the symbol of its mean
coefficients. Arrays of symbols have the axes: bin or node, λ, row, column. See "The Jacobian and
its preconditioner" in docs/method_equations.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._arrays import TINY, Array
from ...scalar._interval import Interval
from ..forms._blocks import SparseBlock
from ..forms._linear_form import PartialDerivative
from ..forms._lowering import is_in_space
from ..system._jacobian import Jacobian
from ..system._powers import Operator

# The largest ratio between the symbols of neighbouring bins, unless that needs too many bins. A
# symbol that varies by less gets one bin. Bins are cheap, since all share one pass over the poles.
_BIN_RATIO = 2
# The most intervals between bins. More bins would cost more than they save in iterations.
_MAX_BIN_INTERVALS = 24
# The largest ratio of symbols that the bins cover, for the same reason. Nodes with a smaller symbol
# join the lowest bin.
_MAX_BINNED_RANGE = 1e12
# The number of eigenvalues at which the nodes' symbols are compared. A few suffice, since the
# symbol is smooth in log λ.
_NUM_SAMPLES = 5
_SAMPLE_FRACTIONS = np.linspace(0, 1, _NUM_SAMPLES)
# A symbol whose terms cancel by more than this factor is too close to singular for a few poles to
# fit its inverse.
_MAX_CANCELLATION = 4.0
# Terms of the opposite sign cancel no more than that while they are this fraction of the magnitude.
_MAX_OPPOSING_FRACTION = (1 - 1 / _MAX_CANCELLATION) / 2
# The limit on the cancellation on the null space. It is looser because no poles are fitted there,
# but a mean of coefficients that nearly cancel is still unreliable.
_MAX_NULLSPACE_CANCELLATION = 10.0
# A part of a symbol, or a difference of two symbols, counts as round-off under this fraction of the
# magnitude. That leaves a wide margin over the rounding errors of assembly and of averaging.
_ROUNDOFF_TOLERANCE = 1e-9
# A finite stand-in for an infinite logarithm, far beyond that of any floating-point number.
_HUGE_LOG = 1e4


class ValueAndMagnitude(NamedTuple):
    """A symbol or a coefficient, with its magnitude: the sum of its terms' absolute values."""

    value: Array
    magnitude: Array


class _BlockSymbol(NamedTuple):
    """The symbol c₀ + c₁λ of one sparse block.

    Attributes:
        function: The input or the power on which the block acts.
        coefficients: c₀ and c₁, with the axes: which of the two, node, row, column.
        is_inner: Whether the block belongs to the argument of a power, or to an equation that has
            neither a power nor diffusion.
        has_diffusion: Whether c₁ may differ from zero.
    """

    function: fem.Function
    coefficients: Array
    is_inner: bool
    has_diffusion: bool


def _samples(interval: Interval) -> Array:
    """Return the eigenvalues at which symbols are compared."""
    return interval.lower * (interval.upper / interval.lower) ** _SAMPLE_FRACTIONS


def _times(left: Array, right: Array) -> Array:
    """Return `left @ right`, by a faster elementwise product if the inner dimension is 1."""
    return left * right if left.shape[-1] == 1 else left @ right


def _magnitude_with_signs(terms: ValueAndMagnitude, signs: Array) -> Array:
    """Return the sum of the absolute values of only those terms that have the given signs."""
    # If the positive terms sum to p and the negative to −n, the value is p − n and the magnitude
    # is p + n.
    return np.maximum(terms.magnitude + signs * terms.value, 0) / 2


def _leading_signs(terms: ValueAndMagnitude) -> Array:
    """Return the sign of each entry of a symbol at the largest λ."""
    return np.where(terms.value[:, -1:] < 0, -1.0, 1.0)


def _cancellation(inverse: Array, magnitude: Array) -> float:
    """Return the largest trace(|σ⁻¹| magnitude) per row. For a scalar, it is magnitude / |σ|."""
    traces = np.einsum("kij,kji->k", np.abs(inverse), magnitude)
    return float(traces.max(initial=0.0)) / inverse.shape[-1]


def _regular_inverse(value: Array, magnitude: Array, max_cancellation: float) -> Array | None:
    """Return the symbol's inverse at each λ, or None if the symbol is nearly singular.

    It counts as nearly singular if its determinant vanishes or changes sign along λ, or if its
    terms cancel by more than the factor `max_cancellation`.
    """
    is_scalar = value.shape[-1] == 1
    signs = np.sign(value.ravel()) if is_scalar else np.linalg.slogdet(value)[0]
    if not (signs == signs[0]).all() or not signs[0]:
        return None
    inverse = 1 / value if is_scalar else np.linalg.inv(value)
    return inverse if _cancellation(inverse, magnitude) <= max_cancellation else None


def _bin_inverse(value: Array, magnitude: Array) -> ValueAndMagnitude:
    """Return the inverse of one bin's symbol, or of a substitute if that is nearly singular.

    The first substitute drops the terms whose sign opposes the leading one. The second keeps only
    the diagonal, made monotone in λ. The result's magnitude is |σ⁻¹| m |σ⁻¹|, for the symbol's
    magnitude m. That is the first-order change of the inverse if every term changes by its own
    size.
    """
    signs = _leading_signs(ValueAndMagnitude(value[None], magnitude[None]))[0]
    if (inverse := _regular_inverse(value, magnitude, _MAX_CANCELLATION)) is None:
        magnitude = _magnitude_with_signs(ValueAndMagnitude(value, magnitude), signs)
        inverse = _regular_inverse(signs * magnitude, magnitude, _MAX_CANCELLATION)
    if inverse is None:
        monotone = np.maximum.accumulate(np.einsum("kii->ki", magnitude))
        monotone = np.where(monotone > 0, monotone, np.where(monotone[-1] > 0, monotone[-1], 1.0))
        magnitude = monotone[..., None] * np.eye(magnitude.shape[-1])
        inverse = signs * np.eye(magnitude.shape[-1]) / monotone[..., None]
    return ValueAndMagnitude(inverse, np.abs(inverse) @ magnitude @ np.abs(inverse))


def _inverse(terms: ValueAndMagnitude) -> ValueAndMagnitude:
    """Return `_bin_inverse` for every bin."""
    with np.errstate(all="ignore"):
        return ValueAndMagnitude(*map(np.array, zip(*map(_bin_inverse, *terms), strict=True)))


class Symbol:
    """The symbol of a group of fields, as a function of the eigenvalues of one operator.

    Every method is collective.

    Attributes:
        memberships: The weight of each node (column) in each bin (row). The weights are hat
            functions of log |σ|, which form a partition of unity.
        bins_apply_to_result: Whether the memberships multiply the preconditioner's result, and not
            the residual. That suits a coefficient that varies inside the argument of a power.
        is_definite: Whether the symbol is scalar, and terms of one sign dominate at every node.
    """

    def __init__(
        self, jacobian: Jacobian, fields: Sequence[int], operator: Operator, is_free: Array
    ) -> None:
        """`fields` has the indices of the group's fields, and `is_free` marks the free nodes."""
        system = jacobian.system
        self._fields = fields
        self._operator = operator
        self._comm = system.comm
        self._input_coefficients = jacobian.input_coefficients
        self._num_components = operator.space.block
        triples = zip(system.powers, system.arguments, jacobian.arguments, strict=True)
        self._powers = [
            (power, self._symbols_of(partials, argument.mass, is_inner=True))
            for power, argument, partials in triples
            if is_in_space(power.function, operator.space)
        ]
        self._rows = [self._symbols_of_row(jacobian.rows[i]) for i in fields]
        in_arguments = [symbol for _, symbols in self._powers for symbol in symbols]
        self._block_symbols = in_arguments + sum(self._rows, [])
        # Each block's coefficients at every node.
        self._nodal = [
            ValueAndMagnitude(block.coefficients, np.abs(block.coefficients))
            for block in self._block_symbols
        ]
        # For an input, the symbol of its derivative with respect to the group's unknowns is a
        # multiple of rows of the identity.
        identity = np.eye(len(fields) * self._num_components)
        rows = dict(zip(fields, identity.reshape(len(fields), -1, len(identity)), strict=True))
        self._of_inputs = {
            f: coefficient * rows[field_index]
            for f, (field_index, coefficient) in self._input_coefficients.items()
            if field_index in rows
        }
        self._masses = operator.mass.diagonal[:, 0] * is_free
        self._global_means = self._means(np.ones((1, len(is_free))))
        self._find_bins(is_free)
        self._bin_means = (
            self._means(self.memberships) if len(self.memberships) > 1 else self._global_means
        )

    def _symbols_of(
        self, partials: Sequence[PartialDerivative], mass: SparseBlock, is_inner: bool
    ) -> list[_BlockSymbol]:
        """Return the symbols of the blocks that act on functions in the operator's space."""
        block_symbols = []
        masses = np.maximum(mass.diagonal, TINY)[..., None]
        for function, block in partials:
            if is_in_space(function, self._operator.space):
                # At each node, the reaction part is c₀ Mᵢᵢ, and the rest of the block is c₁ Sᵢᵢ.
                if block.reaction:
                    reaction = block.reaction.assemble().node_blocks
                else:
                    reaction = 0 * block.node_blocks
                ratios = self._operator.diagonal_ratios.by_node
                diffusion = (block.node_blocks - reaction) / ratios[..., None]
                coefficients = np.array([reaction, diffusion]) / masses
                has_diffusion = block.reaction is not block
                block_symbols.append(_BlockSymbol(function, coefficients, is_inner, has_diffusion))
        return block_symbols

    def _symbols_of_row(self, partials: Sequence[PartialDerivative]) -> list[_BlockSymbol]:
        """Return the symbols of the blocks in one field's equation."""
        is_inner = all(
            f in self._input_coefficients and block.reaction is block for f, block in partials
        )
        return self._symbols_of(partials, self._operator.mass, is_inner)

    def _means(self, memberships: Array) -> list[ValueAndMagnitude]:
        """Return each block's coefficients, averaged over each bin with the mass as weight."""
        weights = memberships * self._masses
        # Each array of sums has the axes: c₀ or c₁, bin, row and column.
        by_node = (
            part.reshape(2, len(weights.T), self._num_components**2)
            for pair in self._nodal
            for part in pair
        )
        sums = self._comm.sums(of=[weights @ part for part in by_node], totals=weights.sum(axis=1))
        shape = len(self._nodal), 2, 2, len(weights), self._num_components, self._num_components
        means = sums["of"].reshape(shape) / np.maximum(sums["totals"], TINY)[:, None, None]
        return [ValueAndMagnitude(*pair) for pair in means]

    def _chain_rule(
        self, coefficients: Sequence[Array], lam: Array, phis: Sequence[Array]
    ) -> Array:
        """Return the symbol at `lam`, from each block's coefficients and each power's values.

        `coefficients` has the order of `_block_symbols`, in which `total` consumes it. `phis` has
        the values of each power's φ at `lam`.
        """
        count = len(self._fields) * self._num_components
        remaining = iter(coefficients)
        derivatives = dict(self._of_inputs)  # the powers' symbols join those of the inputs

        def total(block_symbols: Sequence[_BlockSymbol]) -> Array:
            result = np.zeros((1, len(lam), self._num_components, count))
            for block_symbol, (c0, c1) in zip(block_symbols, remaining, strict=False):
                if block_symbol.function in derivatives:
                    factor = c0[:, None]
                    if block_symbol.has_diffusion:
                        factor = factor + c1[:, None] * lam[:, None, None]
                    result = result + _times(factor, derivatives[block_symbol.function])
            return result

        for (power, block_symbols), phi in zip(self._powers, phis, strict=True):
            derivatives[power.function] = phi[:, None, None] * total(block_symbols)
        rows = list(map(total, self._rows))
        return np.concatenate(np.broadcast_arrays(*rows), axis=2) if len(rows) > 1 else rows[0]

    def _evaluate(self, coefficients: Sequence[ValueAndMagnitude], lam: Array) -> ValueAndMagnitude:
        """Return the symbol and its magnitude at `lam`, for the given coefficients of the blocks.

        For a power of another operator, λ is scaled by the ratio of the operators' mean Sᵢᵢ/Mᵢᵢ.
        """
        mean_ratio = self._operator.diagonal_ratios.mean
        phis = [
            power.values(lam * (power.operator.diagonal_ratios.mean / mean_ratio))
            for power, _ in self._powers
        ]
        values = [coefficient.value for coefficient in coefficients]
        magnitudes = [coefficient.magnitude for coefficient in coefficients]
        with np.errstate(all="ignore"):
            return ValueAndMagnitude(
                self._chain_rule(values, lam, phis),
                self._chain_rule(magnitudes, lam, list(map(np.abs, phis))),
            )

    def _log_magnitudes(
        self, terms: ValueAndMagnitude, signs: Array, is_free: Array
    ) -> tuple[Array, float]:
        """Return log(|σ| / min |σ|) at each node, and its maximum over the free nodes.

        Both are taken at the sample of λ where σ varies most over the nodes. |σ| includes only the
        terms with the leading signs, and is a determinant if σ is a matrix. The minimum is over the
        free nodes, but is at least their maximum divided by `_MAX_BINNED_RANGE`.
        """
        magnitudes = _magnitude_with_signs(terms, signs)
        count = signs.shape[-1]
        if count > 1:
            # With the lower triangle negated, the two products in a 2 × 2 minor do not cancel.
            logs = np.linalg.slogdet(magnitudes * (1 - 2 * np.tri(count, k=-1)))[1]
        else:
            logs = np.log(magnitudes[..., 0, 0] + TINY)
        logs = np.broadcast_to(logs, (len(is_free), _NUM_SAMPLES))
        if not np.isfinite(logs).all():
            logs = np.nan_to_num(logs, posinf=0, neginf=-_HUGE_LOG)
        of_free = logs[is_free].T.copy()  # NumPy reduces a last axis far faster
        local_highs = of_free.max(axis=1, initial=-_HUGE_LOG)
        local_lows = of_free.min(axis=1, initial=_HUGE_LOG)
        ends = self._comm.gathered(np.array([local_highs, local_lows]))
        highs = ends[:, 0].max(axis=0)
        spreads = np.clip(highs - ends[:, 1].min(axis=0), 0, np.log(_MAX_BINNED_RANGE))
        sample = spreads.argmax()
        log_magnitudes = np.clip(
            logs[:, sample] - highs[sample] + spreads[sample], 0, spreads[sample]
        )
        return log_magnitudes, float(spreads[sample])

    def _find_bins(self, is_free: Array) -> None:
        """Set the public attributes."""
        lam = _samples(self._operator.A_h.interval())
        signs = _leading_signs(self._evaluate(self._global_means, lam))
        terms = self._evaluate(self._nodal, lam)
        opposing = _magnitude_with_signs(terms, -signs)
        # The samples leave out a null space, on which any opposing term might cancel the others.
        limit = _ROUNDOFF_TOLERANCE if self._operator.A_h.nullspace.dim else _MAX_OPPOSING_FRACTION
        is_mixed = self._comm.any(opposing > limit * terms.magnitude)
        self.is_definite = signs.size == 1 and not is_mixed
        log_magnitudes, spread = self._log_magnitudes(terms, signs, is_free)
        self.memberships = np.ones((1, len(is_free)))
        self.bins_apply_to_result = False
        if spread <= np.log(_BIN_RATIO):
            return
        intervals = min(int(np.ceil(spread / np.log(_BIN_RATIO))), _MAX_BIN_INTERVALS)
        # Bin b has a hat function that peaks at the position b. Empty bins are dropped.
        positions = log_magnitudes * (intervals / spread)
        memberships = np.maximum(1 - np.abs(positions - np.arange(intervals + 1)[:, None]), 0)
        memberships = memberships[self._comm.sum(memberships @ self._masses) > 0]
        self.memberships = memberships / np.maximum(memberships.sum(axis=0), TINY)
        # The bins apply to the result if the inner blocks cause more than half of the spread.
        if any(block_symbol.is_inner for block_symbol in self._block_symbols):
            triples = zip(self._block_symbols, self._global_means, self._nodal, strict=True)
            outer = [mean if block.is_inner else nodal for block, mean, nodal in triples]
            _, outer_spread = self._log_magnitudes(self._evaluate(outer, lam), signs, is_free)
            self.bins_apply_to_result = outer_spread < spread / 2

    def inverse(self, operator: Operator, lam: Array) -> ValueAndMagnitude:
        """Return each bin's inverse symbol, at eigenvalues of an operator in the same space."""
        ratio = self._operator.diagonal_ratios.mean / operator.diagonal_ratios.mean
        return self._comm.on_root(_inverse, self._evaluate(self._bin_means, ratio * lam))

    def underestimation(self) -> float:
        """Return about the factor by which the substitutes of `_bin_inverse` may be too small.

        The terms of a matrix can cancel at every λ, as for a fast exchange between two fields.
        Those of a scalar cancel only near single values of λ, and a Krylov method finds such modes.
        """
        if len(self._fields) * self._num_components == 1:
            return 1.0
        A_h = self._operator.A_h
        lam = _samples(A_h.interval())
        terms = self._evaluate(self._bin_means, np.r_[lam, 0.0] if A_h.nullspace.dim else lam)
        with np.errstate(all="ignore"):
            is_regular = np.linalg.slogdet(terms.value)[0] != 0
            factor = _cancellation(np.linalg.inv(terms.value[is_regular]), terms[1][is_regular])
        is_singular = not is_regular[:, :_NUM_SAMPLES].all()
        return self._comm.max([1.0, np.inf if is_singular else factor / _MAX_CANCELLATION])

    def local(self) -> Array:
        """Return the diagonal of the symbol without powers and diffusion, by node."""
        values = [coefficient.value for coefficient in self._nodal]
        symbol = self._chain_rule(values, np.zeros(1), [np.zeros(1)] * len(self._powers))
        return np.einsum("nii->ni", symbol[:, 0])

    def on_nullspace(self) -> "NullSpaceInverse":
        """Return the inverse at λ = 0, which a fit on the rest of the spectrum cannot give."""
        interval = self._operator.A_h.interval()
        terms = self._evaluate(self._global_means, np.array([0, interval.lower, interval.upper]))
        bins = self._evaluate(self._bin_means, np.zeros(1))
        return self._comm.on_root(_nullspace_part, terms, bins)


class NullSpaceInverse(NamedTuple):
    """The inverse of the domain's mean symbol, on the null space and next to it.

    Attributes:
        inverse: The inverse at λ = 0, or `at_lowest` if the symbol is nearly singular there.
        at_lowest: The inverse at the lowest non-zero eigenvalue, with the substitutes of
            `_bin_inverse`.
        is_uniform: Whether all bins have the same symbol at λ = 0.
    """

    inverse: Array
    at_lowest: Array
    is_uniform: bool


def _nullspace_part(mean: ValueAndMagnitude, bins: ValueAndMagnitude) -> NullSpaceInverse:
    """Invert `mean`, given at 0 and at the spectrum's ends. `bins` is given at λ = 0."""
    at_lowest = _inverse(ValueAndMagnitude(mean.value[:, 1:], mean.magnitude[:, 1:]))
    value, magnitude = mean.value[0, :1], mean.magnitude[0, :1]
    with np.errstate(all="ignore"):
        inverse = _regular_inverse(value, magnitude, _MAX_NULLSPACE_CANCELLATION)
    is_uniform = bool((np.abs(bins.value - value) <= _ROUNDOFF_TOLERANCE * magnitude).all())
    chosen = at_lowest.value[0, 0] if inverse is None else inverse[0]
    return NullSpaceInverse(chosen, at_lowest.value[0, 0], is_uniform)

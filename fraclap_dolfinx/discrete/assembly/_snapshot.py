"""Snapshots of the values of a user's coefficients, and forms that are evaluated at a snapshot.

A user may change a `Function` or a `Constant` after passing it in a form. An operator must keep the
old values until it is updated. So it assembles `FrozenForms`, which have private copies of the
coefficients, and compares a `CoefficientSnapshot` with the originals to detect a change.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from ..._arrays import Array
from ..spaces._space import Space

Coefficient: TypeAlias = fem.Function | fem.Constant


def _values(coefficient: Coefficient) -> Array:
    """Return a coefficient's values without ghosts, as a writable array that is not a copy."""
    if isinstance(coefficient, fem.Constant):
        return coefficient.value
    x = coefficient.x
    return x.array[: x.index_map.size_local * x.block_size]


class CoefficientSnapshot:
    """An immutable record of the values of some coefficients and Dirichlet conditions.

    Attributes:
        values: A copy of each coefficient's values, without ghosts.
    """

    def __init__(
        self, space: Space, coefficients: Iterable[Coefficient], bcs: Sequence[fem.DirichletBC]
    ) -> None:
        self._space = space
        self._coefficients = list(coefficients)
        self._bcs = bcs
        self.values = [np.array(_values(coefficient)) for coefficient in self._coefficients]
        self._dirichlet_values = self._read_dirichlet_values()

    def _read_dirichlet_values(self) -> list[Array]:
        """Return the current values of each Dirichlet condition, at its owned dofs."""
        values = np.zeros(self._space.size if self._bcs else 0)
        values_by_bc = []
        for bc in self._bcs:
            bc.set(values)
            dofs, owned_count = bc.dof_indices()  # the owned dofs come first
            values_by_bc.append(values[dofs[:owned_count]])
        return values_by_bc

    def with_current_values(self) -> "CoefficientSnapshot":
        """Return a new snapshot of the same coefficients and conditions, with current values."""
        return CoefficientSnapshot(self._space, self._coefficients, self._bcs)

    def with_current_dirichlet_values(self) -> "CoefficientSnapshot":
        """Return a copy with the recorded coefficients, but the current Dirichlet values."""
        new = copy(self)
        new._dirichlet_values = self._read_dirichlet_values()
        return new

    def with_constants(self, values: Mapping[fem.Constant, float]) -> "CoefficientSnapshot":
        """Return a copy in which some scalar constants have the given values."""
        new = copy(self)
        pairs = zip(self._coefficients, self.values, strict=True)
        new.values = [
            np.array(values[coefficient]) if coefficient in values else old
            for coefficient, old in pairs
        ]
        return new

    def value_of(self, constant: fem.Constant) -> float:
        """Return the recorded value of a scalar constant."""
        return next(
            float(value)
            for coefficient, value in zip(self._coefficients, self.values, strict=True)
            if coefficient is constant
        )

    def _differ(self, current: Iterable[Array], recorded: Iterable[Array]) -> bool:
        pairs = zip(current, recorded, strict=True)
        # Most often no entry differs, and the slower comparison of NaN is not needed.
        return self._space.comm.any(
            [(a != b).any() and not np.array_equal(a, b, equal_nan=True) for a, b in pairs]
        )

    def has_new_coefficients(self) -> bool:
        """Return whether a coefficient differs from its recorded value. Collective."""
        return bool(self.values) and self._differ(map(_values, self._coefficients), self.values)

    def has_new_dirichlet_values(self) -> bool:
        """Return whether a Dirichlet value differs from its recorded value. Collective."""
        return self._differ(self._read_dirichlet_values(), self._dirichlet_values)

    def has_changed(self) -> bool:
        """Return whether a coefficient or a Dirichlet value has changed. Collective."""
        return self.has_new_coefficients() or self.has_new_dirichlet_values()


class FrozenForms:
    """UFL forms with private copies of their coefficients, unaffected by a user's later changes.

    Attributes:
        given: The user's own forms.
        originals: The coefficients and constants of the user's forms.
        forms: The same forms, with each coefficient and constant replaced by its copy.
    """

    def __init__(self, space: Space, *forms: ufl.Form) -> None:
        self.given = forms
        self._copies = {f: f.copy() for form in forms for f in form.coefficients()}
        for constant in (c for form in forms for c in form.constants()):
            self._copies[constant] = fem.Constant(space.mesh, np.array(constant.value))
        self.originals = list(self._copies)
        self.forms = [ufl.replace(form, self._copies) if self._copies else form for form in forms]
        self._loaded: CoefficientSnapshot | None = None

    def load_snapshot(self, snapshot: CoefficientSnapshot) -> None:
        """Write the values of a snapshot of `originals` into the private copies, ghosts excepted.

        Nothing is done if that snapshot is already loaded. If the call is interrupted, the next one
        writes all values again.
        """
        if snapshot is not self._loaded:
            self._loaded = None
            for private_copy, values in zip(self._copies.values(), snapshot.values, strict=True):
                _values(private_copy)[...] = values
            self._loaded = snapshot

    @contextmanager
    def with_constants_loaded(
        self, snapshot: CoefficientSnapshot, values: Mapping[fem.Constant, float]
    ) -> Iterator[None]:
        """Load a snapshot with other `values` for some constants, within a `with` block.

        After the block, the unmodified snapshot is loaded.
        """
        try:
            self.load_snapshot(snapshot.with_constants(values))
            yield
        finally:
            self.load_snapshot(snapshot)

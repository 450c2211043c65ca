"""Save a model with its basis from any number of ranks, and load it on any other number.

The file is one of `_records.py`, with one table (docs/files.md, "The whole model").

Besides the basis, the records hold a random *probe* vector p, and its products S p and M p with the
stiffness and mass matrices. Loading compares those products with the given operator's, as in
Freivalds' check of a matrix product.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array
from ..algebra.pencil._pencil import Pencil
from ..discrete._discretisation import Discretisation
from ..online.files._archive import (
    REDUCED,
    Archive,
)
from ..online.models._format import expansion_arrays, read_expansion, read_range
from ._fields import ExpansionFields
from ._records import Table, TableReader, identity, write_tables

# The columns of a record: the dof's Dirichlet value, its entries of p, S p and M p, and from
# `_FIELDS` on its entries of the basis vectors.
_DIRICHLET, _PROBE, _STIFFNESS, _MASS, _FIELDS = range(5)
# Two assemblies of one matrix differ by round-off. Their products with the probe count as equal up
# to this, relative to the size of each row.
_MATRIX_TOLERANCE = 32 * EPS
# Dirichlet values count as equal up to this round-off, relative to the largest of them.
_DIRICHLET_TOLERANCE = 8 * EPS


def save_rows(
    path: object, kind: str, fields: ExpansionFields, small_arrays: Mapping[str, object]
) -> None:
    """Write a model's basis and its small arrays, atomically. Collective.

    `kind` is the name of the model's class, which the file stores as its format.
    """
    fields.space.geometry.check()
    keys, texts = identity(fields.dofs, fields.dofs.is_dirichlet)
    vectors = fields.fingerprint.probe, fields.fingerprint.stiffness, fields.fingerprint.mass
    # The columns of the records that come before the basis, one in each row.
    leading = np.array([fields.dofs.dirichlet_values, *map(fields.dofs.to_field, vectors)])
    arrays = {
        **small_arrays,
        **texts,
        # A missed tolerance, which is infinite in memory, is stored as 0.
        "rtol": fields.rtol if np.isfinite(fields.rtol) else 0.0,
        "units": tuple(fields.fingerprint.units),
    }
    write_tables(path, kind, [Table(fields.space, keys, [leading, fields.rows])], arrays)


def save_fields(path: object, fields: ExpansionFields, s_range: tuple[float, float]) -> None:
    """Write a `ReducedModel`. Collective."""
    save_rows(path, REDUCED, fields, expansion_arrays(fields.expansion, s_range))


class ModelFile(NamedTuple):
    """The contents of a model's file that this rank needs.

    Attributes:
        path: The file's path.
        archive: The small arrays.
        rows: The basis vectors, as fields laid out like `u.x.array`.
        probe: The saved random vector p, on the free dofs.
        stiffness: The saved product S p, on the free dofs.
    """

    path: Path
    archive: Archive
    rows: Array
    probe: Array
    stiffness: Array

    @property
    def rtol(self) -> float:
        """The tolerance that the model has met, or infinity if it missed the requested one."""
        return self.archive.number("rtol") or np.inf

    def other_operator(self, what: str) -> ValueError:
        """Return the error for a saved operator that differs from the given one in `what`."""
        return ValueError(f"{self.path} is a model for another operator: {what} differs")

    def check_form(self, name: str, pencil: Pencil, product: Array) -> None:
        """Raise a `ValueError` unless the matrix of the form "a" or "m" is the saved one.

        The matrix's product with the probe must equal the saved `product` to round-off in every
        row. Collective.
        """
        matrix, position = {"a": (pencil.S, 0), "m": (pencil.M, 1)}[name]
        # A pencil's matrix is divided by its `unit`, so the saved product is converted to this one.
        saved_unit = self.archive.floats("units", (2,))[position]
        current_product = pencil.times(matrix.matrix, self.probe)
        change = np.abs(current_product - product * (saved_unit / matrix.unit))
        # The negation makes a NaN fail the comparison.
        if pencil.comm.any(~(change <= _MATRIX_TOLERANCE * matrix.row_sizes)):
            raise self.other_operator(f"the form {name}")


def load_rows(
    path: object, kind: str, discrete: Discretisation, count_rows: Callable[[Archive], int]
) -> ModelFile:
    """Read a model of the class named `kind`, and check that it fits the operator. Collective.

    The mesh, the space, the constraints and the mass form are checked. The stiffness form is left
    to the caller. `count_rows` gives the number of basis vectors from the archive.
    """
    dofs, space, comm = discrete.dofs, discrete.space, discrete.comm
    reader = TableReader(comm, path, kind)
    space.geometry.check()
    source, archive = reader.path, reader.archive
    heights = _FIELDS, count_rows(archive)
    reader.expect([sum(heights)])
    keys, texts = identity(dofs, dofs.is_dirichlet)
    for name, current in texts.items():
        if name == "numbering" and not archive.has(name):  # it is optional
            continue
        if archive.text(name) != current:
            raise ValueError(
                f"{source} is a model for another {name} ({archive.text(name)}) "
                f"than A's ({current})"
            )
    leading, rows = reader.read(0, space, keys, heights, "basis")
    dirichlet_change = comm.max(np.abs(leading[_DIRICHLET] - dofs.dirichlet_values))
    if dirichlet_change > _DIRICHLET_TOLERANCE * dofs.max_dirichlet_value:
        raise ValueError(f"{source} is a model for another boundary condition: the values differ")
    probe = dofs.to_free(leading[_PROBE])
    stiffness = dofs.to_free(leading[_STIFFNESS])
    stored = ModelFile(source, archive, rows, probe, stiffness)
    stored.check_form("m", discrete.A_h.pencil, dofs.to_free(leading[_MASS]))
    return stored


def load_fields(
    path: object, discrete: Discretisation
) -> tuple[ExpansionFields, tuple[float, float]]:
    """Read the fields of a `ReducedModel`, and its range of orders. Collective."""
    stored = load_rows(path, REDUCED, discrete, lambda archive: len(read_expansion(archive).gram))
    expansion = read_expansion(stored.archive)
    A_h = discrete.A_h
    stored.check_form("a", A_h.pencil, stored.stiffness)
    if expansion.nullspace.shape[1] != A_h.nullspace.dim:
        raise stored.other_operator("the nullspace")
    fingerprint = A_h.pencil.fingerprint
    fields = ExpansionFields(
        discrete.dofs, stored.rows, expansion, fingerprint, discrete.assemble, stored.rtol
    )
    return fields, read_range(stored.archive)

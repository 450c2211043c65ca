"""Save a model with its basis from any number of ranks, and load it on any other number.

The file has four parts (docs/files.md, "The whole model"):

1. A preamble, with the format's version.
2. An .npz archive of the small arrays, whose size does not depend on the mesh.
3. An index from each dof's *key* to its record, sorted by key. A key is a hash of the geometry
   around the dof, so it does not depend on the partition or the numbering of the mesh.
4. A *record* of doubles for each dof, with its entries of all the stored vectors.

Besides the basis, the records hold a random *probe* vector p, and its products S p and M p with the
stiffness and mass matrices. Loading compares those products with the given operator's, as in
Freivalds' check of a matrix product. No rank ever holds more than its own part of the data.
"""

import io
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array
from ..algebra.pencil._pencil import Pencil
from ..discrete._discretisation import Discretisation
from ..online.files._archive import (
    REDUCED,
    REDUCED_MAGIC,
    VERSION,
    Archive,
    pack,
)
from ..online.files._atomic import as_path, atomic_write
from ..online.models._format import expansion_arrays, read_expansion, read_range
from ._fields import ExpansionFields
from ._records import (
    _DOUBLE,
    _INDEX,
    _PREAMBLE,
    _checksum,
    _chunks,
    _identity,
    _read_header,
    _sorted_index,
)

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
    space, comm, mpi_comm = fields.space, fields.space.comm, fields.space.comm.mpi
    with comm.collective_errors():
        target = as_path(path)
    comm.assert_same(path=str(target))
    space.geometry.check()
    keys, identity = _identity(fields.dofs)
    first_record = mpi_comm.scan(space.owned) - space.owned
    count = int(comm.sum(space.owned))
    index = _sorted_index(space, keys[: space.owned], first_record)
    first_entry = mpi_comm.scan(len(index)) - len(index)
    width = _FIELDS + len(fields.rows)
    vectors = fields.fingerprint.probe, fields.fingerprint.stiffness, fields.fingerprint.mass
    # The columns of the records that come before the basis, one in each row.
    leading = np.array([fields.dofs.dirichlet_values, *map(fields.dofs.to_field, vectors)])

    def records() -> Iterator[tuple[Array, Array]]:
        for part in _chunks(space.owned, width):
            block = np.vstack([leading[:, part], fields.rows[:, part]]).T
            yield keys[part], np.ascontiguousarray(block, dtype=_DOUBLE)

    checksum = mpi_comm.allreduce(sum(_checksum(*chunk) for chunk in records())) % 2**64
    arrays = {
        **small_arrays,
        **identity,
        # A missed tolerance, which is infinite in memory, is stored as 0.
        "rtol": fields.rtol if np.isfinite(fields.rtol) else 0.0,
        "units": tuple(fields.fingerprint.units),
        "num_dofs": np.int64(count),
        "records_checksum": np.uint64(checksum),
    }
    archive = comm.on_root(pack, kind, arrays)
    start = _PREAMBLE.size + len(archive)

    # Only rank 0 enters `atomic_write`. All ranks write into its temporary file, which replaces the
    # target when rank 0 closes the stack.
    with ExitStack() as stack:
        temporary = comm.on_root(lambda: stack.enter_context(atomic_write(target)))
        with comm.collective_errors(), temporary.open("r+b") as file:
            if mpi_comm.rank == 0:
                file.write(_PREAMBLE.pack(REDUCED_MAGIC, VERSION, len(archive)) + archive)
            file.seek(start + first_entry * _INDEX.itemsize)
            file.write(index.tobytes())
            records_start = start + count * _INDEX.itemsize
            file.seek(records_start + first_record * width * _DOUBLE.itemsize)
            for _, block in records():
                file.write(block.tobytes())
            file.flush()
            os.fsync(file.fileno())
        comm.on_root(stack.close)


def save_fields(path: object, fields: ExpansionFields, s_range: tuple[float, float]) -> None:
    """Write a `ReducedModel`. Collective."""
    save_rows(path, REDUCED, fields, expansion_arrays(fields.expansion, s_range))


def _read_records(
    path: Path, archive: Archive, start: int, count: int, keys: Array, owned: int, width: int
) -> tuple[Array, Array, int]:
    """Read the records of the dofs with these keys, of which the first `owned` are owned.

    The index begins at the byte `start`, and the file has `count` records of `width` doubles.

    Returns:
        The columns before `_FIELDS` and the basis vectors, both with one vector in each row, and
            the checksum of the owned records.
    """
    index = np.memmap(path, _INDEX, "r", start, (count,))
    records = np.memmap(path, _DOUBLE, "r", start + index.nbytes, (count, width))
    # NumPy's searchsorted would copy a strided index into memory, so this bisects in place.
    low, high = np.zeros(len(keys), dtype=np.int64), np.full(len(keys), count - 1)
    for _ in range(count.bit_length()):
        middle = (low + high) // 2
        is_below = index["key"][middle] < keys
        low = np.where(is_below, np.minimum(middle + 1, high), low)
        high = np.where(is_below, high, middle)
    entries = index[low]
    if (entries["key"] != keys).any() or (entries["record"] >= count).any():
        raise archive.damaged(
            "its index lacks some of the mesh's dofs, unless it is for an element with other nodes"
        )

    leading, rows = np.empty((_FIELDS, len(keys))), np.empty((width - _FIELDS, len(keys)))
    checksum = 0
    for part in _chunks(len(keys), width):
        block = np.asarray(records[entries["record"][part]])
        leading[:, part], rows[:, part] = block.T[:_FIELDS], block.T[_FIELDS:]
        num_owned = max(owned - part.start, 0)
        checksum += _checksum(keys[part][:num_owned], block[:num_owned])
    return leading, rows, checksum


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
    with comm.collective_errors():
        source = as_path(path)
    comm.assert_same(path=str(source))
    space.geometry.check()
    data, size = comm.on_root(_read_header, source, kind)
    archive = Archive(io.BytesIO(data), kind, source)
    width = _FIELDS + count_rows(archive)
    count = archive.integer("num_dofs")
    start = _PREAMBLE.size + len(data)
    expected = start + count * (_INDEX.itemsize + width * _DOUBLE.itemsize)
    if size != expected:
        fault = "truncated" if size < expected else "damaged"
        raise ValueError(f"{source} is {fault}: it has {size:,} bytes, not {expected:,}")

    keys, identity = _identity(dofs)
    for name, current in identity.items():
        if name == "numbering" and not archive.has(name):  # it is optional
            continue
        if archive.text(name) != current:
            raise ValueError(
                f"{source} is a model for another {name} ({archive.text(name)}) "
                f"than A's ({current})"
            )
    if count != comm.sum(space.owned):
        raise archive.damaged("its number of dofs is not that of its space")
    comm.check_memory(width * space.largest_size, f"the model in {source}", "use more machines")
    with comm.collective_errors():
        contents = _read_records(source, archive, start, count, keys, space.owned, width)
    leading, rows, checksum = contents
    if comm.mpi.allreduce(checksum) % 2**64 != archive.integer("records_checksum"):
        raise archive.damaged("the checksum of its basis does not match")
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

"""Files with a record for each dof, written from any number of ranks and read on any other.

A file has these parts (docs/files.md):

1. A preamble, with the format's version.
2. An .npz archive of the small arrays, whose size does not depend on the mesh.
3. One *table* or more. A table has an index from each dof's *key* to its record, sorted by key, and
   then a *record* of doubles for each dof, with its entries of all the stored vectors.

A key is a hash of the geometry around the dof, so it does not depend on the partition or the
numbering of the mesh. No rank ever holds more than its own part of the data.
"""

import io
import os
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._arrays import Array
from ..algebra.runtime._communicator import Communicator
from ..discrete.constraints._free_dofs import FreeDofs
from ..discrete.spaces._keys import GeometricKeys, key_sum, numbering, splitmix64
from ..discrete.spaces._space import Space
from ..online.files._archive import (
    COMPANION_CLASSES,
    REDUCED_MAGIC,
    VERSION,
    ZIP_MAGIC,
    Archive,
    check_version,
    pack,
)
from ..online.files._atomic import as_path, atomic_write

# The file starts with the magic bytes, the format version and the archive's length.
_PREAMBLE = struct.Struct("<8sQQ")
_INDEX = np.dtype([("key", "<u8"), ("record", "<u8")])
_DOUBLE = np.dtype("<f8")
# Records are converted in blocks of this many doubles, which limits the temporary memory.
_CHUNK_SIZE = 2**20


class Table(NamedTuple):
    """The vectors to be stored for one space.

    Attributes:
        keys: The key of each dof, from `identity`.
        blocks: Arrays with a field in each row. A record has a dof's entries of them all, in turn.
    """

    space: Space
    keys: Array
    blocks: Sequence[Array]

    @property
    def width(self) -> int:
        """The number of doubles in a record."""
        return sum(map(len, self.blocks))

    def records(self) -> Iterator[tuple[Array, Array]]:
        """Yield the keys and the records of the owned dofs, in chunks."""
        for part in _chunks(self.space.owned, self.width):
            chunk = np.vstack([block[:, part] for block in self.blocks]).T
            yield self.keys[part], np.ascontiguousarray(chunk, dtype=_DOUBLE)


def _key(name: str, table: int) -> str:
    """Return the archive's key for a number that each table has."""
    return f"{name} {table}" if table else name


def identity(free: FreeDofs, is_dirichlet: Array) -> tuple[Array, dict[str, str]]:
    """Return the dofs' keys, and texts that identify the mesh, the space and the constraints."""
    space = free.space
    keys = GeometricKeys(space)
    element = space.V.element.basix_element
    dof_keys = keys.dofs()
    family = "discontinuous Lagrange" if element.discontinuous else "Lagrange"
    variant = f", {element.lagrange_variant.name}" if element.degree > 2 else ""
    cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_global

    def describe(is_chosen: Array) -> str:
        """Return the global number of the chosen dofs, and a hash of their keys."""
        chosen = dof_keys[: space.owned][is_chosen]
        return f"{int(space.comm.sum(len(chosen)))} dofs, {key_sum(space, chosen):016x}"

    periodic = ""
    if free.periodic:
        has_copies = free.periodic.totals(np.ones(space.owned)) > 1
        periodic = f"; periodic: {describe(has_copies)}"
    return dof_keys, {
        "mesh": f"{cells} {element.cell_type.name} cells, {key_sum(space, keys.cells):016x}",
        "space": f"{family} {element.degree}{variant}, shape {list(space.V.value_shape)}",
        "numbering": numbering(space),
        "boundary condition": describe(is_dirichlet) + periodic,
    }


def _chunks(count: int, width: int) -> Iterator[slice]:
    """Return slices that split `count` records of `width` doubles into blocks."""
    step = max(_CHUNK_SIZE // width, 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _checksum(keys: Array, records: Array) -> int:
    """Return a checksum of some records.

    The checksums of disjoint sets of records add up modulo 2⁶⁴, so the total does not depend on the
    partition.
    """
    # Each double's bits are hashed with its dof's key and its column, so a moved value shows too.
    columns = splitmix64(np.arange(records.shape[1], dtype=np.uint64))
    return int(splitmix64(records.view("<u8") ^ (keys[:, None] + columns)).sum(dtype=np.uint64))


def _sorted_index(space: Space, keys: Array, first_record: int) -> Array:
    """Return this rank's contiguous part of the index, by a parallel bucket sort. Collective.

    `keys` are those of the owned dofs, whose records are numbered from `first_record`. The keys are
    uniformly distributed hashes, so equal ranges of keys give the ranks about equal parts. Two
    equal keys raise a `ValueError`.
    """
    mpi_comm = space.comm.mpi
    order = np.argsort(keys)
    entries = np.column_stack([keys[order], (first_record + order).astype(np.uint64)])
    range_starts = [(rank << 64) // mpi_comm.size for rank in range(mpi_comm.size)]
    starts = np.searchsorted(entries[:, 0], np.array(range_starts, dtype=np.uint64))
    counts = 2 * np.diff(starts, append=len(keys))  # an entry is two integers
    incoming = np.array(mpi_comm.alltoall(counts.tolist()))
    received = np.empty((incoming.sum() // 2, 2), dtype=np.uint64)
    mpi_comm.Alltoallv([entries, counts, MPI.UINT64_T], [received, incoming, MPI.UINT64_T])
    received = received[np.argsort(received[:, 0])]
    if space.comm.any(received[1:, 0] == received[:-1, 0]):
        raise ValueError("the mesh has cells that coincide, so its dofs cannot be told apart")
    return received.astype("<u8")


def _checked_path(comm: Communicator, path: object) -> Path:
    with comm.collective_errors():
        result = as_path(path)
    comm.assert_same(path=str(result))
    return result


def write_tables(
    path: object, kind: str, tables: Sequence[Table], small_arrays: Mapping[str, object]
) -> None:
    """Write a file of this kind, atomically. Collective."""
    comm = tables[0].space.comm
    target, mpi_comm = _checked_path(comm, path), comm.mpi
    arrays, layouts = dict(small_arrays), []
    for number, table in enumerate(tables):
        owned = table.space.owned
        first_record, count = mpi_comm.scan(owned) - owned, int(comm.sum(owned))
        index = _sorted_index(table.space, table.keys[:owned], first_record)
        layouts.append((index, mpi_comm.scan(len(index)) - len(index), first_record, count))
        checksum = mpi_comm.allreduce(sum(_checksum(*chunk) for chunk in table.records()))
        arrays[_key("num_dofs", number)] = np.int64(count)
        arrays[_key("records_checksum", number)] = np.uint64(checksum % 2**64)
    archive = comm.on_root(pack, kind, arrays)
    start = _PREAMBLE.size + len(archive)

    # Only rank 0 enters `atomic_write`. All ranks write into its temporary file, which replaces the
    # target when rank 0 closes the stack.
    with ExitStack() as stack:
        temporary = comm.on_root(lambda: stack.enter_context(atomic_write(target)))
        with comm.collective_errors(), temporary.open("r+b") as file:
            if mpi_comm.rank == 0:
                file.write(_PREAMBLE.pack(REDUCED_MAGIC, VERSION, len(archive)) + archive)
            for table, (index, first_entry, first_record, count) in zip(
                tables, layouts, strict=True
            ):
                file.seek(start + first_entry * _INDEX.itemsize)
                file.write(index.tobytes())
                start += count * _INDEX.itemsize
                file.seek(start + first_record * table.width * _DOUBLE.itemsize)
                for _, chunk in table.records():
                    file.write(chunk.tobytes())
                start += count * table.width * _DOUBLE.itemsize
            file.flush()
            os.fsync(file.fileno())
        comm.on_root(stack.close)


def _read_header(path: Path, kind: str) -> tuple[bytes, int]:
    """Check the preamble, and return the archive's bytes and the file's size."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        preamble = file.read(_PREAMBLE.size)
        if not REDUCED_MAGIC.startswith(preamble[: len(REDUCED_MAGIC)]):
            hint = ""
            if preamble.startswith(ZIP_MAGIC) and kind in COMPANION_CLASSES:
                hint = f": {COMPANION_CLASSES[kind]}.load reads .npz files"
            raise ValueError(f"{path} is not a {kind} file{hint}")
        if len(preamble) < _PREAMBLE.size:
            raise ValueError(f"{path} is truncated: it has only {size} bytes")
        _, version, length = _PREAMBLE.unpack(preamble)
        check_version(version, path)
        if length > size - _PREAMBLE.size:
            raise ValueError(f"{path} is truncated or damaged: it ends within its header")
        return file.read(length), size


class TableReader:
    """An open file of tables. Every method is collective.

    Attributes:
        path: The file's path.
        archive: The small arrays.
    """

    def __init__(self, comm: Communicator, path: object, kind: str) -> None:
        self._comm, self.path = comm, _checked_path(comm, path)
        data, self._size = comm.on_root(_read_header, self.path, kind)
        self.archive = Archive(io.BytesIO(data), kind, self.path)
        self._starts = [_PREAMBLE.size + len(data)]

    def expect(self, widths: Sequence[int]) -> None:
        """Set the width of each table's records, and check the file's size. Call this first."""
        for number, width in enumerate(widths):
            count = self.archive.integer(_key("num_dofs", number))
            self._starts.append(
                self._starts[-1] + count * (_INDEX.itemsize + width * _DOUBLE.itemsize)
            )
        if self._size != (expected := self._starts[-1]):
            fault = "truncated" if self._size < expected else "damaged"
            raise ValueError(
                f"{self.path} is {fault}: it has {self._size:,} bytes, not {expected:,}"
            )

    def _records_of(self, number: int, keys: Array) -> Array:
        """Return the number of each key's record in a table. Not collective."""
        count = self.archive.integer(_key("num_dofs", number))
        index = np.memmap(self.path, _INDEX, "r", self._starts[number], (count,))
        # NumPy's searchsorted would copy a strided index into memory, so this bisects in place.
        low, high = np.zeros(len(keys), dtype=np.int64), np.full(len(keys), count - 1)
        for _ in range(count.bit_length()):
            middle = (low + high) // 2
            is_below = index["key"][middle] < keys
            low = np.where(is_below, np.minimum(middle + 1, high), low)
            high = np.where(is_below, high, middle)
        entries = index[low]
        if (entries["key"] != keys).any() or (entries["record"] >= count).any():
            raise self.archive.damaged(
                "its index lacks some of the mesh's dofs, unless it is for an element with other "
                "nodes"
            )
        return np.array(entries["record"])

    def read(
        self, number: int, space: Space, keys: Array, heights: Sequence[int], what: str
    ) -> list[Array]:
        """Return a table's blocks, with these numbers of rows. `what` names their contents."""
        comm, width, checksum = self._comm, sum(heights), 0
        count = self.archive.integer(_key("num_dofs", number))
        if count != comm.sum(space.owned):
            raise self.archive.damaged("its number of dofs is not that of its space")
        comm.check_memory(
            width * space.largest_size, f"the {what} in {self.path}", "use more machines"
        )
        with comm.collective_errors():
            positions = self._records_of(number, keys)
            start = self._starts[number] + count * _INDEX.itemsize
            records = np.memmap(self.path, _DOUBLE, "r", start, (count, width))
            blocks = [np.empty((height, len(keys))) for height in heights]
            for part in _chunks(len(keys), width):
                chunk = np.asarray(records[positions[part]])
                for block, rows in zip(blocks, np.split(chunk.T, np.cumsum(heights)), strict=False):
                    block[:, part] = rows
                num_owned = max(space.owned - part.start, 0)
                checksum += _checksum(keys[part][:num_owned], chunk[:num_owned])
        if comm.mpi.allreduce(checksum) % 2**64 != self.archive.integer(
            _key("records_checksum", number)
        ):
            raise self.archive.damaged(f"the checksum of its {what} does not match")
        return blocks

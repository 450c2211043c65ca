"""The parts of a file with a record for each dof, which do not depend on what it holds."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

from .._arrays import Array
from ..discrete.constraints._free_dofs import FreeDofs
from ..discrete.spaces._keys import GeometricKeys, key_sum, numbering, splitmix64
from ..discrete.spaces._space import Space
from ..online.files._archive import (
    COMPANION_CLASSES,
    REDUCED_MAGIC,
    ZIP_MAGIC,
    check_version,
)

# The file starts with the magic bytes, the format version and the archive's length.
_PREAMBLE = struct.Struct("<8sQQ")
_INDEX = np.dtype([("key", "<u8"), ("record", "<u8")])
_DOUBLE = np.dtype("<f8")
# Records are converted in blocks of this many doubles, which limits the temporary memory.
_CHUNK_SIZE = 2**20


def _identity(free: FreeDofs) -> tuple[Array, dict[str, str]]:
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
        "boundary condition": describe(free.is_dirichlet) + periodic,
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


def _read_header(path: Path, kind: str) -> tuple[bytes, int]:
    """Check the preamble, and return the archive's bytes and the file's size."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        preamble = file.read(_PREAMBLE.size)
        if not REDUCED_MAGIC.startswith(preamble[: len(REDUCED_MAGIC)]):
            hint = ""
            if preamble.startswith(ZIP_MAGIC):
                hint = f": {COMPANION_CLASSES[kind]}.load reads .npz files"
            raise ValueError(f"{path} is not a {kind} file{hint}")
        if len(preamble) < _PREAMBLE.size:
            raise ValueError(f"{path} is truncated: it has only {size} bytes")
        _, version, length = _PREAMBLE.unpack(preamble)
        check_version(version, path)
        if length > size - _PREAMBLE.size:
            raise ValueError(f"{path} is truncated or damaged: it ends within its header")
        return file.read(length), size

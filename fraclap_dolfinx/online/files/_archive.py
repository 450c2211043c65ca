"""The archive in which a model is saved: an .npz file with a kind, a version and a checksum.

The kind names the class whose model the file holds. A file may be damaged or hostile, so the reader
unpickles nothing, limits the memory that it allocates, and checks each array's type, shape and
range. docs/files.md describes the format.
"""

import hashlib
import io
import math
import zipfile
from collections.abc import Mapping
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ..._arrays import Array
from ._atomic import as_path, atomic_write

# The version of the file format. Every earlier version stays readable.
VERSION = 2
# The kinds of archive, which are saved under the key "format".
ONLINE = "fraclap_dolfinx.OnlineModel"
REDUCED = "fraclap_dolfinx.ReducedModel"
PARAMETRIC = "fraclap_dolfinx.ParametricModel"
PARAMETRIC_ONLINE = "fraclap_dolfinx.ParametricOnlineModel"
EQUATION = "fraclap_dolfinx.Equation"
# A whole model, which has the basis, and its online model have files of different kinds. For each
# kind this names the class of the other, to tell a user who has mixed them up.
COMPANION_CLASSES = {
    ONLINE: "ReducedModel",
    REDUCED: "OnlineModel",
    PARAMETRIC_ONLINE: "ParametricModel",
    PARAMETRIC: "ParametricOnlineModel",
}
# The first bytes of a whole model's file, in which the basis follows the archive.
REDUCED_MAGIC = b"\x89FRACLAP"
# The first bytes of a zip file, and so of an online model's file, which is just an archive.
ZIP_MAGIC = b"PK\x03\x04"
# A file is refused if its arrays claim more than this times its own size, as a zip bomb's would.
# `pack` does not compress, so only a file that was repacked has a ratio above 1.
_MAX_COMPRESSION_RATIO = 100
# The keys of the arrays that are not saved under their attributes' names.
_KEYS = {
    "correction_factors": "gains",
    "load_roundoff": "load_noise",
    "nullspace": "kernel",
    "nullspace_roundoff": "kernel_noise",
    "residual_factor": "triangle",
    "roundoff": "noise",
}


def key_of(attribute: str) -> str:
    """Return the key under which a file holds an attribute. The keys are a part of the format."""
    return _KEYS.get(attribute, attribute)


def _checksum(arrays: Mapping[str, Array]) -> str:
    """Return the SHA-256 hash of the arrays' names, types, shapes and data, but for "checksum"."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        if name != "checksum":
            digest.update(f"{name} {array.dtype.str} {list(array.shape)}\n".encode())
            digest.update(array.tobytes())
    return digest.hexdigest()


def pack(kind: str, values: Mapping[str, object]) -> bytes:
    """Return the bytes of an archive of this kind that holds the named values."""
    arrays = {"format": kind, "format_version": np.int64(VERSION), **values}
    packed = {name: np.array(value, order="C") for name, value in arrays.items()}
    packed["checksum"] = np.array(_checksum(packed))
    buffer = io.BytesIO()
    np.savez(buffer, **packed)  # type: ignore[arg-type]
    return buffer.getvalue()


def write_archive(path: object, kind: str, values: Mapping[str, object]) -> None:
    """Write a file that is just an archive, atomically."""
    data = pack(kind, values)
    with atomic_write(as_path(path)) as temporary:
        temporary.write_bytes(data)


def check_version(version: int, path: object) -> None:
    """Refuse a format version that this release does not know."""
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than version {VERSION} that this release "
            "reads: upgrade fraclap_dolfinx"
        )
    if version < 1:
        raise ValueError(f"{path} is damaged: its format version is {version}")


def _read_member(data: bytes) -> Array:
    """Return the array in a .npy member as a view of its bytes, so that nothing is allocated."""
    stream = io.BytesIO(data)
    if npy.read_magic(stream) != (1, 0):
        raise ValueError("an array has an unknown header")
    shape, fortran, dtype = npy.read_array_header_1_0(stream)
    if dtype.kind not in "iufU" or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError("an array's type or size does not match its data")
    values = np.frombuffer(data, dtype, offset=stream.tell())
    return values.reshape(shape, order="F" if fortran else "C")


class Archive:
    """The contents of an archive, with accessors that validate each array.

    Any fault in the file raises a `ValueError` that says what is wrong, and names `path`.
    """

    def __init__(self, file: IO[bytes], kind: str, path: object) -> None:
        self._path = path
        wrong_kind = ValueError(f"{path} is not a {kind} file")
        start = file.read(len(REDUCED_MAGIC))
        if start == REDUCED_MAGIC:
            raise ValueError(
                f"{wrong_kind}: it holds a whole model, for {COMPANION_CLASSES[kind]}.load"
            )
        # A file that ends within the magic bytes passes here, and is reported as truncated below.
        if not ZIP_MAGIC.startswith(start[:4]):
            raise wrong_kind
        size = file.seek(0, io.SEEK_END)
        try:
            with zipfile.ZipFile(file) as archive:
                names = archive.namelist()
                has_format = "format.npy" in names and "format_version.npy" in names
                members = archive.infolist() if has_format else []
                if sum(member.file_size for member in members) > _MAX_COMPRESSION_RATIO * size:
                    raise ValueError("its arrays claim more room than the file can hold")
                self._arrays = {
                    member.filename.removesuffix(".npy"): _read_member(self._bytes(archive, member))
                    for member in members
                }
        except Exception as error:  # zipfile and its codecs raise many kinds on a corrupt file
            raise ValueError(f"{path} is truncated or damaged: {error}") from None
        if has_format and self.text("format") in {*COMPANION_CLASSES, EQUATION} - {kind}:
            raise ValueError(f"{wrong_kind}: it holds a {self.text('format')}")
        if not has_format or self.text("format") != kind:
            raise wrong_kind
        check_version(self.integer("format_version"), path)
        if self.text("checksum") != _checksum(self._arrays):
            raise self.damaged("its checksum does not match")

    @classmethod
    def read(cls, path: object, kind: str) -> "Archive":
        """Read a file that is just an archive."""
        with as_path(path).open("rb") as file:
            return cls(file, kind, path)

    @staticmethod
    def _bytes(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
        """Return a member's data, by a read that is limited to about the size that it claims."""
        with archive.open(member) as stream:
            return stream.read(member.file_size + 1)

    def damaged(self, reason: str) -> ValueError:
        """Return the error for a file that is of the right kind, but inconsistent."""
        return ValueError(f"{self._path} is damaged: {reason}")

    def _get(self, name: str, dtypes: str, shape: tuple[int | None, ...]) -> Array:
        """Return an array, after checking its shape and that its `dtype.kind` is in `dtypes`."""
        array = self._arrays.get(name)
        if array is None or array.dtype.kind not in dtypes:
            raise self.damaged(f"{name!r} is missing or of the wrong type")
        fits = all(
            expected in (None, actual) for expected, actual in zip(shape, array.shape, strict=False)
        )
        if array.ndim != len(shape) or not fits:
            raise self.damaged(f"{name!r} has the shape {array.shape}")
        return array

    def has(self, name: str) -> bool:
        """Return whether there is an array of this name."""
        return name in self._arrays

    def text(self, name: str) -> str:
        """Return a string."""
        return str(self._get(name, "U", ()))

    def integer(self, name: str) -> int:
        """Return an integer."""
        return int(self._get(name, "iu", ()))

    def floats(self, name: str, shape: tuple[int | None, ...], minimum: float = -np.inf) -> Array:
        """Return finite numbers of this shape, where None stands for any length."""
        array = self._get(name, "f", shape).astype(float)
        if not (np.isfinite(array) & (array >= minimum)).all():
            raise self.damaged(f"{name!r} is out of range")
        return array

    def number(self, name: str, minimum: float = 0.0) -> float:
        """Return one finite number, not under `minimum`."""
        return float(self.floats(name, (), minimum))

"""Just-in-time compilation of the C kernels, by cffi, with a cache on disk.

The cache lies beside DOLFINx's compiled forms. A binary's name has a hash of the source, the
precision, the compiler's flags, the C library and the CPU's instruction set, since different
machines may share a home folder. The name also has a hash of the binary's own bytes, since loading
a damaged file would crash.

A binary appears in the cache atomically, and is never replaced or removed: on a network file system
that would crash the processes that have loaded it. So any number of processes may compile at once.
"""

import hashlib
import logging
import os
import platform
import secrets
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import util
from pathlib import Path
from typing import Any, NamedTuple

from ..runtime._communicator import Communicator

logger = logging.getLogger("fraclap_dolfinx")

SOURCE = Path(__file__).with_name("_lanes.c")
CHOLESKY_SOURCE = Path(__file__).with_name("_cholesky.c")
# What the log says if a source does not compile.
_WITHOUT = {SOURCE: "shifts are solved one by one", CHOLESKY_SOURCE: "PETSc makes the factors"}
FLAGS = ["-O3", "-g0", "-ffp-contract=fast", "-Wno-psabi"]
_SUFFIX = sysconfig.get_config_var("EXT_SUFFIX")
_NATIVE_FLAGS = ["-march=native"]
_CPUINFO_KEYS = ("flags", "Features", "isa", "vendor_id", "cpu family", "model", "CPU part", "cpu")
# This script runs in a subprocess: cffi changes the working folder, and the compiler may print.
_BUILD_SCRIPT = """
import sys, cffi
name, real, path, *flags = sys.argv[1:]
source = open(path).read().replace("REAL", real)
builder = cffi.FFI()
builder.cdef(source.partition("/* BEGIN */")[2].partition("/* END */")[0])
builder.set_source(name, source, extra_compile_args=flags)
builder.compile(target="kernels.so")
"""


class Kernels(NamedTuple):
    """A compiled cffi module: `ffi` converts the arguments, and `lib` has the C functions."""

    ffi: Any
    lib: Any


def _cpu() -> str:
    """Return the lines of /proc/cpuinfo that identify the instruction set, or "" without them."""
    lines: set[str] = set()
    with suppress(OSError), open("/proc/cpuinfo") as file:
        lines = {line for line in file if line.partition(":")[0].strip() in _CPUINFO_KEYS}
    return "".join(sorted(lines))


def _default_cache_dir() -> Path:
    """Return the `cache_dir` that DOLFINx has if no option names one."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "fenics")


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def _stem(name: str, binary: Path) -> str:
    """Return the start of a binary's file name: the module's name, and the hash of its bytes."""
    return f"{name}.{_digest(binary.read_bytes())}"


def _intact_binaries(folder: Path, name: str) -> Iterator[Path]:
    """Yield the cached binaries whose bytes match the hash in their file names."""
    for path in sorted(folder.glob(f"{name}.*{_SUFFIX}")):
        with suppress(OSError):
            if path.name.startswith(_stem(name, path)):
                yield path


def _publish(folder: Path, name: str, binary: Path) -> Path:
    """Put a new binary into the cache, unless an intact one is there. Return the one to load."""
    stem = _stem(name, binary)
    if not any(_intact_binaries(folder, name)):
        with suppress(OSError):  # unlike a rename, a link fails if its name is taken
            os.link(binary, folder / f"{stem}{_SUFFIX}")
    # The link has failed if a damaged file has that name, or if the file system has no hard links.
    # The binary then gets a unique name.
    existing = next(_intact_binaries(folder, name), None)
    return existing or binary.rename(folder / f"{stem}.{secrets.token_hex(8)}{_SUFFIX}")


def _build(
    folder: Path, name: str, c_type: str, flag_sets: list[list[str]], source: Path = SOURCE
) -> Path:
    """Compile with the first set of flags that works, and return the path of the cached binary."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as work:
        for flags in flag_sets:
            command = [sys.executable, "-c", _BUILD_SCRIPT, name, c_type, str(source), *flags]
            process = subprocess.run(
                command, cwd=work, stdin=subprocess.DEVNULL, capture_output=True, text=True
            )
            if not process.returncode:
                return _publish(folder, name, Path(work, "kernels.so"))
    raise OSError("".join(process.stderr.strip().splitlines()[-1:]) or "the compiler failed")


def _import(name: str, path: Path) -> Kernels:
    spec = util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return Kernels(module.ffi, module.lib)


@cache
def _local_kernels(
    c_type: str, cache_dir: Path | None = None, source: Path = SOURCE
) -> Kernels | str:
    """Load or compile the kernels in this process. On failure, return the reason as a string."""
    try:
        folder = (cache_dir or _default_cache_dir()) / "fraclap"
        cpu = _cpu()
        # Code for this CPU is safe to cache only if the name can tell the CPU from others.
        flag_sets = [FLAGS + _NATIVE_FLAGS, FLAGS] if cpu else [FLAGS]
        key = repr(
            (source.read_text(), c_type, flag_sets, cpu, platform.machine(), platform.libc_ver())
        )
        name = "fraclap_lanes_" + _digest(key.encode())
        for path in _intact_binaries(folder, name):
            with suppress(OSError, ImportError):
                return _import(name, path)
        return _import(name, _build(folder, name, c_type, flag_sets, source))
    except (OSError, ImportError, RuntimeError) as error:
        return str(error)


_logged_reasons: set[tuple[Path, str]] = set()


def kernels(
    comm: Communicator, c_type: str, cache_dir: Path | None, source: Path = SOURCE
) -> Kernels | None:
    """Return a source's kernels for "float" or "double", compiled if need be. Collective.

    If any rank cannot get them, return None, and log a warning once for each reason.
    """
    if comm.mpi.rank == 0:
        _local_kernels(c_type, cache_dir, source)
    comm.mpi.barrier()  # the other ranks then usually find rank 0's binary in the cache
    local = _local_kernels(c_type, cache_dir, source)
    local_reason = local if isinstance(local, str) else ""
    reasons = [reason for reason in comm.mpi.allgather(local_reason) if reason]
    if not reasons and not isinstance(local, str):
        return local
    if comm.mpi.rank == 0 and (source, reasons[0]) not in _logged_reasons:
        _logged_reasons.add((source, reasons[0]))
        logger.warning("%s, as the lanes did not compile: %s", _WITHOUT[source], reasons[0])
    return None

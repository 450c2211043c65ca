"""The kernels' first use, in processes of their own."""

import subprocess
import sysconfig
from pathlib import Path

import pytest
from processes import ROOT, launch

from fraclap_dolfinx.algebra import _compile

pytestmark = [pytest.mark.serial, pytest.mark.slow]

# The forms are compiled first, so that only the lanes meet what the arguments set.
SCRIPT = """
import logging, os, sys
from mpi4py import MPI
from dolfinx import fem, mesh
import fraclap_dolfinx as fl
from fraclap_dolfinx.algebra import _policy

V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 48, 48), ("Lagrange", 1))
plain = fl.solve(fl.EllipticOperator(V, [fl.zero_boundary(V)]), 1.0, 0.5)
os.environ.update(pair.format(rank=MPI.COMM_WORLD.rank).split("=") for pair in sys.argv[1:])
_policy.LEAST_FOR_LANES = 0
result = fl.solve(fl.EllipticOperator(V, [fl.zero_boundary(V)]), 1.0, 0.5)
assert abs(result.norm - plain.norm) <= result.error_bound + plain.error_bound
"""


def solve(folder, *settings, ranks=0):
    process = launch(folder, "-c", SCRIPT, *settings, ranks=ranks)
    assert process.returncode == 0, process.stderr
    return process.stderr


def test_without_a_compiler_or_a_cache_it_solves_and_says_why(tmp_path):
    (tmp_path / "0").mkdir()
    (tmp_path / "1").write_text("no folder can be made in a file")
    assert "did not compile" in solve(tmp_path, f"XDG_CACHE_HOME={tmp_path}/0", "CC=/bin/false")
    assert "Not a directory" in solve(tmp_path, f"XDG_CACHE_HOME={tmp_path}/{{rank}}", ranks=2)


def test_the_binary_is_kept_and_a_damaged_one_is_made_again(tmp_path):
    cache = f"XDG_CACHE_HOME={tmp_path}"
    assert "one by one" not in solve(tmp_path, cache, ranks=2)
    (binary,) = (tmp_path / "fenics" / "fraclap").iterdir()
    assert "one by one" not in solve(tmp_path, cache, "CC=/bin/false")
    whole = binary.read_bytes()
    binary.write_bytes(whole[: len(whole) // 3])
    assert "one by one" not in solve(tmp_path, cache)
    assert "one by one" not in solve(tmp_path, cache, "CC=/bin/false")


def test_another_cpu_gets_a_binary_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for flags in ("flags : avx2", "flags : avx2 avx512f"):
        monkeypatch.setattr(_compile, "_cpu", lambda flags=flags: flags)
        assert isinstance(_compile._here.__wrapped__("float"), _compile.Kernels)
    assert len(list((tmp_path / "fenics" / "fraclap").iterdir())) == 2


WITH_FLAG = """
import sys, pytest
from fraclap_dolfinx.algebra import _compile
_compile.FLAGS.append(sys.argv[2])
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", "-k", "own_tolerance or stall", sys.argv[1]]))
"""


def try_kernels(folder, flag, ranks):
    process = launch(
        folder, "-c", WITH_FLAG, ROOT / "tests/algebra/test_lanes.py", flag, ranks=ranks
    )
    assert process.returncode == 0, process.stdout + process.stderr


@pytest.mark.parametrize("size", [16, 32, 64])
def test_the_kernels_for_registers_of_any_size(tmp_path, size):
    try_kernels(tmp_path, f"-DREGISTER={size}", ranks=2)


def test_the_kernels_under_address_sanitizer(tmp_path, monkeypatch):
    command = [sysconfig.get_config_var("CC").split()[0], "-print-file-name=libasan.so"]
    library = Path(subprocess.check_output(command, text=True).strip())
    if not library.is_file():
        pytest.skip("the compiler has no AddressSanitizer")
    # Only the kernels are watched: MPICH copies past an end, and UCX and Open MPI hook memory too.
    settings = {
        "ASAN_OPTIONS": "detect_leaks=0:replace_intrin=0",
        "UCX_MEM_EVENTS": "no",
        "OMPI_MCA_memory": "^patcher",
    }
    for name, value in (settings | {"LD_PRELOAD": f"{library} libstdc++.so.6"}).items():
        monkeypatch.setenv(name, value)
    try_kernels(tmp_path, "-fsanitize=address", ranks=2)

"""The kernels' first use, in processes of their own."""

import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import pytest
from processes import ROOT, launch, run

from fraclap_dolfinx.algebra.solvers import _compile

pytestmark = [pytest.mark.serial, pytest.mark.slow]

# The forms are compiled first, so that only the lanes meet what the arguments set.
SCRIPT = """
import logging, os, sys
from mpi4py import MPI
from dolfinx import fem, mesh
import fraclap_dolfinx as fl
from fraclap_dolfinx.algebra.solvers import _policy

V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 48, 48), ("Lagrange", 1))
cache_dir = sys.argv[1].format(rank=MPI.COMM_WORLD.rank)
options = {"jit_options": {"cache_dir": cache_dir} if cache_dir else None}
plain = fl.solve(fl.EllipticOperator(V, [fl.zero_boundary(V)], **options), 1.0, 0.5)
os.environ.update(pair.split("=") for pair in sys.argv[2:])
_policy.MIN_LANE_NONZEROS = 0
result = fl.solve(fl.EllipticOperator(V, [fl.zero_boundary(V)], **options), 1.0, 0.5)
assert abs(result.norm - plain.norm) <= result.error_bound + plain.error_bound
"""


def solve(folder, cache_dir, *settings, ranks=0):
    process = launch(folder, "-c", SCRIPT, cache_dir, *settings, ranks=ranks)
    assert process.returncode == 0, process.stderr
    return process.stderr


def test_without_a_compiler_or_a_cache_it_solves_and_says_why(tmp_path):
    (tmp_path / "1").mkdir()
    (tmp_path / "1" / "fraclap").write_text("no folder can be made in a file's place")
    assert "did not compile" in solve(tmp_path, tmp_path / "0", "CC=/bin/false")
    assert "File exists" in solve(tmp_path, tmp_path / "{rank}", ranks=2)


def test_without_a_compiler_fixed_poles_get_petscs_factors(tmp_path):
    script = SCRIPT.replace(
        "result = fl.solve(fl.EllipticOperator(V, [fl.zero_boundary(V)], **options), 1.0, 0.5)",
        "A = fl.EllipticOperator(V, [fl.zero_boundary(V)], **options)\n"
        "result = fl.OperatorFunction(A, -0.5, factorise=True)(1.0)",
    )
    process = launch(tmp_path, "-c", script, tmp_path, "CC=/bin/false", ranks=0)
    assert process.returncode == 0 and "PETSc makes the factors" in process.stderr, process.stderr


def test_the_binary_is_kept_and_a_damaged_one_is_made_again(tmp_path):
    assert "one by one" not in solve(tmp_path, tmp_path, ranks=2)
    (binary,) = (tmp_path / "fraclap").iterdir()
    assert "one by one" not in solve(tmp_path, tmp_path, "CC=/bin/false")
    whole = binary.read_bytes()
    binary.write_bytes(whole[: len(whole) // 3])
    assert "one by one" not in solve(tmp_path, tmp_path)
    assert "one by one" not in solve(tmp_path, tmp_path, "CC=/bin/false")


def test_the_cache_dir_is_that_of_the_json_file_unless_the_operator_has_one(tmp_path):
    (tmp_path / "dolfinx_jit_options.json").write_text('{"cache_dir": "of_file"}')
    assert "one by one" not in solve(tmp_path, "of_operator")
    assert [path.parts[-3] for path in tmp_path.glob("*/fraclap/*")] == ["of_operator"]
    assert "one by one" not in solve(tmp_path, "")
    assert len(list(tmp_path.glob("of_file/fraclap/*"))) == 1


# No job publishes its binary until all have compiled theirs.
RIVAL = """
import subprocess, sys, time
from pathlib import Path
from fraclap_dolfinx.algebra.solvers import _compile

run, load = subprocess.run, _compile._import

def run_and_wait(*args, **kwargs):
    process = run(*args, **kwargs)
    Path(f"ready{sys.argv[1]}").touch()
    while len(list(Path().glob("ready*"))) < 3:
        time.sleep(0.001)
    return process

subprocess.run = run_and_wait
_compile._import = lambda name, path: print(path.stat().st_ino) or load(name, path)
assert isinstance(_compile._local_kernels("float", Path.cwd()), _compile.Kernels)
"""


def test_jobs_that_compile_at_once_leave_the_file_that_each_has_loaded(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        loaded = set(pool.map(lambda job: int(run(tmp_path, "-c", RIVAL, job, ranks=0)), range(3)))
    assert loaded == {path.stat().st_ino for path in (tmp_path / "fraclap").iterdir()}


def test_without_hard_links_a_binary_is_published_once(tmp_path, monkeypatch):
    monkeypatch.setattr("os.link", Mock(side_effect=PermissionError))
    first, second = (
        _compile._build(tmp_path, "lanes", "float", [["-O0"]]).stat().st_ino for _ in range(2)
    )
    assert [path.stat().st_ino for path in tmp_path.iterdir()] == [first] == [second]


def test_another_cpu_gets_a_binary_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for flags in ("flags : avx2", "flags : avx2 avx512f"):
        monkeypatch.setattr(_compile, "_cpu", lambda flags=flags: flags)
        assert isinstance(_compile._local_kernels.__wrapped__("float"), _compile.Kernels)
    assert len(list((tmp_path / "fenics" / "fraclap").iterdir())) == 2


WITH_FLAG = """
import sys, pytest
from fraclap_dolfinx.algebra.solvers import _compile
_compile.FLAGS.append(sys.argv[1])
tests = "own_tolerance or stall or products_and_sums or beside_others or test_kernels_"
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", "-k", tests, *sys.argv[2:]]))
"""


def try_kernels(folder, flag, ranks):
    files = "tests/algebra/solvers/test_lanes.py", "tests/poles/test_lane_factors.py"
    process = launch(folder, "-c", WITH_FLAG, flag, *(ROOT / name for name in files), ranks=ranks)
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

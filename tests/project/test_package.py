"""What the package needs, ships and shows."""

import ast
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile

import pytest
from processes import ROOT

import fraclap_dolfinx as fl

pytestmark = pytest.mark.serial
CORE = ["scalar", "online", "algebra", "discrete", "offline"]
FEATURES = {
    "io": [],
    "paper": [],
    "poles": [],
    "mesh_error": [],
    "linear": ["paper", "mesh_error"],
    "random_fields": ["poles"],
    "equations": ["poles"],
    "parametric": ["poles", "linear"],
}
ABSENT = ["mpi4py", "petsc4py", "slepc4py", "dolfinx", "ufl", "basix", "threadpoolctl"]


def python(script):
    return subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)


def test_online_stage_runs_on_numpy_and_scipy_alone():
    process = python(f"""
import sys
sys.modules.update(dict.fromkeys({ABSENT}))
import fraclap_dolfinx as fl
for method in ("krylov", "rbm"):
    model = fl.OnlineModel.load(f"tests/fixtures/v1_{{method}}.npz")
    print(round(model.fit_order(model.outputs(0.3)).s, 4), model.error_bound(0.3) < 1e-3)
print(sum(fl.gauss_sizes(1e-2, 0.5, 1, 10)) > 2)
fl.solve
""")
    assert process.stdout.split() == ["0.3", "True", "0.3", "True", "True"]
    assert all(way in process.stderr for way in ("ImportError", "conda", "Docker", "[binary]"))


@pytest.mark.parametrize(
    "change, words",
    [
        ("PETSc.ScalarType = numpy.complex128", "this one is complex128"),
        ("PETSc.ScalarType = numpy.float32", "this one is float32"),
        ("dolfinx.__version__ = '0.5.2'", "found DOLFINx 0.5.2"),
        ("import scipy; scipy.__version__ = '1.11.4'", "SciPy 1.12 or later, but found 1.11.4"),
        ("import mpi4py; mpi4py.__version__ = '3.1.6'", "mpi4py 4.0 or later, but found 3.1.6"),
    ],
)
@pytest.mark.slow
def test_an_unusable_build_is_named(change, words):
    imports = "from mpi4py import MPI; from petsc4py import PETSc; import dolfinx, numpy"
    assert words in python(f"{imports}; {change}; from fraclap_dolfinx import solve").stderr


@pytest.mark.slow
def test_the_package_may_be_imported_before_mpi():
    assert python("from fraclap_dolfinx import ReducedModel, solve").returncode == 0


def test_the_core_imports_no_feature_and_imports_point_one_way():
    for path in (ROOT / "fraclap_dolfinx").glob("*/*.py"):
        package = path.parent.name
        allowed = CORE[: CORE.index(package)] if package in CORE else CORE + FEATURES[package]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                for name in [node.module] if node.module else [n.name for n in node.names]:
                    assert name[0] == "_" or name.split(".")[0] in allowed, (path, name)


def test_the_algebra_runs_without_dolfinx():
    modules = [path.stem for path in (ROOT / "fraclap_dolfinx" / "algebra").glob("_[a-z]*.py")]
    process = python(f"""
import importlib, sys
sys.modules.update(dict.fromkeys(["dolfinx", "ufl", "basix", "ffcx"]))
print(len([importlib.import_module("fraclap_dolfinx.algebra." + name) for name in {modules}]))
""")
    assert int(process.stdout) == len(modules) > 10, process.stderr


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for name in fl.__all__:
        thing = getattr(fl, name)
        members = [*vars(thing), *getattr(thing, "__dataclass_fields__", ())]
        for word in [name, *members] if isinstance(thing, type) else [name]:
            assert word.startswith("_") or re.search(rf"[`.]{word}\b", reference), word


@pytest.mark.slow
def test_wheel_and_sdist(tmp_path):
    ignored = shutil.ignore_patterns(".*", "build", "dist", "output", "*.egg-info", "__pycache__")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path]
    subprocess.run(command, cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
        metadata = wheel.read(next(name for name in names if name.endswith("METADATA"))).decode()
    modules = {str(path.relative_to(ROOT)) for path in ROOT.glob("fraclap_dolfinx/**/*.py")}
    assert {name for name in names if "dist-info" not in name} == {
        *modules,
        "fraclap_dolfinx/py.typed",
        "fraclap_dolfinx/algebra/_lanes.c",
    }
    required = re.findall(r"^Requires-Dist: ([\w-]+)[^;\n]*$", metadata, re.MULTILINE)
    assert sorted(required) == ["numpy", "scipy", "threadpoolctl"]
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        assert any(name.endswith("tests/fixtures/v1_rbm.npz") for name in sdist.getnames())

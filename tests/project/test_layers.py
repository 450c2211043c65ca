"""Imports point one way: between the packages, inside them, and from benchmarks to tests."""

import ast
import re

import pytest
from processes import ROOT

pytestmark = pytest.mark.serial

# Each part of the core may import those to its left.
CORE = ["scalar", "online", "algebra", "discrete", "offline"]
# A feature may import the core, and the features listed with it.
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
# The order inside a package.
# An entry is a sub-package or a module, and may import those to its left. Every sub-package must be
# listed. The modules that are not, `__init__` among them, come last and may import each other.
ORDER = {
    "online": ["files", "certificate", "estimate", "_expansion", "models"],
    "algebra": ["runtime", "pencil", "solvers", "eigen", "_discrete_operator", "multishift"],
    "discrete": ["mesh", "spaces", "constraints", "points", "assembly", "amg_hints"],
    "equations": [
        "forms",
        "system",
        "preconditioners",
        "nonlinear",
        "dae",
        "steppers",
        "timestepping",
    ],
    "random_fields": [
        "prior",
        "conditioning",
        "_karhunen_loeve",
        "_matern",
        "_coupling",
        "fitting",
    ],
}


def modules_in(folder):
    """Return the file of each module at any depth, by its name as a tuple, from the folder's on."""
    paths = sorted(folder.rglob("*.py"))
    return {path.relative_to(folder.parent).with_suffix("").parts: path for path in paths}


def imports_by_name(function):
    name = getattr(function, "id", None) or getattr(function, "attr", "")
    return name.endswith(("import_module", "__import__"))


def imported_names(module, path):
    """Yield the line, the absolute module and the member or None, for each import in a file."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            sources = [(alias.name, None) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            sources = [("." * node.level + (node.module or ""), alias.name) for alias in node.names]
        elif isinstance(node, ast.Call) and imports_by_name(node.func):
            sources = [(one.value, None) for one in node.args[:1] if isinstance(one, ast.Constant)]
        else:
            continue
        for source, member in sources:
            level = len(source) - len(source.lstrip("."))
            # A relative import that climbs out of the tree resolves to no module of it.
            start = (module[:-level] or (module[0], "..")) if level else ()
            yield node.lineno, (*start, *filter(None, source.split("."))), member


def resolve(source, member, modules):
    """Return the module that an import reads, or None if there is none."""
    candidates = (*source, member, "__init__"), (*source, member), (*source, "__init__"), source
    return next((name for name in candidates if name in modules), None)


def may_import(module, target, core, features, order):
    """Return whether one module may import another. Both names start below the top package."""
    if module == ("__init__",):  # it exports the public names of all packages
        return True
    if len(target) == 1:  # the modules beside it serve all packages
        return target != ("__init__",)
    if len(module) == 1:
        return False
    package = module[0]
    if package != target[0]:
        below = core[: core.index(package)] if package in core else core + features.get(package, [])
        return target[0] in below
    depth = next((i for i, name in enumerate(module) if name != target[i]), len(module) - 1)
    entries = order.get(".".join(module[:depth]), [])
    own, other = (
        entries.index(name[depth]) if name[depth] in entries else len(entries)
        for name in (module, target)
    )
    return other <= own


def layering_faults(folder, core, features, order):
    """Return a line for each import against the layers, and each misfit of tables and tree."""
    modules, faults = modules_in(folder), set()
    packages = {".".join(name[1:end]) for name in modules for end in range(2, len(name))}
    places = {"": [*core, *features], **order}
    listed = {f"{parent}.{entry}".lstrip(".") for parent in places for entry in places[parent]}
    for package in packages - listed:
        if package.rpartition(".")[0] in places:
            faults.add(f"{package} is in no table")
    for name in (listed | set(order)) - packages - {".".join(name[1:]) for name in modules}:
        faults.add(f"{name} is in a table, but does not exist")
    for module, path in modules.items():
        for line, source, member in imported_names(module, path):
            if source[0] == folder.name:
                place, target = (
                    f"{'/'.join(module[1:])}.py:{line}",
                    resolve(source, member, modules),
                )
                if target is None:
                    faults.add(f"{place} imports {'.'.join(source[1:])}, which does not exist")
                elif not may_import(module[1:], target[1:], core, features, order):
                    faults.add(f"{place} may not import {'.'.join(target[1:])}")
    return sorted(faults)


def test_the_core_imports_no_feature_and_imports_point_one_way():
    faults = layering_faults(ROOT / "fraclap_dolfinx", CORE, FEATURES, ORDER)
    assert not faults, "\n".join(faults)


LAWFUL_TREE = {
    "__init__.py": "from .app._main import run",
    "_errors.py": "import numpy",
    "base/__init__.py": "",
    "base/_x.py": "from .._errors import Error",
    "core/__init__.py": "from ._last import name",
    "core/low/__init__.py": "",
    "core/low/deep/_a.py": "from ....base import _x\nfrom .... import _errors",
    "core/_middle.py": "from .low.deep._a import name",
    "core/high/__init__.py": "from . import _b",
    "core/high/_b.py": "from .. import _middle, low",
    "core/_last.py": "from .high import _b\nfrom . import _also_last",
    "core/_also_last.py": "from ._last import name",
    "tool/_t.py": "import made_up.core.high._b",
    "app/_main.py": "from ..tool._t import name",
}


def faults_with(tmp_path, files, order=("low", "_middle", "high")):
    folder = tmp_path / "made_up"
    for name, text in (LAWFUL_TREE | files).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return layering_faults(folder, ["base", "core"], {"tool": [], "app": ["tool"]}, {"core": order})


@pytest.mark.parametrize(
    "file, text, target",
    [
        ("base/_x.py", "from ..core._last import name", "core._last"),
        ("base/_x.py", "from .. import core", "core.__init__"),
        ("base/_x.py", "from made_up.core import _last", "core._last"),
        ("base/_x.py", "import numpy, made_up.tool._t as t", "tool._t"),
        ("base/_x.py", "from made_up import run", "__init__"),
        ("base/_x.py", "import made_up", "__init__"),
        ("base/_x.py", "def f(): from ..tool import _t", "tool._t"),
        ("base/_x.py", "if TYPE_CHECKING: from ..tool._t import name", "tool._t"),
        ("base/_x.py", "importlib.import_module('..tool._t', __package__)", "tool._t"),
        ("base/__init__.py", "from ..tool._t import *", "tool._t"),
        ("_errors.py", "from .base import _x", "base._x"),
        ("tool/_t.py", "from ..app._main import run", "app._main"),
        ("core/low/deep/_a.py", "from ....tool._t import name", "tool._t"),
        ("core/low/deep/_a.py", "from ...high._b import name", "core.high._b"),
        ("core/low/__init__.py", "from .. import _middle", "core._middle"),
        ("core/_middle.py", "from . import high", "core.high.__init__"),
        ("core/high/_b.py", "from .._last import name", "core._last"),
        ("core/high/_b.py", "from .. import name", "core.__init__"),
    ],
)
def test_an_import_against_the_layers_is_found(tmp_path, file, text, target):
    assert faults_with(tmp_path, {file: text}) == [f"{file}:1 may not import {target}"]


@pytest.mark.parametrize(
    "files, faults",
    [
        ({}, []),
        ({"new/deep/_n.py": ""}, ["new is in no table"]),
        ({"core/new/_n.py": ""}, ["core.new is in no table"]),
        (
            {"tool/_t.py": "from ._u import u"},
            ["tool/_t.py:1 imports tool._u, which does not exist"],
        ),
        ({"tool/_t.py": "from ... import u"}, ["tool/_t.py:1 imports .., which does not exist"]),
    ],
)
def test_an_unknown_package_or_module_is_found(tmp_path, files, faults):
    assert faults_with(tmp_path, files) == faults


def test_an_entry_without_a_module_is_found(tmp_path):
    faults = faults_with(tmp_path, {}, order=["low", "_middle", "high", "_gone"])
    assert faults == ["core._gone is in a table, but does not exist"]


def test_no_test_imports_a_benchmark_and_only_one_file_runs_them():
    naming = set()
    for module, path in modules_in(ROOT / "tests").items():
        if "benchmarks" not in (text := path.read_text(encoding="utf-8")):
            continue
        assert all(source[0] != "benchmarks" for _, source, _ in imported_names(module, path)), path
        if re.search(r"""["'/]benchmarks["'/.]""", text):
            naming.add(path.name)
    # The last two only name the folder: here, and among what the sdist must hold.
    assert naming == {"test_scripts.py", "test_layers.py", "test_package.py"}


def test_the_reference_solutions_need_neither_pytest_nor_the_other_helpers():
    """`make paper` imports them, and does not install pytest."""
    banned = {"pytest", "hypothesis", *(path.stem for path in (ROOT / "tests").glob("*.py"))}
    modules = modules_in(ROOT / "tests" / "reference_solutions")
    assert modules
    for module, path in modules.items():
        assert not banned & {source[0] for _, source, _ in imported_names(module, path)}, path

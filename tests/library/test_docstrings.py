"""The examples in the docstrings run, with the names that docs/api.md gives them."""

import doctest
import inspect

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from meshes import space

import fraclap_dolfinx as fl
from fraclap_dolfinx.io import read_mesh

pytestmark = pytest.mark.slow
PUBLIC = {name: getattr(fl, name) for name in fl.__all__} | {"read_mesh": read_mesh}
NAMES = [
    name
    for name, thing in PUBLIC.items()
    if inspect.isfunction(thing) or ">>>" in (thing.__doc__ or "")
]


@pytest.mark.parametrize("name", NAMES)
def test_an_example(name, folder, monkeypatch):
    V = space("triangle", 16)
    A = fl.EllipticOperator(V, [fl.zero_boundary(V)])
    monkeypatch.chdir(folder)
    with io.XDMFFile(V.mesh.comm, "plate.xdmf", "w") as file:
        file.write_mesh(V.mesh)
    names = {"MPI": MPI, "np": np, "ufl": ufl, "fem": fem, "fl": fl, "V": V, "A": A}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert example.examples, "every public function has an example"
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))

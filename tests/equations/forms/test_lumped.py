"""Lumped terms, evaluated at the nodes, against DOLFINx's assembly of the same forms."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from meshes import COMM, box, cellwise, interpolate, skew, sphere

import fraclap_dolfinx as fl
from fraclap_dolfinx.discrete.assembly._forms import FormCompiler
from fraclap_dolfinx.discrete.spaces._space import Space
from fraclap_dolfinx.equations.forms import _lumped

pytestmark = pytest.mark.partition
RULE = {"quadrature_rule": "vertex", "quadrature_degree": 1}
LUMPED = ufl.dx(metadata=RULE)


def split(form):
    """Return a function that checks the two parts against assembly, and the parts."""
    space = Space(form.arguments()[0].ufl_function_space())
    compiler = FormCompiler(space, None, None)
    lumped, rest = _lumped.split_lumped("F", form, space, compiler)

    def check():
        found = sum(term() for term in lumped)
        found += compiler.vector(compiler("F", rest)) if rest.integrals() else 0
        exact = compiler.vector(compiler("F", form))
        np.testing.assert_allclose(found, exact, atol=1e-13 * space.comm.max(abs(exact)), rtol=0)

    check()
    return check, lumped, rest


def test_every_operation_agrees_with_assembly_and_follows_its_data(monkeypatch):
    monkeypatch.setattr(_lumped, "_BATCH_SIZE", 7)
    V = fem.functionspace(box("triangle", 6), ("Lagrange", 1))
    x, c = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, [0.3, -2.0])
    u = interpolate(V, lambda x: 0.9 * np.sin(5 * x[0] - 2 * x[1]))
    w = interpolate(fem.functionspace(V.mesh, ("Lagrange", 1)), lambda x: 1 + x[0] * x[1])
    names = "exp cos sin tan cosh sinh tanh acos asin atan erf sign".split()
    terms = [getattr(ufl, name)(u) for name in names]
    terms += [ufl.sqrt(w), ufl.ln(w), abs(u), u / w, u**2, u**3, u**4, u**5, w**-2, w**u, w ** c[0]]
    terms += [ufl.atan2(u, w), ufl.min_value(u, c[0]), ufl.max_value(u, x[1]), ufl.dot(c, x)]
    conditions = [x[0] < 0.5, x[0] <= 0.5, x[1] > 0.5, x[1] >= 0.5, ufl.eq(x[0], 1), ufl.ne(u, 0)]
    conditions += [ufl.And(u > 0, c[0] > 0), ufl.Or(u > 0, x[0] > 0.7), ufl.Not(u > 0.2)]
    terms += [ufl.conditional(condition, w, c[1]) for condition in conditions]
    terms += [ufl.conditional(u > 0, ufl.ln(u), 0), ufl.diff(ufl.sin(y := ufl.variable(u)), y)]
    total = sum((1 + k) ** 0.5 * term for k, term in enumerate(terms))
    check, lumped, rest = split(total * ufl.TestFunction(V) * LUMPED)
    assert len(lumped) == 1 and not rest.integrals()
    u.x.array[:] *= -0.5
    c.value = [-1.0, 0.25]
    check()


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "hexahedron", "sphere"])
def test_vector_fields_on_any_cell(cell):
    msh = sphere(30, 2) if cell == "sphere" else box(cell, 4, skew if cell != "interval" else None)
    V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
    u, v = interpolate(V, lambda x: np.cos(x + [[1], [2], [3]])), ufl.TestFunction(V)
    K = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (3, 3))))
    K.interpolate(lambda x: np.outer(np.arange(9), 1 + x[0]) ** 0.5)
    x = ufl.SpatialCoordinate(msh)
    form = (ufl.dot(ufl.dot(u, u) * K * u, v) + x[0] * ufl.cross(u, v)[1]) * LUMPED
    assert not split(form)[2].integrals()


@pytest.mark.slow
def test_terms_with_several_values_at_a_node_are_left_to_assembly():
    V = fem.functionspace(box("triangle", 6), ("Lagrange", 1))
    u, v = interpolate(V, lambda x: np.exp(x[0] - x[1])), ufl.TestFunction(V)
    jumping = cellwise(V.mesh, lambda x: x[0] + 2 * x[1])
    quadratic = interpolate(fem.functionspace(V.mesh, ("Lagrange", 2)), lambda x: x[0] ** 2)
    others = (jumping * u + quadratic + ufl.sin(u)) * v + ufl.CellVolume(V.mesh) * v + u * v.dx(0)
    _, lumped, rest = split((u**3 * v + others) * LUMPED + u * v * ufl.dx + v * ufl.ds)
    assert len(lumped) == 1 and len(rest.integrals()) == 3
    assert not split(u * ufl.TestFunction(quadratic.function_space) * LUMPED)[1]


def test_a_term_need_not_be_finite_outside_its_subdomain():
    V = fem.functionspace(box("interval", 8), ("Lagrange", 1))
    cells = mesh.locate_entities(V.mesh, 1, lambda x: x[0] > 0.49)
    dx = ufl.dx(1, subdomain_data=mesh.meshtags(V.mesh, 1, cells, 1), metadata=RULE)
    u = interpolate(V, lambda x: x[0] - 0.4)
    assert not split(ufl.ln(u) * ufl.TestFunction(V) * dx)[2].integrals()


@pytest.mark.skipif(COMM.size == 1, reason="it needs two ranks")
def test_a_constant_that_differs_between_the_ranks_is_refused():
    V = fem.functionspace(box("interval", 8), ("Lagrange", 1))
    u, c = fem.Function(V), fem.Constant(V.mesh, 1.0 + COMM.rank)
    with fl.Equation((fl.Dt(u) - c) * ufl.TestFunction(V) * LUMPED, u) as equation:
        with pytest.raises(ValueError, match="must be the same on every rank"):
            list(equation.steps([1.0]))

"""`power` and `Dt` under UFL's own algorithms: equality, `replace`, `derivative` and `diff`."""

import gc
import itertools
import subprocess
import sys
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import COMM, dirichlet, interpolate, left, smooth, space
from oracles import Dense, gather
from ufl import dx, grad, inner
from ufl.algorithms import expand_derivatives

import fraclap_dolfinx as fl
from fraclap_dolfinx import Dt, power


def posed(cell="interval", shape=()):
    V = space(cell, 6, shape=shape)
    A = fl.EllipticOperator(V, [dirichlet(V, left)])
    return A, fem.Function(V), fem.Function(V), ufl.TestFunction(V)


@pytest.mark.partition
def test_markers_are_equal_exactly_if_their_arguments_are():
    A, u, w, v = posed("triangle")
    B, s, t = fl.EllipticOperator(A.V, []), *(fem.Constant(A.V.mesh, 0.5) for _ in range(2))
    orders = [0.5, -1, -2, s, np.sqrt, np.log1p, lambda lam: lam, lambda lam: lam**2]

    def markers():
        found = [Dt(u), Dt(u, 2), power(B, 0.5, u), power(A, 0.5, Dt(u)), power(A, 0.5, Dt(u, 2))]
        found += [power(A, 0.5, grad(u)[ufl.i] * grad(u)[ufl.i]), power(A, 0.5, 2 * u)]
        return found + [power(A, order, u) for order in orders]

    first = markers()
    later = fem.Function(A.V)
    for (i, a), (j, b) in itertools.product(enumerate(first), enumerate(markers())):
        assert (a == b) == (hash(a) == hash(b)) == (i == j)
        assert ((a * v * dx).signature() == (b * v * dx).signature()) == (i == j)
        assert a + b == b + a and (a + later == b + later) == (i == j)
    assert Dt(u) == Dt(u, 1.0) != Dt(w) and power(A, s, u) != power(A, t, u)
    assert power(A, 1, u) == power(A, np.float64(1), u) != power(A, 1, w)
    assert len(set(COMM.allgather((sum(first) * v * dx).signature()))) == 1


def test_a_marker_keeps_nothing_alive():
    A, u, _, _ = posed()

    def phi(lam):
        return lam

    power(A, phi, Dt(u))
    references = [weakref.ref(thing) for thing in (A, phi, u)]
    del A, phi, u
    gc.collect()
    assert [reference() for reference in references] == [None] * 3


def test_replace_gives_the_form_that_one_would_write():
    A, u, w, v = posed()
    s, t = (fem.Constant(A.V.mesh, 0.5) for _ in range(2))

    def form(u=u, s=s, rate=None, inside=None):
        rate = Dt(u) if rate is None else rate
        inside = power(A, s, u) if inside is None else inside
        return (rate + power(A, -0.3, inside**2 + rate).dx(0) + inside) * v * dx

    for mapping, written in [
        ({u: w}, form(w)),
        ({s: t}, form(s=t)),
        ({s: 0.25}, form(s=0.25)),
        ({s: 0}, form(s=0)),
        ({Dt(u): (u - w) / t}, form(rate=(u - w) / t)),
        ({power(A, s, u): w}, form(inside=w)),
        ({Dt(u): u - w, u: (u + w) / 2}, form((u + w) / 2, rate=u - w)),
        ({Dt(u): w, u: 0}, form(ufl.zero(), rate=w)),
    ]:
        assert ufl.replace(form(), mapping).equals(written) and not form().equals(written)


def test_a_power_can_be_replaced_after_ufl_has_rewritten_its_argument():
    A, u, w, v = posed("triangle")
    marker = power(A, 0.5, inner(grad(u + w), grad(u)))
    F = ufl.derivative(marker * w * dx, w, v) + marker * v * ufl.ds
    assert marker in expand_derivatives(F).coefficients()
    assert marker not in ufl.replace(F, {marker: w}).coefficients()


@pytest.mark.slow
def test_a_trapezoidal_step_that_is_written_with_replace():
    A, u, old, v = posed()
    old.interpolate(lambda x: np.sin(2 * x[0]))
    force = ufl.derivative(0.5 * u * power(A, 0.5, u) * dx, u)
    F = ufl.replace(Dt(u) * v * dx, {Dt(u): (u - old) / 0.1})
    fl.Equation(F + 0.5 * (force + ufl.replace(force, {u: old})), u).solve()
    dense = Dense(A.V, [dirichlet(A.V, left)])
    exact = dense.apply(lambda lam: (20 - lam**0.5) / (20 + lam**0.5), old)
    assert dense.distance(u, exact) <= 1e-7 * dense.norm(exact)


def test_a_marker_is_a_variable_as_any_coefficient_is():
    A, u, w, v = posed("triangle", shape=(2,))
    q = ufl.TestFunction(fem.functionspace(A.V.mesh, ("Lagrange", 1)))

    def forms(f):
        a, b = ufl.split(f())
        variable, other = ufl.variable(f()), ufl.variable(ufl.SpatialCoordinate(A.V.mesh))
        energy = (inner(grad(f()), grad(f())) + a**2 * b + ufl.div(grad(f()))[0]) * dx
        energy += inner(f()("+"), f()("-")) * ufl.dS
        return [
            ufl.derivative(energy, f(), v),
            ufl.derivative(energy, f()),
            ufl.derivative(energy, f()[1], q),
            inner(ufl.diff(inner(variable, variable), variable), v) * dx,
            inner(ufl.diff(a * b, f()), v) * dx,
            inner(ufl.diff(a * inner(other, other), other), v) * dx,
        ]

    for marker in (lambda: Dt(u), lambda: power(A, 0.5, 2 * u)):
        for ours, plain in zip(forms(marker), forms(lambda: w), strict=True):
            ours = ufl.replace(expand_derivatives(ours), {marker(): w})
            assert ours.signature() == expand_derivatives(plain).signature()
    assert expand_derivatives(ufl.derivative(inner(Dt(u), grad(Dt(u))[0, :]) * dx, u)).empty()


@pytest.mark.slow
def test_a_dissipation_gives_its_damping():
    A, u, _, v = posed()
    u.interpolate(lambda x: np.sin(2 * x[0]))
    dense = Dense(A.V, [dirichlet(A.V, left)])
    exact = dense.apply(lambda lam: np.exp(-0.5 * lam**0.7 / (3 + lam**0.2)), u)
    dissipation = (1.5 * Dt(u) ** 2 + 0.5 * Dt(u) * power(A, 0.2, Dt(u))) * dx
    F = ufl.derivative(dissipation, Dt(u)) + power(A, 0.7, u) * v * dx
    list(fl.Equation(F, u).steps([0.5]))
    assert dense.distance(u, exact) <= 3e-4 * dense.norm(exact)


@pytest.mark.slow
def test_a_derivative_in_the_direction_of_a_function_has_no_dirichlet_values():
    V = space("interval", 6)
    bcs, u, v = [dirichlet(V, left, smooth)], fem.Function(V), ufl.TestFunction(V)
    A, dense, f = fl.EllipticOperator(V, bcs), Dense(V, bcs), interpolate(V, smooth)
    for s in (0.5, -0.5):
        change = ufl.derivative(power(A, s, f**2) * v * dx, f, f)
        fl.Equation(u * v * dx - change, u).solve()
        exact = dense.apply(lambda lam, s=s: lam**s, 2 * f**2)
        np.testing.assert_allclose(gather(V, u), exact, atol=1e-7 * abs(exact).max())


@pytest.mark.partition
def test_what_cannot_be_meant_is_named():
    A, u, w, v = posed()
    s, x = fem.Constant(A.V.mesh, 0.5), ufl.SpatialCoordinate(A.V.mesh)
    a, heat = ufl.variable(u), (Dt(u) + power(A, s, u)) * v * dx
    energy, change = u * power(A, s, u) * dx, ufl.derivative(power(A, s, u), u, v)
    moving = ufl.TestFunction(fem.functionspace(A.V.mesh, ("Lagrange", 1, (1,))))
    for F, words in [
        (ufl.replace(heat, {u: w}), "Dt of a Function that is not one of the unknowns"),
        (ufl.replace(heat, {u: 2 * u}), "Dt of an expression that is not one of the unknowns"),
        (ufl.replace(heat, {u: 0}), "Dt of an expression"),
        (ufl.replace(heat, {s: 2 * s}), "not another UFL expression"),
        (ufl.diff(a * power(A, s, a**2), a) * v * dx, "ufl.diff cannot differentiate through"),
        (ufl.diff(power(A, s, a).dx(0), a) * v * dx, "ufl.diff cannot"),
        (ufl.diff(2 * power(A, s, power(A, s, u)), u) * v * dx, "ufl.diff cannot"),
        (ufl.derivative(ufl.derivative(energy, u), u), "linear form, but has 2 arguments"),
        (change**2 * dx, "F is not linear"),
        (change * v * dx, "F is not linear"),
        ((change + 1) * u * dx, "F must be a linear form"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            fl.Equation(F, u)
    for variable in (a, u):
        with pytest.raises(ValueError, match="ufl.diff cannot"):
            ufl.diff(power(A, s, a**2), variable)
    with pytest.raises(ValueError, match="by the mesh's coordinates"):
        fl.Equation(ufl.derivative(energy, x, moving), fem.Function(moving.ufl_function_space()))
    with pytest.raises(TypeError, match="f has fl.power or fl.Dt"):
        fl.solve(A, ufl.derivative(energy, u), 0.5)
    with pytest.raises(TypeError, match="only the residual of an Equation"):
        fem.Expression(power(A, s, u**2).dx(0), np.array([[0.5]]))
    # DOLFINx reports an error of its compiler as a RuntimeError if there are several ranks.
    # On the other ranks, its message only points to the first, in words that vary with the version.
    words = "only the residual of an Equation|rank 0|root node"
    with pytest.raises((TypeError, RuntimeError), match=words):
        fem.form(ufl.derivative(energy, u))


ORDINARY_FORMS = """
import basix.ufl, ufl
from ufl.algorithms import compute_form_data

def signature():
    msh = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    V = ufl.FunctionSpace(msh, basix.ufl.element("Lagrange", "triangle", 2))
    u, w = ufl.Coefficient(V), ufl.Coefficient(V)
    a = ufl.variable(u)
    energy = ufl.diff(a**3 * u.dx(0), a) + ufl.diff(w, a) + ufl.div(ufl.grad(u * w)) ** 2
    form = ufl.replace(ufl.derivative(energy * ufl.dx, u), {w: 2 * u})
    return compute_form_data(form, do_apply_function_pullbacks=True).preprocessed_form.signature()

before = signature()
import fraclap_dolfinx.equations.forms._nodes
assert signature() == before
"""


@pytest.mark.serial
@pytest.mark.slow
def test_the_import_leaves_ordinary_forms_as_they_were():
    subprocess.run([sys.executable, "-c", ORDINARY_FORMS], check=True)

"""`ufl.derivative` of an energy with powers, against differences of a dense energy."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from meshes import COMM, dirichlet, interpolate, left, mass, smooth, space
from oracles import Dense, gather, load_vector, local, scatter
from ufl import ds, dx, grad, inner

import fraclap_dolfinx as fl
from fraclap_dolfinx import Dt, power

VERTEX_RULE = {"quadrature_rule": "vertex", "quadrature_degree": 1}
ENERGIES = {
    "quadratic": lambda P, u, f: (0.5 * inner(u, P(0.6, u)) + inner(u, u) - inner(f, u)) * dx,
    "square": lambda P, u, f: (0.5 * P(0.3, u) ** 2 + u**4 - f * u) * dx,
    "control": lambda P, u, f: 0.5 * (P(-0.6, u) - f) ** 2 * dx + 0.01 / 2 * u**2 * dx,
    "nested": lambda P, u, f: (P(-0.4, f * P(0.7, u) + u) ** 2 + (u - f) ** 2) * dx,
    "nonlinear argument": lambda P, u, f: (0.02 * P(0.3, u**2) ** 2 + (u - f) ** 2) * dx,
    "gradient": lambda P, u, f: (inner(grad(P(-0.3, u)), grad(P(-0.3, u))) + (u - f) ** 2) * dx,
    "boundary": lambda P, u, f: (P(-0.5, u) - f) ** 2 * ds + (u - f) ** 2 * dx,
    "jump": lambda P, u, f: ufl.jump(grad(P(-0.5, u)))[0] ** 2 * ufl.dS + (u - f) ** 2 * dx,
    "linear": lambda P, u, f: (f * P(0.5, u) + u**2) * dx,
    "twice": lambda P, u, f: (f * P(0.5, u) + P(-1, P(0.5, u)) ** 2 + u**2) * dx,
    "varying factor": lambda P, u, f: (f * u * P(0.5, u) + 5 * (u - f) ** 2) * dx,
    "coupled": lambda P, u, f: (inner(u, u - f) + P(0.4, u)[0] ** 2 + P(-0.4, u)[1] * u[0]) * dx,
}
# The energies whose unknown is the argument of a positive power, and so gets A's conditions.
CONSTRAINED = {"quadratic", "square", "nested", "linear", "twice", "varying factor", "coupled"}


def dense_power(dense, m):
    """Return the oracle's `power` for one operator, as a function of s and e."""

    def evaluate(s, e):
        b = load_vector(dense.V, ufl.replace(m, {m.arguments()[1]: e}))
        if s < 0:
            return scatter(dense.V, dense.solve(b, -s))
        return scatter(dense.V, dense.apply(lambda lam: lam**s, b - dense.M @ dense.lifting))

    return evaluate


def slopes(energy, u, is_free):
    """Return central differences of `energy()` in a few random directions of u's free dofs."""
    V, start, found = u.function_space, gather(u.function_space, u), []
    for direction in np.random.default_rng(0).normal(size=(3, len(start))) * is_free:
        values = []
        for step in (1e-5, -1e-5):
            u.x.array[:] = local(V, start + step * direction)
            values.append(COMM.allreduce(fem.assemble_scalar(fem.form(energy())), MPI.SUM))
        found.append((values[0] - values[1]) / 2e-5)
    u.x.array[:] = local(V, start)
    return np.linalg.norm(found)


def assert_stationary(energy, u, is_free):
    found = slopes(energy, u, is_free)
    nearby = gather(u.function_space, u) + 0.1 * is_free
    before, u.x.array[:] = u.x.array.copy(), local(u.function_space, nearby)
    assert found <= 1e-5 * slopes(energy, u, is_free)
    u.x.array[:] = before


def mass_form(V, kind):
    if kind == "by subdomains":
        cells = np.arange(V.mesh.topology.index_map(2).size_local, dtype=np.int32)
        is_right = mesh.compute_midpoints(V.mesh, 2, cells)[:, 0] > 0.5
        parts = dx(subdomain_data=mesh.meshtags(V.mesh, 2, cells, is_right.astype(np.int32)))
        return mass(V, 1, parts(0)) + mass(V, 3, parts(1))
    if kind in ("lumped", "lumped by options"):
        return mass(V, 1, dx(metadata=VERTEX_RULE))
    return mass(V, interpolate(V, lambda x: 1 + 3 * x[1]) if kind == "weighted" else 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "lifted") for name in ENERGIES if name not in ("coupled", "nested")]
    + [(name, "null space") for name in ("quadratic", "control", "nested")]
    + [(name, "vector") for name in ("quadratic", "coupled")]
    + [("quadratic", kind) for kind in ("weighted", "lumped", "lumped by options", "by subdomains")]
    + [("control", "lumped by options"), ("nonlinear argument", "weighted")]
    + [pytest.param("nested", "lifted", marks=pytest.mark.partition)],
)
def test_the_solution_makes_the_energy_stationary(name, kind):
    V = space("triangle", 3, shape=(2,) if kind == "vector" else ())
    data = (lambda x: [smooth(x), 1 + x[1]]) if kind == "vector" else smooth
    value = (lambda x: np.sqrt(smooth(x))) if name == "nonlinear argument" else data
    bcs, m = [] if kind == "null space" else [dirichlet(V, left, data)], mass_form(V, kind)
    options = {"form_compiler_options": VERTEX_RULE} if kind == "lumped by options" else {"m": m}
    A, dense = fl.EllipticOperator(V, bcs, **options), Dense(V, bcs, m=m, nullity=int(not bcs))
    u, f = interpolate(V, value), interpolate(V, data)
    held = [dirichlet(V, left, value)] if name == "nonlinear argument" else []
    F = ufl.derivative(ENERGIES[name](lambda s, e: power(A, s, e), u, f), u)
    u.x.array[:] += 0.3
    with fl.Equation(F, u, bcs=held) as problem:
        problem.solve()
    is_free = dense.free | (name not in CONSTRAINED and not held)
    assert np.allclose(gather(V, u)[~is_free], gather(V, interpolate(V, value))[~is_free])
    assert_stationary(lambda: ENERGIES[name](dense_power(dense, m), u, f), u, is_free)


@pytest.mark.slow
def test_a_system_in_two_spaces_with_an_operator_in_a_third():
    V = space("interval", 6)
    W, Z = (fem.functionspace(V.mesh, element) for element in [("DG", 0), ("Lagrange", 2)])
    bcs, u, z = [dirichlet(Z, left, smooth)], fem.Function(V), fem.Function(W)
    A, dense, f = fl.EllipticOperator(Z, bcs), Dense(Z, bcs), interpolate(V, smooth)

    def energy(P):
        return ((P(-0.5, z + u) - f) ** 2 + 0.1 * z**2 + u.dx(0) ** 2 + (u - f) ** 2) * dx

    E = energy(lambda s, e: power(A, s, e))
    fl.Equation([ufl.derivative(E, u), ufl.derivative(E, z)], [u, z]).solve()
    for field in (u, z):
        assert_stationary(lambda: energy(dense_power(dense, mass(Z))), field, True)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_quadratic_energy_flows_as_cheaply_as_its_residual(shape):
    V = space("interval", 12, shape=shape)
    A, v = fl.EllipticOperator(V, [fl.zero_boundary(V)]), ufl.TestFunction(V)
    u, c, results = fem.Function(V), fem.Constant(V.mesh, 0.7), []
    energy = (c * inner(u, power(A, 0.6, u)) / 2 + inner(u, u) ** 2 / 4) * dx
    written = inner(c * power(A, 0.6, u) + inner(u, u) * u, v) * dx
    for force in (ufl.derivative(energy, u, v), written):
        u.interpolate(lambda x: np.multiply.outer(np.ones(shape), np.sin(np.pi * x[0]) ** 3))
        with fl.Equation(inner(Dt(u), v) * dx + force, u) as problem:
            list(problem.steps([0.3]))
            results.append((gather(V, u), problem.statistics))
    np.testing.assert_allclose(results[0][0], results[1][0], atol=1e-10)
    assert results[0][1] == results[1][1] and results[0][1].krylov_iterations == 0


@pytest.mark.slow
def test_the_flow_of_an_energy_follows_dirichlet_values_that_start_at_zero():
    V = space("interval", 8)
    t, u, v = fem.Constant(V.mesh, 0.0), fem.Function(V), ufl.TestFunction(V)
    A = fl.EllipticOperator(V, [fem.dirichletbc(t, fem.locate_dofs_geometrical(V, left), V)])
    F = Dt(u) * v * dx + ufl.derivative(0.5 * u * power(A, 0.6, u) * dx, u)
    list(fl.Equation(F, u).steps([1], t=t))
    # The lifting is t, so y = u − t solves y′ + Aˢ y = −1 − t Aˢ 1 / 2.
    dense = Dense(V, [dirichlet(V, left)])
    exact = 1 + dense.apply(lambda lam: (np.expm1(-(lam**0.6)) / lam**0.6 - 1) / 2, 1.0)
    assert dense.distance(u, exact) <= 5e-4 * dense.norm(exact)

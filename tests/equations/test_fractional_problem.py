"""`FractionalProblem`, against dense Newton steps, SciPy's integrators and closed forms."""

import gc
import tracemalloc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import COMM, dirichlet, interpolate, laplace, left, mass, smooth, space
from oracles import Dense, DenseEquation, gather
from scipy import optimize, special

import fraclap_dolfinx as fl


def operator(V, kind="dirichlet", **forms):
    """Return an operator, its oracle, and a function of zeros."""
    bcs = {"dirichlet": [fl.zero_boundary(V)], "lifted": [dirichlet(V, left, smooth)], "free": []}[
        kind
    ]
    dense = Dense(V, bcs, nullity=int(not bcs), **forms)
    return fl.EllipticOperator(V, bcs, **forms), dense, fem.Function(V)


def form(integrand, u):
    return integrand * ufl.TestFunction(u.function_space) * ufl.dx(degree=4)


def terms(name, u):
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    inside = ufl.conditional(abs(x[0] - 0.45) + abs(x[1] - 0.5) < 0.3, 1, 0)
    return {
        "cubic": u**3 + u - 30 * (1 + x[0]),
        "Bratu": -0.8 * ufl.exp(u),
        "jump": 1e3 * inside * u - 1,
        "wall": 1e5 * inside * u - 1,
    }[name]


@pytest.mark.parametrize("kind", ["dirichlet", "lifted", "free"])
@pytest.mark.parametrize(
    "s, name",
    [
        (0.3, "cubic"),
        (0.8, "jump"),
        *(pytest.param(s, "cubic", marks=pytest.mark.slow) for s in (1, 1.7)),
    ],
)
def test_a_steady_state_is_within_its_tolerance(kind, s, name):
    A, dense, u = operator(space("triangle", 8), kind)
    F = form(terms(name, u), u)
    exact = DenseEquation([dense], [lambda lam: lam**s], [F], [u]).steady()
    for rtol in (1e-4, 1e-9):
        u.x.array[:] = 0
        with fl.FractionalProblem(A, s, F, u) as problem:
            record = problem.solve(rtol=rtol)
            error = dense.distance(u, exact)
            assert error <= 3 * rtol * dense.norm(exact) and error <= 10 * record.error_estimate
            assert problem.solve(rtol=10 * rtol).iterations <= 1 < record.num_solves


@pytest.mark.parametrize("name", ["cubic", "Bratu", "jump"])
@pytest.mark.parametrize("s", [0.25, 0.75])
@pytest.mark.slow
def test_iterations_do_not_grow_with_the_mesh(name, s):
    counts = []
    for n in (24, 72):
        V = space("triangle", n)
        A, u = fl.EllipticOperator(V, [fl.zero_boundary(V)]), fem.Function(V)
        F = form(terms(name, u) * (0.5 if name == "Bratu" else 1), u)
        with A, fl.FractionalProblem(A, s, F, u) as problem:
            counts.append(problem.solve().krylov_iterations)
    assert max(counts) <= 60 and counts[1] <= counts[0] + 12


@pytest.mark.partition
@pytest.mark.parametrize("kind", ["dirichlet", "free"])
def test_an_obstacle_against_bounded_least_squares(kind):
    A, dense, u = operator(space("triangle", 9), kind)
    lower = interpolate(A.V, lambda x: 0.2 - 3 * (x[0] - 0.4) ** 2 - 3 * (x[1] - 0.5) ** 2)
    x, free = ufl.SpatialCoordinate(A.V.mesh), dense.free
    load = form(12 * x[0] ** 4 - 2, u)
    with fl.FractionalProblem(A, 0.6, form(u, u) - load, u) as problem:
        problem.solve(bounds=(lower, 0.21))
    root = (
        (dense.eigenvalues**0.6 + 1)[:, None] ** 0.5 * dense.modes.T @ dense.M[np.ix_(free, free)]
    )
    target, exact = np.linalg.solve(root.T, dense.load(load)[free]), np.zeros(len(free))
    bounds = gather(A.V, lower)[free], 0.21
    exact[free] = optimize.lsq_linear(root, target, bounds, method="bvls", tol=1e-14).x
    assert (exact == 0.21).any() and (exact[free] == bounds[0]).any()
    assert dense.distance(u, exact) <= 1e-7 * dense.norm(exact)


@pytest.mark.parametrize("s", [0.25, 0.75])
@pytest.mark.slow
def test_the_integral_operator_on_an_interval_against_getoor(s):
    def padded(x):
        r = 4 * abs(2 * x - 1) / 3
        return np.sign(x - 0.5) * np.where(r <= 1, r, 1 + 99 * np.expm1(27 * (r - 1)) / np.expm1(9))

    errors, counts = [], []
    for n in (128, 512):
        V = space("interval", n, move=padded)
        outside = fem.locate_dofs_geometrical(V, lambda x: abs(x[0]) > 1 - 1e-9)
        A, u = fl.EllipticOperator(V, [fl.zero_boundary(V)]), fem.Function(V)
        with fl.FractionalProblem(
            A, s, form(-1, u), u, bcs=[fem.dirichletbc(0.0, outside, V)]
        ) as problem:
            counts.append(problem.solve(rtol=1e-6).krylov_iterations)
        centre = np.sqrt(np.pi) / 4**s / special.gamma(0.5 + s) / special.gamma(1 + s)
        errors.append(abs(gather(V, u).max() / centre - 1))
    assert errors[1] < min(2e-3, 0.4 * errors[0]) and max(counts) <= 20


def run(problem, times, u, **options):
    fields = u if isinstance(u, list) else [u]
    return [
        np.concatenate([gather(f.function_space, f) for f in fields])
        for _ in problem.steps(times, **options)
    ]


def close(states, exact, rtol):
    for state, right in zip(states, exact, strict=True):
        assert np.linalg.norm(state - right) <= rtol * np.linalg.norm(right)


@pytest.mark.parametrize("implicit", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "kind, s",
    [
        ("dirichlet", 0.4),
        ("lifted", 1),
        ("free", 0.75),
        pytest.param("free", 2, marks=pytest.mark.slow),
    ],
)
def test_steps_follow_a_dense_integrator(kind, s, implicit):
    V = space("triangle", 6)
    A, dense, u = operator(
        V, kind, a=laplace(V, 0.05), m=mass(V, 1 + ufl.SpatialCoordinate(V.mesh)[0])
    )
    t, times = fem.Constant(V.mesh, 1.0), [1, 1.01, 1.5, 3]
    F, start = form(u**3 - 2 * u - ufl.cos(5 * t), u), interpolate(V, smooth).x.array
    u.x.array[:] = start
    exact = DenseEquation([dense], [lambda lam: lam**s], [F], [u]).states(times, t)
    with fl.FractionalProblem(A, s, F, u) as problem:
        for rtol in (1e-3, 1e-5):
            u.x.array[:], t.value = start, 1
            close(run(problem, times, u, rtol=rtol, t=t, implicit=implicit), exact, 3 * rtol)
    assert t.value == 3


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.slow
def test_a_load_that_depends_on_the_time_alone_is_resolved(implicit):
    A, _, u = operator(space("interval", 4), "free")
    t = fem.Constant(A.V.mesh, 0.0)
    F = form(-ufl.conditional(t > 0.5, ufl.cos(9 * t) + 0.3, 0), u)
    with fl.FractionalProblem(A, 0.5, F, u) as problem:
        assert list(problem.steps(4, t=t, implicit=implicit, rtol=1e-5)) == [4]
    np.testing.assert_allclose(u.x.array, (np.sin(36) - np.sin(4.5)) / 9 + 1.05, rtol=2e-4)


def test_the_explicit_method_has_order_four_and_one_set_of_factors(monkeypatch):
    A, dense, u = operator(space("interval", 12), "free", a=None)
    F, errors, start = (
        form(u**3 - 3 * u, u),
        [],
        interpolate(A.V, lambda x: 0.3 + 0.2 * np.cos(np.pi * x[0])).x.array,
    )
    u.x.array[:] = start
    (exact,) = DenseEquation([dense], [lambda lam: 0.1 * lam**0.5], [F], [u]).states([1])
    with fl.FractionalProblem(A, lambda lam: 0.1 * lam**0.5, F, u) as problem:
        for step in (1 / 8, 1 / 16):
            u.x.array[:] = start
            errors.append(np.linalg.norm(run(problem, [1], u, rtol=1e-7, dt=step)[0] - exact))
            monkeypatch.setattr("fraclap_dolfinx.poles._lane_factors.LaneFactors.__init__", None)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


@pytest.mark.partition
@pytest.mark.parametrize(
    "how", ["explicit", pytest.param("implicit", marks=pytest.mark.slow), "steady"]
)
@pytest.mark.parametrize("diffusion", [0, 0.002])
def test_a_system_with_a_field_that_has_no_fractional_term(how, diffusion):
    V = space("triangle", 5)
    W = fem.functionspace(V.mesh, ("Lagrange", 2) if diffusion else ("DG", 0))
    A, dense, u = operator(V, "lifted")
    w = interpolate(W, smooth)
    F = [form(u**3 - u + w, u), form(0.5 * (w - 2 * u), w)]
    if diffusion:
        F = [
            f
            + diffusion
            * ufl.inner(ufl.grad(y), ufl.grad(ufl.TestFunction(y.function_space)))
            * ufl.dx
            for f, y in zip(F, (u, w), strict=True)
        ]
    oracle = DenseEquation([dense, Dense(W, [], mass(W))], [np.sqrt, np.zeros_like], F, [u, w])
    with fl.FractionalProblem([A, None], [0.5, None], F, [u, w]) as problem:
        if how == "steady":
            exact = oracle.steady()
            problem.solve()
            close([np.r_[gather(V, u), gather(W, w)]], [exact], 1e-7)
        else:
            exact = oracle.states([0.5, 2])
            close(run(problem, [0.5, 2], [u, w], implicit=how == "implicit"), exact, 3e-4)


def test_dirichlet_dofs_and_changes_between_times():
    A, dense, u = operator(space("triangle", 6), "free")
    source, value = fem.Constant(A.V.mesh, 1.0), fem.Constant(A.V.mesh, 2.0)
    bcs = [fem.dirichletbc(value, fem.locate_dofs_geometrical(A.V, lambda x: x[0] > 0.6), A.V)]
    F = form(u**2 - source, u)
    with fl.FractionalProblem(A, 0.6, F, u, bcs=bcs) as problem:
        steps = problem.steps([0.3, 0.6])
        for _ in range(2):
            (exact,) = DenseEquation([dense], [lambda lam: lam**0.6], [F], [u], bcs).states([0.3])
            next(steps)
            close([gather(A.V, u)], [exact], 3e-4)
            u.x.array[:] *= 0.5
            source.value, value.value = 5.0, -1.0


def test_a_stiff_f_goes_on_with_implicit_steps():
    A, dense, u = operator(space("interval", 8))
    F = form(1e6 * (u**3 + u - 2), u)
    with fl.FractionalProblem(A, 0.5, F, u) as problem:
        (state,) = run(problem, [1], u)
        assert problem.statistics.krylov_iterations and problem.statistics.steps < 100
    close([state], [DenseEquation([dense], [np.sqrt], [F], [u]).steady()], 1e-4)


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.slow
def test_a_blow_up_names_its_time_and_leaves_a_good_state(implicit):
    A, _, u = operator(space("interval", 3), "free")
    t, u.x.array[:] = fem.Constant(A.V.mesh, 0.0), 2
    with fl.FractionalProblem(A, 0.5, form(-(u**2), u), u) as problem:
        with pytest.raises(fl.ConvergenceError, match=r"collapsed at t = 0\.(49|50)"):
            list(problem.steps([1], t=t, implicit=implicit, rtol=1e-3))
    assert np.isfinite(u.x.array).all() and t.value == pytest.approx(0.5, rel=1e-2)


def test_newton_names_its_failures():
    A, _, u = operator(space("triangle", 6))
    for F, words in ((ufl.ln(u - 1), "not finite"), (-50 * ufl.exp(u), "DIVERGED")):
        with pytest.raises(fl.ConvergenceError, match=words):
            fl.FractionalProblem(A, 0.5, form(F, u), u).solve()
        assert np.isfinite(u.x.array).all()
    problem = fl.FractionalProblem(
        A, 0.5, form(terms("cubic", u), u), u, petsc_options={"snes_max_it": 1}
    )
    with pytest.raises(fl.ConvergenceError, match="after 1 steps with DIVERGED_MAX_IT"):
        problem.solve()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    A, _, u = operator(space("triangle", 20), "free")
    u.interpolate(smooth)
    with fl.FractionalProblem(A, 0.5, form(u**3 - u, u), u) as problem:
        sizes = []
        tracemalloc.start()
        for _ in problem.steps([0.2, 1], max_step=0.02):
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 40 * u.x.array.nbytes / 4  # a quarter of a field for each step


@pytest.mark.partition
def test_bad_input_is_named():
    A, _, u = operator(space("triangle", 4))
    other = fem.Function(fem.functionspace(A.V.mesh, ("Lagrange", 2)))
    F, problem = form(u, u), fl.FractionalProblem(A, 0.5, form(u, u), u)
    one = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(A.V, left), A.V)
    cases = [
        (lambda: fl.FractionalProblem(A, 0.5, mass(A.V), u), "F must be a linear form"),
        (lambda: fl.FractionalProblem(A, 0.5, u * ufl.dx, u), "F must be a linear form"),
        (lambda: fl.FractionalProblem(A, 0.5, form(u, other), u), "F has a test or trial function"),
        (lambda: fl.FractionalProblem(A, 0.5, F, other), "u must be a real Function in the space"),
        (lambda: fl.FractionalProblem(A, -1 if COMM.rank == 0 else 1, F, u), "s must be at least"),
        (lambda: fl.FractionalProblem([A, None], [0.5], [F, F], [u, other]), "s has 1 entries"),
        (
            lambda: fl.FractionalProblem([A, None], [0.5, 0], [F, F], [u, other]),
            r"F\[1\] has a test",
        ),
        (lambda: fl.FractionalProblem([A, A], [1, 1], [F, F], [u, u]), "twice"),
        (lambda: fl.FractionalProblem([A], [1], [F], u), "u must be a list"),
        (lambda: fl.FractionalProblem(None, 1, F, u), "A must be"),
        (lambda: fl.FractionalProblem(A, 1, F, u, bcs=[one]), "bcs has other values"),
        (lambda: fl.FractionalProblem(fl.EllipticOperator(A.V, []), np.log, F, u), "finite at 0"),
        (lambda: problem.solve(bounds=(1, 0)), "lower bound above"),
        (lambda: problem.solve(bounds=(other, None)), "another space"),
        (lambda: problem.solve(bounds=0), "must be a pair"),
        (lambda: problem.steps([2, 1]), "times must ascend"),
        (lambda: problem.steps([1], t=0.0), "t must be a scalar Constant"),
        (lambda: problem.steps([1], max_step=0), "max_step"),
        (lambda: (problem.close(), problem.solve()), "closed"),
    ]
    for call, words in cases:
        with pytest.raises((TypeError, ValueError), match=words):
            call()

"""Fixed poles: true error ≤ bound ≤ rtol ‖u‖, linearity, symmetry, and use inside PETSc."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from meshes import (
    COMM,
    box,
    bump,
    dirichlet,
    elasticity,
    interpolate,
    laplace,
    left,
    mass,
    rough,
    smooth,
    space,
)
from oracles import Dense, gather, scatter
from reference_solutions.sine import Sine

import fraclap_dolfinx as fl

FUNCTIONS = {
    **{f"power {p}": p for p in (-3, -2.3, -1, -0.999, -0.5, -1e-3, 0, 0.4, 1)},
    "reaction": lambda lam: 1 / (1 + 0.01 * lam**0.75),
    "steep reaction": lambda lam: 1 / (30 + lam**1.5),
    "heat": lambda lam: np.exp(-0.05 * lam),
    "fractional heat": lambda lam: np.exp(-0.1 * lam**0.6),
    "logarithm": lambda lam: np.log1p(lam) - 5,
    "wave": lambda lam: np.cos(0.1 * np.sqrt(lam)),
    "growth": lambda lam: (1 + lam) ** 1.2,
}


def as_function(phi):
    return phi if callable(phi) else lambda lam: lam ** float(phi)


def dirichlet_problem(V):
    bcs = [fl.zero_boundary(V)]
    return fl.EllipticOperator(V, bcs), Dense(V, bcs)


@pytest.fixture(scope="module")
def square():
    return dirichlet_problem(space("triangle", 16))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_bound_is_true_and_meets_rtol(square, name):
    (A, dense), phi = square, FUNCTIONS[name]
    for rtol in (1e-3, 1e-8):
        with fl.OperatorFunction(A, phi, rtol=rtol) as F:
            for f in (smooth, interpolate(A.V, rough)):
                dense.check(F(f), dense.apply(as_function(phi), f), rtol)


@pytest.mark.parametrize("name", ["power -2.3", "power -0.5", "power 0.4", "reaction", "heat"])
def test_the_bound_is_true_and_meets_rtol_without_factors(name, multigrid):
    (A, dense), phi = dirichlet_problem(space("triangle", 20)), FUNCTIONS[name]
    F = fl.OperatorFunction(A, phi, factorise=False)
    for f in (smooth, rough):
        dense.check(F(f), dense.apply(as_function(phi), f))


@pytest.mark.parametrize("factorise", [True, False])
def test_a_large_grid_against_the_sine_transform(factorise):
    V = space("quadrilateral", 96)
    A, sine, f = fl.EllipticOperator(V, [fl.zero_boundary(V)]), Sine(V, 96), interpolate(V, bump)
    result = fl.OperatorFunction(A, -0.5, rtol=1e-6, factorise=factorise)(f)
    sine.check(result, sine.coefficients(f) * sine.eigenvalues**-0.5, 1e-6)
    assert result.num_solves <= (10 if factorise else 11)  # Zolotarev's count for each tolerance


def test_a_graded_mesh_and_extreme_scales():
    A, dense = dirichlet_problem(space("interval", 100, move=lambda x: 1e-4 * x**3))
    for p, size in ((-0.3, 1e100), (-1.5, 1e-100)):
        dense.check(fl.OperatorFunction(A, p)(size), dense.apply(as_function(p), size))


def free_body():
    V = space("triangle", 6, shape=(2,))
    rotation = interpolate(V, lambda x: np.array([-x[1], x[0]]))
    a, f = elasticity(V), lambda x: np.array([smooth(x), rough(x)])
    return fl.EllipticOperator(V, [], a=a, nullspace=rotation), Dense(V, [], a, nullity=3), f


def boundary_loop():
    square = box("triangle", 12)
    square.topology.create_connectivity(1, 2)
    loop = mesh.create_submesh(square, 1, mesh.exterior_facet_indices(square.topology))[0]
    V = fem.functionspace(loop, ("Lagrange", 1))
    return fl.EllipticOperator(V, []), Dense(V, [], nullity=1), smooth


@pytest.mark.parametrize(
    "make", [free_body, pytest.param(boundary_loop, marks=pytest.mark.partition)]
)
def test_null_spaces_vector_spaces_and_submeshes(make):
    A, dense, f = make()
    for phi in (0.5, 0, FUNCTIONS["reaction"], FUNCTIONS["heat"]):
        dense.check(fl.OperatorFunction(A, phi)(f), dense.apply(as_function(phi), f))
    F, field = fl.OperatorFunction(A, -1.4, rtol=1e-10), interpolate(A.V, f)
    with pytest.warns(fl.AccuracyWarning, match="kernel"):
        result = F(f)
    dense.check(result, dense.solve(f, 1.4), 1e-10)
    with pytest.warns(fl.AccuracyWarning, match="kernel"):
        assert result.removed_share == pytest.approx(fl.solve(A, f, 1.4).removed_share)
    with pytest.warns(fl.AccuracyWarning, match="kernel"):
        rows = F.apply_many([field.x.array] * 4)
    assert dense.distance(rows[3], dense.solve(f, 1.4)) <= 1e-10 * result.norm


@pytest.mark.filterwarnings("ignore:rtol=0.01")  # heat flow may leave too little of white noise
@pytest.mark.parametrize("name", ["power -0.5", "heat"])
def test_blocks_are_linear_and_symmetric_at_a_loose_tolerance(square, name):
    A, dense = square
    F, rng = fl.OperatorFunction(A, FUNCTIONS[name], rtol=1e-2), np.random.default_rng(COMM.rank)
    fields = rng.normal(size=(7, len(fem.Function(A.V).x.array)))
    fields[5], fields[6] = 0, 2 * fields[0] - 3 * fields[1]
    results = F.apply_many(fields)
    np.testing.assert_allclose(results[6], 2 * results[0] - 3 * results[1], atol=1e-13)
    X, Y = (np.array([gather(A.V, row) for row in rows]) for rows in (fields, results))
    products = X @ dense.M @ Y.T
    np.testing.assert_allclose(products, products.T, atol=1e-13 * abs(products).max())
    u = fem.Function(A.V)
    u.x.array[:] = fields[2]  # its ghosts are not those of its owners, which count
    assert (
        F(u, u=u).u is u and not results[5].any() and F.apply_many([]).shape == (0, len(u.x.array))
    )
    np.testing.assert_allclose(u.x.array, results[2], atol=1e-13)


@pytest.mark.parametrize("factorise", [True, False])
def test_the_matrix_and_its_preconditioner_in_a_users_ksp(square, factorise):
    A, dense = square
    F, G = (fl.OperatorFunction(A, p, rtol=1e-9, factorise=factorise) for p in (0.6, -0.6))
    K, x = F.matrix(), interpolate(A.V, rough)
    b, y = K.createVecs()
    K.mult(x.x.petsc_vec, b)
    inner = gather(A.V, x) * dense.free
    form = dense.M @ dense.apply(lambda lam: lam**0.6, dense.M @ inner)
    np.testing.assert_allclose(
        gather(A.V, b.array), np.where(dense.free, form, gather(A.V, x)), atol=1e-8
    )
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(K)
    ksp.setType("cg")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(G.preconditioner())
    ksp.setTolerances(rtol=1e-12)
    ksp.solve(b, y)
    assert ksp.getConvergedReason() > 0 and ksp.getIterationNumber() <= 2
    np.testing.assert_allclose(gather(A.V, y.array), gather(A.V, x), atol=1e-10)
    for thing in (ksp, K, b, y):
        thing.destroy()


def test_factors_are_checked_against_the_memory_beforehand(square, monkeypatch):
    A, dense = square
    monkeypatch.setattr(A._discrete.comm, "_memory_limit", 1e5)
    monkeypatch.setattr("fraclap_dolfinx.poles._lane_factors.LaneFactors.__init__", None)
    dense.check(fl.OperatorFunction(A, -0.5)(smooth), dense.solve(smooth, 0.5))
    with pytest.raises(MemoryError, match="factors would take"):
        fl.OperatorFunction(A, -0.5, factorise=True)


def test_a_tolerance_out_of_reach_warns_with_a_true_bound(square):
    A, dense = square
    F = fl.OperatorFunction(A, -0.5, rtol=1e-16)
    with pytest.warns(fl.AccuracyWarning, match="rtol=1e-16"):
        dense.check(F(smooth), dense.solve(smooth, 0.5), 1e-11)
    with pytest.warns(fl.AccuracyWarning, match="rtol=1e-16"):
        F.apply_many(np.ones((4, len(F(0.0).u.x.array))))


def test_bad_input_is_named(square):
    A, V = square[0], square[0].V
    F, size = fl.OperatorFunction(A, -1), len(fem.Function(V).x.array)
    lifted = fl.EllipticOperator(V, [dirichlet(V, left, smooth)])
    cases = [
        (lambda: fl.OperatorFunction(A, "sqrt"), "phi must be real"),
        (lambda: fl.OperatorFunction(A, lambda lam: 1.0 * (lam < 500)), "smooth"),
        (lambda: fl.OperatorFunction(A, lambda lam: 1 / (1 + (lam / 5 - 90) ** 2)), "real poles"),
        (lambda: fl.OperatorFunction(A, 300), "overflows"),
        (lambda: fl.OperatorFunction(A, -1, rtol=0), "rtol"),
        (lambda: fl.OperatorFunction(lifted, -1), "zero Dirichlet"),
        (lambda: F.apply_many(np.ones(size)), "rows of"),
        (lambda: F.apply_many(np.full((2, size), np.nan if COMM.rank == 0 else 1)), "not finite"),
        (lambda: F(1.0, u=3), "u must"),
        (lambda: (F.close(), F(1.0)), "closed"),
    ]
    for call, words in cases:
        with pytest.raises((TypeError, ValueError), match=words):
            call()


@pytest.mark.partition
def test_assembled_vectors_and_points_are_loads(square):
    A, dense = square
    V, form = A.V, ufl.SpatialCoordinate(A.V.mesh)[0] * ufl.TestFunction(A.V) * ufl.dx
    b = fem.assemble_vector(fem.form(form))
    b.scatter_reverse(la.InsertMode.add)
    F = fl.OperatorFunction(A, -1)
    for f in (b, b.petsc_vec):
        dense.check(F(f), dense.solve(form, 1))
    with pytest.raises(TypeError, match="assembled vector"):
        fl.solve(A, b, 0.5, estimate=True)
    with pytest.raises(ValueError, match="owned entries"):
        F(fem.Function(space("triangle", 4)).x)

    # A node that ranks may share, and the middle of an edge.
    load = fl.point_load(V, [[0.5, 0.5], [0.25, 3 / 32]], [2, -1])

    def hats(x):
        return (
            2.0 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.01)
            - (np.hypot(x[0] - 0.25, x[1] - 3 / 32) < 0.04) / 2
        )

    vector = gather(V, interpolate(V, hats))
    dense.check(F(load), dense.solve(vector, 1))
    model = fl.reduce(A, [b, load], s_range=(0.8, 0.8), rtol=1e-4)
    exact = dense.solve(dense.load(form) + vector, 0.8)
    dense.check(model.solve(0.8), exact, 1e-4)
    assert model.online(functionals=[load]).outputs(0.8) == pytest.approx(vector @ exact, rel=1e-4)
    for options, words in (({"points": [[2, 0]]}, "outside"), ({"weights": [1, 2]}, "weights")):
        with pytest.raises(ValueError, match=words):
            fl.point_load(V, **{"points": [[0.5, 0.5]], **options})


def test_the_estimate_for_a_point_load_is_near_its_true_error():
    V = space("interval", 8)
    result = fl.solve(dirichlet_problem(V)[0], fl.point_load(V, [[9 / 16]]), 1, estimate=True)
    # Green's function is exact at the nodes, and misses a kink of height h/4 in one cell.
    assert result.mesh_error == pytest.approx(np.sqrt(1 / 8 / 3) / 32, rel=0.25)


def test_one_row_of_a_block_that_misses_rtol_warns(square):
    A, dense = square
    F, fields = fl.OperatorFunction(A, FUNCTIONS["heat"], rtol=1e-6), []
    for k in (1, 1, 2, 1, 11):  # φ leaves next to nothing of the last
        mode = np.zeros(len(dense.free))
        mode[dense.free] = dense.modes[:, k**2]
        fields.append(scatter(A.V, mode).x.array)
    F.apply_many(fields[:4])
    with pytest.warns(fl.AccuracyWarning, match="rtol=1e-06"):
        F.apply_many(fields)


@pytest.mark.parametrize("power", [0.6, -0.6])
@pytest.mark.parametrize("make", [free_body, boundary_loop])
def test_the_preconditioner_is_definite_on_a_null_space(make, power):
    A, dense, f = make()
    r, z = interpolate(A.V, f).x.petsc_vec.copy(), fem.Function(A.V)
    fl.OperatorFunction(A, power).preconditioner().apply(None, r, z.x.petsc_vec)
    lowest = dense.eigenvalues[dense.nullity]
    exact = dense.apply(lambda lam: np.maximum(lam, lowest) ** power, gather(A.V, r.array))
    assert dense.distance(z, exact) < 0.03 * dense.norm(exact)  # the enclosure's slack is 2%


def test_the_matrix_takes_part_in_sums_as_an_assembled_one_does():
    V = space("triangle", 4)
    a = laplace(V) + mass(V)
    shell = fl.OperatorFunction(fl.EllipticOperator(V, [], a=a), 1).matrix()
    skew = ufl.TrialFunction(V).dx(0) * ufl.TestFunction(V) * ufl.dx
    plain, other = (petsc.assemble_matrix(fem.form(form)) for form in (a, skew))
    plain.assemble()
    other.assemble()

    def changed(K):
        twin = K.copy()
        twin.shift(2)
        twin.axpy(3, other)
        twin.scale(-0.5)
        twin += K
        return twin

    x = interpolate(V, rough)
    for make in (changed, lambda K: other + 2 * K, lambda K: other - K / 4 + 1, lambda K: K + K):
        for times in (PETSc.Mat.mult, PETSc.Mat.multTranspose):
            got, expected = plain.createVecs()
            times(make(shell), x.x.petsc_vec, got)
            times(make(plain), x.x.petsc_vec, expected)
            np.testing.assert_allclose(got.array, expected.array, atol=1e-11)


def test_a_result_that_underflows_keeps_a_true_bound(square):
    A, dense = square
    result = fl.OperatorFunction(A, -0.5)(interpolate(A.V, lambda x: 1e-320 + 0 * x[0]))
    error = dense.distance(result.u.x.array * 1e300, dense.solve(1.0, 0.5) * 1e-20)
    assert 0 < error <= result.error_bound * 1e300 < 1e-7


def test_a_block_names_the_row_that_misses_its_tolerance(square):
    A, dense = square
    _, modes = dense.whole_modes()
    rows = [scatter(A.V, modes[:, k]).x.array for k in (0, 1, -1, 2)]
    with pytest.warns(fl.AccuracyWarning, match=r"worst row is fields\[2\]"):
        fl.OperatorFunction(A, lambda lam: np.exp(-1e-2 * lam)).apply_many(rows)

"""Features in random combinations, against a dense oracle.

A false bound fails a case. So do a miss of `rtol` without a warning, and any refusal, since every
problem that is drawn is sound. To run fresh seeds, or one that failed:

    python tests/test_combinations.py --minutes 10
    python tests/test_combinations.py --first SEED --cases 1
"""

import argparse
import gc
import secrets
import tempfile
import time
import traceback
import warnings
from collections import Counter
from unittest import mock

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem
from drawn import EPS, Drawn, Draws
from meshes import COMM, interpolate, mass
from oracles import DenseEquation, directional_slope, gather, half_creep, integral, scatter
from scipy import stats
from scipy.special import erfcx, exprel, gamma

import fraclap_dolfinx as fl

CALLS = {}
QUICK_CASES, ALL_CASES = 15, 45  # one and three of each call


def call(**options):
    """Register a public call, with what it asks of the problem."""

    def register(function):
        CALLS[function.__name__] = function, options
        return function

    return register


class Case:
    """A problem, a tolerance, and the judgement of results."""

    def __init__(self, problem, caught):
        self.problem, self.draws, self.oracle = problem, problem.draws, problem.oracle
        self.rtol, self._caught = problem.draws.size("rtol", 1e-9, 1e-2), caught

    @property
    def has_warned(self):
        return any("rtol=" in str(warning.message) for warning in self._caught)

    def order(self, name="s"):
        s = self.draws.pick(name, [0.0, 0.5, 1.0, 2.0, *self.draws.rng.uniform(0, 1, 6), 1.7])
        return float(s)

    def eigenvalue(self):
        """Return a number within the spectrum, to give a parameter its unit."""
        spectrum = self.oracle.spectrum if len(self.oracle.spectrum) else [1.0]
        return spectrum[0] * (spectrum[-1] / spectrum[0]) ** self.draws.between("place", 0, 0.7)

    def function(self):
        """Return a user's φ, as the library takes it and as the oracle does."""
        unit, s = self.eigenvalue(), self.draws.between("s", 0.1, 1)
        functions = {
            "resolvent": lambda lam: 1 / (1 + (lam / unit) ** s),
            "heat": lambda lam: np.exp(-((lam / unit) ** s)),
            "logarithm": lambda lam: np.log1p(lam / unit),
            "Bessel": lambda lam: (1 + lam / unit) ** (-2 * s),
        }
        return functions[self.draws.pick("phi", functions)]

    def slack(self, phi, b):
        """Return the oracle's own error in φ(A) b and the lifting."""
        oracle, b = self.oracle, abs(b) + self.problem.stray
        size = abs(oracle.values(phi)).max(initial=0.0) * np.linalg.norm(b @ abs(oracle.modes))
        return self.problem.blur * (size + oracle.norm(oracle.lifting))

    def judge(self, solution, exact, slack, reference=None):
        """Check true error ≤ bound ≤ rtol ‖u‖, where a warning excuses only the second."""
        error, norm = self.oracle.distance(solution.u, exact), self.oracle.norm(exact)
        assert error <= solution.error_bound + slack, (
            f"false bound: {solution.error_bound} < {error}"
        )
        allowed = self.rtol * ((reference or norm) + slack) + 1e-290
        assert self.has_warned or solution.error_bound <= allowed, "a silent miss of rtol"

    def judge_unbounded(self, u, exact, slack):
        """Check a result that comes without its bound."""
        allowed = self.rtol * self.oracle.norm(exact) + slack
        assert self.has_warned or self.oracle.distance(u, exact) <= allowed, "a silent miss of rtol"


@call()
def solve(case):
    (f, b), s, oracle = case.problem.load(), case.order(), case.oracle
    reaction = case.eigenvalue() ** s * case.draws.pick("reaction", [0, 0, 1, 1e-3, 2j, 1 - 1j])
    if not oracle.kernel and len(oracle.lam) and case.draws.chance("negative", 0.15):
        reaction = -0.8 * oracle.lam[0] ** s
    result = fl.solve(case.problem.A, f, s, reaction=reaction, rtol=case.rtol)
    load = abs(b) + abs(reaction * oracle.M @ oracle.lifting)
    slack = case.slack(lambda lam: 1 / (lam**s + reaction), load)
    case.judge(result, oracle.solve(b, s, reaction), slack)


@call()
def papers_methods(case):
    (f, b), s = case.problem.load(), case.draws.between("s", 0.05, 0.95)
    method, case.rtol = case.draws.pick("method", ["gauss", "sinc", "rbm"]), max(case.rtol, 1e-6)
    result = fl.solve(case.problem.A, f, s, method=method, rtol=case.rtol)
    case.judge(result, case.oracle.solve(b, s), case.slack(lambda lam: lam**-s, b))


@call()
def reduce(case):
    problem, draws, oracle = case.problem, case.draws, case.oracle
    loads = [
        problem.load(["function", "form", "point"]) for _ in range(draws.pick("loads", [1, 2]))
    ]
    weights, s = draws.rng.normal(size=len(loads)), draws.between("s", 0.01, 1)
    model = fl.reduce(problem.A, [f for f, _ in loads], rtol=case.rtol)
    if draws.chance("saved", 0.3):
        with tempfile.TemporaryDirectory() as folder:
            path = COMM.bcast(f"{folder}/model")
            model.save(path)
            model = fl.ReducedModel.load(path, problem.A)
            COMM.barrier()
    weights[0] = 1 if len(loads) == 1 else weights[0]
    b, given = weights @ np.array([b for _, b in loads]), draws.laid_out(weights)
    exact, slack = oracle.solve(b, s), case.slack(lambda lam: lam**-s, b)
    case.judge(model.solve(s, weights=given), exact, slack)
    case.judge_unbounded(model.solve_many(draws.laid_out([1, s]), weights=given)[1], exact, slack)
    points, rows = problem.points(3)
    online = model.online(points=points)
    off = abs(online.outputs(s, weights=given) - rows @ exact)
    at_points = (
        slack * np.linalg.norm(rows @ oracle.modes, axis=1) + 1e3 * problem.blur * abs(exact).max()
    )
    assert (off <= online.output_bounds(s, weights=given) + at_points).all(), "false output bound"


@call(lifted=False)
def apply(case):
    (f, b), phi = case.problem.load(), case.function()
    result = fl.apply(case.problem.A, phi, f, rtol=case.rtol)
    case.judge(result, case.oracle.apply(phi, b), case.slack(phi, b))


@call()
def apply_power(case):
    (f, b), s, oracle = case.problem.load(), case.order(), case.oracle
    lifted = oracle.M @ oracle.lifting
    slack = case.slack(lambda lam: lam**s, abs(b) + abs(lifted))
    exact = oracle.apply(lambda lam: lam**s, b - lifted)
    case.judge(fl.apply_power(case.problem.A, f, s, rtol=case.rtol), exact, slack)


@call()
def evolve(case):
    problem, oracle, s = case.problem, case.oracle, case.order()
    (u0, start), (f, b) = problem.load(), problem.load()
    times = case.eigenvalue() ** -s * np.array([1, 0, 0.03, 8])
    start = start - oracle.M @ oracle.lifting
    if not case.draws.chance("forced"):
        f, b = None, 0 * b
    exact, slack = [], case.slack(np.ones_like, abs(start) + 2 * times.max() * abs(b))
    alpha = case.draws.pick("alpha", [1, 0.5])
    decay, creep = (
        (erfcx, half_creep) if alpha < 1 else (lambda x: np.exp(-x), lambda x: exprel(-x))
    )
    for t in times:
        left = oracle.apply(lambda lam, t=t: decay(t * lam**s), start)
        exact.append(
            oracle.lifting + left + oracle.apply(lambda lam, t=t: t * creep(t * lam**s), b)
        )
    times = case.draws.laid_out(times ** (1 / alpha))
    results = fl.evolve(problem.A, u0, s, times, f=f, alpha=alpha, rtol=case.rtol)
    for result, u in zip(results, exact, strict=True):
        case.judge(result, u, slack, max(map(oracle.norm, exact)))


def _operator_function(case):
    given = phi = case.function()
    if case.draws.chance("power"):
        given = case.draws.pick("p", [-2.3, -1, -0.7, -0.5, -0.1, 0, 0.4, 1])

        def phi(lam):
            return lam ** float(given)

    factorise = case.draws.pick("factorise", [None, None, True, False])
    return fl.OperatorFunction(case.problem.A, given, rtol=case.rtol, factorise=factorise), phi


@call(lifted=False)
def operator_function(case):
    problem, oracle, (F, phi) = case.problem, case.oracle, _operator_function(case)
    fields = [problem.field() for _ in range(case.draws.pick("rows", [1, 5]))]
    rows = case.draws.laid_out([scatter(problem.V, field).x.array for field in fields])
    for row, field in zip(F.apply_many(rows), fields, strict=True):
        b = oracle.M @ field
        case.judge_unbounded(row, oracle.apply(phi, b), case.slack(phi, b))
    for _ in range(3):
        f, b = problem.load(["function", "callable", "vector", "point"])
        case.judge(F(f), oracle.apply(phi, b), case.slack(phi, b))


@call(lifted=False)
def matrix_and_preconditioner(case):
    problem, oracle, s = case.problem, case.oracle, case.draws.between("s", 0.1, 1)
    factorise = case.draws.pick("factorise", [None, False])
    K = fl.OperatorFunction(problem.A, s, rtol=1e-6, factorise=factorise).matrix()
    x = oracle.apply(np.ones_like, oracle.M @ problem.field())
    b, y = K.createVecs()
    given = scatter(problem.V, x)
    (2 * K).mult(given.x.petsc_vec, b)
    exact = 2 * oracle.values(lambda lam: lam**s) * (x @ oracle.M @ oracle.modes)
    off = np.linalg.norm(gather(problem.V, b.array) @ oracle.modes - exact)
    rounding = 1e3 * EPS * oracle.condition * case.eigenvalue() ** s * oracle.norm(x)
    assert off <= 2e-6 * np.linalg.norm(exact) + rounding + case.slack(
        lambda lam: lam**s, oracle.M @ x
    )
    r = scatter(problem.V, oracle.M @ x)
    inverse = fl.OperatorFunction(problem.A, -s, rtol=1e-2, factorise=factorise)
    inverse.preconditioner().apply(None, r.x.petsc_vec, y)
    if len(oracle.spectrum):
        exact = oracle.apply(lambda lam: np.maximum(lam, oracle.spectrum[0]) ** -s, oracle.M @ x)
        z = oracle.apply(
            np.ones_like, oracle.M @ (gather(problem.V, y.array) * oracle.P.any(axis=1))
        )
        assert oracle.norm(z - exact) <= 0.05 * oracle.norm(exact)


@call()
def spectrum_and_shifted_solve(case):
    problem, oracle, (f, b) = case.problem, case.oracle, case.problem.load()
    shift, accuracy = case.eigenvalue(), 1e-8 + 100 * EPS * oracle.condition + problem.blur
    if len(oracle.spectrum):
        found, (lowest, highest) = problem.A.spectrum(), oracle.spectrum[[0, -1]]
        assert found.lower <= lowest and highest <= found.upper * (1 + problem.blur)
        assert found.lambda_min == pytest.approx(lowest, rel=1e-4 + accuracy)
    exact = oracle.solve(b, 1, shift)
    size = case.slack(lambda lam: 1 / (lam + shift), abs(b)) / problem.blur
    assert oracle.distance(problem.A.solve_shifted(1, shift, f), exact) <= accuracy * size


@call(harsh=False, lifted=False, most_dofs=(40, 150))
def estimate(case):
    """The estimate is the distance from the solution of one degree more, raised by up to 20%."""
    problem, s, V = case.problem, case.draws.between("s", 0.1, 1.2), case.problem.V
    W = fem.functionspace(V.mesh, ("Lagrange", V.ufl_element().degree + 1, V.value_shape))
    arguments = {ufl.Argument(V, i): ufl.Argument(W, i) for i in (0, 1)}
    a, m = (form and ufl.replace(form, arguments) for form in (problem.a, problem.m))
    held = problem.richer_conditions(W)
    f, reaction = scatter(V, problem.field()), case.eigenvalue() ** s
    options = {
        "a": a,
        "m": m,
        "periodic": problem.shifts,
        "nullspace": [interpolate(W, z) for z in problem.rotations()],
    }
    richer = fl.solve(fl.EllipticOperator(W, held, **options), f, s, reaction=reaction, rtol=1e-7)
    result = fl.solve(problem.A, f, s, reaction=reaction, rtol=1e-7, estimate=True)
    weight = 1 if problem.density is None else problem.density
    distance = integral(weight * (richer.u - result.u) ** 2 * ufl.dx(degree=9)) ** 0.5
    slack = 1e-6 * (result.norm + richer.norm)
    assert 0.8 * distance - slack <= result.mesh_error <= 1.35 * distance + slack


def _equation(case):
    """Return a monotone equation whose terms are all of a size, its function, and its oracle."""
    problem, draws, V = case.problem, case.draws, case.problem.V
    s, oracle = draws.between("s", 0.1, 1.2), case.oracle
    rate = (oracle.spectrum[0] if len(oracle.spectrum) else 1.0) ** s
    start = oracle.lifting + oracle.apply(
        np.ones_like, oracle.M @ (problem.field() - oracle.lifting)
    )
    u, f = scatter(V, start), scatter(V, problem.field("load"))
    weight = fem.Constant(V.mesh, rate * draws.size("strength", 0.1, 3))
    weight = weight if problem.density is None else weight * problem.density
    F = (
        weight
        * ufl.inner((1 + ufl.inner(u, u) / 4) * u - f, ufl.TestFunction(V))
        * ufl.dx(degree=5)
    )
    inner = (abs(problem.unit_points - 0.5).max(axis=1) < 0.3) & draws.chance("bcs", 0.3)
    nodes = np.flatnonzero(scatter(V, np.repeat(inner, problem.block)).x.array[:: problem.block])
    bcs = [fem.dirichletbc(f, nodes.astype(np.int32))] if inner.any() else []
    dense = DenseEquation([oracle], [lambda lam: lam**s], [F], [u], bcs)
    return fl.FractionalProblem(problem.A, s, F, u, bcs=bcs), u, dense, rate


@call(most_dofs=(20, 60))
def steady_equation(case):
    equation, u, dense, _ = _equation(case)
    exact, case.rtol = dense.steady(), 10 * case.rtol
    equation.solve(rtol=case.rtol / 10)
    case.judge_unbounded(u, exact, (case.problem.blur + 1e-12) * case.oracle.norm(exact))


@call(harsh=False, most_dofs=(20, 60))
def equation_in_time(case):
    equation, u, dense, rate = _equation(case)
    times, rtol = [0.02 / rate, 1 / rate], max(case.rtol, 1e-5)
    exact, implicit = (
        dense.states(times) if len(dense.directions.T) else [dense.start] * 2,
        case.draws.chance("implicit", 0.3),
    )
    for index, _ in enumerate(equation.steps(times, rtol=rtol, implicit=implicit)):
        assert case.oracle.distance(u, exact[index]) <= 10 * rtol * case.oracle.norm(exact[index])


@call(harsh=False, most_dofs=(40, 150))
def gradient_after_an_update(case):
    problem, draws, V = case.problem, case.draws, case.problem.V
    A, f, u = problem.A, scatter(V, problem.field()), fem.Function(V)
    s = case.order() or 0.1
    reaction, g = case.eigenvalue() ** s * draws.pick("reaction", [0, 1]), problem.field("g")
    controls = [c for c in (problem.stiffness, problem.density, f) if c is not None]
    for weight in controls[:-1]:
        weight.x.array[:] *= 1 + 0.2 * interpolate(weight.function_space, smooth_wave).x.array
    fl.solve(A, f, 1, reaction=1, rtol=0.1)  # so that there is a solver to inherit from
    A.update()

    def state():
        oracle = problem.oracle_for(problem.a, problem.m, problem.bcs)
        return oracle.solve(oracle.M @ gather(V, f), s, reaction)

    load = scatter(V, g)
    result = fl.gradient(
        A, f, s, lambda u: (gather(V, u) @ g, load.x), u, controls, reaction=reaction
    )
    for control, derivative in zip(controls, result.controls, strict=True):
        W, values = control.function_space, control.x.array
        direction = (
            values
            * interpolate(
                W, lambda x, W=W: np.resize(smooth_wave(x), (*W.value_shape, x.shape[1]))
            ).x.array
        )
        exact = directional_slope(lambda: state() @ g, values, direction)
        terms = gather(W, derivative) * gather(W, direction)
        size = abs(terms).sum() + 1e-2 * abs(state()) @ abs(g) + 1e-6 * abs(g) @ abs(gather(V, f))
        assert case.has_warned or abs(terms.sum() - exact) <= 1e-6 * size


def smooth_wave(x):
    return np.sin(7 * x[0] + 5 * x[1] + 3 * x[2])


def _prior(oracle, nu, length, dim):
    """Return the covariance of all dofs of a Matérn field."""
    kappa, half = np.sqrt(2 * nu) / length, dim / 2
    amplitude = gamma(nu + half) / gamma(nu) * (4 * np.pi / kappa**2) ** half
    return oracle.modes * amplitude * (1 + oracle.lam / kappa**2) ** -(nu + half) @ oracle.modes.T


@call(harsh=False)
def kriging(case):
    problem, draws, V = case.problem, case.draws, case.problem.V
    nu, length = draws.between("nu", 0.3, 2.5), draws.size("range", 0.1, 3)
    # The noise's own rule on cells that are not affine is exact, as this one is.
    oracle = problem.oracle_for(None, mass(V), problem.bcs)
    prior = _prior(oracle, nu, length, problem.dim)
    points, rows = problem.points(5)
    values, noise = draws.rng.normal(size=(5, *V.value_shape)), 10 ** draws.rng.uniform(-1, 4, 5)
    is_masked = draws.rng.random(values.shape) < 0.2
    with fl.MaternField(V, nu=nu, length=length, bcs=problem.bcs, periodic=problem.shifts) as field:
        posterior = field.condition(points, np.ma.array(values, mask=is_masked), noise=noise)
        variance = posterior.variance(points).ravel()
    seen = rows[~is_masked.ravel()]
    covariance = seen @ prior @ seen.T + np.diag(
        np.repeat(noise, problem.block)[~is_masked.ravel()] ** 2
    )
    gain = np.linalg.solve(covariance, seen @ prior).T
    mean = oracle.lifting + gain @ (values[~is_masked] - seen @ oracle.lifting)
    np.testing.assert_allclose(gather(V, posterior.mean), mean, atol=1e-5)
    exact = np.diag(rows @ (prior - gain @ seen @ prior) @ rows.T)
    np.testing.assert_allclose(variance, exact, rtol=1e-5, atol=1e-9)


@call(harsh=False, vectors=False, most_dofs=(150,))
def likelihood_of_a_fit(case):
    """At the nodes the mesh loses nothing, so the likelihood is that of the dense covariance."""
    problem, draws, V = case.problem, case.draws, case.problem.V
    nu, length = draws.between("nu", 0.3, 2.5), draws.size("range", 0.1, 1)
    oracle, (points, rows) = problem.oracle_for(None, mass(V), problem.bcs), problem.points(12)
    values, prior = (
        draws.rng.normal(size=12),
        rows @ _prior(oracle, nu, length, problem.dim) @ rows.T,
    )
    options = {
        "nu": nu,
        "length": length,
        "sigma": 1.0,
        "bcs": problem.bcs,
        "periodic": problem.shifts,
    }
    fit = fl.fit_matern(V, points, draws.laid_out(values), **options)

    def dense(noise):
        K, y = prior + noise**2 * np.eye(12), values - rows @ oracle.lifting
        weights = np.linalg.solve(K, np.ones(12))
        return stats.multivariate_normal(cov=K).logpdf(y - weights @ y / weights.sum())

    if fit.noise > 0.1:
        assert fit.log_likelihood == pytest.approx(dense(fit.noise), abs=0.02)
        assert dense(fit.noise) >= max(dense(1.1 * fit.noise), dense(fit.noise / 1.1))


def run(seed):
    """Run one case. Return the name of its call, and whether it warned that rtol was missed."""
    draws = Draws(seed)
    function, options = CALLS[draws.record.setdefault("call", list(CALLS)[seed % len(CALLS)])]
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", fl.AccuracyWarning)
            warnings.filterwarnings("error", category=RuntimeWarning, module="fraclap_dolfinx")
            case = Case(Drawn(draws, **options), caught)
            small = 0 if case.problem.solver == "multigrid" else 1500
            with mock.patch("fraclap_dolfinx.algebra._policy.SMALL", small):
                function(case)
    except Exception as error:
        raise AssertionError(f"{error!r:.300} in {draws.record}") from error
    return function.__name__, case.has_warned


@pytest.mark.drawn
@pytest.mark.parametrize(
    "seed",
    [pytest.param(k, marks=[pytest.mark.slow] * (k >= QUICK_CASES)) for k in range(ALL_CASES)],
)
def test_a_drawn_problem(seed):
    run(seed)


@pytest.mark.drawn
def test_an_estimate_on_a_mesh_that_is_one_cell_thick():
    run(20544)


def soak(first, cases, minutes):
    """Run seeds in turn, and return how many failed."""
    end, calls, warned, failed = time.monotonic() + 60 * minutes, Counter(), 0, 0
    for seed in range(first, first + cases):
        if COMM.bcast(time.monotonic() > end):
            break
        failure = None
        try:
            name, has_warned = run(seed)
            calls[name] += 1
            warned += has_warned
        except AssertionError as error:
            failure = traceback.format_exc() if cases == 1 else str(error)
        failures = [text for text in COMM.allgather(failure) if text]
        failed += bool(failures)
        if failures and COMM.rank == 0:
            print(failures[0], flush=True)
        if seed % 20 == 0:
            gc.collect()
    if COMM.rank == 0:
        print(f"from seed {first} on {COMM.size} rank(s): {dict(calls)}; {warned} warned of rtol")
        print(f"{calls.total()} passed, {failed} failed")
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=COMM.bcast(secrets.randbelow(10**9)))
    parser.add_argument("--cases", type=int, default=10**9)
    parser.add_argument("--minutes", type=float, default=np.inf)
    raise SystemExit(int(soak(**vars(parser.parse_args())) > 0))

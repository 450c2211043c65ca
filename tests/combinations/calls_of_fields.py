"""The calls of random fields."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from case import call
from dolfinx import fem
from meshes import COMM, mass
from oracles import gather
from scipy.special import gamma

import fraclap_dolfinx as fl
from fraclap_dolfinx.discrete._points import point_functionals
from fraclap_dolfinx.discrete._space import Space


def _prior(oracle, nu, length, dim):
    """Return the covariance of all dofs of a Matérn field."""
    kappa, half = np.sqrt(2 * nu) / length, dim / 2
    amplitude = gamma(nu + half) / gamma(nu) * (4 * np.pi / kappa**2) ** half
    return oracle.modes * amplitude * (1 + oracle.lam / kappa**2) ** -(nu + half) @ oracle.modes.T


@call(harsh=False)
def kriging(case):
    problem, draws, V, unit = case.problem, case.draws, case.problem.V, case.problem.unit
    nu, length = draws.between("nu", 0.3, 2.5), draws.size("range", 0.1, 3) * problem.length
    # The noise's own rule on cells that are not affine is exact, as this one is.
    oracle = problem.oracle_for(None, mass(V), problem.bcs)
    prior = unit**2 * _prior(oracle, nu, length, problem.dim)
    points, rows = problem.points(5)
    values = unit * draws.rng.normal(size=(5, *V.value_shape))
    noise, is_masked = (
        unit * 10 ** draws.rng.uniform(-1, 4, 5),
        draws.rng.random(values.shape) < 0.2,
    )
    given = fem.Constant(V.mesh, 2 * length) if draws.chance("changed length", 0.2) else length
    options = {"nu": nu, "sigma": unit, "bcs": problem.bcs, "periodic": problem.shifts}
    with fl.MaternField(V, length=given, **options) as field:
        if given is not length:
            given.value = length
        posterior = case.do(
            field.condition, points, np.ma.array(values, mask=is_masked), noise=noise
        )
        variance = case.do(posterior.variance, points).ravel()
    seen = rows[~is_masked.ravel()]
    covariance = seen @ prior @ seen.T + np.diag(
        np.repeat(noise, problem.block)[~is_masked.ravel()] ** 2
    )
    gain = np.linalg.solve(covariance, seen @ prior).T
    mean = oracle.lifting + gain @ (values[~is_masked] - seen @ oracle.lifting)
    accuracy = 1e-5 + problem.blur
    np.testing.assert_allclose(gather(V, posterior.mean), mean, atol=accuracy * unit)
    exact = np.diag(rows @ (prior - gain @ seen @ prior) @ rows.T)
    np.testing.assert_allclose(variance, exact, rtol=accuracy, atol=1e-9 * unit**2)


@call(harsh=False, vectors=False, most_dofs=(150,))
def fit(case):
    """A fit is that of the dense covariance on the mesh, plus a lost part of at most σ².

    test_places.py judges that part's size. Here it is read from the library, at distinct nodes.
    """
    problem, draws, V, unit = case.problem, case.draws, case.problem.V, case.problem.unit
    nu, length = draws.between("nu", 0.3, 2.5), draws.size("range", 0.1, 1) * problem.length
    oracle, (points, rows) = problem.oracle_for(None, mass(V), problem.bcs), problem.points(12)
    prior = rows @ _prior(oracle, nu, length, problem.dim) @ rows.T
    truth = draws.rng.multivariate_normal(np.zeros(12), prior, method="eigh", check_valid="ignore")
    centred = COMM.bcast(truth) + draws.size("noise", 1e-3, 1) * draws.rng.normal(size=12)
    values = rows @ oracle.lifting + unit * centred
    options = {"nu": nu, "length": length, "bcs": problem.bcs, "periodic": problem.shifts}
    found = case.do(fl.fit_matern, V, points, draws.laid_out(values), sigma=unit, **options)
    sites = found._prediction._sites
    numbers = found.field._prior.grain.places(point_functionals(Space(V), points)).among(sites)
    lost = found.posterior._kriging.lost[np.ix_(numbers, numbers)] / unit**2
    assert 0 <= np.linalg.eigvalsh(found.posterior._kriging.lost)[0] and lost.max() < 1.001
    is_one_place, is_one_node = numbers == numbers[:, None], rows @ rows.T > 0
    assert is_one_place[is_one_node].all() and (problem.axes or is_one_node[is_one_place].all())

    def dense(noise):
        """Return the log-likelihood, its change if K errs by the poles' error, and the kriging."""
        K = prior + lost + noise**2 * np.eye(12)
        ones, gain = np.linalg.solve(K, np.ones(12)), np.linalg.solve(K, prior + lost).T
        y = centred - ones @ centred / ones.sum()
        slope = np.sum(abs(np.linalg.inv(K) - np.outer(*[np.linalg.solve(K, y)] * 2)))
        value = -(y @ np.linalg.solve(K, y) + np.linalg.slogdet(2 * np.pi * K * unit**2)[1]) / 2
        variances = np.diag(noise**2 * gain) + (1 - gain.sum(axis=1)) ** 2 / ones.sum()
        slack = (2e-5 + problem.blur) * prior.max() * slope / 2 + 1e-3
        return value, slack, values - unit * (y - gain @ y), unit * np.sqrt(variances)

    noise = found.noise / unit
    value, slack, means, deviations = dense(noise)
    assert found.log_likelihood == pytest.approx(value, abs=slack)
    is_least = case.take_warning("noise ended")
    for other, more, *_ in map(dense, noise * np.array([1.1, 2] + [0.9] * (not is_least))):
        assert is_least or other <= value + slack + more
    predicted, spread = case.do(found.predict, points)
    np.testing.assert_allclose(predicted, means, atol=(slack + 1e-3) * found.noise)
    np.testing.assert_allclose(spread, deviations, rtol=slack + 1e-3)
    samples = (case.do(found.sample, points, 4000, seed=1) - predicted) / spread
    assert abs(samples.mean(axis=0)).max() < 0.1 and abs(samples.std(axis=0) - 1).max() < 0.07

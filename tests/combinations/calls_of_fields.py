"""The calls of random fields."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from case import call
from meshes import COMM, mass
from oracles import gather
from scipy.special import gamma

import fraclap_dolfinx as fl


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
    prior = rows @ _prior(oracle, nu, length, problem.dim) @ rows.T
    truth = draws.rng.multivariate_normal(np.zeros(12), prior, method="eigh", check_valid="ignore")
    values = COMM.bcast(rows @ oracle.lifting + truth)
    values += draws.size("noise", 1e-3, 1) * draws.rng.normal(size=12)
    options = {
        "nu": nu,
        "length": length,
        "sigma": 1.0,
        "bcs": problem.bcs,
        "periodic": problem.shifts,
    }
    fit = fl.fit_matern(V, points, draws.laid_out(values), **options)

    def dense(noise):
        """Return the log-likelihood, and its change if K errs by the 1e-5 of the poles."""
        K, y = prior + noise**2 * np.eye(12), values - rows @ oracle.lifting
        weights = np.linalg.solve(K, np.ones(12))
        y = y - weights @ y / weights.sum()
        slope = np.trace(np.linalg.inv(K)) + np.sum(np.linalg.solve(K, y) ** 2)
        value = -(y @ np.linalg.solve(K, y) + np.linalg.slogdet(2 * np.pi * K)[1]) / 2
        return value, 1e-5 * max(prior.max(), 1) * slope / 2 + 1e-3

    value, slack = dense(fit.noise)
    assert fit.log_likelihood == pytest.approx(value, abs=slack)
    for other, more in map(dense, fit.noise * np.array([1.1, 2] + [0.9] * (fit.noise > 0.01))):
        assert other <= value + slack + more

"""Gaussian random fields with Matérn covariance, by the SPDE of Whittle (1963)."""

import secrets
from collections.abc import Iterable

import numpy as np
from dolfinx import fem
from scipy.special import gammaln

from .. import _checks as check
from ..algebra._parallel import one_thread
from ..discrete._noise import WhiteNoise
from ..discrete._operator import EllipticOperator, discretisation_of
from ..discrete._space import Space
from ..offline._build import build
from ..offline._goal import Goal, Task
from ..scalar._functions import Matern
from ._settings import builder_for


def sample_matern(
    V: fem.FunctionSpace,
    *,
    nu: float,
    length: float,
    sigma: float = 1.0,
    num_samples: int = 1,
    seed: int | None = None,
    bcs: Iterable[fem.DirichletBC] = (),
    rtol: float = 1e-8,
) -> list[fem.Function]:
    """Return samples of a Matérn field. Collective.

    Each solves (κ² − Δ)^((ν + d/2)/2) u = white noise, with κ = √(2ν)/length, scaled to have the
    variance σ² far from any boundary. Within about two lengths of a flat natural boundary the
    variance rises, to 2σ² on it; at a Dirichlet boundary it falls to 0.

    Args:
        V: A continuous Lagrange space. The components of a vector are independent fields.
        nu: The smoothness ν, any positive number.
        length: The correlation length.
        sigma: The standard deviation.
        num_samples: How many fields to draw. The first ones do not depend on it.
        seed: The same seed gives the same fields on any number of ranks. None draws a fresh one.
        bcs: Dirichlet conditions; by default the boundary is natural.
        rtol: The relative L² accuracy of each field for its noise.
    """
    space = Space(V)
    team = space.team
    with team.together():
        if V.ufl_element().discontinuous:
            raise ValueError(
                "V is a discontinuous space: sample in a continuous one, and interpolate into V"
            )
        nu, length = check.positive("nu", nu), check.positive("length", length)
        sigma, rtol = check.real("sigma", sigma, minimum=0), check.positive("rtol", rtol)
        num_samples = check.count("num_samples", num_samples, minimum=0)
        seed = None if seed is None else check.count("seed", seed, minimum=0)
    team.agree(nu=nu, length=length, sigma=sigma, num_samples=num_samples, seed=seed, rtol=rtol)
    team.check_memory(
        num_samples * space.largest_size,
        f"{num_samples:,} samples",
        "draw them in batches, each with its own seed",
    )
    seed = team.comm.bcast(secrets.randbits(128)) if seed is None else seed

    half = V.mesh.topology.dim / 2
    phis = [Matern((nu + half) / 2, 2 * nu / length**2)]
    # The variance of (1 − Δ/κ²)^-s applied to white noise is Γ(ν) κ^d / (Γ(ν + d/2) (4π)^(d/2)).
    log_variance = gammaln(nu) - gammaln(nu + half) + half * np.log(nu / (2 * np.pi * length**2))
    amplitude = sigma * np.exp(-log_variance / 2)

    samples, builder = [], builder_for("krylov")
    with one_thread():
        noise = WhiteNoise(space)
        with EllipticOperator(V, bcs, m=noise.mass_form) as A:
            discrete = discretisation_of(A)
            for index in range(num_samples):
                load = discrete.problem.load(
                    amplitude * discrete.dofs.restrict(noise.draw(seed, index))
                )
                fields = build(discrete, Task([load], [Goal(phis)], rtol, builder)).fields
                coefficients = fields.expansion.coefficients(phis, np.ones(1))
                samples.append(discrete.space.function(fields.combine(coefficients)))
    return samples

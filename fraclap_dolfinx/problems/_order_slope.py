"""The derivative of a functional in the order: gᵀψ(A) M⁻¹b, for ψ = ∂φ/∂s.

With the Ritz pairs (θᵢ, zᵢ) of b and (ηⱼ, yⱼ) of g, each vector times its load's coefficient, the
certificate's identity gives what the first basis misses, and the second basis reads that off:

    gᵀψ(A) M⁻¹b ≈ Σᵢ ψ(θᵢ) gᵀzᵢ + Σⱼ ψ(ηⱼ) yⱼᵀr₀ + Σᵢⱼ ψ[θᵢ, ηⱼ] yⱼᵀrᵢ.

What is left is the product of the two bases' errors, so each needs only half of the digits.
"""

import numpy as np

from .._arrays import Array
from ..algebra._load import ScaledLoad
from ..algebra._problem import Problem
from ..offline._goal import Goal
from ..offline._krylov import KRYLOV
from ..scalar._functions import Power

RitzPairs = tuple[Array, Array, Array]  # the values, the load's coefficients, and the vectors

# A basis for a nearly whole order is as if made for a tolerance of rtol over that distance, since
# φ then hardly has poles. It has half of the digits if the distance is so many times √rtol.
_NEAR_WHOLE = 3.0
_OWN_TOLERANCE = 3.0  # times √rtol: bounds are well above the errors, and only their product counts
_HALF = 0.45  # each side takes about half of the order, but never a whole one for s up to 4
_LEAST_ORDER = 0.15  # at s = 0, ψ is a logarithm, which a small order stands for
_APART = 1e-6  # nearer Ritz values than this, relatively, are moved apart to be differenced


def needs_own_bases(s: float, rtol: float) -> bool:
    """Return whether the bases for φ have too few poles to give ψ."""
    return abs(s - round(s)) < _NEAR_WHOLE * rtol**0.5


def own_basis(problem: Problem, load: ScaledLoad, s: float, rtol: float) -> RitzPairs:
    """Return a rough basis for one side. Collective."""
    goal = Goal([Power(min(max(_HALF * s, _LEAST_ORDER), 2 * _HALF))])
    built = KRYLOV(problem, load, goal, min(_OWN_TOLERANCE * rtol**0.5, 0.01))
    pairs = built.summand.ritz_pairs()
    assert pairs is not None
    return *pairs, built.bases[0]


def order_slope(
    problem: Problem, s: float, c: float, b: ScaledLoad, g: ScaledLoad, z: RitzPairs, y: RitzPairs
) -> float:
    """Return gᵀψ(A) M⁻¹b for φ = 1 / (λˢ + c). Vectors are in the pencil's units. Collective."""
    pencil, (theta, of_b, Z), (eta, of_g, Y) = problem.pencil, z, y

    def psi(lam: Array) -> Array:
        inverse = lam**-s
        return -np.log(lam) * inverse / (1 + c * inverse) ** 2

    sums = problem.team.sums(
        stiffness=[Y @ pencil.stiffness(vector) for vector in Z],
        mass=[Y @ pencil.mass(vector) for vector in Z],
        g=g.scale * (Z @ g.vector),
        b=b.scale * (Y @ b.vector),
    )
    residuals = pencil.units.eigenvalue(sums["stiffness"]) - theta[:, None] * sums["mass"]
    missed = sums["b"] - of_b @ sums["mass"]
    other = np.where(abs(eta / theta[:, None] - 1) < _APART, (1 + 2 * _APART) * eta, eta)
    differences = (psi(other) - psi(theta)[:, None]) / (other - theta[:, None])
    return float(
        (psi(theta) * of_b) @ sums["g"]
        + (psi(eta) * of_g) @ missed
        + of_b @ (differences * residuals) @ of_g
    )

"""A lower bound γ on λ_min(M, diag M), which replaces every solve with M in a residual's norm."""

import basix
import numpy as np

from .._arrays import Array
from ..algebra._eigen import eigenpair
from ..algebra._options import Options
from ..algebra._pencil import Pencil, not_positive
from ._space import Space


def reference_basis(space: Space, degree: int) -> tuple[Array, Array, Array]:
    """Return a quadrature rule with positive weights, and the scalar basis at its points."""
    element = space.V.element.basix_element
    rule = basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(element.cell_type, degree, rule=rule)
    return points, weights, element.tabulate(0, points)[0, :, :, 0]


def reference_mass(space: Space) -> Array:
    """Return the mass matrix of the reference cell."""
    _, weights, basis = reference_basis(space, 2 * space.V.element.basix_element.degree)
    return basis.T * weights @ basis


def elementwise_floor(space: Space) -> float:
    """Return γ for the plain mass matrix on affine cells: that of one cell (Wathen, 1987)."""
    mass = reference_mass(space)
    scale = np.diag(mass) ** -0.5
    return float(np.linalg.eigvalsh(mass * scale * scale[:, None])[0]) * (1 - 1e-6)


def computed_floor(pencil: Pencil) -> float:
    """Return γ for any mass matrix, from SLEPc's Ritz value less its residual. Collective."""
    if pencil.space.num_free <= 1:
        return 1.0
    scaled, scale = pencil.M.matrix.copy(), pencil.M.matrix.createVecRight()
    scale.array[:] = pencil.M.diagonal**-0.5
    scaled.diagonalScale(scale, scale)
    x, tolerance = pencil.random(seed=2), 0.02
    settings = {"eps_smallest_real": None, "eps_conv_abs": None, "eps_ncv": 24, "eps_max_it": 2000}
    try:
        # A relative tolerance would never be met if M is singular, so an absolute one shrinks.
        while True:
            value, x = eigenpair(
                "the smallest eigenvalue of m",
                pencil,
                (scaled,),
                Options("fraclap_mass_"),
                {**settings, "eps_tol": tolerance},
                x,
            )
            if value < -1e-10:
                raise not_positive("m")
            if value < 1e-10:
                raise ValueError("m is singular, and must be positive definite")
            if tolerance <= 0.1 * value:
                return 0.9 * (value - tolerance)
            tolerance = 0.05 * value
    finally:
        scaled.destroy()
        scale.destroy()

"""A primal-dual interior-point method, for bounds on which the active-set method stalls.

Let s > 0 be an entry's distance from a bound, and z > 0 the force with which that bound pushes on
it. The method takes Newton steps for

    R(x) − z_lower + z_upper = 0,    s z = μ,

and lets μ fall to zero (Wright, Primal-Dual Interior-Point Methods, SIAM, 1997, chapters 6 and 8).
Eliminating z adds the diagonal z / s to the Jacobian. If R is monotone, the steps hardly grow in
number with the mesh or the condition number. Like the search, this only proposes a point.
"""

import numpy as np

from ..._arrays import TINY, Array
from ._krylov import JacobianSolver
from ._problem import AlgebraicProblem, Iterate

# The start keeps this fraction of the distance between the bounds from both of them.
_START_FRACTION = 0.25
# A step goes at most this fraction of the way to a bound, or to a force of zero.
_STEP_FRACTION = 0.99
# The next μ is between these fractions of the mean of s z. A short step calls for the larger one.
_CENTRING_RANGE = 0.02, 0.5
# The method ends once μ has fallen by this factor, and the active bounds are then plain to see.
_FINAL_REDUCTION = 1e-14
# The most steps, which is several times what a monotone problem takes.
_MAX_STEPS = 80
# The relative accuracy of the linear solves. An entry near a bound needs far more than a tenth.
_LINEAR_RTOL = 1e-5
# The direction in which each bound pushes, as a column for the lower and the upper one.
_SIGNS = np.array([[1.0], [-1.0]])


def interior_point(
    problem: AlgebraicProblem, solver: JacobianSolver, start: Iterate
) -> tuple[Iterate, int]:
    """Return a point with its active entries on their bounds, and the steps taken. Collective."""
    system, linearisation, bounds = problem.system, problem.linearisation, problem.bounds
    assert bounds is not None
    is_free = problem.is_free & (bounds[0] < bounds[1])
    is_bounded = np.isfinite(bounds) & is_free
    masses = system.weights**2

    def largest(values: Array) -> Array:
        """Return each field's largest magnitude, or 1 if that is zero, as a state."""
        return system.expand(
            [system.comm.max(np.abs(part)) or 1.0 for part in system.split(values)]
        )

    def distances(x: Array) -> Array:
        return np.where(is_bounded, _SIGNS * (x - bounds), 1.0)

    def mean_products(s: Array, z: Array) -> Array:
        parts = zip(
            system.split((s * z).sum(axis=0)),
            system.split(masses * is_bounded.sum(axis=0)),
            strict=True,
        )
        sums = system.comm.sum([[product.sum(), mass.sum()] for product, mass in parts])
        return sums[:, 0] / (sums[:, 1] + TINY)

    size = largest(np.maximum(np.abs(start.x), (distances(start.x) * is_bounded).max(axis=0)))
    margins = _START_FRACTION * np.minimum(bounds[1] - bounds[0], size)
    iterate = problem.iterate_at(
        np.where(is_free, np.clip(start.x, *(bounds + _SIGNS * margins)), start.x)
    )
    if not iterate.is_finite:
        return problem.iterate_at(start.x), 0
    z = is_bounded * masses * largest(iterate.residual / masses)
    first, centring = mean_products(distances(iterate.x), z), _CENTRING_RANGE[1]
    x, is_active = iterate.x, np.zeros(bounds.shape, dtype=bool)
    for count in range(1, _MAX_STEPS + 1):  # noqa: B007
        s = distances(x)
        means = mean_products(s, z)
        if (means <= _FINAL_REDUCTION * first).all() or system.comm.any(s <= 0):
            break
        forces = is_bounded * masses * system.expand(centring * means) / s
        linearisation.add_diagonal((z / s).sum(axis=0))
        load = (_SIGNS * forces).sum(axis=0) - iterate.residual
        step = solver.solve(load, lambda norms: _LINEAR_RTOL * norms, is_free)
        if step is None:
            break
        ds = is_bounded * _SIGNS * step
        dz = forces - z - z / s * ds
        shrinkage = system.comm.max(-np.array([ds / s, dz / (z + TINY)]))
        length = min(_STEP_FRACTION / (shrinkage + TINY), 1.0)
        if not (iterate := problem.iterate_at(x + length * step)).is_finite:
            break
        # A bound is active if the distance from it falls faster than its force (Tapia's indicator).
        is_active = is_bounded & (ds / s < dz / (z + TINY))
        x, z = iterate.x, z + length * dz
        centring = float(np.clip((1 - length) ** 2, *_CENTRING_RANGE))
    return problem.iterate_at(np.select(is_active, bounds, x)), count

"""Condition an anisotropic random field on 50 noisy values, and recover its length from them."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry, mesh
from pictures import canvas, draw, save, say

import fraclap_dolfinx as fl

TRUE_LENGTH, NOISE = 0.4, 0.05
V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 64, 64), ("Lagrange", 1))
turn = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])


def prior(length):
    """Return a field that is three times as long along a slanted direction as across it."""
    return fl.MaternField(V, nu=1, length=turn * [length, length / 3], boundary="robin")


def values_at(u, points):
    x = np.pad(points, ((0, 0), (0, 1)))
    boxes = geometry.compute_collisions_points(geometry.bb_tree(V.mesh, 2), x)
    cells = geometry.compute_colliding_cells(V.mesh, boxes, x)
    found = [
        u.eval(p, cells.links(i)[:1])[0] if len(cells.links(i)) else np.nan for i, p in enumerate(x)
    ]
    return np.nanmax(V.mesh.comm.allgather(found), axis=0)


def likelihood(length):
    with prior(length) as field:
        return field.condition(points, values, noise=NOISE).log_likelihood


rng = np.random.default_rng(0)
(truth,) = prior(TRUE_LENGTH).sample(seed=3)
points = rng.random((50, 2))
values = rng.normal(values_at(truth, points), NOISE)

# A parabola through the likelihood, in the logarithm of the length, gives its peak and its width.
lengths = np.geomspace(0.25, 0.65, 5)
curvature, slope, _ = np.polyfit(np.log(lengths), list(map(likelihood, lengths)), 2)
best = np.exp(-slope / (2 * curvature))
say(
    f"recovered length {best:.3f} ± {best / np.sqrt(-2 * curvature):.3f}, true length {TRUE_LENGTH}"
)

posterior = prior(best).condition(points, values, noise=NOISE)
panels = {
    "truth": truth,
    "posterior mean": posterior.mean,
    "posterior sample": posterior.sample(seed=1)[0],
}
figure, axes = canvas(3)
for ax, (title, u) in zip(axes, panels.items(), strict=True):
    draw(ax, u, title, limits=(-4, 4), cmap="RdBu_r", extend="both")
    ax.plot(*points.T, "k.", markersize=3)
save(figure, "kriging.png")

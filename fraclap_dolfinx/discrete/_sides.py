"""Find the boundary facets that a shift carries onto one another."""

from itertools import combinations
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import mesh
from scipy.spatial import KDTree

from .._arrays import EPS, Array
from ..algebra._parallel import Team
from ..algebra._route import Route
from ._boundary import boundary_facets, facet_entities
from ._environment import cell_nodes

_SAME = 1e-5  # points this near, in cell diameters, are one: mesh files round their coordinates
_ACROSS = 1e-6  # a facet at a smaller angle to a shift lies along it, and is no periodic side
# Facets overlap if they are this near, in the sum of their radii, and this much in one plane.
_OVERLAP, _IN_PLANE = 0.9, 0.3


def nearest(
    team: Team, points: Array, data: Array, queries: Array, reach: float
) -> tuple[Array, Array]:
    """Return each query's distance from the nearest point on any rank, and that point's data.

    Collective. A query goes only to the ranks whose points may lie within `reach` of it. Its
    distance is infinite if none does.
    """
    box = points.min(axis=0, initial=np.inf) - reach, points.max(axis=0, initial=-np.inf) + reach
    inside = [
        ((low <= queries) & (queries <= high)).all(axis=1) for low, high in team.comm.allgather(box)
    ]
    ranks, which = np.nonzero(inside)
    route = Route(team, ranks)
    asked = route.send(queries[which])
    found, index = KDTree(points).query(asked) if len(asked) else (np.zeros(0), np.zeros(0, int))
    found, answers = route.reply(found), route.reply(data[index])
    distance, result = (
        np.full(len(queries), np.inf),
        np.zeros((len(queries), *data.shape[1:]), data.dtype),
    )
    order = np.argsort(found)
    best = order[np.unique(which[order], return_index=True)[1]]
    distance[which[best]], result[which[best]] = found[best], answers[best]
    return distance, result


def mismatch(team: Team, is_bad: Array, points: Array, shift: Array, gdim: int, why: str) -> None:
    """Refuse a shift on every rank, with the first bad point of any. Collective."""
    with team.together():
        for point in points[is_bad][:1]:
            at, by = (tuple((x[:gdim].round(12) + 0.0).tolist()) for x in (point, shift))
            raise ValueError(f"the periodic sides do not match: {at} moved by {by} {why}")


def _radii(corners: Array, middles: Array) -> Array:
    """Return the distance from each facet's midpoint to its nearest edge or end."""
    if corners.shape[1] < 3:
        return np.linalg.norm(corners[:, 0] - middles, axis=1)
    distances = []
    for i, j in combinations(range(corners.shape[1]), 2):
        if corners.shape[1] == 3 or i + j != 3:  # not a quadrilateral's diagonal
            edge = corners[:, j] - corners[:, i]
            area = np.linalg.norm(np.cross(edge, middles - corners[:, i]), axis=1)
            distances.append(area / np.linalg.norm(edge, axis=1))
    return np.min(distances, axis=0)


class Sides(NamedTuple):
    """The owned boundary facets, with their midpoints, outward normals and sizes."""

    facets: Array
    middles: Array
    normals: Array
    radii: Array
    tolerances: Array

    @classmethod
    def of(cls, msh: mesh.Mesh) -> "Sides":
        """Measure a mesh's boundary. Collective."""
        facets, dim = boundary_facets(msh), msh.topology.dim
        cells, sides = facet_entities(msh, facets).reshape(-1, 2).T
        reference = basix.topology(msh.basix_cell())
        vertices = msh.geometry.x[cell_nodes(msh, ghosts=True)[cells, : len(reference[0])]]
        corners = vertices[np.arange(len(cells))[:, None], np.array(reference[dim - 1])[sides]]
        middles = corners.mean(axis=1)
        tangents = np.linalg.qr((corners[:, 1:dim] - corners[:, :1]).transpose(0, 2, 1))[0]
        outward = (middles - vertices.mean(axis=1))[..., None]
        normals = (outward - tangents @ (tangents.transpose(0, 2, 1) @ outward))[..., 0]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        depths = np.sum(normals * outward[..., 0], axis=1)
        radii = _radii(corners, middles)
        sizes = np.minimum(radii, depths) if dim > 1 else depths
        return cls(
            facets, middles, normals, radii, _SAME * sizes + 16 * EPS * np.abs(middles).max(axis=1)
        )

    def carried(self, team: Team, shift: Array, gdim: int) -> Array:
        """Return which facets the shift carries onto others, or refuse a mismatch."""
        facing = self.normals @ shift / np.linalg.norm(shift)
        sources, targets = np.flatnonzero(facing < -_ACROSS), facing > _ACROSS
        data = np.c_[self.middles, self.normals, self.radii][targets]
        starts, reach = self.middles[sources], 2 * team.max(self.radii + self.tolerances)
        distance, found = nearest(team, data[:, :3], data, starts + shift, reach)
        is_matched = distance <= self.tolerances[sources]
        off_plane = np.abs(np.sum((starts + shift - found[:, :3]) * found[:, 3:6], axis=1))
        overlaps = distance < _OVERLAP * (self.radii[sources] + found[:, 6])
        is_bad = overlaps & (off_plane < _IN_PLANE * distance) & ~is_matched
        mismatch(team, is_bad, starts, shift, gdim, "is a facet's middle that meets no other")
        if not team.any(is_matched):
            is_likely = 2 - facing == team.max(2 - facing)  # those that the shift leads in from
            why = "meets no facet's middle, nor does any other"
            mismatch(team, is_likely, self.middles, shift, gdim, why)
            raise ValueError("periodic needs a mesh with a boundary")
        return sources[is_matched]

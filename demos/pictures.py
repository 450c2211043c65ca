"""Printing and plotting for the demos. To draw a field, these gather it on rank 0."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib import cm, colors
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

COMM = MPI.COMM_WORLD
OUTPUT = Path("output")
OUTPUT.mkdir(exist_ok=True)

_FACES = {
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 3], [0, 2, 3]],
}


def say(text):
    """Print on rank 0."""
    if COMM.rank == 0:
        print(text, flush=True)


def canvas(count=1, **options):
    """Return a figure with a row of axes."""
    figure = Figure(
        figsize=(max(3.3 * count, 4.6), 2.8 if count > 2 else 3.6), layout="constrained"
    )
    return figure, figure.subplots(1, count, squeeze=False, subplot_kw=options)[0]


def save(figure, name):
    """Write a figure on rank 0."""
    if COMM.rank == 0:
        figure.savefig(OUTPUT / name, dpi=90)


def _gather(u, corners):
    """Return the coordinates and values at these vertices of every cell, on rank 0."""
    msh = u.function_space.mesh
    linear = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    linear.interpolate(u)
    V, owned = linear.function_space, msh.topology.index_map(msh.topology.dim).size_local
    dofs = V.dofmap.list[:owned, corners].reshape(-1, len(corners[0]))
    parts = COMM.gather((V.tabulate_dof_coordinates()[dofs], linear.x.array[dofs]))
    return [np.concatenate(part) for part in zip(*parts, strict=True)] if parts else None


def triangles(u):
    """Return a plane field's triangulation and its values at the vertices, on rank 0."""
    data = _gather(u, _FACES[u.function_space.mesh.topology.cell_type.name])
    if data is None:
        return None
    corners = (data[0][..., 0] + 1j * data[0][..., 1]).ravel()
    z, first, numbers = np.unique(corners, return_index=True, return_inverse=True)
    return Triangulation(z.real, z.imag, numbers.reshape(-1, 3)), data[1].flat[first]


def draw(ax, u, title, limits=None, **options):
    """Draw a field on a plane mesh into one panel."""
    if data := triangles(u):
        low, high = limits or (data[1].min(), data[1].max())
        levels = np.linspace(low, high + 1e-9 * (high - low or 1), 41)
        image = ax.tricontourf(*data, levels, **options)
        ax.figure.colorbar(image, ax=ax, shrink=0.8, ticks=MaxNLocator(6))
        ax.set(title=title, aspect="equal")
        ax.margins(0)


def plot_plane(fields, name, **options):
    """Draw titled fields on a plane mesh, side by side."""
    figure, axes = canvas(len(fields))
    for ax, (title, u) in zip(axes, fields.items(), strict=True):
        draw(ax, u, title, **options)
    save(figure, name)


def plot_space(fields, name, colours="viridis"):
    """Draw titled fields in 3D: a surface, or a solid's vertices coloured by their values."""
    figure, axes = canvas(len(fields), projection="3d")
    for ax, (title, u) in zip(axes, fields.items(), strict=True):
        faces = _FACES.get(u.function_space.mesh.topology.cell_type.name)
        if data := _gather(u, faces or [[0], [1]]):
            x, values = data[0], data[1].mean(axis=1)
            scale = cm.ScalarMappable(colors.Normalize(values.min(), values.max()), colours)
            if faces:
                ax.add_collection3d(
                    Poly3DCollection(x, facecolors=scale.to_rgba(values), antialiased=False)
                )
            else:
                ax.scatter(*x[:, 0].T, c=scale.to_rgba(values), depthshade=False)
            figure.colorbar(scale, ax=ax, shrink=0.6)
            ax.auto_scale_xyz(*x.reshape(-1, 3).T)
            ax.set(title=title, box_aspect=np.ptp(x, axis=(0, 1)) + 1e-9)
            ax.set_axis_off()
    save(figure, name)

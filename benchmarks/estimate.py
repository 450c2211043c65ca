"""The estimate of the mesh's error over the true error, on 1 rank. Nothing here is timed."""

import argparse

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import mesh

import fraclap_dolfinx as fl

from .accuracy import unit_load
from .box import Box
from .common import COMM, cellwise, heading, report


def quality(cells):
    orders = [0.05, 0.1, 0.3, 0.5, 0.9, 1.0]
    heading("The estimate over the true error", "mesh", "degree", "load", *orders)
    for dim, degree, adapts in np.ndindex(len(cells), 2, 2):
        create = mesh.create_unit_cube if dim else mesh.create_unit_square
        msh = create(COMM, *[4 if adapts else cells[dim]] * (2 + dim))
        if adapts:
            rtol = (0.1, 0.15)[dim]
            msh = fl.adapt(unit_load(1 + degree), msh, (0.05, 1), rtol=rtol).operator.V.mesh
        for name, low, high in (("1", 0, 1), ("bump", 0.25, 0.75)):
            f = cellwise(msh, lambda x, a=low, b=high: ((a < x) & (x < b)).all(axis=0) * 1.0)
            model = fl.reduce(unit_load(1 + degree)(msh)[0], f, estimate=True)
            exact = Box(msh, low, high, degree=12)
            ratios = [model.mesh_error(s) / exact.error(model.solve(s).u, s)[0] for s in orders]
            report(f"{2 + dim}D {'adapted' if adapts else 'uniform'}", 1 + degree, name, *ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    quick = parser.parse_args().quick
    quality((4,) if quick else (32, 8))


if __name__ == "__main__":
    main()

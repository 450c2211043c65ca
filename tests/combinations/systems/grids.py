"""Tiny meshes as arrays, with the dense matrices of P1 and DG0 on them."""

from functools import cache
from math import factorial

import basix
import numpy as np
from meshes import triangle_grid
from scipy import linalg

DEGREE = 4  # of the quadrature, which is then exact for a cubic times a test function


class Grid:
    """A mesh of the unit interval or square, and a quadrature rule on it.

    `values[space]` takes a function's dofs to its values at the quadrature points, `slopes` takes
    those of P1 to the derivative in x, and `tests[space]` integrates values against each test
    function.
    """

    def __init__(self, cell, count, is_lumped):
        self.cell, self.count, self.is_lumped = cell, count, is_lumped
        if cell == "interval":
            x = np.linspace(0, 1, count + 1)
            self.points = (x + 0.2 * x * (1 - x))[:, None]
            self.cells = np.arange(count)[:, None] + [0, 1]
        else:
            self.cells, self.points = triangle_grid(count)
        corners, dim = self.points[self.cells], self.points.shape[1]
        self.sites = {"P1": self.points, "DG0": corners.mean(axis=1)}
        if is_lumped:
            shapes, weights = np.eye(dim + 1), np.full(dim + 1, 1 / factorial(dim + 1))
        else:
            nodes, weights = basix.make_quadrature(basix.CellType[cell], DEGREE)
            shapes = np.c_[1 - nodes.sum(axis=1), nodes]
        frames = np.concatenate([np.ones((len(corners), dim + 1, 1)), corners], axis=2)
        dofs = np.eye(len(self.points))[self.cells]
        gradients = np.repeat(np.linalg.solve(frames, dofs)[:, 1:], len(weights), axis=0)
        weights = np.outer(abs(np.linalg.det(frames)), weights).ravel()
        self.values = {
            "P1": (shapes @ dofs).reshape(len(weights), -1),
            "DG0": np.repeat(np.eye(len(corners)), len(shapes), axis=0),
        }
        self.tests = {space: values.T * weights for space, values in self.values.items()}
        self.masses = {space: self.tests[space] @ self.values[space] for space in self.values}
        self.slopes, self.slope_tests = gradients[:, 0], gradients[:, 0].T * weights
        self.stiffness = np.einsum("q,qdi,qdj->ij", weights, gradients, gradients)

    def held(self, boundary):
        """Return which nodes lie on the Dirichlet boundary: "none", "left" or "all"."""
        if boundary == "all":
            return (abs(self.points - 0.5) > 0.499).any(axis=1)
        return (self.points[:, 0] < 1e-9) & (boundary == "left")

    def norm(self, space, dofs):
        return np.sqrt(dofs @ self.masses[space] @ dofs)


class Spectrum:
    """The eigenpairs of the Laplacian on a grid, in units of its first positive eigenvalue."""

    def __init__(self, grid, boundary):
        self.grid, self.free = grid, ~grid.held(boundary)
        self.inner = inner = np.ix_(self.free, self.free)
        eigenvalues, self.modes = linalg.eigh(grid.stiffness[inner], grid.masses["P1"][inner])
        if boundary == "none":
            eigenvalues, self.modes = eigenvalues[1:], self.modes[:, 1:]
        self.unit, self.eigenvalues = eigenvalues[0], eigenvalues / eigenvalues[0]

    def of_load(self, s):
        """Return the matrix that takes a load vector b to Aˢ M⁻¹ b."""
        matrix = np.zeros_like(self.grid.stiffness)
        matrix[self.inner] = self.modes * self.eigenvalues**s @ self.modes.T
        return matrix

    def power(self, s):
        """Return the matrix of a positive power, which acts on a function minus its lifting."""
        return self.of_load(s - 1) @ self.grid.stiffness / self.unit


grid_of, spectrum_of = cache(Grid), cache(Spectrum)

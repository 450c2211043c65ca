"""Convergence in the mesh, in the number of nodes, and in the size of the bases."""

import numpy as np

import fraclap_dolfinx as fl

from ..common import heading, legend, report, subplots
from .cases import AS_IN_THE_PAPER, CASES, Case, cells_for


def mesh_convergence(quick, s=0.2):
    """The error against the PDE's solution, with the paper's rule sizes."""
    sizes = [8, 16] if quick else [8, 16, 32, 64, 128, 256]
    figure, axes = subplots(1, 3)
    heading(f"Finest mesh, s = {s}", "case", "method", "error", "order")
    for ax, name in zip(axes[0], CASES, strict=True):
        cases = [Case(name, cells) for cells in sizes]
        for method, style in (("sinc", "o-"), ("gauss", "s--")):
            errors = [c.total_error(c.solve(s, method, **AS_IN_THE_PAPER), s) for c in cases]
            ax.loglog(sizes, errors, style, label=method)
            report(name, method, errors[-1], np.log2(errors[-2] / errors[-1]))
        ax.set(title=name, xlabel="cells per side", ylabel="relative $L^2$ error")
    axes[0, 0].legend()
    return figure


def node_convergence(quick):
    """The error against the discrete solution, with one solve per node."""
    counts = [10, 20] if quick else [10, 25, 50, 100, 200, 400]
    rules = {
        "Gauss": {"method": "gauss"},
        "sinc, the paper's step": {"method": "sinc", "step": "paper"},
        "sinc, the best step": {"method": "sinc"},
    }
    figure, axes = subplots(2, 3)
    shown = min(100, counts[-1])
    heading(f"Relative error with {shown} nodes", "case", "s", *rules)
    for column, name in zip(axes.T, CASES, strict=True):
        case = Case(name, cells_for(quick))
        for ax, s in zip(column, (0.2, 0.5), strict=True):
            row = []
            for label, rule in rules.items():
                options = {"scale": 1, "merge": False, "rtol": 1e-11, **rule}
                errors = [case.error(case.solve(s, nodes=n, **options), s) for n in counts]
                ax.semilogy(counts, errors, "o-", label=label)
                row.append(errors[counts.index(shown)])
            ax.set(title=f"{name}, s = {s}", xlabel="nodes", ylabel="relative error")
            report(name, s, *row)
    legend(axes[0, 0])
    return figure


def basis_convergence(quick):
    """Δ_N(s) against the size of each basis."""
    sizes, orders = [2, 6] if quick else range(1, 31), (0.2, 0.5, 0.8)
    figure, axes = subplots(1, 3)
    heading("Δ_N(s)", "case", "s", "N for 1e-10", "smallest")
    for ax, name in zip(axes[0], CASES, strict=True):
        case, bounds = Case(name, cells_for(quick)), []
        for size in sizes:
            options = {"method": "rbm", "rtol": 1e-13, "max_dim": size, **AS_IN_THE_PAPER}
            model = fl.reduce(case.A, case.f, **options)
            bounds.append([model.solve(s).error_parts.reduction for s in orders])
        for s, values in zip(orders, np.transpose(bounds), strict=True):
            ax.semilogy(sizes, values, ".-", label=f"s = {s}")
            enough = [size for size, value in zip(sizes, values, strict=True) if value < 1e-10]
            report(name, s, min(enough, default="not reached"), values.min())
        ax.set(title=name, xlabel="$N$, the most vectors in each basis", ylabel=r"$\Delta_N(s)$")
    axes[0, 0].legend()
    return figure

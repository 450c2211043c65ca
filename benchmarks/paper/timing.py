"""The reduced basis method against Gauss quadrature with one solve per node."""

import numpy as np

import fraclap_dolfinx as fl

from ..common import heading, legend, median_seconds, report, subplots, timed
from .cases import AS_IN_THE_PAPER, CASES, Case, cells_for

GAUSS, RBM = {"method": "gauss", "merge": False}, {"method": "rbm"}


def offline_cost(quick, s=0.2):
    """The time of one query against the number of nodes, on a prepared operator."""
    counts = np.array([10, 20] if quick else [10, 25, 50, 100, 200, 400])
    figure, axes = subplots(1, 3)
    heading("Nodes at which the offline stage has paid for itself", "case", "nodes")
    for ax, name in zip(axes[0], CASES, strict=True):
        case, seconds = Case(name, cells_for(quick)), []
        case.solve(s, "rbm", rtol=0.1)  # compiles the load, and finds the eigenvalues
        for count in counts.tolist():
            options = {"nodes": (count // 5, count - count // 5), "scale": 1}
            calls = (lambda c=case, o=options | run: c.solve(s, **o) for run in (GAUSS, RBM))
            seconds.append([median_seconds(call, 1 if quick else 3) for call in calls])
        gauss, rbm = np.transpose(seconds)
        ax.loglog(counts, gauss, "o--", label="Gauss")
        ax.loglog(counts, rbm, "s-", label="reduced bases, offline stage included")
        ax.set(title=name, xlabel="nodes", ylabel="seconds")
        crossing = round(np.interp(np.median(rbm), gauss, counts))
        report(name, crossing if crossing > counts[0] else f"{counts[0]} or fewer")
    legend(axes[0, 0])
    return figure


def _accuracy(axes, quick):
    ranges = np.linspace(0.01, 0.1, 3 if quick else 10), np.linspace(0.1, 0.9, 3 if quick else 17)
    heading("Largest relative error, s from 0.01 to 0.9", "case", "paper's sizes", "defaults")
    for index, name in enumerate(CASES):
        case, worst = Case(name, cells_for(quick)), []
        for options, style, label in ((AS_IN_THE_PAPER, "-", name), ({}, ":", None)):
            model = fl.reduce(case.A, case.f, method="rbm", **options)
            errors = [[case.error(model.solve(s), s) for s in orders] for orders in ranges]
            for ax, orders, values in zip(axes, ranges, errors, strict=True):
                ax.semilogy(orders, values, f"C{index}{style}", label=label)
                ax.set(
                    xlabel="$s$", ylabel="relative error", title="Paper's sizes; defaults dotted"
                )
            worst.append(max(map(max, errors)))
        report(name, *worst)
    legend(axes[0])


def _one_query(case, repeats, method):
    options = method | AS_IN_THE_PAPER
    return median_seconds(
        lambda: fl.solve(case.problem.operator(), case.f, 0.2, **options), repeats
    )


def many_queries(quick):
    """Accuracy over the orders, and the cumulative time of up to 1,000 queries.

    Gauss is timed at a sample of the orders, and its cumulative time is their mean times the count.
    """
    figure, axes = subplots(1, 3)
    _accuracy(axes[0, :2], quick)
    heading("Seconds, with assembly", "case", "queries", "Gauss", "reduced bases", "ratio")
    for name in CASES:
        case = Case(name, cells_for(quick))
        case.solve(0.2, "rbm", rtol=0.1)  # compiles the load
        gauss, rbm = (_one_query(case, 1 if quick else 5, run) for run in (GAUSS, RBM))
        report(name, 1, gauss, rbm, gauss / rbm)

    problem, f = case.problem, case.f
    orders = np.linspace(0.1, 0.9, 20 if quick else 1000)
    sample = orders[len(orders) // 20 :: len(orders) // (2 if quick else 10)]
    each = np.mean([timed(case.solve, s, **GAUSS, **AS_IN_THE_PAPER)[0] for s in sample])
    offline, model = timed(
        lambda: fl.reduce(problem.operator(), f, method="rbm", **AS_IN_THE_PAPER)
    )
    total = offline + np.cumsum([timed(model.solve, s)[0] for s in orders])
    counts = np.arange(1, len(orders) + 1)
    report(
        name,
        len(orders),
        round(each * counts[-1]),
        total[-1],
        round(each * counts[-1] / total[-1]),
    )
    axes[0, 2].loglog(counts, each * counts, "--", label="Gauss, from a sample")
    axes[0, 2].loglog(counts, total, label="reduced bases")
    axes[0, 2].set(xlabel="queries", ylabel="cumulative seconds", title="Square bump")
    axes[0, 2].legend()
    return figure

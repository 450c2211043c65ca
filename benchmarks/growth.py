"""Time and peak memory against the number of dofs, on 1 and 2 ranks, with no thread variable set.

Each measurement is a process of its own, so that its peak memory is its own.
"""

import argparse
import json
import os
import resource
import subprocess
import sys

import fraclap_dolfinx as fl

from . import baselines
from .common import COMM, grid, heading, median_seconds, report, save, subplots

CELLS = {2: (100, 316, 1000), 3: (21, 46, 100)}


def measure(kind, dim, cells, repeats):
    """Print the seconds, the peak bytes summed over the ranks, and the size of the basis."""
    sizes = [0]

    def run(problem):
        if kind == "poisson":
            return baselines.poisson(problem)
        with problem.operator() as A:
            model = fl.reduce(A, problem.f)
        sizes.append(model.dim)
        return model.solve(0.5)

    run(grid(dim, 8))  # compiles the forms
    problem = grid(dim, cells)
    seconds = median_seconds(lambda: run(problem), 1 if kind == "poisson" else repeats)
    peak = COMM.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if COMM.rank == 0:
        print(
            json.dumps({"seconds": seconds, "peak": peak, "size": sizes[-1], "dofs": problem.dofs})
        )


def spawn(ranks, *arguments):
    environment = {name: value for name, value in os.environ.items() if "_NUM_THREADS" not in name}
    command = ["mpiexec", "-n", ranks, sys.executable, "-m", __spec__.name, "--one", *arguments]
    output = subprocess.check_output(list(map(str, command)), env=environment, text=True)
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=4, help=argparse.SUPPRESS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--output", default="output")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    arguments = parser.parse_args()
    if arguments.one:
        return measure(arguments.one[0], *map(int, arguments.one[1:]))

    columns = "dofs", "vectors", "1 rank, s", "growth", "2 ranks, s", "speed-up", "peak, MB"
    heading("All orders", "grid", *columns, "beyond Poisson, in bases", "peak per rank of 2, MB")
    figure, axes = subplots(1, 2)
    for ax, (dim, sizes) in zip(axes[0], CELLS.items(), strict=True):
        runs = []
        for cells in [8] if arguments.quick else sizes:
            one, two = (spawn(ranks, "reduce", dim, cells, arguments.repeats) for ranks in (1, 2))
            poisson = spawn(1, "poisson", dim, cells, 1)
            report(
                f"{cells}^{dim}",
                *(one[name] for name in ("dofs", "size", "seconds")),
                one["seconds"] / runs[-1][0]["seconds"] if runs else "",
                two["seconds"],
                one["seconds"] / two["seconds"],
                round(one["peak"] / 1e6),
                (one["peak"] - poisson["peak"]) / (8 * one["dofs"] * one["size"]),
                round(two["peak"] / 2e6),
            )
            runs.append((one, two, poisson))
        labels = "all orders, 1 rank", "all orders, 2 ranks", "one Poisson solve, 1 rank"
        for label, series in zip(labels, zip(*runs, strict=True), strict=True):
            ax.loglog(
                [r["dofs"] for r in series], [r["seconds"] for r in series], "o-", label=label
            )
        ax.set(title=f"Q1 in {dim}D", xlabel="dofs", ylabel="seconds")
        ax.grid(alpha=0.3)
    axes[0, 0].legend(loc="upper left", fontsize="small")
    save(figure, arguments.output, "growth.png")


if __name__ == "__main__":
    main()

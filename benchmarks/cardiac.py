"""A fractional model of heart muscle, beside the NumPy script that one would write for s = 1."""

import argparse

from mpi4py import MPI  # noqa: F401

import numpy as np
from reference_solutions.heart import Sheet
from threadpoolctl import threadpool_limits

from .common import heading, report, timed

ORDER = 0.8
STEP, FINE_STEP = 0.02, 0.0025  # in milliseconds: of the script, and of the reference solutions


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    cells, end, repeats = (8, 3, 1) if parser.parse_args().quick else (32, 20, 5)
    sheet = Sheet(cells)
    sheet.by_the_library(ORDER, 1.5)  # compiles the forms
    runs = {
        ORDER: lambda: sheet.by_the_library(ORDER, end),
        1: lambda: sheet.by_midpoint_steps(sheet.power(1), end, STEP),
    }
    rounds = [{order: timed(run) for order, run in runs.items()} for _ in range(repeats)]
    heading(f"Heart muscle on {cells}^2, for {end} ms", "method", "s", "seconds", "ratio", "error")
    for name, order in (("Equation", ORDER), ("NumPy", 1)):
        exact = sheet.by_midpoint_steps(sheet.power(order), end, FINE_STEP)
        seconds, ratio = np.median([[r[order][0], r[order][0] / r[1][0]] for r in rounds], axis=0)
        report(name, order, seconds, ratio, sheet.error(rounds[0][order][1], exact))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

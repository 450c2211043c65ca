"""Reproduce the paper's figures, and print the measurements behind its claims."""

import argparse
import warnings

import fraclap_dolfinx as fl

from ..common import save
from . import accuracy, claims, rules, timing

EXPERIMENTS = {
    "quadrature_bounds": rules.quadrature_bounds,
    "rule_sizes": rules.rule_sizes,
    "mesh_convergence": accuracy.mesh_convergence,
    "node_convergence": accuracy.node_convergence,
    "offline_cost": timing.offline_cost,
    "basis_convergence": accuracy.basis_convergence,
    "many_queries": timing.many_queries,
    "training_grid": claims.training_grid,
    "unit_of_length": claims.unit_of_length,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(EXPERIMENTS))
parser.add_argument("--quick", action="store_true", help="use small meshes and few samples")
parser.add_argument("--output", default="output/paper", help="the folder for the figures")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(EXPERIMENTS):
    parser.error(f"unknown experiment: {', '.join(sorted(unknown))}")

warnings.simplefilter("ignore", fl.AccuracyWarning)  # rules and bases of fixed sizes miss rtol
for name in arguments.names or EXPERIMENTS:
    figure = EXPERIMENTS[name](arguments.quick)
    if figure is not None:
        save(figure, arguments.output, f"{name}.png")

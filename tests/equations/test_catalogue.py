"""Equations from the literature, with default settings, against a spectral solver."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import COMM
from reference_solutions import catalogue
from reference_solutions.heart import Sheet

import fraclap_dolfinx as fl

QUICK = catalogue.porous_medium, catalogue.moving_data, catalogue.optimal_control


@pytest.mark.parametrize(
    "make_case",
    [pytest.param(p, marks=[] if p in QUICK else pytest.mark.slow) for p in catalogue.CATALOGUE],
)
def test_each_is_within_twenty_times_rtol(make_case):
    case = make_case(12)
    statistics = case.run()
    assert max(case.errors()) <= 20e-4
    assert statistics.krylov_iterations <= 20 * max(statistics.steps + statistics.rejected, 1)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("make_case", [catalogue.porous_medium, catalogue.moving_data])
def test_a_tight_tolerance_is_met_too(make_case):
    case = make_case(6)
    case.run(1e-8)
    assert max(case.errors()) <= 20e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    "make_case", [catalogue.porous_medium, catalogue.optimal_control, catalogue.cahn_hilliard]
)
def test_in_lanes(make_case, rounds, monkeypatch):
    monkeypatch.setattr(
        "fraclap_dolfinx.algebra.solvers._policy.factors_are_worthwhile", lambda *_: False
    )
    case = make_case(8)
    case.run(1e-3)
    assert rounds and max(case.errors()) <= 20e-3


@pytest.mark.slow
def test_cahn_hilliard_keeps_its_mass_and_loses_energy():
    case = catalogue.cahn_hilliard(10)
    (u,), eps = case.fields, catalogue.CAHN_HILLIARD["eps"]
    densities = u, (u**2 - 1) ** 2 / 4 + eps**2 / 2 * ufl.grad(u) ** 2
    forms = [fem.form(density * ufl.dx) for density in densities]
    with fl.Equation(case.F, u) as problem:
        steps = problem.steps(np.linspace(0, 0.5, 6), rtol=1e-3)
        masses, energies = np.transpose(
            [[COMM.allreduce(fem.assemble_scalar(f)) for f in forms] for _ in steps]
        )
    assert np.ptp(masses) < 1e-13 and (np.diff(energies) < 0).all()


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize(
    "make_case, end",
    [
        (catalogue.porous_medium, 0.2),
        (catalogue.schroedinger, 0.05),
        (catalogue.optimal_control, None),
    ],
)
def test_iterations_do_not_grow_with_the_mesh(make_case, end):
    coarse, fine = (make_case(cells).run(end=end) for cells in (16, 48))
    assert fine.krylov_iterations <= 1.5 * coarse.krylov_iterations


@pytest.mark.slow
@pytest.mark.serial
def test_a_front_in_heart_muscle_keeps_its_speed():
    """The cells' rates jump at thresholds, which a step must not underrate."""
    sheet = Sheet(16)
    exact = sheet.by_midpoint_steps(sheet.power(0.8), 20, 0.005)
    assert sheet.error(sheet.by_the_library(0.8, 20), exact) < 0.02

"""The demos, the paper's experiments and the benchmarks all run."""

import re

import numpy as np
import pytest
from oracles import series_norm
from processes import ROOT, run
from reference_solutions.cosine import reaction_diffusion
from reference_solutions.spectral import Square, exponential_steps, integrate
from scipy.fft import dstn
from scipy.optimize import Bounds, minimize
from scipy.special import j1, jn_zeros

pytestmark = [pytest.mark.serial, pytest.mark.slow]


def demo(folder, name, pattern, *arguments):
    """Run a demo, and return the numbers that the pattern finds in what it prints."""
    printed = run(folder, ROOT / "demos" / f"{name}.py", *arguments)
    assert (folder / "output" / f"{name}.png").stat().st_size > 5000
    numbers = np.array(re.findall(pattern, printed), dtype=float)
    assert numbers.size, printed
    return numbers


def test_square_bump(tmp_path):
    rows = demo(tmp_path, "square_bump", r"(0\.\d) +(\S+) +(\S+) +(\S+) +\S+ ms")
    for s, norm, bound, estimate in rows:
        exact = series_norm(s, lambda k: (np.cos(k / 4) - np.cos(3 * k / 4)) / k)
        assert norm == pytest.approx(exact, rel=1e-3) and bound < 1e-8 * norm
        assert 1e3 * bound < estimate < 0.05 * norm
    assert len(rows) == 4 and (tmp_path / "output" / "square_bump.xdmf").exists()


def test_adapting_beats_uniform_refinement_on_the_l_shape(tmp_path):
    adaptive, uniform = demo(tmp_path, "l_shape", r"falls like N\^(\S+)")
    assert adaptive < -0.8 and uniform == pytest.approx(-0.55, abs=0.05)  # N^-(1/4 + s) at s = 0.3


def test_layered_heat_conserves_heat(tmp_path):
    heat = demo(tmp_path, "layered_heat", r"total heat ([\d.]+)")
    np.testing.assert_allclose(heat, [np.pi / 100] * 4, rtol=1e-6)


def test_allen_cahn_follows_the_cosine_transform(tmp_path):
    x, y = np.indices((65, 65)) / 64
    start = 0.1 * np.sin(23 * x + 9 * y**2) + 0.1 * np.cos(19 * y - 13 * x**2)
    (u,) = reaction_diffusion([start], lambda lam: [2e-3 * lam**0.75], lambda u: [u - u**3], 20)
    np.testing.assert_allclose(
        demo(tmp_path, "allen_cahn", r"= (\S+)"), u.diagonal()[::8], atol=1e-3
    )


def test_the_spiral_follows_the_cosine_transform(tmp_path):
    x, y = np.indices((65, 65)) * 50 / 64 - 25.2
    phase = np.arctan2(y, x) + np.hypot(x, y) / 2.5
    u, _ = reaction_diffusion(
        [2 * np.cos(phase), 0.8 * np.sin(phase)],
        lambda lam: [lam**0.85, 0 * lam],
        lambda u, w: [(u - u**3 / 3 - w) / 0.3, 0.3 * (u + 0.5 - 0.5 * w)],
        10,
        side=50,
    )
    np.testing.assert_allclose(demo(tmp_path, "spiral", r"= (\S+)"), u.diagonal()[::8], atol=0.02)


def test_cahn_hilliard_keeps_its_mass_and_has_the_spectral_energy(tmp_path):
    masses, energies = demo(tmp_path, "cahn_hilliard", r"mass (\S+), energy (\S+)").T
    square = Square(48, "natural")
    lam, start = (
        square.lam,
        square.interpolate(
            lambda x: (
                0.2 * np.sin(23 * x[0] + 9 * x[1] ** 2) + 0.2 * np.cos(19 * x[1] - 13 * x[0] ** 2)
            )
        ),
    )
    y = exponential_steps(
        lam**0.7 * (0.025**2 * lam + 1),
        lambda y: lam**0.7 * (2 * y - square.cubed(y)),
        start,
        0.4,
        1500,
    )
    density = (square.values(y) ** 2 - 1) ** 2 / 4 + 0.025**2 / 2 * np.hypot(
        *square.gradient(y)
    ) ** 2
    assert np.ptp(masses) < 2e-12 and energies[-1] == pytest.approx(
        square.integral(density), rel=2e-3
    )


def test_quasi_geostrophic_flow_follows_the_spectral_solution(tmp_path):
    square = Square(64, "periodic")
    roots = np.sqrt(square.lam)

    def slope(t, y):
        psi, own = square.gradient(y / np.where(roots, roots, np.inf)), square.gradient(y)
        return [-square.project(psi[0] * own[1] - psi[1] * own[0]) - 0.01 * roots * y]

    start = square.interpolate(
        lambda x: np.exp(-(((x[0] - 0.5) / 0.25) ** 4) - ((x[1] - 0.5) / 0.08) ** 2)
    )
    exact = square.at(integrate(slope, [start], 2)[0], np.linspace([0.25] * 2, [0.75] * 2, 9))
    np.testing.assert_allclose(demo(tmp_path, "quasi_geostrophic", r"= (\S+)"), exact, atol=2e-3)


def test_the_lossy_wave_has_the_energy_of_its_damped_modes(tmp_path):
    square = Square(48, "held")
    start = square.interpolate(
        lambda x: np.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.4) ** 2) / 0.07**2)
    )
    loss = 0.05 * square.lam**0.6 / 2
    omega = np.sqrt(square.lam - loss**2)
    for time, energy in demo(tmp_path, "lossy_wave", r"t = (\S+): energy (\S+)"):
        faded, sine = start * np.exp(-loss * time), np.sin(omega * time) / omega
        y, rate = faded * (np.cos(omega * time) + loss * sine), -faded * square.lam * sine
        density = square.values(rate) ** 2 + np.hypot(*square.gradient(y)) ** 2
        assert energy == pytest.approx(square.integral(density) / 2, rel=2e-3)


def test_the_membrane_has_the_least_energy_above_its_obstacle(tmp_path):
    angles, (x, y) = np.pi * np.arange(1, 48) / 48, (np.indices((47, 47)) + 1) / 48
    obstacle, masses = 1 - 12 * (x - 0.45) ** 2 - 20 * (y - 0.5) ** 2, (2 + np.cos(angles)) / 144
    lam = 96 * (1 - np.cos(angles)) / masses
    for s, energy in demo(tmp_path, "obstacle", r"s = (\S+): energy (\S+)"):
        weights = (lam + lam[:, None]) ** s * masses * masses[:, None]

        def cost(u, weights=weights):
            force = dstn(
                weights * dstn(u.reshape(47, 47), 1, norm="ortho"), 1, norm="ortho"
            ).ravel()
            return u @ force, 2 * force

        options, bounds = {"ftol": 1e-15, "gtol": 1e-10}, Bounds(obstacle.ravel())
        least = minimize(cost, obstacle.ravel().clip(0), jac=True, bounds=bounds, options=options)
        assert energy == pytest.approx(least.fun, rel=1e-6)


def test_both_laplacians_on_a_disc(tmp_path):
    spectral, integral = demo(tmp_path, "two_laplacians", r"centre value (\S+)")
    zeros = jn_zeros(0, 4000)  # of the Bessel series, whose last two partial sums bracket it
    assert spectral == pytest.approx(np.cumsum(2 / zeros**2 / j1(zeros))[-2:].mean(), rel=2e-3)
    assert integral == pytest.approx(2 / np.pi, rel=2e-3)  # Getoor's


def test_the_soliton_has_its_closed_form(tmp_path):
    assert demo(tmp_path, "benjamin_ono", r"largest error (\S+)") < 2e-5


def test_a_conductivity_and_its_order_are_recovered(tmp_path):
    ((s, error),) = demo(tmp_path, "conductivity", r"^order (\S+),.* log κ (\S+)")
    assert abs(s - 0.65) < 0.005 and error < 0.05  # the true log κ has the norm 0.32


def test_optimal_control_agrees_with_the_direct_formula(tmp_path):
    assert demo(tmp_path, "optimal_control", r"direct formula: (\S+)") < 1e-6


def test_minres_iterations_do_not_grow_with_the_mesh(tmp_path):
    iterations, errors = demo(tmp_path, "babuska", r"(\d+) iterations, error (\S+)").T
    assert iterations.max() <= 46 and iterations[-1] <= iterations[-2] + 2
    assert errors[-2] / errors[-1] == pytest.approx((100 / 32) ** 2, rel=0.1)


def test_kriging_recovers_the_parameters(tmp_path):
    found, errors, true = demo(tmp_path, "kriging", r"(\S+) ± (\S+), truly (\S+)").T
    assert (abs(found - true) < 3 * errors).all() and (errors < 0.5 * true).all()


def test_the_most_probable_conductivity_explains_the_data(tmp_path):
    pattern = r"cost is (\S+) for (\d+) sensors\n.* log κ (\S+)"
    ((cost, count, error),) = demo(tmp_path, "map_estimate", pattern)
    # The truth is a sample of the prior, so twice the least cost is about χ² with that many terms.
    assert abs(cost - count) < 3 * np.sqrt(2 * count) and error < 0.5


def test_multilevel_sampling_finds_the_mean_that_symmetry_gives(tmp_path):
    pattern = r"log flux (\S+) ± (\S+)\n.*\n.* for (\S+) times"
    ((mean, error, gain),) = demo(tmp_path, "multilevel", pattern)
    assert abs(mean) < 3 * error < 0.05 and gain > 10


def test_matern_sphere_has_unit_variance(tmp_path):
    # Ten samples of about 40 independent patches each leave a standard error of 0.07.
    np.testing.assert_allclose(demo(tmp_path, "matern_sphere", r"variance (\S+)"), [1, 1], atol=0.2)


def test_cube_has_the_classical_centre_value(tmp_path):
    centre = demo(tmp_path, "cube", r"s = 1.00: centre value (\S+)")
    assert centre == pytest.approx(0.0562128, abs=2e-6)


def test_script_agrees_with_linear_problem(tmp_path):
    assert demo(tmp_path, "in_a_dolfinx_script", r"at s = 1: (\S+)") < 1e-8


def test_fit_recovers_the_order(tmp_path):
    ((s, error),) = demo(tmp_path, "fit_order", r"order (\S+) ± ([\d.]+)")
    assert abs(s - 0.63) < 3 * error < 0.01


def test_the_markov_chain_finds_the_truth_within_its_spread(tmp_path):
    means, spreads, truths = demo(tmp_path, "markov_chain", r"= (\S+) ± (\S+), truly (\S+)").T
    assert (
        (abs(means - truths) < 3 * spreads).all()
        and (spreads < 0.15 * truths).all()
        and len(means) == 5
    )


def test_the_papers_experiments_in_quick_mode(tmp_path):
    printed = run(tmp_path, "-m", "benchmarks.paper", "--quick")
    assert len(list((tmp_path / "output" / "paper").glob("*.png"))) == 7
    order = re.search(r"\| Sine \| gauss \| \S+ \| (\S+) \|", printed)
    assert float(order[1]) == pytest.approx(2, abs=0.1)


def test_the_baselines_solve_the_same_problem(tmp_path):
    printed = run(tmp_path, "-m", "benchmarks.targets", "--cells", 24, 8, "--repeats", 1)
    assert "| 24^2 |" in printed and "| 8^3 |" in printed  # each row has passed the oracle


@pytest.mark.parametrize(
    "name, arguments, ranks",
    [
        ("variety", ["--coarsen", 16], 1),
        ("accuracy", ["--quick"], 1),
        ("estimate", ["--quick"], 1),
        ("loads", ["--grids", "2,12", "3,4"], 1),
        ("ranks", ["--quick"], None),
        ("equations", ["--quick"], 1),
        ("markers", ["--quick"], 1),
        ("cardiac", ["--quick"], 1),
        ("ordinary", ["--quick"], 1),
        (
            "release",
            ["--against", ROOT, *"--cells 4 --rounds 1 --only 256|48|porous".split()],
            None,
        ),
        ("parametric", ["--cells", 8, "--queries", 2], 1),
        ("fitting", ["--quick"], 1),
        ("priors", ["--cells", 24], 1),
        ("breakdown", ["--cells", 48, 13, 16], 1),
        ("growth", ["--quick"], None),
    ],
)
def test_every_benchmark_runs_at_a_tiny_size(tmp_path, name, arguments, ranks):
    printed = run(tmp_path, "-m", f"benchmarks.{name}", *arguments, ranks=ranks)
    assert printed.count("\n|") > 3 and "nan" not in printed

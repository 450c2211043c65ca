"""The closed form of Dt(x, α) = J x + b(τ), where b is piecewise linear."""

import numpy as np
from scipy import special

_NODES = 32  # on Talbot's contour, which give about 13 digits


def mittag_leffler(alpha, beta, x):
    """Return E_{α,β}(x) for an array x, and α up to 2.

    It is the inverse Laplace transform of z^(α−β) / (z^α − x) at the time 1. The poles are taken
    out as residues, and the rest is integrated on the contour of Trefethen, Weideman and Schmelzer
    (2006). Small arguments get the series.
    """
    x = np.asarray(x, dtype=complex)
    is_small, k = abs(x) < 0.5, np.arange(60)
    series = np.polynomial.polynomial.polyval(x * is_small, special.rgamma(alpha * k + beta))
    x = np.where(is_small, -1, x)
    angle = np.pi * (2 * np.arange(_NODES)[:, None] + 1 - _NODES) / _NODES
    bent = 0.6407 * angle
    z = _NODES * (0.5017 * angle / np.tan(bent) - 0.6122 + 0.2645j * angle)
    dz = 0.5017 * (1 / np.tan(bent) - bent / np.sin(bent) ** 2) + 0.2645j
    transform, total = z ** (alpha - beta) / (z**alpha - x), 0.0
    for turn in (-1, 0, 1):
        phase = (np.angle(x) + 2 * np.pi * turn) / alpha
        is_pole = abs(phase) < np.pi
        pole = np.where(is_pole, abs(x) ** (1 / alpha) * np.exp(1j * phase), -1)
        residue = is_pole * pole ** (1 - beta) / alpha
        transform, total = transform - residue / (z - pole), total + residue * np.exp(pole)
    return np.where(is_small, series, total - 1j * (np.exp(z) * transform * dz).sum(axis=0))


def caputo_states(ode, alpha, samples):
    """Return x at the samples, as a sum of the responses to a step and a ramp in each stretch."""
    start = ode.start
    J = ode.jacobian(0.0, start, ode.first_stretch)
    eigenvalues, modes = np.linalg.eig(J)
    found = {sample: start + sample[0] * ode.rate for sample in samples}
    for stretch, begin in ode.stretches():
        slopes = np.array([ode.slope(begin + shift, start, stretch) for shift in (0, 1)])
        if stretch == ode.first_stretch:
            slopes[1] += J @ ode.rate
        else:
            slopes -= [ode.slope(begin + shift, start, stretch - 1) for shift in (0, 1)]
        step, ramp = np.linalg.solve(modes, np.c_[slopes[0], slopes[1] - slopes[0]]).T
        for tau, k in found:
            if k >= stretch and tau > begin:
                scale = (tau - begin) ** alpha
                E1, E2 = (mittag_leffler(alpha, alpha + b, scale * eigenvalues) for b in (1, 2))
                found[tau, k] += scale * (modes @ (E1 * step + (tau - begin) * E2 * ramp)).real
    return found

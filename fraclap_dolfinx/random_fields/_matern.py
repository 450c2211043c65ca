"""Gaussian random fields with Matérn covariance, by the SPDE of Whittle (1963)."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from .. import _checks as check
from ..algebra._threads import one_thread
from ..discrete._boundary import boundary_facets
from ..discrete._loads import Load, LoadAssembler
from ..discrete._operator import EllipticOperator, has_changed
from ..discrete._periodic import Ties, as_shifts
from ..discrete._space import Space
from ._metric import Length, Metric
from ._noise import WhiteNoise
from ._posterior import Posterior, conditioned
from ._prior import Law, Prior
from ._robin import robin_coefficient


def _kept(length: Any) -> Any:
    """Return lengths whose plain numbers no later change of the user's can reach."""
    if isinstance(length, list | tuple):
        return [_kept(entry) for entry in length]
    return length.copy() if isinstance(length, np.ndarray) else length


class MaternField:
    """A Gaussian field that solves (κ² − Δ)^((ν + d/2)/2) u = white noise, with κ = √(2ν)/length.

    It is scaled to have the variance σ² far from any boundary, wherever the lengths vary slowly.
    The constructor and every method are collective. A change to a `Function` or a `Constant` in
    `length` or in `bcs` is taken up at the next call.

    Args:
        V: A continuous Lagrange space. The components of a vector are independent fields.
        nu: The smoothness ν, any positive number.
        length: The correlation length: a number, one per axis, or a matrix L, which stands for the
            diffusion tensor L Lᵀ/(2ν). Each may also be a `Function` or a UFL expression.
        sigma: The standard deviation.
        bcs: Dirichlet conditions. The variance falls to 0 there.
        boundary: Elsewhere, "natural" doubles the variance, and "robin" keeps it near σ².
        periodic: Shifts, as for `EllipticOperator`.
        rtol: The relative accuracy of each sample for its noise, and of the covariance.
        petsc_options: Options for the linear solvers, as for `EllipticOperator`.

    Example:
        >>> with fl.MaternField(V, nu=1.5, length=0.4) as field:
        ...     samples = field.sample(3, seed=1)
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        nu: float,
        length: Length,
        sigma: float = 1.0,
        bcs: Iterable[fem.DirichletBC] = (),
        boundary: str = "natural",
        periodic: ArrayLike = (),
        rtol: float = 1e-8,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        space = Space(V)
        with space.team.together():
            if V.ufl_element().discontinuous:
                raise ValueError(
                    "V is a discontinuous space: sample in a continuous one, and interpolate into V"
                )
            nu, rtol = check.positive("nu", nu), check.positive("rtol", rtol)
            sigma = check.real("sigma", sigma, minimum=0)
            boundary = check.choice("boundary", boundary, ["natural", "robin"])
        space.team.agree(nu=nu, sigma=sigma, boundary=boundary, rtol=rtol)
        self._space, self._rtol, self._boundary = space, rtol, boundary
        self._law, self._shifts = (nu, sigma), as_shifts(space, periodic)
        self._length = _kept(length)
        self._bcs = list(bcs) if isinstance(bcs, Iterable) else bcs
        self._options = dict(petsc_options) if isinstance(petsc_options, Mapping) else petsc_options
        self._prior = self._new_prior()
        # A load is integrated over the true domain, whatever the weight in the operator's mass.
        plain = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        self._assemble = LoadAssembler(space, self._prior.discrete.compiler, plain)

    def _new_prior(self) -> Prior:
        space, (nu, sigma), shifts = self._space, self._law, self._shifts
        with one_thread():
            metric = Metric(space, self._length)
            law = Law(nu, metric.length, sigma, space.mesh.topology.dim)
            robin, facets = 0.0, None
            if self._boundary == "robin":
                robin = law.kappa * space.team.on_root(robin_coefficient, nu, law.dim)
                joined = Ties(space, shifts).facets if len(shifts) else np.zeros(0)
                facets = np.setdiff1d(boundary_facets(space.mesh), joined).astype(np.int32)
            noise, a = WhiteNoise(space, metric.density), metric.stiffness(robin, facets)
            A = EllipticOperator(
                space.V,
                self._bcs,
                a=a,
                m=noise.mass_form,
                periodic=shifts,
                petsc_options=self._options,
            )
        return Prior(A, metric, noise, law, self._rtol)

    def _current(self) -> Prior:
        """Return the prior, made afresh if the lengths or the Dirichlet values have changed."""
        if has_changed(self._prior.A):
            self._space.geometry.check()
            self._prior.release()  # it stays open, since a posterior may hold it
            self._prior = self._new_prior()
        return self._prior

    def sample(self, num_samples: int = 1, *, seed: int | None = None) -> list[fem.Function]:
        """Return samples.

        Args:
            num_samples: How many. The first ones do not depend on it, to within `rtol`.
            seed: The same seed gives the same fields on any number of ranks. None draws a new one.
        """
        prior = self._current()
        request = prior.request(num_samples, seed)
        with one_thread():
            return [self._space.function(field) for field in prior.samples(*request)]

    def covariance(self, f: Load) -> fem.Function:
        """Return ∫ cov(·, y) f(y) dy. For a `point_load` it is the covariance with that point."""
        prior = self._current()
        with one_thread():
            b = self._assemble("f", f)
            (field,) = prior.covariances(1, lambda _: b)
        return self._space.function(field)

    def condition(
        self, points: ArrayLike, values: ArrayLike, *, noise: ArrayLike = 0.0
    ) -> Posterior:
        """Return the field given its values at some points. Each point costs one load.

        Args:
            points: Points in the mesh, of shape (k, gdim) or (k, 3), the same on every rank.
            values: A number for each point, or in a vector space a vector. Masked ones are
                left out.
            noise: The standard deviation of their errors: one number, or one for each point.

        Raises:
            ValueError: If, without noise, the values contradict one another.
        """
        with one_thread():
            return conditioned(self._current(), points, values, noise)

    def close(self) -> None:
        """Free the matrices and factors. Samples and a posterior's mean stay usable."""
        self._prior.close()

    def __enter__(self) -> "MaternField":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def prior_of(field: MaternField) -> Prior:
    """Return what is behind a field, with its present coefficients. Collective."""
    return field._current()


def sample_matern(
    V: fem.FunctionSpace,
    *,
    nu: float,
    length: Length,
    sigma: float = 1.0,
    num_samples: int = 1,
    seed: int | None = None,
    bcs: Iterable[fem.DirichletBC] = (),
    boundary: str = "natural",
    periodic: ArrayLike = (),
    rtol: float = 1e-8,
    petsc_options: Mapping[str, Any] | None = None,
) -> list[fem.Function]:
    """Return samples of a Matérn field, short for `MaternField(…).sample(…)`. Collective.

    Example:
        >>> (u,) = fl.sample_matern(V, nu=1.5, length=0.4, seed=1)
    """
    with MaternField(
        V,
        nu=nu,
        length=length,
        sigma=sigma,
        bcs=bcs,
        boundary=boundary,
        periodic=periodic,
        rtol=rtol,
        petsc_options=petsc_options,
    ) as field:
        return field.sample(num_samples, seed=seed)

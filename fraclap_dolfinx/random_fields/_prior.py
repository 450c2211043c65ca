"""A Matérn field's two operators: the root of its covariance, for samples, and the covariance."""

import secrets
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from .. import _checks as check
from .._arrays import Array, length
from .._errors import StaleWarning, warn
from ..algebra._policy import SAMPLES_FOR_FACTORS
from ..discrete._discretisation import Discretisation
from ..discrete._operator import EllipticOperator, discretisation_of, has_changed
from ..offline._verdict import Verdict
from ..poles._bounded import BoundedFunction
from ..scalar._functions import Matern
from ._metric import Metric
from ._noise import WhiteNoise
from ._places import Grain


class Law(NamedTuple):
    """The parameters of an isotropic Matérn covariance in `dim` dimensions."""

    nu: float
    length: float
    sigma: float
    dim: int

    @property
    def kappa(self) -> float:
        """The inverse of the length in the SPDE."""
        return float(np.sqrt(2 * self.nu) / self.length)

    def power(self, times: int) -> Matern:
        """Return (1 + λ/κ²)^-(ν + d/2)/2, to the first or the second power."""
        return Matern(times * (self.nu + self.dim / 2) / 2, 2 * self.nu / self.length**2)

    @property
    def amplitude(self) -> float:
        """The factor on white noise that gives the variance σ²."""
        # Without it, the variance is Γ(ν) κ^d / (Γ(ν + d/2) (4π)^(d/2)).
        nu, half = self.nu, self.dim / 2
        logarithm = gammaln(nu) - gammaln(nu + half) + half * np.log(self.kappa**2 / (4 * np.pi))
        return float(self.sigma * np.exp(-logarithm / 2))


def kernel_fields(discrete: Discretisation) -> Array:
    """Return the field of norm 1 that is constant on each part of the mesh, by rows. Collective."""
    fields = [discrete.field(z) for z in discrete.problem.kernel.rows]
    return np.reshape(fields, (len(fields), discrete.space.size))


class Prior:
    """Works on fields as arrays, and prepares each operator when first needed. Collective."""

    def __init__(
        self, A: EllipticOperator, metric: Metric, noise: WhiteNoise, law: Law, rtol: float
    ) -> None:
        self.A, self._metric, self._noise, self.law, self._rtol = A, metric, noise, law, rtol
        self._poles: dict[tuple[int, bool | None], BoundedFunction] = {}
        self._drawn = 0

    @property
    def discrete(self) -> Discretisation:
        """The operator's discretisation, while that is open."""
        return discretisation_of(self.A)

    @cached_property
    def grain(self) -> Grain:
        """How fine the mesh is. The user's lengths must not have changed when it is first read."""
        return Grain(self.discrete.dofs, self._metric)

    @property
    def mean(self) -> Array:
        """The extension of the Dirichlet values, as a field."""
        lifting, dofs = self.discrete.lifting, self.discrete.dofs
        if lifting is None:
            return np.zeros(dofs.space.size)
        return np.where(dofs.boundary, dofs.boundary, lifting.norm * lifting.field)

    def warn_if_stale(self) -> None:
        """Start a user's call to something that keeps to this prior, whatever has changed since."""
        if has_changed(self.A):
            warn(
                "the field's length or Dirichlet values have changed, and this call uses the old "
                "ones: condition or fit it again",
                StaleWarning,
            )

    def request(
        self, num_samples: object, seed: object, size: int | None = None
    ) -> tuple[int, int]:
        """Return a user's number of samples, by default of whole fields, and their seed."""
        space = self.discrete.space
        with space.team.together():
            count = check.count("num_samples", num_samples, minimum=0)
            given = None if seed is None else check.count("seed", seed, minimum=0)
        space.team.agree(num_samples=count, seed=given)
        way_round = "draw them in batches, each with its own seed"
        size = space.largest_size if size is None else size
        space.team.check_memory(count * size, f"{count:,} samples", way_round)
        return count, space.team.comm.bcast(secrets.randbits(128)) if given is None else given

    def _apply(
        self,
        times: int,
        factorise: bool | None,
        count: int,
        load: Callable[[int], Array],
        with_levels: bool = True,
        is_linear: bool = False,
    ) -> Iterator[Array]:
        """Yield the fields of a power of the root, for `count` free vectors made on demand.

        The kernel is exactly the constants, since the form is our own. So a load's part in it is
        carried over by itself, and no bound has to allow for a leak from it.
        """
        problem, worst = self.discrete.problem, Verdict()
        if (times, factorise) not in self._poles:
            poles = BoundedFunction(problem, self.law.power(times), self._rtol, factorise)
            self._poles[times, factorise] = poles
        poles, amplitude = self._poles[times, factorise], self.law.amplitude**times
        for block in poles.solver.blocks(count):
            loads = [problem.load(amplitude * load(index)) for index in block]
            results = poles.apply(loads, on_kernel=0.0, is_linear=is_linear)
            # A column of the covariance or a correction matters only beside the largest one. Levels
            # that the caller adds by itself still belong to it.
            levels = [b.scale * length(b.kernel) for b in loads]
            largest = float(np.hypot([result.norm for result in results], levels).max())
            for result in results:
                worst = worst.or_worse(Verdict.of(result.parts, largest, result.scale))
            if block.stop == count:
                worst.warn_if_missed(self._rtol)
            for b, result in zip(loads, results, strict=True):
                level = b.kernel @ problem.kernel.rows if with_levels else 0.0
                yield self.discrete.field(result.vector + level, result.scale)

    def samples(self, count: int, seed: int) -> Iterator[Array]:
        """Yield samples."""
        discrete = self.discrete
        self._drawn += count

        def noise(index: int) -> Array:
            return discrete.dofs.restrict(self._noise.draw(seed, index))

        factorise = None if self._drawn >= SAMPLES_FOR_FACTORS else False
        mean = self.mean
        yield from (mean + field for field in self._apply(1, factorise, count, noise))

    def covariances(
        self, count: int, load: Callable[[int], Array], *, with_levels: bool = True
    ) -> Iterator[Array]:
        """Yield the covariance applied to each of some loads, given on the owned dofs."""
        restrict = self.discrete.dofs.restrict
        return self._apply(2, None, count, lambda i: restrict(load(i)), with_levels, is_linear=True)

    @cached_property
    def levels(self) -> Array:
        """Fields, by rows, whose outer products are the covariance's part in the kernel.

        Each is constant on the parts of the mesh, and grows without limit with the length.
        """
        return self.law.amplitude * kernel_fields(self.discrete)

    def release(self) -> None:
        """Free the factors, which a later use makes again."""
        while self._poles:
            self._poles.popitem()[1].solver.destroy()

    def close(self) -> None:
        """Free the factors and the operator."""
        self.release()
        self.A.close()

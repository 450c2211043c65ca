"""The course of a fit: the ranges that it searches, and its stages of PDE solves."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._errors import warn_accuracy
from ..algebra._progress import Progress
from ..discrete._points import point_functionals
from ..discrete._space import Space
from ._covariances import Covariances
from ._data import Data
from ._likelihood import Likelihood
from ._matern import MaternField, prior_of
from ._prior import Law
from ._search import Maximum, maximise

# The ranges that are searched. A smoother field cannot be told from these, nor a rougher one from
# noise. Lengths run from one cell to so many times the mesh's diameter.
_NU, _LONGEST = (0.1, 5.0), 2.0
_SIGMA, _NOISE = (1e-3, 1e3), (1e-3, 30.0)  # in units of the values' spread about the trend
# Robin's condition depends on ν and the length. It is made anew for each fit, up to so many times,
# until it changes by less than this share, which changes the variance by a third as much.
_MOST_FITS, _SETTLED = 8, 0.02


def _ranges(
    space: Space, data: Data, cell: float, held: Mapping[str, float | None]
) -> dict[str, tuple[float, float]]:
    """Return the range of each parameter."""
    x = space.mesh.geometry.x - space.geometry.origin
    ends = np.array(
        space.team.comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    )
    diameter = float(np.linalg.norm(ends[:, 1].max(axis=0) - ends[:, 0].min(axis=0)))
    unit = data.spread or held["sigma"] or held["noise"] or 1.0
    ranges = {
        "nu": _NU,
        "length": (cell, _LONGEST * diameter),
        "sigma": (_SIGMA[0] * unit, _SIGMA[1] * unit),
        "noise": (_NOISE[0] * unit, _NOISE[1] * unit),
    }
    return ranges | {name: (value, value) for name, value in held.items() if value is not None}


class Study:
    """The data in a mesh, and their likelihood under the operator of any law. It is collective."""

    def __init__(
        self,
        space: Space,
        field: Callable[..., MaternField],
        points: ArrayLike,
        data: Data,
        held: Mapping[str, float | None],
        progress: Progress,
    ) -> None:
        """`field` makes the user's kind of field from `nu` and `length`."""
        self._team, self._field, self._progress = space.team, field, progress
        self._dim, at = space.mesh.topology.dim, point_functionals(space, points)[data.given]
        with field(nu=1.0, length=1.0, boundary="natural") as any_field:
            self._grain = prior_of(any_field).grain
        places = self._grain.places(at)
        first, sites = places.distinct()
        self.data, self.at, self.places = data.grouped(first, sites, held), at[first], places[first]
        self._ranges = _ranges(space, self.data, float(np.median(self.places.sizes)), held)

    def likelihood(self, law: Law) -> Likelihood:
        """Return it for all parameters, with the boundary condition of one law."""
        data = self.data
        with self._field(nu=law.nu, length=law.length) as field:
            prior = prior_of(field)
            covariances = Covariances(
                prior.discrete, self.at, len(data.sites), self._ranges, self._progress
            )
            misfits = data.values - self._team.sum(self.at @ prior.mean)[data.sites]
        return Likelihood(covariances, self._grain.kind, self.places, data, misfits, self._dim)

    def best(self, is_robin: bool) -> tuple[Maximum, float, Likelihood]:
        """Return the maximum, its value, and the likelihood with its own boundary condition."""
        nu, length = (float(np.sqrt(np.prod(self._ranges[name]))) for name in ("nu", "length"))
        law = Law(nu, length, 1.0, self._dim)
        likelihood, terms = self.likelihood(law), len(self.data.trend)
        for _ in range(_MOST_FITS):
            found, value = self._team.on_root(
                maximise, likelihood, self._ranges, terms, self._progress
            )
            last, law = law, Law(*found.parameters[:3], self._dim)
            change = self._team.comm.bcast(abs(law.robin / last.robin - 1)) if is_robin else 0.0
            if change:
                del likelihood  # two would not fit
                likelihood = self.likelihood(law)
            if change < _SETTLED:
                break
        else:
            warn_accuracy(
                f"the Robin condition still changed by {change:.0%} after {_MOST_FITS} fits, so "
                "the data hardly determine it: hold nu or the length"
            )
        return found, value, likelihood

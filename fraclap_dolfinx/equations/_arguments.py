"""Check the arguments of a `FractionalProblem`, for one field or for a list of them."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from .. import _checks as check
from .._arrays import Array
from ..discrete._forms import check_form, is_zero
from ..discrete._operator import EllipticOperator, discretisation_of
from ._unknown import Unknown

_OPEN = -np.inf, np.inf


class Given(NamedTuple):
    """A user's arguments for one field. `name` follows theirs in messages, as "[1]" does."""

    name: str
    A: EllipticOperator | None
    s: Any
    F: Any
    u: fem.Function
    bcs: Any


def entries(name: str, value: Any, count: int) -> list[Any]:
    """Return a system's argument, which has an entry for each field."""
    if not isinstance(value, list | tuple):
        raise TypeError(f"{name} must be a list with an entry for each field, as u is")
    if len(value) != count:
        raise ValueError(f"{name} has {len(value)} entries, and u has {count}: the lengths differ")
    return list(value)


def functions(u: Any) -> list[fem.Function]:
    """Return the user's one function or several."""
    given = list(u) if isinstance(u, list | tuple) else [u]
    if not given or not all(isinstance(one, fem.Function) for one in given):
        raise TypeError("u must be a Function, or for a system a list of them")
    return given


def by_field(A: Any, s: Any, F: Any, u: Any, bcs: Any) -> list[Given]:
    """Return the arguments of each field."""
    given = functions(u)
    if not isinstance(u, list | tuple):
        if any(isinstance(one, list | tuple) for one in (A, s, F)):
            raise TypeError("u must be a list for a system, as A, s and F are")
        return [Given("", A, s, F, u, bcs)]
    if len(set(map(id, given))) < len(given):
        raise ValueError("u has the same Function twice")
    if any(one.function_space.mesh is not given[0].function_space.mesh for one in given):
        raise ValueError("u has Functions on different meshes")
    bcs = [()] * len(given) if bcs is None or (isinstance(bcs, Sequence) and not bcs) else bcs
    named = {"A": A, "s": s, "F": F, "u": u, "bcs": bcs}
    lists = [entries(name, value, len(given)) for name, value in named.items()]
    return [Given(f"[{index}]", *row) for index, row in enumerate(zip(*lists, strict=True))]


def unknown(given: Given, A: EllipticOperator) -> Unknown:
    """Return a field's unknown. `A` is the user's, or a plain mass in its stead. Collective."""
    name, _, s, F, u, bcs = given
    discrete = discretisation_of(A)
    with discrete.team.together():
        try:
            discrete.space.check_target(u)
        except ValueError:
            raise ValueError(f"u{name} must be a real Function in the space of A{name}") from None
        is_absent = F is None or (isinstance(F, int | float) and F == 0)
        F = None if is_absent or (isinstance(F, ufl.Form) and is_zero(F)) else F
        if F is not None:
            check_form(f"F{name}", F, 1, discrete.space)
        if given.A is not None and not callable(s):
            check.real(f"s{name}", s, minimum=0)
        bcs = () if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [None]
    discrete.team.agree(F=F is None, bcs=len(bcs))
    phi = None if given.A is None else discrete.problem.function(f"s{name}", s)
    return Unknown(name, discrete, phi, F, u, bcs)


def _number(name: str, value: Any, default: float) -> float:
    """Return a bound that is one number, or NaN for a function."""
    if isinstance(value, fem.Function):
        return np.nan
    value = value.value if isinstance(value, fem.Constant) else value
    is_open = value is None or (isinstance(value, float) and value == default)
    return default if is_open else check.real(name, value)


def _bound(name: str, value: Any, one: Unknown, default: float) -> Array:
    """Return one bound as a field."""
    space = one.dofs.space
    if isinstance(value, fem.Function):
        try:
            space.check_target(value)
        except ValueError:
            raise ValueError(f"{name} has a Function of another space than u{one.name}") from None
        if np.isnan(value.x.array[: space.owned]).any():
            raise ValueError(f"{name} has values that are NaN")
        return np.array(value.x.array)
    return np.full(space.size, _number(name, value, default))


def limits(bounds: Any, unknowns: Sequence[Unknown], is_system: bool) -> Array:
    """Return the lower and the upper bounds on the state, by rows. Collective."""
    team, fields, numbers = unknowns[0].team, [], {}
    with team.together():
        pairs = entries("bounds", bounds, len(unknowns)) if is_system else [bounds]
        for pair, one in zip(pairs, unknowns, strict=True):
            name, pair = f"bounds{one.name}", (None, None) if pair is None else pair
            if not isinstance(pair, list | tuple) or len(pair) != 2:
                raise TypeError(f"{name} must be a pair (lower, upper)")
            fields.append((_bound(name, pair[0], one, -np.inf), _bound(name, pair[1], one, np.inf)))
            numbers[name] = [_number(name, *end) for end in zip(pair, _OPEN, strict=True)]
    for name, ends in numbers.items():
        for end in ends:
            team.agree_closely(name, end)
    states = []
    for (lower, upper), one in zip(fields, unknowns, strict=True):
        if one.dofs.ties:  # the tightest of each class's bounds holds
            one.dofs.ties.gather(lower, np.maximum)
            one.dofs.ties.gather(upper, np.minimum)
        if team.any(one.dofs.pick(lower > upper)):
            raise ValueError(f"bounds{one.name} has a lower bound above its upper one")
        states.append(
            np.where(one.is_held, [[-np.inf], [np.inf]], [one.state_of(lower), one.state_of(upper)])
        )
    return np.hstack(states)

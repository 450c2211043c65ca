"""The frozen records of time integration: the state after a step, and what outlives a call.

A field of order 1 in time has the unknowns u and u′, and a field of order 2 has u″ too. These are
the rows of the field's *stack*. For a fractional order, the stack is that of the next integer. A
field without a time derivative is *algebraic*, and has the one row u.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._errors import warn_accuracy
from ..system._system import System
from ._caputo import SumOfExponentials

# The tolerance of the sum of exponentials, as a fraction of `rtol`. Its error is then small beside
# that of a step.
_MEMORY_FRACTION = 0.1


def memory_keys(system: System) -> list[tuple[int, int]]:
    """Return the keys of `Derivatives.memory` that a system's Caputo derivatives need."""
    return sorted({(rate.field, int(rate.order) + 1) for rate in system.rates if rate.order % 1})


class Derivatives(NamedTuple):
    """The values of all fields with their time derivatives, or increments of those values.

    Attributes:
        stacks: The stack of each field.
        memory: The memory variables z of Caputo's derivatives (see `_caputo.py`), with a row for
            each exponential. The key is the field's index and the row of its stack that drives z.
    """

    stacks: list[Array]
    memory: dict[tuple[int, int], Array]

    def vector(self) -> Array:
        """Return all the values as one new vector."""
        return np.concatenate([array.ravel() for array in (*self.stacks, *self.memory.values())])


class State(NamedTuple):
    """The solution at one moment.

    Attributes:
        time: The local time, as `_clock.py` defines it.
        vector: The `Derivatives` as one vector, which is never changed.
        norms: The norms of the controlled quantities, as `_tolerance.py` defines them.
    """

    time: float
    vector: Array
    norms: Array


class Checkpoint(NamedTuple):
    """The record from which a later call of `steps` goes on. It outlives the `System`.

    Attributes:
        time: The user's time at which the integrator has stopped.
        elapsed: The time that has been integrated since the memory began.
        exponentials: The quadrature for Caputo's derivatives, or None if there is none yet.
        powers_rtol: The tolerance of the powers' approximants, if it had to be tightened.
        is_loaded: Whether it comes from a file, so that the user's `rates` do not hold it yet.
    """

    derivatives: Derivatives
    time: float = 0.0
    elapsed: float = 0.0
    exponentials: SumOfExponentials | None = None
    powers_rtol: float = 1.0
    is_loaded: bool = False

    @classmethod
    def at_rest(cls, system: System) -> "Checkpoint":
        """Return a checkpoint of zeros, without any memory."""
        pairs = zip(system.time_orders, system.fields, strict=True)
        return cls(Derivatives([np.zeros((order + 1, field.size)) for order, field in pairs], {}))

    def with_memory(
        self, system: System, shortest: float, span: float, rtol: float
    ) -> "Checkpoint":
        """Add the exponentials that a further `span` needs, with output times `shortest` apart.

        Warn if `rtol` is tighter than the spacing of the existing exponentials allows.
        """
        fractional = [rate for rate in system.rates if rate.order % 1]
        if not fractional or (self.exponentials and not span):
            return self
        tolerance, span = _MEMORY_FRACTION * rtol, span or 1.0
        old = self.exponentials or SumOfExponentials.at(tolerance, span)
        if rtol < old.tolerance:
            warn_accuracy(
                f"rtol={rtol:g} may be missed, as the memory of Caputo's derivative was begun to "
                f"{old.tolerance:g}: pass the tighter rtol to the first call too"
            )
        largest_part = max(rate.order % 1 for rate in fractional)
        new = old.covering(min(shortest, span), self.elapsed + span, largest_part, tolerance)
        memory = {
            key: new.extended_memory(self.derivatives.memory[key], old)
            if self.exponentials
            else np.zeros((len(new.decay_rates), system.fields[key[0]].size))
            for key in memory_keys(system)
        }
        return self._replace(derivatives=self.derivatives._replace(memory=memory), exponentials=new)

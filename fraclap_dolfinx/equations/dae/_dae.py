"""An equation as a differential-algebraic equation (DAE) of first order, G(t, y, y′) = 0.

The vector y holds the fields' stacks and Caputo's memory (see `_state.py`). In a stack, each row is
the time derivative of the row before. The user's F = 0 is the algebraic equation for the last row.
On the Dirichlet dofs, u minus its prescribed value takes the place of F. Each memory variable obeys
z′ = −ξ z + u′, as in `_caputo.py`. So all equations but F = 0 are linear.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..._arrays import Array
from ..forms._blocks import SparseBlock
from ..forms._lowering import is_in_space
from ..system._field import mass_norms
from ..system._system import System
from ._clock import Clock
from ._state import Checkpoint, Derivatives, State

# The blocks of a mass matrix that couple a node's components count as regular up to this condition
# number. Any larger one only costs a consistent start that may be needless.
_MAX_NODE_CONDITION = 1e4
# The reason for the failure of a step whose residual is not finite, worded for an error message.
NOT_FINITE = "the values stop being finite"


class StepFailure(Exception):
    """The signal that a step has no result, with the reason. A shorter step may have one."""


class FirstOrderDAE:
    """The layout of the DAE's vector, its residual and its norms.

    The methods that evaluate or measure something are collective.

    Attributes:
        controlled: For each controlled quantity, the index of its field and its row in the stack.
        decay_rates: The column of the rates ξ of the memory variables.
    """

    def __init__(self, system: System, clock: Clock, checkpoint: Checkpoint) -> None:
        self.system, self.clock = system, clock
        stacks, memory = checkpoint.derivatives
        shapes = [array.shape for array in (*stacks, *memory.values())]
        ends = np.cumsum([0] + [rows * size for rows, size in shapes]).tolist()
        self._layout = list(zip(map(slice, ends, ends[1:]), shapes, strict=True))
        self._memory_keys = list(memory)
        self.controlled = [(i, 0) for i in range(len(stacks))]
        self.controlled += [(i, 1) for i, order in enumerate(system.time_orders) if order == 2]
        rule = checkpoint.exponentials
        self.decay_rates = rule.decay_rates[:, None] if rule else np.zeros((0, 1))
        orders = {rate.order for rate in system.rates if rate.order % 1}
        self._weights = {order: rule.weights(order % 1) for order in orders if rule}

    def unpack(self, vector: Array) -> Derivatives:
        """Return views of the parts of a vector."""
        views = [vector[part].reshape(shape) for part, shape in self._layout]
        count = len(self.system.fields)
        return Derivatives(views[:count], dict(zip(self._memory_keys, views[count:], strict=True)))

    def values(self, vector: Array) -> Array:
        """Return the fields u of a vector, as a state of the system."""
        return np.concatenate([stack[0] for stack in self.unpack(vector).stacks])

    def state(self, time: float, vector: Array) -> State:
        """Return the state with this local time and this vector."""
        return State(time, vector, self.norms(vector))

    def norms(self, vector: Array) -> Array:
        """Return the norm of each controlled quantity."""
        stacks = self.unpack(vector).stacks
        fields = [self.system.fields[i] for i, _ in self.controlled]
        return mass_norms(fields, [stacks[i][k] for i, k in self.controlled])

    def error_norms(self, vector: Array) -> Array:
        """Return about the norm of each controlled quantity y, from M y on the free dofs.

        M is the mass matrix. That product stays continuous where a Dirichlet value or its rate
        jumps, while y does not.
        """
        fields, stacks = self.system.fields, self.unpack(vector).stacks
        loads = [(fields[i], fields[i].times_mass(stacks[i][k])) for i, k in self.controlled]
        scaled = (b * ~f.is_dirichlet / (f.weights * f.lumping_factor**0.5) for f, b in loads)
        return self.system.comm.euclidean_norms(scaled)

    def inputs(self, derivatives: Derivatives) -> list[Array]:
        """Return the values of the system's inputs: the fields, followed by each `Dt` in F."""
        stacks, memory = derivatives
        values = [stack[0] for stack in stacks]
        for _, field, order in self.system.rates:
            row = math.ceil(order)
            if order in self._weights:
                weights, fast = self._weights[order]
                values.append(weights @ memory[field, row] + fast * stacks[field][row])
            else:
                values.append(stacks[field][row])
        return values

    def input_coefficients(
        self, shift: float, has_memory: bool = True, has_lower_rows: bool = True
    ) -> list[float]:
        """Return each input's change if the fields change by 1, and d/dt acts as a factor `shift`.

        The two flags can leave out the memory's change, and that of all but the stacks' last rows.
        """
        # The inputs are linear in the stacks and the memory, so they are evaluated on a single dof.
        stacks = [shift ** np.arange(order + 1.0)[:, None] for order in self.system.time_orders]
        gains = has_memory / (shift + self.decay_rates)
        memory = {(i, row): gains * stacks[i][row] for i, row in self._memory_keys}
        for stack in stacks:
            stack[:-1] *= has_lower_rows
        return [float(value[0]) for value in self.inputs(Derivatives(stacks, memory))]

    def equations(self, time: float, vector: Array, incremental: bool = False) -> Array:
        """Return F, with u minus its Dirichlet value on the Dirichlet dofs, at a local time."""
        system = self.system
        self.clock.set_local_time(time)
        residual = system.residual(self.inputs(self.unpack(vector)), incremental=incremental)
        if residual is None:
            raise StepFailure(NOT_FINITE)
        return np.where(
            system.is_dirichlet, self.values(vector) - system.dirichlet_values, residual
        )

    def residual(self, vector: Array, rate: Array, equations: Array) -> Array:
        """Return G for y and y′, given the result of `equations`. That goes into the last rows."""
        result = np.array(rate)
        (stacks, memory), out = self.unpack(vector), self.unpack(result)
        for rows, stack, F in zip(out.stacks, stacks, self.system.split(equations), strict=True):
            rows[:-1] -= stack[1:]
            rows[-1] = F
        for (i, row), z in memory.items():
            out.memory[i, row] += self.decay_rates * z - stacks[i][row]
        return result

    def back_substitute(self, residual: Array, u: Array, shift: float) -> Array:
        """Return the change of y that goes with a change of u, by the DAE's linear equations.

        Their right-hand side is `residual`, and d/dt acts as the factor `shift`.
        """
        result = np.empty(len(residual))
        rhs, out = self.unpack(residual), self.unpack(result)
        for stack, rows, part in zip(out.stacks, rhs.stacks, self.system.split(u), strict=True):
            stack[0] = part
            for k in range(1, len(stack)):
                stack[k] = shift * stack[k - 1] - rows[k - 1]
        for (i, row), z in out.memory.items():
            np.add(rhs.memory[i, row], out.stacks[i][row], out=z)
            z /= shift + self.decay_rates
        return result

    @cached_property
    def _highest_rates(self) -> dict[fem.Function, int]:
        """The functions of the time derivatives that read a stack's last row, with their fields."""
        orders = self.system.time_orders
        return {f: i for f, i, order in self.system.rates if np.ceil(order) == orders[i]}

    @cached_property
    def _varying_capacities(self) -> list[tuple[int, SparseBlock]]:
        """The blocks of the mass matrix that depend on the unknowns, each with its field."""
        system, rates = self.system, self._highest_rates
        changing = set(system.with_dependent_powers(system.inputs))
        return [
            (rates[function], block)
            for field, row in zip(system.fields, system.rows, strict=True)
            for function, block in row.partial_derivatives(rates)
            if is_in_space(function, field.space) and changing & set(block.form.coefficients())
        ]

    def _capacities(self, state: State) -> Iterator[tuple[int, Array]]:
        """Yield each field whose capacity depends on u, with weights that give u its own norm.

        The *capacity* is the factor before `Dt`, as it was last assembled. It may be huge where u
        is tiny. An error that is small beside u then loses much of the conserved total.
        """
        for i, block in self._varying_capacities:
            field, u = self.system.fields[i], self.unpack(state.vector).stacks[i][0]
            weights = np.abs(field.dofs.restrict(block.diagonal.ravel())) / field.weights
            if total := self.system.comm.euclidean_norms([weights * u])[0]:
                yield i, weights * (state.norms[i] / total)

    def errors_by_capacity(self, error: Array, state: State) -> Array:
        """Return the norms of an error in which each node counts by its capacity, or else zeros."""
        errors, stacks = np.zeros(len(self.controlled)), self.unpack(error).stacks
        for i, weights in self._capacities(state):
            errors[i] = max(errors[i], *self.system.comm.euclidean_norms([weights * stacks[i][0]]))
        return errors

    def capacity_spreads(self, state: State) -> Array:
        """Return the factors by which `errors_by_capacity` may exceed the plain norms, or ones."""
        spreads = np.ones(len(self.controlled))
        for i, weights in self._capacities(state):
            field = self.system.fields[i]
            largest = self.system.comm.max(weights / field.weights) / field.lumping_factor**0.5
            spreads[i] = max(spreads[i], largest)
        return spreads

    @property
    def couples_rates(self) -> bool:
        """Whether an equation has the highest time derivatives of several fields."""
        rates = self._highest_rates
        return any(len({rates[f] for f in rates if row.has([f])}) > 1 for row in self.system.rows)

    def is_plain_ode(self) -> bool:
        """Return whether the mass matrix is plainly regular, so that any u is a consistent start.

        The *mass matrix* is F's derivative in the highest time derivatives. It is plainly regular
        if each equation has that of one field, linearly, with a capacity at every node.
        """
        system, rates = self.system, list(self._highest_rates)
        is_in_power = any(argument.has(rates) for argument in system.arguments)
        if not all(system.time_orders) or is_in_power or not system.is_linear_in(rates):
            return False
        found = []
        for field, row in zip(system.fields, system.rows, strict=True):
            partials = row.partial_derivatives(rates)
            if len(partials) != 1 or not is_in_space(partials[0].function, field.space):
                return False
            function, block = partials[0]
            sizes = np.linalg.svd(np.nan_to_num(block.assemble().node_blocks), compute_uv=False)
            is_singular = sizes[:, -1] * _MAX_NODE_CONDITION <= sizes[:, 0]
            if block.has_gradients or system.comm.any(is_singular):
                return False
            found.append(self._highest_rates[function])
        return len(set(found)) == len(found)

"""Implicit time steps by the Rosenbrock method RODASPR, on the DAE G(t, y, y′) = 0 of `_dae.py`.

See Rang, Improved traditional Rosenbrock–Wanner methods for stiff ODEs and DAEs, J. Comput. Appl.
Math., 2015. It has order 4, also in stiff modes and in constraints. It is L-stable, and hardly
damps a wave. With the step size h and the matrix W of `_stages.py` for the shift 1/(γh), the stage
i solves

    W Uᵢ = −G(t + αᵢh, y + Σ aᵢⱼUⱼ, −Σ cᵢⱼUⱼ / h) − γᵢh ∂G/∂t,

with sums over j < i (Hairer and Wanner, Solving Ordinary Differential Equations II, Springer, 1996,
section IV.7). The last stage starts from the embedded solution of order 3, and adds the difference
to the new state. So that stage is the error estimate, in every field. PETSc's TS has this method
too, but petsc4py does not give its estimate field by field.

All stages use W at the old state. Where W is far smaller at the new one, they underrate the error.
So the Newton correction at the new state, with W taken there, counts as an error too.
"""

import numpy as np

from ..._arrays import Array
from ...algebra.runtime._ownership import ResourceOwner
from ..dae._dae import FirstOrderDAE
from ..dae._state import State
from ..forms._linear_form import Functions
from ._breaks import error_from_data, sample_data, time_derivative
from ._stages import StageSolver
from ._stepper import AllowedErrors, Candidate

# The diagonal γ of the method, as published.
_GAMMA = 0.25
# The published coefficients αᵢⱼ by rows, followed by the weights bⱼ.
_ALPHA_ROWS = (
    (),
    (0.75,),
    (7.5162877593868457e-2, 2.4837122406131545e-2),
    (1.6532708886396510, 0.21545706385445562, -1.3157488872766792),
    (19.385003738039885, 1.2007117225835324, -19.337924059522791, -0.24779140110062559),
    (-7.3844531665375115, -0.30593419030174646, 7.8622074209377981, 0.57817993590145966, 0.25),
    (-0.79683251690137014, 6.2136401428192344e-2, 1.1198553514719862, 0.47198362114404874, -3 / 28),
)
# The γᵢⱼ of the first four stages. The last two follow, as both methods are stiffly accurate. The
# published values have about six digits, and converge only with order 1 in the end. These are the
# nearest ones that meet the order conditions to round-off.
_GAMMA_ROWS = (
    (),
    (-0.75,),
    (-0.08864451409557982, -0.02868881923775359),
    (-4.847003090723141, -0.31583281050658996, 4.953656836012303),
)


def _transformed_tableau() -> tuple[Array, Array, Array, Array]:
    """Return the aᵢⱼ, cᵢⱼ, αᵢ and γᵢ of the module's formula."""
    alpha, gamma = (
        np.array([np.pad(row, (0, 6 - len(row))) for row in rows])
        for rows in (_ALPHA_ROWS, _GAMMA_ROWS)
    )
    gamma = np.tril(np.vstack([gamma, np.diff(alpha[4:], axis=0)]), -1) + _GAMMA * np.eye(6)
    inverse = np.linalg.inv(gamma)
    return alpha[:6] @ inverse, -np.tril(inverse, -1), alpha[:6].sum(axis=1), gamma.sum(axis=1)


_A, _C, _NODES, _TIME_WEIGHTS = _transformed_tableau()
# Later stages amplify the error of a stage's solve by its aᵢⱼ, which reach 58. Each solve is made
# so much tighter that this factor is at most 5. Otherwise those errors would dominate the estimate.
_SOLVE_FRACTIONS = 5 / np.maximum(np.abs(_A).max(axis=0), 5)


class Rosenbrock(ResourceOwner):
    """The implicit `Stepper`.

    Every method is collective.
    """

    order = 4
    longest_step = np.inf
    omitted: Functions = ()

    def __init__(self, dae: FirstOrderDAE, stages: StageSolver) -> None:
        self._dae, self._stages = dae, self.own(stages)
        self._is_linear = dae.system.is_linear_in(dae.system.inputs)

    def residual(self, state: State, time: float) -> Array:
        return self._dae.equations(time, state.vector, incremental=True)

    def response(self, state: State, step: float, load: Array) -> Array:
        return self._stages.effect(state, 1 / (_GAMMA * step), load) / _GAMMA

    def _follow_data(self, state: State, step: float) -> tuple[Array | float, Array | float]:
        """Return ∂F/∂t at a state, and the errors that the data cause in a step from it."""
        if not self._dae.clock.matters:
            return 0.0, 0.0
        samples = sample_data(self, state, step)
        return time_derivative(samples, step), error_from_data(self, state, step, samples)

    def attempt(self, state: State, step: float, allowed: AllowedErrors) -> Candidate:
        dae, stages, shift = self._dae, self._stages, 1 / (_GAMMA * step)
        F = dae.equations(state.time, state.vector)
        stages.linearise(shift)
        dF_dt, data_errors = self._follow_data(state, step)
        spreads = dae.capacity_spreads(state)
        U, y = np.zeros((len(_NODES), len(state.vector))), state.vector
        limits = allowed(state.norms) / spreads
        for i, node in enumerate(_NODES):
            if i:
                y = state.vector + _A[i, :i] @ U[:i]
                F = dae.equations(state.time + min(node, 1.0) * step, y)
                limits = allowed(dae.norms(y)) / spreads if i > 3 else limits
            G = dae.residual(y, -_C[i, :i] @ U[:i] / step, F + _TIME_WEIGHTS[i] * step * dF_dt)
            U[i] = -stages.solve(G, _SOLVE_FRACTIONS[i] * limits)
        new = dae.state(state.time + step, y + U[-1])
        errors = np.maximum(dae.error_norms(U[-1]), dae.errors_by_capacity(U[-1], new))
        if (np.maximum(errors, data_errors) <= allowed(new.norms)).all():
            errors = np.maximum(errors, self._newton_correction(new, shift))
        return Candidate(new, errors, data_errors)

    def _newton_correction(self, state: State, shift: float) -> Array | float:
        """Return the norms of W⁻¹F at a new state, or 0 if the last stage has made F zero."""
        dae, stages = self._dae, self._stages
        if not stages.is_singular and not dae.clock.matters and self._is_linear:
            return 0.0
        F = dae.equations(state.time, state.vector)
        if stages.is_outdated():
            stages.linearise(shift)
        elif not stages.is_singular:
            return 0.0
        return stages.effect(state, shift, F)

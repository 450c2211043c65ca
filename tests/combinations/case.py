"""One drawn case: its tolerance, the judgement of its results, and the register of calls."""

from mpi4py import MPI  # noqa: F401

import numpy as np

CALLS = {}


def call(**options):
    """Register a public call, with what it asks of the problem."""

    def register(function):
        CALLS[function.__name__] = function, options
        return function

    return register


class Case:
    """A problem, a tolerance, and the judgement of results."""

    def __init__(self, problem, caught):
        self.problem, self.draws, self.oracle = problem, problem.draws, problem.oracle
        self.rtol, self._caught = problem.draws.size("rtol", 1e-9, 1e-2), caught

    @property
    def has_warned(self):
        return any("rtol=" in str(warning.message) for warning in self._caught)

    def order(self, name="s"):
        s = self.draws.pick(name, [0.0, 0.5, 1.0, 2.0, *self.draws.rng.uniform(0, 1, 6), 1.7])
        return float(s)

    def eigenvalue(self):
        """Return a number within the spectrum, to give a parameter its unit."""
        spectrum = self.oracle.spectrum if len(self.oracle.spectrum) else [1.0]
        return spectrum[0] * (spectrum[-1] / spectrum[0]) ** self.draws.between("place", 0, 0.7)

    def function(self):
        """Return a user's φ, as the library takes it and as the oracle does."""
        unit, s = self.eigenvalue(), self.draws.between("s", 0.1, 1)
        functions = {
            "resolvent": lambda lam: 1 / (1 + (lam / unit) ** s),
            "heat": lambda lam: np.exp(-((lam / unit) ** s)),
            "logarithm": lambda lam: np.log1p(lam / unit),
            "Bessel": lambda lam: (1 + lam / unit) ** (-2 * s),
        }
        return functions[self.draws.pick("phi", functions)]

    def slack(self, phi, b):
        """Return the oracle's own error in φ(A) b and the lifting."""
        oracle, b = self.oracle, abs(b) + self.problem.stray
        size = abs(oracle.values(phi)).max(initial=0.0) * np.linalg.norm(b @ abs(oracle.modes))
        return self.problem.blur * (size + oracle.norm(oracle.lifting))

    def judge(self, solution, exact, slack, reference=None):
        """Check true error ≤ bound ≤ rtol ‖u‖, where a warning excuses only the second."""
        error, norm = self.oracle.distance(solution.u, exact), self.oracle.norm(exact)
        assert error <= solution.error_bound + slack, (
            f"false bound: {solution.error_bound} < {error}"
        )
        allowed = self.rtol * ((reference or norm) + slack) + 1e-290
        assert self.has_warned or solution.error_bound <= allowed, "a silent miss of rtol"

    def judge_unbounded(self, u, exact, slack):
        """Check a result that comes without its bound."""
        allowed = self.rtol * self.oracle.norm(exact) + slack
        assert self.has_warned or self.oracle.distance(u, exact) <= allowed, "a silent miss of rtol"

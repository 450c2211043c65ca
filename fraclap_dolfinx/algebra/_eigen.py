"""One extremal eigenpair from SLEPc."""

from collections.abc import Callable, Sequence

from petsc4py import PETSc
from slepc4py import SLEPc

from .._arrays import Array
from .._errors import ConvergenceError
from ._options import Options, Settings
from ._pencil import Pencil

Inverse = Callable[[Array], Array]


class _Shell:
    """Lets SLEPc use one of our solvers as its preconditioner or its inverse."""

    def __init__(self, inverse: Inverse) -> None:
        self._inverse = inverse
        self.failure: BaseException | None = None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.array[:] = self._inverse(x.array_r.copy())
        except BaseException as error:  # an interrupt must not pass for a failure of SLEPc
            self.failure = error
            raise


def eigenpair(
    what: str,
    pencil: Pencil,
    matrices: tuple[PETSc.Mat, ...],
    options: Options,
    settings: Settings,
    start: Array,
    inverse: Inverse | None = None,
    deflated: Array | Sequence[Array] = (),
) -> tuple[float, Array]:
    """Return the first eigenpair that SLEPc finds with these settings. Collective.

    Raises:
        ConvergenceError: If it finds none.
    """
    eps = SLEPc.EPS().create(pencil.team.comm)
    vectors = [matrices[0].createVecRight() for _ in range(1 + len(deflated))]
    shell = _Shell(inverse or (lambda x: x))
    try:
        for vector, values in zip(vectors, [start, *deflated], strict=True):
            vector.array[:] = values
        eps.setOptionsPrefix(options.prefix)
        eps.setOperators(*matrices)
        eps.setProblemType(eps.ProblemType.GHEP if len(matrices) > 1 else eps.ProblemType.HEP)
        eps.setInitialSpace(vectors[:1])
        if len(deflated):
            eps.setDeflationSpace(vectors[1:])
        with options.active(settings):
            eps.setFromOptions()
            if inverse is not None:
                ksp = eps.getST().getKSP()
                ksp.setType("preonly")
                ksp.getPC().setType("python")
                ksp.getPC().setPythonContext(shell)
            eps.solve()
        if eps.getConverged() < 1:
            raise ConvergenceError(
                f"the eigensolver did not find {what} in {eps.getIterationNumber()} iterations"
            )
        value = eps.getEigenpair(0, vectors[0]).real
        return float(value), vectors[0].array.copy()
    except (PETSc.Error, SystemError) as error:  # slepc4py wraps some of the one in the other
        raise shell.failure or ConvergenceError(
            f"the eigensolver failed to find {what}: {error.__cause__ or error}"
        ) from None
    finally:
        for thing in (eps, *vectors):
            thing.destroy()

"""What a model keeps of its operator: enough to add outputs and to recognise it in a file."""

from dataclasses import dataclass

from .._arrays import Array
from ..algebra._pencil import Signature
from ..discrete._discretisation import Discretisation
from ..discrete._loads import LoadAssembler


@dataclass(frozen=True)
class Origin:
    """A few vectors and numbers; no matrix, so that the operator can be closed or dropped."""

    assemble: LoadAssembler
    dual_weights: Array
    signature: Signature
    stiffness_unit: float
    mass_unit: float

    @classmethod
    def of(cls, discrete: Discretisation) -> "Origin":
        """Return the origin of models of this operator."""
        pencil = discrete.problem.pencil
        return cls(
            discrete.assemble, pencil.dual_weights, pencil.signature, pencil.S.unit, pencil.M.unit
        )

    @property
    def root_mass_unit(self) -> float:
        """The factor by which `dual_weights` exceed those in the user's units."""
        return float(self.mass_unit**0.5)

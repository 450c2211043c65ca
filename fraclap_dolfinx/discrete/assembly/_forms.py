"""Check a user's UFL forms, choose their quadrature rules, and compile them with FFCx.

The checks raise clear errors before the form compiler runs. `FormCompiler` also corrects a form's
boundary integrals (`mesh/_boundary.py`), and prepares it for assembly on the mesh translated to the
origin (`mesh/_geometry.py`).
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import compute_form_data, estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from ..._arrays import Array
from ...algebra.runtime._communicator import communicator_of
from ..mesh._boundary import with_true_boundary
from ..mesh._environment import cpp_object, jit_cache_dir
from ..spaces._space import Space

# The UFL operations whose result is, in general, not a polynomial in their operands.
_NOT_POLYNOMIAL = (
    classes.Abs,
    classes.Atan2,
    classes.BesselFunction,
    classes.Conditional,
    classes.Division,
    classes.Inverse,
    classes.MathFunction,
    classes.MaxValue,
    classes.MinValue,
    classes.Power,
)
# The quadrature rules whose points do not depend on `quadrature_degree`.
_RULES_WITHOUT_DEGREE = "custom", "vertex"


class Marker(ufl.Coefficient):  # type: ignore[misc]
    """The base class of the placeholder coefficients that `power` and `Dt` put into a form.

    A marker has no values. An `Equation` replaces it by a `Function`, and any other use is an
    error.
    """

    misuse_message = "has fl.power or fl.Dt, which only the residual of an Equation may have"

    @property
    def _cpp_object(self) -> None:
        """Raise a clear error. DOLFINx reads this attribute when it is given a marker."""
        raise TypeError(f"a form or an expression {self.misuse_message}")


def check_terminals(name: str, expression: classes.Expr, space: Space) -> None:
    """Raise an error unless all coefficients and constants of an expression are supported.

    They must be DOLFINx objects on the space's mesh, with real values in double precision.
    """
    wrong_mesh = ValueError(f"{name} is defined on another mesh than V")
    if any(domain != space.mesh.ufl_domain() for domain in extract_domains(expression)):
        raise wrong_mesh
    for node in unique_pre_traversal(expression):
        if isinstance(node, classes.ComplexValue):
            raise ValueError(f"{name} is complex, and only real problems are supported")
        if not isinstance(node, classes.Coefficient | classes.Constant):
            continue
        if isinstance(node, Marker):
            raise TypeError(f"{name} {node.misuse_message}")
        if not isinstance(node, fem.Function | fem.Constant):
            raise TypeError(f"{name} has a symbolic coefficient: use dolfinx.fem's own")
        if isinstance(node, fem.Function) and node.function_space.mesh is not space.mesh:
            raise wrong_mesh
        if np.dtype(node.dtype) != np.float64:
            raise ValueError(
                f"{name} has {np.dtype(node.dtype).name} values: complex and single-precision "
                "data are not supported"
            )


def check_form(name: str, form: ufl.Form, arity: int, space: Space) -> None:
    """Raise an error unless `form` is a UFL form on the space: linear (`arity` 1) or bilinear."""
    kind = "bilinear" if arity == 2 else "linear"
    if isinstance(form, fem.Form):
        raise TypeError(f"{name} is a compiled form: pass the UFL form itself, without fem.form")
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a {kind} UFL form, not {type(form).__name__}")
    if any(domain != space.mesh.ufl_domain() for domain in form.ufl_domains()):
        raise ValueError(f"{name} is defined on another mesh than V")
    arguments = form.arguments()
    if len(arguments) != arity:
        raise ValueError(f"{name} must be a {kind} form, but has {len(arguments)} arguments")
    if any(cpp_object(v.ufl_function_space()) is not cpp_object(space.V) for v in arguments):
        raise ValueError(f"{name} has a test or trial function of another space than V")
    for integral in form.integrals():
        check_terminals(name, integral.integrand(), space)
    try:
        # The form compiler would raise `ArityMismatch` on rank 0 alone. That is not an `Exception`,
        # so DOLFINx would not catch it, and the other ranks would wait forever.
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), arguments)
    except ArityMismatch as error:
        raise ValueError(f"{name} is not {kind}: {error}") from None


def is_zero(form: ufl.Form) -> bool:
    """Return whether a form is symbolically zero. UFL may drop the arguments of such a form."""
    return all(isinstance(part.integrand(), classes.Zero) for part in form.integrals())


def form_ghosts_updated(form: fem.Form) -> AbstractContextManager[None]:
    """Return the context manager `ghosts_updated` for the coefficients of a compiled form."""
    cpp_form = cpp_object(form)
    return ghosts_updated(
        form.mesh.comm, cpp_form.coefficients, cpp_form.constants, "a load or a form"
    )


@contextmanager
def ghosts_updated(
    mpi_comm: MPI.Intracomm, functions: Sequence[Any], constants: Sequence[Any], where: str
) -> Iterator[None]:
    """Update the ghost values of C++ functions within a `with` block, and restore them after it.

    Collective. A constant has no owning rank whose value could be copied, so a constant that
    differs between the ranks raises an error. `where` names the form or expression in that error.
    """
    vectors = []
    if mpi_comm.size > 1:
        comm = communicator_of(mpi_comm)
        vectors = [function.x for function in functions]
        for constant in constants:
            comm.assert_close(f"a number or Constant in {where}", np.array(constant.value))
    ghosts = [x.array[x.index_map.size_local * x.bs :] for x in vectors]
    saved = [values.copy() for values in ghosts]
    try:
        for x in vectors:
            x.scatter_forward()
        yield
    finally:
        for values, old in zip(ghosts, saved, strict=True):
            values[:] = old


def _is_natural_power(node: classes.Expr) -> bool:
    """Return whether a UFL node is a power with a non-negative integer exponent."""
    exponent = node.ufl_operands[1] if isinstance(node, classes.Power) else None
    return isinstance(exponent, classes.IntValue) and exponent.value() >= 0


def _exact_degree(integrand: classes.Expr) -> int | None:
    """Return the integrand's degree on an affine cell, or None if it is not a polynomial there."""
    for node in unique_pre_traversal(integrand):
        if isinstance(node, fem.Function) and node.ufl_element().has_custom_quadrature:
            return None
        if isinstance(node, _NOT_POLYNOMIAL) and not _is_natural_power(node):
            # The result is still a polynomial if the operands are constant on each cell. Of a
            # division, only the denominator has to be.
            is_division = isinstance(node, classes.Division)
            operands = node.ufl_operands[1:] if is_division else node.ufl_operands
            leaves = (leaf for operand in operands for leaf in unique_pre_traversal(operand))
            if not all(leaf.is_cellwise_constant() for leaf in leaves if _may_vary(leaf)):
                return None
    return int(estimate_total_polynomial_degree(integrand))


def estimated_degree(form: ufl.Form) -> int:
    """Return the largest polynomial degree that UFL estimates for the integrals of a form."""
    data = compute_form_data(
        form,
        do_apply_function_pullbacks=True,
        do_apply_integral_scaling=True,
        do_append_everywhere_integrals=False,
    )
    degrees = (
        integral.metadata()["estimated_polynomial_degree"]
        for group in data.integral_data
        for integral in group.integrals
    )
    return max((int(np.max(degree)) for degree in degrees), default=0)


def _may_vary(node: classes.Expr) -> bool:
    """Return whether a UFL node is a function or a geometric quantity, which may vary in space."""
    return isinstance(node, classes.FormArgument | classes.GeometricQuantity)


def _quadrature_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the form compiler options that choose a quadrature rule.

    A negative degree is left out, because it means that FFCx chooses the degree.
    """
    quadrature = {k: v for k, v in options.items() if k.startswith("quadrature") and v is not None}
    degree = quadrature.pop("quadrature_degree", -1)
    if not isinstance(degree, int | np.integer):
        raise TypeError(
            f"quadrature_degree in form_compiler_options must be an integer, not {degree!r:.60}"
        )
    return quadrature if degree < 0 else {**quadrature, "quadrature_degree": int(degree)}


def _has_degree(metadata: Mapping[str, Any]) -> bool:
    return bool(metadata.get("quadrature_degree", -1) >= 0)


class FormCompiler:
    """A wrapper of `fem.form` with the user's options, which avoids needless quadrature points.

    Attributes:
        quadrature: The options that choose a quadrature rule. FFCx reads them only from an
            integral's metadata, so this class writes them there.
        cache_dir: The folder in which compiled forms are kept.
    """

    def __init__(
        self, space: Space, form_options: Mapping[str, Any] | None, jit: Mapping[str, Any] | None
    ) -> None:
        self._space = space
        self._jit = dict(jit or {})
        options = dict(form_options or {})
        self._options = {k: v for k, v in options.items() if not k.startswith("quadrature")}
        self.quadrature = _quadrature_options(options)
        self.cache_dir = jit_cache_dir(self._jit)

    def without_quadrature(self, space: Space) -> "FormCompiler":
        """Return a compiler for another space, with the same options but no quadrature options.

        Sum factorisation is dropped too, as it needs tensor-product elements.
        """
        options = {k: v for k, v in self._options.items() if k != "sum_factorization"}
        return FormCompiler(space, options, self._jit)

    def __call__(self, name: str, form: ufl.Form) -> fem.Form:
        """Return the compiled form, which must be assembled inside `assembling`. Collective.

        `name` is the form's name in error messages.
        """
        space = self._space
        geometry = self._space.geometry
        failure = None
        form = geometry.recentred(with_true_boundary(name, form, space.mesh))
        form = self._with_quadrature(form)
        try:
            result = fem.form(
                form, form_compiler_options=dict(self._options), jit_options=dict(self._jit)
            )
        except Exception as error:
            failure = error
        with space.comm.collective_errors():  # only rank 0 knows the reason
            if failure is not None:
                raise ValueError(f"{name} could not be compiled: {failure}") from failure
        return result

    def with_fixed_quadrature(self, form: ufl.Form) -> ufl.Form:
        """Return the form with an explicit quadrature degree in the metadata of its integrals.

        A derivative of the result is then integrated by the same rules as the form itself. An
        integral that has a degree already, or a rule that needs none, keeps its metadata.
        """
        # The form compiler sums the integrals that have the same domain and metadata, and estimates
        # one degree for the sum. So they get one degree here too.
        groups: dict[str, list[ufl.Integral]] = {}
        for integral in self._with_quadrature(form).integrals():
            key = repr((integral.integral_type(), integral.subdomain_id(), integral.metadata()))
            groups.setdefault(key, []).append(integral)
        integrals = []
        for group in groups.values():
            metadata = group[0].metadata()
            if _has_degree(metadata) or metadata.get("quadrature_rule") in _RULES_WITHOUT_DEGREE:
                integrals += group
                continue
            metadata = {**metadata, "quadrature_degree": estimated_degree(ufl.Form(group))}
            integrals += [integral.reconstruct(metadata=metadata) for integral in group]
        return ufl.Form(integrals)

    def with_own_rules(self, form: ufl.Form) -> ufl.Form:
        """Return the form with this compiler's quadrature, which no other compiler then changes."""
        return ufl.Form(
            [
                integral.reconstruct(metadata={"quadrature_rule": "default", **integral.metadata()})
                for integral in self.with_fixed_quadrature(form).integrals()
            ]
        )

    def _with_quadrature(self, form: ufl.Form) -> ufl.Form:
        """Return the form with the user's quadrature options, or else with exact degrees.

        UFL treats every quadrilateral and hexahedron as non-affine, and raises the estimated degree
        for it. If all cells are in fact affine, the lower, exact degree is set instead.
        """
        geometry = self._space.geometry
        if self.quadrature:
            return ufl.Form([self._with_users_rule(integral) for integral in form.integrals()])
        if geometry.is_simplex or not geometry.is_affine:
            return form
        return ufl.Form([self._with_exact_degree(integral) for integral in form.integrals()])

    def _with_users_rule(self, integral: ufl.Integral) -> ufl.Integral:
        """Return the integral with the user's quadrature options, where its metadata set none."""
        metadata = integral.metadata()
        rule = self.quadrature.get("quadrature_rule")
        # A vertex integral has no quadrature. In the last case, the user's rule would override the
        # degree that the integral asks for.
        keeps_its_rule = (
            integral.integral_type() == "vertex"
            or metadata.get("quadrature_rule") in _RULES_WITHOUT_DEGREE
            or (_has_degree(metadata) and rule in _RULES_WITHOUT_DEGREE)
        )
        if keeps_its_rule:
            return integral
        return integral.reconstruct(metadata={**self.quadrature, **metadata})

    @contextmanager
    def assembling(self, form: fem.Form) -> Iterator[None]:
        """Prepare for the assembly of a form from this compiler in a `with` block. Collective.

        In the block the coefficients' ghosts are up to date, and the mesh is translated to the
        origin if that reduces round-off.
        """
        with self._space.geometry.centred(), form_ghosts_updated(form):
            yield

    def vector(self, form: fem.Form) -> Array:
        """Assemble a compiled linear form, and return its entries on the owned dofs. Collective."""
        contributions = np.zeros(self._space.size)
        with self.assembling(form):
            fem.assemble_vector(contributions, form)
        return self._space.accumulate(contributions)

    @staticmethod
    def _with_exact_degree(integral: ufl.Integral) -> ufl.Integral:
        """Return the integral with its exact quadrature degree.

        Only a cell integral of a polynomial is changed, and only if it has no metadata.
        """
        if integral.integral_type() != "cell" or integral.metadata():
            return integral
        degree = _exact_degree(expand_derivatives(integral.integrand()))
        if degree is None:
            return integral
        return integral.reconstruct(metadata={"quadrature_degree": degree})

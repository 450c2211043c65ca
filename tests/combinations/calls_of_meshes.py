"""The calls that judge or change the mesh."""

import numpy as np
import ufl
from case import call
from dolfinx import fem, mesh
from drawn import Oracle
from meshes import interpolate, laplace, mass
from oracles import dense_matrix, gather, integral, load_vector, scatter

import fraclap_dolfinx as fl


@call(harsh=False, lifted=False, most_dofs=(40, 150))
def estimate(case):
    """The estimate is the distance from the solution of one degree more, raised by up to 20%."""
    problem, s, V = case.problem, case.draws.between("s", 0.1, 1.2), case.problem.V
    W = fem.functionspace(V.mesh, ("Lagrange", V.ufl_element().degree + 1, V.value_shape))
    arguments = {ufl.Argument(V, i): ufl.Argument(W, i) for i in (0, 1)}
    a, m = (form and ufl.replace(form, arguments) for form in (problem.a, problem.m))
    held = problem.richer_conditions(W)
    f, reaction = scatter(V, problem.field()), case.eigenvalue() ** s
    options = {
        "a": a,
        "m": m,
        "periodic": problem.shifts,
        "nullspace": [interpolate(W, z) for z in problem.rotations()],
    }
    richer = fl.solve(fl.EllipticOperator(W, held, **options), f, s, reaction=reaction, rtol=1e-7)
    result = case.do(fl.solve, problem.A, f, s, reaction=reaction, rtol=1e-7, estimate=True)
    weight = 1 if problem.density is None else problem.density
    distance = integral(weight * (richer.u - result.u) ** 2 * ufl.dx(degree=9)) ** 0.5
    slack = 1e-6 * (result.norm + richer.norm)
    assert 0.8 * distance - slack <= result.mesh_error <= 1.35 * distance + slack


def _tags(problem):
    """Return a table of conductivities, and tags for each cell's row in it and for held facets."""
    msh, dim = problem.mesh, problem.dim
    cells = msh.topology.index_map(dim)
    values = np.ones(cells.size_local + cells.num_ghosts)
    if problem.stiffness is not None:
        values = problem.stiffness.x.array[problem.stiffness.function_space.dofmap.list[:, 0]]
    table = np.unique(np.concatenate(msh.comm.allgather(values)))
    numbers = np.searchsorted(table, values).astype(np.int32)
    msh.topology.create_connectivity(dim - 1, dim)
    facets, held = msh.topology.index_map(dim - 1), []
    nodes = [problem.nodes_on([side]) for side in problem.held_sides]
    for facet in range(facets.size_local + facets.num_ghosts):
        own = fem.locate_dofs_topological(problem.V, dim - 1, np.int32([facet]), remote=False)
        held += [facet] * any(np.isin(own, side).all() for side in nodes)
    return table, [
        mesh.meshtags(msh, dim, np.arange(len(values), dtype=np.int32), numbers),
        mesh.meshtags(msh, dim - 1, np.array(held, dtype=np.int32), 1),
    ]


@call(harsh=False, lifted=False, vectors=False, refinable=True, most_dofs=(12, 40))
def adapt(case):
    """The last mesh has the first one's materials and sides, and its result a true bound."""
    problem, s = case.problem, case.draws.between("s", 0.3, 1.2)
    table, tags = _tags(problem)
    reaction = case.draws.size("reaction", 0.1, 10) * (table[0] / problem.length**2) ** s
    rtol = case.draws.size("aim", 3e-3, 0.1)

    def parts(msh, cells, facets):
        V = fem.functionspace(msh, problem.V.ufl_element())
        weight = fem.Function(fem.functionspace(msh, ("DG", 0)))
        weight.x.array[weight.function_space.dofmap.list[cells.indices, 0]] = table[cells.values]
        msh.topology.create_connectivity(facets.dim, cells.dim)
        held = fem.locate_dofs_topological(V, facets.dim, facets.indices)
        size, origin, length = fem.Constant(msh, [problem.unit, problem.offset, problem.length])
        f = size * (1 + ufl.sin(3 * (ufl.SpatialCoordinate(msh)[0] - origin) / length))
        return V, weight, held, f * ufl.TestFunction(V) * ufl.dx(degree=4)

    def posed(*arguments):
        V, weight, held, f = parts(*arguments)
        return fl.EllipticOperator(V, [fem.dirichletbc(0.0, held, V)], a=laplace(V, weight)), f

    options = {"rtol": rtol, "tags": tags, "reaction": reaction, "max_dofs": 500}
    adapted = case.do(fl.adapt, posed, problem.mesh, s, **options)
    result, is_capped = adapted.solution, case.take_warning("would exceed max_dofs")
    assert is_capped == (result.mesh_error + result.error_bound > rtol * result.norm)

    V, weight, held, f = parts(adapted.operator.V.mesh, *adapted.tags)
    first = parts(problem.mesh, *tags)[1]
    assert np.isclose(
        integral(weight * ufl.dx), integral(first * ufl.dx), rtol=1e-9 + problem.blur, atol=0
    )
    marks = fem.Function(V)
    marks.x.array[held] = 1
    is_held = gather(V, marks) > 0
    S, M = dense_matrix(V, laplace(V, weight)), dense_matrix(V, mass(V))
    assert is_held.any() == bool(problem.bcs)
    case.oracle, b = Oracle(V, S, M, np.eye(len(M))[:, ~is_held], 0.0 * is_held), load_vector(V, f)
    case.rtol, slack = rtol, case.slack(lambda lam: 1 / (lam**s + reaction), b)
    case.judge(result, case.oracle.solve(b, s, reaction), slack)

"""Read a mesh through DOLFINx's readers, with the same clear error on every rank."""

from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI  # noqa: F401

from dolfinx import io


def read_mesh(path, comm):
    """Return the mesh in a Gmsh or XDMF file, or raise a `ValueError`. Collective."""
    path = Path(path)
    if not comm.bcast(path.is_file()):
        raise ValueError(f"{path} does not exist")
    readers = {".msh": _read_gmsh, ".xdmf": _read_xdmf}
    if path.suffix.lower() not in readers:
        raise ValueError(f"{path} must be a .msh or .xdmf file")
    return readers[path.suffix.lower()](path, comm)


def _read_xdmf(path, comm):
    try:
        # DOLFINx names its grid "mesh", and meshio names it "Grid".
        grid = ElementTree.parse(path).find("Domain/Grid")
        if grid is None:
            raise ValueError(f"{path} has no grid")
        with io.XDMFFile(comm, path, "r") as file:
            return file.read_mesh(name=grid.get("Name", "mesh"))
    except (ElementTree.ParseError, RuntimeError) as error:
        raise ValueError(f"{path} is not a readable XDMF file: {error}") from None


def _read_gmsh(path, comm):
    try:
        import gmsh
        from dolfinx.io.gmsh import model_to_mesh
    except (ImportError, OSError) as error:
        raise ValueError(f"reading {path} needs Gmsh (pip install gmsh): {error}") from None
    gmsh.initialize()
    try:
        outcome = None
        if comm.rank == 0:
            try:
                outcome = _open(gmsh, path)
            except Exception as error:  # Gmsh raises nothing more specific
                outcome = f"{path} cannot be used: {error}"
        outcome = comm.bcast(outcome)
        if isinstance(outcome, str):
            raise ValueError(outcome)
        return model_to_mesh(gmsh.model, comm, 0, gdim=outcome).mesh
    finally:
        gmsh.finalize()


def _open(gmsh, path):
    """Load the file, put all its cells into one physical group, and return its dimension."""
    with path.open("rb") as file:  # Gmsh would run any other file as a script
        if not file.read(64).lstrip().startswith((b"$MeshFormat", b"$NOD", b"$Comments")):
            raise ValueError("it does not start as a Gmsh mesh does, in plain ASCII")
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(path))
    model = gmsh.model
    dim = max((d for d in (1, 2, 3) if len(model.mesh.getElementTypes(d))), default=0)
    if not dim:
        raise ValueError("it has no cells")
    names = [model.mesh.getElementProperties(kind)[0] for kind in model.mesh.getElementTypes(dim)]
    if len(names) > 1:
        raise ValueError(f"it has mixed cell types ({', '.join(names)}); mesh it with one type")
    # DOLFINx reads only cells that are in exactly one physical group.
    model.removePhysicalGroups()
    model.addPhysicalGroup(dim, [tag for _, tag in model.getEntities(dim)])
    model.mesh.renumberNodes()
    used = abs(model.mesh.getNodes()[1].reshape(-1, 3)).max(axis=0).nonzero()[0]
    return max(dim, int(used[-1]) + 1)

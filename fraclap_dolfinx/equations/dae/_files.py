"""Save a `Checkpoint` from any number of ranks, and load it on any other number.

The file is one of `offline/_records.py`, with a table for each field. A record holds the field's
stack, and then its memory variables. See "An equation's state" in docs/files.md.
"""

from collections.abc import Sequence

import numpy as np
import ufl

from ..._arrays import Array
from ...offline._records import Table, TableReader, identity, write_tables
from ...online.files._archive import EQUATION
from ..forms._fingerprint import fingerprint
from ..forms._lowering import Row
from ..system._system import System
from ._caputo import SumOfExponentials
from ._state import Checkpoint, Derivatives, memory_keys


def _describe(system: System) -> tuple[list[Array], dict[str, str]]:
    """Return the keys of each field's dofs, and the named texts that a file must match."""
    all_keys, texts = [], {"number of fields": str(len(system.fields))}
    for i, field in enumerate(system.fields):
        is_dirichlet = field.dofs.to_field(field.is_dirichlet * 1.0)[: field.space.owned] > 0
        keys, own = identity(field.dofs, is_dirichlet)
        own["order of Dt"] = str(sorted(rate.order for rate in system.rates if rate.field == i))
        texts |= {"mesh": own.pop("mesh")} | {f"{name} of field {i}": own[name] for name in own}
        all_keys.append(keys)
    return all_keys, texts


def save_checkpoint(
    path: object, system: System, rows: Sequence[Row], checkpoint: Checkpoint
) -> None:
    """Write a checkpoint, with the present values of the unknowns as its fields. Collective."""
    system.fields[0].space.geometry.check()
    keys, texts = _describe(system)
    stacks, memory = checkpoint.derivatives
    tables = []
    for i, field in enumerate(system.fields):
        states = [field.read(field.u, "u"), *stacks[i][1:]]
        states += [z for key in memory if key[0] == i for z in memory[key]]
        tables.append(Table(field.space, keys[i], [field.dofs.to_field(x)[None] for x in states]))
    arrays = {
        **texts,
        "terms": fingerprint(rows),
        "ufl": ufl.__version__,
        "time": float(checkpoint.time),
        "elapsed": float(checkpoint.elapsed),
        "powers_rtol": checkpoint.powers_rtol,
        "exponentials": np.array(checkpoint.exponentials or (), dtype=float),
    }
    write_tables(path, EQUATION, tables, arrays)


def load_checkpoint(path: object, system: System, rows: Sequence[Row]) -> Checkpoint:
    """Read a checkpoint, and check that it is one of this equation. Collective."""
    system.fields[0].space.geometry.check()
    reader = TableReader(system.comm, path, EQUATION)
    archive, (keys, texts) = reader.archive, _describe(system)
    for name, text in texts.items():
        if archive.text(name) != text:
            what = "mesh" if name == "mesh" else f"equation, with another {name}"
            raise ValueError(
                f"{reader.path} is the state for another {what}: it has {archive.text(name)}, and "
                f"not {text}"
            )
    # Another version of UFL may build other trees from the same script.
    if archive.text("ufl") == ufl.__version__ and archive.text("terms") != fingerprint(rows):
        raise ValueError(
            f"{reader.path} is the state for another equation: the terms of F or of an operator "
            "differ. Make a number that changes between runs a Constant"
        )
    rule, numbers = None, archive.floats("exponentials", (None,))
    if len(numbers):
        if len(numbers) != 4 or not (
            0 < numbers[0] < 1 and numbers[1] > 0 >= numbers[2] <= numbers[3]
        ):
            raise archive.damaged("'exponentials' is out of range")
        rule = SumOfExponentials(numbers[0], numbers[1], int(numbers[2]), int(numbers[3]))
    own_keys = [
        [key for key in memory_keys(system) if rule and key[0] == i] for i in range(len(keys))
    ]
    count = rule.last - rule.first + 2 if rule else 0
    heights = [
        [order + 1] + [count] * len(own)
        for order, own in zip(system.time_orders, own_keys, strict=True)
    ]
    reader.expect(list(map(sum, heights)))
    derivatives = Derivatives([], {})
    for i, field in enumerate(system.fields):
        blocks = reader.read(i, field.space, keys[i], heights[i], "state")
        stack, *memory = (block[:, field.dofs.positions] for block in blocks)
        derivatives.stacks.append(stack)
        derivatives.memory.update(zip(own_keys[i], memory, strict=True))
    time, elapsed = archive.number("time", -np.inf), archive.number("elapsed")
    return Checkpoint(
        derivatives, time, elapsed, rule, archive.number("powers_rtol"), is_loaded=True
    )

"""Give every element of an MSH 2 file the same two tags: its group and its entity.

An element may have fewer, or more that name its partitions. meshio fails where their numbers differ
in a binary file, and in an ASCII one it pairs the groups with the wrong elements.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from .._arrays import Array
from ._msh_checks import node_count
from ._msh_sections import Numbers, Sections

_TAGS = 2


def _ascii(body: bytes) -> bytes:
    count, *rows = (line.split() for line in body.splitlines())
    lines = [b" ".join(count)]
    for number, code, tags, *rest in rows:
        kept = [*rest[: int(tags)], *[b"0"] * _TAGS][:_TAGS]  # the tag 0 is none
        lines.append(b" ".join([number, code, b"%d" % _TAGS, *kept, *rest[int(tags) :]]))
    return b"\n".join(lines) + b"\n"


def _binary_blocks(numbers: Numbers, left: int) -> Iterator[tuple[int, Array]]:
    """Yield each block's type, and its rows: an element's number, its two tags and its nodes."""
    while left > 0:
        code, count, tags = numbers.take("i", 3).tolist()
        if count < 1 or tags < 0:
            raise ValueError(f"its $Elements section has a block of {count} cells and {tags} tags")
        nodes, kept = node_count(code), 1 + min(tags, _TAGS)
        given = numbers.take("i", count * (1 + tags + nodes)).reshape(count, -1)
        rows = np.zeros((count, 1 + _TAGS + nodes), dtype=np.intc)
        rows[:, :kept], rows[:, -nodes:] = given[:, :kept], given[:, -nodes:]
        yield code, rows
        left -= count


def _binary(sections: Sections) -> bytes:
    total, _, body = sections.bodies["Elements"].partition(b"\n")
    if not total.strip().isdigit():
        raise ValueError("its $Elements section does not start with a count")
    numbers, parts = Numbers(replace(sections, bodies={"Elements": body}), "Elements"), []
    for code, blocks in groupby(_binary_blocks(numbers, int(total)), lambda block: block[0]):
        rows = np.vstack([block[1] for block in blocks])
        parts += [np.array([code, len(rows), _TAGS], dtype=np.intc).tobytes(), rows.tobytes()]
    return total + b"\n" + b"".join(parts) + b"\n"


def with_two_tags(sections: Sections) -> Sections:
    """Return a file of version 2 with two tags on each element, and any other as it is."""
    if sections.version != "2.2":
        return sections
    body = _binary(sections) if sections.binary else _ascii(sections.bodies["Elements"])
    return replace(sections, bodies=sections.bodies | {"Elements": body})

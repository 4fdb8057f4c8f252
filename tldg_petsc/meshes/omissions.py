"""What a Gmsh file shows to be missing from its mesh.

Once a geometry has any physical group, Gmsh saves only the elements that are in one. Format 4.1 still lists all of the
geometry. Format 2.2 does not, and betrays an omission only by a group that has no cells or that touches none.
"""

from collections.abc import Sequence

from .msh import Contents

_KINDS = {1: "curve", 2: "surface", 3: "volume"}
_LISTED = 4  # parts that a message names


def omission(contents: Contents, dimension: int, detached: Sequence[int]) -> str:
    """Return a description of what the mesh lacks, and the cure, or "" if nothing is known to be missing.

    `detached` has the numbers of the boundary groups in which some face belongs to no cell.
    """
    blocks = [block for block in contents.blocks if block.dimension == dimension]
    meshed = {(dimension, entity) for block in blocks for entity in set(block.entities.tolist())}
    filled = {(dimension, number) for block in blocks for number in set(block.groups.ravel().tolist())}
    for d in range(3, dimension - 1, -1):
        parts = [
            f"{_KINDS[d]} {tag} ({_extent(box[:d], box[3 : 3 + d])})"
            for (own, tag), box in contents.boxes.items()
            if own == d and (d, tag) not in meshed
        ]
        parts = parts or [
            f"the group '{name}'" for group, name in contents.names.items() if group[0] == d and group not in filled
        ]
        if parts:
            more = f" and {len(parts) - _LISTED} more" if len(parts) > _LISTED else ""
            solved = "only a surface is solved, in 2D" if d > dimension else "only the rest is solved"
            return f"it has no cells in {', '.join(parts[:_LISTED])}{more}, so {solved}. {_cure(d)}"
    if detached:
        names = ", ".join(f"'{contents.names.get((dimension - 1, number), number)}'" for number in detached)
        return f"the boundary {names} has faces that touch no cell, so some cells are missing. {_cure(dimension)}"
    return ""


def _extent(lower: Sequence[float], upper: Sequence[float]) -> str:
    """Gmsh pads each box by 1e-7, which rounding to a thousandth of its size takes off again."""
    unit = max(high - low for low, high in zip(lower, upper)) / 1000 or 1.0
    ranges = [[f"{x if abs(x) > unit else 0:.4g}" for x in pair] for pair in zip(lower, upper)]
    return ", ".join(f"{axis} from {low} to {high}" for axis, (low, high) in zip("xyz", ranges))


def _cure(dimension: int) -> str:
    kind = _KINDS[dimension]
    return (
        f"Gmsh saves only the physical groups: put every {kind} of the domain in a Physical {kind.capitalize()}, and "
        f"mesh with -{dimension}. If a {kind} is meant to be left out, delete it from the geometry"
    )

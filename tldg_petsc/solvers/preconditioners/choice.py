"""Picking the preconditioner: the one asked for, or else the one that finishes the run soonest."""

from ...runtime.parallel import PETSc
from ..interface import Preconditioner, System
from .builtin import Builtin
from .direct import Direct
from .multigrid import Multigrid

# These serve any space, and a space may offer more. Of those that share a name, at most one applies.
PRECONDITIONERS: list[tuple[str, type[Preconditioner]]] = [
    ("multigrid", Multigrid),
    ("direct", Direct),
]


def choose(system: System, name: str) -> Preconditioner:
    """`name` is that of -tldg_solver, which -pc_type overrides."""
    pc_type = PETSc.Options().getString("pc_type", "")
    if pc_type == "mg":  # with no DM, only our levels can make it work
        name = "multigrid"
    elif pc_type:
        return Builtin(system)
    known = [(name, kind(system)) for name, kind in (*PRECONDITIONERS, *system.space.preconditioners)]
    candidates = {name: candidate for name, candidate in known if candidate.applies()}
    if name in candidates:
        return candidates[name]
    if system.space.bandwidth:  # nothing rivals it on a line
        return candidates["direct"]
    return min(candidates.values(), key=lambda candidate: candidate.cost())

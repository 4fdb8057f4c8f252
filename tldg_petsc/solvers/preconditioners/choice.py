"""Chooses the preconditioner. It is the one that was asked for, or else the one that should finish the run soonest."""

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
    """Return the preconditioner for a system. `name` is the value of -tldg_solver, which -pc_type overrides."""
    pc_type = PETSc.Options().getString("pc_type", "")
    if pc_type == "mg":  # There is no DM, so only our own levels can make PCMG work.
        name = "multigrid"
    elif pc_type:
        return Builtin(system)
    known = [(name, kind(system)) for name, kind in (*PRECONDITIONERS, *system.space.preconditioners)]
    candidates = {name: candidate for name, candidate in known if candidate.applies()}
    if name in candidates:
        return candidates[name]
    if system.space.bandwidth:  # In one dimension, nothing rivals banded LU.
        return candidates["direct"]
    return min(candidates.values(), key=lambda candidate: candidate.cost())

"""Picking the preconditioner: the one asked for, or else the one that finishes the run soonest."""

from ..runtime.parallel import PETSc
from .builtin import Builtin
from .diagonalisation import Diagonalisation
from .direct import Direct
from .interface import Preconditioner, System
from .multigrid import Multigrid

PRECONDITIONERS: dict[str, type[Preconditioner]] = {
    "multigrid": Multigrid,
    "diagonalisation": Diagonalisation,
    "direct": Direct,
}


def choose(system: System, name: str) -> Preconditioner:
    """`name` is that of -tldg_solver, which -pc_type overrides."""
    pc_type = PETSc.Options().getString("pc_type", "")
    if pc_type == "mg":  # with no DM, only our levels can make it work
        name = "multigrid"
    elif pc_type:
        return Builtin(system)
    candidates = {name: kind(system) for name, kind in PRECONDITIONERS.items()}
    candidates = {name: candidate for name, candidate in candidates.items() if candidate.applies()}
    if name in candidates:
        return candidates[name]
    return min(candidates.values(), key=lambda candidate: candidate.cost())

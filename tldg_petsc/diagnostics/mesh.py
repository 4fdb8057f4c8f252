"""What is checked of a mesh before a run."""

import numpy as np

from ..meshes import bernstein
from ..problem import AXES, Function
from ..runtime.parallel import together, warn
from ..space.mesh.cells import Cells, batches
from ..space.mesh.space import MeshSpace

_CONTRAST = 4.0  # how many times larger or smaller a value must be to stand out
_SLIGHT = 0.01  # below this share of its largest size, a rate or speed is of no account
_SAMPLES = 4e6  # in all, though at least 35 and at most 500 a cell


def check_mesh(space: MeshSpace, final_time: float) -> None:
    problem, memory = space.problem, space.problem.memory
    if problem.exact:
        space.at_nodes(problem.exact, t=final_time)
    kappas = [axis.kappa for axis in problem.coordinates]
    others = [problem.reaction, memory.kernel, memory.strength, *(axis.velocity for axis in problem.coordinates)]
    fields = {own.label: own for own in (*kappas, *others) if isinstance(own, Function) and "t" not in own.variables}
    for field in fields.values():
        if not field.variables & set(AXES):
            continue
        with together(space.comm):
            place = _thin_place(space.cells, field, field in kappas, problem.cells[0])
        for where in [place for place in space.comm.allgather(place) if place][:1]:
            warn(
                space.comm,
                f"{field.label} has a feature thinner than the cells near {where}, which they may miss or misjudge. "
                "Make it a region of the mesh, or refine there until it is two cells wide.",
            )


def _thin_place(cells: Cells, field: Function, positive: bool, count: int) -> str:
    """Where the field stands out at some point, and throughout no cell within two faces of it."""
    d = cells.dimension
    order = max(
        n for n in range(4, 31) if n < 5 + 3 * (d == 2) or len(bernstein.powers(d, n)) <= min(500, _SAMPLES / count)
    )
    points = (bernstein.powers(d, order) + 0.3) / (order + 0.3 * (d + 1))
    samples = (cells.sample(field, own, points) for own in batches(cells.all, 4 * len(points)))
    low, high = np.concatenate([[own.min(axis=1), own.max(axis=1)] for own in samples], axis=1)
    others = np.where(cells.part.neighbours.cells >= 0, cells.part.neighbours.cells, cells.all[:, None])
    filled_low, filled_high, is_known = high, low, (cells.part.neighbours.cells >= -1).all(axis=1)
    for _ in range(2 * d):  # about two cells' widths
        filled_low = np.minimum(filled_low, filled_low[others].min(axis=1))
        filled_high = np.maximum(filled_high, filled_high[others].max(axis=1))
        is_known = is_known & is_known[others].all(axis=1)  # near other ranks, too little is known to judge
    if positive:
        stands_out = (low < filled_low / _CONTRAST) | (high > filled_high * _CONTRAST)
    else:
        slight = _SLIGHT * max(np.abs(filled_low).max(), np.abs(filled_high).max())
        stands_out = low < filled_low - (_CONTRAST - 1) * np.abs(filled_low) - slight
        stands_out |= high > filled_high + (_CONTRAST - 1) * np.abs(filled_high) + slight
    for cell in np.flatnonzero(stands_out & is_known)[:1]:
        return ", ".join(f"{name} = {x:.4g}" for name, x in zip(AXES, cells.shapes.vertices[cell].mean(axis=0)))
    return ""

"""What is checked of a mesh before a run."""

import numpy as np

from ...mesh import bernstein
from ...model.functions import AXES, Function
from ...model.problem import Problem
from ...runtime.parallel import allreduce, collective_errors, warn
from ..inlets import is_swept, warn_of_inlet
from .cells import Cells, batches, just_inside
from .space import MeshSpace

_CONTRAST = 4.0  # how many times larger or smaller a value must be to stand out
_SLIGHT = 0.01  # below this share of its largest size, a rate or speed is of no account
_SAMPLES = 4e6  # in all, though at least 35 and at most 500 a cell
_LEAK = 0.01  # of the smoothest mode, lost to diffusion that leaks across an axis


def check_mesh(space: MeshSpace, final_time: float) -> None:
    problem = space.problem
    if problem.exact:
        space.at_nodes(problem.exact, t=final_time)
    _warn_of_thin_features(space)
    if problem.linear.advective:
        with collective_errors(space.comm):
            swept = _swept_pieces(space.cells, problem)
        for piece in sorted(set().union(*space.comm.allgather(swept)))[:1]:
            warn_of_inlet(space.comm, problem.linear.boundaries[piece])
    if space.anisotropy > 1:
        _warn_of_leaks(space, final_time ** (problem.fractional_order or 1.0))


def _swept_pieces(cells: Cells, problem: Problem) -> set[int]:
    is_open = np.array([*(piece.kind in ("neumann", "robin") for piece in problem.linear.boundaries), False])
    own, faces = np.nonzero(is_open[cells.part.pieces[cells.own]])
    if not len(own):
        return set()
    pieces = cells.part.pieces[own, faces]
    points = just_inside(cells.face_points)[faces]
    normals = cells.normals(own, faces)
    normals = normals / np.linalg.norm(normals, axis=-1, keepdims=True)
    velocity = np.stack([cells.sample(b, own, points) for b in problem.linear.velocity], axis=-1)
    kappa = np.stack([cells.sample(problem.linear.kappa[a, a], own, points) for a in range(cells.dimension)], axis=-1)
    swept = is_swept(
        -np.sum(velocity * normals, axis=-1),
        np.linalg.norm(velocity, axis=-1),
        np.array([piece.robin for piece in problem.linear.boundaries])[pieces, None],
        np.sum(kappa * normals**2, axis=-1) / cells.heights[own, faces, None],
    )
    return set(pieces[swept.any(axis=1)].tolist())


def _warn_of_leaks(space: MeshSpace, duration: float) -> None:
    """Slanted faces turn some of a strong diffusion across a weak one, and smoothly, so that no jump shows it."""
    cells = space.cells
    axes = space.problem.coordinates
    degree = space.degree
    widths = np.ptp(cells.shapes.vertices[cells.own], axis=1)
    volumes = cells.volumes[cells.own]
    kappas = space.mean_kappas
    lengths = np.array([axis.end - axis.start for axis in axes])
    excess = ((kappas[:, None] - kappas[..., None]).clip(min=0) / widths[:, None] ** 2).max(axis=2) * widths**2
    # The diffusivity that leaks, fitted to cosines on Gmsh's meshes.
    leaks = (0.05 if degree else 2.5) * excess * (widths / (5 * lengths)) ** (2 * max(degree, 1))
    leak, kappa = allreduce(space.comm, [volumes @ leaks, volumes @ kappas]) / allreduce(space.comm, volumes.sum())
    shares = leak / np.maximum(kappa, lengths**2 / (np.pi**2 * duration))
    if shares.max() > _LEAK:
        name = axes[int(shares.argmax())].name
        warn(
            space.comm,
            f"kappa is so much smaller along {name} than across it that this mesh diffuses too fast along {name}. "
            "Use a higher -tldg_degree, or a box, whose cells follow the axes.",
        )


def _warn_of_thin_features(space: MeshSpace) -> None:
    problem = space.problem
    kappas = list(problem.linear.kappa.values())
    others = [problem.linear.reaction, *problem.memory_fields, *problem.linear.velocity]
    fields = {own.label: own for own in (*kappas, *others) if isinstance(own, Function) and "t" not in own.variables}
    for field in fields.values():
        if not field.variables & set(AXES):
            continue
        with collective_errors(space.comm):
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
    filled_low = high
    filled_high = low
    is_known = (cells.part.neighbours.cells >= -1).all(axis=1)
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

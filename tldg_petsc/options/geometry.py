"""The options of a box: its axes, their cells and their boundary conditions.

The readers of a single boundary condition and of points are also here, and serve a mesh as well.
"""

import math
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..expressions.python_functions import PythonFunction
from ..model.boundaries import PERIODIC, Boundary
from ..model.functions import AXES, Array, Constant, Function
from ..model.geometry import CURVATURES, Axis, Coordinate
from ..model.subdivision import Subdivision
from .mesh import require_inside
from .values import Values

# A grading must map 0 and 1 to themselves within this distance, which allows for rounding in its formula.
_GRADING_END_TOL = 1e-9


def read_cells(values: Values) -> tuple[tuple[int, ...], dict[int, Array]]:
    """Return the number of cells along each axis, and the edges of those axes that list them, by the axis's number."""
    listed = {a: _edges(values, name) for a, name in enumerate(AXES) if f"edges_{name}" in values.given}
    return _cells(values, listed), listed


def read_extra_edges(values: Values) -> Subdivision | None:
    """Return how the options -tldg_extra_edges_x (...) split the cells that the others give, or None without them."""
    if not any(f"extra_edges_{name}" in values.given for name in AXES):
        return None
    cells, listed = read_cells(values)
    domain = _domain(values, len(cells), listed)
    first_children = []
    edges = []
    for a, count in enumerate(cells):
        name = f"extra_edges_{AXES[a]}"
        grading = None if a in listed else _grading(values, AXES[a])
        axis = Axis(AXES[a], domain[2 * a], domain[2 * a + 1], count, grading, listed.get(a), False, 0)
        given = axis.edges(np.arange(count + 1))
        extra = values.list_or_file(name) if name in values.given else np.zeros(0)
        outside = extra[~((axis.start <= extra) & (extra <= axis.end))]
        if len(outside):
            raise values.error(
                name, f"{outside[0]:g} is outside. Stay in [{axis.start:g}, {axis.end:g}], or leave the option out."
            )
        edges.append(axis.with_edges(extra))
        first_children.append(np.searchsorted(edges[a], given))
    return Subdivision(first_children, edges)


def read_axes(
    values: Values, cells: tuple[int, ...], listed: dict[int, Array]
) -> tuple[tuple[Axis, ...], tuple[Boundary, ...]]:
    """Return the axes, and the conditions at both ends of each axis that is not periodic."""
    domain = _domain(values, len(cells), listed)
    space = "".join(AXES[: len(cells)])
    curvature = _curvature(values, len(cells), domain[0])
    axes = []
    boundaries: list[Boundary] = []
    for a, name in enumerate(space):
        is_radius = bool(curvature) and a == 0
        grading = None if a in listed else _grading(values, name)
        ends = _radial_boundaries(values, space, domain[0]) if is_radius else _boundaries(values, name, space)
        is_periodic = ends[0].kind == "periodic"
        axis = Axis(
            name=name,
            start=domain[2 * a],
            end=domain[2 * a + 1],
            cells=cells[a],
            grading=grading,
            listed_edges=listed.get(a),
            periodic=is_periodic,
            curvature=curvature if is_radius else 0,
        )
        if values.subdivision and len(values.subdivision.edges[a]) > axis.cells + 1:
            edges = values.subdivision.edges[a]
            axis = replace(axis, cells=len(edges) - 1, grading=None, listed_edges=edges)
        axes.append(axis)
        if not is_periodic:
            boundaries += ends
    return tuple(axes), tuple(boundaries)


def _curvature(values: Values, dimension: int, start: float) -> int:
    """Return 0, 1 or 2 for cartesian, cylindrical or spherical coordinates. `start` is where the x axis begins."""
    coordinates = values.get("coordinates")
    curvature = CURVATURES[coordinates]
    if not curvature:
        values.discard("coordinates")  # Earlier releases, which lack this option, can then read the stored ones.
    elif dimension + curvature > 3:
        most = "1 or 2 axes: the radius, and the length" if curvature == 1 else "one axis, the radius"
        raise values.error("coordinates", f"{coordinates} ones have {most}. Give -tldg_cells as many numbers.")
    elif start < 0:
        raise values.error("coordinates", f"x is the radius, and starts at {start:g}. Start it at 0 or above.")
    return curvature


def _radial_boundaries(values: Values, space: str, start: float) -> tuple[Boundary, Boundary]:
    """Return the conditions at the inner and the outer radius. If the radius starts at 0, the inner one is no flux."""
    inner = Boundary("flux", Constant(0.0, ""), 0.0, "xmin")
    if start:
        inner = read_boundary(values, "bc_xmin", "x", space)
    elif "bc_xmin" in values.given or "bc_xmin_value" in values.given:
        kind = values.get("bc_xmin") or "flux"
        value = values.function("bc_xmin_value", space + "t") if "bc_xmin_value" in values.given else inner.value
        if kind not in ("neumann", "flux") or not value.is_zero:
            raise values.error(
                values.specific("bc_xmin_value", "bc_xmin"),
                "the face at radius 0 has no area, and takes no condition. Remove it. For a well, start the domain at "
                "its radius; for a release on the axis, use -tldg_source_point.",
            )
    outer = read_boundary(values, "bc_xmax", "x", space)
    for face, boundary in (("xmin", inner), ("xmax", outer)):
        if boundary.kind == "periodic":
            raise InputError(f"-tldg_bc_{face}: a radius cannot be periodic. Give it, or -tldg_bc, a condition.")
    return inner, outer


def _edges(values: Values, axis: str) -> Array:
    """Return the edges that are listed for an axis. They take the place of any grading."""
    name = f"edges_{axis}"
    edges = values.list_or_file(name)
    if len(edges) < 2 or not np.isfinite(edges).all():
        raise values.error(name, "give at least two finite numbers: where the cells begin, and where the last ends.")
    out_of_order = np.flatnonzero(np.diff(edges) <= 0)
    if len(out_of_order):
        i = out_of_order[0]
        raise values.error(
            name, f"{edges[i + 1]:g} follows {edges[i]:g}. Give one list of edges, not of widths, in increasing order."
        )
    values.given.pop(f"grid_{axis}", None)
    return edges


def _cells(values: Values, listed: dict[int, Array]) -> tuple[int, ...]:
    """Return the number of cells along each axis. Listed edges override the number that -tldg_cells gives.

    That option counts from x on, so it needs an entry for every axis up to the last one without listed edges.
    """
    given = (values.get("cells") or ()) if listed else values.get("cells")
    cells = dict(enumerate(given))
    cells |= {a: len(edges) - 1 for a, edges in listed.items()}
    if not 1 <= len(cells) <= 3:
        raise values.error("cells", f"it has {len(cells)} numbers. Give one for each of 1, 2 or 3 axes.")
    if missing := set(range(max(cells))) - set(cells):
        a = min(missing)
        raise values.error(f"edges_{AXES[max(cells)]}", f"give -tldg_cells or -tldg_edges_{AXES[a]} for {AXES[a]} too.")
    counts = tuple(cells[a] for a in range(len(cells)))
    values.record("cells", counts)
    return counts


def _domain(values: Values, dimension: int, listed: dict[int, Array]) -> list[float]:
    """Return the start and the end of each axis in turn, as one flat list. Listed edges override -tldg_domain."""
    domain = list(values.get("domain") or (0.0, 1.0) * dimension)
    for a, edges in sorted(listed.items()):
        if 2 * a <= len(domain):
            domain[2 * a : 2 * a + 2] = float(edges[0]), float(edges[-1])
    if len(domain) != 2 * dimension or not all(0 < b - a < math.inf for a, b in zip(domain[::2], domain[1::2])):
        raise values.error(
            "domain",
            f"-tldg_cells makes the problem {dimension}D, so give {2 * dimension} numbers: "
            "each axis's start, then its larger end. Write decimals with a point.",
        )
    values.record("domain", domain)
    return domain


def _grading(values: Values, axis: str) -> Function | None:
    """Return the map of [0, 1] onto itself that grades the cells of an axis, or None if it is the identity."""
    name = f"grid_{axis}"
    grading = values.function(name, "s")
    ends = np.broadcast_to(grading(s=np.array([0.0, 1.0])), 2)
    if not np.allclose(ends, [0, 1], rtol=0, atol=_GRADING_END_TOL):
        raise values.error(name, f"it must go from 0 to 1 as s does, like s^2, not from {ends[0]:g} to {ends[1]:g}.")
    return None if values.resolved[name] == "s" else grading


def read_boundary(values: Values, face: str, axis: str, space: str) -> Boundary:
    """Return the condition on one boundary. Whatever its own options leave open is taken from the -tldg_bc options.

    `face` is the boundary's option, such as bc_xmin. `axis` is the coordinate that is constant on it, or "" if none
    is, and `space` holds the letters of all the coordinates.
    """
    kind = values.get(values.specific(face, "bc"))
    if kind == "periodic":
        return PERIODIC
    robin = values.require(values.specific(f"{face}_robin", "bc_robin"), "1") if kind == "robin" else 0.0
    value = values.function(values.specific(f"{face}_value", "bc_value"), space + "t", values.unknowns)
    if kind == "dirichlet" and value.variables & set(values.unknowns):
        raise InputError(
            f"{value.label}: a dirichlet value cannot depend on the solution. Use a flux or robin boundary."
        )
    if f"{face}_value" in values.given and isinstance(value, PythonFunction) and value.variables == {axis}:
        values.warnings.append(
            f"{value.label} is a function of {axis} alone, which is fixed on that face, so it is a constant. "
            "For a function of time, name its parameter t."
        )
    return Boundary(kind, value, robin, face.removeprefix("bc").removeprefix("_"))


def _boundaries(values: Values, axis: str, space: str) -> tuple[Boundary, Boundary]:
    """Return the conditions at the two ends of an axis, of which both or neither must be periodic."""
    faces = (f"bc_{axis}min", f"bc_{axis}max")
    lower, upper = (read_boundary(values, face, axis, space) for face in faces)
    if (lower.kind == "periodic") != (upper.kind == "periodic"):
        lone, other = faces if lower.kind == "periodic" else faces[::-1]
        raise InputError(
            f"{values.label(lone)} is periodic but its partner {values.label(other)} is not. "
            "Make both periodic or neither; faces that are not named follow -tldg_bc, periodic by default."
        )
    return lower, upper


def read_points(values: Values, name: str, axes: tuple[Coordinate, ...]) -> tuple[tuple[float, ...], ...]:
    """Return the points whose coordinates an option lists. They must all lie in the domain."""
    flat = values.get(name) or ()
    dimension = len(axes)
    if len(flat) % dimension:
        raise values.error(name, f"it has {len(flat)} numbers. Give {dimension} coordinates for each point.")
    for size in values.group_sizes(name):
        if size > 1 and size != dimension and dimension > 1:
            raise values.error(name, f"it has a group of {size} numbers. Give {dimension} coordinates for each point.")
    points = tuple(flat[i : i + dimension] for i in range(0, len(flat), dimension))
    if values.mesh:
        require_inside(values, name, points)
        return points
    for point in points:
        for x, axis in zip(point, axes):
            if not axis.start <= x <= axis.end:
                raise values.error(name, f"{axis.name} = {x:g} is outside. Stay in [{axis.start:g}, {axis.end:g}].")
    return points


def read_point(values: Values, name: str, axes: tuple[Coordinate, ...]) -> tuple[float, ...]:
    """Return the single point that an option gives, or () if it is not given."""
    points = read_points(values, name, axes)
    if len(points) > 1:
        raise values.error(name, f"give one point: {len(axes)} number(s), with decimal points.")
    return points[0] if points else ()

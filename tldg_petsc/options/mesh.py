"""The option -tldg_mesh, and the names that the mesh's physical groups bring.

Each region becomes a variable in expressions, and each boundary gets its own options -tldg_bc_NAME.
"""

import keyword
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..io.arrays import find_file
from ..mesh.bisection import BadRecord
from ..mesh.finder import Finder
from ..mesh.gmsh import read_gmsh, seam
from ..mesh.mesh import Group, Mesh
from ..mesh.names import listing, matching_groups, spellings_of
from ..mesh.source import BisectedMesh, MeshSource
from ..model.subdivision import Subdivision
from .reader import Entry
from .table import GROUP_OPTION
from .values import FROM_PYTHON, Values, as_text

_BOX_OPTIONS = ("cells", "domain", *(f"{kind}_{axis}" for kind in ("grid", "edges", "extra_edges") for axis in "xyz"))
_NO_GROUPS_HINT = "It names none: add physical groups, and save as 4.1, since format 2.2 drops them with SaveAll."
_TAKEN_VARIABLES = {"x", "y", "z", "t", "u", "e", "pi", "alpha", "lambda", "beta", *keyword.kwlist}


def read_mesh(values: Values, species: Sequence[str]) -> MeshSource | None:
    """Return the mesh, or None for a box. This also renames the options of its boundaries to their stored spelling."""
    if "mesh" not in values.given:
        if values.get("refine"):
            raise values.error("refine", "it refines a mesh. Give -tldg_mesh, or else more -tldg_cells.")
        if "bisections" in values.given:
            raise values.error("bisections", "they refine a mesh. Give the -tldg_mesh that they were made for.")
        values.discard("refine")
        return None
    _discard_box_options(values)
    entry = values.given["mesh"]
    refine = values.get("refine")
    record = _read_record(values)
    read: Callable[[], Mesh]
    if isinstance(entry.value, MeshSource):  # A convergence study gives the mesh that is to be refined uniformly.
        read = entry.value.read
        refine = entry.value.refine
        record = ""
        values.record("mesh", FROM_PYTHON)
    elif callable(entry.value) and entry.stands_for:  # This is the mesh in a result, which is already refined.
        read = entry.value
        refine = 0
        record = ""
        values.record("mesh", entry.stands_for)
    else:
        read = partial(read_gmsh, find_file(values.get("mesh"), entry.folder).absolute(), entry.label)
    mesh = read()
    if (place := seam(mesh)) is not None:
        values.warnings.append(
            f"{entry.label}: shapes touch or overlap at ({as_text(place.round(9))}) without sharing their nodes, so "
            "nothing passes between them. To join them, use BooleanFragments or Coherence in Gmsh."
        )
    if mesh.omission:
        values.warnings.append(f"{entry.label}: {mesh.omission}.")
    _normalise_boundary_options(values, mesh)
    source = MeshSource(
        read=read,
        refine=refine,
        dimension=mesh.dimension,
        cells=len(mesh.cells) * 2 ** (mesh.dimension * refine),
        piece_count=int(mesh.pieces.max()) + 1,
        regions=_region_variables(values, mesh.regions, species),
        boundaries=mesh.boundaries,
    )
    values.cells_in_file = len(mesh.cells)
    return _bisected(values, source, record) if record else source


def _read_record(values: Values) -> str:
    """Return the record of bisections, or "". It lapses if a higher layer gives another mesh to start from."""
    if "bisections" in values.given:
        layer = values.given["bisections"].layer
        if any(values.given[name].layer > layer for name in ("mesh", "refine") if name in values.given):
            values.discard("bisections")
    return str(values.get("bisections") or "")


def _bisected(values: Values, source: MeshSource, record: str) -> MeshSource:
    """Return the mesh after the recorded bisections, and note how they split the cells that arrays refer to."""
    read = BisectedMesh(source.read, source.refine, record)
    try:
        parents = read.bisection().parents
    except BadRecord:
        raise values.error("bisections", "they are damaged, or were made for another mesh. Leave them out.") from None
    parents_in_file = parents // (source.cells // values.cells_in_file)
    values.subdivision = Subdivision([np.searchsorted(parents_in_file, np.arange(values.cells_in_file + 1))])
    return replace(source, read=read, refine=0, cells=len(parents))


def _discard_box_options(values: Values) -> None:
    """Discard the options of a box that come from a lower layer than the mesh, and refuse any others."""
    for name in sorted(values.given.keys() & set(_BOX_OPTIONS)):
        if values.given[name].layer >= values.given["mesh"].layer:
            raise values.error(
                name, "it describes a box, and -tldg_mesh takes that place. For finer cells, use -tldg_refine."
            )
        values.discard(name)
    if values.get("coordinates") != "cartesian":
        raise values.error("coordinates", "a mesh is cartesian. Use a box, or mesh the whole solid in 3D.")
    values.discard("coordinates")


def _region_variables(values: Values, regions: Sequence[Group], species: Sequence[str]) -> dict[str, Group]:
    """Return the regions by the names that expressions have for them."""
    taken = _TAKEN_VARIABLES | {name.lower() for name in (*values.constants, *species)}
    variables = {}
    for region in regions:
        variable = region.key
        if not variable.isidentifier() or variable in taken:
            variable = f"region_{region.key}"
            while any(variable == other.key for other in regions) or variable in variables:
                variable += f"_{region.number}"
        if region.key in taken:
            values.warnings.append(
                f"{values.label('mesh')}: the region '{region.name}' would shadow the name {region.key}, which keeps "
                f"its usual meaning. In expressions, call the region {variable}; or rename it."
            )
        variables[variable] = region
    return variables


def option_key(group: Group) -> str:
    """Return the name of a boundary in the stored options.

    If its key ends in value or robin, which would be read as the option's suffix, the group's number is appended.
    """
    return f"{group.key}_{group.number}" if group.key.rpartition("_")[2] in ("value", "robin") else group.key


def _normalise_boundary_options(values: Values, mesh: Mesh) -> None:
    """Rename each boundary's options to use its `option_key`. Of two spellings, the one in the higher layer wins."""
    renamed: dict[str, Entry] = {}
    for name, entry in sorted(values.given.items(), key=lambda item: item[1].layer):
        match = GROUP_OPTION.fullmatch(name)
        if match is None or (match["group"] in ("value", "robin") and not match["part"]):
            continue
        group = _boundary(values, name, match["group"], mesh)
        stored_name = f"{match['species']}bc_{option_key(group)}{match['part']}"
        other = renamed.get(stored_name)
        if other and other.layer == entry.layer:
            raise values.error(name, f"{other.label} sets the same boundary. Keep one of them.")
        values.given.pop(name, None)
        values.given[stored_name] = entry
        renamed[stored_name] = entry


def _boundary(values: Values, option: str, text: str, mesh: Mesh) -> Group:
    """Return the one outer boundary that `text`, which is part of an option's name, stands for."""
    groups = matching_groups(text, mesh.boundaries)
    if not groups:
        outer = [group for group in mesh.boundaries if group.members]
        cure = f"It has: {listing(outer)}." if outer else _NO_GROUPS_HINT
        raise values.error(option, f"the mesh has no boundary {text}. {cure}")
    if len(groups) > 1:
        raise values.error(option, f"{text} could mean several boundaries. Write {spellings_of(groups, 'bc_')}.")
    (group,) = groups
    if group.is_inner:
        raise values.error(option, f"{group.key} lies inside the mesh, at least in part. Give conditions only outside.")
    if not group.members:
        raise values.error(option, f"{group.key} is not on the mesh: {mesh.omission or 'it touches no cell'}.")
    for other in mesh.boundaries:
        if other is not group and text == str(other.number):
            values.warnings.append(
                f"{values.label(option)} sets the boundary that is named '{group.name}'. For the one that has the "
                f"number {text}, write bc_{other.key}."
            )
    return group


def require_inside(values: Values, name: str, points: Sequence[Sequence[float]]) -> None:
    """Refuse the option `name` if any of its points lies outside the mesh."""
    assert values.mesh is not None
    if not points:
        return
    finder = Finder(values.mesh.read().shapes())
    located = finder(np.array(points))
    outside = np.setdiff1d(np.arange(len(points)), located.points)
    if len(outside):
        raise values.error(name, f"the point ({as_text(points[outside[0]])}) is outside the mesh. Move it inside.")

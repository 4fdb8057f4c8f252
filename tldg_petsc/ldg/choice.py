"""Builds and checks the spaces that a problem asks for, which are boxes or meshes. Each species has its own."""

from collections.abc import Callable
from contextlib import ExitStack
from importlib.util import find_spec
from typing import TypeVar

from ..errors import InputError
from ..mesh.source import MeshSource
from ..model.settings import PARTITIONER_PREFIX, Settings
from ..runtime.budget import SpaceSize
from ..runtime.parallel import Comm
from ..solvers.options import temporary_options
from .interface import Space

T = TypeVar("T")


def build_spaces(
    settings: Settings, comm: Comm, budget: Callable[[SpaceSize], T], halvings: int, cleanup: ExitStack
) -> tuple[list[Space], T]:
    """Return the spaces, and the result of `budget`, which is called with their size before they are built.

    A convergence study gives the number of `halvings` of its coarsest cells. The coarsest cells are then divided among
    the ranks, so that each fine cell lies on the rank of its parent.
    """
    build = _meshes if settings.problem.mesh else _boxes
    return build(settings, comm, budget, halvings, cleanup)


def _boxes(
    settings: Settings, comm: Comm, budget: Callable[[SpaceSize], T], halvings: int, cleanup: ExitStack
) -> tuple[list[Space], T]:
    from .box.checks.all_checks import check_box
    from .box.grid import split_cells
    from .box.space import Box, size_of

    partition = split_cells([count >> halvings for count in settings.problem.cells], comm.size).scaled(2**halvings)
    room = budget(size_of(settings.problem, partition))
    spaces: list[Space] = []
    for problem in settings.problems:
        box = Box(problem, settings.output, comm, partition, cleanup)
        spaces.append(box)
        check_box(box, settings.stepping.final_time)
    return spaces, room


def _meshes(
    settings: Settings, comm: Comm, budget: Callable[[SpaceSize], T], halvings: int, cleanup: ExitStack
) -> tuple[list[Space], T]:
    if find_spec("modepy") is None:
        raise InputError("-tldg_mesh: solving on a mesh needs modepy. Install it: pip install modepy")
    from .unstructured.checks import check_mesh
    from .unstructured.distribution import distribute
    from .unstructured.space import MeshSpace, size_of

    mesh = settings.problem.mesh
    assert isinstance(mesh, MeshSource)
    room = budget(size_of(settings.problem, comm.size))
    spaces: list[Space] = []
    with temporary_options(
        {name: value for name, value in settings.petsc.items() if name.startswith(PARTITIONER_PREFIX)}, True
    ):
        part = distribute(mesh, comm, overlap=1 if settings.problem.degree else 2, level=mesh.refine - halvings)
    for problem in settings.problems:
        space = MeshSpace(problem, settings.output, comm, part, cleanup)
        spaces.append(space)
        check_mesh(space, settings.stepping.final_time)
    return spaces, room

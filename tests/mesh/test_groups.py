"""A condition lands on the group that the user named, and a mesh that lacks part of its domain says so."""

import re

import pytest
from test_gmsh import FAN, POINTS, written
from truth import MESHES, words

from tldg_petsc import InputError, load, solve

PROBLEM = {"alpha": 1, "order": 1, "steps": 1, "dt": 1, "bc": "flux", "degree": 3}
WALLS = [(1, 1, (2, 3)), (1, 2, (4, 1))]  # Group 1 is the wall at x = 1, and group 2 that at x = 0.


def with_walls(folder, right, left):
    return written(folder, elements=[*FAN, *WALLS], names=[(1, 1, right), (1, 2, left)])


@pytest.mark.parametrize(
    ("right", "left", "typed"),
    [
        ("x+", "x-", "x-"),
        ("x+", "x", "x"),
        ("x+", "x-", "x_2"),
        ("x+", "x-", "2"),
        ("wall (1)", "wall 1", "wall_1"),
        ("in-let", "In let", "in_let"),
        ("a", "a value", "a_value_2"),
        ("x_2", "x 2+", "x_2+"),
    ],
)
def test_the_exact_name_wins(tmp_path, right, left, typed):
    series = solve(**PROBLEM, mesh=with_walls(tmp_path, right, left), **{f"bc_{typed}_value": 1}).series
    assert series["centre_x"][-1] < 0.49


@pytest.mark.parametrize(("right", "left", "typed"), [("x+", "x-", "x"), ("A", "a", "a"), ("wall", "wall", "wall")])
def test_a_name_that_could_mean_two_boundaries_is_refused(tmp_path, right, left, typed):
    cure = re.escape(f"Write bc_{typed}_1 for '{right}' or bc_{typed}_2 for '{left}'")
    with pytest.raises(InputError, match=cure):
        solve(**PROBLEM, mesh=with_walls(tmp_path, right, left), **{f"bc_{typed}": "dirichlet"})


def test_a_sign_is_part_of_the_name(tmp_path):
    with pytest.raises(InputError, match="no boundary x-"):
        solve(**PROBLEM, mesh=with_walls(tmp_path, "x+", "inlet"), **{"bc_x-": "dirichlet"})


def test_a_name_that_is_another_groups_number_draws_a_warning(tmp_path, caplog):
    assert solve(**PROBLEM, mesh=with_walls(tmp_path, "2", "inlet"), bc_2_value=1).series["centre_x"][-1] > 0.51
    assert "For the one that has the number 2, write bc_inlet" in caplog.text


def test_signed_names_on_the_command_line_and_in_a_restart(shell):
    mesh = with_walls(shell.folder, "x+", "x-")
    shell("run", *words(**PROBLEM, mesh=mesh), "-tldg_bc_x+_value", 1, "-tldg_bc_x-_value", 3)
    shell("restart", "tldg.h5", *words(steps=2))
    series = load(shell.folder / "tldg.h5").series
    assert series["flux_x_1"][-1] == pytest.approx(-1)
    assert series["flux_x_2"][-1] == pytest.approx(-3)


@pytest.mark.parametrize(
    ("names", "variable"), [(("n+", "n"), "n"), (("n+", "n-"), "n_2"), (("x", "region x"), "region_x")]
)
def test_a_region_is_the_one_of_that_exact_name(tmp_path, names, variable):
    elements = [*FAN[:3], (2, 1, (4, 1, 5))]  # Group 2 keeps one of the four triangles.
    mesh = written(tmp_path, elements=elements, names=[(2, 1, names[0]), (2, 2, names[1])])
    assert solve(**PROBLEM, mesh=mesh, initial=variable).series["mass"][0] == pytest.approx(0.25)


def test_a_name_that_could_mean_two_regions_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"no 'n' here.*n_1, n_2"):
        solve(**PROBLEM, mesh=written(tmp_path, names=[(2, 1, "N"), (2, 2, "n")]), initial="N")


def with_entity(folder, dimension, tag=9):
    """Return the square's mesh, with one more surface or a volume in its geometry."""
    head, rest = (MESHES / "square.msh").read_text().split("$Entities\n")
    counts, rest = rest.split("\n", 1)
    counts = [int(count) + (d == dimension) for d, count in enumerate(counts.split())]
    rest = rest.replace("$EndEntities", f"{tag} 0.9999999 -1e-07 0 2.0000001 1 3 0 0\n$EndEntities")
    (folder / "more.msh").write_text(f"{head}$Entities\n{' '.join(map(str, counts))}\n{rest}")
    return folder / "more.msh"


@pytest.mark.parametrize(
    ("dimension", "said"),
    [
        (2, r"no cells in surface 9 \(x from 1 to 2, y from 0 to 1\), so only the rest is solved.*Physical Surface"),
        (3, r"no cells in volume 9 \(.*z from 0 to 3\), so only a surface is solved, in 2D.*Physical Volume"),
    ],
)
def test_geometry_that_gmsh_left_out_is_named(tmp_path, caplog, dimension, said):
    solve(**PROBLEM, mesh=with_entity(tmp_path, dimension))
    assert re.search(said, caplog.text)
    assert "Gmsh saves only the physical groups" in caplog.text


def test_format_2_betrays_an_omission_by_its_groups(tmp_path, caplog):
    mesh = written(tmp_path, [*POINTS, (2, 0, 2), (2, 1, 2)], [*FAN, (1, 8, (6, 7))], [(1, 8, "outlet")])
    solve(**PROBLEM, mesh=mesh)
    assert "the boundary 'outlet' has faces that touch no cell" in caplog.text
    with pytest.raises(InputError, match=r"outlet is not on the mesh.*Physical Surface"):
        solve(**PROBLEM, mesh=mesh, bc_outlet="dirichlet")
    solve(**PROBLEM, mesh=written(tmp_path, names=[(3, 1, "rock")]))
    assert "no cells in the group 'rock'" in caplog.text


@pytest.mark.parametrize("path", sorted(MESHES.glob("*.msh")), ids=lambda path: path.name)
def test_a_whole_mesh_draws_no_warning(caplog, path):
    solve(**PROBLEM | {"degree": 1}, mesh=path)
    assert not caplog.text


def test_a_compound_surface_and_a_file_saved_whole_draw_no_warning(tmp_path, caplog):
    solve(**PROBLEM, mesh=with_entity(tmp_path, 2, tag=100_001))
    saved_whole = [(kind, 0, nodes) for kind, _, nodes in FAN]
    solve(**PROBLEM, mesh=written(tmp_path, elements=saved_whole, names=[(2, 1, "domain")]))
    assert not caplog.text

"""The manual's commands, the scripts, the wheel, and `tldg doctor`."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import ENVIRONMENT
from truth import OPTIONS, ROOT, assert_same, attribute, is_an_integral

from tldg_petsc import load, ml, solve


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def bash(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"capture_output": True, "text": True, "timeout": 300, "stdin": subprocess.DEVNULL}
    return subprocess.run(["bash", "-ec", script], cwd=folder, env=ENVIRONMENT | {"PATH": path}, **options)


def test_the_tutorial_and_the_manuals_code(shell):
    done = bash("".join(blocks("tutorial.md", "sh")), shell.folder)
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr.lower(), done.stderr
    for page in ("tutorial.md", "python-api.md", "file-format.md"):
        code = "".join(block for block in blocks(page, "python") if "obstacle.h5" not in block)
        printed = shell("-c", code, python=True)
        assert printed.stderr == ""
        assert printed.stdout.splitlines() == re.findall("# prints: (.*)", code)
    promised = re.search(r"Cells +error.*", (ROOT / "docs" / "accuracy.md").read_text())[0]
    assert promised in done.stdout
    series = load(shell.folder / "slab.h5").series
    assert series["time"][-1] == 20
    assert series["mass"][40] + series["immobile_mass"][40] == pytest.approx(1, abs=1e-6)


def test_the_page_on_fitting(shell):
    done = bash("".join(blocks("fitting.md", "sh")), shell.folder)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("warning") == done.stderr.count("dropped 2 row") == 2, done.stderr
    assert all(line in done.stdout for line in blocks("fitting.md", "text")[0].splitlines())
    release = done.stdout.partition("problem:")[2]
    for name, true in (("kappa", 2e-3), ("alpha", 0.4), ("beta", 0.6)):
        low, high = map(float, re.search(rf"{name} .* 95%: (\S+) to (\S+)", release).groups())
        assert low < true < high


def test_the_page_on_geometry(shell):
    done = bash("".join(blocks("geometry.md", "sh")), shell.folder)
    assert done.returncode == 0
    assert done.stderr == ""
    assert (shell.folder / "obstacle.png").exists()


def test_the_page_on_cells(shell):
    done = bash("".join(blocks("cells.md", "sh")), shell.folder)
    assert done.returncode == 0
    assert done.stderr == ""
    assert all(line.partition(" (")[0] in done.stdout for line in blocks("cells.md", "text")[0].splitlines())


def test_the_gallery_has_every_example():
    page = runpy.run_path(str(ROOT / "scripts" / "gallery.py"))["page"]()
    assert page == (ROOT / "docs" / "gallery.md").read_text()
    assert all(f"gallery/{path.stem}.png" in page for path in OPTIONS.glob("*.opts"))


def test_links_in_the_manual():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"""(?:\]\(|src=")([^)#"]+)""", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


@pytest.mark.slow
def test_the_run_script_from_another_folder(tmp_path):
    done = bash(f"'{ROOT}/scripts/run' -n 2 -options_file '{OPTIONS}/gaussian.opts'", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "2 ranks" in done.stdout, done.stderr
    assert_same(tmp_path / "gaussian.h5", solve(options_file=OPTIONS / "gaussian.opts"))
    assert bash(f"'{ROOT}/scripts/run' -n two", tmp_path).returncode == 2


def test_the_wheel_works_outside_the_checkout(shell):
    pip = ["-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--target", "site"]
    shell(*pip, ROOT, python=True)
    site = {"env": {"PYTHONPATH": str(shell.folder / "site")}}
    assert str(shell.folder) in shell("-c", "import tldg_petsc; print(tldg_petsc.__file__)", python=True, **site).stdout
    shell("examples", "ex", **site)
    assert len(list((shell.folder / "ex").rglob("*.opts"))) == len(list(OPTIONS.rglob("*.opts")))
    shell("run", "-options_file", "ex/gaussian.opts", **site)
    assert "902 triangles" in shell("run", "-options_file", "ex/obstacle.opts", "-tldg_tol", 0.1, **site).stdout
    assert "All 12 reproducible rows agree" in shell("paper", 1, **site).stdout


def test_examples_keep_edited_files(shell):
    (shell.folder / "gaussian.opts").write_text("mine")
    assert "is kept" in shell("examples", ".").stdout
    assert (shell.folder / "gaussian.opts").read_text() == "mine"


def test_doctor_on_a_sound_installation(shell):
    assert "Ready to solve" in shell("doctor").stdout


COMPLEX = """
import numpy
__version__ = "3"
def init(arguments, comm): pass
"""
COMPLEX_PETSC = """
from numpy import complex128 as ScalarType, int32 as IntType
class Sys: hasExternalPackage = staticmethod(lambda name: False)
"""
SERIAL_H5PY = """
from types import SimpleNamespace as Space
__version__, version, get_config = "3", Space(hdf5_version="1"), lambda: Space(mpi=False)
"""


@pytest.mark.parametrize(
    ("files", "code", "advice", "refusal"),
    [
        ({"petsc4py.py": "raise ImportError('gone')"}, 1, "petsc4py does not import", "tldg doctor"),
        ({"petsc4py/__init__.py": COMPLEX, "petsc4py/PETSc.py": COMPLEX_PETSC}, 1, "complex", "complex128"),
        ({"h5py.py": SERIAL_H5PY}, 0, "goes through rank 0", None),
        ({"mpirun": '#!/bin/sh\nshift 2; "$@"; "$@"'}, 1, "belongs to another MPI", None),
    ],
)
def test_doctor_explains(shell, files, code, advice, refusal):
    for name, text in files.items():
        path = shell.folder / "mock" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        path.chmod(0o755)
    mock = str(shell.folder / "mock")
    environment = {"PYTHONPATH": f"{mock}:{ROOT}", "PATH": f"{mock}:{os.environ['PATH']}"}
    assert advice in shell("doctor", code=code, env=environment).stdout
    if refusal:
        shell.refuses("run", "-options_file", OPTIONS / "gaussian.opts", env=environment, naming=[refusal])


@pytest.mark.parametrize("name", ["compressed", "full"])
def test_files_of_format_1_open_and_restart(shell, name):
    for path in (ROOT / "tests" / "data" / "format_1").glob(f"{name}*.h5"):
        shutil.copy(path, shell.folder)
    path = shell.folder / f"{name}.h5"
    assert load(path).status == "stopped"
    assert load(path).u(0.3, 0) == pytest.approx(0.09)
    assert "from step 53" in shell("restart", path, ranks=2).stdout
    options = {"model": "mobile_immobile", "alpha": 0.5, "beta": 1, "cells": 3, "kappa": [1, 5, 2], "initial": "x^2"}
    expected = solve(**options, bc="dirichlet", probes=0.5, final_time=1, steps=80)
    assert_same(path, expected, since=3, fluxes_since=54, is_old=True)
    assert np.isnan(load(path).series["flux_xmin"][:54]).all()


def test_files_of_format_2_open_and_restart(shell):
    for path in (ROOT / "tests" / "data" / "format_2").iterdir():
        shutil.copy(path, shell.folder)
    assert "from step 53" in shell("restart", "faces.h5", ranks=2).stdout
    options = {"model": "mobile_immobile", "alpha": 0.5, "beta": 1, "edges_x": [0, 0.2, 0.5, 1], "velocity_x": "1 + x"}
    expected = solve(**options, initial="x^2", source_point=0.3, bc="dirichlet", final_time=1, steps=80)
    assert_same(shell.folder / "faces.h5", expected, fluxes_since=54, is_old=True)


def test_the_manuals_levels_example_stops_at_the_right_time():
    def largest_mean(t):  # of the cells at the centre; the source adds under 0.003
        return np.exp(-2 * t) * ml(0.5, -2 * np.pi**2 * t**0.5) * (16 / np.pi * np.sin(np.pi / 16)) ** 2

    t = float(re.search(r"prints: below 0.1 at t = (.*)", (ROOT / "docs" / "python-api.md").read_text())[1])
    assert largest_mean(t - 0.01) > 0.097 > largest_mean(t)


@pytest.mark.parametrize(("folder", "version"), [("format_3", 3), ("format_4", 4), ("format_5", 5), ("format_6", 6)])
def test_files_of_adaptive_runs_open_and_restart(shell, folder, version):
    for path in (ROOT / "tests" / "data" / folder).iterdir():
        shutil.copy(path, shell.folder)
    before = load(shell.folder / "run.h5")
    assert before.status == "stopped"
    assert attribute(before.path, "format_version") == version
    recorded = set(before.series)
    (shell.folder / "again.opts").write_text(attribute(before.path, "options"))
    assert "from step 0" not in shell("restart", "run.h5", ranks=2).stdout
    ours = load(shell.folder / "run.h5")
    expected = solve(options_file=shell.folder / "again.opts", tol=1e-8)
    for name in expected.series.keys() - {"steps", "iterations"}:
        if is_an_integral(name):
            assert np.isnan(ours.series[name]).all()
            continue
        levels = slice(-1 if "flux_" in name and name not in recorded else 0, None)
        np.testing.assert_allclose(ours.series[name][levels], expected.series[name][levels], atol=1e-4, err_msg=name)

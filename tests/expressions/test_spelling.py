"""Expressions and names as people who know other languages write them."""

import numpy as np
import pytest
from truth import words

from tldg_petsc import InputError
from tldg_petsc.expressions.parser import parse
from tldg_petsc.options.reader import gather
from tldg_petsc.options.resolve import resolve

X = np.array([0.0, 0.25, 0.5, 0.75])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x.^2", X**2),
        ("x.*(1-x)", X * (1 - X)),
        ("1./(1+x) + 2.^x + 2.**x", 1 / (1 + X) + 2 * 2**X),
        ("x ~= 0.5", X != 0.5),
        ("1.0d-3*x + 2.D0 + 1.5_dp", 1e-3 * X + 3.5),
        ("merge(1, 2, x.lt.0.5 .AND. x.gt.0)", [2, 1, 2, 2]),
        ("DEXP(-x)", np.exp(-X)),
        ("Sin[Pi*x]^2", np.sin(np.pi * X) ** 2),
        ("If[x < 0.5, 1.5*^-3, E^x]", np.where(X < 0.5, 1.5e-3, np.exp(X))),
        ("UnitStep[x - 0.5] + Boole[x > 0]", [0, 1, 2, 2]),
        ("np.sin(np.pi*x) + math.exp(x) + numpy.arctan(x)", np.sin(np.pi * X) + np.exp(X) + np.arctan(X)),
        ("np.clip(x, 0.1, 0.6)", np.clip(X, 0.1, 0.6)),
        *[(f"heaviside(x - 0.5, {value})", np.heaviside(X - 0.5, value)) for value in (0, 0.2, 0.5, 1)],
        ("1 if x<0.5 else 0", [1, 1, 0, 0]),
        ("x<0.5 ? 1 : 0", [1, 1, 0, 0]),
        ("x < 0.2 ? 1 : x < 0.6 ? 2 + x : 3", [1, 2.25, 2.5, 3]),
        ("x < 0.6 ? x > 0.2 && x < 0.3 ? 1 : 2 : 3", [2, 1, 2, 3]),
        ("1 + 2*max(x > 0.3 ? -1 : (1 - x), (x > 0.6 ? 1 : 0)) - x", [3, 2.25, 0.5, 2.25]),
        ("1 .+ x .- 2.0.*sin.(x) .- 1.e-1", 0.9 + X - 2 * np.sin(X)),
        ("(x .> 0.2) .& (x .<= 0.5) .| (x .== 0)", [1, 1, 1, 0]),
        ("x % 0.5", X % 0.5),
        ("SIN(X)", np.sin(X)),
    ],
)
def test_read_as_meant(text, expected):
    np.testing.assert_allclose(parse(text, "", "x")(x=X), expected, rtol=1e-15)


def test_a_lone_capital_is_its_variable():
    assert parse("exp(-T)*x", "", "xt")(x=2.0, t=1.0) == pytest.approx(2 / np.e)
    assert parse("t/T", "", "t", {"T": 4.0})(t=1.0) == 0.25


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("t/T", "-tldg_constants T=2"),
        ("sin(pi*x/X)", "-tldg_constants X=2"),
        ("K*x", "K would be read as k"),
        ("x<0.5 ? 1", "lacks its colon"),
        ("x[0]**2", "x, y and z"),
        ("0.8 % 0.5", "remainder or start a comment"),
        ("1 + x % was two", "comment"),
    ],
)
def test_what_is_ambiguous_is_named(text, advice):
    with pytest.raises(InputError, match=advice):
        parse(text, "", "xt", {"k": 1.0})


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("diffusivity", "kappa"),
        ("diffusivity_y", "kappa_y"),
        ("bc_left", "bc_xmin"),
        ("bc_right_value", "bc_xmax_value"),
        ("tmax", "final_time"),
    ],
)
def test_other_programs_names_for_options(name, meant):
    with pytest.raises(InputError, match=rf"Did you mean -tldg_{meant}\?"):
        resolve(gather(words(**{name: 1})))


def test_a_tab_in_yaml_is_named(tmp_path):
    (tmp_path / "a.yaml").write_text("tldg:\n  alpha: 0.5\n\tcells: 4\n")
    with pytest.raises(InputError, match=r"line 3.*tab"):
        gather(["-options_file", str(tmp_path / "a.yaml")])

"""A fit that frees only the memory's parameters builds one basis for all its trials."""

import numpy as np
import pytest

from tldg_petsc import fit, solve
from tldg_petsc.fitting.free import Free
from tldg_petsc.fitting.shared_basis import frees_only_memory
from tldg_petsc.options.reader import Entry
from tldg_petsc.time.reduced.model import ReducedModel

SLAB = {"model": "mobile_immobile", "lambda_": 0.5, "cells": 20, "degree": 4, "bc": "dirichlet", "probes": 0.5}
SLAB |= {"initial": "sin(pi*x)^3", "reduction": "krylov"}
TIMES = np.geomspace(0.01, 3, 30)


def observed():
    curve = solve(**SLAB | {"reduction": "none"}, alpha=0.4, capacity=2, times=TIMES).series["probes"][1:, 0]
    return TIMES, curve + 1e-4 * np.random.default_rng(0).standard_normal(len(TIMES))


@pytest.fixture
def models(monkeypatch):
    """The tolerance in time of each reduced model that is built, if that is not for an estimate in space."""
    built = []
    build = ReducedModel.__init__

    def counting(self, space, settings, *others):
        if settings.stepping.solve_margin == 1:
            built.append(settings.stepping.tol)
        build(self, space, settings, *others)

    monkeypatch.setattr(ReducedModel, "__init__", counting)
    return built


def test_the_memory_is_fitted_on_one_basis(models, caplog):
    found = fit(
        observed=observed(), free="alpha,capacity", **SLAB, alpha=0.1, capacity=1, source="x > 2", petsc={"ksp_typo": 1}
    )
    assert len(models) == 1
    assert found.models["problem"].parameters == pytest.approx({"alpha": 0.4, "capacity": 2}, rel=0.02)
    assert caplog.text.count("-ksp_typo") == 1
    assert caplog.text.count("source is zero") == 1


def test_a_free_kappa_needs_a_basis_for_each_trial(models):
    found = fit(observed=observed(), free="kappa", **SLAB, alpha=0.4, capacity=2, kappa=0.7)
    assert len(models) > 5
    assert found.models["problem"].parameters["kappa"] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("alpha", {"source": "x*t"}, True),
        ("alpha", {"source": "t^alpha"}, False),
        ("lambda", {"reaction": "-Lambda"}, False),
        ("kappa", {}, False),
        ("r", {"constants": "r=1, k=2", "rates": "r,10*r", "kappa": "k"}, True),
        ("r", {"constants": "r=1", "rates": "r,10*r", "kappa": "2*r"}, False),
        ("r", {"constants": "r=1, k=2*r", "kappa": "k"}, False),
        ("r", {"constants": "r=1", "alpha": "r", "initial": "x^alpha"}, False),
    ],
)
def test_a_parameter_that_reaches_the_operator_or_the_data_is_seen(name, options, expected):
    entries = {f"tldg_{key}": Entry(f"tldg_{key}", value) for key, value in options.items()}
    assert frees_only_memory(entries, [Free(name, 1.0, 0.0, 9.0, name == "r", 1.0)]) == expected

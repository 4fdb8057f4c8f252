"""A solver's shift may change during a run, and may differ from node to node."""

import numpy as np
import pytest

from tldg_petsc.api import _prepare
from tldg_petsc.runtime.parallel import managed
from tldg_petsc.simulation import Simulation


@pytest.mark.parametrize("solver", ["auto", "direct", "multigrid", "diagonalisation"])
@pytest.mark.parametrize(
    "options", [{"cells": 7}, {"cells": [4, 3]}, {"cells": [4, 3], "velocity_x": 2, "bc": "dirichlet"}]
)
def test_each_shift_is_solved_with(solver, options):
    settings, comm = _prepare(None, None, {}, {"alpha": 1, "dt": 1, "steps": 1, "order": 1, "solver": solver} | options)
    chance = np.random.default_rng(0)
    with managed(comm) as cleanup:
        simulation = Simulation(settings, comm, cleanup)
        space, solver = simulation.space, simulation.solver
        operator = space.matrix(0.0).convert("dense").getDenseArray().copy()
        b, x = solver.b, solver.x
        for shift in (3.0, chance.uniform(1, 50, space.size), 1e4):
            solver.set_shift(shift, pile_up=1)
            b[:] = load = chance.random(space.size)
            solver.solve(1)
            expected = np.linalg.solve(operator + np.diag(np.broadcast_to(shift, space.size)), load)
            np.testing.assert_allclose(x, expected, rtol=0, atol=1e-8 * np.abs(expected).max())

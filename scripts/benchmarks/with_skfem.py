"""Time scikit-fem to a relative error of 1e-5 on D^(1/2) u = div grad u in the unit disc, from 1 - r^2 to t = 1.

It takes graded L1 steps, each with a sparse LU. The element, the curved mesh, the grading and the number of steps are
the quickest that reach the error. Runs in the peers' environment, and writes disc.msh and rule.npz for our side.
"""

import itertools
import json
import math
import time
from importlib.metadata import version
from typing import Any

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from scipy.special import erfcx, j0, j1, jn_zeros
from skfem.models.poisson import laplace, mass

ALPHA = 0.5
MOST = 1e-5
ZEROS = jn_zeros(0, 200)


def exact(x: Any) -> Any:
    return j0(np.hypot(*x)[..., None] * ZEROS) @ (8 * erfcx(ZEROS**2) / (ZEROS**3 * j1(ZEROS)))


def run(refinements: int, degree: int, grading: float, steps: int) -> tuple[float, float]:
    """The time taken and the relative error."""
    began = time.perf_counter()
    basis = skfem.Basis(skfem.MeshTri2.init_circle(refinements), getattr(skfem, f"ElementTriP{degree}")())
    free = basis.complement_dofs(basis.get_dofs())
    stiffness, masses = (form.assemble(basis)[free][:, free].tocsc() for form in (laplace, mass))
    u = basis.project(lambda x: 1 - x[0] ** 2 - x[1] ** 2)[free]
    t = np.linspace(0, 1, steps + 1) ** grading
    increments = np.empty((steps, len(u)))
    for n in range(1, steps + 1):
        weights = -np.diff((t[n] - t[: n + 1]) ** (1 - ALPHA)) / np.diff(t[: n + 1]) / math.gamma(2 - ALPHA)
        load = masses @ (weights[-1] * u - weights[:-1] @ increments[: n - 1])
        increments[n - 1] = splu(stiffness + weights[-1] * masses, "MMD_AT_PLUS_A").solve(load) - u
        u = u + increments[n - 1]
    elapsed = time.perf_counter() - began
    whole = basis.zeros()
    whole[free] = u
    fine = skfem.Basis(basis.mesh, basis.elem, intorder=2 * degree + 2)
    true = exact(fine.global_coordinates().value)
    return elapsed, math.sqrt(np.sum(fine.dx * (fine.interpolate(whole).value - true) ** 2) / np.sum(fine.dx * true**2))


def write_for_us(refinements: int) -> None:
    basis = skfem.Basis(skfem.MeshTri2.init_circle(refinements), skfem.ElementTriP2(), intorder=8)
    with open("disc.msh", "w") as file:
        print(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{basis.N}", file=file)
        np.savetxt(file, np.column_stack([np.arange(basis.N) + 1, basis.doflocs.T, np.zeros(basis.N)]), "%.17g")
        print(f"$EndNodes\n$Elements\n{basis.nelems}", file=file)
        for i, nodes in enumerate(basis.element_dofs.T + 1, 1):
            print(i, 9, 0, *nodes, file=file)
        print("$EndElements", file=file)
    x = basis.global_coordinates().value.reshape(2, -1)
    np.savez("rule.npz", points=x.T, weights=basis.dx.ravel(), exact=exact(x))


def search() -> tuple[int, int, float, int]:
    """The cells may take 0.7 of the error, which leaves about as much for the steps."""
    grading = min((1.5, 2.0, 3.0), key=lambda grading: run(3, 3, grading, 40)[1])
    found = []
    for degree in (2, 3, 4):
        refinements = next(n for n in itertools.count(2) if steady_error(n, degree) < 0.7 * MOST)
        if refinements > 4:  # far behind, and slow to try
            continue
        steps = 100
        while (timed := run(refinements, degree, grading, steps))[1] > MOST:
            steps = round(steps * max(1.1, (timed[1] / MOST) ** 0.55))
        found.append((timed[0], (refinements, degree, grading, steps)))
    return min(found)[1]


def steady_error(refinements: int, degree: int) -> float:
    """In space alone: that of the slowest mode, which is nearly all of the solution at the end."""
    basis = skfem.Basis(skfem.MeshTri2.init_circle(refinements), getattr(skfem, f"ElementTriP{degree}")())
    load = skfem.LinearForm(lambda v, w: j0(ZEROS[0] * np.hypot(*w.x)) * ZEROS[0] ** 2 * v).assemble(basis)
    u = skfem.solve(*skfem.condense(laplace.assemble(basis), load, D=basis.get_dofs()))
    true = j0(ZEROS[0] * np.hypot(*basis.global_coordinates().value))
    return math.sqrt(np.sum(basis.dx * (basis.interpolate(u).value - true) ** 2) / np.sum(basis.dx * true**2))


best = search()
write_for_us(3)
title = f"scikit-fem {version('scikit-fem')} (P{best[1]}, {best[3]} L1 steps graded by {best[2]:g})"
print(json.dumps({"title": title, "time": min(run(*best)[0] for _ in range(2))}))

"""Time a scikit-fem script that inverts the Laplace transform of D^(1/2) u = div grad u on a contour.

Each node of the contour takes one complex sparse LU. The element, the mesh and the number of nodes are the quickest
that reach the error. The script runs in the peers' environment, and has two cases:

    with_skfem.py disc          The unit disc, from 1 - r^2 to t = 1, to 1e-5. It writes disc.msh and rule.npz for us.
    with_skfem.py decades N     The unit square with N^2 cells, at 200 levels from t = 1e-4 to 1, each to 1e-6.
"""

import itertools
import json
import math
import sys
import time
from importlib.metadata import version
from typing import Any

import numpy as np
import skfem
from scipy.optimize import minimize
from scipy.sparse.linalg import splu
from scipy.special import erfcx, j0, j1, jn_zeros
from skfem.models.poisson import laplace, mass

ALPHA = 0.5
MOST = 1e-5
ZEROS = jn_zeros(0, 200)


def exact(x: Any) -> Any:
    return j0(np.hypot(*x)[..., None] * ZEROS) @ (8 * erfcx(ZEROS**2) / (ZEROS**3 * j1(ZEROS)))


def talbot(count: int) -> tuple[Any, Any]:
    """Return the upper nodes and the weights for t = 1 (Trefethen, Weideman and Schmelzer, BIT 46, 2006)."""
    theta = np.pi * (np.arange(count) + 0.5) / count
    angle = 0.6407 * theta
    nodes = 2 * count * (0.5017 * theta / np.tan(angle) - 0.6122 + 0.2645j * theta)
    slopes = 0.5017 * (1 / np.tan(angle) - angle / np.sin(angle) ** 2) + 0.2645j
    return nodes, 2 * slopes / 1j


def hyperbola(count: int, angle: float, step: float, scale: float) -> tuple[Any, Any]:
    """Return the same for one hyperbola that serves a range of times (Weideman and Trefethen, Math. Comp. 76, 2007)."""
    x = 1j * step * (np.arange(count) + 0.5) - angle
    return scale * (1 + np.sin(x)), scale * step / np.pi * np.cos(x)


def inverted(stiffness: Any, masses: Any, load: Any, rule: tuple[Any, Any], times: Any) -> Any:
    """Return the solution at the times, as rows. The matrices are symmetric, so SuperLU needs no pivoting."""
    nodes, weights = rule
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    transforms = np.array([splu(stiffness + s**ALPHA * masses, **options).solve(load + 0j) for s in nodes])
    return (np.exp(np.outer(times, nodes)) * (weights * nodes ** (ALPHA - 1)) @ transforms).real


def system(basis: Any, initial: Any) -> tuple[Any, Any, Any, Any]:
    """Return the free unknowns, and the two matrices and the load of the initial state on those."""
    free = basis.complement_dofs(basis.get_dofs())
    stiffness, masses = (form.assemble(basis)[free][:, free].tocsc() for form in (laplace, mass))
    return free, stiffness, masses, skfem.LinearForm(lambda v, w: initial(*w.x) * v).assemble(basis)[free]


def run_disc(refinements: int, degree: int, count: int) -> tuple[float, float]:
    """Return the time taken and the relative error."""
    began = time.perf_counter()
    basis = skfem.Basis(skfem.MeshTri2.init_circle(refinements), getattr(skfem, f"ElementTriP{degree}")())
    free, stiffness, masses, load = system(basis, lambda x, y: 1 - x**2 - y**2)
    u = basis.zeros()
    u[free] = inverted(stiffness, masses, load, talbot(count), [1.0])[0]
    elapsed = time.perf_counter() - began
    fine = skfem.Basis(basis.mesh, basis.elem, intorder=2 * degree + 2)
    true = exact(fine.global_coordinates().value)
    return elapsed, math.sqrt(np.sum(fine.dx * (fine.interpolate(u).value - true) ** 2) / np.sum(fine.dx * true**2))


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


def disc() -> dict[str, Any]:
    write_for_us(3)
    found = []
    for choice in itertools.product((2, 3, 4), (2, 3, 4), range(3, 8)):
        elapsed, error = run_disc(*choice)
        if error <= MOST:
            found.append((elapsed, choice))
    elapsed, (_, degree, count) = min((min(run_disc(*own)[0] for _ in range(10)), own) for _, own in sorted(found)[:4])
    return {
        "title": f"scikit-fem {version('scikit-fem')} (P{degree}, {count} nodes of Talbot's contour)",
        "time": elapsed,
    }


def fewest_nodes(times: Any, most: float) -> tuple[Any, Any]:
    """Return the best hyperbola that gives the decay of every mode to this relative error, at all the times."""
    rates = np.geomspace(2 * np.pi**2, 1e7, 12)
    true = erfcx(np.outer(np.sqrt(times), rates))

    def error(parameters: Any, count: int) -> float:
        nodes, weights = hyperbola(count, *np.exp(parameters))
        with np.errstate(all="ignore"):
            factors = np.exp(np.outer(times, nodes)) * (weights * nodes ** (ALPHA - 1))
            found = (factors @ (1 / (nodes[:, None] ** ALPHA + rates))).real
        return float(np.log(np.nan_to_num(np.abs(found - true) / true[:, :1], nan=1e9).max()))

    for count in itertools.count(16, 2):
        best = minimize(error, np.log([0.9, 12 / count, 1.0]), (count,), "Nelder-Mead")
        if best.fun <= math.log(most):
            return hyperbola(count, *np.exp(best.x))
    raise AssertionError


def decades(cells: int) -> dict[str, Any]:
    times = np.geomspace(1e-4, 1, 200)
    rule = fewest_nodes(times, 1e-6)
    began = time.perf_counter()
    edges = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(edges, edges), skfem.ElementQuad2())
    _, stiffness, masses, load = system(basis, lambda x, y: np.exp(-30 * ((x - 0.4) ** 2 + (y - 0.6) ** 2)))
    levels = inverted(stiffness, masses, load, rule, times)
    elapsed = time.perf_counter() - began
    title = f"scikit-fem {version('scikit-fem')} (Q2, {len(load):,} unknowns, {len(rule[0])} nodes of one hyperbola)"
    return {"title": title, "time": elapsed, "norms": [math.sqrt(u @ (masses @ u)) for u in levels[[100, -1]]]}


print(json.dumps(disc() if sys.argv[1] == "disc" else decades(int(sys.argv[2]))))

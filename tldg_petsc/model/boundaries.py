"""Boundary conditions."""

from dataclasses import dataclass

from .functions import Constant, Function


@dataclass(frozen=True)
class Boundary:
    """The condition on one face of a box, or on one piece of a mesh's boundary.

    With g the `value`, r the `robin` coefficient, and n the outward normal, the kinds are:

        dirichlet   u = g
        neumann     kappa du/dn = g
        robin       kappa du/dn + r u = g
        flux        kappa du/dn - (b.n) u = g

    So in the last three, which are the natural conditions, a positive g is an inflow.
    """

    kind: str
    value: Function
    robin: float
    name: str = ""  # This is how the condition's option names the boundary, as in -tldg_bc_xmin.


PERIODIC = Boundary("periodic", Constant(0.0, ""), 0.0)

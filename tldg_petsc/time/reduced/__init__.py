"""Linear problems on a small basis, which is model order reduction by a rational Krylov method.

If the operator A is steady and the memory is the same everywhere, the Laplace transform of the problem is

    (S(s) C + A) u^ = the sum over j of  f_j(s) g_j^(s) b_j,

where C is the capacity at the nodes, and S is the symbol of the terms in time. The vectors b_j are few: the initial
state, and the part in space of each load. For all s, the solution then lies close to one subspace of a few dozen
dimensions. Galerkin's method on that subspace leaves a small system, whose transform is inverted at each level.

`transform` has S and the f_j, and `pieces` and `signals` have the g_j. `model` builds the basis, `inversion` solves the
small system along a `contour`, and `convergence` decides when the basis is large enough. `stepper` yields the levels,
and `scheme` takes adaptive steps instead if any of this fails.
"""

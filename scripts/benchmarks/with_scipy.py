"""The baseline that a user would write: sparse LU once, and the full history as one matrix-vector product a step.

It is given the solver's own matrix, and uses the same weights and corrected start of order 3, with BLAS on all cores.
Usage: with_scipy.py MATRIX.npz ALPHA STEPS
"""

import sys

import numpy as np
from scipy.sparse import csr_matrix, identity
from scipy.sparse.linalg import splu

data = np.load(sys.argv[1])
alpha = float(sys.argv[2])
steps = int(sys.argv[3])
initial = data["initial"]
shifted = csr_matrix((data["values"], data["columns"], data["starts"]))
stiffness = shifted - float(data["shift"]) * identity(len(initial))

bdf = [11 / 6, -3, 3 / 2, -1 / 3]
series = [bdf[0] ** alpha]
for n in range(1, steps + 1):
    series.append(sum(((alpha + 1) * i - n) * bdf[i] * series[n - i] for i in range(1, min(n, 3) + 1)) / (n * bdf[0]))
reversed_weights = steps**alpha * np.array(series[::-1])

solve = splu((stiffness + reversed_weights[-1] * identity(len(initial))).tocsc()).solve
load = -(stiffness @ initial)
start = {1: 1 + 11 / 12, 2: 1 - 5 / 12}
change = np.zeros((steps + 1, len(initial)))  # u^n - u0
for n in range(1, steps + 1):
    change[n] = solve(start.get(n, 1) * load - reversed_weights[-n - 1 : -1] @ change[:n])
print(np.linalg.norm(initial + change[-1]))

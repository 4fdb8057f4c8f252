"""Studies that consist of many runs: convergence under refinement, and the tables of the paper."""

"""Many runs: convergence, and the paper's tables."""

"""The KSP that solves each level, and its preconditioners."""

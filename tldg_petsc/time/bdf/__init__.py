"""Adaptive steps by backward differentiation formulas (BDF), with the memory as a sum of exponentials."""

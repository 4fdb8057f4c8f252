"""Least-squares fits of parameters to measurements.

A reach is a uniform stretch of stream or column, and is fitted quickly through its Laplace transform (`reach.py`). Any
other problem is fitted by running the solver (`problem.py`).
"""

"""Least-squares fits of parameters to measurements.

A reach is a uniform stretch of stream or column, and is fitted quickly through its Laplace transform (`reach.py`). Any
other problem is fitted by running the solver (`problem.py`). Both choose their rows in `observations.py`, take off the
background in `readings.py`, compare a model with the readings in `residuals.py`, and check the result in `checks.py`.
"""

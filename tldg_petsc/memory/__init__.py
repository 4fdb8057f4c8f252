"""The discretisation in time: models, weights, corrections and histories. NumPy only."""

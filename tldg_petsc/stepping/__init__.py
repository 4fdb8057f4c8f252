"""Discretisations in time. `interface.py` says what each offers."""

"""Discretisations in space. `interface.py` says what each offers."""

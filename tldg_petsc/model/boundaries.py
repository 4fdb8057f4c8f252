"""Boundary conditions."""

from dataclasses import dataclass

from .functions import Function


@dataclass(frozen=True)
class Boundary:
    kind: str
    value: Function
    robin: float
    name: str = ""  # of the face of a box

"""Chooses the scheme in time: uniform steps, adaptive steps, or a reduction to a small Krylov basis.

Only the chosen scheme is imported, because the imports take a noticeable part of a short run.
"""

from pathlib import Path

from ..model.settings import AdaptiveSteps, Settings
from ..runtime.parallel import Comm, on_root
from .interface import Scheme
from .reduced.payoff import obstacle_to_reduction


def scheme_for(settings: Settings, comm: Comm, restart: tuple[Path, str] | None = None) -> Scheme:
    """Return the scheme that the settings ask for. For a restart, give the history file and the run's id."""
    stepping = settings.stepping
    if not isinstance(stepping, AdaptiveSteps):
        from .cq.scheme import UniformScheme

        return UniformScheme(settings, stepping, comm, restart)
    from .bdf.checkpoint import read_state
    from .bdf.scheme import AdaptiveScheme

    checkpoint = on_root(comm, lambda: read_state(*restart)) if restart else None
    obstacle = obstacle_to_reduction(settings)
    if checkpoint and not checkpoint.has_basis:
        return AdaptiveScheme(settings, stepping, comm, checkpoint, obstacle or "the checkpoint is one of steps")
    if obstacle and not checkpoint:
        return AdaptiveScheme(settings, stepping, comm, None, obstacle)
    from .reduced.scheme import ReducedScheme

    return ReducedScheme(AdaptiveScheme(settings, stepping, comm, None, obstacle), checkpoint)

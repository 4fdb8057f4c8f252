"""Chooses between uniform and adaptive steps. The other scheme is not even imported, to save a short run that time."""

from pathlib import Path

from ..model.settings import AdaptiveSteps, Settings
from ..runtime.parallel import Comm
from .interface import Scheme


def scheme_for(settings: Settings, comm: Comm, restart: tuple[Path, str] | None = None) -> Scheme:
    """Return the scheme that the settings ask for. For a restart, give the history file and the run's id."""
    if isinstance(settings.stepping, AdaptiveSteps):
        from .bdf.scheme import AdaptiveScheme

        return AdaptiveScheme(settings, settings.stepping, comm, restart)
    from .cq.scheme import UniformScheme

    return UniformScheme(settings, settings.stepping, comm, restart)

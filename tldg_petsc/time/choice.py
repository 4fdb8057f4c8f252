"""The scheme that the settings ask for. The other is not even imported, which a short run would notice."""

from pathlib import Path

from ..model.settings import AdaptiveSteps, Settings
from ..runtime.parallel import Comm
from .interface import Scheme


def scheme_for(settings: Settings, comm: Comm, restart: tuple[Path, str] | None = None) -> Scheme:
    """`restart` has the history file and the run's id."""
    if isinstance(settings.stepping, AdaptiveSteps):
        from .bdf.scheme import AdaptiveScheme

        return AdaptiveScheme(settings, settings.stepping, comm, restart)
    from .cq.scheme import UniformScheme

    return UniformScheme(settings, settings.stepping, comm, restart)

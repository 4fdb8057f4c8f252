"""The options of a problem that is being fitted. Its levels are put at the times of the observations."""

import numpy as np

from ..model.functions import Array
from ..model.settings import Settings
from ..options.reader import Entries, Entry
from ..options.resolve import resolve
from ..options.table import PREFIX

# A fit starts with this tolerance, which is far below the noise of measurements. It is tightened if need be.
FIRST_TOL = 1e-5
# A fit chooses its own levels and accuracy, and stores nothing.
_REPLACED = (
    "final_time", "steps", "dt", "first_time", "times", "tol", "order", "start", "history", "history_tol",
    "history_memory", "max_final_time", "output", "snapshots", "snapshot_times", "gradient", "max_wall_time", "exact",
)  # fmt: skip


def for_times(entries: Entries, times: Array, tol: float) -> Entries:
    """Return the options with levels at these times, this tolerance, and no output."""
    kept = {name: entry for name, entry in entries.items() if name.removeprefix(PREFIX) not in _REPLACED}
    changes = {"times": np.unique(times[times > 0]), "tol": tol, "snapshots": 4, "space_check": "none"}
    return kept | {PREFIX + name: Entry(PREFIX + name, value) for name, value in changes.items()}


def settings_for(entries: Entries, times: Array) -> Settings:
    """Return the settings of the fit's first run."""
    return resolve(for_times(entries, times, FIRST_TOL), default_output=False)

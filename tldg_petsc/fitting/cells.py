"""The cells of a problem that is being fitted. They stay fixed from run to run, so that differences are smooth."""

from dataclasses import dataclass, field

import numpy as np

from ..model.functions import AXES
from ..model.problem import Problem
from ..options.reader import Entries, overridden
from ..options.resolve import resolve

# In each dimension, a fit asks for no tolerance in space below this. Data without noise would otherwise fill the RAM.
TIGHTEST_SPACE_TOL = {1: 1e-8, 2: 1e-5, 3: 1e-4}


@dataclass(frozen=True)
class ChosenCells:
    """The options with which a search has refined the user's cells. Without any, those cells are used as they are."""

    options: dict[str, object] = field(default_factory=dict)
    problem: Problem | None = None  # The search was made for this problem.

    def added_to(self, entries: Entries, domain_may_move: bool) -> Entries:
        """Return the entries with these cells. If a free constant has moved a box's ends, the edges move with them."""
        options = dict(self.options)
        if self.problem and domain_may_move:
            moved = resolve(entries, default_output=False).problem
            for name, old, new in zip(AXES, self.problem.axes, moved.axes):
                option = f"extra_edges_{name}"
                if option in options and (old.start, old.end) != (new.start, new.end):
                    options[option] = np.interp(np.array(options[option]), (old.start, old.end), (new.start, new.end))
        return overridden(entries, options)

"""Which snapshots have their error in space estimated, and how the estimates are reported.

A run and `tldg info` share this module. The estimates themselves come from the jumps between cells.
"""

from collections.abc import Sequence

# An error above this fraction of the solution's norm draws a warning. It would be plain to see in a plot.
TOO_LARGE = 0.03
# A solution below this fraction of its largest norm so far has decayed, and its shape no longer matters.
_NEGLIGIBLE = 1e-6
# The snapshots that are judged lie this many steps apart, which keeps the cost under 2% of a run.
_APART = 50


def judged(steps: Sequence[int]) -> list[int]:
    """Return those of the snapshots' steps whose error is estimated. The initial state is data, and is left out."""
    chosen: list[int] = []
    for step in steps:
        if step > 0 and (not chosen or step >= chosen[-1] + _APART or step == steps[-1]):
            chosen.append(step)
    return chosen


def relative(error: float, norm: float, largest_norm: float) -> float:
    """Return the error relative to the norm, or to a small fraction of the largest norm so far if that is more."""
    return error / max(norm, _NEGLIGIBLE * largest_norm) if error else 0.0


def describe(estimates: dict[float, float]) -> str:
    """Return one line that gives the last of the estimates by time, and the worst if that is much larger."""
    last = max(estimates)
    worst = max(estimates, key=estimates.__getitem__)
    text = f"error in space about {estimates[last]:.0e} of the norm at t = {last:g}"
    return text if estimates[worst] <= 1.5 * estimates[last] else f"{text}, and {estimates[worst]:.0e} at t = {worst:g}"


def complaint(estimate: float, t: float, on_a_mesh: bool) -> str:
    """Return the warning for an estimate that is `TOO_LARGE`."""
    cure = "more -tldg_cells or a higher -tldg_degree, or refine where it is steep with -tldg_edges_x"
    if on_a_mesh:
        cure = "-tldg_refine or a higher -tldg_degree, or mesh finer where it is steep"
    return (
        f"the cells cannot hold the solution at t = {t:g}: its jumps between them put the error at about "
        f"{estimate:.0%} of its norm. Use {cure}."
    )

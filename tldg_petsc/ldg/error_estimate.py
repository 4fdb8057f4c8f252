"""Which snapshots' errors in space are estimated, and what is said of them. A run and `tldg info` share it."""

from collections.abc import Sequence

TOO_LARGE = 0.03  # relative to the solution's norm
_NEGLIGIBLE = 1e-6  # relative to the largest norm so far: a solution below this has decayed, and its shape is moot
_APART = 50  # steps between the snapshots judged, which keeps the cost under 2% of a run


def judged(steps: Sequence[int]) -> list[int]:
    """Of the snapshots' steps, those worth judging. The initial state is data, not a result."""
    chosen: list[int] = []
    for step in steps:
        if step > 0 and (not chosen or step >= chosen[-1] + _APART or step == steps[-1]):
            chosen.append(step)
    return chosen


def relative(error: float, norm: float, largest_norm: float) -> float:
    return error / max(norm, _NEGLIGIBLE * largest_norm) if error else 0.0


def describe(estimates: dict[float, float]) -> str:
    """The estimates at some times, in a line."""
    last = max(estimates)
    worst = max(estimates, key=estimates.__getitem__)
    text = f"error in space about {estimates[last]:.0e} of the norm at t = {last:g}"
    return text if estimates[worst] <= 1.5 * estimates[last] else f"{text}, and {estimates[worst]:.0e} at t = {worst:g}"


def complaint(estimate: float, t: float, on_a_mesh: bool) -> str:
    cure = "more -tldg_cells or a higher -tldg_degree, or refine where it is steep with -tldg_edges_x"
    if on_a_mesh:
        cure = "-tldg_refine or a higher -tldg_degree, or mesh finer where it is steep"
    return (
        f"the cells cannot hold the solution at t = {t:g}: its jumps between them put the error at about "
        f"{estimate:.0%} of its norm. Use {cure}."
    )

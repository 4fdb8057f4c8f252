"""Redraw the two figures of Sun, Li and Zhao: the effect of lambda, alpha and t in their Examples 2 and 3.

Usage: python scripts/paper_figures.py [FOLDER]
The values held fixed in each panel are those of the paper's captions; the values that vary are chosen here.
"""

import sys
from pathlib import Path
from typing import Any

from tldg_petsc import solve
from tldg_petsc.post import canvas, curves, spacetime
from tldg_petsc.post.view import View

OPTIONS = Path(__file__).resolve().parent.parent / "options"
SYMBOLS = {"alpha": r"$\alpha$", "lambda_": r"$\lambda$", "final_time": "t"}


def panel(axes: Any, example: str, varied: str, values: list[float], **fixed: Any) -> None:
    for value in values:
        options: dict[str, Any] = fixed | {varied: value}
        result = solve(options_file=OPTIONS / example, **options)
        axes.plot(*curves.profile(result, -1), label=f"{SYMBOLS[varied]} = {value:g}")
    axes.set(xlabel="x", ylabel="u", title=", ".join(f"{SYMBOLS[name]} = {value:g}" for name, value in fixed.items()))
    axes.legend(frameon=False)
    axes.grid(alpha=0.25)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure, axes = canvas.panels(4, 2, 5, 3.5)
    example = "mittag_leffler.opts"
    panel(axes[0], example, "lambda_", [0, 0.5, 1, 2], alpha=0.5, final_time=1)
    panel(axes[1], example, "alpha", [0.2, 0.5, 0.7, 0.9], lambda_=2, final_time=1)
    panel(axes[2], example, "final_time", [0.1, 0.25, 0.5, 1], alpha=0.5, lambda_=2)
    spacetime.draw(axes[3:], [solve(options_file=OPTIONS / example, steps=1000, snapshots=50)], View([""]))
    canvas.save(figure, folder / "example_2.png")

    figure, axes = canvas.panels(4, 2, 5, 3.5)
    example = "gaussian.opts"
    panel(axes[0], example, "lambda_", [0, 2, 5, 10], alpha=0.5, final_time=0.1)
    panel(axes[1], example, "alpha", [0.2, 0.5, 0.8, 1], lambda_=2, final_time=0.1)
    for own, alpha in zip(axes[2:], (0.5, 0.8)):
        panel(own, example, "final_time", [0.02, 0.1, 0.25, 0.5], alpha=alpha, lambda_=2)
    canvas.save(figure, folder / "example_3.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))

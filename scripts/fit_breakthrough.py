"""Fit the shipped logger file, and say whether its tail is a power law."""

from pathlib import Path

import tldg_petsc

LOGGER = Path(__file__).resolve().parent.parent / "options" / "data" / "logger.csv"


def main() -> None:
    fit = tldg_petsc.fit(LOGGER, distance=120, start="22:30", background=1.8, columns="Time,Chloride")
    best = fit.models[fit.best]
    print(f"{fit.best}, with an RMS of {best.rms:.3g}")
    for name, value in best.parameters.items():
        ends = ("?" if end is None else f"{end:.4g}" for end in best.intervals[name])
        print(f"{name:12}{value:10.4g}   ({' to '.join(ends)})")
    print(*fit.remarks, sep="\n")


if __name__ == "__main__":
    main()

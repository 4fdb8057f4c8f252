"""Prints the outcome of `tldg fit`, and writes its JSON file and its picture."""

import argparse
import json

from ..fitting.outcome import Fit, Table
from ..post import canvas
from .arguments import replacing


def report_fit(fit: Fit, given: argparse.Namespace, names: list[str], quantity: str) -> None:
    """Report a fit as the arguments ask. The picture calls the curves by these `names`, and their axis `quantity`."""
    if given.json:
        with replacing(given.json) as partial:
            partial.write_text(json.dumps(fit.to_dict(), indent=2) + "\n")
    print(*fit.data_used, sep="\n")
    best_aic = fit.models[fit.best].aic
    for name, model in fit.models.items():
        if len(fit.models) == 1:
            comparison = ""
        elif name == fit.best:
            comparison = ", the best"
        else:
            comparison = f", {model.aic - best_aic:.1f} more"
        print(f"\n{name}: RMS {model.rms:.4g}, AIC {model.aic:.1f}{comparison}")
        _print_table(Table(model.parameters, model.intervals))
        for program, table in model.reports.items():
            print(f" In the terms of {program.upper()}{', which has no power law' if name == 'power_law' else ''}:")
            _print_table(table)
    print("", *fit.remarks, *_units_of_report(fit, given), sep="\n", flush=True)
    if given.plot:
        from ..post.fits import draw_fit

        curves = {name: model.fitted for name, model in fit.models.items()}
        account = fit._account
        figure = draw_fit(fit.times, fit.observed, account.censored, curves, names, account.time_unit, quantity)
        with replacing(given.plot) as partial:
            canvas.save(figure, partial, given.dpi)


def _units_of_report(fit: Fit, given: argparse.Namespace) -> list[str]:
    """Return a sentence on the unit of time in another program's parameters, unless it is known to be the second."""
    unit = fit._account.time_unit
    if not given.report or unit == "s":
        return []
    measurement = "--discharge" if given.report == "otis" else "--velocity"
    sentence = f"The rates, and {measurement}, are per unit of the file's time{f' ({unit})' if unit else ''}."
    return [sentence + (" OTIS itself takes them per second." if given.report == "otis" else "")]


def _print_table(table: Table) -> None:
    for name, value in table.parameters.items():
        print(f"  {name:14}{value:<13.5g}{_describe_interval(*table.intervals[name])}")


def _describe_interval(low: float | None, high: float | None) -> str:
    """Return the words for a 95% confidence interval. An end that the data do not determine is None."""
    if low is None:
        return "not determined" if high is None else f"95%: below {high:.4g}"
    if high is None:
        return f"95%: above {low:.4g}"
    return "fixed" if low == high else f"95%: {low:.5g} to {high:.5g}"

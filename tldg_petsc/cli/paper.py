"""Recompute the tables of Sun, Li and Zhao with the solver, beside the printed values."""

import itertools
import math
from collections.abc import Sequence

from ..errors import RunError
from ..studies.paper import Row, printed_rows, recompute
from . import launch
from .arguments import Parser

# These notes are printed in the headings of the tables that have these numbers.
_NOTES = {6: "the paper labels these rows with half their h", 12: "the printed alpha = 0.9 column does not reproduce"}


def main(arguments: Sequence[str]) -> None:
    parser = Parser("paper", __doc__)
    parser.add_argument("tables", nargs="*", type=int, metavar="TABLE", help="1 to 12; by default, all")
    tables = parser.parse_args(arguments).tables or range(1, 13)
    if not set(tables) <= set(range(1, 13)):
        parser.error("the paper's tables are numbered 1 to 12")
    world = launch.world()
    launch.start(None)
    from ..runtime.parallel import MPI, log

    log.disabled = True  # The paper's coarsest steps draw warnings that are beside the point here.
    rows = [row for row in printed_rows() if row["table"] in tables]
    for table, group in itertools.groupby(rows, lambda row: int(row["table"])):
        table_rows = list(group)
        # The rows are dealt out to the ranks in turn, and each rank solves its own alone.
        errors = world.allgather([recompute(row, MPI.COMM_SELF) for row in table_rows[world.rank :: world.size]])
        for i, row in enumerate(table_rows):
            row["our_error"] = errors[i % world.size][i // world.size]
            row["difference"] = abs(row["our_error"] / row["printed_error"] - 1)
        if world.rank == 0:
            print(_table(table, table_rows), flush=True)
    # A row that cannot be reproduced has NaN for its tolerance, and is left out.
    agreements = [row["difference"] <= row["rel_tolerance"] for row in rows if row["rel_tolerance"] > 0]
    if not all(agreements):
        raise RunError(f"only {sum(agreements)} of {len(agreements)} reproducible rows agree within their tolerance.")
    if world.rank == 0:
        print(f"All {len(agreements)} reproducible rows agree within their tolerance.")


def _table(number: int, rows: list[Row]) -> str:
    """Return the text of one table, which sets our errors and their orders beside the printed ones."""
    in_time = rows[0]["measure"] == "point_in_time"
    measure = "error at x = 2h, L2 in time; orders in dt" if in_time else "L2 error at the end; orders in h"
    note = f" ({_NOTES[number]})" if number in _NOTES else ""
    lines = [
        f"Table {number}: Example {rows[0]['example']:.0f}, {measure}{note}",
        "  k  q  alpha  lambda  cells  steps          ours  order       printed  order  difference",
    ]

    def case(row: Row) -> tuple[float, ...]:
        return row["degree"], row["alpha"], row["lambda"]

    for _, group in itertools.groupby(sorted(rows, key=case), case):
        # An order compares a row with the coarser one before it, so the first row of each case has none.
        for coarser, row in itertools.pairwise([{}, *group]):
            line = "{degree:3.0f}{order:3.0f}{alpha:7g}{lambda:8g}{cells:7.0f}{steps:7.0f}".format_map(row)
            for column in ("our_error", "printed_error"):
                order = ""
                if coarser:
                    ratio = coarser["dt"] / row["dt"] if in_time else row["cells"] / coarser["cells"]
                    order = f"{math.log(coarser[column] / row[column], ratio):.2f}"
                line += f"{row[column]:14.6e}{order:>7}"
            verdict = "  OUTSIDE TOLERANCE" if row["difference"] > row["rel_tolerance"] else ""
            lines.append(f"{line}{row['difference']:12.1e}{verdict}")
    return "\n".join(lines) + "\n"

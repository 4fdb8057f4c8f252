"""What is particular to some makers of loggers. Most exports are plain tables, and need none of this."""

import re

from .cells import Row

# Solinst and YSI put the fraction of a second in a column after the time. These are its names, with its unit.
FRACTIONS_OF_SECONDS = {"ms": 1e-3, "100 ms": 0.1, "time (fract. sec)": 1.0}
_XLE_CHANNEL = re.compile(r"<Ch\d+_data_header>.*?<Identification>(.*?)</.*?<Unit>(.*?)</", re.DOTALL)
_XLE_READING = re.compile(r"<Log\b[^>]*>(.*?)</Log>", re.DOTALL)
_XLE_CELL = re.compile(r"<(?:Date|Time|ms|ch\d+)(?:\s*/>|>([^<]*))")
_LEV_CHANNEL = re.compile(r"(?i)\[CHANNEL \d+ from data header\]\s*Identification\s*=(?:\d+:)?([^\r\n]*)")


def without_serial_numbers(name: str) -> str:
    """Return the name of a column without the serial numbers that HOBOware adds to it."""
    return name.partition(" (LGR S/N")[0]


def without_campbell_headings(rows: list[Row]) -> list[Row]:
    """Return the rows with only the names left of the four lines that head a file in Campbell Scientific's TOA5 format.

    The other lines describe the logger, the units and the processing, and could pass for data or for names.
    """
    is_toa5 = len(rows) > 4 and rows[0].cells[:1] == ["TOA5"]
    return [rows[1], *rows[4:]] if is_toa5 else rows


def solinst_rows(text: str) -> list[Row] | None:
    """Return the header and the readings in one of Solinst's own formats, .xle or .lev, or None for any other text."""
    if "<Body_xle" in text[:1000]:
        return _rows_of_xle(text)
    if text.startswith("Data file for DataLogger"):
        return _rows_of_lev(text)
    return None


def _rows_of_xle(text: str) -> list[Row]:
    channels = [f"{name.strip()} ({unit.strip()})" for name, unit in _XLE_CHANNEL.findall(text.partition("<Data>")[0])]
    rows = [Row(1, ["Date", "Time", *(["ms"] if "<ms>" in text else []), *channels])]
    line = 1
    position = 0
    for reading in _XLE_READING.finditer(text):
        line += text.count("\n", position, reading.start())
        position = reading.start()
        rows.append(Row(line, [cell.strip() for cell in _XLE_CELL.findall(reading[1])]))
    return rows


def _rows_of_lev(text: str) -> list[Row]:
    settings, _, data = text.partition("[Data]")
    header = Row(1, ["Date", "Time", *(name.strip() for name in _LEV_CHANNEL.findall(settings))])
    rows = [Row(number, line.split()) for number, line in enumerate(data.split("\n"), 1 + settings.count("\n"))]
    # The section begins with the number of readings, and ends with a line of words.
    return [header, *(row for row in rows if len(row.cells) > 2 and row.cells[0][0].isdecimal())]

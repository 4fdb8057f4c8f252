"""Loggers' exports, workbooks, MATLAB files, blocks, and files without times. All the samples are made up here."""

import datetime
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat
from test_measured import TIMES, VALUES, is_clean, lines, read, read_file

from tldg_petsc import InputError, load, solve
from tldg_petsc.io.measured.window import describe_time

# The record runs through midnight, on a date whose day and month could be swapped.
STAMPS = [datetime.datetime(2024, 6, 5, 23, 59, 55) + datetime.timedelta(seconds=i / 2) for i in range(20)]
READINGS = [100 + 1.25 * i for i in range(20)]


def rows(pattern, every=2):
    """The rows of an export. A pattern may use the count n, the stamp t, its milliseconds ms and the reading c."""
    chosen = list(zip(STAMPS, READINGS))[::every]
    return "".join(pattern.format(n=n, t=t, ms=t.microsecond // 1000, c=c) + "\n" for n, (t, c) in enumerate(chosen, 1))


SERIAL = "(LGR S/N: 123, SEN S/N: 123)"
HOBO = f'"Plot Title: weir"\n"#","Date Time, GMT-04:00","Low Range, \u00b5S/cm {SERIAL}","Temp, C {SERIAL}","Stopped"\n'
SOLINST = "Serial_number:\n1070001\nProject ID:\nweir\nLEVEL\nUNIT: m\nOffset: 0.000000 m\nCONDUCTIVITY\nUNIT: uS/cm\n"
KOR = "sep=,\nKorEXO MEASUREMENT DATA FILE EXPORT\n\nFILE CREATED:,6/7/2024 10:12:33 PM\n\n,,,MEAN VALUE:,99.1,111.9\n"
KOR += ",,,STANDARD DEVIATION:,3.1,7.4\n\n,,,SENSOR SERIAL NUMBER:,18K100001,18K100001\n"
XLE = "<Ch{}_data_header><Identification>{}</Identification><Unit>{}</Unit></Ch{}_data_header>\n"
EXPORTS = {
    "HOBOware": (
        HOBO + rows("{n},{t:%m/%d/%y %I:%M:%S %p},{c},9.5,") + "11,06/06/24 12:01:00 AM,,,Logged\n",
        "Low Range",
    ),
    "HOBOware, year first": (HOBO + rows("{n},{t:%y.%m.%d %H:%M:%S},{c},9.5,"), "Date Time,Low Range"),
    "HOBOconnect": (
        "#,Date-Time (PDT),Ch: 1 - Temperature   (C ),Ch: 2 - Conductivity   (uS/cm)\n"
        + rows("{n},{t:%m/%d/%Y %H:%M:%S},9.5,{c}"),
        "Date-Time,Conductivity",
    ),
    "TOA5": (
        '"TOA5","weir","CR1000","4711","CR1000.Std.32","CPU:weir.CR1","815","Fast"\n"TIMESTAMP","RECORD","Cond_Avg"\n'
        '"TS","RN","uS/cm"\n"","","Avg"\n'
        + rows('"{t:%Y-%m-%d %H:%M:%S}.{ms}",{n},{c}', 1).replace("06 00:00:00.0", "05 24:00:00")
        + '"2024-06-06 00:01:00",21,"NAN"\n',
        None,
    ),
    "Solinst": (
        SOLINST + "Date,Time,ms,LEVEL,CONDUCTIVITY\n" + rows("{t:%m/%d/%Y},{t:%I:%M:%S %p},{ms},1.5,{c}", 1),
        "Time,conductivity",
    ),
    "Solinst's .xle": (
        '<?xml version="1.0" ?>\n<Body_xle>\n'
        + XLE.format(1, "LEVEL", "m", 1)
        + XLE.format(2, "CONDUCTIVITY", "uS/cm", 2)
        + "<Data>\n"
        + rows(
            '<Log id="{n}">\n<Date>{t:%Y/%m/%d}</Date><Time>{t:%H:%M:%S}</Time><ms>{ms}</ms>'
            "<ch1>1.5</ch1><ch2>{c}</ch2></Log>",
            1,
        )
        + "</Data></Body_xle>",
        "Conductivity",
    ),
    "Solinst's .lev": (
        "Data file for DataLogger.\n[CHANNEL 1 from data header]\n Identification =LEVEL\n Range =10.000 m\n"
        "[CHANNEL 2 from data header]\n Identification =1: Conductivity\n[Data]\n10\n"
        + rows("{t:%Y/%m/%d %H:%M:%S}.0   1.500  {c}")
        + "END OF DATA FILE OF DATALOGGER FOR WINDOWS\n",
        "Conductivity",
    ),
    "KorEXO": (
        KOR
        + "Date (MM/DD/YYYY),Time (HH:mm:ss),Time (Fract. Sec),Site Name,Cond \u00b5S/cm,SpCond \u00b5S/cm\n"
        + rows("{t:%m/%d/%Y},{t:%H:%M:%S},0.{ms},weir,99.1,{c}", 1),
        "Time,SpCond",
    ),
    "Kor, newest first": (
        "TIME (h:mm:ss tt),DATE (M/d/yyyy),SITE NAME,SPCOND \u00b5S/CM\n"
        + "".join(rows("{t:%I:%M:%S %p},{t.month}/{t.day}/{t.year},weir,{c}").splitlines(True)[::-1]),
        None,
    ),
    "EcoWatch": (
        '"=====","====","====","===="\n"  Date","  Time"," Temp","SpCond"\n"y/m/d","hh:mm:ss"," C","uS/cm"\n'
        '"-----","----","----","----"\n' + rows("{t:%y/%m/%d},{t:%H:%M:%S},9.5,{c}"),
        "Date,SpCond",
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_a_loggers_export(tmp_path, name):
    found = read(tmp_path, *EXPORTS[name], encoding="utf-16" if "Kor" in name else "cp1252")
    every = 20 // len(found.times)
    assert found.values[:, 0].tolist() == READINGS[::every]
    assert (found.times - found.times[0]).tolist() == [i / 2 for i in range(0, 20, every)]
    assert describe_time(found.times[0], found) == "2024-06-05 23:59:55"


def test_the_header_gives_the_zone_and_the_order(tmp_path):
    assert read(tmp_path, *EXPORTS["HOBOware"]).calendar.zone == -4 * 3600
    found = read(tmp_path, "Date (MM/DD/YYYY),c\n01/02/2024,1\n02/02/2024,2\n")
    assert np.diff(found.times) == 31 * 86400


@pytest.mark.parametrize(
    ("morning", "evening"), [("{} fm", "{} em"), ("{} a. m.", "{} p. m."), ("\u4e0a\u5348{}", "\u4e0b\u5348{}")]
)
def test_halves_of_the_day_in_other_languages(tmp_path, morning, evening):
    stamps = [morning.format("11:59:00"), *map(evening.format, ("12:00:00", "12:01:00", "12:29:00"))]
    found = read(tmp_path, "Time,c\n" + lines([f"06/20/24 {stamp}" for stamp in stamps]))
    assert is_clean(found)
    assert describe_time(found.times[-1], found) == "2024-06-20 12:29:00"


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, table in sheets.items():
        sheet = book.create_sheet(title)
        for row in table:
            sheet.append(list(row))
    book.save(path)
    return path


def test_a_sheet_is_chosen(tmp_path):
    path = workbook(tmp_path / "book.xlsx", Up=zip(TIMES, TIMES), Down=zip(TIMES, VALUES))
    for selection in ({"sheet": "down"}, {"sheet": "2"}, {"columns": "1,2,sheet=Down", "sheet": "Up"}):
        assert is_clean(read_file(path, **selection))
    for sheet, naming in (("", "Up, Down. Choose one with --sheet"), ("Mid", "no sheet Mid")):
        with pytest.raises(InputError, match=naming):
            read_file(path, sheet=sheet)


def test_a_workbooks_times_pass_midnight(tmp_path):
    stamps = [datetime.time(23, 59), *(datetime.datetime(1900, 1, 1, 0, minute) for minute in (0, 1, 29))]
    assert is_clean(read_file(workbook(tmp_path / "book.xlsx", Night=zip(stamps, VALUES))))


@pytest.mark.parametrize(("stored", "is_calculated"), [("", False), ("0", False), ("7", True)])
def test_formulas_that_were_never_calculated(tmp_path, stored, is_calculated):
    plain = workbook(tmp_path / "plain.xlsx", Data=[("t", "c", "raw"), *((t, "=2*3.5", 1.5) for t in TIMES)])
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path := tmp_path / "book.xlsx", "w") as target:
        for name in source.namelist():
            text = source.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            target.writestr(name, text.replace("<v></v>", f"<v>{stored}</v>"))
    assert read_file(path, "t,raw").values.max() == 1.5
    if is_calculated:
        assert read_file(path, "t,c").values.min() == 7
    else:
        with pytest.raises(InputError, match="line 2: its formulas were never calculated"):
            read_file(path, "t,c")


def test_matlab_files(tmp_path):
    path = tmp_path / "data.mat"
    for variables, columns in (
        ({"c": VALUES, "time": TIMES, "distance": 80}, None),
        ({"data": np.column_stack([TIMES, VALUES])}, None),
        ({"data": np.array([TIMES, TIMES, VALUES])}, "1,3"),
        ({"up": {"t": [1, 2], "c": [3, 4]}, "down": {"t": TIMES, "c": VALUES}}, "down.t,down.c"),
        ({"t": 739408.5 + np.array(TIMES) / 86400, "c": VALUES}, "t,c"),
    ):
        savemat(path, variables)
        assert is_clean(found := read_file(path, columns))
    assert describe_time(found.times[0], found) == "2024-06-05 12:00:00"
    savemat(path, {"data": np.column_stack([TIMES * 2, [9, 8, 7, 6, *VALUES]])}, format="4")
    assert is_clean(read_file(path, "block=2"))
    savemat(path, {"t": TIMES, "c": [1, 2]})
    with pytest.raises(InputError, match="t has 4, c has 2"):
        read_file(path)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match="not a readable MATLAB file"):
        read_file(path)


def test_a_matlab_file_of_version_7_3(tmp_path):
    with h5py.File(path := tmp_path / "data.mat", "w", userblock_size=512) as file:
        file["data"] = np.array([TIMES, VALUES])
        file["data"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert is_clean(read_file(path))


OTHER = lines([5, 65, 125, 900], [9, 8, 7, 6])


@pytest.mark.parametrize(
    ("text", "naming"),
    [
        ("# station A\n" + OTHER + "# station B\n" + lines(), "time starts again at line 7"),
        ("t,c\n" + OTHER + lines() + OTHER.replace("5,", "6,"), "lines 6 and 10, so it has 3 blocks"),
        ("t,c\n" + OTHER + "\nt,c\n" + lines(), "time starts again at line 8"),
        ("t,c\n" + OTHER + "t,temperature,c\n" + lines(values=[f"9,{own}" for own in VALUES]), "other names .* line 6"),
    ],
)
def test_blocks_are_named_and_can_be_chosen(tmp_path, text, naming):
    with pytest.raises(InputError, match=naming):
        read(tmp_path, text, "1,2")
    assert read(tmp_path, text, "block=1").values[:, 0].tolist() == [9, 8, 7, 6]
    assert is_clean(read(tmp_path, text, "t,c,block=2" if "t,c" in text else "block=2"))


def test_stations_that_share_their_times_and_their_first_readings(tmp_path):
    text = lines(range(8), [0, 0, 0, 4, 2, 1, 0, 0]) + lines(range(8), [0, 0, 0, 0, 3, 2, 1, 0])
    with pytest.raises(InputError, match="again at line 9"):
        read(tmp_path, text)


def test_what_is_not_a_second_block(tmp_path):
    assert len(read(tmp_path, OTHER + lines(), "block=all").times) == 8
    assert is_clean(read(tmp_path, lines() + lines()))
    assert is_clean(read(tmp_path, "t,c\n" + lines(TIMES[:2]) + "t,c\n" + lines(TIMES[2:], VALUES[2:])))
    times = [*range(20), *np.arange(15.5, 40)]
    assert "steps back at line 21" in read(tmp_path, lines(times, times)).notes[0]
    assert len(read(tmp_path, lines(range(9), range(9)) + "-9999,-9999\n" + lines(range(9, 18), range(9))).times) == 18
    misplaced = [0, 1, 2, *range(4, 11), 3, *range(11, 22)]
    assert not read(tmp_path, lines(misplaced, misplaced)).notes
    two_lines = "Time,EC\nminutes,uS/cm\n"
    assert is_clean(read(tmp_path, two_lines + OTHER + two_lines + lines(), "block=2"))
    shuffled = np.random.default_rng(0).permutation(5000)
    assert not read(tmp_path, lines(shuffled, shuffled)).notes


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("0.5\n1.5\nNA\n2.5\n", None),
        ("Logger 7\nEC (uS)\n0.5\n1.5\n\n2.5\nEnd\n", None),
        ("EC\n0,5\n1,5\n# moved\nNA\n2,5\n", None),
        ("0.5\n\n1.5\n\nNA\n\n2.5\n", None),
        ("T,EC\n9,0.5\n#N/A,1.5\n9,\n9,2.5\n", "EC"),
        ("No,EC\n1,0.5\n2,1.5\n3,\n4,2.5\n", None),
        ("Clock,T,EC\n10:00,9,0.5\n10:00,9,1.5\n10:00,9,-9999\n10:00,9,2.5\n", "EC"),
    ],
)
def test_a_missing_reading_keeps_its_place_at_an_interval(tmp_path, text, columns):
    found = read(tmp_path, text, columns, interval=5)
    assert found.times.tolist() == [0, 5, 15]
    assert found.values[:, 0].tolist() == [0.5, 1.5, 2.5]


@pytest.mark.parametrize("text", ["c\nNA\nNA\n1.5\n2.5\n", "c\n\n\n1.5\n2.5\n", "T,c\n,\n9,\n9,1.5\n9,2.5\n"])
def test_the_first_readings_at_an_interval_may_be_missing(tmp_path, text):
    assert read(tmp_path, text, "c", interval=5).times.tolist() == [10, 15]


@pytest.mark.parametrize("form", ["keywords", "suffix", "MATLAB", "flags"])
def test_a_table_of_a_run_takes_a_sheet_and_an_interval(shell, form):
    path = workbook(shell.folder / "pump.xlsx", Other=zip([5, 5, 5]), Pump=zip([0, 2, 0]))
    savemat(shell.folder / "pump.mat", {"t": [0, 0.5, 1], "q": [0, 2, 0]})
    problem = {"alpha": 1, "cells": 1, "degree": 0, "final_time": 1, "tol": 1e-8}
    if form == "flags":
        words = [word for name, value in problem.items() for word in (f"-tldg_{name}", value)]
        assert shell("run", *words, "-tldg_source", path, "--sheet", "Pump", "--interval=0.5").stderr == ""
        shell("restart", "tldg.h5")
        result = load(shell.folder / "tldg.h5")
    else:
        sources = {"suffix": f"{path}:sheet=Pump,interval=0.5", "MATLAB": f"{shell.folder / 'pump.mat'}:t,q"}
        result = solve(
            **problem,
            **{"source": sources[form]} if form in sources else {"source": path, "sheet": "Pump", "interval": 0.5},
        )
    assert result.series["mass"][-1] == pytest.approx(1, rel=1e-6)

import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tldg_petsc import InputError
from tldg_petsc.io.measured import cells
from tldg_petsc.io.measured.reader import read_measured
from tldg_petsc.io.measured.selection import Selection
from tldg_petsc.io.measured.window import describe_time, end_time, first_time, start_time

TIMES = [0, 60, 120, 1800]
VALUES = [0.5, 1234.25, -0.125, 3]


def read_file(path, columns=None, **settings):
    return read_measured(path, "--table", Selection(**settings).with_columns(columns, "--table"))


def read(tmp_path, text, columns=None, encoding="utf-8", **settings):
    (path := tmp_path / "table.csv").write_bytes(text.encode(encoding))
    return read_file(path, columns, **settings)


def lines(times=TIMES, values=VALUES, between=","):
    return "".join(f"{t}{between}{value}\n" for t, value in zip(times, values))


def is_clean(found):
    return (found.times - found.times[0]).tolist() == TIMES and found.values[:, 0].tolist() == VALUES


COMMAS = ["0,5", "1234,25", "-0,125", "3"]
CLOCK = ["23:59:00", "00:00:00", "00:01:00", "00:29:00"]
SAVED = {
    "bare": lines(),
    "tabs": "t\tc\n" + lines(between="\t"),
    "spaces": "# time (s)   c (mg/L)\n" + lines(between="    "),
    "decimal commas": "t;c\n" + lines(values=COMMAS, between=";"),
    "those and spaces": lines(values=COMMAS, between=" "),
    "those in quotes": lines(values=[f'"{value}"' for value in COMMAS]),
    "thousands": lines(["0", "60", "120", "1.800"], ["0,5", "1.234,25", "-0,125", "3"], ";"),
    "thousands in quotes": lines(["0", "60", "120", '"1,800"'], ["0.5", '"1,234.25"', "\u22120.125", "3"]),
    "titles and units": "Site 4, left bank\nSerial,20417\n\ntime,c\ns,\u00b5g/L\n" + lines() + "\nEnd of data\n",
    "settings": "Title: a creek\nXUnit: time [s]\nSize: 1000x575\n\n" + lines(between=" "),
    "a counter": ",t,c\n" + "".join(f"{i},{row}\n" for i, row in enumerate(lines().split())),
    "a column of text": "site,t,c\n" + "".join(f"upper,{row}\n" for row in lines().split()),
    "named by its distance": "time,38\n" + lines(),
    "R": '"t" "c"\n' + "".join(f'"{i}" {row}\n' for i, row in enumerate(lines(between=" ").splitlines(), 1)),
    "an unnamed Series": ",0\n" + lines(),
    "a separator at the end": "No;t;c\n"
    + "".join(f"{i};{row};\n" for i, row in enumerate(lines(between=";").split(), 1)),
    "a note over two lines": "t,note,c\n" + lines(values=[f'"pump\nchecked",{value}' for value in VALUES]),
    "a last note over lines": "t,c,note\n" + lines(values=[f'{value},"a, b\n\n1,2"' for value in VALUES]),
    "a total": "t,c\n" + lines() + "Total,1237.625\n",
    "ditto marks": "t,c,note\n" + lines(values=[f'{value},"' for value in VALUES]),
    "percentages": "t,c\n" + lines(values=[f"{value} %" for value in VALUES]),
    "a stopwatch": "Time (mm:ss),c\n" + lines(["00:00", "01:00", "02:00", "30:00"]),
    "swapped": "c,time\n" + lines(VALUES, TIMES),
    "backwards": lines(TIMES[::-1], VALUES[::-1]),
    "remarks": lines(values=[f"{value}  # checked" for value in VALUES]).replace("\n", "\r\n"),
    "midnight": lines(CLOCK),
    "midnight, unsorted": "".join(lines(CLOCK).splitlines(True)[i] for i in (2, 0, 3, 1)),
    "half days": lines(["11:59 PM", "12:00 AM", "12:01 AM", "12:29 AM"], between=" "),
    "ISO": lines([f"2024-{day}T{time}Z" for day, time in zip(["02-29", *["03-01"] * 3], CLOCK)]),
    "summer time": lines(["2024-03-31 01:59+01:00", *(f"2024-03-31 03:{m:02}+02:00" for m in (0, 1, 29))]),
    "day first": lines([f"{day}/03/2024;{time}" for day, time in zip([12, 13, 13, 13], CLOCK)], between=";"),
    "month first": lines([f"3/{day}/24 {time}" for day, time in zip([12, 13, 13, 13], CLOCK)], between=" "),
    "dotted": lines([f"{day}.03.2024 {time}" for day, time in zip([1, 2, 2, 2], CLOCK)]),
    "named months": lines([f"{day}-Mar-2024 {time}" for day, time in zip([1, 2, 2, 2], CLOCK)]),
    "one day": lines([f"01/02/2024 10:{minute:02}" for minute in (0, 1, 2, 30)]),
}


@pytest.mark.parametrize("name", SAVED)
def test_as_people_save_it(tmp_path, name):
    assert is_clean(read(tmp_path, SAVED[name]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_names(tmp_path, encoding):
    text = "Zeit [s];T (\u00b0C);Leitf\u00e4higkeit (\u00b5S)\n" + lines(values=[f"9;{v}" for v in COMMAS], between=";")
    for columns in ("zeit,leitf\u00e4higkeit", "1,3", ("Zeit [s]", 3)):
        found = read(tmp_path, text, columns, encoding)
        assert is_clean(found)
        assert found.time_unit == "s"
        assert not found.notes


def test_dropped_rows_are_counted(tmp_path):
    found = read(tmp_path, "t,c\n0,0.5\n\n10,NA\n20,-9999\n30,\n60,1234.25\n60,1234.25\nt,c\n120,-0.125\n1800,3\n")
    assert is_clean(found)
    assert "dropped 5 row(s): 3 without a value, 1 repeated, 1 of text" in found.notes[0]


def test_a_first_row_without_a_time_is_counted_too(tmp_path):
    assert "1 without a value" in read(tmp_path, "t,c\nNA,7\n" + lines()).notes[0]


def test_semicolons_settle_a_column_of_three_decimals(tmp_path):
    assert read(tmp_path, "0;1,841\n1;12,500\n2;3,000\n").values[:, 0].tolist() == [1.841, 12.5, 3]


def test_names_stay_over_their_columns(tmp_path):
    rows = [f"{i},{t},9,{value},," for i, (t, value) in enumerate(zip(TIMES, VALUES), 1)]
    assert is_clean(read(tmp_path, "\n".join(['"#","t","Low, uS","Full, uS","Stopped","End"', *rows]), "t,Full"))
    rows = [f'"{i}" {t} 9 {value}' for i, (t, value) in enumerate(zip(TIMES, VALUES), 1)]
    assert is_clean(read(tmp_path, "\n".join(['"t" "Cl" "Br"', *rows]), "t,Br"))


def test_a_start_is_on_the_files_clock_and_before_the_peak(tmp_path):
    stamps = [f"2024-06-{day_and_time}-06:00" for day_and_time in ("03 08:00", "03 23:00", "04 01:00", "04 02:00")]
    found = read(tmp_path, lines(stamps))
    for start in ("22:30", "2024-06-03 22:30", "2024-06-04T04:30Z"):
        assert start_time(start, found) == found.times[1] - 1800


def test_a_time_of_day_in_a_record_of_several_days(tmp_path):
    hours = np.arange(8, 60)
    values = 1.0 * (hours == 10) + 3.0 * (hours == 40)
    stamps = [f"2024-06-{3 + hour // 24:02} {hour % 24:02}:00" for hour in hours]
    found = read(tmp_path, lines(stamps, values))
    assert describe_time(start_time("15:00", found), found) == "2024-06-04 15:00:00"
    early = start_time("2024-06-03 09:00", found)
    assert describe_time(end_time("12:00", found, early), found) == "2024-06-03 12:00:00"
    assert describe_time(first_time("08:30", found, early), found) == "2024-06-03 08:30:00"
    late_logger = read(tmp_path, lines(stamps[:26], values[:26]))
    assert describe_time(start_time("07:55", late_logger), found) == "2024-06-03 07:55:00"


def test_a_named_date_has_the_files_order_and_a_duration_counts_from_the_start(tmp_path):
    days = [datetime.date(2024, 2, 1) + datetime.timedelta(i) for i in range(40)]
    found = read(tmp_path, lines([f"{day:%d/%m/%Y} 08:00" for day in days], range(40)))
    assert describe_time(end_time("02/03/2024", found, found.times[0]), found) == "2024-03-02 00:00:00"
    assert end_time(datetime.timedelta(hours=2), found, found.times[0]) == found.times[0] + 7200


def test_a_spike_does_not_choose_the_day(tmp_path):
    minutes = np.arange(0, 3 * 1440, 10)
    values = np.exp(-(((minutes - 660) / 30) ** 2)) + 9 * (minutes == 3600)
    found = read(tmp_path, lines([f"2024-06-{13 + t // 1440} {t // 60 % 24:02}:{t % 60:02}" for t in minutes], values))
    assert describe_time(start_time("10:00", found), found) == "2024-06-13 10:00:00"


def test_a_start_settles_the_order_of_the_only_day(tmp_path):
    found = read(tmp_path, SAVED["one day"])
    for start in ("2024-01-02 09:59", "2024-02-01 09:59"):
        assert start_time(start, found) == found.times[0] - 60
    assert describe_time(found.times[0], found) == "01/02/2024 10:00:00"


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Data")
    sheet.append(["Date", "Time", "c"])
    for t, value in zip(TIMES, VALUES):
        stamp = datetime.datetime(2024, 1, 2, 23, 59) + datetime.timedelta(seconds=t)
        sheet.append([stamp.date(), stamp.time(), value])
    book.save(tmp_path / "book.xlsx")
    assert is_clean(read_file(tmp_path / "book.xlsx"))
    (tmp_path / "book.xlsx").write_bytes((tmp_path / "book.xlsx").read_bytes()[:900])
    with pytest.raises(InputError, match="not a readable"):
        read_file(tmp_path / "book.xlsx")


TWO_DAYS = lines([f"0{day}/03/2024 {time}" for day, time in zip([1, 2, 2, 2], CLOCK)])


@pytest.mark.parametrize(
    ("text", "naming"),
    [
        (TWO_DAYS, "day or the month first"),
        ("t;c\n0;1,234\n1;2,500\n2;7\n", "line 2: '1,234' may have a decimal comma"),
        ("t,c\n0,1,5\n1,2,5\n2,7,1\n", "semicolons"),
        ("t,T,c\n0,9,1\n1,9,2\n2,8,3\n", r"1 \(t\), 2 \(T\), 3 \(c\)"),
        (lines() + "2000,<0.01\n2100,4\n", "line 5: '<0.01'"),
        (lines() + "2o00,1\n2100,4\n", "line 5: '2o00'"),
        (lines(["11:59", "12:30", "1:01", "1:29"]), "12-hour"),
        (lines([3, 1, 4, 1, 5, 9], range(6)), "which column is the time"),
        (lines([f"20/06/24 7:0{i} xy" for i in range(4)]), "line 3: .* is not read as a time"),
        ("c\n1.5\n2.5\n3.5\n", "--interval"),
        ("0,5.5\nNo,Time,EC\n", "no rows"),
        ("nothing here\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_what_is_unclear_is_named(tmp_path, text, naming):
    with pytest.raises(InputError, match=naming):
        read(tmp_path, text)


def test_the_order_of_a_date_can_be_given(tmp_path):
    found = read(tmp_path, TWO_DAYS, "1,2,dmy")
    assert is_clean(found)
    for start in ("23:58", "01/03/2024 23:58", "2024-03-01T23:58", -60):
        assert start_time(start, found) == found.times[0] - 60
    assert end_time("00:10", found, found.times[0]) == found.times[0] + 660


def test_the_size_limit_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "LARGEST", 10)
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path, lines())


@given(st.lists(st.floats(-900, 1e9), min_size=3, max_size=9), st.sampled_from([";", "\t", " "]), st.booleans())
def test_any_numbers_come_back(tmp_path_factory, values, between, commas):
    text = lines(np.arange(len(values)) + 0.5, map(repr, values), between)
    found = read(tmp_path_factory.mktemp("table"), text.replace(".", ",") if commas else text)
    assert found.values[:, 0].tolist() == values

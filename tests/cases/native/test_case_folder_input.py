"""Files as people save them give the clean result, or a message that names the cause."""

import datetime as dt
import shutil
import unicodedata
import warnings
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from damage import EDITS, damaged, seeded
from hypothesis import given
from hypothesis import strategies as st

from gateclosure.cases.native.reading import read_case_folder
from gateclosure.common import limits
from gateclosure.common.errors import DataWarning, InputError

FIXTURE = Path(__file__).parents[2] / "fixtures" / "case-format-1"
CLEAN = read_case_folder(FIXTURE)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "case")


def resave(folder, change=str, encoding="utf-8", files="*.csv"):
    for path in folder.glob(files):
        path.write_bytes(change(path.read_text(encoding="utf-8")).encode(encoding))


def edit(folder, name, old, new):
    assert old in (folder / name).read_text(encoding="utf-8")
    resave(folder, lambda text: text.replace(old, new, 1), files=name)


def problems(folder):
    with pytest.raises(InputError) as caught:
        read_case_folder(folder)
    return str(caught.value)


def one_load(folder, times, values, setting="", separator=";"):
    (folder / "case.toml").write_text(f"format_version = 1\n{setting}")
    (folder / "loads.csv").write_text("name\nD\n")
    rows = zip(["time", *times], ["D", *values], strict=True)
    text = "\n".join(f'"{time}"{separator}"{value}"' for time, value in rows)
    (folder / "forecast_mw.csv").write_text(text, encoding="utf-8")
    return folder


def hours(count):
    return [f"2024-01-01 {hour:02}:00" for hour in range(count)]


SAVED = {
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "thousands": lambda text: text.replace("1200.5", '"1,200.5"').replace("35000.5", "35 000.5"),
    "stray spaces": lambda text: text.replace(",", " , ").replace("\n", "\u00a0\n"),
    "header case": lambda text: text.replace(h := text.split("\n")[0], h.upper().replace("_", " ")),
    "title": lambda text: 'Units, "as of May\n\n' + text,
    "blank rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "Windows lines": lambda text: text.replace("\n", "\r\n"),
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "sorted backwards": lambda text: "\n".join([(r := text.split("\n"))[0], *reversed(r[1:])]),
    "separate accents": lambda text: unicodedata.normalize("NFD", text),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_form_reads_the_same(folder, form):
    resave(folder, SAVED[form])
    assert read_case_folder(folder) == CLEAN


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(folder, encoding):
    resave(folder, encoding=encoding, files="*")
    assert read_case_folder(folder) == CLEAN


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16"])
@pytest.mark.parametrize("name", ["Zürich", "é", "São João", "Åre", "ÄÖÜ", "Peñón 5€"])
def test_a_few_accented_letters_in_short_files(folder, name, encoding):
    resave(folder, lambda text: text.replace("Zürich", name), encoding)
    assert {bus.name for bus in read_case_folder(folder).buses} == {"north", name}


def test_an_accent_in_the_last_byte(folder):
    (folder / "storage.csv").write_text(
        "discharge_mw,charge_mw,capacity_mwh,bus,name\n1,1,1,north,Battery\n1,1,1,north,Olé",
        "cp1252",
    )
    assert read_case_folder(folder).storage[1].name == "Olé"


def test_a_named_code_page(folder):
    edit(folder, "case.toml", "name", 'encoding = "cp1251"\nname')
    resave(folder, lambda text: text.replace("Zürich", "Омск"), "cp1251")
    assert [bus.name for bus in read_case_folder(folder).buses] == ["north", "Омск"]


@pytest.mark.parametrize(
    ("separator", "mark", "cells", "expected"),
    [
        (",", None, ["1.234"], [1.234]),
        (";", None, ["1.234", "0.5"], [1.234, 0.5]),
        (";", None, ["1,234", "0,5"], [1.234, 0.5]),
        (";", None, ["1.234", "2.345,6"], [1234, 2345.6]),
        (",", None, ["1,234", "1,234,567"], [1234, 1_234_567]),
        (";", None, ["1\u202f234,5", "1'234", "1,5E+03"], [1234.5, 1234, 1500]),
        (";", ",", ["1,234", "1.234"], [1.234, 1234]),
        (";", ".", ["1,234", "1.234"], [1234, 1.234]),
        (",", ",", ["1.234", "0.5"], [1.234, 0.5]),
        (",", None, ["1,234"], "could be 1234 or 1.234; set decimal_mark"),
        (";", None, ["1.234"], "could be 1234 or 1.234; set decimal_mark"),
        (";", None, ["1,234", "0.5"], "could be 1234 or 1.234; set decimal_mark"),
        (";", None, ["1.234", "0,5"], "could be 1234 or 1.234; set decimal_mark"),
        (";", ",", ["1,234", "0.5"], "does not bear out"),
        (",", ",", ["1.234"], "does not bear out"),
        (";", None, ["1,5", "0.5", "0.25"], "'1,5' does not fit the decimal mark '.'"),
        (",", None, ["1,23,4"], "is not a number"),
        (",", None, ["nan"], "is not a number"),
        (",", None, ["1_000"], "is not a number"),
    ],
)
def test_numbers(tmp_path, separator, mark, cells, expected):
    setting = f'decimal_mark = "{mark}"' if mark else ""
    one_load(tmp_path, hours(len(cells)), cells, setting, separator)
    if isinstance(expected, str):
        assert "forecast_mw.csv, row 2, column D: " in (found := problems(tmp_path))
        assert expected in found
    else:
        assert read_case_folder(tmp_path).loads[0].forecast_mw.mw.tolist() == expected


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M:%S.000",
        "%Y-%m-%dT%H:%MZ",
        "%Y-%m-%d %H:%M+05:30",
        "%Y/%m/%d %H:%M",
        "%Y%m%dT%H%M",
        "%d.%m.%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d-%b-%y %H:%M",
        "%a, %B %d, %Y %I %p",
    ],
)
def test_date_spellings(tmp_path, form):
    times = [(dt.datetime(2024, 10, 12) + dt.timedelta(hours=h)).strftime(form) for h in range(26)]
    case = read_case_folder(one_load(tmp_path, times, range(26)))
    assert case.start == dt.date(2024, 10, 12)
    assert case.loads[0].forecast_mw.mw.tolist() == list(range(26))


def test_day_and_month_order_is_never_guessed(tmp_path):
    times = ["03/04/2024 00:00", "03/04/2024 01:00"]
    assert "set date_order" in problems(one_load(tmp_path, times, [1, 2]))
    for order, start in (("day-first", (2024, 4, 3)), ("month-first", (2024, 3, 4))):
        one_load(tmp_path, times, [1, 2], f'date_order = "{order}"')
        assert read_case_folder(tmp_path).start == dt.date(*start)


def eastern(day, count, form, zone="America/New_York"):
    """Hours from midnight Eastern Standard Time, as a clock in `zone` shows them."""
    first = dt.datetime.fromisoformat(f"{day}T05:00Z")
    times = (first + dt.timedelta(hours=hour) for hour in range(count))
    return [time.astimezone(ZoneInfo(zone)).strftime(form) for time in times]


NEW_YORK = 'time_zone = "America/New_York"'
LOCAL, OFFSET = "%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M%z"


@pytest.mark.parametrize(
    ("day", "form", "zone", "setting"),
    [
        ("2024-03-10", LOCAL, "America/New_York", NEW_YORK),
        ("2024-03-10", OFFSET, "America/New_York", ""),
        ("2024-11-03", OFFSET, "America/New_York", NEW_YORK),
        ("2024-11-03", OFFSET, "America/New_York", ""),
        ("2024-07-01", LOCAL, "America/New_York", NEW_YORK),
        ("2024-07-01", OFFSET, "UTC", NEW_YORK),
    ],
)
def test_times_become_standard_time(tmp_path, day, form, zone, setting):
    # In summer, standard time's midnight is 01:00, where a day of hours' ends begins too.
    setting += '\ntime_marks = "start"'
    case = read_case_folder(one_load(tmp_path, eastern(day, 24, form, zone), range(24), setting))
    assert case.start.isoformat() == day
    assert case.loads[0].forecast_mw.mw.tolist() == list(range(24))


@pytest.mark.parametrize(
    ("times", "setting", "message"),
    [
        (eastern("2024-11-03", 4, LOCAL)[::-1], NEW_YORK, "01:00' is in the repeated hour"),
        (eastern("2024-11-02", 48, LOCAL), "", "with other values; if the clocks change here"),
        (eastern("2024-03-10", 6, LOCAL), "", "a gap: '2024-03-10 03:00'"),
        (["2024-03-10 02:00"], NEW_YORK, "does not exist in America/New_York"),
        (["2024-07-01 00:00"], NEW_YORK, "begins at 2024-06-30 23:00 in standard time (UTC-5"),
        (["2024-01-01 00:00", "2024-01-01 01:00Z"], "", "with and without a UTC offset"),
        (hours(4)[2:], "", "leaves no whole day from midnight"),
        (hours(5)[::2], "", "120 minutes apart"),
        (hours(2), "start = 2024-01-02", "the case starts on 2024-01-02"),
    ],
)
def test_times_that_do_not_make_a_series(tmp_path, times, setting, message):
    assert message in problems(one_load(tmp_path, times, range(len(times)), setting))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("case.toml", "= 1\n", "= 2\n", "is in format 2, newer than format 1"),
        ("case.toml", "format_version = 1", "", "needs the line format_version = 1"),
        ("case.toml", "start", "strat", "did you mean 'start'"),
        ("case.toml", "9000", "-1", "case.toml, lost_load_usd_per_mwh: must be above zero"),
        ("case.toml", "name", 'time_zone = "Mars"\nname', "time_zone: must be a time zone such"),
        ("thermal_units.csv", "must_run", "mustrun", "did you mean 'must_run'"),
        ("thermal_units.csv", "300,0", "300,301", "row 3, column min_mw ('NA'): 301 is above"),
        ("thermal_units.csv", ",80,", ",,", "row 4, column max_mw: is blank"),
        ("thermal_units.csv", "45.25", "45,25", "row 3: has 11 cells, the header 10"),
        ("thermal_units.csv", "45.25", "", "row 3: 'NA' needs a value in column energy_usd_per"),
        ("thermal_units.csv", "400,,", "400,9,", "row 2 gives energy_usd_per_mwh too"),
        ("thermal_units.csv", "true", "maybe", "row 2, column must_run: must be true or false"),
        ("thermal_units.csv", "Peaker", "Total", "row 4: looks like a row of totals"),
        ("thermal_units.csv", "650", '"650', "row 2: a quote is not closed"),
        (
            "reserves.csv",
            "Battery",
            "Battery\nTotal,0.03,10,,",
            "row 3: looks like a row of totals",
        ),
        ("links.csv", "name", "a,north,Zürich,5\nname", "row 1: looks like data"),
        ("lines.csv", "0.125", "0", "lines.csv, row 2, column reactance_pu ('tie')"),
        ("lines.csv", "north", "nort", "row 2, column from_bus ('tie'): unknown bus 'nort'"),
        ("energy_blocks.csv", "22", "2", "energy_blocks.csv, rows 2 to 3 ('007'): not convex"),
        ("start_tiers.csv", "007,12", "7,12", "row 3, column name: not in thermal_units"),
        ("load_shares.csv", "Zürich", "north", "row 3, column bus: 'north' is given twice"),
        ("forecast_mw.csv", ",120", ",", "forecast_mw.csv, row 3, column Wind: is blank"),
        ("forecast_mw.csv", ",120", ",220", "forecast_mw.csv, row 3, column Wind ('Wind')"),
        ("actual_mw.csv", "Wind", "Wnd", "did you mean 'Wind'"),
        ("actual_mw.csv", "2024-03-05 01:00,100\n", "", "row 4, column time: a gap"),
        ("vintages.csv", "85.5", "285.5", "vintages.csv, row 3, column mw ('Wind')"),
    ],
)
def test_one_mistake_gives_one_message_with_its_cell(folder, name, old, new, message):
    edit(folder, name, old, new)
    assert message in (found := problems(folder))
    assert "\n" not in found


def test_problems_of_reading_and_of_validation_come_together(folder):
    edit(folder, "thermal_units.csv", ",80,", ",eighty,")
    edit(folder, "lines.csv", "0.125", "0")
    edit(folder, "forecast_mw.csv", "1250", "-1")
    heading, *lines = problems(folder).splitlines()
    assert heading == "3 problems:"
    assert {line.split(", column")[0].strip() for line in lines} == {
        "thermal_units.csv, row 4",
        "lines.csv, row 2",
        "forecast_mw.csv, row 4",
    }


@pytest.mark.parametrize(
    ("name", "renamed", "message"),
    [
        ("links.csv", "linkz.csv", "unknown file 'linkz.csv'; did you mean 'links.csv'"),
        ("links.csv", "links.csv.txt", "save it as links.csv"),
        ("links.csv", "links.xlsx", "save it as links.csv"),
        ("case.toml", "notes.md", "needs one file called case.toml"),
        ("forecast_mw.csv", "notes.md", "'Towns' needs a column in forecast_mw.csv"),
    ],
)
def test_a_misnamed_or_missing_file(folder, name, renamed, message):
    (folder / name).rename(folder / renamed)
    assert message in problems(folder)


def test_a_copy_of_a_series_is_refused(folder):
    shutil.copy(folder / "actual_mw.csv", folder / "actual_mw-old.csv")
    assert "this series is given already" in problems(folder)


def test_a_file_beyond_the_limit_is_refused(folder):
    with (folder / "links.csv").open("ab") as file:
        file.truncate(limits.MAX_TABLE_BYTES + 1)
    assert "links.csv: is larger than the limit of 20 MB" in problems(folder)


@pytest.fixture(scope="module")
def shared_folder(tmp_path_factory):
    return shutil.copytree(FIXTURE, tmp_path_factory.mktemp("damaged") / "case")


@seeded(120)
@given(name=st.sampled_from(sorted(path.name for path in FIXTURE.iterdir())), edits=EDITS)
def test_damage_never_gives_a_traceback(shared_folder, name, edits):
    whole = (FIXTURE / name).read_bytes()
    (shared_folder / name).write_bytes(damaged(whole, edits))
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            assert read_case_folder(shared_folder).loads
    except InputError as error:
        assert ".csv" in str(error) or "case.toml" in str(error)
    finally:
        (shared_folder / name).write_bytes(whole)

"""Mistakes in an RTS-GMLC folder are refused at their cell, and habits change nothing."""

import csv
import io
import warnings
from pathlib import Path

import pytest
from damage import EDITS, damaged, seeded
from hypothesis import given
from hypothesis import strategies as st
from rts_folders import ALL, edit, refusal, upstream_folder

from gateclosure.cases.importers.rts_gmlc import tables
from gateclosure.cases.importers.rts_gmlc.reader import read_rts_gmlc
from gateclosure.common.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def source(tmp_path):
    return upstream_folder(tmp_path)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """A folder that each test must leave as it found it."""
    return upstream_folder(tmp_path_factory.mktemp("shared"))


@pytest.fixture(scope="module")
def clean(shared):
    return read_rts_gmlc(shared)


POINTERS = "timeseries_pointers.csv"
HOUR_3 = "2020,2,28,3,100.2,50.2,10.2,5.2,98.2\n"


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("gen.csv", "ct,102", "ct,999", "row 3, column 'Bus ID': unknown bus '999'"),
        ("gen.csv", "battery,102", "battery,9", "row 9, column 'Bus ID': unknown bus"),
        ("gen.csv", "Coal,100", "Coal,big", "row 2, column 'PMax MW': needs a number, not 'big'"),
        ("gen.csv", "Coal,100,40", "Coal,100,140", "row 2, column 'PMin MW': 140 is above"),
        ("gen.csv", "0.4,0.7,1,12000", "0.6,0.7,1,500", "row 2, column 'Output_pct_0': the cost"),
        ("gen.csv", "0.4,0.7,1", "0.4,,", "row 2, column 'Output_pct_0': the curve runs from 40"),
        ("gen.csv", "Coal,100,40", "Coal,1,000,40", "row 2: has 29 cells, the header 28"),
        ("gen.csv", "8000,9000", "8000,NA", "row 2, column 'HR_incr_2': needs a number"),
        ("gen.csv", "8000,9000", "8000,7000", "row 2, column 'HR_incr_2': is below"),
        ("gen.csv", "0.4,0.7,1", "0.4,0.7,100", "row 2, column 'Output_pct_2'"),
        ("gen.csv", "60,10,3,500", "60,,3,500", "row 2, column 'Start Time Warm Hr'"),
        ("gen.csv", "7,2,0.4", "7,free,0.4", "row 2, column 'Fuel Price $/MMBTU'"),
        ("gen.csv", "40,81", "40,0.81", "row 9, column 'Storage Roundtrip Efficiency'"),
        ("gen.csv", "ct,102", "coal,102", "row 3, column 'GEN UID': is already used"),
        ("gen.csv", "Ramp Rate", "Ramp", "row 1: the header has no column 'Ramp Rate MW/Min'"),
        ("branch.csv", "103,0.2", "103,0", "row 4, column 'X': must be a finite number other"),
        ("branch.csv", "A2,101,102", "A2,101,7", "row 3, column 'To Bus': unknown bus '7'"),
        ("branch.csv", "Tr Ratio", "TrRatio", "row 1, column 'TrRatio': unknown column"),
        ("branch.csv", "Tr Ratio", "x", "row 1, column 'X': the column appears twice"),
        ("bus.csv", "102,10", "102,", "row 3, column 'MW Load'"),
        ("dc_branch.csv", "201,100", "201,-1", "row 2, column 'MW Load'"),
        ("bus.csv", "102,10", "102,ten", "row 3, column 'MW Load'"),
        ("storage.csv", "0.15,0.075,head", "0.15,0.2,head", "row 3, column 'Initial Volume GWh'"),
        ("reserves.csv", "40,1,", "40,4,", "row 2, column 'Eligible Regions': unknown zone"),
        ("reserves.csv", "(Coal)", "(Oil CT)", "row 3, column 'Eligible Device SubCategories'"),
        ("reserves.csv", ",Down", ",Sideways", "row 3, column 'Direction'"),
        ("simulation_objects.csv", "3600,300", "3600,420", "row 2, column 'REAL_TIME'"),
        (POINTERS, "REAL_TIME,Generator,wind", "REAL_TIME,Generator,wnid", "row 11, column 'Obj"),
        (POINTERS, "hydro,PMin", "coal,PMin", "row 6, column 'Parameter'"),
        (POINTERS, "DAY_AHEAD_spin", "absent", "row 8, column 'Data File'"),
        (ALL, HOUR_3, "", "row 4, column 'Period': the series has a gap from 2020-02-28 02:00"),
        (ALL, HOUR_3, HOUR_3 * 2, "row 5, column 'Period': repeats the time of row 4"),
        (ALL, ",10.2,", ",,", "row 4, column 'wind': needs a number, zero or more, not a blank"),
        (ALL, ",10.2,", ",calm,", "row 4, column 'wind': needs a number, zero or more, not 'calm'"),
        (ALL, ",10.2,", ",-1,", "row 4, column 'wind'"),
        (ALL, ",10.2,", ",10,2,", "row 4: has 10 cells, the header 9"),
        (ALL, "2,28,1,", "2,28,0,", "row 2, column 'Period': must be from 1 to 24"),
        (ALL, "2,29,1,", "2,30,1,", "row 26, column 'Day'"),
        (ALL, "2020,2,29,24,104.7,54.7,14.7,9.7,102.7\n", "", "row 48, column 'Day': ends at"),
        ("../series/DAY_AHEAD_spin.csv", ",25,", ",x,", "row 3, column '2'"),
    ],
)
def test_bad_input_is_refused_at_its_cell(source, file, old, new, expected):
    edit(source / file, old, new)
    message = refusal(source)
    assert f"{Path(file).name}, {expected}" in message
    assert "\n" not in message, "one mistake makes one problem"


def test_problems_are_listed_together(source):
    edit(source / "gen.csv", "ct,102", "ct,999")
    edit(source / "gen.csv", "Coal,100", "Coal,big")
    edit(source / "branch.csv", "103,0.2", "103,0")
    edit(source / ALL, HOUR_3, "")
    (source / "../series/DAY_AHEAD_spin.csv").unlink()
    assert refusal(source).startswith("5 problems:")


def test_missing_tables_are_named(source):
    (source / "bus.csv").unlink()
    (source / "gen.csv").write_text("")
    message = refusal(source)
    assert "bus.csv: the file is missing" in message
    assert "gen.csv: the file is empty" in message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_spreadsheet_habits_change_nothing(source, clean, encoding):
    for name in ("bus.csv", "gen.csv", "branch.csv", ALL):
        header, *rows = (source / name).read_text().replace(",", " ; ").splitlines()
        text = "\r\n".join(
            ["sep=;", "Saved in May", "", header.upper(), *reversed(rows), ";;;", "  ", ""]
        )
        (source / name).write_bytes(text.encode(encoding))
    assert read_rts_gmlc(source) == clean


SAVED = {
    "decimal commas": lambda rows: as_csv(
        [[x.replace(".", ",") if x[:1].isdigit() else x for x in row] for row in rows], ";"
    ),
    "bars": lambda rows: as_csv(rows, "|"),
    "tabs": lambda rows: as_csv(rows, "\t"),
    "underscores": lambda rows: as_csv([[x.replace(" ", "_") for x in rows[0]], *rows[1:]]),
    "a title that names a column": lambda rows: "Year,2020\n" + as_csv(rows),
    "pandas' index": lambda rows: as_csv([[at or "", *row] for at, row in enumerate(rows)]),
    "whole numbers with a point": lambda rows: as_csv(
        [[f"{x}.0" if x.isdigit() else x for x in row] for row in rows]
    ),
    "a comma after the header": lambda rows: as_csv([[*rows[0], ""], *rows[1:]]),
}


def as_csv(rows, separator=","):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize("form", SAVED)
def test_the_spellings_of_a_case_folder_read_the_same(source, clean, form):
    for file in source.parent.rglob("*.csv"):
        file.write_text(SAVED[form](list(csv.reader(file.read_text().splitlines()))))
    assert read_rts_gmlc(source) == clean


def test_thousands_marks(source):
    edit(source / "dc_branch.csv", "201,100", '201,"1,250.5"')
    assert read_rts_gmlc(source).links[0].limit_mw == 1250.5
    edit(source / "dc_branch.csv", "1,250.5", "1,250")
    assert "row 2, column 'MW Load': '1,250' could be 1250 or 1.250" in refusal(source)


def test_a_list_of_regions_is_no_decimal_comma(source):
    edit(source / "reserves.csv", '98,"(1,2)"', '98.125,"1,2"')
    flex = read_rts_gmlc(source).reserves[0]
    assert (flex.requirement_mw.mw[0], flex.zones) == (98.125, ("1", "2"))


def test_a_cell_may_hold_a_line_break_but_not_a_row(source, clean):
    edit(source / "simulation_objects.csv", "seconds", '"seconds\nin a period"')
    assert read_rts_gmlc(source) == clean
    edit(source / "branch.csv", "175,0\nA2,101,102,0.1,175,0", '175,"0\nA2,101,102,0.1,175,0"')
    assert "branch.csv, row 2: a quote is not closed" in refusal(source)


@seeded(40)
@given(data=st.data(), edits=EDITS)
def test_damage_never_gives_a_traceback(shared, data, edits):
    root = shared.parent
    path = root / data.draw(
        st.sampled_from(sorted(p.relative_to(root) for p in root.rglob("*.csv")))
    )
    whole = path.read_bytes()
    path.write_bytes(damaged(whole, edits))
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            assert read_rts_gmlc(shared).loads
    except InputError as error:
        assert str(root.parent) in str(error)
    finally:
        path.write_bytes(whole)


def test_plain_series_are_not_read_as_text_which_is_slow(source, clean, monkeypatch):
    as_text, read_csv = [], tables.read_csv

    def noting(text, file, heading):
        as_text.append(Path(file).parent.name)
        return read_csv(text, file, heading)

    monkeypatch.setattr(tables, "read_csv", noting)
    assert read_rts_gmlc(source) == clean
    assert set(as_text) == {source.name}
    edit(source / ALL, "Year", "year")
    assert read_rts_gmlc(source) == clean
    assert "series" in as_text

"""A workbook gives the same case as the folder, or a message that names the cell."""

import csv
import datetime as dt
import re
import sys
import tomllib
import zipfile
from dataclasses import replace
from pathlib import Path

import openpyxl
import pytest
from damage import EDITS, damaged, seeded
from hypothesis import given
from hypothesis import strategies as st

import gateclosure as gc
from gateclosure.cases.tables import sources

FIXTURE = Path(__file__).parents[2] / "fixtures" / "case-format-1"
CLEAN = gc.load_case(FIXTURE)


def typed(text):
    """What a spreadsheet makes of a cell as it is typed in."""
    if text in ("true", "false"):
        return text == "true"
    if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text):
        return float(text)
    return dt.datetime.fromisoformat(text) if text.startswith("2024-") else text or None


def fixture_book():
    book = openpyxl.Workbook()
    book.active.title = "Case"
    book.active.append(["Setting", "Value"])
    for key, value in tomllib.loads((FIXTURE / "case.toml").read_text()).items():
        book.active.append([key, typed(str(value))])
    for path in sorted(FIXTURE.glob("*.csv")):
        sheet = book.create_sheet(path.stem)
        for row in csv.reader(path.read_text("utf-8").splitlines()):
            sheet.append([typed(cell) for cell in row])
    return book


@pytest.fixture
def book():
    return fixture_book()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "case.xlsx"


def read(book, path):
    book.save(path)
    return gc.load_case(path)


def repack(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, change(name, data))


def test_a_workbook_as_people_keep_it(book, path):
    units = book["thermal_units"]
    units["A2"], units["A2"].number_format = 7, "000"
    units["D1"], units["D2"] = " Max MW ", "1.200,5"
    units.insert_rows(3)
    units.insert_rows(1, 2)
    units["A1"] = "Fleet in March"
    units.merge_cells("A1:D1")
    units.title = "Thermal Units"
    book["lines"].insert_cols(1)
    book["forecast_mw"]["A3"] = dt.datetime(2024, 3, 5, 0, 59, 59, 997_000)
    book["actual_mw"]["A2"] = dt.date(2024, 3, 5)
    book.create_sheet("Notes")["A1"] = "=1/0"
    assert read(book, path) == CLEAN


def test_a_stored_number_has_no_decimal_mark(book, path):
    book["Case"].append(["decimal_mark", ","])
    book["lines"]["D2"], book["lines"]["E2"] = 1.234, "1.234"
    (line,) = read(book, path).lines
    assert (line.reactance_pu, line.limit_mw) == (1.234, 1234)


@pytest.mark.parametrize(
    ("sheet", "cell", "value", "message"),
    [
        ("lines", "E2", "1,234", "row 2, column limit_mw: '1,234' .* decimal_mark .* sheet Case"),
        ("lines", "E2", "=2*50", "sheet lines, cell E2: its formula has no saved result"),
        ("lines", "E2", "#N/A", "sheet lines, cell E2: holds the error #N/A"),
        ("lines", "E2", dt.date(2024, 1, 5), "column limit_mw: '2024-01-05 .* is not a number"),
        ("lines", "E1", "limt_mw", "sheet lines: unknown column 'limt_mw'; did you mean"),
        ("lines", "G2", 5, "sheet lines, row 2: has 7 cells, the header 5"),
        ("forecast_mw", "A2", "45356", "sheet forecast_mw, row 2, column time: '45356' is not a"),
        ("forecast_mw", "C1", "notes", "'Wind' has no forecast_mw, and no vintage"),
        ("Case", "B2", 2, "is in format 2, newer than format 1"),
        ("Case", "B5", "9,000", "sheet Case, row 5, column Value: '9,000' could be 9000 or"),
        ("Case", "A5", "start", "start is given twice"),
    ],
)
def test_a_mistake_is_named(book, path, sheet, cell, value, message):
    book[sheet][cell] = value
    with pytest.raises(gc.InputError, match=message):
        read(book, path)


def test_merged_cells_and_misspelt_sheets_are_listed_together(book, path):
    book["thermal_units"].merge_cells("C3:C4")
    book["links"].title = "linkz"
    with pytest.raises(gc.InputError, match=r"(?s)mean 'links'.*cells C3:C4: are merged"):
        read(book, path)


def test_a_formula_gives_its_saved_result_unless_that_is_a_placeholder(book, path):
    book["links"]["D2"] = "=2*25"
    book.save(path)
    repack(path, lambda _, xml: re.sub(rb"(2\*25</f>)<v ?(/>|></v>)", rb"\1<v>50</v>", xml))
    with pytest.raises(gc.InputError, match="cell D2: its formula has no saved result"):
        gc.load_case(path)
    repack(path, lambda _, xml: xml.replace(b'fullCalcOnLoad="1"', b""))
    assert gc.load_case(path) == CLEAN


def test_a_wrong_stated_size_cuts_nothing_off(book, path):
    book.save(path)
    repack(path, lambda _, xml: re.sub(rb'dimension ref="[^"]*"', b'dimension ref="A1:A2"', xml))
    assert gc.load_case(path) == CLEAN


def test_what_is_written_reads_back_and_holds_no_formula(path):
    link = replace(CLEAN.links[0], name="=1+1", limit_mw=0.1 + 0.2)
    case = replace(CLEAN, name="=2+2", links=[link])
    gc.write_case(case, path)
    assert gc.load_case(path) == case
    written = openpyxl.load_workbook(path)
    assert {cell.data_type for sheet in written for row in sheet for cell in row} == {"n", "s"}
    assert written["thermal_units"]["B2"].value == 1200.5
    with pytest.raises(gc.InputError, match="exists"):
        gc.write_case(CLEAN, path)
    assert list(path.parent.iterdir()) == [path]


def test_the_unpacked_size_is_limited(book, path, monkeypatch):
    book.save(path)
    monkeypatch.setattr(sources, "MAX_CASE_FILE_BYTES", path.stat().st_size)
    with pytest.raises(gc.InputError, match="bytes when unpacked"):
        gc.load_case(path)


def test_a_missing_library_is_named(book, path, monkeypatch):
    book.save(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(gc.GateclosureError, match=r"needs openpyxl .*pip install .*openpyxl"):
        gc.load_case(path)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("book") / "clean.xlsx"
    fixture_book().save(path)
    return path


@seeded(30)
@given(part=st.sampled_from(["", "workbook.xml", "sheet1.xml", "sheet5.xml"]), edits=EDITS)
def test_damage_never_gives_a_traceback(saved, part, edits):
    path = saved.with_stem("damaged")
    path.write_bytes(saved.read_bytes() if part else damaged(saved.read_bytes(), edits))
    if part:
        repack(path, lambda name, xml: damaged(xml, edits) if name.endswith(part) else xml)
    try:
        assert gc.load_case(path).loads
    except gc.InputError as error:
        assert "sheet" in str(error) or path.name in str(error)


@pytest.mark.parametrize(
    ("name", "steps", "message"),
    [
        ("case.xlsx", 3_000, "period_weights is too long for a cell; write a folder"),
        ("folder", 80_000, "case.toml: has more than the limit of 1,000,000 bytes"),
    ],
)
def test_weights_that_could_not_be_read_back_are_not_written(tmp_path, name, steps, message):
    weighted = replace(CLEAN, period_weights=[(hour, 1.5) for hour in range(steps)])
    with pytest.raises(gc.InputError, match=message):
        gc.write_case(weighted, tmp_path / name)
    assert not any(tmp_path.iterdir())

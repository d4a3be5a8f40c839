"""What a name or a path means as a case."""

import datetime as dt
from dataclasses import replace
from pathlib import Path

import pytest

import gateclosure as gc


def test_the_island_needs_no_clone_and_is_the_folder_beside_the_notebooks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = gc.load_case("island")
    assert (case.name, case.start) == ("island", dt.date(2024, 3, 4))
    assert [unit.name for unit in case.thermal_units] == ["Combined", "Diesel", "Steam"]
    assert case == gc.load_case(Path(__file__).parents[2] / "notebooks" / "island")


@pytest.mark.parametrize("name", ["island", "herrero", "high-wind"])
def test_a_case_folder_comes_before_the_built_in_case_of_its_name(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gc.write_case(replace(gc.load_case("island"), source="edited"), name)
    assert gc.load_case(name).source == "edited"


def test_any_other_folder_leaves_the_name_to_the_built_in_case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("island").mkdir()
    assert len(gc.load_case("island").thermal_units) == 3

"""The command line's output and exit statuses."""

import inspect
import io
import json
import re
import sys
import tomllib
from math import inf
from pathlib import Path

import pandas as pd
import pytest

import gateclosure as gc
from gateclosure.cases import loading
from gateclosure.cli import main
from gateclosure.experiments.live import server
from gateclosure.iso.pricing.rules import PRICING
from gateclosure.settlement.presets import DESIGNS

pytestmark = pytest.mark.usefixtures("undrawn")


def write(folder, load_mw=150, **settings):
    """A $20 unit of 100 MW, and a $70 unit that also costs $10 an hour to run."""
    case = gc.Case(
        thermal_units=[
            gc.ThermalUnit(name="cheap", max_mw=100, energy_usd_per_mwh=20),
            gc.ThermalUnit(name="dear", max_mw=100, energy_usd_per_mwh=70, no_load_usd_per_h=10),
        ],
        loads=[gc.Load(name="town", forecast_mw=[load_mw] * 48)],
        **settings,
    )
    gc.write_case(case, folder)
    return str(folder)


@pytest.fixture
def case(tmp_path):
    return write(tmp_path / "case")


def printed_json(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_clear(case, capsys):
    result = printed_json(capsys, "clear", case, "--design", "day-ahead-only")
    # 24 hours and 12 of look-ahead, at 100 x 20 + 50 x 70 + 10.
    assert result["cost"] == pytest.approx(36 * 5510)
    assert result["cost"] * 0.999 <= result["bound"] <= result["cost"]
    assert result["prices"] == {"system": [70] * 36}
    assert result["output"] == {"cheap": [100] * 36, "dear": [50] * 36}
    assert result["make_whole"] == result["lost_opportunity"] == {"cheap": 0, "dear": 360}
    assert (result["status"], result["audit_violations"]) == ("optimal", 0)


def test_pricing_moves_prices_and_uplift_but_not_cost(case, capsys):
    cleared = printed_json(capsys, "clear", case, "--pricing", "convex-hull")
    # The dear unit's $10 an hour is spread over its 100 MW, and it sells half of that.
    assert cleared["prices"]["system"] == pytest.approx([70.1] * 36)
    run = printed_json(capsys, "run", case, "--pricing", "convex-hull")
    assert run["cost"] == pytest.approx(24 * 5510)
    assert run["uplift"]["two"] == pytest.approx(24 * 5)
    assert main(["run", case, "--pricing", "convex-hul"]) == 2
    assert "convex-hull" in capsys.readouterr().err


def test_run(case, tmp_path, capsys):
    out = tmp_path / "out"
    result = printed_json(capsys, "run", case, "--days", "2", "--out", str(out), "--csv")
    assert result["cost_by_day"] == pytest.approx([24 * 5510] * 2)
    assert result["cost"] == pytest.approx(48 * 5510)
    assert result["uplift"] == pytest.approx({"two": 480, "multi": 480})
    for key in ("unserved_mwh", "curtailed_mwh", "ledger_imbalance", "audit_violations"):
        assert result[key] == pytest.approx(0, abs=1e-6)
    assert pd.read_csv(out / "ledger.csv")["usd"].tolist() == pytest.approx(
        pd.read_parquet(out / "ledger.parquet")["usd"].tolist()
    )


@pytest.mark.parametrize(
    ("command", "expected"), [("clear", "$198,360.00"), ("run", "$132,240 "), ("check", "150")]
)
def test_tables_for_people(case, capsys, command, expected):
    assert main([command, case]) == 0
    assert expected in capsys.readouterr().out


def test_printed_uplift_is_the_ledgers_under_each_rule(tmp_path, capsys):
    """Each rule has rows for the same causes of uplift, so their labels repeat."""
    rules = ["two", "multi", "dual-price"]
    line = ["run", "island", "--days", "2", "--out", str(tmp_path), "--settlements", *rules]
    assert main(line) == 0
    text, ledger = capsys.readouterr().out, gc.read_results(tmp_path).ledger
    paid_usd = ledger[ledger["item"] == "uplift"].groupby("settlement")["usd"].sum()
    assert paid_usd["two"] != pytest.approx(paid_usd["multi"], abs=10)
    page = (tmp_path / "report.html").read_text("utf-8")
    cells = re.sub(
        "<[^>]*>", "", page.replace("\n", "").replace("</tr>", "\n").replace("</td>", " ")
    )

    def numbers(pattern, where):
        return [float(x.replace(",", "")) for x in re.findall(pattern, where)]

    for rule in rules:
        uplift = " ".join(text.split()).split("Uplift was")[1]
        assert numbers(rf"\$(\S+) under {rule}", uplift) == [pytest.approx(paid_usd[rule], abs=0.5)]
        for shown in (text, cells):
            causes = re.search(rf"Uplift over cost, {rule}.*\n((?:  .*\n)*)", shown + "\n")[1]
            assert sum(numbers(r", \$ +(\S+)", causes)) == pytest.approx(paid_usd[rule], abs=3)


def test_a_sweep_with_a_failed_run_keeps_the_others_and_exits_with_1(tmp_path, capsys):
    write(tmp_path / "fine")
    write(tmp_path / "short", load_mw=230, lost_load_usd_per_mwh=inf)
    (tmp_path / "s.toml").write_text('[axes]\ncase = ["fine", "short"]')
    line = ["sweep", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out"), "--workers", "1"]
    assert main([*line, "--json"]) == 1
    printed = capsys.readouterr()
    assert json.loads(printed.out)["failed"] == 1 and "error: failed runs: 1" in printed.err
    costs_usd = gc.read_results(tmp_path / "out").table("days")["cost_usd"]
    assert costs_usd.tolist() == pytest.approx([24 * 5510])


@pytest.mark.parametrize(
    ("line", "home", "name", "passed"),
    [
        ("study", gc, "herrero_study", set()),
        ("clear x", gc, "clear", {"case"}),
        # It keeps in memory only the tables that it prints from.
        ("run x", gc, "simulate", {"case", "tables"}),
        ("game x", gc, "timing_game", {"case"}),
        ("incentives x", gc, "incentive_curves", {"case"}),
        ("view x", server, "serve", {"case"}),
    ],
)
def test_a_command_has_its_functions_defaults(line, home, name, passed, monkeypatch, capsys):
    parameters = inspect.signature(getattr(home, name)).parameters

    def refuse(**given):
        assert given.keys() - {"progress"} == passed
        raise gc.InputError("called")

    monkeypatch.setattr(home, name, refuse)
    assert main(line.split()) == 2
    with pytest.raises(SystemExit):
        main([line.split()[0], "--help"])
    # A default that the help states as one word is the function's.
    for entry in capsys.readouterr().out.split("\n  --")[1:]:
        if stated := re.search(r"default:\s+([\w-]+)\)", entry):
            key = entry.split()[0].replace("-", "_")
            default = (
                parameters[key].default if key in parameters else parameters["seeds"].default[0]
            )
            assert stated[1] == str(default)


def test_export_writes_a_case_that_reads_back(tmp_path):
    assert main(["export", "herrero", str(tmp_path / "copy")]) == 0
    assert gc.load_case(tmp_path / "copy") == gc.load_case("herrero")
    assert main(["export", "herrero", str(tmp_path / "copy")]) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--design", "two-setlement"], "did you mean 'two-settlement'"),
        (["--design", "absent.toml"], "absent.toml"),
        (["--start", "2031-01-01"], "outside the data"),
        (["--start", "tomorrow"], "YYYY-MM-DD"),
        (["--days", "3"], "outside the data"),
        (["--days", "0"], "days must be"),
        (["--gap", "-1"], "gap must be"),
        (["--gap", "nan"], "gap must be"),
        (["--time-limit", "0"], "time limit must be"),
        (["--seed", "-1"], "seed must be"),
        (["--csv"], "need a folder"),
    ],
)
def test_bad_arguments_exit_with_2(case, capsys, arguments, message):
    assert main(["run", case, "--json", *arguments]) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert message in printed.err


def test_a_misspelt_case_gets_the_nearest_name(capsys):
    assert main(["check", "herero"]) == 2
    assert "did you mean 'herrero'" in capsys.readouterr().err


def test_an_infeasible_case_is_bad_input(tmp_path, capsys):
    case = write(tmp_path / "short", load_mw=230, lost_load_usd_per_mwh=inf)
    assert main(["clear", case]) == 2
    error = capsys.readouterr().err
    assert all(words in error for words in ("'day-ahead'", "hour 1", "30 MW"))


def test_the_version_is_the_projects(capsys):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.split() == ["gateclosure", gc.__version__]
    assert gc.__version__ == project["project"]["version"]


@pytest.mark.parametrize("table", [DESIGNS, PRICING])
def test_help_lists_what_is_added_to_a_table(table, monkeypatch, capsys):
    monkeypatch.setitem(table, "newcomer", None)
    monkeypatch.setattr(loading, "BUILT_IN", ["latecomer"])
    with pytest.raises(SystemExit):
        main(["run", "--help"])
    assert re.findall(r"\w+comer", capsys.readouterr().out) == ["latecomer", "newcomer"]


@pytest.mark.parametrize(
    "words",
    [
        "run seven-zone --start 0001-01-01",
        "clear seven-zone --start 9999-12-31",
        "game seven-zone --days 1000000",
        "run herrero --days 1000000000",
        "game herrero --days 1" + "0" * 30,
    ],
)
def test_absurd_dates_and_day_counts_get_a_message(words, capsys):
    assert main(words.split()) == 2
    assert re.search("calendar|outside the data|limit of", capsys.readouterr().err)


def test_a_terminal_in_a_code_page_gets_escapes_for_the_letters_that_it_lacks(
    tmp_path, monkeypatch
):
    terminal = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    assert main(["check", write(tmp_path / "case", name="Łódź")]) == 0
    assert "\\u0141ód\\u017a" in terminal.buffer.getvalue().decode("cp1252")


def test_a_run_names_the_reserves_that_its_design_adds(case, capsys):
    assert main(["run", "island"]) == 0
    assert "suit it: ramp, uncertainty" in " ".join(capsys.readouterr().out.split())
    assert main(["run", case, "--design", "day-ahead-only"]) == 0
    assert "this design adds" not in " ".join(capsys.readouterr().out.split())


def test_explain_says_when_it_shows_one_day_of_several(case, tmp_path, capsys):
    assert main(["run", case, "--days", "2", "--out", out := str(tmp_path / "out")]) == 0
    for date, is_said in (([], True), (["--date", gc.load_case(case).start.isoformat()], False)):
        assert main(["explain", out, "--account", "dear", *date]) == 0
        assert ("--date gives another" in capsys.readouterr().out) == is_said


def test_the_start_of_one_name_suggests_that_name(case, capsys):
    assert main(["run", case, "--design", "two"]) == 2
    assert "did you mean 'two-settlement'" in capsys.readouterr().err

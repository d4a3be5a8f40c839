"""Each script at a tiny size, and the command lines that the manual gives for it."""

import sys
from dataclasses import replace
from importlib import import_module
from math import inf
from pathlib import Path

import pandas as pd
import pytest

import gateclosure as gc
from gateclosure.experiments.studies import nrel_scenarios
from gateclosure.experiments.studies.command_line import parse, run

WEEKS = ("2020-01-13", "2020-04-13", "2020-07-13", "2020-10-12")


@pytest.mark.parametrize(
    ("line", "meaning"),
    [
        ("early_reward", {"case": None, "start": None, "days": 1, "gap": None}),
        (
            "early_reward RTS --start 2020-07-10 --gap 0.01",
            {"case": "RTS", "start": "2020-07-10", "days": 1, "gap": 0.01},
        ),
        (
            "caiso RTS 2020-07-10 7 0.01",
            {"case": "RTS", "start": "2020-07-10", "days": 7, "gap": 0.01},
        ),
        ("caiso RTS 2020-07-10", {"days": 7, "gap": None}),
        (
            "nrel_scenarios RTS --out scenarios --starts 2020-01-13 2020-04-13 2020-07-13"
            " --gap 0.01 --time-limit 45",
            {"out": Path("scenarios"), "starts": list(WEEKS[:3]), "gap": 0.01, "time_limit": 45},
        ),
        ("nrel_scenarios RTS --out o", {"starts": WEEKS, "days": 7, "time_limit": inf}),
        ("herrero_game o", {"out": Path("o"), "workers": 1, "case": "herrero", "seeds": 100}),
        ("herrero_game o 2", {"workers": 2}),
        ("learners", {"days": 30, "seeds": 100, "gates_h": (4, 9, 13)}),
        ("wind_sweep o", {"out": Path("o"), "days": 14, "shares": (0.1, 0.25, 0.4)}),
        ("wind_sweep o 2", {"workers": 2}),
        (
            "look_ahead RTS 2020-07-10 3 0.02",
            {"case": "RTS", "start": "2020-07-10", "days": 3, "gap": 0.02},
        ),
        ("look_ahead RTS 2020-07-10 3", {"gap": 0.001}),
        ("rts_incentives RTS o", {"case": "RTS", "out": Path("o"), "workers": 1}),
        ("rts_incentives RTS o 2", {"workers": 2}),
    ],
)
def test_a_released_command_line_keeps_its_meaning(line, meaning):
    name, *words = line.split()
    parsed = parse(import_module(f"gateclosure.experiments.studies.{name}").main, words)
    assert {key: parsed[key] for key in meaning} == meaning


@pytest.fixture
def script(tmp_path, monkeypatch, capsys):
    """Runs a command line beside `tiny`, and returns the words of each line that it prints.

    `tiny` is one hour of 100 MW of load. Its wind and solar plants forecast 10 MW each, PV1 gives
    5, and the rest costs $20 a MWh: $1,700 in all.
    """
    failing = {"mean_time_to_failure_h": 990, "mean_time_to_repair_h": 10}
    unit = gc.ThermalUnit(name="a", technology="gas-cc", max_mw=200, energy_usd_per_mwh=20)
    case = gc.Case(
        thermal_units=[replace(unit, name=name, **failing) for name in "abc"],
        renewables=[
            gc.Renewable(name=name, technology=kind, capacity_mw=20, forecast_mw=[10], actual_mw=mw)
            for name, kind, mw in (("PV1", "wind", [5]), ("PV2", "solar", [10]))
        ],
        loads=[gc.Load(name="town", forecast_mw=[100])],
    )
    monkeypatch.chdir(tmp_path)
    gc.write_case(case, "tiny")

    def printed(line):
        name, *words = line.split()
        monkeypatch.setattr(sys, "argv", [name, *words])
        run(import_module(f"gateclosure.experiments.studies.{name}").main)
        return [row.split() for row in capsys.readouterr().out.splitlines()]

    return printed


def test_caiso(script):
    assert ["production", "cost", "$", *["1,700.00"] * 4] in script("caiso tiny 2020-01-01 1")


def test_look_ahead(script):
    rows = script("look_ahead tiny 2020-01-01 1")[2:]
    assert [row[-7:-5] for row in rows] == [["1700.0", "0.0"]] * 5


def test_early_reward(script):
    rows = script("early_reward tiny --pricing lmp")
    # The price is $20 in every stage, so correcting earns nothing.
    assert [row[-4:] for row in rows if row[0] == "wind,"] == [["0"] * 4] * 6
    assert ["Days", "with", "lost", "load:", "0"] in rows


def test_nrel_scenarios(script, monkeypatch):
    monkeypatch.setattr(nrel_scenarios, "SCARCITY_USD_PER_MWH", (1000,))
    script("nrel_scenarios tiny --out out --starts 2020-01-01 --days 1")
    # One unit is out 87.6 h a year; two are both out for 0.876 h.
    assert pd.read_csv("out/systems.csv").thermal_mw.tolist() == [400, 600] * 2


def test_herrero_game(script):
    rows = script("herrero_game out --case tiny --gates hour-1 --seeds 1")
    assert rows.count(["Bandits", "after", "a", "year"]) == 3
    assert Path("out/herrero-incentives.png").stat().st_size


def test_rts_incentives(script):
    script("rts_incentives tiny out --starts 2020-01-01")
    curves = pd.read_csv("out/curves.csv")
    assert set(curves.producer) == {"PV1"}
    assert curves.gain_usd.abs().max() < 0.01


def test_learners(script):
    rows = script("learners --days 1 --seeds 1 --gates-h 4")
    assert sum(row[-4:] == ["$0.00", "of", "the", "table"] for row in rows) == 2


def test_wind_sweep(script):
    rows = script("wind_sweep out --days 1 --shares 0.1")
    assert [row[1] for row in rows if row[0] == "0.1"] == ["0", "1", "2", "4"]
    assert rows[-1] == ["Audit", "violations:", "0"]


def test_operation(script):
    rows = script("operation tiny out --starts 2020-01-01")
    assert ["Production", "cost,", "$", "1,700"] in rows
    assert ["Real-time", "mean,", "$/MWh", "20.00"] in rows


def test_bad_input_ends_a_script_with_its_cause(script, capsys):
    with pytest.raises(SystemExit, match="2"):
        script("caiso missing 2020-01-01")
    assert "no file or folder 'missing'" in capsys.readouterr().err

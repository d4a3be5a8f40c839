"""A third rule in a design's settlements shows wherever results do.

In timing_cases.py's market, the third rule settles the early gate and not the late one.
"""

from dataclasses import replace

import pytest
import timing_cases
from pytest import approx
from timing_cases import DAY_AHEAD_PAY_USD, wind_case

import gateclosure as gc
from gateclosure.cli import main
from gateclosure.settlement.presets import DESIGNS

pytestmark = pytest.mark.usefixtures("undrawn")
THIRD = "first-intraday"
ALL = ["two", "multi", THIRD]
RULE = gc.Settlement("stages", name=THIRD, stages=["day-ahead", "early", "real-time"])
DESIGN = replace(timing_cases.DESIGN, settlements=["two", "multi", RULE])
POLICIES = {"B": gc.NeverUpdate()}
# A buys back 40 MWh at $40 at the early gate, and bears the slow unit's $20 there.
A_USD = DAY_AHEAD_PAY_USD - 1620


def page(folder):
    return gc.write_report(folder).read_text("utf-8")


def test_in_a_run(tmp_path):
    results = gc.simulate(wind_case(), DESIGN, policies=POLICIES, out=tmp_path)
    assert results.ledger["settlement"].unique().tolist() == ALL
    assert results.pay()["total"][THIRD, "A"] == approx(A_USD)
    assert results.summary()["uplift"] == approx(dict.fromkeys(ALL, 20))
    text = page(tmp_path)
    assert f"$20 under {THIRD}" in text
    assert "First-intraday minus two-settlement" in text


def test_in_the_commands_text(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(DESIGNS, DESIGN.name, DESIGN)
    gc.write_case(wind_case(), tmp_path)
    assert main(["run", str(tmp_path), "--design", DESIGN.name]) == 0
    text = capsys.readouterr().out
    assert f"Uplift over cost, {THIRD}" in text
    assert f"$20 under {THIRD}" in " ".join(text.split())


def test_in_a_sweep(tmp_path):
    swept = gc.sweep(wind_case(), DESIGN, axes={"seed": [1]}, workers=1, out=tmp_path)
    assert swept.summary["settlement"].tolist() == ALL
    assert f"Uplift, {THIRD} ($)" in page(tmp_path)


@pytest.mark.parametrize("max_profiles", [1, 2])
def test_in_a_game(tmp_path, max_profiles):
    given = {"producers": ["A"], "gates": ["early", "never"], "max_profiles": max_profiles}
    game = gc.timing_game(wind_case(), DESIGN, policies=POLICIES, workers=1, out=tmp_path, **given)
    assert game.equilibria[THIRD] == [{"A": "early"}]
    assert game.payoffs.query(f"settlement == {THIRD!r}")["pay_usd"].iloc[0] == approx(A_USD)
    assert f"Equilibria under {THIRD}: 1" in str(game)
    assert f"Under {THIRD}, producers that each seek their own profit add $0 a day" in page(
        tmp_path
    )

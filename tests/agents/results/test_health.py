"""The health table, against arithmetic."""

import json

from builders import case, design, real_time, unit
from pytest import approx
from timing_cases import DESIGN, wind_case

import gateclosure as gc
from gateclosure import cli

SPARE = gc.Reserve(name="spare", requirement_mw=[5] * 48, shortage_usd_per_mwh=300)
# In one hour of two days load is 110 MW: 10 MW are shed, and the reserve is gone.
SHORT = case([unit("base", 20)], [80] * 48, [80] * 30 + [110] + [80] * 17, reserves=[SPARE])


def test_one_short_hour_shows_in_every_figure_and_warning():
    found = gc.simulate(SHORT, design(real_time()), days=2, policies={"load": gc.NeverUpdate()})
    found = found.summary()["health"]
    expected = {
        "unserved_mwh": 10,
        "days_with_lost_load": 1,
        "reserve_shortage_h": 1,
        "day_ahead_usd_per_mwh": 20,
        "real_time_usd_per_mwh": (47 * 20 + 10_000) / 48,
        "highest_usd_per_mwh": 10_000,
        "spike_share": 1 / 48,
        "negative_price_share": 0,
        "top_intervals_share": 1,
    }
    assert {key: found[key] for key in expected} == approx(expected)
    assert [text.split()[:3] for text in found["warnings"]] == [
        ["Load", "was", "shed,"],
        ["2.1%", "of", "hours"],
        ["The", "mean", "price"],
        ["A", "few", "intervals,"],
    ]


def test_uplift_is_split_by_cause_and_a_sound_run_has_no_warning():
    found = gc.simulate(wind_case(), DESIGN).summary()["health"]
    # The slow unit, started at the early gate, is left with two hours of no-load cost.
    assert found["uplift_by_cause"]["multi"] == approx(
        {"day-ahead commitment": 0, "later commitment": 20, "buy-backs": 0, "other dispatch": 0}
    )
    assert found["warnings"] == []


def test_the_command_and_the_report_show_it(tmp_path, capsys, undrawn):
    gc.write_case(SHORT, tmp_path / "case")
    (tmp_path / "plain.toml").write_text(
        '[[stages]]\nname = "day-ahead"\ngate_h = -12\ndelay_h = 12\n'
        '[[stages]]\nname = "real-time"\nreal_time = true\n'
    )
    words = ["run", str(tmp_path / "case"), "--design", str(tmp_path / "plain.toml")]
    words += ["--days", "2", "--out", str(tmp_path / "out")]
    assert cli.main(words) == 0
    text = capsys.readouterr().out
    assert "Caution: Load was shed" in text
    assert "0.03% to 0.21%" in text
    assert cli.main([*words, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["health"]["unserved_mwh"] == approx(10)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "Hours above $250" in page
    assert "A few intervals" in page

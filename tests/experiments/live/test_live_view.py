"""The live view, against the market in timing_cases.py, which is worked out by hand."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from http.client import HTTPConnection

import numpy as np
import pytest
from builders import real_time
from matplotlib.colors import to_hex
from pytest import approx
from timing_cases import DESIGN, wind_case

import gateclosure as gc
from gateclosure import cli
from gateclosure.common.errors import install_hint
from gateclosure.experiments.live import server
from gateclosure.experiments.live.day import (
    LiveDay,
    Visit,
    commitment_figure,
    forecasts_figure,
    pay_chart,
    prices_figure,
)
from gateclosure.experiments.reports.figure_style import PALE, RED
from gateclosure.iso.operation.operator import Operator

HALF_HOURLY = replace(DESIGN, stages=[*DESIGN.stages[:-1], real_time(30)])
NOON = 24
# What a browser leaves of a screen of 1366 by 768.
LAPTOP = {"width": 1366, "height": 650}
RULES = ["two", "multi", "dual-price", "tolerance-band"]


def played(pace):
    day = LiveDay(Visit(wind_case(), HALF_HOURLY, pace=pace), "A", "from early", "never")
    stops = []
    while day.running:
        day.step()
        stops.append(day.closed[-1].stage.name)
    return day, stops


@pytest.mark.parametrize(("pace", "steps"), [("gate", 3 + 48), ("hour", 3 + 24), ("market", 3 + 1)])
def test_a_step_goes_as_far_as_the_pace_says_and_stops_at_every_market(pace, steps):
    day, stops = played(pace)
    assert len(stops) == steps
    assert [name for name in stops if name != "real-time"] == ["day-ahead", "early", "late"]
    # Mesa's render interval can ask for steps beyond the end.
    day.step()
    assert (len(day.closed), day.gate_count, len(day.visit.finished)) == (51, 51, 1)


def test_the_figures_show_the_day_so_far():
    day = LiveDay(Visit(wind_case(), HALF_HOURLY, pace="market"), "A", "never", "from early")
    day.step()
    day.step()
    # A knows by now that it will have 10 MW at noon, and leaves 30 on file. Nothing is metered yet.
    drawn = [steps.get_data().values for steps in forecasts_figure(day).axes[0].patches]
    assert [mw[NOON] for mw in drawn] == approx([10, 30, 30, np.nan], nan_ok=True)
    ahead, early, _ = (steps.get_data().values for steps in prices_figure(day).axes[0].patches)
    assert (ahead[NOON], early[NOON]) == approx((20, 40))
    assert np.isnan(early[:4]).all()
    # B's correction starts the slow unit.
    (panel,) = commitment_figure(day).axes
    (mesh, _), units = panel.collections, [x.get_text() for x in panel.get_yticklabels()]
    colours = dict(zip(units, map(to_hex, mesh.to_rgba(mesh.get_array()[:, NOON])), strict=True))
    assert (colours["base"], colours["slow"]) == (to_hex(PALE), to_hex(RED))


def test_a_finished_day_gives_the_producers_pay_under_each_rule():
    day, _ = played("market")
    (row,) = day.visit.finished
    # $14,400, less a buy-back of $1,600, and $8 or all $20 of the uplift.
    paid_usd = [row[f"Pay, {rule}-settlement ($)"] for rule in ("two", "multi")]
    assert paid_usd == approx([12_792, 12_780])
    assert (row["Shed load (MWh)"], row["Audit violations"]) == (0, 0)
    assert day.health() == "No load is shed. Audit violations: 0."
    # Every supplier is there: the followed one, then the others from the best paid down.
    usd = day.pay_usd()
    assert list(usd.index) == ["A", "base", "B", "slow", "peaker"]
    # The slow unit is made whole for 40 MW at $40 and $10 an hour, for two hours.
    assert usd.loc["slow", "two-settlement"] == approx(2 * (40 * 40 + 10))


def test_a_name_cannot_become_markup_in_the_pay_chart():
    case = wind_case(a_mw=0, b_mw=0)
    case = replace(case, renewables=[replace(case.renewables[0], name="<b>"), case.renewables[1]])
    day = LiveDay(Visit(case, replace(DESIGN, stages=DESIGN.stages[:1])), "<b>")
    day.step()
    assert "&lt;b&gt;" in pay_chart(day) and "<b>" not in pay_chart(day)


def test_shed_load_is_shown_as_soon_as_a_market_schedules_it():
    case = wind_case()
    case = replace(case, thermal_units=[x for x in case.thermal_units if x.name == "base"])
    day = LiveDay(Visit(case, HALF_HOURLY, pace="market"), "A", "from early", "never")
    shed_mwh = []
    while day.running:
        day.step()
        shed_mwh.append(day.shed_mwh)
    # With 10 MW to spare, A's 20 MW leave 10 unserved for two hours. B's 30 show at delivery.
    assert shed_mwh == approx([0, 20, 20, 80])
    assert "shed 80 MWh of load" in day.health()


def test_violations_are_shown_from_each_gate_and_from_the_days_own_audit(monkeypatch):
    monkeypatch.setattr("gateclosure.iso.clearing.gate.audit_clearing", lambda *_: ["too fast"])
    monkeypatch.setattr("gateclosure.iso.operation.operator.audit_delivery", lambda *_: ["a gap"])
    day = LiveDay(Visit(wind_case(), replace(DESIGN, stages=DESIGN.stages[:2])), "A")
    day.step()
    assert re.search("violations: 1. Do not rely .* 'day-ahead' .*: too fast", day.health())
    day.step()
    assert day.visit.finished[0]["Audit violations"] == 2 + 1


def test_a_gate_that_fails_stops_the_day_and_says_why(monkeypatch):
    def fail(*_):
        raise gc.ClearingError("no way to clear")

    day = LiveDay(Visit(wind_case(), DESIGN), "A")
    monkeypatch.setattr(Operator, "clear", fail)
    day.step()
    assert (day.running, day.error, day.visit.finished) == (False, "no way to clear", [])


def test_without_the_extra_the_command_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "solara_assets", None)
    assert cli.main(["view", "herrero"]) == 1
    assert install_hint("view") in capsys.readouterr().err


def test_bad_input_is_refused_before_anything_is_served(monkeypatch, capsys):
    monkeypatch.setattr(server, "_offline_settings", dict)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for options, message in (
            (["--port", str(taken.getsockname()[1])], "give another --port"),
            (["--port", "70000"], "from 0 to 65535"),
            (["--start", "1999-01-01"], "outside the data"),
        ):
            assert cli.main(["view", "herrero", *options]) == 2
            assert message in capsys.readouterr().err


@pytest.fixture
def page():
    api = pytest.importorskip("playwright.sync_api")
    pytest.importorskip("uvicorn", reason="the view extra is not installed")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("there is no chromium on PATH")
    quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
    api.expect.set_options(timeout=90_000)
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=quiet)
        page = browser.new_page(viewport=LAPTOP)
        page.set_default_timeout(90_000)
        yield page
        browser.close()


@pytest.fixture
def address():
    # Solara holds back some of its calls home when it sees that pytest is running.
    env = {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}
    command = [sys.executable, "-m", "gateclosure", "view", "island", "--port", "0"]
    command += ["--settlements", *RULES]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=env) as process:
        try:
            line = process.stderr.readline()
            found = re.search(r"http://127\.0\.0\.1:\d+", line)
            assert found, line
            yield found[0]
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=60)
            assert (process.returncode, errors) == (0, "")
        finally:
            process.kill()


@pytest.mark.slow
def test_in_a_browser_step_play_change_a_policy_and_run_again(page, address, tmp_path):
    from playwright.sync_api import expect

    def click(name):
        page.get_by_role("button", name=name, exact=True).click()

    def choose(label, value):
        page.locator(".v-select", has_text=label).click()
        page.get_by_role("option", name=value).click()

    def play(rows):
        click("▶")
        expect(page.locator(".runs tbody tr")).to_have_count(rows)
        expect(status).to_contain_text("The day is settled")
        return page.locator(".runs tbody tr").last.locator("td").all_inner_texts()

    faults, status = [], page.locator(".status")
    elsewhere = re.compile(f"^(?!{re.escape(address)}/)")
    page.route(elsewhere, lambda route: (faults.append(route.request.url), route.abort()))
    page.on("response", lambda response: response.status < 400 or faults.append(response.url))
    assert page.goto(address).ok
    expect(status).to_contain_text("none of")
    click("Step")
    expect(status).to_contain_text(re.compile("Gate 1 of .*: day-ahead closed at"))
    expect(page.locator(".figures img")).to_have_count(3)
    expect(page.locator(".health")).to_have_text("No load is shed. Audit violations: 0.")
    expect(page.locator(".pay table")).to_have_count(0)
    page.screenshot(path=tmp_path / "stepped.png")
    click("Reset")
    expect(status).to_contain_text("none of")
    # A setting that is changed during play stops that day, which then adds no row.
    click("▶")
    expect(status).to_contain_text("Gate")
    choose("The other renewables", "never")
    expect(status).to_contain_text("none of")

    choose("A step goes on", "market")
    always = play(1)
    choose("It corrects", "never")
    expect(status).to_contain_text("none of")
    never = play(2)
    followed, *others = page.locator(".pay tbody th").all_inner_texts()
    assert (followed, sorted(others)) == ("Ridge", ["Combined", "Diesel", "Steam"])
    page.screenshot(path=tmp_path / "played.png")
    for shown in page.locator(".figures > *, .pay table, .settings, .v-card button").all():
        box = shown.bounding_box()
        assert box["x"] + box["width"] <= LAPTOP["width"]
        assert box["y"] + box["height"] <= LAPTOP["height"]

    for row, when, policy in (
        (always, "always", gc.AlwaysUpdate()),
        (never, "never", gc.NeverUpdate()),
    ):
        usd = gc.simulate("island", policies={"Ridge": policy}).settle(*RULES).pay()["total"]
        paid = [f"{usd[rule, 'Ridge']:,.0f}" for rule in RULES]
        assert row[:7] == ["Ridge", when, "never", *paid]
    assert page.locator(".pay tbody tr").first.locator("td").all_inner_texts() == paid
    assert always[3:] != never[3:]
    assert faults == []

    connection = HTTPConnection(address.removeprefix("http://"))
    connection.request("GET", "/", headers={"Host": "another.example"})
    assert connection.getresponse().status == 400
    connection.close()

"""A violation that the audit finds brings a warning, and shows in every summary of the work."""

import json
import re
from dataclasses import replace

import pytest
from timing_cases import DESIGN, wind_case

import gateclosure as gc
from gateclosure.cli import main
from gateclosure.experiments.studies import command_line
from gateclosure.iso.operation import operator
from gateclosure.settlement.presets import DESIGNS

pytestmark = pytest.mark.usefixtures("undrawn")
TIMING = {"producers": ["A"], "workers": 1}
GATES = {"gates": ["early", "never"], **TIMING}
ONE, TWO = "The audit found 1 violation:", "The audit found 2 violations:"


@pytest.fixture(autouse=True)
def one_violation_a_day(monkeypatch):
    clear = operator.clear_gate

    def faulted(problem, solve):
        return replace(clear(problem, solve), violations=("planted",) * problem.gate.opens_day)

    monkeypatch.setattr(operator, "clear_gate", faulted)


@pytest.mark.parametrize(
    ("function", "given", "caution", "count"),
    [
        (gc.simulate, {}, ONE, lambda x: x.summary()["audit_violations"]),
        (gc.sweep, {"axes": {"seed": [1, 2]}, "workers": 1}, TWO, lambda x: x.audit_violations),
        (gc.timing_game, GATES, TWO, lambda x: x.summary()["audit_violations"]),
        (gc.incentive_curves, GATES | {"method": "whole-runs"}, TWO, lambda x: x.audit_violations),
        (gc.shapley_shares, TIMING, TWO, lambda x: x["audit_violations"][0]),
    ],
    ids=["run", "sweep", "game", "curves", "shares"],
)
def test_in_stored_work(function, given, caution, count, tmp_path):
    # The second call computes nothing.
    for _ in range(2):
        with pytest.warns(gc.DataWarning, match=caution):
            result = function(wind_case(), DESIGN, out=tmp_path, **given)
    assert f"found {count(result)} " in caution
    assert count(gc.read_results(tmp_path)) == count(result)
    assert caution in gc.write_report(tmp_path).read_text("utf-8")
    if function in (gc.timing_game, gc.incentive_curves):
        assert caution in str(result)


def test_in_a_game_that_did_not_note_them(tmp_path):
    with pytest.warns(gc.DataWarning):
        gc.timing_game(wind_case(), DESIGN, out=tmp_path, **GATES)
    stored = json.loads((tmp_path / "game.json").read_text())
    del stored["audit_violations"]
    (tmp_path / "game.json").write_text(json.dumps(stored))
    assert gc.read_results(tmp_path).audit_violations == 2


@pytest.mark.parametrize(
    ("function", "given"),
    [(gc.simulate, {}), (gc.clear, {}), (gc.compare_rules, {"rules": {"": {}}})],
)
def test_in_memory(function, given):
    with pytest.warns(gc.DataWarning, match=ONE):
        function(wind_case(), DESIGN, **given)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setitem(DESIGNS, DESIGN.name, DESIGN)
    monkeypatch.chdir(tmp_path)
    gc.write_case(wind_case(), "case")
    (tmp_path / "s.toml").write_text('case = "case"\ndesign = "two-gates"\n[axes]\nseed = [1]')


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    "line",
    [
        "clear case --design two-gates",
        "run case --design two-gates --out out",
        "sweep s.toml --out out --workers 1",
        "game case --design two-gates --producers A --gates early never --workers 1 --out out",
        "incentives case --design two-gates --producers A --workers 1 --out out",
    ],
)
def test_a_command_prints_and_stores_its_results_and_exits_with_1(line, capsys):
    assert main([*line.split(), "--json"]) == 1
    printed = capsys.readouterr()
    count = json.loads(printed.out)["audit_violations"]
    assert count > 0 and f"error: audit violations: {count}" in printed.err
    assert main(line.split()) == 1
    assert re.search(f"Audit violations +{count}|The audit found {count} ", capsys.readouterr().out)
    if "--out" in line:
        assert f"The audit found {count} " in gc.write_report("out").read_text("utf-8")


@pytest.mark.usefixtures("files")
def test_settling_such_a_run_again_exits_with_1_and_explaining_it_warns(capsys):
    main(["run", "case", "--design", "two-gates", "--out", "out"])
    assert main(["settle", "out", "--settlements", "dual-price"]) == 1
    capsys.readouterr()
    assert main(["explain", "out", "--account", "A"]) == 0
    assert ONE in capsys.readouterr().err


def test_a_study_script_runs_to_its_end_and_exits_with_1(monkeypatch, capsys):
    def script():
        gc.simulate(wind_case(), DESIGN)
        print("the tables")

    monkeypatch.setattr("sys.argv", ["script"])
    with pytest.raises(SystemExit, match="1"):
        command_line.run(script)
    assert capsys.readouterr().out == "the tables\n"

"""The report and the notebook displays, on the market in timing_cases.py."""

import json
import re
from dataclasses import replace
from html import unescape

import pandas as pd
from builders import case, design, unit
from pytest import approx, mark, raises, warns
from timing_cases import DESIGN, EARLY_COST_USD, LATE_COST_USD, wind_case

import gateclosure as gc
from gateclosure.cli import main
from gateclosure.common.display import Summary, signed
from gateclosure.experiments.reports.report import export_parts, write_page
from gateclosure.experiments.sweeps.sweep import sweep_summary

pytestmark = mark.usefixtures("undrawn")
MARKUP = "<script>alert(1)</script>"


def report(folder, *options):
    assert main(["report", str(folder), *options]) == 0
    return (folder / "report.html").read_text("utf-8")


def paragraphs(page, kind):
    return [unescape(text) for text in re.findall(f'<p class="{kind}">(.*?)</p>', page)]


def test_a_runs_page_opens_with_pay_and_cost_and_stands_alone(tmp_path):
    system = wind_case(name=MARKUP)
    farms = [replace(system.renewables[0], name=f'"><img src=x>{MARKUP}'), system.renewables[1]]
    solver = gc.SolverOptions(gap=1e-5)
    results = gc.simulate(replace(system, renewables=farms), DESIGN, solver=solver, out=tmp_path)
    page = report(tmp_path)
    (lead,) = paragraphs(page, "lead")
    # The load pays for its 150 MW at $20, and the suppliers settle the shortfall among themselves.
    assert lead == (
        "Suppliers receive $72,000 under two-settlement. Together they get the same under "
        f"multi-settlement. Production cost was ${EARLY_COST_USD:,} over 1 day from 2020-01-01."
    )
    assert "$20 under two-settlement and $20 under multi-settlement" in page
    assert page.index("Production cost") < page.index("<img")
    assert paragraphs(page, "caution") == []
    # The gap that was used, and not the design's.
    assert re.findall(r"gap: ([^;<]*)", page) == ["1e-05"]
    assert re.findall(r'<img [^>]*src="(.{14})', page) == ["data:image/png"] * 4
    for html in (page, results._repr_html_(), system._repr_html_()):
        assert MARKUP in unescape(html)
        assert not re.search("<script|<link|<img src=x|href=", html)


def test_the_run_command_gives_each_producers_pay_first_and_writes_the_page(tmp_path, capsys):
    case, policies = wind_case(), {"A": gc.UpdateFrom("early"), "B": gc.NeverUpdate()}
    gc.simulate(case, DESIGN, policies=policies, out=tmp_path / "run")
    assert main(["settle", str(tmp_path / "run"), "--settlements", "multi"]) == 0
    _, lead, table, *_ = capsys.readouterr().out.split("\n\n")
    # Each buys back at $40. Of $20 of uplift, A bears two fifths under one rule, or else all.
    assert "matters most to A, which gets $12 less under multi-settlement" in " ".join(lead.split())
    rows = [line.split() for line in table.splitlines()[-5:]]
    assert rows[:2] == [["A", "12,792", "12,780", "-12.00"], ["B", "11,988", "12,000", "12.00"]]
    assert [row[0] for row in rows[2:]] == ["base", "peaker", "slow"]

    gc.write_case(case, tmp_path / "case")
    words = ["run", str(tmp_path / "case"), "--design", "day-ahead-only", "--json"]
    assert main([*words, "--out", str(tmp_path / "out")]) == 0
    assert json.loads(capsys.readouterr().out)["pay"]["two"]["A"] == approx(30 * 20 * 24)
    assert "14,400" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert main(["report", str(tmp_path / "out"), "--baseline", "x"]) == 2
    assert "a baseline is for a sweep" in capsys.readouterr().err


def test_a_run_that_kept_no_ledger_still_shows_its_cost():
    shown = gc.simulate(wind_case(), DESIGN, tables=["days"])._repr_html_()
    assert paragraphs(shown, "lead")[0].startswith(f"Production cost was ${EARLY_COST_USD:,}")


def test_the_verb_follows_the_sign():
    phrases = [signed(usd, "saves {}", "costs {}", "is free") for usd in (2000, -2000, -0.004)]
    assert phrases == ["saves $2,000", "costs $2,000", "is free"]


def test_exported_tables_keep_their_numbers_and_escape_their_names(tmp_path):
    names = ["=A1", "[1] R&D_50% #$", r"\input{x}~^", "a<b|c"]
    table = pd.DataFrame({"Name": names, "Pay ($)": [1234.5678, -1, 0, float("nan")]})
    export_parts(tmp_path, [(Summary("", "", tables={"../Each one's pay": table}), [], {})])
    csv = pd.read_csv(tmp_path / "table-1-each-ones-pay.csv")
    assert csv["Name"].tolist() == ["'=A1", *names[1:]]
    assert csv["Pay ($)"].tolist()[:3] == [1234.5678, -1, 0]
    lines = (tmp_path / "table-1-each-ones-pay.tex").read_text("utf-8").splitlines()
    assert [line for line in lines if line.endswith(r"\\")] == [
        r"Name & Pay (\$) \\",
        r"=A1 & 1,235 \\",
        r"{}[1] R\&D\_50\% \#\$ & -1 \\",
        r"\textbackslash input\{x\}\textasciitilde \textasciicircum  & 0 \\",
        r"a\textless{}b\textbar{}c &  \\",
    ]


def test_unserved_load_is_not_passed_off_as_a_saving():
    results = gc.simulate(case([unit("A", 20)], [110] * 24), design())
    assert paragraphs(results._repr_html_(), "caution") == [
        "240.00 MWh of load went unserved. Its penalty is not in the production cost.",
        "Load was shed, so the price of lost load is in the pay.",
        "100.0% of hours were priced above $250/MWh.",
    ]


def test_an_unfinished_run_says_so(tmp_path):
    def stop(_):
        raise KeyboardInterrupt

    with raises(KeyboardInterrupt):
        gc.simulate(wind_case(2), DESIGN, days=2, out=tmp_path, progress=stop)
    assert "this is 1 of 2 days" in gc.read_results(tmp_path)._repr_html_()


def test_a_games_page_is_what_the_game_found(tmp_path):
    settings = {"producers": ["A"], "policies": {"B": gc.NeverUpdate()}, "workers": 1}
    # Correcting early gains A $2,380 and saves $4,780, so at $3,000 it wrongly waits.
    game = gc.timing_game(
        wind_case(),
        DESIGN,
        gates=["early", "never"],
        early_cost={"early": 3000, "never": 0},
        out=tmp_path,
        **settings,
    )
    page = report(tmp_path)
    waste = f"${LATE_COST_USD - EARLY_COST_USD - 3000:,}"
    assert f"multi-settlement, producers that each seek their own profit add {waste} a day" in page
    assert paragraphs(page, "lead") == paragraphs(game._repr_html_(), "lead")


def test_a_shared_folder_gets_a_section_for_each_finding(tmp_path):
    given = {"policies": {"wind": gc.UpdateFrom("never")}, "workers": 1, "out": tmp_path}
    gc.incentive_curves(
        wind_case(), DESIGN, producers=["A"], gates=["early", "never"], method="whole-runs", **given
    )
    gc.shapley_shares(wind_case(), DESIGN, **given | {"policies": {}})
    # A gains $2,392 or $2,380 of the $4,780 that it saves. Corrected early, both cost $3,620.
    assert paragraphs(report(tmp_path), "lead") == [
        "The alignment of gains with savings is 0.67 under two-settlement and 0.66 under "
        "multi-settlement. It is 1 if every producer gains what it saves the system, and 0 if "
        "savings earn nothing.",
        "Their errors cost $3,620 a day, and they are charged $4,020 under two-settlement and "
        "charged $4,020 under multi-settlement.",
    ]
    for name in ("curves.json", "shares.json"):
        (tmp_path / name).unlink()
    assert paragraphs(report(tmp_path), "caution")[0].startswith("These are the folder's runs")


def test_an_incentives_page_states_the_days_that_were_studied(tmp_path):
    for date in ("2020-01-01", "2020-01-02"):
        asked = {"method": "price-taker", "start": date, "workers": 1, "out": tmp_path}
        gc.incentive_curves(wind_case(2), DESIGN, **asked)
        assert re.findall(r"\d{4}-\d\d-\d\d", report(tmp_path).split("Made with")[1]) == [date]


class Fails:
    def submit(self, view):
        raise ValueError(MARKUP)

    payments = submit


def test_a_sweeps_page_gives_its_extremes_and_its_failures(tmp_path):
    policies = {"silent": gc.NeverUpdate(), "prompt": gc.AlwaysUpdate(), "broken": Fails()}
    with warns(gc.DataWarning, match="1 of 3 runs failed"):
        gc.sweep(wind_case(), DESIGN, axes={"policies.wind": policies}, workers=1, out=tmp_path)
    page = report(tmp_path)
    assert paragraphs(page, "lead") == [
        f'A run\'s system cost ranges from ${EARLY_COST_USD:,}, with "prompt", to '
        f'${LATE_COST_USD:,}, with "silent". Against "silent", "prompt" saves $4,780 a day.'
    ]
    (lead,) = paragraphs(report(tmp_path, "--baseline", "prompt"), "lead")
    assert lead.endswith('Against "prompt", "silent" costs the system $4,780 a day more.')
    with raises(gc.InputError, match="unknown baseline 'broken'"):
        gc.write_report(tmp_path, baseline="broken")
    assert paragraphs(page, "caution")[0].startswith("1 run failed")
    assert MARKUP in unescape(page)
    assert MARKUP not in page
    opened = gc.read_results(tmp_path)
    assert "Pay of A under multi-settlement" in page
    changes = opened.against().set_index(["setting", "figure"])
    # A buys its 40 MWh back for $60 less, and bears two fifths of the slow unit's $20.
    assert round(changes["change_usd"]["prompt", "Pay of A under two-settlement"]) == 40 * 60 - 8
    assert round(changes["change_usd"]["prompt", "System cost"]) == EARLY_COST_USD - LATE_COST_USD
    assert (opened.runs, opened.computed, opened.reused, opened.failed) == (3, 0, 2, 1)
    assert opened.table("days")["cost_usd"].tolist() == [LATE_COST_USD, EARLY_COST_USD]


def test_a_sweeps_page_leaves_out_a_rule_that_only_failed_runs_had(tmp_path):
    axes = {"design.settlements": {"plain": ["two"], "broken": [Fails()]}}
    with warns(gc.DataWarning, match="1 of 2 runs failed"):
        gc.sweep(wind_case(), DESIGN, axes=axes, workers=1, out=tmp_path)
    assert paragraphs(report(tmp_path), "lead") == [
        f"A run's system cost is ${EARLY_COST_USD:,} for every value of design.settlements."
    ]


def test_a_sweeps_page_has_every_row_and_takes_a_baseline_on_each_axis(tmp_path):
    axes = {"case.thermal_units.A.energy_usd_per_mwh": [10.5, 15, 20, 25, 31]}
    axes["design.pricing"] = ["lmp"]
    system = case([unit("A", 20)], [50] * 24)
    swept = gc.sweep(system, design(), axes=axes, workers=1, out=tmp_path)
    # The axis holds 20.0, as its first value is no whole number.
    changes = swept.against([20, "lmp"]).set_index("setting")["change_usd"]
    assert changes[["10.5, lmp", "31.0, lmp"]].tolist() == approx([-9.5 * 1200, 11 * 1200])
    page = report(tmp_path, "--baseline", "20", "lmp")
    assert paragraphs(page, "lead")[0].endswith(
        'Against "20.0, lmp", "10.5, lmp" saves $11,400 a day and "31.0, lmp" costs the system '
        "$13,200 a day more."
    )
    long = Summary("", "", tables={"Rows": pd.DataFrame({"Row": range(100)})})
    assert ">99</td>" in write_page(tmp_path, [(long, [], {})]).read_text("utf-8")


def test_a_failed_seed_does_not_pass_its_weather_off_as_an_effect():
    """Setting b costs $100 more under each seed, and fails under the dear one."""
    runs = pd.DataFrame({"run": range(4), "design": [*"aabb"], "seed": [1, 2, 1, 2]})
    summary = runs.assign(settlement="two", cost=[1000, 5000, 1100, None], error=[*[""] * 3, "!"])
    summary = summary.assign(uplift_usd=0.0, penalty_usd=0.0, gap_usd=0.0, audit_violations=0)
    days = summary[:3].assign(date="2020-01-01", cost_usd=summary["cost"])
    assert sweep_summary(summary, lambda _: days).lead == (
        'A run\'s system cost ranges from $1,000, with "a", to $1,100, with "b". '
        'Against "a", "b" costs the system $100 a day more.'
    )


def test_a_sweeps_difference_is_paired_by_seed_and_doubted_when_it_may_be_noise():
    costs = {("a", 1): 1000, ("a", 2): 5000, ("b", 1): 1100, ("b", 2): 5300}
    summary = pd.DataFrame(
        {"run": run, "design": name, "seed": seed, "settlement": rule, "cost": usd}
        for run, ((name, seed), usd) in enumerate(costs.items())
        for rule in ("two", "multi")
    ).assign(uplift_usd=0.0, penalty_usd=0.0, gap_usd=250.0, audit_violations=0, error="")
    found = sweep_summary(summary)
    # Differences of 100 and 300 have a standard error of 100, and Student's t is 12.706.
    assert "differ by $200 ± $1,271" in found.details[-1]
    assert [text.split(";")[0] for text in found.cautions] == [
        "That range is within the MIP gaps",
        "The 95% interval of that range includes zero.",
    ]
    unmoved = sweep_summary(summary.assign(cost=[1000] * 4 + [1100] * 4))
    assert "differ by $100. The seeds do not move that" in unmoved.details[-1]


@mark.parametrize(
    ("manifest", "message"),
    [
        (None, "is not a results folder"),
        ({"format_version": 1, "kind": "sweep"}, "unfinished sweep"),
        ({"format_version": 1, "kind": "timing study"}, "no finished run"),
        ({"format_version": 2, "kind": "sweep"}, "upgrade gateclosure"),
    ],
)
def test_a_folder_with_nothing_to_report(tmp_path, capsys, manifest, message):
    if manifest:
        (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    assert main(["report", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "report.html").exists()

"""The case study of Herrero, Rodilla and Batlle (2016), section 4."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

import gateclosure as gc
from gateclosure.agents.results import store
from gateclosure.agents.results import summary as words
from gateclosure.agents.results.results import read_run
from gateclosure.common.display import Summary, dollars, signed
from gateclosure.common.locks import locked
from gateclosure.experiments.reports import figure_style as style
from gateclosure.experiments.reports.market_figures import draw_dispatch, previous_mw
from gateclosure.experiments.runs.run import Run
from gateclosure.experiments.runs.simulation import simulate_each

PRODUCERS = ("PV1", "PV2")
EARLY, LATE = "hour-4", "hour-7"
# The producers' policies: the stage at which each corrects its forecast.
SCENARIOS = {
    "base": {"PV1": gc.UpdateAt(EARLY), "PV2": gc.UpdateAt(LATE)},
    "both_late": {"PV1": gc.UpdateAt(LATE), "PV2": gc.UpdateAt(LATE)},
    "both_early": {"PV1": gc.UpdateAt(EARLY), "PV2": gc.UpdateAt(EARLY)},
}
_TITLES = {"base": "PV1 early, PV2 late", "both_late": "Both late", "both_early": "Both early"}
# The two scenarios, early and then late, between which each plant alone changes its timing.
_MOVES = {"PV1": ("base", "both_late"), "PV2": ("both_early", "base")}
# The paper does not say how start-up notification times apply. Each reading sets these fields of
# the intraday stages.
READINGS: dict[str, dict[str, Any]] = {
    "extra hour, shut-downs need no notice": {"extra_notice_h": 1, "during_notice": "not-on"},
    "no extra hour, shut-downs need no notice": {"extra_notice_h": 0, "during_notice": "not-on"},
    "extra hour, status locked both ways": {"extra_notice_h": 1, "during_notice": "no-change"},
    "no extra hour, status locked both ways": {"extra_notice_h": 0, "during_notice": "no-change"},
}
SUMMARY_FILE = "study.json"


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `herrero_study` returns. It prints as its conclusion and tables.

    Two solar plants each deliver half of their day-ahead forecast, and correct it in hour 4 or 7.

    Attributes:
        runs: The `Results` of each scenario: "base", in which PV1 is early and PV2 late,
            "both_late" and "both_early".
        readings: The same study under each reading of the start-up notification times, if those
            were asked for.
    """

    caveat: ClassVar[str] = (
        "The paper prints a premium of 83% for the late correction. The premium depends on rules "
        "that the paper leaves open, and this reading of them was chosen after seeing the results "
        "of about 95 readings. --readings shows others."
    )
    runs: dict[str, gc.Results]
    readings: dict[str, "Study"]
    # Their summaries, which are all that a folder of release 0.1.0 holds of them.
    _summaries: dict[str, Any] = field(default_factory=dict)

    @property
    def day_ahead_cost_usd(self) -> float:
        """The cost of the day-ahead schedule, in $, which is the same in every scenario."""
        return float(self.runs["base"].stages["day_cost_usd"].iloc[0])

    @cached_property
    def corrections(self) -> pd.DataFrame:
        """Each intraday stage's change in the day's cost, and how far MIP gaps could move it."""
        parts = {}
        for scenario, run in self.runs.items():
            stages = run.stages.set_index("stage").loc[["day-ahead", EARLY, LATE]]
            gap_usd = (stages["objective_usd"] - stages["bound_usd"]).ffill()
            change = {
                "variable_usd": (stages["day_cost_usd"] - stages["day_fixed_cost_usd"]).diff(),
                "fixed_usd": stages["day_fixed_cost_usd"].diff(),
                "cost_usd": stages["day_cost_usd"].diff(),
                "gap_bound_usd": gap_usd.rolling(2).max() * (stages["status"] != "kept"),
            }
            parts[scenario] = pd.DataFrame(change).iloc[1:]
        return pd.concat(parts, names=["scenario"])

    @property
    def late_premium(self) -> float:
        """How much more the late correction costs than the early one, in the base case."""
        early_usd, late_usd = self.corrections["cost_usd"]["base"]
        return float(late_usd / early_usd - 1)

    @cached_property
    def revenue(self) -> pd.DataFrame:
        """Dollars by scenario, settlement and producer; a charge is positive."""
        rules = list(self.runs["base"].summary()["uplift"])
        index = pd.MultiIndex.from_product([rules, PRODUCERS], names=["settlement", "producer"])
        pay = pd.concat({name: run.pay().reindex(index) for name, run in self.runs.items()})
        usd = {"market": pay["energy"] + pay["reserve"], "uplift_charge": -pay["uplift_charge"]}
        return pd.DataFrame(usd).assign(total=pay["total"]).rename_axis(["scenario", *index.names])

    def _early_gain_usd(self, column: str = "total") -> pd.DataFrame:
        """By rule and plant: the change in a column of `revenue` if it alone corrects earlier."""
        usd = self.revenue[column]
        gains = {x: (usd[early] - usd[late])[:, x] for x, (early, late) in _MOVES.items()}
        return pd.DataFrame(gains)

    @property
    def gains(self) -> pd.DataFrame:
        """The change in a producer's total when it alone leaves the base case, by settlement."""
        usd = self._early_gain_usd().rename_axis(None)
        moves = {"PV1 corrects later": -usd["PV1"], "PV2 corrects earlier": usd["PV2"]}
        return pd.DataFrame(moves).T

    def summary(self) -> dict[str, Any]:
        """What `gateclosure study --json` prints."""
        revenue: dict[str, Any] = {}
        rows: dict[Any, Any] = self.revenue.to_dict("index")
        for (scenario, rule, producer), row in rows.items():
            revenue.setdefault(scenario, {}).setdefault(rule, {})[producer] = row
        summary = {
            "day_ahead_cost": self.day_ahead_cost_usd,
            "redispatch_cost": {x: self.corrections["cost_usd"][x].tolist() for x in self.runs},
            "redispatch_gap_bound": float(self.corrections["gap_bound_usd"].max()),
            "late_premium": self.late_premium,
            "revenue": revenue,
            "gain": self.gains.to_dict("index"),
            "audit_violations": sum(x.summary()["audit_violations"] for x in self.runs.values()),
        }
        readings = {name: x.summary() for name, x in self.readings.items()} or self._summaries
        return summary | ({"readings": readings} if readings else {})

    def figures(self) -> dict[str, Any]:
        """The equivalents of the paper's Figures 4 to 9, as matplotlib figures."""
        base, stages = self.runs["base"], ["day-ahead", EARLY, LATE]
        final_mw = {_TITLES[x]: previous_mw(self.runs[x], "real-time", PRODUCERS) for x in _TITLES}
        costs = self.corrections.loc[["base"], ["variable_usd", "fixed_usd", "cost_usd"]]
        costs.columns = pd.Index(["Variable", "Start-up and no-load", "Total"])
        costs.index = pd.Index(["PV1, in hour 4", "PV2, in hour 7"])
        gains = self._early_gain_usd().rename(style.rule_name).T
        return {
            "figure-4-dispatch": gc.plot.dispatch(base, stages=stages, apart=PRODUCERS),
            "figure-5-redispatch-cost": _bars("Cost of the same correction, early and late", costs),
            "figure-6-prices": gc.plot.prices(base, stages=stages),
            "figure-7-settlement": gc.plot.pay(base, PRODUCERS),
            "figure-8-other-dispatch": draw_dispatch("Final dispatch by scenario", base, final_mw),
            "figure-9-gains": _bars("A plant's gain from correcting in hour 4, not 7", gains),
        }

    def _repr_html_(self) -> str:
        return study_summary(self).notebook_html()

    def __repr__(self) -> str:
        return study_summary(self).text()


def _bars(title: str, usd: pd.DataFrame) -> style.Figure:
    """A group of bars for each row, with a bar for each column."""
    figure, (panel,) = style.new_figure(title)
    handles, places, width = {}, np.arange(len(usd)), 0.8 / len(usd.columns)
    for at, name in enumerate(usd.columns):
        middles = places - 0.4 + (at + 0.5) * width
        handles[name] = panel.bar(middles, usd[name], 0.95 * width, color=style.COLOURS[at % 8])
        panel.bar_label(handles[name], fmt="{:,.0f}", padding=2)
    panel.axhline(0, color="black", linewidth=0.8)
    panel.set(xticks=places, xticklabels=usd.index, ylabel="Dollars", ymargin=0.15)
    style.add_legend(figure, handles)
    return figure


def _violations(found: dict[str, Any]) -> int:
    """A summary's violations in every reading. The first is the study itself."""
    return sum(x["audit_violations"] for x in found.get("readings", {"": found}).values())


def study_summary(study: Study) -> Summary:
    """The study in words and tables. Every gain is that of correcting early."""
    found, gain_usd = study.summary(), study._early_gain_usd()
    energy_usd, charge_usd = map(study._early_gain_usd, ("market", "uplift_charge"))
    costs_usd = found["redispatch_cost"]
    added_usd = {x: sum(costs_usd[a]) - sum(costs_usd[b]) for x, (a, b) in _MOVES.items()}
    verbs = "raises the system's cost by {}", "saves the system {}", "costs the system nothing"
    effect = {name: signed(usd, *verbs) for name, usd in added_usd.items()}
    between = [dollars(x["PV1"]["multi"] - x["PV1"]["two"]) for x in (energy_usd, -charge_usd)]
    lead = (
        "By correcting its forecast early, in hour 4 and not hour 7, the solar plant PV1 "
        f"{words.under_each(gain_usd['PV1'].to_dict(), signed)}.\n"
        f"With its rival PV2 still late, that move {effect['PV1']}.\n"
        f"Of the difference between the rules, {between[0]} comes through energy prices and "
        f"{between[1]} through uplift."
    )
    details = [
        f"If PV1 is early and PV2 too corrects in hour 4, PV2 "
        f"{words.under_each(gain_usd['PV2'].to_dict(), signed)}. That move {effect['PV2']}.",
        f"The day-ahead schedule costs ${found['day_ahead_cost']:,.2f}. With PV1 early and PV2 "
        f"late, the same correction costs the system {dollars(costs_usd['base'][0])} in hour 4 and "
        f"{dollars(costs_usd['base'][1])} in hour 7: {study.late_premium:.1%} more. MIP gaps allow "
        f"up to {dollars(found['redispatch_gap_bound'])} either way.",
    ]
    parts = {"gain": gain_usd, "through_energy_prices": energy_usd, "through_uplift": -charge_usd}
    moves = pd.DataFrame({f"{name}_usd": usd.unstack() for name, usd in parts.items()})
    tables = {
        "What a plant gains by correcting early": moves.reset_index(names=["plant", "settlement"]),
        "Each plant's pay": study.revenue.rename(_TITLES).add_suffix("_usd").reset_index(),
    }
    if "readings" in found:
        rows = [_reading_row(name, x) for name, x in found["readings"].items()]
        tables["Each reading, and the gains from correcting early"] = pd.DataFrame(rows)
    title = "The case of Herrero, Rodilla and Batlle (2016): does correcting a forecast early pay?"
    cautions = [*words.audit_cautions(_violations(found)), study.caveat]
    shown = {caption: words.readable(table) for caption, table in tables.items()}
    return Summary(title, lead, details, cautions, shown)


def _reading_row(name: str, found: dict[str, Any]) -> dict[str, Any]:
    early_usd, late_usd = found["redispatch_cost"]["base"]
    later, earlier = found["gain"].values()
    row = {"reading": name, "cost_in_hour_4_usd": early_usd, "cost_in_hour_7_usd": late_usd}
    row["premium"] = f"{found['late_premium']:.1%}"
    row |= {f"PV1, {rule}-settlement ($)": -usd for rule, usd in later.items()}
    return row | {f"PV2, {rule}-settlement ($)": usd for rule, usd in earlier.items()}


def run_scenarios(case: gc.Case, reading: dict[str, Any], solver: gc.SolverOptions) -> Study:
    """The three scenarios under one of `READINGS`. They share the solves that are alike."""
    design = gc.load_design("herrero")
    stages = [replace(x, **reading) if x.name in (EARLY, LATE) else x for x in design.stages]
    design = replace(design, stages=stages)
    runs = {name: Run(case, design, each, solver=solver) for name, each in SCENARIOS.items()}
    return Study(simulate_each(runs), {})


def herrero_study(
    *,
    readings: bool = False,
    out: str | Path | None = None,
    overwrite: bool = False,
    solver: gc.SolverOptions | None = None,
) -> Study:
    """Repeat the study of Herrero, Rodilla and Batlle (2016), on correcting a forecast early.

    Args:
        readings: Whether to run it under each reading of the start-up notification times, which
            the paper leaves open. Default false.
        out: A folder for the figures, the summary and each scenario's results. Default none.
        overwrite: Whether to replace the study that `out` holds. Default false.
        solver: The MIP gap, time limit and solver. By default `SolverOptions()`.
    """
    case, solver = gc.load_case("herrero"), solver or gc.SolverOptions()
    with nullcontext() if out is None else _claimed(Path(out), overwrite):
        chosen = list(READINGS)[: None if readings else 1]
        studies = {name: run_scenarios(case, READINGS[name], solver) for name in chosen}
        study = Study(studies[chosen[0]].runs, studies if readings else {})
        if out is not None:
            _write(study, Path(out))
    words.warn_of_violations(_violations(study.summary()))
    return study


@contextmanager
def _claimed(folder: Path, overwrite: bool) -> Iterator[None]:
    """Lock a folder that is empty, or that holds a study to overwrite."""

    def check() -> None:
        if not (overwrite and (folder / SUMMARY_FILE).is_file()):
            store.refuse_unless_empty(folder)

    # First so that a refused folder gets no lock file, and again for whoever had the lock.
    check()
    with locked(folder) as obstacle:
        if obstacle:
            raise gc.InputError(obstacle)
        check()
        yield


def _write(study: Study, folder: Path) -> None:
    each = zip(_places(folder), list(study.readings.values()) or [study], strict=False)
    runs = {place / name: run for place, one in each for name, run in one.runs.items()}
    # A kill must not leave old scenarios to be read beside new ones.
    for path in (folder / store.REPORT, *(place / store.MANIFEST for place in runs)):
        path.unlink(missing_ok=True)
    text = json.dumps(study.summary(), indent=2)
    store.write_atomically(folder / SUMMARY_FILE, lambda path: path.write_text(text, "utf-8"))
    for place, run in runs.items():
        store.write_results(run.manifest, run.on, place)
    for name, figure in study.figures().items():
        store.write_atomically(folder / f"{name}.png", figure.savefig)


def _places(folder: Path) -> list[Path]:
    """Where each reading's scenarios are stored. The first reading is the study itself."""
    return [folder, *(folder / f"reading-{at}" for at in range(2, len(READINGS) + 1))]


def read_study(folder: Path) -> Study:
    """The study that `herrero_study` stored in a folder."""
    summaries = json.loads((folder / SUMMARY_FILE).read_bytes()).get("readings", {})
    whole = summaries and _places(folder)[-1].is_dir()
    places = _places(folder) if whole else [folder]
    studies = [Study({name: read_run(x / name) for name in SCENARIOS}, {}) for x in places]
    readings = dict(zip(summaries, studies, strict=True)) if whole else {}
    return Study(studies[0].runs, readings, summaries)

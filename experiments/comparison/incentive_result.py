"""The result of `incentive_curves`: its tables, its JSON, and its summary in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from math import isnan
from pathlib import Path
from typing import Any

import pandas as pd

from gateclosure.agents.results.summary import (
    NO_BOUND_ON_PAY,
    counted,
    gap_cautions,
    readable,
    under_each,
)
from gateclosure.common.display import Summary
from gateclosure.common.errors import some_names
from gateclosure.experiments.comparison.misreports import honesty_words, percent, tuning_words
from gateclosure.experiments.comparison.result import (
    DIFFERENCE,
    Figures,
    answer_tables,
    cautions,
    sample_words,
)
from gateclosure.experiments.timing.experiment import as_json, read_found

_NO_SILENT_RIVAL = (
    "No rival is silent here, and multi-settlement pays a producer for news that its rivals have "
    "not yet filed. So by construction the rules differ only through uplift, through chance, or "
    "where intraday and real-time prices differ for other reasons."
)


@dataclass(frozen=True, eq=False, repr=False)
class Incentives:
    """What `incentive_curves` returns, in dollars a day. See docs/reference/study-methods.md.

    Attributes:
        curves: A row per settlement rule, producer and gate.
        alignment: A row per settlement rule: how nearly gains equal savings.
        audit_violations: How many violations the audit found over all the runs.
        method: How they were found. The rest need paired days, and are otherwise empty.
        question: The case, the design, the producers, their rivals' choice, and the two gates.
        answer: A row per figure and rule, for the producers together.
        by_day: The same figures on each day.
        misreports: A row per rule and share of the forecast filed.
        tuned: A row per set of options tried.
        days_with_lost_load: Those on which any run but the placebo shed load.
        dates: The days that were studied, as YYYY-MM-DD.
    """

    curves: pd.DataFrame
    alignment: pd.DataFrame
    audit_violations: int
    method: str = "whole-runs"
    question: Mapping[str, Any] = field(default_factory=dict)
    answer: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_day: pd.DataFrame = field(default_factory=pd.DataFrame)
    misreports: pd.DataFrame = field(default_factory=pd.DataFrame)
    tuned: pd.DataFrame = field(default_factory=pd.DataFrame)
    days_with_lost_load: int = 0
    dates: Sequence[str] = ()

    def summary(self) -> dict[str, Any]:
        """What `gateclosure incentives --json` prints. None is what the days cannot give."""
        found = as_json(vars(self))
        if self.answer.empty:
            return found
        own = figures_of(self)
        daily = {"saving": [None if isnan(x) else x for x in own.daily_usd("saving").tolist()]}
        gains = {rule: own.daily_usd("gain", rule).tolist() for rule in own.by_rule("gain")}
        return (
            found
            | own.estimates()
            | {
                "days": own.days,
                "producers": own.accounts,
                "rivals": self.question["rivals"],
                "by_day": {"date": list(self.dates), **daily, "gain": gains},
            }
        )

    def _repr_html_(self) -> str:
        return incentive_summary(self).notebook_html()

    def __repr__(self) -> str:
        return incentive_summary(self).text()


def figures_of(found: Incentives) -> Figures:
    return Figures(found.answer, found.by_day, found.question["producers"])


def read_curves(folder: Path) -> Incentives:
    stored = read_found(folder, "curves")
    return Incentives(**{x.name: stored[x.name] for x in fields(Incentives) if x.name in stored})


def incentive_summary(found: Incentives) -> Summary:
    if found.answer.empty:
        return _curve_summary(found)
    asked, own = found.question, figures_of(found)
    late = "never" if asked["late"] == "never" else f"from {asked['late']}"
    title = (
        f"Correcting from {asked['early']}, compared with {late}: "
        f"{counted(own.days, 'day')} of {asked['case']} under the design {asked['design']}"
    )
    rivals = _NO_SILENT_RIVAL if own.by_rule(DIFFERENCE) else ""
    if silent := asked["silent_rivals"]:
        rivals = f"The rivals that never correct are {some_names(silent)}."
    details = [
        rivals,
        " ".join(own.doubts()),
        " ".join(honesty_words(found.misreports)),
        " ".join(tuning_words(found.tuned)) if len(found.tuned) else "",
        sample_words(found.dates, found.method),
    ]
    tables = answer_tables(found.answer)
    if len(found.curves) > 2 * len(found.alignment):
        alone = found.curves[found.curves["gate"] != asked["late"]]
        shown = alone.drop(columns=["pay_usd", "system_cost_usd", "gap_bound_usd", "within_gap"])
        tables["What each producer gains alone, a day"] = readable(shown)
    if len(lies := found.misreports):
        lies = lies.assign(share=lies["share"].map(percent))
        tables["What filing a share of the forecast gains, a day"] = readable(lies)
    if len(found.tuned):
        shown = found.tuned.drop(columns=["choosing_excess_usd", "choosing_misreport_usd"])
        tables["Each rule's options, on the days that evaluate them"] = readable(shown)
    warnings = cautions(found.audit_violations, found.days_with_lost_load)
    lead = own.conclusion("an early correction")
    return Summary(title, lead, list(filter(None, details)), warnings, tables)


def _curve_summary(found: Incentives) -> Summary:
    def score(share: float) -> str:
        return "undefined" if isnan(share) else f"{share:.2f}"

    curves, by_rule = found.curves, found.alignment.set_index("settlement")["alignment"]
    title = f"What correcting early earns {', '.join(curves['producer'].unique())}"
    lead = (
        f"The alignment of gains with savings is {under_each(by_rule.to_dict(), score)}. "
        "It is 1 if every producer gains what it saves the system, and 0 if savings earn nothing."
    )
    # Release 0.2.0 did not store the days of whole runs.
    details = [NO_BOUND_ON_PAY, *([sample_words(found.dates, "")] if found.dates else [])]
    warnings = [*cautions(found.audit_violations, 0), *gap_cautions(curves, "savings")]
    tables = {"Alignment": readable(found.alignment), "Gains and savings, a day": readable(curves)}
    return Summary(title, lead, details, warnings, tables)

"""What `incentive_curves` found, as tables, as JSON and in words."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from math import isnan
from pathlib import Path
from textwrap import fill
from typing import Any

import pandas as pd

from gateclosure.common.display import Findings
from gateclosure.experiments.results.findings import (
    NO_BOUND_ON_PAY,
    audit_cautions,
    gap_cautions,
    readable,
    under_each,
    whole_dollars,
)
from gateclosure.experiments.timing.answer_words import DIFFERENCE, answer_findings
from gateclosure.experiments.timing.trials import as_json, read_found


@dataclass(frozen=True, eq=False, repr=False)
class Incentives:
    """What `incentive_curves` returns, in dollars a day. See docs/reference/study-methods.md.

    Attributes:
        curves: A row per settlement rule, producer and gate.
        alignment: A row per settlement rule: how nearly gains equal savings.
        audit_violations: The audit's findings over all the runs.
        method: How they were found. The rest need paired days, and are otherwise empty.
        question: The case, the design, the producers, and their early and late gates.
        answer: A row per figure and rule, for the producers together.
        by_day: The same figures on each day.
        misreports: A row per rule and share of the forecast filed.
        tuned: A row per set of options tried.
        days_with_lost_load: Those on which any run but the placebo shed load.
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

    def summary(self) -> dict[str, Any]:
        """What `gateclosure incentives --json` prints. None is what cannot be given."""
        found = as_json(vars(self))
        if self.answer.empty:
            return found
        by_figure: dict[str, dict[str, Any]] = {}
        for row in map(dict, found["answer"]):
            by_figure.setdefault(row.pop("figure"), {})[row.pop("settlement")] = row
        daily = self.by_day.groupby(["figure", "settlement"])["usd"].agg(list).to_dict()
        dates, gains = self.by_day["date"].unique().tolist(), by_figure["gain"]
        unknown = dict.fromkeys(next(iter(gains.values())))
        return found | {
            "days": len(dates),
            "saving": by_figure.get("saving", {}).get("", unknown),
            "gain": gains,
            "difference": by_figure.get(DIFFERENCE, {}).get("multi", unknown),
            "placebo": next(iter(by_figure.get("placebo", {}).values()), unknown),
            "by_day": {
                "date": dates,
                "saving": daily.get(("saving", ""), [None] * len(dates)),
                "gain": {rule: daily["gain", rule] for rule in gains},
            },
        }

    def _repr_html_(self) -> str:
        return incentive_findings(self).notebook_html()

    def __repr__(self) -> str:
        if self.answer.empty:
            alignment = self.alignment.dropna(axis=1, how="all").round(2).to_string(index=False)
            cautions = audit_cautions(self.audit_violations)
            return "\n\n".join([*cautions, whole_dollars(self.curves), alignment])
        found = incentive_findings(self)
        cautions = [f"Caution: {text}" for text in found.cautions]
        words = [
            fill(x, 100, break_on_hyphens=False)
            for x in (f"{found.title}.", found.lead, *found.details, *cautions)
        ]
        tables = [f"{name}\n{whole_dollars(x)}" for name, x in found.tables.items()]
        return "\n\n".join([*words, *tables])


def read_curves(folder: Path) -> Incentives:
    stored = read_found(folder, "curves")
    return Incentives(**{x.name: stored[x.name] for x in fields(Incentives) if x.name in stored})


def incentive_findings(found: Incentives) -> Findings:
    return _curve_findings(found) if found.answer.empty else answer_findings(vars(found))


def _curve_findings(incentives: Incentives) -> Findings:
    def score(share: float) -> str:
        return "undefined" if isnan(share) else f"{share:.2f}"

    curves, by_rule = incentives.curves, incentives.alignment.set_index("settlement")["alignment"]
    lead = f"The alignment of gains with savings is {under_each(by_rule.to_dict(), score)}."
    details = ["It is 1 if every gain equals its saving, and 0 if savings earn nothing."]
    cautions = [*audit_cautions(incentives.audit_violations), *gap_cautions(curves, "savings")]
    tables = {"Alignment": incentives.alignment, "Gains and savings, a day": curves}
    title = f"What correcting early earns {', '.join(curves['producer'].unique())}"
    shown = {caption: readable(table) for caption, table in tables.items()}
    return Findings(title, lead, [*details, NO_BOUND_ON_PAY], cautions, shown)

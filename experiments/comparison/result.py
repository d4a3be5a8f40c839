"""The result of `compare`: its tables, its JSON, and its conclusion in words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from math import isnan
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gateclosure.agents.results.summary import audit_cautions, counted, in_a_sentence, readable
from gateclosure.cases.profile import Floats
from gateclosure.common.display import Summary, capitalised, dollars, rule_label, signed
from gateclosure.experiments.analysis.intervals import FEWEST_DAYS, top_days
from gateclosure.experiments.runs.last_day import PLACEBO_MW
from gateclosure.experiments.timing.experiment import CENT_USD, as_json, read_found

# A rule's gain minus the gain under two-settlement.
DIFFERENCE = "gain less two's"
PARTS = ("energy", "uplift", "other")
_ESTIMATE = ("mean", "median", "low", "high", "top_days_share", "days_needed")
_MOST_NAMES, _MOST_CONCLUSIONS, _MOST_DAYS = 5, 3, 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. It prints as its conclusion and its main tables.

    Attributes:
        answer: A row for each treatment, figure and settlement rule, with its `mean` and `median`
            in $ a day and a 95% interval from `low` to `high`.
        by_day: The same figures on each day, in `usd`.
        by_account: Each participant's gain, with the columns of `answer`.
        treatments: A row for each, with its `accounts` and its place on each axis of the grid.
        runs: The `key` of each treatment's runs by date, seed and `role`. With `out`, a run's
            tables are Parquet files in runs/KEY.
        case: The case's name.
        design: The design's name.
        method: "simulate" or "price-taker".
        notes: What in the design could decide the answer, such as the reserves that it holds.
        dates: The days that were studied, as YYYY-MM-DD.
        days_with_lost_load: How many of them had load shed, in a treatment or a baseline.
        audit_violations: How many violations the audit found in all the runs.
    """

    answer: pd.DataFrame
    by_day: pd.DataFrame
    by_account: pd.DataFrame
    treatments: pd.DataFrame
    runs: pd.DataFrame
    case: str
    design: str
    method: str
    notes: str
    dates: Sequence[str]
    days_with_lost_load: int
    audit_violations: int

    @property
    def risk(self) -> pd.DataFrame:
        """The standard deviation of daily pay and the mean of its worst 5% of days, in $.

        Each is given for the baseline, with the change that the treatment makes to it.
        """
        rows = []
        for (label, rule), own in self.by_day.groupby(["treatment", "settlement"], sort=False):
            if rule:
                usd = own.pivot(index="date", columns="figure", values="usd")
                old, new = usd["baseline pay"], usd["baseline pay"] + usd["gain"]
                worst = [x.nsmallest(top_days(len(x))).mean() for x in (old, new)]
                spread = old.std(), new.std() - old.std()
                rows.append((label, rule, *spread, worst[0], worst[1] - worst[0]))
        names = ["spread_usd", "spread_change_usd", "worst_days_usd", "worst_days_change_usd"]
        return pd.DataFrame(rows, columns=["treatment", "settlement", *names])

    def summary(self) -> dict[str, Any]:
        """What `gateclosure compare --json` prints. None is what the days cannot give."""
        risk = as_json({"rows": self.risk})["rows"]
        treatments = {}
        for label in self.treatments["treatment"]:
            own = Figures.of(self, label)
            treatments[label] = own.estimates() | {
                "accounts": own.accounts,
                "risk": {
                    row["settlement"]: dict(list(row.items())[2:])
                    for row in risk
                    if row["treatment"] == label
                },
                "conclusion": " ".join([own.conclusion(f'"{label}"'), *own.doubts()]),
            }
        plain = {name: x for name, x in vars(self).items() if not isinstance(x, pd.DataFrame)}
        return {"days": len(self.dates), "treatments": treatments, **plain}

    def _repr_html_(self) -> str:
        return comparison_summary(self).notebook_html()

    def __repr__(self) -> str:
        return comparison_summary(self).text()


def read_comparison_folder(folder: Path) -> Comparison:
    stored = read_found(folder, "comparison")
    return Comparison(**{x.name: stored[x.name] for x in fields(Comparison)})


class Figures:
    """One treatment's estimates, and what can be said of them."""

    def __init__(self, answer: pd.DataFrame, by_day: pd.DataFrame, accounts: Sequence[str]) -> None:
        self.answer, self.by_day, self.accounts = answer, by_day, accounts
        self.days = int(by_day["date"].nunique())

    @classmethod
    def of(cls, found: Comparison, treatment: str) -> "Figures":
        accounts = found.treatments.set_index("treatment")["accounts"][treatment]
        tables = (x[x["treatment"] == treatment] for x in (found.answer, found.by_day))
        answer, by_day = (x.drop(columns="treatment") for x in tables)
        return cls(answer, by_day, list(accounts))

    def by_rule(self, figure: str) -> dict[str, Any]:
        """A figure's estimate under each rule. One that is the system's has the rule ""."""
        rows = self.answer[self.answer["figure"] == figure].set_index("settlement")
        return dict(rows[list(_ESTIMATE)].to_dict("index"))  # type: ignore[arg-type]

    def daily_usd(self, figure: str, rule: str = "") -> Floats:
        """A figure on each day. It is NaN if the method does not give it."""
        rows = self.by_day.query("figure == @figure and settlement == @rule")
        return rows["usd"].to_numpy() if len(rows) else np.full(self.days, np.nan)

    def estimates(self) -> dict[str, Any]:
        """The estimates as `--json` gives them."""

        def of(figure: str, rule: str) -> dict[str, float | None]:
            found = self.by_rule(figure).get(rule, {})
            return {
                key: x if not isnan(x := found.get(key, float("nan"))) else None
                for key in _ESTIMATE
            }

        rules = list(self.by_rule("gain"))
        return {
            "saving": of("saving", ""),
            "gain": {rule: of("gain", rule) for rule in rules},
            "gain_parts": {rule: {x: of(f"gain, {x}", rule) for x in PARTS} for rule in rules},
            "difference": of(DIFFERENCE, "multi"),
            "difference_parts": {x: of(f"{DIFFERENCE}, {x}", "multi") for x in PARTS[:2]},
            "placebo": of("placebo", rules[0]),
        }

    def conclusion(self, subject: str) -> str:
        """What the treatment, named by `subject`, does to pay and to the system's cost."""
        names = self.accounts
        who = in_a_sentence(names) if len(names) <= _MOST_NAMES else counted(len(names), "account")
        gains = [
            f"{_amount(row, 'rises by {}', 'falls by {}', 'does not change')} under {rule_label(x)}"
            for x, row in self.by_rule("gain").items()
        ]
        sentences = [f"With {subject}, the daily pay of {who} {in_a_sentence(gains)}."]
        for rule, row in self.by_rule(DIFFERENCE).items():
            words = _amount(row, "{} more than", "{} less than", "the same as")
            words = f"So {rule_label(rule)} pays {words} two-settlement for it"
            parts = [self.by_rule(f"{DIFFERENCE}, {x}").get(rule) for x in PARTS[:2]]
            if rule == "multi" and all(parts) and abs(row["mean"]) >= CENT_USD:
                energy, uplift = (_amount(x, "{} more", "{} less", "nothing") for x in parts)
                words += f": {energy} through energy prices, and {uplift} through uplift"
            sentences.append(f"{words}.")
        for row in self.by_rule("saving").values():
            words = _amount(row, "falls by {} a day", "rises by {} a day", "does not change")
            sentences.append(f"The system's cost {words}.")
        return " ".join(sentences)

    def doubts(self) -> Iterator[str]:
        """What the days cannot tell from zero, and how much noise the placebo shows."""
        phrases = {"saving": "the saving", "gain": "the gain under {}"}
        phrases[DIFFERENCE] = "the difference between {} and two-settlement"
        unsure = [
            f"{phrase.format(rule_label(rule))} ({_enough(row['days_needed'])} days)"
            for figure, phrase in phrases.items()
            for rule, row in self.by_rule(figure).items()
            if row["low"] < -CENT_USD / 2 and row["high"] > CENT_USD / 2
        ]
        if unsure:
            yield (
                f"These days cannot tell {in_a_sentence(unsure)} from zero. In brackets is about "
                "how many days would, if the mean held."
            )
        daily = self.by_day.set_index(["figure", "date"])["usd"].abs()
        if "placebo" in daily:
            swings_usd = daily["placebo"]
            days = counted(swings_usd.index.nunique(), "day")
            yield (
                f"A placebo of {PLACEBO_MW} MW, run on {days}, "
                f"moves a day's pay by {dollars(swings_usd.mean())} on average and "
                f"{dollars(swings_usd.max())} at most. That much is noise."
            )
            if (penalties_usd := daily["placebo saving, penalties"][swings_usd.idxmax()]) >= 1:
                yield (
                    f"On that day it also moved penalties by {dollars(penalties_usd)}, so the "
                    "swing may come from a scarcity price and not from the solver."
                )


def _amount(row: Any, above: str, below: str, zero: str) -> str:
    """The phrase for an estimate's sign, with its size and the interval of that size."""
    sign = -1 if row["mean"] < 0 else 1
    low, high = sorted([sign * row["low"], sign * row["high"]])
    span = f" ({dollars(low)} to {dollars(high)})" if high - low >= CENT_USD else ""
    above, below = (phrase.replace("{}", "{}" + span) for phrase in (above, below))
    return signed(row["mean"], above, below, zero)


def _enough(days: float) -> str:
    return f"{float(f'{days:.2g}'):,.0f}" if days <= _MOST_DAYS else f"over {_MOST_DAYS:,}"


def sample_words(dates: Sequence[str], method: str) -> str:
    """Which days were studied, and what the figures from them can say."""
    which = in_a_sentence(dates)
    if len(dates) > _MOST_NAMES:
        which = f"{len(dates)} days from {dates[0]} to {dates[-1]}"
    words = f"The study is of {which}. "
    if len(dates) < FEWEST_DAYS:
        words += f"An interval needs {FEWEST_DAYS} days, so this says nothing of other days."
    else:
        words += "Amounts are means, with 95% intervals in brackets."
    if method == "price-taker":
        words += " Prices and charge rates are taken as given, so there is no saving or placebo."
    return words


def cautions(audit_violations: int, days_with_lost_load: int) -> list[str]:
    shed = (
        f"Load was shed on {counted(days_with_lost_load, 'day')}, so its price is in these figures."
    )
    return [*audit_cautions(audit_violations), *[shed] * bool(days_with_lost_load)]


def answer_tables(answer: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The main figures by caption, with a row for each treatment and rule."""
    keys = [name for name in ("treatment", "settlement") if name in answer]

    def table(figure: str, others: Mapping[str, str]) -> pd.DataFrame:
        wide = answer[answer["figure"] == figure].set_index(keys)[list(_ESTIMATE[:4])]
        wide.columns = pd.Index(["mean", "median day", "95% interval, from", "to"])
        for name, heading in others.items():
            wide[heading] = answer[answer["figure"] == name].set_index(keys)["mean"]
        is_empty = wide.columns.isin(["from other"]) & ~(wide.abs().max() >= CENT_USD)
        wide = wide.loc[:, ~is_empty].reset_index()
        return readable(wide.drop(columns="settlement") if figure == "saving" else wide)

    def split(figure: str, parts: Sequence[str]) -> dict[str, str]:
        return {f"{figure}, {part}": f"from {part}" for part in parts}

    costs = split("saving", ["production", "penalties", "next day"])
    return {
        "Gain, $ a day": table("gain", split("gain", PARTS) | {"placebo": "placebo"}),
        "Gain minus that under two-settlement, $ a day": table(
            DIFFERENCE, split(DIFFERENCE, PARTS)
        ),
        "The system's saving, $ a day": table("saving", costs | {"placebo saving": "placebo"}),
    }


def comparison_summary(found: Comparison) -> Summary:
    each = {f'"{label}"': Figures.of(found, label) for label in found.treatments["treatment"]}
    conclusions = [own.conclusion(label) for label, own in each.items()]
    doubts = [" ".join(own.doubts()) for own in each.values()]
    if len(each) <= _MOST_CONCLUSIONS:
        lead = "\n".join(conclusions)
        details = [
            f"{x}: {text}" if len(each) > 1 else text
            for x, text in zip(each, doubts, strict=True)
            if text
        ]
    else:
        gains = found.answer[found.answer["figure"] == "gain"].sort_values("mean")
        least, most = (
            f"{signed(x['mean'], 'a gain of {}', 'a loss of {}', 'nothing')} a day, with "
            f'"{x["treatment"]}" under {rule_label(x["settlement"])}'
            for x in (gains.iloc[0], gains.iloc[-1])
        )
        lead = f"The effects of the {len(each)} treatments on pay run from {least}, to {most}."
        details = [f"{text} {more}".strip() for text, more in zip(conclusions, doubts, strict=True)]
    tables = answer_tables(found.answer)
    if len(found.dates) >= FEWEST_DAYS:
        tables["Risk: the spread of daily pay, and the mean of its worst 5%"] = readable(found.risk)
    return Summary(
        capitalised(
            f"{counted(len(each), 'treatment')} on {found.case} under the design {found.design}"
        ),
        lead,
        list(filter(None, [*details, found.notes, sample_words(found.dates, found.method)])),
        cautions(found.audit_violations, found.days_with_lost_load),
        tables,
    )

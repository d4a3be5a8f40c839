"""The figures that paired days give: gains against the saving, misreports, and the best rule."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from itertools import product
from math import ceil
from typing import TypeAlias

import numpy as np
import pandas as pd

from gateclosure.cases.profile import Floats
from gateclosure.common.errors import InputError, refuse_unknown
from gateclosure.experiments.analysis.intervals import describe, estimate
from gateclosure.experiments.timing.answer_words import DIFFERENCE, PLACEBO_PENALTIES
from gateclosure.experiments.timing.arms import Arm
from gateclosure.experiments.timing.paired_days import COSTS, PARTS, SIMULATE, PairedDays
from gateclosure.experiments.timing.trials import CENT_USD
from gateclosure.iso.design.design import Design, with_settlements

# By rule and field, the values to try.
Tuning: TypeAlias = Mapping[str, Mapping[str, Sequence[object]]]
# By a name of its own: the rule that it varies, how, and the rule so made.
Candidates: TypeAlias = dict[str, tuple[str, str, object]]


def daily_figures(
    days: PairedDays, late: Arm, rules: Sequence[str]
) -> Iterator[tuple[str, str, Floats]]:
    """Each figure's name, its rule if it has one, and its dollars by day."""
    early, is_cleared = days.early, days.method == SIMULATE
    placebo, saving_usd = early._replace(is_placebo=True), days.saving_usd(early, late)
    parts_usd = days.gain_usd(early, late, early.players)
    gain_usd = dict(zip(rules, parts_usd.sum(axis=2).T, strict=False))
    if is_cleared:
        yield "saving", "", saving_usd
        for cost in COSTS:
            yield f"saving, {cost}", "", days.saving_usd(early, late, [cost])
        yield "placebo saving", "", days.saving_usd(placebo, early)
        yield PLACEBO_PENALTIES, "", days.saving_usd(placebo, early, ["penalties"])
    for at, rule in enumerate(rules):
        yield "gain", rule, gain_usd[rule]
        for part, usd in zip(PARTS, parts_usd[:, at].T, strict=True):
            if part != "other" or usd.any():
                yield f"gain, {part}", rule, usd
        if rule != "two" and "two" in rules:
            yield DIFFERENCE, rule, gain_usd[rule] - gain_usd["two"]
        if is_cleared:
            yield "gain less saving", rule, gain_usd[rule] - saving_usd
            yield "placebo", rule, days.gain_usd(placebo, early, early.players)[:, at].sum(axis=1)


def answer_tables(days: PairedDays, late: Arm, rules: Sequence[str]) -> dict[str, pd.DataFrame]:
    figures = list(daily_figures(days, late, rules))
    dates = list(map(str, days.dates))
    return {
        "answer": pd.DataFrame(
            {"figure": name, "settlement": rule, **describe(usd)} for name, rule, usd in figures
        ),
        "by_day": pd.concat(
            [
                pd.DataFrame({"date": dates, "figure": name, "settlement": rule, "usd": usd})
                for name, rule, usd in figures
            ],
            ignore_index=True,
        ),
    }


def misreport_table(days: PairedDays, rules: Sequence[str]) -> pd.DataFrame:
    """Against the truth, filed as early."""
    early = days.early
    return pd.DataFrame(
        {
            "settlement": rule,
            "share": arm.share,
            **estimate(
                "gain", days.gain_usd(arm, early, arm.players)[:, at].sum(1), over_days=True
            ),
            **estimate("system_cost", days.saving_usd(early, arm), over_days=True),
        }
        for (at, rule), arm in product(enumerate(rules), days.arms)
        if arm.share != 1
    )


def candidates(design: Design, tune: Tuning) -> Candidates:
    rules = design.settlement_rules
    if not isinstance(tune, Mapping):
        raise InputError(f"tune must map a rule's name to its fields and values, not {tune!r}")
    refuse_unknown("settlement rule to tune", tune, rules)
    found: Candidates = {}
    for name, axes in tune.items():
        rule = rules[name]
        if not is_dataclass(rule) or isinstance(rule, type):
            raise InputError(f"settlement rule {name!r} must be a dataclass to be tuned")
        if not (
            isinstance(axes, Mapping)
            and axes
            and all(isinstance(x, Sequence) and x and not isinstance(x, str) for x in axes.values())
        ):
            raise InputError(f"tune[{name!r}] must map fields to lists of values, not {axes!r}")
        refuse_unknown(f"field of {name!r}", axes, [field.name for field in fields(rule)])
        for values in product(*axes.values()):
            options = dict(zip(axes, values, strict=True))
            label = ", ".join(f"{field} = {value}" for field, value in options.items())
            varied = replace(rule, **options)
            # This refuses a rule that cannot work in the design.
            with_settlements(design, [varied])
            found[f"{name} with {label}"] = name, label, varied
    return found


def tuned_table(days: PairedDays, late: Arm, tried: Candidates) -> pd.DataFrame:
    """Each candidate on the days that choose, and on the others. Blocks of days alternate."""
    early, count = days.early, len(days.dates)
    chooses = np.arange(count) // min(ceil(count ** (1 / 3)), count // 2) % 2 == 0
    gain_usd = days.gain_usd(early, late, early.players).sum(axis=2)
    excess_usd = gain_usd - days.saving_usd(early, late)[:, None]
    lies = [arm for arm in days.arms if arm.share != 1]
    lies_usd = np.array([days.gain_usd(x, early, early.players).sum(axis=2) for x in lies])
    rows = []
    for name, (rule, label, _) in tried.items():
        at = list(days.rules).index(name)
        tested_usd = lies_usd[:, ~chooses, at]
        rows.append(
            {
                "settlement": rule,
                "options": label,
                "choosing_excess_usd": excess_usd[chooses, at].mean(),
                "choosing_misreport_usd": lies_usd[:, chooses, at].mean(axis=1).max(),
                **estimate("excess", excess_usd[~chooses, at], over_days=True),
                **estimate("misreport", max(tested_usd, key=np.mean), over_days=True),
            }
        )
    table = pd.DataFrame(rows)
    honest = table[table["choosing_misreport_usd"] <= CENT_USD]
    best = honest["choosing_excess_usd"].abs().groupby(honest["settlement"]).idxmin()
    return table.assign(is_chosen=table.index.isin(best))

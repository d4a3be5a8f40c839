"""Whether a producer gains by filing other than its forecast, and the rule that best stops it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from itertools import product
from math import ceil, isnan
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gateclosure.agents.policies.base import ForecastView
from gateclosure.agents.policies.forecasting import UpdateFrom
from gateclosure.agents.results.summary import in_a_sentence
from gateclosure.cases.profile import Floats
from gateclosure.common.display import dollars, rule_label, signed
from gateclosure.common.errors import InputError, refuse_unknown
from gateclosure.experiments.analysis.intervals import estimate
from gateclosure.experiments.comparison.result import Figures
from gateclosure.experiments.timing.experiment import CENT_USD
from gateclosure.settlement.design import Design, with_settlements

# By rule and field, the values to try.
Tuning: TypeAlias = Mapping[str, Mapping[str, Sequence[object]]]
# By a name of its own: the rule that it varies, how, and the rule so made.
Candidates: TypeAlias = dict[str, tuple[str, str, object]]


@dataclass(frozen=True)
class Misreport(UpdateFrom):
    """Files `share` of its forecast day-ahead, and again at every gate from `stage` on."""

    share: float

    def submit(self, view: ForecastView) -> Floats | None:
        mw = (self.share * view.forecast_mw).clip(0, view.capacity_mw)
        return mw if view.is_day_ahead else super().submit(replace(view, forecast_mw=mw))

    report = submit


def misreport_table(lies: Mapping[float, Figures], rules: Sequence[str]) -> pd.DataFrame:
    """What each share gains and costs, against filing the true forecast as early."""
    return pd.DataFrame(
        {
            "settlement": rule,
            "share": share,
            **estimate("gain", own.daily_usd("gain", rule), over_days=True),
            **estimate("system_cost", -own.daily_usd("saving"), over_days=True),
        }
        for rule, (share, own) in product(rules, lies.items())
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


def tuned_table(early: Figures, lies: Mapping[float, Figures], tried: Candidates) -> pd.DataFrame:
    """Choose among the candidates on half of the days, and evaluate them on the other half."""
    chooses = np.arange(early.days) // min(ceil(early.days ** (1 / 3)), early.days // 2) % 2 == 0
    rows = []
    for name, (rule, label, _) in tried.items():
        excess_usd = early.daily_usd("gain less saving", name)
        lies_usd = np.array([own.daily_usd("gain", name) for own in lies.values()])
        rows.append(
            {
                "settlement": rule,
                "options": label,
                "choosing_excess_usd": excess_usd[chooses].mean(),
                "choosing_misreport_usd": lies_usd[:, chooses].mean(axis=1).max(),
                **estimate("excess", excess_usd[~chooses], over_days=True),
                **estimate("misreport", max(lies_usd[:, ~chooses], key=np.mean), over_days=True),
            }
        )
    table = pd.DataFrame(rows)
    honest = table[table["choosing_misreport_usd"] <= CENT_USD]
    best = honest["choosing_excess_usd"].abs().groupby(honest["settlement"]).idxmin()
    return table.assign(is_chosen=table.index.isin(best))


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def _with_margin(row: Any, name: str, *phrases: Any) -> str:
    half_usd = row[f"{name}_ci_usd"]
    return signed(row[f"{name}_usd"], *phrases) + (
        "" if isnan(half_usd) else f" ± {dollars(half_usd)}"
    )


def honesty_words(misreports: pd.DataFrame) -> Iterator[str]:
    """A sentence for each rule, on the misreport that gains most."""
    for rule, tried in misreports.groupby("settlement", sort=False) if len(misreports) else ():
        best = tried.nlargest(1, "gain_usd").iloc[0]
        verdict = "beats the truth" if best["gain_usd"] > CENT_USD else "is the best misreport"
        if best["gain_ci_usd"] >= best["gain_usd"] > CENT_USD:
            verdict = "may beat the truth"
        effects = [_with_margin(best, "gain")]
        if not isnan(best["system_cost_usd"]):
            phrases = "costs the system {}", "saves the system {}", "costs the system nothing"
            effects.append(_with_margin(best, "system_cost", *phrases))
        yield (
            f"Under {rule_label(str(rule))}, filing {percent(best['share'])} of the forecast "
            f"{verdict}: it {in_a_sentence(effects)}."
        )


def tuning_words(tuned: pd.DataFrame) -> Iterator[str]:
    """The best setting of all. Among rules too, only the days that choose may choose."""
    chosen = tuned[tuned["is_chosen"]]
    for row in chosen.sort_values("choosing_excess_usd", key=abs).head(1).to_dict("records"):
        excess = _with_margin(row, "excess", "exceeds it by {}", "falls short by {}", "equals it")
        yield (
            f"On half of the days, the gain comes nearest to the saving under {row['settlement']} "
            f"with {row['options']}. On the other half it {excess}, and the best misreport "
            f"{_with_margin(row, 'misreport')}."
        )
    if beaten := [x for x in tuned["settlement"].unique() if x not in set(chosen["settlement"])]:
        yield f"Under {in_a_sentence(beaten)}, a misreport beat the truth with every option tried."

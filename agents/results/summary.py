"""A run's health, which says whether it is fit to rely on, and phrases that summaries share."""

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from gateclosure.cases.profile import HOUR_MINUTES, Floats, resample
from gateclosure.common.display import capitalised, in_words, rule_label
from gateclosure.common.errors import DataWarning
from gateclosure.settlement.allocation import CAUSES
from gateclosure.settlement.day import SettledDay
from gateclosure.settlement.positions import Position

SPIKE_USD_PER_MWH = 250
# "A few" of a day's intervals.
_FEW = 0.02
_NOISE_MW = 1e-3


def cause_columns(usd_by_rule: dict[str, dict[str, float]]) -> dict[str, float]:
    """The days table's columns of uplift by cause, from amounts by rule and cause."""
    return {
        _cause_column(cause, rule): usd
        for rule, causes in usd_by_rule.items()
        for cause, usd in causes.items()
    }


def _cause_column(cause: str, rule: str) -> str:
    return f"{cause.replace('-', '_').replace(' ', '_')}_uplift_{rule}_usd"


def health_columns(day: SettledDay) -> dict[str, float]:
    """A day's part of the health table. With no real time, the last prices stand for it."""
    system, window = day.cleared.market.system, day.cleared.window
    first, last = day.positions[0], day.positions[-1]

    def hourly_usd_per_mwh(position: Position) -> Floats:
        bus_usd = position.prices.energy[system.point_bus]
        weights = last.schedule.demand_mw[system.point_load] * system.point_share[:, None]
        mean_usd = np.average(bus_usd, axis=0, weights=weights + 1e-12)
        return resample(mean_usd, window.step_minutes, HOUR_MINUTES)

    usd_per_mwh = hourly_usd_per_mwh(last)
    moved_mw = np.abs(last.schedule.output_mw - first.schedule.output_mw)
    moved_usd = (moved_mw * np.abs(last.prices.energy[system.provider_bus])).sum(axis=0)
    top_moved_usd = np.sort(moved_usd)[-ceil(_FEW * window.periods) :]
    is_short = (last.schedule.shortage_mw > _NOISE_MW).any(axis=0)
    return {
        "hours": len(usd_per_mwh),
        "reserve_shortage_h": is_short.sum() * window.step_h,
        "day_ahead_usd_per_mwh": hourly_usd_per_mwh(first).mean(),
        "real_time_usd_per_mwh": usd_per_mwh.mean(),
        "highest_usd_per_mwh": usd_per_mwh.max(),
        "spike_h": int((usd_per_mwh > SPIKE_USD_PER_MWH).sum()),
        "negative_price_h": int((usd_per_mwh < -0.005).sum()),
        "balancing_usd": moved_usd.sum() * window.step_h,
        "top_balancing_usd": top_moved_usd.sum() * window.step_h,
        **cause_columns(day.uplift_by_cause_usd),
    }


def health(days: pd.DataFrame, uplift_usd: dict[str, float]) -> dict[str, Any] | None:
    """A run's lost load, prices and uplift, with a warning for each that is unlike real markets.

    It is None for results that were stored without these columns.
    """
    if "spike_h" not in days:
        return None
    total = {name: float(days[name].sum()) for name in days.columns.drop("date")}

    def share(part: float, whole: float) -> float | None:
        return part / whole if whole > 0.005 else None

    found: dict[str, Any] = {
        "unserved_mwh": total["unserved_mwh"],
        "days_with_lost_load": int((days["unserved_mwh"] > _NOISE_MW).sum()),
        "reserve_shortage_h": total["reserve_shortage_h"],
        **{
            name: float(np.average(days[name], weights=days["hours"]))
            for name in ("day_ahead_usd_per_mwh", "real_time_usd_per_mwh")
        },
        "highest_usd_per_mwh": float(days["highest_usd_per_mwh"].max()),
        "spike_share": total["spike_h"] / total["hours"],
        "negative_price_share": total["negative_price_h"] / total["hours"],
        "top_intervals_share": share(total["top_balancing_usd"], total["balancing_usd"]),
        "uplift_share": {rule: share(usd, total["cost_usd"]) for rule, usd in uplift_usd.items()},
        "uplift_by_cause": {
            rule: {cause: total[_cause_column(cause, rule)] for cause in CAUSES}
            for rule in uplift_usd
        },
    }
    matters = total["balancing_usd"] > 0.01 * abs(total["cost_usd"])
    return found | {"warnings": _warnings(found, matters)}


def _warnings(found: dict[str, Any], balancing_matters: bool) -> list[str]:
    day_ahead, real_time = found["day_ahead_usd_per_mwh"], found["real_time_usd_per_mwh"]
    top = found["top_intervals_share"] or 0
    uplift = max(share or 0 for share in found["uplift_share"].values())
    texts = []
    if found["days_with_lost_load"]:
        texts.append("Load was shed, so the price of lost load is in the pay.")
    if (spikes := found["spike_share"]) >= 0.01:
        texts.append(f"{spikes:.1%} of hours were priced above ${SPIKE_USD_PER_MWH}/MWh.")
    if abs(real_time - day_ahead) > 0.15 * abs(day_ahead) + 0.005:
        texts.append("The mean price in real time is more than 15% from the day-ahead one.")
    if uplift >= 0.05:
        texts.append(f"Uplift is {uplift:.1%} of production cost.")
    if top > 0.5 and balancing_matters:
        texts.append(
            f"A few intervals, {_FEW:.0%} of each day's, make {top:.0%} of the pay for balancing."
        )
    return texts


def health_table(found: dict[str, Any]) -> pd.DataFrame:
    """The figures of `health` beside those of real markets. Labels repeat under each rule."""

    def percent(share: float | None) -> str:
        return "" if share is None else f"{share:.2%}"

    def price(name: str) -> str:
        return f"{found[f'{name}_usd_per_mwh']:z,.2f}"

    rows = [
        ("Lost load, MWh", f"{found['unserved_mwh']:z,.1f}", "next to none"),
        ("Days with lost load", str(found["days_with_lost_load"]), "next to none"),
        ("Hours short of any reserve", f"{found['reserve_shortage_h']:,.1f}", ""),
        ("Day-ahead mean, $/MWh", price("day_ahead"), ""),
        ("Real-time mean, $/MWh", price("real_time"), "26 to 33 (New York, 2019)"),
        ("Highest hour, $/MWh", price("highest"), "380 to 2,509 in that year"),
        (f"Hours above ${SPIKE_USD_PER_MWH}", percent(found["spike_share"]), "0.03% to 0.21%"),
        ("Hours below $0", percent(found["negative_price_share"]), "0.2% to 0.6%, with 3% wind"),
        (
            f"Balancing pay in the top {_FEW:.0%} of intervals",
            percent(found["top_intervals_share"]),
            "",
        ),
    ]
    for rule, causes in found["uplift_by_cause"].items():
        real = "1% to 1.5% of day-ahead energy cost (CAISO)"
        label = f"Uplift over cost, {rule_label(rule)}"
        rows.append((label, percent(found["uplift_share"][rule]), real))
        rows += [
            (f"  {cause}, $", f"{usd:,.0f}", "") for cause, usd in causes.items() if usd >= 0.5
        ]
    return pd.DataFrame(rows, columns=["Measure", "Run", "Real markets"])


NO_BOUND_ON_PAY = "A MIP gap bounds cost but not pay."


class AuditWarning(DataWarning):
    """The audit found a schedule that breaks a limit of the market."""


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 day" or "3 days"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def under_each(usd: Mapping[Any, float], phrase: Callable[[float], str]) -> str:
    """A phrase for each settlement rule's amount, joined into one list."""
    return in_a_sentence(f"{phrase(x)} under {rule_label(rule)}" for rule, x in usd.items())


def in_a_sentence(phrases: Iterable[str]) -> str:
    """One or more phrases, as in "a, b and c"."""
    *first, last = phrases
    return f"{', '.join(first)} and {last}" if first else last


def audit_cautions(violations: float) -> list[str]:
    """The caution to show if the audit found violations, as a list of one or none."""
    found = counted(int(violations), "violation")
    return [f"The audit found {found}: do not rely on these results."] if violations else []


def gap_cautions(rows: pd.DataFrame, what: str) -> list[str]:
    """The caution to show if any row's difference is within the MIP gaps."""
    caution = f"Some of these {what} are within the MIP gaps; confirm them at a tighter gap."
    return [caution] if rows["within_gap"].any() else []


def warn_of_violations(violations: int) -> None:
    for caution in audit_cautions(violations):
        warnings.warn(caution, AuditWarning, stacklevel=3)


def uplift_headings(rules: Iterable[str]) -> dict[str, str]:
    """For each rule, its column of uplift and that column's heading for people."""
    return {f"uplift_{rule}_usd": f"Uplift, {rule_label(rule)} ($)" for rule in rules}


_HEADINGS = {
    "settlement": "Settlement rule",
    "gap_usd": "MIP gaps ($)",
    "gap_bound_usd": "Most that MIP gaps explain ($)",
    "within_gap": "Within the MIP gaps",
}


def readable(table: pd.DataFrame, keep: Collection[str] = ()) -> pd.DataFrame:
    """A table without its empty columns, and with words for its headings and settlement rules.

    Args:
        table: It has headings such as `gain_ci_usd`, which becomes "Gain, 95% margin ($)".
        keep: Headings that are the user's own names, such as producers', and so stay as they are.
    """
    if "settlement" in table:
        table = table.assign(settlement=table["settlement"].map(rule_label))
    names = [name for name in table.columns if name not in keep]
    headings = {x: _HEADINGS.get(x) or capitalised(in_words(x)) for x in names}
    return table.dropna(axis=1, how="all").rename(columns=headings)

"""Price statistics, and net revenue per MW against capital cost (NREL sections 4.1 to 4.4).

Uplift is paid net of reserve revenue, so dropping that revenue alone would show a loss for a unit
that was made whole. `reserves=False` therefore counts as uplift the reserve revenue that covered a
thermal unit's costs. That is exact for truthful offers and free reserve under "whole-day". Under
other rules it is an estimate, since costs are stored by day and not by settlement.
"""

from collections.abc import Mapping, Sequence
from math import inf

import numpy as np
import pandas as pd

from gateclosure.agents.results.results import Results, uplift_by_rule_usd
from gateclosure.cases.fields import is_number
from gateclosure.common.errors import InputError, refuse_unknown

SPIKE_USD_PER_MWH = 500.0
# A price that rounds to no cents is zero.
_ZERO_USD_PER_MWH = 0.005


def _listed(runs: Results | Sequence[Results]) -> Sequence[Results]:
    parts = [runs] if isinstance(runs, Results) else runs
    if not (isinstance(parts, Sequence) and parts and all(isinstance(p, Results) for p in parts)):
        raise InputError("expected the results of a run, or a list of them")
    dates = [date for part in parts for date in part.manifest["dates"]]
    if len(set(dates)) < len(dates):
        raise InputError("runs can be pooled only if they cover different days")
    return parts


def pooled(runs: Results | Sequence[Results], table: str) -> pd.DataFrame:
    """One table of a run, or of runs over different days, such as sample weeks."""
    return pd.DataFrame(pd.concat([getattr(x, table) for x in _listed(runs)], ignore_index=True))


def rules_settled(runs: Results | Sequence[Results]) -> list[str]:
    """The names of the settlement rules that all of the runs were settled under."""
    return list(uplift_by_rule_usd(pooled(runs, "days").dropna(axis=1)))


class PriceReport:
    """The energy prices of one stage. Every bus and period counts once, whatever its load.

    Args:
        runs: A run, or a list of runs over different days, which are pooled.
        stage: A settled stage's name. By default the last.
        bus: A bus's name. By default all.
    """

    def __init__(
        self, runs: Results | Sequence[Results], stage: str | None = None, bus: str | None = None
    ) -> None:
        table = pooled(runs, "prices")
        if stage is None:
            stage = _listed(runs)[0].manifest["settings"]["design"]["stages"][-1]["name"]
        table = table[(table["product"] == "energy") & (table["bus"] != "")]
        for column, name in (("stage", stage), ("bus", bus)):
            if name is not None:
                refuse_unknown(column, [name], table[column].unique())
                table = table[table[column] == name]
        self.stage = stage
        self._usd_per_mwh = table.set_index("time")["usd_per_mwh"]

    @property
    def statistics(self) -> "pd.Series[float]":
        """The mean, the standard deviation, and the percentages of spikes and of zero prices.

        These are NREL's Table 9, with the mean without spikes of its Figure 4. A spike is a price
        above $500/MWh.
        """
        prices = self._usd_per_mwh
        spikes = prices > SPIKE_USD_PER_MWH
        values = {
            "mean_usd_per_mwh": prices.mean(),
            "std_usd_per_mwh": prices.std(ddof=0),
            "spike_percent": 100 * spikes.mean(),
            "zero_percent": 100 * (prices.abs() < _ZERO_USD_PER_MWH).mean(),
            "mean_without_spikes_usd_per_mwh": prices[~spikes].mean(),
        }
        return pd.Series(values, dtype=float)

    @property
    def duration_curve(self) -> "pd.Series[float]":
        """Prices from high to low, indexed by the cumulative percentage of periods and buses."""
        ordered = np.sort(self._usd_per_mwh.to_numpy())[::-1]
        percent = pd.Index(100 * np.arange(1, len(ordered) + 1) / len(ordered), name="percent")
        return pd.Series(ordered, percent, name="usd_per_mwh")

    @property
    def heat_map(self) -> pd.DataFrame:
        """The mean price by month (1 to 12) and by the hour in which a period begins (0 to 23)."""
        times = pd.DatetimeIndex(self._usd_per_mwh.index)
        groups = self._usd_per_mwh.groupby([times.month.rename("month"), times.hour.rename("hour")])
        return groups.mean().unstack()


YEAR_H = 8760
# NREL (2020), Table 8. It has no figure for oil, storage, rooftop solar or concentrating solar.
CAPITAL_USD_PER_MW_YEAR: Mapping[str, float] = {
    "hydro": 370_751,
    "solar": 132_982,
    "wind": 106_702,
    "coal": 254_801,
    "gas-cc": 68_076,
    "gas-ct": 58_237,
    "gas-steam": 68_076,
    "nuclear": 394_785,
    "biofuel": 256_785,
}


def capital_costs(own: Mapping[str, float] | None) -> dict[str, float]:
    """NREL's capital costs in $/MW-year, with a user's additions and changes."""
    own = {} if own is None else own
    if not isinstance(own, Mapping) or not all(is_number(v) and 0 <= v < inf for v in own.values()):
        raise InputError("capital costs must map technologies to $/MW-year, zero or more")
    return {**CAPITAL_USD_PER_MW_YEAR, **own}


def net_revenue(
    runs: Results | Sequence[Results],
    by: str = "technology",
    *,
    settlement: str = "two",
    reserves: bool = True,
    capital_usd_per_mw_year: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """What each MW of capacity earns, scaled from the hours simulated to a year.

    Args:
        runs: A run, or a list of runs over different days, which are pooled.
        by: A row per "technology" (the default), weighted by capacity, or per "resource".
        settlement: The name of one of the runs' settlement rules. Default "two".
        reserves: False leaves reserve revenue out, as NREL does, and counts as uplift the part of
            it that would then have been needed to make a unit whole. Default true.
        capital_usd_per_mw_year: By technology, $/MW-year to add to the defaults or to change them.
            Those are NREL's Table 8.

    Returns:
        A table of `capacity_mw`; each item of pay, true operating cost, their net and capital cost,
        in $/MW-year; and `capital_recovered`, the net over the capital cost.
    """
    refuse_unknown("grouping", [by], ("technology", "resource"))
    refuse_unknown("settlement rule", [settlement], rules_settled(runs))
    resources, ledger = pooled(runs, "resources"), pooled(runs, "ledger")
    capital = capital_costs(capital_usd_per_mw_year)
    added = capital.keys() - CAPITAL_USD_PER_MW_YEAR.keys()
    refuse_unknown("technology", added, set(resources["technology"]))

    resources["mw_years"] = resources["capacity_mw"] * resources["hours"] / YEAR_H
    units = resources.groupby("resource").agg(
        technology=("technology", "first"),
        capacity_mw=("capacity_mw", "mean"),
        mw_years=("mw_years", "sum"),
        cost=("cost_usd", "sum"),
    )
    items = ["energy", *["reserve"] * reserves, "uplift", "uplift_charge"]
    ledger = ledger[ledger["settlement"] == settlement]
    items += sorted(set(ledger["item"]) - {*items, "reserve"})
    units[items] = _by_item(ledger, ["account"], items).reindex(units.index, fill_value=0.0)
    if not reserves:
        in_lieu_usd = _uplift_in_lieu_usd(_listed(runs), ledger)
        units["uplift"] += in_lieu_usd.reindex(units.index, fill_value=0.0)
    units["net"] = units[items].sum(axis=1) - units["cost"]

    groups = units.groupby(["technology"] if by == "technology" else ["resource", "technology"])
    totals = groups.sum(numeric_only=True)
    table = totals[[*items, "cost", "net"]].div(totals["mw_years"], axis=0)
    table["capital"] = table.index.get_level_values("technology").map(capital).astype(float)
    table = table.add_suffix("_usd_per_mw_year")
    table["capital_recovered"] = table["net_usd_per_mw_year"] / table["capital_usd_per_mw_year"]
    table.insert(0, "capacity_mw", totals["capacity_mw"])
    return table if by == "technology" else table.reset_index("technology")


def _by_item(ledger: pd.DataFrame, keys: list[str], items: list[str]) -> pd.DataFrame:
    return ledger.pivot_table("usd", keys, "item", "sum").reindex(columns=items).fillna(0.0)


def _uplift_in_lieu_usd(runs: Sequence[Results], ledger: pd.DataFrame) -> "pd.Series[float]":
    """By thermal unit: the change in uplift, had reserve revenue not been set against its costs."""
    usd = _by_item(ledger, ["date", "account", "stage"], ["energy", "reserve", "uplift"])
    if not usd["reserve"].any():
        return pd.Series(dtype=float)
    # A settlement that paid uplift set every dollar of its reserve revenue against it.
    usd["in_lieu"] = usd["reserve"].clip(lower=-usd["uplift"]) * (usd["uplift"] > 0)
    days = usd.groupby(["date", "account"]).sum()
    cost_usd = pooled(runs, "resources").set_index(["date", "resource"])["cost_usd"]
    loss_usd = cost_usd.reindex(days.index) - days[["energy", "uplift", "in_lieu"]].sum(axis=1)
    # Elsewhere, costs are known only by the day. The rest of the reserve counts up to its loss.
    days["rest"] = loss_usd.clip(upper=days["reserve"] - days["in_lieu"]).clip(lower=0)
    units = days.groupby("account").sum()
    # Only thermal units are made whole, and any that was paid uplift is one.
    thermal = [name for run in runs for name in _thermal_names(run.on())]
    return units["in_lieu"] + units["rest"] * (units.index.isin(thermal) | (units["uplift"] != 0))


def _thermal_names(day: Results) -> "pd.Series[str]":
    if "is_thermal" in (table := day.resources):
        return table["resource"][table["is_thermal"]]
    # Earlier releases did not store that column, but always stored the schedules.
    return day.schedules.dropna(subset="on")["resource"]

"""Settles a producer's own positions at published prices, with no model of the system."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import inf
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gateclosure.agents.policies.base import ForecastPolicy
from gateclosure.agents.results import store
from gateclosure.agents.results.summary import counted, readable, under_each
from gateclosure.cases.fields import is_number
from gateclosure.cases.native.downloads import Source
from gateclosure.cases.profile import HOUR_MINUTES, Floats
from gateclosure.cases.tables.cells import defuse, normalise, quoted
from gateclosure.common.display import Summary, dollars, signed
from gateclosure.common.errors import InputError, tell
from gateclosure.common.version import library_versions
from gateclosure.experiments.analysis.backtest_days import Days, PolicyRun
from gateclosure.experiments.analysis.backtest_files import OTHERS, OWN, Files
from gateclosure.experiments.analysis.intervals import FEWEST_DAYS, describe
from gateclosure.settlement.design import Design, with_settlements
from gateclosure.settlement.presets import load_design
from gateclosure.settlement.rules import PLAIN, Settlement, rules_by_name

_ASSUMPTION = "The producer is taken not to move prices, uplift rates or the system's imbalance."
_ESTIMATE = ["mean", "median", "low", "high"]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` found, in the prices' currency. It prints as its conclusion and tables.

    Attributes:
        ledger: What each farm received (`pay`), by `date`, `settlement`, `stage`, `farm` and
            `item`. A charge is negative.
        days: By `settlement` and `date`, for all the farms together: the `hours` settled,
            `produced_mwh`, a column for each item, and their sum, `pay`. `imbalance_cost` is
            the output's worth at the first stage's prices, less `pay`. With `against`, `gain` is
            `pay` less that of the other positions.
        stages: The stages' names. The last is real time.
        currency: The currency's name.
    """

    ledger: pd.DataFrame
    days: pd.DataFrame
    stages: tuple[str, ...]
    currency: str

    @property
    def totals(self) -> pd.DataFrame:
        """By rule: the sums of `days`, and the `imbalance_cost_per_mwh` produced."""
        totals = self.days.drop(columns="date").groupby("settlement", sort=False).sum()
        produced_mwh = totals["produced_mwh"].where(totals["produced_mwh"] > 0)
        return totals.assign(imbalance_cost_per_mwh=totals["imbalance_cost"] / produced_mwh)

    @property
    def gain(self) -> pd.DataFrame:
        """By rule: the `mean` and `median` gain a day, and a 95% interval from `low` to `high`.

        It is empty without `against`. A part of a day counts only if there is no whole one, and
        the interval needs ten days.
        """
        whole = self.days[self.days["hours"] == 24]
        by_rule = (whole if len(whole) else self.days).groupby("settlement", sort=False)
        rows = {rule: describe(x["gain"].to_numpy()) for rule, x in by_rule if "gain" in x}
        return pd.DataFrame.from_dict(rows, orient="index").reindex(columns=_ESTIMATE)

    def summary(self) -> dict[str, Any]:
        """What `gateclosure backtest --json` prints. None is what cannot be given."""
        totals, gain = (x.astype(object).where(x.notna(), None) for x in (self.totals, self.gain))
        return {
            "pay": totals["pay"].to_dict(),
            **({"gain": gain.to_dict("index")} if len(gain) else {}),
            "imbalance_cost_per_mwh": totals["imbalance_cost_per_mwh"].to_dict(),
            "produced_mwh": float(totals["produced_mwh"].iloc[0]),
            "hours": float(totals["hours"].iloc[0]),
            "currency": self.currency,
            "assumption": _ASSUMPTION,
        }

    def __repr__(self) -> str:
        return backtest_summary(self).text()


def backtest_summary(result: Backtest) -> Summary:
    """A back-test in words and tables."""
    totals, gain, dates, unit = result.totals, result.gain, result.days["date"], result.currency
    symbol = unit if len(unit) == 1 else f"{unit} "
    phrase = partial(signed, amount=lambda x: dollars(x).replace("$", symbol))
    earns = partial(phrase, above="earn {}", zero="earn nothing", below="lose {}")
    hours, mwh = totals[["hours", "produced_mwh"]].iloc[0]
    lead = f"For {mwh:,.1f} MWh, these positions {under_each(dict(totals['pay']), earns)}."
    sums = totals.drop(columns=["hours", "produced_mwh"]).add_suffix(f" ({unit})")
    sums.columns = sums.columns.str.replace("_mwh", " MWh")
    tables = {"Pay by item, and what imbalance cost": readable(sums.reset_index())}
    if len(gain):
        means = under_each(dict(gain["mean"]), phrase)
        lead += f"\nAgainst the other positions, the mean day {means}."
        whole = counted(int((result.days["hours"] == 24).sum()) // len(gain), "whole day")
        caption = f"Gain a day over {whole}, with a 95% interval if there are {FEWEST_DAYS} or more"
        tables[caption] = readable(gain.add_suffix(f" ({unit})").reset_index(names="settlement"))
    *forward, last = result.stages
    details = [f"The forward stages are {quoted(forward)}, and real time is {last!r}.", _ASSUMPTION]
    title = f"A back-test of {hours:,g} hours, {dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}"
    return Summary(title, lead, details, [], tables)


def backtest(
    positions: Source | ForecastPolicy,
    prices: Source,
    metered: "Source | pd.Series[float]",
    *,
    settlements: Sequence[object] | None = None,
    against: Source | ForecastPolicy | None = None,
    design: Design | str | Path | None = None,
    vintages: str | Path | pd.DataFrame | None = None,
    capacity_mw: float = inf,
    currency: str = "$",
    out: str | Path | None = None,
    **reading: Any,
) -> Backtest:
    """Settle a producer's positions at given prices, which it is taken not to move.

    Each table is a file, a DataFrame or a list of them, and has a time. Their steps may differ.
    All the time that they share is settled. docs/guide/backtest.md has the layouts.

    Args:
        positions: A column for each forward stage, in the order of their gates, with the whole MW
            sold once that stage had closed. After the first stage, a blank is no trade. It may
            instead be a policy, which needs `vintages` and `design`.
        prices: A price per MWh for each of those stages, blank where it did not trade, and last
            the real-time price. Optional columns are `system_imbalance`, which is positive when
            the system is long, and the charge on each MWh of shortfall: `uplift` in real time, or
            `uplift STAGE`.
        metered: The MW delivered, which may be negative.
        settlements: Each is a name, a `Settlement` or its table, or your own rule. By default the
            design's, or else "two" and "multi".
        against: Other positions, or another policy, over which the gain is given. Default none.
        design: A `Design`, a preset's name or a TOML file, whose markets are the prices' columns.
            It gives the gates' times, on standard time. Default none.
        vintages: The forecasts that a policy sees, laid out as a case's vintages.csv. Default none.
        capacity_mw: The most MW that a policy may sell for a farm. No limit by default.
        currency: The name of the prices' currency. Default "$".
        out: An empty folder to store the tables in, for `read_results`. Default none.
        reading: How to read the files: `time_zone`, `time_marks`, `fill_gaps_h`, `convert_units`,
            `date_order`, `decimal_mark` and `encoding`, which `read_series` explains, and `clip`,
            which takes a negative vintage as zero.
    """
    if out is not None:
        store.refuse_unless_empty(Path(out))
    given: dict[str, Any] = {OWN: positions} | ({} if against is None else {OTHERS: against})
    policies = {role: x for role, x in given.items() if isinstance(x, ForecastPolicy)}
    if policies and (vintages is None or design is None):
        raise InputError("a policy needs vintages to see, and a design that says when gates close")
    if vintages is not None and not policies:
        raise InputError("vintages are for a policy; give one in place of the positions")
    if not (is_number(capacity_mw) and capacity_mw > 0):
        raise InputError(f"capacity_mw must be above zero, not {capacity_mw!r}")
    market = None if design is None else with_settlements(load_design(design), settlements)
    chosen = PLAIN if settlements is None else settlements
    rules = market.settlement_rules if market else rules_by_name(chosen)
    steps = [x.step_minutes or HOUR_MINUTES for x in market.markets] if market else [HOUR_MINUTES]
    tables = {role: x for role, x in given.items() if role not in policies}
    files = Files(prices, metered, tables, min(steps), reading)
    _refuse_misfits(files, rules, market)
    days, sold_mw = Days(files, rules, market), dict(files.sold_mw)
    forecasts = files.vintages(vintages) if policies else []
    for role, policy in policies.items():
        runs = (PolicyRun(days, at, policy, x, capacity_mw) for at, x in enumerate(forecasts))
        sold_mw[role] = np.stack([run.positions_mw() for run in runs], axis=1)
    if OWN in tables:
        _doubt_sizes(files)
    ledger, table = _settled(days, sold_mw[OWN])
    if against is not None:
        table["gain"] = table["pay"] - _settled(days, sold_mw[OTHERS])[1]["pay"]
    result = Backtest(ledger, table, days.stages, currency)
    if out is not None:
        _store(result, Path(out))
    return result


def _refuse_misfits(files: Files, rules: dict[str, Any], design: Design | None) -> None:
    for name, rule in rules.items():
        if isinstance(rule, Settlement) and rule.method == "notice-deadline" and not files.uplift:
            raise InputError(f"{name!r} needs uplift rates; give the prices a column called uplift")
    if design is None:
        return
    names, labels = [normalise(x.name) for x in design.markets], map(normalise, files.stages)
    is_out_of_order = any(x in names and names.index(x) != at for at, x in enumerate(labels))
    if design.real_time is None or len(names) != len(files.stages) or is_out_of_order:
        raise InputError(
            f"the prices have {quoted(files.stages)}, and design {design.name!r} has "
            f"{quoted(x.name for x in design.markets)}; they need a column for each of its "
            "markets, in order, and the last must be real time"
        )


def _doubt_sizes(files: Files) -> None:
    """Trades in place of positions, another unit or the other sign would still settle."""
    sold_mw = files.sold_mw[OWN][-1, :, files.span].mean()
    metered_mw = files.metered_mw[:, files.span].mean()
    if not 0.5 * metered_mw <= sold_mw <= 2 * metered_mw and metered_mw > 0:
        tell(
            f"the last positions average {sold_mw:,.4g} MW, and the meter {metered_mw:,.4g} MW",
            ["check that both are in MW, and that a position is all that was sold, not a trade"],
        )


def _settled(days: Days, sold_mw: Floats) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `ledger` and `days` of a `Backtest` of these positions."""
    files, keys = days.files, ["settlement", "date"]
    rows = [(date, *x) for day, date in enumerate(days.dates) for x in days.ledger(sold_mw, day)]
    ledger = pd.DataFrame(rows, columns=["date", "settlement", "stage", "farm", "item", "pay"])
    ledger = ledger.astype({"date": "M8[s]", "pay": float})
    index = pd.MultiIndex.from_product([days.rules, np.array(days.dates, "M8[s]")], names=keys)
    items = ledger.pivot_table("pay", keys, "item", "sum", 0.0).reindex(index, fill_value=0.0)
    for item in {"date", "hours", "produced_mwh", "imbalance_cost", "gain"}.intersection(items):
        raise InputError(f"a back-test has a column called {item!r}; give the item another name")

    def daily(per_h: Floats) -> Floats:
        amounts = per_h.sum(axis=0).reshape(files.days, -1).sum(axis=1) * days.step_h
        return np.tile(amounts, len(days.rules))

    hours = np.tile(days.has_data.sum(axis=1) * days.step_minutes / HOUR_MINUTES, len(days.rules))
    table = pd.DataFrame({"hours": hours, "produced_mwh": daily(files.metered_mw)}, index)
    table = table.join(items).assign(pay=items.sum(axis=1).astype(float))
    table["imbalance_cost"] = daily(files.metered_mw * files.prices[0]) - table["pay"]
    return ledger, table.reset_index()


def _store(result: Backtest, folder: Path) -> None:
    tables = {"ledger": result.ledger, "days": result.days}
    for name, table in tables.items():
        store.write_table(folder / f"{name}.parquet", table)
    for name, table in (tables | {"totals": result.totals.reset_index()}).items():
        # A spreadsheet would run a name such as =A1 as a formula.
        names = {str(x): table[x].map(defuse) for x in table.select_dtypes(["object", "string"])}
        table.assign(**names).to_csv(folder / f"{name}.csv", index=False)
    (folder / "summary.json").write_text(json.dumps(result.summary(), indent=2))
    about = {"kind": "backtest", "stages": result.stages, "currency": result.currency}
    store.write_json(folder / store.MANIFEST, about | {"versions": library_versions()})


def read_backtest(folder: Path) -> Backtest:
    """The back-test that `backtest` stored in a folder."""
    about = store.read_stored(folder / store.MANIFEST)
    tables = (store.read_table(folder / f"{name}.parquet") for name in ("ledger", "days"))
    ledger, days = (table.astype({"date": "M8[s]"}) for table in tables)
    return Backtest(ledger, days, tuple(about["stages"]), about["currency"])

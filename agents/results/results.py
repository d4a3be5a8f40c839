"""A run's tables, in memory or in a folder: their summary, and their settlement by more rules."""

import copy
import datetime as dt
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from gateclosure.agents.results import store
from gateclosure.agents.results import summary as words
from gateclosure.agents.results.manifest import (
    as_settings,
    own_rules,
    stored_design,
    stored_settlements,
)
from gateclosure.agents.results.migrate import refuse_missing_table
from gateclosure.agents.results.pay_explanation import why_pay
from gateclosure.agents.results.price_explanation import parse_time, why_price
from gateclosure.agents.results.stored_day import StoredDays
from gateclosure.agents.results.tables import ALL_TABLES, dated, ledger_columns, ledger_table
from gateclosure.cases.case import parse_date
from gateclosure.common.display import Summary, capitalised, dollars, money, rule_label, signed
from gateclosure.common.errors import DataWarning, InputError, refuse_unknown, unknown_name
from gateclosure.common.version import VERSION
from gateclosure.settlement.day import settle_under
from gateclosure.settlement.design import Design, with_settlements
from gateclosure.settlement.payments import MARKET_ITEMS
from gateclosure.settlement.view import SettlementView

_IMBALANCE = "ledger_imbalance_usd"
_GIVEN_UP = {
    "unserved_mwh": "of load went unserved",
    "surplus_mwh": "of output could not be absorbed",
    "reserve_shortage_mwh": "of reserve was short",
    "overload_mwh": "flowed above lines' limits",
}


class _NotKeptError(InputError):
    """A table that a run in memory was not asked to keep."""


class Results:
    """A run's tables, as `simulate` and `read_results` give them.

    Each table is an attribute: `days`, `stages`, `schedules`, `prices`, `flows`, `violations`,
    `ledger`, `decisions`, `resources`, `awards`, `filings`, `quantities` and `inputs`. One that is
    on disk is read each time it is asked for.

    Attributes:
        manifest: The run's settings, seed, dates and library versions.
    """

    def __init__(
        self,
        manifest: dict[str, Any],
        read: Callable[[str], pd.DataFrame],
        folder: Path | None = None,
    ) -> None:
        self.manifest, self._read, self._folder = manifest, read, folder

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in ALL_TABLES:
            raise AttributeError(unknown_name("table", name, ALL_TABLES))
        return self._read(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *ALL_TABLES]

    def __repr__(self) -> str:
        settings = self.manifest["settings"]
        return f"<Results of {settings['case']!r} under {settings['design']['name']!r}>"

    def _repr_html_(self) -> str:
        return run_summary(self).notebook_html()

    def on(self, date: dt.date | str | None = None) -> "Results":
        """One day's results. Only that day is read from disk.

        Args:
            date: The delivery day. By default the first.
        """
        dates = self.manifest["dates"]
        if (day := dates[0] if date is None else parse_date(date).isoformat()) not in dates:
            raise InputError(f"{day} is outside the results, {dates[0]} to {dates[-1]}")
        manifest = self.manifest | {"dates": [day]}
        if self._folder is not None:
            return _on_disk(self._folder, manifest)
        return Results(manifest, partial(self._read_day, day))

    def _read_day(self, date: str, name: str) -> pd.DataFrame:
        return _of_day(self._read(name), date)

    def summary(self) -> dict[str, Any]:
        """The totals that `gateclosure run --json` prints, beside each account's pay."""
        days = self.days
        return {
            "cost": float(days["cost_usd"].sum()),
            "cost_by_day": days["cost_usd"].tolist(),
            **{name: float(days[name].sum()) for name in energy_columns(days)},
            "uplift": uplift_by_rule_usd(days),
            "ledger_imbalance": float(days["ledger_imbalance_usd"].max()),
            "audit_violations": int(days["audit_violations"].sum()),
            "health": words.health(days, uplift_by_rule_usd(days)),
        }

    def pay(self, by: str = "account") -> pd.DataFrame:
        """Dollars received over the run, by settlement rule and account, with a column per item.

        If anyone pays a `WithSkill` fee, `forecast_fee` and `total_after_fee` follow `total`. The
        fee leaves the market, so it is in neither the ledger nor `total`.

        Args:
            by: "account" (the default), or "owner" to add up each owner's plants.
        """
        refuse_unknown("grouping", [by], ("account", "owner"))
        ledger = self.ledger
        fees = self.days.filter(regex="^forecast_fee_.+_usd$").sum()
        fees = fees.rename(lambda column: column[len("forecast_fee_") : -len("_usd")])
        if by == "owner":
            if "owner" not in (resources := self.resources):
                raise InputError("these results were stored without owners; simulate the run again")
            owners = dict(zip(resources["resource"], resources["owner"], strict=True))
            ledger = ledger.assign(owner=[owners.get(name) or name for name in ledger["account"]])
            fees = fees.groupby(lambda name: owners.get(name) or name).sum()
        table = ledger.pivot_table("usd", ["settlement", by], "item", "sum", 0.0)
        table = table.reindex(columns=list(dict.fromkeys([*MARKET_ITEMS, *table])), fill_value=0.0)
        table["total"] = table.sum(axis=1)
        if fees.any():
            fee = -pd.concat(dict.fromkeys(table.index.unique(0), fees), names=table.index.names)
            table = table.join(fee.rename("forecast_fee"), how="outer").fillna(0.0)
            table["total_after_fee"] = table["total"] + table["forecast_fee"]
        return table

    def settle(
        self,
        *settlements: object,
        uplift: object = None,
        allocation: object = None,
        out: str | Path | None = None,
    ) -> "Results":
        """New results with these rules beside the run's own. Nothing is cleared or overwritten.

        Agents that learnt from their pay keep the choices that they made.

        Args:
            settlements: Each is a name, a `Settlement` or its table, or your own rule. One with
                the name of a rule of the run takes its place.
            uplift: The run's uplift rule, only if that was your own. Default none.
            allocation: The run's allocation rule, only if that was your own. Default none.
            out: An empty folder to store the new results in. By default they are not stored.
        """
        if len(settlements) == 1 and isinstance(settlements[0], list | tuple):
            settlements = tuple(settlements[0])
        if out is not None:
            store.refuse_unless_empty(Path(out))
        design = _design_to_settle(self.manifest, settlements, uplift=uplift, allocation=allocation)
        results = _settled_again(self, design)
        if out is None:
            return results
        store.write_results(results.manifest, results.on, Path(out))
        return read_run(Path(out))

    def settlement_view(
        self, date: dt.date | str | None = None, *, uplift: object = None, allocation: object = None
    ) -> SettlementView:
        """A day as a settlement rule sees it.

        Args:
            date: The delivery day. By default the first.
            uplift: The run's uplift rule, only if that was your own. Default none.
            allocation: The run's allocation rule, only if that was your own. Default none.
        """
        day = self.on(date)
        design = _design_to_settle(day.manifest, None, uplift=uplift, allocation=allocation)
        return StoredDays(design).read(parse_date(day.manifest["dates"][0]), day._read).view

    def explain_price(
        self, bus: str, time: dt.datetime | str, stage: str | None = None
    ) -> dict[str, Any]:
        """Why a price of energy is what it is. It prints as text.

        Its keys are `price`; `parts`, which add up to it; `marginal`; `binding`; `unique`; `notes`.

        Args:
            bus: A bus's name. A case with no network has one bus, "system".
            time: Any time within the period, such as "2020-01-31T14:05".
            stage: A settled stage. By default the last.
        """
        day = self.on((parsed := parse_time(time)).date())
        return why_price(day.manifest, day._read, bus, parsed, stage)

    def explain_pay(
        self, account: str, date: dt.date | str | None = None, settlement: object = None
    ) -> dict[str, Any]:
        """An account's day, as quantities times rates. It prints as text.

        Its keys are `total` and `parts`, which add up to it.

        Args:
            account: A participant, an owner, or another account of the ledger.
            date: The delivery day. By default the first.
            settlement: The name of one of the run's rules, by default the first; or a rule itself,
                as is needed to see into your own.
        """
        day = self.on(date)
        return why_pay(day.manifest, day._read, account, settlement)


class _Resettled(Results):
    """A run with some of its tables replaced."""

    def __init__(
        self, run: Results, manifest: dict[str, Any], tables: Mapping[str, pd.DataFrame]
    ) -> None:
        super().__init__(manifest, self._own_or_runs)
        self._run, self._tables = run, tables

    def _own_or_runs(self, name: str) -> pd.DataFrame:
        return self._tables[name] if name in self._tables else self._run._read(name)

    def _read_day(self, date: str, name: str) -> pd.DataFrame:
        if name in self._tables:
            return _of_day(self._tables[name], date)
        return self._run.on(date)._read(name)


def _of_day(table: pd.DataFrame, date: str) -> pd.DataFrame:
    return table[table["date"] == date].reset_index(drop=True)


def energy_columns(days: pd.DataFrame) -> list[str]:
    return [name for name in days.columns if name.endswith("_mwh") and "_per_" not in name]


def uplift_by_rule_usd(days: pd.DataFrame) -> dict[str, float]:
    """Total uplift under each rule that the results were settled by."""
    found = (re.fullmatch("uplift_(.+)_usd", name) for name in days.columns)
    return {match[1]: float(days[match[0]].sum()) for match in found if match}


def pay_by_rule_usd(results: Results) -> pd.DataFrame:
    """Each account's total pay, with a column for each rule. The most affected come first."""
    usd = results.pay()["total"].unstack("settlement")
    accounts = usd.index.union(results.resources["resource"].unique())
    usd = usd.reindex(index=accounts, columns=list(uplift_by_rule_usd(results.days))).fillna(0.0)
    spread_usd = (usd.max(axis=1) - usd.min(axis=1)).round(2)
    return usd.loc[spread_usd.sort_values(ascending=False, kind="stable").index]


def pay_tables(usd: pd.DataFrame, who: str) -> dict[str, pd.DataFrame]:
    """Pay under each rule, and its difference from the first, in two tables if there are many."""
    pay = usd.rename(columns=rule_label).rename_axis(index=capitalised(who))
    more = pay.iloc[:, 1:].sub(pay.iloc[:, 0], axis=0).add_suffix(f" minus {pay.columns[0]}")
    tables = {"pay": pay.join(more)} if pay.shape[1] <= 3 else {"pay": pay, "gain": more}
    return {
        f"Each {who}'s {what} ($)": table.rename(columns=capitalised).reset_index()
        for what, table in tables.items()
    }


def _pay_in_words(usd: pd.DataFrame) -> str:
    """Which rule pays suppliers more, from their rows of `pay_by_rule_usd`."""
    first = usd.columns[0]
    total = signed(usd[first].sum(), "receive {}", "pay {}", "receive nothing")
    text = f"Suppliers {total} under {rule_label(first)}."
    more_usd = usd.drop(columns=first).sub(usd[first], axis=0)
    if more_usd.empty:
        return text
    each = partial(words.under_each, phrase=lambda x: signed(x, "{} more", "{} less", "the same"))
    text += f" Together they get {each(more_usd.sum().to_dict())}."
    if (most := more_usd.iloc[0]).abs().max() >= 0.005:
        text += f" The rule matters most to {most.name}, which gets {each(most.to_dict())}."
    return text


def run_summary(results: Results) -> Summary:
    """A run in words and tables. Pay is left out if the run did not keep its ledger."""
    manifest, days, totals = results.manifest, results.days, results.summary()
    settings, tables = manifest["settings"], {}
    lead = (
        f"Production cost was {dollars(totals['cost'])} over {words.counted(len(days), 'day')} "
        f"from {manifest['dates'][0]}."
    )
    details = [
        f"Uplift was {words.under_each(totals['uplift'], dollars)}.",
        f"The audit of the schedules found {words.counted(totals['audit_violations'], 'violation')}"
        f", and each day's ledger balances to within {money(totals['ledger_imbalance'])}. The "
        f"gates' MIP gaps add up to {dollars(days['gap_usd'].sum())}. {words.NO_BOUND_ON_PAY}",
    ]
    cautions = words.audit_cautions(totals["audit_violations"])
    if not manifest["complete"]:
        cautions.append(f"The run is unfinished: this is {len(days)} of {settings['days']} days.")
    cautions += [
        f"{totals[key]:,.2f} MWh {what}. Its penalty is not in the production cost."
        for key, what in _GIVEN_UP.items()
        if totals[key] >= 0.005
    ]
    if (design := settings["design"]).get("default_reserves") and design["reserves"] is None:
        names = ", ".join(reserve["name"] for reserve in design["default_reserves"])
        details.append(f"To a case with no reserves, this design adds those that suit it: {names}.")
    with suppress(_NotKeptError):
        usd, units = pay_by_rule_usd(results), results.resources
        usd = usd[usd.index.isin(units["resource"])]
        lead = f"{_pay_in_words(usd)} {lead}"
        # Thermal units go last. Releases up to 0.2.0 did not mark them.
        thermal = list(units["resource"][units["is_thermal"]]) if "is_thermal" in units else []
        is_thermal = usd.index.isin(thermal)
        tables = pay_tables(pd.concat([usd[~is_thermal], usd[is_thermal]]), "supplier")
        if stopped := int(results.stages["status"].isin(["time-limit", "unproven"]).sum()):
            gates = words.counted(stopped, "gate")
            cautions.append(f"At {gates}, the time limit or the numbers' scale left a wider gap.")
    energies = [x for x in energy_columns(days) if totals[x] or x == "unserved_mwh"]
    named = {"cost_usd": "Production cost ($)", **words.uplift_headings(totals["uplift"])}
    each_day = days[["date", *named, *energies, "gap_usd"]].astype({"date": str})
    tables["Each day"] = words.readable(each_day, keep=named).rename(columns=named)
    if found := totals["health"]:
        cautions += found["warnings"]
        tables["The run's health, beside real markets"] = words.health_table(found)
    title = f"A run of {settings['case']} under the design {design['name']}"
    return Summary(title, lead, details, cautions, tables)


def read_run(folder: Path) -> Results:
    """Open a stored run. An unfinished one gives the days that it has finished."""
    manifest = store.read_manifest(folder)
    if not manifest["dates"]:
        raise InputError(f"{folder} holds no whole day yet")
    return _on_disk(folder, manifest)


def results_in_memory(manifest: dict[str, Any], days: Mapping[str, store.Tables]) -> Results:
    """A finished run, from its tables by date."""
    each = [days[date] for date in sorted(days)]
    joined = {name: pd.concat([day[name] for day in each], ignore_index=True) for name in each[0]}
    finished = manifest | {"dates": sorted(days), "complete": True}
    return Results(finished, partial(_kept_table, joined))


def _on_disk(folder: Path, manifest: dict[str, Any]) -> Results:
    """The days that `manifest` lists. A table is read when it is asked for."""
    return Results(manifest, partial(_table_on_disk, folder, manifest), folder)


def _kept_table(tables: Mapping[str, pd.DataFrame], name: str) -> pd.DataFrame:
    if name not in tables:
        raise _NotKeptError(f"the {name} table was not kept; name it in `tables`")
    return tables[name]


def _table_on_disk(folder: Path, manifest: dict[str, Any], name: str) -> pd.DataFrame:
    now = store.read_manifest(folder)
    if any(now.get(x) != manifest.get(x) for x in ("settings", "seed", "inputs_hash", "key")):
        message = f"{folder} has changed since these results were opened; open it again"
        warnings.warn(message, DataWarning, stacklevel=3)
    refuse_missing_table(folder, name)
    tables = [store.Store(folder).read(date, name) for date in manifest["dates"]]
    return pd.concat(tables, ignore_index=True) if len(tables) > 1 else tables[0]


def _design_to_settle(
    manifest: Mapping[str, Any], settlements: Sequence[object] | None, **given: object
) -> Design:
    """The run's design, under any other settlement rules. `given` are its uplift and allocation."""
    own = own_rules(manifest)
    if (then := manifest.get("versions", {}).get("gateclosure")) not in (VERSION, "0.1.0"):
        message = f"the run was settled by gateclosure {then}, and new rules are by {VERSION}"
        warnings.warn(
            f"{message}; name the old rules too, to compare alike", DataWarning, stacklevel=3
        )
    for choice, rule in given.items():
        if choice in own and type(rule).__qualname__ != own[choice]:
            raise InputError(
                f"the run's {choice} rule is your own {own[choice]}, and results hold no code; "
                f"give it again, as {choice}={own[choice]}(...)"
            )
        if choice not in own and rule is not None:
            raise InputError(f"{choice} is only for a run whose {choice} rule was your own")
    design = stored_design(manifest, **given)
    lacking = [name for name in stored_settlements(manifest) if name not in design.settlement_rules]
    for name in settlements or ():
        if name in lacking:
            raise InputError(f"{name!r} is your own rule, and results hold no code; give the rule")
    return with_settlements(design, settlements)


def _settled_again(run: Results, design: Design) -> Results:
    """The run with the design's rules added to its own, or put in their places."""
    stored, rules = StoredDays(design), design.settlement_rules
    rows, ledgers = [], []
    for date in map(dt.date.fromisoformat, run.manifest["dates"]):
        read = run.on(date)._read
        entries, causes = settle_under(stored.read(date, read).view, rules)
        row, ledger = read("days"), read("ledger")
        added = ledger_columns(entries, list(rules)) | words.cause_columns(causes)
        added[_IMBALANCE] = max(added[_IMBALANCE], row[_IMBALANCE].max())
        rows.append(row.assign(**added))
        ledgers += [ledger[~ledger["settlement"].isin(rules)], dated(ledger_table(entries), date)]
    # The key goes, since no call of `simulate` made these results.
    manifest = copy.deepcopy({name: x for name, x in run.manifest.items() if name != "key"})
    listed = stored_settlements(manifest)
    listed |= zip(rules, as_settings(design.settlements), strict=True)
    manifest["settings"]["design"]["settlements"] = list(listed.values())
    days, ledger = (pd.concat(parts, ignore_index=True) for parts in (rows, ledgers))
    return _Resettled(run, manifest, {"days": days, "ledger": ledger})

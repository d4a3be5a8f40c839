"""A run's tables, in memory or in a results folder."""

import datetime as dt
import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from gateclosure.cases.case import parse_date
from gateclosure.common.errors import DataWarning, InputError, refuse_unknown, unknown_name
from gateclosure.experiments.results.findings import run_findings
from gateclosure.experiments.results.health import health
from gateclosure.experiments.results.questions import parse_time, why_pay, why_price
from gateclosure.experiments.results.reading import read_manifest, read_table
from gateclosure.experiments.results.resettling import design_to_settle, resettled
from gateclosure.experiments.results.run_folder import write_results
from gateclosure.experiments.results.stored_day import StoredDays
from gateclosure.experiments.results.tables import ALL_TABLES, RECORD_TABLES
from gateclosure.experiments.results.writing import refuse_unless_empty
from gateclosure.settlement.payments import MARKET_ITEMS
from gateclosure.settlement.view import SettlementView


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
        return run_findings(self.manifest, self.days, self.summary()).notebook_html()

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
        """The totals that `gateclosure run --json` prints."""
        days = self.days
        return {
            "cost": float(days["cost_usd"].sum()),
            "cost_by_day": days["cost_usd"].tolist(),
            **{name: float(days[name].sum()) for name in energy_columns(days)},
            "uplift": uplift_by_rule_usd(days),
            "ledger_imbalance": float(days["ledger_imbalance_usd"].max()),
            "audit_violations": int(days["audit_violations"].sum()),
            "health": health(days, uplift_by_rule_usd(days)),
        }

    def pay(self, by: str = "account") -> pd.DataFrame:
        """Dollars received over the run, by settlement rule and account, with a column per item.

        Args:
            by: "account" (the default), or "owner" to add up each owner's plants.
        """
        refuse_unknown("grouping", [by], ("account", "owner"))
        ledger = self.ledger
        if by == "owner":
            owners = self._owners()
            ledger = ledger.assign(owner=[owners.get(name, name) for name in ledger["account"]])
        table = ledger.pivot_table("usd", ["settlement", by], "item", "sum", 0.0)
        table = table.reindex(columns=list(dict.fromkeys([*MARKET_ITEMS, *table])), fill_value=0.0)
        return table.assign(total=table.sum(axis=1))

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
            allocation: The same for its allocation rule. Default none.
            out: An empty folder to store the new results in. By default they are not stored.
        """
        if len(settlements) == 1 and isinstance(settlements[0], list | tuple):
            settlements = tuple(settlements[0])
        if out is not None:
            refuse_unless_empty(Path(out))
        design = design_to_settle(self.manifest, settlements, uplift=uplift, allocation=allocation)
        days = ((date, self.on(date)._read) for date in self.manifest["dates"])
        results = _Resettled(self, *resettled(self.manifest, design, days))
        if out is None:
            return results
        write_results(results.manifest, results.on, Path(out))
        return read_run(Path(out))

    def settlement_view(
        self, date: dt.date | str | None = None, *, uplift: object = None, allocation: object = None
    ) -> SettlementView:
        """A day as a settlement rule sees it.

        Args:
            date: The delivery day. By default the first.
            uplift: As for `settle`.
            allocation: As for `settle`.
        """
        day = self.on(date)
        design = design_to_settle(day.manifest, None, uplift=uplift, allocation=allocation)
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

    def _owners(self) -> dict[str, str]:
        """By resource, for those that have one."""
        if "owner" not in (table := self.resources):
            raise InputError("these results were stored without owners; simulate the run again")
        owned = table[table["owner"] != ""]
        return dict(zip(owned["resource"], owned["owner"], strict=True))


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
    """Under each rule that the results were settled by, whatever the rules are today."""
    found = (re.fullmatch("uplift_(.+)_usd", name) for name in days.columns)
    return {match[1]: float(days[match[0]].sum()) for match in found if match}


def read_run(folder: Path) -> Results:
    """An unfinished run gives its whole days."""
    manifest = read_manifest(folder)
    if not manifest["dates"]:
        raise InputError(f"{folder} holds no whole day yet")
    return _on_disk(folder, manifest)


def _on_disk(folder: Path, manifest: dict[str, Any]) -> Results:
    def read(name: str) -> pd.DataFrame:
        now = read_manifest(folder)
        if any(now.get(key) != manifest.get(key) for key in ("settings", "seed", "inputs_hash")):
            message = f"{folder} has changed since these results were opened; open it again"
            warnings.warn(message, DataWarning, stacklevel=3)
        if name in RECORD_TABLES and not (folder / f"{name}.parquet").is_dir():
            raise InputError(
                f"{folder} has no {name} table, which gateclosure 0.1.0 did not store. To settle "
                "this run again or explain it, simulate it into another folder"
            )
        paths = (folder / f"{name}.parquet" / f"{date}.parquet" for date in manifest["dates"])
        tables = list(map(read_table, paths))
        return pd.concat(tables, ignore_index=True) if len(tables) > 1 else tables[0]

    return Results(manifest, read, folder)

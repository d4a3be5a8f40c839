"""A run: one treatment's inputs, the key that identifies them, and the tables that it leaves."""

import datetime as dt
import uuid
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from gateclosure.agents.assignment import Policies, assign_policies
from gateclosure.agents.model import MarketModel, lay_calendar
from gateclosure.agents.results.store import Tables
from gateclosure.agents.results.tables import Day, dated, day_tables
from gateclosure.cases.case import Case
from gateclosure.cases.fields import whole_number
from gateclosure.cases.profile import DAY_MINUTES
from gateclosure.common.digest import digest
from gateclosure.common.errors import DataWarning, InputError
from gateclosure.experiments.runs.fingerprint import Fingerprint, is_own_code
from gateclosure.experiments.runs.last_day import LastDay, LastDayModel, penalty_usd
from gateclosure.iso.market.system import apply_design
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.design import Design
from gateclosure.settlement.payments import MARKET_ITEMS

# An experiment keeps these tables of every run.
ALWAYS_KEPT = ("days", "pay")


class Key(NamedTuple):
    """Everything that decides a run's results. Stored work is reused only under the same key."""

    # A hash of each input and setting, and of each piece of the user's code, by its name.
    parts: dict[str, str]
    own: Fingerprint
    # The name that the run is stored under. If the user's code cannot be vouched for, it ends with
    # a dash and a random suffix, so it matches no earlier run and replaces none.
    name: str


@dataclass(frozen=True, eq=False)
class Run:
    """One treatment: a market, what its participants do, and the days that it is played for.

    Attributes:
        tables: The result tables to keep, beside `days` and `pay`.
        last_day: If given, the days before the last only warm the system up, and the tables hold
            the last day alone. The next day's gates close as they would until midnight, and `days`
            also has the costs of the days before and after.
    """

    case: Case
    design: Design
    policies: Policies = field(default_factory=dict)
    start: dt.date | str | None = None
    days: int = 1
    seed: int = 0
    outages: bool = False
    solver: SolverOptions = field(default_factory=SolverOptions)
    tables: tuple[str, ...] = ()
    last_day: LastDay | None = None

    @cached_property
    def key(self) -> Key:
        """The run's key. Finding it refuses any input that a model would refuse."""
        seed, days = whole_number("the seed", self.seed, 0), whole_number("days", self.days, 1)
        if not isinstance(self.solver, SolverOptions):
            raise InputError(f"solver must be SolverOptions, not {self.solver!r}")
        case = apply_design(self.case, self.design)
        calendar = lay_calendar(case, self.design, self.start, days, self.outages)
        calendar.check_whole_days()
        with warnings.catch_warnings():
            # The model gives these.
            warnings.simplefilter("ignore", DataWarning)
            assigned = assign_policies(case, self.design, self.policies)
        # Agents that are given one object share what it remembers.
        ids = [id(policy) for policy in assigned.values() if is_own_code(type(policy))]
        gap = self.design.gap if self.solver.gap is None else self.solver.gap
        own = Fingerprint()
        parts = {
            "input data": digest(case),
            "design": own.of(replace(self.design, gap=0.0)),
            "gap": digest(gap),
            "policies": own.of((assigned, list(map(ids.index, ids)))),
            "solver": digest(replace(self.solver, gap=None)),
            "start": str(calendar.days[0]),
            "days": str(days),
            "seed": str(seed),
            "outages": str(self.outages),
            "tables": digest(self.tables),
            "last day": own.of(self.last_day),
        } | {f"code or value of {name}": text for name, text in own.hashes.items()}
        suffix = f"-{uuid.uuid4().hex[:8]}" if own.doubts else ""
        return Key(parts, own, digest(parts)[:24] + suffix)

    def model(self) -> MarketModel:
        """A new model of the run, which uses the run's own policy objects."""
        days = lay_calendar(self.case, self.design, self.start, self.days, self.outages).days
        # With no awards for tomorrow to keep, a short look-ahead would stop slow units at night.
        goes_on = self.last_day is not None and days.stop * DAY_MINUTES < self.case.minutes
        return (LastDayModel if self.last_day else MarketModel)(
            self.case,
            self.design,
            policies=self.policies,
            start=self.start,
            days=self.days + goes_on,
            rng=whole_number("the seed", self.seed, 0),
            outages=self.outages,
            solver=self.solver,
            collect=False,
        )

    def day_tables(self, model: MarketModel, day: Day) -> Tables:
        """What an experiment keeps of one day."""
        tables = day_tables(model.case, day, ["days", *self.tables])
        added = {
            "penalty_usd": penalty_usd(day),
            "forecast_fees_usd": sum(day.fees_usd.values(), 0.0),
        }
        if isinstance(model, LastDayModel):
            added |= model.around(day)
        pay = dated(_pay(day), day.settled.date)
        return tables | {"days": tables["days"].assign(**added), "pay": pay}


def _pay(day: Day) -> pd.DataFrame:
    """A row per settlement rule and participant."""
    system = day.settled.cleared.market.system
    producers = system.provider_names[system.renewables]
    costs_usd = dict.fromkeys(system.trader_names, 0.0) | day.own_cost_usd
    items = dict.fromkeys([*MARKET_ITEMS, *(entry.item for entry in day.settled.entries)])
    columns, rules = [*(f"{item}_usd" for item in items), "pay_usd"], day.settled.rules
    rows = {
        (rule, name): dict.fromkeys(columns, 0.0) for rule in rules for name in sorted(costs_usd)
    }
    for entry in day.settled.entries:
        if row := rows.get((entry.settlement, entry.account)):
            row["pay_usd"] += entry.usd
            row[f"{entry.item}_usd"] += entry.usd
    table = pd.DataFrame(
        {"settlement": rule, "participant": name, **row, "cost_usd": costs_usd[name]}
        for (rule, name), row in rows.items()
    )
    profit_usd = table["pay_usd"] - table["cost_usd"]
    table["forecast_fee_usd"] = [day.fees_usd.get(name, 0.0) for _, name in rows]
    return table.assign(profit_usd=profit_usd, is_producer=table["participant"].isin(producers))

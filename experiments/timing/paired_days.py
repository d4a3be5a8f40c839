"""Plays each day's arms from one state and one weather, and settles what was stored of them."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gateclosure.agents.assignment import with_timing
from gateclosure.agents.policies.owning import plants_of
from gateclosure.cases.case import Case
from gateclosure.cases.profile import Floats
from gateclosure.cases.resources import Renewable
from gateclosure.experiments.results.stored_day import StoredDays
from gateclosure.experiments.results.tables import RECORD_TABLES
from gateclosure.experiments.runs.batch import Batch
from gateclosure.experiments.runs.run import Run
from gateclosure.experiments.timing.arms import Arm, OnTheDay, filings_mw
from gateclosure.experiments.timing.sample_days import warmed_up
from gateclosure.experiments.timing.trials import Trials
from gateclosure.settlement.day import settle_under
from gateclosure.settlement.view import SettlementView

SIMULATE, PRICE_TAKER = "simulate", "price-taker"
PARTS = ("energy", "uplift", "other")
_PART_OF_ITEM = {"energy": 0, "reserve": 0, "uplift": 1, "uplift_charge": 1}
COSTS = ("production", "penalties", "next day")
_UNKNOWN = np.array(np.nan)
_SUMMED = ["cost_usd", "penalty_usd", "next_day_usd", "gap_usd", "unserved_mwh"]
_KEPT = ("stages", "schedules", "prices", "flows", *RECORD_TABLES)


class Played(NamedTuple):
    """One arm on one day, or on each. A price taker's costs are NaN."""

    # Each of `COSTS`, with what it adds to the early arm's on the evening before.
    costs_usd: Floats
    gap_usd: Floats
    unserved_mwh: Floats
    # By rule, producer and part, net of running costs.
    pay_usd: Floats


def _stacked(each: Sequence[Played]) -> Played:
    return Played(*map(np.array, zip(*each, strict=True)))


def _mean(each: Sequence[Played]) -> Played:
    return Played(*(values.mean(axis=0) for values in _stacked(each)))


@dataclass(eq=False)
class PairedDays:
    trials: Trials
    # As the caller gave it, since a built-in case is made for each date.
    source: Case | str | Path
    method: str
    # That in which all correct from the design's first gate, as they do on every other day.
    usual: Arm
    arms: Sequence[Arm]
    rules: Mapping[str, object]
    _played: dict[dt.date, dict[Arm, Played]] = field(default_factory=dict)

    @property
    def early(self) -> Arm:
        """That in which they correct from the first gate asked about."""
        return self.arms[0]

    @property
    def dates(self) -> list[dt.date]:
        return sorted(self._played)

    def played(self, arm: Arm) -> Played:
        return _stacked([self._played[date][arm] for date in self.dates])

    def pay_usd(self, arm: Arm, players: Sequence[str]) -> Floats:
        """Theirs together, by day, rule and part."""
        columns = [self.trials.producers.index(name) for name in players]
        usd: Floats = self.played(arm).pay_usd[:, :, columns].sum(axis=2)
        return usd

    def gain_usd(self, arm: Arm, other: Arm, players: Sequence[str]) -> Floats:
        return self.pay_usd(arm, players) - self.pay_usd(other, players)

    def saving_usd(self, arm: Arm, other: Arm, costs: Sequence[str] = COSTS) -> Floats:
        columns = [COSTS.index(cost) for cost in costs]
        own, others = (self.played(x).costs_usd[:, columns].sum(axis=1) for x in (arm, other))
        usd: Floats = others - own
        return usd

    def add(self, batch: Batch, dates: Sequence[dt.date]) -> None:
        cleared = self.arms if self.method == SIMULATE else [self.usual]
        runs = {}
        for date in dates:
            bases = warmed_up(self.source, self.trials.base, date, self.trials.seeds)
            for seed, arm in product(bases, cleared):
                runs[date, seed, arm] = self._run(bases[seed], date, arm)
        labels = (f"{arm}, seed {seed}, on {date}" for date, seed, arm in runs)
        computed = self.trials.compute(batch, list(zip(labels, runs.values(), strict=True)))
        keys = dict(zip(runs, computed, strict=True))
        for date in dates:
            by_seed = [
                self._read(batch, date, {arm: keys[date, seed, arm] for arm in cleared})
                for seed in self.trials.seeds
            ]
            self._played[date] = {arm: _mean([x[arm] for x in by_seed]) for arm in self.arms}

    def _run(self, base: Run, date: dt.date, arm: Arm) -> Run:
        timing = {
            name: OnTheDay(self.usual.gate, date, *(arm if name in arm.players else self.usual)[1:])
            for name in self.trials.producers
        }
        policies = with_timing(base.case, base.policies, timing)
        return replace(base, policies=policies, tables=_KEPT, is_for_last_day=True)

    def _read(self, batch: Batch, date: dt.date, keys: Mapping[Arm, str]) -> dict[Arm, Played]:
        stored, played = StoredDays(self.trials.base.design), {}
        days = {arm: batch.table(key, "days") for arm, key in keys.items()}
        # The days on either side count only as far as they differ from the first arm's.
        first = next(iter(days.values()))
        around = first[_SUMMED][:-1].sum()
        around["next_day_usd"] = first["next_day_usd"].sum()
        for arm, key in keys.items():
            day = stored.read(date, partial(batch.table, key)).view
            *costs_usd, gap_usd, shed_mwh = days[arm][_SUMMED].sum() - around
            own = batch.table(key, "pay").drop_duplicates("participant", keep="last")
            own_usd = dict(zip(own["participant"], own["cost_usd"], strict=True))
            pay_usd = self._settled(day, own_usd)
            played[arm] = Played(np.array(costs_usd), gap_usd, abs(shed_mwh), pay_usd)
        # A price taker clears the usual arm alone, so `day` and `own_usd` are that arm's.
        for arm in (arm for arm in self.arms if arm not in keys):
            plants = (plant for name in arm.players for plant in self._plants(name))
            filed_mw = {x.name: filings_mw(day, x.name, arm, x.capacity_mw) for x in plants}
            pay_usd = self._settled(day.with_filings(filed_mw), own_usd)
            played[arm] = Played(np.full(len(COSTS), np.nan), _UNKNOWN, _UNKNOWN, pay_usd)
        return played

    def _settled(self, day: SettlementView, cost_usd: Mapping[str, float]) -> Floats:
        players = self.trials.producers
        case = self.trials.base.case
        column = {x.name: at for at, name in enumerate(players) for x in plants_of(case, name)}
        usd = np.zeros((len(self.rules), len(players), len(PARTS)))
        for name, at in column.items():
            usd[:, at, 0] -= cost_usd[name]
        row = {name: at for at, name in enumerate(self.rules)}
        entries, _ = settle_under(day, self.rules)
        for entry in entries:
            if entry.account in column:
                part = _PART_OF_ITEM.get(entry.item, 2)
                usd[row[entry.settlement], column[entry.account], part] += entry.usd
        return usd

    def _plants(self, player: str) -> list[Renewable]:
        return [x for x in plants_of(self.trials.base.case, player) if isinstance(x, Renewable)]

"""Plays each pair's runs on the days of a study, and reads each day's figures from them."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gateclosure.agents.results.store import Store
from gateclosure.agents.results.stored_day import StoredDays
from gateclosure.agents.results.tables import RECORD_TABLES
from gateclosure.cases.case import Case
from gateclosure.cases.loading import is_made_to_fit, load_case
from gateclosure.cases.profile import Floats
from gateclosure.common.errors import InputError
from gateclosure.experiments.comparison.pairs import Pair, Side
from gateclosure.experiments.comparison.price_taker import filings_mw
from gateclosure.experiments.comparison.result import DIFFERENCE, PARTS
from gateclosure.experiments.comparison.study_days import StudyDay
from gateclosure.experiments.comparison.treatments import applied
from gateclosure.experiments.runs.last_day import LastDay
from gateclosure.experiments.runs.run import Run
from gateclosure.experiments.runs.runner import Runner
from gateclosure.experiments.timing.experiment import Experiment
from gateclosure.settlement.day import settle_under
from gateclosure.settlement.design import with_settlements

_PART_OF_ITEM = {"energy": 0, "reserve": 0, "uplift": 1, "uplift_charge": 1}
# A day is settled again from these.
_RECORD = ("stages", "schedules", "prices", "flows", *RECORD_TABLES)
_SHED_MWH = 1e-3
_ROLES = ("baseline", "treatment", "placebo")

# A figure's name, its settlement rule if it has one, and its dollars.
_Figure = tuple[str, str, float]


class _Outcome(NamedTuple):
    """One run's row of `days`, and by rule and participant, its pay in each of `PARTS`."""

    day: Mapping[Any, Any]
    pay_usd: Mapping[str, Mapping[str, Floats]]


@dataclass(eq=False)
class PairedDays:
    """The days that a comparison has played so far.

    Attributes:
        source: The case as the caller gave it, since a built-in one is made for each spell.
        spell_days: The most days that a spell has.
        settlements: The rules to settle under, in place of the design's.
        more_rules: Further rules, by name.
        keeps_records: Whether the runs keep all that is needed to settle them again.
        days_with_lost_load: Those on which any run but a placebo shed load.
        runs: Each run's treatment, date, seed, role and key.
    """

    experiment: Experiment
    source: Case | str | Path
    pairs: Mapping[str, Pair]
    warm_up_days: int
    spell_days: int
    takes_prices: bool
    settlements: Sequence[object] | None
    more_rules: Mapping[str, object]
    cases: dict[object, Case]
    keeps_records: bool = False
    days_with_lost_load: set[dt.date] = field(default_factory=set)
    runs: list[tuple[Any, ...]] = field(default_factory=list)
    _figures: list[tuple[Any, ...]] = field(default_factory=list)
    _gains: list[tuple[Any, ...]] = field(default_factory=list)

    @property
    def by_day(self) -> pd.DataFrame:
        """Dollars by treatment, figure, rule and date. The seeds of a day are averaged."""
        return _mean_over_seeds(self._figures, "figure")

    @property
    def gains_by_day(self) -> pd.DataFrame:
        """Each participant's gain, by treatment, rule and date."""
        return _mean_over_seeds(self._gains, "account")

    def add(self, runner: Runner, days: Sequence[StudyDay]) -> None:
        """Play these days too."""
        planned = {
            (day.date, seed, label): self._runs(pair, day, seed)
            for day, seed, (label, pair) in product(days, self.experiment.seeds, self.pairs.items())
        }
        labelled = [
            (f"{label!r}, seed {seed}, on {date}", cleared)
            for (date, seed, label), runs in planned.items()
            for _, cleared in runs
        ]
        self.experiment.compute(runner, labelled)
        for (date, seed, label), runs in planned.items():
            for role, (_, cleared) in zip(_ROLES, runs, strict=False):
                self.runs.append((label, str(date), seed, role, cleared.key.name))
            pair = self.pairs[label]
            before, after, *placebo = (self._outcome(runner.store, date, pair, *x) for x in runs)
            if max(before.day["unserved_mwh"], after.day["unserved_mwh"]) > _SHED_MWH:
                self.days_with_lost_load.add(date)
            if not (rules := [rule for rule in before.pay_usd if rule in after.pay_usd]):
                raise InputError(
                    f"treatment {label!r} and its baseline have no settlement rule in common; "
                    "give settlements"
                )
            figures = [*_pay_figures(before, after, placebo, rules)]
            if not self.takes_prices:
                figures += _system_figures(before, after, placebo, figures, pair.starts_alike)
            self._figures += [(label, *figure, str(date)) for figure in figures]
            for rule, name in product(rules, pair.participants):
                gain_usd = after.pay_usd[rule][name].sum() - before.pay_usd[rule][name].sum()
                self._gains.append((label, name, rule, gain_usd, str(date)))

    def _runs(self, pair: Pair, day: StudyDay, seed: int) -> list[tuple[Run, Run]]:
        """The baseline, the treatment and any placebo, each with the run that is cleared for it."""
        sides = [pair.baseline, pair.treated]
        if pair.placebo and day.date == day.spell:
            sides.append(pair.placebo)
        runs = [self._run(side, day, seed) for side in sides]
        return [(x, replace(x, last_day=LastDay()) if self.takes_prices else x) for x in runs]

    def _run(self, side: Side, day: StudyDay, seed: int) -> Run:
        base, start = self.experiment.base, day.spell - dt.timedelta(self.warm_up_days)
        base = replace(base, start=start, days=self.warm_up_days + self.spell_days)
        if is_made_to_fit(self.source):
            if start not in self.cases:
                self.cases[start] = load_case(self.source, start=start, days=base.days)
            base = replace(base, case=self.cases[start])
            # Revisions are drawn by a day's place in its case, which is the same in every spell.
            # One draw for all would make every spell's forecasts too good, or all too bad.
            seed = seed * dt.date.max.toordinal() + day.spell.toordinal()
        run = applied(base, side.changes, self.cases)
        start = max(start, run.case.start)
        return replace(
            run,
            policies=side.policies,
            start=start,
            days=(day.date - start).days + 1,
            seed=seed,
            tables=_RECORD if self.keeps_records else (),
            last_day=side.last_day,
        )

    def _outcome(self, store: Store, date: dt.date, pair: Pair, run: Run, cleared: Run) -> _Outcome:
        read = partial(store.read, cleared.key.name)
        pay = read("pay").query("participant in @pair.participants")
        rules = with_settlements(run.design, self.settlements).settlement_rules
        rules |= self.more_rules
        refiles = run.last_day.policies if run.last_day and run is not cleared else {}
        if refiles or any(run.design.settlement_rules.get(k) != x for k, x in rules.items()):
            view = StoredDays(run.design).read(date, read).view
            entries, _ = settle_under(
                view.with_filings(filings_mw(run)) if refiles else view, rules
            )
            items = [(x.settlement, x.account, x.item, x.usd) for x in entries]
        else:
            items = list(_items(pay))

        usd = {rule: defaultdict(lambda: np.zeros(len(PARTS))) for rule in rules}  # type: ignore[var-annotated]
        for rule, name, item, amount_usd in items:
            if rule in rules and name in pair.participants:
                usd[rule][name][_PART_OF_ITEM.get(item, 2)] += amount_usd
        for row, rule in product(pay.drop_duplicates("participant").to_dict("records"), rules):
            name, fee_usd = row["participant"], row["forecast_fee_usd"]
            own_fee_usd = getattr(refiles[name], "usd_per_day", 0) if name in refiles else fee_usd
            usd[rule][name] -= [row["cost_usd"] - fee_usd, 0, own_fee_usd]
        return _Outcome(read("days").to_dict("records")[0], usd)


def _items(pay: pd.DataFrame) -> Iterator[tuple[str, str, str, float]]:
    """The rule, participant, item and dollars of each amount in a run's table of pay."""
    for row in pay.to_dict("records"):
        usd = {item: row[f"{item}_usd"] for item in _PART_OF_ITEM}
        usd["other"] = row["pay_usd"] - sum(usd.values())
        yield from ((row["settlement"], row["participant"], *item) for item in usd.items())


def _mean_over_seeds(rows: Sequence[tuple[Any, ...]], name: str) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=["treatment", name, "settlement", "usd", "date"])
    table = table.sort_values("date", kind="stable")
    return table.groupby(["treatment", "date", name, "settlement"], sort=False).mean().reset_index()


def _pay_figures(
    before: _Outcome, after: _Outcome, placebo: Sequence[_Outcome], rules: Sequence[str]
) -> Iterator[_Figure]:
    def parts_usd(outcome: _Outcome, rule: str) -> Floats:
        return sum(outcome.pay_usd[rule].values(), np.zeros(len(PARTS)))

    gains_usd = {rule: parts_usd(after, rule) - parts_usd(before, rule) for rule in rules}
    for rule, gain_usd in gains_usd.items():
        split = {"gain": gain_usd}
        if rule != "two" and "two" in rules:
            split[DIFFERENCE] = gain_usd - gains_usd["two"]
        for name, usd in split.items():
            yield name, rule, usd.sum()
            yield from ((f"{name}, {x}", rule, usd[at]) for at, x in enumerate(PARTS))
        yield "baseline pay", rule, parts_usd(before, rule).sum()
        for outcome in placebo:
            yield "placebo", rule, (parts_usd(outcome, rule) - parts_usd(before, rule)).sum()


def _system_figures(
    before: _Outcome,
    after: _Outcome,
    placebo: Sequence[_Outcome],
    pay_figures: Sequence[_Figure],
    starts_alike: bool,
) -> list[_Figure]:
    saving_usd = _saving_usd(before, after, starts_alike)
    found = {"saving": sum(saving_usd.values())}
    found |= {f"saving, {name}": usd for name, usd in saving_usd.items()}
    for outcome in placebo:
        noise_usd = _saving_usd(before, outcome, starts_alike=True)
        found["placebo saving"] = sum(noise_usd.values())
        found["placebo saving, penalties"] = noise_usd["penalties"]
    found["baseline system cost"] = before.day["cost_usd"] + before.day["penalty_usd"]
    found["gap bound"] = max(before.day["gap_usd"], after.day["gap_usd"])
    gains = ((rule, usd) for name, rule, usd in pay_figures if name == "gain")
    excess = [("gain less saving", rule, usd - found["saving"]) for rule, usd in gains]
    return [*((name, "", usd) for name, usd in found.items()), *excess]


def _saving_usd(before: _Outcome, after: _Outcome, starts_alike: bool) -> dict[str, float]:
    """A change on one day also costs something on the days beside it.

    A change that is in force on every day does too, but the day studied then bears as much from
    its neighbours, so its own cost is the whole effect.
    """
    columns = {"production": ["cost_usd"], "penalties": ["penalty_usd"]}
    if starts_alike:
        columns = {name: [x, f"earlier_{x}"] for name, (x,) in columns.items()}
        columns["next day"] = ["next_day_usd"]
    return {name: sum(before.day[x] - after.day[x] for x in xs) for name, xs in columns.items()}

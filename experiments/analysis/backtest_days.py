"""A back-test's days as settlement rules and policies see them. Prices are given, not cleared."""

import copy
import datetime as dt
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike

from gateclosure.agents.participants import PolicyError, ask, one_for_each
from gateclosure.agents.policies import market_view as published
from gateclosure.agents.policies.base import DayResult, ForecastView
from gateclosure.cases import profile
from gateclosure.cases.case import Case
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Floats, Vintages, resample
from gateclosure.cases.resources import Load, Support
from gateclosure.cases.tables.clock import day_at
from gateclosure.cases.weather import random_stream
from gateclosure.common.errors import InputError
from gateclosure.experiments.analysis.backtest_files import Files
from gateclosure.iso.design.gates import Calendar, Gate, Window
from gateclosure.settlement.allocation import DEVIATION
from gateclosure.settlement.day import Entry, settle_under
from gateclosure.settlement.design import Design
from gateclosure.settlement.markets import Markets
from gateclosure.settlement.payments import MARKET_ITEMS, Payment
from gateclosure.settlement.positions import Netting
from gateclosure.settlement.view import SettlementView

_ONE_BUS = published.Location(((0, 1.0),))


@dataclass(frozen=True)
class _PublishedMarkets:
    """Stands in for `Markets`. Beside energy, it has only the uplift rates that were given."""

    # By stage.
    uplift: Mapping[str, Floats]
    system_mwh: Floats | None
    netted_periods: int
    support: Mapping[int, Support] = field(default_factory=dict)
    has_real_time, holds_positions, trader_names = True, False, ()

    def payments(self, stages: Sequence[str], _: Netting) -> list[list[Payment]]:
        # The view puts the producer's own deviation in place of the zeros.
        charge = partial(Payment, "uplift_charge", balanced_by=None, why=DEVIATION)
        charges = {stage: [charge(0 * x, -x, stage=stage)] for stage, x in self.uplift.items()}
        return [charges.get(stage, []) for stage in stages]


class _PublishedDay(SettlementView):
    """A day of a back-test. It refuses a rule that asks for what was not given."""

    _takes_prices = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.isnan(self.gate_h).any():
            del vars(self)["gate_h"]

    def __getattr__(self, name: str) -> NoReturn:
        if name == "gate_h":
            raise InputError("a deadline needs the gates' times; give the back-test a design")
        raise AttributeError(f"a SettlementView has no attribute {name!r}")

    def system_imbalance_mwh(self, imbalance_mwh: Floats) -> Floats:
        if (system_mwh := cast(_PublishedMarkets, self._markets).system_mwh) is None:
            raise InputError(
                "a dual price needs the direction of the system's imbalance; give the prices a "
                "column called system_imbalance, which is positive when the system is long"
            )
        return system_mwh

    def with_filings(self, filed_mw: Mapping[str, ArrayLike]) -> NoReturn:
        raise InputError("a back-test cannot trade other filings; give them as positions")


class Days:
    """Settles positions at the prices in the files. A design says when the gates closed."""

    def __init__(self, files: Files, rules: Mapping[str, Any], design: Design | None) -> None:
        self.files, self.rules, self.design = files, rules, design
        self.step_minutes = files.step_s // 60
        self.step_h, self.periods = files.step_s / 3600, DAY_MINUTES // self.step_minutes
        first = day_at(files.start_s, "the prices")
        self.dates = [first + dt.timedelta(days=day) for day in range(files.days)]
        self.has_data = np.zeros((files.days, self.periods), dtype=bool)
        self.has_data.flat[files.span] = True
        self.stages = tuple([stage.name for stage in design.markets] if design else files.stages)
        self.gates: list[list[Gate]] = []
        if design:
            # The calendar reads a case's dates and step, and nothing else of it.
            nothing = profile.Profile(np.zeros(self.has_data.size), self.step_minutes)
            case = Case(name="back-test", start=first, loads=[Load(name="-", forecast_mw=nothing)])
            calendar = Calendar(case, design, 0, files.days)
            calendar.check_whole_days()
            for gates in map(calendar.gates_of, calendar.days):
                self.gates.append([x for x in gates if x.stage.name in self.stages[:-1]])

    def of_day(self, values: Floats, day: int) -> Floats:
        return values[..., day * self.periods : (day + 1) * self.periods]

    def place_of(self, gate: Gate) -> tuple[int, float, slice]:
        """Its stage's number, its hour from the delivery day's midnight, and its periods."""
        day = Window(gate.day * DAY_MINUTES, (gate.day + 1) * DAY_MINUTES, self.step_minutes)
        gate_h = gate.minute / HOUR_MINUTES - 24 * gate.day
        return self.stages.index(gate.stage.name), gate_h, day.slice_of(gate.binding)

    def ledger(self, sold_mw: Floats, day: int, farms: slice = slice(None)) -> list[Entry]:
        """A day's entries for these farms, whose positions `sold_mw` has by forward stage."""
        files, names = self.files, self.files.farms[farms]
        mw = np.concatenate([self.of_day(x, day) for x in (sold_mw, files.metered_mw[None, farms])])
        prices = self.of_day(files.prices[:, farms], day).copy()
        cleared = ~np.isnan(prices[:, 0])
        for at in range(1, len(prices)):
            prices[at] = np.where(cleared[at], prices[at], prices[at - 1])
        untimed = [(at, np.nan, slice(None)) for at in range(len(sold_mw))]
        gates = list(map(self.place_of, self.gates[day])) if self.gates else untimed
        covers = np.zeros((len(gates), self.periods), dtype=bool)
        filed_mw = np.zeros((len(gates), *mw.shape[1:]))
        for row, (at, _, periods) in enumerate(gates):
            covers[row, periods] = cleared[at, periods]
            filed_mw[row] = np.where(covers[row], mw[at], filed_mw[row - 1])
        markets = _PublishedMarkets(
            {self.stages[at]: self.of_day(x[farms], day) for at, x in files.uplift.items()},
            None if files.system_mw is None else self.of_day(files.system_mw[0], day) * self.step_h,
            HOUR_MINUTES // self.step_minutes,
        )
        view = _PublishedDay(
            date=self.dates[day],
            step_h=self.step_h,
            participants=names,
            kinds=np.full(len(names), "renewable"),
            owners=("",) * len(names),
            stages=self.stages,
            cleared=cleared,
            mw=mw,
            usd_per_mwh=prices,
            available_mw=mw,
            gates=tuple(self.stages[at] for at, _, _ in gates),
            gate_h=np.array([gate_h for _, gate_h, _ in gates]),
            gate_covers=covers,
            forecasts_mw=filed_mw,
            _markets=cast(Markets, markets),
        )
        own = set(names)
        return [x for x in settle_under(view, self.rules)[0] if x.account in own]


class PolicyRun:
    """One farm's policy, which is asked at each gate and knows only what was out by then."""

    def __init__(self, days: Days, farm: int, policy: Any, vintages: Vintages, capacity_mw: float):
        self.days, self.vintages, self.capacity_mw = days, vintages, capacity_mw
        self.name, self.own = days.files.farms[farm], slice(farm, farm + 1)
        self.policy, self.draws = copy.deepcopy(policy), random_stream(0, "policy", self.name)
        self.prices, self.metered_mw = days.files.prices[:, farm], days.files.metered_mw[farm]
        self.sold_mw = np.zeros_like(self.prices[:-1])
        # What a view's `market` shows: the prices, and by day the position after each market.
        rules = tuple(days.rules)
        self.public = published.PublishedPrices(days.step_h, days.stages, ("system",), rules=rules)
        self.awards: dict[dt.date, bytes] = defaultdict(bytes)
        self.settled_days = 0
        self.statement: list[Entry] = []

    def positions_mw(self) -> Floats:
        """What it has sold after each forward stage, over all the days."""
        try:
            if check := getattr(self.policy, "check", None):
                check(self.days.design)
            # Tomorrow's day-ahead gate closes before today is settled.
            for gate in sorted((x for day in self.days.gates for x in day), key=lambda x: x.minute):
                while (self.settled_days + 1) * DAY_MINUTES <= gate.minute:
                    self._settle(self.settled_days)
                self._trade(gate)
        except PolicyError as error:
            whose = f"{self.name}'s policy {type(self.policy).__name__}"
            raise PolicyError(f"{whose} {error}") from error.__cause__
        return self.sold_mw

    def _trade(self, gate: Gate) -> None:
        days, step = self.days, gate.binding.step_minutes
        at, _, periods = days.place_of(gate)
        sold_mw = days.of_day(self.sold_mw, gate.day)[at:, periods]
        prices = days.of_day(self.prices[at], gate.day)[periods]
        is_open = days.has_data[gate.day, periods] & ~np.isnan(prices)
        view = self._view(gate, periods, resample(sold_mw[0], days.step_minutes, step))
        answer = ask(self.policy.submit, view)
        if answer is not None or gate.opens_day:
            answer = view.filed_mw if answer is None else answer
            mw = one_for_each(gate.binding.periods, answer, "submitted a position")
            for wrong_mw in mw[(mw < 0) | (mw > self.capacity_mw + 1e-6)]:
                limits = f"outside 0 to {self.capacity_mw:g}"
                raise PolicyError(f"submitted {wrong_mw:g} MW at {view.now}, {limits}")
            sold_mw[:, is_open] = resample(mw, step, days.step_minutes)[is_open]
        self._publish(gate.day, at, periods, sold_mw[0])

    def _view(self, gate: Gate, periods: slice, filed_mw: Floats) -> ForecastView:
        days, vintages, window = self.days, self.vintages, gate.binding
        date = days.dates[gate.day]
        rows = profile.newest_rows(vintages, gate.minute, 24 * gate.day, 24)

        def latest(values: Floats) -> Floats:
            mw = resample(profile.picked(values, rows), vintages.step_minutes, days.step_minutes)
            mw = np.where(np.isnan(mw) & ~days.has_data[gate.day], 0.0, mw)
            return resample(mw[periods], days.step_minutes, window.step_minutes)

        now = dt.datetime.combine(days.dates[0], dt.time()) + dt.timedelta(minutes=gate.minute)
        starts = np.arange(*window.span)
        for minute in starts[np.isnan(forecast_mw := latest(vintages.mw))]:
            raise InputError(
                f"the gate of {gate.stage.name!r} closes at {now:%Y-%m-%d %H:%M}, before "
                f"{self.name!r} has a forecast for {days.files.time(minute // days.step_minutes)}; "
                "give it an earlier vintage, or close the gate later"
            )
        held = [*(x.stage for x in self.public.gate_prices.get(date, ())), gate.stage.name]
        awards = tuple(self.awards[day] for day in self.public.gate_prices)
        lines = tuple((x.settlement, x.item, x.usd) for x in self.statement)
        return ForecastView(
            name=self.name,
            stage=gate.stage.name,
            is_day_ahead=gate.opens_day,
            is_real_time=False,
            now=now,
            lead_h=(starts - gate.minute) / HOUR_MINUTES,
            step_h=window.step_h,
            forecast_mw=forecast_mw,
            filed_mw=(forecast_mw if gate.opens_day else filed_mw).copy(),
            capacity_mw=self.capacity_mw,
            rng=self.draws,
            date=date,
            stages_held=tuple(dict.fromkeys(held)),
            quantiles_mw={level: latest(mw) for level, mw in vintages.quantiles_mw.items()},
            market=published.MarketView(date, self.public, _ONE_BUS, awards, lines),
        )

    def _publish(self, day: int, at: int, periods: slice, mw: Floats) -> None:
        """Make a market's prices and the farm's position known to the views that come after."""
        date, prices = self.days.dates[day], self.days.of_day(self.prices[at], day)[None, periods]
        gate = published.GatePrices(self.days.stages[at], periods, prices.copy(), prices[:0].copy())
        earlier = self.public.gate_prices
        later = {**earlier, date: (*earlier.get(date, ()), gate)}
        self.public = replace(self.public, gate_prices=later)
        self.awards[date] += mw.tobytes()

    def _settle(self, day: int) -> None:
        days, metered_mw = self.days, self.days.of_day(self.metered_mw, day).copy()
        self._publish(day, len(days.stages) - 1, slice(0, days.periods), metered_mw)
        date, before = days.dates[day], self.public.settled_date or dt.date.min
        kept = {x: gates for x, gates in self.public.gate_prices.items() if x >= date}
        public = replace(self.public, gate_prices=kept)
        self.public = replace(public, settled_date=date, forgotten_until=before)
        self.statement = days.ledger(self.sold_mw[:, None], day, self.own)
        self.settled_days += 1
        if not (hasattr(self.policy, "learn") and days.has_data[day].all()):
            return

        def total(rule: str, stage: str | None, *items: str) -> float:
            own = (x for x in self.statement if x.settlement == rule and stage in (None, x.stage))
            return sum(x.usd for x in own if not items or x.item in items)

        profit_usd, charges_usd, other_usd = {}, {}, {}
        for rule in days.rules:
            profit_usd[rule] = total(rule, None)
            charges_usd[rule] = {x: -total(rule, x, "uplift_charge") for x in days.stages}
            other_usd[rule] = total(rule, None, *MARKET_ITEMS) - profit_usd[rule]
        sold_mw = [*days.of_day(self.sold_mw, day).copy(), metered_mw]
        mw = dict(zip(days.stages, sold_mw, strict=True))
        prices = dict(zip(days.stages, days.of_day(self.prices, day).copy(), strict=True))
        result = DayResult(date, days.step_h, profit_usd, charges_usd, prices, mw, metered_mw)
        ask(self.policy.learn, replace(result, other_charge_usd=other_usd))

"""The ISO as a Mesa agent: it closes each gate, publishes the result and settles each day."""

import datetime as dt
from collections import defaultdict, deque
from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise, takewhile
from operator import add
from typing import Any, Self, cast

import mesa
import numpy as np

from gateclosure.agents.policies.market_view import (
    GatePrices,
    Location,
    MarketView,
    PublishedPrices,
)
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Floats, resample
from gateclosure.cases.resources import Storage, ThermalUnit
from gateclosure.common.sharing import Shared
from gateclosure.iso.design.gates import Calendar, Gate, Window
from gateclosure.iso.design.stage import to_minutes
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.schedule import Clearing
from gateclosure.iso.market.system import Market, System
from gateclosure.iso.operation.offers import Submissions
from gateclosure.iso.operation.operator import Operator
from gateclosure.settlement.day import Filing, SettledDay, settle_day
from gateclosure.settlement.design import Design


class IsoAgent(mesa.Agent):  # type: ignore[misc,type-arg,unused-ignore]
    """The market's operator, `model.iso`. A subclass may override `review_offer`.

    The model makes it, so a subclass's `__init__` passes `*args` on.
    """

    name = "ISO"

    def __init__(self, model: mesa.Model, operator: Operator, calendar: Calendar, date: dt.date):
        super().__init__(model)
        self.operator = operator
        self._design: Design = cast(Any, model).design
        # The latest gate's problem, result and delivery day.
        self.problem: StageProblem | None = None
        self.published: Clearing | None = None
        self._date = date
        self._gates = GateQueue(calendar)
        self._results = PublishedResults.blank(operator.system, self._design, calendar.step_minutes)
        # By delivery day.
        self._filings: dict[int, list[Filing]] = {}
        self._offers: dict[int, list[Market]] = {}

    @property
    def last_gate(self) -> Gate | None:
        """The gate that cleared last, or None before the first."""
        return self.published.gate if self.published else None

    @property
    def market(self) -> MarketView:
        """The prices published so far. Its default date is the last gate's delivery day."""
        return self._results.public_view(self._date)

    def review_offer(self, offer: ThermalUnit | Storage) -> ThermalUnit | Storage:
        """The offer that goes on file, which is checked as a policy's is. By default `offer`.

        Args:
            offer: A thermal or storage unit, as it has just been offered.
        """
        return offer

    def close_gate(self, gate: Gate, submissions: Submissions) -> list[SettledDay]:
        """Clear a gate, publish its result, and return the days that it ends, settled.

        The model calls this once everyone has submitted.

        Args:
            gate: The gate that is due.
            submissions: The forecasts, offers and bids for it, and the meter readings.
        """
        self.problem, self.published = self.operator.clear(gate, submissions)
        self._date = self.operator.system.date_of(gate.day)
        self._results = self._results.after_gate(self._date, self.published)
        self._offers.setdefault(gate.day, []).append(self.problem.market)
        if not gate.stage.real_time:
            mw = self.operator.forecasts.filed_mw(gate)
            filing = Filing(gate.stage.name, gate.minute, gate.binding, gate.window, mw)
            self._filings.setdefault(gate.day, []).append(filing)
        return [self._settle(day) for day in self._gates.close(gate)]

    def _settle(self, day: int) -> SettledDay:
        cleared, filings = self.operator.close_day(day), self._filings.pop(day)
        settled = settle_day(cleared.date, cleared, filings, self._design)
        self._results = self._results.after_day(settled)
        return replace(settled, offers=self._offers.pop(day))


class GateQueue:
    """The gates still to close. Unlike a generator, it can be copied and saved."""

    def __init__(self, calendar: Calendar) -> None:
        self._calendar, self.first_unopened_day = calendar, calendar.days[0]
        # By day, in order: those that are under way, and the next.
        self._left: dict[int, deque[Gate]] = {}
        self._lay(calendar.days[0])

    def first(self) -> Gate | None:
        """The next gate to close. At the same minute, the earlier day goes first."""
        heads = (gates[0] for gates in self._left.values() if gates)
        return min(heads, key=lambda gate: gate.minute, default=None)

    def close(self, gate: Gate) -> list[int]:
        """Take a gate off the queue, and return the days that have now ended.

        Days end in order, even if tomorrow's only gate closes before today's last.
        """
        self._left[gate.day].popleft()
        ended = list(takewhile(lambda day: not self._left[day], self._left))
        for day in ended:
            del self._left[day]
        if gate.opens_day:
            self.first_unopened_day += 1
            self._lay(gate.day + 1)
        return ended

    def lay_again(self) -> None:
        """Fit a restored queue to its calendar, which may now have more or fewer days."""
        saved, self._left = self._left, {}
        for day, left in saved.items():
            self._lay(day)
            while len(self._left.get(day, ())) > len(left):
                if self._left[day].popleft().opens_day:
                    self._lay(day + 1)

    def _lay(self, day: int) -> None:
        if day in self._calendar.days:
            self._left[day] = deque(self._calendar.gates_of(day))


class _AwardRows(Shared):
    """Where each participant is, and which rows of a gate's awards are its own."""

    def __init__(self, system: System) -> None:
        # `awards` stacks a gate's rows: providers, loads, traders by bus, and reserves by provider.
        providers, loads = len(system.provider_names), len(system.load_names)
        buses, first_trader = len(system.network.buses), providers + loads
        first_reserve = first_trader + buses * len(system.trader_names)
        locations: dict[str, tuple[Location, list[int]]] = {}
        for at, name in enumerate(system.provider_names):
            held = np.flatnonzero(system.eligible[:, at])
            reserves = tuple(system.reserves[product].name for product in held)
            location = Location(((int(system.provider_bus[at]), 1.0),), reserves)
            locations[name] = location, [at, *(first_reserve + held * providers + at)]
        for at, name in enumerate(system.load_names):
            own = system.point_load == at
            points = system.point_bus[own].tolist(), system.point_share[own].tolist()
            locations[name] = Location(tuple(zip(*points, strict=True))), [providers + at]
        for at, name in enumerate(system.trader_names):
            locations[name] = Location(), [first_trader + at * buses + bus for bus in range(buses)]
        self.locations = {
            name: (at, location) for at, (name, (location, _)) in enumerate(locations.items())
        }
        self._system = system
        # Those rows by participant, and where each participant's rows begin and end.
        self._order = np.concatenate([rows for _, rows in locations.values()])
        self._spans = list(pairwise([0, *accumulate(len(rows) for _, rows in locations.values())]))

    def awards(self, clearing: Clearing, virtual_mw: Floats) -> list[bytes]:
        """Each participant's rows of MW, over the gate's binding periods."""
        schedule, periods = clearing.schedule, clearing.gate.binding.periods
        loads_mw = -self._system.by_load(schedule.served_mw(self._system))
        parts = schedule.output_mw, loads_mw, virtual_mw, schedule.reserve_mw
        mw = np.vstack([part[..., :periods].reshape(-1, periods) for part in parts], dtype=float)
        packed, width = mw[self._order].tobytes(), periods * mw.itemsize
        return [packed[start * width : end * width] for start, end in self._spans]


@dataclass(frozen=True, eq=False)
class PublishedResults(Shared):
    """An immutable snapshot of the published prices, awards and statements of pay.

    Each gate makes a new one, so a view that a policy keeps never shows later results.
    """

    rows: _AwardRows
    public: PublishedPrices
    # By delivery day, then by participant. The virtual positions are by trader, bus and period.
    awards: Mapping[dt.date, list[bytes]] = field(default_factory=dict)
    virtual_mw: Mapping[dt.date, Floats] = field(default_factory=dict)
    statements: Mapping[str, tuple[tuple[str, str, float], ...]] = field(default_factory=dict)

    @classmethod
    def blank(cls, system: System, design: Design, step_minutes: int) -> Self:
        public = PublishedPrices(
            step_h=step_minutes / HOUR_MINUTES,
            stages=tuple(stage.name for stage in design.markets),
            buses=tuple(bus.name for bus in system.network.buses),
            reserves=tuple(reserve.name for reserve in system.reserves),
            rules=tuple(design.settlement_rules),
        )
        return cls(_AwardRows(system), public)

    def view(self, name: str, date: dt.date) -> MarketView:
        at, location = self.rows.locations[name]
        awards = tuple([day[at] for day in self.awards.values()])
        return MarketView(date, self.public, location, awards, self.statements.get(name, ()))

    def public_view(self, date: dt.date) -> MarketView:
        """The view of an observer, who sees prices and has no awards."""
        days = self.public.gate_prices.values()
        zeros = tuple(bytes(sum(gate.energy.nbytes for gate in day)) for day in days)
        return MarketView(date, self.public, Location(), zeros)

    def after_gate(self, date: dt.date, clearing: Clearing) -> Self:
        gate, prices, step = clearing.gate, clearing.prices, to_minutes(self.public.step_h)
        if not gate.stage.settled:
            return self
        day = Window(gate.day * DAY_MINUTES, (gate.day + 1) * DAY_MINUTES, step)
        periods, binding = day.slice_of(gate.binding), slice(gate.binding.periods)
        # A trader holds its first position until real time closes it out.
        held, virtual_mw = self.virtual_mw, clearing.schedule.virtual_mw
        if virtual_mw.size and gate.opens_day:
            held = {**held, date: resample(virtual_mw, gate.binding.step_minutes, step)}
        elif virtual_mw.size and not gate.stage.real_time:
            virtual_mw = resample(held[date][..., periods], step, gate.binding.step_minutes)
        awards = self.rows.awards(clearing, virtual_mw)
        if date in self.awards:
            awards = list(map(add, self.awards[date], awards))
        energy, reserve = prices.energy[:, binding].copy(), prices.reserve[:, binding].copy()
        latest = GatePrices(gate.stage.name, periods, energy, reserve)
        by_date = self.public.gate_prices
        by_date = {**by_date, date: (*by_date.get(date, ()), latest)}
        public = replace(self.public, gate_prices=by_date)
        return replace(self, public=public, awards={**self.awards, date: awards}, virtual_mw=held)

    def after_day(self, day: SettledDay) -> Self:
        lines = defaultdict(list)
        for entry in day.entries:
            lines[entry.account].append((entry.settlement, entry.item, entry.usd))
        kept = [date for date in self.awards if date >= day.date]
        public = replace(
            self.public,
            gate_prices={date: self.public.gate_prices[date] for date in kept},
            settled_date=day.date,
            forgotten_until=self.public.settled_date or dt.date.min,
        )
        return replace(
            self,
            public=public,
            awards={date: self.awards[date] for date in kept},
            virtual_mw={date: mw for date, mw in self.virtual_mw.items() if date > day.date},
            statements={name: tuple(own) for name, own in lines.items()},
        )

    def withholding(self, withheld: Container[str]) -> Self:
        """The same results, in which a view refuses to show "prices" or "pay" if listed."""
        return replace(self, public=replace(self.public, withheld=withheld))

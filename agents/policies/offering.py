"""Policies for what a thermal unit or a store offers, and for what a virtual trader bids."""

import datetime as dt
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from gateclosure.agents.policies.base import DayResult, OfferView, Truthful, refuse_settings
from gateclosure.agents.policies.market_view import MarketView
from gateclosure.cases.fields import Count, NonNegative, Positive, Share
from gateclosure.cases.profile import HOUR_MINUTES, Floats, Profile, resample, weighted_sum
from gateclosure.cases.resources import Storage, ThermalUnit
from gateclosure.common.errors import InputError

# After a shortage the real-time mean can be the price of lost load, which no bid may reach.
_NEAR_CAP = 0.99
# A trader takes fewer MW or $/MWh than this for the solver's rounding.
_NOISE = 0.01


@dataclass(frozen=True, eq=False, slots=True)
class TradeView:
    """What a trader knows at the day-ahead gate.

    Args:
        name: The trader's name.
        date: The delivery day.
        hours: How many it has: 24, unless the data end sooner.
        buses: Their names, in the order of the rows of a trader's arrays.
        lost_load_usd_per_mwh: A bid's $/MWh must be nearer zero than this.
        rng: Its own random stream. Draw from no other, so that runs repeat.
        market: Published prices, and its own awards and pay. By default empty.
    """

    name: str
    date: dt.date
    hours: int
    buses: tuple[str, ...]
    lost_load_usd_per_mwh: float
    rng: np.random.Generator
    market: MarketView = field(default_factory=MarketView)


@dataclass(frozen=True, kw_only=True)
class VirtualBid:
    """A bid in a day's first stage. As a policy, it makes this bid every day.

    Args:
        bus: The bus's name.
        mw: MW to sell, or if negative to buy: a number, or one for each hour.
        usd_per_mwh: The least $/MWh to sell at, or the most to buy at: a number, or one an hour.
    """

    bus: str
    mw: ArrayLike
    usd_per_mwh: ArrayLike

    def trade(self, view: TradeView) -> list["VirtualBid"]:
        return [self]


class TradePolicy(Protocol):
    """The policy of a virtual trader: any object with a `trade` method."""

    def trade(self, view: TradeView) -> Sequence[VirtualBid]:
        """The day's bids, if any."""


@dataclass(kw_only=True)
class TradeSpread:
    """A virtual trader that trades each hour's spread away, until only its cost is left.

    For each hour it holds a position: it sells where day-ahead has been dearer than real time, and
    buys where it has been cheaper. After each settled day the position grows if the spread beat its
    cost, and shrinks if not. It sells at the mean real-time price plus its cost, and buys at that
    price minus its cost. It accepts a worse price if the two markets' prices have moved together.

    Args:
        bus: The bus's name.
        mw: The most MW that it sells or buys.
        days: How many settled days it remembers. Default 30.
        margin_usd_per_mwh: Its cost of trading in $/MWh, such as the return that it wants for the
            risk. It is not taken from its profit. Default 1.
    """

    bus: str
    mw: Positive
    days: Count = 30
    margin_usd_per_mwh: NonNegative = 1.0

    def __post_init__(self) -> None:
        refuse_settings(self)
        # By day: the two prices, the MW that cleared and the spread beyond cost, by bus and hour.
        self._days: deque[Floats] = deque(maxlen=int(self.days))
        self._position_mw = np.zeros(1)

    # The rule is ours. Each hour's position moves by the last day's spread beyond cost, divided by
    # the root of its squares, summed over the days remembered and averaged over the hours.
    # A full step is the mean MW that has cleared. A position is at most twice the most that has.
    def learn(self, result: DayResult) -> None:
        first, *_, last = result.price_usd_per_mwh.values()
        day = np.array(np.broadcast_arrays(first, last, next(iter(result.scheduled_mw.values()))))
        day_ahead, real_time, mw = resample(day, round(result.step_h * HOUR_MINUTES), HOUR_MINUTES)
        if mw.shape[-1] < 24:
            # The data have ended.
            return
        spread, cost, side = day_ahead - real_time, self.margin_usd_per_mwh, self._position_mw
        excess = spread - np.where(side, cost * np.sign(side), spread.clip(-cost, cost))
        self._days.append(np.array([day_ahead, real_time, np.abs(mw), excess]))
        *_, cleared_mw, excesses = np.swapaxes(self._days, 0, 1)
        # Steps go by what has cleared and not by `mw`, so that a crowd of traders does not lurch.
        cleared_mw = cleared_mw[cleared_mw > _NOISE]
        step_mw = most_mw = self.mw
        if cleared_mw.size:
            step_mw, most_mw = min(self.mw, cleared_mw.mean()), min(self.mw, 2 * cleared_mw.max())
        # One scale serves all hours. With its own, an hour's spike would count as any other gain.
        scale = np.sqrt((excesses**2).sum(axis=0).mean(axis=-1, keepdims=True))
        share = excess / np.maximum(scale, _NOISE)
        self._position_mw = np.clip(self._position_mw + step_mw * share, -most_mw, most_mw)

    def trade(self, view: TradeView) -> list[VirtualBid]:
        if not self._days:
            # An empty bid still has its bus checked.
            return [VirtualBid(bus=self.bus, mw=0.0, usd_per_mwh=0.0)]
        row = view.buses.index(self.bus)
        prices = np.array([day[:2, row] for day in self._days])
        means, mw = prices.mean(axis=0), self._position_mw[row]
        # A bid at the mean alone would hold the price there on days that are known to differ.
        # So it concedes twice the root of the two prices' covariance.
        leeway = 2 * np.sqrt(max((prices - means).prod(axis=1).mean(), 0))
        usd = means[1] + np.sign(mw) * (self.margin_usd_per_mwh - leeway)
        most = _NEAR_CAP * view.lost_load_usd_per_mwh
        usd = usd.clip(-most, most)
        return [VirtualBid(bus=self.bus, mw=mw[: view.hours], usd_per_mwh=usd[: view.hours])]


@dataclass(frozen=True)
class Markup:
    """Raises each part of a thermal unit's offer by a share of its true cost: 0.2 adds 20%.

    Args:
        energy: The share added to energy prices. A negative price stays as it is. Default 0.
        start: The share added to start costs. Default 0.
        no_load: The share added to the no-load cost. Default 0.
    """

    suits: ClassVar[type] = ThermalUnit
    energy: NonNegative = 0.0
    start: NonNegative = 0.0
    no_load: NonNegative = 0.0

    def __post_init__(self) -> None:
        refuse_settings(self)

    def offer(self, view: OfferView[ThermalUnit]) -> ThermalUnit:
        unit = view.unit
        return replace(
            unit,
            # Scaling a negative price would lower it.
            energy_usd_per_mwh=[
                (mw, usd + max(usd, 0) * self.energy) for mw, usd in unit.energy_blocks
            ],
            start_usd=[(off_h, usd * (1 + self.start)) for off_h, usd in unit.start_tiers],
            no_load_usd_per_h=unit.no_load_usd_per_h * (1 + self.no_load),
            added_usd_per_mwh=_raised(unit.added_usd_per_mwh, self.energy),
            added_no_load_usd_per_h=_raised(unit.added_no_load_usd_per_h, self.no_load),
        )


def _raised(costs: Profile | None, share: float) -> Profile | None:
    return costs and Profile(costs.mw + costs.mw.clip(0) * share, costs.step_minutes)


@dataclass(frozen=True)
class Withhold:
    """Keeps part of a thermal unit's capacity off the market, though never its minimum output.

    Args:
        share: The share of its capacity, from 0 to below 1.
    """

    suits: ClassVar[type] = ThermalUnit
    share: Share

    def __post_init__(self) -> None:
        refuse_settings(self)
        if self.share == 1:
            raise InputError("Withhold, share: must be below 1; to withhold all, remove the unit")

    def offer(self, view: OfferView[ThermalUnit]) -> ThermalUnit:
        unit = view.unit
        max_mw = max(unit.max_mw * (1 - self.share), unit.min_mw)
        return replace(unit, max_mw=max_mw, initial_mw=None)


@dataclass(frozen=True)
class SelfCommit:
    """Runs all day and offers its minimum output at no cost, so it gets no uplift for running."""

    suits: ClassVar[type] = ThermalUnit

    def offer(self, view: OfferView[ThermalUnit]) -> ThermalUnit:
        unit = view.unit
        minimum = [(unit.min_mw, 0.0)] if unit.min_mw else []
        above = [(mw, usd) for mw, usd in unit.energy_blocks if mw > unit.min_mw]
        return replace(
            unit,
            must_run=True,
            energy_usd_per_mwh=minimum + above or 0.0,
            no_load_usd_per_h=0.0,
            added_no_load_usd_per_h=weighted_sum((-unit.min_mw, unit.added_usd_per_mwh)),
            start_usd=0.0,
            stop_usd=0.0,
            initial_status_h=None,
            initial_mw=None,
        )


@dataclass
class BidFromPrices:
    """Storage that values its charge from the mean of recent day-ahead prices at its bus.

    A stored MWh is worth the midpoint between what it costs over the cheapest hours that fill the
    unit and what it fetches over the dearest that empty it. With no past prices it is truthful. The
    ISO still manages the state of charge, so the bid mainly decides how much is kept above the
    target.

    Args:
        days: How many settled days it remembers. Default 7.
    """

    suits: ClassVar[type] = Storage
    by_plant: ClassVar[bool] = True
    days: Count = 7

    def __post_init__(self) -> None:
        refuse_settings(self)
        self._prices: deque[Floats] = deque(maxlen=int(self.days))

    def learn(self, result: DayResult) -> None:
        self._prices.append(next(iter(result.price_usd_per_mwh.values())))

    def offer(self, view: OfferView[Storage]) -> Storage:
        unit = view.unit
        if not (self._prices and unit.capacity_mwh and unit.discharge_mw):
            return unit
        rising = np.sort(np.mean(self._prices, axis=0))
        gain, loss = unit.charge_efficiency, unit.discharge_efficiency
        filling_h = unit.capacity_mwh / gain / unit.charge_mw if unit.charge_mw else 24.0
        buy = _mean_of_first(rising, filling_h)
        sell = _mean_of_first(rising[::-1], unit.capacity_mwh * loss / unit.discharge_mw)
        cost = (buy - unit.charge_usd_per_mwh) / gain
        worth = (sell - unit.discharge_usd_per_mwh) * loss
        value_usd_per_mwh = max((cost + worth) / 2, 0.0)
        return replace(
            unit,
            charge_usd_per_mwh=unit.charge_usd_per_mwh + value_usd_per_mwh * gain,
            discharge_usd_per_mwh=unit.discharge_usd_per_mwh + value_usd_per_mwh / loss,
        )


def _mean_of_first(day: Floats, hours: float) -> float:
    weights = np.clip(hours * len(day) / 24 - np.arange(len(day)), 0, 1)
    return float(np.average(day, weights=weights))


# The built-in policies of units and traders, which files may name.
OFFER_POLICIES = (Truthful, Markup, Withhold, SelfCommit, BidFromPrices, VirtualBid, TradeSpread)

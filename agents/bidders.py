"""Thermal units, stores and virtual traders, with the checks on what they may offer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, cast

import mesa
import numpy as np

from gateclosure.agents.participants import (
    OpenGate,
    Participant,
    PolicyError,
    ask,
    asks_policy,
    one_for_each,
)
from gateclosure.agents.policies.base import OfferPolicy, OfferView, Unit, hourly_fields
from gateclosure.agents.policies.offering import TradeView, VirtualBid
from gateclosure.cases.fields import MayOffer, declarations
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Profile, resample, weighted_sum
from gateclosure.cases.resources import Storage, ThermalUnit
from gateclosure.cases.validation import own_problems
from gateclosure.cases.weather import Outages
from gateclosure.common.errors import unknown_name
from gateclosure.iso.design.gates import Gate, Window
from gateclosure.iso.design.stage import to_minutes
from gateclosure.iso.market.fleet import hourly_prices, spliced, with_intraday_cost


def checked_offer(offer: Any, unit: Any, day: Window, minutes: int) -> Any:
    """The offer, with any series that it gives for its day alone laid into the unit's own.

    An offer may promise less than the unit can do, and never more. Each field's annotation says
    which way that is, and an offer cannot change a field that says nothing.
    """
    if type(offer) is not type(unit):
        raise PolicyError(f"offered {offer!r}, which is not a {type(unit).__name__}")
    for field, message in own_problems(offer):
        raise PolicyError(f"offered an impossible {field}: {message}")
    for field, absent in hourly_fields(unit).items():
        given = getattr(offer, field)
        if given and given.minutes == day.periods * HOUR_MINUTES and given.minutes != minutes:
            whole = spliced(getattr(unit, field), given, day.start_minute, minutes, absent)
            offer = replace(offer, **{field: whole})
    for field, declared in declarations(type(unit)).items():
        offered, true = getattr(offer, field), getattr(unit, field)
        if offered is true:
            continue
        if declared.may_offer is None:
            if offered != true:
                raise PolicyError(f"changed {field}, which an offer cannot change")
        elif Profile in declared.types:
            _check_series(field, declared.may_offer, offered, true, minutes)
        elif _overstates(declared.may_offer, offered, true):
            shown = offered if bool in declared.types or offered is None else f"{offered:g}"
            raise PolicyError(f"offered a {field} of {shown}, which the unit cannot meet")
    return offer


def _overstates(may_offer: MayOffer, offered: float | None, true: float | None) -> bool:
    """A limit of None is no limit, which an offer may set but not lift."""
    if may_offer is MayOffer.ANY_IF_CERTIFIED:
        return true == np.inf and offered != true
    if may_offer is MayOffer.ANY or true is None:
        return False
    return offered is None or (offered > true if may_offer is MayOffer.LESS else offered < true)


def _check_series(
    field: str, may_offer: MayOffer, offered: Profile | None, true: Profile | None, minutes: int
) -> None:
    if offered and not (offered.minutes == minutes and np.isfinite(offered.mw).all()):
        raise PolicyError(
            f"offered a {field} that is not finite numbers for the whole case or the delivery day"
        )
    if may_offer is MayOffer.ANY:
        return
    if offered and offered.mw.min() < 0:
        raise PolicyError(f"offered a negative {field}")
    sign, way = (1, "more") if may_offer is MayOffer.LESS else (-1, "less")
    excess = weighted_sum((sign, offered), (-sign, true))
    if true and not (offered and excess and excess.mw.max() <= 0):
        raise PolicyError(f"offered {way} {field} than the unit has")


def repriced(filed: Any, offer: Any, minutes: int) -> Any:
    """The offer on file, with the new one's prices in the series that are added to its own."""
    prices, changes = hourly_prices(filed), {}
    for field, value in vars(offer).items():
        if field not in (*prices, *prices.values()) and value != getattr(filed, field):
            raise PolicyError(
                f"changed {field} after the day's first gate, when only "
                f"{' and '.join(prices)} and what is added to them may change"
            )
    for price, series in prices.items():
        changes[series] = getattr(offer, series)
        if rise_usd := _rise_usd(filed, offer, price):
            flat = Profile(np.full(minutes // HOUR_MINUTES, rise_usd))
            changes[series] = weighted_sum((1, changes[series]), (1, flat))
    return replace(filed, **changes)


def _rise_usd(filed: Any, offer: Any, price: str) -> float:
    if price != "energy_usd_per_mwh":
        return float(getattr(offer, price) - getattr(filed, price))
    (old_mw, old_usd), (mw, usd) = (np.transpose(x.energy_blocks) for x in (filed, offer))
    if not np.array_equal(mw, old_mw) or np.ptp(usd - old_usd) > 1e-9:
        raise PolicyError(
            "reshaped its energy blocks after the day's first gate, when they may only rise or "
            "fall by the same amount"
        )
    return float(usd[0] - old_usd[0])


class Bidder(Participant, Generic[Unit]):
    """What thermal and storage units share.

    Attributes:
        unit: Its row of the case, with its true costs and limits.
    """

    policy: OfferPolicy

    def __init__(self, model: mesa.Model, unit: Unit, policy: Any, seed: int) -> None:
        super().__init__(model, unit.name, policy, seed)
        self.unit: Unit = unit

    @asks_policy
    def offer(self, view: OfferView[Unit]) -> Unit | None:
        """Give the unit as it is offered. After the day's first gate, None keeps the last offer.

        Args:
            view: What it knows at the gate.
        """
        return cast("Unit | None", self.policy.offer(view))

    def view(self, open_gate: OpenGate) -> OfferView[Unit]:
        """What it knows at a gate. Only the framework calls this."""
        gate, day = open_gate.gate, self._day(open_gate.gate)
        return OfferView(
            unit=self._as_known(gate),
            date=open_gate.date,
            rng=self._draws,
            stage=gate.stage.name,
            is_day_ahead=gate.opens_day,
            start_h=(gate.window.start_minute - day.start_minute) / HOUR_MINUTES,
            _day=day.span,
            market=open_gate.published.view(self.name, open_gate.date),
        )

    @property
    def _case_minutes(self) -> int:
        return int(cast(Any, self.model).case.minutes)

    def _day(self, gate: Gate) -> Window:
        midnight = gate.day * DAY_MINUTES
        return Window(midnight, min(midnight + DAY_MINUTES, self._case_minutes), HOUR_MINUTES)

    def _as_known(self, gate: Gate) -> Unit:
        return self.unit

    def _file(self, open_gate: OpenGate) -> None:
        if not open_gate.gate.takes_offers:
            return
        view = self.view(open_gate)
        filed: Any = open_gate.offers.get(self.name)
        offer: Any = ask(self.offer, view)
        if filed is not None and (offer is None or offer is filed):
            return
        offer = self._reviewed(offer, view.unit, self._day(open_gate.gate))
        if filed is not None:
            offer = repriced(filed, offer, self._case_minutes)
            if offer == filed:
                return
        open_gate.submissions.offers[self.name] = offer
        if open_gate.system.mitigation_margin is not None and isinstance(offer, ThermalUnit):
            open_gate.submissions.energy_costs[self.name] = cast(Any, view.unit)

    def _reviewed(self, offer: Any, unit: Unit, day: Window) -> Any:
        """What the ISO makes of an offer. Each is checked against the true unit."""
        if offer is not unit:
            offer = checked_offer(offer, unit, day, self._case_minutes)
        iso = cast(Any, self.model).iso
        try:
            if (reviewed := ask(iso.review_offer, offer)) is not offer:
                offer = checked_offer(reviewed, unit, day, self._case_minutes)
        except PolicyError as error:
            message = f"was reviewed by {type(iso).__name__}, which {error}"
            raise PolicyError(message) from error.__cause__
        return offer


class ThermalAgent(Bidder[ThermalUnit]):
    """A thermal unit. A subclass may override `offer` and `learn`.

    It tells the ISO of a forced outage, and when it will end, once it has begun.
    """

    outages: Outages | None = None

    def _as_known(self, gate: Gate) -> ThermalUnit:
        """The unit with this day's intraday cost once that is known, and never a later day's."""
        unit, day = self.unit, self._day(gate)
        if (news := unit.intraday_usd_per_mwh) is None:
            return unit
        if gate.opens_day or gate.minute < day.start_minute + to_minutes(unit.intraday_known_h):
            return replace(unit, intraday_usd_per_mwh=None)
        step = news.step_minutes
        today = Profile(news.between(day.start_minute, day.end_minute, step), step)
        known = spliced(None, today, day.start_minute, news.minutes)
        return with_intraday_cost(replace(unit, intraday_usd_per_mwh=known))

    def _file(self, open_gate: OpenGate) -> None:
        super()._file(open_gate)
        if self.outages is not None:
            back_minute = self.outages.back_in_service_minute(open_gate.gate.minute)
            if back_minute > -np.inf:
                open_gate.submissions.back_in_service_minute[self.name] = back_minute


class StorageAgent(Bidder[Storage]):
    """A battery or pumped-hydro plant. A subclass may override `offer` and `learn`."""


class TraderAgent(Participant):
    """A virtual trader. A subclass may override `trade` and `learn`."""

    @asks_policy
    def trade(self, view: TradeView) -> Sequence[VirtualBid]:
        """Give its virtual bids for the day, which may be an empty list.

        Args:
            view: What it knows at the day's first gate.
        """
        bids: Sequence[VirtualBid] = self.policy.trade(view)
        return bids

    def _file(self, open_gate: OpenGate) -> None:
        if not open_gate.gate.opens_day:
            return
        system, window = open_gate.system, open_gate.gate.binding
        buses = tuple(bus.name for bus in system.network.buses)
        hours = round(window.periods * window.step_h)
        cap = system.lost_load_usd_per_mwh
        market = open_gate.published.view(self.name, open_gate.date)
        view = TradeView(self.name, open_gate.date, hours, buses, cap, self._draws, market)
        bids = ask(self.trade, view)
        if not (isinstance(bids, list | tuple) and all(isinstance(b, VirtualBid) for b in bids)):
            raise PolicyError(f"returned {bids!r}, which is not a list of VirtualBid")
        trader = system.trader_names.index(self.name)
        for bid in bids:
            if not isinstance(bid.bus, str) or bid.bus not in buses:
                raise PolicyError(f"bid at an {unknown_name('bus', bid.bus, buses)}")
            hourly = (
                one_for_each(hours, bid.mw, "bid a mw"),
                one_for_each(hours, bid.usd_per_mwh, "bid a usd_per_mwh"),
            )
            mw, usd_per_mwh = (resample(x, HOUR_MINUTES, window.step_minutes) for x in hourly)
            if np.abs(usd_per_mwh).max() >= cap:
                raise PolicyError(
                    f"bid a price that is not within that of lost load, {cap:g}, of zero"
                )
            if mw.any():
                row = (trader, buses.index(bid.bus), mw, usd_per_mwh)
                open_gate.submissions.virtual_bids.append(row)

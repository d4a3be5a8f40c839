"""What an agent may choose and what it observes. docs/guide/learning.md lays out both.

An action reaches an agent's plants through a `Remote`, which is their policy. An observation is
made from the plants' views alone, so it shows no more than a policy would know.
"""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from gateclosure.agents.policies.base import ForecastView, OfferView
from gateclosure.agents.policies.forecasting import choose_producers, timing_choices
from gateclosure.cases.case import Case
from gateclosure.cases.fields import whole_number
from gateclosure.cases.profile import DAY_MINUTES, Floats
from gateclosure.cases.resources import Storage, ThermalUnit
from gateclosure.common.errors import InputError, refuse_unknown
from gateclosure.iso.design.gates import Gate
from gateclosure.settlement.design import Design

# As a share of capacity. Actions are single precision, so they cannot repeat a filing exactly.
_SAME_FILING = 1e-6


def is_due(part: str, gate: Gate) -> bool:
    """Whether that part of an action has any effect at a gate."""
    if part not in ("update", "file"):
        return gate.takes_offers
    forward = gate.stage.settled and not gate.stage.real_time
    return forward and (part == "file" or not gate.opens_day)


class Remote:
    """The policy of all of one agent's plants, which carries out the agent's latest action.

    An action is one bit, or else `blocks` numbers for each of `parts` in turn. `scale` is the
    price that an action of 1 adds, and `floor` the lowest that a producer may offer, in $/MWh.
    """

    def __init__(self, parts: Sequence[str], blocks: int, scale: float, floor: float) -> None:
        self.parts, self._scale_usd_per_mwh, self._floor_usd_per_mwh = tuple(parts), scale, floor
        self._is_bit = self.parts == ("update",)
        size = len(parts) * blocks
        self.space: Any = spaces.Discrete(2) if self._is_bit else spaces.Box(-1.0, 1.0, (size,))
        self.obey({})

    def read(self, name: str, action: Any, gate: Gate) -> dict[str, Floats]:
        """The orders in an action: by each part that is due, a number for each hour."""
        if self._is_bit:
            if not self.space.contains(action):
                raise InputError(f"give an action of 0 or 1 for {name!r}, not {action!r}")
            return {"update": np.zeros(24)} if action and is_due("update", gate) else {}
        try:
            numbers = np.array(action, dtype=float)
        except (TypeError, ValueError):
            numbers = np.empty(0)
        if numbers.shape != self.space.shape or not (np.abs(numbers) <= 1).all():
            raise InputError(
                f"give an action of shape {self.space.shape}, with numbers from -1 to 1, for "
                f"{name!r}, not {action!r}"
            )
        by_hour = numbers.repeat(24 * len(self.parts) // numbers.size).reshape(-1, 24)
        return {x: row for x, row in zip(self.parts, by_hour, strict=True) if is_due(x, gate)}

    def obey(self, orders: dict[str, Floats]) -> None:
        self._orders = orders
        # Whether these orders bear the cost of updating.
        self.corrected = "update" in orders


class FilingRemote(Remote):
    """Files the latest forecast of the delivery day, moved by shares of capacity."""

    def submit(self, view: ForecastView) -> Floats | None:
        if (shares := self._orders.get("file", self._orders.get("update"))) is None:
            return None
        mw = view.forecast_mw + _by_period(shares, view) * view.capacity_mw
        mw = np.where(view.start_h < 24, mw.clip(0, view.capacity_mw), view.filed_mw)
        changed = np.abs(mw - view.filed_mw).max() > _SAME_FILING * view.capacity_mw
        self.corrected |= bool(changed) and not view.is_day_ahead
        return mw


class PricingRemote(FilingRemote):
    """The policy of a producer that also moves its price from the truthful one."""

    def submit(self, view: ForecastView) -> Floats | None:
        return super().submit(view) if "file" in self.parts else view.forecast_mw

    def report(self, view: ForecastView) -> Floats | None:
        return None if "file" in self.parts else view.forecast_mw

    def offer_price(self, view: ForecastView) -> Floats:
        truthful = view.truthful_usd_per_mwh
        assert truthful is not None
        usd = truthful + _by_period(self._orders["offer"], view) * self._scale_usd_per_mwh
        return np.maximum(usd, np.minimum(truthful, self._floor_usd_per_mwh))


class UnitRemote(Remote):
    """Adds to a thermal unit's energy prices, or to a store's two prices."""

    def offer(self, view: OfferView[Any]) -> ThermalUnit | Storage:
        def added(part: str, series: str) -> Any:
            usd = view.hourly(series)
            return usd + self._orders[part][: len(usd)] * self._scale_usd_per_mwh

        unit: ThermalUnit | Storage = view.unit
        if isinstance(unit, ThermalUnit):
            return replace(unit, added_usd_per_mwh=added("offer", "added_usd_per_mwh"))
        sell = added("discharge", "added_discharge_usd_per_mwh")
        buy = added("charge", "added_charge_usd_per_mwh")
        # With a bid above its offer, a store would buy from itself.
        buy = np.minimum(buy, sell + unit.discharge_usd_per_mwh - unit.charge_usd_per_mwh)
        return replace(unit, added_discharge_usd_per_mwh=sell, added_charge_usd_per_mwh=buy)


def remotes_for(
    case: Case,
    design: Design,
    producers: Sequence[str] | None,
    units: Sequence[str],
    actions: Sequence[str],
    block_h: int,
    scale_usd_per_mwh: float,
) -> dict[str, Remote]:
    """Each agent's policy by name: the producers first, then the thermal and storage units."""
    if 24 % whole_number("block_h", block_h, 1):
        raise InputError(f"block_h must divide 24, not {block_h}")
    settings = 24 // int(block_h), scale_usd_per_mwh, design.offer_floor_usd_per_mwh
    parts = chosen("actions", "action", actions, ("update", "file", "offer"))
    if not parts or ("update" in parts and len(parts) > 1):
        raise InputError(f"actions must be 'update' alone, or 'file', 'offer' or both: {actions!r}")
    fleet: list[ThermalUnit | Storage] = [*case.thermal_units, *case.storage]
    valid = [key for unit in fleet for key in (unit.name, unit.technology)]
    keys = chosen("units", "thermal or storage unit", units, valid)
    remotes: dict[str, Remote] = {}
    if producers or not keys:
        kind = PricingRemote if "offer" in parts else FilingRemote
        remotes = {name: kind(parts, *settings) for name in choose_producers(case, producers)}
        if "update" in parts:
            timing_choices(design, None)
    elif "file" in parts:
        raise InputError("only a producer can 'file'; name one in producers")
    if "file" in parts and design.real_time is None:
        raise InputError(
            f"design {design.name!r} has no real-time stage, so whatever is filed would be paid "
            "as if it came true"
        )
    for unit in fleet:
        if unit.name in keys or unit.technology in keys:
            prices = ["discharge", "charge"] if isinstance(unit, Storage) else ["offer"]
            remotes[unit.name] = UnitRemote(prices, *settings)
    return remotes


def chosen(argument: str, kind: str, names: Sequence[str], valid: Sequence[str]) -> list[str]:
    """The names that an argument lists, in the order of `valid`."""
    if isinstance(names, str) or not isinstance(names, Sequence):
        raise InputError(f"{argument} must be a list of names, not {names!r}")
    refuse_unknown(kind, names, dict.fromkeys(valid))
    return [name for name in valid if name in names]


def _by_period(by_hour: Floats, view: ForecastView) -> Floats:
    """An hourly action for each period of a view, and zero in the look-ahead past midnight."""
    return np.append(by_hour, 0.0).take(view.start_h.astype(int), mode="clip")


class Observer:
    """Builds observations: the gate's hour, two hourly rows on the plants, and three per extra."""

    def __init__(self, extras: Sequence[str], day_ahead: str, scale_usd_per_mwh: float) -> None:
        self._extras = chosen("observe", "thing to observe", extras, ("prices", "positions"))
        self._day_ahead, self._scale_usd_per_mwh = day_ahead, scale_usd_per_mwh
        self.size = 1 + 24 * (2 + 3 * len(self._extras))

    def observe(self, gate: Gate, views: Sequence[Any]) -> Any:
        rows = _forecasts(views) if isinstance(views[0], ForecastView) else self._costs(views[0])
        date, markets = views[0].date, [view.market for view in views]
        asked = [(self._day_ahead, date), (None, date), (None, date - dt.timedelta(1))]
        if "prices" in self._extras:
            usd = [[market.price_usd_per_mwh(*when) for market in markets] for when in asked]
            rows += map(self._squeezed, _published(np.mean(usd, axis=1)))
        if "positions" in self._extras:
            mw = [[market.award_mw(*when) for market in markets] for when in asked]
            rows += list(_published(np.sum(mw, axis=1)) / _capacity_mw(views))
        stage = gate.stage
        day = gate.minute / DAY_MINUTES - gate.day if stage.repeats else stage.gate_h / 24
        return np.clip(np.hstack([day, *rows]), -1, 1).astype(np.float32)

    def _costs(self, view: OfferView[Any]) -> list[Floats]:
        unit = view.unit
        if isinstance(unit, ThermalUnit):
            usd = unit.energy_blocks[-1][1] + view.hourly("added_usd_per_mwh")
            rows = [self._squeezed(usd), view.hourly("available_mw") / (unit.max_mw or 1)]
        else:
            rows = [
                self._squeezed(getattr(unit, price) + view.hourly(f"added_{price}"))
                for price in ("discharge_usd_per_mwh", "charge_usd_per_mwh")
            ]
        return [np.pad(row, (0, 24 - len(row))) for row in rows]

    def _squeezed(self, usd_per_mwh: Floats) -> Floats:
        """Prices mapped to between -1 and 1. None is cut off, so a spike still stands out."""
        return usd_per_mwh / (np.abs(usd_per_mwh) + self._scale_usd_per_mwh)


def _capacity_mw(views: Sequence[Any]) -> float:
    if isinstance(views[0], ForecastView):
        return float(sum(view.capacity_mw for view in views) or 1)
    unit: ThermalUnit | Storage = views[0].unit
    mw = unit.max_mw if isinstance(unit, ThermalUnit) else max(unit.charge_mw, unit.discharge_mw)
    return mw or 1


def _forecasts(views: Sequence[ForecastView]) -> list[Floats]:
    hours = views[0].start_h.astype(int)
    periods = np.bincount(hours, minlength=24)[:24].clip(1)
    return [
        np.bincount(hours, mw, 24)[:24] / periods / _capacity_mw(views)
        for mw in np.sum([(view.forecast_mw, view.filed_mw) for view in views], axis=0)
    ]


def _published(days: Floats) -> Floats:
    """Each row's hourly means over the periods that have cleared, and zero where none has."""
    by_hour = days.reshape(len(days), 24, -1)
    means: Floats = np.nansum(by_hour, axis=2) / np.isfinite(by_hour).sum(axis=2).clip(1)
    return means

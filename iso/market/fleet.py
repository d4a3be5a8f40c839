"""The offers of thermal units, stores and renewables as arrays, and what a schedule costs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from gateclosure.cases.profile import HOUR_MINUTES, Flags, Floats, Ints, Profile, weighted_sum
from gateclosure.cases.resources import Pairs, Renewable, Storage, ThermalUnit
from gateclosure.iso.design.gates import Window


def column(rows: Sequence[Any], field: str) -> Floats:
    """One numeric field of each row, as an array."""
    return np.array([getattr(row, field) for row in rows], dtype=float)


class Series:
    """One time series of each resource. It is false if no resource has that series.

    A resource that lacks it has the `default`, and `given` marks the others.
    """

    def __init__(self, rows: Sequence[object], field: str, default: Floats | float = 0.0) -> None:
        profiles = ((row, getattr(each, field)) for row, each in enumerate(rows))
        self._profiles: dict[int, Profile] = {row: x for row, x in profiles if x is not None}
        self._default = np.broadcast_to(default, len(rows)).astype(float)[:, None]
        self.given = np.isin(np.arange(len(rows)), list(self._profiles))

    def __bool__(self) -> bool:
        return bool(self._profiles)

    def mean(self, window: Window) -> Floats:
        """The mean value, by resource and period."""
        values = self._default.repeat(window.periods, axis=1)
        for row, profile in self._profiles.items():
            values[row] = profile.between(*window.span)
        return values

    def least(self, window: Window) -> Floats:
        """As a limit: the lowest value in each period, and the last one after the series ends."""
        values = self._default.repeat(window.periods, axis=1)
        for row, profile in self._profiles.items():
            step = min(profile.step_minutes, window.step_minutes)
            at = np.arange(window.start_minute, window.end_minute, step) // profile.step_minutes
            lowest = profile.mw.take(at, mode="clip").reshape(window.periods, -1).min(axis=1)
            values[row] = np.minimum(values[row], lowest)
        return values


class _FieldsAsArrays:
    """Gives any numeric field of its `units` as an array, as in `fleet.min_mw`.

    So a new field of a unit needs no code here. A field that is a series is read with `Series`.
    """

    def __getattr__(self, field: str) -> Floats:
        # Copying and unpickling look for special methods before there are any units.
        if field.startswith("_") or "units" not in vars(self):
            raise AttributeError(field)
        values = vars(self)[field] = column(vars(self)["units"], field)
        return values


class Fleet(_FieldsAsArrays):
    """Thermal units' offers, one per row, with the cost segments and start tiers they imply."""

    def __init__(self, units: Sequence[ThermalUnit], offered_mw: Floats | None = None) -> None:
        self.units = tuple(units)
        self.names = [unit.name for unit in units]
        # The maximums as submitted, where a clearing has bounded them.
        self.offered_mw = self.max_mw if offered_mw is None else offered_mw
        self.range_mw = self.max_mw - self.min_mw
        self.min_up_minutes = np.round(self.min_up_h * HOUR_MINUTES, 6)
        self.min_down_minutes = np.round(self.min_down_h * HOUR_MINUTES, 6)
        self.must_run = column(units, "must_run").astype(bool)
        self.available_mw = Series(units, "available_mw", self.max_mw)
        self.added_usd_per_mwh = Series(units, "added_usd_per_mwh")
        self.added_no_load_usd_per_h = Series(units, "added_no_load_usd_per_h")
        self.inflow_mw = Series(units, "inflow_mw", np.inf)
        self.energy_limited = np.flatnonzero(self.inflow_mw.given | (self.daily_limit_mwh < np.inf))
        # An infinite offer is a unit that is not certified, whatever its adequacy capacity.
        offered = column(units, "reliability_usd_per_mwh")
        self.reliability_certified = np.isfinite(offered)
        self.reliability_usd_per_mwh = np.where(self.reliability_certified, offered, 0.0)
        self.adequacy_mw = np.minimum(column(units, "adequacy_mw"), self.max_mw)
        self.adequacy_mw *= self.reliability_certified
        # Like every "above" and "room" here, measured from the minimum output.
        self.start_room_mw = np.clip(self.start_limit_mw - self.min_mw, 0, self.range_mw)
        self.stop_room_mw = np.clip(self.stop_limit_mw - self.min_mw, 0, self.range_mw)

        tier_h, self.tier_usd = _padded([unit.start_tiers for unit in units])
        self.tier_minutes = np.round(tier_h * HOUR_MINUTES, 6)

        end_mw, self._block_usd_per_mwh = _padded([unit.energy_blocks for unit in units])
        # The last block reaches the maximum even if rounding left it short.
        end_mw = np.where(end_mw >= end_mw[:, -1:], np.inf, end_mw)
        self._block_end_mw = np.minimum(end_mw, self.max_mw[:, None])
        self._block_start_mw = np.hstack([np.zeros((len(units), 1)), self._block_end_mw[:, :-1]])
        minimum_usd_per_h = self._energy_usd_per_h(self.min_mw[:, None])[:, 0]
        self.min_output_usd_per_h = self.no_load_usd_per_h + minimum_usd_per_h

        # Segments are the blocks above minimum output. A fixed-output unit keeps an empty one.
        floor_mw = np.maximum(self._block_start_mw - self.min_mw[:, None], 0)
        width_mw = np.maximum(self._block_end_mw - self.min_mw[:, None] - floor_mw, 0)
        used = width_mw > 1e-9
        used[~used.any(axis=1), -1] = True
        self.segment_unit = np.nonzero(used)[0]
        self.segment_floor_mw = floor_mw[used]
        self.segment_width_mw = width_mw[used]
        self.segment_usd_per_mwh = self._block_usd_per_mwh[used]

    def __len__(self) -> int:
        return len(self.units)

    @property
    def partly_adequate(self) -> Flags:
        """The units whose priced award may count from either output or adequacy capacity."""
        inside = (self.min_mw < self.adequacy_mw) & (self.adequacy_mw < self.max_mw)
        return inside & (self.reliability_usd_per_mwh > 0)

    def service_usd_per_mwh(self, service: str) -> Floats:
        return column(self.units, f"{service.replace('-', '_')}_usd_per_mwh")

    def service_mw(self, service: str) -> Floats:
        """The most that each unit offers of an ancillary service, in each direction."""
        return column(self.units, f"{service.replace('-', '_')}_mw")

    def min_run_steps(self, step_minutes: int) -> Ints:
        """The minimum up time in whole periods, which is at least one."""
        return np.maximum(whole_steps(self.min_up_minutes, step_minutes), 1)

    def segment_prices_usd_per_mwh(self, window: Window) -> Floats:
        """By segment and period, with what is added at these times."""
        added = self.added_usd_per_mwh.mean(window)[self.segment_unit]
        offered: Floats = self.segment_usd_per_mwh[:, None] + added
        return offered

    def ramp_up_mw(self, step_h: float) -> Floats:
        return np.minimum(self.ramp_up_mw_per_h * step_h, self.range_mw)

    def ramp_down_mw(self, step_h: float) -> Floats:
        return np.minimum(self.ramp_down_mw_per_h * step_h, self.range_mw)

    def first_step_mw(self, step_h: float) -> Floats:
        """The most a unit gives above its minimum in the period in which it starts."""
        ramp_mw = np.where(self.ramps_at_start_and_stop, self.ramp_up_mw(step_h), np.inf)
        return np.minimum(self.start_room_mw, ramp_mw)

    def last_step_mw(self, step_h: float) -> Floats:
        """The most a unit gives above its minimum in the period before it stops."""
        ramp_mw = np.where(self.ramps_at_start_and_stop, self.ramp_down_mw(step_h), np.inf)
        return np.minimum(self.stop_room_mw, ramp_mw)

    def fill_segments(self, above_mw: Floats) -> Floats:
        """Spread each unit's output above minimum over its segments, cheapest first."""
        inside_mw = above_mw[self.segment_unit] - self.segment_floor_mw[:, None]
        filled: Floats = np.clip(inside_mw, 0, self.segment_width_mw[:, None])
        return filled

    def _energy_usd_per_h(self, output_mw: Floats) -> Floats:
        start_mw, end_mw = self._block_start_mw[..., None], self._block_end_mw[..., None]
        filled_mw = np.clip(output_mw[:, None, :], start_mw, end_mw) - start_mw
        cost: Floats = np.einsum("gb,gbt->gt", self._block_usd_per_mwh, filled_mw)
        return cost

    def split_minimum(self, window: Window | None = None) -> tuple[Floats, Floats]:
        """The cost at minimum output as $/MWh and no-load $/h, however the offer was written.

        The price above the minimum reaches back to zero, unless the average cost is lower or
        there is nothing above. With a window, what is added at its times counts too.
        """
        min_mw, usd_per_h = self.min_mw[:, None], self.min_output_usd_per_h[:, None]
        first = self.segment_usd_per_mwh[np.searchsorted(self.segment_unit, np.arange(len(self)))]
        above = np.where((self.range_mw > 1e-9) | (self.min_mw == 0), first, np.inf)[:, None]
        if window is not None:
            added = self.added_usd_per_mwh.mean(window)
            usd_per_h = usd_per_h + added * min_mw + self.added_no_load_usd_per_h.mean(window)
            above = above + added
        average = np.divide(usd_per_h, min_mw, out=above.copy(), where=min_mw > 0)
        usd_per_mwh = np.minimum(above, average)
        return usd_per_mwh, usd_per_h - usd_per_mwh * min_mw

    def running_usd_per_h(
        self, on: Floats, output_mw: Floats, window: Window
    ) -> tuple[Floats, Floats]:
        """Energy cost and no-load cost, with what is added to each at these times."""
        # A residual commitment leaves a unit on with its minimum unsold.
        unsold_mw = np.maximum(on * self.min_mw[:, None] - output_mw, 0)
        whole_mw = output_mw + unsold_mw
        energy = self.variable_usd_per_h(on, whole_mw)
        energy += self.added_usd_per_mwh.mean(window) * whole_mw
        if unsold_mw.any():
            energy -= self.split_minimum(window)[0] * unsold_mw
        no_load = self.no_load_usd_per_h[:, None] + self.added_no_load_usd_per_h.mean(window)
        return energy, no_load * on

    def variable_usd_per_h(self, on: Floats, output_mw: Floats) -> Floats:
        """Energy cost. On the way to or from its minimum, a unit has its average cost there."""
        average = self.min_output_usd_per_h / np.where(self.min_mw > 0, self.min_mw, np.inf)
        return np.where(on > 0, self._energy_usd_per_h(output_mw), average[:, None] * output_mw)

    def switching_usd(
        self, on: Floats, was_on: Floats, status_minutes: Floats, step_minutes: int
    ) -> tuple[Floats, Floats]:
        """Start and stop costs, in the period in which status changes. NaN in `was_on` is free."""
        before = np.hstack([np.where(np.isnan(was_on), on[:, 0], was_on)[:, None], on[:, :-1]])
        elapsed = np.arange(on.shape[1]) * step_minutes
        stopped_at = np.where(before > on, elapsed, -np.inf)
        stopped_at[:, 0] = np.where(before[:, 0] == 0, -status_minutes, stopped_at[:, 0])
        off_minutes = elapsed - np.maximum.accumulate(stopped_at, axis=1)
        tier = (self.tier_minutes[:, 1:, None] <= off_minutes[:, None, :] + 1e-6).sum(axis=1)
        start_usd = np.take_along_axis(self.tier_usd, tier, axis=1)
        return start_usd * (on > before), self.stop_usd[:, None] * (on < before)


class StorageFleet(_FieldsAsArrays):
    """Storage units, one per row."""

    def __init__(self, units: Sequence[Storage]) -> None:
        self.units = tuple(units)
        self.names = [unit.name for unit in units]
        self.added_charge_usd_per_mwh = Series(units, "added_charge_usd_per_mwh")
        self.added_discharge_usd_per_mwh = Series(units, "added_discharge_usd_per_mwh")

    def __len__(self) -> int:
        return len(self.units)

    @property
    def bids_to_charge(self) -> Flags:
        """The stores whose own prices say when to buy and when to sell."""
        hourly = self.added_charge_usd_per_mwh.given | self.added_discharge_usd_per_mwh.given
        return hourly | (self.charge_usd_per_mwh > 0)

    def kept_share(self, hours: float) -> Floats:
        """The share of each store's energy that its standing loss leaves after so many hours."""
        return (1 - self.standing_loss_per_h) ** hours

    def prices_usd_per_mwh(self, window: Window) -> tuple[Floats, Floats]:
        """What each asks for discharging, and bids for charging."""
        asked = self.discharge_usd_per_mwh[:, None] + self.added_discharge_usd_per_mwh.mean(window)
        bid = self.charge_usd_per_mwh[:, None] + self.added_charge_usd_per_mwh.mean(window)
        return asked, bid

    def usd_per_h(self, charge_mw: Floats, discharge_mw: Floats, window: Window) -> Floats:
        asked, bid = self.prices_usd_per_mwh(window)
        return asked * discharge_mw - bid * charge_mw


@dataclass(frozen=True)
class RenewableOffer:
    """A renewable's price. Its quantity is the forecast that it files."""

    energy_usd_per_mwh: float = 0.0
    added_usd_per_mwh: Profile | None = None

    @classmethod
    def of(cls, unit: Renewable) -> "RenewableOffer":
        return cls(unit.energy_usd_per_mwh, unit.added_usd_per_mwh)


class RenewableFleet:
    """Renewables' offers, one per row."""

    def __init__(self, offers: Sequence[RenewableOffer]) -> None:
        self.units = tuple(offers)
        self._usd_per_mwh = column(offers, "energy_usd_per_mwh")[:, None]
        self._added_usd_per_mwh = Series(offers, "added_usd_per_mwh")
        self.is_priced = bool(self._usd_per_mwh.any() or self._added_usd_per_mwh)

    @classmethod
    def at_cost(cls, plants: Sequence[Renewable]) -> "RenewableFleet":
        return cls([RenewableOffer.of(plant) for plant in plants])

    def usd_per_mwh(self, window: Window) -> Floats:
        return self._usd_per_mwh + self._added_usd_per_mwh.mean(window)


Offer: TypeAlias = ThermalUnit | RenewableOffer | Storage
# Each price of an offer, and the series that is added to it. Only these change within a day.
_HOURLY_PRICES: dict[type, dict[str, str]] = {
    ThermalUnit: {
        "energy_usd_per_mwh": "added_usd_per_mwh",
        "no_load_usd_per_h": "added_no_load_usd_per_h",
    },
    RenewableOffer: {"energy_usd_per_mwh": "added_usd_per_mwh"},
    Storage: {
        "discharge_usd_per_mwh": "added_discharge_usd_per_mwh",
        "charge_usd_per_mwh": "added_charge_usd_per_mwh",
    },
}


def hourly_prices(offer: Offer) -> dict[str, str]:
    """The fields of an offer's prices, each with the field of the series that is added to it."""
    return next(prices for kind, prices in _HOURLY_PRICES.items() if isinstance(offer, kind))


def with_intraday_cost(unit: ThermalUnit) -> ThermalUnit:
    """The unit once it knows what its energy costs."""
    if unit.intraday_usd_per_mwh is None:
        return unit
    added = weighted_sum((1, unit.added_usd_per_mwh), (1, unit.intraday_usd_per_mwh))
    return replace(unit, added_usd_per_mwh=added, intraday_usd_per_mwh=None)


def spliced(
    series: Profile | None, part: Profile, start_minute: int, minutes: int, absent: float = 0.0
) -> Profile:
    """A series of `minutes` that holds `part` from a minute on, and is elsewhere as it was."""
    step = min(part.step_minutes, series.step_minutes if series else part.step_minutes)
    values = series.between(0, minutes, step).copy() if series else np.full(minutes // step, absent)
    length = min(part.minutes, minutes - start_minute)
    values[start_minute // step : (start_minute + length) // step] = part.between(0, length, step)
    return Profile(values, step)


def during(series: Profile | None, window: Window, absent: float = 0.0) -> Floats:
    """A series' value in each period of a window, or `absent` if there is no series."""
    return series.between(*window.span) if series else np.full(window.periods, absent, dtype=float)


def whole_steps(minutes: Floats, step_minutes: int) -> Ints:
    """Durations rounded up to whole steps."""
    return np.ceil(np.clip(minutes, 0, 1e9) / step_minutes - 1e-9).astype(np.int64)


def _padded(curves: Sequence[Pairs]) -> tuple[Floats, Floats]:
    """Curves of different lengths as two matrices, each row repeating its last pair."""
    width = max(map(len, curves), default=1)
    rows = [[*curve, *[curve[-1]] * (width - len(curve))] for curve in curves]
    table = np.array(rows, dtype=float).reshape(len(curves), width, 2)
    return table[..., 0], table[..., 1]

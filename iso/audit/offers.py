"""The one place where the audit reads the offers."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from gateclosure.cases.profile import Floats, Profile
from gateclosure.iso.design.gates import Window
from gateclosure.iso.market.registry import Market


class Columns:
    """Any numeric field of some records, as a column that broadcasts over the periods."""

    def __init__(self, records: Sequence[object]) -> None:
        self._records = records
        self._series: dict[str, list[tuple[int, Profile]]] = {}

    def __getattr__(self, field: str) -> Floats:
        values = np.array([getattr(each, field) for each in self._records], dtype=float)[:, None]
        setattr(self, field, values)
        return values

    def over(
        self, field: str, window: Window, absent: float = 0.0, *, least: bool = False
    ) -> Floats:
        """A series' mean, or its least value, in each period. A column if nobody has it."""
        if field not in self._series:
            found = ((row, getattr(each, field)) for row, each in enumerate(self._records))
            self._series[field] = [(row, series) for row, series in found if series is not None]
        given = self._series[field]
        values = np.full((len(self._records), window.periods if given else 1), absent)
        fives = np.arange(window.start_minute, window.end_minute, 5).reshape(window.periods, -1)
        for row, series in given:
            inside = series.mw[fives // series.step_minutes]
            values[row] = inside.min(axis=1) if least else inside.mean(axis=1)
        return values


class Offers:
    def __init__(self, market: Market) -> None:
        units, stores = market.fleet.units, market.storage.units
        self.units, self.unit_names = Columns(units), [unit.name for unit in units]
        self.stores, self.store_names = Columns(stores), [store.name for store in stores]
        self.renewables = Columns(market.renewables.units)
        self.demand_blocks = market.demand_bids.blocks_by_load
        low, high = self.units.min_mw, self.units.max_mw
        self.start_mw = self.units.start_limit_mw.clip(low, high)
        self.stop_mw = self.units.stop_limit_mw.clip(low, high)
        # Each block or tier as (unit, where it begins, where the next one does, its price).
        blocks, tiers = [], []
        for row, unit in enumerate(units):
            edges = [0.0, *(mw for mw, _ in unit.energy_blocks[:-1]), np.inf]
            blocks += [(row, *edges[k : k + 2], b[1]) for k, b in enumerate(unit.energy_blocks)]
            edges = [-np.inf, *(60 * h - 1e-6 for h, _ in unit.start_tiers[1:]), np.inf]
            tiers += [(row, *edges[k : k + 2], t[1]) for k, t in enumerate(unit.start_tiers)]
        self._blocks, self._tiers = (np.reshape(rows, (-1, 4, 1)) for rows in (blocks, tiers))

    def service(self, service: str, measure: str) -> Floats:
        offered: Floats = getattr(self.units, f"{service}_{measure}".replace("-", "_"))
        return offered

    def available_mw(self, window: Window) -> Floats:
        return np.minimum(
            self.units.max_mw, self.units.over("available_mw", window, np.inf, least=True)
        )

    def energy_usd_per_h(self, output_mw: Floats, window: Window, least: float = -np.inf) -> float:
        """Over all units and periods, at prices of at least `least`."""
        unit, from_mw, to_mw, price = self._blocks.swapaxes(0, 1)
        rows = unit[:, 0].astype(int)
        used_mw = output_mw[rows].clip(from_mw, to_mw) - from_mw
        price = price + self.units.over("added_usd_per_mwh", window)[rows]
        return float((used_mw * price.clip(least)).sum())

    def start_usd(self, off_minutes: Floats) -> float:
        """For starts after these times off, by unit and period. NaN is no start."""
        unit, from_minutes, to_minutes, usd = self._tiers.swapaxes(0, 1)
        minutes = off_minutes[unit[:, 0].astype(int)]
        return float((usd * ((from_minutes <= minutes) & (minutes < to_minutes))).sum())


_OFFERS: WeakKeyDictionary[Market, Offers] = WeakKeyDictionary()


def offers_of(market: Market) -> Offers:
    return _OFFERS.get(market) or _OFFERS.setdefault(market, Offers(market))

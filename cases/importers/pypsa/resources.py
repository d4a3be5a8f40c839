"""PyPSA's generators, storage units and stores as thermal units, renewables, storage and loads.

A generator becomes a renewable if its `p_min_pu` varies, or if its `p_max_pu` varies and it costs
under $5/MWh, unless it has commitment, ramps, a cost curve, an energy limit or capped emissions. If
a start or stop limit is above the minimum plus one ramp, `ramps_at_start_and_stop` is false, and
PyPSA's ramp rows give `start_min_mw` and `stop_min_mw`. An `e_sum_max` over at most a day is a
daily limit, and over more it becomes storage that starts full and cannot charge.

As in PyPSA, a lossy storage unit may charge and discharge at once. PyPSA spares the initial level
its first standing loss, so `initial_mwh` is that much higher.
"""

from itertools import pairwise
from math import inf, isfinite, isnan
from typing import Any

import numpy as np

from gateclosure.cases.importers.pypsa.assets import Asset, NetworkImport, varies
from gateclosure.cases.profile import HOUR_MINUTES
from gateclosure.cases.resources import Renewable, Storage, ThermalUnit

# Above this, a generator whose availability varies is taken to burn fuel.
_MOST_RENEWABLE_USD_PER_MWH = 5.0


def resource(into: NetworkImport, asset: Asset, blocks: int) -> object:
    """What a generator, a storage unit or a store becomes, which is None if it is left out."""
    if asset.kind != "Generator":
        # One whose snapshots count several times over is like a smaller one in real hours.
        if (times := into.times("stores")) != 1:
            asset.note(f"stored energy, now divided by {times:g} to suit the weightings of stores")
        return (_store if asset.kind == "Store" else _storage_unit)(into, asset, times)
    rating = asset.rating("p_nom")
    if not asset.fixed("sign") or (asset.fixed("sign") < 0 and asset.fixed("committable")):
        asset.leave_out("generators of sign 0, and committable ones that only consume")
        return None
    return _Generator(into, asset, rating).resource(blocks)


class _Generator:
    """A generator in MW at its bus. PyPSA's own figures are divided by `sign`, and may be kW."""

    def __init__(self, into: NetworkImport, asset: Asset, rating: float) -> None:
        self.into, self.asset = into, asset
        self.sign, self.is_committable = asset.fixed("sign"), asset.fixed("committable")
        self.rating_mw = rating * abs(self.sign)
        scale = self.sign if isfinite(rating) else np.sign(self.sign)
        limits_mw = [scale * limit + 0.0 for limit in asset.limits_mw(rating)]
        self.least_mw, self.most_mw = limits_mw if self.sign > 0 else limits_mw[::-1]
        self.usd_per_mwh = asset["marginal_cost"] / self.sign
        self.quadratic = asset.steady("marginal_cost_quadratic") / self.sign**2
        self.no_load_usd_per_h = asset["stand_by_cost"] * self.is_committable
        self.initial_mw = asset.fixed("p_init") * self.sign
        ramps_mw = [self._limit_mw(f"ramp_limit_{way}") for way in ("up", "down")]
        self.rise_mw, self.fall_mw = ramps_mw if self.sign > 0 else ramps_mw[::-1]
        self.has_ramps = min(ramps_mw) < self.most_mw.max() - self.least_mw.min()
        self.curve = self._piecewise_blocks()
        self.co2_t_per_mwh = self._emission_rate()
        self.limit_mwh = inf
        if self.sign > 0 and self.least_mw.min() >= 0:
            limit_mwh = asset.fixed("e_sum_max") * self.sign
            limit_mwh /= into.times("generators") if isfinite(limit_mwh) else 1
            self.limit_mwh = max(limit_mwh, 0) if limit_mwh < self.most_mw @ into.lengths_h else inf

    def _limit_mw(self, attribute: str) -> float:
        limit_mw = self.asset.steady(attribute) * self.rating_mw
        return inf if isnan(limit_mw) else limit_mw

    def _emission_rate(self) -> float:
        """A generator's efficiency counts only here."""
        efficiency, curve = self.asset["efficiency"], self.asset.curve("efficiency")
        if not (t_per_mwh := self.into.emissions(self.asset)):
            return 0.0
        is_steady = curve is None and not varies(efficiency)
        if is_steady and min(t_per_mwh, efficiency[0], self.sign) > 0 and self.least_mw.min() >= 0:
            return float(t_per_mwh / efficiency[0] / self.sign)
        report = self.asset.note if self.into.carbon_cap is None else self.asset.lose
        report("emissions that are not a steady rate above zero, now not counted")
        return 0.0

    def _piecewise_blocks(self) -> list[tuple[float, float]]:
        """A point's price holds from the point before it."""
        if (curve := self.asset.curve("marginal_cost")) is None:
            return []
        mw = curve["p_pu"].to_numpy() * self.rating_mw
        usd_per_mwh = curve["marginal_cost"].to_numpy()[1:] / self.sign
        rises = len(mw) > 1 and (np.diff(mw) > 0).all() and (np.diff(usd_per_mwh) >= 0).all()
        if not rises or mw[0] or self.quadratic or self.sign < 0 or self.least_mw.min() < 0:
            self.asset.lose("piecewise costs other than those that rise from 0 MW")
            return []
        self.most_mw = np.minimum(self.most_mw, mw[-1])
        self.usd_per_mwh = np.zeros_like(self.usd_per_mwh)
        return list(zip(mw[1:].tolist(), usd_per_mwh.tolist(), strict=True))

    def resource(self, blocks: int) -> ThermalUnit | Renewable | Storage | None:
        """The kind of resource that holds its limits and its costs."""
        if consumes := self.least_mw.min() < 0:
            self._split_off_demand()
        if self.most_mw.max() <= 0:
            # One that has a minimum and cannot meet it must stop, which may cost something.
            must_stop = self.is_committable and self.least_mw.max() > 0
            has_costs = must_stop or self.no_load_usd_per_h.any()
            self.asset.leave_out("generators that cannot produce", matters=bool(has_costs))
            return None
        is_capped = self.co2_t_per_mwh and self.into.carbon_cap is not None
        # Only a thermal unit is committed, ramps, has blocks, or emits under a cap.
        is_thermal = self.is_committable or self.has_ramps or self.quadratic or self.curve
        is_cheap = self.usd_per_mwh.max() < _MOST_RENEWABLE_USD_PER_MWH
        follows_weather = varies(self.least_mw) or (varies(self.most_mw) and is_cheap)
        is_reservoir = self.limit_mwh > 0 and not (self.least_mw.any() or varies(self.most_mw))
        is_limited = self.limit_mwh < inf
        fits_other = is_reservoir and not self.into.is_one_day if is_limited else follows_weather
        if is_thermal or consumes or is_capped or not fits_other:
            return self._thermal_unit(blocks)
        if self.co2_t_per_mwh:
            self.asset.note("emissions of what becomes a renewable or storage, not counted")
        return self._reservoir() if is_limited else self._renewable()

    def _split_off_demand(self) -> None:
        """The most that it can consume becomes a load, and its output is counted from there."""
        if self.is_committable:
            self.asset.lose("negative minimum output of committable generators, now 0")
            self.least_mw = self.least_mw.clip(0)
            return
        demand_mw, name = (-self.least_mw).clip(0), f"{self.asset.name} demand"
        self.into.add_demand(name, self.asset.fixed("bus"), demand_mw)
        self.asset.note("generators that consume, now a load and a unit that offsets it")
        if self.has_ramps and varies(demand_mw):
            self.asset.lose("ramp limits of generators whose most consumption varies")
            self.rise_mw = self.fall_mw = inf
        self.least_mw, self.most_mw = self.least_mw + demand_mw, self.most_mw + demand_mw
        self.initial_mw += demand_mw[0]
        self.no_load_usd_per_h = (self.quadratic * demand_mw - self.usd_per_mwh) * demand_mw
        self.usd_per_mwh = self.usd_per_mwh - 2 * self.quadratic * demand_mw

    def _renewable(self) -> Renewable:
        into, most_mw = self.into, self.most_mw.clip(0)
        must_take = np.array_equal(self.least_mw, most_mw)
        usd_per_mwh, added = into.split_price(self.usd_per_mwh)
        has_minimum = self.least_mw.any() and not must_take
        if (self.least_mw > most_mw).any():
            self.asset.lose("minimum output above what is available, now lowered to it")
        return Renewable(
            **self.asset.labels("renewable"),
            capacity_mw=max(np.nan_to_num(self.rating_mw, posinf=0).item(), float(most_mw.max())),
            forecast_mw=into.profile(most_mw),
            minimum_mw=into.profile(np.minimum(self.least_mw, most_mw)) if has_minimum else None,
            must_take=must_take,
            energy_usd_per_mwh=usd_per_mwh,
            added_usd_per_mwh=added,
        )

    def _reservoir(self) -> Storage:
        """A thermal unit's energy is limited day by day, but storage keeps it for any day."""
        usd_per_mwh, added = self.into.split_price(self.usd_per_mwh, least=0.0)
        self.asset.note("generators with e_sum_max, now storage that starts full and cannot charge")
        return Storage(
            **self.asset.labels("storage"),
            discharge_mw=float(self.most_mw[0]),
            charge_mw=0.0,
            capacity_mwh=self.limit_mwh,
            initial_mwh=self.limit_mwh,
            end_of_day_mwh=0.0,
            discharge_usd_per_mwh=usd_per_mwh,
            added_discharge_usd_per_mwh=added,
        )

    def _thermal_unit(self, blocks: int) -> ThermalUnit:
        into, asset = self.into, self.asset
        running_mw = self.least_mw[self.most_mw > 0] if self.is_committable else self.least_mw
        min_mw = float(running_mw.min())
        if varies(self.least_mw):
            asset.lose("minimum output that varies, now its lowest")
        if into.splits_snapshots and (self.has_ramps or self.is_committable):
            asset.lose("ramps and commitment, which can now change within a snapshot")
        fields = self._commitment(min_mw) if self.is_committable else {}
        fields.setdefault("initial_status_h", into.snapshot_h)
        is_on = fields["initial_status_h"] > 0
        initial_mw = self._initial_mw(min_mw, fields.get("stop_limit_mw", inf)) if is_on else None
        if not self.is_committable and (self.most_mw < min_mw).any():
            asset.lose("minimum output above what is available, now an outage")
        max_mw = max(float(self.most_mw.max()), initial_mw or 0.0)
        if self.limit_mwh < inf and into.is_one_day:
            fields["daily_limit_mwh"] = self.limit_mwh
        elif self.limit_mwh < inf:
            share = self.limit_mwh / (self.most_mw.clip(0) @ into.lengths_h)
            fields["inflow_mw"] = into.profile(share * self.most_mw.clip(0))
            asset.lose("e_sum_max, now shared out among the days")

        energy: Any
        energy, added = into.split_price(self.usd_per_mwh)
        if self.quadratic:
            # Equal blocks above the minimum, whose cost is exact where each ends.
            ends_mw = np.unique([0.0, *np.linspace(min_mw, max_mw, blocks + 1)]).tolist()
            energy = [(b, energy + self.quadratic * (a + b)) for a, b in pairwise(ends_mw)]
            into.bound_blocks(asset.name, self.quadratic, max_mw - min_mw, blocks)
        elif self.curve:
            energy = [*self.curve[:-1], (max(self.curve[-1][0], max_mw), self.curve[-1][1])]
        no_load_usd_per_h, added_no_load = into.split_price(self.no_load_usd_per_h, least=0.0)
        is_derated = (self.most_mw < max_mw).any()
        return ThermalUnit(
            **asset.labels("thermal"),
            max_mw=max_mw,
            min_mw=min_mw,
            available_mw=into.profile(self.most_mw.clip(0)) if is_derated else None,
            energy_usd_per_mwh=energy,
            added_usd_per_mwh=added,
            no_load_usd_per_h=no_load_usd_per_h,
            added_no_load_usd_per_h=added_no_load,
            ramp_up_mw_per_h=self.rise_mw / into.snapshot_h,
            ramp_down_mw_per_h=self.fall_mw / into.snapshot_h,
            must_run=not self.is_committable,
            initial_mw=initial_mw,
            co2_t_per_mwh=self.co2_t_per_mwh,
            **fields,
        )

    def _commitment(self, min_mw: float) -> dict[str, Any]:
        asset, snapshot_h = self.asset, self.into.snapshot_h
        start_mw, stop_mw = (self._limit_mw(f"ramp_limit_{x}") for x in ("start_up", "shut_down"))
        if min(start_mw, stop_mw) < min_mw - 1e-9:
            asset.lose("start and stop limits below minimum output, now at it")
        first_mw, last_mw = min(start_mw, self.rating_mw), min(stop_mw, self.rating_mw)
        # PyPSA's row for a rise also holds at a stop, where it asks for at least the start limit
        # less one ramp. Its row for a fall does the like at a start.
        least_mw = {"stop_min_mw": first_mw - self.rise_mw, "start_min_mw": last_mw - self.fall_mw}
        least_mw = {field: mw for field, mw in least_mw.items() if mw > min_mw + 1e-9}
        if least_mw:
            asset.note("the least output that PyPSA's ramps imply at a start or stop, now stated")
        if max(least_mw.values(), default=0) > self.most_mw.max():
            asset.lose("ramps that bar every start or stop, now allowing them at full output")
        if "stop_min_mw" in least_mw and asset.fixed("up_time_before") and self.initial_mw < min_mw:
            asset.lose("a p_init too low to stop from, now free")
        up, down = asset.fixed("up_time_before"), asset.fixed("down_time_before")
        return {
            "start_usd": asset.steady("start_up_cost"),
            "stop_usd": asset.steady("shut_down_cost"),
            "min_up_h": asset.fixed("min_up_time") * snapshot_h,
            "min_down_h": asset.fixed("min_down_time") * snapshot_h,
            "start_limit_mw": max(start_mw, min_mw),
            "stop_limit_mw": max(stop_mw, min_mw),
            "ramps_at_start_and_stop": not least_mw,
            **{field: min(mw, float(self.most_mw.max())) for field, mw in least_mw.items()},
            # With neither, it has been off for as long as could matter.
            "initial_status_h": snapshot_h * (-down or up or -max(asset.fixed("min_down_time"), 1)),
        }

    def _initial_mw(self, min_mw: float, stop_mw: float) -> float | None:
        """PyPSA ramps from `p_init` even where the unit could not have run there."""
        if self.initial_mw < min_mw:
            self.most_mw[0] = min(self.most_mw[0], self.initial_mw + self.rise_mw)
            return None
        # The least that it can give just before each snapshot, and the most that will do there.
        fall_mw = min(self.fall_mw, np.nan_to_num(self.initial_mw))
        fallen_mw = self.initial_mw - fall_mw * np.arange(len(self.most_mw))
        allowed_mw = np.where(self.most_mw < min_mw, stop_mw, self.most_mw + fall_mw)
        if (fallen_mw > allowed_mw + 1e-9).any():
            self.asset.lose("a p_init too high to ramp down from in time, now lowered")
        is_moot = self.initial_mw > self.most_mw.max() and min(self.fall_mw, stop_mw) == inf
        return None if isnan(self.initial_mw) or is_moot else float(self.initial_mw)


def _storage_unit(into: NetworkImport, asset: Asset, times: float) -> Storage | ThermalUnit | None:
    """Storage or, if it only has inflow, a hydro unit. Its energy is divided by `times`."""
    rating_mw, hours = asset.rating("p_nom"), asset.fixed("max_hours") / times
    discharge_mw = float(asset.scaled(rating_mw, asset.steady("p_max_pu")))
    charge_mw = float(asset.scaled(rating_mw, max(0.0, -asset.steady("p_min_pu"))))
    capacity_mwh = float(asset.scaled(rating_mw, hours, into.hours)) if rating_mw else 0.0
    gain, kept = asset.steady("efficiency_store"), asset.steady("efficiency_dispatch")
    if gain <= 0:
        charge_mw, gain = 0.0, 1.0
    if min(discharge_mw, kept) > 0 and not charge_mw and asset["inflow"].max() > 0:
        return _hydro(into, asset, discharge_mw, kept)
    if min(discharge_mw, capacity_mwh, kept) <= 0:
        asset.leave_out("storage units that cannot hold and discharge", matters=bool(rating_mw))
        return None
    if np.isinf(capacity_mwh):
        if asset.fixed("cyclic_state_of_charge") and asset["standing_loss"].any():
            asset.lose("cyclic storage of unlimited max_hours with a standing loss, now limited")
        initial_mwh = asset.fixed("state_of_charge_initial") / times
        capacity_mwh = 2 * initial_mwh + charge_mw * into.hours + 1
        asset.note("unlimited max_hours, now more than the unit could charge")
    if max(gain, kept) > 1:
        asset.lose("storage efficiencies above 1, now 1")
        gain, kept = min(gain, 1.0), min(kept, 1.0)
    usd_per_mwh, added = into.split_price(asset["marginal_cost"], least=0.0)
    return Storage(
        **asset.labels("storage"),
        discharge_mw=discharge_mw,
        charge_mw=charge_mw,
        charge_efficiency=gain,
        discharge_efficiency=kept,
        **_levels(into, asset, 0.0, capacity_mwh),
        may_go_both_ways=bool(charge_mw and (gain * kept < 1 or asset["marginal_cost"].min() < 0)),
        discharge_usd_per_mwh=usd_per_mwh,
        added_discharge_usd_per_mwh=added,
    )


def _hydro(into: NetworkImport, asset: Asset, max_mw: float, efficiency: float) -> ThermalUnit:
    asset.lose("reservoirs, now units that may use each day's inflow at any time of that day")
    is_cyclic = asset.fixed("cyclic_state_of_charge")
    drawn_mw = asset.fixed("state_of_charge_initial") * (not is_cyclic) / into.hours
    usd_per_mwh, added = into.split_price(asset["marginal_cost"])
    return ThermalUnit(
        **asset.labels("hydro"),
        max_mw=max_mw,
        must_run=True,
        energy_usd_per_mwh=usd_per_mwh,
        added_usd_per_mwh=added,
        inflow_mw=into.profile(efficiency * (asset["inflow"] + drawn_mw).clip(0)),
    )


def _store(into: NetworkImport, asset: Asset, times: float) -> Storage | None:
    """A store has no efficiency or limit on power, and pays its price both ways."""
    rating_mwh = asset.rating("e_nom") / times
    least_mwh = float(asset.scaled(rating_mwh, asset.steady("e_min_pu"), into.hours))
    most_mwh = float(asset.scaled(rating_mwh, asset.steady("e_max_pu"), into.hours))
    initial_mwh = asset.fixed("e_initial") / times
    if np.isinf(rating_mwh) and most_mwh:
        most_mwh += max(initial_mwh, 0.0)
    if not most_mwh > least_mwh:
        asset.leave_out("stores that hold nothing", matters=bool(initial_mwh or most_mwh))
        return None
    levels = _levels(into, asset, least_mwh, most_mwh)
    # Twice what would fill it in one step, so that the limit never sets a price.
    leak_mwh = least_mwh if levels["standing_loss_per_h"] else 0.0
    power_mw = 2 * (most_mwh - least_mwh + leak_mwh) / float(into.lengths_h.min())
    usd_per_mwh, added = into.split_price(asset["marginal_cost"])
    return Storage(
        **asset.labels("storage"),
        discharge_mw=power_mw,
        charge_mw=power_mw,
        **levels,
        discharge_usd_per_mwh=usd_per_mwh,
        charge_usd_per_mwh=usd_per_mwh,
        added_discharge_usd_per_mwh=added,
        added_charge_usd_per_mwh=added,
    )


def _levels(into: NetworkImport, asset: Asset, least_mwh: float, most_mwh: float) -> dict[str, Any]:
    """The fields of a store that concern its level."""
    level = "e" if asset.kind == "Store" else "state_of_charge"
    cyclic = "e_cyclic" if asset.kind == "Store" else "cyclic_state_of_charge"
    times, is_cyclic = into.times("stores"), bool(asset.fixed(cyclic))
    if into.carbon_cap is not None and into.emissions(asset) and not is_cyclic:
        asset.lose("emissions from the use of stored energy, now not counted")
    loss = asset.steady("standing_loss")
    if loss and not (0 < loss < 1 and least_mwh >= 0):
        asset.lose("standing losses outside 0 to 1, or of a level below zero, now none")
        loss = 0.0
    if loss and into.splits_snapshots:
        asset.lose("standing losses, which now also act within a snapshot")
    kept = (1 - loss) ** times
    # A store may go below zero, so the case counts from its lowest level.
    zero_mwh = min(least_mwh, 0.0)
    fields = {"capacity_mwh": most_mwh - zero_mwh, "min_mwh": least_mwh - zero_mwh}
    fields["standing_loss_per_h"] = 1 - kept
    # PyPSA spares the initial level its first standing loss, so the case starts that much higher.
    given_mwh = asset.fixed(f"{level}_initial") / times / kept ** (into.step_minutes / HOUR_MINUTES)
    if is_cyclic:
        return fields | {"cyclic": True}
    if not least_mwh <= given_mwh <= most_mwh:
        spared = " (with the standing loss that PyPSA spares it)" * bool(loss)
        asset.lose(f"{level}_initial{spared} outside its limits, now at the nearer")
    initial_mwh = float(np.clip(given_mwh, least_mwh, most_mwh)) - zero_mwh
    return fields | {"initial_mwh": initial_mwh, "end_of_day_mwh": fields["min_mwh"]}

"""What the ISO has on file: who is connected where, and their offers for a day."""

import datetime as dt
import warnings
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from gateclosure.cases.case import Case
from gateclosure.cases.case_data import CaseData
from gateclosure.cases.grid import CASCADE, FLEXIBLE_RAMP, Reserve
from gateclosure.cases.profile import (
    DAY_MINUTES,
    HOUR_MINUTES,
    Floats,
    Ints,
    Profile,
    smoothed,
    weighted_sum,
)
from gateclosure.cases.resources import (
    Renewable,
    Storage,
    Support,
    ThermalUnit,
    with_carbon_cost,
    without_idle_costs,
)
from gateclosure.common.digest import digest
from gateclosure.common.errors import DataWarning, InputError, unknown_name
from gateclosure.common.sharing import Shared
from gateclosure.iso.design.clearing_rules import ClearingRules, reliability_rule
from gateclosure.iso.design.stage import Stage
from gateclosure.iso.market.bids import DemandBids
from gateclosure.iso.market.data_order import order_by_data, reordered
from gateclosure.iso.market.fleet import Fleet, RenewableFleet, RenewableOffer, StorageFleet, column
from gateclosure.iso.market.network import FlowLimits, Network

_Provider: TypeAlias = ThermalUnit | Renewable | Storage
# Of equal width, from no renewable output to full capacity.
_BINS = 5
# A bin that holds less of the time than this is too thin to tell.
_LEAST_SHARE = 0.02
_NOISE_MW = 1e-6
_PENALTIES = ("lost_load_usd_per_mwh", "surplus_usd_per_mwh", "overload_usd_per_mwh")


@dataclass(frozen=True, eq=False)
class ErrorTable:
    """By day and bin, from the case's other days. NaN marks a bin that is left out."""

    # The mean renewable forecast in the product's zones.
    renewable_mw: Floats
    # The root mean square of the errors that fell in the product's direction.
    error_mw: Floats


def error_table(
    case: CaseData,
    reserve: Reserve,
    load_shares: Sequence[float],
    renewable_shares: Sequence[float],
) -> ErrorTable:
    """The forecast error to be expected, on which a reserve is sized.

    It is the root mean square of the day-ahead errors of net load in the product's zones and
    direction, tabulated by forecast renewable output. A gate interpolates at its own forecast.
    The shares say how much of each load and renewable lies in the product's zones.
    """
    span = (0, case.minutes, case.step_minutes)
    day = np.arange(*span) // DAY_MINUTES
    forecast_mw, error_mw, capacity_mw = np.zeros(len(day)), np.zeros(len(day)), 0.0
    for share, load in zip(load_shares, case.loads, strict=True):
        if load.actual_mw is not None:
            error_mw += share * (load.actual_mw.between(*span) - load.forecast_mw.between(*span))
    for share, unit in zip(renewable_shares, case.renewables, strict=True):
        own_mw = share * unit.forecast_mw.between(*span)
        forecast_mw += own_mw
        capacity_mw += share * unit.capacity_mw
        if unit.actual_mw is not None:
            error_mw += own_mw - share * unit.actual_mw.between(*span)
    calls = (error_mw if reserve.direction == "up" else -error_mw) > _NOISE_MW
    bins = np.minimum(_BINS * forecast_mw // (capacity_mw or 1), _BINS - 1).astype(int)

    days = day[-1] + 1
    if days == 1:
        warnings.warn(
            f"reserve {reserve.name!r}: the case has no other day to learn forecast errors from, "
            "so this day's own errors are used, which a real ISO would not know",
            DataWarning,
            stacklevel=2,
        )
    others = 1 - np.eye(days) if days > 1 else np.ones((1, 1))
    periods, total_mw, called, squares = (
        others @ np.bincount(day * _BINS + bins, values, days * _BINS).reshape(days, _BINS)
        for values in (np.ones(len(day)), forecast_mw, calls, calls * error_mw**2)
    )
    kept = periods >= _LEAST_SHARE * periods.sum(axis=1, keepdims=True)
    return ErrorTable(
        np.where(kept, total_mw / np.maximum(periods, 1), np.nan),
        np.where(kept, np.sqrt(squares / np.maximum(called, 1)), np.nan),
    )


def has_actuals(case: Case) -> bool:
    return any(field == "actual_mw" for _, _, field, _ in case.profiles())


def apply_design(case: Case, design: ClearingRules) -> Case:
    """The case with whatever the design overrides, and its carbon price moved into its costs."""
    if case.carbon_usd_per_t:
        units = [with_carbon_cost(unit, case.carbon_usd_per_t) for unit in case.thermal_units]
        case = replace(case, thermal_units=units, carbon_usd_per_t=0.0)
    if design.lost_load_usd_per_mwh is not None:
        case = replace(case, lost_load_usd_per_mwh=design.lost_load_usd_per_mwh)
    if not all(unit.max_mw for unit in case.thermal_units):
        case = replace(case, thermal_units=list(map(without_idle_costs, case.thermal_units)))
    if design.revisions is not None:
        case = replace(case, revisions=design.revisions)
    if design.reserves is not None:
        case = replace(case, reserves=design.reserves)
    elif design.default_reserves and not case.reserves:
        held = [reserve for reserve in design.default_reserves if _suits(case, reserve)]
        case = replace(case, reserves=held) if held else case
    notices, shares = design.notice_h_by_technology, design.reserve_share_by_technology
    if notices or shares or design.max_notice_h_by_technology:
        units = [
            replace(
                unit,
                notice_h=min(
                    notices.get(unit.technology, unit.notice_h),
                    design.max_notice_h_by_technology.get(unit.technology, np.inf),
                ),
                reserve_share=shares.get(unit.technology, unit.reserve_share),
            )
            for unit in case.thermal_units
        ]
        case = replace(case, thermal_units=units)
    if design.smooth_series:
        step = min(stage.step_minutes or case.step_minutes for stage in design.stages)
        renewables, loads = ([_smooth(x, step) for x in xs] for xs in (case.renewables, case.loads))
        case = replace(case, renewables=renewables, loads=loads)
    names = {reserve.name for reserve in case.reserves}
    for stage in design.stages:
        for name in set(stage.reserves or ()) - names:
            raise InputError(f"stage {stage.name!r}: {unknown_name('reserve', name, names)}")
    return case


def _suits(case: Case, reserve: Reserve) -> bool:
    """Whether a reserve that nobody asked for can be sized, can be held, and comes after load."""
    units = [unit for unit in case.thermal_units if unit.max_mw]
    if reserve.error_multiple and not (has_actuals(case) and case.minutes > DAY_MINUTES):
        return False
    is_service = reserve.service in CASCADE
    if not units or (is_service and not Fleet(units).service_mw(reserve.service).any()):
        return False
    dearest_usd = max(unit.energy_blocks[-1][1] for unit in units)
    return case.lost_load_usd_per_mwh > reserve.shortage_usd_per_mwh + dearest_usd


def _warn_if_load_goes_first(case: CaseData, design: ClearingRules) -> None:
    """Shedding a MWh saves its fuel, and frees a MW of reserve and a MW of flexible ramp."""
    # A hard requirement comes before load by its user's own word.
    soft = [reserve for reserve in case.reserves if np.isfinite(reserve.shortage_usd_per_mwh)]
    lost_usd = case.lost_load_usd_per_mwh
    dearest_usd = max((unit.energy_blocks[-1][1] for unit in case.thermal_units), default=0.0)
    for stage in design.stages:
        upward = [r for r in soft if r.direction == "up" and _buys(stage, r)]
        upward.sort(key=lambda reserve: reserve.shortage_usd_per_mwh)
        # The dearest flexible ramp, and the dearest of the other products.
        kept = {reserve.service == FLEXIBLE_RAMP: reserve for reserve in upward}.values()
        kept_usd = sum(reserve.shortage_usd_per_mwh for reserve in kept)
        if kept and lost_usd <= kept_usd + dearest_usd:
            warnings.warn(
                f"load may be shed to keep reserve {' and '.join(repr(r.name) for r in kept)}: "
                f"lost load costs ${lost_usd:,g}/MWh, no more than a shortage "
                f"({kept_usd:,g}) plus the dearest energy ({dearest_usd:,g})",
                DataWarning,
                stacklevel=3,
            )
            return


def _buys(stage: Stage, reserve: Reserve) -> bool:
    is_listed = stage.reserves is None or reserve.name in stage.reserves
    return is_listed and (reserve.held_in_real_time or not stage.real_time)


def _smooth(row: Any, step_minutes: int) -> Any:
    """With actuals that move smoothly, if they would otherwise jump on the hour."""
    actual = row.actual_mw or row.forecast_mw
    if step_minutes == HOUR_MINUTES or actual.varies_within(HOUR_MINUTES):
        return row
    hourly_mw, times = actual.between(0, actual.minutes, HOUR_MINUTES), HOUR_MINUTES // step_minutes
    fine_mw = smoothed(hourly_mw, times, getattr(row, "capacity_mw", np.inf))
    return replace(row, actual_mw=Profile(fine_mw, step_minutes))


class System(Shared):
    """The public facts of a case. It holds no costs, forecasts or actuals.

    Providers are the thermal units, then the renewables, then storage. A load point is the
    part of one load that sits at one bus.
    """

    def __init__(
        self,
        case: CaseData,
        design: ClearingRules,
        traders: Sequence[str] = (),
        *,
        by_data: bool = False,
    ) -> None:
        self.trader_names, self._first_date = list(traders), case.start
        self.mitigation_margin = design.mitigation_margin
        self.reliability = reliability_rule(design.reliability)
        self.lost_load_usd_per_mwh = case.lost_load_usd_per_mwh
        self.surplus_usd_per_mwh = case.surplus_usd_per_mwh
        self.overload_usd_per_mwh = case.overload_usd_per_mwh
        # The curve never falls, and a hard limit has no steps.
        self.overload_steps = tuple(
            (mw, usd) for mw, usd in case.overload_steps if usd < case.overload_usd_per_mwh < np.inf
        )
        self.storage_shortfall_usd_per_mwh = design.storage_shortfall_usd_per_mwh
        self.carbon_cap_t, self.period_weights = case.carbon_cap_t, case.period_weights

        self.load_names = [load.name for load in case.loads]
        bus_index = {bus.name: index for index, bus in enumerate(case.buses)}
        points = [
            (index, bus_index[bus], share / sum(load.bus_shares.values()))
            for index, load in enumerate(case.loads)
            for bus, share in sorted(load.bus_shares.items(), key=lambda item: bus_index[item[0]])
            if share > 0
        ]
        self.point_load, self.point_bus, self.point_share = map(np.array, zip(*points, strict=True))
        mean_mw = np.array([load.forecast_mw.mw.mean() for load in case.loads])
        point_mw = mean_mw[self.point_load] * self.point_share
        bus_mw = np.bincount(self.point_bus, point_mw, len(case.buses)).astype(float)
        self.network = Network(case.buses, case.lines, case.links, case.interfaces, bus_mw)
        self.flow_limits = FlowLimits(self.network, design.contingencies)
        self.loss_tolerance_mw = design.loss_tolerance_mw
        if self.loss_tolerance_mw and not any(line.resistance_pu for line in case.lines):
            raise InputError("the design asks for losses, and no line has a resistance_pu")

        providers: list[_Provider] = [*case.thermal_units, *case.renewables, *case.storage]
        self.provider_names = [unit.name for unit in providers]
        # By provider. Blank stands alone.
        self.provider_owners = [unit.owner for unit in providers]
        # As the case and the design give them, for the audit to work from.
        self.sites = [(unit.name, unit.technology, unit.bus) for unit in providers]
        self.thermal_names = [unit.name for unit in case.thermal_units]
        self.storage_names = [unit.name for unit in case.storage]
        self.load_buses = [dict(load.bus_shares) for load in case.loads]
        self.contingencies = design.contingencies

        self.provider_bus = self.network.indices(unit.bus for unit in providers)
        self.thermal = slice(0, len(case.thermal_units))
        self.renewables = slice(self.thermal.stop, self.thermal.stop + len(case.renewables))
        self.storage = slice(self.renewables.stop, len(providers))
        self.capacity_mw = column(case.renewables, "capacity_mw")
        self.must_take = column(case.renewables, "must_take").astype(bool)
        self.minimum_mw = [unit.minimum_mw for unit in case.renewables]
        self.support = [Support.of(unit) for unit in case.renewables]
        self.offer_floor_usd_per_mwh = design.offer_floor_usd_per_mwh

        self._register_reserves(case, providers)
        _warn_if_load_goes_first(case, design)
        self._check_services(Fleet(case.thermal_units), design)

        # The solver works on a copy whose rows are in the order of their data, not of their names.
        self.order = {} if by_data else order_by_data(case, design)
        self.reordered: System | None = None
        if not by_data:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                self.reordered = System(reordered(case, self.order), design, traders, by_data=True)

    def _register_reserves(self, case: CaseData, providers: Sequence[_Provider]) -> None:
        """Who may hold each product, and what its requirement follows."""
        self.reserves = tuple(case.reserves)
        self.eligible = np.zeros((len(case.reserves), len(providers)), dtype=bool)
        # MW of each requirement per MW of each load.
        self.requirement_per_load = np.zeros((len(case.reserves), len(case.loads)))
        self.least_requirement_mw = np.zeros(len(case.reserves))
        # By product, for those that follow the forecast error.
        self.error_tables: dict[int, ErrorTable] = {}
        self.renewables_covered = np.zeros((len(case.reserves), len(case.renewables)))
        for index, reserve in enumerate(case.reserves):
            in_zone = np.array([not reserve.zones or x.zone in reserve.zones for x in case.buses])
            provider_in_zone = in_zone[self.provider_bus]
            named = [
                bool({unit.name, unit.technology} & set(reserve.eligible))
                if reserve.eligible
                else isinstance(unit, ThermalUnit)
                for unit in providers
            ]
            self.eligible[index] = named
            self.eligible[index, self.storage] |= reserve.includes_storage
            self.eligible[index] &= provider_in_zone
            loads_covered = np.bincount(
                self.point_load, self.point_share * in_zone[self.point_bus], len(case.loads)
            )
            self.requirement_per_load[index] = reserve.load_share * loads_covered
            sizes_mw = column(case.thermal_units, "max_mw")[provider_in_zone[self.thermal]]
            self.least_requirement_mw[index] = reserve.largest_unit_share * sizes_mw.max(initial=0)
            self.renewables_covered[index] = provider_in_zone[self.renewables]
            if reserve.error_multiple or reserve.real_time_error_multiple:
                shares = loads_covered.tolist(), self.renewables_covered[index].tolist()
                self.error_tables[index] = error_table(case, reserve, *shares)

    def _check_services(self, fleet: Fleet, design: ClearingRules) -> None:
        for index, reserve in enumerate(self.reserves):
            certified, owner = self.eligible[index].copy(), f"reserve {reserve.name!r}"
            if reserve.service in CASCADE:
                certified[self.thermal] &= fleet.service_mw(reserve.service) > 0
            if reserve.service and not certified.any():
                raise InputError(f"{owner}: no unit is certified to provide it")
            if reserve.service != FLEXIBLE_RAMP:
                continue
            if certified[self.thermal.stop :].any():
                raise InputError(f"{owner}: only thermal units can be eligible for flexible ramp")
            if design.real_time and index in self.products_of(design.real_time):
                raise InputError(
                    f"{owner}: flexible ramp is released in real time; set held_in_real_time false"
                )

    @property
    def softened(self) -> "System":
        """The system with a price on each limit of balance or flow that the case makes hard."""
        hard = [name for name in _PENALTIES if getattr(self, name) == np.inf]
        if not hard:
            return self
        system = copy(self)
        vars(system).update({name: getattr(CaseData, name) for name in hard})
        system.reordered = self.reordered and self.reordered.softened
        return system

    def by_load(self, by_point: Floats) -> Floats:
        totals = np.zeros((len(self.load_names), by_point.shape[1]))
        np.add.at(totals, self.point_load, by_point)
        return totals

    def date_of(self, day: int) -> dt.date:
        """The date of a day that is counted from the case's first, which is 0."""
        return self._first_date + dt.timedelta(day)

    def products_of(self, stage: Stage) -> list[int]:
        """The reserve products that a stage buys."""
        return [index for index, reserve in enumerate(self.reserves) if _buys(stage, reserve)]

    def possible_awards(self, stage: Stage) -> tuple[Ints, Ints]:
        """The product and the provider of each award that a stage could make."""
        products = np.array(self.products_of(stage), dtype=np.int64)
        row, provider = np.nonzero(self.eligible[products])
        return products[row], provider


@dataclass(frozen=True, eq=False)
class Market(Shared):
    """The system with one delivery day's offers."""

    system: System
    fleet: Fleet
    renewables: RenewableFleet
    storage: StorageFleet
    demand_bids: DemandBids
    # The units whose energy offers have been lowered for market power.
    mitigated: tuple[str, ...] = ()

    @cached_property
    def reserve_usd_per_mwh(self) -> Floats:
        """Offers by product and provider. Only thermal units ask a price, and only for services."""
        offers = np.zeros(self.system.eligible.shape)
        for index, reserve in enumerate(self.system.reserves):
            if reserve.service:
                offers[index, : len(self.fleet)] = self.fleet.service_usd_per_mwh(reserve.service)
        return offers

    @cached_property
    def without_energy_prices(self) -> "Market":
        """As a reliability schedule sees it: output above the minimum is free, and no load bids."""
        system, fleet = copy(self.system), self.fleet
        assert system.reliability is not None
        system.lost_load_usd_per_mwh = system.reliability.shortage_usd_per_mwh
        units = [
            replace(
                unit,
                energy_usd_per_mwh=0.0,
                no_load_usd_per_h=usd_per_h,
                added_usd_per_mwh=None,
                added_no_load_usd_per_h=weighted_sum(
                    (unit.min_mw, unit.added_usd_per_mwh), (1, unit.added_no_load_usd_per_h)
                ),
            )
            for unit, usd_per_h in zip(fleet.units, fleet.min_output_usd_per_h, strict=True)
        ]
        no_bids = DemandBids({}, system.load_names, system.point_load)
        free = RenewableFleet([RenewableOffer()] * len(system.capacity_mw))
        return Market(system, Fleet(units), free, self.storage, no_bids)

    @cached_property
    def for_commitment(self) -> "Market":
        """As a stage that only commits sees it. Nothing is delivered there, so no limit is hard."""
        system = self.system.softened
        return self if system is self.system else replace(self, system=system)

    @cached_property
    def fingerprint(self) -> str:
        offers = self.fleet.units, self.renewables.units, self.storage.units
        return digest(self.system, *offers, self.demand_bids)

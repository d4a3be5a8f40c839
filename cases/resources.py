"""What produces, stores and consumes power, and what a renewable earns outside the market.

Each field is also a column of a case folder. Its annotation gives its range and says how an offer
may change it, as fields.py explains. Checks that relate several fields are in validation.py.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from math import inf, isfinite
from typing import Annotated, Any, TypeAlias

import numpy as np

from gateclosure.cases.fields import (
    Efficiency,
    Finite,
    Limit,
    MayOffer,
    MustBe,
    NonNegative,
    NonZeroLimit,
    PositiveLimit,
    Share,
    declarations,
    is_real,
)
from gateclosure.cases.profile import Floats, Profile, Vintages
from gateclosure.common.errors import InputError

SYSTEM_BUS = "system"

Pairs: TypeAlias = Sequence[tuple[float, float]]


def _is_curve(value: Any) -> bool:
    if isinstance(value, tuple):
        return bool(value) and all(isfinite(x) and isfinite(y) for x, y in value)
    return is_real(value) and isfinite(value)


# One cost, or the steps of a cost that depends on output or on time.
Curve = Annotated[float | Pairs, MustBe("a finite number, or pairs of finite numbers", _is_curve)]


@cache
def _fields_holding(kind: Any, held: object) -> tuple[str, ...]:
    return tuple(name for name, field in declarations(kind).items() if held in field.types)


def series_fields(kind: Any) -> tuple[str, ...]:
    """The names of a dataclass's fields that hold a series."""
    return _fields_holding(kind, Profile)


def coerce_pairs(owner: object, field: str) -> None:
    """Let any list or array of pairs stand for a tuple of them."""
    value = getattr(owner, field)
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        return
    try:
        object.__setattr__(owner, field, tuple((float(x), float(y)) for x, y in value))
    except (TypeError, ValueError):
        name = getattr(owner, "name", "")
        raise InputError(f"{name!r}, {field}: expected pairs of numbers, not {value!r}") from None


class Row:
    """A row of a case. A plain list may stand for a series or for pairs, as its fields declare."""

    name: str

    def __post_init__(self) -> None:
        kind: Any = type(self)
        for field in series_fields(kind):
            value = getattr(self, field)
            if value is not None and not isinstance(value, Profile):
                try:
                    object.__setattr__(self, field, Profile(value))
                except InputError as error:
                    raise InputError(f"{self.name!r}, {field}: {error}") from None
        for field in _fields_holding(kind, Pairs):
            coerce_pairs(self, field)


@dataclass(frozen=True, kw_only=True)
class ThermalUnit(Row):
    """A unit that is committed and dispatched: a row of thermal_units.csv, and a three-part offer.

    Args:
        name: Unique among thermal units, renewables, storage and loads.
        max_mw: Most output, in MW. A unit of 0 MW costs and earns nothing, as if it were absent.
        min_mw: Least output while on, in MW. Default 0.
        energy_usd_per_mwh: One $/MWh for all output, or blocks of (up to MW, $/MWh). The first
            block begins at zero, the last must reach `max_mw`, and above `min_mw` the price may not
            fall.
        no_load_usd_per_h: $ for each hour on. Default 0.
        start_usd: $ for a start, or tiers of (from this many hours off, $) that may not fall.
            Default 0.
        stop_usd: $ for a shut-down. Default 0.
        ramp_up_mw_per_h: Fastest rise of output, in MW/h. No limit by default.
        ramp_down_mw_per_h: Fastest fall of output, in MW/h. No limit by default.
        start_limit_mw: Most MW in the first period on; at least `min_mw`. No limit by default.
            See also `ramps_at_start_and_stop`.
        stop_limit_mw: Most MW in the last period on; at least `min_mw`. No limit by default.
        min_up_h: Shortest time on, in hours. Default 0.
        min_down_h: Shortest time off, in hours. Default 0.
        notice_h: Its start-up notification time: the hours from an order to start until its first
            output. Default 0.
        must_run: Whether it is always on. Default false.
        initial_status_h: Hours on (positive) or off (negative) before the first period. Free by
            default.
        initial_mw: MW before the first period; needs `initial_status_h`. Free by default.
        mean_time_to_failure_h: Mean hours until a forced outage. By default it never fails.
        mean_time_to_repair_h: Mean length of a forced outage, in hours. Default 0.
        bus: Where it is. Default "system".
        technology: A label by which reserves, designs and policies pick units. Default "thermal".
        regulation_usd_per_mwh: Its offer for regulation in either direction, in $/MWh. Default 0.
        spinning_usd_per_mwh: Its offer for the spinning service, in $/MWh. Default 0.
        non_spinning_usd_per_mwh: Its offer for the non-spinning service, in $/MWh. Default 0.
        flexible_ramp_usd_per_mwh: Its offer for flexible ramp in either direction, in $/MWh.
            Default 0.
        regulation_mw: Most MW of regulation; 0 if it is not certified. No limit by default.
        spinning_mw: Most MW of the spinning service. No limit by default.
        non_spinning_mw: Most MW of the non-spinning service. No limit by default.
        regulating_min_mw: Least MW while it regulates. By default `min_mw` alone binds.
        regulating_max_mw: Most MW while it regulates. By default `max_mw` alone binds.
        adequacy_mw: Resource adequacy MW, which a reliability schedule uses for no award. Default
            0.
        reliability_usd_per_mwh: Its offer for a reliability award, in $/MWh. With `inf` it is not
            certified, and its reliability schedule stays within its energy schedule. Default 0.
        owner: Its company, which is one player, and one supplier in the test for market power. By
            default it stands alone.
        available_mw: A series of the most output and upward reserve, in MW; a longer step takes the
            lowest. Below `min_mw` it is out of service: it ramps down and stops in time, and is not
            started for less than its minimum run. Default `max_mw`.
        added_usd_per_mwh: A series in $/MWh that is added to every block's price, such as a heat
            rate times a fuel price. May be negative. Default none.
        added_no_load_usd_per_h: A series in $/h that is added to the no-load cost. May be negative.
            Default none.
        daily_limit_mwh: Most MWh in each day. A stage may use what is neither delivered nor planned
            outside its window. No limit by default.
        inflow_mw: A series in MW. A day's output may not exceed that day's inflow. Default none.
        reserve_share: Most upward reserve while running, as a share of `max_mw`. Default 1.
        intraday_usd_per_mwh: A series in $/MWh that is added to its true cost, and is unknown to it
            at the day-ahead gate. May be negative. Default none.
        intraday_known_h: When it learns each day's `intraday_usd_per_mwh`, from -24 to 24 hours
            after that day's midnight. Default 0.
        ramps_at_start_and_stop: Whether its first and last periods on are also within one period's
            ramp of `min_mw`, as in Herrero's model and pglib-uc. If false, `start_limit_mw` and
            `stop_limit_mw` alone hold there, at any step. Default true.
        start_min_mw: Least MW in the first period on. It needs a design of one stage. By default
            `min_mw` alone binds.
        stop_min_mw: Least MW in the last period on. It too needs a design of one stage. By default
            `min_mw` alone binds.
        co2_t_per_mwh: Tonnes of carbon dioxide for each MWh of output. Default 0.
    """

    name: str
    max_mw: Annotated[NonNegative, MayOffer.LESS]
    min_mw: Annotated[NonNegative, MayOffer.MORE] = 0.0
    energy_usd_per_mwh: Annotated[Curve, MayOffer.ANY]
    no_load_usd_per_h: Annotated[NonNegative, MayOffer.ANY] = 0.0
    start_usd: Annotated[Curve, MayOffer.ANY] = 0.0
    stop_usd: Annotated[NonNegative, MayOffer.ANY] = 0.0
    ramp_up_mw_per_h: Annotated[Limit, MayOffer.LESS] = inf
    ramp_down_mw_per_h: Annotated[Limit, MayOffer.LESS] = inf
    start_limit_mw: Annotated[Limit, MayOffer.LESS] = inf
    stop_limit_mw: Annotated[Limit, MayOffer.LESS] = inf
    min_up_h: Annotated[NonNegative, MayOffer.MORE] = 0.0
    min_down_h: Annotated[NonNegative, MayOffer.MORE] = 0.0
    notice_h: Annotated[NonNegative, MayOffer.MORE] = 0.0
    must_run: Annotated[bool, MayOffer.MORE] = False
    # The ISO reads these two from the case. An offer may clear them if they would contradict it.
    initial_status_h: Annotated[NonZeroLimit | None, MayOffer.ANY] = None
    initial_mw: Annotated[NonNegative | None, MayOffer.ANY] = None
    mean_time_to_failure_h: PositiveLimit = inf
    mean_time_to_repair_h: NonNegative = 0.0
    bus: str = SYSTEM_BUS
    technology: str = "thermal"
    regulation_usd_per_mwh: Annotated[NonNegative, MayOffer.ANY] = 0.0
    spinning_usd_per_mwh: Annotated[NonNegative, MayOffer.ANY] = 0.0
    non_spinning_usd_per_mwh: Annotated[NonNegative, MayOffer.ANY] = 0.0
    flexible_ramp_usd_per_mwh: Annotated[NonNegative, MayOffer.ANY] = 0.0
    regulation_mw: Annotated[Limit, MayOffer.LESS] = inf
    spinning_mw: Annotated[Limit, MayOffer.LESS] = inf
    non_spinning_mw: Annotated[Limit, MayOffer.LESS] = inf
    regulating_min_mw: Annotated[NonNegative, MayOffer.MORE] = 0.0
    regulating_max_mw: Annotated[Limit, MayOffer.LESS] = inf
    adequacy_mw: Limit = 0.0
    reliability_usd_per_mwh: Annotated[Limit, MayOffer.ANY_IF_CERTIFIED] = 0.0
    owner: str = ""
    available_mw: Annotated[Profile | None, MayOffer.LESS] = None
    added_usd_per_mwh: Annotated[Profile | None, MayOffer.ANY] = None
    added_no_load_usd_per_h: Annotated[Profile | None, MayOffer.ANY] = None
    daily_limit_mwh: Annotated[Limit, MayOffer.LESS] = inf
    inflow_mw: Annotated[Profile | None, MayOffer.LESS] = None
    reserve_share: Annotated[Share, MayOffer.LESS] = 1.0
    intraday_usd_per_mwh: Profile | None = None
    intraday_known_h: Annotated[float, MustBe("from -24 to 24", ge=-24, le=24)] = 0.0
    ramps_at_start_and_stop: Annotated[bool, MayOffer.MORE] = True
    start_min_mw: NonNegative = 0.0
    stop_min_mw: NonNegative = 0.0
    co2_t_per_mwh: NonNegative = 0.0

    @property
    def energy_blocks(self) -> Pairs:
        """Its energy price as blocks of (up to MW, $/MWh), even if it is one number."""
        price = self.energy_usd_per_mwh
        return price if isinstance(price, Sequence) else ((self.max_mw, price),)

    @property
    def start_tiers(self) -> Pairs:
        """Its start cost as tiers of (from this many hours off, $), even if it is one number."""
        cost = self.start_usd
        return cost if isinstance(cost, Sequence) else ((0.0, cost),)


def without_idle_costs(unit: ThermalUnit) -> ThermalUnit:
    """The unit as a market takes it: one of 0 MW has no costs and no duty to run.

    A case keeps the figures as they were given, since a study may go on to raise `max_mw`.
    """
    if unit.max_mw:
        return unit
    kept = ("name", "bus", "technology", "owner", "co2_t_per_mwh")
    labels = {field: getattr(unit, field) for field in kept}
    return ThermalUnit(**labels, max_mw=0.0, energy_usd_per_mwh=0.0, initial_status_h=-inf)


def with_carbon_cost(unit: ThermalUnit, usd_per_t: float) -> ThermalUnit:
    """The unit with the cost of its emissions in its energy cost, like that of its fuel."""
    usd, price = usd_per_t * unit.co2_t_per_mwh, unit.energy_usd_per_mwh
    if isinstance(price, Sequence):
        return replace(unit, energy_usd_per_mwh=[(mw, each + usd) for mw, each in price])
    return replace(unit, energy_usd_per_mwh=price + usd)


@dataclass(frozen=True, kw_only=True)
class Renewable(Row):
    """Wind, solar or run-of-river hydro, up to what the weather allows: a row of renewables.csv.

    Args:
        name: Unique among thermal units, renewables, storage and loads.
        capacity_mw: The MW that none of its series may exceed. May be 0.
        forecast_mw: A series in MW: the day-ahead forecast of available output.
        actual_mw: A series in MW: what turns out to be available. By default the forecast.
        vintages: Its forecast revisions. In a folder they are the rows of vintages.csv, and the
            cell is blank, or "no revisions" for none at all. By default they are generated between
            the forecast and the actuals.
        must_take: Whether the ISO may not curtail it. Default false.
        minimum_mw: A series of least output in MW, at most the forecast. Default none.
        bus: Where it is. Default "system".
        technology: A label by which reserves and policies pick plants. Default "wind".
        energy_usd_per_mwh: Its running cost in $/MWh, which counts in production cost. May be
            negative. Default 0.
        added_usd_per_mwh: A series in $/MWh that is added to its running cost. Default none.
        owner: Its company. By default it stands alone.
        offer_usd_per_mwh: The $/MWh that it offers at, which may be negative. By default the
            truthful price, given its cost and its support.
        credit_usd_per_mwh: A production credit: $ for each MWh delivered, on top of any other pay.
            Default 0.
        tariff_usd_per_mwh: A fixed tariff: $ for each MWh delivered, in place of the market's pay
            for energy and its charges. With any credit, it must cover the running cost. Default
            none.
        strike_usd_per_mwh: A contract for differences, in place of a tariff: each MWh delivered is
            also paid this many $, less the day-ahead price at its bus. It too must cover the cost.
            Default none.
        pause_at_negative_prices: Whether the contract pays nothing where the day-ahead price is
            below zero. Default false.
    """

    name: str
    capacity_mw: NonNegative
    forecast_mw: Profile
    actual_mw: Profile | None = None
    vintages: Vintages | None = None
    must_take: bool = False
    minimum_mw: Profile | None = None
    bus: str = SYSTEM_BUS
    technology: str = "wind"
    energy_usd_per_mwh: Finite = 0.0
    added_usd_per_mwh: Profile | None = None
    owner: str = ""
    offer_usd_per_mwh: Finite | None = None
    credit_usd_per_mwh: NonNegative = 0.0
    tariff_usd_per_mwh: NonNegative | None = None
    strike_usd_per_mwh: NonNegative | None = None
    pause_at_negative_prices: bool = False


@dataclass(frozen=True, kw_only=True)
class Load(Row):
    """Demand at one bus, or spread over several in fixed shares: a row of loads.csv.

    Args:
        name: Unique among thermal units, renewables, storage and loads.
        forecast_mw: A series in MW: the day-ahead forecast.
        actual_mw: A series in MW: demand as it turns out. By default the forecast.
        vintages: Its forecast revisions, which in a folder are rows of vintages.csv. By default
            they are generated between the forecast and the actuals.
        bus: A bus, or shares by bus that add up to 1, as in `{"north": 0.25, "south": 0.75}`.
            Default "system".
    """

    name: str
    forecast_mw: Profile
    actual_mw: Profile | None = None
    vintages: Vintages | None = None
    bus: str | Mapping[str, float] = SYSTEM_BUS

    @property
    def bus_shares(self) -> Mapping[str, float]:
        """The share of its demand at each bus."""
        return self.bus if isinstance(self.bus, Mapping) else {self.bus: 1.0}


@dataclass(frozen=True, kw_only=True)
class Storage(Row):
    """A battery or pumped-hydro plant: a row of storage.csv, and its offer.

    Args:
        name: Unique among thermal units, renewables, storage and loads.
        discharge_mw: Most output, in MW. May be 0.
        charge_mw: Most intake, in MW. May be 0.
        capacity_mwh: Most energy held, in MWh. May be 0.
        initial_mwh: MWh held before the first period. Default 0.
        end_of_day_mwh: Its target for the end of each day, in MWh. Default `initial_mwh`.
        charge_efficiency: The share of energy that is kept in charging. Default 1.
        discharge_efficiency: The share that is kept in discharging. Default 1.
        discharge_usd_per_mwh: The cost of discharging, in $/MWh. Default 0.
        charge_usd_per_mwh: The worth of charging beyond its later sale, in $/MWh; at most
            `discharge_usd_per_mwh`. Default 0.
        bus: Where it is. Default "system".
        technology: A label by which reserves and policies pick plants. Default "storage".
        min_mwh: Least state of charge, in MWh. Default 0.
        added_discharge_usd_per_mwh: A series in $/MWh that is added to the cost of discharging.
            Default none.
        added_charge_usd_per_mwh: A series in $/MWh that is added to the worth of charging. Default
            none.
        owner: Its company. By default it stands alone.
        standing_loss_per_h: The share of its energy that leaks away in an hour. A period's loss is
            taken from what it held as the period began. Default 0.
        cyclic: Whether a run's first market chooses the level at which it starts, and must return
            it there. That level replaces `initial_mwh`. Default false.
        may_go_both_ways: Whether it may charge and discharge in the same period, which wastes
            energy and so pays at a negative price. Default false.
    """

    name: str
    discharge_mw: Annotated[NonNegative, MayOffer.LESS]
    charge_mw: Annotated[NonNegative, MayOffer.LESS]
    capacity_mwh: NonNegative
    initial_mwh: NonNegative = 0.0
    end_of_day_mwh: Annotated[NonNegative | None, MayOffer.ANY] = None
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    discharge_usd_per_mwh: Annotated[Finite, MayOffer.ANY] = 0.0
    charge_usd_per_mwh: Annotated[Finite, MayOffer.ANY] = 0.0
    bus: str = SYSTEM_BUS
    technology: str = "storage"
    min_mwh: Annotated[NonNegative, MayOffer.MORE] = 0.0
    added_discharge_usd_per_mwh: Annotated[Profile | None, MayOffer.ANY] = None
    added_charge_usd_per_mwh: Annotated[Profile | None, MayOffer.ANY] = None
    owner: str = ""
    standing_loss_per_h: Annotated[float, MustBe("0 or more, and below 1", ge=0, lt=1)] = 0.0
    cyclic: bool = False
    may_go_both_ways: Annotated[bool, MayOffer.LESS] = False

    @property
    def target_mwh(self) -> float:
        """The MWh that it aims to hold at the end of each day."""
        return self.initial_mwh if self.end_of_day_mwh is None else self.end_of_day_mwh


# A plant that offers at zero can set a price of zero, give or take the solver's noise.
NOISE_USD_PER_MWH = 1e-6


@dataclass(frozen=True)
class Support:
    """A plant's subsidy for each MWh that it delivers. `Renewable` explains the fields."""

    credit_usd_per_mwh: float = 0.0
    tariff_usd_per_mwh: float | None = None
    strike_usd_per_mwh: float | None = None
    pause_at_negative_prices: bool = False

    @classmethod
    def of(cls, plant: Renewable) -> "Support":
        """The subsidy that a plant's fields describe."""
        return cls(**{term.name: getattr(plant, term.name) for term in fields(cls)})

    def __bool__(self) -> bool:
        return self != Support()

    def difference_usd_per_mwh(self, day_ahead_usd_per_mwh: Floats) -> Floats:
        """What a contract for differences pays; negative where the plant pays back."""
        if self.strike_usd_per_mwh is None:
            return np.zeros_like(day_ahead_usd_per_mwh)
        is_paused = self.pause_at_negative_prices & (day_ahead_usd_per_mwh < -NOISE_USD_PER_MWH)
        return np.where(is_paused, 0.0, self.strike_usd_per_mwh - day_ahead_usd_per_mwh)

    def truthful_usd_per_mwh(
        self,
        cost_usd_per_mwh: Floats,
        floor_usd_per_mwh: float,
        day_ahead_usd_per_mwh: Floats | None = None,
    ) -> Floats:
        """The lowest price at which one more MWh adds to profit, as far down as the floor.

        Before the day-ahead price is known, that price is also the contract's reference, so the
        plant earns its strike whatever it is. Afterwards the difference is one more credit.
        """
        offer = cost_usd_per_mwh - self.credit_usd_per_mwh
        lowest = np.minimum(cost_usd_per_mwh, floor_usd_per_mwh)
        if self.tariff_usd_per_mwh is not None:
            return lowest
        if day_ahead_usd_per_mwh is not None:
            offer = offer - self.difference_usd_per_mwh(day_ahead_usd_per_mwh)
        elif self.strike_usd_per_mwh is not None:
            offer = np.minimum(offer, 0.0) if self.pause_at_negative_prices else lowest
        return np.maximum(offer, lowest)

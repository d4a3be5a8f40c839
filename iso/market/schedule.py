"""What a stage returns: quantities and prices, with time on the last axis."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import nan
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gateclosure.cases.grid import FLEXIBLE_RAMP
from gateclosure.cases.profile import Flags, Floats
from gateclosure.common.sharing import Shared
from gateclosure.iso.design.gates import Gate
from gateclosure.iso.market.system import Market, System

# "unproven" is a dispatch that came out beyond the gap, though the search had claimed it.
Status: TypeAlias = Literal["optimal", "time-limit", "unproven", "kept"]


@dataclass(frozen=True, eq=False)
class _OverTime:
    """A record of arrays whose last axis is the period."""

    def arrays(self) -> dict[str, NDArray[Any]]:
        return vars(self)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        names = parts[0].arrays()
        return cls(**{n: np.concatenate([getattr(p, n) for p in parts], axis=-1) for n in names})

    def map(self, change: Callable[[NDArray[Any]], NDArray[Any]]) -> Self:
        return type(self)(**{name: change(array) for name, array in self.arrays().items()})

    def during(self, periods: slice) -> Self:
        return self.map(lambda array: array[..., periods])

    def repeated(self, times: int) -> Self:
        """The same values at a step `times` shorter, in new arrays."""
        return self.map(lambda array: np.repeat(array, times, axis=-1))

    def overwrite(self, periods: slice, other: Self) -> None:
        for name, array in self.arrays().items():
            array[..., periods] = getattr(other, name)


@dataclass(frozen=True, eq=False)
class Schedule(_OverTime):
    """The quantities that a stage awards, in each period. Arrays name their axes before time."""

    on: Annotated[Floats, "thermal_units"]
    thermal_mw: Annotated[Floats, "thermal_units"]
    available_mw: Annotated[Floats, "renewables"]
    renewable_mw: Annotated[Floats, "renewables"]
    charge_mw: Annotated[Floats, "storage"]
    discharge_mw: Annotated[Floats, "storage"]
    # At the end of each period.
    stored_mwh: Annotated[Floats, "storage"]
    reserve_mw: Annotated[Floats, "reserves", "providers"]
    requirement_mw: Annotated[Floats, "reserves"]
    shortage_mw: Annotated[Floats, "reserves"]
    demand_mw: Annotated[Floats, "loads"]
    # What is shed, and what its own bid gives up.
    unserved_mw: Annotated[Floats, "points"]
    declined_mw: Annotated[Floats, "points"]
    surplus_mw: Annotated[Floats, "buses"]
    backstop_mw: Annotated[Floats, "buses"]
    loss_mw: Annotated[Floats, "buses"]
    flow_mw: Annotated[Floats, "branches"]
    # The forward limit, then the reverse one.
    interface_limit_mw: Annotated[Floats, "directions", "interfaces"]
    # Virtual supply less virtual demand.
    virtual_mw: Annotated[Floats, "traders", "buses"]
    # The reliability schedule: zero after a day's first stage, and no rows in a design without one.
    forecast_mw: Annotated[Floats, "loads"]
    reliability_mw: Annotated[Floats, "providers"]
    reliability_unserved_mw: Annotated[Floats, "points"]
    reliability_surplus_mw: Annotated[Floats, "buses"]
    reliability_loss_mw: Annotated[Floats, "buses"]
    reliability_flow_mw: Annotated[Floats, "branches"]

    def with_reliability(self, other: "Schedule") -> "Schedule":
        return replace(self, **as_reliability(other.arrays()))

    def reliability(self, system: System) -> "Schedule":
        """The reliability schedule, which shares commitment, storage and reserve with this one."""
        return replace(
            self,
            thermal_mw=self.reliability_mw[system.thermal],
            renewable_mw=self.reliability_mw[system.renewables],
            demand_mw=self.forecast_mw,
            unserved_mw=self.reliability_unserved_mw,
            declined_mw=np.zeros_like(self.declined_mw),
            surplus_mw=self.reliability_surplus_mw,
            loss_mw=self.reliability_loss_mw,
            flow_mw=self.reliability_flow_mw,
            virtual_mw=np.zeros_like(self.virtual_mw),
        )

    @property
    def output_mw(self) -> Floats:
        return output_mw(vars(self))

    def served_mw(self, system: System) -> Floats:
        """Consumption at every load point."""
        wanted_mw = self.demand_mw[system.point_load] * system.point_share[:, None]
        served: Floats = wanted_mw - self.unserved_mw - self.declined_mw
        return served

    def priced_shortages(self, system: System) -> list[tuple[float, Floats]]:
        """The $/MWh of each step of each product's demand curve, and the MW short on it."""
        priced: list[tuple[float, Floats]] = []
        for reserve, required_mw, short_mw in zip(
            system.reserves, self.requirement_mw, self.shortage_mw, strict=True
        ):
            reached_mw = [np.minimum(short_mw, x * required_mw) for x, _ in reserve.shortage_steps]
            steps_mw = np.diff([*reached_mw, short_mw], axis=0, prepend=0)
            priced += zip((usd for _, usd in reserve.shortage_curve), steps_mw, strict=True)
        return priced

    def priced_overloads(self, system: System) -> list[tuple[float, Floats]]:
        """The $/MWh of each step of overload, and by period its MW over all limits."""
        after_mw = system.flow_limits.each_overload_mw(self.flow_mw)
        over_mw = np.vstack([self.overload_mw(system), *after_mw])
        curve = (*system.overload_steps, (np.inf, system.overload_usd_per_mwh))
        reached_mw = [np.minimum(over_mw, end_mw).sum(axis=0) for end_mw, _ in curve]
        steps_mw = np.diff(reached_mw, axis=0, prepend=0)
        return [(usd, mw) for (_, usd), mw in zip(curve, steps_mw, strict=True)]

    def overload_mw(self, system: System) -> Floats:
        """By branch, then interface."""
        network, (forward_mw, reverse_mw) = system.network, self.interface_limit_mw
        across_mw = network.interface_signs @ self.flow_mw
        of_branches = np.abs(self.flow_mw) - network.limit_mw[:, None]
        of_interfaces = np.maximum(across_mw - forward_mw, -across_mw - reverse_mw)
        return np.vstack([of_branches, of_interfaces]).clip(0)


def output_mw(of: Mapping[str, Floats]) -> Floats:
    """Net output of every provider, from a schedule's fields."""
    return np.vstack([of["thermal_mw"], of["renewable_mw"], of["discharge_mw"] - of["charge_mw"]])


def as_reliability(of: Mapping[str, Floats]) -> dict[str, Floats]:
    """The fields in which one schedule holds another as its reliability schedule."""
    names = ("unserved_mw", "surplus_mw", "loss_mw", "flow_mw")
    held = {f"reliability_{name}": of[name] for name in names}
    return held | {"forecast_mw": of["demand_mw"], "reliability_mw": output_mw(of)}


@dataclass(frozen=True, eq=False)
class Prices(_OverTime):
    """In $/MWh, by bus or by reserve product. A flag marks a price that is not unique."""

    energy: Annotated[Floats, "buses"]
    # The parts of `energy` that are due to line limits, and to losses.
    congestion: Annotated[Floats, "buses"]
    loss: Annotated[Floats, "buses"]
    reserve: Annotated[Floats, "reserves"]
    energy_not_unique: Annotated[Flags, "buses"]
    reserve_not_unique: Annotated[Flags, "reserves"]
    # These have no rows in a design that has no reliability schedule.
    reliability: Annotated[Floats, "buses"]
    reliability_not_unique: Annotated[Flags, "buses"]
    # In a trial alone: times a bus's shift factor, its part in that bus's price.
    limits: Annotated[Floats, "flow_limits"]

    def with_reliability(self, usd_per_mwh: Floats, not_unique: Flags) -> "Prices":
        return replace(self, reliability=usd_per_mwh, reliability_not_unique=not_unique)


@dataclass(frozen=True, eq=False)
class Clearing(Shared):
    """One cleared gate, over its whole window."""

    gate: Gate
    schedule: Schedule
    prices: Prices
    # "kept" means that nothing was new, so the previous schedule and prices hold.
    status: Status
    # The objective, with look-ahead and penalties, and a proven bound on it. NaN when kept.
    objective_usd: float
    bound_usd: float
    violations: tuple[str, ...] = ()
    # The duality gap that column generation left in convex hull prices; NaN under other rules.
    pricing_gap_usd: float = nan
    # Each unit and period that a residual commitment added to the forward market's.
    residual_on: Sequence[Sequence[int]] = ()
    # What one more tonne under the carbon cap would save, with the commitment held. NaN if none.
    carbon_usd_per_t: float = nan
    # Whether the prices are duals with the thermal units' commitment fixed, and nothing else.
    fixes_commitment_only: bool = False

    @property
    def gap_usd(self) -> float:
        return 0.0 if self.status == "kept" else max(self.objective_usd - self.bound_usd, 0.0)

    def binding(self) -> "Clearing":
        """This clearing without its look-ahead, in arrays of its own."""
        periods = self.gate.binding.periods
        schedule = self.schedule.map(lambda array: array[..., :periods].copy())
        prices = self.prices.map(lambda array: array[..., :periods].copy())
        return replace(self, schedule=schedule, prices=prices)


def upward_reserve_mw(market: Market, schedule: Schedule) -> Floats:
    """By thermal unit, without flexible ramp."""
    reserves = market.system.reserves
    up = [at for at, r in enumerate(reserves) if r.direction == "up" and r.service != FLEXIBLE_RAMP]
    held_mw: Floats = schedule.reserve_mw[up, : len(market.fleet)].sum(axis=0)
    return held_mw


def spare_adequacy_mw(market: Market, schedule: Schedule) -> Floats:
    """Each thermal unit's adequacy capacity above its minimum, less its upward reserve."""
    fleet, held_mw = market.fleet, upward_reserve_mw(market, schedule)
    return (fleet.adequacy_mw - fleet.min_mw)[:, None] - held_mw


def beyond_adequacy_mw(market: Market, schedule: Schedule) -> Floats:
    """How far each running unit's energy schedule passes its spare adequacy capacity."""
    above_mw = schedule.thermal_mw - market.fleet.min_mw[:, None]
    return (above_mw - spare_adequacy_mw(market, schedule)) * schedule.on


def awards_mw(market: Market, schedule: Schedule) -> Floats:
    """Each thermal unit's reliability award, which never includes its minimum output."""
    if not schedule.reliability_mw.any():
        return np.zeros_like(schedule.thermal_mw)
    adequate_mw = market.fleet.min_mw[:, None] + spare_adequacy_mw(market, schedule).clip(0)
    unpaid_mw = np.maximum(schedule.thermal_mw, adequate_mw)
    awarded_mw: Floats = np.maximum(schedule.reliability_mw[: len(unpaid_mw)] - unpaid_mw, 0)
    return awarded_mw


def offered_usd_per_h(market: Market, schedule: Schedule) -> Floats:
    """By thermal unit: what its reliability award costs at its own offer."""
    return market.fleet.reliability_usd_per_mwh[:, None] * awards_mw(market, schedule)


def paid_mw(market: Market, schedule: Schedule) -> Floats:
    """By provider: what earns the reliability price.

    In an integrated stage a MW of physical energy also meets the forecast, so the energy price
    falls short of the marginal offer by the reliability price. That energy is paid both.
    """
    system, mw = market.system, np.zeros_like(schedule.output_mw)
    if system.reliability is not None and system.reliability.method == "integrated":
        mw = np.minimum(schedule.output_mw, schedule.reliability_mw)
    mw[system.thermal] += awards_mw(market, schedule)
    return mw


def pay_usd_per_h(market: Market, schedule: Schedule, prices: Prices) -> Floats:
    """By provider: what it is paid at the reliability price."""
    if market.system.reliability is None:
        return np.zeros_like(schedule.output_mw)
    return paid_mw(market, schedule) * prices.reliability[market.system.provider_bus]

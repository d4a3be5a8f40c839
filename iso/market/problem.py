"""Everything that one gate's clearing depends on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from gateclosure.cases.case import Case
from gateclosure.cases.profile import HOUR_MINUTES, Flags, Floats, Ints
from gateclosure.common.sharing import Shared
from gateclosure.iso.design.gates import Gate
from gateclosure.iso.design.stage import Stage
from gateclosure.iso.market.bids import VirtualBids
from gateclosure.iso.market.fleet import Fleet, column
from gateclosure.iso.market.schedule import Schedule
from gateclosure.iso.market.system import Market

# The equal steps, from empty to full, of a store's curve of value.
VALUE_STEPS = 10


@dataclass(frozen=True, eq=False)
class State:
    """The system at the start of a period. NaN leaves a status, an output or a level free."""

    on: Annotated[Floats, "thermal_units"]
    # How long each unit has been on, or off.
    status_minutes: Annotated[Floats, "thermal_units"]
    output_mw: Annotated[Floats, "thermal_units"]
    stored_mwh: Annotated[Floats, "storage"]

    @classmethod
    def initial(cls, case: Case) -> "State":
        status_h, stores = column(case.thermal_units, "initial_status_h"), case.storage
        return cls(
            on=np.where(np.isnan(status_h), np.nan, status_h > 0),
            status_minutes=np.where(np.isnan(status_h), np.inf, np.abs(status_h) * HOUR_MINUTES),
            output_mw=np.where(status_h < 0, 0.0, column(case.thermal_units, "initial_mw")),
            stored_mwh=np.where(column(stores, "cyclic"), np.nan, column(stores, "initial_mwh")),
        )

    def after(
        self, on: Floats, output_mw: Floats, stored_mwh: Floats, step_minutes: int
    ) -> "State":
        """The state once the periods of `on` have passed, ending at the given output and charge."""
        last = on[:, -1]
        steps = np.cumprod(on[:, ::-1] == last[:, None], axis=1).sum(axis=1)
        unbroken = (steps == on.shape[1]) & (np.isnan(self.on) | (self.on == last))
        status_minutes = steps * step_minutes + np.where(unbroken, self.status_minutes, 0)
        return State(last, status_minutes, output_mw * last, stored_mwh)

    def above_mw(self, fleet: Fleet, step_h: float) -> Floats:
        """Output above minimum, rid of the solver noise that would delay a stop by a period."""
        above_mw = np.clip(self.output_mw - fleet.min_mw, 0, fleet.range_mw)
        last_mw, ramp_mw = fleet.last_step_mw(step_h), fleet.ramp_down_mw(step_h)
        steps = np.round((above_mw - last_mw) / np.where(ramp_mw > 0, ramp_mw, np.inf))
        just_in_time_mw = last_mw + np.maximum(steps, 0) * ramp_mw
        return np.where(np.abs(above_mw - just_in_time_mw) < 1e-5, just_in_time_mw, above_mw)


@dataclass(frozen=True, eq=False)
class Limits:
    """What a stage may do with each thermal unit in each period."""

    must_be_on: Annotated[Flags, "thermal_units"]
    may_be_on: Annotated[Flags, "thermal_units"]
    may_start: Annotated[Flags, "thermal_units"]
    may_stop: Annotated[Flags, "thermal_units"]
    # Units whose commitment this stage decides at all.
    committable: Annotated[Flags, "thermal_units"]
    # The previous commitment, which meets these limits; None before the first market.
    previous_on: Annotated[Flags | None, "thermal_units"]
    # Lowers a unit in time for a stop that lies beyond the window.
    most_above_mw: Annotated[Floats, "thermal_units"]
    # Output of units that are off, on their way to or from their minimum.
    transition_mw: Annotated[Floats, "thermal_units"]
    # In service and past its minimum down time, so able to hold reserve while off.
    on_call: Annotated[Flags, "thermal_units"]
    # What is available above the minimum, for output and reserve together.
    room_mw: Annotated[Floats, "thermal_units"]
    # These hold a stage to what follows it. By store and period, NaN leaves the charge free.
    least_above_mw: Annotated[Floats | None, "thermal_units"] = None
    pinned_mwh: Annotated[Floats | None, "storage"] = None


@dataclass(frozen=True, eq=False)
class Tangents:
    """The flows around which one schedule's losses are made linear."""

    # By tangent, line and period.
    flow_mw: Floats
    # By island and period. Losses equal the last tangent here, and elsewhere are above them all.
    exact: Flags
    # By island and period: what is added to the losses of every tangent.
    offset_mw: Floats | float = 0.0

    @property
    def slots(self) -> int:
        """With room to spare, so that another tangent seldom needs another model."""
        return max(8, 1 << (len(self.flow_mw) - 1).bit_length())


@dataclass(frozen=True, eq=False)
class Forward:
    """The cleared forward market that a residual commitment adds to."""

    market: Market
    schedule: Schedule


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Equally likely outcomes, by row, scenario and period."""

    # The units that have one commitment for them all.
    slow: Annotated[Flags, "thermal_units"]
    available_mw: Annotated[Floats, "renewables"]
    minimum_mw: Annotated[Floats, "renewables"]
    demand_mw: Annotated[Floats, "loads"]

    def problems(self, problem: "StageProblem") -> list["StageProblem"]:
        """The problem as it would be in each scenario."""
        series = (x.swapaxes(0, 1) for x in (self.available_mw, self.minimum_mw, self.demand_mw))
        return [
            replace(problem, available_mw=most, minimum_mw=least, demand_mw=load, scenarios=None)
            for most, least, load in zip(*series, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Structure(Shared):
    """What shapes a gate's matrices. The builder sees no more, so equal ones compile alike."""

    market: Market
    stage: Stage
    periods: int
    step_minutes: int
    # By thermal unit: the stage decides its commitment; its status, or its output, begins free.
    committable: Flags
    free_status: Flags
    free_output: Flags
    # By store: the periods after which it is back at a level that the stage chooses, or else 0.
    cycle_periods: Ints
    one_way_periods: int
    virtual_bids: VirtualBids | None
    forward: Forward | None
    # How many tangents to the losses it has rows for.
    tangent_slots: int
    reliability: "Structure | None"

    def _key(self) -> tuple[object, ...]:
        return tuple(x.tobytes() if isinstance(x, np.ndarray) else x for x in vars(self).values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@dataclass(frozen=True, eq=False)
class StageProblem(Shared):
    """The offers, starting state, forecasts and limits on which one gate is cleared.

    Each array names its leading axes, for reordering.py. Its last axis is mostly the period.
    """

    gate: Gate
    market: Market
    state: State
    limits: Limits
    available_mw: Annotated[Floats, "renewables"]
    minimum_mw: Annotated[Floats, "renewables"]
    demand_mw: Annotated[Floats, "loads"]
    requirement_mw: Annotated[Floats, "reserves"]
    # State of charge to reach by the end of each period.
    stored_floor_mwh: Annotated[Floats, "storage"]
    # By store and step: what a MWh is worth at the window's end.
    stored_value_usd_per_mwh: Annotated[Floats, "storage"]
    # By energy-limited unit: what it may use, in the window's first period of each day.
    allowance_mwh: Annotated[Floats, "limited"]
    # The schedule that ties are broken towards.
    previous: Schedule | None
    virtual_bids: VirtualBids | None = None
    # The ISO's forecast of each load. With it, the stage has a reliability schedule too.
    forecast_mw: Annotated[Floats | None, "loads"] = None
    # Holds, by unit and period, whether the energy schedule passes the adequacy capacity.
    beyond_adequacy: Annotated[Flags | None, "thermal_units"] = None
    forward: Forward | None = None
    # One for each of the stage's schedules, in a design with losses.
    tangents: tuple[Tangents, ...] = ()
    # A trial is not published, and its prices include those of the flow limits.
    is_trial: bool = False
    # With these, slow units are committed for them, and not for the series above.
    scenarios: Scenarios | None = None

    @cached_property
    def structure(self) -> Structure:
        stage, window = self.gate.stage, self.gate.window
        return Structure(
            market=self.market,
            stage=stage,
            periods=window.periods,
            step_minutes=window.step_minutes,
            committable=self.limits.committable,
            free_status=np.isnan(self.state.on),
            # It shapes only flexible ramp, which real time does not buy.
            free_output=np.isnan(self.state.output_mw) & (not stage.real_time),
            cycle_periods=np.isnan(self.state.stored_mwh) * self.gate.binding.periods,
            one_way_periods=self.gate.one_way_periods,
            virtual_bids=self.virtual_bids,
            forward=self.forward,
            tangent_slots=self.tangents[0].slots if self.tangents else 0,
            reliability=None if self.forecast_mw is None else self.for_reliability.structure,
        )

    @cached_property
    def for_reliability(self) -> "StageProblem":
        """The problem that the reliability schedule must solve, on the same commitment."""
        assert self.forecast_mw is not None
        return replace(
            self,
            gate=replace(self.gate, stage=replace(self.gate.stage, curtailment_usd_per_mwh=0.0)),
            market=self.market.without_energy_prices,
            demand_mw=self.forecast_mw,
            forecast_mw=None,
            virtual_bids=None,
            tangents=self.tangents[1:],
        )

    @property
    def is_sequential(self) -> bool:
        """Whether a residual commitment follows the forward market."""
        rule = self.market.system.reliability
        return self.forecast_mw is not None and rule is not None and rule.method == "sequential"

    def committed(self, on: Floats) -> "StageProblem":
        """With the commitment held."""
        limits = replace(self.limits, must_be_on=on > 0, may_be_on=on > 0, previous_on=None)
        return replace(self, limits=limits)

    @cached_property
    def weights(self) -> Floats:
        """How many times each period counts. A period that spans several weights has their mean."""
        window, steps = self.gate.window, self.market.system.period_weights
        if not steps:
            return np.ones(window.periods)
        from_h, weights = np.transpose(steps)
        at_h = (np.arange(window.start_minute, window.end_minute) + 0.5) / HOUR_MINUTES
        by_minute = weights[np.searchsorted(from_h, at_h) - 1]
        means: Floats = by_minute.reshape(window.periods, -1).mean(axis=1)
        return means

    @cached_property
    def initial_above_mw(self) -> Floats:
        return self.state.above_mw(self.market.fleet, self.gate.window.step_h)

    @property
    def thermal_capacity_mw(self) -> Floats:
        """By unit and period: what is available, for output and reserve together."""
        return self.market.fleet.min_mw[:, None] + self.limits.room_mw

    @property
    def unit_traits(self) -> Floats:
        """Columns that tell apart thermal units with the same offer, state and limits."""
        traits: list[Flags | Floats] = [self.limits.on_call]
        if len(limited := self.market.fleet.energy_limited):
            traits.append(np.eye(len(self.market.fleet))[:, limited] @ self.allowance_mwh.round(5))
        if self.beyond_adequacy is not None:
            traits.append(self.beyond_adequacy)
        if self.forward is not None:
            offers = [replace(unit, name="") for unit in self.forward.market.fleet.units]
            schedule = self.forward.schedule
            traits.append(np.array([[offers.index(offer)] for offer in offers], dtype=float))
            traits += [mw[: len(offers)].round(5) + 0.0 for mw in schedule.reserve_mw]
            traits.append(schedule.thermal_mw.round(5) + 0.0)
        return np.hstack(traits, dtype=float)

    @cached_property
    def point_demand_mw(self) -> Floats:
        system = self.market.system
        demand: Floats = self.demand_mw[system.point_load] * system.point_share[:, None]
        return demand

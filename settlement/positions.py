"""Each participant's position over the whole day after each settlement, and what it costs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gateclosure.cases.profile import Flags, Floats
from gateclosure.iso.design.stage import Stage
from gateclosure.iso.market.fleet import Fleet
from gateclosure.iso.market.schedule import Prices, Schedule
from gateclosure.iso.operation.operator import ClearedDay


@dataclass(frozen=True, eq=False)
class Position:
    """At the day's shortest step. Periods that the stage did not clear keep the last values."""

    stage: Stage
    schedule: Schedule
    prices: Prices
    # By period: whether the stage cleared it.
    cleared: Flags
    opens_day: bool


@dataclass(frozen=True, eq=False)
class Costs:
    """In dollars, by thermal unit and period."""

    variable: Floats
    no_load: Floats
    start: Floats
    stop: Floats

    @property
    def fixed(self) -> Floats:
        return self.no_load + self.start + self.stop

    @property
    def total(self) -> Floats:
        return self.variable + self.fixed


def positions_by_stage(day: ClearedDay) -> list[Position]:
    """One position per stage. The last is what was delivered, at the last price computed."""
    stages = {clearing.gate.stage.name: clearing.gate.stage for clearing in day.settled}
    positions: list[Position] = []
    for stage in sorted(stages.values(), key=lambda x: (x.real_time, x.repeats, x.gate_h)):
        position, cleared = None, np.zeros(day.window.periods, dtype=bool)
        if positions:
            schedule, prices = positions[-1].schedule, positions[-1].prices
            position = Position(stage, schedule.map(np.copy), prices.map(np.copy), cleared, False)
        for clearing in day.settled:
            if clearing.gate.stage.name != stage.name:
                continue
            times = clearing.gate.window.step_minutes // day.window.step_minutes
            schedule, prices = clearing.schedule.repeated(times), clearing.prices.repeated(times)
            position = position or Position(stage, schedule, prices, cleared, True)
            periods = day.window.slice_of(clearing.gate.binding)
            position.schedule.overwrite(periods, schedule)
            position.prices.overwrite(periods, prices)
            cleared[periods] = True
        assert position is not None
        if positions:
            _keep_idle_awards(day, positions[-1], position)
        positions.append(position)
    return positions


def _keep_idle_awards(day: ClearedDay, before: Position, position: Position) -> None:
    """An award stands through a stage that does not buy its product."""
    registry = day.market.registry
    idle = np.setdiff1d(np.arange(len(registry.reserves)), registry.products_of(position.stage))
    position.schedule.reserve_mw[idle] = before.schedule.reserve_mw[idle]
    position.prices.reserve[idle] = before.prices.reserve[idle]


def chosen_positions(
    day: ClearedDay, positions: Sequence[Position], stages: Sequence[str]
) -> list[Position]:
    """The positions if only these stages trade. Delivery is the same whatever came before it."""
    chosen: list[Position] = []
    for at, position in enumerate(positions):
        if position.stage.name not in stages:
            continue
        follows_one_left_out, is_delivery = len(chosen) < at, at == len(positions) - 1
        if follows_one_left_out and not is_delivery:
            nothing = replace(position, schedule=position.schedule.map(np.zeros_like))
            before = chosen[-1] if chosen else nothing
            schedule, left = position.schedule.map(np.copy), ~position.cleared
            for name, array in schedule.arrays().items():
                array[..., left] = getattr(before.schedule, name)[..., left]
            position = replace(position, schedule=schedule, prices=position.prices.map(np.copy))
            _keep_idle_awards(day, before, position)
        chosen.append(position)
    return chosen


def thermal_costs(day: ClearedDay, schedule: Schedule, fleet: Fleet | None = None) -> Costs:
    """At the day's offers, or at the costs of another `fleet`."""
    fleet = day.market.fleet if fleet is None else fleet
    step_h, state, on = day.window.step_h, day.state, schedule.on
    start, stop = fleet.switching_usd(on, state.on, state.status_minutes, day.window.step_minutes)
    variable, no_load = fleet.running_usd_per_h(on, schedule.thermal_mw, day.window)
    return Costs(variable * step_h, no_load * step_h, start, stop)

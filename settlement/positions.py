"""Everyone's position for the whole day after each market, and what that market pays for it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np

from gateclosure.cases.profile import Flags, Floats
from gateclosure.iso.design.stage import Stage
from gateclosure.iso.market.fleet import Fleet
from gateclosure.iso.market.schedule import Clearing, Prices, Schedule, pay_usd_per_h
from gateclosure.iso.operation.operator import ClearedDay

# Anything smaller is solver noise, which must not attract a whole hour's uplift.
NOISE_MW = 1e-3
_Arrays = TypeVar("_Arrays", Schedule, Prices)


class Costs(NamedTuple):
    """Thermal units' costs in dollars, by unit and period."""

    running: Floats
    # The part of `running` that is no-load cost.
    no_load: Floats
    # Starts and stops, each in the period in which the status changes.
    switching: Floats
    total: Floats


def thermal_costs(day: ClearedDay, schedule: Schedule, fleet: Fleet | None = None) -> Costs:
    """What a schedule costs at the day's offers, or at the costs of another `fleet`."""
    fleet = day.market.fleet if fleet is None else fleet
    step_h, state, on = day.window.step_h, day.state, schedule.on
    start, stop = fleet.switching_usd(on, state.on, state.status_minutes, day.window.step_minutes)
    variable, no_load = fleet.running_usd_per_h(on, schedule.thermal_mw, day.window)
    running = (variable + no_load) * step_h
    return Costs(running, no_load * step_h, start + stop, running + start + stop)


@dataclass(frozen=True, eq=False)
class Position:
    """The day's schedule and prices once a stage is over. The stage settles the change in it.

    Arrays are at the day's shortest step. Where the stage did not clear, earlier values stand.
    """

    day: ClearedDay
    stage: Stage
    opens_day: bool
    # The stage's own result, at its own step, with all of its gates joined into one.
    clearing: Clearing
    schedule: Schedule
    prices: Prices
    # By period: whether the stage cleared it.
    cleared: Flags
    # The schedule that was settled last. Before the first settlement it is zero.
    before: Schedule

    @cached_property
    def costs(self) -> Costs:
        return thermal_costs(self.day, self.schedule)

    @property
    def energy_usd(self) -> Floats:
        """By provider and period: the pay for the change in output."""
        price = self.prices.energy[self.day.market.system.provider_bus]
        return (self.schedule.output_mw - self.before.output_mw) * price * self.day.window.step_h

    @property
    def reserve_usd(self) -> Floats:
        """By provider and period: the pay for the change in reserve, and for reliability."""
        added_mw = self.schedule.reserve_mw - self.before.reserve_mw
        usd_per_h: Floats = (added_mw * self.prices.reserve[:, None]).sum(axis=0)
        if self.opens_day:
            usd_per_h += pay_usd_per_h(self.day.market, self.schedule, self.prices)
        return usd_per_h * self.day.window.step_h

    @property
    def load_usd_per_mwh(self) -> Floats:
        """Each load's price, which is the mean of its buses' prices, weighted by its shares."""
        system = self.day.market.system
        return system.by_load(self.prices.energy[system.point_bus] * system.point_share[:, None])


def positions_by_stage(day: ClearedDay) -> list[Position]:
    """The position after each market. The last is what was delivered, at the last prices."""
    gates = defaultdict(list)
    for clearing in day.settled:
        gates[clearing.gate.stage.name].append(clearing)
    own = [_stage_alone(day, clearings) for clearings in gates.values()]
    own.sort(key=lambda x: (x.stage.real_time, x.stage.repeats, x.stage.gate_h))
    return list(accumulate(own, _laid_over))


def chosen_positions(positions: Sequence[Position], stages: Sequence[str]) -> list[Position]:
    """The positions if only these stages trade. Delivery is the same whatever came before it."""
    chosen = [replace(positions[0], schedule=positions[0].before)]
    for position in (x for x in positions[:-1] if x.stage.name in stages):
        chosen.append(_laid_over(chosen[-1], position))
    if positions[-1].stage.name in stages:
        chosen.append(replace(positions[-1], before=chosen[-1].schedule))
    return chosen[1:]


def _stage_alone(day: ClearedDay, clearings: Sequence[Clearing]) -> Position:
    """One stage's gates as a position, whose values mean nothing yet where it did not clear."""
    gate = clearings[0].gate
    window = replace(gate.binding, end_minute=clearings[-1].gate.binding.end_minute)
    schedule = Schedule.joined([clearing.schedule for clearing in clearings])
    prices = Prices.joined([clearing.prices for clearing in clearings])
    own = replace(
        clearings[0], gate=replace(gate, binding=window), schedule=schedule, prices=prices
    )
    at = (np.arange(*day.window.span) - window.start_minute) // window.step_minutes
    schedule = schedule.map(lambda array: array.take(at, axis=-1, mode="clip"))
    prices = prices.map(lambda array: array.take(at, axis=-1, mode="clip"))
    cleared, nothing = (at >= 0) & (at < window.periods), schedule.map(np.zeros_like)
    return Position(day, gate.stage, gate.opens_day, own, schedule, prices, cleared, nothing)


def _laid_over(last: Position, new: Position) -> Position:
    """`new`, with what `last` had in the periods and reserve products that it did not trade."""

    def laid(under: _Arrays, over: _Arrays) -> _Arrays:
        pairs = over.arrays().items()
        return replace(over, **{x: np.where(new.cleared, own, vars(under)[x]) for x, own in pairs})

    schedule, prices = laid(last.schedule, new.schedule), laid(last.prices, new.prices)
    system = new.day.market.system
    idle = np.setdiff1d(np.arange(len(system.reserves)), system.products_of(new.stage))
    schedule.reserve_mw[idle] = last.schedule.reserve_mw[idle]
    prices.reserve[idle] = last.prices.reserve[idle]
    return replace(new, schedule=schedule, prices=prices, before=last.schedule)


def load_basis(consumption: Floats) -> Floats:
    """The weights by which loads share a cost. In a period with no consumption they are equal."""
    return np.where(consumption.sum(axis=0) > 0, consumption, 1.0)


class Netting(NamedTuple):
    """Nets amounts over each owner's rows, and over each block of periods.

    Its methods take and give arrays by row and period. `SettlementView.netting` makes one.

    Attributes:
        owners: By row. A blank owner stands alone, and so does every row if none are given.
        periods: How many periods make a block.
    """

    owners: Sequence[str]
    periods: int

    def totals(self, values: Floats) -> Floats:
        """Replace each value by the sum over its owner's rows and its block of periods.

        Args:
            values: The amounts to add up.
        """
        blocks = values.shape[1] // self.periods
        summed = values.reshape(len(values), blocks, self.periods).sum(axis=2)
        owners = np.array(self.owners)
        for owner in set(self.owners) - {""}:
            summed[owners == owner] = summed[owners == owner].sum(axis=0)
        return np.repeat(summed, self.periods, axis=1)

    def shared_out(self, net: Floats, parts: Floats) -> Floats:
        """Share each total in `net` among those of its `parts` that have the same sign.

        Args:
            net: Amounts that are the same across each owner's rows and each block.
            parts: What they are shared out in proportion to.
        """
        weights = np.maximum(np.sign(net) * parts, 0)
        whole = self.totals(weights)
        shares: Floats = net * (weights / np.where(whole > 0, whole, 1))
        return shares

    def excess_mw(self, mw: Floats) -> Floats:
        """The net amount where that is positive, shared among the rows that caused it.

        Args:
            mw: The MW to net, such as what producers sold minus what they now have.
        """
        net_mw = self.totals(mw)
        return self.shared_out(np.where(net_mw > NOISE_MW, net_mw, 0), mw)

    def by_row(self) -> "Netting":
        """The same netting over time, with no row offsetting another."""
        return Netting((), self.periods)


def row_shares(weights: Floats) -> Floats:
    """Weights of zero or more, scaled to add up to 1 in each row that has any."""
    totals = weights.sum(axis=1, keepdims=True)
    shares: Floats = weights / np.where(totals > 0, totals, 1)
    return shares

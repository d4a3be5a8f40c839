"""Schedules under audit, with the audit's own reading of the offers and the network.

A check costs little more for many periods than for a few. So the gates of one stage can be audited
together, with each gate's periods laid after those of the last.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gateclosure.cases.grid import BASE_MVA
from gateclosure.cases.profile import Flags, Floats, Profile
from gateclosure.iso.design.gates import Window
from gateclosure.iso.market.problem import StageProblem, State
from gateclosure.iso.market.schedule import Schedule
from gateclosure.iso.market.system import Market, System

# (the rule, the name of each row, by how much each row and period breaks it)
Checks: TypeAlias = Iterator[tuple[str, Sequence[str], Floats | Flags]]
_Record = TypeVar("_Record")


class Periods:
    """The periods of some windows of equal length and step, laid end to end."""

    def __init__(self, windows: Sequence[Window]) -> None:
        self.step_minutes, self.step_h = windows[0].step_minutes, windows[0].step_h
        self._shape = len(windows), windows[0].periods
        # For each period: which window it is in, its place there, and when it begins.
        self.window, self.place = np.indices(self._shape).reshape(2, -1)
        starts = np.array([window.start_minute for window in windows])
        self.minute = starts[self.window] + self.place * self.step_minutes

    def by_window(self, values: Floats) -> Floats:
        """The values with their last axis split in two: the window, and the place in it."""
        return values.reshape(*values.shape[:-1], *self._shape)

    def before(self, first: Floats, values: Floats | Flags) -> Floats:
        """Each period's previous value. `first` has a column for what came before each window."""
        previous = np.empty(values.shape)
        previous[:, 1:], previous[:, :: self._shape[1]] = values[:, :-1], first
        return previous


class _Joined:
    """Any array of some records, with one's periods after the other's."""

    def __init__(self, records: Sequence[object]) -> None:
        self._records = records

    def __getattr__(self, field: str) -> Any:
        arrays = [getattr(each, field) for each in self._records]
        if arrays[0] is None:
            return None
        join = np.stack if arrays[0].ndim == 1 else np.concatenate
        setattr(self, field, values := join(arrays, axis=-1))
        return values


def joined(records: Sequence[_Record]) -> _Record:
    """The records as one, for reading their arrays. One with no periods gets a column each."""
    return cast(_Record, _Joined(records))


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
        self, field: str, periods: Periods, absent: float = 0.0, *, least: bool = False
    ) -> Floats:
        """A series' mean, or its least value, in each period. A column if nobody has it."""
        if field not in self._series:
            found = ((row, getattr(each, field)) for row, each in enumerate(self._records))
            self._series[field] = [(row, series) for row, series in found if series is not None]
        given = self._series[field]
        values = np.full((len(self._records), len(periods.minute) if given else 1), absent)
        fives = periods.minute[:, None] + np.arange(0, periods.step_minutes, 5)
        for row, series in given:
            inside = series.mw[fives // series.step_minutes]
            values[row] = inside.min(axis=1) if least else inside.mean(axis=1)
        return values


class Offers:
    """A day's offers as they were submitted."""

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

    def available_mw(self, periods: Periods) -> Floats:
        return np.minimum(
            self.units.max_mw, self.units.over("available_mw", periods, np.inf, least=True)
        )

    def energy_usd_per_h(
        self, output_mw: Floats, periods: Periods, least: float = -np.inf
    ) -> Floats:
        """By period, over all units, at prices of at least `least`."""
        unit, from_mw, to_mw, price = self._blocks.swapaxes(0, 1)
        rows = unit[:, 0].astype(int)
        used_mw = output_mw[rows].clip(from_mw, to_mw) - from_mw
        price = price + self.units.over("added_usd_per_mwh", periods)[rows]
        usd_per_h: Floats = (used_mw * price.clip(least)).sum(axis=0)
        return usd_per_h

    def start_usd(self, off_minutes: Floats) -> Floats:
        """By period: the cost of starts after these times off. NaN is no start."""
        unit, from_minutes, to_minutes, usd = self._tiers.swapaxes(0, 1)
        minutes = off_minutes[unit[:, 0].astype(int)]
        return np.asarray((usd * ((from_minutes <= minutes) & (minutes < to_minutes))).sum(axis=0))


_OFFERS: WeakKeyDictionary[Market, Offers] = WeakKeyDictionary()


def offers_of(market: Market) -> Offers:
    return _OFFERS.get(market) or _OFFERS.setdefault(market, Offers(market))


class Grid:
    """The network, the loads' shares and reserve eligibility, worked out from the case's rows."""

    def __init__(self, system: System) -> None:
        buses, lines, links = system.network.buses, system.network.lines, system.network.links
        self.bus_names = [bus.name for bus in buses]
        self.branch_names = [each.name for each in lines] + [each.name for each in links]
        self.lines, self.is_line = Columns(lines), np.arange(len(self.branch_names)) < len(lines)
        self.links, self.link_names = Columns(links), [each.name for each in links]
        interfaces = system.network.interfaces
        self._interfaces, self.interface_names = Columns(interfaces), [x.name for x in interfaces]
        branch = {name: row for row, name in enumerate(self.branch_names)}
        self._members = [
            [[branch[name] for name in names] for names in (x.branches, x.reversed_branches)]
            for x in interfaces
        ]
        # What each line would carry between equal angles.
        shift = np.pi / 180 * self.lines.phase_shift_degrees
        self.shifted_mw = -BASE_MVA * shift / self.lines.reactance_pu
        number = {name: row for row, name in enumerate(self.bus_names)}

        def at(names: list[str]) -> sparse.csr_array:
            """A column for each name, with a one in the row of that bus."""
            rows = np.array([number[name] for name in names], dtype=int)
            return sparse.csr_array(sparse.eye_array(len(buses), format="csc")[:, rows])

        points = [
            (load, bus, shares[bus] / sum(shares.values()))
            for load, shares in enumerate(system.load_buses)
            for bus in sorted(shares)
            if shares[bus] > 0
        ]
        self.point_load = np.array([load for load, _, _ in points])
        self.point_names = [system.load_names[load] for load in self.point_load]
        self.point_share = np.array([[share] for _, _, share in points])
        self.provider_names = [name for name, _, _ in system.sites]
        providers, loads = at([s[2] for s in system.sites]), at([p[1] for p in points])
        ends = at([b.from_bus for b in lines + links]) - at([b.to_bus for b in lines + links])
        self._link_ends = at([b.to_bus for b in links]), at([b.from_bus for b in links])
        # Times the providers' output, the load served and the flows: what is left at each bus.
        self.balance = sparse.hstack([providers, -loads, -ends], format="csr")

        # By product: the providers that may hold it, and the load points that it covers.
        self.eligible = np.zeros((len(system.reserves), len(system.sites), 1), dtype=bool)
        self.covered = np.zeros((len(system.reserves), len(points)))
        for row, reserve in enumerate(system.reserves):
            inside = {bus.name for bus in buses if bus.zone in (reserve.zones or [bus.zone])}
            named = set(reserve.eligible or system.thermal_names)
            named |= set(system.storage_names if reserve.includes_storage else ())
            self.eligible[row, :, 0] = [
                bus in inside and (name in named or technology in reserve.eligible)
                for name, technology, bus in system.sites
            ]
            self.covered[row] = [bus in inside for _, bus, _ in points]

        ends = ends[:, : len(lines)]
        islands, island = connected_components(abs(ends) @ abs(ends).T)
        self.in_island = (island == np.arange(islands)[:, None]).astype(float)
        self.line_in_island = self.in_island @ abs(ends) / 2
        # Each island's first bus has an angle of zero.
        self._ends = ends[np.setdiff1d(np.arange(len(buses)), self.in_island.argmax(axis=1))]
        susceptance = 1 / self.lines.reactance_pu
        # Maps line flows to the part of each that no set of bus angles explains.
        loops = null_space(ends.toarray() * susceptance.T) if lines else np.zeros((0, 0))
        self.unexplained = loops @ loops.T

        self._emergency_mw = np.array([[b.emergency_limit_mw or b.limit_mw] for b in lines])
        self._outages, chosen = [], system.contingencies
        for lost, line in enumerate(lines if chosen else ()):
            kept = np.arange(len(lines)) != lost
            if isinstance(chosen, tuple) and line.name not in chosen:
                continue
            if connected_components(abs(ends[:, kept]) @ abs(ends[:, kept]).T)[0] == islands:
                per_angle = sparse.diags_array(susceptance[:, 0] * kept) @ self._ends.T
                # Reactances that cancel out split the network too.
                with suppress(RuntimeError):
                    angles = splu(sparse.csc_array(self._ends @ per_angle))
                    self._outages += [(per_angle, angles, self.shifted_mw * kept[:, None])]

    def overload_mw(self, flow_mw: Floats) -> Floats:
        return np.maximum(np.abs(flow_mw[self.is_line]) - self.lines.limit_mw, 0)

    def link_loss_mw(self, flow_mw: Floats) -> Floats:
        """By bus and period: what was sent to it over links, and did not arrive."""
        sent_mw, (to_bus, from_bus) = flow_mw[~self.is_line], self._link_ends
        lost_mw = np.abs(sent_mw) - np.abs(sent_mw) * self.links.efficiency
        at_buses: Floats = to_bus @ (lost_mw * (sent_mw > 0)) + from_bus @ (lost_mw * (sent_mw < 0))
        return at_buses

    def link_excess_mw(self, flow_mw: Floats, periods: Periods) -> Floats:
        return _excess_mw(self.links, flow_mw[~self.is_line], periods)

    def interface_overload_mw(self, flow_mw: Floats, periods: Periods) -> Floats:
        if not self._members:
            return flow_mw[:0]
        across_mw = [flow_mw[add].sum(0) - flow_mw[less].sum(0) for add, less in self._members]
        return _excess_mw(self._interfaces, np.array(across_mw), periods).clip(0)

    def contingency_overload_mw(self, flow_mw: Floats) -> Floats:
        """By lost line, line and period, from a power flow of the network without each."""
        line_mw = flow_mw[self.is_line]
        injected_mw = self._ends @ line_mw
        overload_mw = np.zeros((len(self._outages), *line_mw.shape))
        for lost, (per_angle, angles, shifted_mw) in enumerate(self._outages):
            after_mw = per_angle @ angles.solve(injected_mw - self._ends @ shifted_mw) + shifted_mw
            overload_mw[lost] = np.maximum(np.abs(after_mw) - self._emergency_mw, 0)
        return overload_mw


def _excess_mw(rows: Columns, mw: Floats, periods: Periods) -> Floats:
    """How far the flows of links, or of interfaces, are beyond the limit in their direction."""
    back_mw = np.where(np.isnan(rows.reverse_limit_mw), rows.limit_mw, rows.reverse_limit_mw)
    forward_now, back_now = (
        rows.over(f"{way}_available_mw", periods, np.inf, least=True)
        for way in ("forward", "reverse")
    )
    forward_mw, back_mw = forward_now.clip(max=rows.limit_mw), back_now.clip(max=back_mw)
    excess_mw: Floats = np.maximum(mw - forward_mw, -mw - back_mw)
    return excess_mw


_GRIDS: WeakKeyDictionary[System, Grid] = WeakKeyDictionary()


def grid_of(system: System) -> Grid:
    return _GRIDS.get(system) or _GRIDS.setdefault(system, Grid(system))


class Trajectory:
    """What the thermal units do from one period to the next."""

    def __init__(self, offers: Offers, state: State, schedule: Schedule, periods: Periods) -> None:
        on, low, high = schedule.on, offers.units.min_mw, offers.units.max_mw
        was_on = periods.before(state.on, on)
        self.starts, self.stops = on > was_on, on < was_on
        minute = periods.place * periods.step_minutes
        switched = np.where(self.starts | self.stops, minute, -np.inf)
        switched = periods.by_window(periods.before(-state.status_minutes, switched))
        last = np.maximum.accumulate(switched, axis=-1).reshape(on.shape)
        # How long the status before each period had lasted.
        self.held_minutes = np.minimum(minute - last, 1e12)
        # A unit that is off counts as at its minimum, and a free initial output is NaN.
        self.level_mw = np.where(on > 0, schedule.thermal_mw, low)
        # A changed offer can put the last output outside today's range.
        self.before_mw = periods.before(state.output_mw.clip(low, high), self.level_mw)
        # NaN also at a start or a stop that the unit's ramp does not limit.
        jumps = (self.starts | self.stops) & (offers.units.ramps_at_start_and_stop == 0)
        self.rise_mw = np.where(jumps, np.nan, self.level_mw - self.before_mw)


class Subject:
    """The schedules of one gate, or of like gates, with all that the checks read.

    Like gates have the same stage, offers and number of periods, and one schedule each.
    `problem` is the first gate's, for what they share, and `given` has the series of them all.
    In a reliability schedule no load bids, and lost load has the reliability rule's own price.
    """

    def __init__(
        self,
        problems: Sequence[StageProblem],
        schedules: Sequence[Schedule],
        reliable: bool = False,
    ) -> None:
        problem = self.problem = problems[0]
        self._first_schedule = schedules[0]
        market = (problem.forward or problem).market
        self.system, self.given, self.schedule = market.system, joined(problems), joined(schedules)
        self.state = joined([each.state for each in problems])
        self.limits = joined([each.limits for each in problems])
        self.periods = Periods([each.gate.window for each in problems])
        self.gate_minute = np.array([each.gate.minute for each in problems])[self.periods.window]
        self.offers, self.grid = offers_of(market), grid_of(market.system)
        self.trajectory = Trajectory(self.offers, self.state, self.schedule, self.periods)
        self.output_mw = output_mw(self.schedule)
        self.point_mw = self.given.demand_mw[self.grid.point_load] * self.grid.point_share
        self.is_reliability = reliable or problem.forward is not None
        rule = self.system.reliability if self.is_reliability else None
        self.lost_load_usd_per_mwh = (
            rule.shortage_usd_per_mwh if rule else self.system.lost_load_usd_per_mwh
        )
        self.demand_blocks = [() if rule else blocks for blocks in self.offers.demand_blocks]

    def both_schedules(self) -> "tuple[Schedule, Subject] | None":
        """The energy schedule and the reliability schedule, in a pass that has both."""
        problem, energy = self.problem, self._first_schedule
        if problem.forward is not None:
            return problem.forward.schedule, self
        if problem.forecast_mw is None:
            return None
        thermal_mw, others_mw = np.split(energy.reliability_mw, [len(energy.on)])
        reliable = replace(
            energy,
            thermal_mw=thermal_mw,
            renewable_mw=others_mw[: len(energy.renewable_mw)],
            demand_mw=energy.forecast_mw,
            declined_mw=0 * energy.declined_mw,
            virtual_mw=0 * energy.virtual_mw,
            unserved_mw=energy.reliability_unserved_mw,
            surplus_mw=energy.reliability_surplus_mw,
            loss_mw=energy.reliability_loss_mw,
            flow_mw=energy.reliability_flow_mw,
        )
        alone = replace(problem, demand_mw=problem.forecast_mw, forecast_mw=None, virtual_bids=None)
        return energy, Subject([alone], [reliable], reliable=True)


def output_mw(schedule: Schedule) -> Floats:
    """The net output of every provider."""
    storage_mw = schedule.discharge_mw - schedule.charge_mw
    return np.vstack([schedule.thermal_mw, schedule.renewable_mw, storage_mw])

"""The pricing rules that need a single LP (NREL 2020, equations 8 to 13).

"relaxed-minimum" and "aic" treat output below the minimum as a block of its own, free of ramp
limits and holding no reserve. The real schedule is then always feasible, which avoids the false
spikes of NREL's section 4.1. A unit that is off offers energy only, up to what it can give in the
period of its start, and carries its start cost over its minimum run. Under "aic" each block is
offered at the period's average cost or its own price, whichever is higher.

Two equations are not followed to the letter. Equation 9 multiplies the start cost by the start
variable, which would price only the first period's share of it, so we spread it over the minimum
run as the text does. Equation 11 sums the whole start cost over every period, which would recover
it many times, so we spread it once over the run's energy.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from gateclosure.cases.profile import Flags, Floats
from gateclosure.common.errors import InputError
from gateclosure.iso.formulation.builder import spread
from gateclosure.iso.formulation.program import Compiled, Program
from gateclosure.iso.market.fleet import Fleet
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.schedule import Clearing, Schedule, beyond_adequacy_mw
from gateclosure.iso.pricing.lmp import Priced, priced_periods
from gateclosure.iso.pricing.lost_opportunity import (
    over_min_run_usd_per_h,
    per_run,
    period_profit_usd,
    run_usd,
    status_change,
    thermal_margin_usd,
)
from gateclosure.iso.pricing.pricing_run import EnergyOffers, PricingRun, PricingView, regulates

_NOISE_MW = 1e-4
_NOISE_USD = 1e-3


@dataclass(frozen=True, kw_only=True)
class _Approximate:
    """What the three rules share. `Pricing` explains the options."""

    start_costs: ClassVar[tuple[str, ...]]
    max_notice_h: float
    block_loaded: bool
    lmp_if_none_qualify: bool
    start_cost: str

    def meets_terms(self, fleet: Fleet) -> Flags:
        loaded = (fleet.range_mw <= 0) | (not self.block_loaded)
        return loaded & (fleet.notice_h <= self.max_notice_h) & (fleet.max_mw > 0)

    def qualifying(self, fleet: Fleet) -> Flags:
        if not (units := self.meets_terms(fleet)).any():
            raise InputError(
                "no thermal unit qualifies for this pricing rule, which would be LMP under "
                "another name; check max_notice_h and block_loaded, or set lmp_if_none_qualify"
            )
        return units

    def start_usd_per_h(self, problem: StageProblem, on: Floats) -> Floats:
        """A unit that is off always carries its start cost, or it would look cheaper than it is."""
        over_min_run = over_min_run_usd_per_h(problem, on)
        if self.start_cost == "min-run":
            return over_min_run
        over_run = per_run(problem, on, run_usd(problem, on), on * problem.gate.window.step_h)
        return np.where(on > 0, over_run * (self.start_cost == "run"), over_min_run)


@dataclass(frozen=True, kw_only=True)
class _WithOfflineUnits(_Approximate):
    """A rule in which units that are off may set the price."""

    offline: bool
    offline_max_notice_h: float
    offline_at_once: bool

    def qualifying_offline(self, problem: StageProblem, on: Floats) -> Flags:
        """Where a unit is off, and the stage could have had it on."""
        fleet, limits = problem.market.fleet, problem.limits
        units = self.qualifying(fleet) & (fleet.notice_h <= self.offline_max_notice_h)
        could_run = limits.may_start | (on > 0) | (problem.state.on != 0)[:, None]
        reachable = np.maximum.accumulate(could_run, axis=1) & limits.may_be_on
        if self.offline_at_once:
            reachable |= limits.on_call & limits.committable[:, None]
        offline: Flags = reachable & (on == 0) & units[:, None] & self.offline
        return offline


@dataclass(frozen=True, kw_only=True)
class IntegerRelaxation(_WithOfflineUnits):
    """Each on/off decision may be anywhere from 0 to 1 (equation 8)."""

    start_costs = ("offered", "min-run", "none")
    held_units: bool
    offline: bool = True
    start_cost: str = "offered"

    def prices(self, view: PricingView) -> Priced:
        run, problem, clearing = view._gate
        on, units = clearing.schedule.on, self.qualifying(problem.market.fleet)[:, None]
        offline = self.qualifying_offline(problem, on)
        if self._keeps_lmp(problem, clearing, offline):
            return Priced(clearing.prices)
        if self.held_units:
            problem = _released(problem, units, on)
        if self.offline_at_once:
            problem = _without_notice(problem, offline)
        lower = np.where(units, problem.limits.must_be_on, on)

        def change(compiled: Compiled, program: Program) -> Program:
            cost = program.cost
            if self.start_cost != "offered":
                spread_usd = self.start_usd_per_h(problem, on) * problem.gate.window.step_h
                cost = compiled.vector(cost, start=0, stop=0, warm_start=0)
                cost += compiled.vector(on=spread_usd)
            program = _with_modes_held(compiled, problem, program, clearing.schedule, ~units)
            least = compiled.vector(program.lower, on=lower)
            most = compiled.vector(program.upper, on=on + offline)
            return replace(program, cost=cost, lower=least, upper=most)

        return Priced(run.solve(problem, clearing.schedule, change).prices)

    def _keeps_lmp(self, problem: StageProblem, clearing: Clearing, offline: Flags) -> bool:
        """Whether a real-time pricing run is sure to find the marginal prices, and can be skipped.

        If every unit that it relaxes is off, and would lose money in any period at these prices,
        they remain optimal. If they are the only ones for the dispatch, there are then no others.
        """
        fleet, window, prices = problem.market.fleet, problem.gate.window, clearing.prices
        system, on, units = problem.market.system, clearing.schedule.on, self.qualifying(fleet)
        shown = slice(priced_periods(problem.gate))
        if (
            not (problem.gate.stage.real_time and clearing.fixes_commitment_only)
            or problem.tangents
            or on[units].any()
            or problem.state.on[units].any()
            or prices.energy_not_unique[:, shown].any()
            or prices.reserve_not_unique[:, shown].any()
        ):
            return False
        price = prices.energy[system.provider_bus[system.thermal]]
        margins = (price[fleet.segment_unit] - fleet.segment_prices_usd_per_mwh(window)).clip(0)
        gains_usd_per_h = margins * fleet.segment_width_mw[:, None]
        most_usd_per_h = spread(gains_usd_per_h, fleet.segment_unit, len(on))
        # At most its whole range is held as upward reserve, and as downward reserve too.
        most_usd_per_h += 2 * fleet.range_mw[:, None] * prices.reserve.max(axis=0, initial=0)
        minimum_mw = np.ones_like(on) * fleet.min_mw[:, None]
        most_usd_per_h += price * minimum_mw
        most_usd_per_h -= sum(fleet.running_usd_per_h(np.ones_like(on), minimum_mw, window))
        # A start only adds to the loss, and is slow to work out, so it counts only if it must.
        if self.start_cost != "offered" and (most_usd_per_h[offline] >= -_NOISE_USD).any():
            most_usd_per_h -= self.start_usd_per_h(problem, on)
        return bool((most_usd_per_h[offline] < -_NOISE_USD).all())


@dataclass(frozen=True, kw_only=True)
class RelaxedMinimum(_WithOfflineUnits):
    """Minimums are relaxed, and commitment cost is spread over maximum output (equations 9, 10)."""

    start_costs = ("min-run", "run", "none")
    min_share: float
    no_load: bool
    offline: bool = False
    start_cost: str = "min-run"

    def prices(self, view: PricingView) -> Priced:
        run, problem, clearing = view._gate
        fleet, on = problem.market.fleet, clearing.schedule.on
        units, window = self.qualifying(fleet)[:, None], problem.gate.window
        minimum_usd_per_mwh, no_load_usd_per_h = fleet.split_minimum(window)
        usd_per_h = no_load_usd_per_h * self.no_load + self.start_usd_per_h(problem, on)
        adder = units * usd_per_h / np.where(fleet.max_mw > 0, fleet.max_mw, np.inf)[:, None]
        segment_price = fleet.segment_prices_usd_per_mwh(window) + adder[fleet.segment_unit]

        # A unit that is off offers what it could give in the period of its start.
        offline = self.qualifying_offline(problem, on)
        first_mw = fleet.first_step_mw(problem.gate.window.step_h)[:, None]
        first_step_mw = fleet.fill_segments(np.minimum(first_mw, problem.limits.most_above_mw))
        unit = np.append(np.arange(len(fleet)), fleet.segment_unit)
        below_mw = _below_minimum_mw(self.min_share, fleet, units & (on > 0))
        lower_mw = np.vstack([-below_mw, np.zeros_like(segment_price)])
        upper_mw = np.vstack([fleet.min_mw[:, None] * offline, first_step_mw]) * offline[unit]
        usd_per_mwh = np.vstack([minimum_usd_per_mwh + adder, segment_price])
        offers = EnergyOffers(unit, lower_mw, upper_mw, usd_per_mwh)
        return _with_commitment_fixed(run, problem, clearing.schedule, segment_price, offers)


@dataclass(frozen=True, kw_only=True)
class AverageIncrementalCost(_Approximate):
    """Units that lose money at LMP offer their average cost, from zero (equations 11 to 13)."""

    start_costs = ("run", "min-run", "none")
    min_share: float
    start_cost: str = "run"

    def prices(self, view: PricingView) -> Priced:
        run, problem, clearing = view._gate
        fleet, schedule, window = problem.market.fleet, clearing.schedule, problem.gate.window
        on, output_mw, step_h = schedule.on, schedule.thermal_mw, window.step_h
        mwh = np.where((on > 0) & (output_mw > _NOISE_MW), output_mw, 0) * step_h
        running_usd = on * step_h * sum(fleet.running_usd_per_h(on, output_mw, window))

        # A start that precedes the window is a loss only in so far as it is spread into it.
        binding = slice(problem.gate.binding.periods)
        profit_usd = period_profit_usd(problem, schedule, clearing.prices)[:, binding].sum(axis=1)
        if self.start_cost == "min-run":
            spread_usd = on * over_min_run_usd_per_h(problem, on) * step_h
            running_usd += spread_usd
            margin_usd = thermal_margin_usd(problem, schedule, clearing.prices) - spread_usd
            profit_usd = np.minimum(profit_usd, margin_usd[:, binding].sum(axis=1))
        losing = (self.qualifying(fleet) & (profit_usd < -_NOISE_USD))[:, None] & (on > 0)

        # The cost of a period with no output falls on the rest of its run.
        lump_usd = running_usd * (mwh == 0) + run_usd(problem, on) * (self.start_cost == "run")
        average = running_usd / np.where(mwh > 0, mwh, np.inf) + per_run(problem, on, lump_usd, mwh)
        floor = np.where(losing & (mwh > 0), average, -np.inf)

        below_mw = _below_minimum_mw(self.min_share, fleet, losing)
        minimum_price = np.maximum(fleet.split_minimum(window)[0], floor)
        offers = EnergyOffers(np.arange(len(fleet)), -below_mw, np.zeros_like(on), minimum_price)
        offered = fleet.segment_prices_usd_per_mwh(window)
        segment_price = np.maximum(offered, floor[fleet.segment_unit])
        return _with_commitment_fixed(run, problem, schedule, segment_price, offers)


def _with_modes_held(
    compiled: Compiled,
    problem: StageProblem,
    program: Program,
    schedule: Schedule,
    units: Flags | bool,
) -> Program:
    """Whether `units` regulate, and the level from which any unit's reliability award counts."""
    if not (held := compiled.vector(regulating=units, beyond_adequacy=1) > 0).any():
        return program
    beyond = beyond_adequacy_mw(problem.market, schedule) > 0
    modes = compiled.vector(regulating=regulates(problem, schedule), beyond_adequacy=beyond)
    return program.fixing(held, modes)


def _released(problem: StageProblem, units: Flags, on: Floats) -> StageProblem:
    """The problem in which neither an earlier order nor an earlier start holds `units` on."""
    limits, free = problem.limits, units & ~problem.market.fleet.must_run[:, None]
    later = np.arange(on.shape[1]) > 0
    released = replace(
        limits,
        must_be_on=limits.must_be_on & ~free,
        may_start=limits.may_start | (free & later & (on > 0)),
        may_stop=limits.may_stop | (free & (later | (problem.state.on == 1)[:, None])),
        committable=limits.committable | free[:, 0],
    )
    return replace(problem, limits=released)


def _without_notice(problem: StageProblem, offline: Flags) -> StageProblem:
    limits = problem.limits
    was_off = np.ones_like(offline)
    was_off[:, 0] = problem.state.on == 0
    free = replace(
        limits,
        may_be_on=limits.may_be_on | offline,
        may_start=limits.may_start | (offline & was_off),
    )
    return replace(problem, limits=free)


def _below_minimum_mw(min_share: float, fleet: Fleet, where: Flags) -> Floats:
    """How much of its minimum a unit may give up."""
    return (1 - min_share) * fleet.min_mw[:, None] * where


def _with_commitment_fixed(
    run: PricingRun,
    problem: StageProblem,
    schedule: Schedule,
    segment_usd_per_mwh: Floats,
    offers: EnergyOffers,
) -> Priced:
    switch = status_change(problem, schedule.on)

    def change(compiled: Compiled, program: Program) -> Program:
        x = compiled.vector(on=schedule.on, start=switch > 0, stop=switch < 0)
        program = _with_modes_held(compiled, problem, program, schedule, True)
        segment_usd = segment_usd_per_mwh * problem.gate.window.step_h
        cost = compiled.vector(program.cost, segments=segment_usd)
        return replace(program, cost=cost).fixing(compiled.mask("on", "start", "stop"), x)

    return Priced(run.solve(problem, schedule, change, offers, one_way=True).prices)

"""Runs the gates: turns submissions into a problem, clears it, audits it and updates the plan."""

import datetime as dt
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gateclosure.cases.case import Case
from gateclosure.cases.profile import DAY_MINUTES, Flags, Floats
from gateclosure.common.errors import DataWarning, InputError
from gateclosure.iso.audit.checks import audit_clearing, audit_delivery, audit_together
from gateclosure.iso.clearing.engine import Engine
from gateclosure.iso.clearing.gate import clear_gate, clear_with_losses
from gateclosure.iso.clearing.mitigation import mitigate
from gateclosure.iso.design.gates import Calendar, Gate, Window
from gateclosure.iso.market.bids import VirtualBids
from gateclosure.iso.market.fleet import Offer
from gateclosure.iso.market.problem import Scenarios, StageProblem, State
from gateclosure.iso.market.schedule import Clearing
from gateclosure.iso.market.system import Market, System
from gateclosure.iso.operation.commitment_limits import slow_units, stage_limits, within_reach
from gateclosure.iso.operation.forecasts import Forecasts, requirement_mw
from gateclosure.iso.operation.offers import DayOffers, Submissions
from gateclosure.iso.operation.previous_schedule import (
    PreviousSchedule,
    first_level_mwh,
    keep_if_nothing_is_new,
)
from gateclosure.iso.operation.terminal_conditions import StorageValue, held_to_join
from gateclosure.iso.pricing.by_rule import Pricer
from gateclosure.iso.pricing.lost_opportunity import (
    best_self_schedule,
    period_profit_usd,
    without_look_ahead,
)
from gateclosure.iso.pricing.rules import pricing_rule
from gateclosure.iso.solver.backends import ClearingError, SolverOptions, errors_prefixed

# Real-time gates wait for their audit until their providers and flow limits, times their periods,
# are this many. More would save little time, and take memory.
_AUDIT_BATCH_SIZE = 15_000
_CARBON_ADVICE = ", or simulate with the carbon_usd_per_t that it finds"
_UNPROVEN = {
    "time-limit": "stopped at the time limit",
    "unproven": "the case's sizes are too far apart for the solver",
}


@dataclass(frozen=True, eq=False)
class ClearedDay:
    """All that settlement needs to know about a delivery day."""

    date: dt.date
    # With the offers on which thermal units are made whole.
    market: Market
    window: Window
    # The real state when the day began.
    state: State
    # In gate order, without their look-ahead.
    clearings: tuple[Clearing, ...]
    violations: tuple[str, ...]
    # The first stage's problem, which says what each unit could have done instead.
    opening: StageProblem
    # By thermal unit and period; None in a design with no real-time stage.
    out_of_service: Flags | None
    # By thermal unit and period: its offer rose after it was committed. None if none changed.
    raised_offers: Flags | None = None

    @property
    def settled(self) -> list[Clearing]:
        return [clearing for clearing in self.clearings if clearing.gate.stage.settled]

    @cached_property
    def best_profit_usd(self) -> Floats:
        """By unit and period, on its own best schedule for the day at the first stage's prices."""
        if not len(self.market.fleet):
            return np.zeros((0, self.window.periods))
        problem, prices = without_look_ahead(self.opening), self.clearings[0].prices
        profit_usd = period_profit_usd(problem, best_self_schedule(problem, prices), prices)
        times = problem.gate.window.step_minutes // self.window.step_minutes
        return np.repeat(profit_usd / times, times, axis=1)


class Operator:
    """The ISO's side of the market. It keeps none of a case's costs, forecasts or actuals."""

    def __init__(
        self, case: Case, calendar: Calendar, options: SolverOptions, traders: Sequence[str] = ()
    ) -> None:
        self.design, self.system = calendar.design, System(case, calendar.design, traders)
        _refuse_unsound(case, calendar)
        self._calendar, self._options = calendar, options
        self._gap = calendar.design.gap if options.gap is None else options.gap
        self._first_date, self._case_minutes = case.time_at(0), case.minutes
        start_minute, step = calendar.days[0] * DAY_MINUTES, calendar.step_minutes
        self.forecasts = Forecasts(case, calendar)
        self._storage_value = StorageValue(len(case.storage), start_minute, step)
        self._previous = PreviousSchedule(State.initial(case), start_minute, case.minutes, step)
        # The level at which each store began the run. NaN until the first market has chosen it.
        self._first_mwh = self._previous.state.stored_mwh
        self._offers: dict[int, DayOffers] = {}
        self._last_opened: Market | None = None
        self._openings: dict[int, StageProblem] = {}
        self._pricer = Pricer(calendar.design.pricing, self.system)
        self._solved: list[tuple[StageProblem, Clearing]] = []
        # Real-time gates that wait for their audit, and the violations of the day's earlier ones.
        self._unaudited: list[tuple[StageProblem, Clearing]] = []
        self._violations: list[str] = []
        self._cleared: dict[int, list[Clearing]] = {}
        self._day_start_state: State | None = None
        self._out_of_service: list[Flags] = []
        # By the name of each stage that repeats. They last for one day.
        self._engines: dict[str, Engine] = {}

    def relaxed(self, state: State, gate: Gate, submissions: Submissions) -> tuple[float, Floats]:
        """In place of clearing the first gate: its cost from `state`, and the renewables' MW.

        The cost leaves out their offers, which can hold a subsidy, and any penalty on curtailing.
        """
        start_minute, step = gate.window.start_minute, self._calendar.step_minutes
        self._previous = PreviousSchedule(state, start_minute, self._case_minutes, step)
        self._first_mwh = np.where(np.isnan(self._first_mwh), state.stored_mwh, self._first_mwh)
        problem = self._problem(gate, submissions)
        objective_usd, schedule = Engine(self._options, self._gap).relaxed(problem)
        mw = schedule.renewable_mw
        usd_per_h = problem.market.renewables.usd_per_mwh(gate.window) * mw
        usd_per_h += gate.stage.curtailment_usd_per_mwh * (schedule.available_mw - mw)
        return objective_usd - float(usd_per_h.sum()) * gate.window.step_h, mw

    def clear(self, gate: Gate, submissions: Submissions) -> tuple[StageProblem, Clearing]:
        problem = self._problem(gate, submissions)
        if gate.opens_day and self.system.mitigation_margin is not None:
            problem = mitigate(problem, submissions.energy_costs, self._solve)
            self._offers[gate.day] = replace(self._offers[gate.day], market=problem.market)
        clearing = keep_if_nothing_is_new(problem, self._solved)
        if clearing is None:
            problem, clearing = self._solve_to_join(problem)
            self._solved = [x for x in self._solved if not gate.outdates(x[0].gate)]
            self._solved.append((problem, clearing))
            if gate.stage.real_time:
                self._queue_audit(problem, clearing)
        if clearing.status != "kept" or gate.stage.real_time:
            self._previous.record(problem, clearing)
        if clearing.status != "kept" and not gate.stage.real_time:
            self._storage_value.record(problem, clearing)
        self._day_start_state = self._day_start_state or self._previous.state
        if np.isnan(self._first_mwh).any():
            self._first_mwh = first_level_mwh(problem.state, clearing)
        if gate.opens_day:
            self._openings[gate.day] = problem
            if self.design.long_start_horizon_h:
                self._previous.bind_long_starts(problem, clearing)
        # Only the pricer sees the rule, so no rule can change a schedule.
        with errors_prefixed(f"{self._label(gate)}: "):
            clearing = self._pricer.price(problem, clearing)
        self._cleared.setdefault(gate.day, []).append(clearing.binding())
        return problem, clearing

    def on_file(self, day: int) -> tuple[Mapping[str, Offer], Sequence[Clearing]]:
        """A delivery day's offers as they were last submitted, and its gates so far."""
        offers = self._offers.get(day)
        return offers.submitted if offers else {}, self._cleared.get(day, ())

    def close_day(self, day: int) -> ClearedDay:
        if self.system.period_weights:
            raise InputError(
                "a simulated day happens once, so a case with period_weights can only be cleared; "
                "use clear, or simulate dataclasses.replace(case, period_weights=())"
            )
        window, state = self._calendar.day_window(day), self._day_start_state
        assert state is not None
        clearings = tuple(self._cleared.pop(day))
        market, raised = self._offers.pop(day).for_make_whole(clearings)
        self._audit_queue()
        violations = [text for clearing in clearings for text in clearing.violations]
        violations, self._violations = violations + self._violations, []
        if self.design.real_time is None:
            self._previous.deliver_as_awarded(window.end_minute)
        out_of_service = np.array(self._out_of_service).T if self._out_of_service else None
        violations += audit_delivery(market, window, state, clearings, out_of_service)
        self._day_start_state, self._out_of_service = self._previous.state, []
        self.forecasts.forget_before(window.end_minute)
        self._storage_value.forget_before(window.end_minute)
        # A day's results then depend on its inputs alone, so that a resumed run repeats them.
        self._engines = {}
        opening, date, found = self._openings.pop(day), self.system.date_of(day), tuple(violations)
        return ClearedDay(
            date, market, window, state, clearings, found, opening, out_of_service, raised
        )

    def _queue_audit(self, problem: StageProblem, clearing: Clearing) -> None:
        periods, rows = problem.gate.window.periods, len(self.system.sites)
        for first, _ in self._unaudited[:1]:
            size = len(self._unaudited) * periods * (rows + self.system.flow_limits.count)
            is_alike = first.market is problem.market and first.gate.window.periods == periods
            if size >= _AUDIT_BATCH_SIZE or not is_alike:
                self._audit_queue()
        self._unaudited.append((problem, clearing))

    def _audit_queue(self) -> None:
        """Audit the gates that wait. If any fails, audit each alone, so as to name the gate."""
        waiting, self._unaudited = self._unaudited, []
        if waiting and audit_together(*zip(*waiting, strict=True)):
            for problem, clearing in waiting:
                label = self._label(problem.gate)
                self._violations += [f"{label}: {x}" for x in audit_clearing(problem, clearing)]

    def _label(self, gate: Gate) -> str:
        start = self._first_date + dt.timedelta(minutes=gate.window.start_minute)
        return f"stage {gate.stage.name!r} for {start:%Y-%m-%d %H:%M}"

    def _solve_to_join(self, problem: StageProblem) -> tuple[StageProblem, Clearing]:
        clearing = self._solve(problem)
        following = not self.design.real_time and self._previous.awarded_from(problem.gate.binding)
        if following and (held := held_to_join(problem, clearing.schedule, *following)):
            return held, self._solve(held)
        return problem, clearing

    def _solve(self, problem: StageProblem) -> Clearing:
        label = self._label(problem.gate) + ", in the mitigation trial" * problem.is_trial
        with errors_prefixed(f"{label}: "):
            clearing = clear_gate(problem, self._solve_pass)
        if problem.is_trial and clearing.violations:
            raise ClearingError(f"{label}: the audit found that {clearing.violations[0]}")
        if cause := _UNPROVEN.get(clearing.status):
            message = f"{label}: {cause}, up to ${clearing.gap_usd:,.0f} from optimal"
            warnings.warn(message, DataWarning, stacklevel=2)
        return replace(clearing, violations=tuple(f"{label}: {x}" for x in clearing.violations))

    def _solve_pass(self, problem: StageProblem) -> Clearing:
        # The stages that do not repeat fill much the same lines, so they share an engine.
        stage = problem.gate.stage
        name = stage.name if stage.repeats else ""
        if name not in self._engines:
            self._engines[name] = Engine(self._options, self._gap, keep_basis=stage.real_time)
        engine = self._engines[name]
        if tolerance_mw := self.system.loss_tolerance_mw:
            return clear_with_losses(problem, engine, self._gap, tolerance_mw)
        return engine.clear(problem)

    def _problem(self, gate: Gate, submissions: Submissions) -> StageProblem:
        system, window = self.system, gate.window
        market = self._market(gate, submissions)
        if not gate.stage.settled:
            market = market.for_commitment
        series_mw, first_load = self.forecasts.take(gate, submissions), len(system.capacity_mw)
        available_mw, demand_mw = series_mw[:first_load], series_mw[first_load:]

        outages = submissions.back_in_service_minute
        back_minute = np.array([outages.get(name, -np.inf) for name in market.fleet.names])
        if outages:
            self._previous.trip(back_minute > gate.minute)
        if gate.stage.real_time:
            self._out_of_service.append(back_minute > gate.minute)
        state = self._previous.expected_state(market, window.start_minute, back_minute)
        state = within_reach(state, market.fleet, window)
        bids, central_mw = submissions.virtual_bids, submissions.central_mw
        forecast_mw = central_mw[first_load:] if gate.opens_day and central_mw is not None else None
        plan = self._previous.plan(window)
        is_delivered = gate.stage.real_time or self.design.real_time is None
        sizing_mw = demand_mw if forecast_mw is None else forecast_mw
        problem = StageProblem(
            gate=gate,
            market=market,
            state=state,
            limits=stage_limits(gate, market.fleet, state, plan, back_minute, is_delivered),
            available_mw=available_mw,
            minimum_mw=self._minimum_mw(window, available_mw),
            demand_mw=demand_mw,
            requirement_mw=requirement_mw(system, gate, sizing_mw, available_mw),
            stored_floor_mwh=self._stored_floor_mwh(gate, market),
            stored_value_usd_per_mwh=self._storage_value.at_end(gate, market.storage),
            allowance_mwh=self._previous.allowance_mwh(market.fleet, window),
            previous=None if gate.opens_day else self._previous.awards(window),
            virtual_bids=VirtualBids(*map(np.array, zip(*bids, strict=True))) if bids else None,
            forecast_mw=forecast_mw,
        )
        deviations_mw = submissions.deviations_mw
        return problem if deviations_mw is None else self._with_scenarios(problem, deviations_mw)

    def _with_scenarios(self, problem: StageProblem, deviations_mw: Floats) -> StageProblem:
        """The problem with its scenarios, unless nothing is uncertain or no unit is slow."""
        gate = problem.gate
        slow = slow_units(gate, problem.market.fleet, self._calendar.gates_of(gate.day))
        slow &= problem.limits.committable
        if not (slow.any() and deviations_mw.any()):
            return problem
        series_mw = (np.vstack([problem.available_mw, problem.demand_mw]) + deviations_mw).clip(0)
        available_mw, demand_mw = np.split(series_mw, [len(problem.available_mw)], axis=1)
        available_mw = np.minimum(available_mw, self.system.capacity_mw[:, None])
        minimum_mw = np.array([self._minimum_mw(gate.window, mw) for mw in available_mw])
        by_row = (mw.swapaxes(0, 1) for mw in (available_mw, minimum_mw, demand_mw))
        return replace(problem, scenarios=Scenarios(slow, *by_row))

    def _market(self, gate: Gate, submissions: Submissions) -> Market:
        by_day = self._offers
        if gate.opens_day:
            day = self._calendar.day_window(gate.day)
            offers = DayOffers.opened(self.system, day, self._case_minutes, submissions)
            # The same market keeps its compiled models.
            if self._last_opened and self._last_opened.fingerprint == offers.market.fingerprint:
                offers = replace(offers, market=self._last_opened)
            by_day[gate.day], self._last_opened = offers, offers.market
        elif submissions.offers:
            offers, earlier = by_day[gate.day], self._cleared[gate.day]
            to_run = partial(self._previous.committed, offers.market.fleet, offers.day)
            by_day[gate.day] = offers.amended(submissions, gate.window, earlier, to_run)
            self._storage_value.forget_offers()
        return by_day[gate.day].market

    def _minimum_mw(self, window: Window, available_mw: Floats) -> Floats:
        minimum_mw: Floats = available_mw * self.system.must_take[:, None]
        for row, profile in enumerate(self.system.minimum_mw):
            if profile is not None:
                floor_mw = np.minimum(profile.between(*window.span), available_mw[row])
                minimum_mw[row] = np.maximum(minimum_mw[row], floor_mw)
        return minimum_mw

    def _stored_floor_mwh(self, gate: Gate, market: Market) -> Floats:
        """The day's target at each midnight; at the window's end, what the plan goes on from."""
        window = gate.window
        if gate.stage.storage != "schedule":
            return np.zeros((len(market.storage), window.periods))
        end_minutes = window.start_minute + window.step_minutes * np.arange(1, window.periods + 1)
        stores = market.storage
        is_chosen = (stores.cyclic > 0) & np.isnan(stores.end_of_day_mwh)
        target_mwh = np.where(is_chosen, np.nan_to_num(self._first_mwh), stores.target_mwh)
        floor_mwh: Floats = target_mwh[:, None] * (end_minutes % DAY_MINUTES == 0)
        if gate.stage.real_time or window.end_minute < self._previous.awarded_until_minute:
            floor_mwh[:, -1] = self._previous.stored_mwh_at(window.end_minute)
        else:
            floor_mwh[:, -1] = target_mwh
        return floor_mwh


def _refuse_unsound(case: Case, calendar: Calendar) -> None:
    """Some fields of a case have a meaning only in some designs."""
    design = calendar.design
    is_staged = len(design.stages) > 1
    if case.carbon_cap_t < np.inf or case.period_weights:
        binding = calendar.gates_of(calendar.days[0])[0].binding
        is_whole = (binding.start_minute, binding.end_minute) == (0, case.minutes)
        is_plain = not design.reliability and design.mitigation_margin is None
        if is_staged or not (is_whole and is_plain):
            field = "period_weights" if case.period_weights else "carbon_cap_t"
            advice = "" if case.period_weights else _CARBON_ADVICE
            raise InputError(
                f"case {case.name!r} has {field}, so it must be cleared whole, in one stage with "
                "no reliability schedule or mitigation. Give it the default_design "
                f"'day-ahead-only' and call clear with no design{advice}"
            )
    rule = pricing_rule(design.pricing)
    if case.period_weights and getattr(rule, "method", None) != "lmp":
        raise InputError(f"case {case.name!r} has period_weights, and can be priced only by LMP")
    for unit in case.thermal_units:
        if is_staged and max(unit.start_min_mw, unit.stop_min_mw) > unit.min_mw:
            raise InputError(
                f"unit {unit.name!r} has a start_min_mw or stop_min_mw, which a later stage could "
                "not keep at a start or stop that it inherits; set both to 0, or use one stage"
            )
    steps = {stage.step_minutes or case.step_minutes for stage in design.stages}
    for store in case.storage:
        if store.standing_loss_per_h and len(steps) > 1 and design.real_time is None:
            raise InputError(
                f"store {store.name!r} has a standing loss, so schedules of different steps cannot "
                "be joined; give every stage the same step, or add a real-time stage"
            )

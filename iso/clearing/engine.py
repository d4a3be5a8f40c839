"""Solves one stage's problem: commits units, dispatches them, breaks ties and reads the prices."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Flags, Floats
from gateclosure.common.errors import abridged
from gateclosure.iso.clearing.hedging import hedged
from gateclosure.iso.clearing.oversize import bounded, largest_need, nears_bound, usable_mw
from gateclosure.iso.clearing.ties import break_ties, order_identical_units
from gateclosure.iso.formulation.balance import surplus_buses
from gateclosure.iso.formulation.builder import RELIABILITY
from gateclosure.iso.formulation.cuts import CAPACITY_CUT
from gateclosure.iso.formulation.program import Compiled, MonitoredLines, Program, compile_for
from gateclosure.iso.formulation.thermal import CAP_ROWS
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.reordering import reordering_for
from gateclosure.iso.market.schedule import Clearing, Schedule, Status
from gateclosure.iso.pricing.lmp import marginal_prices, priced_periods
from gateclosure.iso.pricing.pricing_run import both_ways, is_whole
from gateclosure.iso.solver.backends import (
    ClearingError,
    Cvxpy,
    Effort,
    InfeasibleError,
    Solution,
    Solver,
    SolverOptions,
    errors_prefixed,
)
from gateclosure.iso.solver.highs import NEAR_OPTIMUM, Highs
from gateclosure.iso.solver.search import Search
from gateclosure.iso.solver.sifting import sift

_NOISE_MW, _NOISE_USD = 1e-6, 1e-7
# What the solver's tolerances can add to the cost of a well-scaled case.
_ROUNDING_SHARE, _ROUNDING_USD = 1e-5, 0.01
# A smaller relaxation is solved faster whole than by sifting.
_LARGE_COLUMNS = 15_000
# The most time that is spent on finding out why a stage is infeasible.
_EXPLAINING_S = 60.0


@dataclass(frozen=True, eq=False)
class Dispatch:
    """The LP with commitment fixed, a vertex of it, and the schedule that the tie rule picks."""

    program: Program
    vertex: Solution
    schedule: Schedule


class Engine:
    """Clears a run of gates. It keeps the monitored lines and a basis between them."""

    def __init__(self, options: SolverOptions, gap: float, *, keep_basis: bool = False) -> None:
        self._options, self._gap = options, gap
        # The second solves the relaxations, each from the basis of the last.
        self._solver: Solver
        self._warm: Highs | None
        if options.cvxpy_solver is not None:
            self._solver, self._warm = Cvxpy(options.cvxpy_solver), None
        elif keep_basis:
            self._solver = self._warm = Highs(options.seed, keep_basis=True, **NEAR_OPTIMUM)
        else:
            self._solver, self._warm = Highs(options.seed), Highs(options.seed, keep_basis=True)
        self._lines = MonitoredLines()
        self._usable_mw = 0.0

    def clear(self, problem: StageProblem) -> Clearing:
        """Clear the problem, with any oversize capacity bounded until the bound gets in the way."""
        self._usable_mw = max(self._usable_mw, usable_mw(problem))
        while (smaller := bounded(problem, self._usable_mw)) is not problem:
            with suppress(InfeasibleError):
                clearing = self._clear(smaller)
                if not nears_bound(problem, clearing.schedule, self._usable_mw):
                    return clearing
            self._usable_mw *= 10
        return self._clear(problem)

    def _clear(self, problem: StageProblem) -> Clearing:
        options = self._options
        search = Search(self._solver, self._gap, options.time_limit_s, self._warm, options.seed)
        if problem.scenarios is not None:
            return self._clear_hedged(problem, search)
        netted: Floats | None = None
        relaxed_model, proven_usd = None, -np.inf
        # A line's limit, and the direction of a store or a link, are enforced once they matter.
        while True:
            one_way = netted is not None
            compiled = compile_for(problem, self._lines.monitored)
            program = compiled.program(problem)
            if one_way:
                program = replace(program, integer=program.integer | compiled.directions())
            judged = _with_starts_amortised(compiled, problem, program)
            if compiled is not relaxed_model:
                relaxation, core = self._relax(search, compiled, problem, judged)
                relaxed_model = compiled
            self._require(relaxation, compiled, problem, program)
            # The lines are checked again below, so this pays only ahead of a search.
            x, will_search = relaxation.x, not is_whole(program, relaxation.x, program.integer)
            if will_search and self._lines.monitor(problem, compiled.schedule(x, problem)):
                continue
            on = problem.limits.previous_on
            previous = None if on is None or one_way else compiled.vector(on=on)
            if netted is not None and len(netted) == compiled.size:
                previous = netted
            # Each round only adds constraints, so a bound holds in the next.
            tightest = replace(relaxation, bound=max(relaxation.bound, proven_usd))
            commitment = search.commit(judged, tightest, previous, compiled, core)
            proven_usd = commitment.bound
            self._require(commitment, compiled, problem, program)
            x = order_identical_units(compiled, problem, commitment.x)
            dispatch = self._dispatch(compiled, problem, judged, x, relaxation)
            if dispatch is None:
                # The next search starts from this commitment, with each period's net direction.
                netted = compiled.with_net_directions(x)
            elif not self._lines.monitor(problem, dispatch.schedule):
                break
        objective = program.objective(dispatch.vertex.x)
        gap_usd = max(dispatch.vertex.objective - commitment.bound, 0.0)
        prices = marginal_prices(compiled, problem, dispatch.program, dispatch.vertex, self._warm)
        if self._warm:
            self._warm.end_gate()
        cap_duals = dispatch.vertex.duals[compiled.rows(CAP_ROWS)]
        return Clearing(
            gate=problem.gate,
            schedule=dispatch.schedule,
            prices=prices,
            status=_status(search, commitment, dispatch.vertex.objective),
            objective_usd=objective,
            bound_usd=objective - gap_usd,
            carbon_usd_per_t=abs(float(cap_duals[0, 0])) if cap_duals.size else np.nan,
            fixes_commitment_only=not one_way,
        )

    def _clear_hedged(self, problem: StageProblem, search: Search) -> Clearing:
        """Commit slow units for the scenarios, and then clear the forecasts with those held."""
        held, expected = hedged(problem, search, self._lines, _with_starts_amortised)
        with errors_prefixed("with slow units committed for the scenarios, "):
            clearing = self._clear(held)
        return replace(
            clearing,
            status=clearing.status if expected.status == "optimal" else "time-limit",
            bound_usd=clearing.bound_usd - max(expected.objective - expected.bound, 0.0),
        )

    def relaxed(self, problem: StageProblem) -> tuple[float, Schedule]:
        """The least cost if units could be partly on, which has no gap, and its schedule."""
        reordering = reordering_for(problem)
        problem = bounded(reordering.problem(problem), usable_mw(problem))
        while True:
            compiled = compile_for(problem, self._lines.monitored)
            program = compiled.program(problem)
            found = self._solver.solve(program.relaxed())
            self._require(found, compiled, problem, program)
            schedule = compiled.schedule(found.x, problem)
            if not self._lines.monitor(problem, schedule):
                return found.objective, reordering.restored(schedule)

    def _relax(
        self, search: Search, compiled: Compiled, problem: StageProblem, program: Program
    ) -> tuple[Solution, Flags | None]:
        """The relaxation, and its core if it was worth finding one."""
        sifted = None
        # Real time has a kept basis to start from instead.
        is_forward = compiled.rows(CAPACITY_CUT).size > 0
        if self._warm and is_forward and len(program.cost) >= _LARGE_COLUMNS:
            sifted = sift(compiled, problem, program, self._options.seed, search.goal.seconds_left)
        return sifted or (search.relax(program), None)

    def _require(
        self, solution: Solution, compiled: Compiled, problem: StageProblem, program: Program
    ) -> None:
        """Raise an error that says why, unless the solver found a solution."""
        if solution.status == "infeasible":
            raise InfeasibleError(_explain_infeasibility(compiled, problem, program))
        if not solution.found:
            limit_s = self._options.time_limit_s
            raise ClearingError(f"the time limit of {limit_s:g} s passed with no solution")

    def _dispatch(
        self,
        compiled: Compiled,
        problem: StageProblem,
        program: Program,
        x: Floats,
        relaxation: Solution,
    ) -> Dispatch | None:
        """Dispatch the commitment in `x`. None if it pays a store or a link to go both ways."""
        decisions = program.integer | compiled.mask("start", "stop")
        fixed = program.fixing(decisions, np.round(x)).without_rows(compiled.rows(CAPACITY_CUT))
        # A relaxation that chose this commitment has already solved its dispatch.
        is_solved = np.abs(relaxation.x - fixed.lower)[decisions].max(initial=0) < 1e-10
        has_cut = compiled.rows(CAPACITY_CUT).size > 0
        solver = self._warm or self._solver
        vertex = relaxation if is_solved and not has_cut else solver.solve(fixed)
        if vertex.status != "optimal":
            raise ClearingError("the commitment found cannot be dispatched; check the case's scale")
        one, other, _ = compiled.two_ways
        weight, toward = compiled.ties(problem)
        matters = _matters(compiled, problem)
        allowed, optimum = fixed, vertex
        while True:
            try:
                x = break_ties(allowed, optimum, weight, toward, matters)
            except ClearingError as error:
                raise ClearingError(f"{error}: {largest_need(problem)}") from None
            if not (wasteful := np.minimum(x[one], x[other]) > _NOISE_MW).any():
                return Dispatch(fixed, vertex, compiled.schedule(x, problem))
            # Wasting energy is free at a zero price. Keep each such period to its net direction.
            upper = allowed.upper.copy()
            upper[np.where(x[one] > x[other] + _NOISE_MW, other, one)[wasteful]] = 0
            one_way = self._solver.solve(allowed := replace(allowed, upper=upper))
            if one_way.objective - vertex.objective > _NOISE_USD + 1e-12 * abs(vertex.objective):
                is_barred = both_ways(compiled, x).any()
                return None if is_barred else Dispatch(fixed, vertex, compiled.schedule(x, problem))
            optimum = replace(vertex, x=one_way.x)


def _matters(compiled: Compiled, problem: StageProblem) -> Flags:
    """The columns whose ties must be broken: all but the reserve in real time's look-ahead."""
    matters = np.arange(compiled.periods) < priced_periods(problem.gate)
    # A pricing run would read from those awards whether a unit is regulating.
    matters |= compiled.columns("regulating").size > 0
    names = ("awards", "offline_awards", "passed_down", "shortage", "shortage_steps")
    return compiled.vector(1.0, **dict.fromkeys(names, matters)) > 0


def _with_starts_amortised(compiled: Compiled, problem: StageProblem, program: Program) -> Program:
    """A rolling stage weighs a start by the share that it sees of a minimum run, or of an hour.

    Otherwise a start that needs notice would have to pay for itself in the window's last minutes,
    and turbines would stay off through hours of shortage.
    """
    stage = problem.gate.stage
    if not (stage.repeats and stage.looks_past_midnight and (stage.real_time or stage.horizon_h)):
        return program
    window, fleet = problem.gate.window, problem.market.fleet
    seen_minutes = np.arange(window.periods, 0, -1) * window.step_minutes
    share = np.minimum(seen_minutes / np.maximum(fleet.min_up_minutes, HOUR_MINUTES)[:, None], 1)
    # A given start is a constant at its full cost. Cutting only its warm saving would inflate the
    # objective, and with it the dollars that the gap allows.
    share[compiled.columns("start") < 0] = 1
    if not stage.real_time:
        # A unit that must run after the window would gain only by putting its start off.
        share[problem.limits.must_be_on[:, -1]] = 1
    tiered_units = np.nonzero(fleet.tier_usd < fleet.tier_usd[:, -1:])[0]
    weights = compiled.vector(1.0, start=share, warm_start=share[tiered_units])
    return replace(program, cost=program.cost * weights)


def _status(search: Search, commitment: Solution, dispatch_usd: float) -> Status:
    """The search's proof holds only if rounding its commitment leaves the cost within the gap."""
    if commitment.status != "optimal":
        return "time-limit"
    usd = dispatch_usd - _ROUNDING_SHARE * abs(dispatch_usd) - _ROUNDING_USD
    holds = usd <= commitment.objective or search.goal.is_met(usd, commitment.bound)
    return "optimal" if holds else "unproven"


def _explain_infeasibility(compiled: Compiled, problem: StageProblem, program: Program) -> str:
    """A message that names the hours and the shortfalls, found by softening the hard limits."""
    system, window = problem.market.system, problem.gate.window
    buses, limits = system.network.buses, system.flow_limits
    reserves = [system.reserves[product] for product in system.products_of(problem.gate.stage)]
    overloads = [f"{limits.label(limit)} is overloaded" for limit in compiled.monitored_lines]
    subjects = {
        "unserved": [f"load {system.load_names[load]!r} is short" for load in system.point_load],
        "shortage": [f"reserve {reserve.name!r} is short" for reserve in reserves],
        "surplus": [f"bus {buses[bus].name!r} is oversupplied" for bus in surplus_buses(system)],
        "overload": overloads,
        "reverse_overload": overloads,
    }
    if problem.forecast_mw is not None:
        for name in ("surplus", "overload", "reverse_overload"):
            subjects[RELIABILITY + name] = [f"for the forecast, {text}" for text in subjects[name]]
    forbidden = compiled.mask(*subjects) & (program.upper == 0)
    # Load is the last thing to give up, so a lack of reserve is reported as that.
    cost = forbidden * (1.0 + compiled.mask("unserved"))
    upper = np.where(forbidden, np.inf, program.upper)
    softened = replace(program, cost=cost, constant=0.0, upper=upper)
    solution = Highs().solve(softened, Effort(gap=0.01, seconds=_EXPLAINING_S))
    if solution.status == "infeasible":
        return "infeasible: the units' own limits and initial state cannot be met"
    if not solution.found:
        return f"infeasible, for a reason that was not found in {_EXPLAINING_S:g} s"

    faults = []
    for name, labels in subjects.items():
        violation_mw = (solution.x * forbidden)[compiled.columns(name)]
        for row, period in zip(*np.nonzero(violation_mw > 1e-6), strict=True):
            minute = window.start_minute + period * window.step_minutes
            hour, past = divmod(int(minute) - problem.gate.day * DAY_MINUTES, HOUR_MINUTES)
            when = f"in hour {hour + 1} (from {hour % 24:02}:{past:02})"
            faults.append((period, f"{when} {labels[row]} by {violation_mw[row, period]:,.6g} MW"))
    capped = " under the carbon cap" * (system.carbon_cap_t < np.inf)
    return f"infeasible{capped}: " + "; ".join(abridged([text for _, text in sorted(faults)], 3))

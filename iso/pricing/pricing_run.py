"""A pricing run: a stage's own program, changed by a rule and solved for its duals alone.

The run awards ancillary services again, so their prices carry the rule's opportunity costs. It
holds each unit's choice to regulate, unless the rule relaxes that. With an integrated reliability
schedule it prices both schedules. After a residual commitment it prices the forward market without
the added units, and the reliability price stays marginal. It can choose a shortage whose price is
below a unit's offer with its commitment costs added.
"""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Flags, Floats, Ints
from gateclosure.cases.resources import ThermalUnit
from gateclosure.iso.formulation.builder import RELIABILITY, membership
from gateclosure.iso.formulation.cuts import CAPACITY_CUT
from gateclosure.iso.formulation.program import Compiled, MonitoredLines, Program, compile_for
from gateclosure.iso.market.problem import StageProblem, Tangents
from gateclosure.iso.market.schedule import Clearing, Prices, Schedule
from gateclosure.iso.pricing.lmp import marginal_prices, optimum
from gateclosure.iso.solver.backends import INTEGRALITY, ClearingError, Solution
from gateclosure.iso.solver.highs import NEAR_OPTIMUM, Highs

_NOISE_MW = 1e-6
_LEAK_MW = 1e-2


@dataclass(frozen=True, eq=False)
class EnergyOffers:
    """Output that only a pricing run can use. Each row is a block of one unit, by period."""

    unit: Ints
    lower_mw: Floats
    upper_mw: Floats
    usd_per_mwh: Floats


@dataclass(frozen=True, eq=False)
class Solved:
    compiled: Compiled
    program: Program
    solution: Solution
    prices: Prices


def is_whole(program: Program, x: Floats, integer: Flags) -> bool:
    """Whether the `integer` columns are so nearly whole that not even a huge unit gains by it."""
    fraction = np.abs(x - np.round(x)) * integer
    if fraction.max(initial=0) > INTEGRALITY:
        return False
    return not fraction.any() or bool((abs(program.matrix) @ fraction).max() < _LEAK_MW)


def whole_optimum(solver: Highs, program: Program) -> Solution:
    """A MILP's optimum, sought again more strictly if the solver's tolerance gave a unit output."""
    solution = optimum(solver, program)
    if not is_whole(program, solution.x, program.integer):
        solution = optimum(Highs(mip_feasibility_tolerance="1e-10"), program)
        if not is_whole(program, solution.x, program.integer):
            raise ClearingError("a unit's own best schedule was not found; check its capacity")
    return solution


def both_ways(compiled: Compiled, x: Floats) -> Flags:
    """Where a store or a link goes both ways at once, and may not. Rows are as in `two_ways`."""
    one, other, _ = compiled.two_ways
    barred: Flags = (np.minimum(x[one], x[other]) > _NOISE_MW) & compiled.is_one_way
    return barred


def directions(problem: StageProblem, schedule: Schedule) -> dict[str, Flags]:
    """By the name of its variable: where each store charges, and where each link sends forward."""
    network = problem.market.system.network
    links = len(network.lines) + network.costly_links
    ways = {"charging": schedule.charge_mw, "sending": schedule.flow_mw[links]}
    if problem.forecast_mw is not None:
        ways[RELIABILITY + "sending"] = schedule.reliability_flow_mw[links]
    return {name: mw > _NOISE_MW for name, mw in ways.items()}


def regulates(problem: StageProblem, schedule: Schedule) -> Flags:
    """Where a thermal unit holds regulation."""
    products = [reserve.service == "regulation" for reserve in problem.market.system.reserves]
    held_mw = schedule.reserve_mw[np.flatnonzero(products), : len(schedule.on)].sum(axis=0)
    held: Flags = held_mw > _NOISE_MW
    return held


def as_priced(problem: StageProblem, clearing: Clearing) -> tuple[StageProblem, Clearing]:
    """The one program that a rule changes, and a clearing that is feasible in it.

    In a sequence that is the forward market. Loss factors are those of the cleared flows.
    """
    system, schedule = problem.market.system, clearing.schedule
    if problem.is_sequential:
        on = schedule.on.copy()
        for unit, period in clearing.residual_on:
            on[unit, period] = 0
        schedule = replace(schedule, on=on).with_reliability(schedule.map(np.zeros_like))
        problem = replace(problem, forecast_mw=None)
    if system.loss_tolerance_mw:
        others = [] if problem.forecast_mw is None else [schedule.reliability(system)]
        tangents = tuple(_tangent(problem, own) for own in (schedule, *others))
        problem = replace(problem, tangents=tangents)
    return problem, replace(clearing, schedule=schedule)


def _tangent(problem: StageProblem, schedule: Schedule) -> Tangents:
    """It passes through the losses supplied, or their tolerance could look like a shortage."""
    network = problem.market.system.network
    flow_mw = schedule.flow_mw[: len(network.lines)]
    supplied_mw = membership(network.island, network.islands) @ schedule.loss_mw
    exact = np.ones(supplied_mw.shape, dtype=bool)
    return Tangents(flow_mw[None], exact, supplied_mw - network.loss_mw(flow_mw))


class PricingRun:
    """Keeps the monitored lines and the basis from one gate to the next."""

    def __init__(self, *, real_time: bool = False) -> None:
        self._solver = Highs(keep_basis=True, **(NEAR_OPTIMUM if real_time else {}))
        # A pricing run has flows of its own, so it may need lines that the clearing did not.
        self.lines = MonitoredLines()

    def compile(self, problem: StageProblem) -> tuple[Compiled, Program]:
        compiled = compile_for(problem, self.lines.monitored)
        return compiled, compiled.program(problem).without_rows(compiled.rows(CAPACITY_CUT))

    def solve(
        self,
        problem: StageProblem,
        schedule: Schedule,
        change: Callable[[Compiled, Program], Program],
        offers: EnergyOffers | None = None,
        *,
        one_way: bool = False,
    ) -> Solved:
        """`change` must leave `schedule` feasible, or the run could see false scarcity."""
        self.lines.monitor(problem, schedule)
        pinned: Flags | bool = False
        while True:
            compiled, program = self.compile(problem)
            program = change(compiled, program).relaxed()
            if np.any(pinned):
                is_pinned = np.isin(np.arange(compiled.size), compiled.two_ways[2][pinned])
                cleared = compiled.vector(**directions(problem, schedule))
                program = program.fixing(is_pinned, cleared)
            if offers is not None:
                program = _with_offers(compiled, problem, program, offers)
            solution = optimum(self._solver, program)
            wasteful, fills_a_line = both_ways(compiled, solution.x) & one_way, False
            if problem.market.system.flow_limits.can_bind:
                found = compiled.schedule(solution.x, problem)
                if offers is not None:
                    found = _with_offered_flows(problem, found, offers, solution.x[compiled.size :])
                fills_a_line = self.lines.monitor(problem, found)
            if not (fills_a_line or wasteful.any()):
                prices = marginal_prices(compiled, problem, program, solution, self._solver)
                self._solver.end_gate()
                return Solved(compiled, program, solution, prices)
            pinned = pinned | wasteful


def _with_offered_flows(
    problem: StageProblem, schedule: Schedule, offers: EnergyOffers, taken_mw: Floats
) -> Schedule:
    system, output_mw = problem.market.system, np.zeros(offers.lower_mw.shape)
    output_mw[offers.lower_mw < offers.upper_mw] = taken_mw
    added_mw = system.network.shift_factors[:, system.provider_bus[offers.unit]] @ output_mw
    added_mw = np.pad(added_mw, ((0, len(system.network.links)), (0, 0)))
    schedule = replace(schedule, flow_mw=schedule.flow_mw + added_mw)
    if problem.forecast_mw is None:
        return schedule
    return replace(schedule, reliability_flow_mw=schedule.reliability_flow_mw + added_mw)


def _with_offers(
    compiled: Compiled, problem: StageProblem, program: Program, offers: EnergyOffers
) -> Program:
    """Each offer enters the shared rows, of either schedule, as its unit's first segment does."""
    live = offers.lower_mw < offers.upper_mw
    first_segment = np.searchsorted(problem.market.fleet.segment_unit, offers.unit)
    like = program.matrix[:, compiled.columns("segments")[first_segment][live]]
    if problem.forecast_mw is not None:
        like += program.matrix[:, compiled.columns(RELIABILITY + "segments")[offers.unit][live]]
    is_shared = np.zeros(len(program.row_lower))
    is_shared[compiled.shared_rows()] = 1
    offered = replace(
        program,
        matrix=sparse.hstack([program.matrix, sparse.diags_array(is_shared) @ like], format="csr"),
        cost=np.append(program.cost, offers.usd_per_mwh[live] * problem.gate.window.step_h),
        lower=np.append(program.lower, offers.lower_mw[live]),
        upper=np.append(program.upper, offers.upper_mw[live]),
        integer=np.append(program.integer, np.zeros(live.sum(), dtype=bool)),
    )
    return _sharing_capacity(compiled, problem, offered, offers)


def _sharing_capacity(
    compiled: Compiled, problem: StageProblem, program: Program, offers: EnergyOffers
) -> Program:
    """A unit that is off cannot give the same MW as energy and as non-spinning reserve."""
    awards, live = compiled.columns("offline_awards"), offers.lower_mw < offers.upper_mw
    if not (awards.size and offers.upper_mw.any()):
        return program
    system, periods = problem.market.system, compiled.periods
    _, provider = system.possible_awards(problem.gate.stage)
    energy = np.full(live.shape, -1)
    energy[live] = np.arange(len(program.cost) - live.sum(), len(program.cost))
    columns = np.vstack([awards, np.where(offers.upper_mw > 0, energy, -1)])
    rows = np.append(provider, offers.unit)[:, None] * periods + np.arange(periods)
    used, able_mw = columns >= 0, problem.thermal_capacity_mw.ravel()
    shape = (len(able_mw), len(program.cost))
    together = sparse.coo_array((np.ones(used.sum()), (rows[used], columns[used])), shape)
    return replace(
        program,
        matrix=sparse.vstack([program.matrix, together], format="csr"),
        row_lower=np.append(program.row_lower, np.full(len(able_mw), -np.inf)),
        row_upper=np.append(program.row_upper, able_mw),
    )


@dataclass(frozen=True, eq=False, slots=True)
class PricingView:
    """What a pricing rule sees. Arrays have a column per period, look-ahead included.

    Real time publishes only its first period. Where other prices would do as well for its
    look-ahead, the view has any one set of them.

    Attributes:
        stage: The name of the gate's stage.
        date: The delivery day.
        step_h: A period's length, in hours.
        units: The thermal units, as offered.
        on: By unit: its commitment, as 0 or 1.
        output_mw: By unit: its schedule, in MW.
        buses: The buses' names.
        energy_usd_per_mwh: By bus: the marginal price, in $/MWh.
        reserves: The reserve products' names.
        reserve_usd_per_mwh: By product: the marginal price, in $/MWh.
    """

    stage: str
    step_h: float
    units: tuple[ThermalUnit, ...]
    on: Floats
    output_mw: Floats
    buses: tuple[str, ...]
    energy_usd_per_mwh: Floats
    reserves: tuple[str, ...]
    reserve_usd_per_mwh: Floats
    # For the rules that solve the gate again.
    _gate: tuple[PricingRun, StageProblem, Clearing]
    date: dt.date = dt.date(2020, 1, 1)

    @property
    def start_h(self) -> Floats:
        """When each period begins, in hours from midnight on `date`. Look-ahead may pass 24."""
        gate = self._gate[1].gate
        return (np.arange(*gate.window.span) - gate.day * DAY_MINUTES) / HOUR_MINUTES

"""The market as a Mesa model, in which one step is one gate."""

import copy
import datetime as dt
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Self

import mesa
import numpy as np
import pandas as pd
from mesa.agent import AgentSet

from gateclosure.agents.assignment import Policies, assign_policies, given_policies, trader_names
from gateclosure.agents.bidders import ThermalAgent
from gateclosure.agents.forecasters import Forecaster, warn_of_early_vintages
from gateclosure.agents.iso import IsoAgent
from gateclosure.agents.participants import OpenGate
from gateclosure.agents.policies.base import owners
from gateclosure.agents.policies.forecasting import Skill, skilled_forecast_mw, skilled_quantiles_mw
from gateclosure.agents.results.manifest import as_settings, describe_policy, new_manifest
from gateclosure.agents.results.results import Results
from gateclosure.agents.results.tables import Day, Decision, day_tables
from gateclosure.agents.roster import AgentClasses, Roster
from gateclosure.cases.case import Case, parse_date
from gateclosure.cases.case_data import TABLES
from gateclosure.cases.fields import whole_number
from gateclosure.cases.loading import load_case
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Floats
from gateclosure.cases.weather import Outages, Weather
from gateclosure.common.errors import DataWarning, GateclosureError, InputError, refuse_unknown
from gateclosure.common.sharing import copied
from gateclosure.iso.design.gates import Calendar, Gate
from gateclosure.iso.design.stage import to_minutes
from gateclosure.iso.market.fleet import Fleet, RenewableFleet, StorageFleet, with_intraday_cost
from gateclosure.iso.market.system import apply_design
from gateclosure.iso.operation.offers import Submissions
from gateclosure.iso.operation.operator import Operator
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.day import SettledDay
from gateclosure.settlement.design import Design
from gateclosure.settlement.positions import thermal_costs
from gateclosure.settlement.presets import default_design, load_design

_STOPPED = "the simulation has ended, or was stopped by an error"


def resolve(
    case: Case | str | Path,
    design: Design | str | Path | None,
    *,
    start: dt.date | str | None = None,
    days: int = 1,
) -> tuple[Case, Design]:
    """Load the case and the design that a public function was given by name or path."""
    case = load_case(case, start=start, days=whole_number("days", days, 1))
    return case, default_design(case) if design is None else load_design(design)


def lay_calendar(
    case: Case, design: Design, start: dt.date | str | None, days: int, outages: bool
) -> Calendar:
    if not isinstance(outages, bool | np.bool_):
        raise InputError(f"outages must be true or false, not {outages!r}")
    if outages and design.real_time is None:
        raise InputError(f"outages need a real-time stage, and {design.name!r} has none")
    first_day = 0 if start is None else (parse_date(start) - case.start).days
    return Calendar(case, design, first_day, days)


class MarketModel(mesa.Model):  # type: ignore[misc,type-arg,unused-ignore]
    """A market as a `mesa.Model`, in which one step is one gate.

    Args:
        case: A `Case`, a built-in case's name, or a path.
        design: A `Design`, a preset's name, or a TOML file. By default the case's own.
        policies: Policies by participant, owner or technology, in that order of precedence. By
            default producers and loads follow `AlwaysUpdate()`, and other units `Truthful()`.
        start: The first delivery day. By default the case's first.
        days: How many delivery days to run. Default 1.
        rng: The seed of the forecast revisions, the outages and each policy's stream. Default 0.
        outages: Whether thermal units fail at random. Default false.
        solver: The MIP gap, time limit and solver. By default `SolverOptions()`.
        collect: Whether `datacollector` starts as one that records each gate. Default true.
        agent_classes: Subclasses of the agents, keyed as `policies` are, or by "ISO". A
            `TraderAgent` makes a trader of its key. By default none.

    Attributes:
        participants: The agents that trade, by name.
        iso: The operator's agent.
        days_settled: How many days have been settled.
        production_cost_usd: The true cost of those days, in $.
        datacollector: Collects after each gate. Put your own `mesa.DataCollector` here, or None.
    """

    def __init__(
        self,
        case: Case | str | Path,
        design: Design | str | Path | None = None,
        *,
        policies: Policies | None = None,
        start: dt.date | str | None = None,
        days: int = 1,
        rng: int | None = 0,
        outages: bool = False,
        solver: SolverOptions | None = None,
        collect: bool = True,
        agent_classes: AgentClasses | None = None,
    ) -> None:
        if rng is None:
            # From Mesa 3.4, batch_run also puts None in place of any `rng` among its parameters.
            message = "rng is None, so the seed is 0; give mesa.batch_run its seeds as rng=[0, 1]"
            warnings.warn(message, DataWarning, stacklevel=2)
        seed = self._run_seed = whole_number("the seed", 0 if rng is None else rng, 0)
        days = whole_number("days", days, 1)
        case, self.design = resolve(case, design, start=start, days=days)
        self.case = case = apply_design(case, self.design)
        self.calendar = lay_calendar(case, self.design, start, days, outages)
        classes = {} if agent_classes is None else agent_classes
        self._roster = roster = Roster(case, classes, {} if policies is None else policies)
        assigned = assign_policies(case, self.design, roster.policies)
        roster.check(assigned)
        warn_of_early_vintages(case, self.design.stages[0], self.calendar.days)
        super().__init__(rng=seed)
        self._mesa_step = self.step
        self.step = self._step_or_refuse  # type: ignore[method-assign]
        self._agents_made = 0

        first_day, traders = self.calendar.days[0], trader_names(case, roster.policies)
        self._outages, self._solver = outages, solver or SolverOptions()
        operator = Operator(case, self.calendar, self._solver, traders)
        kind = roster.class_for(IsoAgent, IsoAgent.name)
        self.iso = kind(self, operator, self.calendar, operator.system.date_of(first_day))
        self.participants = roster.participants(self, assigned, seed)
        self._add_owners(assigned)
        self._forecasters = [x for x in self.participants.values() if isinstance(x, Forecaster)]
        for agent in self.participants.values():
            if outages and isinstance(agent, ThermalAgent):
                agent.outages = Outages(agent.unit, seed, first_day * DAY_MINUTES)

        self._weather, self._true_costs = Weather(case, seed), _TrueCosts(case)
        self._decisions: dict[int, list[Decision]] = {}
        self._forks: list[dict[str, Any]] = []
        self._has_failed = False
        self.settled_days: list[Day] = []
        self.days_settled = 0
        self.production_cost_usd = 0.0
        self.datacollector: mesa.DataCollector | None = (
            _Collector(self.design.settlement_rules) if collect else None
        )

    def step(self) -> None:
        """Close the next gate, and settle the day if that was its last.

        Every agent's `step` is called before anyone submits, and its `advance` after the gate has
        cleared and any day is settled. Then `datacollector` collects.
        """
        with self._closing_next_gate() as gate:
            self.agents.do("step")
            settled = self.iso.close_gate(gate, self.take_submissions(gate))
            for day in map(self._record, settled):
                self._trading.do("receive_pay", day)
                self._trading.do("learn_from_day", day)
            self.running = self.next_gate is not None
            self.agents.do("advance")
        if self.datacollector is not None:
            self.datacollector.collect(self)

    def take_submissions(self, gate: Gate) -> Submissions:
        """Ask every participant for its submissions to a gate. Only the framework calls this."""
        open_gate = self.open_gate(gate)
        self._trading.do("submit_to_gate", open_gate)
        return self._submissions(open_gate)

    def open_gate(self, gate: Gate) -> OpenGate:
        """What the agents know at a gate. It changes nothing, and only the framework calls it."""
        operator, weather, midnight = self.iso.operator, self._weather, gate.day * DAY_MINUTES
        skills = [agent.skill for agent in self._forecasters]
        forecast_mw = weather.forecast_mw(gate.minute, *gate.window.span)
        for skill in set(skills) - {Skill()}:
            rows = [own == skill for own in skills]
            forecast_mw[rows] = skilled_forecast_mw(weather, gate, skill)[rows]
        offers, cleared = operator.on_file(gate.day)
        return OpenGate(
            gate=gate,
            now=self.case.time_at(gate.minute),
            date=self.case.time_at(midnight).date(),
            stages_held=tuple(
                stage.name
                for stage in self.design.markets
                if not stage.real_time and midnight + to_minutes(stage.gate_h) <= gate.minute
            ),
            lead_h=(np.arange(*gate.window.span) - gate.minute) / HOUR_MINUTES,
            forecast_mw=forecast_mw,
            filed_mw=forecast_mw if gate.opens_day else operator.forecasts.filed_mw(gate),
            quantiles_mw=skilled_quantiles_mw(weather, gate, skills),
            submissions=Submissions(),
            system=operator.system,
            offers=offers,
            cleared=cleared,
            published=self.iso._results,
        )

    @property
    def next_gate(self) -> Gate | None:
        """The gate that the next step closes, or None once the run has ended or failed."""
        return None if self._has_failed else self.iso._gates.first()

    @property
    def results(self) -> Results:
        """The days settled so far, as `simulate` gives them. Later steps leave it as it is.

        Raises:
            InputError: If no day is settled yet.
        """
        if not (days := tuple(self.settled_days)):
            raise InputError("the model holds no settled day; step it until days_settled rises")
        settings = self._roster.policies, self._run_seed, self._outages, self._solver
        manifest = new_manifest(self.case, self.design, self.calendar.days, *settings)
        if self._forks:
            manifest["settings"]["forks"] = as_settings(self._forks)
        kinds = (x for x in self.agent_types if not x.__module__.startswith("gateclosure."))
        if own := sorted(kind.__qualname__ for kind in kinds):
            manifest["settings"]["agents"] = own
        manifest["dates"] = [day.settled.date.isoformat() for day in days]
        manifest["complete"] = len(days) == len(self.calendar.days)
        return Results(manifest, partial(_table, self.case, days))

    def fork(self, policies: Policies | None = None) -> Self:
        """A copy that goes on from the next gate. Neither model disturbs the other.

        Agents, policies and rules are copied by `copy.deepcopy`, so what they keep in a global or
        a closure stays common to both. The case and all that has been cleared are shared.

        Args:
            policies: By name, owner or technology, those that take over in the copy. Default none.
                A participant keeps its random stream, and its skill unless given a `WithSkill`.
                A learner that takes over learns from the days that open after the fork.
        """
        given = given_policies(self.case, self.design, {} if policies is None else policies)
        refuse_unknown("participant", given.keys() - owners(self.case).keys(), self.participants)
        try:
            twin = copied(self, self._inputs())
        except TypeError as error:
            raise InputError(
                f"cannot fork: an agent, policy or rule holds what cannot be copied ({error}); "
                "give its class a __deepcopy__ method"
            ) from error
        twin._add_owners(given)
        for name, policy in given.items():
            twin.participants[name]._take_over(policy)
            twin.participants[name]._learns_from_day = self.iso._gates.first_unopened_day
        if policies:
            described = {name: describe_policy(policy) for name, policy in policies.items()}
            twin._forks.append({"after_gates": self.steps, "policies": described})
        return twin

    def register_agent(self, agent: mesa.Agent) -> None:
        """Mesa calls this as an agent is made.

        Args:
            agent: The agent that joins.
        """
        super().register_agent(agent)
        self._agents_made += 1
        # Mesa 3.3 counts agents in a table that keeps every model alive, and knows of no fork.
        if getattr(mesa.Agent, "_ids", {}).pop(self, None) is not None:
            agent.unique_id = self._agents_made

    def _add_owners(self, policies: Mapping[str, object]) -> None:
        """Owners go first, because they decide for their plants."""
        added = self._roster.new_owners(self, self.participants, policies, self._run_seed)
        self.participants = added | self.participants
        self._trading = AgentSet(self.participants.values(), random=self.random)

    def _inputs(self) -> list[object]:
        """What the model was made from, and never changes."""
        rows = (row for table in TABLES for row in getattr(self.case, table))
        profiles = (profile for *_, profile in self.case.profiles())
        return [self.case, *rows, *profiles, *self.design.stages, self._true_costs, self._roster]

    @contextmanager
    def _closing_next_gate(self) -> Iterator[Gate]:
        """A gate that fails leaves the model stopped, with only whole days settled."""
        if (gate := self.next_gate) is None:
            raise GateclosureError(_STOPPED)
        try:
            self.calendar.check_whole_days()
            yield gate
        except BaseException:
            self._has_failed, self.running = True, False
            raise

    def _submissions(self, open_gate: OpenGate) -> Submissions:
        """What was submitted, with the meter readings and the ISO's own forecast added."""
        gate, submissions = open_gate.gate, open_gate.submissions
        submissions.metered_mw = _metered_mw(gate, self._weather, self.calendar.days[0])
        submissions.central_mw = _central_mw(gate, self._weather, self.design)
        if (count := gate.stage.scenarios) > 1:
            span = gate.window.span
            submissions.deviations_mw = self._weather.deviations_mw(count, gate.minute, *span)
        self._decisions.setdefault(gate.day, []).extend(_decisions(open_gate, self._forecasters))
        return submissions

    def _record(self, settled: SettledDay) -> Day:
        """Add the true costs and fees, which the ISO does not know, and count the day."""
        number = settled.cleared.opening.gate.day
        fees_usd = {agent.name: agent.fee_usd_per_day for agent in self._forecasters}
        day = Day(settled, self._true_costs.usd(settled), self._decisions.pop(number), fees_usd)
        self.settled_days.append(day)
        self.days_settled += 1
        self.production_cost_usd += day.production_cost_usd
        self._weather.forget_before(number)
        return day

    def _step_or_refuse(self) -> None:
        """Once a step has raised, Mesa 3.5 lets time pass without ever calling `step` again."""
        before = self.steps
        self._mesa_step()
        if self.steps == before:
            self.running = False
            raise GateclosureError(_STOPPED)


def _metered_mw(gate: Gate, weather: Weather, first_day: int) -> Floats | None:
    start, end, step = gate.window.span
    if gate.stage.foresight == "perfect":
        return weather.actual_mw(start, end, step)
    if gate.stage.real_time:
        return weather.actual_mw(start, start + step, step)
    if gate.stage.foresight == "persistence" and start - step >= first_day * DAY_MINUTES:
        return weather.actual_mw(start - step, start, step)
    return None


def _central_mw(gate: Gate, weather: Weather, design: Design) -> Floats | None:
    """The ISO's own forecast: for a reliability schedule, and where nothing trades ahead."""
    if gate.opens_day:
        is_needed = bool(design.reliability)
    elif gate.stage.real_time:
        is_needed = not all(stage.settled for stage in design.stages)
    else:
        is_needed = not gate.stage.settled
    if not is_needed:
        return None
    if gate.stage.foresight == "perfect":
        return weather.actual_mw(*gate.window.span)
    return skilled_forecast_mw(weather, gate, Skill(design.central_lead_factor))


def _decisions(open_gate: OpenGate, forecasters: Sequence[Forecaster]) -> Iterator[Decision]:
    gate, submitted = open_gate.gate, open_gate.submissions.forecasts_mw
    if not (rows := list(submitted)):
        return
    submitted_mw = np.array(list(submitted.values()))
    change_mw = submitted_mw - open_gate.filed_mw[rows]
    # Real time and commitment have many gates, so only their real changes are recorded.
    is_forward = gate.stage.settled and not gate.stage.real_time
    for at in np.flatnonzero(change_mw.any(axis=1) | is_forward):
        mwh = (float(mw[at].sum()) * gate.window.step_h for mw in (submitted_mw, change_mw))
        yield Decision(gate.minute, gate.stage.name, forecasters[rows[at]].name, *mwh)


class _TrueCosts:
    """What the plants' output costs them, whatever they offered."""

    def __init__(self, case: Case) -> None:
        self._fleet = Fleet([with_intraday_cost(unit) for unit in case.thermal_units])
        self._storage = StorageFleet(case.storage)
        self._renewables = RenewableFleet.at_cost(case.renewables)
        self._names = self._fleet.names + self._storage.names + [x.name for x in case.renewables]

    def usd(self, day: SettledDay) -> dict[str, float]:
        window, delivered = day.cleared.window, day.positions[-1].schedule
        costs_usd = [
            thermal_costs(day.cleared, delivered, self._fleet).total,
            self._storage.usd_per_h(delivered.charge_mw, delivered.discharge_mw, window)
            * window.step_h,
            self._renewables.usd_per_mwh(window) * delivered.renewable_mw * window.step_h,
        ]
        return dict(zip(self._names, np.vstack(costs_usd).sum(axis=1).tolist(), strict=True))


def _table(case: Case, days: Sequence[Day], name: str) -> pd.DataFrame:
    for day in days:
        if name not in day.tables:
            day.tables.update(day_tables(case, day, [name]))
    return pd.concat([day.tables[name] for day in days], ignore_index=True)


def _pay_under(rule: str) -> Callable[[object], float | None]:
    return lambda agent: getattr(agent, "pay_usd", {}).get(rule)


class _Collector(mesa.DataCollector):  # type: ignore[misc,unused-ignore]
    """What Mesa's data collector records at each gate, unless the user gives another."""

    def __init__(self, rules: Iterable[str]) -> None:
        super().__init__(
            model_reporters={
                "time": lambda model: model.case.time_at(model.iso.published.gate.minute),
                "stage": lambda model: model.iso.published.gate.stage.name,
                "status": lambda model: model.iso.published.status,
                "mean_price_usd_per_mwh": lambda model: (
                    model.iso.published.binding().prices.energy.mean()
                ),
                "days_settled": lambda model: model.days_settled,
                "production_cost_usd": lambda model: model.production_cost_usd,
            },
            agent_reporters={
                "name": lambda agent: getattr(agent, "name", None),
                "updated": lambda agent: getattr(agent, "updated", None),
                **{f"pay_{rule}_usd": _pay_under(rule) for rule in rules},
                "cost_usd": lambda agent: getattr(agent, "cost_usd", None),
            },
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # A gate's rows are many, and never change.
        memo.update((id(rows), rows) for rows in self._agent_records.values())
        twin = memo[id(self)] = copy.copy(self)
        twin.__dict__ = copy.deepcopy(self.__dict__, memo)
        return twin

    def collect(self, model: mesa.Model) -> None:
        super().collect(model)
        # Mesa 3.3's batch_run looks agents up by a count from 0, where steps count from 1. Its
        # last row would come from the gate before the last, and so miss the last day's pay.
        if not hasattr(self, "_collection_steps"):
            self._agent_records[model.steps - 1] = self._agent_records.pop(model.steps)

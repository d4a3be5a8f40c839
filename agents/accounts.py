"""What a settled day means to the agents: their true costs, their totals and their lessons."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gateclosure.agents.feedback import day_result
from gateclosure.agents.forecasters import Forecaster
from gateclosure.agents.owners import OwnerAgent, total_result
from gateclosure.agents.participants import OpenGate, Participant
from gateclosure.agents.policies.base import DayResult
from gateclosure.cases.case import Case
from gateclosure.common.sharing import Shared
from gateclosure.iso.market.fleet import (
    Fleet,
    RenewableFleet,
    StorageFleet,
    with_intraday_cost,
)
from gateclosure.settlement.day import SettledDay
from gateclosure.settlement.positions import thermal_costs


class Decision(NamedTuple):
    """A forecast that was submitted, and how it changed the one on file over the gate's window."""

    minute: int
    stage: str
    agent: str
    submitted_mwh: float
    change_mwh: float


@dataclass(frozen=True, eq=False)
class Day(Shared):
    """A settled day, with what only the agents know about it."""

    settled: SettledDay
    true_cost_usd: dict[str, float]
    decisions: list[Decision]
    # What producers and loads paid for their forecasts, which is no part of production cost.
    fees_usd: dict[str, float]

    @property
    def own_cost_usd(self) -> dict[str, float]:
        """By participant: true costs and fees."""
        costs, fees = self.true_cost_usd, self.fees_usd
        return {name: costs.get(name, 0.0) + fees.get(name, 0.0) for name in costs | fees}

    @property
    def production_cost_usd(self) -> float:
        last = self.settled.positions[-1]
        backstop_usd_per_h = last.stage.backstop_usd_per_h(last.schedule.backstop_mw.sum(axis=0))
        backstop_usd = float(backstop_usd_per_h.sum()) * self.settled.cleared.window.step_h
        return sum(self.true_cost_usd.values()) + backstop_usd


class TrueCosts:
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


def decisions_at(open_gate: OpenGate, forecasters: Sequence[Forecaster]) -> Iterator[Decision]:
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


def add_to_totals(participants: Mapping[str, Participant], day: Day) -> None:
    for name, usd in day.own_cost_usd.items():
        participants[name].cost_usd += usd
    for entry in day.settled.entries:
        if entry.account in participants:
            participants[entry.account].pay_usd[entry.settlement] += entry.usd
    for agent in participants.values():
        if isinstance(agent, OwnerAgent):
            agent._add_up()


def teach(agents: Iterable[Participant], day: Day) -> None:
    """Hands its own result to each that learns."""
    costs_usd = day.own_cost_usd

    def result(agent: Participant) -> DayResult:
        if isinstance(agent, OwnerAgent):
            return total_result({plant.name: result(plant) for plant in agent.plants})
        return day_result(day.settled, agent.name, costs_usd.get(agent.name, 0.0))

    for agent in agents:
        if agent._answers("learn"):
            agent._take_result(result(agent))

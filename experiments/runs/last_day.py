"""A run whose last day is the one studied, and whose earlier days only bring the system to it.

Such runs share their earlier days. Where a run's last day has other policies, a copy of the shared
model takes over at that day's first gate, and uses them for that day's gates alone.
"""

import copy
import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from gateclosure.agents.forecasters import Forecaster
from gateclosure.agents.model import MarketModel
from gateclosure.agents.participants import OpenGate
from gateclosure.agents.policies.forecasting import WithSkill
from gateclosure.agents.results.tables import Day
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Floats
from gateclosure.cases.weather import random_stream
from gateclosure.common.sharing import copied
from gateclosure.iso.design.gates import Gate
from gateclosure.iso.market.fleet import RenewableFleet
from gateclosure.iso.operation.forecasts import Forecasts
from gateclosure.iso.operation.offers import Submissions
from gateclosure.settlement.day import SettledDay

PLACEBO_MW = 0.1
# A gate takes a change of this size for news, and one of a tenth of it for none.
_NUDGE_MW = 3e-6


@dataclass(frozen=True)
class LastDay:
    """What differs on a run's last day. By default nothing does.

    Attributes:
        policies: By participant, the policies that hold for that day's gates.
        placebo_stage: The stage at which `placebo_names` file a tiny error.
        placebo_names: Producers or loads.
    """

    policies: Mapping[str, Any] = field(default_factory=dict)
    placebo_stage: str = ""
    placebo_names: tuple[str, ...] = ()

    @property
    def differs(self) -> bool:
        return bool(self.policies or self.placebo_names)


class LastDayModel(MarketModel):
    """The model of such runs. It also keeps the totals by which their costs are compared."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._last_day, self._last_day_number = LastDay(), -1
        self._usual: dict[str, Any] = {}
        # What the ISO would have on file if everyone filed every forecast.
        self._all_news = Forecasts(self.case, self.calendar)
        # By day: its production cost, its penalties and its audit violations.
        self._totals: dict[int, tuple[float, float, int]] = {}
        self._next_days_usd: dict[int, float] = {}

    def forked_for(self, number: int, last_day: LastDay) -> Self:
        """A copy on the same ISO, in which `last_day` holds for the gates of day `number`."""
        twin = copied(self, [*self._inputs(), self.iso])
        twin._last_day, twin._last_day_number = copy.deepcopy(last_day), number
        for name in last_day.policies:
            agent = twin.participants[name]
            twin._usual[name] = agent.policy
            if isinstance(agent, Forecaster):
                skill = agent.skill._asdict() | {"usd_per_day": agent.fee_usd_per_day}
                twin._usual[name] = WithSkill(policy=agent.policy, **skill)
        return twin

    def take_submissions(self, gate: Gate) -> Submissions:
        is_last_day = gate.day == self._last_day_number
        for name, policy in (self._last_day.policies if is_last_day else self._usual).items():
            agent = self.participants[name]
            if isinstance(agent, Forecaster) and not isinstance(policy, WithSkill):
                policy = WithSkill(policy=policy)
            agent._take_over(policy)
        return super().take_submissions(gate)

    def _submissions(self, open_gate: OpenGate) -> Submissions:
        gate = open_gate.gate
        if gate.day == self._last_day_number and gate.stage.name == self._last_day.placebo_stage:
            self._file_placebo(open_gate)
        if not gate.stage.real_time:
            self._nudge_if_news_is_withheld(open_gate)
        return super()._submissions(open_gate)

    def _file_placebo(self, open_gate: OpenGate) -> None:
        """Move each hour of a filing up or down at random, by too little to matter."""
        filed = open_gate.submissions.forecasts_mw
        hours = np.arange(*open_gate.gate.window.span) % DAY_MINUTES // HOUR_MINUTES
        for row, agent in enumerate(self._forecasters):
            if agent.name in self._last_day.placebo_names:
                draws = random_stream(0, "placebo", agent.name, str(open_gate.date))
                mw = filed.get(row, open_gate.filed_mw[row])
                room_mw = np.minimum(mw, agent.capacity_mw - mw).clip(0, PLACEBO_MW)
                filed[row] = mw + draws.choice([-1, 1], 24)[hours] * room_mw
        # A stage that repeats has the error filed once.
        self._last_day = LastDay(self._last_day.policies)

    def _nudge_if_news_is_withheld(self, open_gate: OpenGate) -> None:
        """Have a gate cleared whenever anyone has news, whether or not they file it.

        A gate with nothing new keeps the previous schedule. A treatment that filed more would
        otherwise be solved more often, and gain from that alone.
        """
        gate, filed = open_gate.gate, open_gate.submissions.forecasts_mw
        known_mw = open_gate.forecast_mw if gate.opens_day else self._all_news.filed_mw(gate)
        self._all_news.take(gate, Submissions(dict(enumerate(open_gate.forecast_mw))))
        news_mw = np.abs(open_gate.forecast_mw - known_mw).max(axis=1)
        moves_mw = (np.abs(mw - open_gate.filed_mw[row]).max() for row, mw in filed.items())
        if news_mw.max() > _NUDGE_MW / 10 >= max(moves_mw, default=0):
            row = int(news_mw.argmax())
            mw = filed[row] = open_gate.filed_mw[row].copy()
            mw[0] += _NUDGE_MW if mw[0] < self._forecasters[row].capacity_mw / 2 else -_NUDGE_MW

    def _record(self, settled: SettledDay) -> Day:
        day = super()._record(settled)
        self._all_news.forget_before(settled.cleared.window.end_minute)
        violations = len(settled.cleared.violations)
        self._totals[day.number] = day.production_cost_usd, penalty_usd(day), violations
        return day

    def around(self, day: Day) -> dict[str, float]:
        """The costs of the days before this one and of the day after it, and all violations."""
        earlier = [totals for number, totals in self._totals.items() if number < day.number]
        cost_usd, earlier_usd, violations = np.reshape(earlier, (-1, 3)).sum(axis=0)
        if day.number not in self._next_days_usd:
            has_next_day = day.number + 1 in self.calendar.days
            self._next_days_usd[day.number] = self._next_day_usd(day) if has_next_day else 0.0
        return {
            "earlier_cost_usd": cost_usd,
            "earlier_penalty_usd": earlier_usd,
            "next_day_usd": self._next_days_usd[day.number],
            "audit_violations": int(violations) + len(day.settled.cleared.violations),
        }

    def _next_day_usd(self, day: Day) -> float:
        """The true cost of a day-ahead market that starts from the state in which the day ends."""
        cleared, last = day.settled.cleared, day.settled.positions[-1].schedule
        tomorrow = day.settled.date + dt.timedelta(days=1)
        model = MarketModel(
            self.case, self.design, start=tomorrow, rng=self._run_seed, solver=self._solver
        )
        ends = last.thermal_mw[:, -1], last.stored_mwh[:, -1]
        state = cleared.state.after(last.on, *ends, cleared.window.step_minutes)
        gate = model.calendar.gates_of(day.number + 1)[0]
        others_usd, mw = model.iso.operator.relaxed(state, gate, model.take_submissions(gate))
        usd_per_h = RenewableFleet.at_cost(self.case.renewables).usd_per_mwh(gate.window) * mw
        return others_usd + float(usd_per_h.sum()) * gate.window.step_h


def penalty_usd(day: Day) -> float:
    """The value of what was given up, such as lost load, which would otherwise look a saving."""
    market, delivered = day.settled.cleared.market, day.settled.positions[-1].schedule
    system, bids = market.system, market.demand_bids
    point_mw = system.point_share[:, None] * delivered.demand_mw[system.point_load]
    blocks_mw = np.clip(
        delivered.declined_mw[bids.point] - bids.from_share[:, None] * point_mw[bids.point],
        0,
        bids.share[:, None] * point_mw[bids.point],
    )
    priced: list[tuple[float, Floats]] = [
        (system.lost_load_usd_per_mwh, delivered.unserved_mw),
        (system.surplus_usd_per_mwh, delivered.surplus_mw),
        *delivered.priced_overloads(system),
        *zip(bids.usd_per_mwh, blocks_mw, strict=True),
        *delivered.priced_shortages(system),
    ]
    # An infinite price is a hard constraint, which has held.
    usd_per_h = sum(usd * round(float(mw.sum()), 6) for usd, mw in priced if usd < np.inf)
    return usd_per_h * day.settled.cleared.window.step_h

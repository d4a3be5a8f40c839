"""What every participant does: it submits at each gate, receives pay and learns from each day."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import mesa
import numpy as np

from gateclosure.agents.iso import PublishedResults
from gateclosure.agents.policies.base import DayResult, OwnersPolicy
from gateclosure.agents.results.tables import Day
from gateclosure.cases.profile import Floats, Ints
from gateclosure.cases.weather import random_stream
from gateclosure.common.errors import InputError
from gateclosure.iso.design.gates import Gate
from gateclosure.iso.market.fleet import Offer
from gateclosure.iso.market.schedule import Clearing
from gateclosure.iso.market.system import System
from gateclosure.iso.operation.offers import Submissions
from gateclosure.settlement.day import SettledDay
from gateclosure.settlement.payments import MARKET_ITEMS
from gateclosure.settlement.support import SUPPORT

_Method = TypeVar("_Method", bound=Callable[..., Any])
_DECISIONS = ("submit", "report", "offer_price", "bid", "offer", "trade", "decide", "learn")


class PolicyError(InputError):
    """A policy or an agent's own method that failed, or that submitted something impossible."""


@dataclass(frozen=True, eq=False)
class OpenGate:
    """A gate while it takes submissions. Each agent reads only its own row of the series."""

    gate: Gate
    now: dt.datetime
    date: dt.date
    stages_held: tuple[str, ...]
    lead_h: Floats
    forecast_mw: Floats
    filed_mw: Floats
    quantiles_mw: Sequence[Mapping[float, Floats]]
    submissions: Submissions
    system: System
    # The delivery day so far: each plant's last offer, and the gates that have cleared.
    offers: Mapping[str, Offer]
    cleared: Sequence[Clearing]
    published: PublishedResults


def asks_policy(method: _Method) -> _Method:
    """Marks a method that only passes its question on, so that an override can be told from it."""
    vars(method)["asks_policy"] = True
    return method


class Participant(mesa.Agent):  # type: ignore[misc,type-arg,unused-ignore]
    """The base of every agent that trades. The model makes them, so pass `*args` on in `__init__`.

    Each decision is a method with the name of the policy's, which it asks unless it is overridden.

    Attributes:
        name: Its name in the case, and its account in the ledger.
        policy: What decides for it.
        pay_usd: By settlement rule, its $ over the settled days.
        cost_usd: Its true costs and fees over those days, in $.
    """

    def __init__(self, model: mesa.Model, name: str, policy: Any, seed: int) -> None:
        super().__init__(model)
        self.name, self.policy = name, policy
        rules = cast(Any, model).design.settlement_rules
        self.pay_usd: dict[str, float] = dict.fromkeys(rules, 0.0)
        self.cost_usd = 0.0
        self._draws = random_stream(seed, "policy", name)
        # A policy that takes over in a fork learns only from the days that are all its own.
        self._learns_from_day = 0

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"

    @property
    def profit_usd(self) -> dict[str, float]:
        """Its profit in $ under each settlement rule: `pay_usd` minus `cost_usd`."""
        return {rule: usd - self.cost_usd for rule, usd in self.pay_usd.items()}

    @asks_policy
    def learn(self, result: DayResult) -> None:
        """Learn from a day that has just been settled.

        Args:
            result: Its own part of that day.
        """
        self._ask_policy("learn", result)

    def submit_to_gate(self, open_gate: OpenGate) -> None:
        """Submit its forecasts, offers or bids. The model calls this before each gate closes."""
        try:
            self._file(open_gate)
        except PolicyError as error:
            when = f"at stage {open_gate.gate.stage.name!r} on {open_gate.now:%Y-%m-%d %H:%M}"
            raise self._blamed(when, error) from error.__cause__

    def receive_pay(self, day: Day) -> None:
        """Add a day to `pay_usd` and `cost_usd`. The model calls this once the day is settled."""
        for name in self._accounts():
            self.cost_usd += day.own_cost_usd.get(name, 0.0)
            for entry in day.entries_by_account.get(name, ()):
                self.pay_usd[entry.settlement] += entry.usd

    def learn_from_day(self, day: Day) -> None:
        """Show `learn` its own part of a day. The model calls this once everyone is paid."""
        if day.number < self._learns_from_day or not self._answers("learn"):
            return
        try:
            ask(self.learn, self._result(day))
        except PolicyError as error:
            raise self._blamed(f"learning from {day.settled.date}", error) from error.__cause__

    def _take_over(self, policy: Any) -> None:
        self.policy = policy

    def _ask_policy(self, method: str, view: object, default: object = None) -> Any:
        decide = getattr(self.policy, method, None)
        return decide(view) if callable(decide) else default

    def _overrides(self, method: str) -> bool:
        return hasattr(self, method) and not hasattr(getattr(self, method), "asks_policy")

    def _answers(self, method: str) -> bool:
        """Whether it or its policy has this method, so that a view is worth building."""
        return callable(getattr(self.policy, method, None)) or self._overrides(method)

    def _accounts(self) -> list[str]:
        return [self.name]

    def _result(self, day: Day) -> DayResult:
        return _day_result(day.settled, self.name, day.own_cost_usd.get(self.name, 0.0))

    def _file(self, open_gate: OpenGate) -> None:
        """Add its submissions to the gate.

        A `PolicyError` from here says what was done; `submit_to_gate` adds by whom, and when.
        """
        raise NotImplementedError

    def _blamed(self, when: str, error: PolicyError) -> PolicyError:
        policy = self.policy.policy if isinstance(self.policy, OwnersPolicy) else self.policy
        who = f"policy {type(policy).__name__}"
        if any(map(self._overrides, _DECISIONS)):
            who = f"agent {type(self).__name__}, with {who}"
        return PolicyError(f"{self.name}'s {who}, {when}, {error}")


def ask(decide: Callable[[Any], object], view: object) -> Any:
    try:
        return decide(view)
    except Exception as error:
        raise PolicyError(f"raised {type(error).__name__}: {error}") from error


def one_for_each(periods: int, answer: object, deed: str) -> Floats:
    """An answer that may be one number for all periods. `deed` is as in "offered a price"."""
    with suppress(TypeError, ValueError):
        values = np.broadcast_to(np.array(answer, dtype=float), periods)
        if np.isfinite(values).all():
            return values
    raise PolicyError(f"{deed} of {answer!r}, which is not one finite number or {periods} of them")


def _day_result(day: SettledDay, name: str, cost_usd: float) -> DayResult:
    """One participant's own part of a settled day."""
    window, is_metered = day.cleared.window, day.positions[-1].stage.real_time
    buses, shares, mw, metered_mw = _own_rows(day, name)
    by_stage = {position.stage.name: position for position in day.positions}
    prices = {stage: np.full(mw[0].shape, np.nan) for stage in by_stage}
    for clearing in day.cleared.settled:
        stage, periods = clearing.gate.stage.name, window.slice_of(clearing.gate.binding)
        prices[stage][..., periods] = shares @ by_stage[stage].prices.energy[buses, periods]

    profit_usd: dict[str, float] = dict.fromkeys(day.rules, -cost_usd)
    charges_usd = {rule: dict.fromkeys(by_stage, 0.0) for rule in day.rules}
    other_usd = dict.fromkeys(day.rules, 0.0)
    for entry in day.entries:
        if entry.account == name:
            profit_usd[entry.settlement] += entry.usd
            if entry.item == "uplift_charge":
                charges_usd[entry.settlement][entry.stage] -= entry.usd
            elif entry.item not in (*MARKET_ITEMS, SUPPORT):
                other_usd[entry.settlement] -= entry.usd
    return DayResult(
        date=day.date,
        step_h=window.step_h,
        profit_usd=profit_usd,
        uplift_charge_usd=charges_usd,
        price_usd_per_mwh=prices,
        scheduled_mw=dict(zip(by_stage, mw, strict=True)),
        metered_mw=metered_mw if is_metered else None,
        other_charge_usd=other_usd,
    )


def _own_rows(day: SettledDay, name: str) -> tuple[Ints, Floats, list[Floats], Floats | None]:
    """Its buses, its share at each, its MW after each stage, and what was metered.

    The MW are copies, since a slice would keep everyone else's rows within reach.
    """
    system, delivered = day.cleared.market.system, day.positions[-1]
    metered_mw = None
    if name in system.load_names:
        row = system.load_names.index(name)
        points = system.point_load == row
        buses, shares = system.point_bus[points], system.point_share[points]
        mw = [-system.by_load(p.schedule.served_mw(system))[row] for p in day.positions]
        metered_mw = delivered.schedule.demand_mw[row].copy()
    elif name in system.trader_names:
        # A trader may bid anywhere, so its arrays have a row per bus.
        buses = np.arange(len(system.network.buses))
        shares = np.eye(len(buses))
        held_mw = day.positions[0].schedule.virtual_mw[system.trader_names.index(name)]
        mw = [held_mw * (not position.stage.real_time) for position in day.positions]
    else:
        row = system.provider_names.index(name)
        buses, shares = system.provider_bus[[row]], np.ones(1)
        mw = [position.schedule.output_mw[row].copy() for position in day.positions]
        if system.renewables.start <= row < system.renewables.stop:
            metered_mw = delivered.schedule.available_mw[row - system.renewables.start].copy()
    return buses, shares, mw, metered_mw

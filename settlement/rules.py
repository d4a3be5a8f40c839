"""The settlement rules: what a user's must have, the built-in ones by name, and their options.

The built-in rules read only the public members of `SettlementView`, as a user's rule does.
docs/reference/settlement-rules.md explains each. To add one, write its class and list it in
`SETTLEMENTS`. Each field of the class is filled from the option of that name in `Settlement`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Protocol

import numpy as np

from gateclosure.cases.fields import NonNegative, Problems, Share, field_problems
from gateclosure.cases.profile import STEPS_MINUTES, Flags, Floats
from gateclosure.common.errors import InputError, refuse_unknown, unknown_name
from gateclosure.iso.design.choices import (
    OwnRule,
    as_options,
    built_in,
    idle_options,
    own_rule,
    refuse,
    stage_list_problems,
)
from gateclosure.settlement.allocation import DEVIATION
from gateclosure.settlement.payments import ALL_LOADS, Payment
from gateclosure.settlement.positions import NOISE_MW, Netting
from gateclosure.settlement.view import SettlementView

PLAIN = ("two", "multi")
IMBALANCE = "imbalance_charge"
SCORE = "forecast_score"


class SettlementRule(Protocol):
    """One of a design's `settlements`. Results call it by its `name`, or else by its class."""

    def payments(self, day: SettlementView, /) -> Iterable[Payment]:
        """All that is paid and charged for the day, which must balance."""


@dataclass(frozen=True, kw_only=True)
class MultiSettlement:
    """Every market pays for the change in position, at its own prices."""

    net_by_owner: bool

    def settled(self, markets: Sequence[str]) -> tuple[str, ...]:
        """Those of a design's markets that the rule settles, in their order."""
        return tuple(markets)

    def payments(self, day: SettlementView) -> list[Payment]:
        return day.market_payments(self.settled(day.stages), net_by_owner=self.net_by_owner)


@dataclass(frozen=True, kw_only=True)
class TwoSettlement(MultiSettlement):
    """Only the first market and delivery are settled."""

    def settled(self, markets: Sequence[str]) -> tuple[str, ...]:
        return (markets[0], *markets[1:][-1:])


@dataclass(frozen=True, kw_only=True)
class ChosenStages(MultiSettlement):
    """Only the markets that `stages` names are settled."""

    stages: Sequence[str] = ()

    def settled(self, markets: Sequence[str]) -> tuple[str, ...]:
        refuse_unknown("settled stage", self.stages, markets)
        return tuple(name for name in markets if name in self.stages)


@dataclass(frozen=True, kw_only=True)
class AddsToParent(ChosenStages):
    """A rule that adds payments to those of a plain one. Loads take their other side."""

    parent: str = "multi"

    def settled(self, markets: Sequence[str]) -> tuple[str, ...]:
        if self.stages:
            return super().settled(markets)
        return settled_stages(Settlement(self.parent), markets)


@dataclass(frozen=True, kw_only=True)
class NetsOverPeriod(AddsToParent):
    """A rule that adds a charge for errors, which offset each other within `period_minutes`."""

    period_minutes: int

    def imbalance_mwh(self, day: SettlementView) -> Floats:
        stages, minutes = self.settled(day.stages), self.period_minutes
        return day.imbalance_mwh(stages, period_minutes=minutes, net_by_owner=self.net_by_owner)

    def netting(self, day: SettlementView, rows: Flags | None = None) -> Netting:
        return day.netting(rows, period_minutes=self.period_minutes, net_by_owner=self.net_by_owner)


@dataclass(frozen=True, kw_only=True)
class DualPrice(NetsOverPeriod):
    """An imbalance that helps the system gets the day-ahead price, and any other the worse one."""

    penalty_share: float = 1.0

    def payments(self, day: SettlementView) -> list[Payment]:
        """The parent has paid an imbalance the real-time price. This pays the difference."""
        imbalance_mwh = self.imbalance_mwh(day)
        direction = self._system_direction(day, imbalance_mwh)
        if day.original:
            # A price taker does not turn the system's imbalance, but makes it where there was none.
            before = self._system_direction(day, self.imbalance_mwh(day.original))
            direction = np.where(before != 0, before, direction)
        worsens = imbalance_mwh * direction > 0
        spread = day.usd_per_mwh[0] - day.usd_per_mwh[-1]
        worse = np.where(imbalance_mwh > 0, spread.clip(max=0), spread.clip(min=0))
        why = "an imbalance that worsened the system's, moved to the worse price"
        worsened = Payment(IMBALANCE, imbalance_mwh * worsens, self.penalty_share * worse, why=why)
        why = "an imbalance that helped the system, moved to the day-ahead price"
        helped = Payment(IMBALANCE, imbalance_mwh * ~worsens, self.penalty_share * spread, why=why)
        return [*super().payments(day), worsened, helped]

    def _system_direction(self, day: SettlementView, imbalance_mwh: Floats) -> Floats:
        """By period: 1 where everyone together is long, -1 where short, and otherwise 0."""
        by_period_mwh = day.system_imbalance_mwh(imbalance_mwh)
        system_mwh = self.netting(day).by_row().totals(by_period_mwh[None])
        return np.where(np.abs(system_mwh) > NOISE_MW * day.step_h, np.sign(system_mwh), 0.0)


@dataclass(frozen=True, kw_only=True)
class ToleranceBand(NetsOverPeriod):
    """Imbalance beyond a band around the schedule is charged a share of the real-time price."""

    band_share: float
    band_mw: float
    penalty_share: float = 0.1

    def payments(self, day: SettlementView) -> list[Payment]:
        """The charge uses the absolute price, so a negative price does not reward a deviation."""
        size_mwh, netting = np.abs(self.imbalance_mwh(day)), self.netting(day)
        scheduled_mw = netting.totals(day.scheduled_mw(self.settled(day.stages)))
        narrowest_mw = self.band_mw * netting.periods
        band_mwh = np.maximum(self.band_share * scheduled_mw, narrowest_mw) * day.step_h
        beyond_mwh = netting.shared_out((netting.totals(size_mwh) - band_mwh).clip(0), size_mwh)
        rate = -self.penalty_share * np.abs(day.usd_per_mwh[-1])
        why = "imbalance beyond the band, at a share of the real-time price"
        return [*super().payments(day), Payment(IMBALANCE, beyond_mwh, rate, why=why)]


@dataclass(frozen=True, kw_only=True)
class NoticeDeadline(AddsToParent):
    """A deviation that was reported before a deadline is spared its uplift charge."""

    deadline_h: float
    spared_share: float
    parent: str = "two"

    def payments(self, day: SettlementView) -> list[Payment]:
        """The error of what was reported still counts, so overstating is no use."""
        payments, files = super().payments(day), np.isin(day.kinds, ("renewable", "load"))
        netting = day.netting(files, net_by_owner=self.net_by_owner)
        in_time = day.gate_h[:, None] < day.start_h - self.deadline_h + 1e-6
        # By period: the last gate that closed in time, or -1.
        gate = in_time.sum(axis=0) - 1
        notice_mw = day.forecasts_mw[gate, :, np.arange(len(gate))].T
        why = f"deviation reported {self.deadline_h:g} h ahead, and spared"
        for charge in [x for x in payments if x.why == DEVIATION and x.stage != day.stages[0]]:
            found_mw = day.available_mw[day.stages.index(str(charge.stage)), files]
            # A market that closed in time is itself a report, of as much as proves missing.
            is_notice = (in_time & day.gate_covers)[np.array(day.gates) == charge.stage].any(axis=0)
            overstated_mw = netting.totals(day.metered_mw[files] - found_mw).clip(min=0)
            misreported_mw = np.abs(netting.totals(found_mw - notice_mw))
            wrong_mw = np.where(is_notice, overstated_mw, misreported_mw)
            reported_mwh = (netting.totals(charge.quantity) - wrong_mw * day.step_h) * (gate >= 0)
            reported_mwh[reported_mwh < NOISE_MW * day.step_h] = 0
            mwh = netting.shared_out(reported_mwh, charge.quantity)
            refund = replace(charge, quantity=mwh, rate=-self.spared_share * charge.rate, why=why)
            payments.append(replace(refund, balanced_by=ALL_LOADS))
        return payments


@dataclass(frozen=True, kw_only=True)
class ForecastScore(NetsOverPeriod):
    """A renewable is charged for the error of the forecast on file at each gate."""

    error_usd_per_mwh: float
    reward_usd_per_mwh: float
    parent: str = "two"

    def payments(self, day: SettlementView) -> list[Payment]:
        """The gates that cover a period share its weight, so more gates cost no more."""
        payments, rows = super().payments(day), day.kinds == "renewable"
        names, metered_mw = np.array(day.participants)[rows].tolist(), day.metered_mw[rows]
        netting = self.netting(day, rows)
        weights = day.gate_covers / day.gate_covers.sum(axis=0)
        by_stage = {stage: np.zeros_like(metered_mw) for stage in day.gates}
        for stage, filed_mw, weight in zip(day.gates, day.forecasts_mw, weights, strict=True):
            error_mwh = (filed_mw[: len(names)] - metered_mw) * day.step_h * weight
            net_mwh = netting.totals(error_mwh)
            net_mwh[np.abs(net_mwh) < NOISE_MW * day.step_h * weight] = 0
            by_stage[stage] += np.abs(netting.shared_out(net_mwh, error_mwh))
        for stage, mwh in by_stage.items():
            why = f"the error of what was on file at {stage!r}, times that stage's weight"
            payments.append(Payment(SCORE, mwh, -self.error_usd_per_mwh, accounts=names, why=why))
        mwh, why = metered_mw * day.step_h, "the reward for what was available"
        return [*payments, Payment(SCORE, mwh, self.reward_usd_per_mwh, accounts=names, why=why)]


SETTLEMENTS: dict[str, Any] = {
    "two": TwoSettlement,
    "multi": MultiSettlement,
    "stages": ChosenStages,
    "dual-price": DualPrice,
    "tolerance-band": ToleranceBand,
    "notice-deadline": NoticeDeadline,
    "forecast-score": ForecastScore,
}


@dataclass(frozen=True)
class Settlement:
    """A built-in settlement rule. An option that means nothing to its method is refused.

    Args:
        method: "two" (the default), "multi", "stages", "dual-price", "tolerance-band",
            "notice-deadline" or "forecast-score".
        name: What results call it. By default its method.
        parent: "two" or "multi", the plain rule that it adds to. By default "multi" for
            "dual-price" and "tolerance-band", and "two" for the others.
        stages: The stages to settle, by name, in place of a parent's. Default none.
        net_by_owner: Whether an owner's plants offset each other's deviations. Default true.
        period_minutes: Errors within a period of this length offset each other. Default 60.
        penalty_share: The share of the price spread ("dual-price", default 1) or of the
            real-time price ("tolerance-band", default 0.1) that is charged.
        band_share: The band, as a share of the schedule. Default 0.015.
        band_mw: The narrowest band, in MW. Default 2.
        deadline_h: Hours before a period by which a deviation must be filed. Default 4.
        spared_share: The share of its uplift charge that such a deviation is spared. Default 1.
        error_usd_per_mwh: $ charged for each MWh of forecast error. Default 5.
        reward_usd_per_mwh: $ paid for each MWh that was available, against which the errors
            are charged. Default 0.
    """

    method: str = "two"
    _: KW_ONLY
    name: str | None = None
    parent: str | None = None
    stages: Sequence[str] | None = None
    net_by_owner: bool = True
    period_minutes: int = 60
    penalty_share: NonNegative | None = None
    band_share: Share = 0.015
    band_mw: NonNegative = 2.0
    deadline_h: NonNegative = 4.0
    spared_share: Share = 1.0
    error_usd_per_mwh: NonNegative = 5.0
    reward_usd_per_mwh: NonNegative = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method not in SETTLEMENTS:
            raise InputError(unknown_name("settlement rule", self.method, SETTLEMENTS))
        if isinstance(self.stages, list):
            object.__setattr__(self, "stages", tuple(self.stages))
        refuse(f"settlement {self.method!r}", self._field_problems())
        refuse(f"settlement {self.method!r}", self._meaning_problems())

    def payments(self, day: SettlementView) -> list[Payment]:
        """What it pays and charges on a `SettlementView`, as a list of `Payment`."""
        return list(built_in(self, SETTLEMENTS).payments(day))

    def _field_problems(self) -> Problems:
        yield from field_problems(self)
        if self.period_minutes not in STEPS_MINUTES:
            yield "period_minutes", f"must be one of {STEPS_MINUTES}, not {self.period_minutes!r}"
        if self.parent not in (None, *PLAIN):
            yield "parent", unknown_name("plain rule", self.parent, PLAIN)
        yield from stage_list_problems(self.stages)

    def _meaning_problems(self) -> Problems:
        yield from idle_options(self, SETTLEMENTS)
        if self.parent and self.stages:
            yield "parent", "has no meaning beside stages"
        if self.method == "stages" and not self.stages:
            yield "stages", "must name the stages to settle"


def settled_stages(rule: Settlement, markets: Sequence[str]) -> tuple[str, ...]:
    """Those of a design's markets that a rule settles, in their order."""
    return tuple(built_in(rule, SETTLEMENTS).settled(markets))


def is_plain(rule: Settlement) -> bool:
    """Whether a rule only settles its markets, and adds no charge of its own."""
    return not issubclass(SETTLEMENTS[rule.method], AddsToParent)


def settlement_choices(choices: object) -> tuple[str | Settlement | OwnRule, ...]:
    """Settlement rules as a design holds them, from names, tables of options or objects."""
    if not isinstance(choices, list | tuple) or not choices:
        raise InputError(f"must be a list of one or more settlement rules, not {choices!r}")
    return tuple(x if isinstance(x, str | Settlement | OwnRule) else _held(x) for x in choices)


def _held(choice: object) -> Settlement | OwnRule:
    if isinstance(choice, Mapping) and "method" not in choice:
        raise InputError(f"a settlement rule needs a method, and {choice!r} has none")
    if options := as_options(Settlement, choice):
        return options
    own = own_rule(choice, "a settlement", "payments")
    return OwnRule(getattr(choice, "name", own.name), choice)


def rules_by_name(choices: object) -> dict[str, Any]:
    """Objects with a `payments` method, by the names that results give them."""
    rules: dict[str, Any] = {}
    for choice in settlement_choices(choices):
        held = Settlement(choice) if isinstance(choice, str) else choice
        rule = held.rule if isinstance(held, OwnRule) else held
        method = rule.method if isinstance(rule, Settlement) else None
        name = method if held.name is None else held.name
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise InputError(f"a settlement rule's name must be text that is not blank: {name!r}")
        if name in PLAIN and name != method:
            raise InputError(f"{name!r} is a built-in rule; give yours another name")
        if name in rules:
            raise InputError(f"two settlement rules are called {name!r}; give one another name")
        rules[name] = rule
    return rules

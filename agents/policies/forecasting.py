"""Policies for producers and loads: when to correct a forecast, and what to submit."""

import warnings
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import inf
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gateclosure.agents.policies import base
from gateclosure.agents.policies.base import AlwaysUpdate, DayResult, ForecastView, refuse_settings
from gateclosure.cases.case import Case
from gateclosure.cases.fields import Limit, NonNegative, Positive, is_number
from gateclosure.cases.profile import HOUR_MINUTES, Floats
from gateclosure.cases.resources import Load, Pairs, Renewable
from gateclosure.cases.weather import Weather
from gateclosure.common.errors import DataWarning, InputError, refuse_unknown
from gateclosure.iso.design.gates import Gate
from gateclosure.settlement.design import Design
from gateclosure.settlement.rules import PLAIN, Settlement, is_plain, settled_stages

# The producer stands by its day-ahead forecast, and the meter shows the error.
NEVER = "never"

EarlyCost = float | Mapping[str, float]


def timing_choices(design: Design, gates: Sequence[str] | None) -> tuple[str, ...]:
    """`gates` from the earliest to the latest; by default every intraday stage, then "never"."""
    if design.real_time is None:
        raise InputError(
            f"design {design.name!r} has no real-time stage, so an uncorrected forecast would be "
            "paid as if it came true"
        )
    intraday = [stage.name for stage in design.markets[1:-1]]
    if not intraday:
        raise InputError(
            f"design {design.name!r} has no intraday stage at which to correct a forecast; "
            "try 'multi-settlement'"
        )
    if NEVER in intraday:
        raise InputError(f"a stage cannot be called {NEVER!r}, which means not correcting at all")
    valid = (*intraday, NEVER)
    if gates is None:
        return valid
    if isinstance(gates, str) or not isinstance(gates, Sequence):
        raise InputError(f"gates must be a list of stage names, not {gates!r}")
    refuse_unknown("intraday stage", gates, valid)
    if len(gates) < 2 or len(set(gates)) < len(gates):
        raise InputError(f"gates must name two or more stages, each once, not {list(gates)}")
    return tuple(gate for gate in valid if gate in gates)


def early_costs_usd(design: Design, gates: Sequence[str], cost: EarlyCost) -> list[float]:
    """The daily cost of correcting from each gate: a rate per hour until midnight, or as listed."""
    amounts = list(cost.values()) if isinstance(cost, Mapping) else [cost]
    if not all(is_number(usd) and 0 <= usd < inf for usd in amounts):
        raise InputError(f"the cost of updating early must be finite, zero or more, not {cost!r}")
    if not isinstance(cost, Mapping):
        hours = {stage.name: 24 - stage.gate_h for stage in design.stages} | {NEVER: 0.0}
        return [float(cost * hours[gate]) for gate in gates]
    refuse_unknown("gate", cost, gates)
    if missing := [gate for gate in gates if gate not in cost]:
        raise InputError(f"the cost of updating early is missing for {', '.join(missing)}")
    return [float(cost[gate]) for gate in gates]


def choose_producers(case: Case, producers: Sequence[str] | None) -> tuple[str, ...]:
    """The names of those who choose when to correct: renewables, or owners for all their plants.

    `producers` may list names, technologies and owners. By default it is every renewable whose
    forecast can be wrong, represented by its owner if it has one.
    """
    owned = base.owners(case)
    if producers is None:
        units = [unit for unit in case.renewables if unit.actual_mw or unit.vintages]
        if not units:
            raise InputError(f"no producer in case {case.name!r} has a forecast error to correct")
        for unit in units:
            if unit.owner not in owned and len(base.plants_by_owner(case).get(unit.owner, ())) > 1:
                message = (
                    f"{unit.name} plays alone, as its owner {unit.owner!r} has the name of a "
                    "participant or a technology; rename the owner"
                )
                warnings.warn(message, DataWarning, stacklevel=3)
        return tuple(dict.fromkeys(x.owner if x.owner in owned else x.name for x in units))
    if isinstance(producers, str) or not isinstance(producers, Sequence) or not producers:
        raise InputError(f"producers must be a list of names or technologies, not {producers!r}")
    valid = {key for unit in case.renewables for key in (unit.name, unit.technology)}
    valid |= {unit.owner for unit in case.renewables} & owned.keys()
    refuse_unknown("producer or technology", producers, valid)
    players = []
    for unit in case.renewables:
        through_owner = unit.owner in owned and unit.owner in producers
        if through_owner and unit.name in producers:
            raise InputError(f"producers has both {unit.name!r} and its owner, {unit.owner!r}")
        if through_owner or {unit.name, unit.technology} & set(producers):
            players.append(unit.owner if through_owner else unit.name)
    return tuple(dict.fromkeys(players))


@dataclass(frozen=True, kw_only=True)
class WithSkill:
    """Gives a producer or a load a better or worse forecast than the case's own, for a daily fee.

    Args:
        policy: What decides on that forecast. Default `AlwaysUpdate()`.
        error_factor: Multiplies its error at every lead, day-ahead too, and the distance of its
            quantiles from the actual. With 0 it has perfect foresight. Default 1.
        earlier_h: It gets each forecast this many hours sooner. Generated forecasts are exact once
            an hour is over, so it then foresees this many hours. Default 0.
        lead_factor: With 0.5, the forecast made eight hours ahead is the one that others get four
            hours ahead; with 2, the one that they get 16 hours ahead. Default 1.
        usd_per_day: The fee in $, which comes out of profit and is no part of production cost.
            Default 0.
    """

    policy: base.ForecastPolicy = field(default_factory=AlwaysUpdate)
    error_factor: NonNegative = 1.0
    earlier_h: NonNegative = 0.0
    lead_factor: Positive = 1.0
    usd_per_day: NonNegative = 0.0

    def __post_init__(self) -> None:
        refuse_settings(self)
        if isinstance(self.policy, WithSkill):
            raise InputError("WithSkill, policy: has a skill of its own already")


class Skill(NamedTuple):
    """The settings of `WithSkill` that shape a forecast. The defaults give the case's own."""

    lead_factor: float = 1.0
    earlier_h: float = 0.0
    error_factor: float = 1.0


def skilled_forecast_mw(weather: Weather, gate: Gate, skill: Skill) -> Floats:
    """Every series over the gate's window, as it is forecast with this skill."""
    mw = np.hstack([weather.forecast_mw(*times) for times in _issues(gate, skill)])
    return _error_scaled(mw, weather, gate, skill, slice(None))


def skilled_quantiles_mw(
    weather: Weather, gate: Gate, skills: Sequence[Skill]
) -> list[dict[float, Floats]]:
    """Each series' quantiles by probability, with its own skill."""
    found: list[dict[float, Floats]] = [{}] * len(skills)
    for row in weather.rows_with_quantiles:
        parts = [weather.quantiles_mw(row, *times) for times in _issues(gate, skills[row])]
        mw = np.hstack([list(part.values()) for part in parts])
        mw = _error_scaled(mw, weather, gate, skills[row], row)
        found[row] = dict(zip(parts[0], mw, strict=True))
    return found


def _error_scaled(
    mw: Floats, weather: Weather, gate: Gate, skill: Skill, rows: int | slice
) -> Floats:
    if skill.error_factor == 1:
        return mw
    actual_mw = weather.actual_mw(*gate.window.span)[rows]
    scaled_mw = actual_mw + skill.error_factor * (mw - actual_mw)
    return np.clip(scaled_mw, 0, weather.capacity_mw[rows, None])


def _issues(gate: Gate, skill: Skill) -> Iterator[tuple[int, int, int, int]]:
    """The minute of each forecast that makes up the window, with its start, end and step."""
    start, end, step = gate.window.span
    now_minute = gate.minute + round(HOUR_MINUTES * skill.earlier_h)
    if skill.lead_factor == 1:
        yield now_minute, start, end, step
        return
    for hour in range(start // HOUR_MINUTES * HOUR_MINUTES, end, HOUR_MINUTES):
        lead_minutes = max(hour - now_minute, 0)
        issued_minute = int(np.floor(now_minute + lead_minutes * (1 - skill.lead_factor) + 1e-9))
        yield issued_minute, max(hour, start), min(hour + HOUR_MINUTES, end), step


def demand_blocks(answer: Any, lost_load_usd_per_mwh: float = inf) -> Pairs:
    """A load's bid as pairs of floats. A bid that the market cannot use raises `InputError`."""
    try:
        blocks = tuple((float(share), float(usd_per_mwh)) for share, usd_per_mwh in answer)
    except (TypeError, ValueError):
        raise InputError(f"must be pairs of (up to this share, $/MWh), not {answer!r}") from None
    for (share, price), (next_share, next_price) in pairwise([(0.0, -inf), *blocks]):
        if not share < next_share <= 1:
            raise InputError(f"must have shares that rise from above 0 to at most 1, not {blocks}")
        if not (np.isfinite(next_price) and price <= next_price):
            raise InputError(f"must have finite prices that do not fall, not {blocks}")
        if next_price >= lost_load_usd_per_mwh:
            raise InputError(
                f"must stay below the price of lost load, {lost_load_usd_per_mwh:g}, "
                f"not reach {next_price:g}"
            )
    return blocks


@dataclass(frozen=True)
class PriceResponsive:
    """A load that gives up part of its demand when the price at its bus is high.

    It submits its latest forecast at every gate.

    Args:
        blocks: Pairs of (up to this share of demand, $/MWh), in which both rise. Default none.
        day_ahead_share: The share of its forecast that it submits day-ahead. Default 1.
    """

    suits: ClassVar[type] = Load
    blocks: Pairs = ()
    day_ahead_share: NonNegative = 1.0

    def __post_init__(self) -> None:
        refuse_settings(self)
        try:
            object.__setattr__(self, "blocks", demand_blocks(self.blocks))
        except InputError as error:
            raise InputError(f"PriceResponsive, blocks: {error}") from None

    def submit(self, view: ForecastView) -> Floats:
        held_back = view.is_day_ahead & (view.start_h < 24)
        return np.where(held_back, self.day_ahead_share, 1.0) * view.forecast_mw

    def bid(self, view: ForecastView) -> Pairs:
        return self.blocks


# How many settled days a policy remembers.
MEMORY_DAYS = 30


@dataclass(frozen=True)
class UpdateFrom:
    """Keeps the day-ahead forecast until `stage`, and submits the latest one at every gate after.

    Args:
        stage: The name of the first forward stage at which it corrects, or "never".
    """

    stage: str

    def check(self, design: Design) -> None:
        names = [*(stage.name for stage in design.markets if not stage.real_time), NEVER]
        refuse_unknown("forward stage", [self.stage], names)

    def submit(self, view: ForecastView) -> Floats | None:
        if self.stage not in view.stages_held:
            return None
        # Tonight's look-ahead would otherwise correct tomorrow before its own stage has come.
        return np.where(view.start_h < 24, view.forecast_mw, view.filed_mw)

    report = submit


@dataclass(frozen=True)
class UpdateAtLead:
    """Submits the latest forecast for each period once its delivery is near enough.

    Args:
        lead_h: The longest lead time, in hours, at which a period is corrected.
    """

    lead_h: Limit

    def __post_init__(self) -> None:
        refuse_settings(self)

    def submit(self, view: ForecastView) -> Floats | None:
        near = view.lead_h <= self.lead_h + 1e-9
        return np.where(near, view.forecast_mw, view.filed_mw) if near.any() else None

    report = submit


@dataclass(frozen=True)
class UpdateOnChange:
    """Submits the latest forecast when it has moved far from the one on file.

    Args:
        threshold_mw: It submits when the two differ by more than this many MW in any period.
    """

    threshold_mw: Limit

    def __post_init__(self) -> None:
        refuse_settings(self)

    def submit(self, view: ForecastView) -> Floats | None:
        moved = np.abs(view.forecast_mw - view.filed_mw).max() > self.threshold_mw
        return view.forecast_mw if moved else None

    report = submit


@dataclass(kw_only=True)
class UpdateIfWorthwhile:
    """A producer that corrects at an intraday gate if the last 30 days say that it pays.

    The gain is over leaving the error to real time: the difference in price, and in uplift charged
    per MWh bought back. What a rule charges beside uplift is taken to fall evenly on the errors
    that it left. It overlooks that its own correction can move prices. It corrects whenever the
    past says nothing about an error of this sign at this stage, and never under "two".

    Args:
        settlement: The name of the rule whose pay it heeds.
        cost_usd: The $ that a correction must gain more than.
    """

    suits: ClassVar[type] = Renewable
    by_plant: ClassVar[bool] = True
    settlement: base.RuleName
    cost_usd: NonNegative

    def __post_init__(self) -> None:
        refuse_settings(self)
        self._days: deque[DayResult] = deque(maxlen=MEMORY_DAYS)

    def check(self, design: Design) -> None:
        refuse_unknown("settlement rule", [self.settlement], design.settlement_rules)
        timing_choices(design, None)
        # Stored runs are filed by what a policy holds, so under two and multi it holds no more.
        if self.settlement not in PLAIN:
            rule, markets = design.settlement_rules[self.settlement], design.markets
            # A user's own rule is taken to settle every stage, and to add charges of its own.
            rule = rule if isinstance(rule, Settlement) else Settlement("dual-price")
            self._terms = rule, settled_stages(rule, [stage.name for stage in markets])

    def learn(self, result: DayResult) -> None:
        self._days.append(result)

    def submit(self, view: ForecastView) -> Floats | None:
        if view.is_day_ahead or view.is_real_time:
            return None
        # `check` leaves no terms under two and multi.
        rule, stages = getattr(self, "_terms", None) or (Settlement(self.settlement), ())
        trades = rule.method == "multi" or view.stage in stages
        # A price taker has nothing to gain at a stage that a plain rule does not settle.
        if is_plain(rule) and not trades:
            return None
        change_mw = (view.forecast_mw - view.filed_mw) * (view.start_h < 24)
        gain_usd = 0.0
        for sign in (-1, 1):
            if mwh := np.maximum(sign * change_mw, 0).sum() * view.step_h:
                gain_usd += mwh * self._gain_usd_per_mwh(view.stage, sign, rule, trades)
        return view.filed_mw + change_mw if gain_usd > self.cost_usd else None

    def _gain_usd_per_mwh(self, stage: str, sign: int, rule: Settlement, trades: bool) -> float:
        """The past gain from correcting a MWh of surplus (1) or shortfall (-1) at a stage."""
        spread_usd = error_mw = 0.0
        for day in self._days:
            assert day.metered_mw is not None
            day_ahead, *_, real_time = day.scheduled_mw
            spread = day.price_usd_per_mwh[stage] - day.price_usd_per_mwh[real_time]
            weight_mw = np.maximum(sign * (day.metered_mw - day.scheduled_mw[day_ahead]), 0)
            spread_usd += np.nansum(sign * spread * weight_mw)
            error_mw += weight_mw[~np.isnan(spread)].sum()
        if error_mw < 1e-6:
            return np.inf
        # Uplift is charged on a shortfall only.
        late_rate = self._charge_rate(real_time) if sign < 0 else 0.0
        early_rate = self._charge_rate(stage) if sign < 0 else 0.0
        if trades:
            gain = spread_usd / error_mw + late_rate - early_rate
        else:
            gain = late_rate * rule.spared_share if rule.method == "notice-deadline" else 0.0
        return gain + self._other_charge_rate()

    def _other_charge_rate(self) -> float:
        """What the rule charged beside uplift, for each MWh of error that was left to real time."""
        usd = mwh = 0.0
        for day in self._days:
            assert day.metered_mw is not None
            *_, sold_mw, _ = day.scheduled_mw.values()
            mwh += np.abs(day.metered_mw - sold_mw).sum() * day.step_h
            usd += day.other_charge_usd.get(self.settlement, 0.0)
        return max(usd, 0) / mwh if mwh > 1e-6 else 0.0

    def _charge_rate(self, stage: str) -> float:
        """Uplift charged per MWh bought back at a stage; zero if it has bought none back there."""
        usd = mwh = 0.0
        for day in self._days:
            stages = list(day.scheduled_mw)
            before_mw = day.scheduled_mw[stages[stages.index(stage) - 1]]
            mwh += np.maximum(before_mw - day.scheduled_mw[stage], 0).sum() * day.step_h
            usd += day.uplift_charge_usd[self.settlement][stage]
        return usd / mwh if mwh > 1e-6 else 0.0


# The built-in policies of producers and loads. The first ones choose only when to correct.
TIMING = (AlwaysUpdate, base.NeverUpdate, base.UpdateAt, UpdateFrom, UpdateAtLead, UpdateOnChange)
FORECAST_POLICIES = (*TIMING, UpdateIfWorthwhile, WithSkill, PriceResponsive)

"""Policies that learn from settled profit.

Tomorrow's market opens before today is settled, so each choice waits for its own day's result.
"""

import datetime as dt
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from gateclosure.agents.policies.base import (
    DayResult,
    ForecastView,
    OfferView,
    RuleName,
    refuse_settings,
)
from gateclosure.agents.policies.forecasting import (
    EarlyCost,
    UpdateFrom,
    early_costs_usd,
    timing_choices,
)
from gateclosure.agents.policies.offering import Markup
from gateclosure.cases.fields import Share
from gateclosure.cases.profile import Floats
from gateclosure.cases.resources import Renewable, ThermalUnit
from gateclosure.common.errors import InputError, refuse_unknown
from gateclosure.settlement.design import Design


class Lesson(NamedTuple):
    """A day in a learner's `history`.

    Attributes:
        date: The delivery day.
        choice: The gate or the mark-up that it chose.
        profit_usd: The $ that it made, less any cost of correcting early.
    """

    date: dt.date
    choice: str | float
    profit_usd: float


@dataclass(kw_only=True)
class TimingBandit:
    """Learns from which gate a producer should correct: it tries each once, then takes the best.

    A day's reward is its profit minus the value of its metered output at day-ahead prices. That
    value is the same whichever gate it chose, and taking it out removes most weather noise.

    Args:
        settlement: The name of the rule whose pay it responds to.
        gates: The stages to choose from, by name. By default every intraday stage, and "never".
        early_cost: $ a day for each hour from the chosen gate to midnight, or a day's $ by gate.
            Default 0.
        exploration: The probability of choosing any gate at random. Default 0.1.
        recency: The least weight of the newest reward in a gate's mean, so that a rival's change of
            habit is noticed. Default 0.2.

    Attributes:
        history: A `Lesson` for each settled day.
        value_usd: By gate, its mean reward in $.
    """

    suits: ClassVar[type] = Renewable
    settlement: RuleName
    gates: Sequence[str] | None = None
    early_cost: EarlyCost = 0.0
    exploration: Share = 0.1
    recency: Share = 0.2

    def __post_init__(self) -> None:
        refuse_settings(self)
        self.history: list[Lesson] = []
        self.value_usd: dict[str, float] = {}
        self._tries: Counter[str] = Counter()
        self._chosen: dict[dt.date, str] = {}

    def check(self, design: Design) -> None:
        refuse_unknown("settlement rule", [self.settlement], design.settlement_rules)
        gates = timing_choices(design, self.gates)
        costs_usd = early_costs_usd(design, gates, self.early_cost)
        self._cost_usd = dict(zip(gates, costs_usd, strict=True))

    @property
    def best(self) -> str:
        """The gate that it now rates highest."""
        return max(self.value_usd, key=self.value_usd.__getitem__)

    def submit(self, view: ForecastView) -> Floats | None:
        # Choosing as late as it can gives yesterday the time to settle.
        if view.is_day_ahead:
            return None
        return UpdateFrom(self.choose(view.date, view.rng)).submit(view)

    def report(self, view: ForecastView) -> Floats | None:
        return self.submit(view) if view.date in self._chosen else None

    def choose(self, date: dt.date, rng: np.random.Generator) -> str:
        """The gate from which it corrects on a delivery day. It is drawn once for each day.

        Args:
            date: The delivery day.
            rng: The random stream to draw from.
        """
        if date not in self._chosen:
            self._chosen[date] = self._draw(rng)
        return self._chosen[date]

    def _draw(self, rng: np.random.Generator) -> str:
        tried = {*self.value_usd, *self._chosen.values()}
        options = [gate for gate in self._cost_usd if gate not in tried]
        if not options and self.value_usd and rng.random() >= self.exploration:
            return self.best
        options = options or list(self._cost_usd)
        return options[rng.integers(len(options))]

    def learn(self, result: DayResult) -> None:
        assert result.metered_mw is not None
        gate = self._chosen.pop(result.date)
        profit_usd = result.profit_usd[self.settlement] - self._cost_usd[gate]
        self.history.append(Lesson(result.date, gate, profit_usd))
        day_ahead_price = next(iter(result.price_usd_per_mwh.values()))
        reward_usd = profit_usd - float(result.metered_mw @ day_ahead_price) * result.step_h
        self._tries[gate] += 1
        weight = max(1 / self._tries[gate], self.recency)
        self.value_usd[gate] = (1 - weight) * self.value_usd.get(gate, 0.0) + weight * reward_usd


@dataclass(kw_only=True)
class RothErev:
    """Draws each day's energy mark-up in proportion to propensities that profit reinforces.

    The reward is profit, counted from the worst loss so far. Propensities start at the first one.

    Args:
        settlement: The name of the rule whose pay it responds to.
        markups: The shares of true cost to choose from. Default (0, 0.1, 0.25, 0.5).
        recency: The share by which every propensity fades each day. Default 0.1.
        experimentation: The share of a reward that the mark-ups not chosen split. Default 0.1.

    Attributes:
        history: A `Lesson` for each settled day.
    """

    suits: ClassVar[type] = ThermalUnit
    settlement: RuleName
    markups: Sequence[float] = (0.0, 0.1, 0.25, 0.5)
    recency: Share = 0.1
    experimentation: Share = 0.1

    def __post_init__(self) -> None:
        refuse_settings(self)
        listed = self.markups if isinstance(self.markups, list | tuple | np.ndarray) else ()
        self._offers = [Markup(energy=share) for share in listed]
        if len(set(self._offers)) < max(len(self._offers), 2):
            raise InputError(f"RothErev, markups: needs two or more, each once: {self.markups!r}")
        self.history: list[Lesson] = []
        self._propensity_usd = np.zeros(len(self._offers))
        self._worst_usd = 0.0
        self._chosen: dict[dt.date, int] = {}

    def check(self, design: Design) -> None:
        refuse_unknown("settlement rule", [self.settlement], design.settlement_rules)

    @property
    def probabilities(self) -> Floats:
        """The probability of each mark-up at the next offer."""
        weights = self._propensity_usd if self._propensity_usd.any() else np.ones(len(self._offers))
        return weights / float(weights.sum())

    def offer(self, view: OfferView[ThermalUnit]) -> ThermalUnit:
        if view.date not in self._chosen:
            self._chosen[view.date] = int(view.rng.choice(len(self._offers), p=self.probabilities))
        return self._offers[self._chosen[view.date]].offer(view)

    def learn(self, result: DayResult) -> None:
        chosen, profit_usd = self._chosen.pop(result.date), result.profit_usd[self.settlement]
        self.history.append(Lesson(result.date, self.markups[chosen], profit_usd))
        self._worst_usd = min(self._worst_usd, profit_usd)
        # To the cent, or rounding error would pass for a first reward.
        reward_usd = round(profit_usd - self._worst_usd, 2)
        # Starting from the first reward suits a unit of any size.
        if not self._propensity_usd.any():
            self._propensity_usd += reward_usd
        shares = np.full(len(self._offers), self.experimentation / (len(self._offers) - 1))
        shares[chosen] = 1 - self.experimentation
        self._propensity_usd = (1 - self.recency) * self._propensity_usd + shares * reward_usd


# The built-in learners, which files may name.
LEARNING_POLICIES = (TimingBandit, RothErev)

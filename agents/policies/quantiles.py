"""Policies that file a quantile of their forecast."""

import datetime as dt
import warnings
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from statistics import NormalDist
from typing import ClassVar

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import nnls

from gateclosure.agents.policies.base import DayResult, ForecastView, RuleName, refuse_settings
from gateclosure.agents.policies.forecasting import MEMORY_DAYS
from gateclosure.cases.fields import Share
from gateclosure.cases.profile import Flags, Floats, Ints, resample
from gateclosure.cases.resources import Renewable
from gateclosure.common.errors import DataWarning, InputError, refuse_unknown
from gateclosure.iso.design.stage import to_minutes
from gateclosure.settlement.design import Design
from gateclosure.settlement.positions import NOISE_MW
from gateclosure.settlement.rules import Settlement, settled_stages


class _FilesQuantile:
    """A forecast's distribution: the case's quantiles, or else the past errors at the stage."""

    by_plant: ClassVar[bool] = True

    def __post_init__(self) -> None:
        refuse_settings(self)
        # By day and stage: the last forecast for each period, and NaN where there was none.
        self._forecasts_mw: dict[dt.date, dict[str, Floats]] = defaultdict(dict)
        self._errors_mw: dict[str, deque[Floats]] = {}
        self._has_warned = False

    def check(self, design: Design) -> None:
        if design.real_time is None:
            raise InputError(f"design {design.name!r} has no real-time stage to meter its errors")

    def report(self, view: ForecastView) -> Floats:
        return view.forecast_mw

    def learn(self, result: DayResult) -> None:
        assert result.metered_mw is not None
        for stage, mw in self._forecasts_mw.pop(result.date, {}).items():
            minutes = to_minutes(result.step_h), to_minutes(24 / len(mw))
            metered_mw = resample(result.metered_mw, *minutes)
            errors_mw = np.full_like(mw, np.nan)
            errors_mw[: len(metered_mw)] = metered_mw - mw[: len(metered_mw)]
            self._errors_mw.setdefault(stage, deque(maxlen=MEMORY_DAYS)).append(errors_mw)

    def _remember(self, view: ForecastView) -> None:
        day_mw = np.full(round(24 / view.step_h), np.nan)
        day_mw = self._forecasts_mw[view.date].setdefault(view.stage, day_mw)
        mw, today = np.where(view.forecast_mw > 0, view.forecast_mw, np.nan), view.start_h < 24
        day_mw[_periods(view)[today]] = mw[today]

    def _quantile_mw(self, view: ForecastView, level: float, among: Flags | bool = True) -> Floats:
        """`among` picks the periods of the day whose past errors count."""
        mw = _supplied_mw(view, level)
        errors_mw = np.array(self._errors_mw.get(view.stage, np.nan))
        errors_mw = errors_mw[~np.isnan(errors_mw) & among]
        is_shifted = np.isnan(mw) & (view.forecast_mw > 0)
        if is_shifted.any() and not self._errors_mw:
            self._warn_once("the case gives it no quantiles, and it has no past errors yet")
        shift_mw = np.quantile(errors_mw, level) if errors_mw.size else 0.0
        mw = np.where(np.isnan(mw), view.forecast_mw + shift_mw * is_shifted, mw)
        return np.clip(mw, 0, view.capacity_mw)

    def _warn_once(self, reason: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            message = (
                f"{type(self).__name__} files its plain forecast until a day is settled, as "
                f"{reason}; leave its first days out of a comparison"
            )
            warnings.warn(message, DataWarning, stacklevel=2)


def _periods(view: ForecastView) -> Ints:
    return np.round(view.start_h / view.step_h).astype(int)


def _supplied_mw(view: ForecastView, level: float) -> Floats:
    """A quantile by period from those that the case supplies, and NaN where they do not tell."""

    def score(probability: float) -> float:
        return NormalDist().inv_cdf(min(max(probability, 1e-9), 1 - 1e-9))

    found_mw = np.full(len(view.forecast_mw), np.nan)
    for at, forecast_mw in enumerate(view.forecast_mw):
        known = {p: mw[at] for p, mw in view.quantiles_mw.items() if not np.isnan(mw[at])}
        if known and 0.5 not in known:
            # The forecast stands for the median, as far as the quantiles leave room.
            floor_mw = max((mw for p, mw in known.items() if p < 0.5), default=0.0)
            known[0.5] = min([max(forecast_mw, floor_mw), *(known[p] for p in known if p > 0.5)])
        if level in known:
            found_mw[at] = known[level]
        elif len(known) > 1:
            scores, mw = zip(*sorted((score(p), mw) for p, mw in known.items()), strict=True)
            found_mw[at] = make_interp_spline(scores, mw, k=1)(score(level))
    return found_mw


@dataclass
class Shade(_FilesQuantile):
    """Submits a fixed quantile of its forecast to the forward markets.

    It takes the quantiles that the case supplies. Between and beyond them it follows a normal
    curve, with the forecast as the median unless one is given. Where there are none, it adds to the
    forecast that quantile of its errors at the stage over the last 30 settled days, and warns while
    it has no such day. A period forecast at zero, such as night for a solar plant, is then neither
    shaded nor learnt from.

    Args:
        quantile: A probability, from 0 to 1.
    """

    quantile: Share

    def submit(self, view: ForecastView) -> Floats:
        if view.is_real_time:
            return view.forecast_mw
        self._remember(view)
        return self._quantile_mw(view, self.quantile)


@dataclass(kw_only=True)
class Newsvendor(_FilesQuantile):
    """A producer that files the quantile at which a surplus and a shortfall cost it the same.

    That quantile is surplus cost / (surplus cost + shortfall cost). It estimates both costs for
    each stage, from the prices and its own charges on the last 30 settled days, and takes its
    forecast's quantiles as `Shade` does. It overlooks that its own filing can move prices. It files
    its plain forecast until a day is settled, and at stages that its rule does not settle.

    Args:
        settlement: The name of the rule whose pay it responds to. By default the design's first.
        min_quantile: The lowest probability that it files. Default 0.05.
        max_quantile: The highest. Default 0.95.
    """

    suits: ClassVar[type] = Renewable
    settlement: RuleName | None = None
    min_quantile: Share = 0.05
    max_quantile: Share = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_quantile > self.max_quantile:
            raise InputError("Newsvendor, min_quantile: must not be above max_quantile")
        self._days: deque[DayResult] = deque(maxlen=MEMORY_DAYS)
        # Only the ledger shows which stages a user's own rule settles, so it keeps its energy pay.
        self._stages: tuple[str, ...] | None = None
        self._paid: deque[tuple[DayResult, float]] = deque(maxlen=MEMORY_DAYS)
        self._is_paid_ahead = True
        self._levels: dict[str, list[tuple[Flags, float]]] | None = None

    def check(self, design: Design) -> None:
        super().check(design)
        name = self.settlement or next(iter(design.settlement_rules))
        refuse_unknown("settlement rule", [name], design.settlement_rules)
        rule, markets = design.settlement_rules[name], [stage.name for stage in design.markets]
        self._stages = settled_stages(rule, markets) if isinstance(rule, Settlement) else None
        self._is_paid_ahead = not getattr(design.uplift, "renewables_real_time_only", False)

    def learn(self, result: DayResult) -> None:
        super().learn(result)
        self._days.append(result)
        self._levels = None

    def submit(self, view: ForecastView) -> Floats:
        if self._days and self._levels is None:
            self._levels = self._estimate(view)
        if view.is_real_time:
            return view.forecast_mw
        self._remember(view)
        if self._levels is None:
            self._warn_once("it has no past prices yet")
            return view.forecast_mw
        mw = view.forecast_mw
        for periods, level in self._levels.get(view.stage, ()):
            among = periods[:: round(view.step_h / self._days[-1].step_h)]
            within = min(max(level, self.min_quantile), self.max_quantile)
            is_now = among.take(_periods(view), mode="wrap")
            mw = np.where(is_now, self._quantile_mw(view, within, among), mw)
        return mw

    def _estimate(self, view: ForecastView) -> dict[str, list[tuple[Flags, float]]]:
        """A user's rule is taken to settle every market or only two, whichever fits its pay."""
        rule = self.settlement or next(iter(self._days[-1].profit_usd))
        if self._stages:
            return _Trades(self._days, rule, self._stages, self._is_paid_ahead).levels()
        self._paid.append((self._days[-1], view.market.pay_usd.get(rule, {}).get("energy", 0.0)))
        days, energy_usd = zip(*self._paid, strict=True)
        every = tuple(self._days[-1].scheduled_mw)
        fits = [
            _Trades(days, rule, stages, self._is_paid_ahead, energy_usd)
            for stages in (every, (every[0], every[-1]))
        ]
        return min(fits, key=lambda fit: round(fit.unexplained_usd, 2)).levels()


class _Trades:
    """A producer's past trades if a rule settles `stages`, and the charges that they explain.

    Arrays are by forward stage, day and period. A surplus is what the next market to clear that
    period bought from it, and a shortfall what it had to buy back there.

    This estimate of their costs is ours. The price spread is a stage's price less the next settled
    market's, averaged over its periods of surplus and of shortfall. Uplift is what was charged for
    each MWh bought back. Other charges come from a least-squares fit to each day's MWh of surplus
    and shortfall, so one that is not linear counts at its average rate.
    """

    def __init__(
        self,
        days: Sequence[DayResult],
        rule: str,
        stages: Sequence[str],
        is_paid_ahead: bool,
        energy_usd: Sequence[float] | None = None,
    ) -> None:
        self.stages, step_h = stages[:-1], days[0].step_h
        mw = np.array([[day.scheduled_mw[stage] for day in days] for stage in stages])
        price = np.array([[day.price_usd_per_mwh[stage] for day in days] for stage in stages])
        self.cleared = ~np.isnan(price[:-1])
        self.is_last = self.cleared & (self.cleared[::-1].cumsum(axis=0)[::-1] == 1)
        for at in reversed(range(len(self.stages))):
            mw[at], price[at] = (np.where(self.cleared[at], x[at], x[at + 1]) for x in (mw, price))
        change_mw = np.diff(mw, axis=0)
        self.sign = np.sign(change_mw) * (np.abs(change_mw) > NOISE_MW)
        self.spread = -np.diff(price, axis=0) * is_paid_ahead

        def daily(where: Flags, rate: Floats | float = 1.0) -> Floats:
            return np.asarray((np.abs(change_mw) * where * rate).sum(axis=(0, 2)) * step_h)

        # Uplift falls on a shortfall, at the stage that buys it back.
        self.uplift_usd_per_mwh = {}
        for is_last, later in ((True, stages[-1:]), (False, stages[1:-1])):
            mwh = daily((self.sign < 0) & (self.is_last == is_last)).sum()
            usd = sum(day.uplift_charge_usd[rule][stage] for day in days for stage in later)
            self.uplift_usd_per_mwh[is_last] = usd / mwh if mwh else 0.0
        charged_usd = np.array([day.other_charge_usd.get(rule, 0.0) for day in days])
        if energy_usd is not None:
            at_prices = (mw[-1] * price[-1] + (mw[:-1] * self.spread).sum(axis=0)).sum(axis=1)
            charged_usd += at_prices * step_h - np.array(energy_usd)
        # A rule may charge each MWh of surplus or shortfall, take back what an imbalance gained
        # from the spread, as dual prices do, and reward output.
        causes = [
            daily(self.is_last & (self.sign > 0)),
            daily(self.is_last & (self.sign < 0)),
            daily(self.is_last, np.maximum(-self.sign * self.spread, 0)),
            -mw[-1].sum(axis=1) * step_h,
        ]
        self.rates, self.unexplained_usd = nnls(np.transpose(causes), charged_usd)

    def levels(self) -> dict[str, list[tuple[Flags, float]]]:
        """By stage: the probability to file where it is a period's last market, and where not."""
        found = defaultdict(list)
        for (at, stage), is_last in product(enumerate(self.stages), (True, False)):
            if (where := self.cleared[at] & (self.is_last[at] == is_last)).any():
                surplus, shortfall = (self._cost(at, where, is_last, sign) for sign in (1, -1))
                level = surplus / (surplus + shortfall) if surplus + shortfall > 1e-6 else 0.5
                found[stage].append((where.any(axis=0), level))
        return found

    def _cost(self, at: int, where: Flags, is_last: bool, sign: int) -> float:
        """What one more MWh of surplus (1) or shortfall (-1) cost, in $/MWh."""
        usd = sign * self.spread[at]
        if is_last:
            usd = usd + self.rates[int(sign < 0)] + self.rates[2] * np.maximum(-usd, 0)
        usd = usd + self.uplift_usd_per_mwh[is_last] * (sign < 0)
        if (seen := where & (self.sign[at] == sign)).any():
            where = seen
        mean = usd[where].mean()
        # Two standard errors, taken across days, keep it near the median while prices are noise.
        doubt = 2 * np.linalg.norm(((usd - mean) * where).sum(axis=1)) / where.sum()
        return float(max(mean + doubt, 0))


# The built-in policies that file a quantile, which files may name.
QUANTILE_POLICIES = (Shade, Newsvendor)

"""The cleared day as a settlement rule sees it, whether it is from a live run or from a folder."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateclosure.cases.profile import STEPS_MINUTES, Flags, Floats
from gateclosure.cases.resources import NOISE_USD_PER_MWH
from gateclosure.common.errors import InputError, refuse_unknown
from gateclosure.iso.design.choices import OwnRule, rule_output
from gateclosure.iso.design.stage import to_minutes
from gateclosure.settlement.allocation import DEVIATION
from gateclosure.settlement.markets import Markets
from gateclosure.settlement.payments import Payment, read_only
from gateclosure.settlement.positions import NOISE_MW, Netting

ENERGY = "energy"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SettlementView:
    """A cleared day, read-only. The last axis of an array is the period. Demand is negative.

    Attributes:
        date: The delivery day.
        step_h: A period's length in hours, which is the design's shortest step.
        participants: The thermal units, renewables, stores and loads, in that order.
        kinds: By participant: "thermal", "renewable", "storage" or "load".
        owners: By participant: its owner, or blank if it stands alone.
        stages: The markets, in order. The last is delivery.
        cleared: By stage: whether it traded each period. In the others, earlier values stand.
        mw: By stage and participant: the position after that stage.
        usd_per_mwh: By stage and participant: the price of energy where it is.
        available_mw: By stage and participant: what that stage took it to have, or to want.
            For a thermal unit or a store that is its capacity, and zero in a forced outage.
        gates: The stage of each gate before real time, in order of time.
        gate_h: When each gate closed, in hours from midnight. The day before is negative.
        gate_covers: By gate: whether each period was among its binding ones.
        forecasts_mw: By gate: the rows of `filed_mw` for the renewables and loads alone, which take
            far less memory in a large system.
        original: In a price taker's variant of a day, the day as it was cleared. Otherwise None.
    """

    date: dt.date
    step_h: float
    participants: tuple[str, ...]
    kinds: NDArray[np.str_]
    owners: tuple[str, ...]
    stages: tuple[str, ...]
    cleared: Flags
    mw: Floats
    usd_per_mwh: Floats
    available_mw: Floats
    gates: tuple[str, ...]
    gate_h: Floats
    gate_covers: Flags
    forecasts_mw: Floats
    _markets: Markets
    original: "SettlementView | None" = None

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, read_only(value))

    def __repr__(self) -> str:
        return f"<SettlementView of {self.date}>"

    @property
    def start_h(self) -> Floats:
        """When each period begins, in hours from midnight."""
        return np.round(np.arange(self.mw.shape[-1]) * self.step_h, 9)

    @property
    def metered_mw(self) -> Floats:
        """By participant: what it turned out to have, or to want, before any curtailment."""
        return self.available_mw[-1, ...]

    @cached_property
    def filed_mw(self) -> Floats:
        """By gate and participant: the forecast on file once that gate had closed.

        A thermal unit or a store files none, and so has its `metered_mw` and no error.
        """
        filed_mw = np.tile(self.metered_mw, (len(self.gates), 1, 1))
        filed_mw[:, self._forecasts] = self.forecasts_mw
        return read_only(filed_mw)

    def market_payments(
        self, stages: Sequence[str] | None = None, *, net_by_owner: bool = True
    ) -> list[Payment]:
        """The markets' payments for energy, reserve and uplift, and the charges that fund them.

        Args:
            stages: Those to settle, each at its own prices. By default all, as under "multi".
            net_by_owner: Whether an owner's plants offset each other's deviations. Default true.
        """
        stages, renewable = self._chosen(stages), self.kinds == "renewable"
        netting = self.netting(renewable, net_by_owner=net_by_owner)
        held_mw, available_mw = self._held(self.mw, stages), self._held(self.available_mw, stages)
        before_mw, payments = np.zeros_like(self.metered_mw), []
        for stage, others in zip(stages, self._markets.payments(stages, netting), strict=True):
            at, mw, sold_mw = self.stages.index(stage), held_mw[stage], held_mw[stage] - before_mw
            if self._markets.holds_positions:
                sold_mw[renewable] = mw[renewable] * (stage == self.stages[-1])
            mwh, price = sold_mw * self.step_h, self.usd_per_mwh[at]
            payments.append(Payment(ENERGY, mwh, price, stage=stage, balanced_by=None))
            for payment in others:
                if payment.why == DEVIATION and self._takes_prices:
                    # A price taker pays the market's rate on deviations of its own.
                    lacking_mw = netting.excess_mw((before_mw - available_mw[stage])[renewable])
                    mwh = np.vstack([lacking_mw * self.step_h, payment.quantity[len(lacking_mw) :]])
                    payment = replace(payment, quantity=mwh)
                payments.append(payment)
            before_mw = mw
        return payments

    def imbalance_mwh(
        self,
        stages: Sequence[str] | None = None,
        *,
        period_minutes: int = 60,
        net_by_owner: bool = True,
    ) -> Floats:
        """Each participant's imbalance, which is delivery minus its last forward position.

        Only what a forecast error or a forced outage caused counts. Following dispatch does not.

        Args:
            stages: Those that are settled. By default all.
            period_minutes: Errors within a period of this length offset each other. Default 60.
            net_by_owner: Whether an owner's plants also offset each other. Default true.
        """
        sold_mw, expected_mw = self._forward_mw(stages)
        moved_mwh = (self.mw[-1] - sold_mw) * self.step_h * self._answers(expected_mw)
        error_mwh = (self.metered_mw - expected_mw) * self.step_h
        error_mwh[~self._forecasts] = moved_mwh[~self._forecasts]
        netting = self.netting(period_minutes=period_minutes, net_by_owner=net_by_owner)
        most_mwh = netting.totals(error_mwh)
        net_mwh = np.clip(netting.totals(moved_mwh), most_mwh.clip(max=0), most_mwh.clip(min=0))
        net_mwh[np.abs(net_mwh) < NOISE_MW * self.step_h] = 0
        return netting.shared_out(net_mwh, error_mwh)

    def system_imbalance_mwh(self, imbalance_mwh: Floats) -> Floats:
        """By period: the whole system's imbalance, which is positive when it is long.

        It is the sum of everyone's. In a back-test it is the published one.

        Args:
            imbalance_mwh: By participant, as `imbalance_mwh` gives it.
        """
        system_mwh: Floats = imbalance_mwh.sum(axis=0)
        return system_mwh

    def scheduled_mw(self, stages: Sequence[str] | None = None) -> Floats:
        """By participant: the size of its last forward position, where it answers for delivery.

        It is zero where a unit only follows the ISO's dispatch.

        Args:
            stages: Those that are settled. By default all.
        """
        sold_mw, expected_mw = self._forward_mw(stages)
        return np.where(self._answers(expected_mw), np.abs(sold_mw), 0.0)

    def netting(
        self,
        rows: Flags | None = None,
        *,
        period_minutes: int | None = None,
        net_by_owner: bool = True,
    ) -> Netting:
        """A `Netting`, whose `totals(array)` nets amounts by owner and over a period.

        Args:
            rows: By participant: whether the arrays to be netted have a row for it. By default all.
            period_minutes: Amounts within a period of this length offset each other. By default
                the period over which the design's allocation nets deviations.
            net_by_owner: Whether an owner's plants also offset each other. Default true.
        """
        periods = self._markets.netted_periods
        if period_minutes is not None:
            if period_minutes not in STEPS_MINUTES:
                raise InputError(f"period_minutes must be one of {STEPS_MINUTES}")
            periods = max(int(period_minutes) // to_minutes(self.step_h), 1)
        owners = self.owners if rows is None else tuple(compress(self.owners, rows))
        return Netting(owners if net_by_owner else (), periods)

    def with_filings(self, filed_mw: Mapping[str, ArrayLike]) -> "SettlementView":
        """The day as a price taker sees it, had some renewables filed other forecasts.

        Prices, charge rates and delivery stay. A plant sells what it files, but no more than it
        did where a market curtailed it or priced it out. The change is not smoothed, whatever the
        design's `smooth_series`. The payments of such a day need not balance.

        Args:
            filed_mw: By renewable: MW by gate and period, in place of its part of `filed_mw`.
        """
        if isinstance(self._markets.allocation, OwnRule):
            raise InputError("a price taker needs the charge rates of a built-in allocation")
        refuse_unknown(
            "renewable", filed_mw, compress(self.participants, self.kinds == "renewable")
        )
        filed, mw, available = self.forecasts_mw.copy(), self.mw.copy(), self.available_mw.copy()
        for name, given in filed_mw.items():
            row = self.participants.index(name)
            own = int(self._forecasts[:row].sum())
            filed[:, own] = rule_output(OwnRule(name, None), "filings", given, filed[:, own].shape)
            if filed[:, own].min() < 0:
                raise InputError(f"{name}: the filings must be zero or more")
            change_mw = (filed[:, own] - self.forecasts_mw[:, own]) * self.gate_covers
            mw[:, row], available[:, row] = self._traded_again(row, change_mw)
        original = self.original or self
        return replace(self, mw=mw, available_mw=available, forecasts_mw=filed, original=original)

    def _traded_again(self, row: int, change_mw: Floats) -> tuple[Floats, Floats]:
        """A price taker's position and availability by stage, given a change at each gate."""
        mw, available_mw = self.mw[:, row].copy(), self.available_mw[:, row].copy()
        for at, position in enumerate(self._markets.positions):
            if position.stage.real_time or position.stage.foresight == "perfect":
                continue
            own_gates = np.array(self.gates) == self.stages[at]
            has_mw = (available_mw[at] + change_mw[own_gates].sum(axis=0)).clip(0)
            is_curtailed = mw[at] < available_mw[at] - NOISE_MW
            # Where it had nothing to curtail, only the price tells.
            is_curtailed |= (available_mw[at] < NOISE_MW) & self._is_priced_out(at, row)
            sells_mw = np.where(is_curtailed, np.minimum(mw[at], has_mw), has_mw)
            available_mw[at] = np.where(self.cleared[at], has_mw, available_mw[at - 1])
            mw[at] = np.where(self.cleared[at], sells_mw, mw[at - 1])
        return mw, available_mw

    def _is_priced_out(self, at: int, row: int) -> Flags:
        """By period: whether a stage would rather curtail a renewable than take its offer."""
        market, window = self._markets.day.market, self._markets.day.window
        own = row - market.system.renewables.start
        offer_usd = market.renewables.usd_per_mwh(window)[own]
        lowest_usd = offer_usd - self._markets.positions[at].stage.curtailment_usd_per_mwh
        is_below = self.usd_per_mwh[at, row] < lowest_usd - NOISE_USD_PER_MWH
        flags: Flags = is_below & ~market.system.must_take[own]
        return flags

    @property
    def _takes_prices(self) -> bool:
        """Whether prices and charge rates are given, so that the payments need not balance."""
        return self.original is not None

    @property
    def _forecasts(self) -> Flags:
        """By participant: whether it files a forecast."""
        return np.isin(self.kinds, ("renewable", "load"))

    def _answers(self, expected_mw: Floats) -> Flags:
        """Where a participant, and not the ISO's dispatch, answers for its output."""
        return np.where(self._forecasts[:, None], True, self.metered_mw != expected_mw)

    def _chosen(self, stages: Sequence[str] | None) -> tuple[str, ...]:
        if stages is None:
            return self.stages
        if isinstance(stages, str) or not len(stages):
            raise InputError(f"stages must be a list of one or more names, not {stages!r}")
        refuse_unknown("settled stage", stages, self.stages)
        return tuple(name for name in self.stages if name in stages)

    def _held(self, by_stage: Floats, stages: Sequence[str]) -> dict[str, Floats]:
        """The values after each of these stages, if no other stage had traded."""
        held, values = {}, np.zeros_like(by_stage[0])
        for at in map(self.stages.index, stages):
            traded = self.cleared[at] | (at == len(self.stages) - 1)
            values = held[self.stages[at]] = np.where(traded, by_stage[at], values)
        return held

    def _forward_mw(self, stages: Sequence[str] | None) -> tuple[Floats, Floats]:
        """The last position before delivery, and the forecast that it was cleared on."""
        forward = [name for name in self._chosen(stages) if name != self.stages[-1]]
        if not forward or not self._markets.has_real_time:
            raise InputError("an imbalance needs a forward stage and a real-time one")
        sold_mw, expected_mw = self._held(self.mw, forward), self._held(self.available_mw, forward)
        return sold_mw[forward[-1]], expected_mw[forward[-1]]

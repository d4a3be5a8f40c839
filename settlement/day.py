"""Settles a cleared day under each of a design's rules. Nothing is cleared again."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gateclosure.cases.profile import HOUR_MINUTES, STEPS_MINUTES, Floats
from gateclosure.cases.validation import ISO_ACCOUNTS
from gateclosure.common.errors import GateclosureError, InputError, refuse_unknown
from gateclosure.iso.design.gates import Window
from gateclosure.iso.design.stage import to_minutes
from gateclosure.iso.market.system import Market
from gateclosure.iso.operation.operator import ClearedDay
from gateclosure.settlement.allocation import CAUSES, OTHER_DISPATCH, WHY_PAID, allocation_rule
from gateclosure.settlement.design import Design
from gateclosure.settlement.markets import HELD_POSITIONS, Markets
from gateclosure.settlement.payments import ALL_LOADS, Payment, checked
from gateclosure.settlement.positions import Position, load_basis, positions_by_stage
from gateclosure.settlement.rules import Settlement
from gateclosure.settlement.support import support_payments
from gateclosure.settlement.uplift import uplift_rule
from gateclosure.settlement.view import SettlementView


class Entry(NamedTuple):
    """Money that an account receives from the clearing house; negative if it pays."""

    settlement: str
    stage: str
    account: str
    item: str
    usd: float


def payments_of(day: SettlementView, name: str, rule: Any) -> list[Payment]:
    """A rule's payments and then those of support, each checked and followed by its other side."""
    where = f"settlement rule {name!r}, on {day.date}"
    try:
        answer = rule.payments(day)
        answer = list(answer) if isinstance(answer, Iterator) else answer
    except Exception as error:
        # An error of a user's uplift or allocation rule passes through a built-in rule as it is.
        if isinstance(rule, Settlement):
            raise
        raise InputError(f"{where}, raised {type(error).__name__}: {error}") from error
    try:
        payments = _double_entry(day, answer)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return payments + _double_entry(day, list(support_payments(day, payments)))


def _double_entry(day: SettlementView, answer: object) -> list[Payment]:
    if not isinstance(answer, list | tuple):
        raise InputError(f"must return a list of Payment, not a {type(answer).__name__}")
    step, periods = to_minutes(day.step_h), len(day.start_h)
    columns = [*(periods * step // minutes for minutes in STEPS_MINUTES if minutes >= step), 1]
    payments, known = [], set(accounts_of(day))
    for given in answer:
        payments.append(payment := checked(given, day.participants, day.stages, columns))
        # A back-test has no loads to take the other side.
        if payment.balanced_by and (payment.balanced_by != ALL_LOADS or "load" in day.kinds):
            payments.append(other := _other_side(day, payment))
            known.update(other.accounts or ())
    named = {account for payment in payments for account in payment.accounts or ()}
    refuse_unknown("account", sorted(named - known), known)
    return payments


def _other_side(day: SettlementView, payment: Payment) -> Payment:
    owed_usd = -payment.usd.sum(axis=0)
    accounts, quantity, rate, unit = [str(payment.balanced_by)], owed_usd[None], np.ones(1), "$"
    if payment.balanced_by == ALL_LOADS:
        accounts, unit = np.array(day.participants)[day.kinds == "load"].tolist(), "MWh"
        consumed_mwh = -day.mw[-1, day.kinds == "load"] * day.step_h
        quantity = load_basis(consumed_mwh.reshape(len(accounts), len(owed_usd), -1).sum(axis=2))
        rate = owed_usd / quantity.sum(axis=0)
    # Under one item the two sides would cancel, and the day's uplift would leave this out.
    item = "uplift_charge" if payment.item == "uplift" else payment.item
    why, rate = f"the other side of: {payment.why}", np.broadcast_to(rate, quantity.shape)
    return Payment(item, quantity, rate, accounts=accounts, stage=payment.stage, why=why, unit=unit)


def accounts_of(day: SettlementView) -> list[str]:
    """The accounts that every ledger has, in its order."""
    return [*day.participants, *day._markets.trader_names, *ISO_ACCOUNTS, HELD_POSITIONS]


def entries_of(day: SettlementView, name: str, rule: Any, payments: list[Payment]) -> list[Entry]:
    """Add payments up by stage, item and account, and refuse a ledger that does not balance."""
    sums = defaultdict[tuple[str, str], dict[str, float]](dict.fromkeys(accounts_of(day), 0.0).copy)
    for payment in sorted(payments, key=lambda x: day.stages.index(str(x.stage))):
        booked, amounts = sums[str(payment.stage), payment.item], payment.usd.sum(axis=1).tolist()
        for account, usd in zip(map(str, payment.accounts or ()), amounts, strict=True):
            booked[account] = booked.get(account, 0.0) + usd
    entries = [
        Entry(name, stage, account, item, usd)
        for (stage, item), booked in sums.items()
        for account, usd in booked.items()
        if usd != 0
    ]
    imbalance_usd = sum(entry.usd for entry in entries)
    if day._takes_prices or abs(imbalance_usd) <= 0.01 + 1e-8 * sum(abs(x.usd) for x in entries):
        return entries
    message = f"the {name}-settlement ledger is out by ${imbalance_usd:,.2f} on {day.date}"
    if isinstance(rule, Settlement):
        raise GateclosureError(message)
    raise InputError(f"{message}; a payment that nothing else balances needs its balanced_by")


def uplift_by_cause_usd(payments: Sequence[Payment]) -> dict[str, float]:
    """The ledger's uplift in dollars, split among the `CAUSES`."""
    usd, causes = dict.fromkeys(CAUSES, 0.0), dict(zip(WHY_PAID, CAUSES, strict=True))
    for payment in payments:
        if payment.item == "uplift":
            usd[causes.get(payment.why, CAUSES[OTHER_DISPATCH])] += float(payment.usd.sum())
    return usd


class Filing(NamedTuple):
    """The forecasts on file once a gate before real time had closed."""

    stage: str
    minute: int
    binding: Window
    # By renewable, then load, over this window.
    window: Window
    mw: Floats


@dataclass(frozen=True, eq=False)
class SettledDay:
    """A cleared day with its ledger under each of the design's settlement rules."""

    date: dt.date
    cleared: ClearedDay
    filings: Sequence[Filing]
    # One per stage; the last is what was delivered.
    positions: list[Position]
    entries: list[Entry]
    # By settlement rule, then cause.
    uplift_by_cause_usd: dict[str, dict[str, float]]
    # The offers in force at each of `cleared.clearings`, which explain its prices.
    offers: Sequence[Market] = ()

    @property
    def rules(self) -> list[str]:
        return list(self.uplift_by_cause_usd)


def settle_day(
    date: dt.date, cleared: ClearedDay, filings: Sequence[Filing], design: Design
) -> SettledDay:
    """Settle a day under each of the design's settlement rules."""
    view = settlement_view(date, cleared, filings, design)
    entries, causes = settle_under(view, design.settlement_rules)
    if not any(isinstance(rule, Settlement) for rule in design.settlement_rules.values()):
        # A stored day holds only the solves that uplift asked for, and a later rule may need them.
        view.market_payments()
    return SettledDay(date, cleared, filings, list(view._markets.positions), entries, causes)


def settle_under(
    view: SettlementView, rules: Mapping[str, object]
) -> tuple[list[Entry], dict[str, dict[str, float]]]:
    """Settle a day under rules that are given by name. Returns the ledger and uplift by cause."""
    entries, causes = [], {}
    for name, rule in rules.items():
        payments = payments_of(view, name, rule)
        entries += entries_of(view, name, rule, payments)
        causes[name] = uplift_by_cause_usd(payments)
    return entries, causes


def settlement_view(
    date: dt.date, day: ClearedDay, filings: Sequence[Filing], design: Design
) -> SettlementView:
    """A cleared day as settlement rules see it, under the design's uplift and allocation."""
    market, system, positions = day.market, day.market.system, positions_by_stage(day)
    counts = len(market.fleet), len(system.capacity_mw), len(market.storage), len(system.load_names)
    mw, prices, available_mw = [], [], []
    for position in positions:
        now, whole_day = position.schedule, np.ones(day.window.periods)
        mw.append(np.vstack([now.output_mw, -system.by_load(now.served_mw(system))]))
        at_buses = position.prices.energy[system.provider_bus]
        prices.append(np.vstack([at_buses, position.load_usd_per_mwh]))
        thermal_mw = np.outer(market.fleet.max_mw, whole_day)
        if position.stage.real_time and day.out_of_service is not None:
            thermal_mw[day.out_of_service] = 0
        storage_mw = np.outer(market.storage.discharge_mw, whole_day)
        available_mw.append(np.vstack([thermal_mw, now.available_mw, storage_mw, -now.demand_mw]))
    filed_mw = on_file_mw(day.window, filings)
    filed_mw[:, len(system.capacity_mw) :] *= -1
    covers = np.zeros((len(filings), day.window.periods), dtype=bool)
    for row, filing in zip(covers, filings, strict=True):
        row[day.window.slice_of(filing.binding)] = True
    return SettlementView(
        date=date,
        step_h=day.window.step_h,
        participants=(*system.provider_names, *system.load_names),
        kinds=np.repeat(["thermal", "renewable", "storage", "load"], counts),
        owners=(*system.provider_owners, *[""] * len(system.load_names)),
        stages=tuple(position.stage.name for position in positions),
        cleared=np.array([position.cleared for position in positions]),
        mw=np.array(mw),
        usd_per_mwh=np.array(prices),
        available_mw=np.array(available_mw),
        gates=tuple(filing.stage for filing in filings),
        gate_h=np.array([x.minute - day.window.start_minute for x in filings]) / HOUR_MINUTES,
        gate_covers=covers,
        forecasts_mw=filed_mw,
        _markets=Markets(positions, uplift_rule(design.uplift), allocation_rule(design.allocation)),
    )


def on_file_mw(day: Window, filings: Sequence[Filing]) -> Floats:
    """The forecasts on file, by gate, forecaster and period. Each gate changes only its window."""
    filed_mw = np.zeros((len(filings), len(filings[0].mw), day.periods))
    for at, filing in enumerate(filings):
        filed_mw[at] = filed_mw[at - 1]
        periods = filed_mw[at, :, day.slice_of(filing.window)]
        mw = np.repeat(filing.mw, filing.window.step_minutes // day.step_minutes, axis=1)
        periods[:] = mw[:, : periods.shape[1]]
    return filed_mw

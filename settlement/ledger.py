"""Asks a rule for its payments, checks them, and books them by double entry."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gateclosure.cases.profile import STEPS_MINUTES
from gateclosure.cases.validation import ISO_ACCOUNTS
from gateclosure.common.errors import GateclosureError, InputError, refuse_unknown
from gateclosure.iso.design.settlements import Settlement
from gateclosure.iso.design.stage import to_minutes
from gateclosure.settlement.causes import CAUSES, OTHER_DISPATCH, WHY_PAID
from gateclosure.settlement.markets import HELD_POSITIONS
from gateclosure.settlement.payments import ALL_LOADS, Payment, checked
from gateclosure.settlement.revenue import load_basis
from gateclosure.settlement.support import support_payments
from gateclosure.settlement.view import SettlementView


class Entry(NamedTuple):
    """Money that an account receives from the clearing house; negative if it pays."""

    settlement: str
    stage: str
    account: str
    item: str
    usd: float


def payments_of(day: SettlementView, name: str, rule: Any) -> list[Payment]:
    """A rule's payments, checked, each followed by its other side."""
    where = f"settlement rule {name!r}, on {day.date}"
    try:
        answer = rule.payments(day)
        answer = list(answer) if hasattr(answer, "__next__") else answer
    except Exception as error:
        # An error of a user's uplift or allocation rule passes through a built-in rule as it is.
        if isinstance(rule, Settlement):
            raise
        raise InputError(f"{where}, raised {type(error).__name__}: {error}") from error
    try:
        payments = _double_entry(day, answer)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return payments + _double_entry(day, support_payments(day, payments))


def _double_entry(day: SettlementView, answer: object) -> list[Payment]:
    if not isinstance(answer, list | tuple):
        raise InputError(f"must return a list of Payment, not a {type(answer).__name__}")
    step, periods = to_minutes(day.step_h), len(day.start_h)
    columns = [*(periods * step // minutes for minutes in STEPS_MINUTES if minutes >= step), 1]
    payments = []
    for given in answer:
        if not isinstance(given, Payment):
            raise InputError(
                f"must return a list of Payment, and it holds a {type(given).__name__}"
            )
        payments.append(payment := checked(given, day.participants, day.stages, columns))
        if payment.balanced_by is not None:
            payments.append(_other_side(day, payment))
    known = {*_accounts(day), *(x.balanced_by for x in answer if x.balanced_by != ALL_LOADS)}
    known.discard(None)
    for payment in payments:
        refuse_unknown("account", sorted(set(payment.accounts or ()) - known), known)
    return payments


def _other_side(day: SettlementView, payment: Payment) -> Payment:
    owed_usd = -payment.usd.sum(axis=0)
    # Under one item the two sides would cancel, and the day's uplift would leave this out.
    item = "uplift_charge" if payment.item == "uplift" else payment.item
    why = f"the other side of: {payment.why}"
    other = replace(payment, item=item, balanced_by=None, why=why, sources={})
    if payment.balanced_by != ALL_LOADS:
        account, ones = (str(payment.balanced_by),), np.ones((1, len(owed_usd)))
        return replace(other, accounts=account, quantity=owed_usd[None], rate=ones, unit="$")
    loads = day._registry.load_names
    consumed_mwh = -day.mw[-1, -len(loads) :] * day.step_h
    mwh = load_basis(consumed_mwh.reshape(len(loads), len(owed_usd), -1).sum(axis=2))
    rate = np.broadcast_to(owed_usd / mwh.sum(axis=0), mwh.shape)
    return replace(other, accounts=tuple(loads), quantity=mwh, rate=rate, unit="MWh")


def _accounts(day: SettlementView) -> list[str]:
    return [*day.participants, *day._registry.trader_names, *ISO_ACCOUNTS, HELD_POSITIONS]


def entries_of(
    day: SettlementView, name: str, rule: Any, payments: Sequence[Payment]
) -> list[Entry]:
    """One for each stage, item and account. Only a price taker's day may be out of balance."""
    sums: dict[tuple[str, str], dict[str, float]] = defaultdict(
        lambda: dict.fromkeys(_accounts(day), 0.0)
    )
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
    if day._original or abs(imbalance_usd) <= 0.01 + 1e-8 * sum(abs(x.usd) for x in entries):
        return entries
    message = f"the {name}-settlement ledger is out by ${imbalance_usd:,.2f} on {day.date}"
    if isinstance(rule, Settlement):
        raise GateclosureError(message)
    raise InputError(f"{message}; a payment that nothing else balances needs its balanced_by")


def uplift_by_cause_usd(payments: Sequence[Payment]) -> dict[str, float]:
    """Dollars for each of `CAUSES`, which add up to the ledger's uplift."""
    usd, causes = dict.fromkeys(CAUSES, 0.0), dict(zip(WHY_PAID, CAUSES, strict=True))
    for payment in payments:
        if payment.item == "uplift":
            usd[causes.get(payment.why, CAUSES[OTHER_DISPATCH])] += float(payment.usd.sum())
    return usd

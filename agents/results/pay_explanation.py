"""Explains an account's pay on a stored day, as quantities times rates."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from gateclosure.agents.results.manifest import own_rules, stored_design, stored_settlements
from gateclosure.agents.results.stored_day import Read, StoredDays
from gateclosure.agents.results.tables import ledger_table
from gateclosure.cases.profile import Floats
from gateclosure.common.display import Explanation, listed, money, rule_label
from gateclosure.common.errors import InputError, refuse_unknown, some_names
from gateclosure.settlement.day import accounts_of, entries_of, payments_of
from gateclosure.settlement.payments import Payment
from gateclosure.settlement.rules import Settlement, rules_by_name
from gateclosure.settlement.view import ENERGY, SettlementView

_NOISE_USD = 1e-6
_NOISE_MWH = 1e-6
_MOST_LINES = 24
_Part = dict[str, Any]


def why_pay(manifest: Mapping[str, Any], read: Read, account: str, rule: object) -> Explanation:
    """Explain the pay of a participant, owner or ISO account on the manifest's first day.

    `rule` is the name of one of the run's settlement rules, a rule itself, or None for the first.
    """
    design, names = stored_design(manifest), list(stored_settlements(manifest))
    date, ledger = dt.date.fromisoformat(manifest["dates"][0]), read("ledger")
    day = StoredDays(design).read(date, read).view
    # A stand-in for the user's uplift or allocation rule explains nothing.
    lacks_code = bool(own_rules(manifest).keys() - {"pricing"})
    if rule is None or isinstance(rule, str):
        name = names[0] if rule is None else rule
        refuse_unknown("settlement rule", [name], names)
        ledger = ledger[ledger["settlement"] == name]
        # Under a user's own rule, the markets' payments can still be worked out.
        traded = list(dict.fromkeys([*ledger["stage"][ledger["item"] == "energy"], day.stages[-1]]))
        rule = design.settlement_rules.get(name) or Settlement("stages", stages=traded)
        payments = payments_of(day, name, rule)
        payments = [x for x in payments if not (lacks_code and x.item.startswith("uplift"))]
    elif lacks_code:
        raise InputError("the run has your own uplift or allocation; give the settlement by name")
    else:
        ((name, rule),) = rules_by_name([rule]).items()
        payments = payments_of(day, name, rule)
        ledger = ledger_table(entries_of(day, name, rule, payments))
    known = {*accounts_of(day), *ledger["account"]}
    known |= {name for payment in payments for name in payment.accounts or ()}
    refuse_unknown("account", [account], known | {*filter(None, day.owners)})
    owned = [x for x, owner in zip(day.participants, day.owners, strict=True) if owner == account]
    accounts = [account] if account in known else owned
    own = ledger[ledger["account"].isin(accounts)]
    total, parts = float(own["usd"].sum()), list(_entries_in_parts(day, accounts, payments, own))
    lines = [f"{account} on {date}, under {rule_label(name)}: {money(total)}"]
    for (stage, item), same in groupby(parts, lambda part: (part["stage"], part["item"])):
        rows = [(part["usd"], part["why"].replace(f"{stage}, ", "", 1)) for part in same]
        lines += listed(f"{stage}, {item}: {money(sum(usd for usd, _ in rows))}", _largest(rows))
    result = Explanation(account=account, date=str(date), settlement=name, total=total, parts=parts)
    result.text = "\n".join(lines)
    return result


def _entries_in_parts(
    day: SettlementView, accounts: list[str], payments: list[Payment], ledger: pd.DataFrame
) -> Iterator[_Part]:
    """Break each entry of `ledger` into parts. One that `payments` do not add up to stays whole."""
    found: dict[tuple[str, str, str], list[_Part]] = defaultdict(list)
    for payment in payments:
        for row, account in enumerate(payment.accounts or ()):
            if account in accounts:
                found[str(payment.stage), payment.item, account] += _parts(day, payment, row)
    booked: dict[Any, float] = ledger.set_index(["stage", "item", "account"])["usd"].to_dict()
    for key in sorted(found | booked, key=lambda key: day.stages.index(key[0])):
        (stage, item, account), usd, parts = key, booked.get(key, 0), found[key]
        if abs(sum(part["usd"] for part in parts) - usd) > 1e-4 + 1e-11 * abs(usd):
            why = f"{item}, as booked, because results do not store the code of your own rules"
            parts = [_part(0, day.start_h[-1] + day.step_h, usd, "$", 1.0, why)] if usd else []
        labels = {"stage": stage, "item": item, "account": account}
        whose = f"{account}, " if len(accounts) > 1 else ""
        yield from (labels | part | {"why": f"{whose}{stage}, {part['why']}"} for part in parts)


def _largest(rows: list[tuple[float, str]]) -> list[tuple[float, str]]:
    """The largest rows in order, then the rest as one. A five-minute market can have hundreds."""
    if len(rows) <= _MOST_LINES:
        return rows
    order = np.argsort([-abs(usd) for usd, _ in rows], kind="stable")
    shown, rest = order[: _MOST_LINES // 2], order[_MOST_LINES // 2 :]
    why = f"{len(rest)} smaller parts, which --json and the key 'parts' list"
    return [*(rows[at] for at in sorted(shown)), (sum(rows[at][0] for at in rest), why)]


def _parts(day: SettlementView, payment: Payment, row: int) -> Iterator[_Part]:
    """One part for each run of periods in which a payment has the same rate and sign."""
    quantity, rate = payment.quantity[row], payment.rate[row]
    usd, column_h = quantity * rate, len(day.start_h) * day.step_h / len(quantity)
    counts = np.abs(usd) > _NOISE_USD
    if payment.why == ENERGY:
        counts |= np.abs(quantity) > _NOISE_MWH
    keys = list(zip(np.sign(quantity) * counts, rate, strict=True))
    for (sign, own_rate), spell in groupby(range(len(keys)), keys.__getitem__):
        if not sign:
            continue
        at = list(spell)
        verb = "sold" if sign > 0 else "bought"
        why = verb if payment.why == ENERGY else payment.why
        span_h = at[0] * column_h, (at[-1] + 1) * column_h
        part = _part(*span_h, quantity[at].sum(), payment.unit, own_rate, why)
        if shortfalls := _shortfalls_usd(payment, usd, at):
            part["shortfalls"] = shortfalls
            named = [f"{unit} {money(x)}" for unit, x in shortfalls.items()]
            part["why"] += f"; it covers the unpaid costs of {some_names(named)}"
        yield part


def _part(start_h: float, end_h: float, quantity: float, unit: str, rate: float, why: str) -> _Part:
    start, end = ("{:02}:{:02}".format(*divmod(round(h * 60), 60)) for h in (start_h, end_h))
    # Energy's sign is in its verb.
    shown = abs(quantity) if why in ("sold", "bought") else quantity
    price = f"{'-' if rate < 0 else ''}${abs(rate):,.4f}".removesuffix("00")
    working = "" if unit == "$" else f": {shown:,.3f} {unit} at {price}/{unit}"
    return {
        "start": start,
        "end": end,
        "quantity": float(quantity),
        "unit": unit,
        "rate": float(rate),
        "usd": float(quantity * rate),
        "why": f"{start} to {end}, {why}{working}",
    }


def _shortfalls_usd(payment: Payment, usd: Floats, columns: list[int]) -> dict[str, float]:
    """Split some columns of a charge by the unit whose uplift they recover, largest first."""
    if not payment.sources:
        return {}
    due_usd = np.array(list(payment.sources.values()))
    due_usd = due_usd[:, np.array(columns) * due_usd.shape[1] // len(usd)]
    whole_usd = due_usd.sum(axis=0)
    by_unit = due_usd @ (usd[columns] / np.where(whole_usd > 0, whole_usd, np.inf))
    pairs = sorted(zip(payment.sources, by_unit.tolist(), strict=True), key=lambda x: -abs(x[1]))
    return {unit: amount for unit, amount in pairs if abs(amount) > _NOISE_USD}

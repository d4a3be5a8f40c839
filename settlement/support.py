"""Support for renewables. It is paid on delivery, from an account of its own, under every rule."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from gateclosure.common.errors import InputError
from gateclosure.settlement.payments import Payment
from gateclosure.settlement.view import SettlementView

SUPPORT = "support"
SUPPORT_ACCOUNT = "renewable support"


def support_payments(day: SettlementView, by_rule: Sequence[Payment]) -> Iterator[Payment]:
    """What each plant's scheme pays it, given the payments of a settlement rule."""
    for row, support in day._markets.support.items():
        if SUPPORT_ACCOUNT in (*day.participants, *day._markets.trader_names):
            raise InputError(f"{SUPPORT_ACCOUNT!r} is an ISO account; rename that participant")
        name, mwh = day.participants[row], day.mw[-1, row] * day.step_h
        pay = partial(Payment, SUPPORT, accounts=[name], balanced_by=SUPPORT_ACCOUNT)
        if support.credit_usd_per_mwh:
            yield pay(mwh, support.credit_usd_per_mwh, why="the production credit")
        if support.strike_usd_per_mwh is not None:
            difference = support.difference_usd_per_mwh(day.usd_per_mwh[0, row])
            yield pay(mwh, difference, why="the strike price less the day-ahead price")
        if support.tariff_usd_per_mwh is not None:
            yield pay(mwh, support.tariff_usd_per_mwh, why="the fixed tariff")
            # The scheme sells the energy, and so answers for the forecast too.
            own = (x.usd[np.array(x.accounts) == name] for x in by_rule if x.item != "reserve")
            why = "its pay for energy, less its charges, goes to the tariff's scheme"
            yield pay([sum(map(np.sum, own))], -1.0, why=why, unit="$")

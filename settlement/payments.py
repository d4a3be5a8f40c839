"""What a settlement rule returns, and the checks that it must pass."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateclosure.cases.profile import Floats
from gateclosure.common.errors import InputError, refuse_unknown

# As `balanced_by`: every load, by what it consumed.
ALL_LOADS = "load"
MARKET_ITEMS = ("energy", "reserve", "uplift", "uplift_charge")
# Result tables have a column for each item, beside these.
_TAKEN_ITEMS = ("pay", "cost", "profit", "total", "settlement", "account", "owner")


@dataclass(frozen=True, eq=False)
class Payment:
    """Money that accounts receive, as a quantity times a rate. A charge is negative.

    Args:
        item: Its name in the ledger, such as "imbalance_charge".
        quantity: In `unit`, with a row per account. It has a column per period, per longer step
            of 15, 30 or 60 minutes, or one for the whole day.
        rate: $ for each unit of quantity: a number, or an array that broadcasts to the
            quantity. Default 1.
        accounts: Whose the rows are. By default the day's participants.
        stage: The settled stage that it is booked to. By default the last.
        balanced_by: Who takes the other side. "load" (the default) is all loads, by their
            consumption in each column. Any other name is an account of that name. None says that
            the rule's other payments balance it.
        why: What `explain` says of it. By default the item.
        unit: Of the quantity. Default "MWh".
        sources: By thermal unit, the $ of its uplift in each hour that this recovers. Default none.
    """

    item: str
    quantity: Any
    rate: Any = 1.0
    _: KW_ONLY
    accounts: Sequence[str] | None = None
    stage: str | None = None
    balanced_by: str | None = ALL_LOADS
    why: str = ""
    unit: str = "MWh"
    sources: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def usd(self) -> Floats:
        """The quantity times the rate."""
        usd: Floats = np.multiply(self.quantity, self.rate)
        return usd


def read_only(values: ArrayLike) -> NDArray[Any]:
    array = np.asarray(values).view()
    array.flags.writeable = False
    return array


def checked(
    payment: object, participants: Sequence[str], stages: Sequence[str], columns: Sequence[int]
) -> Payment:
    """A rule's payment with its defaults filled in, and its quantity and rate in one shape."""
    if not isinstance(payment, Payment):
        raise InputError(f"must return a list of Payment, and it holds a {type(payment).__name__}")
    item, accounts = payment.item, payment.accounts
    if not _is_name(item) or item in _TAKEN_ITEMS:
        raise InputError(f"an item must be a name other than {', '.join(_TAKEN_ITEMS)}: {item!r}")
    if not (payment.balanced_by is None or _is_name(payment.balanced_by)):
        raise InputError(f"{item!r} must be balanced by a name, not {payment.balanced_by!r}")
    if accounts is None:
        accounts = participants
    elif not isinstance(accounts, list | tuple | np.ndarray) or not all(map(_is_name, accounts)):
        raise InputError(f"the accounts of {item!r} must be a list of names, not {accounts!r}")
    sources = payment.sources
    if not isinstance(sources, Mapping) or {np.ndim(x) for x in sources.values()} - {1}:
        raise InputError(f"the sources of {item!r} must give each unit's name its $ by the hour")
    stage = stages[-1] if payment.stage is None else payment.stage
    refuse_unknown("settled stage", [stage], stages)
    quantity, rate = _numbers(payment, "quantity"), _numbers(payment, "rate")
    shape = given = quantity.shape
    if len(given) == 1:
        # A flat list is one account's periods, or else each account's day.
        shape = (1, *given) if len(accounts) == 1 else (*given, 1)
    if len(shape) != 2 or shape[0] != len(accounts) or shape[1] not in columns:
        raise InputError(
            f"the quantity of {item!r} must have shape {(len(accounts), columns[0])}, a row per "
            f"account and a column per period, not {given}"
        )
    try:
        quantity, rate = quantity.reshape(shape), np.broadcast_to(rate, given).reshape(shape)
    except ValueError:
        message = f"the rate of {item!r} has shape {rate.shape}, which does not fit {given}"
        raise InputError(message) from None
    accounts, stage, why = tuple(accounts), str(stage), str(payment.why or item)
    return replace(payment, quantity=quantity, rate=rate, accounts=accounts, stage=stage, why=why)


def _is_name(name: object) -> bool:
    return isinstance(name, str) and bool(name.strip())


def _numbers(payment: Payment, name: str) -> Floats:
    try:
        array = np.asarray(getattr(payment, name), dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the {name} of {payment.item!r} must be numbers") from None
    if not np.isfinite(array).all():
        raise InputError(f"the {name} of {payment.item!r} must be finite, and has NaN or infinity")
    return array

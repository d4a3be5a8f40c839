"""How fast generated forecasts improve. cases/uncertainty/weather.py draws them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import pairwise
from math import sqrt

import numpy as np

from gateclosure.cases.profile import HOUR_MINUTES, Floats
from gateclosure.cases.resources import Pairs
from gateclosure.cases.validation import is_real
from gateclosure.common.errors import InputError, unknown_name

FAST, REALISTIC = "fast", "realistic"
# The day-ahead forecast is taken to be issued at noon the day before, and revised every hour.
ISSUE_H = np.arange(-12, 24)
# From the issue to the start of each hour of the day, by issue time and hour.
LEAD_H = np.arange(24) - ISSUE_H[:, None]
_LONGEST_LEAD_H = 36
# Under "fast", the error's variance grows with lead time as 1 - exp(-lead / this).
_ERROR_GROWTH_H = 8.0


@dataclass(frozen=True, kw_only=True)
class Revisions:
    """The error that is left at each lead. docs/reference/market-rules.md explains both fields."""

    delivery_share: float = 0.45
    error_by_lead: Pairs = ((2.0, 0.81), (4.0, 0.92), (6.0, 0.94), (12.0, 0.96))

    def __post_init__(self) -> None:
        share, given = self.delivery_share, self.error_by_lead
        if not (is_real(share) and 0 <= share <= 1):
            raise InputError(f"delivery_share must be from 0 to 1, not {share!r}")
        if not isinstance(given, list | tuple | np.ndarray) or not all(map(_is_pair, given)):
            raise InputError(f"error_by_lead must be pairs of (hours, share), not {given!r}")
        object.__setattr__(self, "delivery_share", float(share))
        object.__setattr__(self, "error_by_lead", tuple((float(x), float(y)) for x, y in given))
        leads_h, errors = self.curve()
        if not all(before < after for before, after in pairwise(leads_h)):
            raise InputError(
                f"error_by_lead's hours must rise, above 0 and below {_LONGEST_LEAD_H}, "
                f"not {list(leads_h[1:-1])}"
            )
        if not all(before <= after + 1e-9 for before, after in pairwise(errors)):
            raise InputError(
                f"error_by_lead's errors must rise or stay level from {errors[0]:.4g} (the square "
                f"root of delivery_share) to at most 1, not {list(errors[1:-1])}"
            )

    def curve(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        points = [(0.0, sqrt(self.delivery_share)), *self.error_by_lead, (_LONGEST_LEAD_H, 1.0)]
        leads_h, errors = zip(*points, strict=True)
        return leads_h, errors

    def unresolved_share(self) -> Floats:
        error = np.interp(LEAD_H, *self.curve(), left=0.0)
        error[0] = 1.0
        # Rounding must not make a later forecast the worse one.
        return np.minimum.accumulate(error**2, axis=0)


def _is_pair(pair: object) -> bool:
    return (
        isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2 and all(map(is_real, pair))
    )


def revision_model(value: object) -> str | Revisions:
    """Checks a model's name, or a table of the options of "realistic"."""
    if isinstance(value, Revisions):
        return value
    if isinstance(value, str):
        if value not in (FAST, REALISTIC):
            raise InputError(unknown_name("revision model", value, (FAST, REALISTIC)))
        return value
    if not isinstance(value, Mapping):
        raise InputError(f"must be {FAST!r}, {REALISTIC!r} or a table of options, not {value!r}")
    options = [field.name for field in fields(Revisions)]
    for key in value:
        if key not in options:
            raise InputError(unknown_name("option", str(key), options))
    return Revisions(**value)


def issue_at(day: int, now_minute: int) -> int:
    """Which of a delivery day's `ISSUE_H` is the newest."""
    return min(max(now_minute // HOUR_MINUTES - 24 * day - int(ISSUE_H[0]), 0), len(ISSUE_H) - 1)


def unresolved_share(revisions: object) -> Floats:
    """The share of each hour's error variance that is still unknown, laid out as `LEAD_H` is."""
    model = revision_model(revisions)
    if model != FAST:
        return (model if isinstance(model, Revisions) else Revisions()).unresolved_share()
    unresolved = 1 - np.exp(-np.maximum(LEAD_H + 0.5, 0) / _ERROR_GROWTH_H)
    share: Floats = unresolved / unresolved[0]
    return share


def revisions_text(revisions: Revisions) -> str:
    """As an inline TOML table, which fits in one cell of a workbook."""
    pairs = [list(pair) for pair in revisions.error_by_lead]
    return f"{{delivery_share = {revisions.delivery_share}, error_by_lead = {pairs}}}"

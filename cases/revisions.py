"""How fast generated forecasts improve, and the model of errors that they are drawn from.

Errors are scaled by their spread at each hour of the day, and regressed on the six hours before. In
a case of a few days the regression is shrunk towards no persistence. It leaves out readings within
the hour, other farms' earlier errors, and errors that are not normal. What the morning's meter says
of tomorrow is not in the day-ahead forecast, so it arrives in the revision of 13:00.

Under "fast" the variance left grows as 1 - exp(-t / 8 h), where t is the time to the middle of the
hour. Otherwise straight lines join the points of `error_by_lead`, and reach 1 at 36 h. If news is a
share s of the variance and two farms' innovations have the correlation c, `news_correlation` must
give |c - s * news_correlation| <= 1 - s.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import pairwise
from math import floor, sqrt
from typing import Annotated

import numpy as np

from gateclosure.cases import profile
from gateclosure.cases.fields import MustBe, Share, field_problems, is_real
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Floats, Profile, Vintages
from gateclosure.cases.resources import Pairs, coerce_pairs
from gateclosure.common.errors import InputError, refuse_unknown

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
    """How much of the day-ahead forecast's error is left at each lead time.

    Args:
        delivery_share: The share of the error's variance that is still unknown as delivery starts.
            Default 0.45.
        error_by_lead: Pairs of (hours of lead, root mean square error as a share of the day-ahead
            error). By default those of real wind farms; see docs/reference/market-rules.md.
        news_correlation: The correlation between any two wind farms' news, which is what they learn
            beyond their meters. By default it is that of their errors.
    """

    delivery_share: Share = 0.45
    error_by_lead: Pairs = ((2.0, 0.81), (4.0, 0.92), (6.0, 0.94), (12.0, 0.96))
    news_correlation: Annotated[float, MustBe("from -1 to 1", ge=-1, le=1)] | None = None

    def __post_init__(self) -> None:
        for name, message in field_problems(self):
            raise InputError(f"{name} {message}")
        given = self.error_by_lead
        if not isinstance(given, list | tuple | np.ndarray) or not all(map(_is_pair, given)):
            raise InputError(f"error_by_lead must be pairs of (hours, share), not {given!r}")
        if self.news_correlation is not None:
            object.__setattr__(self, "news_correlation", float(self.news_correlation))
        object.__setattr__(self, "delivery_share", float(self.delivery_share))
        coerce_pairs(self, "error_by_lead")
        leads_h, errors = self.curve()
        if not all(before < after for before, after in pairwise(leads_h)):
            rule = f"must rise, above 0 and below {_LONGEST_LEAD_H}"
            raise InputError(f"error_by_lead's hours {rule}, not {list(leads_h[1:-1])}")
        if not all(before <= after + 1e-9 for before, after in pairwise(errors)):
            raise InputError(
                f"error_by_lead's errors must rise or stay level from {errors[0]:.4g} (the square "
                f"root of delivery_share) to at most 1, not {list(errors[1:-1])}"
            )

    def curve(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The leads in hours and the errors at them, from delivery to the day-ahead forecast."""
        points = [(0.0, sqrt(self.delivery_share)), *self.error_by_lead, (_LONGEST_LEAD_H, 1.0)]
        leads_h, errors = zip(*points, strict=True)
        return leads_h, errors

    def unresolved_share(self) -> Floats:
        """The share of each hour's error variance that is unknown, by issue time and hour."""
        error = np.interp(LEAD_H, *self.curve(), left=0.0)
        error[0] = 1.0
        # Rounding must not make a later forecast the worse one.
        return np.minimum.accumulate(error**2, axis=0)


def _is_pair(x: object) -> bool:
    return isinstance(x, list | tuple | np.ndarray) and len(x) == 2 and all(map(is_real, x))


def revision_model(value: object) -> str | Revisions:
    """A checked revision model, from its name or a table of the options of "realistic"."""
    if isinstance(value, Revisions):
        return value
    if isinstance(value, str):
        refuse_unknown("revision model", [value], (FAST, REALISTIC))
        return value
    if not isinstance(value, Mapping):
        raise InputError(f"must be {FAST!r}, {REALISTIC!r} or a table of options, not {value!r}")
    refuse_unknown("option", value, [field.name for field in fields(Revisions)])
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


# An hour's error is predicted from those of this many hours before it.
_LAGS = 6
# Each hour of the day leans on the other hours' fit as on this many days of its own, and that fit
# leans on no persistence as on this many hours. So a short case does not learn its errors by heart.
_POOLED_DAYS, _PRIOR_HOURS = 200, 4


class ErrorModel:
    """Each series' day-ahead error, as what earlier hours' errors predict plus an innovation.

    The prediction is an autoregression by hour of day. Innovations are uncorrelated over time, so
    a forecast that learns each of them apart, and wholly once its hour is metered, is a martingale
    across hours. The increments' covariances are L diag(share learnt) L', where LL' is the errors'.

    Attributes:
        standard_error: By series and hour, the error over its spread at that hour of the day.
        innovation: By series and hour, with a mean square of 1 at each hour of the day.
        unresolved: The share of an innovation's variance that is unknown, by issue, series, hour.
        variance_mw2: Laid out alike, the variance of the forecast's error that those shares leave.
    """

    def __init__(self, error_mw: Floats, revisions: object) -> None:
        hours = error_mw.shape[1]
        hour = np.arange(hours) % 24
        self._spread_mw, self.standard_error = _standardised(error_mw)
        padded = np.pad(self.standard_error, ((0, 0), (_LAGS, 0)))
        lagged = np.lib.stride_tricks.sliding_window_view(padded, _LAGS + 1, axis=1)
        moments = np.stack([lagged[:, h::24].mT @ lagged[:, h::24] for h in range(24)], axis=1)
        pooled = moments.sum(axis=1, keepdims=True) + _PRIOR_HOURS * np.eye(_LAGS + 1)
        moments += _POOLED_DAYS * pooled / hours
        self._weights = np.linalg.solve(moments[..., :-1, :-1], moments[..., :-1, -1:])[..., 0]
        self._weights *= self._spread_mw[..., None] > 0
        predicted = (self._weights[:, hour] * lagged[..., :-1]).sum(axis=-1)
        self._scale, self.innovation = _standardised(self.standard_error - predicted)
        self.unresolved, self.variance_mw2 = self._fitted_to(unresolved_share(revisions))

    def error_mw(self, innovation: Floats, first_hour: int) -> Floats:
        """The errors that innovations cause. The last axes are series and hours from this one."""
        hours = (first_hour + np.arange(innovation.shape[-1])) % 24
        error = np.zeros((*innovation.shape[:-1], _LAGS + len(hours)))
        for at, hour in enumerate(hours):
            carried = (self._weights[:, hour] * error[..., at : at + _LAGS]).sum(axis=-1)
            error[..., at + _LAGS] = carried + self._scale[:, hour] * innovation[..., at]
        mw: Floats = error[..., _LAGS:] * self._spread_mw[:, hours]
        return mw

    def joint_news(self, farms: list[int], correlation: float) -> tuple[Floats, Floats]:
        """For farms whose news is this alike, a matrix for each issue and hour of the day.

        Returns:
            The root of the covariance of what is learnt next of their innovations, and the
            regression on those innovations of all that is still to be learnt.
        """
        if len(farms) < 2:
            needs = "two or more wind farms that have forecast errors and no vintages"
            raise InputError(f"revisions: news_correlation needs {needs}")
        total = self.innovation[farms] @ self.innovation[farms].T
        total /= np.sqrt(np.outer(total.diagonal(), total.diagonal()))
        size = np.sqrt(-np.diff(self.unresolved[:, farms], axis=0, append=0)).mT[..., None]

        def covariances(alike: float) -> Floats:
            steps: Floats = size * size.mT * np.where(np.eye(len(farms)), 1, alike)
            # The errors are data, so delivery must bring whatever the news leaves of them.
            steps[LEAD_H == 0] = total - steps.sum(axis=0, where=(LEAD_H > 0)[..., None, None])
            return steps

        def is_possible(alike: float) -> bool:
            return bool(np.linalg.eigvalsh(covariances(alike)).min() > -1e-7)

        if not is_possible(correlation):
            possible = [x / 100 for x in range(-100, 101) if is_possible(x / 100)]
            remedy = f"give one from {possible[0]:g} to {possible[-1]:g}" if possible else "omit it"
            cause = f"a news_correlation of {correlation:g} cannot add up to the wind farms' errors"
            raise InputError(f"revisions: {cause}; {remedy}")
        values, vectors = np.linalg.eigh(steps := covariances(correlation))
        root = vectors * np.sqrt(values * (values > 1e-9))[..., None, :] @ vectors.mT
        return root, np.cumsum(steps[::-1], axis=0)[::-1] @ np.linalg.pinv(total, 1e-9)

    def _fitted_to(self, curve: Floats) -> tuple[Floats, Floats]:
        """The shares that put the error on the curve, unless the meter alone tells more."""
        issues, series = len(ISSUE_H), len(self._scale)
        impulses = np.eye(issues)[:, None].repeat(series, axis=1)
        # By an innovation's hour from noon the day before, series, and hour of the day.
        variance = self.error_mw(impulses, ISSUE_H[0])[..., -24:] ** 2
        share = curve[:, None].repeat(series, axis=1)
        # The day before has the same shares, so a second pass starts from those of the first.
        for hour in [*range(24)] * 2:
            own, parts = hour - ISSUE_H[0], variance[..., hour].T
            target = curve[:, hour, None]
            earlier = (since_noon(share, share)[..., :own] * parts[:, :own]).sum(axis=-1)
            wanted = (target * parts.sum(axis=1) - earlier) / parts[:, own].clip(1e-12)
            # What earlier hours tell only lowers the error, so no share need be below the curve.
            share[..., hour] = np.minimum.accumulate(wanted.clip(target, target > 0).round(9))
        return share, np.einsum("tsk,ksh->tsh", since_noon(share, share), variance)


def since_noon(yesterday: Floats, today: Floats) -> Floats:
    """Joins what is unknown of two days, by issue, series and hour, at the second day's issues."""
    afternoon = np.pad(yesterday[24:, :, ISSUE_H[0] :], ((0, 24), (0, 0), (0, 0)))
    return np.concatenate([afternoon, today], axis=-1)


def _standardised(values: Floats) -> tuple[Floats, Floats]:
    """Each row's root mean square by hour of day, and the values over it."""
    hour_of_day = np.eye(24)[np.arange(values.shape[1]) % 24]
    spread = np.sqrt(values**2 @ hour_of_day / hour_of_day.sum(axis=0).clip(1))
    return spread, values / (spread @ hour_of_day.T).clip(1e-9)


def revisions_text(revisions: Revisions) -> str:
    """The model as an inline TOML table, which fits in one cell of a workbook."""
    options = vars(revisions) | {"error_by_lead": [list(x) for x in revisions.error_by_lead]}
    return "{" + ", ".join(f"{key} = {x}" for key, x in options.items() if x is not None) + "}"


# Vintages are grouped by lead between these hours.
_EDGES_H = (0.5, 1.5, 3, 5, 9, 18)
_USUAL_LEADS_H = (1.0, 2.0, 4.0, 6.0, 12.0)


def fit_revisions(vintages: Vintages, forecast: Profile, actual: Profile) -> Revisions:
    """The model whose errors are the vintages' at their own leads, and never fall with the lead.

    A few leads say nothing of the curve between them, which keeps the shape of the default.
    """
    usual_h, usual_errors = Revisions().curve()
    leads_h, errors = _measured(vintages, forecast, actual)
    knots = [0, *np.interp(leads_h, usual_h, usual_errors), 1]

    def error(lead_h: float) -> float:
        return float(np.interp(np.interp(lead_h, usual_h, usual_errors), knots, [0, *errors, 1]))

    shown_h = sorted({*_USUAL_LEADS_H, *leads_h.round(1).tolist()} - {0, usual_h[-1]})
    return Revisions(
        delivery_share=floor(1000 * round(error(0), 3) ** 2) / 1000,
        error_by_lead=[(lead_h, round(error(lead_h), 3)) for lead_h in shown_h],
    )


def _measured(vintages: Vintages, forecast: Profile, actual: Profile) -> tuple[Floats, Floats]:
    """Each group's mean lead, and its error as a share of the day-ahead error of the same steps."""
    # scipy.optimize is slow to import, and most cases have no vintages.
    from scipy.optimize import isotonic_regression

    issued_h, valid_h, step = vintages.issued_h, vintages.valid_h, vintages.step_minutes
    lead_h, steps = valid_h - issued_h, np.round(valid_h * HOUR_MINUTES / step).astype(np.int64)
    noon_h = np.arange(0, forecast.minutes, step) // DAY_MINUTES * 24.0 + ISSUE_H[0]
    at_noon = profile.newest_rows(vintages, HOUR_MINUTES * noon_h, 0, forecast.minutes // 60)
    forecast_mw, actual_mw = (x.between(0, x.minutes, step) for x in (forecast, actual))
    forecast_mw = np.where(at_noon < 0, forecast_mw, profile.picked(vintages.mw, at_noon))
    # Where only an old vintage was out a day ahead, any later one would seem a great gain.
    age_h = np.nan_to_num(noon_h - profile.picked(issued_h, at_noon))
    used = ((age_h <= np.median(age_h) + 24)[steps]) & (issued_h > noon_h[steps])
    used &= (lead_h >= 0) & (lead_h < _LONGEST_LEAD_H)
    forecast_mw, actual_mw = forecast_mw[steps[used]], actual_mw[steps[used]]
    group = np.searchsorted(_EDGES_H, lead_h[used])
    count, total_h = np.bincount(group), np.bincount(group, lead_h[used])
    own = np.bincount(group, (vintages.mw[used] - actual_mw) ** 2)
    day_ahead = np.bincount(group, (forecast_mw - actual_mw) ** 2)
    if not (seen := day_ahead > 0).any():
        return np.zeros(0), np.zeros(0)
    variance = isotonic_regression(own[seen] / day_ahead[seen], weights=count[seen]).x
    return total_h[seen] / count[seen], np.sqrt(np.minimum(variance, 1))

"""Time series. Time is counted in whole minutes from midnight on the case's first day."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gateclosure.common.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]

HOUR_MINUTES = 60
DAY_MINUTES = 1440
# Each divides the next, so any two steps nest.
STEPS_MINUTES = (5, 15, 30, 60)


def resample(values: Floats, from_minutes: int, to_minutes: int) -> Floats:
    """Change the step of the last axis: repeat to go finer, average to go coarser."""
    if from_minutes == to_minutes:
        return values
    if from_minutes > to_minutes:
        return np.repeat(values, from_minutes // to_minutes, axis=-1)
    group = to_minutes // from_minutes
    grouped = values.reshape(*values.shape[:-1], values.shape[-1] // group, group)
    # Averaging the offsets returns a constant exactly, so unchanged input compares equal.
    mean: Floats = grouped[..., 0] + (grouped - grouped[..., :1]).mean(axis=-1)
    return mean


def smoothed(mw: Floats, times: int, most_mw: Floats | float = np.inf) -> Floats:
    """The last axis at a step `times` shorter, with no jumps and the same mean in each old step.

    Each old step becomes two straight lines. It jumps only where zero or `most_mw` forces it to.
    """
    padded = np.concatenate([mw[..., :1], mw, mw[..., -1:]], axis=-1)
    left, right = padded[..., :-1], padded[..., 1:]
    edge = np.minimum((left + right) / 2, 2 * np.minimum(left, right))
    first, last, mean = edge[..., :-1, None], edge[..., 1:, None], mw[..., None]
    at = (np.arange(times) + 0.5) / times
    peak = 1 - np.abs(2 * at - 1)
    straight = (first - mean) + (last - first) * at
    swing = straight - straight.mean(axis=-1, keepdims=True) * peak / peak.mean()
    # A step that would pass a bound is flattened until it does not.
    room = np.where(swing > 0, np.maximum(most_mw - mw, 0)[..., None], mean)
    fine = mean + swing / np.maximum(np.abs(swing) / np.maximum(room, 1e-12), 1).max(-1)[..., None]
    joined: Floats = np.clip(fine.reshape(*mw.shape[:-1], -1), 0, most_mw)
    return joined


def _frozen_floats(values: ArrayLike) -> Floats:
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"a series must hold numbers only ({error})") from None
    if array.ndim != 1:
        raise InputError(f"a series must be a flat list of numbers, not of shape {array.shape}")
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False, init=False)
class Profile:
    """A series from midnight on the case's first day. A plain list stands for an hourly one.

    Args:
        mw: The mean in each step: MW, or a price.
        step_minutes: 5, 15, 30 or 60. Default 60.
    """

    mw: Floats
    step_minutes: int

    def __init__(self, mw: ArrayLike, step_minutes: int = HOUR_MINUTES) -> None:
        if step_minutes not in STEPS_MINUTES:
            raise InputError(f"a series' step must be one of {STEPS_MINUTES}, not {step_minutes}")
        object.__setattr__(self, "mw", _frozen_floats(mw))
        object.__setattr__(self, "step_minutes", int(step_minutes))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Profile)
            and self.step_minutes == other.step_minutes
            and np.array_equal(self.mw, other.mw)
        )

    def __hash__(self) -> int:
        return hash((self.step_minutes, len(self.mw), *self.mw[:4]))

    @property
    def minutes(self) -> int:
        """Its length, in minutes."""
        return len(self.mw) * self.step_minutes

    def varies_within(self, step_minutes: int) -> bool:
        """Whether its value ever changes inside a step of `step_minutes`."""
        starts_step = np.arange(1, len(self.mw)) * self.step_minutes % step_minutes == 0
        return bool(np.diff(self.mw)[~starts_step].any())

    def between(self, start_minute: int, end_minute: int, step_minutes: int) -> Floats:
        """Its means from `start_minute` up to `end_minute`, in steps of `step_minutes`."""
        first = start_minute // self.step_minutes
        last = -(-end_minute // self.step_minutes)
        values = resample(self.mw[first:last], self.step_minutes, step_minutes)
        skipped = (start_minute - first * self.step_minutes) // step_minutes
        return values[skipped : skipped + (end_minute - start_minute) // step_minutes]


def weighted_sum(*terms: tuple[float, Profile | None]) -> Profile | None:
    """The sum of weight times series, at the finest step. It is None if every series is None."""
    given = [(weight, profile) for weight, profile in terms if weight and profile is not None]
    if not given:
        return None
    step = min(profile.step_minutes for _, profile in given)
    return Profile(sum(w * resample(p.mw, p.step_minutes, step) for w, p in given), step)


@dataclass(frozen=True, eq=False, init=False)
class Vintages:
    """Forecast revisions: from `issued_h` on, the step that starts at `valid_h` is put at `mw`.

    Args:
        issued_h: Hours from midnight on the case's first day. They may be negative.
        valid_h: When each forecast's step begins, in hours from that midnight.
        mw: The forecasts, in MW.
        step_minutes: How long each forecast holds: 5, 15, 30 or, by default, 60.
        quantiles_mw: By probability, such as 0.1, a quantile in MW for each forecast, or NaN.
            None by default.
        filled: Whether hourly revisions are generated between these. False by default.
        day_ahead_h: If the series' `forecast_mw` was taken from these vintages, when that counts
            as issued, in hours from each delivery day's midnight. By default it is always known.
    """

    issued_h: Floats
    valid_h: Floats
    mw: Floats
    step_minutes: int = HOUR_MINUTES
    quantiles_mw: Mapping[float, Floats] = field(default_factory=dict)
    filled: bool = False
    day_ahead_h: float | None = None

    def __init__(
        self,
        issued_h: ArrayLike,
        valid_h: ArrayLike,
        mw: ArrayLike,
        *,
        step_minutes: int = HOUR_MINUTES,
        quantiles_mw: Mapping[float, ArrayLike] | None = None,
        filled: bool = False,
        day_ahead_h: float | None = None,
    ) -> None:
        if step_minutes not in STEPS_MINUTES:
            raise InputError(f"vintages' step must be one of {STEPS_MINUTES}, not {step_minutes}")
        given = {} if quantiles_mw is None else quantiles_mw
        if not isinstance(given, Mapping) or not all(_is_within(x, 1e-9, 1 - 1e-9) for x in given):
            raise InputError("quantiles_mw must be a dict by probabilities between 0 and 1")
        if not (day_ahead_h is None or _is_within(day_ahead_h, -24, 0)):
            raise InputError(f"day_ahead_h must be from -24 to 0, not {day_ahead_h!r}")
        levels = sorted(given)
        arrays = list(map(_frozen_floats, (issued_h, valid_h, mw, *(given[x] for x in levels))))
        if len({len(array) for array in arrays}) > 1:
            raise InputError("vintages need as many issued_h, valid_h and quantiles as mw values")
        if step_minutes != HOUR_MINUTES:
            # A twelfth of an hour has no exact float, so each start gets the nearest.
            nearest_h = np.round(arrays[1] * HOUR_MINUTES) / HOUR_MINUTES
            arrays[1] = np.where(np.isclose(arrays[1], nearest_h, 0, 1e-6), nearest_h, arrays[1])
        order = np.lexsort(arrays[:2])
        issued_h, valid_h, mw, *quantiles = (_frozen_floats(array[order]) for array in arrays)
        vars(self).update(
            issued_h=issued_h,
            valid_h=valid_h,
            mw=mw,
            step_minutes=int(step_minutes),
            quantiles_mw={
                round(float(level), 9): values
                for level, values in zip(levels, quantiles, strict=True)
                if not np.isnan(values).all()
            },
            filled=bool(filled),
            day_ahead_h=None if day_ahead_h is None else float(day_ahead_h),
        )

    def __eq__(self, other: object) -> bool:
        def parts(x: Vintages) -> list[Floats]:
            return [x.issued_h, x.valid_h, x.mw, *x.quantiles_mw.values()]

        def options(x: Vintages) -> tuple[object, ...]:
            return x.step_minutes, list(x.quantiles_mw), x.filled, x.day_ahead_h

        return (
            isinstance(other, Vintages)
            and options(self) == options(other)
            and np.array_equal(parts(self), parts(other), equal_nan=True)
        )

    def latest(self, now_minute: int, first_hour: int, hours: int) -> Floats:
        """The newest value issued by now for each step of these hours; NaN where there is none."""
        return picked(self.mw, newest_rows(self, now_minute, first_hour, hours))


def _is_within(value: object, least: float, most: float) -> bool:
    return isinstance(value, Real) and least <= float(value) <= most


def newest_rows(vintages: Vintages, now_minute: Floats | int, first_hour: int, hours: int) -> Ints:
    """For each step of these hours, the row of the newest vintage, or -1 if none is out.

    `now_minute` is one time for all the steps, or a time for each.
    """
    first, last = np.searchsorted(vintages.valid_h, [first_hour, first_hour + hours])
    per_hour = HOUR_MINUTES // vintages.step_minutes
    steps = np.round((vintages.valid_h[first:last] - first_hour) * per_hour).astype(np.int64)
    by_minute = np.broadcast_to(now_minute, hours * per_hour)[steps]
    known = np.flatnonzero(vintages.issued_h[first:last] * HOUR_MINUTES <= by_minute + 1e-6)
    rows = np.full(hours * per_hour, -1, dtype=np.int64)
    np.maximum.at(rows, steps[known], first + known)
    return rows


def picked(values: Floats, rows: Ints) -> Floats:
    """The values at these rows, with NaN where the row is -1."""
    return np.where(rows < 0, np.nan, values[rows] if len(values) else np.nan)


def changed_vintages(
    vintages: Vintages, factor: float = 1.0, first_hour: int = 0, hours: float = np.inf
) -> Vintages:
    """The vintages for some hours, timed from the first of them and multiplied by `factor`."""
    rows = slice(*np.searchsorted(vintages.valid_h, [first_hour, first_hour + hours]))
    return replace(
        vintages,
        issued_h=vintages.issued_h[rows] - first_hour,
        valid_h=vintages.valid_h[rows] - first_hour,
        mw=factor * vintages.mw[rows],
        quantiles_mw={level: factor * mw[rows] for level, mw in vintages.quantiles_mw.items()},
    )

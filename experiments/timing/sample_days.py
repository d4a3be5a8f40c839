"""Which days a paired study takes, and in what order."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats

from gateclosure.cases.case import Case
from gateclosure.cases.loading import is_made_to_fit, load_case
from gateclosure.cases.profile import DAY_MINUTES
from gateclosure.experiments.analysis.intervals import FEWEST_DAYS
from gateclosure.experiments.runs.run import Run
from gateclosure.experiments.timing.trials import Trials

_YEAR_DAYS = 366


def following_days(trials: Trials) -> list[dt.date]:
    return [
        start + dt.timedelta(days) for start in trials.starts for days in range(trials.base.days)
    ]


def spread_days(trials: Trials, source: Case | str | Path) -> list[dt.date]:
    """Over the case, or a built-in one's year. The first few are those of any shorter study."""
    case, start, days = trials.base.case, trials.starts[0], trials.base.days
    span_days = case.minutes // DAY_MINUTES - (start - case.start).days
    if is_made_to_fit(source):
        span_days = _YEAR_DAYS
    return [start + dt.timedelta(at) for at in spread_order(max(span_days, days))[:days]]


def spread_order(count: int) -> list[int]:
    """Each falls in a widest gap that those before it leave. Day 0 has no warm-up, and comes last.

    Halving some spans, such as 52 weeks, meets the same few weekdays again and again. A shorter
    span is then halved, and the days beyond it wait until the end.
    """
    order = next(filter(_has_even_weekdays, map(_by_halving, range(count - 1, -1, -1))))
    return [*order, *range(len(order) + 1, count), 0]


def _by_halving(last: int) -> list[int]:
    """The days from 1 to `last`."""
    digits = (last + 1).bit_length()
    places = (int(f"{number:0{digits}b}"[::-1], 2) for number in range(2**digits))
    return list(dict.fromkeys(1 + (place * last >> digits) for place in places))[:last]


def _has_even_weekdays(order: Sequence[int]) -> bool:
    """Whether its first days, however many are taken, are as even as 19 in 20 random draws."""
    counts = np.eye(7)[[day % 7 for day in order]].cumsum(axis=0)[FEWEST_DAYS - 1 :]
    return not len(counts) or bool(stats.chisquare(counts, axis=1).pvalue.min() > 0.05)


def warmed_up(
    source: Case | str | Path, base: Run, date: dt.date, seeds: Sequence[int]
) -> dict[int, Run]:
    """By seed, the run for `date`. It starts on the day before, if the case has it."""
    case, before, streams = base.case, date - dt.timedelta(1), seeds
    if is_made_to_fit(source):
        case = load_case(source, start=before, days=2)
        # Revisions are drawn by a day's place in its case, which is now the same for every date.
        # One draw for all would make every day's forecasts too good, or every day's too bad.
        streams = [seed * dt.date.max.toordinal() + date.toordinal() for seed in seeds]
    start = max(before, case.start)
    run = replace(base, case=case, start=start, days=(date - start).days + 1)
    return {seed: replace(run, seed=stream) for seed, stream in zip(seeds, streams, strict=True)}

"""Which days a comparison studies. They come in spells, whose days share one warm-up."""

import datetime as dt
from collections.abc import Sequence
from typing import NamedTuple

# Longer spells would save a little more warming up, and meet fewer kinds of weather.
SPELL_DAYS = 3
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class StudyDay(NamedTuple):
    """A day that is studied, with the first day of its spell."""

    date: dt.date
    spell: dt.date


def in_spells(dates: Sequence[dt.date], most_days: int = SPELL_DAYS) -> list[StudyDay]:
    """The dates in order. A spell ends at a gap, or after `most_days`."""
    days: list[StudyDay] = []
    for date in dates:
        goes_on = days and (date - days[-1].date).days == 1
        goes_on = goes_on and (date - days[-1].spell).days < most_days
        days.append(StudyDay(date, days[-1].spell if goes_on else date))
    return days


def spread_days(first: dt.date, span_days: int, warm_up_days: int) -> list[StudyDay]:
    """Every day of a span, in an order whose first few days, however many, are spread over it.

    So a longer study has all the days of a shorter one. Days with no full warm-up come last.
    """
    dates = [first + dt.timedelta(at) for at in range(span_days)]
    spells = [dates[at : at + SPELL_DAYS] for at in range(warm_up_days, span_days, SPELL_DAYS)]
    left, order = set(range(len(spells))), []
    for turn in range(len(spells)):
        place = turn * _GOLDEN_RATIO % 1 * len(spells)
        # Each spell begins on the weekday after the last one's end, so that all come as often.
        _, nearest = min((abs(at - place), at) for at in left if at % 7 == turn % 7)
        left.remove(nearest)
        order.append(spells[nearest])
    return [StudyDay(date, spell[0]) for spell in (*order, dates[:warm_up_days]) for date in spell]

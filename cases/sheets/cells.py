"""Cells that have a type, as a workbook's and a DataFrame's do, turned into a sheet's text."""

import datetime as dt
from numbers import Integral, Real

import numpy as np

from gateclosure.cases.sheets.text import write_list


def cell_text(value: object) -> str:
    """Numbers keep every digit, and a whole one reads as a name does: bus 101, not 101.0."""
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, dt.datetime):
        # A time filled down a spreadsheet's column drifts by milliseconds.
        late = value.microsecond >= 500_000 and value.year < dt.MAXYEAR
        return (value + dt.timedelta(seconds=late)).isoformat(" ", "seconds")
    if isinstance(value, dt.timedelta):
        # As a spreadsheet holds the hour 24:00.
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, list | tuple):
        return write_list(map(cell_text, value))
    return str(value)

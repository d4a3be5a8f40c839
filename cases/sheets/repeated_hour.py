"""Tells apart the two hours that share their times when the clocks go back."""

import numpy as np

from gateclosure.cases.profile import Flags, Ints
from gateclosure.cases.sheets.times import DAY_SECONDS


def choose_offsets(
    written_s: Ints, offsets_s: Ints, series: Ints, flags: Flags | None, lone: str
) -> tuple[Ints, Flags]:
    """Each row's offset from UTC, and the rows that could be in either hour.

    `offsets_s` has each row's first, second and likelier offset. `Clock.read` explains `lone`.
    """
    first_s, second_s, usual_s = offsets_s
    is_second, unsure = _second_hours(written_s, series, first_s > second_s, flags)
    is_single = _single_ends(written_s, offsets_s, is_second)
    # Where the second hour is flagged, a row without the flag is in the first.
    is_lone = (is_second < 0) & (is_single | (flags is None or not flags.any()))
    if lone == "refused":
        unsure |= is_lone & ~is_single
    chosen_s = np.where(is_lone, second_s if lone == "second" else usual_s, first_s)
    return np.where(is_second > 0, second_s, chosen_s), unsure


def _second_hours(
    written_s: Ints, series: Ints, twice: Flags, flags: Flags | None
) -> tuple[Ints, Flags]:
    """1 in the second of the repeated hours, -1 where a time comes once, and 0 elsewhere.

    Also the rows that come too often, or whose neighbours are out of order.
    """
    rows = np.flatnonzero(twice)
    is_second, unsure = np.zeros(len(twice), dtype=np.int64), np.zeros(len(twice), dtype=bool)
    if flags is not None and flags[~twice].any():
        is_second[rows] = ~flags[rows]
        return is_second, unsure
    flagged = flags if flags is not None and flags.any() else np.zeros(len(twice), dtype=bool)
    rows = rows[np.lexsort((flagged[rows], written_s[rows], series[rows]))]
    keys = np.column_stack([series[rows], written_s[rows]])
    _, first, pair, count = np.unique(
        keys, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    first, count = first[pair.ravel()], count[pair.ravel()]
    is_second[rows] = np.where(count == 1, -1, np.arange(len(rows)) - first)
    is_second[flagged] = 1
    unsure[rows] = count > 2
    if flagged.any():
        return is_second, unsure
    for day in np.unique(written_s[rows] // DAY_SECONDS):
        change_s = written_s[rows][written_s[rows] // DAY_SECONDS == day].min()
        near = np.flatnonzero(np.abs(written_s - change_s) <= 3 * 3600)
        near = near[np.argsort(series[near], kind="stable")]
        falls = np.diff(np.where(twice[near], change_s, written_s[near])) < 0
        unordered = series[near][1:][falls & (np.diff(series[near]) == 0)]
        unsure[near] |= twice[near] & (is_second[near] >= 0) & np.isin(series[near], unordered)
    return is_second, unsure


def _single_ends(written_s: Ints, offsets_s: Ints, is_second: Ints) -> Flags:
    """The ends of steps that come only once, though their time could come twice.

    A file writes either 01:00, 01:00, 02:00 or 01:00, 02:00, 02:00. Whichever it doubles, the
    other is single.
    """
    first_s, second_s, usual_s = offsets_s
    late: Flags = (first_s > second_s) & (usual_s != first_s)
    early: Flags = (first_s > second_s) & np.isin(written_s + first_s - second_s, written_s[late])
    return early & (is_second[late] > 0).any() | late & (is_second[early] > 0).any()

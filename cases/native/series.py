"""Reads a case's series, and cuts them to the days that they share."""

import difflib
from collections.abc import Mapping, Sequence

import numpy as np

from gateclosure.cases.native.draft import Draft, Entry, Origin
from gateclosure.cases.native.layout import SERIES, TIME_COLUMN
from gateclosure.cases.profile import Ints, Profile
from gateclosure.cases.sheets.numbers import holds_numbers
from gateclosure.cases.sheets.series_columns import (
    column_naming,
    quoted,
    value_column,
    without_sums,
)
from gateclosure.cases.sheets.sheet import Sheet, encoded, normalise
from gateclosure.cases.sheets.text import read_name
from gateclosure.cases.sheets.time_columns import find_stamps
from gateclosure.cases.sheets.times import day_at, seconds_at
from gateclosure.cases.sheets.track_reading import read_tracks
from gateclosure.cases.sheets.tracks import shared_span
from gateclosure.common.errors import InputError, tell

HINT = "read the file with gateclosure.read_series, and give that `{}`"


class Owners:
    """Finds an entry by its name, in another case or with underscores if only one fits."""

    def __init__(self, entries: Mapping[str, Entry]) -> None:
        self.entries = entries
        self._alike: dict[str, Entry | None] = {}
        for name, entry in entries.items():
            self._alike[normalise(name)] = None if normalise(name) in self._alike else entry

    def get(self, cell: str) -> Entry | None:
        name = read_name(cell)
        return self.entries.get(name) or self._alike.get(normalise(name))

    def rows_in(self, sheet: Sheet, column: int) -> tuple[Sheet, list[str], Ints, dict[str, str]]:
        """The rows that name an entry, those names, which each row has, and where others are."""
        cells, codes = encoded(sheet.columns[column])
        names: dict[str, int] = {}
        owned, unknown = np.full(len(cells), -1, dtype=np.int64), {}
        for code, first in enumerate(np.unique(codes, return_index=True)[1].tolist()):
            if entry := self.get(cells[code]):
                owned[code] = names.setdefault(entry.values["name"], len(names))
            else:
                unknown[read_name(cells[code])] = sheet.at(first, column)
        rows = np.flatnonzero(owned[codes] >= 0)
        known = sheet.take(rows) if unknown else sheet
        return known, list(names), owned[codes[rows]], unknown


def read_series_sheets(draft: Draft, field: str, sheets: Sequence[Sheet]) -> None:
    owners = Owners(draft.named(SERIES[field]))
    # By name, the file that gives its series.
    given: dict[str, str] = {}
    unknown: dict[str, dict[str, str]] = {}
    for sheet in sheets:
        with draft.noting(owners.entries.values(), field):
            unknown[sheet.source] = _read(draft, field, without_sums(sheet), owners, given)
    lacking = [name for name in owners.entries if name not in given]
    for source, places in unknown.items():
        pass_over(
            draft, SERIES[field], source, places, lacking if source in given.values() else None
        )


def pass_over(
    draft: Draft,
    tables: Sequence[str],
    source: str,
    places: Mapping[str, str],
    lacking: Sequence[str] | None,
) -> None:
    """Warns of names that the case lacks. One that is like a name `lacking` its data is a typo."""
    alike = [normalise(name) for name in lacking or ()]
    typos = [
        x
        for x in places
        if lacking is None or difflib.get_close_matches(normalise(x), alike, 1, 0.75)
    ]
    for name in typos[:5]:
        draft.unknown(places[name], name, tables)
    if unused := [name for name in places if name not in typos]:
        tell(source, [f"not in {' or '.join(tables)}, and so not read: {quoted(unused)}"])


def _read(
    draft: Draft, field: str, sheet: Sheet, owners: Owners, given: dict[str, str]
) -> dict[str, str]:
    """Adds a sheet's tracks to the draft. Returns the names that it has no use for, and where."""
    times = [at for at, label in enumerate(sheet.header) if normalise(label) == TIME_COLUMN]
    owned = [
        at for at, label in enumerate(sheet.header) if owners.get(label) and at not in times[:1]
    ]
    taken = set(owned)
    used = find_stamps(sheet, HINT.format("time"), taken).used
    free = [at for at in range(len(sheet.header)) if at not in used and at not in taken]
    # Beside columns that have a name of the case, only text can be names.
    texts = [at for at in free if not (owned and holds_numbers(sheet.columns[at]))]
    naming = column_naming(sheet, texts, owners.entries, HINT.format("names"))
    if naming is None:
        columns, names, codes = owned, None, np.zeros(len(sheet.rows), dtype=np.int64)
        unknown = {
            read_name(x): f"{sheet.source}, column {x}" for x in (sheet.header[at] for at in free)
        }
        entries = [entry for at in owned if (entry := owners.get(sheet.header[at]))]
    else:
        others = [at for at in (*owned, *free) if at != naming]
        called = [at for at in others if normalise(sheet.header[at]) == field]
        columns = called[:1] or [value_column(sheet, others, HINT.format("values"))]
        sheet, names, codes, unknown = owners.rows_in(sheet, naming)
        entries = [owners.entries[name] for name in names]
    for name in (entry.values["name"] for entry in entries):
        if name in given:
            draft.problems.append(
                f"{sheet.source} ({name!r}): this series is given already, in {given[name]}"
            )
        given[name] = sheet.source
    if not (entries or unknown):
        tell(sheet.source, ["it names no series, so nothing is read from it"])
    if entries:
        with draft.noting(entries, field):
            stamps, mark = (
                find_stamps(sheet, HINT.format("time"), taken),
                draft.settings.decimal_mark,
            )
            tracks = read_tracks(stamps, names, codes, columns, draft.clock, mark, None, HINT)
            draft.tracks += [(x, field, track) for x, track in zip(entries, tracks, strict=True)]
    return unknown


def place_series(draft: Draft) -> None:
    """Gives each entry its series, and the case its start unless its settings do."""
    if not draft.tracks:
        return
    start = draft.case_fields.get("start")
    tracks = [track for *_, track in draft.tracks]
    try:
        span_s = shared_span(tracks, draft.clock, start and seconds_at(start), any_hours=True)
        day = day_at(span_s[0], tracks[0].sheet.source)
    except InputError as error:
        draft.problems.append(str(error))
        for entry, field, _ in draft.tracks:
            entry.reported.add(field)
        return
    draft.case_fields["start"] = day
    for entry, field, whole in draft.tracks:
        with draft.noting([entry], field):
            track = draft.mender.within(whole, span_s)
            cells, mw = (track.sheet, track.positions, track.column), track.values
            if "_usd_" not in field:
                mw = draft.mender.limited(entry.values["name"], mw, entry.capacity_mw, *cells)
            entry.values[field] = Profile(mw, track.step_s // 60)
            entry.origins[field] = Origin(*cells)

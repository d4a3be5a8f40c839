"""Which tables and settings a case has, and their columns. The dataclasses' fields decide."""

import difflib
import re
from collections.abc import Collection, Mapping
from dataclasses import MISSING, fields
from typing import Any, Literal, NamedTuple, get_origin

import numpy as np

from gateclosure.cases.case import Case, parse_date
from gateclosure.cases.case_data import TABLES
from gateclosure.cases.fields import declarations, field_problems
from gateclosure.cases.profile import Profile, Vintages
from gateclosure.cases.resources import Pairs, series_fields
from gateclosure.cases.revisions import revision_model
from gateclosure.cases.tables.cells import cell_text, normalise, read_flag
from gateclosure.cases.tables.sources import Heading
from gateclosure.cases.tables.table import Settings
from gateclosure.common import limits
from gateclosure.common.errors import InputError, unknown_name
from gateclosure.common.files import parse_toml

FORMAT_VERSION = 1
SETTINGS_FILE = "case.toml"
SETTINGS_SHEET = "case"
SETTINGS_COLUMNS = ("setting", "value")
TIME_COLUMN = "time"
# In the `vintages` column: the forecast is never revised, where a blank has revisions generated.
NO_REVISIONS = "no revisions"
# The types that are read in a way of their own. A `tuple` is a list of names. A field that may
# hold several of these types is read as the first, and a field of any other type as `str`.
_TYPES = (Profile, Vintages, bool, float, int, tuple, Pairs, Literal)
NUMBERS = (float, int)


def _kinds(row: type) -> dict[str, object]:
    """By field of a dataclass, the type that it is read as."""
    kinds: dict[str, object] = {}
    for field, declared in declarations(row).items():
        held = [*declared.types, *map(get_origin, declared.types)]
        kinds[field] = next((kind for kind in _TYPES if kind in held), str)
    return kinds


KINDS = {table: _kinds(row) for table, row in TABLES.items()}
# A series, or pairs that no one number can stand for, has a file of its own and no column.
COLUMNS = {
    table: [field for field, kind in kinds.items() if kind not in (Profile, Pairs)]
    for table, kinds in KINDS.items()
}
REQUIRED = {
    table: [x.name for x in fields(row) if x.default is x.default_factory is MISSING]
    for table, row in TABLES.items()
}
# Each series field is a file, with a column for each row of these tables that has the series.
SERIES = {
    field: tuple(table for table in KINDS if field in KINDS[table])
    for row in TABLES.values()
    for field in series_fields(row)
}
VINTAGE_TABLES = tuple(table for table in KINDS if "vintages" in KINDS[table])
# The settings that are fields of the case, and those that say how to read its files.
CASE_KEYS = {key: kind for key, kind in _kinds(Case).items() if key not in TABLES}
READING_KEYS = {key: kind for key, kind in _kinds(Settings).items() if key != "source"}


class Detail(NamedTuple):
    """A file that gives one field as several rows, where a cell holds a single value."""

    table: str
    field: str
    columns: tuple[str, str]


DETAILS = {
    "energy_blocks": Detail("thermal_units", "energy_usd_per_mwh", ("up_to_mw", "usd_per_mwh")),
    "start_tiers": Detail("thermal_units", "start_usd", ("from_off_h", "usd")),
    "shortage_steps": Detail("reserves", "shortage_steps", ("up_to_share", "usd_per_mwh")),
    "load_shares": Detail("loads", "bus", ("bus", "share")),
}
# Any other field of pairs is a file of its own name.
DETAILS |= {
    field: Detail(table, field, ("up_to", "value"))
    for table, kinds in KINDS.items()
    for field, kind in kinds.items()
    if kind == Pairs and field not in DETAILS
}
DETAIL_FILES = {(detail.table, detail.field): file for file, detail in DETAILS.items()}
ROLES = (*TABLES, *DETAILS, *SERIES, "vintages")

# Words that say nothing of what a column or a table holds, and others' words for ours.
_FILLERS = {"mw", "mwh", "kw", "kwh", "h", "pu", "per", "to", "of", "at", "no", "mean", "time"}
_SYNONYMS = {
    "usd": "cost price eur",
    "energy": "marginal variable running vom",
    "min": "pmin msl mut mdt",
    "stop": "shutdown shut",
    "failure": "mttf outage",
    "repair": "mttr",
    "limit": "rating capacity",
    "notice": "notification lead",
    "efficiency": "roundtrip round trip",
    "thermal": "generators gen plants fleet",
    "renewables": "wind solar",
    "storage": "battery batteries stores",
    "loads": "demand",
    "lines": "branch branches",
}


def near_miss(
    label: str, known: Collection[str], present: Collection[str] = (), *, by_words: bool
) -> str | None:
    """The known name that a label may be meant for, unless that name is `present` as well.

    The label is nearly spelt as that name or, `by_words`, has its first word or only its words.
    """
    tokens = re.findall(r"[a-z]+\d*", re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", label).casefold())
    telling = [token for token in tokens if token not in _FILLERS]

    def spelling(name: str) -> float:
        return difflib.SequenceMatcher(None, "".join(tokens), name.replace("_", "")).ratio()

    def likeness(name: str) -> tuple[int, bool, float]:
        words = [word for word in name.split("_") if word not in _FILLERS] or [name]
        fits = np.array([[_is_form_of(token, word) for token in telling] for word in words])
        count = int(fits.any(axis=1).sum()) if fits[0].any() or fits.any(axis=0).all() else 0
        return count, name not in present, spelling(name)

    if spelling(closest := max(known, key=spelling)) < 0.8:
        closest = max(known, key=likeness)
        if not (by_words and likeness(closest)[0]) or {"year", "date", "id"}.intersection(tokens):
            return None
    return None if closest in present else closest


def _is_form_of(token: str, word: str) -> bool:
    """Whether a token is a word of ours, as startup is start, eff is efficiency and cost is usd."""
    return (
        token.startswith((word, f"no{word}"))
        or (len(token) > 2 and word.startswith(token))
        or token in _SYNONYMS.get(word, "").split()
    )


def typo(kind: str, name: str, meant: str) -> str:
    """The message for a column, a file or a sheet whose name is a near miss of ours."""
    return f"unknown {kind} {name!r}; did you mean {meant!r}? If not, begin its name with 'notes '"


def role_of(stem: str) -> str | None:
    """What a file holds. Series may be split over files such as `actual_mw-5min`."""
    role, dash, _ = normalise(stem).partition("-")
    return role if role in (SERIES if dash else ROLES) else None


def heading_of(role: str) -> Heading:
    if role in SERIES:
        return Heading([TIME_COLUMN], limits.MAX_PERIODS, TIME_COLUMN)
    if role in TABLES:
        return Heading(["name"], limits.most_rows(role))
    # The others have several rows for each unit, so their size in bytes is their limit.
    return Heading(["name"], size_limit_bytes(role), "valid" if role == "vintages" else "")


def size_limit_bytes(role: str) -> int:
    return limits.MAX_SERIES_BYTES if role in (*SERIES, "vintages") else limits.MAX_TABLE_BYTES


# The settings for reading, and those that are fields of the case.
Parsed = tuple[Settings, dict[str, Any]]


def parse_settings(values: Mapping[str, Any], source: str, problems: list[str]) -> Parsed:
    """Checks the values of case.toml. Mistakes are added to `problems`."""
    _check_version(values.get("format_version"), source)
    parsed: dict[str, Any] = {}
    known = CASE_KEYS | READING_KEYS
    for key, value in values.items():
        try:
            if key in known:
                parsed[key] = _setting(key, known[key], value)
            elif key != "format_version":
                problems.append(f"{source}: {unknown_name('setting', key, known)}")
        except InputError as error:
            problems.append(f"{source}, {key}: {error}")
    reading = {key: parsed.pop(key) for key in READING_KEYS if key in parsed}
    for key, message in field_problems(Settings(source=source, **reading)):
        problems.append(f"{source}, {key}: {message}")
        del reading[key]
    return Settings(source=source, **reading), parsed


def keyword_settings(keywords: Mapping[str, Any], problems: list[str]) -> Parsed:
    """Checks settings that are keyword arguments, among which None stands for the default."""
    given = {key: value for key, value in keywords.items() if value is not None}
    given.setdefault("format_version", FORMAT_VERSION)
    return parse_settings(given, "the keyword arguments", problems)


def _setting(key: str, kind: object, value: Any) -> Any:
    # A workbook holds the table of revisions, or a list of steps, in one cell as inline TOML.
    opens = "{" if key == "revisions" else "[" if kind == Pairs else None
    if opens and isinstance(value, str) and value.startswith(opens):
        value = parse_toml(f"{key} = {value}", "the table")[key]
    if key == "revisions":
        return revision_model(value)
    if kind is bool:
        return read_flag(cell_text(value))
    return parse_date(value) if key == "start" else value


def _check_version(version: object, source: str) -> None:
    if version is None:
        raise InputError(f"{source}: needs the line format_version = {FORMAT_VERSION}")
    if type(version) is not int or version < 1:
        raise InputError(f"{source}, format_version: must be a whole number, not {version!r}")
    if version > FORMAT_VERSION:
        cause = f"is in format {version}, newer than format {FORMAT_VERSION}"
        raise InputError(f"{source}: {cause} that this gateclosure reads; upgrade gateclosure")

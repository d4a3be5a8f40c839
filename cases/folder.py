"""A case as a folder: case.toml and CSV tables. docs/cases.md describes the format."""

import csv
import shutil
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import tomli_w

from gateclosure.cases.case import Case
from gateclosure.cases.errors import DataWarning, InputError, unknown_name
from gateclosure.cases.files import NotUnicodeError, read_text
from gateclosure.cases.folder_draft import Draft
from gateclosure.cases.folder_export import settings_of, tables_of
from gateclosure.cases.folder_layout import (
    DETAILS,
    MAX_SETTINGS_BYTES,
    ROLES,
    SERIES,
    SETTINGS_FILE,
    TIME_COLUMN,
    role_of,
    size_limit_bytes,
)
from gateclosure.cases.folder_series import read_series, read_vintages
from gateclosure.cases.folder_settings import Settings, parse_settings
from gateclosure.cases.folder_tables import fill_required, read_detail, read_table
from gateclosure.cases.sheet import Sheet, parse_csv
from gateclosure.cases.sheet_times import Clock
from gateclosure.cases.validation import TABLES

_USUAL_CODE_PAGE = "cp1252"


def read_case_folder(folder: str | Path) -> Case:
    """Read a case folder, or raise one InputError that lists every problem found."""
    folder = Path(folder)
    paths = _visible_files(folder)
    found = [path for path in paths if path.name.casefold() == SETTINGS_FILE]
    if len(found) != 1:
        raise InputError(f"{folder}: a case folder needs one file called {SETTINGS_FILE}")
    problems: list[str] = []
    text = _decode(found[0], MAX_SETTINGS_BYTES, None, "save it as UTF-8")
    settings = parse_settings(text, SETTINGS_FILE, problems)
    settings.case_fields.setdefault("name", folder.resolve().name)
    sheets: dict[str, list[Sheet]] = defaultdict(list)
    unread = set()
    for path, role in _tables(paths, problems).items():
        try:
            remedy = f"set encoding in {SETTINGS_FILE}"
            text = _decode(path, size_limit_bytes(role), settings.encoding, remedy)
            key = TIME_COLUMN if role in SERIES else "name"
            sheets[role].append(parse_csv(text, path.name, key))
        except InputError as error:
            problems.append(str(error))
            unread.add(role)
    return case_from_sheets(settings, sheets, problems, unread)


def case_from_sheets(
    settings: Settings,
    sheets: Mapping[str, Sequence[Sheet]],
    problems: list[str],
    unread: Collection[str],
) -> Case:
    """Build a case from sheets by role, adding to the `problems` met in getting them."""
    draft = Draft(settings, problems, unread)
    clock = Clock(settings.time_zone, settings.date_order)
    # ROLES is in the order of dependence: tables name the rows, and series fix the start.
    for role in ROLES:
        for sheet in sheets.get(role, ()):
            if role in TABLES:
                read_table(draft, role, sheet)
            elif role in DETAILS:
                read_detail(draft, DETAILS[role], sheet)
            elif role in SERIES:
                read_series(draft, clock, role, sheet)
            else:
                read_vintages(draft, clock, sheet)
    fill_required(draft)
    return draft.finish()


def _visible_files(folder: Path) -> list[Path]:
    try:
        paths = sorted(path for path in folder.iterdir() if not path.is_dir())
    except OSError as error:
        raise InputError(f"{folder}: cannot be read as a folder ({error.strerror})") from None
    # Spreadsheets and file managers leave lock and index files behind.
    return [path for path in paths if not path.name.startswith((".", "~$"))]


def _role(path: Path) -> str | None:
    return role_of(path.stem) if path.suffix.casefold() == ".csv" else None


def _tables(paths: list[Path], problems: list[str]) -> dict[Path, str]:
    tables: dict[Path, str] = {}
    present = {_role(path) for path in paths}
    for path in paths:
        if role := _role(path):
            if role in tables.values() and role not in SERIES:
                problems.append(f"{path.name}: is a second {role} table")
            else:
                tables[path] = role
        elif path.suffix.casefold() in (".csv", ".tsv"):
            problems.append(unknown_name("file", path.name, (f"{role}.csv" for role in ROLES)))
        elif (meant := role_of(path.name.partition(".")[0])) and meant not in present:
            problems.append(f"{path.name}: is not read; save it as {meant}.csv")
    return tables


def _decode(path: Path, most_bytes: int, encoding: str | None, remedy: str) -> str:
    try:
        return read_text(path, most_bytes, encoding)
    except NotUnicodeError:
        if encoding:
            raise
    try:
        text = read_text(path, most_bytes, _USUAL_CODE_PAGE)
    except NotUnicodeError:
        raise InputError(f"{path}: is neither UTF-8 nor {_USUAL_CODE_PAGE}; {remedy}") from None
    message = f"{path} is not UTF-8 and was read as {_USUAL_CODE_PAGE}; if names look wrong, "
    warnings.warn(message + remedy, DataWarning, stacklevel=3)
    return text


def write_case(case: Case, folder: str | Path, *, overwrite: bool = False) -> None:
    """Write a folder that reads back as an equal case. A failure leaves the folder as it was.

    `overwrite` replaces the case in a folder that is not empty, and keeps its other files.
    """
    folder = Path(folder)
    try:
        existed = folder.exists()
        if existed and not overwrite and any(folder.iterdir()):
            raise InputError(f"{folder}: is not empty; choose another folder or ask to overwrite")
        folder.parent.mkdir(parents=True, exist_ok=True)
        # On the same file system as the folder, so that moving a file cannot half succeed.
        scratch = Path(tempfile.mkdtemp(prefix=".", dir=folder if existed else folder.parent))
        try:
            _write_files(case, scratch / "new")
            if existed:
                _swap(scratch / "new", folder, scratch / "old")
            else:
                (scratch / "new").rename(folder)
        except BaseException:
            # If old files could not be moved back, they are still in the scratch folder.
            if not any(scratch.glob("old/*")):
                shutil.rmtree(scratch)
            raise
        shutil.rmtree(scratch)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror})") from None


def _write_files(case: Case, folder: Path) -> None:
    folder.mkdir()
    (folder / SETTINGS_FILE).write_bytes(tomli_w.dumps(settings_of(case)).encode())
    for stem, header, rows in tables_of(case):
        path = folder / f"{stem}.csv"
        # Excel reads UTF-8 only after a byte-order mark.
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(header)
            writer.writerows(rows)
        if path.stat().st_size > size_limit_bytes(stem.partition("-")[0]):
            raise InputError(f"{path.name} would be larger than a case folder allows")


def _swap(new: Path, folder: Path, old: Path) -> None:
    old.mkdir()
    stale = [p for p in _visible_files(folder) if _role(p) or p.name.casefold() == SETTINGS_FILE]
    # case.toml leaves first and arrives last, so a killed process leaves no case that opens.
    moves = [(path, old / path.name) for path in sorted(stale, key=lambda p: bool(_role(p)))]
    moves += [(p, folder / p.name) for p in sorted(new.iterdir(), key=lambda p: not _role(p))]
    done = []
    try:
        for source, target in moves:
            source.rename(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.rename(source)
        raise

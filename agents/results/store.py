"""The one store of finished tables: in memory, or in a folder that has one writer at a time.

Each file is written whole or not at all, and one that is damaged or of a newer format is refused.
"""

import json
import re
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.parquet as pq

from gateclosure.agents.results.migrate import OLD_RUN_FILES
from gateclosure.agents.results.tables import ALL_TABLES
from gateclosure.cases.tables.cells import defuse
from gateclosure.common.errors import DataWarning, InputError
from gateclosure.common.files import read_text
from gateclosure.common.limits import MAX_CASE_FILE_BYTES
from gateclosure.common.locks import LOCK, locked
from gateclosure.common.version import other_versions

FORMAT_VERSION = 1
MANIFEST, REPORT = "manifest.json", "report.html"
# The subfolders for an experiment's runs, and for a single run's checkpoints.
RUNS, CHECKPOINTS = "runs", "checkpoints"

Tables = dict[str, pd.DataFrame]


class NewerFormatError(InputError):
    """A folder that a later gateclosure wrote."""


@contextmanager
def refusing_damage(message: str) -> Iterator[None]:
    """While stored work is being read, a part that is missing or misshapen is bad input."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{message} ({error!r})") from error


def read_stored(path: Path) -> dict[str, Any]:
    """A JSON file of a results folder, if it is in a format that this version knows."""
    if not path.is_file():
        raise InputError(f"{path.parent} is not a results folder: it has no {path.name}")
    text = read_text(path, MAX_CASE_FILE_BYTES)
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path.parent} is in results format {version}, and this gateclosure reads up to "
            f"{FORMAT_VERSION}; upgrade gateclosure"
        )
    if version != FORMAT_VERSION:
        raise InputError(f"{path} is not a gateclosure {path.stem}")
    return dict(stored)


def read_table(path: Path) -> pd.DataFrame:
    """Read a Parquet file, and refuse one that fails its checksums."""
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            # A day's table is small, and threads cost more than they save.
            stored = file.read(use_threads=False)
        # Checksums do not cover the columns' names, but those are stored twice.
        listed = [(x["name"], x["field_name"]) for x in stored.schema.pandas_metadata["columns"]]
        if listed != [(name, name) for name in stored.column_names]:
            raise ValueError("its two lists of columns differ")
        table: pd.DataFrame = stored.to_pandas(use_threads=False)
    except (OSError, ValueError, KeyError, TypeError, NotImplementedError) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from None
    return table


def read_manifest(folder: Path) -> dict[str, Any]:
    """A run's manifest, which is refused unless it has all that readers rely on."""
    manifest = read_stored(folder / MANIFEST)
    match manifest, manifest.get("settings"):
        case (
            {"dates": [*dates], "complete": bool(), "inputs_hash": str()},
            {"case": str(), "days": int(), "design": {"name": str(), "stages": [*stages]}},
        ):
            has_dates = all(re.fullmatch(r"\d{4}-\d\d-\d\d", str(date)) for date in dates)
            if has_dates and all(isinstance(stage, dict) and "name" in stage for stage in stages):
                return manifest
    raise InputError(f"{folder / MANIFEST} is not a gateclosure manifest")


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    # Parquet readers skip a name that starts with a dot, so a leftover does no harm.
    unfinished = path.with_name(f".{path.name}")
    path.parent.mkdir(parents=True, exist_ok=True)
    write(unfinished)
    unfinished.replace(path)


def write_table(path: Path, table: pd.DataFrame) -> bool:
    """Write a table, unless the file holds it already. Returns whether it was written."""
    # With checksums, a damaged file cannot pass for other numbers.
    content = table.to_parquet(index=False, write_page_checksum=True)
    if path.is_file() and path.read_bytes() == content:
        return False
    write_atomically(path, lambda unfinished: unfinished.write_bytes(content))
    return True


def write_json(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2, default=str)
    try:
        write_atomically(path, lambda unfinished: unfinished.write_text(text, "utf-8"))
    except OSError as error:
        raise InputError(f"cannot write to {path.parent}: {error.strerror}") from None


def refuse_unless_empty(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    if folder.exists() and {path.name for path in folder.iterdir()} - {f".{MANIFEST}", LOCK}:
        raise InputError(f"{folder} is not empty; choose another folder")


@dataclass(eq=False)
class Store:
    """Finished tables, in parts. A part is a day of a single run, or a run of an experiment.

    Attributes:
        path: The folder, or None to keep the tables in memory.
        kind: "run" for a single run, or else the kind of experiment.
        manifest: The manifest that the folder held when it was opened. It is empty if there was
            none, or if the work is to be replaced.
        other_versions: The versions that made the folder, where they are not the installed ones.
        obstacle: Why nothing can be written to the folder, if that is so.
        in_memory: The tables of each part, if there is no folder.
    """

    path: Path | None = None
    kind: str = "run"
    manifest: dict[str, Any] = field(default_factory=dict)
    other_versions: str = ""
    obstacle: str = ""
    in_memory: dict[str, Tables] = field(default_factory=dict)

    def has(self, part: str, names: Iterable[str]) -> bool:
        """Whether the part is here, with each of these tables undamaged."""
        try:
            for name in names:
                self.read(part, name)
        except (InputError, KeyError):
            return False
        return True

    def read(self, part: str, name: str) -> pd.DataFrame:
        if self.path is None:
            return self.in_memory[part][name]
        try:
            return read_table(self._file(self.path, part, name))
        except InputError as error:
            raise InputError(f"{error}; repeat the call that made it to compute it again") from None

    def write(self, part: str, tables: Tables) -> None:
        if self.path is None:
            self.in_memory[part] = tables
        elif self.kind == "run":
            # A day counts only once the manifest lists it.
            for name, table in tables.items():
                write_table(self._file(self.path, part, name), table)
        else:
            # A run counts once its folder has its name.
            target = self.path / RUNS / part
            for old in (unfinished := target.with_name(f".{part}"), target):
                shutil.rmtree(old, ignore_errors=True)
            for name, table in tables.items():
                write_table(unfinished / f"{name}.parquet", table)
            unfinished.replace(target)

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        if self.path is not None:
            write_json(self.path / MANIFEST, manifest)

    def check_writable(self) -> None:
        if self.obstacle:
            raise InputError(self.obstacle)

    def warn_of_other_versions(self) -> None:
        if self.other_versions:
            message = (
                f"{self.path} was made with {self.other_versions}. These are its stored results; "
                "to compute them anew, choose another folder"
            )
            warnings.warn(message, DataWarning, stacklevel=3)

    def _file(self, folder: Path, part: str, name: str) -> Path:
        if self.kind == "run":
            return folder / f"{name}.parquet" / f"{part}.parquet"
        return folder / RUNS / part / f"{name}.parquet"


@contextmanager
def open_store(out: str | Path | None, kind: str, *, overwrite: bool = False) -> Iterator[Store]:
    """Lock a folder that is empty or holds this kind of work. With no folder, use memory.

    Another version's work is only read, and a folder that is refused gets no lock file.
    """
    store = Store(None, kind) if out is None else _inspect(Path(out), kind, overwrite)
    if store.path is None or store.other_versions:
        yield store
        return
    with locked(store.path) as obstacle:
        # Whoever had the lock may have written since.
        store = _inspect(store.path, kind, overwrite)
        yield replace(store, obstacle=store.obstacle or obstacle)


def _inspect(path: Path, kind: str, overwrite: bool) -> Store:
    try:
        if not (path / MANIFEST).is_file():
            refuse_unless_empty(path)
            return Store(path, kind)
        stored = read_stored(path / MANIFEST)
        if stored.get("kind", "run") != kind:
            raise InputError(f"{path} holds something other than a {kind}; choose another")
        if kind == "run":
            read_manifest(path)
        if not isinstance(stored.get("versions"), dict):
            raise InputError(f"{path / MANIFEST} is not a gateclosure manifest")
    except InputError as error:
        # A run is known by its tables too, which tells a damaged manifest from someone else's.
        is_run = all((path / f"{name}.parquet").is_dir() for name in ("days", "stages", "ledger"))
        if isinstance(error, NewerFormatError) or not (overwrite and is_run):
            raise
    if overwrite:
        return Store(path, kind)
    other = other_versions(stored["versions"])
    obstacle = (
        f"{path} was made with {other}, and results of two versions are never mixed. Open it with "
        "read_results, finish it with the version that began it, or choose another folder"
    )
    return Store(path, kind, stored, other, obstacle if other else "")


def store_days(store: Store, manifest: dict[str, Any], days: Iterable[tuple[str, Tables]]) -> None:
    """Store a run's days by date, after those that `manifest` lists, and add each to that list.

    Whatever else the folder holds of a run stays until the first day has come to replace it.
    """
    for count, (date, tables) in enumerate(days):
        if count == 0 and store.path is not None:
            # The manifest goes first, so that it never lists a day that is gone.
            store.write_manifest(manifest)
            _remove_all_but(store.path, manifest["dates"])
        store.write(date, tables)
        manifest["dates"].append(date)
        store.write_manifest(manifest)


def _remove_all_but(folder: Path, dates: list[str]) -> None:
    """Remove the files that a run writes, except those of these days. The user's own stay."""
    tables = [name + ending for name in ALL_TABLES for ending in (".parquet/*.parquet", ".csv")]
    for pattern in (*tables, f"{CHECKPOINTS}/*.state", REPORT, *OLD_RUN_FILES):
        for path in list(folder.glob(pattern)):
            if path.stem not in dates:
                path.unlink()


def write_results(manifest: dict[str, Any], on: Callable[[str], object], path: Path) -> None:
    """Store a run in place of any that is there. `on` gives the `Results` of a date."""
    days = ((x, {name: getattr(on(x), name) for name in ALL_TABLES}) for x in manifest["dates"])
    with open_store(path, "run", overwrite=True) as store:
        store_days(store, manifest | {"dates": [], "complete": False}, days)
        store.write_manifest(manifest)


def write_csv(folder: Path, dates: list[str]) -> None:
    """Write each of a stored run's tables as one CSV file, reading a day at a time."""
    for name in ALL_TABLES:

        def write(path: Path, name: str = name) -> None:
            for index, date in enumerate(dates):
                table = Store(folder).read(date, name)
                for column in table.select_dtypes(["object", "string"]):
                    # A spreadsheet would run a name such as =A1 as a formula.
                    table[column] = table[column].map(defuse, na_action="ignore")
                table.to_csv(path, index=False, header=not index, mode="a" if index else "w")

        write_atomically(folder / f"{name}.csv", write)

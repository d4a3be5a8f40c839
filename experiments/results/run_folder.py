"""Writes a run day by day, so that a kill loses only the day under way."""

import warnings
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path
from typing import Any

import pandas as pd

from gateclosure.cases.sheets.text import defuse
from gateclosure.common.errors import DataWarning, InputError
from gateclosure.experiments.results.reading import MANIFEST, is_whole, read_table
from gateclosure.experiments.results.tables import ALL_TABLES, TABLES
from gateclosure.experiments.results.writing import (
    REPORT,
    Folder,
    open_folder,
    write_atomically,
    write_json,
    write_table,
)

JOURNAL = "journal"


class RunFolder:
    """What a folder holds stays as it is until the run has a day to put in its place."""

    def __init__(
        self, folder: Folder, manifest: dict[str, Any], *, case_grew: bool = False
    ) -> None:
        self.path, self.case_grew = folder.path, case_grew
        self.manifest: dict[str, Any] = manifest | {"dates": [], "complete": False}
        # The stored days that this run would produce too.
        self.kept: list[str] = []
        self.finished = self._begun = False
        stored, days = folder.stored, manifest["settings"]["days"]
        if not stored or not (stored["dates"] or folder.other_versions):
            return
        if differences := _differences(stored, manifest, case_grew):
            raise InputError(
                f"{self.path} holds results made with other {', '.join(differences)}; choose "
                "another folder, or ask to overwrite it"
            )
        self.kept = stored["dates"]
        if days != stored["settings"]["days"]:
            # A day looks ahead into the next one's market, which a run's last day does not have.
            self.kept = self.kept[: min(days, stored["settings"]["days"]) - 1]
        elif stored["complete"]:
            files = (self._file(name, date) for name in ALL_TABLES for date in self.kept)
            self.finished = bool(folder.other_versions) or all(map(is_whole, files))

    def whole_days(self) -> int:
        """How many of the kept days come before the first that is damaged."""
        whole = (all(is_whole(self._file(name, date)) for name in ALL_TABLES) for date in self.kept)
        return len(list(takewhile(bool, whole)))

    def pass_over(self, days: int) -> None:
        """Takes the first of the kept days as they are."""
        self.manifest["dates"] += self.kept[:days]

    def check_day(self, date: str, tables: dict[str, pd.DataFrame]) -> None:
        """Holds a stored day to the same day played again."""
        self.manifest["dates"].append(date)
        rewritten = [x for x, table in tables.items() if write_table(self._file(x, date), table)]
        if rewritten:
            message = f"{self.path}: {date} was damaged or outdated, and is written again"
            warnings.warn(f"{message} ({', '.join(rewritten)})", DataWarning, stacklevel=4)

    def make_room(self) -> None:
        """Call before a new day is stored. It removes only what a run writes."""
        if self._begun:
            return
        dates, self._begun = self.manifest["dates"], True
        if again := self.kept[len(dates) :]:
            cause = "the longer case has other forecasts, or " if self.case_grew else ""
            message = f"{self.path}: the days from {again[0]} are computed again, because {cause}"
            warnings.warn(f"{message}the journal is missing or damaged", DataWarning, stacklevel=5)
        # The manifest goes first, so that it never lists a day that is gone.
        write_json(self.path / MANIFEST, self.manifest)
        # A table's files are named by date, and the journal's by the day's number.
        keep = {*dates, *map(str, range(len(dates)))}
        old = [x for name in ALL_TABLES for x in (self.path / f"{name}.parquet").glob("*.parquet")]
        old += [x for kind in ("npz", "state") for x in (self.path / JOURNAL).glob(f"*.{kind}")]
        old = [x for x in old if x.stem not in keep]
        for path in (*old, self.path / REPORT, *self._csv_files().values()):
            path.unlink(missing_ok=True)

    def add_day(self, date: str, tables: dict[str, pd.DataFrame]) -> None:
        self.make_room()
        for name, table in tables.items():
            write_table(self._file(name, date), table)
        self.manifest["dates"].append(date)
        write_json(self.path / MANIFEST, self.manifest)

    def finish(self) -> None:
        write_json(self.path / MANIFEST, self.manifest | {"complete": True})

    def has_csv(self) -> bool:
        return all(path.is_file() for path in self._csv_files().values())

    def write_csv(self) -> None:
        for name, target in self._csv_files().items():

            def write(path: Path, name: str = name) -> None:
                for index, date in enumerate(self.manifest["dates"] or self.kept):
                    table = read_table(self._file(name, date))
                    for column in table.select_dtypes(["object", "string"]):
                        # A spreadsheet would run a name such as =A1 as a formula.
                        table[column] = table[column].map(defuse, na_action="ignore")
                    table.to_csv(path, index=False, header=not index, mode="a" if index else "w")

            write_atomically(target, write)

    def _file(self, name: str, date: str) -> Path:
        return self.path / f"{name}.parquet" / f"{date}.parquet"

    def _csv_files(self) -> dict[str, Path]:
        # A folder of release 0.1.0 has fewer tables.
        stored = (name for name in ALL_TABLES if (self.path / f"{name}.parquet").is_dir())
        return {name: self.path / f"{name}.csv" for name in (*TABLES, *stored)}


def write_results(manifest: dict[str, Any], on: Callable[[str], object], path: Path) -> None:
    """Store a run that was kept in memory, in place of any that is there.

    `on` gives a date's results, whose attributes are the tables.
    """
    with open_folder(path, "run", overwrite=True) as folder:
        run = RunFolder(folder, manifest)
        for date in manifest["dates"]:
            day = on(date)
            run.add_day(date, {name: getattr(day, name) for name in ALL_TABLES})
        if manifest["complete"]:
            run.finish()


def _differences(stored: dict[str, Any], wanted: dict[str, Any], case_grew: bool) -> list[str]:
    names = [key for key, x in wanted["settings"].items() if stored["settings"].get(key) != x]
    if "days" in names and wanted["settings"]["days"] >= len(stored["dates"]):
        names.remove("days")
    if not (names or case_grew) and stored["inputs_hash"] != wanted["inputs_hash"]:
        names.append("input data")
    if stored.get("seed") != wanted["seed"]:
        names.append("seed")
    return names

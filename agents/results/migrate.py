"""What the folders of earlier releases lack, and how it is filled in as they are opened."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from gateclosure.agents.results.tables import RECORD_TABLES
from gateclosure.common.errors import InputError

# Releases 0.1.0 and 0.2.0 left these fields out of a manifest when they had these values.
_DESIGN = {
    "central_forecast_share": 0.0,
    "central_lead_factor": 1.0,
    "smooth_series": False,
    "settlements": ["two", "multi"],
    "offer_floor_usd_per_mwh": -250.0,
}
_STAGE = {
    "settled": True,
    "repeat_minutes": None,
    "looks_past_midnight": True,
    "may_cancel_ahead": False,
    "persistence_half_life_h": "Infinity",
    "storage": "schedule",
    "takes_offers": False,
}
# Release 0.2.0 kept these beside a run's tables, to resume from. Overwriting the run removes them.
OLD_RUN_FILES = ("journal/*.npz", "journal/*.state")


def design_settings(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """The design in a manifest, with each omitted field as it was when the run was made."""
    design: dict[str, Any] = _DESIGN | manifest["settings"]["design"]
    return design | {"stages": [_STAGE | stage for stage in design["stages"]]}


def case_settings(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The case's settings in a run's inputs. Up to release 0.2.0, overload had one price."""
    return {"overload_steps": (), **stored}


def refuse_missing_table(folder: Path, name: str) -> None:
    """Release 0.1.0 did not store the tables from which a day is settled again."""
    if name in RECORD_TABLES and not (folder / f"{name}.parquet").is_dir():
        raise InputError(
            f"{folder} has no {name} table, which gateclosure 0.1.0 did not store. To settle "
            "this run again or explain it, simulate it into another folder"
        )


def study_result(stored: dict[str, Any], kind: str, runs: Path) -> dict[str, Any]:
    """A stored game, incentives study or Shapley shares, with the keys that were added since."""
    if kind == "game" and "audit_violations" not in stored:
        # Release 0.1.0 did not note which of the folder's runs a game used, so all are counted.
        days = map(pd.read_parquet, runs.glob("[!.]*/days.parquet"))
        stored["audit_violations"] = sum(int(x["audit_violations"].sum()) for x in days)
    if kind == "curves" and "dates" not in stored:
        # Up to release 0.2.0, those who were not studied always corrected.
        stored["question"] = {"rivals": "always", "silent_rivals": [], **stored.get("question", {})}
        stored["dates"] = sorted({row["date"] for row in stored.get("by_day", ())})
    return stored

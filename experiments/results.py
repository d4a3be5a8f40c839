"""A run's tables, in memory or in a results folder."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from gateclosure.cases.errors import InputError, unknown_name
from gateclosure.experiments.tables import TABLES
from gateclosure.settlement.positions import RULES

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


class Results:
    """Each table is an attribute: days, stages, schedules, prices, flows, violations, ledger and
    decisions. One that is on disk is read each time it is asked for."""

    def __init__(self, manifest: dict[str, Any], read: Callable[[str], pd.DataFrame]) -> None:
        self.manifest, self._read = manifest, read

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in TABLES:
            raise AttributeError(unknown_name("table", name, TABLES))
        return self._read(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *TABLES]

    def __repr__(self) -> str:
        settings = self.manifest["settings"]
        return f"<Results of {settings['case']!r} under {settings['design']['name']!r}>"

    def summary(self) -> dict[str, Any]:
        """The totals that `gateclosure run --json` prints."""
        days = self.days
        return {
            "cost": float(days["cost_usd"].sum()),
            "cost_by_day": days["cost_usd"].tolist(),
            **{name: float(days[name].sum()) for name in days.columns if name.endswith("_mwh")},
            "uplift": {rule: float(days[f"uplift_{rule}_usd"].sum()) for rule in RULES},
            "ledger_imbalance": float(days["ledger_imbalance_usd"].max()),
            "audit_violations": int(days["audit_violations"].sum()),
        }

    def pay(self) -> pd.DataFrame:
        """Dollars received over the run, by settlement rule and account, with a column per item."""
        table = self.ledger.pivot_table("usd", ["settlement", "account"], "item", "sum", 0.0)
        table = table.reindex(
            columns=["energy", "reserve", "uplift", "uplift_charge"], fill_value=0.0
        )
        return table.assign(total=table.sum(axis=1))


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"{folder} is not a results folder: {path.name}: {error.strerror}"
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    version = manifest.get("format_version") if isinstance(manifest, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} is in results format {version}, and this gateclosure reads up to "
            f"{FORMAT_VERSION}; upgrade gateclosure"
        )
    kinds = {"settings": dict, "dates": list, "complete": bool, "inputs_hash": str}
    if not (
        version == FORMAT_VERSION
        and all(isinstance(manifest.get(key), kind) for key, kind in kinds.items())
        and all(re.fullmatch(r"\d{4}-\d\d-\d\d", str(date)) for date in manifest["dates"])
    ):
        raise InputError(f"{path} is not a gateclosure manifest")
    return dict(manifest)


def read_results(folder: str | Path) -> Results:
    """Open a results folder. That of an unfinished run gives its whole days."""
    folder = Path(folder)
    manifest = read_manifest(folder)
    if not manifest["dates"]:
        raise InputError(f"{folder} holds no whole day yet")

    def read(name: str) -> pd.DataFrame:
        parts = []
        for date in manifest["dates"]:
            path = folder / f"{name}.parquet" / f"{date}.parquet"
            try:
                parts.append(pd.read_parquet(path))
            except (OSError, ValueError) as error:
                raise InputError(f"{path} is missing or damaged: {error}") from None
        return pd.concat(parts, ignore_index=True)

    return Results(manifest, read)

"""Lost load, prices and uplift under the main presets, and `us-iso` without each of its parts."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import gateclosure as gc
from gateclosure.agents.results.results import uplift_by_rule_usd
from gateclosure.agents.results.summary import health, health_table
from gateclosure.experiments.studies.command_line import note, run, sweep

# Fixed before any of them was run.
HIGH_WIND_DATES = tuple(f"2020-{month:02}-08" for month in range(1, 13))
OTHER_DATES = tuple(f"2020-{month:02}-15" for month in (2, 5, 8, 11))


class SellsWithoutReporting:
    """Commitment then sees only what was sold, which is hours old between the markets."""

    def submit(self, view: gc.ForecastView) -> Any:
        return view.forecast_mw


def _without_each_part() -> dict[str, dict[str, Any]]:
    whole = gc.load_design("us-iso")
    other_reserves = [reserve for reserve in whole.reserves or () if not reserve.error_multiple]
    changes: dict[str, dict[str, Any]] = {
        "no-commitment-stages": {"stages": whole.markets},
        "no-uncertainty-reserve": {"reserves": other_reserves},
        "no-storage-value": {"stages": [replace(x, storage="schedule") for x in whole.stages]},
        "no-smoothing": {"smooth_series": False},
        "herrero-uplift": {"uplift": "herrero", "allocation": "deviation"},
        "no-fast-start-pricing": {"pricing": "lmp"},
        "fast-revisions": {"revisions": "fast"},
    }
    variants = {name: {"design": replace(whole, **fields)} for name, fields in changes.items()}
    silent = {"design": whole, "policies": {"wind": SellsWithoutReporting()}}
    return {"no-reports": silent, **variants}


def main(
    case: str, out: Path, workers: int = 1, *, gap: float = 1e-3, starts: Sequence[str] = ()
) -> None:
    variants: dict[str, dict[str, Any]] = {"us-iso": {"design": "us-iso"}}
    if case == "high-wind":
        variants |= {x: {"design": x} for x in ("multi-settlement", "two-settlement")}
        variants |= _without_each_part()
    starts = starts or (HIGH_WIND_DATES if case == "high-wind" else OTHER_DATES)
    axes, columns = {"start": list(starts), "design.gap": [gap]}, {}
    for name, arguments in variants.items():
        note(name)
        runs = sweep(case, axes=axes, out=out / name, workers=workers, **arguments)
        columns[name] = _column(runs.table("days").drop(columns=["run", *axes]))
    table = pd.DataFrame(columns).fillna("0")
    table.to_csv(out / "health.csv")
    print(table.to_string())


def _column(days: pd.DataFrame) -> dict[str, str]:
    column, heading = {"Days": str(len(days))}, ""
    for name, value, _ in health_table(health(days, uplift_by_rule_usd(days)) or {}).to_numpy():
        # The indented rows repeat under each rule.
        heading = heading if name.startswith(" ") else name
        column[heading if name == heading else f"{heading}:{name}"] = value
    column["Production cost, $"] = f"{days['cost_usd'].sum():,.0f}"
    column["Audit violations"] = str(days["audit_violations"].sum())
    return column


if __name__ == "__main__":
    run(main)

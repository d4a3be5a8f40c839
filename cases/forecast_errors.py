"""Each series' forecast error by lead, beside that of real wind forecasts."""

from collections import defaultdict
from typing import Any

import numpy as np

from gateclosure.cases.case_data import CaseData
from gateclosure.cases.profile import HOUR_MINUTES, Floats, Vintages, newest_rows, picked, resample
from gateclosure.cases.resources import Load, Renewable
from gateclosure.cases.revision_fit import fit_revisions
from gateclosure.cases.revisions import FAST, LEAD_H, REALISTIC, revisions_text, unresolved_share
from gateclosure.common.errors import some_names

# Root mean square errors. A day ahead, as a share of capacity: Elia's fleets, on and off shore.
_REAL_DAY_AHEAD = (0.05, 0.16)
# By hours of lead, as a share of the day-ahead error: GEFCom 2012's farms, and Elia's at 1 h.
_REAL_BY_LEAD = {
    1: (0.64, 0.84),
    2: (0.81, 0.81),
    4: (0.92, 0.92),
    6: (0.94, 0.94),
    12: (0.96, 0.96),
}
# An error is far outside a range if it misses the nearer end by this share of that end.
_FAR = 0.25
# Series are often rounded to the kilowatt, and a smaller error is no error.
_NO_ERROR_MW = 1e-3


def errors_by_lead(case: CaseData) -> dict[str, Any]:
    """Plain values, for JSON. Errors are those of hourly means; exact forecasts are left out."""
    rows: list[Load | Renewable] = [*case.loads, *case.renewables]
    series: dict[str, dict[str, Any]] = {}
    for row in rows:
        if row.actual_mw is None:
            continue
        forecast_mw, actual_mw = (
            profile.between(0, case.minutes, HOUR_MINUTES)
            for profile in (row.forecast_mw, row.actual_mw)
        )
        if (error_mw := _rms(forecast_mw - actual_mw)) < _NO_ERROR_MW:
            continue
        size_mw = row.capacity_mw if isinstance(row, Renewable) else row.forecast_mw.mw.max()
        series[row.name] = errors = {
            "source": FAST if case.revisions == FAST else REALISTIC,
            "day_ahead_mw": error_mw,
            "day_ahead_share": error_mw / float(size_mw) if size_mw > 0 else None,
            "by_lead_h": _modelled(case.revisions),
        }
        if row.vintages is None:
            continue
        by_lead_mw = {h: at_lead_mw(row, row.vintages, h) - actual_mw for h in _REAL_BY_LEAD}
        fitted = fit_revisions(row.vintages, row.forecast_mw, row.actual_mw)
        errors |= {
            "source": "vintages",
            "by_lead_h": {str(h): _rms(mw) / error_mw for h, mw in by_lead_mw.items()},
            "day_ahead_bias_mw": float((forecast_mw - actual_mw).mean()),
            "bias_mw_by_lead_h": {str(h): float(mw.mean()) for h, mw in by_lead_mw.items()},
            "filled": row.vintages.filled,
            "fitted_revisions": revisions_text(fitted),
            "fitted_by_lead_h": _modelled(fitted),
        }
    farms = [x.name for x in case.renewables if "wind" in x.technology.lower()]
    return {
        "series": series,
        "real_wind": {
            "day_ahead_share": list(_REAL_DAY_AHEAD),
            "by_lead_h": {str(h): list(real) for h, real in _REAL_BY_LEAD.items()},
        },
        "remarks": _remarks({name: series[name] for name in farms if name in series}),
    }


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _modelled(revisions: object) -> dict[str, float]:
    unresolved = unresolved_share(revisions)
    return {str(h): float(np.sqrt(unresolved[h == LEAD_H].mean())) for h in _REAL_BY_LEAD}


def at_lead_mw(row: Load | Renewable, vintages: Vintages, lead_h: int) -> Floats:
    """Hourly means of each step's newest forecast, `lead_h` before the step starts."""
    minutes, step = row.forecast_mw.minutes, vintages.step_minutes
    now_minute = np.arange(0.0, minutes, step) - HOUR_MINUTES * lead_h
    rows = newest_rows(vintages, now_minute, 0, minutes // HOUR_MINUTES)
    mw = np.where(rows < 0, row.forecast_mw.between(0, minutes, step), picked(vintages.mw, rows))
    return resample(mw, step, HOUR_MINUTES)


def _far_outside(value: float, real: tuple[float, float]) -> str | None:
    if value < real[0] * (1 - _FAR):
        return "far below"
    return "far above" if value > real[1] * (1 + _FAR) else None


def _remarks(farms: dict[str, dict[str, Any]]) -> list[str]:
    names: dict[str, list[str]] = defaultdict(list)
    for name, errors in farms.items():
        share = errors["day_ahead_share"]
        if share is not None and (side := _far_outside(share, _REAL_DAY_AHEAD)):
            names[f"the day-ahead error is {side} that of real wind fleets."].append(name)
        for h, real in _REAL_BY_LEAD.items():
            if side := _far_outside(errors["by_lead_h"][str(h)], real):
                remark = f"the error {h} h ahead is {side} that of real wind forecasts."
                if errors["source"] == FAST:
                    remark += f' Set revisions = "{REALISTIC}" in the case or the design.'
                names[remark].append(name)
                break
    return [f"{some_names(own)}: {remark}" for remark, own in names.items()]

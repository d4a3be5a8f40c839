"""What a case holds, in a few figures that show whether it was read as meant."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from gateclosure.cases import revisions
from gateclosure.cases.case_data import TABLES, CaseData
from gateclosure.cases.profile import Floats, Profile, Vintages, newest_rows, picked, resample
from gateclosure.cases.resources import Load, Renewable
from gateclosure.cases.revisions import FAST, LEAD_H, REALISTIC
from gateclosure.common.display import Summary
from gateclosure.common.errors import some_names

# Root mean square errors. A day ahead, as a share of capacity: Elia's fleets, on and off shore.
_REAL_DAY_AHEAD = (0.05, 0.16)
# By hours of lead, as a share of the day-ahead error: Elia's fleets at 1 h, and then GEFCom 2012's
# farms, which are the default revision model.
_REAL_BY_LEAD = {1: (0.64, 0.84)} | {int(h): (x, x) for h, x in revisions.Revisions.error_by_lead}
# An error is far outside a range if it misses the nearer end by this share of that end.
_FAR = 0.25
# Series are often rounded to the kilowatt, and a smaller error is no error.
_NO_ERROR_MW = 1e-3
# The field that gives the size of a row of each table.
_SIZES = {"thermal_units": "max_mw", "renewables": "capacity_mw", "storage": "discharge_mw"}
_LEAD_NOTE = (
    "The day-ahead error (root mean square) is a share of capacity, or of peak load. The later "
    "ones are shares of that error. 'From' says how the later forecasts are made: from your "
    "vintages, or by a revision model, which a design may replace."
)


def summarise(case: CaseData) -> dict[str, Any]:
    """A summary of plain values, ready for JSON. Forecast error is forecast minus actual."""
    capacity_mw: dict[str, float] = defaultdict(float)
    for table, size in _SIZES.items():
        for unit in getattr(case, table):
            capacity_mw[unit.technology] += float(getattr(unit, size))
    errors, by_lead = {}, {}
    rows: list[Load | Renewable] = [*case.loads, *case.renewables]
    for row in rows:
        if row.actual_mw is not None:
            mw = np.subtract(*_at_one_step([row.forecast_mw, row.actual_mw]))
            mean_mw, absolute_mw = float(mw.mean()), float(np.abs(mw).mean())
            errors[row.name] = {"mean_mw": mean_mw, "mean_absolute_mw": absolute_mw}
            if found := _errors_by_lead(row, row.actual_mw, case.revisions):
                by_lead[row.name] = found
    farms = [x.name for x in case.renewables if "wind" in x.technology.lower()]
    remarks = _remarks({name: by_lead[name] for name in farms if name in by_lead})
    real_by_lead = {str(h): list(real) for h, real in _REAL_BY_LEAD.items()}
    real = {"day_ahead_share": list(_REAL_DAY_AHEAD), "by_lead_h": real_by_lead}
    return {
        "name": case.name,
        "source": case.source,
        "first_day": case.start.isoformat(),
        "last_day": case.time_at(case.minutes - 1).date().isoformat(),
        "hours": case.minutes // 60,
        "step_minutes": case.step_minutes,
        "counts": {table: len(getattr(case, table)) for table in TABLES},
        "capacity_mw": dict(sorted(capacity_mw.items())),
        "peak_forecast_load_mw": _peak_mw([load.forecast_mw for load in case.loads]),
        "peak_actual_load_mw": _peak_mw([x.actual_mw or x.forecast_mw for x in case.loads]),
        "forecast_error": errors,
        "error_by_lead": {"series": by_lead, "real_wind": real, "remarks": remarks},
    }


def _at_one_step(profiles: list[Profile]) -> Iterator[Floats]:
    step_minutes = min(profile.step_minutes for profile in profiles)
    return (resample(x.mw, x.step_minutes, step_minutes) for x in profiles)


def _peak_mw(profiles: list[Profile]) -> float:
    return float(np.max(sum(_at_one_step(profiles))))


def _errors_by_lead(row: Load | Renewable, actual: Profile, model: object) -> dict[str, Any]:
    """The errors of a series' hourly means by lead time. It is empty if the forecast is exact."""
    forecast_mw, actual_mw = (x.between(0, x.minutes, 60) for x in (row.forecast_mw, actual))
    if (error_mw := _rms(forecast_mw - actual_mw)) < _NO_ERROR_MW:
        return {}
    size_mw = row.capacity_mw if isinstance(row, Renewable) else row.forecast_mw.mw.max()
    errors = {
        "source": "vintages" if row.vintages else FAST if model == FAST else REALISTIC,
        "day_ahead_mw": error_mw,
        "day_ahead_share": error_mw / float(size_mw) if size_mw > 0 else None,
    }
    if row.vintages is None:
        # The meter can bring the errors of generated forecasts below the model's curve.
        mw2 = revisions.ErrorModel((actual_mw - forecast_mw)[None], model).variance_mw2[:, 0]
        return errors | {"by_lead_h": _by_lead(mw2 / mw2[0].mean())}
    by_lead_mw = {str(h): at_lead_mw(row, row.vintages, h) - actual_mw for h in _REAL_BY_LEAD}
    fitted = revisions.fit_revisions(row.vintages, row.forecast_mw, actual)
    return errors | {
        "by_lead_h": {h: _rms(mw) / error_mw for h, mw in by_lead_mw.items()},
        "day_ahead_bias_mw": float((forecast_mw - actual_mw).mean()),
        "bias_mw_by_lead_h": {h: float(mw.mean()) for h, mw in by_lead_mw.items()},
        "filled": row.vintages.filled,
        "fitted_revisions": revisions.revisions_text(fitted),
        "fitted_by_lead_h": _by_lead(fitted.unresolved_share()),
    }


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _by_lead(variance: Floats) -> dict[str, float]:
    """The root mean square error at each lead, from variances that are laid out as `LEAD_H` is."""
    return {str(h): float(np.sqrt(variance[h == LEAD_H].mean())) for h in _REAL_BY_LEAD}


def at_lead_mw(row: Load | Renewable, vintages: Vintages, lead_h: int) -> Floats:
    """Hourly means of each step's newest forecast, `lead_h` before the step starts."""
    minutes, step = row.forecast_mw.minutes, vintages.step_minutes
    rows = newest_rows(vintages, np.arange(0.0, minutes, step) - 60 * lead_h, 0, minutes // 60)
    mw = np.where(rows < 0, row.forecast_mw.between(0, minutes, step), picked(vintages.mw, rows))
    return resample(mw, step, 60)


def _far_outside(value: float, real: tuple[float, float]) -> str | None:
    if value < real[0] * (1 - _FAR):
        return "far below"
    return "far above" if value > real[1] * (1 + _FAR) else None


def _remarks(farms: dict[str, dict[str, Any]]) -> list[str]:
    """A sentence for each way in which some farms' errors are unlike those of real wind."""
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


def summary_html(case: CaseData) -> str:
    """A case's summary as a notebook shows it."""
    # pandas is slow to import, and checking a case does not need it.
    import pandas as pd

    summary = summarise(case)
    tables = {x: pd.DataFrame(rows, columns=header) for x, (header, *rows) in _tables(summary)}
    notes = [case.source, *summary["error_by_lead"]["remarks"]]
    return Summary(case.name, _facts(summary), notes, tables=tables).notebook_html()


def format_summary(summary: dict[str, Any]) -> str:
    """What `summarise` returns, as text for a terminal."""
    paragraphs = [f"{summary['name']}\n{summary['source']}".strip(), _facts(summary)]
    for caption, (header, *rows) in _tables(summary):
        cells = [[caption, *header[1:]]]
        cells += [[x if isinstance(x, str) else f"{x:z,.1f}" for x in row] for row in rows]
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = ["  ".join([x[0].ljust(first), *map(str.rjust, x[1:], widths)]) for x in cells]
        lines += textwrap.wrap(_LEAD_NOTE, 100) if caption == "Error by lead" else []
        paragraphs.append("\n".join(lines))
    return "\n\n".join([*paragraphs, "\n".join(summary["error_by_lead"]["remarks"])]).rstrip()


def _facts(summary: dict[str, Any]) -> str:
    counts = (f"{table.replace('_', ' ')} {n:,}" for table, n in summary["counts"].items() if n)
    return (
        f"Dates      {summary['first_day']} to {summary['last_day']} "
        f"({summary['hours']:,} h, finest step {summary['step_minutes']} min)\n"
        f"Contains   {', '.join(counts)}\n"
        f"Peak load  {summary['peak_forecast_load_mw']:,.1f} MW forecast, "
        f"{summary['peak_actual_load_mw']:,.1f} MW actual"
    )


def _tables(summary: dict[str, Any]) -> list[tuple[str, list[Any]]]:
    """Each table that has any rows: its caption, and then its header and its rows."""

    def span(ends: tuple[float, float], form: str) -> str:
        return " to ".join(dict.fromkeys(format(end, form) for end in ends))

    def shares(by_lead_h: dict[str, float]) -> list[str]:
        return [f"{share:.2f}" for share in by_lead_h.values()]

    leads, by_lead, bias = [f"{h} h" for h in _REAL_BY_LEAD], [], []
    for name, x in summary["error_by_lead"]["series"].items():
        day_ahead = "" if (share := x["day_ahead_share"]) is None else f"{share:.1%}"
        by_lead.append([name, x["source"], day_ahead, *shares(x["by_lead_h"])])
        if x.get("filled"):
            by_lead.append(["", "filled", "", *shares(x["fitted_by_lead_h"])])
        if "bias_mw_by_lead_h" in x:
            bias.append([name, x["day_ahead_bias_mw"], *x["bias_mw_by_lead_h"].values()])
    if by_lead:
        spans = (span(ends, ".2f") for ends in _REAL_BY_LEAD.values())
        by_lead.append(["Real wind", "", span(_REAL_DAY_AHEAD, ".0%"), *spans])
    errors = [[name, *error.values()] for name, error in summary["forecast_error"].items()]
    tables = {
        "Capacity": [["Technology", "MW"], *summary["capacity_mw"].items()],
        "Forecast minus actual": [["Series", "Mean MW", "Mean absolute MW"], *errors],
        "Error by lead": [["Series", "From", "Day ahead", *leads], *by_lead],
        "Bias by lead, MW": [["Series", "Day ahead", *leads], *bias],
    }
    return [(caption, cells) for caption, cells in tables.items() if len(cells) > 1]

"""Totals long runs of RTS-GMLC, and checks them against its CSV files without our reader.

The audit sees one gate at a time; this follows each unit across the days of a folder.

Usage: year_totals.py RTS RESULTS_FOLDER...
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from gateclosure import read_results

STEP_H = 5 / 60
NOISE_MW = 1e-3
NOISE_USD = 1.0
BATTERY = "313_STORAGE_1"


def source_series(rts, pattern):
    [path] = Path(rts).parent.glob(f"timeseries_data_files/{pattern}")
    table = pd.read_csv(path)
    days = pd.to_datetime(table[["Year", "Month", "Day"]])
    table.index = days + pd.to_timedelta(5 * (table["Period"] - 1), "min")
    return table.drop(columns=["Year", "Month", "Day", "Period"])


def delivered(results):
    """Real time, with a row per interval and a column per (quantity, resource)."""
    days = []
    for date in results.manifest["dates"]:
        rows = results.on(date).schedules.query("stage == 'real-time'")
        values = ["mw", "on", "available_mw", "stored_mwh"]
        days.append(rows.pivot(index="time", columns="resource", values=values))
    return pd.concat(days).dropna(axis=1, how="all")


def running_usd(unit, mw):
    points_mw = unit[[f"Output_pct_{n}" for n in range(4)]].to_numpy(float) * unit["PMax MW"]
    points_mw[0] = unit["PMin MW"]
    rates = unit[["HR_avg_0", "HR_incr_1", "HR_incr_2", "HR_incr_3"]].to_numpy(float)
    heat_mmbtu = np.cumsum(rates * np.diff(points_mw, prepend=0)) / 1000
    # Output on the way to or from the minimum burns fuel at the minimum's average rate.
    fuel_mmbtu = np.interp(mw, [0, *points_mw], [0, *heat_mmbtu]).sum() * STEP_H
    return fuel_mmbtu * unit["Fuel Price $/MMBTU"] + mw.sum() * STEP_H * unit["VOM"]


def start_usd(unit, off_h):
    warmth = "Hot"
    for colder in ("Warm", "Cold"):
        if off_h >= unit[f"Start Time {colder} Hr"] - 1e-9 or unit["Unit Type"] == "NUCLEAR":
            warmth = colder
    fuel_usd = unit[f"Start Heat {warmth} MBTU"] * unit["Fuel Price $/MMBTU"]
    return fuel_usd + unit["Non Fuel Start Cost $"]


def follow_unit(unit, on, mw):
    """Its cost, and how often it broke each limit."""
    switches = np.flatnonzero(np.diff(on)) + 1
    held_h, is_start = np.diff(switches, prepend=-np.inf) * STEP_H, on[switches]
    above_mw = (mw - unit["PMin MW"]) * on
    # Within an hour of running, which the first and last hours may be, a unit may be in transit.
    is_near = np.convolve(np.pad(on, 12, constant_values=True), np.ones(25), "valid") > 0
    highest_mw = np.where(on, unit["PMax MW"], unit["PMin MW"] * is_near)
    broken = {
        "minimum down time": held_h[is_start] < unit["Min Down Time Hr"] - 1e-9,
        "minimum up time": held_h[~is_start] < unit["Min Up Time Hr"] - 1e-9,
        "ramp": np.abs(np.diff(above_mw)) > 5 * unit["Ramp Rate MW/Min"] + NOISE_MW,
        "output range": (above_mw < -NOISE_MW) | (mw > highest_mw + NOISE_MW),
    }
    usd = running_usd(unit, mw) + sum(start_usd(unit, off_h) for off_h in held_h[is_start])
    usd += (~is_start).sum() * unit["Non Fuel Shutdown Cost $"]
    return usd, {name: int(flags.sum()) for name, flags in broken.items()}


def disagreements(rts, results):
    table, days, found = delivered(results), results.days, Counter()
    units = pd.read_csv(Path(rts, "gen.csv"), index_col="GEN UID")
    cost_usd = results.resources.groupby("resource")["cost_usd"].sum()
    for name in table["on"]:
        on, mw = table["on", name].to_numpy() > 0.5, table["mw", name].to_numpy()
        usd, broken = follow_unit(units.loc[name], on, mw)
        found.update(broken | {"unit's cost": int(abs(usd - cost_usd[name]) > NOISE_USD)})
    found["total cost"] = int(abs(cost_usd.sum() - days["cost_usd"].sum()) > NOISE_USD)

    for folder in ("WIND", "PV", "RTPV", "Hydro"):
        source_mw = source_series(rts, f"{folder}/REAL_TIME_*").loc[table.index]
        error_mw = table["available_mw"][source_mw.columns].to_numpy() - source_mw.to_numpy()
        found["availability"] += int((np.abs(error_mw) > NOISE_MW).sum())

    load_mw = source_series(rts, "Load/REAL_TIME_*").loc[table.index].sum(axis=1)
    supply_mw = table["mw"].filter(items=units.index).sum(axis=1)
    short_mwh = (load_mw - supply_mw).resample("D").sum().to_numpy() * STEP_H
    error_mwh = short_mwh - days["unserved_mwh"] + days["surplus_mwh"]
    found["energy balance"] = int((error_mwh.abs() > 24 * NOISE_MW).sum())

    one_way = np.sqrt(units.loc[BATTERY, "Storage Roundtrip Efficiency"] / 100)
    mw = table["mw", BATTERY]
    error_mwh = table["stored_mwh", BATTERY].diff() + mw * STEP_H / one_way ** np.sign(mw)
    found["state of charge"] = int((error_mwh.abs() > NOISE_MW).sum())
    found["audit"] = int(days["audit_violations"].sum())
    return found


def print_totals(runs):
    days, resources, stages = (
        pd.concat([getattr(run, name) for run in runs]) for name in ("days", "resources", "stages")
    )
    print(f"{days['date'].nunique()} different days of {len(days)}")
    print(days.drop(columns="date").sum().to_string(float_format="{:,.2f}".format))
    output_gwh = resources.groupby("technology")["output_mwh"].sum() / 1000
    print(output_gwh.rename_axis("GWh").to_string(float_format="{:,.1f}".format))
    stages["gap"] = 1 - stages["bound_usd"] / stages["objective_usd"]
    print(stages.groupby(["stage", "status"])["gap"].agg(["size", "median", "max"]).to_string())


def main(rts, *folders):
    runs, found = [read_results(folder) for folder in folders], Counter()
    print_totals(runs)
    for run in runs:
        found.update(disagreements(rts, run))
    print("Disagreements:", dict(found))
    return int(any(found.values()))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) > 2 else __doc__)

"""Compares day-ahead cost and nodal prices on RTS-GMLC with Egret's.

Each tool reads the files itself. Both clear 24 hours from the same initial state, without
reserves, the battery or the CSP plant. Egret needs a copy of the data in which every file that
timeseries_pointers.csv names exists, in that letter case.
"""

import argparse
import json
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import pandas as pd

import gateclosure as gc

DESIGN = gc.Design(stages=[gc.Stage(name="day-ahead", gate_h=-12, delay_h=12)])


def matched_case(case):
    """Steam and combined-cycle units begin at their minimum, turbines off, all for a long time."""
    units = [
        replace(unit, initial_status_h=-100, initial_mw=0)
        if unit.technology.endswith("-ct")
        else replace(unit, initial_status_h=100, initial_mw=unit.min_mw)
        for unit in case.thermal_units
    ]
    renewables = [unit for unit in case.renewables if unit.technology != "csp"]
    return replace(case, thermal_units=units, renewables=renewables, storage=[], reserves=[])


def ask_egret(python, request):
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "request.json"), Path(folder, "answer.json")
        files[0].write_text(json.dumps(request))
        script = Path(__file__).with_name("egret_side.py")
        subprocess.run([python, script, *files], check=True, stdout=subprocess.DEVNULL)
        return json.loads(files[1].read_text())


def compare(case, date, args):
    ours = gc.clear(case, DESIGN, start=date, solver=gc.SolverOptions(gap=args.gap))
    request = {
        "source": str(args.source),
        "date": date,
        "gap": args.gap,
        "initial": {
            unit.name: (unit.initial_status_h, unit.initial_mw) for unit in case.thermal_units
        },
        "on": ours.on.astype(int).to_dict("list"),
    }
    egret = ask_egret(args.egret_python, request)
    row = {
        "our cost": ours.cost_usd,
        "our bound": ours.bound_usd,
        "Egret's cost": egret["own"]["cost"],
        "Egret's bound": egret["own"]["bound"],
        "Egret's cost of our commitment": egret["given"]["cost"],
        "unit-hours committed differently": (
            pd.DataFrame(egret["own"]["on"], ours.on.index) - ours.on
        )
        .abs()
        .sum()
        .sum(),
        "hours with congestion": (ours.prices.std(axis=1) > 0.01).sum(),
        "prices not unique": (~ours.price_is_unique).sum().sum(),
    }
    for key, label in (("given", "same commitment"), ("own", "own commitments")):
        difference = (pd.DataFrame(egret[key]["prices"], ours.prices.index) - ours.prices).abs()
        row[f"mean price difference, {label}"] = difference.mean().mean()
        row[f"largest price difference, {label}"] = difference.max().max()
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="RTS-GMLC's SourceData folder")
    parser.add_argument("egret_python", help="a Python with gridx-egret and highspy")
    parser.add_argument("--dates", nargs="+", default=["2020-01-15", "2020-07-10"])
    parser.add_argument("--gap", type=float, default=0.001)
    args = parser.parse_args()
    case = matched_case(gc.load_case(args.source))
    table = pd.DataFrame({date: compare(case, date, args) for date in args.dates})
    print(table.to_string(float_format="{:,.4f}".format))


if __name__ == "__main__":
    main()

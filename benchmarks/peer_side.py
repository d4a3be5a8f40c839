"""The peers' half of peers.py. It runs in their environment, and prints a line of JSON."""

import json
import sys
import tempfile
from math import ceil
from pathlib import Path

# Egret and PyPSA do not finish every case; their time is then a lower limit.
LIMIT_S = 300


def egret(file, gap):
    import pyomo.environ as pyo
    from egret.models.unit_commitment import create_tight_unit_commitment_model
    from egret.parsers.pglib_uc_parser import create_ModelData

    model = create_tight_unit_commitment_model(
        create_ModelData(file), network_constraints="copperplate_power_flow"
    )
    result = pyo.SolverFactory("appsi_highs").solve(
        model,
        load_solutions=False,
        timelimit=LIMIT_S,
        options={"mip_rel_gap": float(gap), "threads": 1},
    )
    return {"cost": result.problem.upper_bound, "bound": result.problem.lower_bound}


def prescient(source, date, gap):
    import pandas as pd
    from prescient.simulator import Prescient

    with tempfile.TemporaryDirectory() as folder:
        Prescient().simulate(
            data_path=source,
            input_format="rts-gmlc",
            output_directory=folder,
            start_date=date,
            num_days=1,
            simulate_out_of_sample=True,
            run_sced_with_persistent_forecast_errors=True,
            ruc_horizon=36,
            ruc_mipgap=float(gap),
            sced_frequency_minutes=5,
            sced_horizon=13,
            deterministic_ruc_solver="cbc",
            sced_solver="cbc",
            compute_market_settlements=True,
            day_ahead_pricing="LMP",
            disable_stackgraphs=True,
        )
        totals = pd.read_csv(Path(folder, "overall_simulation_output.csv"))
    return {"cost": float(totals["Total costs"].iloc[0])}


def _add_unit(network, unit):
    max_mw, status_h = unit["max_mw"], unit["initial_status_h"]
    network.add(
        "Generator",
        unit["name"],
        bus=unit["bus"],
        committable=True,
        p_nom=max_mw,
        p_min_pu=unit["min_mw"] / max_mw,
        marginal_cost=unit["energy_usd_per_mwh"],
        stand_by_cost=unit["no_load_usd_per_h"],
        start_up_cost=unit["start_usd"],
        shut_down_cost=unit["stop_usd"],
        min_up_time=ceil(unit["min_up_h"]),
        min_down_time=ceil(unit["min_down_h"]),
        up_time_before=max(status_h, 0),
        down_time_before=max(-status_h, 0),
        p_init=unit["initial_mw"],
        ramp_limit_up=min(unit["ramp_up_mw_per_h"] / max_mw, 1),
        ramp_limit_down=min(unit["ramp_down_mw_per_h"] / max_mw, 1),
        ramp_limit_start_up=unit["start_limit_mw"] / max_mw,
        ramp_limit_shut_down=unit["stop_limit_mw"] / max_mw,
    )


def pypsa(file, gap):
    import numpy as np
    import pypsa

    case, network = json.loads(Path(file).read_text()), pypsa.Network()
    network.set_snapshots(range(len(case["loads"][0]["forecast_mw"]["mw"])))
    network.add("Bus", [bus["name"] for bus in case["buses"]])
    for row in case["lines"] + case["links"]:
        ends = {"name": row["name"], "bus0": row["from_bus"], "bus1": row["to_bus"]}
        if "reactance_pu" in row:
            network.add("Line", **ends, x=row["reactance_pu"], s_nom=row["limit_mw"])
        else:
            network.add("Link", **ends, p_nom=row["limit_mw"], p_min_pu=-1)
    for unit in case["thermal_units"]:
        _add_unit(network, unit)
    for row in case["renewables"]:
        most_mw, size_mw = np.array(row["forecast_mw"]["mw"]), row["capacity_mw"]
        least_mw = np.minimum(row["minimum_mw"]["mw"] if row["minimum_mw"] else 0, most_mw)
        least_mw = most_mw if row["must_take"] else least_mw
        limits = {"p_max_pu": most_mw / size_mw, "p_min_pu": least_mw / size_mw}
        network.add("Generator", row["name"], bus=row["bus"], p_nom=size_mw, **limits)
    for load in case["loads"]:
        for bus, share in load["bus"].items():
            load_mw = share * np.array(load["forecast_mw"]["mw"])
            network.add("Load", f"{load['name']} {bus}", bus=bus, p_set=load_mw)
    options = {"mip_rel_gap": float(gap), "threads": 1, "output_flag": False, "time_limit": LIMIT_S}
    network.optimize(solver_name="highs", solver_options=options, io_api="direct")
    info = network.model.solver_model.getInfo()
    return {"cost": info.objective_function_value, "bound": info.mip_dual_bound}


if __name__ == "__main__":
    peer = {"egret": egret, "prescient": prescient, "pypsa": pypsa}[sys.argv[1]]
    print("\n" + json.dumps(peer(*sys.argv[2:])))

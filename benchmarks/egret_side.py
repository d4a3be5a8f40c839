"""Egret's half of egret_prices.py. It runs in an environment with gridx-egret and highspy.

Usage: egret_side.py REQUEST.json ANSWER.json
"""

import json
import sys
from datetime import datetime, timedelta
from pathlib import Path

import pyomo.environ as pyo
from egret.models.unit_commitment import create_tight_unit_commitment_model
from egret.parsers.rts_gmlc.parser import create_ModelData

HOURS = 24


def read_day(request):
    """RTS-GMLC through Egret's own reader, with the agreed initial state and no reserves."""
    start = datetime.fromisoformat(request["date"])
    data = create_ModelData(request["source"], start, start + timedelta(hours=HOURS))
    generators = data.data["elements"]["generator"]
    for name in [name for name, unit in generators.items() if unit["unit_type"] == "SYNC_COND"]:
        del generators[name]
    for name, (status_h, output_mw) in request["initial"].items():
        generators[name].update(initial_status=status_h, initial_p_output=output_mw)
    for owner in (data.data["system"], *data.data["elements"]["area"].values()):
        for key in [key for key in owner if key.endswith("_requirement")]:
            del owner[key]
    data.data["system"]["load_mismatch_cost"] = 10_000
    return data


def solve(data, gap, on=None):
    """The MILP; or, given a commitment, its LP with nodal prices."""
    model = create_tight_unit_commitment_model(
        data, network_constraints="btheta_power_flow", relaxed=on is not None
    )
    if on is not None:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        for name, statuses in on.items():
            for hour, status in enumerate(statuses, start=1):
                model.UnitOn[name, hour].fix(status)
    solver = pyo.SolverFactory("appsi_highs")
    result = solver.solve(model, options={"mip_rel_gap": gap, "threads": 1})
    answer = {"cost": pyo.value(model.TotalCostObjective), "bound": result.problem.lower_bound}
    hours = list(model.TimePeriods)
    if on is None:
        units = model.ThermalGenerators
        answer["on"] = {g: [round(pyo.value(model.UnitOn[g, t])) for t in hours] for g in units}
        return answer
    per_unit_mw = data.data["system"]["baseMVA"]
    balances = [model.TransmissionBlock[t].eq_p_balance for t in hours]
    answer["prices"] = {
        bus["id"]: [model.dual[balance[name]] / per_unit_mw for balance in balances]
        for name, bus in data.data["elements"]["bus"].items()
    }
    return answer


def main(request_file, answer_file):
    request = json.loads(Path(request_file).read_text())
    data = read_day(request)
    own = solve(data, request["gap"])
    answer = {
        "own": own | {"prices": solve(data, 0, own["on"])["prices"]},
        "given": solve(data, 0, request["on"]),
    }
    Path(answer_file).write_text(json.dumps(answer))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Zheng et al.'s look-ahead experiment under the `wecc` design."""

from dataclasses import replace

import gateclosure as gc
from gateclosure.experiments.studies.command_line import run, sweep

# (day-ahead hours, real-time intervals). Each differs from the first in one of the two.
WINDOWS = ((24, 13), (24, 6), (24, 1), (48, 13), (72, 13))
TOTALS = ["cost_usd", "gap_usd", "backstop_mwh", "unserved_mwh", "curtailed_mwh"]


def main(case: str, start: str, days: int, gap: float = 0.001) -> None:
    wecc, designs = gc.load_design("wecc"), {}
    for hours, intervals in WINDOWS:
        day_ahead = replace(wecc.stages[0], look_ahead_h=hours - 24)
        real_time = replace(wecc.stages[1], look_ahead_h=(intervals - 1) / 12)
        designs[f"{hours} h, {intervals} intervals"] = replace(wecc, stages=[day_ahead, real_time])
    solver = gc.SolverOptions(gap=gap)
    runs = sweep(case, axes={"design": designs}, start=start, days=days, solver=solver)
    table = runs.table("days").groupby("design", sort=False)[[*TOTALS, "audit_violations"]].sum()
    table.insert(1, "change_%", 100 * (table["cost_usd"] / table["cost_usd"].iloc[0] - 1))
    print(table.round(2).to_string())


if __name__ == "__main__":
    run(main)

"""What intraday stages save, at several shares of wind."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import gateclosure as gc
from gateclosure.experiments.analysis.intervals import estimate
from gateclosure.experiments.studies.command_line import run, sweep
from gateclosure.experiments.studies.small_case import small_design, windy_case

SHARES = (0.1, 0.25, 0.4)
GATES_H = ((), (6,), (6, 12), (0, 6, 12, 18))


def main(out: Path, workers: int = 1, *, days: int = 14, shares: Sequence[float] = SHARES) -> None:
    cases = {share: windy_case(days, share) for share in shares}
    designs = {len(gates_h): small_design(gates_h) for gates_h in GATES_H}
    axes = {"case": cases, "design": designs}
    runs = sweep(axes=axes, days=days, out=out / "runs", workers=workers)
    table, rows = runs.table("days").assign(usd=lambda x: x["cost_usd"] + x["penalty_usd"]), []
    for (share, stages), own in table.groupby(["case", "design"]):
        without_usd = table["usd"][(table["case"] == share) & (table["design"] == 0)].to_numpy()
        saving = estimate("saving", without_usd - own["usd"].to_numpy(), over_days=True)
        means = own[["usd", "penalty_usd", "gap_usd", *own.filter(like="uplift_")]].mean()
        rows.append({"wind_share": share, "stages": stages, **saving, **means})
    print(pd.DataFrame(rows).round(2).to_string(index=False))
    print(f"Audit violations: {runs.audit_violations}")
    gc.plot.sweep_costs(runs).savefig(out / "wind-sweep.png")


if __name__ == "__main__":
    run(main)

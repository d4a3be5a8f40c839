"""Compares CAISO's two day-ahead designs, with and without virtual traders.

Real time runs every 15 minutes, load bids 95% of its forecast, and capacity offers are zero. Each
zone has a `TradeSpread` of 100 MW at its largest load. With traders the two day-ahead objectives
are not comparable, since each run's traders learn different bids.
"""

from functools import partial

import pandas as pd

import gateclosure as gc
from gateclosure.experiments.studies.command_line import run, sweep

PRESETS = ("caiso-sequential", "caiso-idam")
# Load buys this share of its forecast day-ahead, which leaves the reliability schedule work to do.
DAY_AHEAD_SHARE = 0.95
TRADER_MW = 100.0


def traders(case: gc.Case) -> dict[str, gc.TradeSpread]:
    """A virtual trader for each zone, at its bus with the most load."""
    load_mw = {bus.name: 0.0 for bus in case.buses}
    for load in case.loads:
        for bus, share in load.bus_shares.items():
            load_mw[bus] += share * load.forecast_mw.mw.mean()
    busiest = {bus.zone: bus.name for bus in sorted(case.buses, key=lambda bus: load_mw[bus.name])}
    return {f"trader at {bus}": gc.TradeSpread(bus=bus, mw=TRADER_MW) for bus in busiest.values()}


def _figures(runs: gc.Sweep, trader_names: list[str]) -> pd.DataFrame:
    """A column for each design."""
    # CAISO's own settlement rule is two-settlement.
    totals = runs.summary.query("settlement == 'two'").set_index("design")
    ledger = runs.table("ledger").query("settlement == 'two'").set_index("design")
    first = runs.table("stages").query("stage == 'day-ahead'").groupby("design")
    energy = runs.table("prices").query("product == 'energy'")
    usd_per_mwh = energy.pivot_table("usd_per_mwh", "design", "stage")
    traded_usd = ledger["usd"].where(ledger["account"].isin(trader_names), 0.0)
    figures = {
        "day-ahead objective $": first["objective_usd"].sum(),
        "its MIP gaps $": first["objective_usd"].sum() - first["bound_usd"].sum(),
        "production cost $": totals["cost"],
        "uplift $": totals["uplift_usd"],
        "traders' profit $": traded_usd.groupby("design").sum(),
        "day-ahead $/MWh": usd_per_mwh["day-ahead"],
        "real-time $/MWh": usd_per_mwh["real-time"],
        "unserved MWh": totals["unserved_mwh"],
        "reserve shortage MWh": totals["reserve_shortage_mwh"],
        "audit violations": totals["audit_violations"],
    }
    return pd.DataFrame(figures, totals.index).T


def main(case: str, start: str, days: int = 7, gap: float | None = None) -> None:
    system, solver = gc.load_case(case, start=start, days=days), gc.SolverOptions(gap=gap)
    axes = {"design": PRESETS, "design.stages.real-time.step_minutes": [15]}
    simulate = partial(sweep, system, axes=axes, start=start, days=days, solver=solver)
    load, columns = {"load": gc.PriceResponsive(day_ahead_share=DAY_AHEAD_SHARE)}, {}
    for label, virtual in {"no traders": {}, "with traders": traders(system)}.items():
        runs = simulate(policies={**load, **virtual}, tables=["stages", "prices", "ledger"])
        columns[label] = _figures(runs, list(virtual))
    print(pd.concat(columns, axis=1).to_string(float_format="{:,.2f}".format))


if __name__ == "__main__":
    run(main)

"""The eight scenarios of NREL (2020), Table 7, on sample weeks. Tables go to a new folder.

Wind and solar supply 22.4% and 45.6% of load in the high systems, and 5.85% and 7.15% in the low
ones. An adjusted fleet meets a target of 2.4 h of lost load a year. Real time is priced by LMP and
by relaxed minimum without start costs, at scarcity prices of $500, $1,000 and $2,000, while
day-ahead prices stay LMP. Uplift is "nrel", and renewables are paid on real-time output.

The scenarios differ from NREL's in these ways. It adds wind and solar sites, where we resize
RTS-GMLC's on the same network and reserves, and rooftop solar keeps its size. Oil units get the
capital cost of gas ones. The battery stays in. Each sample week starts from the case's initial
state, where NREL runs a year. Solar has no forecast error if its real-time file is missing. Our
real time avoids the price spikes from slow units' starts and stops of NREL's section 4.1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

import gateclosure as gc
from gateclosure.agents.results.store import refuse_unless_empty
from gateclosure.experiments.analysis.adequacy import energy_share
from gateclosure.experiments.analysis.revenue import CAPITAL_USD_PER_MW_YEAR
from gateclosure.experiments.studies.command_line import note, run

# Section 3.1: wind and solar as a share of energy, and wind's part of that.
LEVELS = {"high": (0.68, 0.33), "low": (0.13, 0.45)}
# Section 4.4. The report's other results use the middle one.
SCARCITY_USD_PER_MWH = (500, 1000, 2000)
SAMPLE_WEEKS = ("2020-01-13", "2020-04-13", "2020-07-13", "2020-10-12")
# Our assumption, as Table 8 has no oil: it costs what gas does in the same kind of plant.
_OIL_LIKE = {"oil-ct": "gas-ct", "oil-steam": "gas-steam"}
# Section 3.3: the pricing run follows each five-minute dispatch, so day-ahead prices stay LMP.
_RELAXED = gc.Pricing("relaxed-minimum", start_cost="none", stages=("real-time",))
_PRICING = {"traditional": gc.Pricing("lmp"), "relaxed minimum": _RELAXED}
_UPLIFT = {"uplift": gc.Uplift("nrel", renewables_real_time_only=True), "allocation": "load-share"}
_KEYS = ["renewables", "mix", "pricing", "scarcity_usd_per_mwh"]
_TOTALS = ["cost_usd", "gap_usd", "unserved_mwh", "curtailed_mwh", "audit_violations"]


def _oil_costs(case: gc.Case) -> dict[str, float]:
    present = {unit.technology for unit in case.thermal_units}
    return {oil: CAPITAL_USD_PER_MW_YEAR[gas] for oil, gas in _OIL_LIKE.items() if oil in present}


def systems(case: gc.Case) -> Iterator[tuple[str, str, gc.Case]]:
    """The four physical systems, each with its renewable level and resource mix."""
    # Rooftop solar cannot be curtailed, so it keeps its size and counts towards solar's share.
    rooftop_share = energy_share(case, "rooftop-solar")
    for level, (share, wind_part) in LEVELS.items():
        shares = {"wind": share * wind_part, "solar": share * (1 - wind_part) - rooftop_share}
        scaled = gc.scale_renewables(case, shares)
        yield level, "adjusted", gc.adjust_fleet(scaled, capital_usd_per_mw_year=_oil_costs(case))
        yield level, "unadjusted", scaled


def run_scenarios(case: gc.Case, starts: Sequence[str], **settings: Any) -> dict[str, pd.DataFrame]:
    """The study's tables by name. `settings` are arguments of `compare_rules`.

    Each system is run once, and priced both ways at each scarcity price.
    """
    rules = {
        f"{name}, {usd}": {"pricing": replace(_PRICING[name], scarcity_usd_per_mwh=usd), **_UPLIFT}
        for name, usd in product(_PRICING, SCARCITY_USD_PER_MWH)
    }
    fleets, statistics, revenue, heat_maps, durations = {}, {}, {}, {}, {}
    for level, mix, system in systems(case):
        note(f"{level} renewables, {mix} fleet")
        weeks = [gc.compare_rules(system, rules=rules, start=x, **settings) for x in starts]
        for pricing, usd in product(_PRICING, SCARCITY_USD_PER_MWH):
            runs, oil_usd = [week[f"{pricing}, {usd}"] for week in weeks], _oil_costs(system)
            key, report = (level, mix, pricing, usd), gc.PriceReport(runs)
            statistics[key], heat_maps[key] = report.statistics, report.heat_map
            curve = report.duration_curve
            durations[key] = curve.iloc[:: max(len(curve) // 1000, 1)].to_frame()
            revenue[key] = gc.net_revenue(runs, reserves=False, capital_usd_per_mw_year=oil_usd)
        fleets[level, mix] = {
            "thermal_mw": sum(unit.max_mw for unit in system.thermal_units),
            "loss_of_load_h_per_year": gc.loss_of_load_h_per_year(system),
            **pd.concat(x.days for x in runs)[_TOTALS].sum().to_dict(),
        }
    return {
        "systems": pd.DataFrame(fleets).T.rename_axis(_KEYS[:2]),
        "price_statistics": pd.DataFrame(statistics).T.rename_axis(_KEYS),
        "net_revenue": pd.concat(revenue, names=_KEYS),
        "heat_maps": pd.concat(heat_maps, names=_KEYS),
        "duration_curves": pd.concat(durations, names=_KEYS),
    }


def main(
    case: str,
    *,
    out: Path,
    starts: Sequence[str] = SAMPLE_WEEKS,
    days: int = 7,
    gap: float | None = None,
    time_limit: float = float("inf"),
) -> None:
    refuse_unless_empty(out)
    out.mkdir(parents=True, exist_ok=True)
    solver = gc.SolverOptions(gap=gap, time_limit_s=time_limit)
    system = gc.load_case(case)
    tables = run_scenarios(system, starts, design="nrel", days=days, solver=solver, progress=note)
    for name, table in tables.items():
        table.to_csv(out / f"{name}.csv")
    for name in ("systems", "price_statistics"):
        print(tables[name].to_string(float_format="{:,.2f}".format), end="\n\n")


if __name__ == "__main__":
    run(main)

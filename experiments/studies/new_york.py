"""Clears a week of each month of New York's market, and compares it with the real prices.

DATA is a clone of NYgrid, or its Data folder. --fuel is a folder with henry-hub-daily-YEAR.csv
and power-plant-gas-YEAR.csv, whose real gas prices replace NYgrid's forecast. With --out the runs
are stored, so that the same command resumes, and the tables and the figure are written there.
--write-case writes the whole year as a case folder, and without --out does nothing else.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import gateclosure as gc
from gateclosure.experiments.studies import new_york_case as system
from gateclosure.experiments.studies import new_york_data as nygrid
from gateclosure.experiments.studies.command_line import note, run, sweep

FIRST_DAY = 8
MOST_DAYS = 20
HEALTH = [
    *("audit_violations", "unserved_mwh", "surplus_mwh", "overload_mwh"),
    *("curtailed_mwh", "cost_usd", "gap_usd"),
]
# The shares of the hours in which a price is exceeded.
DURATION_PERCENTS = (1, 5, 10, 25, 50, 75, 90, 95, 99)
DRAWN = {"WEST": "West", "CAPITL": "Capital", "N.Y.C.": "New York City", "LONGIL": "Long Island"}
_LOOKS = {
    "real": ("Real", "black", "-"),
    "simulated": ("Simulated", "#0072B2", "-"),
    "baseline": ("Heat rate times gas price", "#D55E00", "--"),
}
_NEARLY_FULL = 0.95


def judged(runs: gc.Sweep, name: str) -> pd.DataFrame:
    """A table of the runs, without the days that warm them up."""
    return runs.table(name).query(f"date.dt.day >= {FIRST_DAY}")


def hourly_prices(runs: gc.Sweep, real: pd.DataFrame, baseline: pd.DataFrame) -> pd.DataFrame:
    """The real, simulated and baseline $/MWh, with a row for each zone and simulated hour."""
    energy = judged(runs, "prices").query("product == 'energy'")
    simulated = energy.pivot(index="time", columns="bus", values="usd_per_mwh")[real.columns]
    tables = {"real": real, "simulated": simulated, "baseline": baseline}
    prices = pd.DataFrame({x: usd.reindex(simulated.index).unstack() for x, usd in tables.items()})
    if prices["real"].isna().all():
        raise gc.InputError("the price file has none of the simulated hours")
    return prices.rename_axis(["zone", "time"])


def _daily(hourly: pd.DataFrame) -> pd.DataFrame:
    return hourly.resample("D", level="time").mean().dropna()


def _correlation(table: pd.DataFrame, name: str) -> float:
    """A column's with the real one, or NaN where one is constant and rounding would decide it."""
    return table[name].corr(table["real"]) if (table[[name, "real"]].std() > 1e-9).all() else np.nan


def price_errors(hourly: pd.DataFrame) -> pd.DataFrame:
    """How far one zone's simulated and baseline prices are from the real ones."""
    means, daily = hourly.mean(), _daily(hourly)
    row = {"hours": len(hourly), "real_mean": means["real"]}
    for model in ("simulated", "baseline"):
        row[f"{model}_mean"] = means[model]
        row[f"{model}_mean_error_percent"] = 100 * (means[model] / means["real"] - 1)
        row[f"{model}_daily_correlation"] = _correlation(daily, model)
        row[f"{model}_daily_mae"] = (daily[model] - daily["real"]).abs().mean()
    return pd.DataFrame([row])


def price_duration(hourly: pd.DataFrame) -> pd.DataFrame:
    """The prices that one zone exceeds in each of several shares of the hours."""
    usd = {f"exceeded_{x}%": hourly.quantile(1 - x / 100) for x in DURATION_PERCENTS}
    return pd.DataFrame(usd).rename_axis("price")


def thermal_output(runs: gc.Sweep, records: nygrid.Records, case: gc.Case) -> pd.DataFrame:
    """Mean MW by day: simulated in each zone and in the state, and real, which has no zones."""
    rows, bus = judged(runs, "resources"), {unit.name: unit.bus for unit in case.thermal_units}
    mwh = rows.groupby(["date", rows["resource"].map(bus)])["output_mwh"].sum().unstack()
    by_zone_mw = mwh.reindex(columns=[*nygrid.ZONES.values()], fill_value=0.0) / 24
    real_mw = records.output_mw[nygrid.THERMAL_FUELS].sum(axis=1).resample("D").mean()
    return by_zone_mw.assign(simulated=by_zone_mw.sum(axis=1), real=real_mw)


def interface_flows(runs: gc.Sweep, records: nygrid.Records) -> pd.DataFrame:
    """Each interface's real and simulated flow, and how often each is near the limit."""
    simulated_mw = judged(runs, "flows").pivot(index="time", columns="branch", values="mw")
    rows = {}
    for name in records.flow_mw.columns.intersection(simulated_mw.columns):
        mw = pd.DataFrame({"real": records.flow_mw[name], "simulated": simulated_mw[name]}).dropna()
        limit_mw = records.forward_limit_mw.reindex(mw.index, columns=[name])[name]
        usable_mw = limit_mw.fillna(nygrid.NO_LIMIT_MW) - system.MARGIN_MW.get(name, 0)
        is_full = mw.ge(_NEARLY_FULL * usable_mw, axis=0)
        rows[name] = {
            **mw.mean().add_suffix("_mean_mw"),
            "hourly_correlation": _correlation(mw, "simulated"),
            **(100 * is_full.mean()).add_suffix("_nearly_full_percent"),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("interface")


def draw_prices(prices: pd.DataFrame) -> Figure:
    """For four zones: each week's daily means, and the duration curve of the hours."""
    figure = Figure(figsize=(7.2, 7.4), dpi=200, layout="constrained")
    panels = figure.subplots(len(DRAWN), 2, sharex="col", sharey=True, width_ratios=(5, 2))
    dates = pd.DatetimeIndex(prices.index.unique("time")).normalize().unique()
    # The weeks stand side by side, with a gap between them.
    week = pd.factorize(dates.month)[0]
    at, by_zone = np.arange(len(dates)) + 2 * week, prices.dropna().groupby("zone")
    for (zone, title), (by_day, by_rank) in zip(DRAWN.items(), panels, strict=True):
        hourly = by_zone.get_group(zone)
        means = _daily(hourly).reindex(dates).set_axis(at).reindex(range(at[-1] + 1))
        exceeded = 100 * (np.arange(len(hourly)) + 0.5) / len(hourly)
        for name, (label, colour, dashes) in _LOOKS.items():
            look = {"color": colour, "linestyle": dashes, "linewidth": 1.1}
            by_day.plot(means[name], marker="" if dashes == "--" else ".", markersize=3, **look)
            by_rank.plot(exceeded, np.sort(hourly[name])[::-1], label=label, **look)
        by_day.set_xticks(pd.Series(at).groupby(week).mean(), dates.strftime("%b").unique())
        by_day.set_title(f"{title}: daily means", loc="left", fontsize=10)
        by_rank.set_title("Hours, dearest first", loc="left", fontsize=10)
        by_day.set_ylabel("$/MWh")
    for panel in panels.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(axis="y", linewidth=0.3)
    # The axis holds every daily mean, and a few hours' spikes run off it.
    drawn = pd.concat(_daily(by_zone.get_group(zone)) for zone in DRAWN).to_numpy()
    by_day.set_ylim(1.1 * drawn.min(initial=0), 1.2 * drawn.max(initial=1))
    by_day.set_xlabel(f"Days {dates[0].day} to {dates[-1].day} of each month of {dates[0].year}")
    by_rank.set(xlim=(0, 100), xlabel="Share of hours, %")
    figure.legend(handles=by_rank.lines, loc="outside upper center", ncols=3, frameon=False)
    return figure


def design(gap: float) -> gc.Design:
    """One hourly market a day, in which a running turbine can set the price at its minimum."""
    pricing = gc.Pricing(
        "relaxed-minimum", max_notice_h=1, offline=False, no_load=False, start_cost="none"
    )
    day_ahead = gc.Stage(name="day-ahead", gate_h=-12, delay_h=12, look_ahead_h=12)
    return gc.Design(name="new-york", stages=[day_ahead], gap=gap, pricing=pricing)


def week_hours(records: nygrid.Records, month: int, days: int) -> pd.DatetimeIndex:
    """A month's sample hours, with a day before to warm up and one after to look ahead to."""
    if month not in range(1, 13) or days not in range(1, MOST_DAYS + 1):
        raise gc.InputError(f"months must be from 1 to 12, and days from 1 to {MOST_DAYS}")
    first = pd.Timestamp(records.hours[0].year, month, FIRST_DAY - 1)
    hours = pd.date_range(first, periods=24 * (days + 2), freq="h")
    if not hours.isin(records.hours).all():
        raise gc.InputError(
            f"the data do not cover {hours[0].date()} to {hours[-1].date()}; choose other --months"
        )
    return hours


def main(
    data: str,
    *,
    year: int = 2019,
    fuel: str | None = None,
    out: Path | None = None,
    write_case: str | None = None,
    workers: int = 1,
    months: Sequence[int] = tuple(range(1, 13)),
    days: int = 7,
    gap: float = 0.005,
    co2_usd_per_ton: float = system.CO2_USD_PER_TON,
) -> None:
    records = nygrid.Records(Path(data), year, None if fuel is None else Path(fuel))
    if write_case is not None:
        case = system.new_york_case(records, records.hours, co2_usd_per_ton)
        # A command that is resumed finds its case there already.
        if not Path(write_case, "case.toml").exists() or gc.load_case(write_case) != case:
            gc.write_case(case, write_case)
        note(f"the case is in {write_case}")
        if out is None:
            return
    real_usd = nygrid.read_prices(Path(data), year)
    heat_rate = system.combined_cycle_mmbtu_per_mwh(system.fleet(records))
    gas_usd = records.fuel_usd_per_mmbtu[[*nygrid.GAS_BY_ZONE.values()]]
    weeks = {month: week_hours(records, month, days) for month in sorted(months)}
    cases = {month: system.new_york_case(records, x, co2_usd_per_ton) for month, x in weeks.items()}
    runs = sweep(
        design=design(gap),
        axes={"case": cases},
        days=1 + days,
        tables=["prices", "flows", "resources"],
        out=out and out / "runs",
        workers=workers,
    )

    prices = hourly_prices(runs, real_usd, heat_rate * gas_usd.set_axis(real_usd.columns, axis=1))
    known = prices.dropna()
    tables, shown = {"prices": prices}, dict[str, Any]()
    # The case was developed on the odd months, and the even ones were held out.
    is_odd = pd.DatetimeIndex(known.index.get_level_values("time")).month % 2 == 1
    for half, hourly in {"all": known, "odd": known[is_odd], "even": known[~is_odd]}.items():
        if len(hourly):
            errors = hourly.groupby("zone", sort=False).apply(price_errors).droplevel(1)
            tables[f"price_errors_{half}".removesuffix("_all")] = errors
            shown[f"Prices in {half} months, $/MWh"] = errors.T
    durations = known.groupby("zone", sort=False).apply(price_duration)
    tables["price_duration"] = shown["Price duration, $/MWh"] = durations
    tables["thermal_output"] = mw = thermal_output(runs, records, cases[months[0]])
    shown["Thermal output, mean MW"] = mw.assign(daily_mae=abs(mw["simulated"] - mw["real"])).mean()
    tables["interface_flows"] = shown["Interfaces"] = interface_flows(runs, records)
    tables["health"] = judged(runs, "days").set_index("date")[HEALTH]
    shown["Totals over the days"] = tables["health"].sum()

    print(f"New York, {year}. CO2 costs ${co2_usd_per_ton:g} a short ton.")
    print(f"Gas prices are {'those in ' + fuel if fuel else 'a forecast; --fuel gives real ones'}.")
    print(f"The baseline is {heat_rate:.2f} MMBtu/MWh times the zone's gas price.")
    for title, table in shown.items():
        print(f"\n{title}\n{table.to_string(float_format='{:,.2f}'.format)}")
    if out is not None:
        for name, table in tables.items():
            table.round(4).to_csv(out / f"{name}.csv")
        figure = draw_prices(prices)
        for suffix in ("png", "pdf"):
            figure.savefig(out / f"new-york.{suffix}")


if __name__ == "__main__":
    run(main)

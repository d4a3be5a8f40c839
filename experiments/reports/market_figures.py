"""Figures of one run: dispatch and prices by stage, and pay by source."""

import calendar
import datetime as dt
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import EngFormatter

from gateclosure.agents.results.results import Results
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES
from gateclosure.common.display import capitalised, in_words
from gateclosure.common.errors import InputError, refuse_unknown
from gateclosure.experiments.analysis.revenue import PriceReport, rules_settled
from gateclosure.experiments.reports import figure_style as style
from gateclosure.experiments.reports.figure_style import Figure, add_legend, new_figure, plain

# A longer run is drawn with a step for each day.
_MOST_DAYS_BY_HOUR = 14
_A_RUN = "what simulate or read_results returns"
_MOST_ACCOUNTS = 16
_ON_TOP = ("wind", "solar", "storage")
_ITEM_COLOURS = {"Reserve": style.GREEN, "Uplift": style.ORANGE, "Uplift charge": style.PINK}


def _check(kind: str, names: Iterable[str], known: Collection[str]) -> list[str]:
    if isinstance(names, str) or not (names := list(names)):
        raise InputError(f"give a list of at least one {kind}, not {names!r}")
    refuse_unknown(kind, names, known)
    return names


def _stage_names(results: Results) -> list[str]:
    """The run's settled stages, in the design's order and not that of their first gates."""
    held = set(results.stages["stage"])
    stages = results.manifest["settings"]["design"]["stages"]
    return [x["name"] for x in stages if x["name"] in held and x.get("settled", True)]


def _stages(results: Results, wanted: Sequence[str] | None) -> tuple[list[str], str]:
    """The stages to draw, and what a title calls them."""
    every = _stage_names(results)
    shown = style.few_stages(every) if wanted is None else _check("stage", wanted, every)
    return shown, "each stage" if shown == every else f"{len(shown)} of {len(every)} stages"


def _days(results: Results, date: dt.date | str | None) -> list[Results]:
    """The day that is asked for, or else every day. Each is read from disk on its own."""
    style.expect(results, Results, _A_RUN)
    return [results.on(x) for x in (results.manifest["dates"] if date is None else [date])]


def _by_minute(day: Results, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """A day's table, indexed by stage and time, as each stage's in the day's shortest periods.

    Their index is the minutes from midnight.
    """
    steps, midnight = day.stages.groupby("stage")["step_minutes"].first(), day.manifest["dates"][0]
    tables = {}
    for stage, rows in table.groupby("stage"):
        since = rows.index.get_level_values("time") - pd.Timestamp(midnight)
        offsets = np.arange(0, steps[str(stage)], steps.min())
        minutes = (since.total_seconds().to_numpy(dtype=int) // 60)[:, None] + offsets
        values = np.repeat(rows.to_numpy(), len(offsets), axis=0)
        tables[str(stage)] = pd.DataFrame(values, minutes.ravel(), rows.columns)
    return tables


def _joined(days: Sequence[pd.DataFrame], step_minutes: int) -> pd.DataFrame:
    """Days' tables end to end. Several are averaged over steps, and blank where none has data."""
    if len(days) == 1:
        return days[0]
    table = pd.concat(x.set_axis(x.index + at * DAY_MINUTES) for at, x in enumerate(days))
    means = table.groupby(table.index // step_minutes * step_minutes).mean()
    return means.reindex(range(0, len(days) * DAY_MINUTES, step_minutes))


def _edges_h(table: pd.DataFrame) -> list[float]:
    step_minutes = table.index[1] - table.index[0] if len(table) > 1 else HOUR_MINUTES
    return [minute / HOUR_MINUTES for minute in (*table.index, table.index[-1] + step_minutes)]


def previous_mw(day: Results, stage: str, apart: Collection[str]) -> pd.DataFrame:
    """The schedule in force after `stage`, in MW by minute and layer."""
    return _in_force_mw(day, apart)[stage]


def _in_force_mw(day: Results, apart: Collection[str]) -> dict[str, pd.DataFrame]:
    """By stage, its own schedule, with earlier stages' for the hours that it does not cover."""
    # A unit's technology can be any word, but only units can hold reserve.
    schedules = day.schedules.query("technology != 'load' or reserve_up_mw.notna()")
    if schedules.empty:
        raise InputError("the run has no generation or storage to draw")
    few = schedules["resource"].nunique() <= 8
    named = schedules["resource"].isin(apart) | few
    is_trader, pool = schedules["reserve_up_mw"].isna(), schedules["technology"]
    if (pool[~is_trader] == "virtual").any():
        pool = pool.mask(is_trader, "virtual traders")
    pool = pool.mask(pool.isin(schedules["resource"][named]), "other " + pool)
    schedules = schedules.assign(layer=schedules["resource"].where(named, pool))
    own_mw = _by_minute(day, schedules.pivot_table("mw", ["stage", "time"], "layer", "sum"))
    names = _stage_names(day)
    in_force = accumulate((own_mw[name] for name in names), lambda old, new: new.combine_first(old))
    return dict(zip(names, in_force, strict=True))


def dispatch(
    results: Results,
    *,
    date: dt.date | str | None = None,
    stages: Sequence[str] | None = None,
    apart: Sequence[str] = (),
) -> Figure:
    """The schedule after each stage: by unit if there are up to eight, else by technology.

    Several days are drawn as hourly means, and more than 14 as daily means.

    Args:
        results: A run, from `simulate` or `read_results`.
        date: The one delivery day to draw. By default all are drawn.
        stages: The names of settled stages. By default up to six, spread from first to last.
        apart: Resources that get a layer of their own. Default none.
    """
    days = _days(results, date)
    names, which = _stages(days[0], stages)
    if apart:
        _check("resource", apart, set(days[0].schedules["resource"]))
    step, step_minutes = "hourly", HOUR_MINUTES
    if len(days) > _MOST_DAYS_BY_HOUR:
        step, step_minutes = "daily", DAY_MINUTES
    mw = [_in_force_mw(day, apart) for day in days]
    panels = {name: _joined([day[name] for day in mw], step_minutes).fillna(0.0) for name in names}
    if len(days) == 1:
        return draw_dispatch(f"Dispatch after {which}", days[0], panels)
    return draw_dispatch(f"Dispatch after {which}, {step} means", results, panels)


def draw_dispatch(title: str, results: Results, panels: Mapping[str, pd.DataFrame]) -> Figure:
    """Stacked output, with a panel for each heading and its table of MW by minute and layer."""
    figure, axes = new_figure(title, len(panels), height_in=2.9, sharey=True)
    joined = pd.concat(panels.values())
    # The steadiest in the first panel go at the bottom.
    first = next(iter(panels.values())).loc[:, joined.abs().max() > 1e-6]
    swing = (first.std(ddof=0) / first.abs().mean()).round(6).sort_values(kind="stable")
    styles = style.fills(sorted(swing.index, key=lambda name: name in _ON_TOP))
    handles = {}
    for panel, (heading, mw) in zip(axes, panels.items(), strict=True):
        floors, edges_h = style.stack_floors(mw[list(styles)]), _edges_h(mw)
        for name, look in styles.items():
            floor, top = floors[name].to_numpy(), (floors[name] + mw[name]).to_numpy()
            handles[name] = panel.stairs(top, edges_h, baseline=floor, fill=True, **look)
        panel.set_title(plain(heading), fontsize="medium")
        style.label_hours(panel, *results.manifest["dates"])
        if panel.get_subplotspec().is_first_col():
            panel.set_ylabel("Output (MW)")
    return add_legend(figure, dict(reversed(handles.items()))) if handles else figure


def prices(
    results: Results,
    *,
    date: dt.date | str | None = None,
    stages: Sequence[str] | None = None,
    bus: str | None = None,
) -> Figure:
    """The energy price in each stage, in $/MWh. Several days are drawn as hourly means.

    Args:
        results: A run, from `simulate` or `read_results`.
        date: The one delivery day to draw. By default all are drawn.
        stages: The names of settled stages. By default up to six, spread from first to last.
        bus: A bus's name. By default, the plain mean over buses.
    """
    days = _days(results, date)
    (names, which), buses = _stages(days[0], stages), set(days[0].prices["bus"]) - {""}
    where = ", mean over buses" if len(buses) > 1 else ""
    if bus is not None:
        buses, where = set(_check("bus", [bus], buses)), f", at {plain(bus)}"
    by_day = []
    for day in days:
        rows = day.prices.query("product == 'energy' and bus in @buses")
        by_day.append(_by_minute(day, rows.groupby(["stage", "time"])[["usd_per_mwh"]].mean()))
    what = "Energy price" if len(days) == 1 else "Hourly mean of the energy price"
    figure, (panel,) = new_figure(f"{what} in {which}{where}")
    figure.set_figwidth(min(6 + len(days), 11))
    handles = {}
    for at, stage in enumerate(names):
        look = style.stage_stroke(at, is_last=stage == names[-1])
        usd = _joined([day[stage] for day in by_day], HOUR_MINUTES)
        handles[stage] = panel.stairs(usd["usd_per_mwh"], _edges_h(usd), baseline=None, **look)
    style.label_hours(panel, *(day.manifest["dates"][0] for day in days))
    scale_prices(panel)
    return add_legend(figure, handles)


def scale_prices(panel: Any) -> None:
    """Label a price axis, and make it logarithmic if spikes would flatten all other prices."""
    panel.set_ylabel("Price ($/MWh)")
    sizes = np.abs(np.concatenate([steps.get_data().values for steps in panel.patches]))
    if np.nanmax(sizes) > 20 * max(np.nanmedian(sizes), 10):
        panel.set_yscale("symlog", linthresh=100, linscale=2)
        low, high = panel.dataLim.intervaly
        panel.set_yticks([-10_000, -1000, -100, -50, 0, 25, 50, 75, 100, 1000, 10_000])
        panel.set_ylim(min(1.3 * low, 0), max(1.3 * high, 100))
        panel.yaxis.set_major_formatter(style.THOUSANDS)
        panel.set_ylabel("Price ($/MWh; logarithmic beyond 100)")


def price_duration(report: PriceReport) -> Figure:
    """A stage's price duration curve, beside its mean price by month and hour.

    Args:
        report: The prices, in $/MWh, of the stage and buses to draw.
    """
    style.expect(report, PriceReport, "a PriceReport")
    figure, (left, right) = new_figure(f"Energy prices, {plain(report.stage)}", 2)
    curve, heat = report.duration_curve, report.heat_map
    left.stairs(curve, [0, *curve.index], baseline=None, color=style.BLUE, linewidth=1.8)
    left.set(xlabel="Share of periods and buses (%)", xlim=(0, 100))
    scale_prices(left)
    image = right.imshow(heat.to_numpy(), aspect="auto", cmap="cividis")
    right.set_xticks(range(0, heat.shape[1], 6), map(str, heat.columns[::6]))
    right.set_yticks(range(len(heat)), [calendar.month_abbr[at] for at in heat.index])
    right.set_xlabel("Hour")
    figure.colorbar(image, label="Mean price ($/MWh)")
    return figure


def pay(results: Results, accounts: Sequence[str] | None = None) -> Figure:
    """Pay over the run by source, in dollars, with a panel for each settlement rule.

    Args:
        results: A run, from `simulate` or `read_results`.
        accounts: The names of participants or ISO accounts. By default the 16 largest suppliers.
    """
    style.expect(results, Results, _A_RUN)
    ledger = results.ledger
    title = "Pay by source"
    if accounts is None:
        gross_usd = ledger["usd"].abs().groupby(ledger["account"]).sum()
        suppliers = gross_usd.reindex(results.resources["resource"].unique(), fill_value=0.0)
        accounts = list(suppliers.nlargest(_MOST_ACCOUNTS).index)
        if len(suppliers) > len(accounts):
            title += f": the {len(accounts)} largest of {len(suppliers):,} suppliers"
    else:
        accounts = _check("account", accounts, {*ledger["account"], *results.resources["resource"]})
    stages = _stage_names(results)
    energy = {stage: f"Energy, {stage}" for stage in stages}
    if len(stages) > 5:
        energy |= dict.fromkeys(stages[1:-1], f"Energy, {stages[1]} to {stages[-2]}")
    others = {item: capitalised(in_words(item)) for item in set(ledger["item"]) - {"energy"}}
    pairs = zip(ledger["item"], ledger["stage"], strict=True)
    ledger = ledger.assign(source=[others.get(item) or energy[stage] for item, stage in pairs])
    own = {energy[stages[-1]]: style.SKY, energy[stages[0]]: style.PALE, **_ITEM_COLOURS}
    own |= dict.fromkeys([energy[stage] for stage in stages[1:-1]][:1], style.BLUE)
    styles = style.fills(dict.fromkeys([*energy.values(), *sorted(others.values())]), own)
    rules, height_in = rules_settled(results), 1.6 + 0.3 * len(accounts)
    figure, axes = new_figure(title, len(rules), height_in=height_in, sharex=True, sharey=True)
    figure.set_figwidth(3.4 + 3.3 * axes[0].get_gridspec().ncols)
    figure.set_layout_engine("constrained", wspace=0.08)
    handles, places = {}, np.arange(len(accounts))
    for panel, rule in zip(axes, rules, strict=True):
        usd = ledger[ledger["settlement"] == rule].pivot_table("usd", "account", "source", "sum")
        usd = usd.reindex(index=accounts, columns=list(styles)).fillna(0.0).astype(float)
        floors = style.stack_floors(usd)
        for name in usd.columns[usd.abs().max() > 0.005]:
            handles[name] = panel.barh(places, usd[name], 0.65, floors[name], **styles[name])
        total = panel.scatter(usd.sum(axis=1), places, 25, "white", marker="D", edgecolor="black")
        panel.axvline(0, color="black", linewidth=0.8)
        panel.set(title=style.rule_name(rule), xlabel="Received, or paid if negative ($)")
        panel.use_sticky_edges = False
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
        panel.locator_params("x", nbins=4)
        panel.tick_params(labelbottom=True)
        # The rules often differ by too little to see.
        totals = panel.secondary_yaxis("right")
        totals.set_ticks(places, [f"{x:z,.0f}" for x in usd.sum(axis=1)], fontsize="small")
        totals.tick_params(length=0)
        totals.spines["right"].set_visible(False)
    style.label_rows(axes[0], accounts)
    drawn = {name: handles[name] for name in styles if name in handles}
    return add_legend(figure, drawn | {"Total": total})

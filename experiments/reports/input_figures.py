"""Figures of what goes into a run: a design's gates, and a case's forecasts."""

import datetime as dt
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gateclosure.agents.model import resolve
from gateclosure.cases.case import Case, parse_date
from gateclosure.cases.fields import whole_number
from gateclosure.cases.loading import load_case
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Floats
from gateclosure.cases.resources import Load, Renewable
from gateclosure.cases.summary import at_lead_mw
from gateclosure.cases.weather import Weather
from gateclosure.common.errors import InputError, refuse_unknown
from gateclosure.experiments.reports import figure_style as style
from gateclosure.experiments.reports.figure_style import Figure, add_legend, new_figure, plain
from gateclosure.iso.design.stage import to_minutes
from gateclosure.iso.market.system import apply_design
from gateclosure.settlement.design import Design
from gateclosure.settlement.presets import load_design

# Generated revisions begin at noon the day before, so every hour has these leads.
_LEADS_H = range(13)
_GATE: dict[str, Any] = {"color": "black", "markeredgecolor": "white", "markersize": 7}
_LATER: dict[str, Any] = {"color": "black", "markersize": 2.5}


def timeline(design: Design | str | Path) -> Figure:
    """When each stage closes, which hours it settles, and how far it looks ahead.

    Args:
        design: A design, a preset's name or a TOML file.
    """
    design = load_design(design)
    stages, title = design.stages, f"Gates of {plain(design.name)}"
    figure, (panel,) = new_figure(title, height_in=1.2 + 0.35 * len(stages))
    figure.set_figwidth(9)
    handles = {}
    # No stage looks further than the first does.
    reach_h = (stages[0].horizon_h or 24) + stages[0].look_ahead_h
    for row, stage in enumerate(stages):
        end_h = 24 if stage.horizon_h is None else stage.start_h + stage.horizon_h
        colour, label = style.BLUE, "Settled"
        if stage.real_time:
            colour, label = style.GREEN, "A gate at every step"
        elif not stage.settled:
            colour, label = style.ORANGE, "Committed, not settled"
        handles[label] = panel.barh(row, end_h - stage.start_h, 0.5, stage.start_h, color=colour)
        if not stage.real_time:
            if (ahead_h := min(stage.look_ahead_h, reach_h - end_h)) > 0:
                handles["Look-ahead"] = panel.barh(row, ahead_h, 0.5, end_h, color=style.SKY)
            panel.plot([stage.gate_h, stage.start_h], [row, row], ":", color="black", linewidth=1)
            (handles["Gate closure"],) = panel.plot(stage.gate_h, row, "D", **_GATE)
        if stage.repeat_minutes:
            later_h = np.arange(stage.gate_h, 24 - stage.delay_h, stage.repeat_minutes / 60)[1:]
            (handles["Later gates"],) = panel.plot(later_h, row + 0 * later_h, "o", **_LATER)
    for midnight_h in (0, 24):
        panel.axvline(midnight_h, color="black", linewidth=0.6)
    style.label_rows(panel, [stage.name for stage in stages])
    ticks_h = np.arange(-24, reach_h + 1, 12 if reach_h <= 72 else 24)
    panel.set(xticks=ticks_h, xlim=(min(stages[0].gate_h, 0) - 2, reach_h + 1))
    panel.set_xlabel("Hours from the start of the delivery day")
    return add_legend(figure, handles)


def forecast_revisions(
    case: Case | str | Path,
    name: str,
    design: Design | str | Path | None = None,
    *,
    date: dt.date | str | None = None,
    seed: int = 0,
) -> Figure:
    """What a renewable or load privately expects at up to six gates, and what then happens, in MW.

    Args:
        case: A case, its name or its path.
        name: The renewable or load.
        design: The design whose forward gates to show. By default the case's own.
        date: The delivery day. By default the case's first.
        seed: The seed of any generated revisions. 0 by default.
    """
    case, design = resolve(case, design, start=date)
    names = [row.name for row in case.renewables] + [row.name for row in case.loads]
    refuse_unknown("renewable or load", [name], names)
    date = case.start if date is None else parse_date(date)
    midnight = (date - case.start).days * DAY_MINUTES
    if not 0 <= midnight < case.minutes:
        raise InputError(f"{date} is outside case {case.name!r}")
    weather = Weather(apply_design(case, design), whole_number("the seed", seed, 0))
    row = names.index(name)
    span = midnight, min(midnight + DAY_MINUTES, case.minutes), case.step_minutes
    edges_h = (np.arange(span[0], span[1] + 1, span[2]) - midnight) / HOUR_MINUTES
    forward = [stage for stage in design.markets if not stage.real_time]
    shown = style.few_stages(forward)
    which = "each gate" if shown == forward else f"{len(shown)} of {len(forward)} gates"
    figure, (panel,) = new_figure(f"Forecasts of {plain(name)} at {which}")
    actual = panel.stairs(weather.actual_mw(*span)[row], edges_h, fill=True, color="#DDDDDD")
    handles = {"Actual": actual}
    for at, stage in enumerate(shown):
        mw = weather.forecast_mw(midnight + to_minutes(stage.gate_h), *span)[row]
        first = min(to_minutes(stage.start_h) // case.step_minutes, len(mw))
        handles[f"At {stage.name}"] = panel.stairs(
            mw[first:], edges_h[first:], baseline=None, linewidth=1.8, **style.stroke(at)
        )
    panel.set_ylabel("Power (MW)")
    style.label_hours(panel, date)
    return add_legend(figure, handles)


def forecast_errors(
    case: Case | str | Path, names: Sequence[str] | None = None, *, seed: int = 0
) -> Figure:
    """The error and the bias of private forecasts by lead, as shares of capacity or peak load.

    Args:
        case: A case, its name or its path.
        names: Renewables and loads. By default, the seven largest that have actuals.
        seed: The seed of any generated revisions. 0 by default.
    """
    case = load_case(case)
    rows: list[Renewable | Load] = [*case.renewables, *case.loads]
    sizes_mw = {
        x.name: getattr(x, "capacity_mw", None) or x.forecast_mw.mw.max() or 1.0
        for x in rows
        if x.actual_mw is not None
    }
    names = [names] if isinstance(names, str) else names
    names = sorted(sizes_mw, key=lambda x: -sizes_mw[x])[:7] if names is None else names
    refuse_unknown("series with actuals", names, sizes_mw)
    if not names:
        raise InputError(f"no series of case {case.name!r} has actuals to compare forecasts with")
    weather = Weather(case, whole_number("the seed", seed, 0))
    actual_mw = weather.actual_mw(0, case.minutes, HOUR_MINUTES)
    error_mw = np.stack([weather.at_lead_mw(h) - actual_mw for h in _LEADS_H], axis=1)
    figure, panels = new_figure(f"Forecast errors of {plain(case.name)} by lead", 2)
    handles: dict[str, Any] = {}

    def draw(mw: Floats, name: str, **stroke: Any) -> Any:
        percent = 100 * mw / sizes_mw[name]
        panels[1].plot(_LEADS_H, percent.mean(axis=1), **stroke)
        return panels[0].plot(_LEADS_H, np.sqrt((percent**2).mean(axis=1)), **stroke)[0]

    for at, name in enumerate(names):
        index = [row.name for row in rows].index(name)
        row, colour = rows[index], style.stroke(at)["color"]
        marker = {"marker": "osD^vPX"[at % 7], "markevery": (at % 3, 3), "markersize": 5}
        handles[name] = draw(error_mw[index], name, color=colour, linewidth=1.8, **marker)
        if row.vintages and row.vintages.filled:
            mw = np.array([at_lead_mw(row, row.vintages, h) for h in _LEADS_H]) - actual_mw[index]
            draw(mw, name, color=colour, linestyle=":", drawstyle="steps-pre")
    if any(row.vintages and row.vintages.filled for row in rows if row.name in names):
        (handles["Before filling"],) = panels[0].plot([], [], ":", color="black")
    panels[0].set(ylabel="Root mean square error\n(% of capacity or peak)", ylim=(0, None))
    panels[1].set_ylabel("Mean of forecast less actual (%)")
    panels[1].axhline(0, color="black", linewidth=0.6)
    for panel in panels:
        panel.set(xlabel="Hours before delivery", xticks=_LEADS_H[::2])
    return add_legend(figure, handles)

"""The equivalents of Figures 4 to 9 of Herrero, Rodilla and Batlle (2016)."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gateclosure.experiments.results import Results

if TYPE_CHECKING:
    from gateclosure.experiments.study import Study

# Okabe and Ito's palette, which stays distinct under colour blindness.
_BLUE, _SKY, _GREEN, _ORANGE = "#0072B2", "#56B4E9", "#009E73", "#E69F00"
_RED, _PINK, _YELLOW, _GREY = "#D55E00", "#CC79A7", "#F0E442", "#666666"
_LAYERS = {
    "nuclear": _PINK,
    "coal": _GREY,
    "gas-cc": _SKY,
    "gas-ct": _RED,
    "PV1": _ORANGE,
    "PV2": _YELLOW,
}
_STAGES = {"day-ahead": _GREY, "hour-4": _BLUE, "hour-7": _RED, "real-time": _GREEN}
_RULES = {"two": "Two-settlement", "multi": "Multi-settlement"}
_DOLLARS = "${x:,.0f}"


def draw_study(study: "Study") -> dict[str, Figure]:
    base = study.runs["base"]
    sessions = {
        "Day-ahead": (base, "day-ahead"),
        "Hour 4: PV1 corrects": (base, "hour-4"),
        "Hour 7: PV2 corrects": (base, "hour-7"),
    }
    others = {
        "Both correct in hour 7": (study.runs["both_late"], "real-time"),
        "Both correct in hour 4": (study.runs["both_early"], "real-time"),
    }
    return {
        "figure-4-dispatch": _dispatch("Dispatch after each market, base case", sessions),
        "figure-5-redispatch-cost": _redispatch_cost(study),
        "figure-6-prices": _prices(base),
        "figure-7-settlement": _settlement(base),
        "figure-8-other-dispatch": _dispatch("Final dispatch in the other scenarios", others),
        "figure-9-gains": _gains(study),
    }


def _figure(title: str, panels: int = 1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.5 + 3.2 * panels, 4.2), dpi=130, layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(1, panels, sharey=True, squeeze=False)[0]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _legend(figure: Figure, panel: Any) -> None:
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right center", frameon=False)


def _standing(table: pd.DataFrame, stage: str, key: str) -> pd.DataFrame:
    """The rows in force after `stage`: its own, and earlier stages' for the hours it froze."""
    stages = list(_STAGES)[: list(_STAGES).index(stage) + 1]
    rows = pd.concat([table[table["stage"] == name] for name in stages])
    return rows.drop_duplicates(["time", key], keep="last")


def _dispatch(title: str, panels: dict[str, tuple[Results, str]]) -> Figure:
    figure, axes = _figure(title, len(panels))
    for panel, (heading, (run, stage)) in zip(axes, panels.items(), strict=True):
        rows = _standing(run.schedules, stage, "resource")
        layer = rows["technology"].where(rows["technology"] != "solar", rows["resource"])
        mw = rows.assign(layer=layer).pivot_table("mw", "time", "layer", "sum")[list(_LAYERS)]
        floors = mw.cumsum(axis=1) - mw
        for name, colour in _LAYERS.items():
            panel.bar(
                np.arange(len(mw)) + 1, mw[name], 0.95, floors[name], color=colour, label=name
            )
        panel.set(title=heading, xlabel="Hour", xticks=[1, 6, 12, 18, 24])
    axes[0].set_ylabel("Output (MW)")
    _legend(figure, axes[0])
    return figure


def _redispatch_cost(study: "Study") -> Figure:
    figure, (panel,) = _figure("Cost of the same correction, made early and late")
    costs = study.corrections.loc["base"]
    labels = ["PV1, in hour 4", "PV2, in hour 7"]
    variable, fixed = costs["variable_usd"], costs["fixed_usd"]
    panel.bar(labels, variable, 0.6, color=_BLUE, label="Variable")
    bars = panel.bar(labels, fixed, 0.6, variable, color=_ORANGE, label="Start-up and no-load")
    panel.bar_label(bars, [f"${usd:,.0f}" for usd in costs["cost_usd"]])
    panel.set_ylabel("Redispatch cost")
    panel.yaxis.set_major_formatter(_DOLLARS)
    _legend(figure, panel)
    return figure


def _prices(run: Results) -> Figure:
    figure, (panel,) = _figure("Energy prices in each market, base case")
    prices = run.prices.query("product == 'energy'")
    for stage, width, style in (("day-ahead", 4, "-"), ("hour-4", 2, "-"), ("hour-7", 2, "--")):
        rows = prices[prices["stage"] == stage]
        hours = rows["time"].dt.hour + 1
        line = {"color": _STAGES[stage], "linewidth": width, "linestyle": style, "label": stage}
        panel.step(hours, rows["usd_per_mwh"], where="mid", **line)
    panel.set(xlabel="Hour", ylabel="Price ($/MWh)", xticks=[1, 6, 12, 18, 24])
    _legend(figure, panel)
    return figure


def _settlement(run: Results) -> Figure:
    figure, axes = _figure("Each solar plant's pay by source, base case", len(_RULES))
    ledger = run.ledger.query("account in ['PV1', 'PV2']")
    source = ledger["stage"].where(ledger["item"] != "uplift_charge", "uplift charge")
    colours = _STAGES | {"uplift charge": _ORANGE}
    for panel, (rule, heading) in zip(axes, _RULES.items(), strict=True):
        rows = ledger.assign(source=source)[ledger["settlement"] == rule]
        usd = rows.pivot_table("usd", "account", "source", "sum").reindex(columns=list(colours))
        usd = usd.fillna(0.0)
        for name, colour in colours.items():
            earlier = usd.loc[:, :name].iloc[:, :-1]
            floor = np.where(
                usd[name] > 0, earlier.clip(lower=0).sum(axis=1), earlier.clip(upper=0).sum(axis=1)
            )
            panel.bar(usd.index, usd[name], 0.6, floor, color=colour, label=name)
        total = {
            "color": "white",
            "edgecolor": "black",
            "marker": "D",
            "zorder": 3,
            "label": "total",
        }
        panel.scatter(usd.index, usd.sum(axis=1), **total)
        panel.axhline(0, color="black", linewidth=0.8)
        panel.set_title(heading)
    axes[0].set_ylabel("Received (+) or paid (-), $")
    axes[0].yaxis.set_major_formatter("{x:,.0f}")
    _legend(figure, axes[0])
    return figure


def _gains(study: "Study") -> Figure:
    figure, (panel,) = _figure("What a producer gains by moving its correction")
    gains = study.gains
    places = np.arange(len(gains))
    for offset, (rule, label), colour in zip(
        (-0.2, 0.2), _RULES.items(), (_GREY, _BLUE), strict=True
    ):
        bars = panel.bar(places + offset, gains[rule], 0.38, color=colour, label=label)
        panel.bar_label(bars, fmt="{:+,.0f}")
    panel.axhline(0, color="black", linewidth=0.8)
    panel.set(xticks=places, xticklabels=gains.index, ylabel="Change in its total pay, $")
    panel.yaxis.set_major_formatter("{x:,.0f}")
    panel.margins(y=0.1)
    _legend(figure, panel)
    return figure

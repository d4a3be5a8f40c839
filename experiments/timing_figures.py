"""Figures for the timing studies."""

import pandas as pd
from matplotlib.figure import Figure

_DOLLARS = "{x:,.0f}"
# Okabe and Ito's blue, vermilion and green.
_COLOURS = ("#0072B2", "#D55E00", "#009E73")


def draw_curves(curves: pd.DataFrame) -> Figure:
    """A row of panels per producer, and a column per rule, each on its own scale."""
    producers, rules = curves["producer"].unique(), curves["settlement"].unique()
    figure = Figure(figsize=(9, 0.4 + 2.8 * len(producers)), dpi=90, layout="constrained")
    panels = figure.subplots(len(producers), len(rules), squeeze=False)
    for row, name in zip(panels, producers, strict=True):
        for axes, rule in zip(row, rules, strict=True):
            curve = curves[(curves["producer"] == name) & (curves["settlement"] == rule)]
            lines = {"gain": f"{name}'s gain", "saving": "System's saving"}
            for (column, label), colour in zip(lines.items(), _COLOURS, strict=False):
                usd, interval = curve[f"{column}_usd"], curve[f"{column}_ci_usd"].fillna(0)
                axes.errorbar(curve["gate"], usd, interval, marker="o", color=colour, label=label)
            axes.set(title=f"{rule.capitalize()}-settlement", xlabel="Corrects from")
            axes.set_ylabel(f"$ a day, against {curve['gate'].iloc[-1]}")
            axes.yaxis.set_major_formatter(_DOLLARS)
            axes.tick_params("x", labelrotation=30)
            axes.legend(frameon=False)
    return figure


def draw_savings(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(6, 3.4), dpi=90, layout="constrained")
    axes = figure.subplots()
    for at, (share, rows) in enumerate(table.groupby("wind_share")):
        # Set a little apart, so that the bars do not hide each other.
        points = rows["stages"] + 0.05 * (at - 1), rows["saving_usd"], rows["saving_ci_usd"]
        colour = _COLOURS[at % len(_COLOURS)]
        axes.errorbar(*points, marker="o", capsize=3, color=colour, label=f"{share:.0%} wind")
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set(xlabel="Intraday stages", ylabel="Saving, $ a day (95% interval)")
    axes.set_xticks(table["stages"].unique())
    axes.yaxis.set_major_formatter(_DOLLARS)
    axes.legend(frameon=False, loc="upper left")
    return figure

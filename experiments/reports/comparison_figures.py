"""Figures of comparisons: estimates with their intervals, a heat map, and gains by gate."""

from itertools import product

import pandas as pd
from matplotlib.colors import CenteredNorm

from gateclosure.agents.results.summary import counted
from gateclosure.common.display import rule_label
from gateclosure.common.errors import InputError, refuse_unknown
from gateclosure.experiments.comparison.incentive_result import Incentives
from gateclosure.experiments.comparison.result import DIFFERENCE, Comparison
from gateclosure.experiments.reports import figure_style as style
from gateclosure.experiments.reports.figure_style import Figure, add_legend, new_figure, plain

_HEADINGS = {
    "gain": "Gain",
    DIFFERENCE: "Gain minus that under two-settlement",
    "saving": "The system's saving",
}


def comparison(found: Comparison) -> Figure:
    """Each treatment's gain, the differences between rules and the saving, with 95% intervals.

    Args:
        found: What `compare` returns.
    """
    style.expect(found, Comparison, "what compare returns")
    days = counted(len(found.dates), "day")
    return _estimates(f"{found.case} under {found.design}: {days}", found.answer)


def incentives(found: Incentives) -> Figure:
    """The gain from correcting, the differences between rules and the saving, with 95% intervals.

    Args:
        found: What `incentive_curves` returns from paired days.
    """
    style.expect(found, Incentives, "what incentive_curves returns")
    if found.answer.empty:
        raise InputError(
            'this figure needs paired days; use the method "simulate" or "price-taker"'
        )
    asked, days = found.question, counted(len(found.dates), "day")
    answer = found.answer.assign(treatment=f"From {asked['early']}")
    return _estimates(f"Correcting on {asked['case']} under {asked['design']}: {days}", answer)


def _estimates(title: str, answer: pd.DataFrame) -> Figure:
    """A panel for each figure, a row for each treatment, and a colour for each rule."""
    labels, rules = list(answer["treatment"].unique()), list(answer["settlement"].unique())
    names = [name for name in _HEADINGS if (answer["figure"] == name).any()]
    height_in = 1.4 + 0.16 * len(labels) * len(rules)
    figure, panels = new_figure(plain(title), len(names), height_in=height_in, sharey=True)
    handles = {}
    for panel, name in zip(panels, names, strict=True):
        by_rule = answer[answer["figure"] == name].groupby("settlement", sort=False)
        for at, (rule, rows) in enumerate(by_rule):
            places = rows["treatment"].map(labels.index) + 0.7 * ((at + 0.5) / len(by_rule) - 0.5)
            colour = style.COLOURS[1 + rules.index(rule) % 6] if rule else style.DARK
            panel.hlines(places, rows["low"], rows["high"], color=colour)
            label = style.rule_name(str(rule)) if rule else "System"
            marker = "osD^v"[rules.index(rule) % 5]
            (handles[label],) = panel.plot(rows["mean"], places, marker, color=colour)
        panel.axvline(0, color="black", linewidth=0.6)
        unit = r"\$ a day" + (", with 95% intervals" if answer["low"].notna().any() else "")
        panel.set(title=_HEADINGS[name].replace(" under", "\nunder"), xlabel=unit)
        panel.set_yticks(range(len(labels)), map(plain, labels))
        panel.set_ylim(len(labels) - 0.5, -0.5)
        panel.xaxis.set_major_formatter(style.THOUSANDS)
        panel.locator_params("x", nbins=3)
    add_legend(figure, handles)
    return figure


def heat_map(found: Comparison, figure: str = "gain", settlement: str | None = None) -> Figure:
    """One figure in each cell of a grid. A star marks a mean whose interval excludes zero.

    The grid's last axis runs across. Its other axes, and the treatments if there are several, run
    down.

    Args:
        found: What `compare` returns for a `grid`.
        figure: "gain" (the default), "saving", "difference" for the gain minus that under
            two-settlement, or any other figure of `found.answer`.
        settlement: The rule to show. By default each has a panel.
    """
    style.expect(found, Comparison, "what compare returns")
    cells = found.treatments.set_index("treatment").drop(columns="accounts").astype(str)
    if cells.columns.empty:
        raise InputError("a heat map needs a comparison that was given a grid")
    figure = DIFFERENCE if figure == "difference" else figure
    refuse_unknown("figure", [figure], found.answer["figure"])
    rows = found.answer[found.answer["figure"] == figure].set_index("treatment")
    rules = list(rows["settlement"].unique())
    if settlement is not None:
        refuse_unknown("settlement rule", rules := [settlement], rows["settlement"])
    across = cells.iloc[:, -1]
    # A label ends with its place on the last axis.
    down = pd.Series([x.rpartition(f"{across.name} = ")[0][:-2] for x in cells.index], cells.index)
    columns, lines = list(across.unique()), list(down.unique())
    title = f"{_HEADINGS.get(figure, figure.capitalize())}, $ a day"
    drawn, panels = new_figure(
        plain(title), len(rules), height_in=1.3 + 0.45 * len(lines), sharey=True
    )
    scale = CenteredNorm(halfrange=1.6 * max(rows["mean"].abs().max(), 0.01))
    for panel, rule in zip(panels, rules, strict=True):
        own = rows[rows["settlement"] == rule]
        x, y = across[own.index].map(columns.index), down[own.index].map(lines.index)
        means = own.assign(x=x, y=y).pivot(index="y", columns="x", values="mean")
        means = means.reindex(index=range(len(lines)), columns=range(len(columns)))
        panel.imshow(means, cmap="RdBu", norm=scale, aspect="auto")
        for at, row in own.iterrows():
            star = "*" if row["low"] > 0 or row["high"] < 0 else ""
            panel.text(x[at], y[at], f"{row['mean']:z,.0f}{star}", ha="center", va="center")
        panel.set_xticks(range(len(columns)), map(plain, columns))
        panel.set_yticks(range(len(lines)), map(plain, lines))
        panel.set(title=style.rule_name(rule), xlabel=plain(across.name))
    return drawn


def incentive_curves(incentives: Incentives) -> Figure:
    """Each producer's gain and the system's saving, by the gate from which it corrects.

    There is a row of panels for each producer and a column for each rule, on separate scales.

    Args:
        incentives: What `incentive_curves` returns.
    """
    style.expect(incentives, Incentives, "what incentive_curves returns")
    curves = incentives.curves
    rules = curves["settlement"].unique()
    cells = list(product(curves["producer"].unique(), rules))
    title = "What correcting earns, and what it saves"
    figure, axes = new_figure(title, len(cells), columns=len(rules))
    handles = {}
    for panel, (name, rule) in zip(axes, cells, strict=True):
        curve = curves[(curves["producer"] == name) & (curves["settlement"] == rule)]
        gates = [plain(gate) for gate in curve["gate"]]
        for at, (column, label) in enumerate(
            {"gain": "Producer's gain", "saving": "System's saving"}.items(), 1
        ):
            if curve[f"{column}_usd"].isna().all():
                continue
            interval = curve[f"{column}_ci_usd"]
            bars = interval if interval.notna().any() else None
            handles[label if bars is None else f"{label}, 95% interval"] = panel.errorbar(
                gates, curve[f"{column}_usd"], bars, marker=" os"[at], **style.stroke(at)
            )
        panel.set(title=f"{plain(name)}, {rule_label(rule)}", xlabel="Corrects from")
        panel.set_ylabel(rf"\$ a day, against {gates[-1]}")
        panel.tick_params("x", labelrotation=30)
    add_legend(figure, handles)
    return figure

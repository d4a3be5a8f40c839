"""Figures of experiments: a sweep's costs, payoff tables and learning."""

from itertools import product
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import Patch, Rectangle

from gateclosure.agents.model import MarketModel
from gateclosure.cases.fields import whole_number
from gateclosure.common.display import in_words
from gateclosure.common.errors import InputError
from gateclosure.experiments.analysis.backtest import Backtest
from gateclosure.experiments.reports import figure_style as style
from gateclosure.experiments.reports.figure_style import Figure, add_legend, new_figure, plain
from gateclosure.experiments.sweeps.sweep import Sweep, finished_rules, finished_runs, setting_axes
from gateclosure.experiments.timing.game import Game

_MOST_SETTINGS = 60


def sweep_costs(sweep: Sweep | pd.DataFrame) -> Figure:
    """Cost and uplift in dollars, with a row for each of up to 60 settings, and a dot per seed.

    Args:
        sweep: What `sweep` returns, or its `summary`.
    """
    style.expect(sweep, Sweep | pd.DataFrame, "what sweep returns, or its summary")
    summary = sweep if isinstance(sweep, pd.DataFrame) else sweep.summary
    if (runs := finished_runs(summary)).empty:
        raise InputError("every run of the sweep failed, so there is nothing to draw")
    every = list(runs["setting"].unique())
    settings = every[:_MOST_SETTINGS]
    axes = ", ".join(plain(in_words(axis.replace(".", " "))) for axis in setting_axes(summary))
    title = f"Each run, by {axes}"
    if len(settings) < len(every):
        title = f"The first {len(settings)} of {len(every):,} settings of {axes}"
    runs = runs[runs["setting"].isin(settings)]
    rows = runs["setting"].map(settings.index)
    height_in = 1.5 + 0.32 * len(settings)
    figure, (cost, uplift) = new_figure(title, 2, height_in=height_in, sharey=True)
    figure.set_figwidth(9 + 0.07 * min(max(map(len, settings)), 60))
    cost.plot(runs["system_cost_usd"], rows, "o", color=style.GREEN, alpha=0.8)
    handles, rules = {}, finished_rules(summary)
    for at, rule in enumerate(rules):
        shift = 0.48 * ((at + 0.5) / len(rules) - 0.5)
        look = {"marker": "sD^v"[at % 4], "color": style.COLOURS[at % 8], "alpha": 0.8}
        usd = runs[f"uplift_{rule}_usd"]
        (handles[style.rule_name(rule)],) = uplift.plot(usd, rows + shift, linestyle="", **look)
    for panel, label in ((cost, "Production cost and penalties ($)"), (uplift, "Uplift ($)")):
        panel.set_xlabel(label)
        panel.xaxis.set_major_formatter(style.THOUSANDS)
        panel.locator_params("x", nbins=3)
        panel.tick_params("x", labelrotation=20)
        panel.grid(axis="y", color="#E5E5E5")
    style.label_rows(cost, settings)
    return add_legend(figure, handles)


def backtest(result: Backtest) -> Figure:
    """The cost of imbalance under each rule, and any gain over other positions, as days add up.

    Args:
        result: What `backtest` returns.
    """
    style.expect(result, Backtest, "what backtest returns")
    labels = {"imbalance_cost": "Cost of imbalance", "gain": "Gain over the other positions"}
    labels = {name: label for name, label in labels.items() if name in result.days}
    figure, panels = new_figure("A back-test, with prices taken as given", len(labels))
    handles = {}
    for panel, (name, label) in zip(panels, labels.items(), strict=True):
        for at, (rule, days) in enumerate(result.days.groupby("settlement", sort=False)):
            look = {"marker": "o" if len(days) < 10 else "", **style.stroke(at)}
            line = panel.plot(days["date"], days[name].cumsum(), **look)
            (handles[style.rule_name(str(rule))],) = line
        panel.set(title=label, ylabel=f"Running total ({plain(result.currency)})")
        dates = days["date"].iloc[:: ceil(len(days) / 6)]
        panel.set_xticks(dates, dates.dt.strftime("%Y-%m-%d"), rotation=30, ha="right")
    return add_legend(figure, handles)


_MOST_PROFILES = 12


def payoff_table(game: Game) -> Figure:
    """Each rule's payoffs, with its pure equilibria and the social optimum marked.

    Two producers give a matrix. Any other number gives a row per profile: the equilibria and the
    optimum first, then the cheapest, twelve in all.

    Args:
        game: What `timing_game` returns. Its payoffs are in dollars a day.
    """
    style.expect(game, Game, "what timing_game returns")
    names = list(game.social_optimum)
    plays = {
        int(row["profile"]): {name: row[name] for name in names}
        for row in game.profiles.sort_values("total_cost_usd", kind="stable").to_dict("records")
    }
    title = "Payoffs ($ a day)"
    # Each cell shows one profile's payoffs to some of the producers.
    cells: dict[tuple[int, int], tuple[int, list[str]]]
    if len(names) == 2:
        gates = list(game.payoffs["gate"].unique())
        rows = columns = gates
        cells = {
            (gates.index(play[names[0]]), gates.index(play[names[1]])): (number, names)
            for number, play in plays.items()
        }
        title += f", to {plain(names[0])} above and {plain(names[1])} below"
        labels = [f"{plain(name)} corrects from" for name in names]
    else:
        notable = [game.social_optimum, *(p for found in game.equilibria.values() for p in found)]
        shown = sorted(plays, key=lambda number: plays[number] not in notable)[:_MOST_PROFILES]
        rows, columns = [", ".join(plays[number].values()) for number in shown], names
        cells = {
            (row, column): (number, [name])
            for (row, number), (column, name) in product(enumerate(shown), enumerate(names))
        }
        title += f", in {len(shown)} of {len(plays)} profiles"
        labels = ["Each corrects from", "Producer"]
    rules, height_in = len(game.equilibria), 1.2 + 0.5 * len(rows)
    figure, axes = new_figure(title, rules, height_in=height_in, sharey=True)
    across = axes[0].get_gridspec().ncols
    figure.set_figwidth(3.5 + 0.95 * across * len(columns) + 0.07 * max(map(len, rows)))
    usd = game.payoffs.set_index(["settlement", "profile", "producer"])["payoff_usd"].to_dict()
    optimum: dict[str, Any] = {"fill": False, "edgecolor": style.RED, "linewidth": 2.5}
    for panel, rule in zip(axes, game.equilibria, strict=True):
        for (row, column), (number, paid) in cells.items():
            shade = style.SKY if plays[number] in game.equilibria[rule] else "#F2F2F2"
            corner = (column - 0.48, row - 0.46)
            panel.add_patch(Rectangle(corner, 0.96, 0.92, facecolor=shade))
            if plays[number] == game.social_optimum:
                panel.add_patch(Rectangle(corner, 0.96, 0.92, **optimum))
            text = "\n".join(f"{usd[rule, number, name]:z,.0f}" for name in paid)
            panel.text(column, row, text, ha="center", va="center", fontsize=9)
        panel.set(title=style.rule_name(rule), xlabel=labels[1], xlim=(-0.5, len(columns) - 0.5))
        slant = {"rotation": 30, "ha": "right"} if len(columns) > 3 else {}
        panel.set_xticks(range(len(columns)), map(plain, columns), **slant)
        panel.spines[:].set_visible(False)
        panel.tick_params(length=0)
    for panel in axes[::across]:
        style.label_rows(panel, rows, labels[0])
    handles = {"Equilibrium": Patch(facecolor=style.SKY), "Social optimum": Patch(**optimum)}
    return add_legend(figure, handles)


def learning_curves(model: MarketModel, *, window_days: int = 7) -> Figure:
    """Each learner's choice, and its profit in dollars, by day.

    Args:
        model: A model with learners, after it has run.
        window_days: The days in the running mean of profit. Default 7.
    """
    style.expect(model, MarketModel, "a MarketModel")
    whole_number("window_days", window_days, 1)
    histories = {
        name: history
        for name, agent in model.participants.items()
        if (history := getattr(agent.policy, "history", None))
    }
    place_in_day = {stage.name: at for at, stage in enumerate(model.design.stages)}
    if not histories:
        raise InputError(
            "no policy has a history; run a MarketModel that has learners, and pass it"
        )
    figure, axes = new_figure("Learning", 2 * len(histories), columns=2, height_in=2.4, sharex=True)
    for (name, history), left, right in zip(histories.items(), axes[::2], axes[1::2], strict=True):
        days = np.arange(1, len(history) + 1)
        choices = [lesson.choice for lesson in history]
        levels = sorted(set(choices), key=lambda x: (place_in_day.get(x, np.inf), x))
        left.plot(days, list(map(levels.index, choices)), "o", color=style.BLUE, markersize=4)
        left.set_yticks(range(len(levels)), map(plain, levels))
        left.set_ylabel(f"{plain(name)}'s choice")
        profit_usd = pd.Series([lesson.profit_usd for lesson in history])
        (daily,) = right.plot(days, profit_usd, ".", color=style.BLUE)
        (mean,) = right.plot(days, profit_usd.rolling(window_days).mean(), color=style.RED)
        right.set_ylabel("Profit ($ a day)")
    for panel in axes[-2:]:
        panel.set_xlabel("Day")
        panel.locator_params("x", integer=True)
    return add_legend(figure, {"Each day": daily, f"Mean of {window_days} days": mean})

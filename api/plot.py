"""Figures for a paper. Each is a matplotlib figure; docs/guide/publish.md shows them."""

from gateclosure.experiments.reports.comparison_figures import (
    comparison,
    heat_map,
    incentive_curves,
    incentives,
)
from gateclosure.experiments.reports.experiment_figures import (
    backtest,
    learning_curves,
    payoff_table,
    sweep_costs,
)
from gateclosure.experiments.reports.input_figures import (
    forecast_errors,
    forecast_revisions,
    timeline,
)
from gateclosure.experiments.reports.market_figures import dispatch, pay, price_duration, prices

__all__ = [
    "backtest",
    "comparison",
    "dispatch",
    "forecast_errors",
    "forecast_revisions",
    "heat_map",
    "incentive_curves",
    "incentives",
    "learning_curves",
    "pay",
    "payoff_table",
    "price_duration",
    "prices",
    "sweep_costs",
    "timeline",
]

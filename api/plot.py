"""Figures for a paper. Each function returns a matplotlib figure; docs/figures.md shows them."""

from gateclosure.experiments.input_figures import forecast_revisions, timeline
from gateclosure.experiments.market_figures import dispatch, pay, price_duration, prices
from gateclosure.experiments.sweep_figures import sweep_costs
from gateclosure.experiments.timing_figures import incentive_curves, learning_curves, payoff_table

__all__ = [
    "dispatch",
    "forecast_revisions",
    "incentive_curves",
    "learning_curves",
    "pay",
    "payoff_table",
    "price_duration",
    "prices",
    "sweep_costs",
    "timeline",
]

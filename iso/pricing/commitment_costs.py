"""Turns costs that do not vary with output into something that a price can carry."""

import numpy as np

from gateclosure.cases.profile import HOUR_MINUTES, Floats, Ints
from gateclosure.iso.market.problem import StageProblem


def switching_usd(problem: StageProblem, on: Floats) -> tuple[Floats, Floats]:
    state, step_minutes = problem.state, problem.gate.window.step_minutes
    return problem.market.fleet.switching_usd(on, state.on, state.status_minutes, step_minutes)


def status_change(problem: StageProblem, on: Floats) -> Floats:
    """1 at a start and -1 at a stop."""
    was_on = np.where(np.isnan(problem.state.on), on[:, 0], problem.state.on)
    return np.diff(on, prepend=was_on[:, None])


def _last_switch(problem: StageProblem, on: Floats) -> Ints:
    """The period in which each status began; -1 if before the window."""
    switched = np.where(status_change(problem, on) != 0, np.arange(on.shape[1]), -1)
    return np.maximum.accumulate(switched, axis=1)


def over_min_run_usd_per_h(problem: StageProblem, on: Floats) -> Floats:
    """Start and stop cost over the minimum run: of the run under way, or of one begun now."""
    fleet, step = problem.market.fleet, problem.gate.window.step_minutes
    began, periods = _last_switch(problem, on), np.arange(on.shape[1])
    before_minutes = np.where(began < 0, problem.state.status_minutes[:, None], 0)
    age_minutes = (periods - np.maximum(began, 0)) * step + before_minutes
    min_run_minutes = fleet.min_run_steps(step)[:, None] * step

    # The state does not say which tier an earlier start paid, so it counts as the hottest.
    paid_usd = np.take_along_axis(switching_usd(problem, on)[0], np.maximum(began, 0), axis=1)
    paid_usd = np.where(began < 0, fleet.tier_usd[:, :1], paid_usd)
    tier = (fleet.tier_minutes[:, 1:, None] <= age_minutes[:, None, :] + 1e-6).sum(axis=1)
    start_usd = np.where(on > 0, paid_usd, np.take_along_axis(fleet.tier_usd, tier, axis=1))
    due = (on == 0) | (age_minutes < min_run_minutes)
    spread: Floats = due * (start_usd + fleet.stop_usd[:, None]) * HOUR_MINUTES / min_run_minutes
    return spread


def run_usd(problem: StageProblem, on: Floats) -> Floats:
    """The window's start and stop costs, each in a period of the run that causes it."""
    starts, stops = switching_usd(problem, on)
    starts[:, :-1] += stops[:, 1:]
    return starts


def per_run(problem: StageProblem, on: Floats, usd: Floats, amount: Floats) -> Floats:
    """Each run's total `usd` per unit of its total `amount`; zero for a run with no amount."""
    run = _last_switch(problem, on) + 1 + np.arange(len(on))[:, None] * (on.shape[1] + 1)
    total_usd, total = (np.bincount(run.ravel(), (a * on).ravel())[run] for a in (usd, amount))
    rate: Floats = total_usd / np.where(total > 0, total, np.inf)
    return rate

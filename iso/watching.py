"""Chooses the lines whose limits are enforced. The others are checked against each schedule."""

import numpy as np

from gateclosure.cases.profile import Ints
from gateclosure.iso.problem import StageProblem
from gateclosure.iso.schedule import Schedule

# Once any line is overloaded, every line loaded this much is watched too, to save a round.
_NEARLY_FULL = 0.9


def lines_to_watch(problem: StageProblem, schedule: Schedule, watched: Ints) -> Ints:
    """`watched`, and more if another line is at or over its limit."""
    network = problem.market.registry.network
    lines = slice(len(network.lines))
    flow_mw = schedule.flow_mw
    if problem.forecast_mw is not None:
        flow_mw = np.hstack([flow_mw, schedule.reliability_flow_mw])
    loading = np.abs(flow_mw[lines]).max(axis=1) / network.limit_mw[lines]
    loading[watched] = 0
    if not (loading > 1 - 1e-9).any():
        return watched
    return np.union1d(watched, np.flatnonzero(loading > _NEARLY_FULL))

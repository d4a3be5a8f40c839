"""A gate with nothing new keeps the standing schedule, so that solver noise is never traded."""

from collections.abc import Sequence
from math import nan

import numpy as np

from gateclosure.cases.profile import Floats
from gateclosure.iso.audit import audit_schedule
from gateclosure.iso.design import Stage
from gateclosure.iso.problem import StageProblem
from gateclosure.iso.schedule import Clearing


def _same(new: Floats, old: Floats) -> bool:
    """Equal but for rounding, and wherever either is left free."""
    return not (np.abs(new - old) > 1e-6).any()


def _prices_of(stage: Stage) -> object:
    return stage.curtailment_usd_per_mwh, stage.backstop_usd_per_mwh


def keep_if_nothing_is_new(
    problem: StageProblem, solved: Sequence[tuple[StageProblem, Clearing]]
) -> Clearing | None:
    gate = problem.gate
    earlier = [
        (old, clearing)
        for old, clearing in solved
        if old.gate.day == gate.day and old.gate.window.overlaps(gate.binding)
    ]
    if not earlier:
        return None
    old, clearing = earlier[-1]
    window = old.gate.window
    if not (
        window.covers(gate.window)
        and window.step_minutes == gate.window.step_minutes
        and _prices_of(old.gate.stage) == _prices_of(gate.stage)
    ):
        return None
    periods = window.slice_of(gate.window)
    series = ("available_mw", "minimum_mw", "demand_mw", "requirement_mw")
    if not all(_same(getattr(problem, name), getattr(old, name)[:, periods]) for name in series):
        return None

    planned, last = clearing.schedule, periods.start - 1
    expected = (old.state.on, old.state.output_mw, old.state.stored_mwh)
    if last >= 0:
        on = planned.on[:, last]
        expected = (on, planned.thermal_mw[:, last] * on, planned.stored_mwh[:, last])
    state = problem.state
    if not all(map(_same, (state.on, state.output_mw, state.stored_mwh), expected)):
        return None
    schedule = planned.during(periods)
    # An outage, or an order from a later market, can rule out a schedule whose inputs still hold.
    if audit_schedule(problem, schedule):
        return None
    return Clearing(gate, schedule, clearing.prices.during(periods), "kept", nan, nan)

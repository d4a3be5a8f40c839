"""The runs that a treatment is measured by: its own, its baseline's and a placebo's.

Where it is safe, all start from the same state, and their policies differ on the day studied alone.
Any other treatment is in force in the warm-up too.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from gateclosure.agents.assignment import (
    Policies,
    assign_policies,
    decider_of,
    participants_of,
    policy_keys,
)
from gateclosure.agents.policies.base import NeverUpdate, OwnersPolicy
from gateclosure.agents.policies.forecasting import TIMING, UpdateFrom
from gateclosure.cases.case import Case
from gateclosure.common.errors import DataWarning, InputError, refuse_unknown
from gateclosure.experiments.comparison.treatments import Changes, Treatment, applied
from gateclosure.experiments.runs.fingerprint import fingerprint
from gateclosure.experiments.runs.last_day import LastDay
from gateclosure.experiments.runs.play import market_of
from gateclosure.experiments.runs.run import Run

# These never file for the day after a gate's own.
_OWN_DAY = (NeverUpdate, UpdateFrom)


class Side(NamedTuple):
    """How to make one of a pair's runs on any day."""

    # On the experiment's own case and design.
    changes: tuple[Changes, ...]
    policies: Policies
    last_day: LastDay


@dataclass(frozen=True)
class Pair:
    """A treatment and its baseline, as they are run.

    Attributes:
        starts_alike: Whether both begin the day studied in the same state.
        participants: Those whose pay is added up.
        learns: Whether any policy learns, and so needs the days to follow one another.
        changes_nothing: Whether the treatment is its baseline over again.
    """

    baseline: Side
    treated: Side
    placebo: Side | None
    starts_alike: bool
    participants: Sequence[str]
    learns: bool
    changes_nothing: bool


def plan_pair(
    run: Run, common: Changes, treatment: Treatment, cases: dict[object, Case], takes_prices: bool
) -> Pair:
    """Work out how to run a treatment. `run` has the experiment's own case and design."""
    usual = applied(run, [common], cases)
    before = applied(usual, treatment.baseline, cases)
    after = applied(before, treatment.changes, cases)
    old, new = _assigned(before), _assigned(after)
    changed = _differing(old, new)
    same_case = before.case is after.case and before.solver == after.solver
    same_design = fingerprint(before.design) == fingerprint(after.design)
    learns = _any_learns([*old.values(), *new.values()])
    # The evening's gates can take forecasts for the next morning. A price taker's play no part.
    spills = not takes_prices and any(
        x.look_ahead_h or x.horizon_h for x in before.design.stages[1:]
    )
    can_switch = partial(_can_switch, spills=spills)
    starts_alike = (
        same_case and same_design and can_switch(old, new) and (takes_prices or not learns)
    )

    changes = (common, *treatment.baseline)
    sides = [Side(changes, before.policies, LastDay())]
    sides.append(Side((*changes, *treatment.changes), after.policies, LastDay()))
    if starts_alike:
        # Treatments with baselines of their own can still share the common one's warm-up.
        fits = usual.case is before.case and usual.design.stages == before.design.stages
        if not (fits and all(can_switch(_assigned(usual), x) for x in (old, new))):
            usual = before
        sides = [
            Side(side.changes, usual.policies, _last_day(_assigned(usual), own))
            for side, own in zip(sides, (old, new), strict=True)
        ]
    moves_mw = bool(changed) or not same_case
    moves_mw |= market_of(before.design) != market_of(after.design)
    if takes_prices:
        _check_price_takers(sides, after.case, is_cleared_anew=moves_mw and not starts_alike)

    participants = _participants(treatment.accounts, changed, before, after)
    placebo = None
    if treatment.has_placebo and moves_mw and not takes_prices:
        # A policy that chooses only when to correct cannot move the day-ahead market.
        is_timing = all(type(x.get(name)) in TIMING for x in (old, new) for name in changed)
        placebo = _placebo(sides[0], before, participants, is_timing=starts_alike and is_timing)
    is_same = before.key.name == after.key.name
    return Pair(sides[0], sides[1], placebo, starts_alike, participants, learns, is_same)


def _assigned(run: Run) -> dict[str, object]:
    with warnings.catch_warnings():
        # The model gives these.
        warnings.simplefilter("ignore", DataWarning)
        return assign_policies(run.case, run.design, run.policies)


def _differing(old: Mapping[str, object], new: Mapping[str, object]) -> list[str]:
    return [x for x in {**old, **new} if fingerprint(old.get(x)) != fingerprint(new.get(x))]


def _any_learns(policies: Iterable[object]) -> bool:
    return any(hasattr(decider_of(policy), "learn") for policy in policies)


def _can_switch(old: Mapping[str, object], new: Mapping[str, object], spills: bool) -> bool:
    """Whether the same agents can go from these policies to those for exactly one day."""
    policies = [decider_of(x.get(name)) for x in (old, new) for name in _differing(old, new)]
    is_joint = any(isinstance(x, OwnersPolicy) for x in policies)
    files_ahead = any(hasattr(x, "submit") and not isinstance(x, _OWN_DAY) for x in policies)
    return old.keys() == new.keys() and not (
        is_joint or _any_learns(policies) or (spills and files_ahead)
    )


def _last_day(usual: Mapping[str, object], own: Mapping[str, object]) -> LastDay:
    return LastDay({name: own[name] for name in _differing(usual, own)})


def _participants(accounts: Any, changed: Sequence[str], *runs: Run) -> list[str]:
    """By default those whose policies differ, or else the renewables, or else the thermal units."""
    case = runs[0].case
    accounts = accounts or changed or [x.name for x in case.renewables or case.thermal_units]
    known = set().union(*(policy_keys(run.case, run.policies) for run in runs))
    refuse_unknown("account", accounts, known)
    found = (participants_of(run.case, run.policies, x) for x in accounts for run in runs)
    return list(dict.fromkeys(name for names in found for name in names))


def _placebo(baseline: Side, run: Run, watched: Sequence[str], *, is_timing: bool) -> Side:
    """The baseline, with a tiny error in a filing at the first gate that the treatment may move."""
    forecasters = [x.name for x in (*run.case.loads, *run.case.renewables)]
    names = tuple(x for x in forecasters if x in watched) or (forecasters[0],)
    forward = [stage.name for stage in run.design.markets if not stage.real_time]
    stage = forward[1] if is_timing and len(forward) > 1 else forward[0]
    last_day = replace(baseline.last_day, placebo_stage=stage, placebo_names=names)
    return baseline._replace(last_day=last_day)


def _check_price_takers(sides: Sequence[Side], case: Case, *, is_cleared_anew: bool) -> None:
    renewables = {unit.name for unit in case.renewables}
    if is_cleared_anew or any(
        name not in renewables or hasattr(decider_of(policy), "offer_price")
        for side in sides
        for name, policy in side.last_day.policies.items()
    ):
        raise InputError(
            "a price taker can change only the forecasts that wind and solar plants file, by "
            'policies of their own that do not learn; use the method "simulate"'
        )

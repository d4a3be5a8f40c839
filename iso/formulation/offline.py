"""Non-spinning reserve from units that are off (Angelidis 2012, section 4.12)."""

import numpy as np
from scipy import sparse

from gateclosure.cases.profile import HOUR_MINUTES, Flags, Floats, Ints
from gateclosure.iso.formulation.builder import Builder, Tie, membership
from gateclosure.iso.market.fleet import Fleet, whole_steps
from gateclosure.iso.market.problem import StageProblem


def add_offline_awards(
    b: Builder, provider: Ints, non_spinning: Flags, minutes: Floats, usd: Floats, tie: Tie
) -> None:
    """Each array has a row per award. A unit reaches its minimum as its notice ends, then ramps."""
    fleet = b.fleet
    possible = non_spinning & (provider < len(fleet))
    possible[possible] = (
        minutes[possible] / HOUR_MINUTES > fleet.notice_h[provider[possible]] - 1e-6
    )
    if not possible.any():
        return
    unit = np.where(possible, provider, 0)
    reach_mw = {within: _reach_mw(fleet, within) for within in np.unique(minutes[possible])}
    own_reach_mw = sum(mw[unit] * (possible & (minutes == at)) for at, mw in reach_mw.items())

    def most_mw(problem: StageProblem) -> Floats:
        able_mw = problem.limits.on_call * problem.thermal_capacity_mw
        most: Floats = np.minimum(able_mw[unit], np.reshape(own_reach_mw, (-1, 1)))
        return most

    offline = b.variable(
        "offline_awards", len(provider), upper=most_mw, usd=usd, tie=tie, given=~possible
    )
    down_steps = whole_steps(fleet.min_down_minutes, b.step_minutes)
    resting = b.lagged(np.arange(b.periods) < down_steps[:, None], b["stop"])
    for within, mw in reach_mw.items():
        # A slower product shares its reach with the faster ones.
        counted = sparse.diags_array((minutes <= within).astype(float))
        b.at_most(
            f"offline_reach_within_{within:g}",
            b.mix(membership(unit, len(fleet)) @ counted, offline),
            b.scale(mw, 1 - b["on"] - resting),
            np.isin(np.arange(len(fleet)), provider[possible & (minutes == within)]),
        )


def _reach_mw(fleet: Fleet, minutes: float) -> Floats:
    spare_h = minutes / HOUR_MINUTES - fleet.notice_h
    climb_mw = np.where(spare_h > 1e-6, fleet.ramp_up_mw_per_h, 0) * np.maximum(spare_h, 0)
    reach_mw = fleet.min_mw + np.minimum(climb_mw, fleet.range_mw)
    held_mw: Floats = np.minimum(reach_mw, fleet.reserve_share * fleet.max_mw)
    return held_mw

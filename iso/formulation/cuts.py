"""A redundant row per period that helps the solver: committed capacity must cover the need."""

from collections.abc import Sequence

import numpy as np
from cvxpy.atoms.affine.hstack import hstack

from gateclosure.cases.grid import FLEXIBLE_RAMP
from gateclosure.cases.profile import Floats
from gateclosure.iso.formulation.builder import Builder, Vector
from gateclosure.iso.formulation.reserves import Awards
from gateclosure.iso.problem import StageProblem

# Left out when prices are computed, where it would take a share of them.
CAPACITY_CUT = "committed_capacity"


def add_capacity_cut(schedules: Sequence[Builder], awards: Awards) -> None:
    schedules[0].at_most(CAPACITY_CUT, hstack([_uncovered(b, awards) for b in schedules]), 0)


def _uncovered(b: Builder, awards: Awards) -> Vector:
    reserves = [b.registry.reserves[index] for index in awards.products]
    # These two services need no committed capacity beyond the period's output.
    apart = ("non-spinning", FLEXIBLE_RAMP)
    is_up = np.array([row.direction == "up" and row.service not in apart for row in reserves])
    up_products = awards.products[is_up.astype(bool)]
    storage_mw = b.problem.market.storage.discharge_mw.sum()
    backstop_mw = max((end_mw for end_mw, _ in b.stage.backstop_usd_per_mwh), default=0.0)

    def need_mw(problem: StageProblem) -> Floats:
        wanted_mw = problem.demand_mw.sum(axis=0) + problem.requirement_mw[up_products].sum(axis=0)
        other_mw = problem.available_mw.sum(axis=0) + problem.limits.transition_mw.sum(axis=0)
        need: Floats = (wanted_mw - other_mw - storage_mw - backstop_mw)[None, :]
        return need

    cover = b.mix(b.fleet.max_mw[None, :], b["on"])
    cover += sum(map(b.system_total, b.relief))
    if len(up_products):
        cover += b.mix(is_up[None, :].astype(float), b["shortage"])
    return b.given("capacity_need", 1, need_mw) - cover

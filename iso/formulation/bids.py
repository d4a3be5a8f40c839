"""Demand that is given up at a price."""

from gateclosure.cases.profile import Floats
from gateclosure.iso.formulation.builder import Builder, Tie
from gateclosure.iso.problem import StageProblem


def add_demand_bids(b: Builder) -> None:
    bids = b.problem.market.demand_bids

    def width_mw(problem: StageProblem) -> Floats:
        width: Floats = problem.point_demand_mw[bids.point] * bids.share[:, None]
        return width

    def standing_mw(problem: StageProblem) -> Floats | float:
        if problem.standing is None:
            return 0.0
        below_mw = problem.point_demand_mw[bids.point] * bids.from_share[:, None]
        inside_mw: Floats = problem.standing.declined_mw[bids.point] - below_mw
        return inside_mw.clip(0, width_mw(problem))

    declined = b.variable(
        "declined",
        len(bids),
        upper=width_mw,
        usd=bids.usd_per_mwh * b.step_h,
        tie=Tie(width_mw, standing_mw),
    )
    b.inject(b.registry.point_bus[bids.point], declined)
    b.relief.append(declined)

"""Each island's losses, from tangents to the sum of resistance times flow squared."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from gateclosure.cases.profile import Floats
from gateclosure.iso.formulation.builder import Builder
from gateclosure.iso.formulation.family import Columns, Family, Fields, Values
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.registry import Market
from gateclosure.iso.market.schedule import Prices, Schedule


def _add(b: Builder) -> None:
    network, periods, slots = b.registry.network, b.periods, b.structure.tangent_slots
    islands, buses = network.islands, len(network.buses)
    capacity_mw = b.fleet.max_mw.sum() + b.registry.capacity_mw.sum()

    def far_mw(problem: StageProblem) -> float:
        """Never reached. Sifting prices these rows away, and would find free columns unbounded."""
        return float(10 * (capacity_mw + problem.demand_mw.sum(axis=0).max()) + 1)

    def room_mw(problem: StageProblem, side: int) -> Floats:
        """How far the losses may be above (1) or below (-1) each tangent. A spare one is free."""
        tangents = problem.tangents[0]
        exact, last = tangents.exact, len(tangents.flow_mw) - 1
        is_free = np.ones((slots, islands, periods))
        if side > 0:
            is_free[last] = ~exact
        else:
            is_free[:last], is_free[last] = exact, False
        return side * far_mw(problem) * is_free.reshape(-1, periods)

    def factors(problem: StageProblem) -> Floats:
        """By tangent, bus and period."""
        return np.array([network.loss_factors(mw) for mw in problem.tangents[0].flow_mw])

    def slopes(problem: StageProblem) -> Any:
        values = factors(problem)
        tangent, bus, period = at = np.nonzero(np.abs(values) > 1e-9)
        rows = (tangent * islands + network.island[bus]) * periods + period
        shape = (slots * islands * periods, buses * periods)
        return sparse.csr_array((values[at], (rows, bus * periods + period)), shape)

    def intercept_mw(problem: StageProblem) -> Floats:
        tangents = problem.tangents[0]
        looped_mw = 2 * network.loss_per_mw2 @ (tangents.flow_mw * network.loop_flow_mw)
        mw = np.zeros((slots, islands, periods))
        mw[: len(looped_mw)] = network.loss_mw(tangents.flow_mw) - looped_mw - tangents.offset_mw
        return mw.reshape(-1, periods)

    def of_duals(duals: Floats, problem: StageProblem) -> Floats:
        by_bus = duals.reshape(len(duals), slots, islands, -1)[:, :, network.island]
        used = factors(problem)
        usd_per_mwh: Floats = (by_bus[:, : len(used)] * used).sum(axis=1)
        return usd_per_mwh

    losses = b.variable("losses", islands, lower=lambda problem: -far_mw(problem), upper=far_mw)
    b.withdrawals.append(losses)
    b.relief.append(-losses)
    above = b.variable(
        "above_tangent",
        slots * islands,
        lower=partial(room_mw, side=-1),
        upper=partial(room_mw, side=1),
    )
    intercept = b.given("tangent_intercept", slots * islands, intercept_mw)
    b.equal("loss_tangent", above, b.pick(np.tile(np.arange(islands), slots), losses) + intercept)
    b.add_varying("loss_tangent", slopes, b.injected(np.eye(buses)))
    b.price("loss", "loss_tangent", of_duals)


def _read(problem: StageProblem, value: Values, known: Fields) -> Fields:
    by_island_mw = value("losses")
    shares = problem.market.registry.network.reference[:, : len(by_island_mw)]
    return {"loss_mw": shares @ by_island_mw}


def _columns(market: Market, schedule: Schedule, prices: Prices, _: bool) -> Columns:
    if not market.registry.loss_tolerance_mw:
        return Columns()
    return Columns({"losses_mwh": schedule.loss_mw}, price_parts={"loss_usd_per_mwh": prices.loss})


LOSSES = Family(
    _add,
    "losses above_tangent tangent_intercept",
    "loss_tangent",
    is_on=lambda gate: gate.tangent_slots,
    read=_read,
    columns=_columns,
)

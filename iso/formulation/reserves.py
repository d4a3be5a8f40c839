"""Reserve awards, their requirements (Herrero A.3) and their response times."""

from typing import Any

import numpy as np
from scipy import sparse

from gateclosure.cases.profile import HOUR_MINUTES, Flags, Floats
from gateclosure.iso.formulation.builder import Builder, Tie, Vector, membership
from gateclosure.iso.problem import StageProblem


class Awards:
    """A variable for each product that the stage buys and each provider eligible for it."""

    def __init__(self, b: Builder) -> None:
        self._b = b
        registry = b.registry
        self.products = np.array(registry.products_of(b.stage), dtype=np.int64)
        self._row, self.provider = np.nonzero(registry.eligible[self.products])
        self.product = self.products[self._row]
        reserves = [registry.reserves[index] for index in self.product]
        self._direction = np.array([reserve.direction for reserve in reserves], dtype=str)
        self._minutes = np.array([reserve.response_minutes or HOUR_MINUTES for reserve in reserves])
        self._is_timed = np.array([bool(reserve.response_minutes) for reserve in reserves], bool)
        if len(self.product):
            self._add_awards()
        if len(self.products):
            self._add_requirements()

    def of(self, providers: slice, direction: str, within_minutes: float = np.inf) -> Vector:
        """Each provider's total award in one direction."""
        count = providers.stop - providers.start
        if not len(self.product):
            return np.zeros(count * self._b.periods)
        return self._b.mix(self._totals(providers, direction, within_minutes), self._b["awards"])

    def held_by(self, providers: slice, direction: str) -> Flags:
        held: Flags = self._totals(providers, direction, np.inf).sum(axis=1) > 0
        return held

    def any_slower_than(self, minutes: float) -> bool:
        return bool(((self._direction == "up") & (self._minutes > minutes)).any())

    def _totals(self, providers: slice, direction: str, within_minutes: float) -> Any:
        counted = (self._direction == direction) & (self._minutes <= within_minutes)
        totals = membership(self.provider, len(self._b.registry.provider_names))
        return (totals @ sparse.diags_array(counted.astype(float))).tocsr()[providers]

    def _add_awards(self) -> None:
        b, fleet, thermal = self._b, self._b.fleet, self._b.registry.thermal
        size_mw = np.concatenate(
            [fleet.max_mw, b.registry.capacity_mw, b.problem.market.storage.discharge_mw]
        )
        # Without a stated response time, an hourly stage's own ramp rows are the only limit.
        timed = self._is_timed | (b.step_minutes < HOUR_MINUTES)
        upper_mw = np.full(len(self.product), np.inf)
        shared_limits = []
        for direction, ramp in (("up", fleet.ramp_up_mw), ("down", fleet.ramp_down_mw)):
            for minutes in np.unique(self._minutes[timed & (self._direction == direction)]):
                reach_mw = ramp(minutes / HOUR_MINUTES)
                totals = self._totals(thermal, direction, minutes)
                awards, units = totals.T.nonzero()
                upper_mw[awards] = np.minimum(upper_mw[awards], reach_mw[units])
                # A slower product shares its reach with the faster ones.
                shared = (totals.sum(axis=1) > 1) & (reach_mw < fleet.range_mw)
                shared_limits.append((f"{direction}_within_{minutes:g}", totals, reach_mw, shared))

        def standing_mw(problem: StageProblem) -> Floats:
            if problem.standing is None:
                return np.zeros(len(self.product))
            return problem.standing.reserve_mw[self.product, self.provider]

        awards = b.variable(
            "awards",
            len(self.product),
            upper=upper_mw,
            tie=Tie(size_mw[self.provider], standing_mw),
        )
        for name, totals, reach_mw, shared in shared_limits:
            if shared.any():
                b.at_most(name, b.mix(totals, awards), b.scale(reach_mw, b["on"]), shared)

    def _add_requirements(self) -> None:
        b, count = self._b, len(self.products)
        prices = [b.registry.reserves[index].shortage_usd_per_mwh for index in self.products]

        def required_mw(problem: StageProblem) -> Floats:
            return problem.requirement_mw[self.products]

        # The equality bounds it. A bound of its own would let a total shortage have any price.
        covered = b.slack("shortage", count, prices, tie=Tie(required_mw))
        if len(self.product):
            covered = covered + b.total(self._row, count, b["awards"])
        # An equality, so that nobody is awarded reserve that is not needed.
        b.equal("reserve_requirement", covered, b.given("requirement", count, required_mw))

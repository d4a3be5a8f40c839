"""Prices cleared gates under a rule. It changes no schedule, so one run can have many pricers."""

import warnings
from dataclasses import replace
from math import nan

import numpy as np

from gateclosure.cases.profile import Floats
from gateclosure.common.errors import DataWarning, InputError
from gateclosure.iso.design.choices import OwnRule, built_in, named, rule_output
from gateclosure.iso.design.gates import Gate
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.reordering import reordering_for
from gateclosure.iso.market.schedule import Clearing, Prices
from gateclosure.iso.market.system import System
from gateclosure.iso.pricing.lmp import SAME_PRICE, Priced
from gateclosure.iso.pricing.pricing_run import PricingRun, PricingView, as_priced
from gateclosure.iso.pricing.rules import PRICING, Pricing, pricing_rule


class Pricer:
    """Takes every gate of a run in order, each with its marginal prices."""

    def __init__(self, choice: object, system: System) -> None:
        self._rule, self._system = pricing_rule(choice), system
        scarcity = self._rule.scarcity_usd_per_mwh if isinstance(self._rule, Pricing) else None
        if scarcity is not None and system.lost_load_usd_per_mwh == np.inf:
            raise InputError("scarcity_usd_per_mwh replaces the price of lost load, which has none")
        self._scarcity_usd_per_mwh = scarcity
        self._priced: list[tuple[Gate, Prices]] = []
        self._real_time = (-1, PricingRun())
        self._has_warned = False

    def price(self, problem: StageProblem, clearing: Clearing) -> Clearing:
        gate, rule = problem.gate, self._rule
        if gate.stage.settled and (isinstance(rule, OwnRule) or rule.applies_to(gate.stage.name)):
            previous = self._previous_prices(gate) if clearing.status == "kept" else None
            if previous is not None:
                clearing = replace(clearing, prices=previous)
            else:
                priced = self._run(problem, clearing)
                clearing = replace(clearing, prices=priced.prices, pricing_gap_usd=priced.gap_usd)
                self._priced = [x for x in self._priced if not gate.outdates(x[0])]
                self._priced.append((gate, priced.prices))
        elif clearing.status != "kept":
            # Whatever the rule priced before no longer stands.
            self._priced = [(old, prices) for old, prices in self._priced if old.day != gate.day]
        if self._scarcity_usd_per_mwh is None:
            return clearing
        prices = with_scarcity_price(clearing.prices, self._system, self._scarcity_usd_per_mwh)
        return replace(clearing, prices=prices)

    def _previous_prices(self, gate: Gate) -> Prices | None:
        """A gate that keeps the previous schedule keeps the rule's prices for it, if it has any."""
        for old, prices in reversed(self._priced):
            if old.day == gate.day and old.window.overlaps(gate.binding):
                fits = old.window.step_minutes == gate.window.step_minutes
                if fits and old.window.covers(gate.window):
                    return prices.during(old.window.slice_of(gate.window))
                break
        return None

    def _run(self, problem: StageProblem, clearing: Clearing) -> Priced:
        rule, gate = self._rule, problem.gate
        if (
            isinstance(rule, Pricing)
            and rule.lmp_if_none_qualify
            and not built_in(rule, PRICING).meets_terms(problem.market.fleet).any()
        ):
            if not self._has_warned:
                message = f"no thermal unit qualifies for {rule.method} pricing, so prices are LMP"
                warnings.warn(message, DataWarning, stacklevel=2)
            self._has_warned = True
            return Priced(clearing.prices)
        # Each day starts afresh, so that its prices depend on its own inputs alone.
        if gate.stage.real_time and self._real_time[0] != gate.day:
            self._real_time = (gate.day, PricingRun(real_time=True))
        run = self._real_time[1] if gate.stage.real_time else PricingRun()
        return _ask(named(rule), run, problem, clearing)


def with_scarcity_price(prices: Prices, system: System, new_usd_per_mwh: float) -> Prices:
    """Prices at that of lost load move to the new one, and no other is left above it.

    Each bus keeps its loss factor, so the new price is that of the bus where losses add the most.
    """
    uncongested, network = prices.energy - prices.congestion, system.network
    reference = uncongested - prices.loss
    factor = np.ones_like(reference)
    np.divide(uncongested, reference, out=factor, where=np.minimum(reference, uncongested) > 0)
    dearest = np.array([factor[network.island == at].max(axis=0) for at in range(network.islands)])
    share = factor / dearest[network.island]

    def replaced(values: Floats) -> Floats:
        scarce = values >= system.lost_load_usd_per_mwh * share - SAME_PRICE
        cap: Floats = new_usd_per_mwh * share
        return np.where(scarce, cap, np.minimum(values, cap))

    energy, new_uncongested = replaced(prices.energy), replaced(uncongested)
    moved = (energy != prices.energy).any(axis=0)
    loss = prices.loss + (new_uncongested - uncongested) * (1 - 1 / factor)
    return replace(
        prices,
        energy=energy,
        congestion=np.where(moved, energy - new_uncongested, prices.congestion),
        loss=np.where(moved, loss, prices.loss),
        reserve=np.minimum(prices.reserve, new_usd_per_mwh),
        reliability=np.minimum(prices.reliability, new_usd_per_mwh),
    )


def _ask(own: OwnRule, run: PricingRun, problem: StageProblem, clearing: Clearing) -> Priced:
    system, marginal, order = problem.market.system, clearing.prices, reordering_for(problem)
    gate = problem.gate
    view = PricingView(
        stage=gate.stage.name,
        date=system.date_of(gate.day),
        step_h=gate.window.step_h,
        units=problem.market.fleet.units,
        on=clearing.schedule.on.copy(),
        output_mw=clearing.schedule.thermal_mw.copy(),
        buses=tuple(bus.name for bus in system.network.buses),
        energy_usd_per_mwh=marginal.energy.copy(),
        reserves=tuple(reserve.name for reserve in system.reserves),
        reserve_usd_per_mwh=marginal.reserve.copy(),
        _gate=(run, *as_priced(order.problem(problem), order.result(clearing))),
    )
    result = own.rule.prices(view)
    if isinstance(result, Priced):
        prices = order.restored(result.prices)
        if problem.is_sequential:
            prices = prices.with_reliability(marginal.reliability, marginal.reliability_not_unique)
        return replace(result, prices=prices)
    if not (isinstance(result, tuple) and len(result) == 2):
        raise InputError(f"{own.name}.prices must return a pair: energy prices and reserve prices")
    energy = rule_output(own, "energy prices", result[0], marginal.energy.shape)
    reserve = rule_output(own, "reserve prices", result[1], marginal.reserve.shape)
    # Only the rule knows how much of a price that it has changed is congestion.
    congestion = np.where(energy == marginal.energy, marginal.congestion, nan)
    return Priced(replace(marginal, energy=energy, congestion=congestion, reserve=reserve))

"""The `tariff` uplift rule: make whole what is delivered, and settle the rest at its buy-back."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gateclosure.cases.profile import Floats
from gateclosure.settlement.netting import shares_of_each_row
from gateclosure.settlement.positions import thermal_costs
from gateclosure.settlement.uplift import UpliftView, nrel


class _Amounts(NamedTuple):
    """Of one position, by thermal unit: all that a later settlement can withdraw."""

    on: Floats
    output_mw: Floats
    reserve_mw: Floats
    # Over the whole day, since a start that only moves is not withdrawn.
    switching_usd: Floats


def tariff(view: UpliftView) -> Floats:
    """The change in cost less revenue, except for a loss on what is later withdrawn.

    That loss was never incurred. It moves to the settlement that withdraws the sale, where it meets
    the cost that is avoided and leaves the difference between the two prices.
    """
    shortfall_usd = np.where(view._void, 0.0, nrel(view))
    for sale in range(len(view.stages) - 1):
        uplift_usd, moved_usd = shortfall_usd[sale].sum(axis=1), np.zeros(len(view.units))
        if not (uplift_usd > 0).any():
            continue
        for later, loss_usd in enumerate(_withdrawn_losses_usd(view, sale), sale + 1):
            loss_usd = np.where(view._void[later], 0.0, loss_usd)
            due_usd = np.maximum(np.minimum(loss_usd.sum(axis=1), uplift_usd) - moved_usd, 0)
            by_period_usd = due_usd[:, None] * shares_of_each_row(np.maximum(loss_usd, 0))
            shortfall_usd[sale] -= by_period_usd
            shortfall_usd[later] += by_period_usd
            moved_usd += due_usd
    return shortfall_usd


def _withdrawn_losses_usd(view: UpliftView, sale: int) -> Iterator[Floats]:
    """After each later settlement: offered cost less revenue, on what is gone of this sale."""
    day, position, step_h = view._day, view._positions[sale], view.step_h
    market, thermal = day.market, day.market.registry.thermal
    energy_price = position.prices.energy[market.registry.provider_bus[thermal]]
    reserve_loss = market.reserve_usd_per_mwh[:, thermal, None] - position.prices.reserve[:, None]

    def running_loss_usd(amounts: _Amounts) -> Floats:
        on, output_mw, reserve_mw, _ = amounts
        variable, no_load = market.fleet.running_usd_per_h(on, output_mw, day.window)
        held = (reserve_loss * reserve_mw).sum(axis=0)
        usd: Floats = (variable + no_load - energy_price * output_mw + held) * step_h
        return usd

    def amounts_after(index: int) -> _Amounts:
        schedule = view._positions[index].schedule
        reserve_mw = schedule.reserve_mw[:, thermal]
        switching_usd = _switching_usd(view, index, sale).sum(axis=1)
        return _Amounts(schedule.on, schedule.thermal_mw, reserve_mw, switching_usd)

    left = sold = amounts_after(sale)
    before = amounts_after(sale - 1) if sale else _Amounts(*map(np.zeros_like, sold))
    sold_usd = running_loss_usd(sold)
    switching_share = shares_of_each_row(_switching_usd(view, sale, sale))
    for later in range(sale + 1, len(view.stages)):
        # What is once withdrawn stays so, even if it is sold again.
        left = _Amounts(*map(np.minimum, left, amounts_after(later)))
        # What earlier settlements sold is theirs to answer for.
        kept = _Amounts(*map(np.clip, before, left, sold))
        unmade_usd = (sold.switching_usd - kept.switching_usd)[:, None] * switching_share
        yield sold_usd - running_loss_usd(kept) + unmade_usd


def _switching_usd(view: UpliftView, index: int, sale: int) -> Floats:
    """The start and stop costs of those runs in one position that overlap a run in the sale's."""
    costs, was_on = thermal_costs(view._day, view._positions[index].schedule), view._day.state.on
    # Column 0 stands for the moment before the day, so that a run from yesterday can stop.
    on, sold_on = (np.hstack([was_on[:, None], view.on[at]]) > 0 for at in (index, sale))
    # A number for each run, which it keeps until the next start and so through its stop.
    begins = np.diff(on.astype(int), prepend=0) > 0
    run = np.cumsum(begins).reshape(on.shape)
    usd: Floats = (costs.start + costs.stop) * np.isin(run, run[on & sold_on])[:, 1:]
    return usd

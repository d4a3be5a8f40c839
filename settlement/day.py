"""Settles a cleared day under each of a design's rules. Nothing is cleared again."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gateclosure.cases.profile import HOUR_MINUTES, Floats
from gateclosure.iso.design.design import Design
from gateclosure.iso.design.gates import Window
from gateclosure.iso.design.rules import allocation_rule, uplift_rule
from gateclosure.iso.design.settlements import Settlement
from gateclosure.iso.market.registry import Market
from gateclosure.iso.operation.operator import ClearedDay
from gateclosure.settlement.ledger import Entry, entries_of, payments_of, uplift_by_cause_usd
from gateclosure.settlement.markets import Markets, load_usd_per_mwh
from gateclosure.settlement.positions import Position, positions_by_stage
from gateclosure.settlement.view import SettlementView


class Filing(NamedTuple):
    """The forecasts on file once a gate before real time had closed."""

    stage: str
    minute: int
    binding: Window
    # By renewable, then load, over this window.
    window: Window
    mw: Floats


@dataclass(frozen=True, eq=False)
class SettledDay:
    date: dt.date
    cleared: ClearedDay
    filings: Sequence[Filing]
    # One per stage; the last is what was delivered.
    positions: list[Position]
    entries: list[Entry]
    # By settlement rule, then cause.
    uplift_by_cause_usd: dict[str, dict[str, float]]
    # The offers in force at each of `cleared.clearings`, which explain its prices.
    offers: Sequence[Market] = ()

    @property
    def rules(self) -> list[str]:
        return list(self.uplift_by_cause_usd)


def settle_day(
    date: dt.date, cleared: ClearedDay, filings: Sequence[Filing], design: Design
) -> SettledDay:
    view = settlement_view(date, cleared, filings, design)
    entries, causes = settle_under(view, design.settlement_rules)
    if not any(isinstance(rule, Settlement) for rule in design.settlement_rules.values()):
        # A stored day holds only the solves that uplift asked for, and a later rule may need them.
        view.market_payments()
    return SettledDay(date, cleared, filings, list(view._markets.positions), entries, causes)


def settle_under(
    view: SettlementView, rules: Mapping[str, object]
) -> tuple[list[Entry], dict[str, dict[str, float]]]:
    """The ledger, and each rule's uplift by cause. The rules are by name."""
    entries, causes = [], {}
    for name, rule in rules.items():
        payments = payments_of(view, name, rule)
        entries += entries_of(view, name, rule, payments)
        causes[name] = uplift_by_cause_usd(payments)
    return entries, causes


def settlement_view(
    date: dt.date, day: ClearedDay, filings: Sequence[Filing], design: Design
) -> SettlementView:
    market, registry, positions = day.market, day.market.registry, positions_by_stage(day)
    counts = {
        "thermal": len(market.fleet),
        "renewable": len(registry.capacity_mw),
        "storage": len(market.storage),
        "load": len(registry.load_names),
    }
    mw, prices, available_mw = [], [], []
    for position in positions:
        now, whole_day = position.schedule, np.ones(day.window.periods)
        mw.append(np.vstack([now.output_mw, -registry.by_load(now.served_mw(registry))]))
        at_buses = position.prices.energy[registry.provider_bus]
        prices.append(np.vstack([at_buses, load_usd_per_mwh(day, position)]))
        thermal_mw = np.outer(market.fleet.max_mw, whole_day)
        if position.stage.real_time and day.out_of_service is not None:
            thermal_mw[day.out_of_service] = 0
        storage_mw = np.outer(market.storage.discharge_mw, whole_day)
        available_mw.append(np.vstack([thermal_mw, now.available_mw, storage_mw, -now.demand_mw]))
    filed_mw = on_file_mw(day.window, filings)
    filed_mw[:, counts["renewable"] :] *= -1
    covers = np.zeros((len(filings), day.window.periods), dtype=bool)
    for row, filing in zip(covers, filings, strict=True):
        row[day.window.slice_of(filing.binding)] = True
    rules = uplift_rule(design.uplift), allocation_rule(design.allocation)
    return SettlementView(
        date=date,
        step_h=day.window.step_h,
        participants=(*registry.provider_names, *registry.load_names),
        kinds=np.repeat(list(counts), list(counts.values())),
        owners=(*registry.provider_owners, *[""] * counts["load"]),
        stages=tuple(position.stage.name for position in positions),
        cleared=np.array([position.cleared for position in positions]),
        mw=np.array(mw),
        usd_per_mwh=np.array(prices),
        available_mw=np.array(available_mw),
        gates=tuple(filing.stage for filing in filings),
        gate_h=np.array([x.minute - day.window.start_minute for x in filings]) / HOUR_MINUTES,
        gate_covers=covers,
        _filed_mw=filed_mw,
        _markets=Markets(day, positions, *rules),
    )


def on_file_mw(day: Window, filings: Sequence[Filing]) -> Floats:
    """By gate, forecaster and period of the day. Outside a gate's window, earlier values stand."""
    filed_mw = np.zeros((len(filings), len(filings[0].mw), day.periods))
    for at, filing in enumerate(filings):
        filed_mw[at] = filed_mw[at - 1]
        periods = filed_mw[at, :, day.slice_of(filing.window)]
        mw = np.repeat(filing.mw, filing.window.step_minutes // day.step_minutes, axis=1)
        periods[:] = mw[:, : periods.shape[1]]
    return filed_mw

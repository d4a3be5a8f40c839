"""What a day's markets pay under every rule: reserve, uplift, and the ISO's own accounts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gateclosure.cases.profile import HOUR_MINUTES, Floats
from gateclosure.cases.validation import ISO_ACCOUNTS
from gateclosure.common.errors import InputError
from gateclosure.iso.design.choices import OwnRule
from gateclosure.iso.market.schedule import paid_mw
from gateclosure.settlement import allocation
from gateclosure.settlement.payments import Payment, read_only
from gateclosure.settlement.positions import (
    Netting,
    Position,
    chosen_positions,
    load_basis,
    row_shares,
)
from gateclosure.settlement.uplift import Uplift, paid_usd, shortfalls_usd

# The ISO's account for renewables' forward schedules, if they are paid for delivery alone.
HELD_POSITIONS = "renewable positions"
_RENT, _SURPLUS, _BACKSTOP, _LOSSES, _VIRTUAL_POSITIONS, _HURDLES = ISO_ACCOUNTS
_NOISE_USD = 1e-7


class Markets:
    """A day's markets, with a design's uplift and allocation rules."""

    def __init__(self, positions: Sequence[Position], uplift: Uplift | OwnRule, rule: Any) -> None:
        self.positions, self.uplift, self.allocation = positions, uplift, rule
        self.day, system = positions[0].day, positions[0].day.market.system
        self.has_real_time, self.trader_names = positions[-1].stage.real_time, system.trader_names
        # Whether renewables are paid for delivery alone (NREL section 4.2).
        self.holds_positions = isinstance(uplift, Uplift) and uplift.renewables_real_time_only
        # The schemes of the renewables that have one, by their row among the participants.
        self.support = {at: x for at, x in enumerate(system.support, system.renewables.start) if x}
        # How many periods' deviations offset each other. Herrero's rule takes each alone.
        is_hourly = isinstance(rule, allocation.CappedDeviation)
        self.netted_periods = HOUR_MINUTES // self.day.window.step_minutes if is_hourly else 1
        # Each choice of stages is worked out once, since uplift is most of a settlement's time.
        self._settled: dict[object, list[list[Payment]]] = {}
        names = system.provider_names + system.load_names + system.trader_names
        if self.holds_positions and HELD_POSITIONS in names:
            raise InputError(f"{HELD_POSITIONS!r} is an ISO account; rename that participant")

    def payments(self, stages: tuple[str, ...], netting: Netting) -> list[list[Payment]]:
        """For each stage, all but participants' energy. `netting` is that of the renewables."""
        key = stages, (netting if any(netting.owners) else netting.by_row())
        if key not in self._settled:
            self._settled[key] = list(self._settle(stages, netting))
        return self._settled[key]

    def _settle(self, stages: Sequence[str], netting: Netting) -> Iterator[list[Payment]]:
        positions, units = chosen_positions(self.positions, stages), self.day.market.fleet.names
        shortfalls = shortfalls_usd(self.uplift, positions)
        losses = list(map(allocation.losses_by_cause_usd, positions, shortfalls))
        if isinstance(self.uplift, Uplift) and self.uplift.method == "whole-day":
            # It pays in the last settlement for the losses of all.
            each = shortfalls_usd(Uplift("nrel"), positions)
            losses[-1] = np.sum(list(map(allocation.losses_by_cause_usd, positions, each)), axis=0)
        for position, short_usd, losses_usd in zip(positions, shortfalls, losses, strict=True):
            payments = [*_traders(position, positions[0]), *_own_accounts(position)]
            if self.holds_positions:
                payments.append(_held_positions(position))
            payments += _reserve(position)
            if (uplift_usd := paid_usd(short_usd)).any():
                for why, share in zip(allocation.WHY_PAID, row_shares(losses_usd).T, strict=True):
                    usd = (uplift_usd * share)[:, None]
                    payments.append(Payment("uplift", usd, accounts=units, why=why, unit="$"))
                delivered = positions[-1].schedule
                view = allocation.allocation_view(position, delivered, short_usd, netting)
                payments += allocation.uplift_charges(self.allocation, view)
            yield list(_booked(payments, position.stage.name))


def _booked(payments: Sequence[Payment], stage: str) -> Iterator[Payment]:
    """The payments that move money, made read-only because every rule is given the same ones."""
    for x in payments:
        # A rate on deviation stands even if nobody deviates, for a price taker who would.
        if np.any(x.rate) and (x.quantity.any() or x.why == allocation.DEVIATION):
            x = replace(x, quantity=read_only(x.quantity), rate=read_only(x.rate))
            yield replace(x, accounts=tuple(x.accounts or ()), stage=stage, balanced_by=None)


def _to_account(account: str, usd: Floats, why: str) -> Payment:
    """One of the ISO's accounts receives the sum of some rows of dollars."""
    return Payment("energy", usd.sum(axis=0, keepdims=True), accounts=[account], why=why, unit="$")


def _traders(position: Position, first: Position) -> Iterator[Payment]:
    """The first settlement pays for a virtual position, and real time closes it out.

    Intraday stages clear without virtual bids, so the ISO holds the positions in between.
    """
    system, step_h = position.day.market.system, position.day.window.step_h
    sign, price = int(position is first) - int(position.stage.real_time), position.prices.energy
    paid_mwh = sign * first.schedule.virtual_mw * step_h
    for bus in np.flatnonzero(paid_mwh.any(axis=(0, 2))):
        why = f"virtual energy at {system.network.buses[bus].name}"
        yield Payment("energy", paid_mwh[:, bus], price[bus], accounts=system.trader_names, why=why)
    moved_mwh = (position.schedule.virtual_mw - position.before.virtual_mw) * step_h
    held_usd = (moved_mwh - paid_mwh).sum(axis=0) * price
    yield _to_account(_VIRTUAL_POSITIONS, held_usd, "the ISO held traders' positions")


def _own_accounts(position: Position) -> Iterator[Payment]:
    """The energy payments that balance those of the participants."""
    system, step_h = position.day.market.system, position.day.window.step_h
    now, before, network = position.schedule, position.before, system.network
    price, loss_price = position.prices.energy * step_h, position.prices.loss * step_h

    bought_mw = now.served_mw(system) - before.served_mw(system)
    usd = system.by_load(bought_mw) * position.load_usd_per_mwh * step_h
    usd -= system.by_load(bought_mw * price[system.point_bus])
    usd[np.abs(usd) < _NOISE_USD] = 0
    why = "demand was given up at buses whose price is not its mean price"
    yield Payment("energy", usd, accounts=system.load_names, why=why, unit="$")

    # Rent is worked out from the flows, so the ledger balances only if every bus does.
    added_mw, links = now.flow_mw - before.flow_mw, slice(len(network.lines), None)
    spread, loss_spread = (x[network.to_bus] - x[network.from_bus] for x in (price, loss_price))
    rent_usd, for_losses_usd = added_mw * (spread - loss_spread), added_mw * loss_spread
    lost_mw = network.link_loss_mw(now.flow_mw[links]) - network.link_loss_mw(before.flow_mw[links])
    hurdles_usd = network.hurdle_usd_per_h(now.flow_mw) - network.hurdle_usd_per_h(before.flow_mw)
    hurdles_usd = hurdles_usd[None] * step_h
    why = "each branch's flow times the price difference across it"
    if len(network.costly_links):
        why += ", less links' losses and hurdle rates"
    yield _to_account(_RENT, np.vstack([rent_usd, -lost_mw * price, -hurdles_usd]), why)
    usd = (before.surplus_mw - now.surplus_mw) * price
    yield _to_account(_SURPLUS, usd, "energy dumped, at its bus's price")
    usd = (now.backstop_mw - before.backstop_mw) * price
    yield _to_account(_BACKSTOP, usd, "energy from outside the fleet, at its bus's price")
    usd = np.vstack([for_losses_usd, (before.loss_mw - now.loss_mw) * price])
    yield _to_account(_LOSSES, usd, "the loss part of prices, less the cost of the losses")
    yield _to_account(_HURDLES, hurdles_usd, "each link's flow times its hurdle rate")


def _held_positions(position: Position) -> Payment:
    """The ISO gets what renewables' trades earn, and pays them for delivery in real time."""
    system, step_h = position.day.market.system, position.day.window.step_h
    price = position.prices.energy[system.provider_bus[system.renewables]]
    own_usd = position.schedule.renewable_mw * price * step_h * position.stage.real_time
    usd = position.energy_usd[system.renewables] - own_usd
    return _to_account(HELD_POSITIONS, usd, "renewables' forward schedules")


def _reserve(position: Position) -> Iterator[Payment]:
    """The pay for reserve and for the reliability schedule, and what loads are charged for it."""
    market, now, prices = position.day.market, position.schedule, position.prices
    system, step_h, names = market.system, position.day.window.step_h, market.system.provider_names
    added_mwh = (now.reserve_mw - position.before.reserve_mw) * step_h
    for reserve, mwh, price in zip(system.reserves, added_mwh, prices.reserve, strict=True):
        yield Payment("reserve", mwh, price, accounts=names, why=f"reserve {reserve.name!r}")
    if position.opens_day and system.reliability is not None:
        mwh, price = paid_mw(market, now) * step_h, prices.reliability[system.provider_bus]
        yield Payment("reserve", mwh, price, accounts=names, why="the reliability schedule")
    mwh = load_basis(system.by_load(now.served_mw(system))) * step_h
    rate, why = -position.reserve_usd.sum(axis=0) / mwh.sum(axis=0), "reserve, charged on demand"
    yield Payment("reserve", mwh, rate, accounts=system.load_names, why=why)

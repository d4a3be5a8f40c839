"""Explains a stored price: its parts, the resources that set it, and the limits that bind.

Runs store no shadow prices of constraints. Those of flow limits are recovered from the buses'
congestion components, and the rest by comparing offers and limits with the dispatch.
"""

import datetime as dt
from collections.abc import Iterator, Mapping
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

from gateclosure.agents.results.manifest import own_rules, stored_design
from gateclosure.agents.results.stored_day import DayTables, Read, StoredDays
from gateclosure.agents.results.tables import OFFER_CHANGE, labelled
from gateclosure.common.display import Explanation, listed, money
from gateclosure.common.errors import InputError, refuse_unknown, some_names
from gateclosure.iso.design.gates import Window
from gateclosure.iso.pricing.rules import Pricing, pricing_rule
from gateclosure.settlement.positions import NOISE_MW, Position

# Two prices in $/MWh that are nearer than this count as the same.
_SAME_USD = 1e-3
_NOT_UNIQUE = (
    "This price is not unique: the dispatch is at a kink in the cost curve, so other prices would "
    "support it too. The set of prices nearest zero was published."
)
_Row = dict[str, Any]


def parse_time(time: object) -> dt.datetime:
    """Read a time as a user gives it, which is in the case's standard time and has no zone."""
    try:
        parsed = time if isinstance(time, dt.datetime) else dt.datetime.fromisoformat(str(time))
    except ValueError:
        raise InputError(f"a time is written as 2020-01-31T14:05, not {time!r}") from None
    if parsed.tzinfo is not None:
        raise InputError(f"times are in the case's standard time; leave out the zone of {time}")
    return parsed


def why_price(
    manifest: Mapping[str, Any], read: Read, bus: str, time: dt.datetime, stage: str | None
) -> Explanation:
    """Explain the price of energy at a bus, in the period that holds `time`."""
    design = stored_design(manifest)
    day, tables = StoredDays(design).read(time.date(), read)
    stage = day.stages[-1] if stage is None else stage
    refuse_unknown("settled stage", [stage], day.stages)
    position = day._markets.positions[day.stages.index(stage)]
    buses = [row.name for row in position.day.market.system.network.buses]
    refuse_unknown("bus", [bus], buses)
    midnight, minute = dt.datetime.combine(time.date(), dt.time()), 60 * time.hour + time.minute

    def shown(minute: int) -> str:
        return (midnight + dt.timedelta(minutes=minute)).isoformat(timespec="minutes")

    first, end, _ = position.clearing.gate.binding.span
    if not first <= minute < end:
        span = f"from {shown(first)} to {shown(end)}"
        raise InputError(f"stage {stage!r} has no price for {shown(minute)}; it cleared {span}")
    period, rule = _Period(position, tables, minute, buses.index(bus)), pricing_rule(design.pricing)
    assert isinstance(rule, Pricing)
    start, found = shown(period.window.start_minute), period.explain(rule, own_rules(manifest))
    result = Explanation(bus=bus, time=start, stage=stage, **found)
    parts = [(x["usd_per_mwh"], f"{x['part']}: {x['why']}") for x in found["parts"]]
    lines = [f"The price at {bus} for {start}, in {stage}: {money(found['price'])}/MWh"]
    lines += listed("Its parts", parts)
    lines += listed("Marginal", [(x["offer_usd_per_mwh"], x["why"]) for x in found["marginal"]])
    lines += listed("What binds", [(x["usd_per_mwh"], x["why"]) for x in found["binding"]])
    result.text = "\n".join([*lines, "", *found["notes"]]).rstrip()
    return result


def _part(kind: str, usd_per_mwh: float, why: str) -> _Row:
    return {"part": kind, "usd_per_mwh": float(usd_per_mwh), "why": why}


def _binding(kind: str, name: str, usd_per_mwh: float, why: str) -> _Row:
    return {"kind": kind, "name": name, "usd_per_mwh": float(usd_per_mwh), "why": why}


def _marginal(name: str, offer_usd_per_mwh: float | None, why: str) -> _Row:
    offer = None if offer_usd_per_mwh is None else float(offer_usd_per_mwh)
    return {"resource": name, "offer_usd_per_mwh": offer, "why": why}


class _Period:
    """One period of one stage, seen from one bus. Its arrays have no axis of time."""

    def __init__(self, position: Position, tables: DayTables, minute: int, bus: int) -> None:
        day, schedule, cleared = position.day, position.schedule, position.clearing.gate.binding
        self.market, self.system, self.fleet = day.market, day.market.system, day.market.fleet
        self.stage, self.bus, step = position.stage, bus, cleared.step_minutes
        self.window = Window(minute // step * step, (minute // step + 1) * step, step)
        # A position's columns are the day's shortest periods, of which this one may cover several.
        first, end, _ = day.window.slice_of(self.window).indices(day.window.periods)
        self.now = schedule.map(lambda array: array[..., first])
        self.prices = position.prices.map(lambda array: array[..., first])
        # For the ramps on either side: the thermal units' status and output at the other end, which
        # are NaN after the day, and the reserve awards that share that ramp.
        unknown = np.full(len(self.fleet), np.nan)
        on = np.column_stack([day.state.on, schedule.on, unknown])
        mw = np.column_stack([day.state.output_mw, schedule.thermal_mw, unknown])
        self.before = on[:, first], mw[:, first], self.now.reserve_mw
        next_reserve_mw = schedule.reserve_mw[..., min(end, day.window.periods - 1)]
        self.after = on[:, end + 1], mw[:, end + 1], next_reserve_mw
        ends = [window.end_minute for stage, _, window in tables.gates if stage == self.stage.name]
        self.ends_gate = self.window.end_minute in ends
        # By provider: how far its offer in this stage differed from the one in `market`.
        providers = labelled(self.system.provider_names)
        changes = tables.quantity(self.stage.name, OFFER_CHANGE, providers, cleared)
        self.offer_change_usd_per_mwh = changes[:, cleared.slice_of(self.window).start]

        network = self.system.network
        link_mw = self.now.flow_mw[len(network.lines) :]
        forward_mw = network.link_forward_mw.least(self.window)[:, 0]
        reverse_mw = network.link_reverse_mw.least(self.window)[:, 0]
        self.full_links = np.minimum(forward_mw - link_mw, reverse_mw + link_mw) < NOISE_MW
        has_room = ~self.full_links
        # A link with losses or a hurdle rate ties two prices together only while it flows.
        has_room[network.costly_links] &= np.abs(link_mw[network.costly_links]) > NOISE_MW
        joins = np.append(np.ones(len(network.lines), dtype=bool), has_room)
        edges = np.ones(joins.sum()), (network.from_bus[joins], network.to_bus[joins])
        _, area = connected_components(sparse.coo_array(edges, (len(network.buses),) * 2), False)
        # By bus: whether lines, and links with room, join it to this one.
        self.reached = area == area[bus]

    def explain(self, rule: Pricing, own_rules: Mapping[str, str]) -> dict[str, Any]:
        """The keys of an explanation. `own_rules` names those of the run's that are the user's."""
        prices, own_rule = self.prices, own_rules.get("pricing")
        price, loss = float(prices.energy[self.bus]), float(prices.loss[self.bus])
        is_lmp = not (own_rule or rule.applies_to(self.stage.name))
        marginal, binding = self.price_setters(is_lmp)
        if np.isnan(prices.congestion[self.bus]):
            why = f"your own pricing rule, {own_rule}, set it, and did not say what is congestion"
            parts, marginal = [_part("energy", price, why)], []
        else:
            lines, congestion = self.congestion()
            energy = price - loss - sum(part["usd_per_mwh"] for part in congestion)
            why = "the price without congestion and losses"
            if marginal:
                why += f". At the margin: {some_names([row['resource'] for row in marginal])}"
            lost = f"the energy part times a loss factor of {loss / (energy or np.inf):z.2%}"
            parts = [_part("energy", energy, why), *congestion, _part("loss", loss, lost)]
            binding = [*lines, *binding]
        unique = not prices.energy_not_unique[self.bus]
        notes = [] if unique else [_NOT_UNIQUE]
        if not (is_lmp or own_rule):
            notes.append(self.pricing_run_note(rule))
        if (cap := rule.scarcity_usd_per_mwh) is not None:
            notes.append(f"Lost load is priced at {money(cap)}/MWh, which caps prices.")
        lists = {"parts": parts, "marginal": marginal, "binding": binding, "notes": notes}
        return {"price": price, "unique": unique, **lists}

    def congestion(self) -> tuple[list[_Row], list[_Row]]:
        """The flow limits that bind, and their parts of this bus's price."""
        limits, congestion = self.system.flow_limits, self.prices.congestion
        every = np.arange(limits.count)
        flow_mw = limits.weights(every) @ self.now.flow_mw if limits.can_bind else np.zeros(0)
        # By direction and limit.
        over_mw = [flow_mw, -flow_mw] - limits.most_mw(every[: len(flow_mw)], self.window)[..., 0]
        full, known = np.flatnonzero(over_mw.max(axis=0) > -NOISE_MW), ~np.isnan(congestion)
        bound, parts = [], []
        if len(full):
            # By limit and bus: the MW that a MW drawn at the bus pushes against the limit.
            is_forward = over_mw[0, full] >= over_mw[1, full]
            pushes = np.where(is_forward, -1, 1)[:, None] * limits.shift_factors(full)
            shadow, _, rank, _ = np.linalg.lstsq(pushes.T[known], congestion[known], rcond=1e-9)
            if shadow.min() < -_SAME_USD:
                shadow = nnls(pushes.T[known], congestion[known])[0]
            doubt = "; other splits among these limits give the same prices" * int(rank < len(full))
            for limit, usd, push in zip(full, shadow, pushes[:, self.bus], strict=True):
                label, mw = limits.label(int(limit)), over_mw[:, limit].max()
                state = f"{mw:,.1f} MW over its limit" if mw > NOISE_MW else "full"
                if usd > _SAME_USD:
                    why = f"{label} is {state}, at {abs(flow_mw[limit]):,.1f} MW{doubt}"
                    bound.append(_binding("line", label, usd, why))
                if min(usd, abs(usd * push)) > _SAME_USD:
                    why = f"{label} is {state}: shadow price {money(usd)} x shift factor {push:.4f}"
                    parts.append(_part("congestion", usd * push, why))
        if abs(left := congestion[self.bus] - sum(x["usd_per_mwh"] for x in parts)) > _SAME_USD:
            why = "flow limits that bind in the pricing rule's own run, and not in the dispatch"
            parts.append(_part("congestion", left, why))
        return bound, parts or [_part("congestion", 0.0, "no flow limit moves this bus's price")]

    def pricing_run_note(self, rule: Pricing) -> str:
        fleet, now = self.fleet, self.now
        note = (
            f"The {rule.method} rule sets prices in a separate run, where start and no-load costs "
            "can count. That run is not stored, so these lists show only what the dispatch does."
        )
        at_minimum = (now.on > 0) & (fleet.min_mw > 0) & (now.thermal_mw < fleet.min_mw + NOISE_MW)
        if names := list(compress(fleet.names, at_minimum & (fleet.notice_h <= rule.max_notice_h))):
            note += f" It may relax these units that run at their minimum: {some_names(names, 8)}."
        return note

    def price_setters(self, is_lmp: bool) -> tuple[list[_Row], list[_Row]]:
        """The marginal resources, and every binding limit but those of lines.

        `is_lmp` says that the prices are the dispatch's own marginal costs.
        """
        exact, indirect, held, penalties = [*self.other_offers()], [], [], [*self.penalties()]
        for row, offer, price, way in self.thermal_offers():
            name, gap_usd = self.fleet.names[row], way * (price - offer)
            why = f"{name} offers {money(offer)}"
            if abs(gap_usd) < _SAME_USD:
                exact.append(_marginal(name, offer, f"{why}, the price at its bus"))
            elif (limit := self.limit(row, way, gap_usd)) or is_lmp:
                kind, text = limit or self.unseen_limit(row, way)
                why += f", and at {money(price)} would produce {'more' if way > 0 else 'less'}"
                held.append(_binding(kind, name, gap_usd, f"{why} but for {text}"))
                indirect.append(_marginal(name, offer, held[-1]["why"]))
        exact += [_marginal(x["name"], x["usd_per_mwh"], x["why"]) for x in penalties]
        marginal = [*exact, *self.stores_and_traders(has_rival=bool(exact))]
        if is_lmp and not marginal:
            # With no offer at the price, it is an offer plus what that unit gives up elsewhere.
            marginal = indirect
        return marginal, [*self.links(), *held, *self.reserves(), *penalties]

    def thermal_offers(self) -> Iterator[tuple[int, float, float, int]]:
        """Each unit at the margin or out of merit: its row, offer and price, and its way to move.

        The way is 1 if the price pays it to produce more, and -1 if it pays it to produce less.
        """
        fleet, buses = self.fleet, self.system.provider_bus[self.system.thermal]
        added = fleet.added_usd_per_mwh.mean(self.window)[:, 0]
        most_mw = fleet.available_mw.least(self.window)[:, 0]
        for row in np.flatnonzero((self.now.on > 0) & self.reached[buses]).tolist():
            mw, price = self.now.thermal_mw[row], float(self.prices.energy[buses[row]])
            ends_mw, offers = np.transpose(fleet.units[row].energy_blocks)
            offers = offers + added[row] + self.offer_change_usd_per_mwh[row]
            blocks = np.searchsorted(ends_mw, [mw - NOISE_MW, mw + NOISE_MW])
            last, following = offers.take(blocks, mode="clip").tolist()
            if mw < most_mw[row] - NOISE_MW and following < price + _SAME_USD:
                yield row, following, price, 1
            elif mw > fleet.min_mw[row] + NOISE_MW and last > price - _SAME_USD:
                yield row, last, price, -1

    def limit(self, row: int, way: int, gap_usd: float) -> tuple[str, str] | None:
        """What keeps a unit from moving up (1) or down (-1): its kind, and a phrase.

        A limit whose price equals the gap between the unit's offer and its price is the only one.
        """
        system, found = self.system, [("ramp", text) for text in self.ramps(row, way)]
        margins = self.prices.reserve - self.market.reserve_usd_per_mwh[:, row]
        for x, mw, usd in zip(system.reserves, self.now.reserve_mw[:, row], margins, strict=True):
            if (x.direction == "up") == (way > 0) and mw > NOISE_MW and usd > _SAME_USD:
                text = f"the {mw:,.1f} MW of {x.name!r} that it holds, worth {money(usd)}"
                if abs(usd - gap_usd) < _SAME_USD:
                    return "reserve", text
                found.append(("reserve", text))
        if row in self.fleet.energy_limited and way > 0:
            found.append(("energy limit", "its limit on the day's energy"))
        if system.carbon_cap_t < np.inf and self.fleet.co2_t_per_mwh[row] and way > 0:
            found.append(("carbon cap", "the cap on carbon"))
        usd = self.prices.reliability[system.provider_bus[row]]
        if self.now.reliability_mw.any() and way < 0 and abs(usd - gap_usd) < _SAME_USD:
            return "reliability", f"the reliability price of {money(usd)} that its output earns"
        return (found[0][0], " and ".join(text for _, text in found)) if found else None

    def unseen_limit(self, row: int, way: int) -> tuple[str, str]:
        """With no limit in sight, it may be the ramp towards periods that were not stored."""
        fleet, is_service = self.fleet, [bool(x.service) for x in self.system.reserves]
        most_mw = (fleet.ramp_down_mw if way > 0 else fleet.ramp_up_mw)(self.window.step_h)[row]
        # A service has limits of its own.
        serves = self.now.reserve_mw[is_service, row].sum() > NOISE_MW
        ahead = ["where this gate expected it next"] if self.stage.look_ahead_h else []
        if self.stage.real_time and way > 0:
            ahead.append("a scheduled stop")
        if serves or most_mw >= fleet.range_mw[row] or not (self.ends_gate and ahead):
            return "unknown", "a limit that the stored results do not show"
        return "ramp", f"its ramp of {most_mw:,.4g} MW on the way to {' or to '.join(ahead)}"

    def ramps(self, row: int, way: int) -> Iterator[str]:
        """A phrase for each ramp limit that keeps a unit from moving up (1) or down (-1)."""
        fleet, mw, step_h = self.fleet, self.now.thermal_mw[row], self.window.step_h
        for (on, other_mw, reserve_mw), is_up, switch_mw, when in (
            (self.before, way > 0, fleet.first_step_mw, "from the period before"),
            (self.after, way < 0, fleet.last_step_mw, "into the next period"),
        ):
            # The part of the period's ramp that the unit's reserve awards take.
            kept_mw = 0.0
            for x, held_mw in zip(self.system.reserves, reserve_mw[:, row], strict=True):
                is_quick = (x.response_minutes or 60) <= self.window.step_minutes
                if (x.direction == "up") == is_up:
                    kept_mw += held_mw * (x.ramp_share * step_h if x.service else is_quick)
            most_mw = (fleet.ramp_up_mw_per_h if is_up else fleet.ramp_down_mw_per_h)[row] * step_h
            left_mw = most_mw - way * (mw - other_mw[row])
            room_mw = switch_mw(step_h)[row] + fleet.min_mw[row] - mw - kept_mw
            if on[row] > 0 and min(left_mw, abs(left_mw - kept_mw)) < NOISE_MW:
                shared = f", of which reserve takes {kept_mw:,.1f}" if left_mw >= NOISE_MW else ""
                yield f"its ramp of {most_mw:,.4g} MW {when}{shared}"
            elif on[row] == 0 and way > 0 and room_mw < NOISE_MW:
                yield "its limit in the period when it starts or stops"

    def other_offers(self) -> Iterator[_Row]:
        """The renewables, demand bids and backstop supply whose offer equals the price."""
        system, now, rows = self.system, self.now, self.system.renewables
        price = np.where(self.reached, self.prices.energy, np.nan)
        offers = self.market.renewables.usd_per_mwh(self.window)[:, 0]
        offers = offers + self.offer_change_usd_per_mwh[rows]
        gaps = offers - self.stage.curtailment_usd_per_mwh - price[system.provider_bus[rows]]
        may_give_way = (now.available_mw > NOISE_MW) & ~system.must_take
        for at in np.flatnonzero(may_give_way & (np.abs(gaps) < _SAME_USD)):
            name, mw = system.provider_names[rows][at], now.available_mw[at] - now.renewable_mw[at]
            why = f"{name} offers {money(offers[at])}, and is curtailed by {max(mw, 0):,.1f} MW"
            yield _marginal(name, offers[at], why)
        bids = self.market.demand_bids
        is_same = np.abs(bids.usd_per_mwh - price[system.point_bus[bids.point]]) < _SAME_USD
        names = np.array(system.load_names)[system.point_load[bids.point[is_same]]].tolist()
        for name, usd in dict.fromkeys(zip(names, bids.usd_per_mwh[is_same], strict=True)):
            yield _marginal(name, usd, f"{name} gives up demand at its bid of {money(usd)}")
        for _, usd in self.stage.backstop_usd_per_mwh:
            if (np.abs(price[system.point_bus] - usd) < _SAME_USD).any():
                yield _marginal("backstop supply", usd, f"supply from outside costs {money(usd)}")

    def stores_and_traders(self, *, has_rival: bool) -> Iterator[_Row]:
        """Storage that is between its limits, and traders, whose bids are not stored."""
        system, stores, now = self.system, self.market.storage, self.now
        room_mwh = np.minimum(now.stored_mwh - stores.min_mwh, stores.capacity_mwh - now.stored_mwh)
        may_set = self.reached[system.provider_bus[system.storage]]
        reserve_mw = now.reserve_mw[:, system.storage]
        for row in np.flatnonzero(may_set & ((room_mwh > NOISE_MW) | (not has_rival))):
            for verb, mw, most_mw in (
                ("charges", now.charge_mw[row], stores.charge_mw[row]),
                ("discharges", now.discharge_mw[row], stores.discharge_mw[row]),
            ):
                if NOISE_MW < mw < most_mw - reserve_mw[:, row].sum() - NOISE_MW:
                    why = f"{verb} {mw:,.1f} MW, at what its energy is worth in other periods"
                    yield _marginal(stores.names[row], None, f"{stores.names[row]} {why}")
        for name, mw in zip(system.trader_names, now.virtual_mw, strict=True):
            if not has_rival and np.abs(mw[self.reached]).max() > NOISE_MW:
                yield _marginal(name, None, f"{name} has a virtual bid, which may set the price")

    def links(self) -> Iterator[_Row]:
        """The links that are full, or costly, and have different prices at their ends."""
        network = self.system.network
        for at in np.union1d(np.flatnonzero(self.full_links), network.costly_links):
            link, mw = network.links[at], abs(self.now.flow_mw[len(network.lines) + at])
            ends, label = network.indices([link.from_bus, link.to_bus]), f"link {link.name!r}"
            why = f"{label} {'is full, at' if self.full_links[at] else 'carries'} {mw:,.1f} MW"
            if link.efficiency < 1:
                why += f", and loses {1 - link.efficiency:.1%} of its flow"
            if link.hurdle_usd_per_mwh:
                why += f", with a hurdle rate of {money(link.hurdle_usd_per_mwh)}"
            if self.reached[ends].any() and (usd := np.ptp(self.prices.energy[ends])) > _SAME_USD:
                yield _binding("link", label, usd, why)

    def reserves(self) -> Iterator[_Row]:
        for at in self.system.products_of(self.stage):
            reserve, name = self.system.reserves[at], self.system.reserves[at].name
            short_mw, needed_mw = self.now.shortage_mw[at], self.now.requirement_mw[at]
            if short_mw > NOISE_MW:
                passed = sum(short_mw > x * needed_mw + NOISE_MW for x, _ in reserve.shortage_steps)
                _, usd = reserve.shortage_curve[passed]
                why = f"{name!r} is {short_mw:,.1f} MW short of its {needed_mw:,.1f} MW"
                yield _binding("reserve step", name, usd, f"{why}, at a penalty of {money(usd)}")
            elif (usd := self.prices.reserve[at]) > _SAME_USD:
                why = f"{name!r} is held at its requirement of {needed_mw:,.1f} MW"
                yield _binding("reserve", name, usd, why)

    def penalties(self) -> Iterator[_Row]:
        if (mw := self.now.unserved_mw[self.reached[self.system.point_bus]].sum()) > NOISE_MW:
            usd = self.system.lost_load_usd_per_mwh
            yield _binding("penalty", "lost load", usd, f"{mw:,.1f} MW of load is shed")
        if (mw := self.now.surplus_mw[self.reached].sum()) > NOISE_MW:
            usd = -self.system.surplus_usd_per_mwh
            yield _binding("penalty", "surplus", usd, f"{mw:,.1f} MW of surplus energy is dumped")

"""Reserve awards, requirements and response times: Herrero (A.3), CAISO 4.9 to 4.13.

The last part has what regulation, spinning and non-spinning reserve and flexible ramp ask of a
thermal unit.

As printed, CAISO 4.12 asks a unit that starts to have been above its minimum the hour before, so
that none could start. We count its flexible ramp from its minimum. The section's economic and
capacity limits are the offered `min_mw` and `max_mw`, and ramp rates do not vary with output.
`ramp_share` is the paper's alpha, beta or gamma. Shorter steps scale it with the ramp, and a
window's first period counts its own award twice.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from gateclosure.cases.grid import CASCADE, FLEXIBLE_RAMP, cascade_rank
from gateclosure.cases.profile import HOUR_MINUTES, Flags, Floats, Ints
from gateclosure.iso.formulation.builder import (
    Builder,
    ConstraintGroup,
    Fields,
    Tie,
    Values,
    Vector,
    membership,
    spread,
)
from gateclosure.iso.market.fleet import Fleet, whole_steps
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.system import System


class Awards:
    """A variable for each product that the stage buys and each provider eligible for it."""

    def __init__(self, b: Builder) -> None:
        self._b = b
        system = b.system
        self.products = np.array(system.products_of(b.stage), dtype=np.int64)
        self.product, self.provider = system.possible_awards(b.stage)
        reserves = [system.reserves[index] for index in self.product]
        self._direction = np.array([reserve.direction for reserve in reserves], dtype=str)
        self.minutes = np.array([reserve.response_minutes or HOUR_MINUTES for reserve in reserves])
        self._is_timed = np.array([bool(reserve.response_minutes) for reserve in reserves], bool)
        self.service = np.array([reserve.service for reserve in reserves], dtype=str)
        self.ramp_share = np.array([reserve.ramp_share for reserve in reserves])

    def add(self) -> None:
        if len(self.product):
            self._add_awards()
        if len(self.products):
            self._add_requirements()

    def of(self, providers: slice, direction: str) -> Vector:
        """The capacity that each running provider holds in one direction."""
        return self._mixed(self._totals(providers, direction, np.inf))

    def within_step(self, direction: str) -> Vector:
        """Each thermal unit's awards that come in full out of the period's ramp."""
        counted = (self.service == "") & (self.minutes <= self._b.step_minutes)
        return self.weighted(counted, direction)

    def weighted(self, weights: Floats | Flags, direction: str) -> Vector:
        """Each running thermal unit's awards in one direction, with a weight for each award."""
        return self._mixed(self._matrix(self._b.system.thermal, weights, direction))

    def holders(self, weights: Floats | Flags, direction: str) -> Flags:
        """Which thermal units may hold an award that has a weight, in one direction."""
        held: Flags = self._matrix(self._b.system.thermal, weights, direction).sum(axis=1) > 0
        return held

    def with_offline(self) -> Vector:
        """Every award, whether its provider is running or not."""
        b = self._b
        return b["awards"] + b["offline_awards"] if "offline_awards" in b else b["awards"]

    def shortage(self) -> Vector:
        """By product that the stage buys, over all steps of its demand curve."""
        b = self._b
        if "shortage_steps" not in b:
            return b["shortage"]
        row, _, _ = _shortage_steps(b.system, self.products)
        return b["shortage"] + b.total(row, len(self.products), b["shortage_steps"])

    def held_by(self, providers: slice, direction: str) -> Flags:
        """Which of these providers may hold capacity in one direction."""
        held: Flags = self._totals(providers, direction, np.inf).sum(axis=1) > 0
        return held

    def any_slower_than(self, minutes: float) -> bool:
        """An ancillary service counts too, as it takes only a share of the period's ramp."""
        slower = np.where(self.service == "", self.minutes > minutes, self.service != FLEXIBLE_RAMP)
        return bool(((self._direction == "up") & slower).any())

    def _totals(self, providers: slice, direction: str, within_minutes: float) -> Any:
        counted = (self.minutes <= within_minutes) & (self.service != FLEXIBLE_RAMP)
        return self._matrix(providers, counted, direction)

    def _matrix(self, providers: slice, weights: Floats | Flags, direction: str) -> Any:
        counted = np.where(self._direction == direction, weights, 0.0)
        first, end, _ = providers.indices(len(self._b.system.provider_names))
        (awards,) = np.nonzero(counted * (first <= self.provider) * (self.provider < end))
        entries = (counted[awards], (self.provider[awards] - first, awards))
        return sparse.csr_array(entries, shape=(end - first, len(counted)))

    def _mixed(self, totals: Any) -> Vector:
        if not len(self.product):
            return np.zeros(totals.shape[0] * self._b.periods)
        return self._b.mix(totals, self._b["awards"])

    def _add_awards(self) -> None:
        b, fleet, thermal = self._b, self._b.fleet, self._b.system.thermal
        stores = b.market.storage
        size_mw = np.concatenate([fleet.max_mw, b.system.capacity_mw, stores.discharge_mw])
        # Without a stated response time, an hourly stage's own ramp rows are the only limit.
        timed = self._is_timed | (b.step_minutes < HOUR_MINUTES)
        timed &= self.service != FLEXIBLE_RAMP
        upper_mw = np.full(len(self.product), np.inf)
        shared_limits = []
        for direction, ramp in (("up", fleet.ramp_up_mw), ("down", fleet.ramp_down_mw)):
            for minutes in np.unique(self.minutes[timed & (self._direction == direction)]):
                reach_mw = ramp(minutes / HOUR_MINUTES)
                totals = self._totals(thermal, direction, minutes)
                awards, units = totals.T.nonzero()
                upper_mw[awards] = np.minimum(upper_mw[awards], reach_mw[units])
                # A slower product shares its reach with the faster ones.
                # A service has no other row that scales it with `on`, which tightens the LP.
                several = totals.sum(axis=1) > 1
                shared = several | self.holders(self.service != "", direction)
                shared &= reach_mw < fleet.range_mw
                shared_limits.append((f"{direction}_within_{minutes:g}", totals, reach_mw, shared))

        def previous_mw(problem: StageProblem) -> Floats:
            if problem.previous is None:
                return np.zeros(len(self.product))
            return problem.previous.reserve_mw[self.product, self.provider]

        def most_mw(problem: StageProblem) -> Floats:
            """The rows say as much, but the simplex method is quicker with bounds."""
            able = np.ones((len(size_mw), b.periods), dtype=bool)
            able[thermal] = problem.limits.may_be_on
            able[b.system.renewables] = problem.available_mw > problem.minimum_mw
            return np.where(able[self.provider], upper_mw[:, None], 0.0)

        usd = b.market.reserve_usd_per_mwh[self.product, self.provider] * b.step_h
        tie = Tie(size_mw[self.provider], previous_mw)
        awards = b.variable("awards", len(self.product), upper=most_mw, usd=usd, tie=tie)
        non_spinning = self.service == "non-spinning"
        _add_offline_awards(b, self.provider, non_spinning, self.minutes, usd, tie)
        for name, totals, reach_mw, shared in shared_limits:
            if shared.any():
                # CAISO 4.11: the awards due within some minutes <= the ramp in that time * u
                b.at_most(name, b.mix(totals, awards), b.scale(reach_mw, b["on"]), shared)

    def _add_requirements(self) -> None:
        b, count = self._b, len(self.products)
        prices = [b.system.reserves[index].shortage_usd_per_mwh for index in self.products]

        def required_mw(problem: StageProblem) -> Floats:
            return problem.requirement_mw[self.products]

        # The equality bounds it. A bound of its own would let a total shortage have any price.
        covered = b.slack("shortage", count, prices, tie=Tie(required_mw))
        row, width, usd_per_mwh = _shortage_steps(b.system, self.products)
        if len(row):

            def width_mw(problem: StageProblem) -> Floats:
                return width[:, None] * required_mw(problem)[row]

            b.slack("shortage_steps", len(row), usd_per_mwh, width_mw, Tie(width_mw))
            covered = self.shortage()
        if len(self.product):
            award_row = np.searchsorted(self.products, self.product)
            covered = covered + b.total(award_row, count, self.with_offline())
        if (steps := self._cascade()).size:
            # Passing an award down is free, so a higher service's price is never below a lower's.
            passed = b.variable(
                "passed_down",
                steps.shape[1],
                # Never reached, but sifting needs a bound.
                upper=lambda problem: required_mw(problem).sum(axis=0, keepdims=True) + 1,
                tie=Tie(1.0),
            )
            covered = covered + b.mix(steps, passed)
        # Herrero (A.3): the sum of r+ >= the requirement. With the cascade of CAISO 4.9, ours is
        #     awards + shortage + passed down from above - passed on down = requirement
        # It is an equality, so that nobody is awarded reserve that is not needed.
        b.equal("reserve_requirement", covered, b.given("requirement", count, required_mw))
        of_all = np.eye(len(b.system.reserves))[:, self.products]
        b.price("reserve", "reserve_requirement", lambda duals, _: of_all @ duals)

    def _cascade(self) -> Floats:
        """A column for each step down: -1 at the higher product and 1 at the next below it."""
        reserves = [self._b.system.reserves[index] for index in self.products]
        chains: dict[frozenset[str], list[int]] = {}
        rows = [at for at, r in enumerate(reserves) if r.service in CASCADE and r.direction == "up"]
        for row in sorted(rows, key=lambda row: cascade_rank(reserves[row])):
            chains.setdefault(frozenset(reserves[row].zones), []).append(row)
        each = np.eye(len(reserves))
        steps = [each[low] - each[high] for rows in chains.values() for high, low in pairwise(rows)]
        return np.array(steps).T


def _add_offline_awards(
    b: Builder, provider: Ints, non_spinning: Flags, minutes: Floats, usd: Floats, tie: Tie
) -> None:
    """Add the non-spinning reserve of units that are off. Each array has a row for each award."""
    fleet = b.fleet
    possible = non_spinning & (provider < len(fleet))
    notice_h = fleet.notice_h[provider[possible]]
    possible[possible] = minutes[possible] / HOUR_MINUTES > notice_h - 1e-6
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
        # CAISO 4.12: offline non-spinning reserve <= Pmin + the ramp after its start-up
        # Ours: the right side is times (1 - u - the stops within the minimum down time).
        b.at_most(
            f"offline_reach_within_{within:g}",
            b.mix(membership(unit, len(fleet)) @ counted, offline),
            b.scale(mw, 1 - b["on"] - resting),
            np.isin(np.arange(len(fleet)), provider[possible & (minutes == within)]),
        )


def _reach_mw(fleet: Fleet, minutes: float) -> Floats:
    """What a unit that is off can give in time. It starts at its minimum, and then ramps."""
    spare_h = minutes / HOUR_MINUTES - fleet.notice_h
    climb_mw = np.where(spare_h > 1e-6, fleet.ramp_up_mw_per_h, 0) * np.maximum(spare_h, 0)
    reach_mw = fleet.min_mw + np.minimum(climb_mw, fleet.range_mw)
    held_mw: Floats = np.minimum(reach_mw, fleet.reserve_share * fleet.max_mw)
    return held_mw


def _shortage_steps(system: System, products: Ints) -> tuple[Ints, Floats, Floats]:
    """For each step below the full price: its product's row, its share and its $/MWh."""
    steps = [
        (row, share - before, usd_per_mwh)
        for row, product in enumerate(products)
        for (before, _), (share, usd_per_mwh) in pairwise(
            [(0.0, 0.0), *system.reserves[product].shortage_steps]
        )
    ]
    rows, widths, prices = np.reshape(steps, (-1, 3)).T
    return rows.astype(np.int64), widths, prices


def _read(problem: StageProblem, value: Values, known: Fields) -> Fields:
    system = problem.market.system
    products = np.array(system.products_of(problem.gate.stage), dtype=np.int64)
    product, provider = system.possible_awards(problem.gate.stage)
    reserve_mw = np.zeros((*system.eligible.shape, problem.gate.window.periods))
    reserve_mw[product, provider] = value("awards")
    if len(offline_mw := value("offline_awards")):
        reserve_mw[product, provider] += offline_mw
    shortage_mw = spread(value("shortage"), products, len(system.reserves))
    stepped = products[_shortage_steps(system, products)[0]]
    shortage_mw += spread(value("shortage_steps"), stepped, len(system.reserves))
    required_mw = problem.requirement_mw.copy()
    return {"reserve_mw": reserve_mw, "requirement_mw": required_mw, "shortage_mw": shortage_mw}


RESERVES = ConstraintGroup(
    lambda b: Awards(b).add(),
    "awards offline_awards shortage shortage_steps passed_down requirement",
    "reserve_requirement",
    read=_read,
)


_DIRECTIONS = ("up", "down")


def _add_limits(b: Builder) -> None:
    """The rows that hold whatever the unit's output."""
    fleet, units, awards = b.fleet, len(b.fleet), Awards(b)
    if not any(awards.service):
        return
    for service in CASCADE:
        offered_mw, own = fleet.service_mw(service), awards.service == service
        for direction in _DIRECTIONS:
            held = awards.weighted(own, direction)
            if service == "non-spinning" and "offline_awards" in b:
                held += b.total(awards.provider.clip(max=units - 1), units, b["offline_awards"])
            limited = awards.holders(own, direction) & np.isfinite(offered_mw)
            most_mw = np.repeat(np.where(limited, offered_mw, 0), b.periods)
            # CAISO 4.10: a service's awards <= the MW that the unit offers of it
            b.at_most(f"{service}_{direction}_offer", held, most_mw, limited)

    flexible = awards.service == FLEXIBLE_RAMP
    if flexible.any():
        hours = awards.minutes[flexible].min() / HOUR_MINUTES
        climb_mw = fleet.ramp_up_mw(hours)
        held_back = b.scale(np.maximum(climb_mw - fleet.start_room_mw, 0), b["start"])
        for direction, reach in (
            ("up", b.scale(climb_mw, b["on"]) - held_back),
            ("down", b.scale(fleet.ramp_down_mw(hours), b["on"])),
        ):
            held = awards.weighted(flexible, direction)
            # CAISO 4.11: flexible ramp <= the ramp in its response time * u
            # Ours: upward, it is also within SU in the period of a start.
            b.at_most(
                f"flexible_{direction}_reach", held, reach, awards.holders(flexible, direction)
            )

    if (narrowed := _narrowed(b, awards)).any():
        regulating = b.variable("regulating", units, upper=narrowed, integer=True, given=~narrowed)
        held = sum(awards.weighted(awards.service == "regulation", side) for side in _DIRECTIONS)
        # CAISO 4.4: a unit that is off is not regulating, so regulating <= u
        b.at_most("regulating_while_on", regulating, b["on"], narrowed)
        # CAISO 4.4: regulation up + regulation down <= R * regulating
        b.at_most("regulation_needs_status", held, b.scale(fleet.range_mw, regulating), narrowed)


def add_service_room(b: Builder, above: Vector, awards: Awards) -> None:
    """The rows that set the awards against one schedule's output above minimum."""
    fleet, thermal = b.fleet, b.system.thermal
    floor, ceiling = awards.of(thermal, "down"), b.scale(fleet.range_mw, b["on"])
    ceiling -= awards.of(thermal, "up")
    if "regulating" in b:
        raised_mw, lowered_mw = _given_up_mw(b)
        floor = floor + b.scale(raised_mw, b["regulating"])
        ceiling -= b.scale(lowered_mw, b["regulating"])
        # CAISO 4.12: r- + (the regulating minimum - Pmin) * regulating <= p
        b.at_most("regulating_floor", floor, above, _narrowed(b, awards))
        # CAISO 4.12: p <= R u - r+ - (Pmax - the regulating maximum) * regulating
        b.at_most("regulating_ceiling", above, ceiling, _narrowed(b, awards))

    rise = above - b.previous(above)
    for direction, move, mw_per_h in (
        ("up", rise - b["highest_before"], fleet.ramp_up_mw_per_h),
        ("down", b["lowest_before"] - rise, fleet.ramp_down_mw_per_h),
    ):
        most_mw = fleet.range_mw * (1 + 2 * awards.ramp_share.max() * b.step_h)
        limited = awards.holders(awards.ramp_share, direction) & (mw_per_h * b.step_h < most_mw)
        if limited.any():
            kept = awards.weighted(awards.ramp_share * b.step_h, direction)
            kept += b.previous(kept) + b.in_first_period(limited, kept)
            reach = b.scale(np.where(limited, mw_per_h, 0) * b.step_h, b["on"] + b["stop"])
            if not fleet.ramps_at_start_and_stop.all():
                switch = b["start" if direction == "up" else "stop"]
                reach += b.scale(most_mw * (1 - fleet.ramps_at_start_and_stop), switch)
            # CAISO 4.13: p(t) - p(t-1) + each service's ramp share * (r+(t-1) + r+(t)) <= RU,
            # and likewise downward. The right side is zero while the unit stays off.
            # Ours: the row is lifted at a start or a stop that the unit's ramp does not limit.
            b.at_most(f"shared_ramp_{direction}", move + kept, reach, limited)

    flexible = awards.service == FLEXIBLE_RAMP
    if flexible.any():
        # Flexible ramp is counted from the period before, or from this one if that is left free.
        before = b.previous(above) + b["lowest_before"]
        before += b.in_first_period(b.structure.free_output, above)
        ceiling += b.scale(fleet.last_step_mw(b.step_h), b["stop"])
        up, down = (awards.weighted(flexible, direction) for direction in _DIRECTIONS)
        # CAISO 4.12: p(t-1) + flexible ramp up <= R u - r+, within any regulating range
        # Ours: SD w is added on the right, so that a unit can stop.
        b.at_most("flexible_headroom", before + up, ceiling, awards.holders(flexible, "up"))
        # CAISO 4.12: r- + flexible ramp down <= p(t-1), within any regulating range
        b.at_most("flexible_footroom", floor + down, before, awards.holders(flexible, "down"))


def _given_up_mw(b: Builder) -> tuple[Floats, Floats]:
    """How far regulating raises each unit's minimum, and lowers its maximum."""
    fleet = b.fleet
    raised_mw = np.maximum(fleet.regulating_min_mw - fleet.min_mw, 0)
    return raised_mw, np.maximum(fleet.max_mw - fleet.regulating_max_mw, 0)


def _narrowed(b: Builder, awards: Awards) -> Flags:
    """The units for which regulating is a decision, since it costs them range."""
    up, down = (awards.holders(awards.service == "regulation", side) for side in _DIRECTIONS)
    return (up | down) & (np.add(*_given_up_mw(b)) > 0)


SERVICES = ConstraintGroup(_add_limits, "regulating", is_on=lambda gate: len(gate.market.fleet))

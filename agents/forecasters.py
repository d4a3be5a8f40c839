"""Producers and loads, whose policies decide at each gate whether to update a forecast."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mesa
import numpy as np
from numpy.typing import ArrayLike

from gateclosure.agents.participants import (
    OpenGate,
    Participant,
    PolicyError,
    ask,
    asks_policy,
    one_for_each,
)
from gateclosure.agents.policies.base import ForecastPolicy, ForecastView
from gateclosure.agents.policies.forecasting import Skill, WithSkill, demand_blocks
from gateclosure.cases.case import Case
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Floats, Profile
from gateclosure.cases.resources import Load, Pairs, Renewable, Support
from gateclosure.common.errors import DataWarning, InputError, some_names
from gateclosure.iso.design.gates import Window
from gateclosure.iso.design.stage import Stage, to_minutes
from gateclosure.iso.market.fleet import RenewableOffer, during, spliced

_NOISE_USD = 1e-9


class Forecaster(Participant):
    """What producers and loads share.

    Attributes:
        capacity_mw: The most that it may file, in MW. A load's is infinite.
        skill: Its `error_factor`, `earlier_h` and `lead_factor`, as `WithSkill` gave them.
        fee_usd_per_day: What that costs it, in $ a day.
        updated: Whether it submitted at the last gate.
    """

    policy: ForecastPolicy

    def __init__(
        self, model: mesa.Model, resource: Renewable | Load, row: int, policy: Any, seed: int
    ) -> None:
        # Skill is read once, here, so that no policy can grant itself more.
        skill = policy if isinstance(policy, WithSkill) else WithSkill(policy=policy)
        super().__init__(model, resource.name, skill.policy, seed)
        self._buy(skill)
        self.capacity_mw: float = getattr(resource, "capacity_mw", np.inf)
        self.updated = False
        self._row, self._resource = row, resource

    @asks_policy
    def submit(self, view: ForecastView) -> ArrayLike | None:
        """Give a market its MW for each period, or None to leave `view.filed_mw` as it is.

        Args:
            view: What it knows at the gate.
        """
        return self.policy.submit(view)

    @asks_policy
    def report(self, view: ForecastView) -> ArrayLike | None:
        """Give its physical forecast in MW, or None, at a gate that only commits units.

        Args:
            view: What it knows at the gate.
        """
        mw: ArrayLike | None = self._ask_policy("report", view)
        return mw

    def _buy(self, given: WithSkill) -> None:
        self.skill = Skill(given.lead_factor, given.earlier_h, given.error_factor)
        self.fee_usd_per_day = given.usd_per_day

    def _take_over(self, policy: Any) -> None:
        if isinstance(policy, WithSkill):
            self._buy(policy)
            policy = policy.policy
        self.policy = policy

    def view(self, open_gate: OpenGate) -> ForecastView:
        """What it knows at a gate. Only the framework calls this."""
        gate = open_gate.gate
        return ForecastView(
            name=self.name,
            stage=gate.stage.name,
            is_day_ahead=gate.opens_day,
            is_real_time=gate.stage.real_time,
            now=open_gate.now,
            lead_h=open_gate.lead_h.copy(),
            step_h=gate.window.step_h,
            forecast_mw=open_gate.forecast_mw[self._row].copy(),
            filed_mw=open_gate.filed_mw[self._row].copy(),
            capacity_mw=self.capacity_mw,
            rng=self._draws,
            date=open_gate.date,
            stages_held=open_gate.stages_held,
            quantiles_mw={x: mw.copy() for x, mw in open_gate.quantiles_mw[self._row].items()},
            market=open_gate.published.view(self.name, open_gate.date),
        )

    def _file(self, open_gate: OpenGate) -> None:
        answer = None
        if open_gate.gate.stage.settled:
            answer = ask(self.submit, self.view(open_gate))
        elif self._answers("report"):
            answer = ask(self.report, self.view(open_gate))
        if answer is None and open_gate.gate.opens_day:
            answer = open_gate.filed_mw[self._row]
        self.updated = answer is not None
        if answer is not None:
            open_gate.submissions.forecasts_mw[self._row] = self._checked(open_gate, answer)

    def _checked(self, open_gate: OpenGate, answer: object) -> Floats:
        try:
            mw = np.array(answer, dtype=float)
        except (TypeError, ValueError):
            raise PolicyError(f"submitted {answer!r}, which is not numbers") from None
        periods = open_gate.gate.window.periods
        if mw.shape != (periods,):
            raise PolicyError(f"submitted shape {mw.shape} for {periods} periods")
        if not (fits := (mw >= 0) & (mw < self.capacity_mw + 1e-6)).all():
            at = fits.argmin()
            raise PolicyError(
                f"submitted {mw[at]:g} MW for period {at + 1}, outside 0 to {self.capacity_mw:g}"
            )
        return mw


class LoadAgent(Forecaster):
    """A load. A subclass may override `submit`, `report`, `bid` and `learn`."""

    @asks_policy
    def bid(self, view: ForecastView) -> Pairs:
        """Bid the demand that it would give up, as blocks of (up to this share, $/MWh).

        Args:
            view: What it knows at the day's first gate.
        """
        blocks: Pairs = self._ask_policy("bid", view, ())
        return blocks

    def _file(self, open_gate: OpenGate) -> None:
        super()._file(open_gate)
        if not (open_gate.gate.opens_day and self._answers("bid")):
            return
        answer = ask(self.bid, self.view(open_gate))
        try:
            blocks = demand_blocks(answer, open_gate.system.lost_load_usd_per_mwh)
        except InputError as error:
            raise PolicyError(f"bid blocks that {error}") from None
        open_gate.submissions.demand_bids[self.name] = blocks


class ProducerAgent(Forecaster):
    """A wind, solar or hydro plant.

    A subclass may override `submit`, `report`, `offer_price` and `learn`.
    """

    _resource: Renewable

    @asks_policy
    def offer_price(self, view: ForecastView) -> ArrayLike | None:
        """Give its offer price in $/MWh, as one number or one for each period.

        None leaves the price on file, which at first is the case's, or else the truthful one.

        Args:
            view: What it knows at the gate.
        """
        usd_per_mwh: ArrayLike | None = self._ask_policy("offer_price", view)
        return usd_per_mwh

    def _file(self, open_gate: OpenGate) -> None:
        super()._file(open_gate)
        gate, unit = open_gate.gate, self._resource
        filed = open_gate.offers.get(self.name)
        offer = filed if isinstance(filed, RenewableOffer) else self._opening_offer(open_gate)
        if self._answers("offer_price"):
            if gate.takes_offers:
                truthful = self._truthful_usd_per_mwh(open_gate, gate.window)
                view = replace(self.view(open_gate), truthful_usd_per_mwh=truthful)
                if (answer := ask(self.offer_price, view)) is not None:
                    offer = self._priced(offer, self._checked_price(open_gate, answer), gate.window)
        elif (
            len(open_gate.cleared) == 1
            and unit.strike_usd_per_mwh is not None
            and unit.offer_usd_per_mwh is None
        ):
            # The contract's reference price has just been published.
            day = open_gate.cleared[0].gate.binding
            offer = self._priced(offer, self._truthful_usd_per_mwh(open_gate, day), day)
        if offer is not filed:
            open_gate.submissions.offers[self.name] = offer
            self._warn_if_dumping_is_cheaper(open_gate, offer)

    def _opening_offer(self, open_gate: OpenGate) -> RenewableOffer:
        unit, floor_usd = self._resource, open_gate.system.offer_floor_usd_per_mwh
        added = unit.added_usd_per_mwh
        cost_usd = unit.energy_usd_per_mwh + (added.mw if added else np.zeros(1))
        if unit.offer_usd_per_mwh is not None:
            if unit.offer_usd_per_mwh < min(floor_usd, cost_usd.min()):
                raise InputError(
                    f"{self.name!r}, offer_usd_per_mwh: {unit.offer_usd_per_mwh:g} is below the "
                    f"design's offer_floor_usd_per_mwh, {floor_usd:g}"
                )
            return RenewableOffer(unit.offer_usd_per_mwh)
        if not (support := Support.of(unit)):
            return RenewableOffer.of(unit)
        usd = support.truthful_usd_per_mwh(cost_usd, floor_usd)
        if added:
            return RenewableOffer(0.0, Profile(usd, added.step_minutes))
        return RenewableOffer(usd.item())

    def _cost_usd_per_mwh(self, window: Window) -> Floats:
        return self._resource.energy_usd_per_mwh + during(self._resource.added_usd_per_mwh, window)

    def _truthful_usd_per_mwh(self, open_gate: OpenGate, window: Window) -> Floats:
        system, support = open_gate.system, Support.of(self._resource)
        cost_usd, floor_usd = self._cost_usd_per_mwh(window), system.offer_floor_usd_per_mwh
        ahead_usd = support.truthful_usd_per_mwh(cost_usd, floor_usd)
        if not open_gate.cleared:
            return ahead_usd
        first, bus = open_gate.cleared[0], system.provider_bus[system.renewables][self._row]
        day = first.gate.binding
        price = Profile(first.prices.energy[bus], day.step_minutes)
        # Look-ahead past midnight is offered as the next day-ahead market will see it.
        start, end = window.start_minute, min(window.end_minute, day.end_minute)
        today = price.between(start - day.start_minute, end - day.start_minute, window.step_minutes)
        later_usd = support.truthful_usd_per_mwh(cost_usd[: len(today)], floor_usd, today)
        return np.concatenate([later_usd, ahead_usd[len(today) :]])

    def _priced(self, offer: RenewableOffer, usd_per_mwh: Floats, window: Window) -> RenewableOffer:
        """The offer with these prices over a window; the offer itself if it has them."""
        added_usd = usd_per_mwh - offer.energy_usd_per_mwh
        if np.abs(added_usd - during(offer.added_usd_per_mwh, window)).max() <= _NOISE_USD:
            return offer
        part, minutes = Profile(added_usd, window.step_minutes), self._resource.forecast_mw.minutes
        added = spliced(offer.added_usd_per_mwh, part, window.start_minute, minutes)
        return replace(offer, added_usd_per_mwh=added)

    def _checked_price(self, open_gate: OpenGate, answer: object) -> Floats:
        window, floor_usd = open_gate.gate.window, open_gate.system.offer_floor_usd_per_mwh
        usd = one_for_each(window.periods, answer, "offered a price")
        lowest_usd = np.minimum(self._cost_usd_per_mwh(window), floor_usd)
        for at in np.flatnonzero(usd < lowest_usd - _NOISE_USD):
            raise PolicyError(
                f"offered {usd[at]:g} $/MWh for period {at + 1}, below the design's "
                f"offer_floor_usd_per_mwh, {floor_usd:g}"
            )
        return usd

    def _warn_if_dumping_is_cheaper(self, open_gate: OpenGate, offer: RenewableOffer) -> None:
        gate, surplus_usd = open_gate.gate, open_gate.system.surplus_usd_per_mwh
        usd = offer.energy_usd_per_mwh + during(offer.added_usd_per_mwh, gate.window).min()
        if usd < 0 and gate.stage.curtailment_usd_per_mwh - usd >= surplus_usd:
            warnings.warn(
                f"{self.name!r} offers so far below zero that the ISO would sooner count its "
                f"output as surplus, at ${surplus_usd:g}/MWh, than curtail it; raise the case's "
                "surplus_usd_per_mwh or the design's offer_floor_usd_per_mwh",
                DataWarning,
                stacklevel=2,
            )


def warn_of_early_vintages(case: Case, day_ahead: Stage, days: Sequence[int]) -> None:
    """A vintage that is out by the day-ahead gate is the latest forecast, and so goes to market."""
    if day_ahead.foresight == "perfect":
        return
    rows: list[Renewable | Load] = [*case.renewables, *case.loads]
    if names := [
        row.name for row in rows if sum(_is_replaced(case, row, day_ahead, day) for day in days)
    ]:
        warnings.warn(
            f"vintages issued by the gate of {day_ahead.name!r} replace forecast_mw there for "
            f"{some_names(names)}; issue them later if they are corrections to it, or close the "
            "gate later if they are older forecasts",
            DataWarning,
            stacklevel=3,
        )


def _is_replaced(case: Case, row: Renewable | Load, day_ahead: Stage, day: int) -> bool:
    if row.vintages is None:
        return False
    midnight = day * DAY_MINUTES
    end = min(midnight + DAY_MINUTES, case.minutes)
    gate_minute, hours = midnight + to_minutes(day_ahead.gate_h), (end - midnight) // HOUR_MINUTES
    latest_mw = row.vintages.latest(gate_minute, 24 * day, hours)
    issued_h = row.vintages.day_ahead_h
    if issued_h is not None and day_ahead.gate_h < issued_h and np.isnan(latest_mw).any():
        raise InputError(
            f"the gate of {day_ahead.name!r} closes at {case.time_at(gate_minute):%Y-%m-%d %H:%M}, "
            f"before {row.name!r} has a forecast for all of the next day; give it an earlier "
            "vintage, or close the gate later"
        )
    step = min(case.step_minutes, row.vintages.step_minutes)
    forecast_mw = row.forecast_mw.between(midnight, end, step).reshape(len(latest_mw), -1)
    return bool((np.abs(latest_mw[:, None] - forecast_mw) > 1e-6).any())

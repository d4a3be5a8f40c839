"""A market design: the rules that the ISO clears by, and those by which its days are settled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gateclosure.cases.fields import Problems
from gateclosure.common.errors import InputError, unknown_name
from gateclosure.iso.design.choices import refuse
from gateclosure.iso.design.clearing_rules import ClearingRules
from gateclosure.iso.pricing.rules import Pricing, pricing_rule
from gateclosure.settlement.allocation import CaisoTiers, allocation_rule
from gateclosure.settlement.rules import (
    PLAIN,
    Settlement,
    is_plain,
    rules_by_name,
    settled_stages,
    settlement_choices,
)
from gateclosure.settlement.uplift import Uplift, uplift_rule

_NO_DEVIATION = 'so it cannot go by deviation; set allocation to "load-share"'
_NO_RELAXING = "so integer-relaxation has nothing to relax; set held_units, or leave the stage out"


@dataclass(frozen=True, kw_only=True)
class Design(ClearingRules):
    """A market's rules. Its fields are the settings of a design's TOML file.

    Args:
        name: Default "custom", or a file's name.
        stages: A list of `Stage`: day-ahead, then any others, then at most one real-time stage.
        gap: The relative MIP gap that each gate must prove. `SolverOptions` overrides it. Default
            0.001.
        lost_load_usd_per_mwh: The $/MWh of unserved load. By default the case's.
        reserves: A list of `Reserve`. By default the case's.
        notice_h_by_technology: Hours of notice, in place of the units' own. Default none.
        storage_shortfall_usd_per_mwh: The $/MWh at which storage gives up its target. Default 500.
        pricing: A method's name, a `Pricing` or its table, or your own rule. Default "lmp".
        uplift: A method's name, an `Uplift` or its table, or your own rule. Default "tariff".
        allocation: Who pays the uplift: "capped" (the default), "deviation", "load-share", "caiso",
            or your own rule.
        reliability: Has the first stage also commit enough capacity for the ISO's own load
            forecast. A method's name, or a `Reliability` or its table. Default none.
        contingencies: The lines whose loss every stage must withstand: true for all, or their
            names. Default false.
        loss_tolerance_mw: Every stage covers the lines' losses to within this many MW. By default
            the network is lossless.
        mitigation_margin: Offers with local market power are capped at cost plus this share of it.
            By default nothing is capped.
        long_start_horizon_h: The first stage looks this many hours ahead, from 25 to 168, to start
            units whose notice is too long for the next day's market. Default none.
        central_forecast_share: The weight of the ISO's own forecast of renewables against
            producers' physical forecasts, from 0 to 1. It needs an unsettled stage. Default 0.
        central_lead_factor: The skill of that forecast: the case's, at a lead time scaled by this.
            Default 1.
        smooth_series: Whether steps under an hour see hourly forecasts and actuals joined by
            straight lines, with each hour's energy kept. Default false.
        reserve_share_by_technology: Shares from 0 to 1, in place of the units' `reserve_share`.
            Default none.
        max_notice_h_by_technology: Hours to which a longer notice is shortened. Default none.
        revisions: Replaces the case's model of how forecasts improve. By default the case's.
        settlements: The rules that each day is settled under. Each is a name, a `Settlement` or its
            table, or your own rule. By default "two" and "multi".
        offer_floor_usd_per_mwh: The lowest $/MWh that a renewable may offer, unless its own cost is
            lower. Default -250.
        default_reserves: A list of `Reserve` that is held where neither `reserves` nor the case
            names any. One is left out if no thermal unit could hold it, or if load would be shed to
            keep it. One that follows the forecast error needs actuals for more than a day. Default
            none.
    """

    uplift: object = "tariff"
    allocation: object = "capped"
    settlements: Sequence[object] = PLAIN

    def __post_init__(self) -> None:
        super().__post_init__()
        pricing, uplift = pricing_rule(self.pricing), uplift_rule(self.uplift)
        allocation = allocation_rule(self.allocation)
        for name, rule in (("pricing", pricing), ("uplift", uplift), ("allocation", allocation)):
            if not isinstance(getattr(self, name), str):
                object.__setattr__(self, name, rule)
        try:
            object.__setattr__(self, "settlements", settlement_choices(self.settlements))
            rules_by_name(self.settlements)
        except InputError as error:
            raise InputError(f"design {self.name!r}, settlements: {error}") from None
        refuse(f"design {self.name!r}", self._conflicts(pricing, uplift, allocation))

    @property
    def settlement_rules(self) -> dict[str, Any]:
        """The `settlements` as objects, by the names that results give them."""
        return rules_by_name(self.settlements)

    def _conflicts(self, pricing: object, uplift: object, allocation: object) -> Problems:
        """Why the chosen rules cannot work with each other, or with the stages."""
        by_deviation = getattr(allocation, "charges_deviations", False)
        if isinstance(pricing, Pricing):
            yield from self._pricing_conflicts(pricing)
        if isinstance(uplift, Uplift):
            yield from self._uplift_conflicts(uplift, by_deviation)
        if isinstance(allocation, CaisoTiers) and self.reliability is None:
            yield "allocation", "its tiers need a reliability schedule; set reliability"
        for rule in self.settlement_rules.values():
            if isinstance(rule, Settlement):
                problems = self._settlement_conflicts(rule, by_deviation)
                yield from (("settlements", f"{rule.method!r}: {text}") for text in problems)

    def _settlement_conflicts(self, rule: Settlement, by_deviation: bool) -> Iterator[str]:
        names = [stage.name for stage in self.markets]
        if unknown := [name for name in rule.stages or () if name not in names]:
            yield from (unknown_name("settled stage", name, names) for name in unknown)
        elif not (is_plain(rule) or self.real_time):
            yield "needs a real-time stage to meter deviations"
        elif not (is_plain(rule) or {names[0], names[-1]} <= {*settled_stages(rule, names)}):
            yield f"must settle {names[0]!r} and {names[-1]!r}"
        if rule.method == "notice-deadline" and not by_deviation:
            yield 'needs allocation "deviation" or "capped"'

    def _uplift_conflicts(self, uplift: Uplift, by_deviation: bool) -> Problems:
        if uplift.method == "whole-day" and by_deviation:
            yield "uplift", f"whole-day uplift belongs to no one settlement, {_NO_DEVIATION}"
        if uplift.method == "lost-opportunity" and self.reliability is not None:
            yield "uplift", "a unit's best self-schedule leaves out reliability awards"
        if uplift.renewables_real_time_only:
            if self.real_time is None:
                yield "uplift", "renewables cannot be settled in real time: there is no such stage"
            if by_deviation:
                yield "allocation", f"renewables hold no forward position, {_NO_DEVIATION}"
            if self.reliability is not None:
                yield "uplift", "renewables_real_time_only does not cover reliability payments"

    def _pricing_conflicts(self, pricing: Pricing) -> Problems:
        names = [stage.name for stage in self.markets]
        for name in pricing.stages or ():
            if name not in names:
                yield "pricing", unknown_name("stage", name, names)
        if pricing.method == "integer-relaxation" and not pricing.held_units:
            for stage in self.markets[1:]:
                if pricing.applies_to(stage.name) and not (stage.may_commit or stage.may_decommit):
                    yield "pricing", f"stage {stage.name!r} decides no commitment, {_NO_RELAXING}"


def with_settlements(design: Design, choices: Sequence[object] | None) -> Design:
    """The design with other settlement rules, if any are given. A name may be one of its own."""
    if choices is None:
        return design
    own = dict(zip(design.settlement_rules, design.settlements, strict=True))
    if isinstance(choices, list | tuple):
        choices = [own.get(x, x) if isinstance(x, str) else x for x in choices]
    return replace(design, settlements=choices)
